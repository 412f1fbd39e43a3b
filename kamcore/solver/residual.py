"""The invariance error E = X_H(K) - DK omega, computed in limbs and then rounded to float64.

Its even part is E_q = H_p - Dq omega, and its odd part is -E_p = H_q + Dp omega. The two terms
cancel to many digits, so they are subtracted at each grid point while still in limbs. Only their
small difference is transformed back to Fourier coefficients, for which float64 suffices.

A proof trusts these values. docs/rounding.md bounds their rounding errors.
"""

import hashlib
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import lcm, prod

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.compiling import compiled
from kamcore.arithmetic.limbs import CONSTANT_BITS, MAX_LIMBS, TWO_PI, exponent_of, to_floats
from kamcore.arithmetic.simd import LANES
from kamcore.fourier.grid import half_shape
from kamcore.solver.synthesis import Synthesis, synthesis_memory
from kamcore.tapes.in_limbs import run
from kamcore.tapes.lowering import lower
from kamcore.tapes.tape import Tape, trace
from kamcore.torus.coefficients import torus_memory
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

SAMPLES = 512  # The fixed-point scales are chosen from float64 values at this many points.
WORKSPACE = 1 << 26  # The pieces that the threads are working on take this many bytes.
SECONDS_PER_PRODUCT = 1.4e-8  # of one core, for each point, angle and product of two limbs
LOG_INTERVAL = 30  # A line of progress is logged after this many seconds.


def residual_values(torus: Torus, limbs: int) -> np.ndarray:
    """Return the error (E_q, -E_p) on the torus's half grid, with shape (2, d, points)."""
    d, result = torus.dimension, np.empty((2 * torus.dimension, *half_shape(torus.grid)))
    for first, values in Residual(torus, torus.grid, limbs).bundles():
        part = result[..., first : first + values.shape[1]]
        part[...] = np.moveaxis(values, 1, -1).reshape(part.shape)
    return result.reshape(2, d, -1)


def residual_memory(modes: int, grid: tuple[int, ...], limbs: int) -> int:
    """Estimate the peak bytes of a residual, beyond those of its torus of this many modes."""
    return _values_memory(grid) + synthesis_memory(modes, grid, limbs)


def _values_memory(grid: tuple[int, ...]) -> int:
    """Return the bytes of the values on two batches of slabs, and of the workspace."""
    return 32 * len(grid) * LANES * prod(grid[:-1]) + WORKSPACE


class Residual:
    """The invariance error of a torus on a grid, ready to be evaluated a few slabs at a time.

    The `synthesis` gives the values of K and DK omega, and the `program` turns them into E.
    """

    def __init__(self, torus: Torus, grid: tuple[int, ...], limbs: int) -> None:
        if not 2 <= limbs <= MAX_LIMBS:
            raise ValueError(f"the residual takes 2 to {MAX_LIMBS} limbs, not {limbs}")
        self.torus, self.synthesis = torus, Synthesis(torus, grid, limbs)
        self.grid, self.limbs = tuple(map(int, grid)), limbs
        self.slabs, self.slab_size = range(grid[-1] // 2 + 1), prod(self.grid[:-1])
        self._angles = np.flatnonzero(torus.winding.any(axis=1))
        # A tick is 1 / lcm(grid) of a turn. At a grid point, the linear part W theta of an angle is
        # a whole number of ticks, so it is exact. It is the sum of one phase from the first axis,
        # one from the middle axes and one from the last.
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
        # The largest value of each step of the program, over the slabs that have been evaluated.
        self.peaks = np.zeros(len(self.program.steps))

    @property
    def seconds(self) -> float:
        """The estimated time of all slabs on one core."""
        return SECONDS_PER_PRODUCT * prod(self.grid) * len(self.grid) * self.limbs**2

    def peak_bytes(self, slabs: int) -> int:
        """Estimate the bytes of a process that loads the torus and computes this many slabs."""
        limbs, d, modes = self.torus.coefficients.shape
        torus = torus_memory(modes, d, limbs)
        return torus + _values_memory(self.grid) + self.synthesis.peak_bytes(slabs)

    @property
    def description(self) -> str:
        """A text that, together with the torus, fixes every bit of the values and of the peaks."""
        grades = hashlib.sha256(self.synthesis.grades.tobytes()).hexdigest()
        return repr((self.grid, self.synthesis.exponents.tolist(), grades, self.program))

    def bundles(self, slabs: range | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each batch's first slab, and E there as (2d, slabs, *slab shape)."""
        shape, d = self.synthesis.shape, self.torus.dimension
        slabs, last_logged = slabs or self.slabs, time.monotonic()
        for slab, source in self.synthesis.bundles(slabs):
            result = np.empty((2 * d, min(LANES, slabs.stop - slab), *shape[:-1]))
            task = partial(self._evaluate, source, slab, parallel.claimed(result))
            self.peaks = np.max([self.peaks, *parallel.each(task, self.synthesis.tasks)], axis=0)
            yield slab, result
            if time.monotonic() - last_logged > LOG_INTERVAL:
                log.info("The residual is at slab %d of %d", slab + len(result[0]), len(self.slabs))
                last_logged = time.monotonic()

    def _evaluate(
        self, source: np.ndarray, slab: int, result: np.ndarray, columns: slice
    ) -> np.ndarray:
        """Fill some columns of a batch, and return the largest value of each step there."""
        first, middle, last = self._phases
        total = self.synthesis.columns
        middle = middle.reshape(len(middle) // total, total, len(last))[:, columns]
        phases = (first[:, None, None] + middle)[..., None] + last[:, slab : slab + LANES]
        inputs = self.synthesis.fields(source, columns).reshape(-1, 2 * len(result))
        outputs, peaks = run(self.program, inputs, phases.reshape(len(inputs), -1, LANES))
        values = to_floats(outputs).reshape(-1, middle.shape[1], len(result), LANES)
        scales = np.ldexp(1.0, self.program.exponents)
        _scatter(values, scales, result.reshape(*result.shape[:2], -1, total), columns.start)
        return peaks

    def _tape(self, radians: Fraction) -> Tape:
        """Return the tape from the synthesis's fields (d, 2, 2) and the angles' phases to E.

        A phase of 1 is an angle of `radians`.
        """
        torus, d = self.torus, self.torus.dimension
        W_omega = torus.omega.transformed(torus.winding).rationals(2 * CONSTANT_BITS)

        def error(inputs: np.ndarray) -> list[np.ndarray]:
            p, q, even_rate, odd_rate = inputs[: 4 * d].reshape(d, 4).T
            q[self._angles] += inputs[4 * d :] * radians
            H_q, H_p = np.split(np.array(torus.model.gradient_tape.replay([*q, *p])), 2)
            return [H_p - W_omega - even_rate, H_q - odd_rate]

        return trace(error, 4 * d + len(self._angles))

    def _samples(self, turn: float) -> np.ndarray:
        """Return the tape's inputs at random angles. A full turn has the phase `turn`."""
        torus, d = self.torus, self.torus.dimension
        random = np.random.default_rng(0)
        theta = random.uniform(0, 2 * np.pi, (SAMPLES, d))
        leading = np.unique(np.concatenate(parallel.each(_leading_modes, torus.coefficients[0])))
        coefficients = torus.coefficients[..., leading]
        coarse = replace(torus, modes=torus.modes[leading], coefficients=coefficients)
        q, p = np.split(coarse.at(theta), 2)
        linear = torus.winding @ theta.T
        turns = linear[self._angles] / (2 * np.pi) % 1 + random.integers(3, size=SAMPLES)
        rate = np.ldexp(np.ones((d, SAMPLES)), self.synthesis.exponents[:, 1:])
        fields = np.stack([p, q - linear, rate, rate], axis=1).reshape(4 * d, -1)
        return np.vstack([fields, turns * turn])


def _leading_modes(coefficients: np.ndarray) -> np.ndarray:
    """Return the indices of the modes that matter to the size of one component."""
    sizes = abs(coefficients)
    return np.flatnonzero(sizes > 1e-7 * sizes.max())


@compiled
def _scatter(values: np.ndarray, scales: np.ndarray, result: np.ndarray, column: int) -> None:
    """Set result[j, lane, row, column + c] = scales[j] values[row, c, j, lane]."""
    for j, lane, row in np.ndindex(result.shape[:3]):
        for c in range(values.shape[1]):
            result[j, lane, row, column + c] = scales[j] * values[row, c, j, lane]
