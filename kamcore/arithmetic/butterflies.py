"""The routines of the Fourier transform (docs/rounding.md, section 2).

Each works through rows of a table. A row numbers the complex packs that it reads and then those
that it writes, in a list of addresses.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np

from kamcore.arithmetic.limbs import constants, recarried, roots
from kamcore.arithmetic.routines import Whole, routine
from kamcore.arithmetic.simd import LANES
from kamcore.arithmetic.sums import Number, Sum, Sums

GROUP = 48  # entries that a stage works on together, to keep them in the nearest cache
Parts = tuple[Whole, Whole]  # the addresses of a real and an imaginary part


@routine
def even_butterflies(arguments: list[Whole], count: int, radix: int, is_carried: bool) -> None:
    """Of radix 1, 2 or 4. They are exact, and are taken limb by limb unless they must carry."""
    with _rows(arguments, count, 2 * radix) as (_, _, places):
        for levels in [range(count)] if is_carried else [range(i, i + 1) for i in range(count)]:
            x = [[Number.at(part, levels) for part in place] for place in places[:radix]]
            if radix == 2:
                x = _both(*x)
            elif radix == 4:
                (a, b), (c, (real, imaginary)) = _both(x[0], x[2]), _both(x[1], x[3])
                (a, c), (b, d) = _both(a, c), _both(b, [-imaginary, real])
                x = [a, b, c, d]
            for place, parts in zip(places[radix:], x, strict=True):
                for address, part in zip(place, parts, strict=True):
                    (part.carried() if is_carried else part).store(address)


@routine
def odd_butterflies(arguments: list[Whole], count: int, radix: int) -> None:
    """y_j and y_-j are x_0 + sum_k (x_k + x_-k) cos +- i (x_k - x_-k) sin, and are carried."""
    half = range(1, radix // 2 + 1)
    cos, sin = np.moveaxis(roots(radix, count)["limbs"][np.outer(half, half) % radix, ..., 0], 2, 0)
    # The cosines of a row add up to -1/2, and a factor of one limb is cheap.
    cos_sums = constants([Fraction(-1, 2)] * len(half), count)["limbs"][..., 0]
    sin_sums = recarried(sin.sum(axis=1))
    with _rows(arguments, count, 2 * radix) as (_, row, places):
        x = [[Number.at(part, range(count)) for part in place] for place in places[:radix]]
        y, nothing = places[radix:], Sum.empty(range(count), row)
        for part in 0, 1:
            sums = [x[k][part] + x[-k][part] for k in half]
            differences = [x[k][1 - part] - x[-k][1 - part] for k in half]
            start = nothing + x[0][part]
            (start + reduce(add, sums)).carried().store(y[0][part])
            along = _plus_symmetric(start, cos, cos_sums, sums)
            across = _plus_symmetric(nothing, sin, sin_sums, differences)
            for j, first, second in zip(half, along, across, strict=True):
                turned, ahead = Number(second) - Number(nothing), j if part else -j
                (first + turned).carried().store(y[ahead][part])
                (first - turned).carried().store(y[-ahead][part])


@routine
def turns(arguments: list[Whole], count: int, eighths: int | None) -> None:
    """Multiply at most GROUP entries in place by roots of unity, and carry. A row ends with the
    root's place in the table of `fft._twiddles`. Some eighths of a turn take fewer products than
    the usual three."""
    levels, twiddles = range(count), arguments[3]
    nothing, sums = Sum.empty(levels, twiddles), [Sums(twiddles, GROUP, levels) for _ in "xy"]

    def entries() -> Iterator[tuple[Whole, Number, Number, list[Number]]]:
        """A loop over the rows: the index, the real and imaginary parts, and the root's factors."""
        with _rows(arguments, count, 1, more=1) as (i, row, (place,)):
            root = twiddles.after(row.whole(1) * (4 * count))
            factors = [Number.broadcast(root.after(k * count), levels) for k in range(4)]
            yield i, Number.at(place[0], levels), Number.at(place[1], levels), factors

    if eighths is None:
        for i, x, y, factors in entries():
            sums[1][i] = nothing.plus_product(x + y, factors[0])
        for i, _, y, factors in entries():
            sums[0][i] = sums[1][i].plus_product(y, factors[2])
        for i, x, _, factors in entries():
            sums[1][i] = sums[1][i].plus_product(x, factors[3])
    elif eighths == 2:
        for i, x, y, _ in entries():
            sums[0][i], sums[1][i] = nothing - y, nothing + x
    else:
        for part in 0, 1:
            for i, x, y, factors in entries():
                terms = (x - y, x + y) if eighths == 1 else (x + y, y - x)
                sums[part][i] = nothing.plus_product(terms[part], factors[0])
    with _rows(arguments, count, 1, more=1) as (i, _, (place,)):
        for total, address in zip(sums, place, strict=True):
            total[i].carried().store(address)


@contextmanager
def _rows(
    arguments: list[Whole], count: int, packs: int, more: int = 0
) -> Iterator[tuple[Whole, Whole, list[Parts]]]:
    table, size, addresses, _ = arguments
    with size.times() as i:
        row = table.after(i * (packs + more))
        places = [addresses.whole(row.whole(k)) for k in range(packs)]
        yield i, row, [(place, place.after(count * LANES)) for place in places]


def _both(x: list[Number], y: list[Number]) -> list[list[Number]]:
    return [[x[0] + y[0], x[1] + y[1]], [x[0] - y[0], x[1] - y[1]]]


def _plus_symmetric(
    start: Sum, matrix: np.ndarray, row_sums: np.ndarray, x: list[Number]
) -> list[Sum]:
    """Row j of a symmetric M times x is its sum times x_j, plus sum_k M_jk (x_k - x_j). So each
    product off the diagonal serves two rows."""
    like = start[0]
    rows = [
        start.plus_product(term, Number.constant(like, total))
        for term, total in zip(x, row_sums, strict=True)
    ]
    for j, k in combinations(range(len(x)), 2):
        shared = (x[k] - x[j]) * Number.constant(like, matrix[j, k])
        rows[j], rows[k] = rows[j] + shared, rows[k] - shared
    return rows
