"""The key `stability`, from the config to the report and `kamcore verify`, on one shared run."""

import csv
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rebound

from kamcore.proof.stability.certificate import StabilityCertificate
from kamcore.reports.stability_figure import plot_stability

CONFIG = """
run: pair
experiments:
  pair:
    system:
      source: elements
      planets:
        b: {mass: 10 Mearth, period: 400 d, e: 0.01, periastron: 40, mean_longitude: 10}
        <i>c: {mass: 15 Mearth, period: 3753 d, e: 0.01, periastron: 160, mean_longitude: 200}
    stability: 1e4 orbits
  scan:
    extends: pair
    stability: 1e11 orbits
    sweep:
      table: samples.csv
      columns: {stability.within: box, system.planets.b.e: e}
"""
SAMPLES = "box,e\n0,0.01\n1e-10,0.01\n0,0.99\n1,0.01\n"
CERTIFICATE = "results/pair/stability.json"
KAM_PROOF = Path(__file__).parents[1] / "proof/released_2"


@pytest.fixture(scope="module")
def stable_run(tmp_path_factory, folder_at):
    folder = folder_at(tmp_path_factory.mktemp("stable"))
    (folder.path / "kamcore.yaml").write_text(CONFIG)
    (folder.path / "samples.csv").write_text(SAMPLES)
    return folder, folder.kamcore("run", "--cores", "1")


@pytest.fixture
def stable(stable_run, tmp_path, folder_at):
    return folder_at(shutil.copytree(stable_run[0].path, tmp_path / "copy"))


def test_the_proof_leads_the_answer_the_summary_and_the_page(stable_run):
    folder, printed = stable_run
    shown, page = folder.kamcore("show", "results/pair"), folder.path / "results/pair/report.html"
    assert shown.startswith("pair: Proved stable for 11000 yr") and shown[:900] in printed
    certificate, summary = folder.read("pair/stability.json"), folder.read("pair/summary.json")
    assert " ".join(certificate["statement"].split()) in " ".join(shown.split())
    assert summary["stability"]["bounds"] == certificate["bounds"]
    assert summary["stability"]["years"] == pytest.approx(certificate["time"] / 365.25)
    html = page.read_text()
    assert html.index("Proved stable") < html.index("stability.pdf") < html.index("The torus of")
    assert "<i>" not in html and "&lt;i&gt;c: 4.726" in html
    assert not any(words in shown + html for words in ("not a proof", "does not show that"))
    rules = {job["rule"] for job in folder.read("pair/costs.json")["jobs"]}
    assert "prove_stability" in rules and not rules & {"measure_norms", "refine_and_prove"}


def test_the_plotted_run_starts_at_the_state_and_stays_within_the_bounds(stable_run):
    certificate = StabilityCertificate.from_json(stable_run[0].read("pair/stability.json"))
    bodies, bounds = certificate.bodies, certificate.bounds
    simulation = rebound.Simulation()
    simulation.G = bodies.G
    for mass, state in zip(bodies.masses, bodies.states, strict=True):
        simulation.add(m=mass, **dict(zip(("x", "y", "z", "vx", "vy", "vz"), state, strict=True)))
    b, c = simulation.orbits()
    starts = b.a, c.a, simulation.particles[1] ** simulation.particles[2], b.e, c.e
    intervals = *bounds.a, bounds.separation, *bounds.e
    panels = plot_stability(certificate, 100 * certificate.time).figure.axes
    for axes, start, (low, high) in zip(panels, starts, intervals, strict=True):
        orbits, values = axes.lines[0].get_data()
        assert values[0] == pytest.approx(start, rel=1e-10) and orbits[-1] > 9900
        assert np.all((low <= values) & (values <= high))
        assert [line[0, 1] for line in axes.collections[0].get_segments()] == [low, high]


def test_every_certificate_of_a_folder_must_verify(stable):
    folder = stable.path / "both"
    shutil.copytree(KAM_PROOF, folder)
    shutil.copytree(stable.path / "results/pair/stability.zarr", folder / "stability.zarr")
    shutil.copy(stable.path / CERTIFICATE, folder)
    assert stable.kamcore("verify", "both").count("Verified: ") == 2
    assert "two certificates" in stable.kamcore("verify", "both", "both/torus.zarr", fails=True)

    claim = stable.read("pair/stability.json")
    (folder / "stability.json").write_text(json.dumps(claim | {"time": 1e6 * claim["time"]}))
    output = stable.kamcore("verify", "both", fails=True)
    assert output.count("Not verified: ") == output.count("Verified: ") == 1
    (folder / "renamed.json").write_text(json.dumps(claim))
    assert "Verified: the system is stable for 11000" in stable.kamcore(
        "verify", "both/renamed.json"
    )
    assert "no certificate.json or stability.json" in stable.kamcore("verify", ".", fails=True)


def test_a_change_reruns_only_the_proof_and_without_the_key_no_claim_is_left(stable):
    assert stable.plan() == {}
    stable.edit("kamcore.yaml", "1e4 orbits", "{time: 1e4 orbits, within: 1e-12}")
    assert stable.plan() == {"prove_stability": 1, "summarize": 1}
    stable.edit("kamcore.yaml", "{time: 1e4 orbits, within: 1e-12}", "false")
    stable.run("results/pair/parameters.json", "--forcerun", "publish")
    left = {path.name for path in (stable.path / "results/pair").iterdir()}
    assert not left & {"stability.json", "stability.zarr", "summary.json", "report.html", "figures"}

    stable.edit("kamcore.yaml", "stability: false", "stability: 1e4 orbits")
    assert stable.plan(CERTIFICATE) == {"publish_stability": 1}
    stable.run(CERTIFICATE)
    assert (stable.path / "results/pair/stability.zarr/zarr.json").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("{extends: rotors, stability: true}", "source hamiltonian has none. Give a `system`"),
        ("{extends: three-planets, stability: true}", "this system has 3 planets. Keep two"),
        ("{extends: three-planets, sweep: {parameter: stability.time, values: [1 Myr]}}", "has 3"),
        ("{system: {source: table, file: bare.bin}, stability: 5 Gyr}", "fits its G. Count"),
        ("{extends: ephemeris, stability: 1e20 yr}", "inner orbits, which is the limit"),
    ],
)
def test_what_cannot_be_proved_is_refused_before_any_job(empty, settings, message):
    simulation = rebound.Simulation()
    simulation.add(m=1)
    simulation.add(m=1e-5, a=1, e=0.01)
    simulation.add(m=1e-5, a=3, e=0.01)
    simulation.save_to_file(str(empty.path / "bare.bin"))
    (empty.path / "kamcore.yaml").write_text(f"experiments: {{mine: {settings}}}")
    assert message in empty.kamcore("run", "mine", fails=True)
    assert not (empty.path / "results").exists()


@pytest.mark.parametrize("is_killed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_proof_that_is_cut_into_jobs_gives_the_same_certificate(stable, stable_run, is_killed):
    shutil.rmtree(next(stable.path.glob("results/_stages/*/prove_stability_*")))
    (stable.path / CERTIFICATE).unlink()
    stable.edit("kamcore.yaml", "run: pair", "run: pair\njob_minutes: 0.0001100")
    options = {"cwd": stable.path, "stderr": subprocess.PIPE, "text": True}
    for moment in ("step 1: error", "Enclosing the frame") * is_killed:
        with subprocess.Popen(
            stable.command(CERTIFICATE), start_new_session=True, **options
        ) as run:
            assert any(moment in line for line in run.stderr)
            os.killpg(run.pid, signal.SIGKILL)
    output = stable.run(CERTIFICATE)
    assert output.count("localrule compute_slabs") > 1
    assert stable.read("pair/stability.json") == stable_run[0].read("pair/stability.json")
    assert not list(stable.path.glob("results/_stages/*/*/restart"))


@pytest.mark.slow
def test_a_posterior_on_a_cluster_gives_the_proved_time_of_each_sample(stable, on_slurm):
    output = on_slurm(stable, "scan", "scan@2")
    assert "for 1e11 orbits: 1 of the 4 samples (25.0%), and 1 for a shorter time." in output
    with (stable.path / "results/scan/sweep.csv").open() as file:
        whole, short, crossing, refused = csv.DictReader(file)
    assert float(whole["proved_years"]) == pytest.approx(1e11 * 400 / 365.25, rel=0.02)
    assert 0 < float(short["proved_orbits"]) < 1e11 and "smaller `within`" in short["reason"]
    assert crossing["stability"] == "False" and crossing["reason"] and refused["outcome"] == "input"
    alone = stable.read("scan@2/summary.json")["stability"]
    assert alone["orbits"] == float(short["proved_orbits"]) and "cause of the shorter" in output
    verdict = stable.kamcore("verify", "results/scan@2")
    assert f"stable for {alone['time_text']}" in verdict and "110 Gyr requested" in verdict
    submitted = (stable.path / "submitted").read_text()
    assert "--mem 8000" in submitted and "--mem 20000" in submitted
