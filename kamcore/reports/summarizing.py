"""Compute the summary of an experiment from the results of its stages."""

from dataclasses import dataclass
from functools import lru_cache
from math import floor, log10
from typing import Any

import numpy as np

from kamcore.checks.cross_check import CrossCheck
from kamcore.checks.decay import Decay
from kamcore.checks.norms import MeasuredNorms
from kamcore.checks.verdicts import Verdicts
from kamcore.dynamics.diagnosis import STELLAR_MASS
from kamcore.models.model import decimal
from kamcore.pipeline.costs import Costs
from kamcore.pipeline.first_torus import MeanEstimate, Route
from kamcore.pipeline.parameters import Parameters
from kamcore.pipeline.refining import Refinement
from kamcore.pipeline.repeat_paper import Repetition
from kamcore.proof.certificate import Certificate
from kamcore.proof.diophantine import CertifiedFrequency
from kamcore.proof.stability.certificate import StabilityCertificate
from kamcore.proof.stability.statement import SECONDS_PER_YEAR, time_text
from kamcore.reports.comparison import compare_with_paper
from kamcore.reports.summary import (
    Findings,
    InequalitySummary,
    LibrationSummary,
    NearResonanceSummary,
    OrbitSummary,
    ProofRun,
    ResonanceSummary,
    StabilitySummary,
    Summary,
    TimingSummary,
)
from kamcore.reports.timing_variations import TimingVariations, timing_variations
from kamcore.sources.assembly import SUN_ASSUMED
from kamcore.torus.embedding import LATTICE_DIMENSION
from kamcore.torus.inequalities import inequalities
from kamcore.torus.means import mean_angular_momenta, mean_rates
from kamcore.torus.near_resonances import near_resonances
from kamcore.torus.observables import star_of
from kamcore.torus.orbits import given_order, setting
from kamcore.torus.reference_frame import GAUSS
from kamcore.torus.resonance import is_kozai_libration
from kamcore.torus.torus import Torus

YEAR = 365.25  # days
ARCSECONDS = 180 * 3600 / np.pi  # in a radian
INEQUALITIES = 16  # So many are listed.
MAX_PLACES = 80  # of the mean angular momenta


@dataclass(frozen=True)
class RunRecords:
    """The results of an experiment's stages. Each field is named after its file in results/NAME."""

    torus: Torus
    parameters: Parameters
    g0: MeanEstimate
    continuation: Route
    frequency: CertifiedFrequency
    refinement: Refinement
    decay: Decay
    cross_check: CrossCheck
    costs: Costs
    norms: MeasuredNorms | None = None
    verdicts: Verdicts | None = None
    paper: Repetition | None = None
    certificate: Certificate | None = None
    stability: StabilityCertificate | None = None


def summarize(run: RunRecords, to_prove: ProofRun | None = None) -> Summary:
    torus, proof = run.torus, run.certificate
    verdicts = run.verdicts.to_json() if run.verdicts else {"as_published": None, "strip": None}
    is_on_lattices = run.refinement.levels[-1].limbs == 1 and torus.dimension >= LATTICE_DIMENSION
    record = run.parameters.to_json() | {
        "warnings": list(dict.fromkeys([*run.parameters.warnings, *torus.warnings])),
        "error": torus.error,
        "grid": torus.grid,
        **({"sparse_modes": len(torus.modes)} if is_on_lattices else {}),
        "mean_G": [],
        "precession": [],
        "frequency": run.frequency.to_json() | {"exact": torus.frequency.to_json()},
        "strip_width": run.decay.strip_width,
        "verdicts": verdicts | {"proof": proof and proof.to_json()},
        "cross_check": run.cross_check.to_json(),
        "comparison": None,
        "found": None,
        "to_prove": None if proof and proof.holds else to_prove,
        "stability": run.stability and summarize_stability(run.stability),
    }
    if torus.model.is_planetary:
        record["mean_G"] = _mean_G(torus)
        record["precession"] = [f"{g:.9e}" for g in mean_rates(torus).secular]
        record["found"] = findings(torus, run.parameters)
    summary = Summary.from_json(record)
    if not (run.paper and run.norms):
        return summary
    rows = compare_with_paper(
        summary, run.paper, run.continuation, run.refinement, run.norms, run.decay
    )
    return summary.model_copy(update={"comparison": rows})


def summarize_stability(certificate: StabilityCertificate) -> StabilitySummary:
    bodies, time = certificate.bodies, certificate.time
    assert bodies and certificate.requested
    return StabilitySummary(
        **certificate.to_json(),
        years=bodies.seconds and time * bodies.seconds / SECONDS_PER_YEAR,
        orbits=time / bodies.inner_period,
        time_text=time_text(time, bodies),
        requested_text=time_text(certificate.requested, bodies),
    )


def findings(torus: Torus, parameters: Parameters) -> Findings:
    """Return the periods, precession rates and ranges of the orbits, in physical units."""
    rates, bounds, years = mean_rates(torus), torus.bounds, time_unit_in_years(parameters)
    model, place = setting(torus)
    inner_first = np.argsort(given_order(place, model.count))
    au, names = parameters.length_unit_au / place.units.length, [place.primary, *parameters.names]
    return Findings(
        planets=[
            OrbitSummary(
                name=name,
                period_years=2 * np.pi / rates.mean_motions[i] * years,
                precession_arcsec_per_year=rates.pericentres[i] * ARCSECONDS / years,
                a_au=(au * bounds.a[inner_first[i]]).tolist(),
                e=bounds.e[inner_first[i]].tolist(),
            )
            for i, name in enumerate(parameters.names)
        ],
        separation_au=(au * bounds.separation).tolist(),
        mutual_inclination_degrees=np.degrees(bounds.mutual_inclination).tolist(),
        secular_period_years=2 * np.pi / rates.slowest * years,
        node_arcsec_per_year=rates.nodal[0] * ARCSECONDS / years if len(rates.nodal) == 1 else None,
        resonance=_resonance(torus, years),
        distance_from_state=torus.place and torus.place.distance,
        solar_mass_assumed=parameters.time_unit_days is None
        or SUN_ASSUMED in parameters.assumptions,
        timing_variations=[
            TimingSummary(
                name=names[t.rank], period_days=t.period, amplitude_minutes=1440 * t.amplitude
            )
            for t in transits(torus, parameters)
        ],
        **(_of_three_bodies(torus, names, years) if model.count == 2 else {}),
        **(_of_many_planets(torus, parameters.names, years) if len(parameters.names) > 2 else {}),
    )


@lru_cache(maxsize=1)
def _transits(torus: Torus, days: float, au: float, star_mass: float) -> list[TimingVariations]:
    return timing_variations(torus, days, au, star_mass)


def transits(torus: Torus, parameters: Parameters) -> list[TimingVariations]:
    """Return the timing variations of the bodies that transit. Only a state has a line of sight."""
    if not (parameters.time_unit_days and parameters.star_mass):
        return []
    return _transits(
        torus, parameters.time_unit_days, parameters.length_unit_au, parameters.star_mass
    )


def _of_three_bodies(torus: Torus, names: list[str], years: float) -> dict[str, Any]:
    model, is_moon = setting(torus)[0], star_of(torus, 1) == 2
    sentence = "{1} orbits {0}, and {2} orbits their centre of mass".format(*names)
    if max(model.mass_ratios) > 1 + model.mass_ratios[0]:
        sentence = "{1} orbits {0}, and together they orbit {2}".format(*names)
    return {
        "hierarchy": sentence if max(model.mass_ratios) > STELLAR_MASS else None,
        "kozai_libration": is_kozai_libration(torus),
        "inequalities": [
            InequalitySummary(
                argument=term.argument,
                name=term.name,
                amplitude_arcsec=term.amplitude * ARCSECONDS,
                period_days=term.period * years * YEAR,
            )
            for term in (inequalities(torus, INEQUALITIES) if is_moon else [])
        ],
    }


def _of_many_planets(torus: Torus, names: list[str], years: float) -> dict[str, Any]:
    rates = mean_rates(torus)
    return {
        "g_arcsec_per_year": (rates.secular * ARCSECONDS / years).tolist(),
        "s_arcsec_per_year": (rates.nodal * ARCSECONDS / years).tolist(),
        "near_resonances": [
            NearResonanceSummary(
                angle=each.formula(tuple(names)),
                planets=np.count_nonzero(each.k),
                amplitude_degrees=np.degrees(each.amplitude),
                period_years=each.period * years,
            )
            for each in near_resonances(torus)
        ],
    }


def time_unit_in_years(parameters: Parameters) -> float:
    """Return the model's unit of time. A star of unknown mass is taken to have the Sun's."""
    return (parameters.time_unit_days or 1 / GAUSS) / YEAR


def _resonance(torus: Torus, years: float) -> ResonanceSummary | None:
    if not (resonance := torus.resonance):
        return None
    angles = [
        LibrationSummary(
            angle=angle.formula,
            centre_degrees=np.degrees(angle.centre),
            amplitude_degrees=np.degrees(angle.amplitude),
            period_years=angle.period / setting(torus)[1].units.time * years,
        )
        for angle in resonance.angles
    ]
    return ResonanceSummary(ratio=str(resonance), angles=angles)


def _mean_G(torus: Torus) -> list[str]:
    """Return the means of Ghat_i, to as many decimal places as the invariance error allows."""
    places = floor(-log10(max(torus.error, 10.0**-MAX_PLACES)))
    return [decimal(round(mean, places)) for mean in mean_angular_momenta(torus, places + 1)]
