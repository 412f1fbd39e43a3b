"""A rebound Simulation of a star and its planets, in any units, frame and clock."""

from collections.abc import Sequence

import numpy as np
import rebound

from kamcore.errors import InputError
from kamcore.sources.system import System
from kamcore.sources.system_settings import MAX_PLANETS
from kamcore.torus.place import Units

ORIGIN = "the Simulation"


def read_simulation(simulation: rebound.Simulation) -> System:
    """The first particle is the star. The inner planet's semi-major axis becomes the unit."""
    masses, states = _particles(simulation)
    gm = simulation.G * (masses[0] + masses[1:])
    x, v = (states[1:] - states[0]).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        axes = 1 / (2 / np.linalg.norm(x, axis=1) - (v * v).sum(axis=1) / gm)
    if not np.all((axes > 0) & np.isfinite(axes)):
        raise InputError("A planet is not bound to the star. Check `G` and the velocities.")
    inner_first = np.argsort(axes)
    known = [simulation.units[kind] for kind in ("length", "time", "mass")]
    units = Units(
        G=simulation.G,
        mass=masses[0],
        length=float(f"{axes.min():.2g}"),
        names=known if all(known) else None,
        epoch=simulation.t,
        centre=np.average(states, axis=0, weights=masses).tolist(),
        order=np.argsort(inner_first).tolist(),
    )
    return System(
        names=tuple(_name(simulation.particles, int(i) + 1) for i in inner_first),
        masses=masses[1:][inner_first] / masses[0],
        star_mass=1,
        positions=x[inner_first] / units.length,
        velocities=v[inner_first] / units.length * units.time,
        origin=dict.fromkeys(("masses", "orbits"), ORIGIN),
        own_units=units,
    )


def _particles(simulation: rebound.Simulation) -> tuple[np.ndarray, np.ndarray]:
    """The masses, and the positions and velocities (bodies, 2, 3), if kamcore models them."""
    particles = simulation.particles[: simulation.N]
    if not 2 <= len(particles) - 1 <= MAX_PLANETS:
        raise InputError(
            f"The Simulation must hold a star and 2 to {MAX_PLANETS} planets, and has "
            f"{len(particles)} particles."
        )
    masses = np.array([particle.m for particle in particles])
    states = np.array([[particle.xyz, particle.vxyz] for particle in particles])
    if not (np.isfinite([*masses, *states.flat, simulation.t]).all() and 0 < simulation.G < np.inf):
        raise InputError("A mass, position, velocity, `t` or `G` of the Simulation is not valid.")
    if masses.min() <= 0 or 0 <= simulation.N_active < len(particles):
        raise InputError("The Simulation has a test particle. Give it a mass, or remove it.")
    if masses[1:].max() >= masses[0]:
        raise InputError("The first particle must be the star, and heavier than each planet.")
    if simulation.softening or simulation._additional_forces:
        raise InputError(
            "The Simulation has softening or additional forces, and kamcore models only Newton's "
            "gravity. Pass a copy without them."
        )
    return masses, states


def _name(particles: Sequence[rebound.Particle], index: int) -> str:
    return getattr(particles[index], "name", None) or f"planet {index}"
