from fractions import Fraction

import numpy as np
import pytest

from kamcore.models import Planets
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import trace
from kamcore.torus import delaunay
from kamcore.torus.frequency import Frequency
from kamcore.torus.geometry import symplectic
from kamcore.torus.torus import Torus

TWO = Planets(Fraction(1, 1000), (Fraction(1), Fraction(1)), Fraction(3))
THREE = Planets(Fraction(1, 1000), (Fraction(1),) * 3, Fraction(6))


def random_states(model):
    rng, n = np.random.default_rng(3), model.count
    states = rng.uniform(0.05, 0.2, (2 * model.dimension, 5))
    states[model.dimension : model.dimension + n - 1] += np.arange(1, n)[:, None]
    return states


@pytest.mark.parametrize("model", [TWO, THREE])
def test_the_push_forward_is_the_symplectic_derivative_of_the_change_of_chart(model):
    states, identity = random_states(model), np.eye(2 * model.dimension)
    jacobian = delaunay.push_forward(model, states, identity[..., None].repeat(5, axis=2))
    for j, step in enumerate(1e-6 * identity[..., None]):
        slope = (model.to_delaunay(states + step) - model.to_delaunay(states - step)) / 2e-6
        assert jacobian[:, j] == pytest.approx(slope, abs=1e-8)
    first = jacobian[..., 0]
    assert first.T @ symplectic(first) == pytest.approx(symplectic(identity), abs=1e-12)


@pytest.mark.parametrize("model", [TWO, THREE])
def test_the_hamiltonian_is_the_same_in_both_charts(model):
    states = random_states(model)
    tape = trace(lambda z: delaunay.hamiltonian(model, *np.split(z, 2)), len(states))
    expected = evaluate(model.hamiltonian_tape, states)
    assert evaluate(tape, model.to_delaunay(states)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("own", "forced", "winds"), [(0.1, 0.05, True), (-0.1, 0.09, True), (0.1, 0.11, False)]
)
def test_the_angles_wind_while_each_planets_own_mode_is_the_larger(own, forced, winds):
    modes = np.vstack([[0, 0, 0], TWO.phi_winding])
    c = np.array([[[1, 0, 0], [0, 0.1, 0.01], [0, forced, own]]])
    torus = Torus(TWO, Frequency.from_floats([3, 2, 1]), np.eye(3, dtype=int), modes, c, (4,) * 3)
    assert delaunay.angles_wind(torus) == winds
