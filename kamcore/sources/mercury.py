"""The big.in of the integrator Mercury (Chambers 1999, MNRAS 304, 793)."""

import math
import re
from dataclasses import replace

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.orbits import kepler_period
from kamcore.sources.readings import Notes, Planet, Reading, choose
from kamcore.sources.system_settings import TableSettings
from kamcore.text import name_key, read_text

_STYLE = re.compile(r"^[ \t]*style\b.*[=\s](car|ast|com)\w*\W*$", re.I | re.M)
_NUMBER = re.compile(r"[-+]?\.?\d[\d.,]*([ed][-+]?\d+)?", re.I)


def is_mercury(text: str) -> bool:
    return bool(_STYLE.search(text))


def read_mercury(text: str, settings: TableSettings) -> Reading:
    """Its bodies are relative to the central one, in solar masses, au, days and degrees."""
    style = _STYLE.search(text)
    assert style
    first, *lines = _lines(text[style.end() :]) or [""]
    if not first.lower().startswith("epoch"):
        raise InputError("it has no line `epoch (in days) = ...` below its style, as big.in does.")
    epoch, notes = _number(re.split(r"[=\s]", first)[-1]), Notes()
    parameters = [path for path in settings.input_files() if path not in settings.tables()]
    masses = [_central_mass(read_text(path)) for path in parameters]
    typed = settings.star_mass and units.quantity(settings.star_mass, units.MASS)
    if masses and not typed:
        notes.assumptions.append(f"The star's mass, {masses[0]:g} Msun, is from param.in.")
    if style[1].lower() != "car" and not settings.coordinates:
        notes.assumptions.append("The elements are astrocentric, as Mercury has them.")
    planets = [
        _planet(heading, values, style[1].lower(), epoch, typed or (masses or [1])[0])
        for heading, values in _bodies(lines)
    ]
    chosen = choose([planet.name for planet in planets], settings.bodies, notes)
    return Reading(
        [planets[index] for index in chosen],
        dict.fromkeys(("masses", "orbits"), "Mercury's file {}"),
        masses or None,
        notes.assumptions,
        notes.warnings,
    )


def _lines(text: str) -> list[str]:
    lines = (line.strip() for line in text.splitlines())
    return [line for line in lines if name_key(line) and not line.startswith((")", "#"))]


def _number(text: str) -> float:
    return units.quantity(text, units.PURE)


def _central_mass(text: str) -> float:
    found = re.search(r"^[^)\n]*central mass[^=\n]*= *(\S+)", text, re.I | re.M)
    if not found:
        raise InputError("the param.in beside it has no line `central mass (solar) = ...`.")
    return _number(found[1])


def _bodies(lines: list[str]) -> list[tuple[str, list[float]]]:
    """Each body's line of name and keywords, and the nine numbers that follow on any lines."""
    bodies: list[tuple[str, list[float]]] = []
    for line in lines:
        words = re.split(r",?\s+|,(?=[-+]?\d*\.)", line.rstrip(","))
        if bodies and len(bodies[-1][1]) < 9 and all(map(_NUMBER.fullmatch, words)):
            bodies[-1][1].extend(map(_number, words))
        else:
            bodies.append((line, []))
    return bodies


def _planet(
    heading: str, values: list[float], style: str, epoch: float, star_mass: float
) -> Planet:
    name = heading.split()[0]
    if len(values) not in (6, 9):  # the last three are its spin
        raise InputError(f"{name[:60]} is followed by {len(values)} numbers, and not by nine.")
    keywords = dict(re.findall(r"(?<=\s)(m|ep)\w* *= *(\S*[^\s,])", heading.lower()))
    known = {
        "mass": _number(keywords.get("m", "0")),
        "epoch": _number(keywords.get("ep", str(epoch))),
    }
    planet = Planet(name, known)
    if style == "car":
        return replace(planet, state=np.reshape(values[:6], (2, 3)))
    size, e, *degrees, last = values[:6]
    if not (size > 0 and 0 <= e < 1 and known["mass"] >= 0 < star_mass):
        raise InputError(f"{name} is not on an ellipse. Check the style.")
    inclination, argument, node = map(math.radians, degrees)
    axis, anomaly = size, math.radians(last)
    if style == "com":  # the distance and the time of pericentre
        axis = size / (1 - e)
        turns = (known["epoch"] - last) / kepler_period(axis, star_mass + known["mass"])
        anomaly = math.tau * math.remainder(turns, 1)
    return planet.having(
        semimajor_axis=axis,
        eccentricity=e,
        inclination=inclination,
        node=node,
        periastron=node + argument,
        mean_anomaly=anomaly,
    )
