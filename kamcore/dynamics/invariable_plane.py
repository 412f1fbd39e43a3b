"""Refer a system to its invariable plane, with its inclinations or in a coplanar approximation."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from kamcore.dynamics.diagnosis import angle_between, unsupported
from kamcore.errors import InputError
from kamcore.models.ellipses import State

# Angles between planes, in degrees.
MAX_TILT = 40  # Beyond this the Kozai-Lidov cycles begin, which no coplanar model has.
COPLANAR = 1e-5  # Closer planes count as one, which changes the positions by 2e-7.
RETROGRADE = 179  # Beyond this the orbits have no well-defined line of nodes.


class InvariableFrame(NamedTuple):
    state: State
    axes: np.ndarray  # (3, 3): the new coordinate axes, in the source's frame
    inclination: float  # the largest mutual inclination of the given orbits, in degrees


def to_invariable_plane(given: State, how: str) -> InvariableFrame:
    """Refer a state in space to the plane that is normal to its total angular momentum.

    `how` is the config's `plane`. "keep" leaves the orbits inclined. "rotate" turns each orbit into
    the plane about its line of nodes, which keeps its size and shape, and "project" drops the third
    coordinate.
    """
    masses, vectors = given.masses, np.array(given.canonical(1))
    poles = np.cross(*vectors)
    pole = _unit(poles.sum(axis=0))
    inclination = max(angle_between(*pair) for pair in combinations(poles, 2))
    spatial = how == "keep" and inclination > COPLANAR
    if spatial and inclination > RETROGRADE:
        raise unsupported("The planets go opposite ways in one plane")
    if not spatial and not (tilt := max(angle_between(each, pole) for each in poles)) < MAX_TILT:
        raise InputError(
            f"An orbit is tilted by {tilt:.0f} degrees to the invariable plane, and only those "
            f"below {MAX_TILT} can be flattened. Use `plane: keep`."
        )
    if not spatial and how != "project":
        vectors = _rotate(vectors, _unit(poles), pole)
    # Rotating the plane about its own line of nodes keeps the source's origin of longitudes.
    up = np.array([0, 0, np.copysign(1, pole[2])])
    axes = _rotate(np.diag([1, up[2], up[2]]), up, pole)
    x, y = vectors @ axes[: 3 if spatial else 2].T
    velocities = y / masses[:, None] + y.sum(axis=0)
    return InvariableFrame(replace(given, positions=x, velocities=velocities), axes, inclination)


def _rotate(vectors: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Apply the smallest rotation that takes the unit vector `start` to `end` (Rodrigues)."""
    axis, cosine = np.cross(start, end), (start * end).sum(axis=-1, keepdims=True)
    once = np.cross(axis, vectors)
    return vectors + once + np.cross(axis, once) / (1 + cosine)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
