"""Repeat the Newton step on lattices, which double in size until the error meets a target.

Each step draws new lattices. So its error is measured at points that no earlier step has used, and
a mode that was wrongly named shows in that error and is removed.
"""

import logging
from dataclasses import dataclass, field, replace
from math import inf, log2

import numpy as np

from kamcore import parallel
from kamcore.errors import NoTorus
from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import keys_of, summed
from kamcore.memory import memory_limit, release
from kamcore.solver.arc_fit import (
    DECIMALS,
    Arc,
    actions,
    amplitudes,
    fit_to_arc,
    local_rates,
    rescaled,
)
from kamcore.solver.cohomology import ALL_OCTAVES
from kamcore.solver.initial_condition import located
from kamcore.solver.iteration import BASE_MEMORY, Iterate
from kamcore.solver.lattice_cohomology import Cutoff
from kamcore.solver.lattice_step import LatticeLinearization, SparseCorrection
from kamcore.solver.newton import float_residual
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.step_control import FIRST_OCTAVES, HOPELESS_ERROR, NewtonStep
from kamcore.torus import store
from kamcore.torus.embedding import BINS_PER_MODE
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

TRANSIENT_SIZE = 1 << 15  # The lattices stay this small while the corrections are large.
# With no target they grow to the first size, or until the error is this small. They go on to the
# second, within this memory, while the torus misses its arc by more than this distance.
CHEAP_SIZE, CHEAP_TARGET = 1 << 17, 1e-10
LARGEST_CHEAP_SIZE, CHEAP_MEMORY, GOOD_MISFIT = 1 << 20, 3.2e9, 3e-7
BEST_GAIN = 10  # Doubling them hardly ever divides the error by more.
MOST_DOUBLINGS = 8  # of a forecast

OCTAVES_PER_STEP = 4  # Smaller divisors are taken in at this rate,
LARGE_CORRECTION = 2e-3  # but not after a correction with a larger term.
LIGHT_RATIO = 100  # A planet is light if another has over so many times its action.
MAX_STEPS = 40
STALLED_GAIN = 1.5  # Steps on the last lattices go on while each divides the error by this.
FLOAT_ERROR = 1e-13  # Rounding allows no smaller error, relative to the largest frequency.
LEAST_AMPLITUDE = 0.3  # times the root of the error; a weaker oscillator is widened for the step


@dataclass
class SparseNewton:
    """The iteration towards an invariance error of `target`, or with none, as far as is cheap.

    Without an `arc` the torus keeps its frequency. With one it is fitted to that arc after each
    step, and the first torus is a guess that ignores the small divisors.
    """

    target: float | None
    memory: float = field(default_factory=memory_limit)
    arc: Arc | None = None

    def converge(self, iterate: Iterate, restart: Folder = None) -> Iterate:
        """Step until the error falls no further. Raise NoTorus if it misses the target."""
        key = restart and store.fingerprint(iterate.torus), self.target
        saved_step, saved_best = (Restart(restart, *key, name) for name in ("step", "best"))
        iterate, best = saved_step.load_iterate() or iterate, saved_best.load_iterate()
        while True:
            size = self._size(iterate)
            if (needed := sparse_memory(iterate.torus, size)) > self.memory:
                raise self._memory_failure(iterate.torus, needed)
            lattices = iterate.torus.lattices(size, seed=len(iterate.history) + 1)
            error = float_residual(iterate.torus, iterate.translation, lattices)
            largest = float(np.nan_to_num(parallel.largest(error), nan=inf))
            iterate = replace(iterate, torus=replace(iterate.torus, error=largest))
            log.log(
                logging.INFO if self.arc else logging.DEBUG,
                "step %d: error %.1e with %d modes, on 3 lattices of %d points",
                *(len(iterate.history), largest, len(iterate.torus.modes), size),
            )
            if self._is_settled(iterate) and largest < (best.torus.error if best else inf):
                saved_best.save_iterate(best := iterate)
            if self._is_over(iterate, best):
                return self._result(best, iterate)
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    iterate = self._correct(iterate, error, lattices)
            except (np.linalg.LinAlgError, FloatingPointError):  # The frame has become singular.
                return self._result(best, iterate)
            del error
            release()
            saved_step.save_iterate(iterate)

    def _size(self, iterate: Iterate) -> int:
        """Return the size of the lattices for the next step."""
        if not iterate.history:
            return iterate.torus.lattice_size
        last = iterate.history[-1]
        return last.grid[1] * (2 if last.action == "widen" else 1)

    def _is_settled(self, iterate: Iterate) -> bool:
        """Whether the error tells how good the torus is.

        It does not show whether <G> = G_0, and it understates the slow modes that a guess lacks.
        """
        torus, history = iterate.torus, iterate.history
        if not history:
            return not (self._is_guess or len(iterate.translation.means))
        return history[-1].octaves > log2(torus.frequency.fastest / torus.frequency.slowest) + 2

    @property
    def _is_guess(self) -> bool:
        return self.arc is not None and self.target is None

    def _is_over(self, iterate: Iterate, best: Iterate | None) -> bool:
        """Whether the iteration has met its target, has diverged or has stalled."""
        error, history = iterate.torus.error, iterate.history
        if len(history) >= MAX_STEPS or error > HOPELESS_ERROR * iterate.torus.frequency.fastest:
            return True
        if not best:
            return False
        if best.torus.error <= (self.target or CHEAP_TARGET) or self._need(best) > self.memory:
            return True
        earlier = [step.error for step in history[:-2] if step.grid[1] >= CHEAP_SIZE]
        if self.target and best.torus.error > min(earlier, default=inf) / STALLED_GAIN:
            return True
        # The first step on new lattices may raise the error, so a second one must fail too.
        is_last_size = [step.action for step in history[-2:]] == ["correct"] * 2
        return is_last_size and _is_calm(history) and error > history[-1].error / STALLED_GAIN

    def _correct(self, iterate: Iterate, error: np.ndarray, lattices: Lattices) -> Iterate:
        """Apply one correction, and choose the divisors and the lattices of the next."""
        torus, translation, history = iterate.torus, iterate.translation, iterate.history
        octaves = FIRST_OCTAVES if self._is_guess else ALL_OCTAVES
        if history:
            octaves = history[-1].octaves + OCTAVES_PER_STEP * _is_calm(history)
        fastest = torus.frequency.fastest
        gain = min(1e-4, torus.error / fastest / 10)  # Newton's method can use no smaller terms.
        floor = max((self.target or CHEAP_TARGET) / 1e4, gain * torus.error)
        if self.arc:  # The errors of a light planet are small in proportion to its mass.
            floor *= min(1, LIGHT_RATIO * self.arc.scales.min() / self.arc.scales.max())
        cutoff = Cutoff(fastest * 2.0 ** (1 - octaves), floor, torus.error if self.arc else None)

        # Noise would bend the tangent of a very weak oscillator, and so ruin the frame.
        start, growth = torus, np.zeros(torus.dimension)
        if self.arc:
            least = LEAST_AMPLITUDE * np.sqrt(torus.error * self.arc.scales.clip(max=1))
            growth = np.log(np.maximum(1, least / amplitudes(torus)))
        if growth.any():
            start = rescaled(torus, growth)
            error[:] = float_residual(start, translation, lattices)

        linearization = LatticeLinearization(start, translation, lattices)
        found = linearization.correction(error, cutoff, keeps_actions=bool(self.arc))
        mean_torsion, misfit = linearization.mean_torsion, 0.0
        del linearization
        new = _corrected(start, found, floor, lattices.size // BINS_PER_MODE)
        if self.arc:
            wide, new = new, rescaled(new, -growth)
            change = found.constants.delta_omega + mean_torsion @ (actions(new) - actions(wide))
            change -= local_rates(new, self.arc, *found.unsolved)
            new = replace(new, frequency=new.frequency.moved(new.frame.T @ change, DECIMALS))
            new, misfit = fit_to_arc(new, self.arc, torus.omega.floats, mean_torsion)
        size = float(abs(found.delta_K).max(initial=0))
        log.debug("A correction of %.0e leaves a misfit of %.0e", size, misfit)
        widens = found.is_crowded and self._may_widen(new, 2 * lattices.size, size, misfit)
        step = NewtonStep(
            error=torus.error,
            grid=(3, lattices.size),
            action="widen" if widens else "correct",
            octaves=octaves,
            correction=size,
        )
        multiples = translation.multiples + found.constants.delta_lambda
        return Iterate(new, replace(translation, multiples=multiples), (*history, step))

    def _may_widen(self, torus: Torus, size: int, correction: float, misfit: float) -> bool:
        needed = sparse_memory(torus, size)
        if correction > LARGE_CORRECTION and size > TRANSIENT_SIZE:
            return False
        if self.target:
            return needed <= self.memory
        is_wanted = size <= CHEAP_SIZE or misfit > GOOD_MISFIT
        return is_wanted and size <= LARGEST_CHEAP_SIZE and needed <= CHEAP_MEMORY

    def _need(self, best: Iterate) -> int:
        """Return a low estimate of the bytes that the target needs."""
        size, doublings = self._size(best), 0
        if self.target and size >= CHEAP_SIZE:
            doublings = int(
                np.clip(
                    log2(best.torus.error / self.target) / log2(BEST_GAIN) - 1, 0, MOST_DOUBLINGS
                )
            )
        return sparse_memory(best.torus, size << doublings)

    def _result(self, best: Iterate | None, last: Iterate) -> Iterate:
        """Return the best iterate, or raise NoTorus if it is not good enough."""
        if best and (error := best.torus.error) <= (self.target or inf):
            step = NewtonStep(error=error, grid=(3, self._size(best)), action="stop")
            torus = replace(located(best.torus.truncated(0)), error=error)
            return Iterate(torus, best.translation, (*best.history, step))
        if best:
            needed = max(self._need(best), sparse_memory(best.torus, 2 * self._size(last)))
            if needed > self.memory:
                raise self._memory_failure(best.torus, needed)
        errors = [last.torus.error, *(step.error for step in last.history)]
        least = best.torus.error if best else min(errors)
        raise NoTorus(
            f"Newton's method did not converge: its error stayed at or above {least:.1e}."
        )

    def _memory_failure(self, torus: Torus, needed: float) -> NoTorus:
        reached = f"{len(torus.modes):,} modes leave an error of {torus.error:.1e}, and "
        return NoTorus(
            f"The spectrum is too wide for the memory: {reached * (torus.error < inf)}"
            f"{f'{self.target:.0e}' if self.target else 'a step'} needs at least "
            f"{needed / 1e9:.1f} GB. The limit is {self.memory / 1e9:.1f} GB.",
            "memory",
        )


def _is_calm(history: tuple[NewtonStep, ...]) -> bool:
    return (history[-1].correction or 0) < LARGE_CORRECTION


def sparse_memory(torus: Torus, size: int) -> int:
    """Estimate the peak bytes of a process that takes Newton steps on lattices of this size."""
    d = torus.dimension
    return BASE_MEMORY + 12 * size * (2 * d * d + d * (d + 1) // 2 + 11 * d)


def _corrected(torus: Torus, found: SparseCorrection, floor: float, most: int) -> Torus:
    """Return K + Delta K, with at most so many modes, and none whose error is under the floor.

    Each pair of variables is measured against its own terms, so a light planet keeps its share.
    """
    modes, coefficients = summed(
        np.vstack([torus.modes, found.modes]), np.hstack([torus.floats, found.delta_K])
    )
    errors = abs(coefficients) * (abs(modes @ torus.omega.floats) + torus.frequency.fastest)
    rank = max(0, len(modes) - most // 2)
    scales = np.maximum(np.partition(errors, rank)[:, [rank]], floor / 3)
    shares = (errors / scales).max(axis=0)
    shares *= errors.max(axis=0) > floor / 3
    # Without its opposite, a term of an angle would turn into one of its action.
    pairs = np.unique(abs(keys_of(modes)), return_inverse=True)[1]
    np.maximum.at(of_pairs := np.zeros(len(modes)), pairs, shares)
    kept = of_pairs[pairs] > np.sort(np.append(of_pairs[pairs], 0))[-most:][0]
    return replace(torus, modes=modes[kept], coefficients=coefficients[None, :, kept], error=inf)
