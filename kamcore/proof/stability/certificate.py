"""Conclude that a box of states is stable, record that in a certificate, and verify one.

docs/stability-theorem.md explains each key and what `verify` checks, under "The certificate".
"""

from fractions import Fraction
from math import inf, nextafter, pi
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, ValidationError

from kamcore.arithmetic.exact import Arb, ball, balls
from kamcore.errors import InputError
from kamcore.models import Planets, planetary
from kamcore.models.bodies import Bodies
from kamcore.proof.candidate import Candidate, Unproved, endpoints, inflated, upper
from kamcore.proof.certificate import (
    FORMAT_VERSION,
    SHAPE_ALLOWANCE,
    Json,
    compare_entries,
    enclosures_for,
    require_memory,
)
from kamcore.proof.cover import Composition, supremum
from kamcore.proof.divisors import small_divisors
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.parameters import widths as strip_widths
from kamcore.proof.ranges import Interval, Ranges, changes_in_tube, widened_ranges
from kamcore.proof.stability.averaging import average_torsion
from kamcore.proof.stability.initial_box import ChartBox, box_of_states, moduli
from kamcore.proof.stability.lemmas import Tube, confinement
from kamcore.proof.stability.parameters import StabilityParameters
from kamcore.proof.stability.statement import Claim, reason_text, statement_text
from kamcore.proof.stability.tube import ThinStrip, tube_bounds, with_wider_normal
from kamcore.records import Record
from kamcore.tapes.tape import gradient, trace
from kamcore.torus.store import fingerprint
from kamcore.torus.torus import Torus

FORMAT = "kamcore-stability"


class StabilityCertificate(Record):
    """The contents of stability.json. If nothing was proved, `time` is 0 and `bounds` is null."""

    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    holds: bool = False  # whether the time that is proved is all that was requested
    reason: str
    statement: str | None = None
    time: float = Field(0, ge=0, allow_inf_nan=False)  # in the user's units, as are all the others
    requested: float | None = Field(None, gt=0, allow_inf_nan=False)
    within: float = Field(0, ge=0, lt=1)
    bodies: Bodies | None = None
    bounds: Ranges | None = None
    limit: str | None = None  # the untrusted search's account of why no longer time is proved
    torus: str | None = None  # the fingerprint of the stored torus
    recipe: StabilityParameters | None = None

    def to_json(self) -> Json:
        return self.model_dump(mode="json")


class Setting(NamedTuple):
    """The inputs of the lemmas, in the scaled variables."""

    tube: Tube
    offset: np.ndarray  # of every state of the box from a point of the torus
    box: ChartBox

    def model_time(self, time: float) -> float:
        """Bound a time of the user's in the model's units, for every state of the box."""
        return upper(time * self.box.speed / self.box.length)


def enclose_setting(
    enclosures: Enclosures,
    parameters: StabilityParameters,
    bodies: Bodies,
    within: float,
    error: np.ndarray | None = None,
) -> Setting:
    """Enclose the inputs of the lemmas. Only the search gives an `error`, as an estimate."""
    candidate, widths, radii = enclosures.candidate, parameters.widths, parameters.radii
    torus, factors = candidate.torus, candidate.chart.factors
    box = box_of_states(torus, bodies, within, parameters.angles, parameters.leading_modes)
    strip = ThinStrip(
        parameters.rho, candidate.chart.basis, small_divisors(torus, parameters.aspect)
    )
    if error is None:
        error = np.tile(inflated(np.sum(enclosures.invariance_error(parameters), axis=0)), 2)
    tube = tube_bounds(
        strip,
        enclosures.frame(widths),
        enclosures.hessian(widths, radii, parameters.slack),
        factors * radii,
        factors * error,
        factors * _relativity_mismatch(candidate, radii, bodies, box.speed),
        average_torsion(enclosures, strip, parameters),
    )
    if rho := parameters.normal_rho:
        normal = enclosures.frame(strip_widths(rho, parameters.aspect)).normal
        tube = with_wider_normal(tube, ThinStrip(rho, strip.basis, strip.divisors), normal)
    return Setting(tube, factors * moduli(box.offset), box)


def proved_bounds(enclosures: Enclosures, parameters: StabilityParameters, claim: Claim) -> Ranges:
    """Return bounds on the orbits, in the user's units, that hold for the claim's box and time."""
    candidate, margin = enclosures.candidate, parameters.shape_margin
    setting = enclose_setting(enclosures, parameters, claim.bodies, claim.within)
    ladder = list(np.array(parameters.ladder))
    drift = confinement(setting.tube, setting.offset, setting.model_time(claim.time), ladder)
    distance, radius = tuple((drift.distance / candidate.chart.factors).tolist()), parameters.radius
    shape = enclosures.shape(parameters.shape_strips, parameters.shape_grid, radius, margin)
    (changes,) = enclosures.remembered(
        "the orbits' changes near the torus",
        lambda: (changes_in_tube(candidate, distance, radius),),
        *(distance, radius),
    )
    model = planetary(candidate.torus.model)
    if not (ranges := widened_ranges(model, shape, [*balls(changes)])):
        raise Unproved(
            "the orbits' elements were not bounded so far from the torus. Lower `within`"
        )

    def scaled(interval: Interval) -> Interval:
        low, high = (endpoints(setting.box.length * end) for end in interval)
        return max(0, low[0]), high[1]

    return Ranges(
        a=list(map(scaled, ranges.a)),
        e=ranges.e,
        mutual_inclination=ranges.mutual_inclination or _coplanar(model),
        separation=scaled(ranges.separation),
    )


def make_certificate(
    enclosures: Enclosures, parameters: StabilityParameters, claim: Claim, limit: str | None
) -> StabilityCertificate:
    """Prove the claim and return its certificate, or raise `Unproved`.

    The stated bounds are a little wider than the computed ones, so that other machines stay within.
    """
    computed = _intervals(proved_bounds(enclosures, parameters, claim))
    extra = np.ptp(computed, axis=1, keepdims=True) * (SHAPE_ALLOWANCE - 1)
    a_1, a_2, e_1, e_2, inclination, separation = (computed + extra * [-1, 1]).clip(0).tolist()
    bounds = Ranges(
        a=[a_1, a_2], e=[e_1, e_2], mutual_inclination=inclination, separation=separation
    )
    return _record(enclosures.candidate.torus, parameters, claim, bounds, limit)


def verify(
    certificate: Json, torus: Torus, memory: float = inf, known: Enclosures | None = None
) -> Json:
    """Check all that a certificate of stability states, from this torus and its own state.

    Return `holds`, `reason`, and if it holds the `statement`. A certificate holds here if its own
    `time` is proved, even if that is less than was requested.
    """
    if (certificate.get("format"), certificate.get("format_version")) != (FORMAT, FORMAT_VERSION):
        raise InputError("This is not a certificate that this version of kamcore can read.")
    try:
        given = StabilityCertificate.from_json(certificate)
    except ValidationError as error:
        raise InputError(f"The certificate is incomplete or damaged: {error}") from error
    try:
        if not (given.time and given.requested and given.bodies and given.bounds and given.recipe):
            raise Unproved("the certificate itself says that nothing is proved")
        claim = Claim(given.bodies, given.within, given.time, given.requested)
        if not len(given.bounds.a) == len(given.bounds.e) == len(given.bodies.names) == 2:
            raise Unproved("the certificate is not about three bodies")
        record = _record(torus, given.recipe, claim, given.bounds, given.limit)
        enclosures, averaging = enclosures_for(torus, given.recipe, known), given.recipe.averaging
        # Known enclosures have the fingerprint of the torus as it was before the search.
        if not given.torus == record.torus == enclosures.candidate.fingerprint:
            raise Unproved("the certificate is for another torus")
        compare_entries(certificate, record.to_json())
        require_memory(torus, given.recipe, averaging.grid if averaging else (), memory)
        stated = _intervals(given.bounds)
        computed = _intervals(proved_bounds(enclosures, given.recipe, claim))
        if not ((stated[:, 0] <= computed[:, 0]) & (computed[:, 1] <= stated[:, 1])).all():
            raise Unproved("the orbits were not shown to stay within the stated bounds")
    except Unproved as failure:
        return {"holds": False, "reason": f"{failure}."}
    reason = reason_text(claim).removeprefix("Proved: ")
    return {"holds": True, "reason": reason, "statement": record.statement}


def _record(
    torus: Torus, parameters: StabilityParameters, claim: Claim, bounds: Ranges, limit: str | None
) -> StabilityCertificate:
    return StabilityCertificate(
        **claim._asdict(),
        holds=claim.time >= claim.requested,
        reason=reason_text(claim) + (f" {limit}" if limit else ""),
        statement=statement_text(claim, bounds),
        bounds=bounds,
        limit=limit,
        torus=fingerprint(torus),
        recipe=parameters,
    )


def _coplanar(model: Planets) -> Interval:
    """Return an interval that holds the mutual inclination of a planar model, which is 0 or pi."""
    return (pi, nextafter(pi, inf)) if model.is_retrograde else (0, 0)


def _intervals(bounds: Ranges) -> np.ndarray:
    return np.array([*bounds.a, *bounds.e, bounds.mutual_inclination or (0, 0), bounds.separation])


def _relativity_mismatch(
    candidate: Candidate, radii: Any, bodies: Bodies, speed: Arb
) -> np.ndarray:
    """Bound the difference of the true field from the model's, within the radii of the real torus.

    The unit of velocity depends on the state, and so does the speed of light in that unit.
    """
    model, d = planetary(candidate.torus.model), candidate.dimension
    if bool(model.light_speed) != bool(bodies.light_speed):
        raise Unproved("the torus and the certificate differ on relativity")
    if not (model.light_speed and bodies.light_speed):
        return np.zeros(2 * d)
    if model.centre != bodies.centre:
        raise Unproved("the torus and the certificate differ on the form of relativity")
    mismatch = (speed * ball(model.light_speed / Fraction(bodies.light_speed))) ** 2 - 1
    tape = trace(lambda z: gradient(model.relativity(*np.split(z, 2)), z), 2 * d)
    function = Composition(candidate, tape, [0] * d, min(radii), np.array(radii))
    sizes = supremum(function, lambda sampled: sampled + sampled.max())
    return inflated(upper(abs(mismatch)) * np.roll(sizes, d))
