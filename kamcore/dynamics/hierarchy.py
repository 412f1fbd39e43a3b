"""Find which body orbits which, from the masses and one state.

The *primary* is the heavier body of the inner pair. It is the star of a planetary system, and the
planet of a moon. The other bodies follow in the order of Jacobi's coordinates.
"""

from itertools import combinations

import numpy as np

from kamcore.dynamics.nbody import at_times
from kamcore.dynamics.system import apsides
from kamcore.models.ellipses import State

MOON_ORBITS = 20  # A moon stays with its planet for at least this many of its own orbits.


def hierarchy(gm: np.ndarray, states: np.ndarray) -> list[int]:
    """Return the indices of the bodies from the primary outwards, given G m and states (n, 2, 3).

    More than three bodies are always taken as the heaviest one and its planets.
    """
    star = int(gm.argmax())
    others = np.delete(range(len(gm)), star)
    x, v = (states[others] - states[star]).swapaxes(0, 1)
    state = State(gm[others] / gm[star], x, v / np.sqrt(gm[star]))
    if len(gm) == 3 and (pair := bound_pair(state)):
        return [*others[list(pair)].tolist(), star]
    return [star, *others[np.argsort(orbit_sizes(x, v, gm[star] + gm[others]))].tolist()]


def orbit_sizes(positions: np.ndarray, velocities: np.ndarray, gm: np.ndarray) -> np.ndarray:
    """Return the semi-major axis of each two-body orbit, or its distance if it is unbound."""
    axes = apsides(positions, velocities, gm).mean(axis=1)
    return np.where(np.isfinite(axes), axes, np.linalg.norm(positions, axis=1))


def bound_pair(state: State) -> tuple[int, int] | None:
    """Return a planet and its moon, or None if no two planets orbit each other."""
    heaviest_first = np.argsort(-state.masses, kind="stable").tolist()
    return next((two for two in combinations(heaviest_first, 2) if _are_bound(state, *two)), None)


def _are_bound(state: State, i: int, j: int) -> bool:
    """Return whether two bodies orbit each other inside their Hill sphere.

    Two planets in a slow encounter also have a wide orbit of this kind, but only for a moment. So
    the bodies on a wide orbit must stay together for several of its periods.
    """
    mass = state.masses[i] + state.masses[j]
    x, v = (vectors[i] - vectors[j] for vectors in (state.positions, state.velocities))
    hill = np.linalg.norm(state.positions[i]) * np.cbrt(mass / 3)
    inverse_axis = 2 / np.linalg.norm(x) - v @ v / mass
    if not 1 < hill * inverse_axis < 3:
        return bool(hill * inverse_axis > 1)
    period = 2 * np.pi / np.sqrt(mass * inverse_axis**3)
    positions = at_times(state, np.linspace(0, MOON_ORBITS * period, 50)).positions
    return bool(np.linalg.norm(positions[:, i] - positions[:, j], axis=-1).max() < 2 * hill)
