"""Apply the KAM theorem to the sampled norms of a torus, in the two ways of docs/checks.md."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from kamcore.checks.figueras_haro import (
    FieldBounds,
    LemmaPlan,
    Norms,
    NumericalBounds,
    best_verdict,
    candidate_plans,
)
from kamcore.checks.norms import MeasuredNorms, SampledNorms, StripNorms
from kamcore.config.schema import CheckSettings
from kamcore.proof.diophantine import certify
from kamcore.proof.divisors import SmallDivisors
from kamcore.records import Record
from kamcore.torus.embedding import SPARSE_DIMENSION, integer_inverse
from kamcore.torus.frequency import Frequency

# The bounds on the vector field are taken to hold this far from the torus. The paper prints no
# such radius.
DISTANCE = 1e-6
# This factor on the sampled derivatives of the field allows for the sampling and for that radius.
ALLOWANCE = 1.05


@dataclass(frozen=True)
class PublishedChoices:
    """The choices and bounds of Figueras and Haro 2025, section 5, which are taken as inputs.

    The paper prints no bounds for T_h and DT_h. Twice those of DX and D^2 X are always valid.
    """

    rho: float = 0.1
    gamma: float = 1.69e-6
    plan: LemmaPlan = LemmaPlan(sigma_factor=1 + 1e-10, steps=10, divisor=6)
    field: FieldBounds = FieldBounds(129, 129, 5e10, 2 * 129, 2 * 5e10)


class StripMargin(Record):
    rho: float
    margin_digits: float | None


class Evidence(Record):
    """One verdict. If the theorem could not be applied, the file has only the first five keys."""

    holds: bool
    reason: str
    margin_digits: float | None
    binding: str | None
    thresholds: dict[str, float] | None
    plan: LemmaPlan | None = None
    distance: float | None = None
    final_rho: float | None = None
    inequalities: dict[str, str] = {}
    rho: float | None = None
    gamma: float | None = None
    tau: float | None = None
    errors: dict[str, float] = {}
    norms: dict[str, float] = {}
    field: dict[str, float] = {}
    ladder: list[StripMargin] = []  # the margin on each strip that was tried


class Verdicts(Record):
    """The content of verdicts.json. A verdict that was not asked for is None."""

    as_published: Evidence | None
    strip: Evidence | None

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


def check_constants(norms: MeasuredNorms, settings: CheckSettings) -> Verdicts:
    """Return the verdicts that the settings ask for."""
    as_published = "as_published" in settings.verdicts and norms.model == "planets"
    if len(norms.frame) >= SPARSE_DIMENSION and not norms.strips:
        reason = (
            "With five angles or more, a torus in float64 has far too few digits for the theorem."
        )
        return Verdicts(
            as_published=_not_applicable(reason) if as_published else None,
            strip=_not_applicable(reason) if "strip" in settings.verdicts else None,
        )
    return Verdicts(
        as_published=_as_published(norms) if as_published else None,
        strip=_on_strip(norms, settings) if "strip" in settings.verdicts else None,
    )


def _as_published(norms: MeasuredNorms) -> Evidence:
    """Return the verdict of the paper's own method.

    The norms of the real torus, in Delaunay variables, stand in for those on a complex strip. Where
    a measured bound on the vector field exceeds the published one, the measured one is used.
    """
    record, paper = norms.delaunay, PublishedChoices()
    if record is None:
        return _not_applicable(
            "The paper's method does not apply: Delaunay's angles do not wind once around this "
            "torus, as when the apsides librate or an eccentricity comes close to zero; or the "
            "outer planet is too light for the paper's reduction."
        )
    condition = certify(Frequency.from_json(norms.frequency))
    divisors = SmallDivisors(replace(condition, gamma=min(condition.gamma, paper.gamma)))
    bounds = _bounds(record, paper.rho)
    bounds = replace(bounds, field=FieldBounds(*map(max, bounds.field, paper.field)))
    return _verdict(bounds, divisors, [paper.plan], "by the paper's method, on the real torus")


def _on_strip(norms: MeasuredNorms, settings: CheckSettings) -> Evidence:
    """Return the verdict with every norm measured on the strip to which the theorem is applied.

    Unless the settings fix rho, the strip is the one with the largest margin.
    """
    strips = norms.strips
    widest = strips[-1].rho if strips else 0
    if not strips or (settings.rho != "auto" and settings.rho > widest):
        return _not_applicable(
            f"On strips wider than rho = {widest:g} the torus meets a singularity or its error "
            "reaches 1. Lower check.rho or the tolerance."
        )
    if settings.rho != "auto":
        strips = [_interpolated(strips, settings.rho)]
    frame = integer_inverse(np.array(norms.frame)).T
    divisors = SmallDivisors(certify(Frequency.from_json(norms.frequency).transformed(frame)))
    choices = candidate_plans(settings.lemma_steps)
    verdicts = [
        _verdict(bounds, divisors, choices, f"on the strip rho = {bounds.rho:g}")
        for bounds in (_bounds(strip, strip.rho) for strip in strips)
    ]
    margins = [verdict.margin_digits for verdict in verdicts]
    best = verdicts[np.argmax([-inf if margin is None else margin for margin in margins])]
    ladder = [StripMargin(rho=s.rho, margin_digits=m) for s, m in zip(strips, margins, strict=True)]
    return best.model_copy(update={"ladder": ladder})


def _interpolated(records: list[StripNorms], rho: float) -> StripNorms:
    """Return the norms on a strip whose width lies between two measured ones.

    The logarithm of a norm is convex in rho (Hadamard's three-lines theorem), so linear
    interpolation of the logarithm gives an upper bound.
    """
    widths = [record.rho for record in records]

    def between(values: list[Any]) -> Any:
        if isinstance(values[0], dict):
            return {key: between([value[key] for value in values]) for key in values[0]}
        return float(np.exp(np.interp(rho, widths, np.log(np.maximum(values, 1e-300)))))

    return StripNorms(**between([record.to_json() for record in records]) | {"rho": rho})


def _bounds(record: SampledNorms, rho: float) -> NumericalBounds:
    field = FieldBounds(**{name: ALLOWANCE * value for name, value in record.field.items()})
    errors = record.tangent_error, record.normal_error
    return NumericalBounds(rho, Norms(**record.norms), field, DISTANCE, *errors)


def _verdict(
    bounds: NumericalBounds, divisors: SmallDivisors, choices: list[LemmaPlan], how: str
) -> Evidence:
    verdict = best_verdict(bounds, divisors, choices)
    outcome = "hold" if verdict.holds else "fail"
    return Evidence.from_json(
        {
            **verdict.to_json(),
            "reason": f"The theorem's hypotheses {outcome} {how}: {verdict.reason}. "
            "This is floating-point evidence, not a proof.",
            "rho": bounds.rho,
            "gamma": divisors.condition.gamma,
            "tau": float(divisors.condition.tau),
            "errors": {"tangent": bounds.tangent_error, "normal": bounds.normal_error},
            "norms": bounds.norms._asdict(),
            "field": bounds.field._asdict(),
        }
    )


def _not_applicable(reason: str) -> Evidence:
    return Evidence(holds=False, reason=reason, margin_digits=None, binding=None, thresholds=None)
