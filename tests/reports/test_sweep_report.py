import json

import numpy as np
import pytest

from kamcore.reports.sweep_report import plot, report_sweep
from kamcore.reports.terminal import closing_lines
from kamcore.running.sweep import COLUMNS

HOSTILE = r"_<script>$\no{$ {{7*7}}"  # markup, broken mathtext, a template, a hidden label


def sweep(values, widths):
    rows = [
        dict.fromkeys(COLUMNS)
        | {"member": f"s@{value}", "value": value, "strip_width": width}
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
    report_sweep("s", sweep(["1 Mjup", HOSTILE], widths), output)
    text = read_page(tmp_path, "sweep")
    assert text.count(f"{HOSTILE} librates.") == widths.count(None)


def test_a_sweeps_curve_is_in_order_and_breaks_where_the_torus_is_lost():
    (plate,) = plot(sweep(["3", "1", "2"], [0.2, 0.4, None]))
    curve, lost = plate.figure.axes[0].lines
    np.testing.assert_array_equal(curve.get_xydata(), [[1, 0.4], [2, np.nan], [3, 0.2]])
    assert lost.get_xydata().tolist() == [[2, 0]]


def test_a_sweep_has_a_line_for_each_member(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps(sweep(["1", "2"], [0.4, None])))
    text = closing_lines(tmp_path)
    assert "1 of the 2 values of system.planets" in text
    assert "1  torus, invariance error 1.0e-13" in text and "2  no torus found (resonance)" in text
