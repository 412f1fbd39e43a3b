"""The embedding K of a torus in phase space, as a Fourier series of any dimension and precision."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from flint import fmpz_mat
from numpy.typing import ArrayLike

from kamcore import parallel
from kamcore.errors import InputError
from kamcore.fourier.grid import Grid, fast_size
from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import keys_of, symmetric
from kamcore.fourier.peeling import peel
from kamcore.fourier.series import Series
from kamcore.models import Model
from kamcore.models.structure import EVEN
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.frequency import Frequency
from kamcore.torus.reference_frame import ReferenceFrame

FLOAT_FLOOR = 1e-19  # Smaller coefficients do not show in a float64 value.
LATTICE_DIMENSION = 4  # From so many angles, lattices are cheaper than a grid in float64.
SPARSE_DIMENSION = 5  # From so many, they are all that fits.
LATTICE_FLOOR = 1e-16  # Smaller coefficients are not worth their room on lattices.
LEAST_LATTICE = 1 << 13
BINS_PER_MODE = 3  # Lattices of this size can tell the modes apart.
CLARITY = 10  # A term that stands so far above the noise of its bins has the right name.

Points = Grid | Lattices


class _CyclicAngle(NamedTuple):
    """The angle rate * t + sum_m terms_m sin(m . theta), which a symmetry has removed."""

    rate: float
    modes: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Embedding:
    """A reversible torus K(theta) = (q, p), on which the motion is theta(t) = theta(0) + omega t:

        q_j = (winding @ theta)_j + sum_m c_jm sin(m . theta),    p_j = sum_m c_jm cos(m . theta).

    The sums run over both m and -m, so the periodic part of p_j + i q_j has the real Fourier
    coefficients c_jm.

    The model's own angles are those of `frequency`: usually the mean anomalies and the differences
    of perihelia. The angles theta are integer combinations of them, chosen so that the spectrum
    fills a box. The mode k of the model's angles is the mode m = frame @ k of theta. This *integer
    frame* is unrelated to the symplectic frame (L N) of the solver.
    """

    model: Model
    frequency: Frequency  # the frequency of the model's own angles
    frame: np.ndarray  # (d, d), unimodular
    modes: np.ndarray  # (M, d), distinct, strictly inside the grid's box
    coefficients: np.ndarray  # (limbs, d, M); c is the exact sum over the limbs
    grid: tuple[int, ...]  # For a sparse torus it is only the box around the modes.
    error: float = np.inf  # the largest invariance error on the grid, or on new lattices
    place: ReferenceFrame | None = None  # the initial condition, with its epoch, units and axes
    warnings: tuple[str, ...] = ()  # the warnings of the system's source

    def __repr__(self) -> str:
        shape = f"angles={self.dimension}" if self.is_sparse else f"grid={self.grid}"
        agreement = self.place and self.place.agreement
        follows = f", follows an N-body run to {agreement}" if agreement else ""
        return f"Torus({shape}, modes={len(self.modes)}, error={self.error:.1e}{follows})"

    @property
    def dimension(self) -> int:
        return len(self.frame)

    @property
    def is_sparse(self) -> bool:
        """Whether the modes fill so little of their box that the torus is sampled on lattices.

        Lattices work in float64, so a torus in limbs is not sparse.
        """
        return self.dimension >= SPARSE_DIMENSION and len(self.coefficients) == 1

    @cached_property
    def omega(self) -> Frequency:
        """The frequency of the frame's angles."""
        return self.frequency.transformed(integer_inverse(self.frame).T)

    @property
    def winding(self) -> np.ndarray:
        """The integer matrix W for which q - W theta is periodic, in the frame's angles."""
        return self.model.winding @ self.frame.T

    @property
    def is_angle(self) -> np.ndarray:
        """For each position, whether it is an angle that winds around the torus."""
        return np.any(self.winding, axis=1)

    @cached_property
    def floats(self) -> np.ndarray:
        """The coefficients (d, M), rounded to float64."""
        result = np.empty(self.coefficients.shape[1:])
        parallel.each(
            lambda piece: self.coefficients[::-1, :, piece].sum(axis=0, out=result[:, piece]),
            parallel.pieces(len(self.modes), 1 << 14),
        )
        return result

    @cached_property
    def extent(self) -> np.ndarray:
        """The largest absolute index of a mode along each axis."""
        return np.array(parallel.each(lambda indices: abs(indices).max(), self.modes.T))

    def truncated(self, floor: float = FLOAT_FLOOR) -> Self:
        """Return the float64 torus of the modes above `floor`, on the smallest grid for them."""
        kept = np.flatnonzero(np.any(parallel.each(lambda c: abs(c) > floor, self.floats), axis=0))
        coefficients = self.floats.take(kept, axis=1)[None]
        torus = replace(self, modes=self.modes[kept], coefficients=coefficients, error=np.inf)
        return torus._on_smallest_grid()

    def in_frame(self, frame: np.ndarray) -> Self:
        """Return the same torus in another frame, on the smallest grid that holds its modes."""
        modes = self.modes @ (frame @ integer_inverse(self.frame)).T
        return replace(self, frame=frame, modes=modes)._on_smallest_grid()

    def theta_of(self, angles: ArrayLike) -> np.ndarray:
        """Convert the model's own angles to the frame's angles."""
        return np.asarray(angles) @ integer_inverse(self.frame)

    def _on_smallest_grid(self) -> Self:
        return replace(self, grid=tuple(fast_size(2 * index + 2) for index in self.extent))

    def values(
        self, grid: Points, weights: np.ndarray | float = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the even and odd parts (d, points) of the series with terms weights * c."""
        if isinstance(grid, Grid) and np.any(2 * self.extent >= grid.shape):
            raise ValueError(f"the grid {grid.shape} does not hold the modes of the torus")
        return grid.synthesis(self.modes, weights * self.floats)

    def states(self, grid: Points) -> list[np.ndarray]:
        """Return the 2d components of K on the half grid."""
        p, q = self.values(grid)
        for row, turns in zip(q, self.winding, strict=True):
            if turns.any():
                row += grid.linear(turns)
        return [*q, *p]

    def tangents(self, grid: Points) -> list[np.ndarray]:
        """Return the 2d x d entries of DK on the half grid, row by row."""
        columns = []
        for indices, turns in zip(self.modes.T, self.winding.T, strict=True):
            dq, dp = self.values(grid, indices)
            for j in np.flatnonzero(turns):
                dq[j] += turns[j]
            columns.append([*dq, *np.negative(dp, out=dp)])
        return [entry for row in zip(*columns, strict=True) for entry in row]

    def at(self, theta: ArrayLike) -> np.ndarray:
        """Return the states (2d, ...) at the frame's angles theta (..., d), in float64."""
        theta = np.asarray(theta, dtype=float)
        z = self._series(theta)
        return np.concatenate([z.imag + np.moveaxis(theta @ self.winding.T, -1, 0), z.real])

    def orbit(
        self, t: ArrayLike, phase: ArrayLike = 0.0, longitude: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the planets' positions and momenta (len(t), n, 2 or 3) in the inertial frame.

        At t = 0 the angles theta are `phase` and the reference planet's mean longitude is
        `longitude`. For other models the result is (q, p), each of shape (len(t), d).
        """
        t = np.atleast_1d(np.asarray(t, dtype=float))
        if t.ndim > 1:
            raise InputError(f"The times must be a number or a list, not of shape {t.shape}.")
        theta = np.asarray(phase) + np.append(0, t)[:, None] * self.omega.floats
        oscillation = self._cyclic_series(theta)[0].imag
        cyclic_angle = longitude + self.cyclic_rate * t + oscillation[1:] - oscillation[0]
        return self.model.to_cartesian(self.at(theta[1:]), cyclic_angle)

    @property
    def cyclic_rate(self) -> float:
        """The mean rate of the cyclic angle, which is the mean motion of the reference planet."""
        return self._cyclic_angle.rate

    def cyclic_oscillation(self, points: Points) -> np.ndarray:
        """Return the cyclic angle less its mean motion, at the points."""
        return points.synthesis(self._cyclic_angle.modes, self._cyclic_angle.terms[None])[1][0]

    def coarse(self, floor: float) -> Self:
        """Return the `truncated` torus with the same cyclic rate, so that its orbits keep pace."""
        torus, (rate, modes, terms) = self.truncated(floor), self._cyclic_angle
        kept = abs(terms) > floor
        vars(torus)["_cyclic_angle"] = _CyclicAngle(rate, modes[kept], terms[kept])
        return torus

    @cached_property
    def significant(self) -> Self:
        """The torus without the modes that are too small to show in float64."""
        return self.truncated()

    @cached_property
    def _series(self) -> Series:
        return Series(self.significant.modes, self.significant.floats)

    @cached_property
    def _cyclic_series(self) -> Series:
        return Series(self._cyclic_angle.modes, self._cyclic_angle.terms[None])

    @cached_property
    def _cyclic_angle(self) -> _CyclicAngle:
        if not (tape := self.model.cyclic_rate_tape):
            return _CyclicAngle(0, self.modes[:0], np.empty(0))
        if self.dimension >= LATTICE_DIMENSION:
            torus = self.truncated(LATTICE_FLOOR)
            lattices = torus.lattices()
            modes, terms = torus.spectrum(lattices, evaluate(tape, torus.states(lattices))[0], EVEN)
            if not self.is_sparse:  # As on a grid, only the torus's own modes are kept.
                is_own = np.isin(keys_of(modes), keys_of(torus.modes)) | ~modes.any(axis=1)
                modes, terms = modes[is_own], terms[is_own]
        else:
            torus = self.significant
            grid = Grid(tuple(fast_size(n + 4) for n in torus.grid))
            rates = evaluate(tape, torus.states(grid))
            mean = grid.mean(rates)
            # Only the torus's own modes are kept. Others are rounding errors over small divisors.
            modes = torus.modes
            terms = grid.series(rates - mean, np.zeros_like(rates))[0, *modes.T]
            terms[~modes.any(axis=1)] = mean
        varies = modes.any(axis=1)
        integral = terms[varies] / (modes[varies] @ self.omega.floats)
        return _CyclicAngle(float(terms[~varies].sum()), modes[varies], integral)

    def spectrum(
        self, lattices: Lattices, values: np.ndarray, parity: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes and the coefficients of an EVEN or an ODD function on the torus.

        A mode that the torus lacks must stand clear of the noise, as its name may be wrong.
        """
        mean = lattices.mean(values) * (parity == EVEN)
        even, odd = (values[None] - mean, None) if parity == EVEN else (None, values[None])
        seeds, steps = symmetric(self.modes), self.model.harmonics @ self.frame.T
        floor = np.array([FLOAT_FLOOR * abs(values).max()])
        found = peel(lattices, lattices.spectra(even, odd, np.float64), seeds, steps, floor)
        modes, (terms,), clarity, *_ = found.with_parities(np.array([parity]))
        kept = np.isin(keys_of(modes), keys_of(seeds)) | (clarity > CLARITY)
        return np.vstack([modes[kept], np.zeros(self.dimension, int)]), np.append(terms[kept], mean)

    def lattices(self, size: int | None = None, seed: int = 0) -> Lattices:
        """Return lattices that suit the torus's modes, by default with room to read them all."""
        weights = abs(self.floats).max(axis=0)
        return Lattices.for_modes(size or self.lattice_size, self.modes, weights, seed)

    @property
    def lattice_size(self) -> int:
        return max(LEAST_LATTICE, 1 << (BINS_PER_MODE * len(self.modes) - 1).bit_length())


def integer_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a unimodular matrix."""
    inverse: Any = fmpz_mat(matrix.tolist()).inv()  # inv(integer=True) drops the determinant's sign
    return np.array(inverse.numer_denom()[0].tolist(), dtype=int)
