"""One snapshot of a REBOUND Simulationarchive."""

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rebound
from rebound.units import lengths_SI, masses_SI

from kamcore.errors import InputError
from kamcore.sources.readings import Notes, Planet, Reading, choose
from kamcore.sources.simulation import read_simulation
from kamcore.sources.system_settings import MAX_PLANETS, TableSettings
from kamcore.sources.units import GAUSS
from kamcore.text import read_bytes
from kamcore.torus.place import Units

MAGIC = b"REBOUND Binary File"
_HEADER = re.compile(rb"(?=.{64})REBOUND Binary File\. Version: \d+\.\d+\.\d+.*", re.S)


def read_snapshot(path: str, settings: TableSettings) -> Reading:
    """The torus keeps the archive's units, frame and clock, as that of a Simulation does."""
    notes = Notes()
    simulation = _open(path, settings.snapshot, notes)
    names = _keep_planets(simulation, settings.bodies, notes)
    system = read_simulation(simulation)
    own = system.units
    star_mass, au = _physical(own, notes)
    length = own.length / au  # the unit of `system`, in au
    scales = [[length], [GAUSS * (star_mass / length) ** 0.5]]
    planets = [
        Planet(
            name,
            {"mass": system.masses[rank] * star_mass},
            state=np.array([system.positions[rank], system.velocities[rank]]) * scales,
        )
        for name, rank in zip(names, own.order or (), strict=True)
    ]
    if settings.epoch:
        raise InputError("a Simulationarchive has its own clock. Use `snapshot`, and not `epoch`.")
    origin = f"snapshot {settings.snapshot} of the Simulationarchive {{}}, at t = {simulation.t:g}"
    return Reading(
        planets,
        dict.fromkeys(("masses", "orbits"), origin),
        [star_mass],
        notes.assumptions,
        notes.warnings,
        own_units=own.model_copy(update={"length": au}),
    )


def _open(path: str, snapshot: int, notes: Notes) -> rebound.Simulation:
    if not _HEADER.fullmatch(read_bytes(path, 64)):  # on which rebound would never return
        raise InputError("its header is damaged, so REBOUND cannot read it.")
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
            simulation.synchronize()
        except RuntimeError as error:
            raise InputError(f"REBOUND {rebound.__version__} cannot read it: {error}") from None
    if len(archive) > 1:
        notes.assumptions.append(
            f"Of the {len(archive)} snapshots, that at t = {simulation.t:g} is used (`snapshot`)."
        )
    messages = dict.fromkeys(str(warning.message) for warning in caught or ())
    notes.warnings += [f"REBOUND says: {text}" for text in messages if "synchroniz" not in text]
    return simulation


def _keep_planets(
    simulation: rebound.Simulation, bodies: list[str] | None, notes: Notes
) -> list[str]:
    """Remove the test particles and those that `bodies` leaves out, and name the rest."""
    count = simulation.N_active if 0 <= simulation.N_active < simulation.N else simulation.N
    massive = [index for index in range(1, count) if simulation.particles[index].m > 0]
    names = [getattr(simulation.particles[i], "name", None) or f"planet {i}" for i in massive]
    if light := max(simulation.N - 1 - len(massive), 0):
        notes.assumptions.append(f"The test particles, {light} in all, are left out.")
    chosen = sorted(set(choose(names, bodies, notes)))
    if len(chosen) > MAX_PLANETS:
        raise InputError(f"it has {len(chosen)} planets. Choose some with `bodies`, as in [1, 2].")
    for index in sorted(set(range(1, simulation.N)) - {massive[i] for i in chosen}, reverse=True):
        simulation.remove(index)
    return [names[i] for i in chosen]


def _physical(own: Units, notes: Notes) -> tuple[float, float]:
    """The star's mass in solar masses, and the au in the archive's unit of length."""
    if own.names:
        length, _, mass = own.names
        return own.mass * masses_SI[mass] / masses_SI["msun"], lengths_SI["au"] / lengths_SI[length]
    if 0.01 < own.mass < 100:
        notes.assumptions.append("The archive names no units, so they are taken as Msun and au.")
        return own.mass, 1.0
    notes.assumptions.append(
        f"The archive names no units, so its star is taken as 1 Msun, and {own.length:g} as 1 au."
    )
    return 1.0, own.length
