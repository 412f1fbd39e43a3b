from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from kamcore import models
from kamcore.dynamics.nbody import at_times
from kamcore.models import InclinedPlanets, Planets, structure
from kamcore.models.ellipses import State
from kamcore.tapes.in_floats import evaluate

MU, MASSES = Fraction(1, 1000), tuple(map(Fraction, ("0.9", "0.3", "0.05", "0.6")))
TOTALS = {3: Fraction("1.45"), 4: Fraction("3.6")}


def system(seed, n, reference, tilt):
    """A model, a state with tilts of about this size, and the cyclic angle."""
    rng, model = np.random.default_rng(seed), InclinedPlanets(MU, MASSES[:n], TOTALS[n])
    L = np.array(MASSES[:n], float) * 1.6 ** np.arange(n)
    sizes = np.append(0.15 * np.sqrt(L), tilt * np.sqrt(L[1:]))
    q, p = rng.uniform(-1, 1, (2, 2 * n - 1)) * sizes
    total = Fraction(round(L.sum() - (q @ q + p @ p) / 2, 12)) if seed else Fraction(L.sum())
    model = replace(model, total_angular_momentum=total, reference=reference)
    return model, np.array([*rng.uniform(-3, 3, n - 1), *q, *L[model.others], *p]), rng.random()


systems = st.builds(
    system,
    st.integers(0, 1000),
    st.sampled_from([3, 4]),
    st.sampled_from([-1, 0]),
    st.sampled_from([0, 1e-7, 0.03, 0.4]),
)
few = settings(max_examples=12, deadline=None)


@few
@given(systems)
def test_the_hamiltonian_and_the_angular_momentum_are_the_cartesian_ones(system):
    model, state, longitude = system
    (x, y), m = model.to_cartesian(state, longitude), np.array(model.masses, float)
    pairs = combinations(range(model.count), 2)
    attraction = sum(m[i] * m[j] / np.linalg.norm(x[i] - x[j]) for i, j in pairs)
    energy = ((y**2).sum(1) / m / 2 - m / np.linalg.norm(x, axis=1)).sum()
    energy += 1e-3 * (y.sum(0) @ y.sum(0) / 2 - attraction)
    assert evaluate(model.hamiltonian_tape, state)[0] == pytest.approx(energy, abs=1e-14)
    total = [0, 0, float(model.total_angular_momentum)]
    assert np.cross(x, y).sum(axis=0) == pytest.approx(total, abs=1e-14)


@few
@given(systems)
def test_the_chart_round_trips_down_to_no_inclination(system):
    model, state, longitude = system
    again, longitude_again = model.from_cartesian(*model.to_cartesian(state, longitude))
    assert abs(np.exp(1j * np.append(again - state, longitude_again - longitude)) - 1).max() < 1e-12


@pytest.mark.parametrize("n, reference, tilt", [(3, -1, 0.4), (3, 1, 0), (4, 0, 0.2)])
def test_the_chart_is_symplectic(n, reference, tilt):
    model, state, longitude = system(1, n, reference, tilt)
    d = model.dimension

    def cartesian(z):
        moved = replace(model, total_angular_momentum=Fraction(z[-1])) if z[-1] != total else model
        return np.ravel(moved.to_cartesian(np.append(z[:d], z[d + 1 : -1]), z[d]))

    total = float(model.total_angular_momentum)
    z = np.concatenate([state[:d], [longitude], state[d:], [total]])
    steps = 1e-6 * np.eye(len(z))
    jacobian = np.array([cartesian(z + h) - cartesian(z - h) for h in steps]) / 2e-6
    forms = [np.kron([[0, -1], [1, 0]], np.eye(size)) for size in (3 * n, d + 1)]
    np.testing.assert_allclose(jacobian @ forms[0] @ jacobian.T, forms[1], atol=1e-7)


def test_without_tilts_it_is_the_planar_model():
    model, state, _ = system(2, 3, -1, 0)
    slopes, planar = evaluate(model.gradient_tape, state), [*range(5), *range(7, 12)]
    flat = Planets(MU, model.masses, model.total_angular_momentum)
    assert slopes[planar] == pytest.approx(evaluate(flat.gradient_tape, state[planar]), abs=1e-13)
    assert not np.delete(slopes, planar).any()


def test_its_orbits_are_those_of_rebound():
    model, state, longitude = system(3, 3, 0, 0.3)

    def field(_, z):
        H_q, H_p = np.split(evaluate(model.gradient_tape, z[:-1]), 2)
        return [*H_p, *-H_q, *evaluate(model.cyclic_rate_tape, z[:-1])]

    end = solve_ivp(field, (0, 20), [*state, longitude], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    start = State.from_canonical(model, *model.to_cartesian(state, longitude))
    expected = at_times(start, [20.0]).positions[0]
    assert model.to_cartesian(end[:-1], end[-1])[0] == pytest.approx(expected, abs=1e-9)


def test_it_is_reversible_and_survives_json():
    model = system(4, 4, 0, 0.1)[0]
    structure.check(model)
    assert models.from_json(model.to_json()) == model
