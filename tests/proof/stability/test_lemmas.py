"""The lemmas against the exact vector field, against their formulas, and against orbits."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kamcore.proof.candidate import Chart, Unproved
from kamcore.proof.stability import lemmas
from kamcore.proof.stability.lemmas import TorsionBounds, Tube
from kamcore.proof.tuning.ladder import find_ladder, longest_time
from kamcore.torus.frequency import Frequency
from tests.proof.stability.exact_motion import ExactMotion, J
from tests.proof.stability.mutation import without_each_term

CHART = Chart(np.array([[1, 1], [0, 1]]), np.array([1, -1]))
RADII = np.full(4, 0.25)


@pytest.mark.parametrize(
    ("floor", "size", "force", "least_divisor", "sharpness"),
    [
        (1e-4, 1e-6, 0, 0.05, 0.01),  # The torus's error leads.
        (1e-14, 1e-4, 0, np.inf, 0.3),  # The torsion leads, and is not averaged.
        (1e-14, 3e-3, 0, 0.05, 1e-4),  # The cubic terms lead.
        (1e-14, 1e-6, 1e-7, 0.05, 0.9),  # A force leads.
    ],
)
def test_the_exact_rates_keep_to_the_bounds(rotors, floor, size, force, least_divisor, sharpness):
    motion = ExactMotion(rotors.truncated(floor), CHART, least_divisor=least_divisor)
    r, force = size * np.array([1, 0.6]), force * np.array([1, -1, 1, 1])
    bounds, ratios = lemmas.drift(motion.sampled_tube(RADII, force), r), []
    for actions in r * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 0), (0.3, -1)]):
        u, rate = motion.rates(actions, force)
        exact = motion.N @ actions, u, motion.corrected(actions) - actions, rate
        ratios.append([(abs(x) / bound).max() for x, bound in zip(exact, bounds, strict=True)])
    assert np.max(ratios) <= 1
    assert np.max(ratios, axis=0)[-1] > sharpness


def test_the_initial_actions_are_bounded(rotors):
    motion, offset = ExactMotion(rotors, CHART), np.array([3, 1, 2, 1]) * 1e-3
    bound = lemmas.initial_actions(motion.sampled_tube(RADII), offset, np.full(2, 0.03))
    found = []
    for signs in product((1, -1), repeat=4):
        theta, target = np.zeros(2), motion.K[0, 0] + offset * signs
        for _ in range(8):  # Newton's method for L^T L N^T J (z - K) = 0
            nearby = theta + 1e-5 * np.vstack([[0, 0], CHART.basis.T, -CHART.basis.T])
            K = CHART.factors[:, None] * rotors.at(nearby)
            L, difference = (K[:, 1:3] - K[:, 3:]) / 2e-5, target - K[:, 0]
            theta = theta + CHART.basis @ np.linalg.lstsq(L, difference)[0]
        found.append(-L.T @ J @ difference)
    assert np.all(0.5 * bound < abs(np.array(found)).max(axis=0))
    assert np.all(abs(np.array(found)).max(axis=0) < bound)
    with pytest.raises(Unproved, match="too far"):
        lemmas.initial_actions(motion.sampled_tube(RADII), offset, bound / 2)


@pytest.mark.parametrize(("detuning", "force"), [(0.02, 0), (0.5, 1e-4)])
def test_the_proved_time_ends_before_the_orbit_leaves(rotors, detuning, force):
    """The unperturbed torus lies inside the resonance of the rotors, or is pushed by a force."""
    flat = replace(
        rotors,
        model=replace(rotors.model, mu=Fraction(1, 10_000)),
        frequency=Frequency.from_floats([1, 1 + detuning]),
        frame=np.eye(2, dtype=int),
        modes=np.zeros((1, 2), int),
        coefficients=np.array([[[1], [1 + detuning]]]),
    )
    motion, push = ExactMotion(flat, Chart.plain(2), 8), np.array([0, 0, force, 0])
    tube, offset = motion.sampled_tube(8 * RADII, push), np.full(4, 1e-9)
    time = 10 if detuning < 0.1 else 100
    assert time < longest_time(tube, offset, 1e6) < 1e6
    distance = lemmas.confinement(tube, offset, time, find_ladder(tube, offset, time)).distance

    def leaves(_, z):
        return (distance[2:] - abs(z[2:] - flat.floats[:, 0])).min()

    leaves.terminal = True
    exits = [
        solve_ivp(
            lambda _, z: motion.field(z[None])[0] + push,
            *((0, 20 * time), [q, 0, *flat.floats[:, 0]]),
            events=leaves,
            method="DOP853",
            rtol=1e-7,
            atol=1e-9,
        ).t_events[0]
        for q in (0.5, 1.5, 2.5)
    ]
    assert time < np.concatenate(exits).min() < 20 * time


def random_tube(seed):
    """Return bounds and actions for which every term of the lemmas counts."""
    random = np.random.default_rng(seed)

    def draw(size, *shape):
        values = size * random.uniform(0.5, 1, shape)
        return (values + values.swapaxes(-1, -2)) / 2 if shape[-2:] == (2, 2) else values

    shapes = [(4, 2), (4, 2), (2,), (2, 2), (4, 4), (4,), (2, 2), (4,), (4, 2), (2,)]
    sizes = [0.3, 0.3, 0.8, 0.05, 0.3, 0.15, 0.1, 0.02, 0.1, 0.02]
    bounds = [draw(size, *shape) for size, shape in zip(sizes, shapes, strict=True)]
    torsion = TorsionBounds(*(draw(0.5, *[2] * order) for order in (2, 3, 4, 3, 3)))
    return Tube(*bounds, random.uniform(0.01, 0.05, (2, 2)), draw(0.02, 4), torsion), draw(0.15, 2)


def by_the_formulas(tube, r):
    """The lemmas of the docs, one index at a time and with a general bound on each derivative."""
    L, N, c, W, S, radii, defect, e, de, xi, dxi, p, (T, dchi, ddchi, dchi_rate, kappa) = tube
    n, Y, o = range(2), N @ r, dxi + dxi.T
    Z, t = np.transpose([c[k] * Y for k in n]), max(Y / radii) / 2
    g3 = S @ Y * t**2 * (1 + 2 * t) / 3
    g = g3 + S @ Y * t / 2
    M = np.block([[N.T @ abs(J) @ Z, W], [o + L.T @ abs(J) @ Z, 0 * W]])
    along = N.T @ abs(J) @ (e + p) + (T + defect) @ r + N.T @ g
    across = L.T @ abs(J) @ (e + p) + de.T @ abs(J) @ Y + L.T @ g
    u, F = np.split(np.linalg.solve(np.eye(4) - M, [*along, *across]), 2)
    gap = Y @ abs(J) @ Z / 2
    R = [
        (L[:, j] + Z[:, j]) @ abs(J) @ p
        + (de[:, j] @ abs(J) @ Y + e @ abs(J) @ Z[:, j])
        + (L[:, j] @ g3 + Z[:, j] @ g)
        + sum(u[k] * (Z[:, j] @ abs(J) @ Z[:, k] + Y @ abs(J) @ Y * 4 * c[j] * c[k]) for k in n) / 2
        + (Z[:, j] @ abs(J) @ N @ F + Y @ abs(J) @ (c[j] * N) @ F) / 2
        for j in n
    ]
    kappa = [kappa[j] + 2 * c[j] * defect for j in n]
    dT, s = [kappa[j] + dchi_rate[j] for j in n], r + gap
    rate = np.array([R[j] + L[:, j] @ abs(J) @ e + o[j] @ u + r @ dT[j] @ r / 2 for j in n])
    total = [
        (R[j] + dxi[j] @ u + s @ kappa[j] @ s / 2 + (s @ dT[j] @ s - r @ dT[j] @ r) / 2)
        + (sum(u[k] * s @ ddchi[j, k] @ s for k in n) / 2 + s @ dchi[j] @ rate)
        for j in n
    ]
    return Y, u, [gap[j] + s @ dchi[j] @ s / 2 + xi[j] for j in n], total


def agrees(module):
    for tube, r in map(random_tube, range(5)):
        try:
            ratios = np.concatenate(module.drift(tube, r)) / np.concatenate(
                by_the_formulas(tube, r)
            )
        except Unproved:
            return False
        if not np.all((ratios >= 1) & (ratios < 1 + 1e-4)):
            return False
    return True


def test_dropping_any_term_of_the_lemmas_is_caught(monkeypatch):
    def sharpened(module):
        module.drift.__globals__["GROWTH"] = 1 + 1e-5
        return module

    monkeypatch.setattr(lemmas, "GROWTH", 1 + 1e-5)
    assert agrees(lemmas)
    versions = list(without_each_term(lemmas, "drift", "_pulled_back"))
    assert len(versions) > 50
    assert [term for term, version in versions if agrees(sharpened(version))] == []


def test_dropping_any_term_of_the_exit_argument_is_caught():
    """One rung just holds for a time that the formulas give, and for no longer."""
    (tube, r), offset = random_tube(0), np.full(4, 0.01)
    delta = lemmas.initial_actions(tube, offset, r)
    start, found = delta + by_the_formulas(tube, delta)[2], lemmas.drift(tube, r)
    time = ((r - found.gap - start) / found.rate).min()

    def holds(module, time):
        try:
            return bool(module.confinement(tube, offset, time, [r, r]))
        except Unproved:
            return False

    assert time > 0 and holds(lemmas, 0.99 * time) and not holds(lemmas, 1.01 * time)
    versions = list(without_each_term(lemmas, "confinement"))
    assert len(versions) == 6 and all(holds(version, 1.01 * time) for _, version in versions)


@pytest.mark.parametrize("ladder", [[], [[0.1, 0.1], [0.1, 0.09]], [[10.0, 10.0]]])
def test_a_bad_ladder_is_refused(ladder):
    with pytest.raises(Unproved):
        lemmas.confinement(random_tube(0)[0], np.zeros(4), 1e-9, list(np.array(ladder)))


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0, 1e31])
def test_a_bound_out_of_range_is_refused(value):
    tube, r = random_tube(0)
    with pytest.raises(Unproved, match="not finite, or is too large"):
        lemmas.confinement(tube._replace(error=np.full(4, value)), np.zeros(4), 1e-9, [r])
