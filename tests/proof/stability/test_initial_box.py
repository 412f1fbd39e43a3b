"""The user's Cartesian state and the point of the torus, as enclosed in the chart."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import rebound
from hypothesis import given, settings
from hypothesis import strategies as st

from kamcore.arithmetic import exact
from kamcore.dynamics.invariable_plane import to_invariable_plane
from kamcore.models import InclinedPair, Libration, Planets
from kamcore.models.bodies import Bodies
from kamcore.models.ellipses import State
from kamcore.proof.candidate import Unproved
from kamcore.proof.stability.initial_box import enclose_box, enclose_point, half_widths, moduli
from kamcore.sources.simulation import read_simulation

MU, TOTAL = Fraction(1, 1000), Fraction(5, 2)


def random_pair(seed, inclined):
    random, simulation = np.random.default_rng(seed), rebound.Simulation()
    simulation.G, size = 10 ** random.uniform(-3, 3, 2)
    simulation.add(m=2.5, x=size, vy=0.1)
    for a in size * np.array([1, 2.7]):
        angles = dict(zip(("Omega", "omega", "M"), random.uniform(0, 7, 3), strict=True))
        tilt = {"inc": inclined * random.uniform(0.1, 0.6)}
        simulation.add(
            m=random.uniform(1e-3, 4e-3), a=a, e=random.uniform(0, 0.5), **angles, **tilt
        )
    if inclined:
        simulation.rotate(
            rebound.Rotation(angle=random.uniform(0, 7), axis=[1, *random.normal(size=2)])
        )
    return read_simulation(simulation).bodies


def model_of(bodies, inclined, reference=-1, centred_on_pi=False):
    masses = tuple(ratio / MU for ratio in bodies.mass_ratios)
    model = (InclinedPair if inclined else Planets)(MU, masses, TOTAL, reference=reference)
    origins = tuple((model.winding.any(axis=1) & centred_on_pi).tolist())
    return replace(model, libration=Libration(tuple(map(tuple, model.winding.tolist())), origins))


def in_floats(model, bodies, heliocentric):
    """Return the chart's state and the unit of velocity, by way of the invariable plane."""
    masses, (x, v) = np.array(bodies.mass_ratios, float), heliocentric.swapaxes(0, 1)
    total = np.linalg.norm(np.cross(*State(masses, x, v).canonical(float(MU))).sum(axis=0))
    speed = float(bodies.gm * TOTAL) / total
    state = State(masses, x * speed**2 / float(bodies.gm), v / speed)
    return model.from_cartesian(*to_invariable_plane(state, "keep").state.canonical(float(MU)))[
        0
    ], speed


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([-1, 0]), st.booleans())
def test_the_box_holds_its_corners_and_little_more(seed, inclined, reference, centred_on_pi):
    bodies, random = random_pair(seed, inclined), np.random.default_rng(seed)
    model, centre = model_of(bodies, inclined, reference, centred_on_pi), bodies.heliocentric
    point, speed = in_floats(model, bodies, centre.astype(float))
    turns = np.append(2 * np.pi * model.winding.any(axis=1), [0] * model.dimension)
    assert moduli(enclose_box(model, bodies, 0, exact.balls(point + turns)).offset).max() < 1e-11

    box, widths = enclose_box(model, bodies, 1e-7, exact.balls(point)), half_widths(bodies, 1e-7)
    corners = centre.astype(float) + widths * random.choice([-1, 1], (30, 2, 2, 3))
    states, speeds = zip(*(in_floats(model, bodies, corner) for corner in corners), strict=True)
    reached = abs((states - point + np.pi) % (2 * np.pi) - np.pi).max(axis=0)
    assert np.all((reached < moduli(box.offset)) & (moduli(box.offset) < 3 * reached))
    assert all(box.speed.contains(each) for each in speeds)
    assert box.length.contains(float(bodies.gm) / speed**2)


def test_the_box_is_relative_to_each_orbit():
    simulation = rebound.Simulation()
    simulation.add(m=4)
    simulation.add(m=1e-9, a=1, e=0.3, M=1)
    simulation.add(m=1e-9, a=16, e=0.1)
    widths = half_widths(read_simulation(simulation).bodies, 1e-6)
    expected = np.multiply.outer([[1, 2], [16, 0.5]], [1e-6, 1e-6, 0])
    assert np.all((expected <= widths) & (widths <= 1.002 * expected))


def test_a_state_that_the_model_does_not_describe_is_refused():
    flat, tilted = random_pair(1, False), random_pair(1, True)
    model = model_of(flat, False)
    point = exact.balls(in_floats(model, flat, flat.heliocentric.astype(float))[0])
    star, inner, outer = np.array(flat.states)
    backwards = [star, np.append(inner[:3], 2 * star[3:] - inner[3:]), outer]
    for change, words in [
        ({"masses": (np.nextafter(2.5, 3), *flat.masses[1:])}, "other masses"),
        ({"states": [star, inner, outer + [0, 0, 1e-200, 0, 0, 0]]}, "not exactly in a plane"),
        ({"states": backwards}, "too far"),
    ]:
        with pytest.raises(Unproved, match=words):
            enclose_box(model, flat.model_copy(update=change), 0, point)
    with pytest.raises(Unproved, match="too far"):  # half a turn away, the tangent is small again
        enclose_box(model, flat, 0, point + [np.pi, 0, 0, 0, 0, 0])

    # The line of nodes of a coplanar state is not defined.
    point = exact.balls(
        in_floats(model_of(tilted, True), tilted, tilted.heliocentric.astype(float))[0]
    )
    with pytest.raises(Unproved):
        enclose_box(model_of(flat, True), flat, 0, point)


@pytest.mark.parametrize(("leading_modes", "radius"), [(1, 1e-13), (30, 1e-16), (10**5, 1e-33)])
def test_the_point_of_the_torus_is_enclosed(rotors, oracle, leading_modes, radius):
    angles = Decimal("-5.1234567890123456789012345"), Decimal("17.3")
    point = enclose_point(rotors, angles, leading_modes)
    for ball, value in zip(point, oracle.jet(rotors, map(str, angles))[0], strict=True):
        centre = exact.rational(ball.mid())
        assert (
            abs(mp.mpf(centre.numerator) / centre.denominator - value) < float(ball.rad()) < radius
        )


def test_a_box_lies_in_the_plane_of_an_exactly_coplanar_state_or_is_refused():
    def bodies(x, y, z):
        states = [(0,) * 6, (x, y, z, 0.5, 0, 0), (3, 0, 0, -x / 4, y / 2, z / 2)]
        return Bodies(G=1, masses=(1, 1e-3, 1e-3), states=states, names=("b", "c"))

    upright, oblique = bodies(0.5, 0, 1), bodies(0.5, 0.75, 0.75)
    assert upright.is_planar and oblique.is_planar
    assert half_widths(upright, 1e-9).any(axis=(0, 1)).tolist() == [True, False, True]
    assert half_widths(oblique, 0).max() < 1e-100
    with pytest.raises(Unproved, match="such as z = 0"):
        half_widths(oblique, 1e-9)
