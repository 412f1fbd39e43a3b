"""A planetary torus in the variables (l, ghat, L, Ghat) of Figueras and Haro 2025, section 2.

They are a linear function of (psi, phi, Lambda, Gamma), where (phi, Gamma) are the polar
coordinates of the regular chart's (q, p); see `models.chart`.
"""

from typing import Any

import numpy as np

from kamcore.fourier.grid import Grid
from kamcore.models import Planets, planetary
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus


def push_forward(model: Planets, states: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Transform vectors (2d, columns, points) at states (2d, points) to Delaunay variables."""
    _, q, _, p = _split(model, states[:, None])
    dpsi, dq, dLambda, dp = _split(model, vectors)
    return _from_polar(dpsi, (p * dq - q * dp) / (q * q + p * p), dLambda, q * dq + p * dp)


def hamiltonian(model: Planets, angles: np.ndarray, actions: np.ndarray) -> Any:
    """Return H(l, ghat, L, Ghat), for traced numbers."""
    assert model.is_delaunay
    n = model.count
    G = np.diff([0, *actions[n:], model.total_angular_momentum])
    radius, phi = np.sqrt(2 * (actions[:n] - G)), model.phi_winding @ angles
    q = np.concatenate([model.winding[: n - 1] @ angles, radius * np.sin(phi)])
    return model.hamiltonian(q, np.concatenate([actions[: n - 1], radius * np.cos(phi)]))


def angles_wind(torus: Torus) -> bool:
    """Return whether (l, ghat) - theta is a periodic function on the torus, as the paper assumes.

    It is not if the apsides librate, or if an eccentricity passes through zero.
    """
    if not torus.model.is_delaunay:
        return False
    model, sample = planetary(torus.model), Sample(torus.dimension, 2**14)
    _, q, _, p = _split(model, sample.torus(torus.truncated(1e-10))[0])
    phi = _periodic_argument(p + 1j * q, model.phi_winding @ torus.frame.T @ sample.angles)
    return bool(abs(phi).max() < 2.5)  # It avoids the jump at pi, so it is continuous.


def series(torus: Torus, grid: Grid) -> np.ndarray:
    """Return the series whose even part is (L, Ghat) and whose odd part is (l, ghat) - theta.

    The actions are given up to constants. The torus must satisfy `angles_wind`.
    """
    model = planetary(torus.model)
    psi, q, Lambda, p = _split(model, np.vstack(torus.values(grid)[::-1]))
    linear = np.array([grid.linear(row) for row in model.phi_winding @ torus.frame.T])
    phi = _periodic_argument(p + 1j * q, linear)
    angles, actions = np.split(_from_polar(psi, phi, Lambda, (q * q + p * p) / 2), 2)
    return grid.series(actions - actions[:, :1], angles)


def _periodic_argument(z: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Return arg z - linear, measured from the first point, theta = 0, where z is real."""
    return np.angle(z * z[:, :1] * np.exp(-1j * linear))


def _from_polar(psi: Any, phi: Any, Lambda: Any, Gamma: Any) -> np.ndarray:
    """Return the change of (l, ghat, L, Ghat) for a change of (psi, phi, Lambda, Gamma)."""
    L = np.concatenate([Lambda, [Gamma.sum(axis=0) - Lambda.sum(axis=0)]])
    angles = [psi + phi[:-1], phi[-1:], np.diff(phi, axis=0)]
    return np.concatenate([*angles, L, (L - Gamma).cumsum(axis=0)[:-1]])


def _split(model: Planets, state: np.ndarray) -> list[np.ndarray]:
    """Split a state into (psi, q, Lambda, p)."""
    return np.split(state, [model.count - 1, model.dimension, model.dimension + model.count - 1])
