"""The centre of each body's orbit: the star, the bodies inside that orbit, or a moon's planet."""

from dataclasses import replace

import numpy as np

from kamcore.dynamics.diagnosis import STELLAR_MASS
from kamcore.dynamics.hierarchy import hierarchy
from kamcore.dynamics.system import System
from kamcore.errors import InputError
from kamcore.models.relativity import LIGHT_BODY
from kamcore.sources.kepler import kepler_axis, to_state
from kamcore.sources.raw_system import Planet
from kamcore.torus.reference_frame import GAUSS, Units


def states_about_centres(planets: list[Planet], masses: list[float], star: float) -> list[Planet]:
    """Refer two states to the centres of their orbits, unless both are light planets of the star.

    A moon, or the planet of a binary, may have no ellipse about the star.
    """
    if len(planets) != 2 or min(masses) <= 0 or any(planet.state is None for planet in planets):
        return planets
    states, every = np.array([np.zeros((2, 3)), *(p.state for p in planets)]), [star, *masses]
    if not (
        np.isfinite(states).all() and abs(states).max() < 1e30 and abs(states[1:, 0]).any(1).all()
    ):
        return planets  # Their elements will be refused.
    first, second, third = hierarchy(GAUSS**2 * np.array(every), states)
    centre = np.average(states[[first, second]], 0, [every[first], every[second]])
    changed = dict(enumerate(planets, 1))
    if third == 0:
        moon = states[second] - states[first]
        changed[second] = replace(changed[second], state=moon, host=changed[first].name)
        changed[first] = replace(changed[first], state=centre)
    elif every[first + second] > LIGHT_BODY * star:
        changed[third] = replace(changed[third], state=states[third] - centre, is_jacobi=True)
    return list(changed.values())


def central_masses(planets: list[Planet], masses: list[float], star: float) -> list[float]:
    """Return for each planet the mass, other than its own, in Kepler's law for its state."""
    total, has_moon = star + sum(masses), any(planet.host for planet in planets)
    return [
        total - mass - star * bool(planet.host) if has_moon or planet.is_jacobi else star
        for planet, mass in zip(planets, masses, strict=True)
    ]


def check_hosts(planets: list[Planet]) -> None:
    """Refuse a moon unless it and its planet are the only bodies beside the star."""
    for moon in (planet for planet in planets if planet.host):
        if [p.name for p in planets if not p.host] != [moon.host] or len(planets) != 2:
            raise InputError(
                f"{moon.name} orbits {moon.host}. So those two must be the only bodies beside the "
                f"star, and {moon.host} must orbit the star. Correct `bodies` or `orbits`."
            )


def kepler_masses(
    planets: list[Planet], star: float, coordinates: str, jacobi_masses: bool
) -> list[float]:
    """Return the mass in Kepler's law for each planet's elements.

    With the mass M inside an orbit, it is M + m for Jacobi elements. With `jacobi_masses` it is
    m_0 (M + m) / M, as in the Hamiltonian of Wisdom and Holman.
    """
    if jacobi_masses and not any(has_jacobi_elements(p, coordinates) for p in planets):
        raise InputError("`jacobi_masses` is for Jacobi elements, and the source has none.")
    masses = np.array([planet.values["mass"] for planet in planets])
    if planets[0].host:
        return [masses.sum(), star + masses.sum()]
    found, inside = [], star
    for planet, mass in zip(planets, masses.tolist(), strict=True):
        if has_jacobi_elements(planet, coordinates):
            found.append((inside + mass) * (star / inside if jacobi_masses else 1))
        else:
            found.append((inside if planet.is_jacobi else star) + mass)
        inside += mass
    return found


def has_jacobi_elements(planet: Planet, coordinates: str) -> bool:
    return coordinates == "jacobi" and planet.state is None


def semimajor_axis(planet: Planet, mass: float) -> float:
    return planet.values.get("semimajor_axis") or kepler_axis(planet.values["period"], mass)


def heliocentric_states(
    planets: list[Planet], masses: list[float], star: float, coordinates: str
) -> np.ndarray:
    """Return the states (n, 2, 3) relative to the star, given the masses of Kepler's law.

    Jacobi elements describe an orbit about the centre of mass of the star and the inner planets.
    Those of a planet with a moon describe the orbit of their own centre of mass.
    """
    own = [
        to_state(planet.values | {"semimajor_axis": semimajor_axis(planet, mass)}, mass / star)
        for planet, mass in zip(planets, masses, strict=True)
    ]
    if planets[0].host:
        share = planets[0].values["mass"] / masses[0]
        return np.array([own[1] + (1 - share) * own[0], own[1] - share * own[0]])
    states, centre, inside = [], np.zeros((2, 3)), star
    for planet, state in zip(planets, own, strict=True):
        is_jacobi = planet.is_jacobi or has_jacobi_elements(planet, coordinates)
        states.append(state + centre if is_jacobi else state)
        inside += planet.values["mass"]
        centre = centre + (states[-1] - centre) * planet.values["mass"] / inside
    return np.array(states)


def about_primary(system: System, has_moon: bool) -> System:
    """Return three bodies in the units of their primary, unless they are a star with planets.

    The unit of length is then about the size of the inner orbit, which may be far from the au.
    """
    if len(system.names) != 2:
        return system
    masses, names = np.append(1, system.masses), (system.primary, *system.names)
    states = np.pad(np.stack([system.positions, system.velocities], 1), [(1, 0), (0, 0), (0, 0)])
    star, *planets = hierarchy(masses, states)
    if has_moon and planets[-1] != 0:
        raise InputError(
            f"{names[1]} is too far from {names[2]} to stay in orbit about it. Check its period "
            "and the masses."
        )
    if star == 0 and system.masses.max() < STELLAR_MASS:
        return system
    if star == 0:  # Keep the order, which the mean motions have too.
        planets = [1, 2]
    x, v = (states[planets] - states[star]).swapaxes(0, 1)
    length = float(f"{np.linalg.norm(x[0]):.2g}")
    speed, own = (masses[star] / length) ** 0.5, system.own_units
    return replace(
        system,
        primary=names[star],
        names=tuple(names[i] for i in planets),
        masses=masses[planets] / masses[star],
        star_mass=system.star_mass * masses[star],
        length=length,
        positions=x / length,
        velocities=v / speed,
        mean_motions=None if system.mean_motions is None else system.mean_motions * length / speed,
        light_speed=system.light_speed and system.light_speed / speed,
        gr_potential=None
        if system.gr_potential is None
        else [star, *planets].index(system.gr_potential),
        bodies=system.bodies if star == 0 else None,
        own_units=own and _rebased(own, star, planets, masses[star], length),
    )


def _rebased(units: Units, star: int, planets: list[int], mass: float, length: float) -> Units:
    """Return an archive's units for another primary and length, with its order of the particles."""
    ranks = [[star, *planets].index(rank) for rank in units.ranks(len(planets))]
    order = {"primary": ranks.index(0), "order": tuple(rank - 1 for rank in ranks if rank)}
    return units.model_copy(
        update=order | {"mass": units.mass * mass, "length": units.length * length}
    )
