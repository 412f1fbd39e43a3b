"""Replace or complete the values of a source with those typed under `planets` in the config."""

import math
from dataclasses import replace

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import centres, units
from kamcore.sources.dates import julian_day
from kamcore.sources.kepler import bound_elements, eccentricity_and_argument
from kamcore.sources.planet_settings import (
    APSES,
    DIMENSION_OF_KEY,
    MASSES,
    PHASES,
    PLANE,
    TIMES,
    PlanetSettings,
    superseded_keys,
)
from kamcore.sources.raw_system import Planet, find_planet
from kamcore.sources.system_settings import MeasuredSettings
from kamcore.torus.reference_frame import GAUSS


def apply_typed_values(
    planets: list[Planet], settings: MeasuredSettings, star_mass: float
) -> list[Planet]:
    """Return the planets as elements, with the typed values in place of the source's."""
    names = [planet.name for planet in planets]
    given = {find_planet(name, names): planet for name, planet in settings.planets.items()}
    if len(given) < len(settings.planets):
        raise InputError(f"`planets` names one planet twice: {', '.join(settings.planets)}.")
    _require_angle_units(list(given.values()))
    typed = [given.get(index, PlanetSettings.model_validate({})) for index in range(len(names))]
    planets = [_with_centre(*pair, names) for pair in zip(planets, typed, strict=True)]
    masses = [_given_mass(*pair) for pair in zip(planets, typed, strict=True)]
    planets = centres.states_about_centres(planets, masses, star_mass)
    centres.check_hosts(planets)
    central, changed = centres.central_masses(planets, masses, star_mass), []
    for planet, own, mass, inside in zip(planets, typed, masses, central, strict=True):
        planet = _mass_from_minimum(_replace_values(planet, own, inside + mass))
        if (own.periastron_of or settings.periastron_of) == "planet" and planet.state is None:
            planet = _to_stellar_periastron(planet)
        changed.append(_scale_mass(planet, settings.mass_factor, own.mass_factor))
    return changed


def describe_changes(settings: MeasuredSettings, quantity: str) -> str:
    """Return a clause that lists the settings which change the "masses" or the "orbits"."""
    given = settings.model_dump(include={"star_mass", "mass_factor"}, exclude_defaults=True)
    for name, planet in settings.planets.items():
        given |= {f"{name}.{k}": v for k, v in planet.model_dump(exclude_defaults=True).items()}
    changes = [
        f"{key} = {value}"
        for key, value in given.items()
        if ("mass" in key.rpartition(".")[2]) == (quantity == "masses")
    ]
    return f", with {', '.join(changes)} from the config" if changes else ""


def _require_angle_units(planets: list[PlanetSettings]) -> None:
    """Ask for the unit if the typed angles could be degrees or radians.

    Small inclinations and nodes are usual in degrees, so they alone raise no question.
    """
    keys = [key for key, dimension in DIMENSION_OF_KEY.items() if dimension is units.ANGLE]
    angles = [(key, text) for own in planets for key in keys if (text := getattr(own, key))]
    along = [(key, text) for key, text in angles if key not in PLANE]
    doubtful = [(key, text) for key, text in along if units.may_be_radians([text])]
    if doubtful and units.may_be_radians(text for _, text in angles):
        key, text = doubtful[0]
        raise InputError(
            "The angles under `planets` have no unit and are all within 2 pi, so they may be in "
            f"degrees or in radians. Give each its unit, as in `{key}: {text} rad` or "
            f"`{key}: {text} deg`."
        )


def _with_centre(planet: Planet, own: PlanetSettings, names: list[str]) -> Planet:
    """Return the planet with its typed state, or with the name of the planet that it orbits."""
    if own.position and own.velocity:
        position = [units.quantity(text, units.LENGTH) for text in own.position]
        velocity = [units.quantity(text, units.SPEED) for text in own.velocity]
        planet = planet.without(*planet.values.keys() - MASSES)
        return replace(planet, state=np.array([position, velocity]), host=None)
    if own.orbits and planet.state is not None:
        raise InputError(f"The state of {planet.name} tells what it orbits. Leave out `orbits`.")
    return replace(planet, host=names[find_planet(own.orbits, names)]) if own.orbits else planet


def _given_mass(planet: Planet, own: PlanetSettings) -> float:
    text = own.mass or own.minimum_mass
    return max(0, units.quantity(text, units.MASS) if text else planet.values.get("mass", 0))


def _replace_values(planet: Planet, own: PlanetSettings, kepler_mass: float) -> Planet:
    """Return a planet with its typed values. A state is first converted to elements."""
    typed = {
        k: units.quantity(text, dimension)
        for k, dimension in DIMENSION_OF_KEY.items()
        if (text := getattr(own, k))
    }
    typed |= {key: julian_day(text) for key in TIMES if (text := getattr(own, key))}
    typed |= eccentricity_and_argument(typed)
    keys = {*typed, *(PLANE if own.position else ())}
    if planet.state is not None:
        gm = GAUSS**2 * kepler_mass
        planet = planet.with_values(**bound_elements(planet.name, planet.state, gm))
    replaced = superseded_keys(typed) | ({"epoch"} if typed.keys() & PHASES else set())
    return replace(planet.without(*typed, *replaced).with_values(**typed), typed=frozenset(keys))


def _mass_from_minimum(planet: Planet) -> Planet:
    """Derive the mass from M sin i, if the source has only that."""
    values = planet.values
    if "mass" in values or "minimum_mass" not in values:
        return planet
    if "inclination" not in values or planet.state is not None:
        return _with_mass(
            planet, values["minimum_mass"], "the minimum mass M sin i is taken as the mass"
        )
    degrees = math.degrees(values["inclination"])
    if (sine := abs(math.sin(values["inclination"]))) < 1e-9:
        raise InputError(
            f"{planet.name} has a minimum mass M sin i and the inclination {degrees:g} degrees, at "
            "which that gives no mass. Give its `mass`, or its `inclination` to the sky."
        )
    why = f"the minimum mass M sin i is divided by the sine of {degrees:g} degrees"
    return _with_mass(planet, values["minimum_mass"] / sine, why)


def _with_mass(planet: Planet, mass: float, why: str) -> Planet:
    before = f"{planet.assumed['mass']}, then " if "mass" in planet.assumed else ""
    return planet.with_assumed("mass", mass, before + why)


def _to_stellar_periastron(planet: Planet) -> Planet:
    """Turn the planet's periastron by 180 degrees into the star's, which `phases` uses."""
    angles = planet.values.keys() & {*APSES, "mean_longitude", "l"}
    turned = planet.with_values(**{key: planet.values[key] + math.pi for key in angles})
    if apse := planet.first_given(APSES):
        why = "taken as the planet's, and turned by 180 degrees to be the star's (`periastron_of`)"
        return turned.with_assumed(apse, turned.values[apse], why)
    return turned


def _scale_mass(planet: Planet, *factors: str) -> Planet:
    """Multiply the mass by the factors, and keep the orbital elements."""
    factor = math.prod(units.quantity(text, units.DIMENSIONLESS) for text in factors)
    if factor == 1 or "mass" not in planet.values:
        return planet
    why = f"multiplied by {factor:g}, with the same orbital elements"
    return _with_mass(planet, planet.values["mass"] * factor, why)
