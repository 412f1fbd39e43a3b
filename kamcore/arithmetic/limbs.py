"""Fixed-point numbers as sums of doubles (van der Hoeven and Lecerf 2015), a vector at a time.

Limb i is a multiple of the unit u_i = 2^(-42 (i + 1)), and the last unit is the *ulp*. A number is
*carried* if every limb i > 0 is at most u_(i-1) / 2. A double holds 11 more bits than a limb, so
limbs add exactly. docs/rounding.md proves the ranges and the errors stated here.
"""

import operator
from collections.abc import Iterable
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from flint import arb, ctx

from kamcore.arithmetic.compiling import compiled, inline
from kamcore.arithmetic.exact import rational
from kamcore.arithmetic.simd import LANES, Vector, emit, empty, intrinsic, kernel, load, store
from kamcore.errors import KamcoreError

LIMB_BITS = 42
MAX_LIMBS = 12
RANGE = 256.0  # no number may exceed this; the arithmetic is exact to almost twice as much
CONSTANT_BITS = LIMB_BITS * MAX_LIMBS + 64  # of the rationals that stand for irrational constants

# Adding SHIFTS[i] to a number below 512 u_(i-1) rounds it to a multiple of u_i.
SHIFTS = tuple(1.5 * 2.0 ** (52 - LIMB_BITS * (i + 1)) for i in range(MAX_LIMBS + 1))

Limbs = list[Vector]
Window = dict[int, Vector]  # limbs by their level; the others are zero


class LimbOverflow(KamcoreError, OverflowError):
    """A value is not finite, or is outside the range in which limb arithmetic is exact."""


def empty_sums(levels: range, like: Vector) -> Window:
    """The accumulators of an empty sum. Each but the last lacks the next one's shift, which the
    carry brings."""
    return {i: like.constant(SHIFTS[i] - SHIFTS[i + 1] * (i + 1 in levels)) for i in levels}


def add_product(sums: Window, x: Window, y: Window) -> None:
    """A product of limbs x_i y_j is dropped if it is below the last level."""
    last = max(sums)
    for level in sorted(sums, reverse=True):  # the order with the shortest waits
        for i in (i for i in x if level - i in y):
            before, sums[level] = sums[level], x[i].fma(y[level - i], sums[level])
            if level < last:  # what that rounding lost goes, exactly, to the next level
                sums[level + 1] += x[i].fma(y[level - i], before - sums[level])


def carried(sums: Window) -> Window:
    """The number that the accumulators hold."""
    first, last = min(sums), max(sums)
    result, total = {}, sums[last]
    for level in range(last, first, -1):
        higher = sums[level - 1] + total
        result[level], total = total - (higher - sums[level - 1]), higher
    result[first] = total - total.constant(SHIFTS[first])
    return dict(reversed(result.items()))


@intrinsic
def begin(_: Any, like: Any) -> Any:
    """An empty sum, to which numbers may be added limb by limb."""
    return emit(lambda x: list(empty_sums(range(len(x)), x[0]).values()), like.count, like)


@intrinsic
def accumulate(_: Any, sums: Any, x: Any, y: Any) -> Any:
    """The sum plus x y. y may be a single limb: a float or a vector of multiples of 2^-42."""

    def formula(*packs: Limbs) -> Limbs:
        sums, x, y = (dict(enumerate(pack)) for pack in packs)
        add_product(sums, x, y)
        return list(sums.values())

    return emit(formula, sums.count, sums, x, y)


@intrinsic
def finish(_: Any, sums: Any) -> Any:
    """The sum as a carried number."""
    return emit(lambda sums: list(carried(dict(enumerate(sums))).values()), sums.count, sums)


@inline
def carry(x: Any) -> Any:
    return finish(begin(x) + x)


@inline
def multiply(x: Any, y: Any) -> Any:
    return finish(accumulate(begin(x), x, y))


@intrinsic
def zero(_: Any, like: Any) -> Any:
    return emit(lambda x: [limb.constant(0.0) for limb in x], like.count, like)


@intrinsic
def add_float(_: Any, x: Any, value: Any) -> Any:
    """x plus a vector of floats, which is rounded to the nearest ulp. The sum is not carried."""

    def formula(x: Limbs, value: Limbs) -> Limbs:
        rest, result = value[0], []
        for limb, shift in zip(x, SHIFTS, strict=False):
            part = (rest + rest.constant(shift)) - rest.constant(shift)
            result.append(limb + part)
            rest -= part
        return result

    return emit(formula, x.count, x, value)


@intrinsic
def nearest_float(_: Any, x: Any) -> Any:
    """A carried number as a vector of floats, to a relative error of 2^-51."""
    return emit(lambda x: [reduce(operator.add, reversed(x))], 1, x)


@intrinsic
def raise_peak(_: Any, peak: Any, x: Any) -> Any:
    """The larger of `peak` and the absolute value of x's first limb; NaN if either is."""
    return emit(lambda peak, x: [peak[0].larger(abs(x[0]))], 1, peak, x)


def exponent_of(bound: float) -> int:
    """The e with 2^(e-1) <= bound < 2^e; 0 for a bound of 0."""
    if not np.isfinite(bound):
        raise LimbOverflow("a value is not finite: the torus meets a singularity or has diverged")
    return int(np.frexp(bound)[1])


def midpoint(value: arb) -> Fraction:
    """The midpoint of a ball that was computed to CONSTANT_BITS bits."""
    if not value.rad() < 2.0 ** (8 - CONSTANT_BITS):
        raise ArithmeticError(f"the constant {value} is not precise enough")
    return rational(value.mid())


with ctx.workprec(CONSTANT_BITS):
    TWO_PI = midpoint(2 * arb.pi())


def constants(values: Iterable[Fraction], count: int) -> np.ndarray:
    """Rationals rounded to the nearest ulp and carried, as packs of one lane."""
    rows = []
    for value in values:
        if abs(value) > RANGE:
            raise LimbOverflow(f"the constant {float(value):.3g} is outside the limbs' range")
        rest, digits = round(value * (1 << LIMB_BITS * count)), []
        for _ in range(count - 1):
            rest, digit = divmod(rest + (1 << LIMB_BITS - 1), 1 << LIMB_BITS)
            digits.append(digit - (1 << LIMB_BITS - 1))
        rows.append([rest, *reversed(digits)])
    result = empty((len(rows),), count, lanes=1)
    units = np.ldexp(1.0, -LIMB_BITS * np.arange(1, count + 1))
    result["limbs"][..., 0] = np.reshape(rows, (-1, count)) * units
    return result


def round_to_limbs(expansion: np.ndarray, count: int, exponent: int) -> np.ndarray:
    """Round the sum over the first axis to a multiple of 2^(exponent - 42 count).

    The result (count, ...) holds doubles whose exact sum is that multiple. The absolute values of
    the terms may add up to RANGE 2^exponent.
    """
    if not 1 <= count <= MAX_LIMBS:
        raise ValueError(f"a number has 1 to {MAX_LIMBS} limbs, not {count}")
    terms = np.ascontiguousarray(expansion, dtype=float).reshape(len(expansion), -1)
    result = np.empty((count, terms.shape[1]))
    if not _round(terms, np.ldexp(SHIFTS[: count + 1], exponent), RANGE * 2.0**exponent, result):
        raise LimbOverflow(f"a value is not finite or exceeds {RANGE * 2.0**exponent:.3g}")
    return result.reshape(count, *np.shape(expansion)[1:])


@compiled
def _round(terms: np.ndarray, shifts: np.ndarray, limit: float, result: np.ndarray) -> bool:
    """Split each term into limbs and a guard limb, add, and carry. False if out of range."""
    block, overflows = 256, 0
    sums, rest, total = np.empty((len(shifts), block)), np.empty(block), np.empty(block)
    for start in range(0, terms.shape[1], block):
        size = min(block, terms.shape[1] - start)
        sums[:], total[:] = 0.0, 0.0
        for term in range(len(terms)):
            source = terms[term, start:]
            for i in range(size):
                rest[i] = source[i]
                total[i] += abs(source[i])
            for level, shift in enumerate(shifts):
                for i in range(size):
                    part = (rest[i] + shift) - shift
                    sums[level, i] += part
                    rest[i] -= part
        for level in range(len(result), 0, -1):
            shift = shifts[level - 1]
            for i in range(size):
                part = (sums[level, i] + shift) - shift
                sums[level - 1, i] += part
                sums[level, i] -= part
        for level in range(len(result)):
            target = result[level, start:]
            for i in range(size):
                target[i] = sums[level, i]
        for i in range(size):
            overflows += not total[i] <= limit
    return overflows == 0


def from_floats(values: np.ndarray, count: int) -> np.ndarray:
    """Floats (..., LANES) of at most RANGE, rounded to the nearest ulp, as packs (...)."""
    packs = empty(values.shape[:-1], count)
    _from_floats(packs.reshape(-1), np.ascontiguousarray(values).reshape(-1, LANES))
    return packs


def to_floats(packs: np.ndarray) -> np.ndarray:
    """Carried packs (...) as floats (..., LANES), to a relative error of 2^-51."""
    values = np.empty((*packs.shape, LANES))
    _to_floats(packs.reshape(-1), values.reshape(-1, LANES))
    return values


@kernel
def _from_floats(packs: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(packs)):
        store(packs, i, add_float(zero(load(packs, i)), load(values, i)))


@kernel
def _to_floats(packs: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(packs)):
        store(values, i, nearest_float(load(packs, i)))
