"""What a reader finds in its source, and the passage between elements and state vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from kamcore.errors import InputError
from kamcore.sources.units import GAUSS, OBLIQUITY, PLANET_GM, SUN_GM
from kamcore.text import name_key

TO_ECLIPTIC = Rotation.from_euler("x", -OBLIQUITY).as_matrix()  # from the equator of J2000


@dataclass(frozen=True)
class Planet:
    """A mass and orbital elements, in solar masses, au, days and radians.

    `values` has those keys of `PlanetSettings` that the source gives, and `assumed` what the source
    leaves in doubt about them.
    """

    name: str
    values: dict[str, float]
    assumed: dict[str, str] = field(default_factory=dict)
    about_star: bool = False  # whatever the coordinates of the others, as for a typed state


@dataclass(frozen=True)
class Reading:
    """A system as its source gives it: perhaps incomplete, and before the user's overrides."""

    planets: list[Planet]
    origin: dict[str, str]
    star_masses: Sequence[float] = (1.0,)  # a catalogue may give none, or several
    assumptions: Sequence[str] = ()
    warnings: Sequence[str] = ()
    coordinates: str = "heliocentric"


def find(name: str, names: Sequence[str]) -> int:
    """The index of the planet meant by a name in full, or by its last word, as in "b"."""
    for spellings in (names, [known.rpartition(" ")[2] for known in names]):
        keys = [name_key(spelling) for spelling in spellings]
        if keys.count(name_key(name)) == 1:
            return keys.index(name_key(name))
    raise InputError(f"{name!r} does not name one of the planets: {', '.join(names)}.")


def solar_planet(number: int, name: str, state: np.ndarray) -> Planet:
    """The body with a NAIF number and a heliocentric state (2, 3). Only planets get a mass."""
    known: dict[str, float] = {}
    index = number // 100 if number % 100 == 99 else number
    if 1 <= index <= len(PLANET_GM):
        name = list(PLANET_GM)[index - 1]
        known["mass"] = PLANET_GM[name] / SUN_GM
    gm = GAUSS**2 * (1 + known.get("mass", 0))
    with np.errstate(all="ignore"):
        elements = to_elements(state, gm)
    if not (elements["eccentricity"] < 1 and np.isfinite(list(elements.values())).all()):
        raise InputError(f"{name} is not on an ellipse about the Sun. Check the source's units.")
    return Planet(name, known | elements)


def centre_warnings(numbers: Sequence[int]) -> list[str]:
    """A warning for each planet with moons that is given by its centre."""
    return [
        f"{name} is given by its centre ({100 * index + 99}), which its moons shake. That can "
        "shift its mean motion by some 1e-4 or more, which matters next to a resonance. Prefer "
        f"its barycentre ({index})."
        for index, name in enumerate(PLANET_GM, start=1)
        if index > 2 and 100 * index + 99 in numbers
    ]


def to_state(elements: dict[str, float], gm: float) -> np.ndarray:
    """Position and velocity, shape (2, 3), on an ellipse about a centre of attraction gm."""
    a, e = elements["semimajor_axis"], elements["eccentricity"]
    mean = (elements["mean_longitude"] - elements["periastron"]) % (2 * np.pi)
    anomaly = brentq(lambda E: E - e * np.sin(E) - mean, -1, 8, xtol=1e-16)
    cos, sin, roundness = np.cos(anomaly), np.sin(anomaly), np.sqrt(1 - e * e)
    position = a * np.array([cos - e, roundness * sin, 0])
    velocity = np.sqrt(gm / a) / (1 - e * cos) * np.array([-sin, roundness * cos, 0])
    angles = elements["node"], elements["inclination"], elements["periastron"] - elements["node"]
    return Rotation.from_euler("ZXZ", angles).apply([position, velocity])


def to_elements(state: np.ndarray, gm: float) -> dict[str, float]:
    """The inverse of `to_state`. It loses no accuracy on circular or uninclined orbits."""
    normal = np.cross(*state)
    node = np.arctan2(normal[0], -normal[1])
    inclination = np.arctan2(np.hypot(*normal[:2]), normal[2])
    tilt = Rotation.from_euler("ZXZ", [node, inclination, -node])
    position, velocity = tilt.apply(state, inverse=True) @ np.array([1, 1j, 0])
    apse = -1j * velocity * np.linalg.norm(normal) / gm - position / abs(position)
    e, periastron = abs(apse), np.angle(apse)
    true = np.angle(position) - periastron
    anomaly = np.arctan2(np.sqrt(1 - e * e) * np.sin(true), e + np.cos(true))
    return {
        "semimajor_axis": 1 / (2 / abs(position) - abs(velocity) ** 2 / gm),
        "eccentricity": e,
        "periastron": periastron,
        "mean_longitude": periastron + anomaly - e * np.sin(anomaly),
        "inclination": inclination,
        "node": node,
    }
