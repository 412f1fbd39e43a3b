"""Spans of time for a proof of stability, such as "5 Gyr" or "1e9 orbits"."""

from math import inf
from numbers import Real

from kamcore.errors import InputError
from kamcore.sources import units

DEFAULT = "1e9 orbits"
MOST_ORBITS = 1e18
ADVICE = 'Write a positive time with its unit, as in "5 Gyr", "2e6 yr" or "1e9 orbits".'


def check(text: str) -> None:
    _parse(text)


def duration(time: object, inner_period: float, seconds: float | None) -> float:
    """Return a time in the user's unit, which is so many seconds if that is known.

    A number is in that unit already. Text is rounded up, and a count of the inner planet's orbits
    to three digits, so that the result is no shorter than what was meant.
    """
    if isinstance(time, str):
        amount, is_orbits = _parse(time)
        if is_orbits:
            span = float(f"{1.005 * amount * inner_period:.3g}")
        elif seconds:
            span = amount * units.DAY_SECONDS / seconds * (1 + 1e-15)
        else:
            raise InputError(
                f"The time {time!r} needs units, and the system has none that fit its G. Set them "
                'before adding particles, as in `sim.units = "au", "yr", "msun"`, and leave G. Or '
                'give a number in its own unit of time, or a count such as "1e9 orbits".'
            )
    elif isinstance(time, Real) and not isinstance(time, bool) and 0 < float(time) < inf:
        span = float(time)
    else:
        raise InputError(f"The time must be a positive number or text, not {time!r:.60}. {ADVICE}")
    if span > MOST_ORBITS * inner_period:
        raise InputError(f"The time is over {MOST_ORBITS:g} inner orbits, which is the limit.")
    return span


def _parse(text: str) -> tuple[float, bool]:
    """Return the days or the orbits that the text stands for, and whether they are orbits."""
    number, unit = units.split(text)
    is_orbits = unit.casefold().removeprefix("inner ") in ("orbit", "orbits")
    try:
        amount = units.quantity(
            *((number, units.DIMENSIONLESS) if is_orbits else (text, units.TIME))
        )
    except (InputError, ValueError):
        amount = 0
    if not amount > 0:
        raise InputError(f"{text!r:.60} is not a time. {ADVICE}")
    return amount, is_orbits
