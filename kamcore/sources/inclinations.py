"""The planes of the orbits, from inclinations and nodes that may be missing."""

import math
from statistics import fmean

import numpy as np

from kamcore.sources.planet_settings import PHASES
from kamcore.sources.readings import Notes, Planet

EDGE_ON = math.pi / 2
MOST_TO_FLATTEN = math.radians(40)  # between two orbits; the planar model takes this for any masses


def orient(planets: list[Planet], plane: str, notes: Notes) -> list[Planet]:
    """Give every planet an inclination and a node."""
    nodeless = _tabulated(planets, "inclination") and not _tabulated(planets, "node")
    oriented = _fill(planets)
    if nodeless and plane != "keep" and (apart := _widest_angle(oriented)) > MOST_TO_FLATTEN:
        notes.warnings.append(
            f"With the tabulated inclinations, two orbits are {math.degrees(apart):.0f} degrees or "
            "more apart, which is too far to flatten. They are not used, unless `plane` is keep."
        )
        return _fill([p if "inclination" in p.typed else p.without("inclination") for p in planets])
    if nodeless and not any("node" in planet.values for planet in planets):
        (notes.warnings if plane == "keep" else notes.assumptions).append(
            "The source gives no nodes. They are taken as equal, which makes the mutual "
            "inclinations the least that the tabulated ones allow (`node`)."
        )
    elif not any("inclination" in planet.values for planet in planets):
        notes.assumptions.append("The orbits are taken to be coplanar: no inclination is given.")
    return oriented


def _fill(planets: list[Planet]) -> list[Planet]:
    given = [planet.values["inclination"] for planet in planets if "inclination" in planet.values]
    transits = any(planet.given(PHASES) == "time_of_transit" for planet in planets)
    inclination, why = 0.0, "0"
    if tabulated := _tabulated(planets, "inclination"):
        inclination = fmean(tabulated)
        why = f"the mean of the others, {math.degrees(inclination):.4g} degrees"
    elif transits and all(abs(value - EDGE_ON) < EDGE_ON / 2 for value in given):
        inclination, why = EDGE_ON, "90 degrees, since there are transits"
    node = next(iter(_tabulated(planets, "node")), 0.0)
    filled = []
    for planet in planets:
        if "inclination" not in planet.values and (given or inclination):
            planet = planet.assuming("inclination", inclination, f"not given, and taken as {why}")
        if "node" not in planet.values and planet.values.get("inclination"):
            planet = planet.assuming(
                "node", node, f"not given, and taken as {math.degrees(node):g}"
            )
        filled.append(planet.having(**{"inclination": 0.0, "node": 0.0} | planet.values))
    return filled


def _tabulated(planets: list[Planet], key: str) -> list[float]:
    return [planet.values[key] for planet in planets if key in planet.values.keys() - planet.typed]


def _widest_angle(planets: list[Planet]) -> float:
    i, node = np.array([[p.values["inclination"], p.values["node"]] for p in planets]).T
    poles = np.array([np.sin(i) * np.sin(node), -np.sin(i) * np.cos(node), np.cos(i)])
    return np.arccos(np.clip((poles.T @ poles).min(), -1, 1))
