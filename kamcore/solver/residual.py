"""The invariance error of a torus, computed in limbs and rounded to float64 at the end.

Its even part is H_p - Dq omega and its odd part is H_q + Dp omega, both along the torus.
"""

from dataclasses import replace
from fractions import Fraction
from math import lcm, prod

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.compiling import compiled
from kamcore.arithmetic.limbs import CONSTANT_BITS, MAX_LIMBS, TWO_PI, exponent_of, to_floats
from kamcore.arithmetic.simd import LANES
from kamcore.solver.synthesis import Synthesis, synthesis_memory
from kamcore.tapes.in_limbs import run
from kamcore.tapes.lowering import lower
from kamcore.tapes.tape import Tape, trace
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

SAMPLES = 512  # points of the float64 pass that chooses the scales
WORKSPACE = 1 << 27  # bytes for the pieces that threads are working on


def residual(torus: Torus, grid: tuple[int, ...], limbs: int) -> np.ndarray:
    """The error as a series (d, *grid): DFT(H_p + i H_q)_m - (m . omega) c_m - [m = 0] W omega."""
    return Grid(tuple(grid)).series(*residual_values(torus, grid, limbs))


def residual_values(torus: Torus, grid: tuple[int, ...], limbs: int) -> np.ndarray:
    """The even and the odd part of the error on the half grid, shape (2, d, points)."""
    return Residual(torus, grid, limbs).evaluate()[0]


def residual_memory(modes: int, grid: tuple[int, ...], limbs: int) -> int:
    """About the most bytes that `residual` needs, beyond its torus of so many modes."""
    points, d = prod(grid), len(grid)
    # A convex support of this share of the box has a shadow of about this share of a face.
    shadow = min(1.0, 1.3 * (modes / points) ** (1 - 1 / d))
    in_limbs = synthesis_memory(int(shadow * prod(grid[:-1])) + 1, grid, limbs)
    values = 16 * d * prod(Grid(tuple(grid)).half_shape)
    return values + max(in_limbs, 8 * d * points) + WORKSPACE


class Residual:
    """The synthesis of a torus on a grid, and the program that turns its fields into the error."""

    def __init__(self, torus: Torus, grid: tuple[int, ...], limbs: int) -> None:
        if not 2 <= limbs <= MAX_LIMBS:
            raise ValueError(f"the residual takes 2 to {MAX_LIMBS} limbs, not {limbs}")
        self.torus, self.synthesis = torus, Synthesis(torus, grid, limbs)
        self._angles = np.flatnonzero(torus.winding.any(axis=1))
        # On the grid, an angle's W theta is a whole number of ticks, so its phase is exact.
        ticks = lcm(*grid)
        tick = 2.0 ** -exponent_of(ticks)
        shape = self.synthesis.shape
        winding = np.pad(torus.winding[self._angles], ((0, 0), (len(shape) - len(grid), 0)))
        steps = winding * (ticks // np.array(shape))
        columns = np.indices(shape[1:-1]).reshape(len(shape) - 2, prod(shape[1:-1]))
        slabs = np.minimum(np.arange(shape[-1] // 2 + LANES), shape[-1] // 2)
        self._phases = [
            np.outer(np.arange(shape[0]), steps[:, 0]) % ticks * tick,
            columns.T @ steps[:, 1:-1].T % ticks * tick,
            np.outer(steps[:, -1], slabs) % ticks * tick,
        ]
        tape = self._tape(TWO_PI / Fraction(ticks * tick))
        exponents = self.synthesis.exponents.repeat(2).tolist()
        self.program = lower(tape, self._samples(ticks * tick), exponents, limbs)

    def evaluate(self) -> tuple[np.ndarray, np.ndarray]:
        """The values (2, d, points) on the half grid, and the peak of each step of the program."""
        shape, d = self.synthesis.shape, self.torus.dimension
        result = parallel.claimed(
            np.empty((2 * d, shape[0], prod(shape[1:-1]), shape[-1] // 2 + 1))
        )
        scales = np.ldexp(1.0, self.program.exponents)
        peaks = []

        def consume(fields: np.ndarray, columns: slice, slab: int) -> None:
            first, middle, last = self._phases
            phases = (first[:, None] + middle[columns])[..., None] + last[:, slab : slab + LANES]
            inputs = fields.reshape(-1, 4 * d)
            outputs, peak = run(self.program, inputs, phases.reshape(len(inputs), -1, LANES))
            values = to_floats(outputs).reshape(shape[0], -1, 2 * d, LANES)
            _scatter(values, scales, result, columns.start, slab)
            peaks.append(peak)

        self.synthesis.visit(consume)
        return result.reshape(2, d, -1), np.max(peaks, axis=0)

    def _tape(self, radians: Fraction) -> Tape:
        """From the fields (d, 2, 2) and the angles' phases, in units of `radians`, to the error."""
        torus, d = self.torus, self.torus.dimension
        drift = torus.omega.transformed(torus.winding).rationals(2 * CONSTANT_BITS)

        def error(inputs: np.ndarray) -> list[np.ndarray]:
            p, q, even_rate, odd_rate = inputs[: 4 * d].reshape(d, 4).T
            q[self._angles] += inputs[4 * d :] * radians
            by_q, by_p = np.split(np.array(torus.model.gradient_tape.replay([*q, *p])), 2)
            return [by_p - drift - even_rate, by_q - odd_rate]

        return trace(error, 4 * d + len(self._angles))

    def _samples(self, turn: float) -> np.ndarray:
        """The tape's inputs at random angles. A full turn has the phase `turn`."""
        torus, d = self.torus, self.torus.dimension
        random = np.random.default_rng(0)
        theta = random.uniform(0, 2 * np.pi, (SAMPLES, d))
        leading = np.unique(np.concatenate(parallel.each(_largest, torus.coefficients[0])))
        coefficients = torus.coefficients[..., leading]
        coarse = replace(torus, modes=torus.modes[leading], coefficients=coefficients)
        q, p = np.split(coarse.at(theta), 2)
        linear = torus.winding @ theta.T
        turns = linear[self._angles] / (2 * np.pi) % 1 + random.integers(3, size=SAMPLES)
        rate = np.ldexp(np.ones((d, SAMPLES)), self.synthesis.exponents[:, 1:])
        fields = np.stack([p, q - linear, rate, rate], axis=1).reshape(4 * d, -1)
        return np.vstack([fields, turns * turn])


def _largest(coefficients: np.ndarray) -> np.ndarray:
    """The modes that matter to the size of a component."""
    sizes = abs(coefficients)
    return np.flatnonzero(sizes > 1e-7 * sizes.max())


@compiled
def _scatter(
    values: np.ndarray, scales: np.ndarray, result: np.ndarray, column: int, slab: int
) -> None:
    """result[j, row, column + c, slab + lane] = scales[j] values[row, c, j, lane]."""
    for j, row, c in np.ndindex(len(result), len(values), values.shape[1]):
        for lane in range(min(values.shape[3], result.shape[3] - slab)):
            result[j, row, column + c, slab + lane] = scales[j] * values[row, c, j, lane]
