"""Bound the rounding error of the residual and of its discrete Fourier transform.

The error of a function on the grid is bounded twice: by its largest value, and by its root mean
square, which Parseval's identity carries over to the Fourier coefficients. docs/rounding.md derives
each line.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from math import frexp, ldexp, prod
from typing import Any, NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.compiling import compiled
from kamcore.arithmetic.exact import Arb, ball
from kamcore.arithmetic.fft import FFT_RANGE, transform
from kamcore.arithmetic.limbs import LIMB_BITS, LimbOverflow, from_floats, to_floats
from kamcore.arithmetic.simd import LANES, empty
from kamcore.models import structure
from kamcore.solver.residual import Residual
from kamcore.tapes.program import Code, Program
from kamcore.torus.torus import Torus

LONGEST_AXIS = 1 << 18  # for which section 6 bounds the rounding of the transform
POINTS_PER_TASK = 1 << 14  # of a thread


class RoundingError(NamedTuple):
    """Bounds on the largest error over the grid, and on the root mean square of the errors."""

    largest: Arb
    rms: Arb


def stage_error(count: int) -> Arb:
    """Return eta = (36 K + 4 S) u, the most that a stage of the transform adds to an entry's error.

    K is the count of limbs, u their ulp, and S is `FFT_RANGE` (docs/rounding.md, section 2).
    """
    return (36 * count + 4 * Arb(FFT_RANGE)) * _two(-LIMB_BITS * count)


def synthesis_error(torus: Torus, grid: tuple[int, ...], count: int) -> RoundingError:
    """Bound the error of K and DK omega as `Synthesis` gives them, each on its own scale.

    With M modes whose errors are at most eta_0, and N points (docs/rounding.md, section 3),

        largest <= 2 (M eta_0 + N eta),    rms <= 2 (sqrt(M) eta_0 + sqrt(N) eta / (sqrt(2) - 1)).
    """
    terms, d, modes = torus.coefficients.shape
    coefficient = (count + 3 * terms + 17 * d) * _two(-LIMB_BITS * count)
    points, stage = Arb(prod(grid)), stage_error(count)
    return RoundingError(
        2 * (modes * coefficient + points * stage),
        2 * (Arb(modes).sqrt() * coefficient + points.sqrt() * stage / (Arb(2).sqrt() - 1)),
    )


def output_errors(
    program: Program, peaks: np.ndarray, inputs: RoundingError
) -> list[RoundingError]:
    """Bound |computed - exact| for each output of a run of the program.

    `peaks` bounds the computed value of each step, and `inputs` the error of the inputs in limbs.
    Each branch below is a row of the table in docs/rounding.md, section 4.
    """
    steps, sizes = program.steps, [Arb(peak) for peak in peaks]
    errors: list[np.ndarray] = []  # the largest and the rms error of each step

    def exact_size(step: int) -> Arb:
        return sizes[step] + errors[step][0]

    def gap(size: Arb, what: str) -> Arb:
        if not size < 1:
            raise LimbOverflow(f"rounding cannot be bounded: {what} is not shown to be below 1")
        return 1 - size

    def term_error(factors: tuple[int, ...], limbs: int) -> Any:
        """Bound the error of one term of a sum. Each factor is first cut to the sum's limbs."""
        cuts = [_ulp(limbs) * (steps[x].window.stop > limbs) for x in factors]
        if len(factors) == 1:
            return errors[factors[0]] + cuts[0]
        a, b = factors
        rounding = min(limbs, len(steps[a].window), len(steps[b].window)) * _ulp(limbs)
        by_b = (errors[b] + cuts[1]) * (sizes[a] + cuts[0])
        return by_b + (errors[a] + cuts[0]) * exact_size(b) + rounding

    for step in steps:
        code, parameter, limbs = step.code, step.parameter, step.window.stop
        a, b, c = (*step.operands, 0, 0, 0)[:3]
        error = np.array([Arb(0), Arb(0)])  # a float input, a guess or a chosen value is exact
        if code == Code.INPUT:
            error += inputs
        elif code == Code.CONSTANT:
            error += _ulp(limbs) * bool(parameter * 2 ** (LIMB_BITS * limbs) % 1)
        elif code in (Code.COSINE, Code.SINE):
            error += _ulp(limbs)
        elif code == Code.SUM:
            for multiple, factors in step.terms:
                error += term_error(factors, limbs) * abs(multiple)
        elif code == Code.MEASURED:
            error += errors[a]
        elif code == Code.SERIES:
            coefficient, degree = parameter
            tail = exact_size(b) ** degree / gap(exact_size(b), "the variable of a series")
            error += errors[a] + _size(coefficient) * tail
        elif code == Code.SOLVED:
            slope = gap(exact_size(c).sqrt(), "an eccentricity")
            error += errors[a] + (errors[b] + sizes[b]) / slope
        errors.append(error)
    scales = map(_two, program.exponents)
    return [
        RoundingError(*errors[i] * scale) for i, scale in zip(program.outputs, scales, strict=True)
    ]


def _ulp(limbs: int) -> Arb:
    return _two(-LIMB_BITS * limbs)


def _two(exponent: int) -> Arb:
    return Arb(2) ** int(exponent)


def _size(value: Fraction | int) -> Arb:
    return ball(abs(Fraction(value)))


class ResidualTransform:
    """The discrete transform of the invariance error, slab by slab, with a bound on its rounding.

    The last axis, which runs across the slabs, is not transformed. `LimbOverflow` is raised if a
    condition of docs/rounding.md fails.
    """

    def __init__(self, residual: Residual) -> None:
        self.residual = residual
        self.torus, self.grid, self.limbs = residual.torus, residual.grid, residual.limbs
        if max(self.grid) > LONGEST_AXIS:
            raise LimbOverflow(f"rounding is bounded for up to {LONGEST_AXIS} points along an axis")
        # Half of the grid is enough only if H is even, and its angles are reduced by the period.
        structure.check(self.torus.model)
        self.sizes = np.zeros(2 * self.torus.dimension)  # the largest moduli in the slabs so far

    def rounding_bounds(self, peaks: np.ndarray, sizes: np.ndarray) -> list[Arb]:
        """Return eps_j with sum_m |computed_jm - exact_jm|^2 <= eps_j^2, for the coefficients.

        `peaks` and `sizes` must be the largest values of the program's steps and of its outputs
        over all slabs (docs/rounding.md, section 6).
        """
        d, inputs = self.torus.dimension, synthesis_error(self.torus, self.grid, self.limbs)
        errors = output_errors(self.residual.program, peaks, inputs)
        in_floats = [(d + 2) * Arb(2) ** -49 * Arb(size) + Arb(2) ** -900 for size in sizes]
        bounds = [error.rms + more for error, more in zip(errors, in_floats, strict=True)]
        return [(bounds[j] + bounds[d + j]).upper() for j in range(d)]

    def bundles(self, slabs: range) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the first index and the unscaled transforms of each bundle of slabs.

        The axes are (real or imaginary, d, slabs, terms). The conjugate of the error is
        transformed: its coefficients are real, so conjugation reverses the direction of the
        transform.
        """
        for slab, values in self.residual.bundles(slabs):
            sizes = [parallel.largest(function) for function in values]
            self.sizes = np.maximum(self.sizes, sizes)
            parts = values.reshape(2, -1, *values.shape[2:])
            np.negative(parts[1], out=parts[1])
            for axis, length in enumerate(parts.shape[2:], 2):
                lines = parts.reshape(2, -1, length, prod(parts.shape[axis + 1 :]))
                parallel.each(partial(_transform_block, lines), _blocks(lines))
            yield slab, values.reshape(2, len(values) // 2, values.shape[1], -1)


def _pieces(lines: int, length: int) -> list[slice]:
    return parallel.pieces(lines, LANES * max(1, POINTS_PER_TASK // length // LANES))


def _blocks(lines: np.ndarray) -> list[tuple[slice, slice]]:
    """Cut the lines (real or imaginary, before, length, after) into tasks for the threads."""
    _, before, length, after = lines.shape
    rows = (
        _pieces(before, length)
        if after == 1
        else parallel.pieces(before, POINTS_PER_TASK // length // after + 1)
    )
    return [(row, columns) for row in rows for columns in _pieces(after, length)]


def _transform_block(lines: np.ndarray, block: tuple[slice, slice]) -> None:
    """Transform some of the lines in place, working in two limbs."""
    (rows, columns), length = block, lines.shape[2]
    places = np.reshape(np.mgrid[rows, columns], (2, -1))
    scaled, scales = _scaled_lines(lines, places)
    if not np.isfinite(scales).all():
        raise LimbOverflow("the error is not finite")
    target = empty((1, *scaled.shape[:-1]), 2)
    transform(from_floats(scaled, 2), np.arange(length)[None], target)
    _put_back(to_floats(target[0]), scales, lines, places)


@compiled
def _scaled_lines(lines: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines at these places as (length, packs, 2, LANES), and the scale of each.

    The scale is a power of two that brings the sum of the line's absolute values under 64. It is
    NaN if that sum is not finite.
    """
    length, count = lines.shape[2], places.shape[1]
    scaled, scales = np.zeros((length, -(-count // LANES), 2, LANES)), np.empty(count)
    for i in range(count):
        real, imaginary = lines[:, places[0, i], :, places[1, i]]
        total = 0.0
        for n in range(length):
            total += abs(real[n]) + abs(imaginary[n])
        scale = ldexp(1.0, min(6 - frexp(total)[1], 1000)) if np.isfinite(total) else np.nan
        scales[i], pack, lane = scale, np.uintp(i // LANES), np.uintp(i % LANES)
        for n in range(length):
            scaled[n, pack, 0, lane], scaled[n, pack, 1, lane] = (
                real[n] * scale,
                imaginary[n] * scale,
            )
    return scaled, scales


@compiled
def _put_back(
    scaled: np.ndarray, scales: np.ndarray, lines: np.ndarray, places: np.ndarray
) -> None:
    """Undo `_scaled_lines`."""
    for i, scale in enumerate(scales):
        row, column, factor = np.uintp(places[0, i]), np.uintp(places[1, i]), 1 / scale
        pack, lane = np.uintp(i // LANES), np.uintp(i % LANES)
        for part in range(2):
            for n in range(len(scaled)):
                lines[part, row, n, column] = scaled[n, pack, part, lane] * factor
