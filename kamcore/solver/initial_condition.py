"""Constrain a torus to pass through a given initial condition, the system's *state*.

The paper fixes the frequency and solves for the mean normal correction. For a system with a state,
the roles are exchanged: the normal correction is prescribed at the point of the torus that is
nearest to the state, and the frequency is solved for.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.torus import geometry
from kamcore.torus.reference_frame import MAX_STATE_DISTANCE
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

STARTING_POINTS = 8  # The nearest point is sought from this many points of a sample.
# An invariance error under this fraction of the largest frequency does not show in a float64 state.
FLOAT_RESOLUTION = 1e-17


class StateConstraint(NamedTuple):
    """The condition xi_N(theta) = offset, for a state at K(theta) + N(theta) offset."""

    theta: np.ndarray
    offset: np.ndarray


Constrain = Callable[[Torus], StateConstraint | None]


def nearest(torus: Torus, state: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the angles of the torus's point that is nearest to a state, and its distance."""
    coarse, sample = torus.truncated(1e-6), Sample(torus.dimension, 2**15)
    points = sample.states(coarse)
    # By reversibility, the point at -theta is (-q, p).
    points = np.hstack([points, np.repeat([[-1], [1]], torus.dimension, axis=0) * points])
    # Each variable counts in proportion to its range, or a thin direction would not count at all.
    offsets = difference_from(torus, state, points.T)
    ranges = np.ptp(offsets, axis=0) + abs(offsets).min(axis=0) + 1e-12
    closest = np.argsort(np.linalg.norm(offsets / ranges, axis=1))[:STARTING_POINTS]
    starts = np.hstack([sample.angles, -sample.angles]).T[closest]
    minima = (_minimize_distance(coarse, state, theta) for theta in starts)
    theta, _ = min(minima, key=lambda minimum: minimum[1])
    return _minimize_distance(torus, state, theta)


def located(torus: Torus) -> Torus:
    """Return the torus with the angles and the distance of its state brought up to date.

    The search is local, so the torus must have changed only a little since they were found.
    """
    if not (reference := torus.place) or not reference.state:
        return torus
    start = torus.theta_of(reference.angles)
    theta, distance = _minimize_distance(torus, np.array(reference.state), start)
    update = {"angles": tuple((theta @ torus.frame).tolist()), "distance": distance}
    return replace(torus, place=reference.model_copy(update=update))


def state_constraint(torus: Torus) -> StateConstraint | None:
    """Return the constraint that moves the torus onto its state, or None if it has no state.

    The angles of the state must be up to date (see `located`).
    """
    if not (torus.place and torus.place.state):
        return None
    theta = torus.theta_of(torus.place.angles)
    point, tangent = point_and_tangent(torus, theta)
    difference = difference_from(torus, np.array(torus.place.state), point)
    return StateConstraint(theta, -geometry.symplectic(difference) @ tangent)


def refinement_constraint(torus: Torus) -> StateConstraint | None:
    """Return the constraint for a step of a refinement, or None if the torus has no state.

    The step closes the gap to the state for as long as the invariance error is large enough to
    cause a gap that float64 can measure. After that, or if the torus is that of a nearby state, the
    step only keeps the torus from moving in the normal direction at that point.
    """
    if not (torus.place and torus.place.state):
        return None
    if (
        torus.error > FLOAT_RESOLUTION * torus.frequency.fastest
        and (torus.place.distance or 0) < MAX_STATE_DISTANCE
    ):
        return state_constraint(located(torus))
    return StateConstraint(torus.theta_of(torus.place.angles), np.zeros(torus.dimension))


def _minimize_distance(
    torus: Torus, state: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, float]:
    """Minimize |state - K(theta)| by the Gauss-Newton method. Return theta and the minimum."""
    for _ in range(30):
        point, tangent = point_and_tangent(torus, theta)
        difference = difference_from(torus, state, point)
        step = np.linalg.lstsq(tangent, difference)[0]
        theta = theta + step / max(1, 2 * abs(step).max())
        distance = float(np.linalg.norm(difference - tangent @ step))
        if abs(step).max() ** 2 < max(1e-14, 1e-3 * distance):  # The step errs by its square.
            break
    return theta, distance


def difference_from(torus: Torus, state: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return state - points, of shape (..., 2d), with the angles reduced to [-pi, pi]."""
    is_angle = np.append(torus.is_angle, np.zeros(torus.dimension, bool))
    difference = state - points
    return difference - is_angle * 2 * np.pi * np.round(difference / (2 * np.pi))


def point_and_tangent(torus: Torus, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return K and DK at one point."""
    floats = torus.floats

    def sums(piece: slice) -> np.ndarray:
        modes = torus.modes[piece]
        phases = modes @ (theta % (2 * np.pi))
        factors = np.column_stack([np.ones(len(modes)), modes])
        return np.array([floats[:, piece] * wave(phases) @ factors for wave in (np.cos, np.sin)])

    cos, sin = np.sum(parallel.each(sums, parallel.pieces(len(torus.modes), 1 << 16)), axis=0)
    point = np.concatenate([sin[:, 0] + torus.winding @ theta, cos[:, 0]])
    return point, np.vstack([cos[:, 1:] + torus.winding, -sin[:, 1:]])
