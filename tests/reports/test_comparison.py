from copy import deepcopy

import pytest

from kamcore.reports.comparison import compare
from kamcore.reports.summary import summarize
from kamcore.stages.published import is_paper


@pytest.fixture(scope="module")
def summary(paper_run):
    return summarize(*paper_run)


def missed(rows):
    return [row["quantity"] for row in rows if row["met"] is False]


def test_a_coarse_torus_meets_every_published_number_but_the_error(summary):
    rows = summary["comparison"]
    assert missed(rows) == ["Invariance error"]
    assert sum(row["met"] is True for row in rows) == 3 + 5 + 6 + 9
    assert sum("Threshold" in row["quantity"] for row in rows) == 4


def test_lambda_at_the_fourth_mean_follows_from_the_slope(paper_run):
    repeated = paper_run[1]["paper"]
    root, first, fourth = 2.176574188838727, 2.176473590102735, 2.176574250065655
    slope = repeated["path"][-1]["lambda"][0] / (first - root)
    assert repeated["fourth_lambda"] == pytest.approx(slope * (fourth - root), rel=0.1)


def test_each_kind_of_number_can_miss_its_tolerance(paper_run, summary):
    records = deepcopy(paper_run[1])
    records["paper"]["path"][-1]["lambda"][0] += 2e-11
    del records["paper"]["path"][0]
    records["continuation"]["supertorsion"][3][0] += 0.01
    records["norms"]["delaunay"]["norms"]["normal"] *= 1.004
    records["decay"]["fits"][2][0] |= {"rate": None, "range": None}
    rows = compare(summary | {"mean_G": ["2.17657418883872689363"], "error": 1e-54}, records)
    starts = ["λ at μ₀, for the first", "λ at μ = ", "Root", "Row 4", "‖N‖", "ℓ₁ + i L₁ along ĝ₁"]
    assert all(a.startswith(b) for a, b in zip(missed(rows), starts, strict=True))


@pytest.mark.parametrize(
    ("change", "same"),
    [
        ({"mu": "0.00100"}, True),
        ({"total_angular_momentum": "3.05839852910896096676"}, False),
        ({"masses": ["0.2856", "0.9546"]}, False),
        ({"omega": ["1", "1 / 3", "sqrt(2) / 1000"]}, False),
        ({"source": "spk"}, False),
    ],
)
def test_only_the_papers_own_parameters_are_compared(paper_parameters, change, same):
    assert is_paper(paper_parameters.to_json() | change) is same
