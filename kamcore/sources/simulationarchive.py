"""Read one snapshot of a REBOUND Simulationarchive."""

import math
import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rebound
from rebound.units import lengths_SI, masses_SI

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.raw_system import Notes, Planet, RawSystem, choose_planets
from kamcore.sources.simulation import (
    MODELLED,
    body_name,
    is_active,
    particle_count,
    read_planets,
)
from kamcore.sources.system_settings import MAX_PLANETS, TableSettings
from kamcore.text import read_bytes
from kamcore.torus.reference_frame import GAUSS, Units

MAGIC = b"REBOUND Binary File"
_HEADER = re.compile(rb"(?=.{64})REBOUND Binary File\. Version: ((\d+)\.\d+\.\d+).*", re.S)
_DIMENSIONAL = "mass", "period", "semimajor_axis", "position", "velocity"


def read_snapshot(path: str, settings: TableSettings) -> RawSystem:
    """Return the planets of a snapshot, with the archive's units, frame and clock for the torus."""
    if settings.epoch:
        raise InputError("a Simulationarchive has its own clock. Use `snapshot`, and not `epoch`.")
    notes = Notes()
    simulation = _open_snapshot(path, settings, notes)
    indices = _planet_indices(simulation, settings.bodies, notes)
    system = read_planets(simulation, indices)
    own = system.units
    physical = _physical_scales(own, settings.units)
    star_mass, au = physical or _nominal_scales(own, settings, notes)
    length = own.length / au  # the unit of `system`, in au
    speed = GAUSS * (star_mass / length) ** 0.5  # likewise, in au a day
    planets = [
        Planet(
            system.names[rank],
            {"mass": system.masses[rank] * star_mass},
            state=np.array([system.positions[rank] * length, system.velocities[rank] * speed]),
        )
        for rank in own.order or ()
    ]
    had_force = settings.relativity and any("gr_potential" in line for line in notes.assumptions)
    light_speed = system.light_speed and system.light_speed * speed
    origin = f"snapshot {settings.snapshot} of the Simulationarchive {{}}, at t = {simulation.t:g}"
    return RawSystem(
        planets,
        dict.fromkeys(("masses", "orbits"), origin),
        [star_mass],
        notes.assumptions,
        notes.warnings,
        own_units=own.model_copy(update={"length": au}),
        light_speed=light_speed or (units.LIGHT_SPEED if physical else None),
        relativity=system.relativity,
        # That force acts about the first particle.
        gr_potential=own.ranks(len(planets))[0] if system.relativity or had_force else None,
        star_name=system.primary,
        bodies=system.bodies,
    )


def _open_snapshot(path: str, settings: TableSettings, notes: Notes) -> rebound.Simulation:
    _check_version(read_bytes(path, 64))
    snapshot = settings.snapshot
    with (
        TemporaryDirectory() as folder,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        (link := Path(folder, "archive")).symlink_to(Path(path).resolve())  # rebound wants ASCII
        try:
            archive = rebound.Simulationarchive(str(link))
            if not -len(archive) <= snapshot < len(archive):
                raise InputError(
                    f"it has no snapshot {snapshot}: they run from 0 to {len(archive) - 1}."
                )
            simulation = archive[snapshot]
        except RuntimeError as error:
            raise InputError(f"REBOUND {rebound.__version__} cannot read it: {error}") from None
    if len(archive) > 1:
        notes.assumptions.append(
            f"Of the {len(archive)} snapshots, that at t = {simulation.t:g} is used (`snapshot`)."
        )
    for text in dict.fromkeys(str(warning.message) for warning in caught or ()):
        if "function pointers" in text:
            notes.assumptions.append(_assumption_on_callbacks(simulation, settings.relativity))
        elif "synchroniz" not in text:
            notes.warnings.append(f"REBOUND says: {text}")
    return simulation


def _check_version(start: bytes) -> None:
    """Refuse an archive of another major version, or one with a damaged header.

    Each major version has its own format, and rebound may hang on any other header.
    """
    if not (header := _HEADER.fullmatch(start)):
        raise InputError("its header is damaged, so REBOUND cannot read it.")
    version, major = header[1].decode(), header[2].decode()
    if major != rebound.__version__.partition(".")[0]:
        remedy = f"Install rebound {major} beside kamcore, or write" if int(major) > 3 else "Write"
        raise InputError(
            f"REBOUND {version} wrote it, and the installed REBOUND {rebound.__version__} cannot "
            f"read it. {remedy} its masses and states to a table."
        )


def _assumption_on_callbacks(simulation: rebound.Simulation, relativity: bool | None) -> str:
    """Return what is assumed about the functions that the archive's run called, or ask.

    An archive records that its run called functions, but not what they did. Only the user can say
    whether they were harmless.
    """
    if simulation.force_is_velocity_dependent:
        raise InputError(f"its run had a force that depends on the velocities. {MODELLED}")
    if relativity is None:
        raise InputError(
            "its run had an additional force or another function, which an archive does not keep. "
            f"{MODELLED} Set `relativity: true` if gr_potential was the only force, or "
            "`relativity: false` if there was none, as with only a heartbeat or collisions."
        )
    force = "no force but gr_potential" if relativity else "no force"
    return f"The functions of the archive's run are taken to have added {force} (`relativity`)."


def _planet_indices(
    simulation: rebound.Simulation, bodies: list[str] | None, notes: Notes
) -> list[int]:
    """Return the indices of the particles that attract the star, or of those in `bodies`."""
    others, particles = range(1, particle_count(simulation)), simulation.particles
    massive = [i for i in others if particles[i].m]
    pulling = [i for i in massive if is_active(simulation, i) or simulation.testparticle_type]
    # Keep the inactive particles, so that the error names `N_active` as the cause.
    if len(pulling) < 2:
        pulling = massive
    if light := len(others) - len(pulling):
        notes.assumptions.append(f"The test particles, {light} in all, are left out.")
    chosen = sorted(set(choose_planets([body_name(simulation, i) for i in pulling], bodies, notes)))
    if len(chosen) > MAX_PLANETS:
        raise InputError(f"it has {len(chosen)} planets. Choose some with `bodies`, as in [1, 2].")
    if len(chosen) < 2:
        raise InputError(f"it must have 2 or more planets with a mass, and has {len(chosen)}.")
    return [pulling[i] for i in chosen]


def _physical_scales(own: Units, typed: dict[str, str]) -> tuple[float, float] | None:
    """Return the star's mass in solar masses, and the au in the archive's unit of length.

    Return None if neither the archive nor the config names the units.
    """
    if own.names:
        if typed:
            raise InputError(f"it names its units, {', '.join(own.names)}. Remove `units`.")
        length, _, mass = own.names
        return own.mass * masses_SI[mass] / masses_SI["msun"], lengths_SI["au"] / lengths_SI[length]
    if not typed:
        return None
    kinds = units.MASS, units.LENGTH, units.TIME
    sun, au, day = (kind.size(typed.get(kind.name, "")) for kind in kinds)
    if not (sun and au and day):
        raise InputError("`units` needs those of length, time and mass, as in [au, yr, Msun].")
    if not math.isclose(G := GAUSS**2 * sun * day**2 / au**3, own.G, rel_tol=1e-3):
        raise InputError(
            f"its G is {own.G:.6g}, but in the `units` given it would be {G:.6g}. With G = 1, au "
            "and Msun, the unit of time is yr2pi."
        )
    return own.mass * sun, 1 / au


def _nominal_scales(own: Units, settings: TableSettings, notes: Notes) -> tuple[float, float]:
    """Return stand-ins for `_physical_scales`, for an archive without units.

    Only the labels of the report may depend on them, so any typed value with a unit is refused.
    """
    typed = [key for key in ("relativity", "star_mass") if getattr(settings, key)]
    typed += [key for key in _DIMENSIONAL for p in settings.planets.values() if getattr(p, key)]
    if typed:
        raise InputError(
            f"it names no units, so `{typed[0]}` has no meaning in it. Name them, as in "
            "`units: [au, yr, Msun]`."
        )
    star_mass, au = (own.mass, 1.0) if 0.01 < own.mass < 100 else (1.0, own.length)
    notes.assumptions.append(
        "The archive names no units, and the torus does not depend on them. The report takes the "
        f"star as {star_mass:g} Msun, and a length of {au:g} as the au (`units`)."
    )
    return star_mass, au
