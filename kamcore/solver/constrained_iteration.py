"""Correct a guess on lattices, to the torus that passes through the system's state.

The slow modes of a guess are far from right, and their corrections are large. Those are made on
small lattices, which grow only when truncation is all that holds the error up.
"""

import logging
from dataclasses import dataclass, replace
from math import ceil, inf, log2

import numpy as np

from kamcore import parallel
from kamcore.errors import NoTorus
from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import keys_of, summed
from kamcore.memory import release
from kamcore.solver.arc_fit import DECIMALS
from kamcore.solver.cohomology import ALL_OCTAVES, NEAR_RESONANT_TOLERANCE
from kamcore.solver.initial_condition import located, state_constraint
from kamcore.solver.iteration import Iterate
from kamcore.solver.lattice_cohomology import Cutoff
from kamcore.solver.lattice_step import LatticeLinearization, SparseCorrection
from kamcore.solver.newton import float_residual
from kamcore.solver.sparse_iteration import sparse_memory
from kamcore.solver.step_control import FIRST_OCTAVES, HOPELESS_ERROR, SAFE_DIVISOR, NewtonStep
from kamcore.torus.embedding import BINS_PER_MODE, LATTICE_DIMENSION
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

FIRST_GROWTH = 4  # The first lattices hold so many times the modes of the guess.
DECAY, MOST_GROWTH = 3.5, 2.6  # of the error with their size, and of that size in one step
OCTAVES_PER_STEP = 5  # Smaller divisors are taken in at this rate, or faster if they are safe.
CALM = 2e-3  # After a correction with a larger term they wait.
TRANSIENT_SIZE = 1 << 17  # They also keep lattices of this size from growing.
SETTLED = 3e-4  # After a larger one, the square of the correction holds the error up.
COHERENCE = 0.1  # Dropped terms cause the error that this share of the modes would have together.
RANGE = 1e-6  # A step solves no modes whose errors are under this fraction of the whole.
CLOSE = 0.05  # A state at this multiple of target / max |omega| from the torus is on it.
MAX_STEPS, PATIENCE = 40, 6  # So many steps in all, and since the error last halved.


@dataclass(frozen=True)
class ConstrainedNewton:
    """The iteration towards an invariance error of `target`."""

    target: float
    memory: float

    def step(self, iterate: Iterate) -> Iterate:
        """Measure the error on new lattices. Then stop, correct the torus, or raise NoTorus."""
        torus, history = iterate.torus, iterate.history
        size = self._size(iterate)
        lattices = torus.lattices(size, seed=len(history) + 1)
        error = float_residual(torus, points=lattices)
        largest = float(np.nan_to_num(parallel.largest(error), nan=inf))
        log.info(
            "step %d: error %.1e with %d modes, on 3 lattices of %d points",
            *(len(history), largest, len(torus.modes), size),
        )
        if self._has_failed(largest, iterate):
            raise _divergence(largest, history)
        torus = located(replace(torus, error=largest))
        if self._has_converged(torus, history):
            step = NewtonStep(error=largest, grid=(3, size), action="stop")
            return Iterate(torus, history=(*history, step))
        if largest <= self.target and size > TRANSIENT_SIZE:  # Only the state is still to be met.
            lattices = torus.lattices(TRANSIENT_SIZE, seed=len(history) + 1)
            error = float_residual(torus, points=lattices)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._correct(torus, history, error, lattices, size)
        except (np.linalg.LinAlgError, FloatingPointError):  # The frame has become singular.
            raise _divergence(largest, history) from None
        finally:
            del error
            release()

    def _size(self, iterate: Iterate) -> int:
        """Return the size of the lattices for the next step, or raise NoTorus if none fits."""
        torus, crowding = iterate.torus, 0.0
        is_wide_guess = torus.error == inf and torus.dimension >= LATTICE_DIMENSION
        size = torus.lattice_size * (FIRST_GROWTH if is_wide_guess else 1)
        if iterate.history:
            size, crowding = iterate.history[-1].grid[1], iterate.history[-1].crowding or 0
        # The truncation error falls about like size^-DECAY.
        final = size * max(1, crowding) ** (1 / DECAY)
        wanted = _next_size(min(final, 0.99 * MOST_GROWTH * size))
        while wanted > size and sparse_memory(torus, wanted) > self.memory:
            wanted = _next_size(wanted * 0.66)
        last_two = [(step.action, step.grid[1]) for step in iterate.history[-2:]]
        is_stuck = wanted == size and last_two == [("widen", size)] * 2
        if is_stuck or sparse_memory(torus, wanted) > self.memory:
            raise NoTorus(
                f"The spectrum is too wide for the memory: an error of {self.target:.0e} needs "
                f"over {len(torus.modes):,} modes and about "
                f"{sparse_memory(torus, _next_size(final)) / 1e9:.1f} GB, and the limit is "
                f"{self.memory / 1e9:.1f} GB.",
                "memory",
            )
        return wanted

    def _has_converged(self, torus: Torus, history: tuple[NewtonStep, ...]) -> bool:
        """Whether the error meets the target, once the slow modes have had their turn.

        The error does not show the distance from the state, so two more steps may reduce that.
        """
        assert torus.place
        if torus.error > self.target or not history or is_postponed(torus, history[-1].octaves):
            return False
        is_close = (torus.place.distance or 0) * torus.frequency.fastest < CLOSE * self.target
        return is_close or sum(step.error <= self.target for step in history) > 1

    def _has_failed(self, error: float, iterate: Iterate) -> bool:
        torus, history = iterate.torus, iterate.history
        if len(history) >= MAX_STEPS or error > HOPELESS_ERROR * torus.frequency.fastest:
            return True
        errors = [step.error for step in history if not is_postponed(torus, step.octaves)]
        recent = min([error, *errors[1 - PATIENCE :]])
        return recent > max(self.target, min(errors[: 1 - PATIENCE], default=inf) / 2)

    def _correct(
        self,
        torus: Torus,
        history: tuple[NewtonStep, ...],
        error: np.ndarray,
        lattices: Lattices,
        full_size: int,
    ) -> Iterate:
        """Apply one correction, and record whether larger lattices would have done better."""
        fastest, octaves = torus.frequency.fastest, _octaves(torus, history)
        floor = max(self.target / max(1e3, 2 * COHERENCE * len(torus.modes)), RANGE * torus.error)
        negligible = NEAR_RESONANT_TOLERANCE * self.target
        cutoff = Cutoff(fastest * 2.0 ** (1 - octaves), floor, negligible=negligible)
        found = LatticeLinearization(torus, lattices=lattices).correction(
            error, cutoff, constraint=state_constraint(torus)
        )
        new, dropped = _corrected(torus, found, cutoff.floor / 3, full_size // BINS_PER_MODE)

        size = float(abs(found.delta_K).max(initial=0))
        if size > parallel.largest(torus.floats):
            raise _divergence(torus.error, history)
        lost = (
            COHERENCE * len(new.modes) * max(found.is_crowded * found.unread * fastest, dropped / 3)
        )
        if size * fastest < torus.error / 100:  # The step has changed nearly nothing.
            lost = max(lost, torus.error - found.unsolved_error)
        enough = max(
            0.7 * self.target, found.unsolved_error / 2, (size > SETTLED) * torus.error / 2
        )
        if torus.error <= self.target or (size > CALM and full_size >= TRANSIENT_SIZE):
            enough = max(enough, lost)
        log.debug(
            "%d octaves: a correction of %.0e, and a truncation error of %.0e", octaves, size, lost
        )
        step = NewtonStep(
            error=torus.error,
            grid=(3, full_size),
            action="widen" if lost > enough else "correct",
            octaves=octaves,
            correction=size,
            crowding=lost / enough,
        )
        return Iterate(new, history=(*history, step))


def _octaves(torus: Torus, history: tuple[NewtonStep, ...]) -> int:
    """Return the number of octaves of divisors that the next step solves for.

    Truncation acts as noise, which the divisors under the slowest frequency must not magnify.
    """
    scheduled = FIRST_OCTAVES
    if history:
        last = history[-1]
        is_clean = last.action == "correct" or is_postponed(torus, last.octaves)
        scheduled = last.octaves + OCTAVES_PER_STEP * (is_clean and (last.correction or 0) < CALM)
    safe = int(log2(torus.frequency.fastest / SAFE_DIVISOR / max(torus.error, 1e-30)))
    return min(ALL_OCTAVES, max(scheduled, safe))


def _corrected(
    torus: Torus, found: SparseCorrection, floor: float, most: int
) -> tuple[Torus, float]:
    """Return the torus K + Delta K with at most so many modes, and the largest error of the others.

    Modes with an error under the floor are dropped too, and do not count.
    """
    modes, coefficients = summed(
        np.vstack([torus.modes, found.modes]), np.hstack([torus.floats, found.delta_K])
    )
    speeds = abs(modes @ torus.omega.floats) + torus.frequency.fastest
    # Without its opposite, a term of an angle would turn into one of its action.
    pairs = np.unique(abs(keys_of(modes)), return_inverse=True)[1]
    np.maximum.at(errors := np.zeros(len(modes)), pairs, abs(coefficients).max(axis=0) * speeds)
    errors = errors[pairs]
    dropped = float(np.partition(errors, -most)[-most]) if len(errors) > most else 0
    kept, change = errors > max(floor, dropped), torus.frame.T @ found.constants.delta_omega
    frequency = torus.frequency.moved(change, DECIMALS)
    torus = replace(torus, modes=modes[kept], coefficients=coefficients[None, :, kept])
    return replace(torus, frequency=frequency, error=inf), dropped


def is_postponed(torus: Torus, octaves: int) -> bool:
    """Whether a step with so many octaves of divisors leaves the slowest angle unsolved."""
    return octaves < log2(torus.frequency.fastest / torus.frequency.slowest) + 2


def _divergence(error: float, history: tuple[NewtonStep, ...]) -> NoTorus:
    if (least := min([error, *(step.error for step in history)])) == inf:
        return NoTorus("The first guess of the torus meets a singularity of the Hamiltonian.")
    return NoTorus(f"Newton's method did not converge: its error stayed at or above {least:.1e}.")


def _next_size(least: float) -> int:
    """Return the first number from `least` on that is 2^k or 3 * 2^k, for the sake of the FFT."""
    return min(odd << ceil(log2(least / odd)) for odd in (1, 3))
