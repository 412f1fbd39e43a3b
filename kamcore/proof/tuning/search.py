"""Choose the parameters of a proof by the KAM theorem. A poor choice can only make it fail."""

import logging
from collections.abc import Callable
from math import prod

import numpy as np

from kamcore.fourier.grid import fast_size
from kamcore.proof import theorem
from kamcore.proof.candidate import Chart, Unproved
from kamcore.proof.divisors import small_divisors
from kamcore.proof.enclosures import Enclosures, Floats
from kamcore.proof.interpolation import fits_in_box, rms_constant
from kamcore.proof.parameters import ProofParameters, widths
from kamcore.proof.torsion import Torsion, torsion_memory
from kamcore.proof.tuning.enclosure_search import (
    ACCURACIES,
    Choices,
    EnclosureSearch,
    Shortfall,
    UnprovedOnEveryStrip,
)
from kamcore.proof.tuning.estimate import StripEstimate, estimate
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

LOSS = 0.5  # the digits of margin that enclosures are expected to lose against samples
TORSION_SHARE = 0.5  # the torsion's strips are at most this share of the vector field's
TORSION_BYTES = 2.3e9
ILL_CONDITIONED = 1e8  # the condition of a torsion for which the first accuracy is worth its cost
TORSION_ADVICE = (
    "More digits would not help: the torus is too near breaking up, or the twist of a slow angle "
    "is too weak for enclosures in float64"
)


def search_afresh(
    torus: Torus, memory: float
) -> tuple[Chart, Callable[[Enclosures], ProofParameters]]:
    """Start the search for a new proof of a format 1 certificate, as `verify` takes it."""
    expected = estimate(torus)
    return expected.chart, lambda enclosures: ParameterSearch(
        enclosures, expected, memory
    ).best_parameters()


class ParameterSearch(EnclosureSearch[ProofParameters]):
    """Adds the enclosure of the mean torsion, and applies the KAM theorem."""

    def _on_strip(self, strip: StripEstimate, least_margin: float) -> ProofParameters:
        chart, inner = self.estimate.chart, widths(strip.bounds.rho, self.estimate.aspect)
        search, work = self._wide_strips(inner, _aliasing_target(strip, strip.margin - LOSS))
        L, B, N = self.enclosures.frame(inner)
        common = self._common(strip, inner, work)
        S, T_h = self.enclosures.hessian(inner, common["radii"], common["slack"])
        try:
            choices, torsion = self._torsion(inner, search.widths, strip.bounds)
        except Unproved as failure:
            raise UnprovedOnEveryStrip(f"{failure}. {TORSION_ADVICE}") from failure
        bounds = strip.bounds._replace(
            **{"tangent": L, "inverse_gram": B, "normal": N, "hessian": S},
            torsion=np.minimum(torsion.rms, N.T @ T_h @ N),
            inverse_torsion=torsion.inverse,
            radii=chart.factors * common["radii"],
        )
        divisors = small_divisors(self.torus, self.estimate.aspect)
        verdict = theorem.check(bounds, divisors, resolution=1 / 8)
        if verdict.margin is None:
            raise Unproved(verdict.reason)
        log.info(
            "The enclosures leave a margin of %.1f digits, of %g", verdict.margin, strip.margin
        )
        if verdict.margin < least_margin:
            raise Shortfall(verdict.margin)
        margin = verdict.margin
        ceiling = min(1, strip.error * 10**margin / 3) if margin > 0 else 1
        choices |= self._residual(strip, margin, search, _aliasing_target(strip, margin), ceiling)
        return ProofParameters(**common, **choices, **(self._shape() if margin > 0 else {}))

    def _torsion(
        self, inner: Floats, wide: list[float], bounds: theorem.Hypotheses
    ) -> tuple[Choices, Torsion]:
        """Choose the torsion's strips, inside those of the vector field, and its grid.

        The aliasing must not spoil the inverse of the mean. If the memory allows, it does not spoil
        the root mean square either.
        """
        inverse, constant = bounds.inverse_torsion, len(inner) * float(rms_constant(len(inner)))
        found = [self._torsion_width(inner, j, TORSION_SHARE * w) for j, w in enumerate(wide)]
        narrower, sizes = zip(*found, strict=True)

        def for_mean(precision: float) -> np.ndarray:
            return np.log1p([2 * np.trace(inverse @ F) / precision for F in sizes]) / narrower

        def for_rms(excess: float) -> np.ndarray:
            falls = np.log([constant * np.diag(F / bounds.torsion).max() / excess for F in sizes])
            return 2 * falls / np.maximum(np.subtract(narrower, inner), 1e-9)

        least = for_mean(1e-13) if prod(for_mean(1e-13)) < 1e5 else for_mean(0.02)
        finer = (np.maximum(least, for_rms(excess)) for excess in (0.3, 1, 3, 10, 30))
        room = min(TORSION_BYTES, self.memory / 3)
        grid = tuple(
            map(fast_size, next((n for n in finer if torsion_memory(tuple(n)) < room), least))
        )

        candidate = self.enclosures.candidate
        condition = np.trace(inverse @ bounds.normal.T @ bounds.hessian @ bounds.normal)
        wanted = ACCURACIES if condition > ILL_CONDITIONED else ACCURACIES[1:]
        accuracy = next((a for a in wanted if fits_in_box(candidate, a)), wanted[-1])
        log.info("The torsion takes the grid %s", " x ".join(map(str, grid)))
        torsion = self.enclosures.torsion(inner, narrower, grid, self.radius, accuracy)
        choices = {"torsion_widths": narrower, "torsion_grid": grid, "torsion_accuracy": accuracy}
        return choices, torsion


def _aliasing_target(strip: StripEstimate, margin: float) -> float:
    """Return the aliasing to allow: two digits under the threshold, or a third of a wide margin."""
    return strip.error * 10 ** float(np.clip(margin - 2, -0.5, max(3, margin / 3)))
