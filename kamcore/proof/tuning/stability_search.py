"""Choose the parameters of a proof of stability. A poor choice can only shorten its time."""

import logging
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_FLOOR, Context
from functools import partial
from math import inf, log10, prod

import numpy as np

from kamcore.fourier.grid import fast_size
from kamcore.proof import theorem
from kamcore.proof.candidate import Unproved, four_digits_above
from kamcore.proof.certificate import ALLOWANCE
from kamcore.proof.divisors import SmallDivisors, small_divisors
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.frame import FrameBounds
from kamcore.proof.interpolation import MOST_POINTS, fits_in_box, rms_aliasing, rms_constant
from kamcore.proof.parameters import widths
from kamcore.proof.stability.certificate import (
    Setting,
    StabilityCertificate,
    enclose_setting,
    make_certificate,
)
from kamcore.proof.stability.lemmas import TorsionBounds, Tube
from kamcore.proof.stability.parameters import AveragingParameters, StabilityParameters
from kamcore.proof.stability.statement import Claim
from kamcore.proof.stability.tube import ThinStrip, tube_bounds
from kamcore.proof.torsion import torsion_memory, widened
from kamcore.proof.tuning.cost_estimate import rounded
from kamcore.proof.tuning.enclosure_search import (
    ACCURACIES,
    EnclosureSearch,
    Shortfall,
    UnprovedOnEveryStrip,
)
from kamcore.proof.tuning.estimate import OVERESTIMATE, Estimate, StripEstimate, estimate
from kamcore.proof.tuning.exact_state import nearest_point
from kamcore.proof.tuning.ladder import find_ladder, largest_digits, longest_time
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

DIGITS = -30, 20  # the range in which a margin is sought
FEW_RUNGS = 4  # suffice for an estimate
# Without a box the tube is very thin, so the Hessian is bounded within this share of its radii.
THIN_TUBE = 0.1
BOX_WORK = 10  # A box grows with a tighter bound on the Hessian, whose cover so gets more work.
ALIASING_SHARE = 0.3  # of the error that the time allows
TORSION_SHARE = 0.8  # The torsion's strips are at most this share of the vector field's.
WIDENINGS, NORMAL_GROWTH = (3, 8), 1.5  # of the strip for N's derivatives, and of N on it
BOX_SHARE = 0.7  # If the box limits the time, the error must allow this share of that limit.
NEARER_STATE = -1  # A refinement by so many digits also brings the torus nearer to the state.
COARSE_GRID = "The grid that would enclose the error more closely does not fit in the memory."
FAR_STATE = "The torus does not pass closely enough through the state."


def estimate_stability(torus: Torus, time: float) -> Estimate:
    """Estimate by how many digits the error may grow for a proof of this time, in model units."""
    return estimate(torus, judge=partial(_sampled_margin, time))


class StabilitySearch(EnclosureSearch[StabilityParameters]):
    """Chooses the parameters for a claim, or for as much of its time as the box allows."""

    def __init__(
        self, enclosures: Enclosures, estimate: Estimate, claim: Claim, memory: float = inf
    ) -> None:
        super().__init__(enclosures, estimate, memory)
        self.claim = claim

    def certificate(
        self, parameters: StabilityParameters, limit: str, least_margin: float
    ) -> StabilityCertificate:
        """Enclose the error, and prove the longest time that the parameters allow.

        If the torus's own error keeps that below the request, `Shortfall` is raised. Without a
        `least_margin` the shorter time is proved, and `limit` says why the torus is no finer.
        """
        claim, setting = self.claim, self._setting(parameters)
        tube, offset = _with_allowance(setting.tube), ALLOWANCE * setting.offset
        goal = setting.model_time(claim.requested)
        if (time := longest_time(tube, offset, goal)) < goal:
            digits = Context(2, ROUND_FLOOR).create_decimal(claim.requested * time / goal)
            claim = claim._replace(time=float(digits))
            if _box_time(setting, goal) < 2 * time:
                if not claim.within and least_margin > -inf:
                    raise Shortfall(NEARER_STATE)
                limit = self._box_advice(setting, goal) if claim.within else FAR_STATE
            elif (error := self.enclosures.invariance_error(parameters)).residual.max() < (
                error.aliasing.max() / 10
            ):
                limit = COARSE_GRID
            elif least_margin > -inf:
                raise Shortfall(log10(max(time, 1) / goal))
        if not claim.time or not (ladder := find_ladder(tube, offset, time)):
            raise Unproved(f"the orbits were not shown to stay near the torus. {limit}")
        rungs = tuple(tuple(map(four_digits_above, r)) for r in ladder)
        parameters = parameters.model_copy(update={"ladder": rungs})
        return make_certificate(self.enclosures, parameters, claim, limit if time < goal else None)

    def _on_strip(self, strip: StripEstimate, least_margin: float) -> StabilityParameters:
        inner = widths(strip.bounds.rho, self.estimate.aspect)
        search, work = self._wide_strips(
            inner, ALIASING_SHARE * strip.error * 10**strip.margin / 10
        )
        radii = strip.bounds.radii * (1 if self.claim.within else THIN_TUBE)
        thin = replace(strip, bounds=strip.bounds._replace(radii=radii))
        point = nearest_point(self.torus, self.claim.bodies, self.torus.error)
        parameters = StabilityParameters(
            **self._common(thin, inner, work * (BOX_WORK if self.claim.within else 1)),
            **{"angles": point.angles, "leading_modes": point.leading_modes},
            **{"strips": search.strips, "grid": self.torus.grid, "limbs": 2},  # until chosen below
        )
        error = strip.bounds.error / self.estimate.chart.factors
        setting = self._setting(parameters, error)
        goal = setting.model_time(self.claim.requested)
        if self.claim.within and _box_time(setting, 3 * goal) < 3 * goal:
            parameters = parameters.model_copy(update={"normal_rho": self._normal_rho(parameters)})
            setting = self._setting(parameters, error)
            torsion = setting.tube.torsion._replace(size=strip.bounds.torsion)
            ideal = setting._replace(tube=_with_error(setting.tube, 0)._replace(torsion=torsion))
            averaging = self._averaging(parameters, ideal, search.widths, goal)
            parameters = parameters.model_copy(update={"averaging": averaging})
            setting = self._setting(parameters, error)
        if self.claim.within:
            log.info("The time allows a box of about %.1e", self._widest_box(setting, goal))
        if (most := _box_time(setting, 1.2 * goal)) < 1.1 * goal:
            if not self.claim.within and least_margin > -inf:
                raise Shortfall(NEARER_STATE)
            goal = BOX_SHARE * most
        if not goal or (margin := _margin(setting, goal)) is None:
            raise Unproved(
                "the box of states is too wide for any time. Lower `within`"
                if self.claim.within
                else "the state is too far from the torus"
            )
        log.info("The enclosures leave a margin of %.1f digits, of %.1f", margin, strip.margin)
        if margin < least_margin:
            raise Shortfall(margin)
        target = ALIASING_SHARE * strip.error * 10 ** np.clip(margin, 0, 6)
        choices = self._residual(strip, margin, search, target, 1) | self._shape()
        if "shape_grid" not in choices:
            raise UnprovedOnEveryStrip("the ranges of the orbits' elements could not be enclosed")
        return StabilityParameters(**dict(parameters) | choices)

    def _setting(self, parameters: StabilityParameters, error: np.ndarray | None = None) -> Setting:
        bodies, within = self.claim.bodies, self.claim.within
        return enclose_setting(self.enclosures, parameters, bodies, within, error)

    def _widest_box(self, setting: Setting, time: float) -> float:
        """Estimate the `within` that this time would allow around an exact torus. It may be 0."""
        tube, within = _with_error(setting.tube, 0), self.claim.within
        digits = largest_digits(
            lambda x: find_ladder(tube, setting.offset * 10**x / within, time), -24, -3, 0.01
        )
        return 0 if digits is None else 10**digits

    def _box_advice(self, setting: Setting, time: float) -> str:
        advice = "The box of states limits the time, so a smaller `within` would give a longer one."
        # The perturbation of relativity grows with the box too, and the estimate leaves that out.
        widest = 0 if self.claim.bodies.light_speed else self._widest_box(setting, time)
        return advice + f" About {widest / 2:.0e} should give all of it." * bool(widest)

    def _normal_rho(self, parameters: StabilityParameters) -> float | None:
        """Return the widest strip on which N hardly grows. The box is about proportional to it."""
        best, near = None, self.enclosures.frame(parameters.widths).normal.sum(axis=0)
        with suppress(Unproved):
            for rho in map(rounded, parameters.rho * np.array(WIDENINGS)):
                normal = self.enclosures.frame(widths(rho, parameters.aspect)).normal
                if (normal.sum(axis=0) > NORMAL_GROWTH * near).any():
                    break
                best = rho
        return best

    def _averaging(
        self, parameters: StabilityParameters, setting: Setting, wide: list[float], goal: float
    ) -> AveragingParameters:
        """Choose a grid for the torsion whose aliasing hardly shortens the time, if one fits.

        The setting is that of an exact torus, with the size that the grid will give its torsion.
        """
        inner, tube = parameters.widths, setting.tube
        found = [self._torsion_width(inner, j, TORSION_SHARE * w) for j, w in enumerate(wide)]
        narrower, sizes = zip(*found, strict=True)
        strips = [widened(inner, *entry) for entry in enumerate(narrower)]
        divisors = small_divisors(self.torus, parameters.aspect)
        slopes = ThinStrip(parameters.rho, self.estimate.chart.basis, divisors).slopes
        logs = np.log([float(rms_constant(len(inner))) * F.max() for F in sizes])

        def grid(digits: float) -> tuple[int, ...]:
            """Return the grid on which each angle's aliasing is 10^digits."""
            points = 2 * (logs - digits * np.log(10)) / np.subtract(narrower, inner).clip(1e-9)
            return tuple(map(fast_size, points.clip(8, 4096)))

        def ideal(digits: float) -> Tube:
            aliased = np.tensordot(rms_aliasing(inner, strips, grid(digits)), sizes, 1)
            remainder = np.multiply.outer(slopes, aliased)
            return tube._replace(torsion=tube.torsion._replace(remainder_slope=remainder))

        time = longest_time(ideal(-16), setting.offset, 3 * goal) / 2
        digits = largest_digits(lambda x: find_ladder(ideal(x), setting.offset, time), -16, -3, 0.2)
        digits = (-3 if digits is None else digits) - 1
        while prod(size := grid(digits)) > MOST_POINTS or torsion_memory(size) > self.memory / 2:
            digits += 0.25
        log.info("The torsion takes the grid %s", " x ".join(map(str, size)))
        candidate, actions = self.enclosures.candidate, theorem.pair(tube.tangent, setting.offset)
        return AveragingParameters(
            widths=narrower,
            grid=size,
            accuracy=next((a for a in ACCURACIES[1:] if fits_in_box(candidate, a)), ACCURACIES[-1]),
            least_divisor=rounded(max(1e-12, 10 * actions.max())),
        )


def _sampled_margin(
    time: float, bounds: theorem.Hypotheses, twist: np.ndarray, divisors: SmallDivisors
) -> tuple[float | None, str | None]:
    """Return the margin for a state on the torus, from sampled bounds."""
    frame = FrameBounds(bounds.tangent, bounds.inverse_gram, bounds.normal)
    strip, zeros = ThinStrip(bounds.rho, bounds.basis, divisors), 0 * bounds.error
    hessian = bounds.hessian, OVERESTIMATE * twist
    tube = tube_bounds(strip, frame, hessian, THIN_TUBE * bounds.radii, bounds.error, zeros)
    digits = largest_digits(
        lambda x: find_ladder(_with_error(tube, 10**x), zeros, time, FEW_RUNGS), *DIGITS, 0.1
    )
    return digits, None


def _margin(setting: Setting, time: float) -> float | None:
    def holds(digits: float) -> object:
        return find_ladder(_with_error(setting.tube, 10**digits), setting.offset, time)

    return largest_digits(holds, *DIGITS, 0.05)


def _box_time(setting: Setting, most: float) -> float:
    """Return the time, up to `most`, that the box of states would allow around an exact torus."""
    return longest_time(_with_error(setting.tube, 0), setting.offset, most)


def _with_error(tube: Tube, factor: float) -> Tube:
    """Return the bounds that a torus with this multiple of the error would have."""
    names = "skew", "defect", "error", "error_slope", "eta_integral", "eta_integral_slope"
    return tube._replace(**{name: factor * getattr(tube, name) for name in names})


def _with_allowance(tube: Tube) -> Tube:
    """Return bounds that those of another machine should stay within."""
    torsion = TorsionBounds(*(ALLOWANCE * bound for bound in tube.torsion))
    return Tube._make([*(ALLOWANCE * bound for bound in tube[:-1]), torsion])._replace(
        radii=tube.radii
    )
