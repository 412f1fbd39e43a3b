"""Correct a guess on lattices, to the torus that passes through the system's state.

The slow modes of a guess are far from right, and their corrections are large. Those are made on
small lattices, which grow only when truncation is all that holds the error up. On large lattices
only the fast modes are corrected (`fast_modes.py`). That alternates with Newton steps on smaller
ones, which need room only for the slow modes.
"""

import logging
from dataclasses import dataclass, replace
from math import ceil, inf, log2

import numpy as np

from kamcore import parallel
from kamcore.errors import NoTorus
from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import distinct, keys_of, summed
from kamcore.fourier.peeling import peel, strongest_in_box
from kamcore.memory import release
from kamcore.solver.arc_fit import DECIMALS
from kamcore.solver.cohomology import ALL_OCTAVES, NEAR_RESONANT_TOLERANCE
from kamcore.solver.fast_modes import FastModes
from kamcore.solver.initial_condition import located, state_constraint
from kamcore.solver.iteration import Iterate
from kamcore.solver.lattice_cohomology import Cutoff, steps_of
from kamcore.solver.lattice_step import LatticeLinearization
from kamcore.solver.newton import float_residual
from kamcore.solver.sparse_iteration import sparse_memory
from kamcore.solver.step_control import FIRST_OCTAVES, HOPELESS_ERROR, SAFE_DIVISOR, NewtonStep
from kamcore.torus.embedding import BINS_PER_MODE, LATTICE_DIMENSION
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

# Lattices up to this size take only Newton steps. Larger ones correct only the fast modes, and the
# Newton steps between are on lattices that are smaller by this factor.
NEWTON_SIZE, NEWTON_SHARE = 1 << 15, 6
FIRST_GROWTH = 4  # The first lattices hold so many times the modes of the guess.
DECAY, MOST_GROWTH = 4, 4  # of the error with their size, and of that size in one step
OCTAVES_PER_STEP = 5  # Smaller divisors are taken in at this rate, or faster if they are safe.
CALM = 2e-3  # After a correction with a larger term they wait.
TRANSIENT_SIZE = 1 << 17  # They also keep lattices of this size from growing.
SETTLED = 3e-4  # After a larger one, the square of the correction holds the error up.
COHERENCE = 0.1  # Dropped terms cause the error that this share of the modes would have together.
# From this multiple of the target, islands are sought in a box of up to so many modes for each bin.
ISLANDS, BOX = 1e3, 500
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
        relaxes = size > NEWTON_SIZE and not (history and history[-1].action == "relax")
        lattices = torus.lattices(size if relaxes else _newton_size(size), seed=len(history) + 1)
        error = float_residual(torus, points=lattices)
        largest = float(np.nan_to_num(parallel.largest(error), nan=inf))
        log.info(
            "step %d: error %.1e with %d modes, on 3 lattices of %d points",
            *(len(history), largest, len(torus.modes), lattices.size),
        )
        if self._has_failed(largest, iterate):
            raise _divergence(largest, history)
        torus = located(replace(torus, error=largest))
        if self._has_converged(torus, history):
            step = NewtonStep(error=largest, grid=(3, size), action="stop")
            return Iterate(torus, history=(*history, step))
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                if relaxes:
                    spectra, error = lattices.spectra(*error), error[:0].copy()
                    return self._relax(torus, history, spectra, lattices)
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
            if iterate.history[-1].action == "relax":
                return size
        # The truncation error falls about like size^-DECAY.
        final = size * max(1, crowding) ** (1 / DECAY)
        wanted = _next_size(min(final, 0.99 * MOST_GROWTH * size))
        while wanted > size and _memory(torus, wanted) > self.memory:
            wanted = _next_size(wanted * 0.66)
        last_two = [(step.action, step.grid[1]) for step in _newton_steps(iterate.history)[-2:]]
        is_stuck = wanted == size and last_two == [("widen", size)] * 2
        if is_stuck or _memory(torus, wanted) > self.memory:
            raise NoTorus(
                f"The spectrum is too wide for the memory: an error of {self.target:.0e} needs "
                f"over {len(torus.modes):,} modes and about "
                f"{_memory(torus, _next_size(final)) / 1e9:.1f} GB, and the limit is "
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
        torus, history = iterate.torus, _newton_steps(iterate.history)
        if len(history) >= MAX_STEPS or error > HOPELESS_ERROR * torus.frequency.fastest:
            return True
        errors = [step.error for step in history if not is_postponed(torus, step.octaves)]
        recent = min([error, *errors[1 - PATIENCE :]])
        return recent > max(self.target, min(errors[: 1 - PATIENCE], default=inf) / 2)

    def _floor(self, torus: Torus) -> float:
        """Return the error under which a mode is not worth solving for."""
        return max(self.target / max(1e3, COHERENCE * len(torus.modes)), RANGE * torus.error)

    def _relax(
        self, torus: Torus, history: tuple[NewtonStep, ...], spectra: np.ndarray, lattices: Lattices
    ) -> Iterate:
        """Correct the fast modes, and record the error of those that the lattices do not show."""
        floor = self._floor(torus)
        seeds, orders = torus.modes, abs(torus.modes).max(axis=0)
        if torus.error < ISLANDS * self.target and np.prod(2.0 * orders) < BOX * lattices.size:
            seeds = distinct(np.vstack([seeds, strongest_in_box(lattices, spectra, orders)]))[0]
        terms = peel(lattices, spectra, seeds, steps_of(torus), np.full(len(spectra), floor))
        modes, delta_K = FastModes(torus).solve(terms.modes, terms.coefficients)
        new, dropped = _corrected(torus, modes, delta_K, floor / 3, lattices.size // 2)
        lost = COHERENCE * len(new.modes) * max(terms.is_crowded * terms.levels.max(), dropped / 3)
        log.debug("The fast modes are corrected, with a truncation error of %.0e", lost)
        step = NewtonStep(
            error=torus.error,
            grid=(3, lattices.size),
            action="relax",
            octaves=history[-1].octaves if history else 0,
            crowding=min(lost, torus.error) / self.target,
        )
        return Iterate(new, history=(*history, step))

    def _correct(
        self,
        torus: Torus,
        history: tuple[NewtonStep, ...],
        error: np.ndarray,
        lattices: Lattices,
        full_size: int,
    ) -> Iterate:
        """Apply one correction, and record whether larger lattices would have done better."""
        fastest, octaves = torus.frequency.fastest, _octaves(torus, _newton_steps(history))
        floor, is_relaxed = self._floor(torus), lattices.size < full_size
        negligible = NEAR_RESONANT_TOLERANCE * self.target
        cutoff = Cutoff(fastest * 2.0 ** (1 - octaves), floor, negligible=negligible)
        coarse = _slow_part(torus, lattices.size // 6) if is_relaxed else torus
        found = LatticeLinearization(coarse, lattices=lattices).correction(
            error, cutoff, constraint=state_constraint(torus)
        )
        most = full_size // (2 if is_relaxed else BINS_PER_MODE)
        new, dropped = _corrected(torus, found.modes, found.delta_K, floor / 3, most)
        change = torus.frame.T @ found.constants.delta_omega
        new = replace(new, frequency=torus.frequency.moved(change, DECIMALS))

        size = float(abs(found.delta_K).max(initial=0))
        if size > parallel.largest(torus.floats) or (found.secular and found.secular.is_wild):
            raise _divergence(torus.error, history)
        if found.secular:
            new = found.secular.applied(new, floor / 3 / fastest)
            new, dropped = _corrected(new, found.modes[:0], found.delta_K[:, :0], floor / 3, most)
            log.debug("A secular shift of %.0e", abs(found.secular.terms).max())
        lost = (
            COHERENCE * len(new.modes) * max(found.is_crowded * found.unread * fastest, dropped / 3)
        )
        if is_relaxed:
            lost = min(torus.error, (history[-1].crowding or 0) * self.target / 3)
        if size * fastest < torus.error / 100:  # The step has changed nearly nothing.
            lost = max(lost, torus.error - found.unsolved_error)
        enough = 0.7 * self.target
        if not is_relaxed:
            enough = max(enough, found.unsolved_error / 2, (size > SETTLED) * torus.error / 2)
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
    torus: Torus, modes: np.ndarray, delta_K: np.ndarray, floor: float, most: int
) -> tuple[Torus, float]:
    """Return the torus K + Delta K with at most so many modes, and the largest error of the others.

    Modes with an error under the floor are dropped too, and do not count.
    """
    modes, coefficients = summed(
        np.vstack([torus.modes, modes]), np.hstack([torus.floats, delta_K])
    )
    speeds = abs(modes @ torus.omega.floats) + torus.frequency.fastest
    # Without its opposite, a term of an angle would turn into one of its action.
    pairs = np.unique(abs(keys_of(modes)), return_inverse=True)[1]
    np.maximum.at(errors := np.zeros(len(modes)), pairs, abs(coefficients).max(axis=0) * speeds)
    errors = errors[pairs]
    dropped = float(np.partition(errors, -most)[-most]) if len(errors) > most else 0
    kept = errors > max(floor, dropped)
    torus = replace(torus, modes=modes[kept], coefficients=coefficients[None, :, kept], error=inf)
    return torus, dropped


def _slow_part(torus: Torus, count: int) -> Torus:
    """Return the torus of the slow modes, and of so many of the largest."""
    sizes = abs(torus.floats).max(axis=0)
    kept = ~FastModes(torus).includes(torus.modes) | (sizes >= np.sort(sizes)[-count:][0])
    return replace(torus, modes=torus.modes[kept], coefficients=torus.floats[None, :, kept])


def _newton_steps(history: tuple[NewtonStep, ...]) -> tuple[NewtonStep, ...]:
    return tuple(step for step in history if step.action != "relax")


def _newton_size(size: int) -> int:
    """Return the size of the lattices for a Newton step, given that for the fast modes."""
    return min(size, max(NEWTON_SIZE, _next_size(size / NEWTON_SHARE)))


def _memory(torus: Torus, size: int) -> int:
    """Estimate the peak bytes of a process whose largest lattices have this size."""
    return sparse_memory(torus, _newton_size(size)) + 80 * torus.dimension * size


def is_postponed(torus: Torus, octaves: int) -> bool:
    """Whether a step with so many octaves of divisors leaves the slowest angle unsolved."""
    return octaves < log2(torus.frequency.fastest / torus.frequency.slowest) + 2


def _divergence(error: float, history: tuple[NewtonStep, ...]) -> NoTorus:
    if (least := min([error, *(step.error for step in history)])) == inf:
        return NoTorus("The first guess of the torus meets a singularity of the Hamiltonian.")
    return NoTorus(f"Newton's method did not converge: its error stayed at or above {least:.1e}.")


def _next_size(least: float) -> int:
    """Return the first number from `least` on that is 2^k times 1, 3 or 5, for the FFT."""
    return min(odd << ceil(log2(least / odd)) for odd in (1, 3, 5))
