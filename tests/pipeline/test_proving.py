import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kamcore
from kamcore.pipeline import proving
from kamcore.pipeline.proving import refine_and_prove
from kamcore.proof.certificate import verify
from kamcore.solver.continuation import converge
from kamcore.solver.iteration import Iterate
from kamcore.torus.frequency import Frequency


def test_a_float64_torus_is_refined_proved_and_saved(rotors_torus, tmp_path, capsys):
    proof = kamcore.prove(rotors_torus)
    assert proof.holds and proof["holds"] and proof["margin_digits"] > 0
    assert proof.torus.error < rotors_torus.error
    assert capsys.readouterr() == ("", "")
    proof.save(tmp_path / "new")
    saved = json.loads((tmp_path / "new/certificate.json").read_text())
    assert verify(saved, kamcore.load(tmp_path / "new/torus.zarr"))["holds"]


def test_too_little_memory_is_named_before_any_refinement(paper_solution):
    torus = paper_solution[0]
    _, history, certificate = refine_and_prove(torus, memory=6e8)
    assert not certificate.holds and certificate.margin_digits < 0
    assert "needs an error of" in certificate.reason and "GB of memory" in certificate.reason
    assert not history.levels


@pytest.mark.slow
def test_a_proof_that_falls_short_refines_further(solve_rotors, monkeypatch):
    monkeypatch.setattr(proving, "LOSS", -12)
    monkeypatch.setattr(proving, "FIRST_TARGET", 1e-14)
    torus = solve_rotors("0.057")[1]
    _, history, certificate = refine_and_prove(torus)
    assert certificate.holds and len(history.levels) > 1


def pendulum(epsilon, rate="1"):
    system = {
        "source": "hamiltonian",
        "function": "kamcore.models.pendulum:hamiltonian",
        "parameters": {"epsilon": epsilon},
        "omega": ["(sqrt(5) - 1) / 2", rate],
    }
    return kamcore.find_torus(system)


@pytest.fixture(scope="module")
def pendulum_proof():
    return kamcore.prove(pendulum("0.01"))


@pytest.mark.slow
def test_the_forced_pendulum_is_proved_at_99_percent_of_its_breakdown():
    assert kamcore.prove(pendulum("0.0273")).holds


def test_the_proved_torus_of_the_forced_pendulum_follows_its_equations(pendulum_proof):
    proof = pendulum_proof
    assert proof.holds and "forced" in proof.statement

    def field(t, z):
        return z[1], 0.01 * (np.sin(z[0]) + np.sin(z[0] - t))

    times = np.linspace(0, 50, 11)
    q, p = proof.torus.orbit(times)
    orbit = solve_ivp(field, (0, 50), [q[0, 0], p[0, 0]], "DOP853", times, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose([*orbit.y, times], [q[:, 0], p[:, 0], q[:, 1]], atol=1e-8)


def test_a_clock_at_another_rate_is_refused():
    """H + H^2 / 2 has such a torus, on another level of H. It is not the pendulum's."""
    with pytest.raises(kamcore.InputError, match="rate 1"):
        pendulum("0.01", "2")
    torus = pendulum("0.01")
    faster = Frequency.parse(["1.001 * (sqrt(5) - 1) / 2", "1.001"])
    certificate = proving.prove_as_given(
        converge(Iterate(replace(torus, frequency=faster)), 1e-12).torus
    )
    assert not certificate.holds and "frequency of the time" in certificate.reason


def test_a_false_pendulum_is_refused(pendulum_proof):
    torus = pendulum_proof.torus
    moved = torus.coefficients.copy()
    moved[0, 0, abs(torus.modes).sum(axis=1).argmin()] += 1e-6
    stronger = replace(torus.model, mu=torus.model.mu * Fraction("1.0001"))
    for false in (replace(torus, coefficients=moved), replace(torus, model=stronger)):
        certificate = proving.prove_as_given(false)
        assert not certificate.holds and certificate.margin_digits < 0
