"""The values typed under `planets`, laid over those of the source."""

import math
from dataclasses import replace

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.dates import julian_day
from kamcore.sources.orbits import ellipse_of, kepler_axis
from kamcore.sources.planet_settings import (
    ALTERNATIVES,
    APSES,
    KINDS,
    PHASES,
    TIMES,
    PlanetSettings,
)
from kamcore.sources.readings import Notes, Planet, find
from kamcore.sources.system_settings import MeasuredSettings

MOST_TURNS = 100  # a larger angle is likely to be a time
AXIS_TOLERANCE = 0.1  # relative; articles' stellar masses differ by up to three times that


def override(
    planets: list[Planet], settings: MeasuredSettings, star_mass: float, notes: Notes
) -> list[Planet]:
    """The planets as elements, with the user's values in place of the source's."""
    names = [planet.name for planet in planets]
    given = {find(name, names): planet for name, planet in settings.planets.items()}
    if len(given) < len(settings.planets):
        raise InputError(f"`planets` names one planet twice: {', '.join(settings.planets)}.")
    changed = []
    for index, planet in enumerate(planets):
        own = given.get(index, PlanetSettings.model_validate({}))
        planet = _replace(planet, own, star_mass)
        notes.warnings += _doubts(planet, star_mass)
        if (own.periastron_of or settings.periastron_of) == "planet" and planet.state is None:
            planet = _half_turned(planet)
        changed.append(_heavier(planet, settings.mass_factor, own.mass_factor))
    return changed


def describe_changes(settings: MeasuredSettings, quantity: str) -> str:
    """The settings that replace the source's "masses" or "orbits", as a clause."""
    given = settings.model_dump(include={"star_mass", "mass_factor"}, exclude_defaults=True)
    for name, planet in settings.planets.items():
        given |= {f"{name}.{k}": v for k, v in planet.model_dump(exclude_defaults=True).items()}
    changes = [
        f"{key} = {value}"
        for key, value in given.items()
        if ("mass" in key.rpartition(".")[2]) == (quantity == "masses")
    ]
    return f", with {', '.join(changes)} from the config" if changes else ""


def _replace(planet: Planet, own: PlanetSettings, star_mass: float) -> Planet:
    typed = {
        k: units.quantity(text, kind) for k, kind in KINDS.items() if (text := getattr(own, k))
    }
    typed |= {key: julian_day(text) for key in TIMES if (text := getattr(own, key))}
    keys = set(typed)
    if own.position and own.velocity:
        position = [units.quantity(text, units.LENGTH) for text in own.position]
        velocity = [units.quantity(text, units.SPEED) for text in own.velocity]
        planet = planet.without(*planet.values.keys() - {"mass"})
        planet = replace(planet, state=np.array([position, velocity]))
        keys |= {"inclination", "node"}
    if planet.state is not None:
        gm = units.GAUSS**2 * (star_mass + max((planet.values | typed).get("mass", 0), 0))
        planet = planet.having(**ellipse_of(planet.name, planet.state, gm))
    replaced = [key for group in ALTERNATIVES if typed.keys() & group for key in group]
    if typed.keys() & PHASES:
        replaced.append("epoch")
    return replace(planet.without(*typed, *replaced).having(**typed), typed=frozenset(keys))


def _doubts(planet: Planet, star_mass: float) -> list[str]:
    values = planet.values
    doubts = [
        f"{planet.name} has the {key} {math.degrees(value):.0f} degrees, which is "
        f"{abs(value) / math.tau:.0f} turns. If that is a time, give it as `time_of_periastron` or "
        "`time_of_transit`."
        for key, value in values.items()
        if KINDS.get(key) is units.ANGLE and abs(value) > MOST_TURNS * math.tau
    ]
    if min(values.get(key, 0) for key in ("mass", "period", "semimajor_axis")) > 0:
        axis = kepler_axis(values["period"], star_mass + values["mass"])
        if abs(axis / values["semimajor_axis"] - 1) > AXIS_TOLERANCE:
            doubts.append(
                f"The row of {planet.name} contradicts itself: about a star of {star_mass:g} Msun "
                f"its period means {axis:.3g} au, and its semi-major axis is "
                f"{values['semimajor_axis']:.3g} au. The period is used. Check `star_mass`."
            )
    return doubts


def _half_turned(planet: Planet) -> Planet:
    """From the planet's periastron to the star's, which the frame of the sky is built on."""
    angles = planet.values.keys() & {*APSES, "mean_longitude"}
    turned = planet.having(**{key: planet.values[key] + math.pi for key in angles})
    if apse := planet.given(APSES):
        why = "taken as the planet's, and turned by 180 degrees to be the star's (`periastron_of`)"
        return turned.assuming(apse, turned.values[apse], why)
    return turned


def _heavier(planet: Planet, *factors: str) -> Planet:
    factor = math.prod(units.quantity(text, units.PURE) for text in factors)
    if factor == 1 or "mass" not in planet.values:
        return planet
    before = f"{planet.assumed['mass']}, then " if "mass" in planet.assumed else ""
    why = f"{before}multiplied by {factor:g}, with the same orbital elements"
    return planet.assuming("mass", planet.values["mass"] * factor, why)
