"""The decisions of the Newton iteration: which divisors to solve for, when to widen the grid, and
when to give up.

An invariance error is a velocity, so its limits here are fractions of the largest frequency.
"""

from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np
from pydantic import Field

from kamcore.records import Record
from kamcore.solver.cohomology import ALL_OCTAVES, NEAR_RESONANT_TOLERANCE, DivisorCutoff
from kamcore.torus.torus import Torus

# When to give up. Next to small divisors the first steps often increase the error.
MAX_STEPS = 30
FIRST_GROWTH, LATER_GROWTH = 1e4, 100  # The error may grow to these multiples of the first one.
RECOVERABLE_ERROR = 1e-5  # It may always grow to this, since the next step may still remove it.
HOPELESS_ERROR = 0.1  # An error that grows to this has lost the torus.
PATIENCE = 4  # This many steps must together halve the error.

# When to widen the grid.
GAIN, REFINING_GAIN = 1e3, 1e6  # A step should divide the error by this, if the grid allows it.
LARGE_CORRECTION = 1e-3  # After a larger correction, the quadratic terms dominate the error.
COARSE_TRUNCATION = 1e-6  # This truncation error is accepted while the corrections are large.

# Which divisors to solve for, in the octaves of `cohomology.py`.
FIRST_OCTAVES = 6  # Divisors down to 1/32 are safe with any first guess.
OCTAVES_PER_STEP = 5
SAFE_DIVISOR = 30  # A divisor of this many times the error need not be postponed.
NEARLY_ALL_OCTAVES = 36  # Few modes have smaller divisors.
PROOF_ERROR = 1e-18  # A finer torus is meant for a proof, and solves its near-resonant modes too.
ANGLE_TOLERANCE = 1e-4  # A dropped error may change a correction by this many radians.


class NewtonStep(Record):
    """The error that a Newton step measured on its grid, and what the step did then."""

    error: float
    grid: tuple[int, ...]
    action: Literal["stop", "widen", "correct", "relax"]  # A step that widens also corrects.
    octaves: int = Field(ALL_OCTAVES, alias="bands")  # of the divisors that it solved for
    correction: float | None = None  # the largest term that it added
    crowding: float | None = (
        None  # on lattices, the error that their size leaves, over what is enough
    )


def slow_mode_tolerance(torus: Torus) -> float:
    """Return the largest error that may be dropped from a slow mode.

    The components of such a mode nearly cancel in its correction. So what is dropped from one of
    them changes the correction by that amount over the square of the slow frequency.
    """
    return ANGLE_TOLERANCE * torus.frequency.slowest**2 / torus.frequency.fastest


def negligible_error(torus: Torus, target: float) -> float:
    """Return the error that each mode may drop, even if all the modes of the grid do so."""
    return min(target / max(1e4, prod(torus.grid) / 30), slow_mode_tolerance(torus))


@dataclass(frozen=True)
class ErrorHistory:
    """An error that has just been measured, and the steps that led to it."""

    error: float
    history: tuple[NewtonStep, ...]
    target: float
    fastest: float  # the largest frequency
    from_guess: bool  # whether the iteration began at a guess that ignores the small divisors
    refining: bool  # whether its residual is computed in limbs

    def divisor_cutoff(self, torus: Torus) -> DivisorCutoff:
        """Return the rule for which modes the next step solves.

        Unless the torus is meant for a proof, a weak near-resonant mode is left in the error. Its
        correction would be its size over the square of its divisor, and would need a far wider grid
        than all the other modes.
        """
        may_skip = (self.from_guess or self.refining) and self.target > PROOF_ERROR * self.fastest
        resonant = min(NEAR_RESONANT_TOLERANCE * self.target * may_skip, slow_mode_tolerance(torus))
        threshold = negligible_error(torus, self.target)
        return DivisorCutoff(self.target, self.octaves, threshold, resonant)

    @property
    def octaves(self) -> int:
        """The number of octaves of divisors to solve for.

        The square of the error in the fast modes shows up in the slow ones, whose divisors would
        magnify it. So after a first guess, the slow modes wait until the fast ones are corrected.
        """
        if not self.from_guess:
            return ALL_OCTAVES
        scheduled = self.history[-1].octaves + OCTAVES_PER_STEP if self.history else FIRST_OCTAVES
        safe = np.log2(self.fastest / (SAFE_DIVISOR * self.error))
        return int(min(ALL_OCTAVES, max(scheduled, safe)))

    @property
    def has_diverged(self) -> bool:
        errors = [step.error for step in self.history if step.error > self.target]
        first = max(errors[:1], default=np.inf)
        growth = FIRST_GROWTH if len(errors) == 1 else LATER_GROWTH
        allowed = min(growth * first, HOPELESS_ERROR * self.fastest)
        ceiling = max(RECOVERABLE_ERROR * self.fastest, first, allowed)
        return not self.error < ceiling or len(self.history) >= MAX_STEPS

    @property
    def has_stalled(self) -> bool:
        """Whether the last steps have failed to halve the error.

        Steps that postponed many modes do not count, since those modes may have held the error up.
        """
        errors = [
            step.error
            for step in self.history
            if step.octaves >= min(NEARLY_ALL_OCTAVES, self.octaves) and step.error > self.target
        ]
        if self.refining and not self.from_guess and errors[1:] and errors[1] > errors[0]:
            del errors[0]  # The first residual understated the error in the slow modes.
        recent = min(self.error, *errors[1 - PATIENCE :], np.inf)
        return len(errors) >= PATIENCE and recent > min(errors[: 1 - PATIENCE]) / 2

    def is_transient(self, torus: Torus, correction_size: float) -> bool:
        """Return whether the slow modes of a first guess are still postponed or far from right."""
        is_postponed = torus.frequency.slowest / self.fastest < 2.0 ** (1 - self.octaves)
        return self.from_guess and (is_postponed or correction_size > LARGE_CORRECTION)

    def wider_target(self, truncation_error: float, is_transient: bool) -> float | None:
        """Return the error for which to widen the grid, or None if it suffices for a step."""
        if is_transient:
            enough = max(self.target, min(COARSE_TRUNCATION * self.fastest, self.error / 10))
            return max(enough, truncation_error / GAIN / 10) if truncation_error > enough else None
        gain = REFINING_GAIN if self.refining else GAIN
        if truncation_error < max(self.target / 3, self.error / gain):
            return None
        if self.from_guess and truncation_error > 300 * gain * self.target:
            return max(self.target, truncation_error / gain / 10)
        return self.target
