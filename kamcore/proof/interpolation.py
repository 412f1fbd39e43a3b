"""Enclose a function of K on a real grid, and bound its distance from its interpolant.

The distance of f from its trigonometric interpolant If is the aliasing error. For each angle i it
has a term factor_i F_i, where F_i bounds |f| on a strip that is wide along that angle. See
docs/proof.md, "Aliasing" and "Values on a grid".
"""

from collections.abc import Iterator, Sequence
from math import prod
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.balls import SLACK
from kamcore.arithmetic.exact import PRECISION, Arb, cos_sin
from kamcore.arithmetic.limbs import TWO_PI
from kamcore.models.structure import EVEN, ODD, parities
from kamcore.proof.candidate import Candidate, Strip, Unproved, inflated, upper
from kamcore.tapes.in_balls import Balls, evaluate
from kamcore.tapes.tape import Tape

GRID_ACCURACY = 1e-13  # of K and DK on the grid, unless the proof's parameters give another
MOST_POINTS = 1 << 26
LARGEST_BOX = 1 << 22  # of modes
BLOCK_POINTS, BLOCK_MODES = 1 << 15, 1 << 21  # So many are evaluated, or transformed, at a time.
LONGEST_AXIS = 1 << 13  # whose transform is taken, since that is a product with a matrix


def rms_aliasing(inner: Strip, strips: Sequence[Strip], grid: Sequence[int]) -> np.ndarray:
    """Return factors with ||f - If|| <= sum_i factor_i F_i, if |f| <= F_i on `strips[i]`.

    The norm is the weighted Euclidean norm of the coefficients on the inner strip (docs/proof.md,
    "Aliasing"). A factor is infinite if its strip does not hold the inner one, or if its axis has
    too few points.
    """
    d, factors = len(inner), np.full(len(inner), np.inf)
    for axis, (strip, size) in enumerate(zip(strips, grid, strict=True)):
        q = ((Arb(inner[axis]) - strip[axis]) * size / 2).exp()
        ratio = ((Arb(5) / 3) ** (d - 1)).sqrt() * q * q
        if ratio < 1 and all(np.greater_equal(strip, inner)):
            factors[axis] = upper(rms_constant(d) * q / (1 - ratio))
    return inflated(factors)


def rms_constant(d: int) -> Arb:
    """Return the constant of `rms_aliasing`, for the corners of a strip and the boxes of modes."""
    return Arb(2**d).sqrt() * (1 + Arb(2 * 3 ** (d - 1)).sqrt())


def sum_aliasing(rho: float, strip: Strip, axis: int, size: int) -> Arb:
    """Return one angle's factor in |f - If|_rho <= sum_i factor_i F_i, for the weighted sum.

    F_i bounds |f| on `strip`, which must be wider than rho in every angle. A mode with
    |k_axis| >= size / 2 counts twice: it is missing from If, and appears again on a mode of no
    larger weight. The modes with one k_axis and one choice of the other signs are summed by
    Bessel's inequality (docs/proof.md, "Aliasing").
    """
    gaps = [Arb(width) - rho for width in strip]
    if not all(gap > 0 for gap in gaps):
        raise Unproved("each strip must be wider than rho")
    gap = gaps.pop(axis)
    across = prod(((g / 2).coth() for g in gaps), start=Arb(1)).sqrt()
    return 4 * (-gap * size / 2).exp() / (1 - (-gap).exp()) * across


class GridValues(NamedTuple):
    """Real balls that contain one function at the points of a grid."""

    centres: np.ndarray
    radius: float  # the largest of the radii
    mean_radius: float
    rms_radius: float

    @property
    def mean(self) -> Arb:
        """A ball that contains the mean of the function over the grid."""
        sums, grid = self.centres, self.centres.shape
        for _ in grid[1:]:
            sums = sums.sum(axis=-1)
        rounding = sum(grid[1:]) * 2.0**-52 * abs(self.centres).mean()
        error = float(inflated(self.mean_radius + rounding))
        return sum(map(Arb, sums.tolist()), Arb(0)) / prod(grid) + Arb(0, error)

    def transform_sizes(self) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """Yield blocks of modes m, and bounds on |c_m| for the discrete transform of the centres.

        A block is the product of one array of indices for each axis, and each mode of the grid is
        in one block. A bound includes the transform's rounding (docs/proof.md, "Values on a grid"),
        and holds only within an `inflated` sum.
        """
        grid = self.centres.shape
        half, (first, *others) = grid[0] // 2, [np.arange(n) - n // 2 for n in grid]
        if max(grid) > LONGEST_AXIS or any(size % 2 for size in grid):
            yield [first, *others], np.full(grid, np.inf)
            return
        matrices = [fourier_matrix(size // 2, size)[:-1].conj() for size in grid]
        rounding = sum(n + 2 for n in grid) * SLACK * parallel.largest(self.centres)
        for rows in parallel.pieces(half + 1, max(2, BLOCK_MODES // prod(grid[1:]))):
            waves = np.ascontiguousarray(matrices[0][rows].T).view(float)
            series = np.tensordot(self.centres, waves, (0, 0)).view(complex)
            for matrix in matrices[1:]:
                series = np.tensordot(series, matrix, (0, 1))
            sizes = (abs(series.real) + abs(series.imag)) / prod(grid) + rounding
            yield [first[rows], *others], sizes
            # The centres are real, so |c_-m| = |c_m|. The index -n / 2 is its own mirror image.
            if (has_mirror := first[rows] % half != 0).any():
                mirrored = [np.append(m[0], -m[1:]) for m in others]
                yield [-first[rows][has_mirror], *mirrored], sizes[has_mirror]


def enclose_on_grid(
    candidate: Candidate, tape: Tape, grid: tuple[int, ...], accuracy: float = GRID_ACCURACY
) -> Iterator[GridValues]:
    """Enclose each output of a tape of K, or of K and DK Q, at the points of a real grid.

    The outputs must be even in theta, so that only half of the slabs are evaluated and kept
    (docs/proof.md, "Values on a grid").
    """
    d = candidate.dimension
    signs = [ODD] * d + [EVEN] * d + [EVEN] * d * d + [ODD] * d * d
    if set(parities(tape, signs)) != {EVEN}:
        raise Unproved("a function is not even")
    slabs = SlabEvaluator(candidate, tape, grid, accuracy)
    halves = np.empty((len(tape.outputs), grid[0] // 2 + 1, *grid[1:]))
    mirrored: Any = np.ix_(*(-np.arange(n) % n for n in grid[1:]))

    def slab(k: int) -> np.ndarray:
        return slabs(k, halves[:, k].reshape(len(halves), -1))

    def whole(half: np.ndarray) -> np.ndarray:
        centres = np.empty(grid)
        for k, values in enumerate(half):
            centres[-k] = values[mirrored]
            centres[k] = values
        return centres

    # The threads share the work on a large slab, so that the memory does not grow with them.
    ks = range(halves.shape[1])
    radii = np.array(list(map(slab, ks)) if len(slabs.pieces) > 8 else parallel.each(slab, ks))
    means = np.tensordot([2 if 2 * k % grid[0] else 1 for k in ks], radii[:, 1:], 1) / prod(grid)
    moments = radii[:, 0].max(axis=0), means[0], np.sqrt(means[1])
    return map(GridValues, map(whole, halves), *inflated(np.array(moments)))


class SlabEvaluator:
    """Evaluates a tape of K on a slab: the grid points with one value of the first angle."""

    def __init__(
        self,
        candidate: Candidate,
        tape: Tape,
        grid: tuple[int, ...],
        accuracy: float = GRID_ACCURACY,
    ) -> None:
        d, self._tape = candidate.dimension, candidate.with_winding(tape)
        modes, terms, tails, _ = candidate.leading_terms(
            [0] * d, accuracy, LARGEST_BOX, tape.inputs > 2 * d
        )
        max_index = abs(modes).max(axis=0)
        if prod(grid) > MOST_POINTS or prod((2 * max_index + 1).tolist()) > LARGEST_BOX:
            raise Unproved("it needs too many points")
        self._box = np.zeros((len(terms), d, *np.roll(2 * max_index + 1, -1)))  # first angle last
        self._box[:, :, *np.roll(modes + max_index, -1, axis=1).T] = terms
        self._angles = [[float(TWO_PI * k / n) for k in range(n)] for n in grid]
        self._matrices = list(map(fourier_matrix, max_index, grid))
        # Each exp(i m theta) has modulus 1, so a sum errs by a multiple of the sum of its |terms|.
        errors = inflated(tails + (2 * max_index + 2).sum() * SLACK * abs(terms).sum(axis=2))
        self._radius = np.append(np.full(d, 8 * SLACK), _state_rows(errors, errors, errors))
        rows = max(1, BLOCK_POINTS // prod(grid[2:]))
        self.pieces = parallel.pieces(prod(grid[1:2]), rows)  # of the second axis, if there is one

    def __call__(self, k: int, centres: np.ndarray) -> np.ndarray:
        """Fill in the centres (outputs, points) of balls that contain the outputs on slab k.

        Return three rows: the largest of each output's radii, their sum, and that of their squares.
        """
        (first, *angles), (orders, d) = self._angles, self._box.shape[:2]
        waves = self._matrices[0][:, [k]].view(float)
        series = np.tensordot(self._box, waves, 1).view(complex)

        def enclose(piece: slice) -> list[np.ndarray]:
            z, cuts = series, [piece, *[slice(None)] * d]
            for matrix, cut in zip(self._matrices[1:], cuts, strict=False):
                z = np.tensordot(z, matrix[:, cut], (2, 0))
            z, axes = z.reshape(orders, d, -1), map(getitem, angles, cuts)
            theta = np.reshape(np.meshgrid(first[k], *axes, indexing="ij"), (d, -1))
            centre = np.vstack([theta, _state_rows(z.real, z.imag, -z.imag)])
            radius = np.broadcast_to(self._radius[:, None], centre.shape)
            centre, radius = evaluate(self._tape, Balls(centre, radius))
            if not np.isfinite(radius).all():
                raise Unproved("the torus comes too close to a singularity")
            width = centres.shape[1] // self.pieces[-1].stop
            centres[:, piece.start * width : piece.stop * width] = centre.real
            return [radius.max(axis=1), radius.sum(axis=1), (radius * radius).sum(axis=1)]

        radii = np.array(parallel.each(enclose, self.pieces))
        return np.vstack([radii[:, 0].max(axis=0), radii[:, 1:].sum(axis=0)])


def grid_memory(outputs: int, grid: tuple[int, ...]) -> int:
    """Estimate the bytes of `enclose_on_grid`, and of transforming one output at a time."""
    return (4 * outputs + 24) * prod(grid)


def fits_in_box(candidate: Candidate, accuracy: float) -> bool:
    """Return whether the modes that DK needs for this accuracy fit in `LARGEST_BOX`."""
    modes = candidate.leading_terms([0] * candidate.dimension, accuracy, LARGEST_BOX, True).modes
    return prod((2 * abs(modes).max(axis=0) + 1).tolist()) <= LARGEST_BOX


def fourier_matrix(max_index: int, size: int) -> np.ndarray:
    """Return exp(i m theta), with rows for |m| <= max_index and columns for the grid's angles."""
    roots = np.array([complex(*cos_sin(k, size, PRECISION)) for k in range(size)])
    return roots[np.outer(np.arange(-max_index, max_index + 1), np.arange(size)) % size]


def _state_rows(cos: np.ndarray, sin: np.ndarray, minus_sin: np.ndarray) -> np.ndarray:
    """Stack q, p, Dq and Dp row by row, given the sums of the terms times cos, sin and -sin."""
    derivatives = np.concatenate([cos[1:], minus_sin[1:]], axis=1).swapaxes(0, 1)
    return np.concatenate([sin[0], cos[0], *derivatives])
