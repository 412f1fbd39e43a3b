"""From the settings of any measured source to a `System`, with each assumption stated."""

import math
from dataclasses import replace
from statistics import fmean

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.horizons import read_horizons
from kamcore.sources.orbits import Planet, Reading, find, to_elements, to_state
from kamcore.sources.spk import read_spk
from kamcore.sources.system import System
from kamcore.sources.system_settings import (
    MAX_PLANETS,
    ElementsSettings,
    HorizonsSettings,
    MeasuredSettings,
    PlanetSettings,
    SpkSettings,
    TableSettings,
)
from kamcore.sources.tables import read_table
from kamcore.text import name_key

_UNITS = {
    "mass": units.MASS,
    "period": units.TIME,
    "semimajor_axis": units.LENGTH,
    "eccentricity": units.PURE,
    **dict.fromkeys(("periastron", "mean_longitude", "inclination", "node"), units.ANGLE),
}
TYPED = "typed in the config"


def read_system(settings: MeasuredSettings) -> System:
    """Read the source, apply the overrides, and fill in and state what is still missing."""
    reading = _read(settings)
    overrides = _overrides(settings, [planet.name for planet in reading.planets])
    star_mass, assumptions = _star_mass(reading, settings.star_mass)
    planets = [
        _complete(_override(planet, override, settings.mass_factor, star_mass), star_mass)
        for planet, override in zip(reading.planets, overrides, strict=True)
    ]
    planets.sort(key=lambda planet: _axis(planet, star_mass))
    assumptions += reading.assumptions
    assumptions += [f"{p.name}, {key}: {why}." for p in planets for key, why in p.assumed.items()]
    if reading.coordinates == "jacobi" and not all(planet.about_star for planet in planets):
        assumptions.append(
            "The elements are Jacobi's: each planet orbits the centre of mass of the star and the "
            "planets inside it (`coordinates`)."
        )
    periods = np.array([planet.values["period"] for planet in planets if "period" in planet.values])
    mean_motions = None
    if settings.periods == "mean" and len(periods) == len(planets):
        mean_motions = 2 * np.pi / (periods * units.GAUSS * math.sqrt(star_mass))
    elif len(periods):
        reason = "not every planet has one" if settings.periods == "mean" else "`periods` says so"
        assumptions.append(f"The periods are taken as osculating, because {reason}.")
    states = _states(planets, star_mass, reading.coordinates)
    return System(
        names=tuple(planet.name for planet in planets),
        masses=np.array([planet.values["mass"] for planet in planets]) / star_mass,
        star_mass=star_mass,
        positions=states[:, 0],
        velocities=states[:, 1],
        mean_motions=mean_motions,
        assumptions=tuple(assumptions),
        warnings=tuple(reading.warnings),
        origin={
            key: origin if origin == TYPED else origin + _changes(settings, key)
            for key, origin in reading.origin.items()
        },
    )


def _read(settings: MeasuredSettings) -> Reading:
    match settings:
        case SpkSettings():
            return read_spk(settings)
        case HorizonsSettings():
            return read_horizons(settings)
        case TableSettings():
            return read_table(settings)
    assert isinstance(settings, ElementsSettings)
    return Reading(
        [Planet(name, {}) for name in settings.planets],
        dict.fromkeys(("masses", "orbits"), TYPED),
        assumptions=[] if settings.star_mass else ["No `star_mass` is given, so it is the Sun's."],
        coordinates=settings.coordinates,
    )


def _states(planets: list[Planet], star_mass: float, coordinates: str) -> np.ndarray:
    """Positions and velocities relative to the star, shape (n, 2, 3), in the units of `System`."""
    states, centre, central_mass = [], np.zeros((2, 3)), star_mass
    for planet in planets:
        total = central_mass + planet.values["mass"]
        attracting = star_mass + planet.values["mass"] if planet.about_star else total
        elements = planet.values | {"semimajor_axis": _axis(planet, attracting)}
        relative = to_state(elements, attracting / star_mass) - centre * planet.about_star
        states.append(centre + relative)
        if coordinates == "jacobi":
            centre, central_mass = centre + relative * planet.values["mass"] / total, total
    return np.array(states)


def _axis(planet: Planet, total_mass: float) -> float:
    """The semimajor axis, as given or by Kepler's third law."""
    if "period" not in planet.values:
        return planet.values["semimajor_axis"]
    return (total_mass * (units.GAUSS * planet.values["period"] / (2 * math.pi)) ** 2) ** (1 / 3)


def _overrides(settings: MeasuredSettings, names: list[str]) -> list[PlanetSettings]:
    """The user's values for each of the source's planets."""
    if len({name_key(name) for name in names}) < len(names):
        raise InputError(f"A planet is given more than once: {', '.join(names[:20])}.")
    if not 2 <= len(names) <= MAX_PLANETS:
        raise InputError(
            f"The system must have 2 to {MAX_PLANETS} planets, and has {len(names)}: "
            f"{', '.join(names[:20]) or 'none'}."
            + " Choose some with `bodies`."
            * (len(names) > 2 and hasattr(settings, "bodies"))
        )
    given = {find(name, names): planet for name, planet in settings.planets.items()}
    if len(given) < len(settings.planets):
        raise InputError(f"`planets` names one planet twice: {', '.join(settings.planets)}.")
    return [given.get(index, PlanetSettings.model_validate({})) for index in range(len(names))]


def _star_mass(reading: Reading, typed: str | None) -> tuple[float, list[str]]:
    if typed:
        return units.quantity(typed, units.MASS), []
    masses = sorted(set(reading.star_masses))
    if not masses or masses[0] <= 0:
        raise InputError("The source gives no mass for the star. Add `star_mass`, as in 0.9 Msun.")
    mean, listed = fmean(masses), " and ".join(f"{mass:g}" for mass in masses)
    conflict = f"The source gives the star {listed} Msun. Their mean, {mean:g}, is its `star_mass`."
    return mean, [conflict] * (len(masses) > 1)


def _override(
    planet: Planet, override: PlanetSettings, mass_factor: str, star_mass: float
) -> Planet:
    typed = {
        key: units.quantity(text, known)
        for key, known in _UNITS.items()
        if (text := getattr(override, key))
    }
    if override.position and override.velocity:
        state = np.array(
            [
                [units.quantity(text, units.LENGTH) for text in override.position],
                [units.quantity(text, units.SPEED) for text in override.velocity],
            ]
        )
        mass = (planet.values | typed).get("mass", 0)
        with np.errstate(all="ignore"):
            elements = to_elements(state, units.GAUSS**2 * (star_mass + mass))
        if not (elements["eccentricity"] < 1 and np.isfinite(list(elements.values())).all()):
            raise InputError(f"{planet.name} is not on an ellipse about the star. Check the units.")
        planet = Planet(planet.name, elements | {"mass": mass}, about_star=True)
    sizes = {"period", "semimajor_axis"}
    replaced = typed.keys() | sizes if typed.keys() & sizes else typed.keys()
    values = {key: value for key, value in planet.values.items() if key not in replaced} | typed
    assumed = {key: why for key, why in planet.assumed.items() if key not in replaced}
    factor = math.prod(units.quantity(f, units.PURE) for f in (mass_factor, override.mass_factor))
    if factor != 1 and "mass" in values:
        values["mass"] *= factor
        before = f"{assumed['mass']}, then " if "mass" in assumed else ""
        assumed["mass"] = f"{before}multiplied by {factor:g}, with the same orbital elements"
    return replace(planet, values=values, assumed=assumed)


def _complete(planet: Planet, star_mass: float) -> Planet:
    """Refuse an impossible planet, and take 0 for a missing eccentricity or angle."""
    values = planet.values
    size = values.get("period", values.get("semimajor_axis", 0))
    for key, value, example in (("mass", values.get("mass", 0), "1 Mjup"), ("period", size, "9 d")):
        if value <= 0:
            raise InputError(
                f"{planet.name} has no positive {key}. Give one, as in "
                f"`planets: {{{planet.name}: {{{key}: {example}}}}}`."
            )
    if values["mass"] >= star_mass:
        raise InputError(f"{planet.name} is no lighter than its star. Check the masses' units.")
    if not 0 <= values.get("eccentricity", 0) < 1:
        raise InputError(f"{planet.name} has the eccentricity {values['eccentricity']:g}.")
    filled = dict.fromkeys(("eccentricity", "periastron", "mean_longitude"), 0.0)
    assumed = {key: "not given, and taken as 0" for key in filled if key not in values}
    if values.get("inclination") and "node" not in values:
        assumed["node"] = "not given, and taken as 0"
    values = {"inclination": 0.0, "node": 0.0} | filled | values
    return replace(planet, values=values, assumed=planet.assumed | assumed)


def _changes(settings: MeasuredSettings, quantity: str) -> str:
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
