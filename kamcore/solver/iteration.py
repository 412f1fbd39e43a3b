"""Repeat the Newton step until the invariance error meets a target, widening the grid as needed.

Only the residual needs many digits. The correction is solved for in float64, which gains about ten
digits in a step however small the error already is.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import ceil, log10, prod

import numpy as np

from kamcore import parallel
from kamcore.errors import NoTorus
from kamcore.fourier.slabs import Slabs
from kamcore.memory import memory_limit, release
from kamcore.solver.adapted_frame import frame_orders
from kamcore.solver.grid_step import GridLinearization
from kamcore.solver.initial_condition import (
    Constrain,
    located,
    refinement_constraint,
    state_constraint,
)
from kamcore.solver.newton import NO_TRANSLATION, Translation, float_residual
from kamcore.solver.residual import residual_memory, residual_values
from kamcore.solver.slab_newton import ERROR_SAMPLES, LINE_MARGIN, SlabLinearization, residual_slabs
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.solver.step_control import (
    ErrorHistory,
    NewtonStep,
    negligible_error,
    slow_mode_tolerance,
)
from kamcore.solver.update import corrected
from kamcore.torus import truncation
from kamcore.torus.coefficients import expected_modes, thinning, torus_memory
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

BASE_MEMORY = 400_000_000  # The interpreter and its libraries take this many bytes.
# A spectrum shows its shape once the error is under this fraction of the largest frequency.
NEW_FRAME_ERROR = 1e-6
# A new integer frame may cost one more step, so it must cut the grid to this fraction of its size.
NEW_FRAME_SAVING = 0.7
# A torus passes through a state if their distance is under this multiple of target / max |omega|.
STATE_TOLERANCE, CLOSE = 10, 2  # The iteration aims at the second.


@dataclass(frozen=True)
class Iterate:
    """All that the next step depends on, and so all that a restart needs."""

    torus: Torus
    translation: Translation = NO_TRANSLATION
    history: tuple[NewtonStep, ...] = ()

    @property
    def done(self) -> bool:
        return bool(self.history) and self.history[-1].action == "stop"


@dataclass
class Newton:
    """The iteration towards an invariance error of `target`.

    The residual is computed in float64, or in as many `limbs` as are given. A torus that has a
    state is constrained to pass through it, and its frequency changes instead.

    An iteration `from_guess` starts from a torus that ignores the small divisors, and takes them in
    by stages. Any other iteration in limbs is a refinement, and takes its steps slab by slab. If it
    is given a `float_solution`, which is the exact torus rounded to float64, then it linearizes
    about that once for each grid.
    """

    target: float
    limbs: int | None = None
    memory: float = field(default_factory=memory_limit)
    from_guess: bool = False
    float_solution: Torus | None = None
    sharing: Sharing = ALONE
    constrain: Constrain = refinement_constraint  # for the steps of a refinement
    negligible: Callable[[Torus, float], float] = negligible_error  # in a mode, for a target
    _linearization: SlabLinearization | None = None

    def converge(self, iterate: Iterate) -> Iterate:
        """Step until the target is met. Raise NoTorus if it cannot be."""
        iterate = replace(iterate, torus=truncation.on_grid(iterate.torus, iterate.torus.grid))
        while not iterate.done:
            iterate = self.step(iterate)
        return iterate

    def step(self, iterate: Iterate) -> Iterate:
        """Measure the error. Then stop, or correct the torus and perhaps widen its grid."""
        torus, history = iterate.torus, iterate.history
        self._require_memory(torus)
        error, largest, sample = self._residual(iterate)
        torus = replace(torus, error=largest)
        if not np.isfinite(torus.error):
            raise _failure(torus, history)
        torus = located(torus) if self.from_guess else torus
        log.log(
            logging.INFO if self.limbs or self.from_guess else logging.DEBUG,
            "step %d: error %.1e on %s, aiming at %.0e",
            *(len(history), torus.error, " x ".join(map(str, torus.grid)), self.target),
        )

        if self._has_converged(torus, iterate):
            step = NewtonStep(error=torus.error, grid=torus.grid, action="stop")
            return Iterate(torus, iterate.translation, (*history, step))
        progress = ErrorHistory(
            torus.error,
            history,
            self.target,
            torus.frequency.fastest,
            self.from_guess,
            bool(self.limbs),
        )
        if progress.has_diverged or progress.has_stalled:
            raise _failure(torus, history)
        return self._correct(replace(iterate, torus=torus), error, _peak_to_rms(sample), progress)

    def _residual(self, iterate: Iterate) -> tuple[np.ndarray | Slabs, float, np.ndarray]:
        """Return the invariance error, its largest value, and a sample of its values."""
        torus = iterate.torus
        if self.limbs and not self.from_guess:
            release()
            threshold = self.negligible(torus, self.target) / LINE_MARGIN
            return residual_slabs(torus, self.limbs, threshold, self.sharing)
        if self.limbs:
            error = residual_values(torus, self.limbs)
        else:
            error = float_residual(torus, iterate.translation)
        return error, parallel.largest(error), error[..., :: error.shape[-1] // ERROR_SAMPLES + 1]

    def _has_converged(self, torus: Torus, iterate: Iterate) -> bool:
        if torus.error > self.target:
            return False
        # The error does not show the distance from the state, so two more steps may reduce that.
        # Nor does it show whether <G> = G_0, so a translated torus takes at least one step.
        if self.from_guess and torus.place:
            is_close = (torus.place.distance or 0) < CLOSE * self.target / torus.frequency.fastest
            return is_close or sum(step.error <= self.target for step in iterate.history) > 1
        return bool(iterate.history) or not len(iterate.translation.means)

    def _correct(
        self,
        iterate: Iterate,
        error: np.ndarray | Slabs,
        peak_to_rms: float,
        progress: ErrorHistory,
    ) -> Iterate:
        """Apply one correction, and widen the grid if truncation would limit the next one."""
        torus, translation = iterate.torus, iterate.translation
        cutoff = progress.divisor_cutoff(torus)
        cutoff = replace(cutoff, threshold=self.negligible(torus, self.target))
        # Dropping a term of K causes an error of its size times its frequency m . omega.
        threshold = cutoff.threshold / torus.frequency.fastest / (10 + max(torus.grid) / 10)
        try:
            if isinstance(error, Slabs):
                correction = self._slab_linearization(torus).correction(
                    error, cutoff, threshold, self.constrain(torus)
                )
            else:
                correction = GridLinearization(torus, translation).correction(
                    error, cutoff, threshold, state_constraint(torus)
                )
        except np.linalg.LinAlgError:
            raise NoTorus("The torsion of the torus is singular.", "degenerate") from None
        size = parallel.largest(correction.delta_K.values)
        if not size < 10 * parallel.largest(torus.coefficients[0]):
            raise _failure(torus, iterate.history)

        threshold = max(threshold, correction.delta_K.transform_rounding(torus.grid))
        torus = corrected(torus, correction.delta_K, threshold, self.limbs)
        if correction.delta_omega.any():
            change = torus.frame.T @ correction.delta_omega
            torus = replace(torus, frequency=torus.frequency.moved(change, self._decimals(torus)))

        losses = np.maximum(peak_to_rms * correction.truncation_error, truncation.truncated(torus))
        log.debug("%s: a correction of %.0e, and truncation errors of %s", torus, size, losses)
        grid_target = progress.wider_target(losses.max(), progress.is_transient(torus, size))
        action = "widen" if grid_target else "correct"
        step = NewtonStep(
            error=torus.error,
            grid=torus.grid,
            action=action,
            octaves=cutoff.octaves,
            correction=size,
        )
        return Iterate(
            self._widened_within_memory(torus, grid_target, losses) if grid_target else torus,
            replace(translation, multiples=translation.multiples + correction.delta_lambda),
            (*iterate.history, step),
        )

    def _decimals(self, torus: Torus) -> int:
        """Return the decimal places to which the frequency can be rounded with no effect."""
        return ceil(-log10(min(self.target, slow_mode_tolerance(torus)))) + 6

    def _widened_within_memory(self, torus: Torus, target: float, losses: np.ndarray) -> Torus:
        """Widen the grid for the target, or by half as much if only that fits in the memory.

        Half may well suffice, because the forecast of the grid errs on the safe side.
        """
        wanted = self._widened(torus, target, losses)
        if self._memory(wanted) > self.memory and wanted.frame is torus.frame:
            orders = (truncation.orders_of(torus.grid) + truncation.orders_of(wanted.grid) + 1) // 2
            halfway = truncation.on_grid(torus, truncation.grid_for(orders))
            return halfway if self._memory(halfway) <= self.memory else wanted
        return wanted

    def _widened(self, torus: Torus, target: float, losses: np.ndarray) -> Torus:
        """Widen the grid for the target, given the truncation error of each axis.

        The small divisors change the shape of a guess's spectrum, so its integer frame may have to
        change too.
        """
        accuracy = max(losses.max(), torus.error / 100)
        wider = truncation.widened(torus, target, losses)
        if self.from_guess and accuracy < NEW_FRAME_ERROR * torus.frequency.fastest:
            reframed = truncation.adapted(replace(torus, error=accuracy / 10), target, 1.5)
            # A frame that only permutes or reverses the axes is not new.
            is_new = abs(reframed.frame @ integer_inverse(torus.frame)).sum() > torus.dimension
            if is_new and prod(reframed.grid) < NEW_FRAME_SAVING * prod(wider.grid):
                return reframed
        return wider

    def _slab_linearization(self, torus: Torus) -> SlabLinearization:
        """Linearize about the torus in float64, on no finer a grid than it and its frame need."""
        if self._linearization and self._linearization.grid == torus.grid:
            return self._linearization
        solution = self.float_solution
        base = solution.in_frame(torus.frame) if solution else torus.significant
        enough = truncation.grid_for(np.maximum(base.extent, frame_orders(base, torus.grid)))
        base = truncation.on_grid(base, tuple(map(min, torus.grid, enough)))
        linearization = SlabLinearization(base, torus.grid)
        self._linearization = linearization if solution else None
        return linearization

    def _memory(self, torus: Torus) -> int:
        if self.limbs and self.from_guess:
            residual = residual_memory(len(torus.modes), torus.grid, self.limbs)
            return step_memory(torus, None) + residual
        return step_memory(torus, self.limbs)

    def _require_memory(self, torus: Torus) -> None:
        needed = self._memory(torus)
        if needed > self.memory:
            raise NoTorus(
                f"The spectrum is too wide for the memory: an error of {self.target:.0e} needs the "
                f"grid {' x '.join(map(str, torus.grid))} and about {needed / 1e9:.1f} GB, and "
                f"the limit is {self.memory / 1e9:.1f} GB.",
                "memory",
            )


def step_memory(torus: Torus, limbs: int | None) -> int:
    """Estimate the peak bytes of a process that takes Newton steps on the torus's grid."""
    d, points = torus.dimension, prod(torus.grid)
    if not limbs:
        return BASE_MEMORY + (4 * (2 * d * d + d * (d + 1) // 2) + 48 * d) * points
    # In four angles the spectrum of a function leaves most of the lines of modes empty.
    modes = max(expected_modes(torus.grid), len(torus.modes))
    points = int(points * thinning(d) ** 2)
    one_torus = torus_memory(modes, d, limbs)
    residual = 8 * d * points + residual_memory(modes // 2, torus.grid, limbs)
    # The frame is held only on the lines of modes of the float64 torus.
    correction = (14 * d + 8 * d * d * min(1, (2 / limbs) ** (d - 1))) * points
    return BASE_MEMORY + one_torus + int(max(residual, correction, 2 * one_torus))


def _peak_to_rms(sample: np.ndarray) -> float:
    return float(abs(sample).max() / (np.sqrt(np.mean(sample**2, axis=-1)).max() or np.inf))


def _failure(torus: Torus, history: tuple[NewtonStep, ...]) -> NoTorus:
    """Return the exception for an iteration that did not converge.

    Its message names the strongest near-resonance, which is the mode whose coefficient is largest
    when weighted by the square of (|k| . |omega|) / |k . omega|.
    """
    best = min([np.inf, torus.error, *(entry.error for entry in history)])  # This skips NaN.
    if best == np.inf:
        return NoTorus("The first guess of the torus meets a singularity of the Hamiltonian.")
    message = f"Newton's method did not converge: its error stayed at or above {best:.1e}."
    if torus.place:  # The frequency has diverged with the torus, so the divisors mean nothing.
        return NoTorus(message)
    modes, omega = torus.modes @ integer_inverse(torus.frame).T, torus.frequency.floats
    divisors = abs(modes @ omega) + 1e-100
    weights = abs(torus.floats).max(axis=0) * (abs(modes) @ abs(omega) / divisors) ** 2
    weights[2 * divisors > abs(modes) @ abs(omega)] = 0
    if weights[worst := weights.argmax()] > 0:
        mode = tuple(modes[worst].tolist())
        message += (
            f" The strongest near-resonance is mode {mode}, of divisor {divisors[worst]:.1e}."
        )
    return NoTorus(message)
