"""Bounds on L = DK Q, B = (L^T L)^-1 and N = J L B on a strip, in the scaled variables of the
candidate's chart, from products of Fourier series.

Balls would lose too much here, since L^T L is ill-conditioned. The weighted sum
|f| = sum_m |f_m| exp(strip . |m|) bounds the supremum, and |f g| <= |f| |g|.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from flint import arb_mat

from kamcore import parallel
from kamcore.arithmetic.balls import TINY
from kamcore.arithmetic.compiling import compiled
from kamcore.proof.candidate import (
    Candidate,
    Strip,
    Unproved,
    inflated,
    leading,
    upper,
    weights,
)
from kamcore.proof.guess import guess_inverse_gram

MOST_TERMS = 20_000
LARGEST_BOX = 1 << 26
FINE = 0.02  # of what a truncation loses: that much more may be lost in skipping products


@dataclass(frozen=True)
class Series:
    """A function within `error`, in the weighted sum, of sum_m values_m exp(i m . theta)."""

    strip: Strip
    modes: np.ndarray
    values: np.ndarray  # real
    error: float = 0

    @classmethod
    def constant(cls, strip: Strip, value: float) -> Series:
        return cls(strip, np.zeros((1, len(strip)), int), np.array([float(value)]))

    @cached_property
    def sizes(self) -> np.ndarray:
        return abs(self.values) * weights(self.strip, self.modes)

    @cached_property
    def norm(self) -> float:
        return inflated(self.sizes.sum() + self.error)

    def __neg__(self) -> Series:
        return replace(self, values=-self.values)

    def truncated(self, accuracy: float) -> Series:
        kept = leading(self.sizes, accuracy, MOST_TERMS)
        error = inflated(np.delete(self.sizes, kept).sum() + self.error)
        return Series(self.strip, self.modes[kept], self.values[kept], error)


class Frame(NamedTuple):
    """Bounds on the supremum of each entry."""

    tangent: np.ndarray
    inverse_gram: np.ndarray
    normal: np.ndarray


def bound_frame(candidate: Candidate, strip: Strip) -> Frame:
    """Also shows that L^T L is invertible on the strip.

    For any matrix A and R = I - L^T L A, we have B = A + B R and L B = L A + L B R. So the
    entries are bounded by those of |A| (I - |R|)^-1 and |L A| (I - |R|)^-1.
    """
    d = candidate.dimension
    guess, accuracy = guess_inverse_gram(candidate, strip)
    A = _matrix(lambda a, b: Series(strip, *guess[a][b]), d, d)
    L = _tangent(candidate, strip, accuracy)
    signed = np.vstack([L[:d], -L[d:]])  # i^2 = -1

    def gram(a: int, b: int) -> Series:
        pairs = [(signed[k, a], L[k, b]) for k in range(2 * d)]
        return dot(pairs, FINE * accuracy).truncated(accuracy)

    G = _matrix(gram, d, d)

    def defect(a: int, b: int) -> float:
        identity = Series.constant(strip, int(a == b))
        return dot([*zip(G[a], A[:, b], strict=True), (-identity, identity)], FINE / 100).norm

    series = neumann(_matrix(defect, d, d))

    def product(a: int, b: int) -> float:
        pairs = list(zip(L[a], A[:, b], strict=True))
        return dot(pairs, FINE / 1000 * max(f.norm * g.norm for f, g in pairs)).norm

    LA = _matrix(product, 2 * d, d)
    return Frame(
        _matrix(lambda a, b: L[a, b].norm, 2 * d, d),
        inflated(_matrix(lambda a, b: A[a, b].norm, d, d) @ series),
        np.roll(inflated(LA @ series), d, axis=0),  # J swaps the rows of q and p
    )


def neumann(matrix: np.ndarray) -> np.ndarray:
    """A bound on I + M + M^2 + ..., for a matrix M >= 0.

    The series converges if v = (I - M)^-1 (1, ..., 1) is positive, for then M v < v.
    """
    identity = arb_mat(np.eye(len(matrix)).tolist())
    inverse = (identity - arb_mat(matrix.tolist())).inv(nonstop=True).tolist()
    if not all(sum(row) > 0 for row in inverse):
        raise Unproved("L^T L was not shown to be invertible")
    return np.array([[upper(abs(entry)) for entry in row] for row in inverse])


def dot(pairs: list[tuple[Series, Series]], accuracy: float = 0) -> Series:
    """The sum of the products of the pairs. Products of terms that add up to about `accuracy` are
    only bounded."""
    reach = np.max([abs(f.modes).max(axis=0) + abs(g.modes).max(axis=0) for f, g in pairs], axis=0)
    box = (2 * reach + 1).tolist()
    weights(pairs[0][0].strip, reach[None])  # refuses weights that could lift an underflow
    if prod(box) > LARGEST_BOX:
        raise Unproved("the spectrum of DK is too wide")
    strides = np.array([prod(box[j + 1 :]) for j in range(len(box))])
    total = np.zeros(prod(box))
    skipped = 0.0
    for f, g in pairs:
        order = np.argsort(-g.sizes, kind="stable")
        counts, left = _partners(f.sizes, g.sizes[order], accuracy / len(pairs))
        terms = (f.modes + reach) @ strides, f.values, g.modes[order] @ strides, g.values[order]
        _convolve(total, *terms, counts)
        skipped += left
    rounding = sum(len(f.values) * len(g.values) for f, g in pairs) * 2.0**-52
    error = sum(f.error * g.norm + f.norm * g.error + rounding * f.norm * g.norm for f, g in pairs)
    places = np.union1d(np.flatnonzero(total), [reach @ strides])
    modes = np.transpose(np.unravel_index(places, box)) - reach
    return Series(pairs[0][0].strip, modes, total[places], inflated(error + skipped))


def _partners(sizes: np.ndarray, falling: np.ndarray, accuracy: float) -> tuple[np.ndarray, float]:
    """How many of the falling sizes each size must multiply, and the sum of the other products."""
    tails = np.append(np.cumsum(falling[::-1])[::-1], 0)
    for least in accuracy * 0.25 ** np.arange(20):
        counts = np.searchsorted(-falling, -least / (sizes + TINY), "right")
        if (left := sizes @ tails[counts]) <= accuracy:
            break
    return counts, left


def _tangent(candidate: Candidate, strip: Strip, accuracy: float) -> np.ndarray:
    """The rows of Dq, and those of Dp / i, whose Fourier coefficients are real."""
    d, factors = candidate.dimension, candidate.chart.factors
    winding = candidate.torus.winding @ candidate.chart.basis
    modes, terms, tails, _ = candidate.head(
        strip, accuracy / (4 * factors.max()), 10 * MOST_TERMS, derivatives=True
    )

    def entry(row: int, angle: int) -> Series:
        half = Series(strip, modes, terms[1 + angle, row % d] / 2, tails[1 + angle, row % d] / 2)
        mirrored, factor = replace(half, modes=-modes), Series.constant(strip, factors[row])
        others = [mirrored, Series.constant(strip, winding[row, angle])] if row < d else [-mirrored]
        return dot([(factor, part) for part in (half, *others)]).truncated(accuracy)

    return _matrix(entry, 2 * d, d)


def _matrix(entry: Callable[[int, int], Any], rows: int, columns: int) -> np.ndarray:
    entries = parallel.each(lambda place: entry(*place), np.ndindex(rows, columns))
    return np.reshape(entries, (rows, columns))


@compiled
def _convolve(
    total: np.ndarray,
    places: np.ndarray,
    f: np.ndarray,
    shifts: np.ndarray,
    g: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(len(f)):
        for j in range(counts[i]):
            total[places[i] + shifts[j]] += f[i] * g[j]
