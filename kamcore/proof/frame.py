"""Bound the frame L = DK Q, B = (L^T L)^-1 and N = J L B on a strip.

The matrices are in the scaled variables of the candidate's chart. Their entries nearly cancel, so
balls would lose too much, and Fourier series are multiplied instead. The weighted sum
|f| = sum_m |f_m| exp(sum_j strip_j |m_j|) bounds the supremum of f, and |f g| <= |f| |g|. See
docs/proof.md, "The frame".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.arithmetic import exact
from kamcore.arithmetic.balls import TINY
from kamcore.arithmetic.compiling import compiled
from kamcore.fourier.grid import Grid, fast_size
from kamcore.proof.candidate import (
    Candidate,
    Strip,
    Unproved,
    exponentials,
    inflated,
    leading_indices,
    upper,
    weights,
)
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import trace
from kamcore.torus import geometry

MOST_TERMS = 20_000  # of one series
LARGEST_BOX = 1 << 26  # of modes, for a product of series
DEFECT = 0.005  # that each truncation may add to the residual R = I - M^T M A of the inverse

FEW_POINTS, MOST_POINTS = 1 << 20, 1 << 24  # of the grid on which the inverse is guessed
# The guess takes K to the first of these accuracies that needs few points, or else to the last.
ACCURACIES = 1e-9, 1e-8, 1e-7, 1e-6, 1e-5

Terms = tuple[np.ndarray, np.ndarray]  # modes and their coefficients


@dataclass(frozen=True)
class EnclosedSeries:
    """A function f with |f - sum_m values_m exp(i m . theta)| <= error in the weighted sum."""

    strip: Strip
    modes: np.ndarray
    values: np.ndarray  # real
    error: float = 0

    @classmethod
    def constant(cls, strip: Strip, value: float) -> EnclosedSeries:
        return cls(strip, np.zeros((1, len(strip)), int), np.array([float(value)]))

    @cached_property
    def sizes(self) -> np.ndarray:
        return abs(self.values) * weights(self.strip, self.modes)

    @cached_property
    def norm(self) -> float:
        """An upper bound on the weighted sum |f|."""
        return inflated(self.sizes.sum() + self.error)

    def __neg__(self) -> EnclosedSeries:
        return replace(self, values=-self.values)

    def truncated(self, accuracy: float) -> EnclosedSeries:
        """Move the smallest terms, which add up to about `accuracy`, into the error."""
        kept = leading_indices(self.sizes, accuracy, MOST_TERMS)
        error = inflated(np.delete(self.sizes, kept).sum() + self.error)
        return EnclosedSeries(self.strip, self.modes[kept], self.values[kept], error)


class FrameBounds(NamedTuple):
    """Bounds on the modulus of each entry of L, B and N on a strip."""

    tangent: np.ndarray
    inverse_gram: np.ndarray
    normal: np.ndarray


def bound_frame(candidate: Candidate, strip: Strip) -> FrameBounds:
    """Bound L, B and N entry by entry on the strip, and show that L^T L is invertible there.

    For a guessed constant matrix P, M = L P is well conditioned and so needs few terms. For a guess
    A of C = (M^T M)^-1, put R = I - M^T M A. Then B = P C P^T and L B = M C P^T, and for X = P or
    X = M

        |X C P^T| <= |X A P^T| + |X A| (I - |R|)^-1 |R| |P|^T.

    This holds whatever P and A are (docs/proof.md, "The frame").
    """
    d, (P, guess, accuracy) = candidate.dimension, guess_inverse_gram(candidate, strip, DEFECT)
    A = _matrix(lambda a, b: EnclosedSeries(strip, *guess[a][b]), d, d)
    mixing = _matrix(lambda a, b: EnclosedSeries.constant(strip, P[a, b]), d, d)
    L = _tangent(candidate, strip, accuracy / abs(P).sum(axis=0).max())
    M = _product(L, mixing, accuracy)
    G = _product(np.vstack([M[:d], -M[d:]]).T, M, accuracy)  # i^2 = -1
    identity = _matrix(lambda a, b: EnclosedSeries.constant(strip, int(a == b)), d, d)
    R = _norms(_product(np.hstack([G, -identity]), np.vstack([A, identity]), DEFECT / 10))
    rest = inflated(neumann(R) @ R @ abs(P).T)  # R + R^2 + ..., times P^T

    def bound(left: np.ndarray) -> np.ndarray:
        """Bound the entries of X C P^T, for X = left."""
        approximate = _product(left, A, DEFECT / 10 * _norms(left).max(axis=1, keepdims=True))
        return inflated(_norms(_product(approximate, mixing.T)) + _norms(approximate) @ rest)

    return FrameBounds(_norms(L), bound(mixing), np.roll(bound(M), d, axis=0))  # J swaps q and p


def neumann(matrix: np.ndarray) -> np.ndarray:
    """Return an upper bound on I + M + M^2 + ..., for a matrix M >= 0.

    The series converges if v = (I - M)^-1 (1, ..., 1) is positive, for then M v < v.
    """
    inverse = exact.inverse(exact.balls(np.eye(len(matrix))) - exact.balls(matrix))
    if not all(sum(row) > 0 for row in inverse):
        raise Unproved("L^T L was not shown to be invertible")
    return np.array([[upper(abs(entry)) for entry in row] for row in inverse])


def sum_of_products(
    pairs: list[tuple[EnclosedSeries, EnclosedSeries]], accuracy: float = 0
) -> EnclosedSeries:
    """Enclose the sum of f g over the pairs (f, g), by direct convolution.

    The error covers f.error |g| + |f| g.error, the rounding, and the smallest products of terms,
    which add up to about `accuracy` and are not formed (docs/proof.md, "The frame").
    """
    max_index = np.max(
        [abs(f.modes).max(axis=0) + abs(g.modes).max(axis=0) for f, g in pairs], axis=0
    )
    box = (2 * max_index + 1).tolist()
    weights(pairs[0][0].strip, max_index[None])  # refuses weights that could lift an underflow
    if prod(box) > LARGEST_BOX:
        raise Unproved("the spectrum of DK is too wide")
    strides = np.array([prod(box[j + 1 :]) for j in range(len(box))])
    total = np.zeros(prod(box))
    skipped = 0.0
    for f, g in pairs:
        order = np.argsort(-g.sizes, kind="stable")
        counts, left = _product_counts(f.sizes, g.sizes[order], accuracy / len(pairs))
        terms = (f.modes + max_index) @ strides, f.values, g.modes[order] @ strides, g.values[order]
        _convolve(total, *terms, counts)
        skipped += left
    rounding = sum(len(f.values) * len(g.values) for f, g in pairs) * 2.0**-52
    error = sum(f.error * g.norm + f.norm * g.error + rounding * f.norm * g.norm for f, g in pairs)
    is_occupied = total != 0
    is_occupied[max_index @ strides] = True  # so that there is a term
    positions = np.flatnonzero(is_occupied)
    modes = np.transpose(np.unravel_index(positions, box)) - max_index
    return EnclosedSeries(pairs[0][0].strip, modes, total[positions], inflated(error + skipped))


def _product_counts(
    sizes: np.ndarray, falling: np.ndarray, accuracy: float
) -> tuple[np.ndarray, float]:
    """Return how many of the `falling` sizes each of the `sizes` must be multiplied by.

    The second result is the sum of all the products that are then left out.
    """
    tails = np.append(np.cumsum(falling[::-1])[::-1], 0)
    rising, inverses = -falling, -1 / (sizes + TINY)
    for least in accuracy / max(len(sizes), len(falling)) * 0.125 ** np.arange(12):
        counts = np.searchsorted(rising, least * inverses, "right")
        if (left := sizes @ tails[counts]) <= accuracy:
            break
    return counts, left


def _tangent(candidate: Candidate, strip: Strip, accuracy: float) -> np.ndarray:
    """Enclose L, with the rows of Dp divided by i so that all Fourier coefficients are real."""
    d, factors = candidate.dimension, candidate.chart.factors
    winding = candidate.torus.winding @ candidate.chart.basis
    modes, terms, tails, _ = candidate.leading_terms(
        strip, accuracy / (4 * factors.max()), 10 * MOST_TERMS, derivatives=True
    )

    def entry(row: int, angle: int) -> EnclosedSeries:
        half = EnclosedSeries(
            strip, modes, terms[1 + angle, row % d] / 2, tails[1 + angle, row % d] / 2
        )
        mirrored, factor = replace(half, modes=-modes), EnclosedSeries.constant(strip, factors[row])
        others = (
            [mirrored, EnclosedSeries.constant(strip, winding[row, angle])]
            if row < d
            else [-mirrored]
        )
        return sum_of_products([(factor, part) for part in (half, *others)]).truncated(accuracy)

    return _matrix(entry, 2 * d, d)


def _product(left: np.ndarray, right: np.ndarray, accuracy: Any = 0) -> np.ndarray:
    """Enclose the product of two matrices of series. Each entry may lose about its `accuracy`."""
    losses = np.broadcast_to(accuracy, (len(left), right.shape[1]))

    def entry(a: int, b: int) -> EnclosedSeries:
        pairs = list(zip(left[a], right[:, b], strict=True))
        return sum_of_products(pairs, losses[a, b] / 2).truncated(losses[a, b] / 2)

    return _matrix(entry, *losses.shape)


def _norms(matrix: np.ndarray) -> np.ndarray:
    return np.reshape([entry.norm for entry in matrix.flat], matrix.shape)


def _matrix(entry: Callable[[int, int], Any], rows: int, columns: int) -> np.ndarray:
    """Return the matrix of entry(row, column), computed on all threads."""
    entries = parallel.each(lambda place: entry(*place), np.ndindex(rows, columns))
    return np.reshape(entries, (rows, columns))


@compiled
def _convolve(
    total: np.ndarray,
    positions: np.ndarray,
    f: np.ndarray,
    shifts: np.ndarray,
    g: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(len(f)):
        for j in range(counts[i]):
            total[positions[i] + shifts[j]] += f[i] * g[j]


class ApproximateInverse(NamedTuple):
    """The guesses P and A of `bound_frame`."""

    mixing: np.ndarray  # a matrix P for which the columns of L P are orthonormal in the mean
    inverse: list[list[Terms]]  # the leading terms of each entry of (P^T L^T L P)^-1
    accuracy: float  # to which L P must be enclosed to go with them


def guess_inverse_gram(candidate: Candidate, strip: Strip, defect: float) -> ApproximateInverse:
    """Guess P and A in floating point. Each truncation may add about `defect` to the residual R.

    The result need not be right: `bound_frame` encloses R, so a poor guess only loosens its bounds.
    """
    d, chart = candidate.dimension, candidate.chart
    for accuracy in ACCURACIES:
        leading = candidate.leading_terms(strip, accuracy, 10**6, derivatives=False)
        grid = Grid(tuple(map(fast_size, 3 * abs(leading.modes).max(axis=0) + 48 // d)))
        if grid.size <= FEW_POINTS:
            break
    if grid.size > MOST_POINTS:
        raise Unproved("the spectrum of DK is too wide")
    torus = replace(candidate.torus, modes=leading.modes, coefficients=leading.terms)
    tangent = np.reshape(torus.tangents(grid), (2 * d, d, -1))
    for row, factor in zip(tangent, chart.factors, strict=True):
        row[:] = factor * chart.basis.T @ row
    sizes, axes = np.linalg.eigh(sum(row @ row.T for row in tangent) / tangent.shape[-1])
    if not sizes.min() > 0:
        raise Unproved("L^T L is singular")
    mixing = axes / np.sqrt(sizes) @ axes.T
    for row in tangent:
        row[:] = mixing.T @ row
    triangle, scale = np.triu_indices(d), parallel.largest(tangent)
    tape = trace(lambda z: geometry.inverse_gram(z.reshape(-1, d))[triangle], 2 * d * d)
    if not np.isfinite(values := evaluate(tape, tangent.reshape(2 * d * d, -1))).all():
        raise Unproved("L^T L is singular")
    del tangent, row
    series = grid.series(values, np.zeros_like(values)).reshape(len(values), -1)
    noise = 1e-14 * parallel.largest(series)  # The strip would magnify it.
    weight = reduce(np.multiply.outer, exponentials(strip, map(np.ravel, grid.modes))).ravel()

    def leading_terms(entry: np.ndarray) -> tuple[Terms, float]:
        entry *= abs(entry) > noise
        sizes = abs(entry) * weight
        kept = leading_indices(sizes, defect / scale**2, MOST_TERMS)
        modes = np.transpose(grid.modes_at(np.unravel_index(kept, grid.shape)))
        return (modes, entry[kept]), sizes.sum()

    terms, norms = zip(*map(leading_terms, series), strict=True)
    numbers = np.zeros((d, d), int)
    numbers[triangle] = range(len(series))
    numbers = geometry.symmetric(numbers)
    norm = np.take(norms, numbers).sum(axis=1).max()
    inverse = [[terms[i] for i in row] for row in numbers]
    return ApproximateInverse(mixing, inverse, defect / (d * scale * norm))
