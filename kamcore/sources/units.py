"""Units, and the masses of the solar system.

The readers work in solar masses, au, days and radians, which are called the internal units.
"""

import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from kamcore.errors import InputError
from kamcore.text import decimal_text
from kamcore.torus.reference_frame import GAUSS

AU_KM = 149597870.7
DAY_SECONDS = 86400.0
LIGHT_SPEED = 299_792_458 * 86_400 / 149_597_870_700  # in au a day
OBLIQUITY = math.radians(84381.448 / 3600)  # of JPL's ecliptic of J2000

# GM in km^3/s^2 of each planet with its moons, by NAIF number, from DE440:
# Park, Folkner, Williams and Boggs 2021, Astronomical Journal 161, 105, table 2.
SUN_GM = 132712440041.279419
EARTH_GM, MOON_GM = 398600.435507, 4902.800118
PLANET_GM = {
    "Mercury": 22031.868551,
    "Venus": 324858.592000,
    "Earth": EARTH_GM + MOON_GM,
    "Mars": 42828.375816,
    "Jupiter": 126712764.100000,
    "Saturn": 37940584.841800,
    "Uranus": 5794556.400000,
    "Neptune": 6836527.100580,
    "Pluto": 975.500000,
}
MASS_ORIGIN = "GM of each planet with its moons, from JPL's DE440"
KILOGRAM = 6.67430e-20 / SUN_GM  # G from CODATA 2018


@dataclass(frozen=True)
class Dimension:
    """A physical dimension, such as mass, and the units that it may come in.

    `spellings` has the size of each unit as astronomers write it, in lower case. astropy refuses
    most of these ("days", "Mj") and is slow to import, so it is asked only about other units.
    """

    name: str
    usual_units: tuple[str, ...]  # Messages suggest these. The first is the internal unit.
    spellings: dict[str, float]

    def lookup(self, unit: str) -> float | None:
        """Return the size of a unit that is among `spellings`, or None."""
        return self.spellings.get(re.sub(r"[\s_.${}\\]", "", unit).casefold())

    def size(self, unit: str) -> float | None:
        """Return the size of a unit in the internal one, or None if it has another dimension."""
        if (size := self.lookup(unit)) or not (unit and self.usual_units and len(unit) < 60):
            return size
        from astropy.units import Unit

        try:
            with warnings.catch_warnings(action="ignore"):
                return float(Unit(unit).to(self.usual_units[0]))
        except (ValueError, TypeError, ArithmeticError):
            return None


def _spellings(sizes: dict[str, float]) -> dict[str, float]:
    return {spelling: size for group, size in sizes.items() for spelling in group.split()}


# Mjup and Mearth are the nominal values of IAU 2015 Resolution B3.
_MASSES = {
    "msun msol modot m☉ m⊙ solmass solarmass solarmasses": 1.0,
    "mjup mj mjupiter m♃ jupmass jupitermass jupitermasses": 1.2668653e8 / SUN_GM,
    "mearth me moplus m⊕ earthmass earthmasses": 3.986004e5 / SUN_GM,
    "kg": KILOGRAM,
}
_TIMES = {"d day days": 1.0, "y yr yrs year years": 365.25, "s sec": 1 / DAY_SECONDS}
_TIMES["yr2pi"] = 1 / GAUSS  # rebound's name for the unit in which G is 1
_TIMES |= {"kyr": 365.25e3, "myr": 365.25e6, "gyr": 365.25e9}
_ANGLES = {"deg degs degree degrees ° º": math.pi / 180, "rad rads radian radians": 1.0}

MASS = Dimension("mass", ("Msun", "Mjup", "Mearth", "kg"), _spellings(_MASSES))
LENGTH = Dimension("length", ("au", "km"), {"au": 1.0, "km": 1 / AU_KM})
TIME = Dimension("time", ("d", "yr"), _spellings(_TIMES))
SPEED = Dimension(
    "velocity",
    ("au/d", "km/s", "au/yr"),
    {f"{a}/{b}": x / t for a, x in LENGTH.spellings.items() for b, t in TIME.spellings.items()},
)
ANGLE = Dimension("angle", ("rad", "deg"), _spellings(_ANGLES) | {"": math.pi / 180})
DIMENSIONLESS = Dimension("number", (), {"": 1.0})
DIMENSIONS = MASS, LENGTH, TIME, SPEED, ANGLE

_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:[ed][-+]?\d+)?) *([^\d\s].*)?", re.I)


def split(text: str) -> tuple[str, str]:
    """Return the number and the unit of "1.2 Mjup". Other text is returned whole, with no unit."""
    found = _QUANTITY.fullmatch(text := " ".join(text.replace("\u2212", "-").split()))
    return (found[1], found[2] or "") if found else (text, "")


def may_be_radians(angles: Iterable[str]) -> bool:
    """Return whether the angles without a unit could be radians as well as degrees.

    They could if all are within 2π, not all are 0, and no other angle is marked as degrees.
    """
    bare = []
    for number, unit in map(split, angles):
        if unit and ANGLE.size(unit) == ANGLE.lookup("deg"):
            return False
        if not unit and re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", number):
            bare.append(abs(float(number.replace(",", "."))))
    return 0 < max(bare, default=0) <= 6.3  # 2 pi, rounded up


def quantity(text: str, dimension: Dimension) -> float:
    """Return a quantity such as "1.2 Mjup" in the internal units. Zero needs no unit."""
    number, unit = split(text)
    value = float(decimal_text(number if dimension.usual_units else number + unit))
    if (size := dimension.size(unit)) is None and (value or unit):
        raise InputError(
            f"{text[:60]!r} needs one of the units {', '.join(dimension.usual_units)}."
        )
    if value and not 1e-30 < abs(value := value * (size or 1)) < 1e30:
        raise InputError(f"{text[:60]!r} is out of range.")
    return value
