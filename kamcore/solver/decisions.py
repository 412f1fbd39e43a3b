"""When Newton's method stops, widens its grid, or gives up."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from kamcore.records import Record
from kamcore.torus import spectrum
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

Action = Literal["stop", "widen", "correct"]

MAX_STEPS = 40
MAX_WIDENINGS = 8
SMALL = 1e-5  # of the fastest frequency: an error so small that only the grid can be at fault
FIRST_HUMP, HUMP = 1e4, 100  # by which an error may grow: beside small divisors, early steps lose
LEAST_GAIN = 3  # of a step that has not stalled
UNDER_WAY = 10  # the gain after which a float64 spectrum is good enough to size a grid
ALIASED = 1e-3  # the share of a first error that may lie in the guard bands
AT_FACE = 0.05  # the share of a stalled error that puts the blame on a guard band
OUT_OF_REACH = 10  # times the target: an error of truncation that no correction can mend
SOON = 300  # the gain that one more step may bring, before which a doomed grid is widened


class Step(Record):
    """The error that a Newton step measured on its grid, and what it did then."""

    error: float
    grid: tuple[int, ...]
    action: Action


@dataclass(frozen=True)
class Progress:
    """A torus whose error has just been measured, and the steps that led to it."""

    torus: Torus
    history: tuple[Step, ...]
    target: float
    refining: bool  # from a torus that has already converged in float64

    @cached_property
    def errors(self) -> list[float]:
        """Those that the corrections so far started from."""
        return [s.error for s in self.history if s.action == "correct" and s.error > self.target]

    @property
    def has_converged(self) -> bool:
        return self.torus.error <= self.target

    @property
    def has_diverged(self) -> bool:
        hump = FIRST_HUMP if len(self.errors) == 1 else HUMP
        ceiling = max(SMALL * self.torus.speed, hump * max(self.errors[:1], default=np.inf))
        return not self.torus.error < ceiling or len(self.history) >= MAX_STEPS

    @property
    def has_stalled(self) -> bool:
        return self._just_corrected and self.torus.error > self.errors[-1] / LEAST_GAIN

    @property
    def is_stuck(self) -> bool:
        """Whether the last three corrections together have not halved the error."""
        return self.has_stalled and self.torus.error > min(self.errors[:-2], default=np.inf) / 2

    def lost_to_grid(self, error: np.ndarray) -> np.ndarray | None:
        """The error that each axis causes, if the grid should grow before the next correction."""
        if sum(step.action == "widen" for step in self.history) >= MAX_WIDENINGS:
            return None
        if not self.errors and not self.refining:
            return self._aliased(error)
        return self._truncated(error) if self._just_corrected and self._is_under_way else None

    def _aliased(self, error: np.ndarray) -> np.ndarray | None:
        """Aliases that land on small divisors wreck a step, so resolve a first guess's error."""
        lost = self.torus.error * spectrum.unresolved(Grid(self.torus.grid), *error)
        return lost if lost.max() > max(self.target, ALIASED * self.torus.error) else None

    def _truncated(self, error: np.ndarray) -> np.ndarray | None:
        torus = self.torus
        lost = spectrum.truncated(torus)
        if self.has_stalled:  # a near-resonance at a face makes the steps unstable
            shares = spectrum.unresolved(Grid(torus.grid), *error)
            lost = np.maximum(lost, torus.error * shares * (shares > AT_FACE))
        doomed = self.has_stalled or lost.max() > OUT_OF_REACH * self.target
        if lost.max() > torus.error / (SOON if doomed else LEAST_GAIN):
            return lost * max(1, torus.error / lost.max())
        return None

    @property
    def _just_corrected(self) -> bool:
        return bool(self.errors) and self.history[-1].action == "correct"

    @property
    def _is_under_way(self) -> bool:
        gained = max(SMALL * self.torus.speed, self.errors[0] / UNDER_WAY)
        return self.refining or self.torus.error < gained
