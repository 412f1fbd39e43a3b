"""A rigorous bound on the rounding error of the residual. docs/rounding.md derives each line.

The error of a function on the grid is bounded twice: by its largest value, and by its root mean
square, which Parseval's identity carries over to the Fourier coefficients.
"""

from fractions import Fraction
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq

from kamcore import parallel
from kamcore.arithmetic.fft import FFT_RANGE, transform
from kamcore.arithmetic.limbs import LIMB_BITS, LimbOverflow, exponent_of, from_floats, to_floats
from kamcore.arithmetic.simd import LANES, empty
from kamcore.models import structure
from kamcore.solver.residual import Residual
from kamcore.tapes.program import Code, Program
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

LONGEST_AXIS = 1 << 18
PIECE = 1 << 15  # points per task of a thread


class Error(NamedTuple):
    largest: arb
    rms: arb


def enclose_residual(
    torus: Torus, grid: tuple[int, ...], limbs: int
) -> tuple[np.ndarray, list[arb]]:
    """Return the series (d, *grid) of `residual`, and a bound on its error for each component.

    With R the exact discrete transform of the exact invariance error,
    sum_m (series[j, m] - R[j, m])^2 <= bound[j]^2. Raises LimbOverflow if a condition fails.
    """
    if max(grid) > LONGEST_AXIS:
        raise LimbOverflow(f"rounding is bounded for up to {LONGEST_AXIS} points along an axis")
    structure.check(torus.model)  # the half grid needs the parity, and its phases the period
    d, residual = torus.dimension, Residual(torus, grid, limbs)
    values, sizes = residual.evaluate()
    errors = output_errors(residual.program, sizes, synthesis_error(torus, grid, limbs))
    series, bounds = np.empty((d, *grid)), []
    for j in range(d):
        size = sum(arb(max(part.max(), -part.min())) for part in values[:, j])
        in_floats = (d + 2) * _two(-49) * size + _two(-900)
        bounds.append(errors[j].rms + errors[d + j].rms + in_floats)
        _analyse(values[0, j], values[1, j], series[j])
    return series, [bound.upper() for bound in bounds]


def stage_error(count: int) -> arb:
    """The error that one stage of the transform adds to the modulus of an entry."""
    return (13 * count + 3 * arb(FFT_RANGE)) * _two(-LIMB_BITS * count)


def synthesis_error(torus: Torus, grid: tuple[int, ...], count: int) -> Error:
    """The error of each field of `Synthesis`, on its own scale."""
    terms, d, modes = torus.coefficients.shape
    coefficient = (count + 3 * terms + 17 * d) * _two(-LIMB_BITS * count)
    points, stage = arb(prod(grid)), stage_error(count)
    return Error(
        2 * (modes * coefficient + points * stage),
        2 * (arb(modes).sqrt() * coefficient + points.sqrt() * stage / (arb(2).sqrt() - 1)),
    )


def output_errors(program: Program, peaks: np.ndarray, inputs: Error) -> list[Error]:
    """The error of each output of a run with these peaks, whose limb inputs had this error."""
    steps, sizes = program.steps, [arb(peak) for peak in peaks]
    errors: list[np.ndarray] = []  # of each step: the pair in an Error

    def exact_size(step: int) -> arb:
        return sizes[step] + errors[step][0]

    def gap(size: arb, what: str) -> arb:
        if not size < 1:
            raise LimbOverflow(f"rounding cannot be bounded: {what} is not shown to be below 1")
        return 1 - size

    def term_error(factors: tuple[int, ...], limbs: int) -> Any:
        """Each factor is first cut to the limbs of the sum."""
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
        error = np.array([arb(0), arb(0)])  # a float input, a guess or a chosen value is exact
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
    return [Error(*errors[i] * scale) for i, scale in zip(program.outputs, scales, strict=True)]


def _ulp(limbs: int) -> arb:
    return _two(-LIMB_BITS * limbs)


def _two(exponent: int) -> arb:
    return arb(2) ** int(exponent)


def _size(value: Fraction | int) -> arb:
    return arb(fmpq(abs(value.numerator), value.denominator))


def _analyse(even: np.ndarray, odd: np.ndarray, series: np.ndarray) -> None:
    """`Grid.series` with a known error: 2^-50 of the root mean square for each axis, and 2^-52 for
    the division. The values are overwritten."""
    half = Grid(series.shape).half_shape
    np.negative(odd, out=odd)  # the coefficients are real, so conjugating reverses the transform

    def across(shape: tuple[int, int, int], lines: slice) -> None:
        before, after = np.divmod(np.arange(lines.start, lines.stop), shape[2])
        parts = even.reshape(shape), odd.reshape(shape)
        result = _transform_floats(*(part[before, :, after] for part in parts))
        parts[0][before, :, after], parts[1][before, :, after] = result

    def along(lines: slice) -> None:
        real, imaginary = (part.reshape(-1, half[-1])[lines] for part in (even, odd))
        whole = np.hstack([real, real[:, -2:0:-1]]), np.hstack([imaginary, -imaginary[:, -2:0:-1]])
        series.reshape(-1, series.shape[-1])[lines] = _transform_floats(*whole)[0] / series.size

    def pieces(lines: int, length: int) -> list[slice]:
        return parallel.pieces(lines, 8 * max(1, PIECE // length // 8))

    for axis, length in enumerate(half[:-1]):
        shape = prod(half[:axis]), length, prod(half[axis + 1 :])
        parallel.each(partial(across, shape), pieces(even.size // length, length))
    parallel.each(along, pieces(prod(half[:-1]), series.shape[-1]))


def _transform_floats(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """The parts (2, lines, length) of the transform of float lines, by way of two limbs."""
    lines, length = real.shape
    exponent = max(exponent_of((abs(real) + abs(imaginary)).sum(axis=1).max()) - 6, -1000)
    parts = np.zeros((2, -(-lines // LANES) * LANES, length))
    parts[:, :lines] = real, imaginary
    lanes = (parts * 2.0**-exponent).reshape(2, -1, LANES, length).transpose(3, 1, 0, 2)
    source = from_floats(lanes, 2)
    target = empty((1, *source.shape), 2)
    transform(source, np.arange(length)[None], target)
    parts = to_floats(target[0]).transpose(2, 1, 3, 0).reshape(2, -1, length)
    return parts[:, :lines] * 2.0**exponent
