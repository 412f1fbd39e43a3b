import json

import numpy as np
import pytest

from kamcore.reports.sweep_report import plot_sweep, report_sweep
from kamcore.reports.sweep_summary import SweepSummary
from kamcore.reports.terminal import closing_lines

HOSTILE = r"_<script>$\no{$ {{7*7}}"  # markup, broken mathtext, a template, a hidden label


def sweep(values, widths):
    """Return a sweep's summary with only the required keys."""
    rows = [
        {"member": f"s@{value}", "value": value, "strip_width": width}
        | (
            {"outcome": "torus", "error": 1e-13, "grid": "8 x 8", "strip": False}
            if width
            else {"outcome": "resonance", "reason": f"{HOSTILE} librates."}
        )
        for value, width in zip(values, widths, strict=True)
    ]
    return {"parameter": f"system.planets.{HOSTILE}.mass", "rows": rows}


@pytest.mark.parametrize("widths", [[0.4, None], [None, None]])
def test_a_sweeps_page_gives_each_reason(tmp_path, widths, read_page):
    output = {"page": tmp_path / "report.html", "figures": tmp_path / "figures"}
    report_sweep("s", SweepSummary(**sweep(["1 Mjup", HOSTILE], widths)), output)
    text = read_page(tmp_path, "sweep")
    assert text.count(f"{HOSTILE} librates.") == widths.count(None)


def test_a_sweeps_curve_is_in_order_and_breaks_where_the_torus_is_lost():
    (plate,) = plot_sweep(SweepSummary(**sweep(["3", "1", "2"], [0.2, 0.4, None])))
    curve, lost = plate.figure.axes[0].lines
    np.testing.assert_array_equal(curve.get_xydata(), [[1, 0.4], [2, np.nan], [3, 0.2]])
    assert lost.get_xydata().tolist() == [[2, 0]]


def test_a_sweep_has_a_line_for_each_member(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps(sweep(["1", "2"], [0.4, None])))
    text = " ".join(closing_lines(tmp_path).split())
    assert "1 of the 2 values of system.planets" in text
    assert "1 torus, invariance error 1.0e-13" in text and "2 no torus found (resonance)" in text


def test_a_map_has_each_member_in_its_cell():
    cells = [("2 d", "0.1", 0.3), ("2 d", "0.2", None), ("1 d", "0.1", 0.5), ("1 d", "0.2", 0.4)]
    rows = [
        {"member": "", "value": "", "values": values, "strip_width": width}
        | {"outcome": "torus" if width else "drift"}
        for *values, width in cells
    ]
    (plate,) = plot_sweep(SweepSummary(parameter="", parameters=["period", "e"], rows=rows))
    outcome, width = (axes.collections[0].get_array() for axes in plate.figure.axes[:2])
    assert outcome.tolist() == [[0, 0], [0, 1]] and width.tolist() == [[0.5, 0.3], [0.4, None]]
    assert plate.figure.axes[0].get_xlabel() == "period (d)"


def test_many_samples_end_in_a_few_lines(tmp_path, read_page):
    rows = [
        {"member": f"s@{n}", "value": "", "outcome": ["torus", "torus", "nearby", "drift"][n % 4]}
        | {"bounds": {f"e.{HOSTILE}": [0.1 - n / 1e5, 0.2 + n / 1e4]}, "strip_width": 0.3}
        | {"warnings": [f"b is put at longitude {n}."] * (n % 2)}
        for n in range(1000)
    ]
    summary = SweepSummary(parameter="", table="chain.csv", rows=rows)
    output = {"page": tmp_path / "report.html", "figures": tmp_path / "figures"}
    record = report_sweep("s", summary, output).to_json()
    assert record["share"] == 0.5 and record["outcomes"] == {
        "torus": 500,
        "nearby": 250,
        "drift": 250,
    }
    assert record["bounds"][f"e.{HOSTILE}"] == pytest.approx((0.09003, 0.2997))  # of member 997
    (tmp_path / "summary.json").write_text(json.dumps(record))
    lines = closing_lines(tmp_path)
    assert len(lines.splitlines()) == 6
    for text in lines, read_page(tmp_path, "sweep"):
        assert "500 of the 1,000 samples in chain.csv (50.0%)" in text and "0.090 to 0.300" in text
        assert "nearby 250 (25.0%)" in text and "For 500 of 1,000 members: b is put at" in text


def stable_rows():
    """One member is proved for the whole time, one for less, one not, and one has no torus."""
    torus = {"outcome": "torus", "error": 1e-13, "grid": "8 x 8", "strip_width": 0.3}
    results = [
        torus | {"stability": True, "proved_years": 5e9, "proved_time": "5 Gyr"},
        torus | {"stability": False, "proved_years": 2e6, "proved_time": "2 Myr"},
        torus | {"stability": False, "proved_years": 0},
        {"outcome": "input", "reason": HOSTILE},
    ]
    return [
        result | {"member": f"s@{n}", "value": str(n), "values": [str(n % 2), str(n // 2)]}
        for n, result in enumerate(results)
    ]


def test_the_stable_share_counts_whole_proofs_among_all_samples(tmp_path, read_page):
    summary = SweepSummary(parameter="", table="chain.csv", requested="5 Gyr", rows=stable_rows())
    output = {"page": tmp_path / "report.html", "figures": tmp_path / "figures"}
    record = report_sweep("s", summary, output).to_json()
    (tmp_path / "summary.json").write_text(json.dumps(record))
    lead = "Proved stable for 5 Gyr: 1 of the 4 samples (25.0%), and 1 for a shorter time."
    assert record["stable_share"] == 0.25 and lead in closing_lines(tmp_path).splitlines()[0]
    page = read_page(tmp_path, "sweep")
    assert lead in page and "s@1 1 2 Myr torus" in page and "s@2 2 not proved torus" in page
    (plate,) = plot_sweep(summary)
    assert plate.figure.axes[1].patches[0].get_data().values.tolist() == [50, 25, 0]


def test_a_curve_and_a_map_show_each_proved_time():
    (curve,) = plot_sweep(SweepSummary(parameter="x", rows=stable_rows()))
    whole, short, none = (line.get_xydata().tolist() for line in curve.figure.axes[1].lines)
    assert (whole, short, none) == ([[0, 5e9]], [[1, 2e6]], [[2, 0], [3, 0]])
    (plane,) = plot_sweep(SweepSummary(parameter="", parameters=["x", "y"], rows=stable_rows()))
    assert plane.figure.axes[2].collections[0].get_array().tolist() == [[5e9, 2e6], [None, None]]
