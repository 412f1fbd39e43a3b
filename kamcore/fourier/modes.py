"""Sets of Fourier modes, as integer arrays (modes, d) with no box around them."""

import numpy as np


def keys_of(modes: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each mode. It is linear, so the key of a sum is the sum of the keys.

    Two of a million modes share a key once in 1e7 sets.
    """
    factors = np.random.default_rng(0).integers(1 << 63, size=modes.shape[1]) * 2 + 1
    return modes.astype(np.int64, copy=False) @ factors


def distinct(modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct modes, and the index of each given mode among them."""
    _, first, index = np.unique(keys_of(modes), return_index=True, return_inverse=True)
    return modes[first], index


def symmetric(*sets: np.ndarray) -> np.ndarray:
    """Return the distinct modes of these sets and their opposites."""
    modes = np.vstack(sets)
    return distinct(np.vstack([modes, -modes]))[0]


def summed(modes: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct modes, and the sums of the coefficients (rows, modes) of each."""
    modes, index = distinct(modes)
    return modes, np.array([np.bincount(index, row, len(modes)) for row in coefficients])
