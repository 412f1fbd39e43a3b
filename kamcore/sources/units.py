"""Units, dates and the masses of the solar system. Inside: solar masses, au, days and radians."""

import math
import re
from contextlib import suppress
from datetime import datetime, timedelta

from kamcore.errors import InputError
from kamcore.text import decimal_text

J2000 = 2451545.0
AU_KM = 149597870.7
DAY_SECONDS = 86400.0
GAUSS = 0.01720209895  # sqrt(G M_sun), in au^(3/2) per day
OBLIQUITY = math.radians(84381.448 / 3600)  # of JPL's ecliptic of J2000

# GM in km^3/s^2 of each planet with its moons, by NAIF number, from DE440:
# Park, Folkner, Williams and Boggs 2021, Astronomical Journal 161, 105, table 2.
SUN_GM = 132712440041.279419
PLANET_GM = {
    "Mercury": 22031.868551,
    "Venus": 324858.592000,
    "Earth": 398600.435507 + 4902.800118,
    "Mars": 42828.375816,
    "Jupiter": 126712764.100000,
    "Saturn": 37940584.841800,
    "Uranus": 5794556.400000,
    "Neptune": 6836527.100580,
    "Pluto": 975.500000,
}
MASS_ORIGIN = "GM of each planet with its moons, from JPL's DE440"
KILOGRAM = 6.67430e-20 / SUN_GM  # G from CODATA 2018

# Mjup and Mearth are the nominal values of IAU 2015 Resolution B3.
MASS = {"Msun": 1.0, "Mjup": 1.2668653e8 / SUN_GM, "Mearth": 3.986004e5 / SUN_GM, "kg": KILOGRAM}
LENGTH = {"au": 1.0, "km": 1 / AU_KM}
TIME = {"d": 1.0, "day": 1.0, "days": 1.0, "yr": 365.25, "year": 365.25, "years": 365.25}
SPEED = {
    f"{a}/{b}": LENGTH[a] / t for a in LENGTH for b, t in (TIME | {"s": 1 / DAY_SECONDS}).items()
}
ANGLE = {"": math.pi / 180, "deg": math.pi / 180, "rad": 1.0}
PURE = {"": 1.0}


def quantity(text: str, units: dict[str, float]) -> float:
    """The value of a number followed by one of the units, as in "1.2 Mjup"."""
    for unit in sorted(units, key=len, reverse=True):
        if text.strip().lower().endswith(unit.lower()):
            value = float(decimal_text(text.strip()[: -len(unit) or None])) * units[unit]
            if value and not 1e-30 < abs(value) < 1e30:
                raise InputError(f"{text!r} is out of range.")
            return value
    raise InputError(f"{text[:60]!r} needs one of the units {', '.join(units)}.")


def julian_day(epoch: str) -> float:
    """The Julian day of "J2000", "2451545.0", "JD 2451545" or "2000-01-01 12:00", all in TDB."""
    text = epoch.strip().upper()
    if text in ("J2000", "J2000.0"):
        return J2000
    if re.fullmatch(r"(JD *)?\d{7}([.,]\d*)?", text):
        return float(text.removeprefix("JD").replace(",", "."))
    with suppress(ValueError):
        date = datetime.fromisoformat(text)
        if not date.utcoffset():
            return J2000 + (date.replace(tzinfo=None) - datetime(2000, 1, 1, 12)) / timedelta(1)
    raise InputError(
        f"The epoch {epoch[:60]!r} is neither a date such as 2000-01-01 or 2000-01-01 12:00 (with "
        "no time zone) nor a Julian day such as 2451545.0."
    )
