"""Read a rebound Simulation, with its bodies in any order, and in any units, frame and clock.

A Simulation that integrates anything besides Newton's gravity between point masses, and REBOUNDx's
gr_potential, is refused.
"""

import ctypes
import math
import sys
import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import rebound
from rebound.units import lengths_SI, times_SI

from kamcore.dynamics.diagnosis import STELLAR_MASS
from kamcore.dynamics.hierarchy import hierarchy, orbit_sizes
from kamcore.dynamics.system import System, apsides
from kamcore.errors import InputError
from kamcore.models import jacobi
from kamcore.models.bodies import Bodies, unit_of_time
from kamcore.models.relativity import Force, add_relativity, force_of
from kamcore.sources.system_settings import MAX_PLANETS
from kamcore.sources.units import LIGHT_SPEED
from kamcore.torus.reference_frame import Particle, Units

ORIGIN = "the Simulation"


HOOKS = "additional_forces", "pre_timestep_modifications", "post_timestep_modifications"
MODELLED = "kamcore models Newton's gravity between point masses, and REBOUNDx's gr_potential."
WHFAST512_LIGHT_SPEED = 10065.32  # fixed in that integrator's source

# These integrators compute Newton's gravity themselves, and overwrite `gravity` as they run.
_OWN_GRAVITY = "eos", "mercurius", "trace", "whfast512"


def read_simulation(simulation: rebound.Simulation, relativity: bool | None = None) -> System:
    """Return the System of a Simulation.

    The physics is the Simulation's own, unless `relativity` says otherwise. The Simulation is left
    unchanged.
    """
    count = particle_count(simulation)
    if not 2 <= count - 1 <= MAX_PLANETS:
        raise InputError(
            f"The Simulation must hold three bodies, or a star and up to {MAX_PLANETS} planets, "
            f"and has {count} particles."
        )
    return read_planets(simulation, range(1, count), relativity)


def read_planets(
    simulation: rebound.Simulation, indices: Sequence[int], relativity: bool | None = None
) -> System:
    """Return the System of the first particle and those with these indices.

    The unit of length is the size of the inner orbit, rounded to two digits.
    """
    declared = declared_force(simulation)
    _check_active(simulation, indices)
    indices = [0, *indices]
    names = [body_name(simulation, index) for index in indices]
    given = [simulation.particles[index] for index in indices]
    _check_particles(simulation, given, names)
    current = _synchronized(simulation, declared)
    masses = np.array([particle.m for particle in given])
    states = np.array([[p.xyz, p.vxyz] for p in (current.particles[i] for i in indices)])
    outwards = star, *planets = hierarchy(simulation.G * masses, states)
    ranks, ratios = np.argsort(outwards), masses[planets] / masses[star]
    x, v = relative = (states[planets] - states[star]).swapaxes(0, 1)
    orbits = (
        *jacobi.from_heliocentric(ratios) @ relative,
        simulation.G * masses[outwards].cumsum()[1:],
    )
    _check_removal(simulation, [(names[i], given[i]) for i in outwards], apsides(*orbits))
    known = [simulation.units[kind] for kind in ("length", "time", "mass")]
    units = Units(
        G=simulation.G,
        mass=masses[star],
        length=float(f"{orbit_sizes(*orbits)[0]:.2g}"),
        names=known if all(known) else None,
        epoch=simulation.t,
        centre=np.average(states, axis=0, weights=masses).tolist(),
        order=(ranks[ranks > 0] - 1).tolist(),
        primary=star,
        particles=[Particle(name=_label(particle), radius=particle.r) for particle in given],
    )
    light_speed = declared.light_speed if declared else _light_speed(units)
    if relativity and not light_speed:
        raise InputError(
            "`relativity=True` needs the speed of light, and the Simulation has no units that fit "
            'its G. Set them before adding particles, as in `sim.units = "au", "yr", "msun"`, or '
            "give it REBOUNDx's gr_potential."
        )
    assumptions, centre = [], declared and declared.centre
    if declared and relativity is False:
        assumptions.append("The Simulation's term of relativity is left out (`relativity`).")
    bodies = Bodies(
        G=simulation.G,
        masses=masses[outwards].tolist(),
        states=states[outwards].reshape(-1, 6).tolist(),
        light_speed=light_speed,
        names=[names[i] for i in planets],
        primary=names[star],
        units=units.names,
    )
    return System(
        names=bodies.names,
        masses=ratios,
        star_mass=1,
        positions=x / units.length,
        velocities=v / units.length * units.time,
        assumptions=tuple(assumptions),
        origin=dict.fromkeys(("masses", "orbits"), ORIGIN),
        own_units=units,
        light_speed=light_speed and light_speed / units.length * units.time,
        relativity=bool(declared) if relativity is None else relativity,
        bodies=bodies,
        primary=names[star],
        gr_potential=int(ranks[indices.index(centre)]) if centre in indices else None,
    )


def particle_count(simulation: rebound.Simulation) -> int:
    """Return the number of particles, without the variational ones that rebound 4 counts in `N`."""
    return getattr(simulation, "N_real", simulation.N)


def is_active(simulation: rebound.Simulation, index: int) -> bool:
    return not 0 <= simulation.N_active <= index


def body_name(simulation: rebound.Simulation, index: int) -> str:
    """Return the particle's own name, or else one that says whether it is a star."""
    if isinstance(label := _label(simulation.particles[index]), str):
        return label
    masses = abs(np.nan_to_num([particle.m for particle in simulation.particles]))
    is_star = masses > STELLAR_MASS * masses.max()
    if not is_star[index]:
        return f"planet {index}"
    return "the star" if is_star.sum() == 1 else f"star {index}"


def _label(particle: rebound.Particle) -> str | int | None:
    """Return the particle's name, or in rebound 4 the hash of its name."""
    return (particle.name if hasattr(particle, "name") else particle.hash.value) or None


def _light_speed(units: Units) -> float | None:
    """Return the speed of light in the user's units, or None unless their names fit G."""
    if not (units.names and unit_of_time(units.G, units.names)):
        return None
    length, time, _ = units.names
    return LIGHT_SPEED * lengths_SI["au"] / lengths_SI[length] * times_SI[time] / times_SI["day"]


def _synchronized(simulation: rebound.Simulation, force: Force | None) -> rebound.Simulation:
    """Return a copy of the Simulation whose particles are at the time `t`.

    Without `safe_mode` the particles lag by part of a step. The rest of that step may need the
    force of relativity, which rebound does not copy.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            copy = simulation.copy()
            if force:
                add_relativity(copy, *force)
            copy.synchronize()
    except RuntimeError as error:
        raise InputError(f"REBOUND cannot synchronize the Simulation: {error}") from None
    return copy


def _check_active(simulation: rebound.Simulation, indices: Sequence[int]) -> None:
    """Refuse an `N_active` with which some of the planets do not attract each other.

    A single particle beyond `N_active` still attracts all the others if `testparticle_type` is 1.
    """
    passive = [index for index in indices if not is_active(simulation, index)]
    massive = [body_name(simulation, i) for i in passive if simulation.particles[i].m > 0]
    if len(massive) > simulation.testparticle_type:
        raise InputError(
            f"`N_active` = {simulation.N_active} switches off some of the attraction of "
            f"{' and '.join(massive)}, and in kamcore all bodies attract each other. Leave "
            "`N_active` unset."
        )


def _check_particles(
    simulation: rebound.Simulation, particles: list[rebound.Particle], names: list[str]
) -> None:
    if not (np.isfinite(simulation.t) and 0 < simulation.G < np.inf):
        raise InputError("The Simulation's `t` must be finite, and its `G` positive.")
    named = list(zip(names, particles, strict=True))
    for name, particle in named:
        if not np.isfinite([particle.m, particle.r, *particle.xyz, *particle.vxyz]).all():
            raise InputError(f"The mass, radius, position or velocity of {name} is not finite.")
        if particle.m < 0:
            raise InputError(f"The mass of {name} is negative, {particle.m:g}.")
        if particle.m == 0:
            raise InputError(
                f"The Simulation has a test particle, {name}. Give it a mass, or remove it."
            )
    for (first, one), (second, other) in combinations(named, 2):
        if one.xyz == other.xyz:
            raise InputError(f"The Simulation has {first} and {second} at the same position.")


def _check_removal(
    simulation: rebound.Simulation, named: list[tuple[str, rebound.Particle]], ranges: np.ndarray
) -> None:
    """Refuse orbits that reach an open boundary, or bodies that can collide.

    The particles are from the primary outwards, and `ranges` has the apsides of their orbits.
    """
    if simulation.boundary == "open":
        boxes = min(simulation.N_root_x, simulation.N_root_y, simulation.N_root_z)
        if ranges.max() + np.abs(simulation.com().xyz).max() > simulation.root_size * boxes / 2:
            raise InputError(
                'The orbits are larger than the box of `boundary = "open"`, which removes what '
                "leaves it. Enlarge the box, or leave the boundary out."
            )
    if simulation.collision != "none":
        bodies = zip([(0, 0), *ranges.tolist()], *zip(*named, strict=True), strict=True)
        rings = sorted(bodies, key=lambda body: body[0][0])
        for ((_, farthest), inner, one), ((nearest, _), outer, other) in combinations(rings, 2):
            if 0 <= nearest - farthest < one.r + other.r:
                raise InputError(
                    f"The Simulation detects collisions, and with their radii {inner} and {outer} "
                    'can touch. Correct the radii, or set `collision = "none"` for point masses.'
                )


def declared_force(simulation: rebound.Simulation) -> Force | None:
    """Return the Simulation's relativity, or None if it is Newtonian. Other physics is refused."""
    if simulation.force_is_velocity_dependent and not _address(simulation._additional_forces):
        raise InputError(
            "The Simulation had a force that depends on the velocities, which a copy or an archive "
            f"does not keep. {MODELLED} For the system without that force, set "
            "`force_is_velocity_dependent = 0`."
        )
    effects, forces = _modifying_settings(simulation), []
    if simulation.integrator == "whfast512":
        options = getattr(simulation, "ri_whfast512", simulation.integrator)  # rebound 4, or 5
        if options.gr_potential:
            forces.append(Force(WHFAST512_LIGHT_SPEED))
        if options.N_systems > 1:
            effects.append(f"N_systems = {options.N_systems}")
    for hook in HOOKS:
        for name, force in _effects_of_hook(simulation, hook):
            if force is None:
                effects.append(name)
            else:
                forces.append(force)
    if len(forces) > 1:
        effects.append("the term of relativity more than once")
    if effects:
        remedy = "Leave the rest out"
        if {"REBOUNDx's gr", "REBOUNDx's gr_full"} & set(effects):
            remedy = "Load gr_potential in place of gr or gr_full: it gives the same precession"
        listed = " and ".join(dict.fromkeys(effects))
        raise InputError(f"The Simulation has {listed}. {MODELLED} {remedy}.")
    return forces[0] if forces else None


def _modifying_settings(simulation: rebound.Simulation) -> list[str]:
    """Return the settings of the Simulation that change the equations of motion."""
    integrator, gravity = str(simulation.integrator), simulation.gravity
    ghosts = simulation.N_ghost_x, simulation.N_ghost_y, simulation.N_ghost_z
    changes = {
        f"softening = {simulation.softening:g}": simulation.softening,
        f'gravity = "{gravity}"': gravity in ("none", "custom") and integrator not in _OWN_GRAVITY,
        f'integrator = "{integrator}"': integrator in ("none", "sei"),
        f'boundary = "{simulation.boundary}"': simulation.boundary not in ("none", "open"),
        "ghost boxes": any(ghosts),
        "a tree without a box": "tree" in gravity + simulation.collision
        and simulation.root_size <= 0,
    }
    return [setting for setting, changed in changes.items() if changed]


def _effects_of_hook(simulation: rebound.Simulation, hook: str) -> list[tuple[str, Force | None]]:
    """Return the name of each effect that a hook calls, with its force if it is relativity."""
    address = _address(getattr(simulation, f"_{hook}"))
    if not address:
        return []
    if hook == "additional_forces" and (own := force_of(simulation)):
        return [("kamcore's relativity", own)]
    reboundx: Any = sys.modules.get("reboundx")  # A Simulation that uses it has imported it.
    library = reboundx and reboundx.clibreboundx
    if not (reboundx and simulation.extras and address == _address(library[f"rebx_{hook}"])):
        return [(f"a function in `{hook}`", None)]
    effects = []
    node = getattr(reboundx.Extras.from_address(simulation.extras), f"_{hook}")
    while node:
        entry, node, force = node.contents.object, node.contents.next, None
        if hook == "additional_forces":
            effect = reboundx.Force.from_address(entry)
            if _address(effect.update_accelerations) == _address(library.rebx_gr_potential):
                force = Force(_parameter_c(effect))
        else:  # the entry is a step, whose first field points to its operator
            effect = ctypes.POINTER(reboundx.Operator).from_address(entry).contents
        effects.append((f"REBOUNDx's {effect.name.decode()}", force))
    return effects


def _parameter_c(force: Any) -> float:
    try:
        light_speed = force.params["c"]
    except AttributeError:
        light_speed = 0
    if not 0 < light_speed < math.inf:
        raise InputError('Set `params["c"]` of gr_potential to the speed of light.')
    return light_speed


def _address(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value
