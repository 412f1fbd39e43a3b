"""Fixed-point numbers as sums of doubles (van der Hoeven and Lecerf 2015), eight at a time.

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

from kamcore.arithmetic.compiling import compiled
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


class LimbOverflow(KamcoreError, OverflowError):
    """A value is not finite, or is outside the range in which limb arithmetic is exact."""


def sum_of_products(pairs: list[tuple[Limbs, Limbs]], z: Limbs, n: Vector | None = None) -> Limbs:
    """The sum of x y over the pairs, plus z or a whole multiple n z, carried.

    A product of limbs x_i y_j is dropped if it is below an ulp.
    """
    last = len(z) - 1
    sums = [
        limb.fma(n or limb.constant(1.0), limb.constant(shift))
        for limb, shift in zip(z, SHIFTS, strict=False)
    ]
    for level in range(last, -1, -1):
        for x, y in pairs:
            for j in range(min(level + 1, len(y))):
                before, sums[level] = sums[level], x[level - j].fma(y[j], sums[level])
                if level < last:  # what that rounding lost goes, exactly, to the next limb
                    sums[level + 1] += x[level - j].fma(y[j], before - sums[level])
    result = []
    limb = sums[last] - sums[last].constant(SHIFTS[last])
    for level in range(last - 1, -1, -1):
        total = sums[level] + limb
        result.append(limb - (total - sums[level]))
        limb = total - total.constant(SHIFTS[level])
    return [limb, *reversed(result)]


def _zero(like: Limbs) -> Limbs:
    return [limb.constant(0.0) for limb in like]


@intrinsic
def multiply(_: Any, x: Any, y: Any) -> Any:
    """x y, carried."""
    return emit(lambda x, y: sum_of_products([(x, y)], _zero(x)), x.count, x, y)


@intrinsic
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x y + z, carried. y may be a single limb: a float or a vector of multiples of 2^-42."""
    return emit(lambda x, y, z: sum_of_products([(x, y)], z), x.count, x, y, z)


@intrinsic
def multiply_add_multiple(_: Any, x: Any, y: Any, n: Any, z: Any) -> Any:
    """x y + n z for a whole number n, carried."""
    return emit(lambda x, y, n, z: sum_of_products([(x, y)], z, *n), x.count, x, y, n, z)


@intrinsic
def add_multiple(_: Any, x: Any, n: Any, z: Any) -> Any:
    """x + n z for a whole number n, exact and carried."""

    def formula(x: Limbs, n: Limbs, z: Limbs) -> Limbs:
        return sum_of_products([], [b.fma(n[0], a) for a, b in zip(x, z, strict=True)])

    return emit(formula, x.count, x, n, z)


@intrinsic
def dot(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """a b + c d, carried."""
    return emit(lambda a, b, c, d: sum_of_products([(a, b), (c, d)], _zero(a)), a.count, a, b, c, d)


@intrinsic
def carry(_: Any, x: Any) -> Any:
    """The same number, carried."""
    return emit(lambda x: sum_of_products([], x), x.count, x)


@intrinsic
def zero(_: Any, like: Any) -> Any:
    return emit(_zero, like.count, like)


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
