"""Estimate the work of a cover from a sample of its cells, and choose the cheapest strips."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.fourier.grid import fast_size
from kamcore.proof import cover
from kamcore.proof.candidate import Strip, Unproved
from kamcore.proof.torsion import widened

SAMPLED_CELLS = 128  # that are followed at each halving
MOST_WORK = cover.MOST_WORK / 2
GROWTHS = (2, 1.4, 1.18, 1.09)  # factors on a width, for ever finer steps of the search
WIDEST = 8
# A cover may take WORK_FACTOR times its estimated work, plus EXTRA_WORK. If it takes more, its
# width is multiplied by NARROWING.
WORK_FACTOR, EXTRA_WORK = (4, 1e9)
NARROWING = 0.85
UNCOVERED = "no strip around the torus could be covered without meeting a singularity"


class CoverCost(NamedTuple):
    """The estimated work and result of a cover."""

    work: float  # in operations on affine forms
    bound: float  # on the moduli of the outputs


def estimate_cover(
    function: cover.Composition, overestimate: cover.Overestimate, most_work: float
) -> CoverCost:
    """Follow `cover.supremum` on a random sample of its cells, and return the estimated cost.

    `Unproved` is raised if the cover would fail, or would take more than `most_work`.
    """
    random, cells = np.random.default_rng(0), cover.AngleBoxes.of(function.strip)
    work, sampled_share, sampled = 0.0, 1.0, np.zeros(1)
    at_points = function.on_cells(0 * cells.radii)
    while cells.radii.min() > cover.SMALLEST_RADIUS:
        enclosure = function.on_cells(cells.radii)
        work += cells.centres.shape[1] * enclosure.cost / sampled_share
        sampled = np.maximum(sampled, at_points(cells.samples).magnitude.max(axis=1))
        if work > most_work or not np.isfinite(sampled).all():
            break
        ceiling = sampled + cover.allowed_excess(overestimate, sampled)
        sizes = enclosure(cells.centres).magnitude
        failed = np.flatnonzero(~(sizes < ceiling[:, None]).all(axis=0))
        if not len(failed):
            return CoverCost(work, ceiling.max())
        sampled_share *= min(1, SAMPLED_CELLS / len(failed))
        cells = cells.halved(random.permutation(failed)[:SAMPLED_CELLS], function, ceiling)
    raise Unproved(UNCOVERED)


def is_cheap(
    function: cover.Composition, overestimate: cover.Overestimate, most_work: float
) -> bool:
    """Return whether the cover is expected to succeed within `most_work`."""
    try:
        return bool(estimate_cover(function, overestimate, most_work))
    except Unproved:
        return False


@dataclass
class WidthSearch:
    """Finds the strips and the grid that bound the aliasing of a function with the least work.

    Each angle has a strip that is wide along it, and as wide as `across` in the other angles. A
    wider strip takes more cells to cover, but allows a coarser grid.
    """

    function: Callable[[Strip], cover.Composition]
    overestimate: cover.Overestimate
    inner: Strip  # the strip on which the aliasing is measured
    across: Strip
    constant: Callable[[Strip, int], float]  # the factor of an axis's aliasing, without its decay
    least: np.ndarray  # the smallest size of the grid along each angle
    grid_work: Callable[[tuple[int, ...]], float]
    widths: list[float] = field(default_factory=list)
    _costs: dict[tuple[int, float], CoverCost] = field(default_factory=dict)
    _widest: dict[int, float] = field(default_factory=dict)

    def optimize(self, target: float, negligible_work: float = 0) -> float:
        """Choose the widths for an aliasing of `target`, and return the work of covers and grid.

        The search takes no finer steps once that work is below `negligible_work`.
        """
        self.widths = [rounded(1.5 * width) for width in self.across]
        if not (work := self._work(self.widths, target)) < inf:
            raise Unproved(UNCOVERED)
        for growth in GROWTHS:
            growing = list(range(len(self.widths)))
            while trials := [(j, rounded(min(growth * self.widths[j], WIDEST))) for j in growing]:
                parallel.each(partial(self._try, most_work=work), trials)
                for axis, width in trials:
                    widths = list(widened(self.widths, axis, width))
                    if (less := self._work(widths, target)) < work:
                        self.widths, work = widths, less
                    else:
                        growing.remove(axis)
            if work < negligible_work:
                break
        return work

    def confirm(
        self, target: float, perform: Callable[[tuple[float, ...], float], np.ndarray]
    ) -> None:
        """Call perform(strip, work_limit) for each cover, and narrow any strip for which it fails.

        This is needed because a sample can miss the few cells that take the most work. The grid
        then follows from the bounds that the covers return, so that all angles share the target.
        """
        for axis, (width, strip) in enumerate(zip(self.widths, self.strips, strict=True)):
            work, expected = self._cost(axis, width)
            try:
                bound = perform(strip, WORK_FACTOR * work + EXTRA_WORK).max()
                self._costs[axis, width] = CoverCost(work, min(expected, 2 * len(strip) * bound))
            except Unproved:
                self._widest[axis] = NARROWING * width
                self.optimize(target)
                return self.confirm(target, perform)

    @property
    def strips(self) -> tuple[tuple[float, ...], ...]:
        return tuple(self._strip(axis, width) for axis, width in enumerate(self.widths))

    def grid(self, target: float) -> tuple[int, ...]:
        """Return the grid on which the present strips give an aliasing of `target`."""
        return tuple(map(fast_size, self._sizes(self.widths, target)))

    def _sizes(self, widths: list[float], target: float) -> np.ndarray:
        bounds = [
            self._cost(axis, width).bound * self.constant(self._strip(axis, width), axis)
            for axis, width in enumerate(widths)
        ]
        sizes = 2 * np.log(np.divide(bounds, target)) / np.subtract(widths, self.inner)
        return np.maximum(sizes, self.least)

    def _work(self, widths: list[float], target: float) -> float:
        covers = sum(self._cost(*entry).work for entry in enumerate(widths))
        if covers == inf:
            return inf
        return covers + self.grid_work(tuple(ceil(size) for size in self._sizes(widths, target)))

    def _try(self, trial: tuple[int, float], most_work: float) -> CoverCost:
        """Estimate one (axis, width), but give up if it alone exceeds the best work so far."""
        return self._cost(*trial, min(most_work, MOST_WORK))

    def _cost(self, axis: int, width: float, most_work: float = MOST_WORK) -> CoverCost:
        if not self.inner[axis] < width <= self._widest.get(axis, WIDEST):
            return CoverCost(inf, inf)
        if (axis, width) not in self._costs:
            try:
                found = estimate_cover(
                    self.function(self._strip(axis, width)), self.overestimate, most_work
                )
            except Unproved:
                found = CoverCost(inf, inf)
            self._costs[axis, width] = found
        return self._costs[axis, width]

    def _strip(self, axis: int, width: float) -> tuple[float, ...]:
        return widened(self.across, axis, width)


def rounded(value: float) -> float:
    """Round to three significant digits, so that a certificate's parameters are short."""
    return float(f"{value:.3g}")
