"""Three inclined planets, from the config to the answer, the report and a sweep."""

import csv
import json

import pytest

CONFIG = """
experiments:
  triple:
    system:
      source: elements
      planets:
        b: {mass: 10 Mearth, period: 40 d, e: 0.02, periastron: 40, mean_longitude: 10, inclination: 1 deg, node: 0}
        c: {mass: 6 Mearth, period: 127 d, e: 0.02, periastron: 160, mean_longitude: 200, inclination: 2 deg, node: 50}
        d: {mass: 10 Mearth, period: 517 d, e: 0.01, periastron: 280, mean_longitude: 100, inclination: 0 deg, node: 0}
    proof: true
  scan:
    extends: triple
    proof: false
    sweep: {parameter: system.planets.c.period, values: [127 d, 40.5 d]}
"""  # noqa: E501


def test_the_answer_says_how_closely_and_for_how_long(tmp_path, folder_at):
    folder = folder_at(tmp_path)
    (tmp_path / "kamcore.yaml").write_text(CONFIG)
    said = " ".join(folder.kamcore("run", "triple", "--cores", "1").split())
    assert "for 10,000 inner orbits" in said and "says nothing of slower chaos" in said
    assert "Secular frequencies s" in said and "Relativity included" in said
    summary = json.loads((tmp_path / "results/triple/summary.json").read_text())
    days = [365.25 * planet["period_years"] for planet in summary["found"]["planets"]]
    assert days == pytest.approx([40, 127, 517], rel=1e-6)
    assert not summary["verdicts"]["proof"]["holds"] and summary["frequency"]["gamma"] is None
    assert summary["cross_check"]["agreement"][1]["difference"] < 1e-5
    assert "λ(b) − 3λ(c)" in (tmp_path / "results/triple/report.html").read_text()


@pytest.mark.slow
def test_a_sweep_gives_the_agreement_or_the_reason(tmp_path, folder_at):
    (tmp_path / "kamcore.yaml").write_text(CONFIG)
    folder_at(tmp_path).kamcore("run", "scan", "--cores", "1")
    with (tmp_path / "results/scan/sweep.csv").open() as file:
        regular, shared = csv.DictReader(file)
    assert regular["outcome"] == "torus" and float(regular["agreement"]) < 1e-5
    assert shared["outcome"] == "unsupported" and not shared["agreement"]
