"""Fourier synthesis in limbs: the values of K and of DK omega on a grid, a few slabs at a time.

For each pair (q_j, p_j) there are two complex *fields*, a value and its rate along the flow:

    z_j = sum_m c_jm exp(i m . theta),        sum_m (m . omega) c_jm exp(i m . theta).

Their coefficients are real, so the slabs whose last index is at most half its size suffice.

The last axis is transformed first, and only on the lines that hold a mode. The coefficients of a
value and of its rate are the real and imaginary parts of one complex line, and are separated
afterwards. The *grade* of a line is the number of leading limbs that are zero in all its
coefficients. The line is scaled up by that many limbs, and transformed in that many fewer.

From then on, the lanes of a SIMD vector hold a *batch* of consecutive slabs. The other axes follow
from the last to the first, each on the lines that are not zero. After the last but one, they are
transformed for a few of its indices at a time, so not even one slab is ever held in limbs.

A *pack* is one number in limbs for each lane. docs/rounding.md, section 3, bounds the errors.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.compiling import compiled
from kamcore.arithmetic.fft import transform
from kamcore.arithmetic.limbs import CONSTANT_BITS, LIMB_BITS, Number, Sum, constants, exponent_of
from kamcore.arithmetic.routines import Whole, routine, run
from kamcore.arithmetic.simd import LANES, Vector, empty, limb_count
from kamcore.torus.torus import Torus

FIELD_BITS, RATE_BITS = 3, 2  # After scaling, sum_m |c_jm| < 2^3 and |m . omega| < 2^2.
MAX_TERMS = 64  # A stored coefficient is a sum of at most this many floats, added before a carry.
PIECE = 2048  # One task of a thread has this many packs of each field.
# The transforms of the last axis are buffered until their slabs are due. They are repeated in
# several passes if the buffer would exceed both this many bytes for each coefficient and this size.
BUFFER_BYTES_PER_MODE, LEAST_BUFFER_BYTES = 20, 1 << 28
GRADED_FROM = 1 << 19  # From this many modes on, it pays to compile kernels for fewer limbs.
HEADROOM = 5  # A line whose moduli add up to at most 2^-5 needs no carry when it is scaled back.


class GradedLines(NamedTuple):
    """The lines of modes that have one grade."""

    grade: int
    numbers: slice  # their range among the lines of all grades
    table: np.ndarray  # (packs, last index, LANES): the index of each mode in the torus, or -1
    omega: np.ndarray  # in the number of limbs that these lines use
    first_term: int  # The earlier terms of the stored coefficients are zero on all these lines.


class Synthesis:
    """The fields of a torus on a grid. A grid of one axis gains a first axis of size 1."""

    def __init__(self, torus: Torus, grid: tuple[int, ...], count: int) -> None:
        extent = np.array([abs(indices).max() for indices in torus.modes.T])
        if len(grid) != torus.dimension or grid[-1] % 2 or np.any(2 * extent >= grid):
            raise ValueError(f"the grid {grid} is odd or does not hold the modes of the torus")
        terms, *rest = torus.coefficients.shape
        if terms > MAX_TERMS or rest != [torus.dimension, len(torus.modes)]:
            raise ValueError(f"a torus cannot have coefficients of shape {(terms, *rest)}")
        self.torus, self.count = torus, count
        self._coefficients, self._modes = (  # With one memory layout, one compiled kernel serves.
            np.require(x, requirements=["C", "W"]) for x in (torus.coefficients, torus.modes)
        )
        self.shape = tuple(grid) if len(grid) > 1 else (1, *grid)

        def scale(j: int) -> int:
            return exponent_of(sum(abs(limb[j]).sum() for limb in torus.coefficients)) - FIELD_BITS

        fields = parallel.each(scale, range(torus.dimension))
        omega = np.array(torus.omega.rationals(2 * CONSTANT_BITS)) * (extent > 0)
        rate = exponent_of(float(abs(omega) @ extent.tolist())) - RATE_BITS
        # Separating a line's two fields doubles them.
        self.exponents = np.array([[e - 1, e + rate - 1] for e in fields])
        self._field_scales = np.ldexp(1.0, np.negative(fields))
        self._mode_scales = np.ldexp(1.0, [-exponent_of(r) for r in extent])
        omega = omega / [Fraction(s * 2.0**rate) for s in self._mode_scales]
        positions, self.grades, zeros = self._grades()
        self._rows, tables = _index_tables(torus.modes, positions, self.grades, self.shape)
        self._lines = [
            GradedLines(grade, numbers, table, constants(omega, count - grade), zeros[grade])
            for grade, numbers, table in tables
        ]
        # The grid is taken as (rows, columns, slabs). With two axes, it has a single column.
        self.columns = self.shape[-2] if len(self.shape) > 2 else 1
        self.tasks = _tasks(self.columns, prod(self.shape[:-1]) // self.columns)

    def bundles(self, slabs: range) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the first slab of each batch, and a source for `fields` that the next reuses."""
        d, starts, length = self.torus.dimension, slabs[::LANES], self.shape[-1]
        width, per_pass = 2 * d, self._batches_per_pass(len(starts))
        buffers = [
            parallel.claimed(empty((n * per_pass,), count)) for n, count in self._buffered_packs
        ]
        lines, *stage = (empty(shape, self.count) for shape in self._stage_shapes)
        lines["limbs"] = 0
        for group in parallel.pieces(len(starts), per_pass):
            # Spare lanes repeat the last slab.
            indices = np.minimum(np.add.outer(starts[group], range(LANES)), length // 2)
            wanted, positions = np.unique([indices, -indices % length], return_inverse=True)
            buffered = [
                buffer[: len(some.table) * len(wanted) * width].reshape(-1, len(wanted), d, 2)
                for buffer, some in zip(buffers, self._lines, strict=True)
            ]
            for some, target in zip(self._lines, buffered, strict=True):
                task = partial(self._last_axis, some, target, wanted)
                parallel.each(task, _tasks(len(some.table), length))
            pairs = positions.reshape(2, -1, LANES).swapaxes(0, 1).copy()
            for slab, mirrored in zip(starts[group], pairs, strict=True):
                for some, packs in zip(self._lines, buffered, strict=True):
                    task = partial(_separate_packs, packs, mirrored, lines[some.numbers])
                    parallel.each(task, _tasks(len(packs), LANES))
                for target in stage:
                    task = partial(_middle_axis, lines, self._rows[-1], target)
                    parallel.each(task, _tasks(len(target), self.columns))
                yield slab, stage[0].reshape(len(stage[0]), -1, 2) if stage else lines

    def fields(self, source: np.ndarray, columns: slice) -> np.ndarray:
        """Transform the remaining axes on some `columns` of a batch. Return fields / 2^exponents.

        The values are packs (rows, columns, d, value or rate, real or imaginary), with a slab in
        each lane.
        """
        d, count = self.torus.dimension, columns.stop - columns.start
        start, width = 2 * d * columns.start, 2 * d * count
        for rows in reversed(self._rows[:-1] or self._rows):
            target = empty((*rows.shape, width, 2), self.count)
            transform(source, rows, target, start)
            source, start, width = target.reshape(len(rows), -1, 2), 0, width * rows.shape[1]
        return source.reshape(-1, count, d, 2, 2)

    def peak_bytes(self, slabs: int) -> int:
        """Return the bytes of the tables and buffers that are needed for this many slabs."""
        stages = sum(map(prod, self._stage_shapes)) * self.count * LANES * 8
        buffer = self._batches_per_pass(ceil(slabs / LANES)) * self._batch_bytes
        return stages + buffer + sum(lines.table.nbytes for lines in self._lines)

    @property
    def _stage_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of a batch after the last axis, and after the columns' axis if it has one."""
        width = 2 * self.torus.dimension
        shapes = [(self._lines[-1].numbers.stop, width, 2), (*self._rows[-1].shape, width, 2)]
        return shapes[: len(self._rows)]

    @property
    def _buffered_packs(self) -> list[tuple[int, int]]:
        """For each grade, the number of packs that are buffered for a batch, and their limbs."""
        each = 4 * LANES * self.torus.dimension
        return [(each * len(lines.table), self.count - lines.grade) for lines in self._lines]

    @property
    def _batch_bytes(self) -> int:
        return sum(map(prod, self._buffered_packs)) * LANES * 8

    def _batches_per_pass(self, batches: int) -> int:
        passes = batches * self._batch_bytes // _buffer_limit(*self.torus.modes.shape) + 1
        return ceil(batches / passes)

    def _grades(self) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Return the position of each mode's line in a slab, the grade at each position, and for
        each grade the number of leading terms that are zero in all its modes."""
        modes, size = self._modes, prod(self.shape[:-1])
        positions = np.zeros(len(modes), int)
        if modes.shape[1] > 1:
            positions = np.ravel_multi_index(tuple(modes[:, :-1].T), self.shape[:-1], "wrap")
        if len(modes) < GRADED_FROM:
            return positions, np.zeros(size, int), [0]
        terms, d, _ = self._coefficients.shape
        rows = self._coefficients.reshape(terms * d, -1)
        sums = np.reshape(
            parallel.each(partial(_line_sums, positions, size), rows), (terms, d, size)
        )
        sizes = (sum(sums) * self._field_scales[:, None]).max(axis=0)
        grades = ((-HEADROOM - np.frexp(sizes + 1e-300)[1]) // LIMB_BITS).clip(0, self.count - 1)
        zeros = [int(sums[..., grades == g].any(axis=(1, 2)).argmax()) for g in range(self.count)]
        return positions, grades, zeros

    def _last_axis(
        self, lines: GradedLines, buffer: np.ndarray, wanted: np.ndarray, piece: slice
    ) -> None:
        """Transform some packs of lines into the buffer (packs, wanted indices, d, 2)."""
        scales = np.ldexp(self._field_scales, LIMB_BITS * lines.grade), self._mode_scales
        terms = self._coefficients[lines.first_term :]
        rows, source = _paired_lines(lines.table[piece], terms, self._modes, *scales, lines.omega)
        transform(source, rows, buffer[piece], kept=wanted)


def synthesis_memory(modes: int, grid: tuple[int, ...], count: int) -> int:
    """Estimate `Synthesis.peak_bytes` from the number of modes alone."""
    d, shape = len(grid), grid if len(grid) > 1 else (1, *grid)

    def projection(axes: int) -> int:
        """Estimate the size of a convex spectrum's projection on the first few axes."""
        fraction = min(
            1.0, 1.3 ** (len(shape) - axes) * (modes / prod(grid)) ** (axes / len(shape))
        )
        return int(fraction * prod(shape[:axes])) + 1

    lines = projection(len(shape) - 1)
    cells = lines + (projection(len(shape) - 2) * shape[-2] if len(shape) > 2 else 0)
    cell = 4 * d * count * 8
    batch, batches = LANES * lines * cell, shape[-1] // 2 // LANES + 1
    buffer = min(max(batch, _buffer_limit(modes, d)), batches * batch)
    return LANES * cells * cell + 4 * lines * shape[-1] + buffer


@compiled
def _line_sums(positions: np.ndarray, size: int, terms: np.ndarray) -> np.ndarray:
    """Return the sum of the absolute values of the terms on each line."""
    sums = np.zeros(size)
    for i, term in enumerate(terms):
        if term != 0:
            sums[positions[i]] += abs(term)
    return sums


def _buffer_limit(modes: int, d: int) -> int:
    return max(LEAST_BUFFER_BYTES, BUFFER_BYTES_PER_MODE * d * modes)


def _tasks(items: int, packs: int) -> list[slice]:
    return parallel.pieces(items, max(1, PIECE // packs))


def _middle_axis(source: np.ndarray, rows: np.ndarray, target: np.ndarray, piece: slice) -> None:
    transform(source, rows[piece], target[piece])


def _index_tables(
    modes: np.ndarray, positions: np.ndarray, grades: np.ndarray, shape: tuple[int, ...]
) -> tuple[list[np.ndarray], list[tuple[int, slice, np.ndarray]]]:
    """Return the tables by which the transforms skip empty lines.

    For each axis but the last, a table (lines that hold a mode, index) has the numbers of the next
    axis's lines, or -1. For each grade, there are the numbers and the table of its `GradedLines`.
    """
    is_occupied: Any = np.zeros(len(grades), bool)
    is_occupied[positions] = True
    numbers, spans, start = np.full(len(grades), -1), [], 0
    for grade in np.unique(grades[is_occupied]).tolist():
        some = np.flatnonzero(is_occupied & (grades == grade))
        numbers[some] = start + np.arange(len(some))
        stop = start + ceil(len(some) / LANES) * LANES
        spans.append((grade, slice(start, stop)))
        start = stop
    table = np.full((start // LANES, shape[-1], LANES), -1, dtype=np.int32)

    def enter(piece: slice) -> None:
        pack, lane = np.divmod(numbers[positions[piece]], LANES)
        table[pack, modes[piece, -1], lane] = np.arange(piece.start, piece.stop)

    parallel.each(enter, parallel.pieces(len(modes), 1 << 16))
    if np.count_nonzero(table >= 0) != len(modes):
        raise ValueError("the modes of the torus are not distinct")
    rows: list[np.ndarray] = []
    is_occupied, numbers = is_occupied.reshape(shape[:-1]), numbers.reshape(shape[:-1])
    while is_occupied.ndim:
        is_occupied = is_occupied.any(axis=-1)
        rows.insert(0, numbers[is_occupied])
        numbers = _numbered(is_occupied)
    return rows, [(g, span, table[span.start // LANES : span.stop // LANES]) for g, span in spans]


def _numbered(is_occupied: np.ndarray) -> np.ndarray:
    return np.where(is_occupied, is_occupied.cumsum().reshape(is_occupied.shape) - 1, -1)


def _paired_lines(
    table: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    field_scales: np.ndarray,
    mode_scales: np.ndarray,
    omega: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the source for the transform of the lines in a table of `GradedLines`.

    The source holds c_jm + i (m . omega) c_jm, in as many limbs as omega has.
    """
    rows, floats = _gather(table, coefficients, modes, field_scales, mode_scales)
    (terms, d, _), count = coefficients.shape, limb_count(omega)
    source = empty((floats.shape[2], d, 2), count)
    run(_with_rates(count, terms, d), source, floats, omega, len(source))
    return rows, source


def _separate_packs(
    source: np.ndarray, mirrored: np.ndarray, target: np.ndarray, packs: slice
) -> None:
    lines = slice(packs.start * LANES, packs.stop * LANES)
    _separate(source[packs]["limbs"], mirrored, target[lines]["limbs"])


@compiled
def _gather(
    table: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    field_scales: np.ndarray,
    mode_scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Collect the entries of the table that hold a mode in some lane.

    Return the row (packs, index) of each entry, or -1, and an array (terms + 1, d, rows, LANES) of
    the scaled terms of their coefficients, followed by their scaled indices m.
    """
    terms, dimension, _ = coefficients.shape
    rows, numbers, size = np.full(table.shape[:2], -1), np.empty(table.size, np.int32), 0
    for pack, index in np.ndindex(rows.shape):
        for lane in range(LANES):
            numbers[size * LANES + lane] = table[pack, index, lane]
            if table[pack, index, lane] >= 0:
                rows[pack, index] = size
        size += int(rows[pack, index] >= 0)
    floats = np.zeros((terms + 1, dimension, size * LANES))
    (positions,) = np.nonzero(numbers[: size * LANES] >= 0)
    for j in range(dimension):  # The processor can prefetch one row at a time.
        for i in positions:
            floats[terms, j, i] = modes[numbers[i], j] * mode_scales[j]
        for term in range(terms):
            for i in positions:
                floats[term, j, i] = coefficients[term, j, numbers[i]] * field_scales[j]
    return rows, floats.reshape(terms + 1, dimension, size, LANES)


@routine
def _with_rates(arguments: list[Whole], count: int, terms: int, d: int) -> None:
    """Set target[n, j] = (c_jm, (m . omega) c_jm), from the floats of `_gather`."""
    (target, floats, omega, size), levels, words = arguments, range(count), count * LANES
    with size.times() as n:

        def entry(term: int, j: int) -> Vector:
            return floats.after(size * ((term * d + j) * LANES)).after(n * LANES).vector(0)

        zero = total = Sum.empty(levels, n)
        for j in range(d):
            frequency = Number.broadcast(omega.after(j * count), levels)
            total = total.plus_product(frequency, Number({0: entry(terms, j)}))
        rate = total.carried()
        for j in range(d):
            parts = (Number.nearest(entry(term, j), count) for term in range(terms))
            value, address = sum(parts, zero).carried(), target.after(n * (2 * d * words))
            value.store(address.after(2 * j * words))
            zero.plus_product(value, rate).carried().store(address.after((2 * j + 1) * words))


@compiled
def _separate(source: np.ndarray, mirrored: np.ndarray, target: np.ndarray) -> None:
    """Separate the transform w = x + i y of two real lines into 2 x = w + w* and 2 i y = w - w*.

    Here w*_k is the conjugate of w_-k, and `mirrored` holds the positions of k and -k for each
    slab. The lanes are lines in the source, and slabs in the target. The source has fewer limbs by
    its grade, and is scaled back.
    """
    packs, _, dimension, _, count, _ = source.shape
    grade = target.shape[3] - count
    scale = 2.0 ** (-LIMB_BITS * grade)
    for pack, lane, j in np.ndindex(packs, LANES, dimension):
        k, mirror = mirrored[0, lane], mirrored[1, lane]
        for level in range(count):
            for line in range(LANES):
                ar, ai = source[pack, k, j, 0, level, line], source[pack, k, j, 1, level, line]
                br, bi = (
                    source[pack, mirror, j, 0, level, line],
                    source[pack, mirror, j, 1, level, line],
                )
                row, lower = pack * LANES + line, grade + level
                target[row, 2 * j, 0, lower, lane] = scale * (ar + br)
                target[row, 2 * j, 1, lower, lane] = scale * (ai - bi)
                target[row, 2 * j + 1, 0, lower, lane] = scale * (ai + bi)
                target[row, 2 * j + 1, 1, lower, lane] = scale * (br - ar)
