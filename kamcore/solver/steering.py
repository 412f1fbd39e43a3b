"""Find the torus through a given state, whatever its frequencies turn out to be."""

from dataclasses import replace

import numpy as np

from kamcore.errors import NoTorus
from kamcore.solver.convergence import Iterate
from kamcore.solver.journal import JournalledNewton
from kamcore.solver.restart import Folder
from kamcore.torus import geometry
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

MAX_MOVES = 12
CLOSE = 1e-10  # a distance in the model's variables


def nearest(torus: Torus, state: np.ndarray) -> tuple[np.ndarray, float]:
    """The frame's angles of the point of the torus nearest to a state, and its distance."""
    rough = torus.truncated(1e-7 * abs(torus.floats).max())
    grid = Grid(tuple(max(size, 12) for size in rough.grid))
    states, mirror = np.array(rough.states(grid)).T, np.repeat([-1, 1], torus.dimension)
    distances = [np.linalg.norm(_offset(torus, z, states), axis=1) for z in (state, mirror * state)]
    mirrored, *index = np.unravel_index(np.argmin(distances), (2, *grid.half_shape))
    theta = (-2 if mirrored else 2) * np.pi * np.array(index) / grid.shape
    for _ in range(30):
        offset = _offset(torus, state, torus.at(theta))
        step = np.linalg.lstsq(_tangent(torus, theta), offset)[0]
        theta += step / max(1, 2 * abs(step).max())
        if abs(step).max() < 1e-12:
            break
    return theta, float(np.linalg.norm(_offset(torus, state, torus.at(theta))))


def steer(torus: Torus, state: np.ndarray, target: float, restart: Folder = None) -> Torus:
    """From a first guess, the float64 invariant torus that passes through `state`."""
    newton = JournalledNewton(target, free_frequency=True, folder=restart)
    for _ in range(MAX_MOVES):
        torus = newton.converge(Iterate(torus)).torus
        theta, distance = nearest(torus, state)
        if distance < max(CLOSE, target / torus.speed):
            return torus
        offset = _offset(torus, state, torus.at(theta))
        shift = -geometry.symplectic(offset) @ _tangent(torus, theta)  # the offset along N
        torus = replace(newton.step(Iterate(torus), shift).torus, error=np.inf)
    raise NoTorus(f"The tori that were found all miss the given state, the last by {distance:.1e}.")


def _offset(torus: Torus, state: np.ndarray, points: np.ndarray) -> np.ndarray:
    """state - points (..., 2d), with the angles taken the short way round."""
    is_angle = np.append(torus.winding.any(axis=1), np.zeros(torus.dimension, bool))
    offset = state - points
    return offset - is_angle * 2 * np.pi * np.round(offset / (2 * np.pi))


def _tangent(torus: Torus, theta: np.ndarray) -> np.ndarray:
    significant = torus.significant
    waves = np.exp(1j * significant.modes @ theta)[:, None] * significant.modes
    slopes = significant.floats @ waves
    return np.vstack([slopes.real + torus.winding, -slopes.imag])
