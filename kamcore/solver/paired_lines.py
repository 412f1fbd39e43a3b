"""A field and its rate as one complex line: from the coefficients, and apart after its transform.

docs/rounding.md, section 3, bounds the errors.
"""

import numpy as np

from kamcore.arithmetic.compiling import compiled
from kamcore.arithmetic.limbs import LIMB_BITS
from kamcore.arithmetic.routines import Whole, routine, run
from kamcore.arithmetic.simd import LANES, Vector, empty, limb_count
from kamcore.arithmetic.sums import Number, Sum


def gathered(
    table: np.ndarray,
    coefficients: np.ndarray,
    modes: np.ndarray,
    field_scales: np.ndarray,
    mode_scales: np.ndarray,
    omega: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the source of a transform, in the limbs of omega, from a table (packs, index,
    LANES) of the numbers of modes."""
    rows, floats = _gather(table, coefficients, modes, field_scales, mode_scales)
    (terms, d, _), count = coefficients.shape, limb_count(omega)
    source = empty((floats.shape[2], d, 2), count)
    run(_with_rates(count, terms, d), source, floats, omega, len(source))
    return rows, source


def separate(source: np.ndarray, mirrored: np.ndarray, target: np.ndarray, packs: slice) -> None:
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
    """The rows (packs, index) of the entries that hold a mode in some lane, or -1; and the scaled
    terms of their coefficients and then their indices, (terms + 1, d, rows, LANES)."""
    terms, dimension, _ = coefficients.shape
    rows, numbers, size = np.full(table.shape[:2], -1), np.empty(table.size, np.int32), 0
    for pack, index in np.ndindex(rows.shape):
        for lane in range(LANES):
            numbers[size * LANES + lane] = table[pack, index, lane]
            if table[pack, index, lane] >= 0:
                rows[pack, index] = size
        size += int(rows[pack, index] >= 0)
    floats = np.zeros((terms + 1, dimension, size * LANES))
    (places,) = np.nonzero(numbers[: size * LANES] >= 0)
    for j in range(dimension):  # a row at a time, so that the processor can prefetch it
        for i in places:
            floats[terms, j, i] = modes[numbers[i], j] * mode_scales[j]
        for term in range(terms):
            for i in places:
                floats[term, j, i] = coefficients[term, j, numbers[i]] * field_scales[j]
    return rows, floats.reshape(terms + 1, dimension, size, LANES)


@routine
def _with_rates(arguments: list[Whole], count: int, terms: int, d: int) -> None:
    """target[n, j] = (c_jm, (m . omega) c_jm), from the floats of `_gather`."""
    (target, floats, omega, size), levels, words = arguments, range(count), count * LANES
    with size.times() as n:

        def entry(term: int, j: int) -> Vector:
            return floats.after(size * ((term * d + j) * LANES)).after(n * LANES).vector(0)

        nothing = total = Sum.empty(levels, n)
        for j in range(d):
            frequency = Number.broadcast(omega.after(j * count), levels)
            total = total.plus_product(frequency, Number({0: entry(terms, j)}))
        rate = total.carried()
        for j in range(d):
            parts = (Number.nearest(entry(term, j), count) for term in range(terms))
            value, place = sum(parts, nothing).carried(), target.after(n * (2 * d * words))
            value.store(place.after(2 * j * words))
            nothing.plus_product(value, rate).carried().store(place.after((2 * j + 1) * words))


@compiled
def _separate(source: np.ndarray, mirrored: np.ndarray, target: np.ndarray) -> None:
    """From w = x + i y, the transform of two real lines, to 2 x = w + w* and 2 i y = w - w*, where
    w*_k is the conjugate of w_-k. The lanes change from lines to slabs, whose k and -k have the
    places `mirrored`. The source has fewer limbs by its grade, and is scaled back."""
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
