"""Choose the strips, grids and limbs of the enclosures that every proof needs."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import ceil, inf, log2, prod, sqrt
from typing import Any, Generic, TypeVar

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, MAX_LIMBS
from kamcore.fourier.grid import fast_size
from kamcore.proof import ranges
from kamcore.proof.candidate import LARGEST_INTEGER, Candidate, Unproved
from kamcore.proof.cover import ALIASING_OVERESTIMATE
from kamcore.proof.enclosures import Enclosures, Floats, hessian_cover
from kamcore.proof.interpolation import GRID_ACCURACY, rms_constant, sum_aliasing
from kamcore.proof.invariance import vector_field
from kamcore.proof.parameters import EnclosureParameters
from kamcore.proof.torsion import widened
from kamcore.proof.tuning.cost_estimate import (
    MOST_WORK,
    WORK_FACTOR,
    WidthSearch,
    is_cheap,
    rounded,
)
from kamcore.proof.tuning.estimate import GRID_FACTOR, Estimate, Samples, StripEstimate
from kamcore.solver.residual import residual_memory
from kamcore.solver.slab_ranges import Arrays, Sharing
from kamcore.torus.coefficients import expected_modes, torus_memory
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

ATTEMPTS = 3  # on strips that are each narrower than the last
NARROWINGS = (1, 0.6, 0.3)  # factors on the width of a strip for the torsion, one for each attempt
SHRINKINGS = (1, 0.4, 0.1)  # factors on the radii of the Hessian's cover, one for each attempt
FRAME_GROWTH = 2  # the factor by which N may grow on a strip for the torsion
# Work is counted in operations on affine forms.
RESIDUAL_WORK, SHAPE_WORK = 200, 250  # for each point of the grid
# The cover of the Hessian may take this share of the residual's work, and at least LEAST_WORK.
HESSIAN_SHARE, LEAST_WORK = 1 / 30, 1e7
THINNED_MODES = 40_000  # the large modes that are kept for estimating the work of a cover
BASE_MEMORY = 1 << 29
SHAPE_TOLERANCE, LOOSEST_SHAPE = 1e-5, 1e-2  # the wanted and the worst aliasing of a range
SHAPE_SEARCH_WORK = 4e8  # about the work of trying finer steps in the widths
SHAPE_ACROSS = 0.003  # a width below the size of a cell, so that it adds no cells
ACCURACIES = (1e-16, GRID_ACCURACY, 1e-11, 1e-9, 1e-7)  # of K, for the mean torsion

Choices = dict[str, Any]  # some fields of the parameters
Chosen = TypeVar("Chosen", bound=EnclosureParameters)


def memory_needed(torus: Torus, finer: float = GRID_FACTOR) -> int:
    """Estimate the bytes that a proof takes, on a grid `finer` times that of the torus."""
    grid = tuple(fast_size(finer * size) for size in torus.grid)
    return _memory(len(torus.modes), grid, min(len(torus.coefficients) + 1, MAX_LIMBS))


def least_memory(grid: tuple[int, ...], limbs: int) -> int:
    """Return the bytes below which a torus that is yet to be refined on this grid has no proof.

    The search makes do with the grids that fit, so a larger need is no reason to refuse.
    """
    return _memory(expected_modes(grid), grid, limbs + 1)


class EnclosureSearch(ABC, Generic[Chosen]):
    """Chooses the parameters of a proof in turn, each from the enclosures of those before it."""

    def __init__(self, enclosures: Enclosures, estimate: Estimate, memory: float = inf) -> None:
        self.enclosures, self.estimate, self.memory = enclosures, estimate, memory
        self.torus = enclosures.candidate.torus
        self.radius = float(np.clip(rounded(estimate.accuracy), 1e-9, 1))

    @cached_property
    def thinned(self) -> Candidate:
        """A torus of fewer modes, which a job that finds its parameters kept does not need."""
        return Candidate(_thinned(self.torus), self.estimate.chart)

    def best_parameters(self, least_margin: float = -inf) -> Chosen:
        """Return the parameters for the best strip that can be enclosed.

        If the margin would be below `least_margin`, `Shortfall` is raised before the costly
        residual.
        """
        if (needed := memory_needed(self.torus, 1)) > self.memory:
            raise Unproved(f"it needs at least {needed / 1e9:.1f} GB of memory")
        strips = self.estimate.strips
        for _ in range(ATTEMPTS):
            try:
                return self._on_strip(strips[0], least_margin)
            except UnprovedOnEveryStrip:
                raise
            except Unproved as failure:
                log.info("On the strip rho = %g: %s", strips[0].bounds.rho, failure)
                last = failure
            if not (strips := [s for s in strips if s.bounds.rho < 0.7 * strips[0].bounds.rho]):
                break
        raise last

    def kept(self, sharing: Sharing, least_margin: float) -> str:
        """Return the best parameters as JSON, which an earlier job may have found already."""

        def search() -> Arrays:
            return (np.array(self.best_parameters(least_margin).model_dump_json()),)

        choices = self.estimate.strips[0].bounds.rho, self.memory, least_margin
        return sharing.kept(search, "recipe", *choices)[0].item()

    @abstractmethod
    def _on_strip(self, strip: StripEstimate, least_margin: float) -> Chosen:
        """Return the parameters for one strip, or raise `Unproved` or `Shortfall`."""

    def _wide_strips(self, inner: Floats, target: float) -> tuple[WidthSearch, float]:
        """Choose the strips that bound the aliasing of the error. Return them and their work."""
        constant = float(rms_constant(self.torus.dimension))
        search = WidthSearch(
            lambda wide: vector_field(self.thinned, wide, 2 * self.radius),
            *(ALIASING_OVERESTIMATE, inner, inner, lambda *_: constant),
            *(2 * self.enclosures.candidate.max_index + 2, self._residual_work),
        )
        work = search.optimize(target)
        log.debug("The widths %s should take %.0e operations", search.widths, work)
        return search, work

    def _common(self, strip: StripEstimate, inner: Floats, work: float) -> Choices:
        """Return the chart, the thin strip and the cover of the Hessian, given the error's work."""
        chart = self.estimate.chart
        radii, overestimate = self._hessian(strip, inner, max(HESSIAN_SHARE * work, LEAST_WORK))
        return {
            **{"rho": strip.bounds.rho, "aspect": self.estimate.aspect, "radius": self.radius},
            **{"basis": chart.basis.tolist(), "scales": chart.scales.tolist()},
            **{"radii": radii, "slack": overestimate},
        }

    def _residual_work(self, grid: tuple[int, ...]) -> float:
        """Return the work of the residual, with a steep penalty if the grid exceeds the memory."""
        limbs = len(self.torus.coefficients) + 1
        excess = _memory(len(self.torus.modes), grid, limbs) / self.memory
        return RESIDUAL_WORK * prod(grid) * np.clip(excess, 1, 2) ** 10

    def _hessian(self, strip: StripEstimate, inner: Floats, work: float) -> tuple[Floats, Floats]:
        """Return the parameters `radii` and `slack` of a cover of the Hessian that has succeeded.

        The radii were chosen from samples, which can miss the closest approach to a singularity.
        """

        def attempt(shrinking: float) -> tuple[Floats, Floats]:
            radii = tuple(
                map(rounded, shrinking * strip.bounds.radii / self.estimate.chart.factors)
            )
            return radii, self._hessian_overestimate(strip, inner, radii, work)

        return _first_success(attempt, SHRINKINGS)

    def _hessian_overestimate(
        self, strip: StripEstimate, inner: Floats, radii: Floats, work: float
    ) -> Floats:
        """Return the parameter `slack`, as small as the work allows.

        It is shared among the variables so that it adds alike to each entry of the torsion. The
        cover is run in full before a choice is accepted, because it may halve other angles than its
        sample did, and then take far more work.
        """
        N = strip.bounds.normal
        shares = 1 / (N / np.sqrt(np.diag(N.T @ strip.twist @ N))).max(axis=1) / len(N)
        for factor in 1.5 ** np.arange(30):
            overestimate = tuple(rounded(u) for u in (factor * shares).clip(1e-15, 1e15))
            most = min(work * max(1, factor / 8), MOST_WORK)
            choices = inner, radii, overestimate
            if is_cheap(*hessian_cover(self.thinned, *choices), most):
                with suppress(Unproved):
                    self.enclosures.hessian(*choices, WORK_FACTOR * most)
                    return overestimate
        raise Unproved("the Hessian could not be covered without meeting a singularity")

    def _torsion_width(self, inner: Floats, axis: int, most: float) -> tuple[float, np.ndarray]:
        """Return a width along this axis, and the bound on the torsion there.

        The strip stays clear of the poles of N, which may be nearer than the vector field's
        singularities.
        """

        def normal(width: float) -> float:
            heights = np.array([widened(inner, axis, height) for height in (width, -width)])
            return Samples(self.thinned.torus, heights).suprema(self.estimate.chart)[2].max()

        near, width = normal(inner[axis]), max(most / 1.3**12, inner[axis])
        while 1.2 * width < most and normal(wider := min(1.3 * width, most)) < FRAME_GROWTH * near:
            width = wider

        def attempt(narrowing: float) -> tuple[float, np.ndarray]:
            strip = widened(inner, axis, rounded(narrowing * width))
            return strip[axis], self.enclosures.torsion_size(strip, self.radius)

        return _first_success(attempt, NARROWINGS)

    def _residual(
        self,
        strip: StripEstimate,
        margin: float,
        search: WidthSearch,
        target: float,
        ceiling: float,
    ) -> Choices:
        """Choose a grid and limbs for the residual, whose aliasing and rounding meet the target.

        If they do not fit in the memory, the target rises as far as the ceiling.
        """
        search.confirm(
            target, lambda wide, work: self.enclosures.field_size(wide, self.radius, work)
        )
        while True:
            grid = search.grid(target)
            # Rounding errors are multiplied by the largest weight.
            weight = np.exp(min(500, np.dot(search.inner, grid) / 2))
            noise = 3e4 * sqrt(prod(grid)) * weight * max(1, self.torus.frequency.fastest)
            limbs = int(np.clip(ceil(log2(noise / target) / LIMB_BITS), 2, MAX_LIMBS))
            needed = _memory(len(self.torus.modes), grid, limbs)
            if needed <= self.memory and max(grid) <= LARGEST_INTEGER:
                break
            if target > ceiling:
                raise Unproved(
                    f"it needs the grid {' x '.join(map(str, grid))} and about {needed / 1e9:.1f} "
                    f"GB of memory, and the limit is {self.memory / 1e9:.1f} GB"
                )
            target *= 3
        if 1e-14 * self.torus.error * weight > strip.error * 10 ** max(1, margin - 1):
            raise Unproved("the strip magnifies the rounding of the residual too much")
        log.info("The residual takes %d limbs on %s", limbs, " x ".join(map(str, grid)))
        return {"strips": search.strips, "grid": grid, "limbs": limbs}

    def _shape(self) -> Choices:
        """Choose the parameters for the orbits' ranges, or none if they cannot be enclosed."""
        if not self.torus.model.is_planetary:
            return {}
        d, margin, target = self.torus.dimension, rounded(self.radius / 4), SHAPE_TOLERANCE
        search = WidthSearch(
            lambda wide: ranges.shape_function(self.thinned, wide, self.radius),
            *(ranges.wide_strip_overestimate, (0,) * d, (SHAPE_ACROSS,) * d),
            lambda wide, axis: float(sum_aliasing(0, wide, axis, 0)),
            np.full(d, 2 ** (18 / d)),
            lambda grid: SHAPE_WORK * prod(grid) * max(1, prod(grid) / ranges.MOST_POINTS),
        )
        try:
            work = search.optimize(target, SHAPE_SEARCH_WORK)
            search.confirm(
                target, lambda wide, most: self.enclosures.shape_size(wide, self.radius, most)
            )
            while prod(grid := search.grid(target)) > ranges.MOST_POINTS:
                if (target := 2 * target) > LOOSEST_SHAPE:
                    raise Unproved("it needs too many points")
            log.debug("The widths %s should take %.0e operations", search.widths, work)
            self.enclosures.shape(search.strips, grid, self.radius, margin)
        except Unproved as failure:
            log.info("The ranges of the orbits are left out: %s", failure)
            return {}
        return {"shape_strips": search.strips, "shape_grid": grid, "shape_margin": margin}


class UnprovedOnEveryStrip(Unproved):
    """A failure that a narrower strip would not mend."""


class Shortfall(Exception):
    """The enclosures need a smaller error than the samples did."""

    def __init__(self, margin: float) -> None:
        self.margin = margin


def _first_success(attempt: Callable[[float], Any], choices: tuple[float, ...]) -> Any:
    """Return the result of the first choice for which the attempt does not fail."""
    for choice in choices[:-1]:
        try:
            return attempt(choice)
        except Unproved as failure:
            log.debug("Trying again, as %s", failure)
    return attempt(choices[-1])


def _thinned(torus: Torus) -> Torus:
    """Return a torus of fewer modes whose covers take about the same number of cells.

    It keeps the largest modes, and the largest at each index of each axis, where a wide strip may
    magnify them. A sample of the others is scaled up to weigh as much as they all do.
    """
    sizes = abs(torus.floats).max(axis=0)
    is_large = sizes >= np.sort(sizes)[-THINNED_MODES:][0]
    for indices in torus.modes.T:
        largest = np.zeros(abs(indices).max() + 1)
        np.maximum.at(largest, abs(indices), sizes)
        is_large |= sizes > largest[abs(indices)] / 3
    large, others = np.flatnonzero(is_large), np.flatnonzero(~is_large)
    stride = len(others) // THINNED_MODES + 1
    kept = np.append(large, others[::stride])
    coefficients = torus.floats[None, :, kept]
    coefficients[..., len(large) :] *= stride
    return replace(torus, modes=torus.modes[kept], coefficients=coefficients)


def _memory(modes: int, grid: tuple[int, ...], limbs: int) -> int:
    held = torus_memory(modes, len(grid), limbs) * 5 // 4  # with the candidate's arrays
    return residual_memory(modes, grid, limbs) + held + BASE_MEMORY
