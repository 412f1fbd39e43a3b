"""Choose the strips, grids and limbs of a proof. Nothing rests on these choices being good."""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import ceil, inf, log2, prod, sqrt
from typing import Any

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, MAX_LIMBS
from kamcore.models import Planets
from kamcore.proof import ranges, theorem
from kamcore.proof.candidate import LARGEST, Candidate, Unproved
from kamcore.proof.cover import OVERSHOOT
from kamcore.proof.divisors import SmallDivisors
from kamcore.proof.enclosures import Enclosures, hessian_cover
from kamcore.proof.estimate import Estimate, Samples, Strip
from kamcore.proof.invariance import field
from kamcore.proof.points import ACCURACY, fits
from kamcore.proof.recipe import Recipe
from kamcore.proof.rehearsal import MOST_WORK, Balance, is_cheap, rounded
from kamcore.proof.spectra import spectra_memory
from kamcore.torus.graded import expected_modes, torus_memory
from kamcore.torus.grid import fast_size
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

ATTEMPTS = 3  # strips, each narrower than the last
CAUTION = (1, 0.6, 0.3)  # factors on a width, attempt by attempt
NARROW = 1.25  # the widths of a strip across its axis, over rho
FRAME_GROWTH = 2  # of N, on a strip for the torsion
LOSS = 1.0  # digits of margin that enclosures are expected to lose against samples
# Work is counted in operations on forms.
RESIDUAL_WORK, SHAPE_WORK = 200, 250  # per point
HESSIAN_SHARE, LEAST_WORK = 1 / 10, 1e7  # of the residual's work, for the cover of the Hessian
REHEARSED_MODES = 40_000
WHOLE_POINTS = 1 << 24  # of a grid whose whole transform is held even if there are digits to spare
BASE_MEMORY = 1 << 29
FINER = 1.8  # the grid of a proof, over that of its torus
SHAPE_TOLERANCE, LOOSEST_SHAPE = 1e-5, 1e-2  # of the aliasing in a range
SHAPE_ACROSS = 0.003  # under the size of a cell, so that it adds none
ACCURACIES = (1e-16, ACCURACY, 1e-11, 1e-9, 1e-7)  # of K, for the mean torsion
ILL_CONDITIONED = 1e8  # a torsion for which the first of these is worth its cost
TORSION_ADVICE = (
    "More digits would not help: the torus is too near breaking up, or the twist of a slow angle "
    "is too weak for enclosures in float64"
)

Choices = dict[str, Any]  # some fields of a Recipe


def memory_needed(torus: Torus, finer: float = FINER, slabwise: bool = False) -> int:
    """About the bytes that a proof takes if it is free to choose."""
    grid = tuple(fast_size(finer * size) for size in torus.grid)
    return _memory(len(torus.modes), grid, min(len(torus.coefficients) + 1, MAX_LIMBS), slabwise)


def expected_memory(grid: tuple[int, ...], limbs: int) -> int:
    """The least for a torus that is yet to be refined on this grid."""
    finer = tuple(fast_size(FINER * size) for size in grid)
    return _memory(expected_modes(grid), finer, limbs + 1, slabwise=True)


class Search:
    """The parts of a recipe are chosen in turn, each from the enclosures of those before it."""

    def __init__(
        self, torus: Torus, guide: Estimate, divisors: SmallDivisors, memory: float = inf
    ) -> None:
        self.torus, self.guide, self.divisors, self.memory = torus, guide, divisors, memory
        self.enclosures = Enclosures(Candidate(torus, guide.chart))
        self.light = Candidate(_thinned(torus), guide.chart)
        self.radii = tuple(map(rounded, guide.strips[0].bounds.radii / guide.chart.factors))
        self.radius = float(np.clip(rounded(guide.accuracy), 1e-9, 1))

    def recipe(self, least_margin: float = -inf) -> Recipe:
        """Raises Shortfall before the costly residual, if the margin would be under the least."""
        if (needed := memory_needed(self.torus, 1, slabwise=True)) > self.memory:
            raise Unproved(f"it needs at least {needed / 1e9:.1f} GB of memory")
        strips = self.guide.strips
        for _ in range(ATTEMPTS):
            try:
                return self._on_strip(strips[0], least_margin)
            except _OnEveryStrip:
                raise
            except Unproved as failure:
                log.info("On the strip rho = %g: %s", strips[0].bounds.rho, failure)
                last = failure
            if not (strips := [s for s in strips if s.bounds.rho < 0.7 * strips[0].bounds.rho]):
                break
        raise last

    def _on_strip(self, strip: Strip, least_margin: float) -> Recipe:
        rho, chart, enclosures = strip.bounds.rho, self.guide.chart, self.enclosures
        least = 2 * enclosures.candidate.reach + 2
        balance = Balance(
            lambda wide: field(self.light, wide, 2 * self.radius),
            *(OVERSHOOT, rho, rounded(NARROW * rho), least, self._residual_work),
        )
        work = balance.settle(_aim(strip, strip.margin - LOSS))
        log.debug("The widths %s should take %.0e operations", balance.widths, work)
        L, B, N = enclosures.frame(rho)
        slack = self._slack(strip.bounds, max(HESSIAN_SHARE * work, LEAST_WORK))
        S, T_h = enclosures.hessian(rho, self.radii, slack)
        try:
            torsion, inverse = self._torsion(balance.widths, strip.bounds)
        except Unproved as failure:
            raise _OnEveryStrip(f"{failure}. {TORSION_ADVICE}") from failure
        bounds = strip.bounds._replace(
            tangent=L, inverse_gram=B, normal=N, hessian=S, twist=T_h, inverse_torsion=inverse
        )
        verdict = theorem.check(bounds, self.divisors, resolution=1 / 8)
        if verdict.margin is None:
            raise Unproved(verdict.reason)
        log.info(
            "The enclosures leave a margin of %.1f digits, of %g", verdict.margin, strip.margin
        )
        if verdict.margin < least_margin:
            raise Shortfall(verdict.margin)
        return Recipe(
            **{"rho": rho, "radius": self.radius, "radii": self.radii, "slack": slack},
            **{"basis": chart.basis.tolist(), "scales": chart.scales.tolist()},
            **torsion,
            **self._residual(strip, verdict.margin, balance),
            **(self._shape() if verdict.margin > 0 else {}),
        )

    def _residual_work(self, grid: tuple[int, ...]) -> float:
        """A grid that does not fit in the memory is to be avoided at almost any price."""
        limbs = len(self.torus.coefficients) + 1
        excess = _memory(len(self.torus.modes), grid, limbs, slabwise=True) / self.memory
        return RESIDUAL_WORK * prod(grid) * np.clip(excess, 1, 2) ** 10

    def _slack(self, bounds: theorem.Bounds, work: float) -> tuple[float, ...]:
        """As little as the work allows, shared out so that each entry of T gains alike."""
        N = bounds.normal
        shares = 1 / (N / np.sqrt(np.diag(N.T @ bounds.twist @ N))).max(axis=1) / len(N)
        for factor in 1.5 ** np.arange(30):
            slack = tuple(rounded(u) for u in (factor * shares).clip(1e-15, 1e15))
            most = min(work * max(1, factor / 8), MOST_WORK)
            if is_cheap(*hessian_cover(self.light, bounds.rho, self.radii, slack), most):
                return slack
        raise Unproved("the Hessian could not be covered without meeting a singularity")

    def _torsion(self, widths: list[float], bounds: theorem.Bounds) -> tuple[Choices, np.ndarray]:
        """Widths inside the field's, and a grid whose aliasing does not spoil the inverse."""
        inverse = bounds.inverse_torsion
        found = [self._torsion_width(axis, 0.4 * width) for axis, width in enumerate(widths)]

        def grid_for(precision: float) -> tuple[int, ...]:
            return tuple(
                fast_size(np.log1p(2 * np.trace(inverse @ size) / precision) / width)
                for width, size in found
            )

        grid = grid_for(1e-13) if prod(grid_for(1e-13)) < 1e5 else grid_for(0.02)
        narrower = tuple(width for width, _ in found)

        candidate = self.enclosures.candidate
        condition = np.trace(inverse @ bounds.normal.T @ bounds.twist @ bounds.normal)
        wanted = ACCURACIES if condition > ILL_CONDITIONED else ACCURACIES[1:]
        accuracy = next((a for a in wanted if fits(candidate, a)), wanted[-1])
        bound = self.enclosures.torsion(narrower, grid, self.radius, accuracy)[1]
        choices = {"torsion_widths": narrower, "torsion_grid": grid, "torsion_accuracy": accuracy}
        return choices, bound

    def _torsion_width(self, axis: int, most: float) -> tuple[float, np.ndarray]:
        """Stay clear of the poles of N, which may be nearer than the field's singularities."""
        height = np.eye(self.torus.dimension)[[axis]]

        def normal(width: float) -> float:
            return Samples(self.light.torus, width * height).suprema(self.guide.chart)[2].max()

        real, width = normal(0), most / 1.3**12
        while 1.2 * width < most and normal(1.3 * width) < FRAME_GROWTH * real:
            width *= 1.3

        def attempt(caution: float) -> tuple[float, np.ndarray]:
            narrower = rounded(caution * width)
            return narrower, self.enclosures.torsion_size(axis, narrower, self.radius)

        return _first(attempt, CAUTION)

    def _residual(self, strip: Strip, margin: float, balance: Balance) -> Choices:
        """A grid and limbs that waste little of the margin."""
        rho, aim = strip.bounds.rho, _aim(strip, margin)
        balance.confirm(aim, lambda wide, work: self.enclosures.field_size(wide, self.radius, work))
        while True:
            grid = balance.grid(aim)
            # Rounding errors are multiplied by about the largest weight.
            weight = np.exp(min(500, rho * sum(grid) / 2)) / rho ** (len(grid) / 2)
            noise = 3e4 * sqrt(prod(grid)) * weight * max(1, self.torus.speed)
            limbs = int(np.clip(ceil(log2(noise / aim) / LIMB_BITS), 2, MAX_LIMBS))
            # Bounding by slabs gives every mode about the largest weight of the last axis.
            loss = (rho * grid[-1] / 2 + np.log(10 / sqrt(rho))) / np.log(10)
            slabwise = bool(prod(grid) > WHOLE_POINTS and loss < margin - 2)
            slabwise |= _memory(len(self.torus.modes), grid, limbs, False) > self.memory
            needed = _memory(len(self.torus.modes), grid, limbs, slabwise)
            if needed <= self.memory and max(grid) <= LARGEST:
                break
            if margin > 0 and aim > strip.error * 10**margin / 3 or aim > 1:
                raise Unproved(
                    f"it needs the grid {' x '.join(map(str, grid))} and about {needed / 1e9:.1f} "
                    f"GB of memory, and the limit is {self.memory / 1e9:.1f} GB"
                )
            aim *= 3
        if 1e-14 * self.torus.error * weight > strip.error * 10 ** max(1, margin - 1):
            raise Unproved("the strip magnifies the rounding of the residual too much")
        log.info("The residual takes %d limbs on %s", limbs, " x ".join(map(str, grid)))
        return {"strips": balance.strips, "grid": grid, "limbs": limbs, "slabwise": slabwise}

    def _shape(self) -> Choices:
        """For the ranges of the orbits, or nothing if they cannot be enclosed."""
        if not isinstance(self.torus.model, Planets):
            return {}
        d, margin, aim = self.torus.dimension, 10 * min(self.radii), SHAPE_TOLERANCE
        balance = Balance(
            lambda wide: ranges.cover(self.light, wide, self.radius),
            *(ranges.wide_slack, 0, SHAPE_ACROSS, np.full(d, 2 ** (18 / d))),
            lambda grid: SHAPE_WORK * prod(grid) * max(1, prod(grid) / ranges.MOST_POINTS),
        )
        try:
            work = balance.settle(aim)
            while prod(grid := balance.grid(aim)) > ranges.MOST_POINTS:
                if (aim := 2 * aim) > LOOSEST_SHAPE:
                    raise Unproved("it needs too many points")
            log.debug("The widths %s should take %.0e operations", balance.widths, work)
            self.enclosures.shape(balance.strips, grid, self.radius, margin)
        except Unproved as failure:
            log.info("The ranges of the orbits are left out: %s", failure)
            return {}
        return {"shape_strips": balance.strips, "shape_grid": grid, "shape_margin": margin}


class _OnEveryStrip(Unproved):
    """A failure that a narrower strip would not mend."""


class Shortfall(Exception):
    """The enclosures need a smaller error than the samples did."""

    def __init__(self, margin: float) -> None:
        self.margin = margin


def _first(attempt: Callable[[float], Any], choices: tuple[float, ...]) -> Any:
    """The result of the first choice that does not fail."""
    for choice in choices[:-1]:
        try:
            return attempt(choice)
        except Unproved as failure:
            log.debug("Trying again, as %s", failure)
    return attempt(choices[-1])


def _thinned(torus: Torus) -> Torus:
    """The largest modes, also at each index of each axis, where a wide strip may magnify them. A
    sample of the others weighs as much as they do."""
    sizes = abs(torus.floats).max(axis=0)
    is_large = sizes >= np.sort(sizes)[-REHEARSED_MODES:][0]
    for indices in torus.modes.T:
        largest = np.zeros(abs(indices).max() + 1)
        np.maximum.at(largest, abs(indices), sizes)
        is_large |= sizes > largest[abs(indices)] / 3
    large, others = np.flatnonzero(is_large), np.flatnonzero(~is_large)
    stride = len(others) // REHEARSED_MODES + 1
    kept = np.append(large, others[::stride])
    coefficients = torus.floats[None, :, kept]
    coefficients[..., len(large) :] *= stride
    return replace(torus, modes=torus.modes[kept], coefficients=coefficients)


def _aim(strip: Strip, margin: float) -> float:
    """The aliasing to allow: two digits under the threshold, or a third of a wide margin."""
    return strip.error * 10 ** float(np.clip(margin - 2, -0.5, max(3, margin / 3)))


def _memory(modes: int, grid: tuple[int, ...], limbs: int, slabwise: bool) -> int:
    held = 2 * torus_memory(modes, len(grid), limbs)  # with the candidate's arrays
    return spectra_memory(modes, grid, limbs, slabwise) + held + BASE_MEMORY
