"""The oracle is the paper's Hamiltonian in Delaunay variables, written anew in mpmath."""

from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pytest

import kamcore
from kamcore import InputError, NoTorus, parallel
from kamcore.proof.diophantine import make_diophantine
from kamcore.solver.levels import levels
from kamcore.solver.refinement import intermediate_targets, memory_needed, refine
from kamcore.solver.restart import Restart
from kamcore.torus import store

BITS = 260


def mpf(rational):
    return mpmath.mpf(rational.numerator) / rational.denominator


def planets_hamiltonian(model, psi, q1, q2, L1, p1, p2):
    Gamma = (q1**2 + p1**2) / 2, (q2**2 + p2**2) / 2
    L = L1, mpf(model.total_angular_momentum) - L1 + sum(Gamma)
    masses, mu, x, y = [mpf(mass) for mass in model.masses], mpf(model.mu), [], []
    for i, (longitude, perihelion) in enumerate(
        [(psi, -mpmath.atan2(q1, p1)), (0, -mpmath.atan2(q2, p2))]
    ):
        ratio, turn = 1 - Gamma[i] / L[i], mpmath.expj(perihelion)
        e, mean = mpmath.sqrt(1 - ratio**2), longitude - perihelion
        E = mpmath.findroot(lambda E, e=e, mean=mean: E - e * mpmath.sin(E) - mean, mean)
        cos, sin = mpmath.cos_sin(E)
        x.append(turn * (L[i] / masses[i]) ** 2 * mpmath.mpc(cos - e, ratio * sin))
        y.append(turn * masses[i] ** 2 / L[i] / (1 - e * cos) * mpmath.mpc(-sin, ratio * cos))
    return (
        sum(abs(y[i]) ** 2 / 2 / masses[i] - masses[i] / abs(x[i]) for i in range(2))
        + mu * abs(y[0] + y[1]) ** 2 / 2
        - mu * masses[0] * masses[1] / abs(x[0] - x[1])
    )


def rotors_hamiltonian(model, q1, q2, p1, p2):
    coupling = mpmath.cos(q1) + mpmath.cos(q2) + mpmath.cos(q1 - q2)
    return (p1**2 + p2**2) / 2 + mpf(model.mu) * coupling


def series_and_rate(torus, j, theta, omega):
    """Return sum c_jm exp(i m . theta) and sum (m . omega) c_jm exp(i m . theta).

    The lines of the last axis are summed in integers, since mpmath is too slow for millions.
    """
    to_integers = np.frompyfunc(int, 1, 1)
    c = sum(to_integers(np.ldexp(limb[j], BITS)) for limb in torus.coefficients)
    last = torus.modes[:, -1]
    waves = [mpmath.expj(m * theta[-1]) * 2**BITS for m in range(last.min(), last.max() + 1)]
    starts = np.flatnonzero(np.diff(torus.modes[:, :-1], axis=0, prepend=10**6).any(axis=1))
    sums = []
    for part in "real", "imag":
        terms = c * np.array([int(getattr(w, part)) for w in waves], object)[last - last.min()]
        sums += [np.add.reduceat(terms, starts), np.add.reduceat(terms * last, starts)]
    value = rate = 0
    for mode, a, b, c, d in zip(torus.modes[starts, :-1].tolist(), *sums, strict=True):
        wave = mpmath.expj(mpmath.fdot(mode, theta)) / 4**BITS
        value += wave * mpmath.mpc(a, c)
        rate += wave * (mpmath.fdot(mode, omega) * mpmath.mpc(a, c) + omega[-1] * mpmath.mpc(b, d))
    return value, rate


def error_off_the_grid(torus, hamiltonian, points):
    d, errors = torus.dimension, []
    with mpmath.workprec(BITS):
        omega = [mpf(entry) for entry in torus.omega.rationals(BITS)]
        for angles in np.random.default_rng(1).uniform(0, 2 * np.pi, (points, d)):
            theta = [mpmath.mpf(angle) for angle in angles]
            z, rates = zip(
                *(series_and_rate(torus, j, theta, omega) for j in range(d)), strict=True
            )
            winding = torus.winding.tolist()
            q = [z[j].imag + mpmath.fdot(winding[j], theta) for j in range(d)]
            state = q + [entry.real for entry in z]
            slopes = [
                mpmath.diff(lambda *z: hamiltonian(torus.model, *z), state, order)
                for order in np.eye(2 * d, dtype=int).tolist()
            ]
            for j in range(d):
                errors.append(slopes[d + j] - rates[j].real - mpmath.fdot(winding[j], omega))
                errors.append(slopes[j] - rates[j].imag)
    return float(max(map(abs, errors)))


@pytest.fixture(scope="module")
def refined_rotors(rotors_torus):
    return refine(rotors_torus, rotors_torus.frequency, 1e-45)[0]


def refine_planets(first, threads):
    with parallel.threads(threads):
        return refine(first, make_diophantine(first.frequency), 1e-16)[0]


@pytest.fixture(scope="module")
def refined_planets(paper_solution):
    return refine_planets(paper_solution[0], threads=1)


def test_the_rotors_are_invariant_off_the_grid(refined_rotors):
    assert refined_rotors.error <= 1e-45
    assert error_off_the_grid(refined_rotors, rotors_hamiltonian, 10) <= 2 * refined_rotors.error


def test_the_planets_are_invariant_off_the_grid(paper_solution, refined_planets):
    error = error_off_the_grid(refined_planets, planets_hamiltonian, 2)
    assert error <= refined_planets.error <= 1e-16
    assert error_off_the_grid(paper_solution[0], planets_hamiltonian, 1) > 1e-16


def test_the_stored_paper_torus_is_invariant_off_the_grid():
    path = Path(__file__).parents[2] / "results" / "paper" / "torus.zarr"
    if not path.exists():
        pytest.skip("the paper experiment has not been run")
    assert error_off_the_grid(kamcore.load(path), planets_hamiltonian, 2) <= 1e-54


def test_threads_do_not_change_a_bit(paper_solution, refined_planets):
    threaded = refine_planets(paper_solution[0], threads=3)
    assert store.fingerprint(threaded) == store.fingerprint(refined_planets)


@pytest.mark.parametrize("settled", [False, True])
def test_a_level_interrupted_at_every_step_ends_with_the_same_bits(
    rotors_torus, refined_rotors, tmp_path, monkeypatch, settled
):
    if settled:  # Under an error of 1e-22, each step has a grid of its own.
        rotors_torus = refine(rotors_torus, rotors_torus.frequency, 1e-22)[0]
        refined_rotors = refine(rotors_torus, rotors_torus.frequency, 1e-45)[0]
    save, saves = Restart.save, []

    def save_and_stop(*arguments):
        saves.append(save(*arguments))
        raise KeyboardInterrupt

    monkeypatch.setattr(Restart, "save", save_and_stop)
    while True:
        try:
            torus, record = refine(rotors_torus, rotors_torus.frequency, 1e-45, restart=tmp_path)
            break
        except KeyboardInterrupt:
            continue
    assert len(saves) == len(record.steps) - 1 > 1
    assert store.fingerprint(torus) == store.fingerprint(refined_rotors)

    monkeypatch.undo()
    next(tmp_path.glob("*/*.zarr/coefficients/c/0/0/0")).write_bytes(b"")
    torus, _ = refine(rotors_torus, rotors_torus.frequency, 1e-45, restart=tmp_path)
    assert store.fingerprint(torus) == store.fingerprint(refined_rotors)


def test_a_level_that_does_not_fit_is_refused_with_a_tolerance_that_does(paper_solution):
    first = paper_solution[0]
    with pytest.raises(NoTorus, match=r"GB.*tolerance of 1e-\d+ would fit") as refusal:
        refine(first, first.frequency, 1e-60, memory=1e9)
    assert refusal.value.kind == "memory"
    assert memory_needed(first, float(str(refusal.value).split()[-3])) < 1e9


def test_a_refinement_that_stalls_is_named_as_the_solvers_limit(rotors_torus, monkeypatch):
    def stall(*_):
        raise NoTorus("No.")

    monkeypatch.setattr("kamcore.solver.iteration.Newton.step", stall)
    with pytest.raises(NoTorus, match=f"{rotors_torus.error:.1e}.*solver's limit.*`tolerance`"):
        refine(rotors_torus, rotors_torus.frequency, 1e-24)


def test_a_rough_refinement_first_corrects_a_poor_guess_on_a_small_grid(rotors_torus):
    exact, _ = refine(rotors_torus, rotors_torus.frequency, 1e-24)
    moved = rotors_torus.coefficients.copy()
    moved[0, :, abs(rotors_torus.modes).sum(axis=1) == 2] += 1e-5
    guess = replace(rotors_torus, coefficients=moved)  # Its recorded error hides the change.
    torus, level = refine(guess, guess.frequency, 1e-20, is_rough=True)
    theta = np.random.default_rng(0).uniform(0, 2 * np.pi, (50, 2))
    assert level.steps[0].error < 1e-12 and torus.error < 1e-18
    assert abs(torus.at(theta) - exact.at(theta)).max() < 1e-8


def test_a_tolerance_beyond_the_limbs_is_refused(rotors_torus):
    with pytest.raises(InputError, match="too many limbs"):
        refine(rotors_torus, rotors_torus.frequency, 1e-200)


def test_experiments_share_their_first_levels():
    assert levels(1e-12) == [1e-12]
    assert levels(1e-24) == [1e-24]
    assert levels(1e-54) == [1e-24, 1e-54]
    assert levels(1e-70) == [1e-24, 1e-54, 1e-70]


def test_each_step_of_a_level_has_the_grid_for_its_own_digits(rotors_torus):
    settled, _ = refine(rotors_torus, rotors_torus.frequency, 1e-24)
    assert intermediate_targets(1e-24, 1e-54) == pytest.approx([1e-34, 1e-44], rel=1e-9, abs=0)
    assert (
        intermediate_targets(1e-24, 1e-30)
        == intermediate_targets(1e-24, 1e-20)
        == intermediate_targets(0, 1e-60)
        == []
    )
    torus, level = refine(settled, settled.frequency, 1e-54)
    points = [np.prod(step.grid) for step in level.steps]
    assert len(points) <= 4 and points[0] < points[1] < points[2] == points[-1]
    assert error_off_the_grid(torus, rotors_hamiltonian, 5) <= 1e-54
