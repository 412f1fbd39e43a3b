"""Search for the bounds on the actions that give the lemmas of stability the longest time."""

from collections.abc import Callable

import numpy as np

from kamcore.proof.candidate import Unproved
from kamcore.proof.stability.lemmas import Tube, drift, initial_actions
from kamcore.proof.theorem import pair

RUNGS = 16
ROOM = 1.02  # A bound exceeds what the actions can reach by this factor.
ITERATIONS = 25  # for each rung


def find_ladder(
    tube: Tube, offset: np.ndarray, time: float, rungs: int = RUNGS
) -> list[np.ndarray] | None:
    """Return bounds with which `confinement` should hold for this time, or None."""
    try:
        r = 2 * pair(tube.tangent, offset) + tube.eta_integral + 1e-99
        r = initial_actions(tube, offset, r + r.max() / 1000) * ROOM
        reached, ladder = r + drift(tube, r).gap, []
        for _ in range(rungs):
            for _ in range(ITERATIONS):
                found = drift(tube, r)
                if ((needed := reached + time / rungs * found.rate + found.gap) < r / 1.001).all():
                    break
                r = np.maximum(r, ROOM * needed)
            else:
                return None
            reached = reached + time / rungs * found.rate
            ladder.append(r)
    except Unproved:
        return None
    return ladder


def largest_digits(
    holds: Callable[[float], object], low: float, high: float, resolution: float
) -> float | None:
    """Return about the largest x in [low, high] for which holds(x), or None if there is none."""
    if not holds(low):
        return None
    while high - low > resolution:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def longest_time(tube: Tube, offset: np.ndarray, most: float) -> float:
    """Return about the longest time, up to `most`, for which the lemmas hold. It may be 0."""
    if find_ladder(tube, offset, most):
        return most
    digits = largest_digits(lambda x: find_ladder(tube, offset, 10**x), 0, np.log10(most), 0.004)
    return 0 if digits is None else 10**digits
