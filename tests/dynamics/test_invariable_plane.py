import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kamcore.dynamics.invariable_plane import to_invariable_plane
from kamcore.errors import InputError
from kamcore.models.ellipses import Ellipses, State

MASSES = np.array([3e-3, 1e-2])


def in_space(*tilts):
    n = len(tilts)
    masses, axes = np.resize(MASSES, n), 3.0 ** np.arange(n)
    return Ellipses(masses, axes, np.arange(n), np.full(n, 0.1j), np.array(tilts) + 0j).state()


@given(st.tuples(*[st.floats(-3, 3)] * 3))
def test_what_each_way_to_the_plane_keeps_in_any_frame(turn):
    state = in_space(0.1, 0.05j)
    x, v = (Rotation.from_rotvec(turn).apply(z) for z in (state.positions, state.velocities))
    momenta = MASSES[:, None] * np.cross(x, v - MASSES @ v / (1 + MASSES.sum()))
    rotated, projected, kept = (
        to_invariable_plane(State(MASSES, x, v), how) for how in ("rotate", "project", "keep")
    )
    assert np.hypot(*rotated.state.positions.T) == pytest.approx(np.linalg.norm(x, axis=1))
    flat_x, flat_y = np.array(rotated.state.canonical(1)) @ [1, 1j]
    assert (flat_x.conj() * flat_y).imag == pytest.approx(np.linalg.norm(momenta, axis=1))
    for each in projected, kept:
        total = each.state.angular_momenta(1).sum()
        assert total == pytest.approx(np.linalg.norm(momenta.sum(axis=0)))
    assert kept.state.positions @ kept.axes == pytest.approx(x)
    assert kept.state.velocities @ kept.axes == pytest.approx(v)
    assert kept.inclination == pytest.approx(12.8, abs=0.2)


def test_a_coplanar_system_gets_the_planar_model_however_it_lies():
    assert not to_invariable_plane(in_space(0.7j, 0.7j), "keep").state.is_spatial


@pytest.mark.parametrize("tilt", [1e9, 20])
def test_nearly_opposite_orbits_are_flattened_into_opposite_ones(tilt):
    flat = to_invariable_plane(in_space(tilt, 0), "rotate").state
    assert flat.retrograde == 0 and not flat.is_spatial
    assert np.sign(flat.angular_momenta(1)).tolist() == [-1, 1]


def test_steep_orbits_cannot_be_flattened():
    with pytest.raises(InputError, match="tilted by 6. degrees"):
        to_invariable_plane(in_space(0.8, 0), "rotate")
