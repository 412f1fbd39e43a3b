"""Jacobi's vectors of a hierarchy of bodies, and the energy that perturbs their ellipses.

The primary has the mass 1, and `masses` are those of the other bodies, inner first. The vector r_i
leads to body i from the centre of mass of the bodies inside it. The masses may be floats or exact.
"""

from typing import Any

import numpy as np


def inner_masses(masses: np.ndarray) -> np.ndarray:
    """Return the mass inside each orbit."""
    return np.cumsum([1, *masses[:-1]])


def from_heliocentric(masses: np.ndarray) -> np.ndarray:
    """Return the matrix that takes the vectors from the primary to Jacobi's."""
    inside = inner_masses(masses) + 0 * masses  # This has the type of the masses.
    return np.eye(len(masses), dtype=int) - np.tril(np.outer(1 / inside, masses), -1)


def to_barycentric(masses: np.ndarray) -> np.ndarray:
    """Return the matrix (n + 1, n) from Jacobi's vectors to all bodies' barycentric ones.

    Its first j columns do the same for the first j + 1 bodies alone.
    """
    n, inside = len(masses), inner_masses(masses)
    weights = np.eye(n + 1, n, -1, dtype=int) * inside - np.triu(np.tile(masses, (n + 1, 1)))
    return weights / (inside + masses)


def to_heliocentric(masses: np.ndarray) -> np.ndarray:
    shares = np.tile(masses / (1 + masses.cumsum()), (len(masses), 1))
    return np.eye(len(masses), dtype=int) + np.tril(shares, -1)


def tidal_energy(masses: np.ndarray, distances: np.ndarray, products: np.ndarray) -> Any:
    """Return the potential energy less that of Jacobi's ellipses, given |r_i| and r_i . r_j.

    Let an inner body lie at d from the centre of mass inside body j, and s = |r_j - d| / |r_j|. In
    the identity

        1 / s = 1 + d . r_j / r_j^2 + (1 - s)^2 (1 / s + 1 / 2) - d^2 / (2 r_j^2)

    the first term belongs to the ellipse, and the second sums to zero over the inner bodies. The
    rest is of second order in d, so a wide separation causes no cancellation.
    """
    energy, offsets = 0, to_barycentric(masses)
    for j in range(1, len(masses)):
        inverse, tide = 1 / distances[j], 0
        scaled = products * inverse**2
        for mass, d in zip([1, *masses[:j]], offsets[:, :j], strict=False):
            square = (np.outer(d, d) * scaled[:j, :j]).sum()
            s_squared = 1 + (square - (2 * d) @ scaled[:j, j])
            root = s_squared.rsqrt()
            tide += mass * ((1 - s_squared * root) ** 2 * (2 * root + 1) - square)
        energy -= masses[j] / 2 * inverse * tide
    return energy
