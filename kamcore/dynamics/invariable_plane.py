"""Refer a system to its invariable plane, with its inclinations or in a coplanar approximation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kamcore.dynamics.diagnosis import STELLAR_MASS, unsupported
from kamcore.errors import InputError
from kamcore.models import jacobi
from kamcore.models.ellipses import State

# Angles between planes, in degrees.
MAX_TILT = 40  # Beyond this the Kozai-Lidov cycles begin, which no coplanar model has.
COPLANAR = 1e-5  # Closer planes count as one, which changes the positions by 2e-7.
RETROGRADE = 179  # Beyond this the orbits have no well-defined line of nodes.


class InvariableFrame(NamedTuple):
    state: State
    axes: np.ndarray  # (3, 3): the new coordinate axes, in the source's frame
    inclination: float  # the largest angle between the given orbits' planes, in degrees


def to_invariable_plane(given: State, how: str) -> InvariableFrame:
    """Refer a state in space to the plane that is normal to its total angular momentum.

    `how` is the config's `plane`. "keep" leaves the orbits inclined. "rotate" turns each orbit into
    the plane about its line of nodes, which keeps its size and shape, and "project" drops the third
    coordinate. Of a retrograde pair, the orbit with less angular momentum is marked as such.
    """
    # The orbits of light planets are their heliocentric canonical ones, and any others Jacobi's.
    masses, (x, y) = given.masses, given.canonical(1)
    shifts = masses * (masses.max() > STELLAR_MASS)
    forwards, backwards = jacobi.from_heliocentric(shifts), jacobi.to_heliocentric(shifts)
    vectors = np.array([forwards @ x, backwards.T @ y])
    momenta, inclination = np.cross(*vectors), float(np.degrees(given.mutual_inclination))
    if len(momenta) == 2 and inclination > 90:
        given = replace(given, retrograde=int(np.linalg.norm(momenta, axis=1).argmin()))
        inclination = 180 - inclination
    spatial, poles = how == "keep" and inclination > COPLANAR, given.senses[:, None] * momenta
    if spatial and inclination > RETROGRADE:
        raise unsupported("Some of over three bodies go opposite ways in one plane")
    # The momenta of opposite orbits may cancel, so the plane between those is taken instead.
    pole = _unit((poles if given.retrograde is not None and not spatial else momenta).sum(axis=0))
    tilt = np.degrees(np.arccos((_unit(poles) @ pole).clip(-1, 1).min()))
    if not (spatial or tilt < MAX_TILT):
        raise InputError(
            f"An orbit is tilted by {tilt:.0f} degrees to the invariable plane, and only those "
            f"below {MAX_TILT} can be flattened. Use `plane: keep`."
        )
    if not spatial and how != "project":
        vectors = _rotate(vectors, _unit(poles), pole)
    # Rotating the plane about its own line of nodes keeps the source's origin of longitudes.
    up = np.array([0, 0, np.copysign(1, pole[2])])
    axes = _rotate(np.diag([1, up[2], up[2]]), up, pole)
    x, y = np.array([backwards, forwards.T]) @ vectors @ axes[: 3 if spatial else 2].T
    v = y / masses[:, None] + y.sum(axis=0)
    return InvariableFrame(replace(given, positions=x, velocities=v), axes, inclination)


def _rotate(vectors: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Apply the smallest rotation that takes the unit vector `start` to `end` (Rodrigues)."""
    axis, cosine = np.cross(start, end), (start * end).sum(axis=-1, keepdims=True)
    once = np.cross(axis, vectors)
    return vectors + once + np.cross(axis, once) / (1 + cosine)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
