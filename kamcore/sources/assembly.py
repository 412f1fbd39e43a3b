"""Turn the settings of a measured source into a `System`, and state every assumption made."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import rebound

from kamcore.dynamics.measure import has_relativity
from kamcore.dynamics.system import System
from kamcore.errors import InputError
from kamcore.models.relativity import add_relativity
from kamcore.sources import centres, dates, missing_values, phases, units
from kamcore.sources.detect_format import read_table
from kamcore.sources.horizons import read_horizons
from kamcore.sources.kepler import kepler_axis, kepler_period
from kamcore.sources.planet_settings import DIMENSION_OF_KEY
from kamcore.sources.raw_system import Notes, Planet, RawSystem
from kamcore.sources.spk import read_spk
from kamcore.sources.system_settings import (
    MAX_PLANETS,
    ElementsSettings,
    HorizonsSettings,
    MeasuredSettings,
    SpkSettings,
    TableSettings,
)
from kamcore.sources.typed_values import apply_typed_values, describe_changes
from kamcore.text import name_key
from kamcore.torus.reference_frame import GAUSS, Units

TYPED = "typed in the config"
SUN_ASSUMED = "No `star_mass` is given, so it is the Sun's."
MAX_ORBITS = 10_000  # A state is integrated to another epoch over at most this many inner orbits.
MAX_TURNS = 100  # A larger angle is probably a time.
# A semi-major axis may differ from Kepler's third law by these fractions. In a catalogue it may
# come from an article whose star is heavier or lighter by some 30 %.
AXIS_TOLERANCE, CATALOGUE_AXIS_TOLERANCE = 0.03, 0.1


def read_system(settings: MeasuredSettings) -> System:
    """Return the masses and the state of the system that the settings describe.

    The source is read, and the values typed in the config replace its own. An `InputError` asks for
    any value that is missing, ambiguous or contradictory.
    """
    raw = _read_source(settings)
    notes = Notes(list(raw.assumptions), list(raw.warnings))
    _check_count(raw, settings)
    star_mass = _star_mass(raw, settings.star_mass, notes)
    planets = apply_typed_values(raw.planets, settings, star_mass)
    for planet in planets:
        _check_plausible(planet, star_mass, len(planets))
    star_masses = [star_mass, *(mass for mass in raw.star_masses or () if mass > 0)]
    planets = [
        _reconcile_period_and_axis(p, _central_masses(p, planets, star_masses), raw.is_catalogue)
        for p in planets
    ]
    planets.sort(key=lambda planet: (not planet.host, centres.semimajor_axis(planet, star_mass)))
    planets = missing_values.complete_planes(planets, settings, raw.is_catalogue, notes)
    planets = [phases.standard_longitudes(p, settings.longitudes, notes) for p in planets]
    mean_periods = settings.periods == "mean" and all(
        "period" in planet.values for planet in planets
    )

    # Place all the planets on one day. Osculating orbits are placed at their own epoch.
    epoch = raw.epoch
    if epoch is None and settings.epoch:
        epoch = dates.julian_day(settings.epoch)
    offset = None if settings.time_offset is None else float(settings.time_offset)
    planets, epoch = phases.resolve_short_times(
        planets, epoch, offset if raw.epoch is None else offset or 0, notes
    )
    planets = missing_values.complete_elements(planets, settings.missing, notes)
    day = phases.common_epoch(planets, epoch, osculating=not mean_periods)
    phases.describe_phases(planets, day, notes)
    kepler_masses = centres.kepler_masses(
        planets, star_mass, raw.coordinates, settings.jacobi_masses
    )
    periods = np.array([_period(*pair) for pair in zip(planets, kepler_masses, strict=True)])
    planets = [phases.set_longitudes(*pair, day) for pair in zip(planets, periods, strict=True)]

    # Convert the elements to a state, which is integrated if the user asks for another epoch.
    masses = np.array([planet.values["mass"] for planet in planets]) / star_mass
    states = centres.heliocentric_states(planets, kepler_masses, star_mass, raw.coordinates)
    rate = GAUSS * math.sqrt(star_mass)  # the System's units of time in a day
    delay = 0.0 if day is None or epoch is None else epoch - day
    if abs(delay) > MAX_ORBITS * periods.min():
        raise InputError(
            f"The orbits hold at day {day}, over {MAX_ORBITS} orbits from the epoch {epoch}. "
            "Remove `epoch`: the torus is the same at any time."
        )
    if delay:
        notes.assumptions.append(f"From there the system is integrated to the epoch, {epoch}.")
        day = epoch
    notes.assumptions += _describe_conventions(planets, settings, raw.coordinates, mean_periods)
    system = System(
        names=tuple(planet.name for planet in planets),
        masses=masses,
        star_mass=star_mass,
        positions=states[:, 0],
        velocities=states[:, 1],
        mean_motions=2 * np.pi / (periods * rate) if mean_periods else None,
        assumptions=tuple(notes.assumptions),
        warnings=tuple(notes.warnings),
        origin={
            key: origin if origin == TYPED else origin + describe_changes(settings, key)
            for key, origin in raw.origin.items()
        },
        epoch=day if raw.epoch is not None or abs(day or 0) >= dates.MIN_JULIAN_DAY else None,
        own_units=_own_units(raw, planets, star_mass),
        light_speed=raw.light_speed and raw.light_speed / rate,
        relativity=raw.relativity if settings.relativity is None else settings.relativity,
        bodies=None if any(describe_changes(settings, key) for key in raw.origin) else raw.bodies,
        primary="Sun" if SUN_ASSUMED in notes.assumptions and planets[0].host else raw.star_name,
        gr_potential=raw.gr_potential,
    )
    system = centres.about_primary(system, bool(planets[0].host))
    delay *= GAUSS * math.sqrt(system.star_mass / system.length**3)
    return _integrate(system, delay) if delay else system


def _read_source(settings: MeasuredSettings) -> RawSystem:
    match settings:
        case SpkSettings():
            return read_spk(settings)
        case HorizonsSettings():
            return read_horizons(settings)
        case TableSettings():
            return read_table(settings)
    assert isinstance(settings, ElementsSettings)
    planets = [Planet(name, {}) for name in settings.planets]
    origin = dict.fromkeys(("masses", "orbits"), TYPED)
    return RawSystem(planets, origin, star_masses=None, coordinates=settings.coordinates)


def _check_count(raw: RawSystem, settings: MeasuredSettings) -> None:
    """Refuse repeated names, and too few or too many planets."""
    names = [planet.name for planet in raw.planets]
    if len({name_key(name) for name in names}) < len(names):
        raise InputError(f"A planet is given more than once: {', '.join(names[:20])}.")
    if not 2 <= len(names) <= MAX_PLANETS:
        remedy = ["Choose some with `bodies`."] if hasattr(settings, "bodies") else []
        raise InputError(
            " ".join(
                [
                    f"The system must have 2 to {MAX_PLANETS} planets, and has {len(names)}:",
                    f"{', '.join(names[:20]) or 'none'}.",
                    *(remedy if len(names) > 2 else raw.warnings),
                ]
            )
        )


def _star_mass(raw: RawSystem, typed: str | None, notes: Notes) -> float:
    """Return the star's mass in solar masses. A typed mass replaces that of the source."""
    if typed:
        return units.quantity(typed, units.MASS)
    if raw.star_masses is None:
        notes.assumptions.append(SUN_ASSUMED)
        return 1.0
    masses = sorted(set(raw.star_masses))
    if not masses or masses[0] <= 0:
        raise InputError("The source gives no mass for the star. Add `star_mass`, as in 0.9 Msun.")
    if len(masses) > 1:
        raise InputError(
            f"The source gives the star {' and '.join(f'{mass:g}' for mass in masses[:9])} Msun. "
            f"Say which holds, as in `star_mass: {masses[0]:g} Msun`."
        )
    return masses[0]


def _period(planet: Planet, mass: float) -> float:
    return planet.values.get("period") or kepler_period(planet.values["semimajor_axis"], mass)


def _integrate(system: System, time: float) -> System:
    """Return the system after an N-body run with the same forces as its model will have."""
    simulation = rebound.Simulation()
    simulation.add(m=1)
    for mass, (x, y, z), (vx, vy, vz) in zip(
        system.masses, system.positions, system.velocities, strict=True
    ):
        simulation.add(m=mass, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    simulation.move_to_com()
    if system.light_speed and has_relativity(system):
        add_relativity(simulation, system.light_speed, system.state.centre)
    simulation.integrate(time)
    bodies = np.array([[particle.xyz, particle.vxyz] for particle in simulation.particles])
    states = bodies[1:] - bodies[0]
    return replace(system, positions=states[:, 0], velocities=states[:, 1])


def _describe_conventions(
    planets: list[Planet], settings: MeasuredSettings, coordinates: str, mean_periods: bool
) -> list[str]:
    """Return a sentence for each convention that the elements are assumed to follow."""
    lines = [f"{p.name}, {key}: {why}." for p in planets for key, why in p.assumed.items()]
    if host := planets[0].host:
        lines.append(
            f"The orbit of {planets[0].name} is about {host}, and that of {host} stands for their "
            "centre of mass."
        )
    elif any(centres.has_jacobi_elements(planet, coordinates) for planet in planets):
        law = (
            "the star's mass times (M + m) / M, as in TTVFast"
            if settings.jacobi_masses
            else "M + m, as by default in rebound and unlike in TTVFast"
        )
        lines.append(
            "The elements are Jacobi's: each planet orbits the centre of the mass M of the star "
            f"and the planets inside it (`coordinates`). Kepler's law has {law} (`jacobi_masses`)."
        )
    elif getattr(settings, "coordinates", None) == "heliocentric":
        lines.append("The elements are astrocentric: each planet orbits the star (`coordinates`).")
    if not mean_periods and any("period" in planet.values for planet in planets):
        reason = "not every planet has one" if settings.periods == "mean" else "`periods` says so"
        lines.append(f"The periods are taken as osculating, because {reason}.")
    return lines


def _own_units(raw: RawSystem, planets: list[Planet], star_mass: float) -> Units | None:
    """Return the source's units, updated for the final stellar mass and order of the planets."""
    if not (raw.own_units and raw.star_masses):
        return None
    names = [planet.name for planet in planets]
    mass = raw.own_units.mass * star_mass / raw.star_masses[0]
    order = tuple(names.index(planet.name) for planet in raw.planets)
    return raw.own_units.model_copy(update={"mass": mass, "order": order})


def _check_plausible(planet: Planet, star_mass: float, count: int) -> None:
    """Refuse a planet whose mass, size, eccentricity or angles cannot be meant as they stand."""
    values = planet.values
    size = values.get("period", values.get("semimajor_axis", 0))
    for key, value, example in (("mass", values.get("mass", 0), "1 Mjup"), ("period", size, "9 d")):
        if value <= 0:
            raise InputError(
                f"{planet.name} has no positive {key}. Give one, as in "
                f"`planets: {{{planet.name}: {{{key}: {example}}}}}`."
            )
    is_meant = planet.is_star or "mass" in planet.typed or planet.state is not None
    if values["mass"] >= star_mass and not (count == 2 and is_meant):
        remedy = " If it is a star too, type its `mass` under `planets`." * (count == 2)
        raise InputError(
            f"{planet.name} is no lighter than its star. Check the masses' units.{remedy}"
        )
    if not 0 <= values.get("eccentricity", 0) < 1:
        raise InputError(f"{planet.name} has the eccentricity {values['eccentricity']:g}.")
    for key, value in values.items():
        if DIMENSION_OF_KEY.get(key) is units.ANGLE and abs(value) > MAX_TURNS * math.tau:
            raise InputError(
                f"The `{key}` of {planet.name} is {abs(value) / math.tau:.0f} turns. If that is a "
                "time, give it as `time_of_periastron` or `time_of_transit`. If it is an angle, "
                "take the whole turns off."
            )


def _central_masses(planet: Planet, planets: list[Planet], star_masses: list[float]) -> list[float]:
    """Return the masses that a planet may orbit: its host's, or the star's with any companion."""
    others = sum(other.values["mass"] for other in planets if other is not planet)
    return [others] if planet.host else [*star_masses, star_masses[0] + others]


def _reconcile_period_and_axis(
    planet: Planet, star_masses: Sequence[float], is_catalogue: bool
) -> Planet:
    """Drop the semi-major axis of a planet that also has a period, if the two agree.

    The period is kept because it is the measured quantity. Kepler's third law may hold for any of
    `star_masses`, which has the mass in use first and then those that the source gives.
    """
    period, axis = planet.values.get("period"), planet.values.get("semimajor_axis")
    if not (period and axis):
        return planet
    masses = 0, planet.values["mass"]  # with and without the planet, which may have been scaled
    implied = [kepler_axis(period, star + mass) for star in star_masses for mass in masses]
    tolerance = CATALOGUE_AXIS_TOLERANCE if is_catalogue else AXIS_TOLERANCE
    if all(abs(other / axis - 1) > tolerance for other in implied):
        raise InputError(
            f"The row of {planet.name} contradicts itself: about a star of {star_masses[0]:g} Msun "
            f"its period means {implied[0]:.3g} au, and its semi-major axis is {axis:.3g} au. Give "
            f"the right `star_mass`, or say which holds: `planets: {{{planet.name}: {{period: "
            f"{period:.12g} d}}}}` or `{{semimajor_axis: {axis:.12g} au}}`."
        )
    return planet.without("semimajor_axis")
