"""What a proof of stability says, in words. Its time is rounded down, and its bounds outwards."""

from decimal import ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import NamedTuple

from kamcore.models.bodies import Bodies
from kamcore.proof.ranges import Ranges
from kamcore.proof.statement import between, hierarchy_text, relativity_text

YEARS = {"Gyr": 10**9, "Myr": 10**6, "yr": 1}
SECONDS_PER_YEAR = 31_557_600  # of the Julian year


class Claim(NamedTuple):
    """The states and the time that a certificate is about, in the user's units."""

    bodies: Bodies
    within: float
    time: float
    requested: float


def time_text(time: float, bodies: Bodies) -> str:
    """Write a time with three digits, in years if the units are known."""
    value, unit = Fraction(time), "time units"
    if bodies.seconds:
        years = value * Fraction(bodies.seconds) / SECONDS_PER_YEAR
        unit = next((name for name, size in YEARS.items() if years >= size), "yr")
        value = years / YEARS[unit]
    digits = Context(3, ROUND_FLOOR).divide(Decimal(value.numerator), Decimal(value.denominator))
    return f"{float(digits):g} {unit}"


def reason_text(claim: Claim) -> str:
    orbits = claim.time / claim.bodies.inner_period
    span = f"{time_text(claim.time, claim.bodies)} (about {orbits:.2g} inner orbits)"
    if claim.time >= claim.requested:
        return f"Proved: the system is stable for {span}, forwards and backwards."
    asked = time_text(claim.requested, claim.bodies)
    return f"Proved: the system is stable for {span}. The {asked} requested is not proved."


def statement_text(claim: Claim, bounds: Ranges) -> str:
    bodies = claim.bodies
    lines = [
        f"For |t| <= {time_text(claim.time, bodies)} the motion exists, and its osculating Jacobi "
        "elements and separation stay within these bounds, in "
        f"{bodies.units[0] if bodies.units and bodies.seconds else 'your unit of length'}:"
    ]
    for name, a, e in zip(bodies.names, bounds.a, bounds.e, strict=True):
        lines.append(f"  {_label(name)}: {between('a', a)}, {between('e', e)}")
    lines.append(f"  {between('separation', bounds.separation)}")
    if bounds.mutual_inclination and not bodies.is_planar:
        lines.append(f"  {between('mutual inclination', bounds.mutual_inclination)} radians")
    else:
        lines.append("  The orbits stay in one plane.")
    lines.append(hierarchy_text(*map(_label, (bodies.primary, *bodies.names))))
    return "\n".join([*lines, *_states(claim), *_model(bodies)])


def _label(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _states(claim: Claim) -> list[str]:
    bodies = claim.bodies
    lines = [
        f"The time t counts from the certificate's Cartesian state. The proof is for that state, "
        f"G = {bodies.G!r}, the masses {', '.join(map(repr, bodies.masses))} and |t| <= "
        f"{claim.time!r}. These are exact binary numbers in the system's units."
    ]
    if bodies.is_derived:
        flat = ", and the orbits were laid in one plane" * bodies.is_planar
        lines.append(
            "Those masses and that state were computed from the source in floating point, with "
            f"assumptions for what it leaves open{flat}."
        )
    if not claim.within:
        return [*lines, "Not proved: anything about another state, however near."]
    return [
        *lines,
        f"It is also proved for every state{' in the same plane' * bodies.is_planar} whose "
        f"coordinates relative to {_label(bodies.primary)} differ by at most {claim.within!r} of "
        "the Jacobi orbit's semi-major axis a in position, and of 2 pi a / P in velocity.",
        "Not proved: anything about other masses, or about states outside that box.",
    ]


def _model(bodies: Bodies) -> list[str]:
    relativity = (
        f", with relativity as {relativity_text(bodies.centre)}, for c = {bodies.light_speed!r}"
    )
    left_out = "the rest of relativity" if bodies.light_speed else "relativity"
    return [
        "The model is three point masses under Newton's gravity"
        f"{relativity * bool(bodies.light_speed)}. It leaves out other planets, tides, the bodies' "
        f"shapes, the loss of mass, passing stars and {left_out}."
    ]
