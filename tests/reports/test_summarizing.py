import json
from dataclasses import replace
from decimal import Decimal

import pytest

from kamcore.proof.record import Certificate
from kamcore.reports.summarizing import summarize
from kamcore.torus.frequency import Frequency


def keys(node, path=()):
    """Of a JSON value, at every depth."""
    if isinstance(node, dict):
        return {path}.union(*(keys(value, (*path, key)) for key, value in node.items()))
    return (
        {path}.union(*(keys(entry, path) for entry in node)) if isinstance(node, list) else {path}
    )


def test_the_summary_of_planets(paper_run, paper_summary, old_summary):
    torus, summary = (
        paper_run.torus,
        json.loads(json.dumps(paper_summary.to_json(), allow_nan=False)),
    )
    assert keys(old_summary) <= keys(summary)
    assert paper_run.parameters.to_json().items() <= summary.items()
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
    certificate = Certificate.model_construct(
        holds=False, reason="The grid is too coarse.", bounds={}
    )
    summary = summarize(replace(rotors_run, certificate=certificate)).to_json()
    assert summary["mean_G"] == summary["precession"] == []
    assert summary["comparison"] is summary["verdicts"]["as_published"] is None
    assert summary["verdicts"]["proof"] == {"holds": False, "reason": "The grid is too coarse."}
