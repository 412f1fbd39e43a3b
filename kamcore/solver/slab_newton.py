"""The Newton step of a refinement, which never holds a function on the whole grid.

The step is that of `newton.py` for an invariant torus (Figueras and Haro 2025, section 3.2):

    xi_N0 = <T>^-1 <eta_L - T R eta_N>,     xi_N = xi_N0 + R eta_N,     xi_L = R (eta_L - T xi_N).

Every function is a `Slabs`. The residual is computed in limbs, a few slabs at a time. Three passes
over the slabs then do the pointwise algebra in float64: they project the error on the frame,
multiply by the torsion, and form L xi_L + N xi_N. Between the passes, the operator R works on a few
lines of modes at a time.
"""

from dataclasses import dataclass, replace
from math import ceil, log2, prod
from typing import NamedTuple

import numpy as np

from kamcore import memory, parallel
from kamcore.arithmetic.limbs import LIMB_BITS, MAX_LIMBS
from kamcore.fourier import slabs
from kamcore.fourier.grid import NOISE
from kamcore.fourier.slabs import Modes, Slab, Slabs
from kamcore.models.structure import EVEN, ODD
from kamcore.solver import adapted_frame
from kamcore.solver.adapted_frame import from_triangle, with_constants
from kamcore.solver.cohomology import AT_BOUNDARY, DivisorCutoff, divide, divisors_of
from kamcore.solver.grid_step import Correction
from kamcore.solver.initial_condition import StateConstraint
from kamcore.solver.residual import Residual
from kamcore.solver.slab_ranges import ALONE, BATCH, Arrays, Sharing
from kamcore.solver.update import SparseSeries
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.coefficients import thinning
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

ERROR_SAMPLES = 9973  # About this many points show how peaked an error is.
LONG_RESIDUAL = 10  # seconds of one core
LINE_MARGIN = 100  # A line of modes is dropped only if it is this many times under a threshold.


class SlabResidual(NamedTuple):
    """The invariance error on a torus's grid."""

    error: Slabs  # the d even functions E_q, and then the d odd functions -E_p
    largest: float
    sample: np.ndarray  # the values (2d, points) at some points


def residual_slabs(
    torus: Torus, limbs: int, threshold: float = 0, sharing: Sharing = ALONE
) -> SlabResidual:
    """Return the error on the torus's grid, without the lines on which it is under `threshold`."""
    d, residual = torus.dimension, Residual(torus, torus.grid, limbs)
    slab_bytes = int(16 * d * residual.slab_size * (thinning(d) if threshold else 1))
    ranges = sharing.over_slabs(error_lines, residual, slab_bytes, floor=threshold)
    peaks, samples, transforms = [], [], []
    for peak, sample, *arrays in ranges:
        peaks.append(peak)
        samples.append(sample)
        transforms += [Slab(*pair) for pair in zip(arrays[::2], arrays[1::2], strict=True)]
    error = Slabs(torus.grid, [EVEN] * d + [ODD] * d, transforms)
    return SlabResidual(error, float(np.max(peaks)), np.hstack(samples))


def error_lines(residual: Residual, slab_range: range, floor: float) -> Arrays:
    """Compute one range of slabs for `residual_slabs`, as plain arrays that a file can hold.

    They are the largest value, a sample of the values, and the lines and terms of each slab.
    """
    stride, peaks, samples, arrays = prod(residual.grid) // 2 // ERROR_SAMPLES + 1, [], [], []
    for first, values in residual.bundles(slab_range):
        peaks.append(parallel.largest(values))
        batch = np.moveaxis(values, 1, 0)
        for (slab,) in parallel.each(lambda one: slabs.transform_slabs(one[:, None], floor), batch):
            arrays += [slab.lines, slab.terms]
        for index, rows in enumerate(batch.reshape(len(batch), len(values), -1), first):
            samples.append(rows[:, -index * rows.shape[1] % stride :: stride].copy())
    return np.max(peaks), np.hstack(samples), *arrays


def sampled_error(torus: Torus, limbs: int) -> float:
    """Return the largest error on the grid, or on its first slabs if the whole would take long.

    The error is nearly the same on all slabs. It tends to be largest on the first, which holds the
    point at which all its cosines add up.
    """
    memory.release()
    residual = Residual(torus, torus.grid, limbs)
    some = residual.slabs[: BATCH if residual.seconds > LONG_RESIDUAL else None]
    return float(np.max([parallel.largest(values) for _, values in residual.bundles(some)]))


def measured_residual(torus: Torus, spare_bits: int, sharing: Sharing = ALONE) -> Slabs:
    """Return the whole error, in limbs that resolve `spare_bits` bits below its largest value."""
    bits = spare_bits - log2(np.clip(torus.error, 1e-300, 1e-16))
    return residual_slabs(torus, min(ceil(bits / LIMB_BITS), MAX_LIMBS), 0, sharing).error


@dataclass
class Tangent(Slabs):
    """The 2d x d entries of DK, row by row.

    Only the periodic part of K and its derivative along the last angle are stored. The other
    derivatives are multiples of the former on each line.
    """

    winding: np.ndarray

    @classmethod
    def of(cls, torus: Torus) -> "Tangent":
        d, last = torus.dimension, torus.floats * torus.modes[:, -1]
        rows = np.vstack([torus.floats, torus.floats, last, -last])
        parities = [ODD] * d + [EVEN] * 2 * d + [ODD] * d
        stored = Slabs.from_coefficients(torus.grid, parities, torus.modes, rows)
        return cls(torus.grid, parities, stored.slabs, torus.winding)

    def values(self, piece: slice) -> np.ndarray:
        d, lines = len(self.grid), self.slabs[0].lines  # All slabs have the same lines.
        factors, entries = 1j * slabs.line_modes(self.grid, lines)[: d - 1], []
        for slab in self.slabs[piece]:
            terms = np.empty((2 * d, d, len(lines)), complex)
            np.multiply(slab.terms[: 2 * d, None], factors, out=terms[:, :-1])
            terms[:, -1] = slab.terms[2 * d :]
            entries.append(Slab(lines, terms.reshape(2 * d * d, -1)))
        values = slabs.slab_values(entries, slabs.slab_shape(self.grid))
        for i in np.flatnonzero(self.winding):
            values[i] += self.winding.flat[i]
        return values


class SlabLinearization:
    """The frame and torsion of a float64 torus, on a grid that may be much finer than its own."""

    def __init__(self, torus: Torus, grid: tuple[int, ...]) -> None:
        d, self.torus, self.grid = torus.dimension, torus, grid
        self.scales = adapted_frame.balancing_scales(torus)
        self.tangent = Tangent.of(torus)
        periodic_part = [Slab(lines, terms[: 2 * d]) for lines, terms in self.tangent.slabs]
        sources = [Slabs(torus.grid, [ODD] * d + [EVEN] * d, periodic_part), self.tangent]

        def torsion(fields: list[np.ndarray], piece: slice) -> np.ndarray:
            for q, turns in zip(fields, torus.winding, strict=False):
                q += slabs.linear(turns, torus.grid, piece) if turns.any() else 0
            tape = adapted_frame.torsion_tape(torus.model, 0)
            return evaluate(tape, with_constants(fields, self.scales))

        self.torsion = slabs.pointwise(torsion, sources, [EVEN] * (d * (d + 1) // 2)).on_grid(grid)
        self.tangent = replace(self.tangent, grid=grid, slabs=self.tangent.on_grid(grid).slabs)
        self._frame_sizes = adapted_frame.column_sizes(Sample(d, 512).torus(torus)[1], self.scales)

    def correction(
        self,
        error: Slabs,
        cutoff: DivisorCutoff,
        threshold: float,
        constraint: StateConstraint | None = None,
    ) -> Correction:
        """Solve the linearized equation as `GridLinearization` does, emptying the error."""
        d, (tangent_sizes, normal_sizes) = self.torus.dimension, self._frame_sizes
        cutoff = cutoff.in_adapted_frame(normal_sizes)
        line_threshold = cutoff.threshold / LINE_MARGIN

        def project(fields: list[np.ndarray], _: slice) -> np.ndarray:
            E, L = fields[: 2 * d], fields[2 * d :]
            return evaluate(adapted_frame.projection_tape(d), with_constants(L + E, self.scales))

        def minus_torsion_times(fields: list[np.ndarray], _: slice) -> np.ndarray:
            return evaluate(adapted_frame.minus_torsion_tape(d), fields[2 * d :] + fields[: 2 * d])

        def displace(fields: list[np.ndarray], _: slice) -> np.ndarray:
            xi, L = fields[: 2 * d], fields[2 * d :]
            inputs = with_constants(L + xi, [*xi_N0, *self.scales])
            return evaluate(adapted_frame.displacement_tape(d), inputs)

        # 1. Project the error on the frame: tangential = eta_L and normal = eta_N.
        tangential, normal = slabs.pointwise(
            project, [error, self.tangent], error.parities, line_threshold, consumed=1
        ).split()

        # 2. Solve the normal equation: normal = R eta_N and tangential = eta_L - T R eta_N.
        unsolved_squares = self._solve_cohomology(normal, cutoff, normal_sizes)
        sources, parities = [tangential, normal, self.torsion], tangential.parities
        tangential = slabs.pointwise(
            minus_torsion_times, sources, parities, line_threshold, consumed=1
        )

        # 3. Solve the averaged equation for xi_N0, or for Delta omega if there is a constraint.
        mean_torsion = from_triangle(self.torsion.means(), d)
        if constraint:
            xi_N0 = constraint.offset - normal.at(constraint.theta)
            delta_omega = mean_torsion @ xi_N0 - tangential.means()
        else:
            xi_N0, delta_omega = np.linalg.solve(mean_torsion, tangential.means()), np.zeros(d)

        # 4. Solve the tangential equation: tangential = -xi_L. The term -T xi_N0 is a constant
        # linear combination of the entries of T, so it needs no pass.
        entries = np.eye(len(self.torsion.parities))
        tangential.add(self.torsion, np.transpose([-from_triangle(e, d) @ xi_N0 for e in entries]))
        unsolved_squares += self._solve_cohomology(tangential, cutoff, tangent_sizes)

        # 5. Return to the model's variables: Delta K = L xi_L + N xi_N.
        sources, parities = [tangential, normal, self.tangent], error.parities[::-1]
        change = slabs.pointwise(displace, sources, parities, threshold / 10, consumed=2)
        delta_K = _to_sparse_series(change, max(threshold, _cancellation_rounding(change)))
        memory.release()
        truncation_error = np.sqrt(unsolved_squares[AT_BOUNDARY:])
        return Correction(delta_K, np.empty(0), delta_omega, truncation_error)

    def _solve_cohomology(
        self, functions: Slabs, cutoff: DivisorCutoff, sizes: np.ndarray
    ) -> np.ndarray:
        """Apply R in place, as `Cohomology.solve` does.

        Return the sum of the squares of the unsolved error, for each class of modes.
        """
        divisors_at = divisors_of(self.torus)
        thresholds = np.maximum(cutoff.threshold, NOISE * functions.largest())
        functions.drop_lines(thresholds.min())
        memory.release()

        def solve(modes: Modes, series: np.ndarray) -> np.ndarray:
            divisors = divisors_at(modes)
            classes = cutoff.classify(self.grid, modes, divisors, self.torus.frequency.fastest)
            d, resonant = len(modes), cutoff.resonant_threshold
            squares = [
                size**2 * divide(coefficients, divisors, classes, threshold, resonant / size, d)
                for coefficients, threshold, size in zip(series, thresholds, sizes, strict=True)
            ]
            return 2 * np.sum(squares, axis=0)  # The modes -m count as well.

        parities = [-parity for parity in functions.parities]
        squares = np.sum(functions.each_series(solve, parities), axis=0)
        memory.release()
        return squares


def _cancellation_rounding(change: Slabs) -> float:
    """Measure the size up to which the terms of a correction (dq, dp) are rounding errors.

    Where the terms of L xi_L nearly cancel, their rounding is far above what the size of the result
    suggests (see `SparseSeries.transform_rounding`), and it would fill the grid with modes. With
    three angles or more it can be measured, because a true spectrum leaves the corners empty.
    """
    if len(change.grid) < 3:
        return 0
    sizes = np.add(*np.split(abs(change.in_corners()), 2)).max(axis=0)
    return min(np.quantile(sizes, 0.99), NOISE * change.largest().max())


def _to_sparse_series(change: Slabs, threshold: float) -> SparseSeries:
    """Return the terms of dp + i dq above the threshold, and empty the functions (dq, dp)."""

    def select(modes: Modes, series: np.ndarray) -> list[SparseSeries]:
        (odd, even), parts = np.split(series, 2), []
        for indices, values in slabs.signed(modes, even, odd):
            is_large = abs(values).max(axis=0) > threshold
            large_modes = slabs.select_modes(indices, is_large)
            positions = np.ravel_multi_index(tuple(large_modes.T), change.grid, "wrap")
            large_values = values.reshape(len(values), -1).compress(is_large.ravel(), axis=1)
            parts.append(SparseSeries(positions, large_values))
        return parts

    change.drop_lines(threshold / 2)
    memory.release()
    parts = [part for some in change.each_series(select) for part in some]
    change.slabs.clear()
    memory.release()
    return SparseSeries(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
