"""Functions on a large grid, stored in memory that grows with their spectrum and not the grid.

A *slab* is the slice of the grid at one value of the last angle. A *line* is the set of modes that
differ only in their last index. A function is stored half transformed: for each slab, as its
Fourier coefficients in the other angles, on the lines where these are not negligible. From there,
one transform gives the values on a slab, and another gives the coefficients on a line.

The functions are real, and even or odd, so half of the slabs and half of the lines suffice.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from kamcore import parallel
from kamcore.fourier.grid import NOISE, Grid, half_shape, transform
from kamcore.fourier.slab_transform import slab_transform
from kamcore.models.structure import EVEN

PIECE = 1 << 15  # One task of a thread has this many points or modes.
LARGE_SLAB = 1 << 18  # points
CORNER = 0.35  # A mode is in a corner if every |m_j| exceeds this fraction of its axis's size.
CORNER_LINES = 64  # The corners are sampled on at most this many lines.

Result = TypeVar("Result")
Modes = list[np.ndarray]  # the indices along each axis, shaped to broadcast to (lines, last index)


class Slab(NamedTuple):
    """The Fourier transform of some functions on one slab, where it is not negligible."""

    lines: np.ndarray  # sorted positions in the flattened transform
    terms: np.ndarray  # (functions, lines), complex

    def padded(self, lines: np.ndarray) -> Slab:
        """Return the slab on a larger set of lines, with zeros on the new ones."""
        terms = np.zeros((len(self.terms), len(lines)), complex)
        positions = np.searchsorted(lines, self.lines)
        for target, row in zip(terms, self.terms, strict=True):  # A loop is faster here.
            target[positions] = row
        return Slab(lines, terms)


@dataclass
class Slabs:
    """Several real functions on a grid, each of which is even or odd.

    An EVEN function is sum c_m cos(m . theta), and an ODD one is sum c_m sin(m . theta), over the
    modes of both signs. Of m and -m, the one whose last but one index is not negative is stored.
    """

    grid: tuple[int, ...]
    parities: Sequence[int]
    slabs: list[Slab]

    @classmethod
    def from_coefficients(
        cls, grid: tuple[int, ...], parities: Sequence[int], modes: np.ndarray, rows: np.ndarray
    ) -> Slabs:
        """Return one function for each row of coefficients c_m. The modes must be distinct."""
        modes = np.pad(modes, ((0, 0), (len(slab_shape(grid)) + 1 - len(grid), 0)))
        both = [(sign, np.flatnonzero(sign * modes[:, -2] >= 0)) for sign in (1, -1)]
        half, result = _spectrum_shape(grid), cls(grid, parities, [])
        positions = [np.ravel_multi_index(s * modes[kept, :-1].T, half, "wrap") for s, kept in both]
        lines = _union(grid, positions)
        numbers = [np.searchsorted(lines, position) for position in positions]
        terms = np.empty((grid[-1] // 2 + 1, len(rows), len(lines)), complex)

        def enter(j: int) -> None:
            series = np.zeros((len(lines), grid[-1]))
            for (sign, kept), number in zip(both, numbers, strict=True):
                weight = (1 if parities[j] == EVEN else sign) / 2
                series[number, sign * modes[kept, -1]] += weight * rows[j, kept]
            terms[:, j] = _to_slabs(series, parities[j]).T

        parallel.each(enter, range(len(rows)))
        result.slabs = [Slab(lines, entry) for entry in terms]
        return result

    def split(self) -> tuple[Slabs, Slabs]:
        """Return the first and the second half of the functions, and leave this object empty."""
        d = len(self.parities) // 2
        halves = Slabs(self.grid, self.parities[:d], []), Slabs(self.grid, self.parities[d:], [])
        while self.slabs:
            lines, terms = self.slabs.pop(0)
            for half, part in zip(halves, np.split(terms, 2), strict=True):
                half.slabs.append(Slab(lines, part.copy()))
        return halves

    def values(self, piece: slice) -> np.ndarray:
        """Return the values on some slabs, with shape (functions, points)."""
        return slab_values(self.slabs[piece], slab_shape(self.grid))

    def means(self) -> np.ndarray:
        """Return the averages of EVEN functions over the torus."""
        means = np.array([terms[:, lines == 0].real.sum(axis=1) for lines, terms in self.slabs])
        return (2 * means.sum(axis=0) - means[0] - means[-1]) / self.grid[-1]

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Return the values of EVEN functions at one point, which need not be on the grid."""

        def sums(modes: Modes, series: np.ndarray) -> np.ndarray:
            *others, last = (np.exp(1j * m * angle) for m, angle in zip(modes, theta, strict=True))
            lines = np.ravel(reduce(np.multiply, others, 1 + is_mirrored(modes)))
            return series @ last[0].real @ lines.real - series @ last[0].imag @ lines.imag

        return np.sum(self.each_series(sums), axis=0)

    def largest(self) -> np.ndarray:
        """Return the largest stored term of each function."""
        sizes = parallel.each(lambda slab: abs(slab.terms).max(axis=1, initial=0), self.slabs)
        return np.max(sizes, axis=0)

    def add(self, other: Slabs, matrix: np.ndarray) -> None:
        """Add a constant matrix times the other's functions."""

        def add_to(t: int) -> None:
            ours, theirs = self.slabs[t], other.slabs[t]
            self.slabs[t] = total = ours.padded(_union(self.grid, [ours.lines, theirs.lines]))
            total.terms[:, np.searchsorted(total.lines, theirs.lines)] += matrix @ theirs.terms

        parallel.each(add_to, range(len(self.slabs)))

    def drop_lines(self, threshold: float) -> None:
        """Drop the lines on which no coefficient can exceed the threshold, but keep the mean.

        A coefficient is at most the mean of its line's moduli over the slabs.
        """
        sums = np.zeros(prod(_spectrum_shape(self.grid)))
        sizes = parallel.each(lambda slab: abs(slab.terms).max(axis=0), self.slabs)
        for slab, size in zip(self.slabs, sizes, strict=True):
            sums[slab.lines] += size
        is_kept = 2 * sums > threshold * self.grid[-1]
        is_kept[0] = True

        def thin(t: int) -> None:
            lines, terms = self.slabs[t]
            kept = np.flatnonzero(is_kept[lines])
            self.slabs[t] = Slab(lines[kept], terms.take(kept, axis=1))

        parallel.each(thin, range(len(self.slabs)))

    def each_series(
        self, function: Callable[[Modes, np.ndarray], Result], parities: Sequence[int] = ()
    ) -> list[Result]:
        """Call the function on the Fourier coefficients of a few lines at a time, in parallel.

        It receives their modes and an array (functions, lines, last index). If `parities` are
        given, its changes to that array are kept, as the coefficients of functions of these
        parities.
        """

        def visit(piece: slice) -> Result:
            modes, series = self._series(lines, piece)
            result = function(modes, series)
            if parities:
                terms = np.array([_to_slabs(*pair) for pair in zip(series, parities, strict=True)])
                for t, slab in enumerate(self.slabs):
                    slab.terms[:, piece] = terms[..., t]
            return result

        lines = self._align()
        results = parallel.each(visit, self._pieces(lines))
        self.parities = parities or self.parities
        return results

    def series(self) -> Iterator[tuple[Modes, np.ndarray]]:
        """Yield the modes and the coefficients of a few lines at a time."""
        lines = self._align()
        return (self._series(lines, piece) for piece in self._pieces(lines))

    def weighted_sums(self, widths: Sequence[float]) -> np.ndarray:
        """Return the norms sum_m |c_m| exp(width |m|_1), with shape (widths, functions)."""
        orders = np.arange(sum(self.grid) // 2 + 1)

        def shells(modes: Modes, series: np.ndarray) -> np.ndarray:
            order, sizes = np.ravel(sum(map(abs, modes))), abs(series) * (1 + is_mirrored(modes))
            return np.array([np.bincount(order, row.ravel(), len(orders)) for row in sizes])

        sums = self.each_series(shells)
        weights = np.exp(np.outer(widths, orders).clip(max=600))  # The cap avoids an overflow.
        return weights @ np.sum(sums, axis=0).T

    def in_corners(self) -> np.ndarray:
        """Return the coefficients (functions, modes) of a sample of the modes in the corners."""
        half = _spectrum_shape(self.grid)
        positions = np.unravel_index(np.arange(prod(half)), half)
        (lines,) = np.nonzero(
            _is_in_corner(Grid(slab_shape(self.grid)).modes_at(positions), slab_shape(self.grid))
        )
        lines = lines[:: len(lines) // CORNER_LINES + 1]
        sample = Slabs(self.grid, self.parities, [])
        for slab in self.slabs:
            is_sampled = np.isin(slab.lines, lines, kind="table")
            sample.slabs.append(
                Slab(slab.lines[is_sampled], slab.terms[:, is_sampled]).padded(lines)
            )
        return np.hstack([series[:, _is_in_corner(m, self.grid)] for m, series in sample.series()])

    def on_grid(self, grid: tuple[int, ...]) -> Slabs:
        """Return the same functions on a grid that is at least as fine."""
        if grid == self.grid:
            return self
        lines, half, old = self._align(), _spectrum_shape(grid), slab_shape(self.grid)
        modes = line_modes(self.grid, lines)
        (kept,) = np.nonzero((2 * abs(modes.T) < old).all(axis=1))  # Nyquist's modes are dropped.
        last = np.arange(1 - self.grid[-1] // 2, self.grid[-1] // 2)
        terms = np.empty((grid[-1] // 2 + 1, len(self.parities), len(kept)), complex)

        def enter(piece: slice) -> None:
            for j, series in enumerate(self._series(lines, kept[piece])[1]):
                padded = np.zeros((len(series), grid[-1]))
                padded[:, last] = series[:, last]
                terms[:, j, piece] = _to_slabs(padded, self.parities[j]).T

        parallel.each(enter, self._pieces(kept))
        moved = np.ravel_multi_index(tuple(modes[:, kept]), half, "wrap")
        return Slabs(grid, self.parities, [Slab(moved, entry) for entry in terms])

    def _series(self, lines: np.ndarray, piece: slice | np.ndarray) -> tuple[Modes, np.ndarray]:
        others = np.unravel_index(lines[piece, None], _spectrum_shape(self.grid))
        positions = *others[: len(self.grid) - 1], np.arange(self.grid[-1])[None]
        terms = np.stack([slab.terms[:, piece] for slab in self.slabs], axis=-1)
        return (
            Grid(self.grid).modes_at(positions),
            np.array([_to_series(*pair) for pair in zip(terms, self.parities, strict=True)]),
        )

    def _pieces(self, lines: np.ndarray) -> list[slice]:
        return parallel.pieces(len(lines), max(16, 2 * PIECE // self.grid[-1]))

    def _align(self) -> np.ndarray:
        """Give all slabs the same lines, and return these."""
        lines = _union(self.grid, [np.zeros(1, int), *(slab.lines for slab in self.slabs)])

        def widen(t: int) -> None:
            if len(self.slabs[t].lines) < len(lines):
                self.slabs[t] = self.slabs[t].padded(lines)

        parallel.each(widen, range(len(self.slabs)))
        return lines


def slab_shape(grid: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a slab, which is (1,) for a grid of one axis."""
    return grid[:-1] or (1,)


def line_modes(grid: tuple[int, ...], lines: np.ndarray) -> np.ndarray:
    """Return the indices (axes of a slab, lines) that the modes of each line share."""
    positions = np.unravel_index(lines, _spectrum_shape(grid))
    return np.array(Grid(slab_shape(grid)).modes_at(positions))


def slab_values(slabs: Sequence[Slab], shape: tuple[int, ...]) -> np.ndarray:
    """Return the values (functions, points) on some slabs of this shape."""
    half, result = shape[-1] // 2 + 1, np.empty((len(slabs[0].terms), len(slabs), *shape))
    parts = [np.divmod(slab.lines, half) for slab in slabs]
    width = min(half, max(last.max(initial=0) for _, last in parts) // 8 * 8 + 9)
    positions = [others * width + last for others, last in parts]

    def fill(j: int) -> None:
        plan = slab_transform(result.shape[1:], width)
        plan.spectra.fill(0)
        for spectrum, slab, at in zip(plan.spectra, slabs, positions, strict=True):
            spectrum.reshape(-1)[at] = slab.terms[j]
        result[j] = plan.to_values()

    parallel.each(fill, range(len(result)))
    return result.reshape(len(result), -1)


def linear(vector: np.ndarray, grid: tuple[int, ...], piece: slice) -> np.ndarray:
    """Return the values of vector . theta on some slabs."""
    last, *others = np.ix_(range(piece.start, piece.stop), *map(range, grid[:-1]))
    steps = 2 * np.pi * vector / grid
    return np.ravel(sum(step * index for step, index in zip(steps, [*others, last], strict=True)))


def is_mirrored(modes: Modes) -> np.ndarray:
    """Return whether each line also stands for its mirror image, the line of the modes -m."""
    return modes[-2] > 0 if len(modes) > 1 else np.zeros((1, 1), bool)


def signed(modes: Modes, even: np.ndarray, odd: np.ndarray) -> list[tuple[Modes, np.ndarray]]:
    """Return the coefficients of the series even + i odd, on some lines and on their mirrors."""
    both = is_mirrored(modes)[:, 0]
    mirrored = [*(-m[both] for m in modes[:-1]), -modes[-1]]
    return [(modes, even + odd), (mirrored, even[:, both] - odd[:, both])][: 1 + both.any()]


def select_modes(modes: Modes, kept: np.ndarray) -> np.ndarray:
    """Return the modes where `kept` is true, with shape (count, d)."""
    return np.column_stack([np.broadcast_to(indices, kept.shape)[kept] for indices in modes])


def transform_slabs(values: np.ndarray, threshold: float) -> list[Slab]:
    """Return the transform of each slab, from values (functions, slabs, *slab shape).

    A line is dropped if every function is under the threshold there, or is rounding noise.
    """
    count, slabs, *shape = values.shape
    spectra = np.empty((count, slabs, prod(half_shape(shape))), complex)

    def fill(j: int) -> np.ndarray:
        plan = slab_transform(values.shape[1:], shape[-1] // 2 + 1)
        np.multiply(plan.to_spectra(values[j]).reshape(slabs, -1), 1 / prod(shape), out=spectra[j])
        sizes = abs(spectra[j])
        return sizes > np.maximum(threshold, NOISE * sizes.max(axis=1, keepdims=True))

    is_large = np.any(parallel.each(fill, range(count)), axis=0)
    lines = map(np.flatnonzero, is_large)
    return [Slab(kept, spectra[:, t].take(kept, axis=1)) for t, kept in enumerate(lines)]


def pointwise(
    function: Callable[[list[np.ndarray], slice], np.ndarray],
    sources: Sequence[Slabs],
    parities: Sequence[int],
    threshold: float = 0,
    consumed: int = 0,
) -> Slabs:
    """Apply a function to the values of the sources, a few slabs at a time.

    The function receives the values and the slice of their slabs, and its results have the given
    parities. The first `consumed` sources are emptied on the way, to free their memory.
    """
    grid = sources[0].grid

    def visit(piece: slice) -> list[Slab]:
        values = function([row for source in sources for row in source.values(piece)], piece)
        for source in sources[:consumed]:
            source.slabs[piece] = [Slab(np.empty(0), np.empty(0))] * (piece.stop - piece.start)
        return transform_slabs(values.reshape(len(values), -1, *slab_shape(grid)), threshold)

    pieces = parallel.pieces(grid[-1] // 2 + 1, max(1, PIECE // prod(slab_shape(grid))))
    # The threads share the work on a large slab, so that the memory does not grow with them.
    is_large = prod(slab_shape(grid)) > LARGE_SLAB
    parts = map(visit, pieces) if is_large else parallel.each(visit, pieces)
    return Slabs(grid, parities, [slab for part in parts for slab in part])


def _is_in_corner(modes: Sequence[np.ndarray], grid: tuple[int, ...]) -> np.ndarray:
    return reduce(np.logical_and, (abs(m) > CORNER * n for m, n in zip(modes, grid, strict=True)))


def _union(grid: tuple[int, ...], sets: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sorted union of sets of lines. A mask is far faster than sorting them."""
    is_present = np.zeros(prod(_spectrum_shape(grid)), bool)
    for lines in sets:
        is_present[lines] = True
    return np.flatnonzero(is_present)


def _spectrum_shape(grid: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the real transform of a slab."""
    return half_shape(slab_shape(grid))


def _to_slabs(series: np.ndarray, parity: int) -> np.ndarray:
    """Transform the last axis, from the coefficients of lines to their terms in each slab."""
    return transform(series, "r2c").conj() * (1 if parity == EVEN else -1j)


def _to_series(terms: np.ndarray, parity: int) -> np.ndarray:
    """Invert `_to_slabs`."""
    size = 2 * terms.shape[-1] - 2
    return transform(terms.conj() * (1 if parity == EVEN else -1j), "c2r", size) / size
