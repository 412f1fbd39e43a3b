"""The Fourier transform y_k = sum_n x_n exp(2 pi i n k / N) in limbs, on a line in each lane.

A complex pack is two packs along a last axis. The transform decimates in frequency, in place, with
radices 4, 2, 3, 5 and 7. The power of each prime is an axis of its own (Good 1958), so no roots of
unity stand between them. It does not scale: the moduli of a line may add up to FFT_RANGE.
"""

import threading
from functools import lru_cache
from math import gcd, prod

import numpy as np
from flint import arb, ctx, fmpq

from kamcore.arithmetic.limbs import (
    CONSTANT_BITS,
    accumulate,
    begin,
    carry,
    constants,
    finish,
    midpoint,
    multiply,
    round_to_limbs,
    zero,
)
from kamcore.arithmetic.simd import empty, kernel, limb_count, load, store

FFT_RANGE = 128.0
_ARB = threading.Lock()  # all threads share Arb's precision


def transform(source: np.ndarray, rows: np.ndarray, target: np.ndarray, start: int = 0) -> None:
    """Transform sparse lines of carried complex packs, source (any, columns, 2).

    Entry n of line g is in the row rows[g, n], or is zero if that is negative. The result for the
    column start + c is written to target[g, :, c].
    """
    lines, length, columns, _ = target.shape
    if rows.shape != (lines, length) or start + columns > source.shape[1]:
        raise ValueError("the rows and the target of a transform do not match its source")
    count = limb_count(source)
    scratch = empty((length + 7, 2), count)
    _transform(source, rows, start, target, scratch, _twiddles(length, count), *_plan(length))


def radices(length: int) -> list[int]:
    """The radix of each stage."""
    factors, rest = [], length
    for radix in 4, 2, 3, 5, 7:
        while rest > 1 and rest % radix == 0:
            factors.append(radix)
            rest //= radix
    if rest != 1:
        raise ValueError(f"the length {length} is not a product of 2, 3, 5 and 7")
    return factors


@lru_cache(maxsize=64)
def _plan(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The radices; the root of unity that follows each stage at each place; the input that starts
    at each place; and the output that ends there."""
    factors = radices(length)
    digits = np.indices(factors).reshape(len(factors), length)
    turns, inputs, outputs = np.zeros_like(digits), np.zeros(length, int), np.zeros(length, int)
    for prime in 2, 3, 5, 7:
        stages = [stage for stage, radix in enumerate(factors) if radix % prime == 0]
        power, rest = gcd(length, prime**64), np.zeros(length, int)
        others = length // power
        for count, stage in reversed(list(enumerate(stages))):
            done = prod(factors[earlier] for earlier in stages[:count])
            turns[stage] = digits[stage] * rest * done * others
            rest += digits[stage] * (power // done // factors[stage])
            outputs += digits[stage] * done * others * pow(others, -1, power)
        inputs += rest * others
    return np.array(factors, dtype=int), turns, inputs % length, outputs % length


@lru_cache(maxsize=64)
def _twiddles(length: int, count: int) -> np.ndarray:
    """cos, sin, -cos - sin and sin - cos of each root, with which three products turn a number."""
    cos, sin = roots(length, count)["limbs"][..., 0].transpose(1, 2, 0)
    table = empty((length, 4), count, lanes=1)
    for column, terms in enumerate([cos, sin, -cos - sin, sin - cos]):
        table["limbs"][:, column, :, 0] = round_to_limbs(terms, count, 0).T
    return table


def roots(length: int, count: int) -> np.ndarray:
    """The cosines and sines (length, 2) of 2 pi n / length, in packs of one lane."""
    with _ARB:
        return _roots(length, count)


@lru_cache(maxsize=64)
def _roots(length: int, count: int) -> np.ndarray:
    with ctx.workprec(CONSTANT_BITS):
        pairs = [arb.sin_cos_pi_fmpq(fmpq(2 * n, length)) for n in range(length)]
        parts = [midpoint(part) for sin, cos in pairs for part in (cos, sin)]
    return constants(parts, count).reshape(length, 2)


@kernel
def _transform(
    source: np.ndarray,
    rows: np.ndarray,
    start: int,
    target: np.ndarray,
    x: np.ndarray,
    roots: np.ndarray,
    radices: np.ndarray,
    turns: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
) -> None:
    length = len(inputs)
    nothing = zero(load(x, 0))
    for line, column in np.ndindex(len(target), target.shape[2]):
        for n in range(length):
            row = rows[line, inputs[n]]
            for part in range(2):
                value = load(source, (row, start + column, part)) if row >= 0 else nothing
                store(x, (n, part), value)

        span, blocks = length, 1
        for stage, radix in enumerate(radices):
            step = span // radix
            for block, offset in np.ndindex(blocks, step):
                a = block * span + offset  # the butterfly joins a, a + step, a + 2 step, ...
                if radix == 4:
                    b, c, d = a + step, a + 2 * step, a + 3 * step
                    ar, br, cr, dr = load(x, a), load(x, b), load(x, c), load(x, d)
                    store(x, a, (ar + cr) + (br + dr))
                    store(x, c, (ar + cr) - (br + dr))
                    ar, br = ar - cr, br - dr
                    ai, bi = load(x, (a, 1)), load(x, (b, 1))
                    ci, di = load(x, (c, 1)), load(x, (d, 1))
                    store(x, (a, 1), (ai + ci) + (bi + di))
                    store(x, (c, 1), (ai + ci) - (bi + di))
                    store(x, b, ar - (bi - di))
                    store(x, d, ar + (bi - di))
                    store(x, (b, 1), (ai - ci) + br)
                    store(x, (d, 1), (ai - ci) - br)
                elif radix == 2:
                    for part in range(2):
                        first, second = load(x, (a, part)), load(x, (a + step, part))
                        store(x, (a, part), first + second)
                        store(x, (a + step, part), first - second)
                else:
                    # y_j and y_-j are x_0 + sum_k (x_k + x_-k) cos +- i (x_k - x_-k) sin.
                    # The sums and differences wait past the end of the line.
                    for part in range(2):
                        total = load(x, (a, part))
                        store(x, (length, part), total)
                        for k in range(1, radix // 2 + 1):
                            first = load(x, (a + k * step, part))
                            second = load(x, (a + span - k * step, part))
                            store(x, (length + k, part), first + second)
                            store(x, (length + radix - k, part), first - second)
                            total = total + first + second
                        store(x, (a, part), carry(total))
                    for j, part in np.ndindex(radix // 2, 2):
                        along, across = begin(nothing) + load(x, (length, part)), begin(nothing)
                        turn = 0
                        for k in range(1, radix // 2 + 1):
                            turn += (j + 1) * step * blocks
                            turn -= length * (turn >= length)
                            even, odd = (length + k, part), (length + radix - k, 1 - part)
                            along = accumulate(along, load(x, even), load(roots, turn))
                            across = accumulate(across, load(x, odd), load(roots, (turn, 1)))
                        across = across - begin(nothing)
                        ahead, behind = a + (j + 1) * step, a + span - (j + 1) * step
                        store(x, (ahead if part else behind, part), finish(along + across))
                        store(x, (behind if part else ahead, part), finish(along - across))

                for n in range(a, a + span, step):
                    real, imaginary, turn = load(x, n), load(x, (n, 1)), turns[stage, n]
                    if turn == 0:
                        if radix % 2 == 0:
                            store(x, n, carry(real))
                            store(x, (n, 1), carry(imaginary))
                    elif 4 * turn == length:
                        store(x, n, carry(nothing - imaginary))
                        store(x, (n, 1), carry(real))
                    elif 8 * turn == length:
                        store(x, n, multiply(real - imaginary, load(roots, turn)))
                        store(x, (n, 1), multiply(real + imaginary, load(roots, turn)))
                    elif 8 * turn == 3 * length:
                        store(x, n, multiply(real + imaginary, load(roots, turn)))
                        store(x, (n, 1), multiply(imaginary - real, load(roots, turn)))
                    else:
                        both = accumulate(begin(real), real + imaginary, load(roots, turn))
                        store(x, n, finish(accumulate(both, imaginary, load(roots, (turn, 2)))))
                        store(x, (n, 1), finish(accumulate(both, real, load(roots, (turn, 3)))))
            span, blocks = step, blocks * radix

        for n in range(length):
            for part in range(2):
                store(target, (line, outputs[n], column, part), load(x, (n, part)))
