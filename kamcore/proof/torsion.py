"""The mean torsion: its mean over a real grid in balls, widened by the aliasing."""

from collections.abc import Sequence
from fractions import Fraction
from math import prod

import numpy as np
from flint import arb, arb_mat

from kamcore import parallel
from kamcore.proof.candidate import Candidate, Unproved, inflated, upper
from kamcore.proof.cover import OVERSHOOT, Composition, supremum
from kamcore.proof.frame import bound_frame
from kamcore.proof.points import ACCURACY, Slabs
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry


def bound_torsion(
    candidate: Candidate, axis: int, width: float, accuracy: float, overshoot: float = OVERSHOOT
) -> np.ndarray:
    """Bound N^T T_h N where one angle has |Im| <= width, and the others are real."""
    d = candidate.dimension
    strip = [width * (j == axis) for j in range(d)]
    N = bound_frame(candidate, strip).normal
    twist = Composition(candidate, twist_tape(candidate), strip, accuracy)
    return inflated(N.T @ supremum(twist, overshoot).reshape(2 * d, -1) @ N)


def mean_torsion(
    candidate: Candidate,
    widths: Sequence[float],
    sizes: Sequence[np.ndarray],
    grid: tuple[int, ...],
    accuracy: float = ACCURACY,
) -> np.ndarray:
    """Enclose <N^T T_h N> in Arb balls, given `bound_torsion` for each angle and its width.

    Summing along one angle in place of integrating picks up the modes n k, k != 0, of that angle.
    If |T| <= F while that angle alone has |Im| <= w, they add at most 2 F / (exp(w n) - 1).
    """
    d = candidate.dimension
    aliased = np.zeros((d, d))
    for width, size, count in zip(widths, sizes, grid, strict=True):
        aliased += upper(2 / (arb(width) * count).expm1()) * size
    factors = np.array([[Fraction(factor)] for factor in candidate.chart.factors])

    def torsion(z: np.ndarray) -> np.ndarray:
        tangent = factors * z[2 * d :].reshape(-1, d)
        return geometry.torsion(tangent, _hessian(candidate, z[: 2 * d]))

    means = grid_mean(candidate, trace(torsion, 2 * d * (d + 1)), grid, accuracy)
    pairs = zip(means, inflated(aliased).flat, strict=True)
    return np.reshape([mean + arb(0, error) for mean, error in pairs], (d, d))


def bound_inverse(torsion: np.ndarray) -> np.ndarray:
    """Bound the entries of the inverse of every matrix in these balls."""
    inverse = arb_mat(torsion.tolist()).inv(nonstop=True).tolist()
    bound = np.array([[upper(abs(entry)) for entry in row] for row in inverse])
    if not np.isfinite(bound).all():
        raise Unproved("it was not shown to be invertible")
    return bound


def grid_mean(
    candidate: Candidate, tape: Tape, grid: tuple[int, ...], accuracy: float = ACCURACY
) -> list[arb]:
    """Enclose the mean over the grid of each output of a tape of K and DK Q."""
    slabs = Slabs(candidate, tape, grid, accuracy)

    def slab_sums(k: int) -> tuple[np.ndarray, np.ndarray]:
        values = slabs(k)
        spread = values.radius + prod(grid[1:]) * 2.0**-52 * values.magnitude  # of the sum, too
        return values.centre.real.sum(axis=1), inflated(spread.sum(axis=1))

    sums = np.array(parallel.each(slab_sums, range(grid[0])))
    return [sum(map(arb, *output), arb(0)) / prod(grid) for output in sums.T]


def twist_tape(candidate: Candidate) -> Tape:
    return trace(lambda z: geometry.twist(_hessian(candidate, z)), 2 * candidate.dimension)


def _hessian(candidate: Candidate, state: np.ndarray) -> np.ndarray:
    return candidate.chart.hessian(candidate.torus.model.hamiltonian(*np.split(state, 2)), state)
