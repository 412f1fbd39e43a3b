from base64 import b64decode
from fractions import Fraction
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from kamcore.models import Planets
from kamcore.reports import plots
from kamcore.reports.page import report_experiment, report_sweep
from kamcore.reports.projections import projections
from kamcore.running.sweep import COLUMNS
from kamcore.solver.continuation import flat
from kamcore.torus.frequency import Frequency

HOSTILE = r"_<script>$\no{$ {{7*7}}"  # markup, broken mathtext, a template, a hidden label


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed((folder / "report.html").read_text("utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


def outputs(folder):
    return {"page": folder / "report.html", "figures": folder / "figures"}


def read(folder, *figures):
    """The page, after checking that it holds exactly these figures and needs no other file."""
    page, files = Page(folder), folder / "figures"
    assert {path.name for path in files.iterdir()} == {
        f"{name}.{kind}" for name in figures for kind in ("png", "pdf")
    }
    images = [b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links]
    assert images == [(files / f"{name}.png").read_bytes() for name in figures]
    assert "script" not in page.tags
    return page


def test_the_papers_page_has_every_section_and_keeps_names_as_text(paper_run, tmp_path):
    torus, records = paper_run
    parameters = records["parameters"] | {"names": [HOSTILE, "Saturn"], "warnings": [HOSTILE]}
    summary = report_experiment(
        "x", torus, outputs(tmp_path), **records | {"parameters": parameters}
    )
    figures = "continuation", "convergence", "spectrum", "delaunay", "cartesian", "cross_check"
    text = read(tmp_path, *figures).text
    order = "not established", "Parameters", "beside the paper", "N-body check", "Time and memory"
    places = [text.index(words) for words in order]
    assert places == sorted(places)
    assert HOSTILE in text and summary["mean_G"][0] in text and text.count("not met") == 1
    assert "Proved" not in text


def test_a_hamiltonians_page_with_a_fit_and_a_proof(rotors_run, tmp_path):
    torus, records = rotors_run
    fit = {"method": "fit", "reason": "it stalled", "path": [], "frequency_change": [1e-7, -2e-6]}
    certificate = {"holds": True, "reason": "All inequalities hold.", "distance": 1e-15}
    records = records | {"continuation": fit, "certificate": certificate}
    report_experiment("x", torus, outputs(tmp_path), **records)
    text = read(tmp_path, "convergence", "spectrum", "torus", "cross_check").text
    for words in "Proved", "epsilon: 0.01", "it stalled", "2.0 × 10⁻⁶", "kamcore verify results/x":
        assert words in text
    assert "beside the paper" not in text


def test_three_planets_fill_rings_at_their_distances_in_their_colours():
    model = Planets(Fraction(1, 1000), (Fraction(1),) * 3, Fraction("5.994"))
    frequency = Frequency.parse(["1", "1 / 8", "1 / 27", "1e-5", "2e-5"])  # at 1, 4 and 9 au
    torus = flat(model, frequency, np.array([0.999, 2.997])).torus
    delaunay, cartesian = projections(torus, ["b", "c", "d"])
    assert [axes.get_title() for axes in delaunay.figure.axes] == [*"bcd", "b and c", "c and d"]
    for axes in delaunay.figure.axes + cartesian.figure.axes:
        assert axes.get_xlabel().endswith(")") and axes.get_ylabel().endswith(")")  # the units
    rings = cartesian.figure.axes[0].images
    for ring, radius in zip(rings, (1, 4, 9), strict=True):
        line = np.linspace(*ring.get_extent()[:2], len(ring.get_array()))
        mean = np.average(np.hypot(line, line[:, None]), weights=ring.get_array())
        assert mean == pytest.approx(radius, rel=0.03)
    assert rings[0].cmap(0.5)[:3] == pytest.approx(to_rgb("darkorange"), abs=0.12)
    assert np.ptp(rings[1].cmap(0.5)[:3]) < 0.06  # grey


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
def test_a_sweeps_page_gives_each_reason(tmp_path, widths):
    report_sweep("s", sweep(["1 Mjup", HOSTILE], widths), outputs(tmp_path))
    text = read(tmp_path, "sweep").text
    assert text.count(f"{HOSTILE} librates.") == widths.count(None)


def test_a_sweeps_curve_is_in_order_and_breaks_where_the_torus_is_lost():
    (plate,) = plots.sweep(sweep(["3", "1", "2"], [0.2, 0.4, None]))
    curve, lost = plate.figure.axes[0].lines
    np.testing.assert_array_equal(curve.get_xydata(), [[1, 0.4], [2, np.nan], [3, 0.2]])
    assert lost.get_xydata().tolist() == [[2, 0]]
