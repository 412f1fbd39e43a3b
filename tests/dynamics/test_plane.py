import numpy as np
import pytest
import rebound
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kamcore.dynamics.plane import Ellipses, clearances, to_plane
from kamcore.errors import InputError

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
    assert state.positions == pytest.approx(x @ [1, 1j, 0], abs=1e-11)
    assert state.velocities == pytest.approx(v @ [1, 1j, 0], abs=1e-11)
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


@given(st.tuples(*[st.floats(-3, 3)] * 3))
def test_rotating_keeps_each_orbit_and_projecting_shrinks_it_in_any_frame(turn):
    vectors = in_space({"a": 1, "e": 0.1, "inc": 0.2, "f": 1}, {"a": 3, "Omega": 2, "inc": 0.1})
    x, v = (Rotation.from_rotvec(turn).apply(vector) for vector in vectors)
    momenta = MASSES[:, None] * np.cross(x, v - MASSES @ v / (1 + MASSES.sum()))
    rotated, *_ = to_plane(MASSES, x, v, "rotate")
    assert abs(rotated.positions) == pytest.approx(np.linalg.norm(x, axis=1))
    assert rotated.angular_momenta(1) == pytest.approx(np.linalg.norm(momenta, axis=1))
    projected, *_ = to_plane(MASSES, x, v, "project")
    assert projected.angular_momenta(1).sum() == pytest.approx(np.linalg.norm(momenta.sum(axis=0)))


def test_a_retrograde_planet_is_refused():
    with pytest.raises(InputError, match="tilted by 180 degrees"):
        to_plane(MASSES, *in_space({"a": 1, "inc": np.pi}, {"a": 3}), "rotate")
