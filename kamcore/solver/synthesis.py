"""The values of a torus and of its derivative along the flow, in limbs, a few lines at a time.

The *fields* are z_j = sum_m c_jm exp(i m . theta) and its rate sum_m (m . omega) c_jm exp(i m .
theta). Their coefficients are real, so the slabs whose last index is at most half its size suffice.

The last axis is transformed first, on the lines that hold a mode, with a field and its rate as the
real and imaginary parts of one line. From then on the lanes are a *bundle* of eight slabs. The
other axes follow from the last to the first, each on the lines that are not zero. The values of the
first are handed over as they come, so the half grid is never held in limbs.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from math import prod
from typing import Any

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.fft import transform
from kamcore.arithmetic.limbs import (
    CONSTANT_BITS,
    accumulate,
    add_float,
    begin,
    carry,
    constants,
    exponent_of,
    finish,
    multiply,
    zero,
)
from kamcore.arithmetic.simd import LANES, empty, kernel, load, store
from kamcore.torus.torus import Torus

FIELD_BITS, RATE_BITS = 3, 2  # in limbs, sum_m |c_jm| < 2^3 and |m . omega| < 2^2
MAX_TERMS = 64  # of a stored coefficient; they are added before they are carried
PIECE = 2048  # packs per field and task of a thread
# The last axis is transformed in several passes if one would keep more bytes than both of these:
KEPT_PER_VALUE = 20  # for each point and component of the torus
KEPT_AT_LEAST = 1 << 27


class Synthesis:
    """The fields of a torus on a grid, which gains a first axis of size 1 if it has only one."""

    def __init__(self, torus: Torus, grid: tuple[int, ...], count: int) -> None:
        reach = np.array([abs(indices).max() for indices in torus.modes.T])
        if len(grid) != torus.dimension or grid[-1] % 2 or np.any(2 * reach >= grid):
            raise ValueError(f"the grid {grid} is odd or does not hold the modes of the torus")
        terms, *rest = torus.coefficients.shape
        if terms > MAX_TERMS or rest != [torus.dimension, len(torus.modes)]:
            raise ValueError(f"a torus cannot have coefficients of shape {(terms, *rest)}")
        self.torus, self.count = torus, count
        self.shape = tuple(grid) if len(grid) > 1 else (1, *grid)

        def scale(j: int) -> int:
            return exponent_of(sum(abs(limb[j]).sum() for limb in torus.coefficients)) - FIELD_BITS

        fields = parallel.each(scale, range(torus.dimension))
        omega = np.array(torus.omega.rationals(2 * CONSTANT_BITS)) * (reach > 0)
        rate = exponent_of(float(abs(omega) @ reach.tolist())) - RATE_BITS
        # Separating a line's two fields doubles them.
        self.exponents = np.array([[e - 1, e + rate - 1] for e in fields])
        self._field_scales = np.ldexp(1.0, np.negative(fields))
        self._mode_scales = np.ldexp(1.0, [-exponent_of(r) for r in reach])
        self._omega = constants(omega / [Fraction(s * 2.0**rate) for s in self._mode_scales], count)
        self._rows = _support(torus.modes, self.shape)

    def visit(self, consume: Callable[[np.ndarray, slice, int], None]) -> None:
        """Call consume(values, columns, slab) on each piece of the half grid, from any thread.

        The grid is taken as (first axis, columns, slabs). The values are packs (first axis,
        columns, d, field or rate, real or imaginary), times 2^-exponents, and lane k is slab + k.
        """
        width = 2 * self.torus.dimension
        lines = int(self._rows[-2].max()) + 1
        bundles, share = _bundles(self.shape, lines, width, self.count)
        kept = parallel.claimed(empty((share, lines, width, 2), self.count))
        stages = [
            empty((*self._rows[axis].shape, width * prod(self.shape[axis + 1 : -1]), 2), self.count)
            for axis in range(len(self.shape) - 2, 0, -1)
        ]

        def first_axis(source: np.ndarray, slab: int, columns: slice) -> None:
            values = empty(
                (1, self.shape[0], width * (columns.stop - columns.start), 2), self.count
            )
            transform(source, self._rows[0], values, width * columns.start)
            consume(values.reshape(self.shape[0], -1, width // 2, 2, 2), columns, slab)

        for group in parallel.pieces(bundles, share):
            task = partial(self._last_axis, kept[: group.stop - group.start], group.start * LANES)
            parallel.each(task, _tasks(len(self._rows[-1]), self.shape[-1]))
            for bundle, source in zip(range(group.start, group.stop), kept, strict=False):
                for rows, target in zip(self._rows[-2:0:-1], stages, strict=True):
                    tasks = _tasks(len(rows), target[0].size // (2 * width))
                    parallel.each(partial(_middle_axis, source, rows, target), tasks)
                    source = target.reshape(len(target), -1, 2)
                tasks = _tasks(prod(self.shape[1:-1]), self.shape[0])
                parallel.each(partial(first_axis, source, bundle * LANES), tasks)

    def _last_axis(self, kept: np.ndarray, slab: int, piece: slice) -> None:
        """Fill kept (bundles, lines, fields, 2), from `slab` on, for some packs of eight lines."""
        torus, table = self.torus, self._rows[-1][piece]
        packs, length, _ = table.shape
        held = table.max(axis=2) >= 0
        source = empty((int(held.sum()), torus.dimension, 2), self.count)
        scales = self._field_scales, self._mode_scales
        _gather(source, table[held], torus.coefficients, torus.modes, self._omega, *scales)
        target = empty((packs, length, torus.dimension, 2), self.count)
        transform(source, _numbered(held), target)
        scratch = empty((LANES, 2, 2), self.count)
        _separate(target, slab, scratch, scratch["limbs"], kept["limbs"], piece.start * LANES)


def synthesis_memory(lines: int, grid: tuple[int, ...], count: int) -> int:
    """A bound on the bytes in use, if the modes lie on so many lines of the last axis."""
    shape, width = grid if len(grid) > 1 else (1, *grid), 2 * len(grid)
    cells = lines * _bundles(shape, lines, width, count)[1]
    for axis in range(1, len(shape) - 1):
        cells += min(lines, prod(shape[:axis])) * prod(shape[axis:-1])
    return cells * _cell_bytes(width, count) + 4 * lines * shape[-1]


def _cell_bytes(width: int, count: int) -> int:
    return width * 2 * count * LANES * 8


def _bundles(shape: tuple[int, ...], lines: int, width: int, count: int) -> tuple[int, int]:
    """The number of bundles, and how many of them one pass keeps."""
    bundles = shape[-1] // 2 // LANES + 1
    allowed = max(KEPT_AT_LEAST, KEPT_PER_VALUE * prod(shape) * width // 2)
    passes = bundles * lines * _cell_bytes(width, count) // allowed + 1
    return bundles, -(-bundles // passes)


def _tasks(items: int, packs: int) -> list[slice]:
    return parallel.pieces(items, max(1, PIECE // packs))


def _middle_axis(source: np.ndarray, rows: np.ndarray, target: np.ndarray, piece: slice) -> None:
    transform(source, rows[piece], target[piece])


def _support(modes: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, a table (lines that hold a mode, index) of numbers; -1 where there is none.

    The entries number the lines of the next axis. Those of the last table number the modes, and its
    lines come in packs: (packs, index, LANES).
    """
    places = np.zeros(len(modes), dtype=int)
    held: Any = np.zeros(shape[:-1], dtype=bool)

    def locate(piece: slice) -> None:
        if modes.shape[1] > 1:
            places[piece] = np.ravel_multi_index(tuple(modes[piece, :-1].T), held.shape, "wrap")
        held.ravel()[places[piece]] = True

    def enter(piece: slice) -> None:
        pack, lane = np.divmod(line[places[piece]], LANES)
        table[pack, modes[piece, -1], lane] = np.arange(piece.start, piece.stop)

    pieces = parallel.pieces(len(modes), 1 << 16)
    parallel.each(locate, pieces)
    line = held.cumsum() - 1
    table = np.full((line[-1] // LANES + 1, shape[-1], LANES), -1, dtype=np.int32)
    parallel.each(enter, pieces)
    if np.count_nonzero(table >= 0) != len(modes):
        raise ValueError("the modes of the torus are not distinct")
    tables = [table]
    while held.ndim:
        numbers, held = _numbered(held), held.any(axis=-1)
        tables.insert(0, numbers[held])
    return tables


def _numbered(held: np.ndarray) -> np.ndarray:
    return np.where(held, held.cumsum().reshape(held.shape) - 1, -1)


@kernel
def _gather(
    target: np.ndarray,
    numbers: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    omega: np.ndarray,
    field_scales: np.ndarray,
    mode_scales: np.ndarray,
) -> None:
    """target[n, j] = (c_jm, (m . omega) c_jm), scaled, for the eight modes numbers[n]."""
    terms, dimension, _ = coefficients.shape
    floats = np.empty((terms + 1, dimension, len(numbers), LANES))
    flat, places = floats.reshape(terms + 1, dimension, -1), numbers.ravel()
    for j in range(dimension):  # a row at a time, so that the processor can prefetch it
        for i, m in enumerate(places):
            flat[terms, j, i] = modes[m, j] * mode_scales[j] if m >= 0 else 0.0
        for term in range(terms):
            for i, m in enumerate(places):
                flat[term, j, i] = coefficients[term, j, m] * field_scales[j] if m >= 0 else 0.0
    nothing = zero(load(target, 0))
    for n in range(len(numbers)):
        rate = begin(nothing)
        for j in range(dimension):
            rate = accumulate(rate, load(omega, j), load(floats, (terms, j, n)))
        rate = finish(rate)
        for j in range(dimension):
            value = nothing
            for term in range(terms):
                value = add_float(value, load(floats, (term, j, n)))
            store(target, (n, j, 0), carry(value))
            store(target, (n, j, 1), multiply(carry(value), rate))


@kernel
def _separate(
    source: np.ndarray,
    slab: int,
    scratch: np.ndarray,
    limbs: np.ndarray,  # the scratch space, as floats
    kept: np.ndarray,
    first_line: int,
) -> None:
    """From w = x + i y, the transform of two real lines, to 2 x = w + w* and 2 i y = w - w*, where
    w*_k is the conjugate of w_-k. The lanes change from lines to slabs."""
    packs, length, dimension, _ = source.shape
    for pack, bundle, j in np.ndindex(packs, len(kept), dimension):
        for lane in range(LANES):
            k = min(slab + bundle * LANES + lane, length // 2)  # spare lanes repeat the last slab
            mirror = length - k if k else 0
            ar, ai = load(source, (pack, k, j, 0)), load(source, (pack, k, j, 1))
            br, bi = load(source, (pack, mirror, j, 0)), load(source, (pack, mirror, j, 1))
            store(scratch, (lane, 0, 0), carry(ar + br))
            store(scratch, (lane, 0, 1), carry(ai - bi))
            store(scratch, (lane, 1, 0), carry(ai + bi))
            store(scratch, (lane, 1, 1), carry(br - ar))
        first = first_line + pack * LANES
        for line in range(min(LANES, kept.shape[1] - first)):
            for field in range(2):
                for part in range(2):
                    for level in range(limbs.shape[3]):
                        for lane in range(LANES):
                            value = limbs[lane, field, part, level, line]
                            kept[bundle, first + line, 2 * j + field, part, level, lane] = value
