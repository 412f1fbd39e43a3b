"""Float64 Fourier transforms of functions of definite parity on a torus.

A *series* is a real array s of shape (..., *grid) in FFT order. It holds two functions: its even
part sum s_m cos(m . theta) and its odd part sum s_m sin(m . theta). Half the grid determines both,
so their values are flat arrays over the points whose last index is at most half its size.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count, product
from math import prod

import numpy as np
import pyfftw

from kamcore import parallel

NOISE = 1e-15  # The rounding of a float64 series is this fraction of its largest coefficient.
PIECE = 1 << 16  # One task of a thread has this many complex numbers, so that it stays in cache.


def fast_size(least: float) -> int:
    """Return the first even size from `least` on whose prime factors are at most 7."""
    return next(n for n in count(max(2, int(np.ceil(least)))) if n % 2 == 0 and 210**20 % n == 0)


def half_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of the part of a grid whose last index is at most half its size."""
    return (*shape[:-1], shape[-1] // 2 + 1)


@dataclass(frozen=True)
class Grid:
    """The equally spaced points theta_j = 2 pi n_j / shape_j of a torus."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def half_shape(self) -> tuple[int, ...]:
        return half_shape(self.shape)

    @cached_property
    def modes(self) -> tuple[np.ndarray, ...]:
        """The indices m_j of a series, as one array for each axis, shaped to broadcast."""
        return np.ix_(*((np.arange(n) + n // 2) % n - n // 2 for n in self.shape))

    def modes_at(self, positions: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Return the modes at some positions of a series. Both are one array for each axis."""
        return [
            axis.ravel()[position] for axis, position in zip(self.modes, positions, strict=True)
        ]

    def linear(self, vector: np.ndarray) -> np.ndarray:
        """Return the values of vector . theta on the half grid."""
        indices = np.ix_(*map(np.arange, self.half_shape))
        steps = 2 * np.pi * np.asarray(vector) / self.shape
        return np.ravel(sum(step * index for step, index in zip(steps, indices, strict=True)))

    def mean(self, even: np.ndarray) -> np.ndarray:
        """Return the average over the torus of even functions, from their values (..., points)."""
        lines = even.reshape(prod(even.shape[:-1]), prod(self.shape[:-1]), self.half_shape[-1])
        sums = parallel.each(lambda f: 2 * f.sum() - f[:, 0].sum() - f[:, -1].sum(), lines)
        return np.reshape(sums, even.shape[:-1]) / self.size

    def values(
        self, series: np.ndarray, out: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (..., points) of the even and the odd part of a series (..., *grid)."""
        leading = series.shape[: series.ndim - len(self.shape)]
        arrays = series.reshape(-1, *self._padded_shape)
        parts = out or np.empty((2, len(arrays), prod(self.half_shape)))
        even, odd = (part.reshape(-1, self._padded_shape[0], self._columns) for part in parts)

        def other_axes(i: int, rows: slice) -> None:
            result = transform(arrays[i, rows], "r2c").reshape(-1, self._columns)
            even[i, rows], odd[i, rows] = result.real, result.imag

        def first_axis(i: int, columns: slice) -> None:
            result = transform(_complex(even[i, :, columns], odd[i, :, columns]), "forward")
            even[i, :, columns] = result.real
            np.negative(result.imag, out=odd[i, :, columns])

        self._in_parallel(other_axes, len(arrays), self._padded_shape[0], self._columns)
        self._in_parallel(first_axis, len(arrays), self._columns, self._padded_shape[0])
        return even.reshape(*leading, -1), odd.reshape(*leading, -1)

    def synthesis(
        self, modes: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (rows, points) of the even and the odd part of each row's series."""
        even, odd = parallel.claimed(np.empty((2, len(coefficients), prod(self.half_shape))))
        series = parallel.claimed(np.zeros(self.shape))
        positions = np.ravel_multi_index(tuple(modes.T), self.shape, "wrap")
        for j, row in enumerate(coefficients):
            series.ravel()[positions] = row
            self.values(series, (even[j], odd[j]))
        return even, odd

    def series(self, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
        """Return the series whose parts have these values. Both arguments are overwritten."""
        leading = even.shape[:-1]
        even, odd = (part.reshape(-1, self._padded_shape[0], self._columns) for part in (even, odd))
        arrays = parallel.claimed(np.empty((len(even), *self._padded_shape)))

        def first_axis(i: int, columns: slice) -> None:
            result = transform(_complex(even[i, :, columns], -odd[i, :, columns]), "backward")
            even[i, :, columns], odd[i, :, columns] = result.real, result.imag

        def other_axes(i: int, rows: slice) -> None:
            half = _complex(even[i, rows], odd[i, rows])
            half = half.reshape(-1, *self._padded_shape[1:-1], self.half_shape[-1])
            np.divide(transform(half, "c2r"), self.size, out=arrays[i, rows])

        self._in_parallel(first_axis, len(arrays), self._columns, self._padded_shape[0])
        self._in_parallel(other_axes, len(arrays), self._padded_shape[0], self._columns)
        return arrays.reshape(*leading, *self.shape)

    def even_part_at(self, series: np.ndarray, theta: np.ndarray) -> float:
        """Return the value of the even part of one series at any point."""
        *waves, last = (np.exp(1j * m.ravel() * t) for m, t in zip(self.modes, theta, strict=True))
        sums = series @ last.real + 1j * (series @ last.imag)
        for wave in reversed(waves):
            sums = sums @ wave
        return float(sums.real)

    @property
    def _padded_shape(self) -> tuple[int, ...]:
        """The shape, with a first axis of size 1 added to a grid of one axis."""
        return self.shape if len(self.shape) > 1 else (1, *self.shape)

    @property
    def _columns(self) -> int:
        """The number of points of the half grid that share one first index."""
        return prod(self.half_shape) // self._padded_shape[0]

    @staticmethod
    def _in_parallel(
        task: Callable[[int, slice], None], arrays: int, lines: int, length: int
    ) -> None:
        pieces = parallel.pieces(lines, max(1, PIECE // length))
        parallel.each(lambda job: task(*job), product(range(arrays), pieces))


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, imaginary
    return result


_local = threading.local()


def transform(data: np.ndarray, kind: str, last: int = 0) -> np.ndarray:
    """Return an unscaled FFT, in a buffer that this thread's next call overwrites.

    The kinds "r2c" and "c2r" transform every axis but the first, and the complex kinds "forward"
    and "backward" only the first. `last` is the size of a real result's last axis, if that is odd.
    """
    if not hasattr(_local, "plan") or _local.plan.cache_info().currsize > 16:
        _local.plan = cache(_plan)
    plan = _local.plan(data.shape, kind, last or 2 * data.shape[-1] - 2)
    plan.input_array[...] = data
    plan.execute()
    return plan.output_array


def _plan(shape: tuple[int, ...], kind: str, last: int) -> pyfftw.FFTW:
    source: tuple[tuple[int, ...], type]
    target: tuple[tuple[int, ...], type]
    if kind == "r2c":
        source, target = (shape, float), (half_shape(shape), complex)
    elif kind == "c2r":
        source, target = (shape, complex), ((*shape[:-1], last), float)
    else:
        source = target = (shape, complex)
    return pyfftw.FFTW(
        pyfftw.empty_aligned(*source),
        pyfftw.empty_aligned(*target),
        axes=tuple(range(1, len(shape))) if kind in ("r2c", "c2r") else (0,),
        direction="FFTW_FORWARD" if kind in ("r2c", "forward") else "FFTW_BACKWARD",
        flags=("FFTW_ESTIMATE",),  # A measured plan, and so the rounding, would vary between runs.
    )
