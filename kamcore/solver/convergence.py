"""Newton's method to a given invariance error, on a grid that grows when it must.

Only the residual needs many digits. The correction is solved for in float64, which gains some ten
digits a step however small the error already is.
"""

import logging
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kamcore import parallel
from kamcore.errors import NoTorus
from kamcore.solver.decisions import Action, Progress, Step
from kamcore.solver.merging import add_series
from kamcore.solver.newton import (
    INVARIANT,
    NOISE,
    Linearization,
    Translation,
    float_residual,
)
from kamcore.solver.residual import residual_memory, residual_values
from kamcore.torus import spectrum
from kamcore.torus.frequency import Frequency
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus, integer_inverse

log = logging.getLogger(__name__)

BASE_MEMORY = 400_000_000  # bytes of the interpreter and its libraries
FILLED = 0.3  # the share of its box that a refined torus fills, at most
FLOAT_MEMORY = 1.5e9  # bytes; a float64 torus that needs more is out of reach at any precision


@dataclass(frozen=True)
class Iterate:
    """All that the next step depends on, and so all that a restart needs."""

    torus: Torus
    translation: Translation = INVARIANT
    history: tuple[Step, ...] = ()

    @property
    def done(self) -> bool:
        return bool(self.history) and self.history[-1].action == "stop"


@dataclass
class Newton:
    """The iteration towards an error of `target`, in float64 or with a residual in `limbs` limbs.

    With `free_frequency` the torus keeps its actions and the frequency gives way. An `anchor` is
    the solution, to float64 and in the iterates' frame: its linearization serves for every step.
    """

    target: float
    limbs: int | None = None
    memory: float = FLOAT_MEMORY
    free_frequency: bool = False
    least_divisor: float = 0  # modes with smaller divisors are left uncorrected
    anchor: Torus | None = None
    _frozen: Linearization | None = None

    def converge(self, iterate: Iterate) -> Iterate:
        """Step until the target is met. Raise NoTorus if it cannot be."""
        iterate = replace(iterate, torus=spectrum.on_grid(iterate.torus, iterate.torus.grid))
        while not iterate.done:
            iterate = self.step(iterate)
        return iterate

    def step(self, iterate: Iterate, shift: np.ndarray | None = None) -> Iterate:
        """Measure the error, then stop, widen the grid or correct the torus.

        A `shift` moves the torus along its normals, and its frequency with it.
        """
        torus = iterate.torus
        self._require_memory(torus)
        if self.limbs:
            error = residual_values(torus, torus.grid, self.limbs)
        else:
            error = float_residual(torus, iterate.translation)
        torus = replace(torus, error=parallel.largest(error))
        iterate = replace(iterate, torus=torus)
        log.log(
            logging.INFO if self.limbs else logging.DEBUG,
            "step %d: error %.1e on %s, aiming at %.0e",
            *(len(iterate.history), torus.error, " x ".join(map(str, torus.grid)), self.target),
        )
        action, lost = self._decide(iterate, error) if shift is None else ("correct", np.empty(0))
        entry = Step(error=torus.error, grid=torus.grid, action=action)
        iterate = replace(iterate, history=(*iterate.history, entry))
        if action == "widen":
            self._frozen = None
            return replace(iterate, torus=spectrum.widened(torus, self.target, lost))
        return self._correct(iterate, error, shift) if action == "correct" else iterate

    def _decide(self, iterate: Iterate, error: np.ndarray) -> tuple[Action, np.ndarray]:
        """The next action, and the part of the error that is put down to each axis of the grid."""
        progress = Progress(iterate.torus, iterate.history, self.target, bool(self.limbs))
        # The error does not show whether the means are right, so these take one step at least.
        if progress.has_converged and (iterate.history or not len(iterate.translation.means)):
            return "stop", np.empty(0)
        if not progress.has_diverged:
            if (lost := progress.lost_to_grid(error)) is not None:
                return "widen", lost
            if not progress.is_stuck:
                return "correct", np.empty(0)
        raise _failure(iterate.torus, iterate.history, self.free_frequency)

    def _correct(self, iterate: Iterate, error: np.ndarray, shift: np.ndarray | None) -> Iterate:
        torus, translation = iterate.torus, iterate.translation
        if shift is None and self.free_frequency:
            shift = np.zeros(torus.dimension)
        floor = self.target / max(1e4, prod(torus.grid) / 30)  # so many modes add up to little
        try:
            linearization = self._linearize(torus, translation)
            correction = linearization.correction(error, floor, shift, self.least_divisor)
            del linearization
        except np.linalg.LinAlgError:
            raise NoTorus("The torsion of the torus is singular.", "degenerate") from None
        size = parallel.largest(correction.series)
        if not size < 10 * parallel.largest(torus.coefficients[0]):
            raise _failure(torus, iterate.history, self.free_frequency)
        floor = max(floor / torus.speed / (10 + max(torus.grid) / 10), NOISE * size)
        torus = add_series(torus, correction.series, floor, self.limbs)
        if correction.omega.any():
            omega = torus.frequency.floats + torus.frame.T @ correction.omega
            torus = replace(torus, frequency=Frequency.from_floats(omega))
        multiples = translation.multiples + correction.multiples
        return Iterate(torus, replace(translation, multiples=multiples), iterate.history)

    def _linearize(self, torus: Torus, translation: Translation) -> Linearization:
        if not self.limbs:
            return Linearization(torus, translation)
        if self._frozen and self._frozen.grid.shape == torus.grid:
            return self._frozen
        base = self.anchor or torus.significant
        base = spectrum.on_grid(base, tuple(map(min, torus.grid, spectrum.grid_for(base.extent))))
        linearization = Linearization(base, grid=Grid(torus.grid))
        self._frozen = linearization if self.anchor else None
        return linearization

    def _require_memory(self, torus: Torus) -> None:
        needed = step_memory(torus, self.limbs)
        if needed > self.memory:
            raise NoTorus(
                f"The spectrum is too wide for the memory: an error of {self.target:.0e} needs the "
                f"grid {' x '.join(map(str, torus.grid))} and about {needed / 1e9:.1f} GB, and "
                f"the limit is {self.memory / 1e9:.1f} GB.",
                "memory",
            )


def converge(torus: Torus, target: float, free_frequency: bool = False) -> Torus:
    """The invariant torus near a first guess, in float64."""
    return Newton(target, free_frequency=free_frequency).converge(Iterate(torus)).torus


def step_memory(torus: Torus, limbs: int | None) -> int:
    """An estimate of the peak bytes of a process that takes Newton steps on the torus's grid."""
    d, points = torus.dimension, prod(torus.grid)
    frame = 4 * (2 * d * d + d * (d + 1) // 2) * points
    if not limbs:
        return BASE_MEMORY + frame + 48 * d * points
    modes = int(FILLED * points)
    one_torus = 8 * d * (limbs + 2) * modes
    correcting = (16 * d + 4) * points + one_torus
    working = max(correcting, residual_memory(modes, torus.grid, limbs))
    return BASE_MEMORY + frame + int(1.3 * one_torus) + working


def _failure(torus: Torus, history: tuple[Step, ...], free_frequency: bool) -> NoTorus:
    """Name the resonance that weighs most: a large coefficient whose frequencies nearly cancel."""
    best = min([np.inf, torus.error, *(entry.error for entry in history)])  # skips NaN
    if best == np.inf:
        return NoTorus("The first guess of the torus meets a singularity of the Hamiltonian.")
    message = f"Newton's method did not converge: its error stayed at or above {best:.1e}."
    if free_frequency:  # it has diverged with the torus, and its divisors mean nothing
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
