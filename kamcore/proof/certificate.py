"""Apply the theorem to the enclosures, record the verdict in a certificate, and verify one.

docs/proof.md explains each key and what `verify` checks, under "The certificate".
"""

import json
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from math import inf, isclose, nextafter
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from kamcore.arithmetic.exact import Arb
from kamcore.errors import InputError
from kamcore.models import planetary
from kamcore.proof import theorem
from kamcore.proof.candidate import Candidate, Chart, Unproved, endpoints, four_digits_above, upper
from kamcore.proof.divisors import SmallDivisors, small_divisors
from kamcore.proof.enclosures import (
    Enclosures,
    Intervals,
    require_within,
    stated_extremes,
    stated_hypotheses,
    upper_end,
)
from kamcore.proof.parameters import EnclosureParameters, ProofParameters
from kamcore.proof.ranges import Ranges, element_ranges
from kamcore.proof.statement import (
    check_inclination,
    check_time_rate,
    format_2_statement,
    identify_anomalies,
    statement_text,
)
from kamcore.proof.torsion import torsion_memory
from kamcore.records import Record
from kamcore.solver.residual import residual_memory
from kamcore.torus.store import fingerprint
from kamcore.torus.torus import Torus

FORMAT, FORMAT_VERSION = "kamcore-certificate", 3

Json = dict[str, Any]
# Given a torus and the bytes of memory, an untrusted search returns a chart, and a function that
# chooses the proof's parameters from the enclosures in that chart.
Search = Callable[[Torus, float], tuple[Chart, Callable[[Enclosures], ProofParameters]]]

ALLOWANCE = 1.01  # a factor on each stated bound, so that other machines stay within it
SHAPE_ALLOWANCE = 1.0001  # a smaller factor for the width of a range, which the reader sees
# The last digits of these entries depend on the version of Arb.
DESCRIPTIVE = "thresholds", "inequalities"

# In format 1, the first keys say what is proved, and the second how another theorem proved it.
CONCLUSION_KEYS = "format", "holds", "torus", "model", "frequency", "frame", "diophantine"
WORKING_KEYS = "recipe", "bounds", "plan", "inequalities", "thresholds", "margin_digits", "binding"
PROVED_AFRESH = (
    "The certificate has format 1, so its torus was proved afresh, within its distance and on its "
    "strip. Its bounds, inequalities and margin belong to another theorem, and were not checked."
)


class Certificate(Record):
    """The contents of certificate.json. If the theorem was not reached, it ends after `torus`."""

    format: str
    format_version: int
    holds: bool
    reason: str
    margin_digits: float | None
    binding: str | None
    distance: float | None
    thresholds: dict[str, float] | None
    torus: str  # the fingerprint of the stored torus
    statement: str | None = None
    anomalies: list[bool] | None = None
    ranges: Ranges | None = None
    model: dict[str, Any] | None = None
    frequency: dict[str, Any] | None = None
    frame: list[list[int]] | None = None
    diophantine: dict[str, Any] | None = None
    recipe: dict[str, Any] | None = None
    bounds: dict[str, tuple[float, float]] | None = None
    plan: dict[str, Any] | None = None
    final_rho: float | None = None
    inequalities: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


def proved_reason(distance: float, margin: str) -> str:
    """Return the `reason` of a proof that holds."""
    return (
        "Proved: an analytic invariant torus with exactly this frequency lies within "
        f"{distance:g} of the stored one; {margin}."
    )


def inequality_entries(values: Iterable[tuple[str, Arb]]) -> Json:
    """Return an interval for the left side of each "value < 1", and its margin to 1."""
    return {
        name: {"value": endpoints(value), "margin": endpoints(1 - value)[0]}
        if value < 1e300
        else None
        for name, value in values
    }


def make_certificate(
    torus: Torus, parameters: ProofParameters, known: Enclosures | None = None
) -> Json:
    """Attempt a proof with these parameters, and return its certificate, whether it holds or not.

    `known` may hold enclosures that were already computed. `Unproved` is raised if an input of the
    theorem has no bound, or if a check of docs/proof.md, "From the bounds to the statement", fails.
    """
    enclosures = enclosures_for(torus, parameters, known)
    divisors = small_divisors(torus, parameters.aspect)
    stated = {name: _widened(name, *x) for name, x in enclosures.intervals(parameters).items()}
    verdict = _conclusion(enclosures.candidate, parameters, stated, divisors)
    return _record(enclosures.candidate, parameters, stated, divisors, verdict)


def refusal(torus: Torus, reason: str) -> Json:
    """Return the certificate of a proof that did not get as far as the theorem."""
    return {
        **{"format": FORMAT, "format_version": FORMAT_VERSION},
        **{"holds": False, "reason": f"Not proved: {reason}."},
        **dict.fromkeys(("margin_digits", "binding", "distance", "thresholds")),
        "torus": fingerprint(torus),
    }


def verify(
    certificate: Json,
    torus: Torus,
    memory: float = inf,
    known: Enclosures | None = None,
    search: Search | None = None,
) -> Json:
    """Check that the certificate proves a torus next to this one, and that all it states is true.

    Return `holds`, `reason`, and if it holds the `statement` in words. Only the proof's parameters
    are taken from the certificate, and every bound is computed again, unless `known` already has it
    for this very torus and chart.

    Of a certificate of format 1 only the conclusion is checked, by a new proof whose parameters
    come from `search` (docs/proof.md, "Earlier formats").
    """
    version = certificate.get("format_version") if isinstance(certificate, dict) else None
    if version not in (1, 2, FORMAT_VERSION) or certificate.get("format") != FORMAT:
        raise InputError("This is not a certificate that this version of kamcore can read.")
    try:
        if certificate.get("holds") is not True:
            raise Unproved("the certificate itself says that the proof fails")
        if version in (1, 2) and torus.model.is_relativistic:
            raise Unproved(f"a certificate of format {version} is not about a relativistic model")
        if version == 1:
            verdict = _proved_afresh(certificate, torus, memory, search)
        else:
            verdict = _confirmed(certificate, torus, memory, known)
    except Unproved as failure:
        return {"holds": False, "reason": f"{failure}."}
    reason = verdict["reason"].removeprefix("Proved: ")
    return {"holds": True, "reason": reason, "statement": verdict["statement"]}


def _confirmed(certificate: Json, torus: Torus, memory: float, known: Enclosures | None) -> Json:
    """Return the verdict, if every entry follows from the stated bounds and these are true."""
    parameters, stated = _read(certificate)
    enclosures = enclosures_for(torus, parameters, known)
    _check_fingerprint(certificate, torus)  # computed anew, as a search may have had the torus
    candidate, divisors = enclosures.candidate, small_divisors(torus, parameters.aspect)
    verdict = _conclusion(candidate, parameters, stated, divisors)
    expected = _record(candidate, parameters, stated, divisors, verdict)
    if certificate["format_version"] == 2 and verdict["holds"]:
        expected |= {
            "format_version": 2,
            "statement": format_2_statement(torus, verdict["statement"]),
        }
    compare_entries(certificate, expected)
    require_memory(torus, parameters, parameters.torsion_grid, memory)
    require_within(stated, enclosures.intervals(parameters))
    return verdict


def require_memory(
    torus: Torus, parameters: EnclosureParameters, torsion_grid: tuple[int, ...], memory: float
) -> None:
    needed = residual_memory(len(torus.modes), parameters.grid, parameters.limbs)
    if (needed := max(needed, torsion_memory(torsion_grid))) > memory:
        raise InputError(
            f"Verifying takes about {needed / 1e9:.1f} GB, and {memory / 1e9:.1f} GB are there."
        )


def _proved_afresh(certificate: Json, torus: Torus, memory: float, search: Search | None) -> Json:
    """Return the verdict of a new proof, if it implies the conclusion of a format 1 certificate."""
    distance, strip = certificate.get("distance", inf), certificate.get("final_rho", inf)
    if not all(type(x) is float and 0 < x < inf for x in (distance, strip)):
        raise InputError("The certificate is damaged: it states no distance, or no strip.")
    Candidate(torus)  # refuses a malformed torus
    _check_fingerprint(certificate, torus)
    if search is None:
        raise TypeError("Verifying a certificate of format 1 needs a `search`.")
    chart, choose_parameters = search(torus, memory)
    enclosures = Enclosures(Candidate(torus, chart))
    fresh = make_certificate(torus, choose_parameters(enclosures), enclosures)
    if not fresh["holds"]:
        raise Unproved(f"the torus was not proved again. {fresh['reason'].rstrip('.')}")
    verdict = _confirmed(fresh, torus, memory, enclosures)
    if not (verdict["distance"] <= distance and verdict["final_rho"] >= strip):
        raise Unproved(
            f"a new proof gives the distance {verdict['distance']:g} on the strip "
            f"{verdict['final_rho']:g}, not {distance:g} on {strip:g}"
        )
    margin = re.search(r"; ([\d.]+ digits to spare \([\w :]+\))\.$", str(certificate.get("reason")))
    expected = {key: fresh[key] for key in CONCLUSION_KEYS} | {
        key: certificate.get(key) for key in WORKING_KEYS
    }
    expected |= {"format_version": 1, "distance": distance, "final_rho": strip}
    compare_entries(
        certificate,
        expected
        | {"reason": proved_reason(four_digits_above(distance), margin[1] if margin else "")},
    )
    return verdict | {"statement": f"{verdict['statement']}\n{PROVED_AFRESH}"}


def _check_fingerprint(certificate: Json, torus: Torus) -> None:
    if certificate.get("torus") != fingerprint(torus):
        raise Unproved("the certificate is for another torus")


def enclosures_for(
    torus: Torus, parameters: EnclosureParameters, known: Enclosures | None
) -> Enclosures:
    """Return the known enclosures if they are of this very torus and chart, and else new ones."""
    parameters.check(torus.model.dimension)
    in_chart = known and all(map(np.array_equal, known.candidate.chart, parameters.chart))
    if known and in_chart and known.candidate.torus is torus:
        return known
    return Enclosures(Candidate(torus, parameters.chart))


def _conclusion(
    candidate: Candidate, parameters: ProofParameters, stated: Intervals, divisors: SmallDivisors
) -> Json:
    """Apply the theorem to the stated bounds, and return the entries that follow from them.

    A proof holds only if the theorem's conditions do, and then the checks of docs/proof.md, "From
    the bounds to the statement".
    """
    torus, verdict = candidate.torus, theorem.check(stated_hypotheses(parameters, stated), divisors)
    run, margin = verdict.run, verdict.margin
    errors = {part: upper_end(stated, f"{part}_error") for part in ("tangent", "normal")}
    record: Json = {
        "holds": False,
        "reason": f"Not proved: {verdict.reason}. {_remedy(stated, margin)}",
        "margin_digits": margin,
        "binding": verdict.binding,
        "thresholds": None if margin is None else {k: e * 10**margin for k, e in errors.items()},
        "plan": {"sigma_factor": None, "steps": run.steps, "divisor": float(1 / theorem.FIRST)},
        "distance": None,
        "final_rho": None,
        "inequalities": inequality_entries(run.inequalities.items()),
    }
    if run.distance is None:
        return record
    distance = four_digits_above(max(map(upper, run.distance / candidate.chart.factors)))
    candidate.check_primitive(distance)
    check_time_rate(torus)
    check_inclination(candidate, distance)
    anomalies, orbits = identify_anomalies(candidate, distance), None
    if parameters.shape_strips and torus.model.is_planetary:
        model = planetary(torus.model)
        orbits = element_ranges(
            model, stated_extremes(stated, model), distance, parameters.shape_margin
        )
    return record | {
        "holds": True,
        "reason": proved_reason(distance, verdict.reason),
        "distance": distance,
        "final_rho": nextafter(float(Fraction(parameters.rho) * theorem.FINAL), 0),
        "anomalies": anomalies,
        "ranges": orbits and orbits.to_json(),
        "statement": statement_text(torus, distance, anomalies, orbits),
    }


def _remedy(stated: Intervals, margin: float | None) -> str:
    """Return advice for a failed proof, from the largest part of its invariance error."""
    if margin is None:
        return "The bounds on the torus's frame or on the Hamiltonian are too large."
    remedies = {
        "error_residual": "Lower the tolerance, or give none.",
        "error_aliasing": "The grid of the proof is too coarse: allow more memory.",
        "error_rounding": "The residual's rounding leads: allow more memory, or lower proof.rho.",
    }
    return remedies[max(remedies, key=lambda part: upper_end(stated, part))]


def _record(
    candidate: Candidate,
    parameters: ProofParameters,
    stated: Intervals,
    divisors: SmallDivisors,
    verdict: Json,
) -> Json:
    """Return the whole certificate, as it is after being written to JSON and read again."""
    torus, condition = candidate.torus, divisors.condition
    record = {
        **{"format": FORMAT, "format_version": FORMAT_VERSION},
        **{key: verdict[key] for key in ("holds", "reason")},
        "torus": candidate.fingerprint,
        "model": torus.model.to_json(),
        "frequency": torus.frequency.to_json(),
        "frame": torus.frame.tolist(),
        "diophantine": {"gamma": condition.gamma, "tau": str(condition.tau)},
        "recipe": parameters.model_dump(),
        "bounds": stated,
        **verdict,
    }
    return json.loads(json.dumps(record))


def _read(certificate: Json) -> tuple[ProofParameters, Intervals]:
    """Return the parameters and the stated bounds of a certificate."""
    try:
        stated = TypeAdapter(Intervals).validate_python(certificate["bounds"])
        if not np.isfinite(list(stated.values())).all():
            raise ValueError("a bound is not finite")
        return ProofParameters.model_validate(certificate["recipe"]), stated
    except (KeyError, ValueError) as error:
        raise InputError(f"The certificate is incomplete or damaged: {error}") from error


def compare_entries(certificate: Json, record: Json) -> None:
    """Raise `Unproved` unless the certificate has exactly the entries of the record."""
    for key in sorted(record.keys() | certificate.keys(), key=str):
        tolerance = 1e-9 if key in DESCRIPTIVE else 0
        if not (key in record and key in certificate):
            raise Unproved(f"the entry {key!r:.40} is missing, or is not one of a certificate")
        if not _agrees(certificate[key], record[key], tolerance):
            raise Unproved(f"the entry {key!r:.40} does not follow from the torus and the bounds")


def _agrees(given: Any, expected: Any, tolerance: float) -> bool:
    """Compare two JSON values, with a relative tolerance for floats. True does not equal 1 here."""
    if isinstance(expected, float) and type(given) in (int, float):
        return given == expected or (
            abs(given) < 1e308 and isclose(given, expected, rel_tol=tolerance)
        )
    if type(given) is not type(expected):
        return False
    if isinstance(expected, dict):
        return given.keys() == expected.keys() and all(
            _agrees(given[k], expected[k], tolerance) for k in expected
        )
    if isinstance(expected, list):
        pairs = zip(given, expected, strict=False)
        return len(given) == len(expected) and all(_agrees(*pair, tolerance) for pair in pairs)
    return given == expected


def _widened(name: str, low: float, high: float) -> tuple[float, float]:
    """Return a somewhat larger interval. If it starts at zero, its upper end has four digits."""
    if low == 0:
        return 0.0, four_digits_above(high * ALLOWANCE)
    extra = (high - low) * ((SHAPE_ALLOWANCE if name.startswith("shape") else ALLOWANCE) - 1)
    return low - extra, high + extra
