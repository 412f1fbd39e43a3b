"""The mean torsion: its mean over a real grid in balls, widened by the aliasing."""

from collections.abc import Sequence
from math import prod

import numpy as np
from flint import acb, arb, ctx, fmpq

from kamcore import parallel
from kamcore.arithmetic.balls import SLACK
from kamcore.proof.candidate import Candidate, Unproved, inflated, upper
from kamcore.proof.cover import OVERSHOOT, Composition, supremum
from kamcore.proof.diophantine import PRECISION
from kamcore.proof.frame import bound_frame
from kamcore.tapes.in_balls import Balls, evaluate
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry

ACCURACY = 1e-13  # of K and DK on the grid
MOST_POINTS = 1 << 26
LARGEST_BOX = 1 << 22


def mean_torsion(
    candidate: Candidate, widths: Sequence[float], grid: tuple[int, ...], accuracy: float
) -> np.ndarray:
    """Enclose <T> in Arb balls.

    Summing along one angle in place of integrating picks up the modes n k, k != 0, of that angle.
    If |T| <= F while that angle alone has |Im| <= w, they add at most 2 F / (exp(w n) - 1).
    """
    d, model = candidate.dimension, candidate.torus.model

    def hessian(z: np.ndarray) -> np.ndarray:
        return geometry.hessian(model.hamiltonian(*np.split(z[: 2 * d], 2)), z[: 2 * d])

    twist = trace(lambda z: geometry.twist(hessian(z)), 2 * d)
    aliased = np.zeros((d, d))
    for strip, width, size in zip(np.diag(widths).tolist(), widths, grid, strict=True):
        N = bound_frame(candidate, strip).normal
        T_h = supremum(Composition(candidate, twist, strip, accuracy), OVERSHOOT).reshape(2 * d, -1)
        aliased += upper(2 / (arb(width) * size).expm1()) * inflated(N.T @ T_h @ N)

    tape = trace(lambda z: geometry.torsion(z[2 * d :].reshape(-1, d), hessian(z)), 2 * d * (d + 1))
    means = zip(grid_mean(candidate, tape, grid), inflated(aliased).flat, strict=True)
    return np.reshape([mean + arb(0, error) for mean, error in means], (d, d))


def grid_mean(candidate: Candidate, tape: Tape, grid: tuple[int, ...]) -> list[arb]:
    """Enclose the mean over the grid of each output of a tape of K and DK."""
    d, tape = candidate.dimension, candidate.with_winding(tape)
    modes, terms, tails = candidate.head([0] * d, ACCURACY, LARGEST_BOX, derivatives=True)
    reach = abs(modes).max(axis=0)
    if prod(grid) > MOST_POINTS or prod((2 * reach + 1).tolist()) > LARGEST_BOX:
        raise Unproved("it needs too many points")
    box = np.zeros((1 + d, d, *(2 * reach + 1)))
    box[:, :, *(modes + reach).T] = terms
    with ctx.workprec(PRECISION):  # so that only the rounding to float64 counts
        first, *angles = ([float(arb.pi() * 2 * k / n) for k in range(n)] for n in grid)
        waves = list(map(_waves, reach, grid))
    # The waves have modulus 1, so each sum errs by a multiple of the sum of its |terms|.
    errors = inflated(tails + (2 * reach + 2).sum() * SLACK * abs(terms).sum(axis=2))
    radius = np.append(np.full(d, 8 * SLACK), _arranged(errors, errors, errors))

    def slab_sums(k: int) -> tuple[np.ndarray, np.ndarray]:
        z = np.tensordot(box, waves[0][:, [k]].view(float), (2, 0)).view(complex)
        for wave in waves[1:]:
            z = np.tensordot(z, wave, (2, 0))
        z = z.reshape(1 + d, d, -1)
        theta = np.reshape(np.meshgrid(first[k], *angles, indexing="ij"), (d, -1))
        centre = np.vstack([theta, _arranged(z.real, z.imag, -z.imag)])
        values = evaluate(tape, Balls(centre, np.broadcast_to(radius[:, None], centre.shape)))
        spread = values.radius + centre.shape[1] * 2.0**-52 * values.magnitude  # of the sum, too
        return values.centre.real.sum(axis=1), inflated(spread.sum(axis=1))

    sums = np.array(parallel.each(slab_sums, range(grid[0])))
    if not np.isfinite(sums).all():
        raise Unproved("the torus comes too close to a singularity")
    return [sum(map(arb, *output), arb(0)) / prod(grid) for output in sums.T]


def _waves(reach: int, size: int) -> np.ndarray:
    """exp(i m theta) for |m| <= reach and the angles of a grid."""
    roots = np.array([complex(acb(fmpq(2 * k, size)).exp_pi_i()) for k in range(size)])
    return roots[np.outer(np.arange(-reach, reach + 1), np.arange(size)) % size]


def _arranged(cos: np.ndarray, sin: np.ndarray, minus_sin: np.ndarray) -> np.ndarray:
    """q, p, Dq and Dp row by row, from the sums of a head's terms times cos, sin and -sin."""
    derivatives = np.concatenate([cos[1:], minus_sin[1:]], axis=1).swapaxes(0, 1)
    return np.concatenate([sin[0], cos[0], *derivatives])
