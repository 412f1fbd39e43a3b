import numpy as np
import pytest
import rebound
from hypothesis import given
from hypothesis import strategies as st

from kamcore.models.ellipses import Ellipses, clearances

MASSES = np.array([3e-3, 1e-2])
angles = st.tuples(*[st.floats(-3, 3)] * 2).map(np.array)
eccentricities = st.tuples(*[st.floats(0, 0.9)] * 2).map(np.array)


def in_space(*orbits):
    """Heliocentric positions and velocities, by rebound, from Jacobi elements."""
    simulation = rebound.Simulation()
    simulation.add(m=1)
    for mass, elements in zip(MASSES, orbits, strict=True):
        simulation.add(m=mass, **elements)
    planets = simulation.particles[1:]
    return np.array([p.xyz for p in planets]), np.array([p.vxyz for p in planets])


@given(eccentricities, angles, angles)
def test_jacobi_ellipses_agree_with_rebound_and_round_trip(e, perihelia, longitudes):
    axes = np.array([1.0, 7.0])
    state = Ellipses(MASSES, axes, longitudes, e * np.exp(1j * perihelia)).state()
    x, v = in_space(
        *({"a": axes[i], "e": e[i], "pomega": perihelia[i], "l": longitudes[i]} for i in (0, 1))
    )
    assert state.positions == pytest.approx(x[:, :2], abs=1e-11)
    assert state.velocities == pytest.approx(v[:, :2], abs=1e-11)
    back = state.ellipses()
    assert back.axes == pytest.approx(axes, rel=1e-12)
    assert back.eccentricities == pytest.approx(e * np.exp(1j * perihelia), abs=1e-12)
    assert np.exp(1j * back.longitudes) == pytest.approx(np.exp(1j * longitudes), abs=1e-12)


@given(eccentricities, angles, st.floats(1.1, 20))
def test_the_clearance_is_negative_just_where_ellipses_cross(e, perihelia, ratio):
    axes, longitude = np.array([1, ratio]), np.linspace(0, 2 * np.pi, 5000)[:, None]
    inner, outer = (axes * (1 - e**2) / (1 + e * np.cos(longitude - perihelia))).T
    closest = np.argmin(1 / inner - 1 / outer)
    gap = clearances(axes, e * np.exp(1j * perihelia))[0]
    assert (gap < 0) == np.any(inner > outer)
    if e.any():
        assert gap == pytest.approx(1 - inner[closest] / outer[closest], abs=0.01, rel=0.01)


@given(eccentricities, angles, angles)
def test_tilted_ellipses_agree_with_rebound_and_round_trip(e, nodes, longitudes):
    axes, inclinations, perihelia = np.array([1.0, 7.0]), np.array([0.4, 1.1]), np.array([1, -2])
    tilts = np.tan(inclinations / 2) * np.exp(1j * nodes)
    state = Ellipses(MASSES, axes, longitudes, e * np.exp(1j * perihelia), tilts).state()
    keys = "a", "e", "pomega", "l", "inc", "Omega"
    values = np.transpose([axes, e, perihelia, longitudes, inclinations, nodes])
    x, v = in_space(*(dict(zip(keys, row, strict=True)) for row in values))
    assert np.array([state.positions, state.velocities]) == pytest.approx(
        np.array([x, v]), abs=1e-11
    )
    back = state.ellipses()
    assert back.tilts == pytest.approx(tilts, abs=1e-12)
    assert np.exp(1j * back.longitudes) == pytest.approx(np.exp(1j * longitudes), abs=1e-12)
