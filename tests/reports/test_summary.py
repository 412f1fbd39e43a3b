import json
from decimal import Decimal

import pytest

from kamcore.reports.summary import summarize
from kamcore.torus.frequency import Frequency


def test_the_summary_of_planets(paper_run):
    torus, records = paper_run
    summary = json.loads(json.dumps(summarize(torus, records), allow_nan=False))
    assert records["parameters"].items() <= summary.items()
    assert (summary["error"], summary["grid"]) == (torus.error, list(torus.grid))
    assert Frequency.from_json(summary["frequency"]["exact"]) == torus.frequency
    (mean,) = summary["mean_G"]
    assert abs(Decimal(mean) - Decimal("2.17657418883872689352")) < Decimal("1e-19")
    inner, outer = map(float, summary["precession"])
    assert outer == pytest.approx(torus.precession, rel=1e-9)
    assert inner - outer == pytest.approx(float(summary["omega"][2]), rel=1e-8)
    assert summary["verdicts"]["proof"] is None
    for name in "as_published", "strip":
        assert summary["verdicts"][name]["holds"] is False
        assert "digits are missing" in summary["verdicts"][name]["reason"]


def test_the_summary_of_a_hamiltonian_takes_its_proof_from_the_certificate(rotors_run):
    torus, records = rotors_run
    certificate = {"holds": False, "reason": "The grid is too coarse.", "bounds": {}}
    summary = summarize(torus, records | {"certificate": certificate})
    assert summary["mean_G"] == summary["precession"] == []
    assert summary["comparison"] is summary["verdicts"]["as_published"] is None
    assert summary["verdicts"]["proof"] == {"holds": False, "reason": "The grid is too coarse."}
