"""Enclose the mean of the torsion T = N^T T_h N, and bound its root mean square on a strip.

T is evaluated in balls on a real grid, and bounds on wider strips limit the aliasing. See
docs/proof.md, "The torsion".
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from kamcore.arithmetic import exact
from kamcore.arithmetic.exact import Arb
from kamcore.proof.candidate import (
    Candidate,
    Strip,
    Unproved,
    endpoints,
    exponentials,
    inflated,
    upper,
)
from kamcore.proof.cover import ALIASING_OVERESTIMATE, Composition, supremum
from kamcore.proof.frame import bound_frame
from kamcore.proof.interpolation import (
    GRID_ACCURACY,
    GridValues,
    enclose_on_grid,
    grid_memory,
    rms_aliasing,
)
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry


class Torsion(NamedTuple):
    """Enclosures of T, entry by entry."""

    mean: np.ndarray  # (d, d, low or high): intervals that contain <T>
    inverse: np.ndarray  # a bound on the inverse of <T>
    rms: np.ndarray  # a bound on the root mean square on the inner strip; it may be infinite


def widened(inner: Strip, axis: int, width: float) -> tuple[float, ...]:
    """Return the inner strip with another width along one angle."""
    return tuple(width if j == axis else other for j, other in enumerate(inner))


def bound_torsion(candidate: Candidate, strip: Strip, accuracy: float) -> np.ndarray:
    """Return F = |N|^T |T_h| |N|, so that |T| <= F on the strip, entry by entry."""
    N = bound_frame(candidate, strip).normal
    twist = Composition(candidate, twist_tape(candidate), strip, accuracy)
    return inflated(N.T @ supremum(twist, ALIASING_OVERESTIMATE).reshape(len(N), -1) @ N)


def enclose_torsion(
    candidate: Candidate,
    inner: Strip,
    widths: Sequence[float],
    sizes: Sequence[np.ndarray],
    grid: tuple[int, ...],
    accuracy: float = GRID_ACCURACY,
) -> Torsion:
    """Enclose <T>, and bound its inverse and the root mean square of T on the inner strip.

    `sizes[j]` must be the F_j of `bound_torsion` on the inner strip, `widened` to w_j along angle
    j. A sum over n_j points in place of an integral picks up the modes n_j k of that angle, so

        |<T> - mean over the grid| <= sum_j 2 F_j / (exp(w_j n_j) - 1).

    The root mean square is at most ||IT|| + ||T - IT||, for the interpolant IT (docs/proof.md, "The
    torsion").
    """
    d, strips = candidate.dimension, [widened(inner, *entry) for entry in enumerate(widths)]
    entries = enclose_on_grid(candidate, torsion_tape(candidate), grid, accuracy)
    factors = [upper(2 / (Arb(w) * n).expm1()) for w, n in zip(widths, grid, strict=True)]
    aliased = inflated(np.tensordot(factors, sizes, 1))
    rms = np.tensordot(rms_aliasing(inner, strips, grid), sizes, 1)
    mean = np.empty((d, d), object)
    for a, b, values in zip(*np.triu_indices(d), entries, strict=True):  # T is symmetric
        mean[a, b] = mean[b, a] = values.mean + Arb(0, aliased[a, b])
        rms[a, b] = rms[b, a] = inflated(rms[a, b] + _weighted_norm(values, inner))
    return Torsion(np.reshape(list(map(endpoints, mean.flat)), (d, d, 2)), bound_inverse(mean), rms)


def torsion_memory(grid: tuple[int, ...]) -> int:
    """Estimate the bytes that `enclose_torsion` takes on this grid."""
    return grid_memory(len(grid) * (len(grid) + 1) // 2, grid)


def bound_inverse(torsion: np.ndarray) -> np.ndarray:
    """Bound the entries of the inverse of every matrix in these balls."""
    bound = np.array([[upper(abs(entry)) for entry in row] for row in exact.inverse(torsion)])
    if not np.isfinite(bound).all():
        raise Unproved("it was not shown to be invertible")
    return bound


def twist_tape(candidate: Candidate) -> Tape:
    """Return the tape of T_h = S + J S J, for the Hessian S in the scaled variables."""
    return trace(lambda z: geometry.twist(_hessian(candidate, z)), 2 * candidate.dimension)


def _weighted_norm(values: GridValues, strip: Strip) -> float:
    """Bound the weighted Euclidean norm of the interpolant's coefficients, in an `inflated` sum.

    The radii of the balls pass to the coefficients by Parseval's identity.
    """
    tables = exponentials(strip, (np.arange(n // 2 + 1) for n in values.centres.shape))
    total = 0.0
    for modes, sizes in values.transform_sizes():
        factors = [table.take(np.abs(m)) for table, m in zip(tables, modes, strict=True)]
        weights = reduce(np.multiply.outer, factors)
        with np.errstate(over="ignore"):
            total += np.square(weights * sizes).sum()
    return np.sqrt(total) + prod(table.max() for table in tables) * values.rms_radius


def torsion_tape(candidate: Candidate) -> Tape:
    """Return the tape from K and DK Q to the upper triangle of T."""
    d = candidate.dimension
    factors = np.array([[Fraction(factor)] for factor in candidate.chart.factors])

    def torsion(z: np.ndarray) -> np.ndarray:
        tangent = factors * z[2 * d :].reshape(-1, d)
        return geometry.torsion(tangent, _hessian(candidate, z[: 2 * d]))[np.triu_indices(d)]

    return trace(torsion, 2 * d * (d + 1))


def _hessian(candidate: Candidate, state: np.ndarray) -> np.ndarray:
    return candidate.chart.hessian(candidate.torus.model.hamiltonian(*np.split(state, 2)), state)
