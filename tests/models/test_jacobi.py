"""The model in Jacobi's coordinates, against Newton's energy in mpmath and against rebound."""

from fractions import Fraction
from itertools import combinations

import mpmath as mp
import numpy as np
import pytest
import rebound
from hypothesis import given
from hypothesis import strategies as st

from kamcore import models
from kamcore.arithmetic import exact
from kamcore.models import InclinedPair, Planets, jacobi
from kamcore.models.bodies import reduction
from kamcore.models.ellipses import Shape, shape_tape
from kamcore.models.relativity import add_relativity
from kamcore.tapes import in_arb
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import trace

MU = Fraction(1, 10)
# The masses over mu, the mutual inclination in degrees, and the reference.
CASES = [
    ((5, 30), 0, -1),
    ((5, 30), 50, -1),
    ((8, Fraction(1, 100)), 20, 0),
    ((2, 7), 180, -1),
    ((2, 7), 130, -1),
    ((9, Fraction(1, 10)), 180, 0),
    ((9, Fraction(1, 10)), 170, 0),
]
cases = pytest.mark.parametrize("masses, degrees, reference", CASES)
angles = st.tuples(*[st.floats(0, 6)] * 5)


def triple(masses, degrees, reference, phases=(1, 2, 3, 4, 5), **relativity):
    """Return a model, a Simulation in its invariable plane, and the canonical (x, y)."""
    simulation, (first, second) = rebound.Simulation(), (float(MU * m) for m in masses)
    simulation.add(m=1)
    simulation.add(m=first, a=1, e=0.3, omega=phases[0], M=phases[1])
    tilt = {"inc": np.radians(degrees), "Omega": phases[2]}
    simulation.add(m=second, a=9, e=0.2, omega=phases[3], M=phases[4], **tilt)
    simulation.move_to_com()
    if degrees % 180:
        simulation.rotate(rebound.Rotation.to_new_axes(newz=simulation.angular_momentum()))
    elif simulation.angular_momentum().z < 0:
        simulation.rotate(rebound.Rotation(angle=np.pi, axis=[1, 0, 0]))
    total = Fraction(simulation.angular_momentum().z) / MU
    model = (InclinedPair if degrees % 180 else Planets)(
        *(MU, tuple(map(Fraction, masses)), total),
        **{"reference": reference, "is_jacobi": True, "is_retrograde": degrees > 90},
        **relativity,
    )
    star, *others = simulation.particles
    x = [np.subtract(body.xyz, star.xyz) for body in others]
    y = [body.m / float(MU) * np.array(body.vxyz) for body in others]
    return model, simulation, np.array([x, y])[..., : 3 if degrees % 180 else 2]


@cases
@given(phases=angles)
def test_the_chart_has_newtons_energy_and_rebounds_elements(masses, degrees, reference, phases):
    model, simulation, canonical = triple(masses, degrees, reference, phases)
    state, longitude = model.from_cartesian(*canonical)
    assert np.array(model.to_cartesian(state, longitude)) == pytest.approx(canonical, abs=1e-11)
    energy = evaluate(model.hamiltonian_tape, state)[0] * float(MU)
    assert energy == pytest.approx(simulation.energy(), rel=1e-12)
    shape, orbits = Shape.of(model, evaluate(shape_tape(model), state)), simulation.orbits()
    assert shape.a == pytest.approx([orbit.a for orbit in orbits])
    assert shape.e_squared == pytest.approx([orbit.e**2 for orbit in orbits])
    assert shape.cos_inclination == pytest.approx(np.cos(np.radians(degrees)))
    distance = simulation.particles[1] ** simulation.particles[2]
    assert shape.separation_squared == pytest.approx(distance**2)


@cases
@pytest.mark.parametrize("centre", [None, 0, 1, 2])
def test_hamiltons_equations_give_the_motion_of_rebound(masses, degrees, reference, centre):
    """This holds only if the chart is symplectic, and if both forms of relativity agree."""
    options = {"light_speed": Fraction(20), "centre": centre}
    model, simulation, canonical = triple(masses, degrees, reference, **options)
    assert models.from_json(model.to_json()) == model
    add_relativity(simulation, 20, centre)
    charts, step = [], 1e-4
    for time in -step, step:
        simulation.integrate(time)
        star, *others = simulation.particles
        x = [np.subtract(body.xyz, star.xyz) for body in others]
        y = [body.m / float(MU) * np.array(body.vxyz) for body in others]
        chart, longitude = model.from_cartesian(*np.array([x, y])[..., : canonical.shape[-1]])
        charts.append([*chart, longitude])
    state = model.from_cartesian(*canonical)[0]
    H_q, H_p = np.split(evaluate(model.gradient_tape, state), 2)
    field = [*H_p, *-H_q, *evaluate(model.cyclic_rate_tape, state)]
    change = np.angle(np.exp(1j * np.subtract(*charts[::-1])))  # An angle may have jumped.
    assert change / (2 * step) == pytest.approx(field, abs=1e-7)


@cases
def test_the_proofs_map_to_the_chart_is_the_same_in_any_units(masses, degrees, reference):
    model, simulation, canonical = triple(masses, degrees, reference)
    state = model.from_cartesian(*canonical)[0]
    simulation.rotate(rebound.Rotation(angle=2, axis=[1, 2, 3]))
    bodies = np.array([[body.xyz, body.vxyz] for body in simulation.particles]) * [[4], [3]]

    def outputs(z):
        found = reduction(model, Fraction(36), z.reshape(2, 2, 3))
        return [*found.psi, *found.q, found.Lambda, *found.p, found.Z, found.speed, *found.v]

    inputs = exact.balls((bodies[1:] - bodies[0]).ravel())
    cos, sin, *found, speed, cos_v, sin_v = in_arb.evaluate(trace(outputs, 12), inputs).astype(
        float
    )
    q, p = np.split(state, 2)
    assert cos + 1j * sin == pytest.approx(np.exp(1j * q[0]))
    assert found == pytest.approx([*q[1:3], *p, 0][:6], abs=1e-12)
    assert speed == pytest.approx(3)
    if model.is_spatial:
        assert np.exp(1j * np.arctan2(sin_v, cos_v)) == pytest.approx(np.exp(1j * q[3]))


@given(st.floats(0, 6), st.floats(0.5, 5), st.integers(-9, 0), st.integers(-9, 6))
def test_the_tidal_energy_keeps_its_digits_at_wide_separations(angle, decades, inner, outer):
    masses = np.array([Fraction(10) ** inner, Fraction(10) ** outer])
    r = np.array([[1, 0], 10**decades * np.array([np.cos(angle), np.sin(angle)])])

    def energy(z):
        vectors = z.reshape(2, 2)
        products = vectors @ vectors.T
        return jacobi.tidal_energy(masses, np.sqrt(products.diagonal()), products)

    with mp.workdps(60):
        m = [mp.mpf(1), *(mp.mpf(mass.numerator) / mass.denominator for mass in masses)]
        first, second = (mp.mpc(*vector) for vector in r)
        x = [-first * m[1] / (1 + m[1]), first / (1 + m[1]), second]
        whole = -sum(m[i] * m[j] / abs(x[i] - x[j]) for i, j in combinations(range(3), 2))
        expected = float(whole + m[1] / abs(first) + (1 + m[1]) * m[2] / abs(second))
    quadrupole = float(masses.prod()) / 10 ** (3 * decades)
    found = evaluate(trace(energy, 4), r.ravel())[0]
    assert abs(found - expected) < 1e-15 * 10**decades * quadrupole
