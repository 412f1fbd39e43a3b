"""Evaluate Fourier series at scattered points."""

import numpy as np
from scipy.sparse import csr_array

from kamcore import parallel
from kamcore.fourier.modes import distinct


class Series:
    """The function from theta (..., d) to sum_m c_jm exp(i m . theta), of shape (len(c), ...).

    Each mode is cut into a head and a tail, and only the distinct ones need exponentials. The
    tails are summed by the product of a sparse matrix.
    """

    def __init__(self, modes: np.ndarray, coefficients: np.ndarray) -> None:
        self._cut, self._count = modes.shape[1] // 2, len(coefficients)
        (self._heads, head), (self._tails, tail) = map(distinct, np.split(modes, [self._cut], 1))
        rows = head + len(self._heads) * np.arange(self._count)[:, None]
        self._table = csr_array(
            (coefficients.ravel(), (rows.ravel(), np.tile(tail, self._count))),
            (self._count * len(self._heads), len(self._tails)),
        )

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        points = np.remainder(theta, 2 * np.pi).reshape(-1, theta.shape[-1]).T
        result = np.empty((self._count, points.shape[1]), complex)

        def fill(piece: slice) -> None:
            first, second = np.split(points[:, piece], [self._cut])
            heads, tails = _waves(self._heads, first), _waves(self._tails, second)
            sums = (self._table @ tails.view(float)).view(complex)
            result[:, piece] = np.einsum(
                "jhp,hp->jp", sums.reshape(self._count, *heads.shape), heads
            )

        size = max(16, 2**17 // (sum(self._table.shape) + 1))
        parallel.each(fill, parallel.pieces(points.shape[1], size))
        return result.reshape(self._count, *theta.shape[:-1])


def _waves(modes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return exp(i m . theta) (modes, points), as products of the powers of each angle."""
    waves = np.ones((len(modes), points.shape[1]), complex)
    for indices, angles in zip(modes.T, points, strict=True):
        lowest = indices.min(initial=0)
        powers = np.exp(1j * np.outer(np.arange(lowest, indices.max(initial=0) + 1), angles))
        waves *= powers[indices - lowest]
    return waves
