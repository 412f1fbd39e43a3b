"""Sparse Fourier transforms on rank-one lattices, in any number of angles.

A lattice has the points theta_n = 2 pi n z / size. On it the mode m is the *bin* m . z mod size of
one FFT (Kämmerer, arXiv:1703.07230). Many modes share each bin, so a function is sampled on three
lattices, and `peeling.py` tells the modes apart. As on a grid, a series has an even and an odd
part, whose values are kept on half of the points.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kamcore import parallel
from kamcore.fourier.grid import transform

CANDIDATES = 12  # The three generators are the best of so many random ones,
MOST_MODES = 30_000  # as judged on so many of the largest modes.


@dataclass(frozen=True, eq=False)
class Lattices:
    """Three rank-one lattices of one even size."""

    size: int
    generators: np.ndarray  # (3, d)

    @classmethod
    def for_modes(cls, size: int, modes: np.ndarray, weights: np.ndarray, seed: int) -> Self:
        """Return random lattices on which few of the weightiest modes share a bin."""
        largest = np.argsort(-weights, kind="stable")[: min(MOST_MODES, size)]
        modes, weights = modes[largest], weights[largest] ** 0.25
        generators = np.random.default_rng([seed, size]).integers(
            size, size=(CANDIDATES, modes.shape[1])
        )
        generators[:, 0] |= 1  # An even generator would repeat its points.
        clashes = [np.square(np.bincount(modes @ z % size, weights)).sum() for z in generators]
        return cls(size, generators[np.argsort(clashes, kind="stable")[:3]])

    @property
    def points(self) -> int:
        return 3 * (self.size // 2 + 1)

    def bins(self, modes: np.ndarray) -> np.ndarray:
        """Return the bin (modes, 3) of each mode on each lattice."""
        return (modes.astype(float) @ self.generators.T).astype(np.int64) % self.size

    def linear(self, vector: np.ndarray) -> np.ndarray:
        """Return the values of vector . theta modulo 2 pi, for an integer vector."""
        steps = np.outer(self.generators @ vector % self.size, np.arange(self.size // 2 + 1))
        return (steps % self.size).ravel() * (2 * np.pi / self.size)

    def mean(self, even: np.ndarray) -> np.ndarray:
        """Return the average over the torus of even functions, from their values (..., points).

        It is the median over the lattices, since one of them may confuse a mode with the mean.
        """
        f = even.reshape(*even.shape[:-1], 3, self.size // 2 + 1)
        return np.median(2 * f.sum(axis=-1) - f[..., 0] - f[..., -1], axis=-1) / self.size

    def synthesis(
        self, modes: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (rows, points) of the even and the odd part of each row's series."""
        even, odd = parallel.claimed(np.empty((2, len(coefficients), 3, self.size // 2 + 1)))
        bins = np.ascontiguousarray(self.bins(modes).T)

        def fill(task: tuple[int, ...]) -> None:
            row, lattice = task
            folded = np.bincount(bins[lattice], coefficients[row], self.size)
            result = transform(folded[None], "r2c")[0]
            even[task] = result.real
            np.negative(result.imag, out=odd[task])

        parallel.each(fill, np.ndindex(len(coefficients), 3))
        return even.reshape(-1, self.points), odd.reshape(-1, self.points)

    def spectra(
        self, even: np.ndarray | None, odd: np.ndarray | None, dtype: type = np.float32
    ) -> np.ndarray:
        """Return the sum of the coefficients in each bin (rows, 3, size).

        A part that is None vanishes. Single precision is quicker to read, and mostly enough.
        """
        parts = [(part, unit) for part, unit in ((even, 1), (odd, -1j)) if part is not None]
        spectra = parallel.claimed(np.empty((len(parts[0][0]), 3, self.size), dtype))

        def fill(task: tuple[int, ...]) -> None:
            row, lattice = task
            half = sum(part[row].reshape(3, -1)[[lattice]] * unit for part, unit in parts)
            np.divide(transform(np.asarray(half), "c2r")[0], self.size, out=spectra[task])

        parallel.each(fill, np.ndindex(spectra.shape[:2]))
        return spectra
