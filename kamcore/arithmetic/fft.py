"""The Fourier transform y_k = sum_n x_n exp(2 pi i n k / N) in limbs, on eight lines at a time.

A complex pack is two packs along a last axis. The transform decimates in frequency, in place, with
radices 4, 2, 3, 5 and 7. It does not scale: the moduli of a line may add up to FFT_RANGE.
"""

import threading
from functools import lru_cache

import numpy as np
from flint import arb, ctx, fmpq

from kamcore.arithmetic.limbs import (
    CONSTANT_BITS,
    carry,
    constants,
    dot,
    midpoint,
    multiply_add,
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
    _transform(source, rows, start, target, scratch, roots(length, count), *_plan(length))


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
def _plan(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The radices, and the place where the stages leave each output: its digits reversed."""
    factors = radices(length)
    return np.array(factors, dtype=int), np.arange(length).reshape(factors).T.ravel()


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
    places: np.ndarray,
) -> None:
    length = len(places)
    nothing = zero(load(x, 0))
    for line, column in np.ndindex(len(target), target.shape[2]):
        for n in range(length):
            row = rows[line, n]
            for part in range(2):
                value = load(source, (row, start + column, part)) if row >= 0 else nothing
                store(x, (n, part), value)

        span, blocks = length, 1
        for radix in radices:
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
                        store(x, (a, part), total)
                    for j in range(1, radix // 2 + 1):
                        ar, ai, br, bi = load(x, length), load(x, (length, 1)), nothing, nothing
                        turn = 0
                        for k in range(1, radix // 2 + 1):
                            turn += j * step * blocks
                            turn -= length * (turn >= length)
                            cos, sin = load(roots, turn), load(roots, (turn, 1))
                            ar = multiply_add(load(x, length + k), cos, ar)
                            ai = multiply_add(load(x, (length + k, 1)), cos, ai)
                            br = multiply_add(load(x, length + radix - k), sin, br)
                            bi = multiply_add(load(x, (length + radix - k, 1)), sin, bi)
                        store(x, a + j * step, ar - bi)
                        store(x, (a + j * step, 1), ai + br)
                        store(x, a + span - j * step, ar + bi)
                        store(x, (a + span - j * step, 1), ai - br)

                for j in range(radix):
                    n, turn = a + j * step, j * offset * blocks
                    real, imaginary = load(x, n), load(x, (n, 1))
                    if turn == 0:
                        store(x, n, carry(real))
                        store(x, (n, 1), carry(imaginary))
                    else:
                        cos, sin = load(roots, turn), load(roots, (turn, 1))
                        minus_sin = load(roots, (length - turn, 1))
                        store(x, n, dot(real, cos, imaginary, minus_sin))
                        store(x, (n, 1), dot(real, sin, imaginary, cos))
            span, blocks = step, blocks * radix

        for k in range(length):
            for part in range(2):
                store(target, (line, k, column, part), load(x, (places[k], part)))
