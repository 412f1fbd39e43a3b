"""Seeded sets of random systems that MEGNO calls regular. The inner period is 2 pi."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import rebound

Range = tuple[float, float]
ORBITS, STEPS_PER_ORBIT, REGULAR = 100_000, 41.3, 0.03  # of the MEGNO run


class Drawn(NamedTuple):
    elements: list[dict[str, float]]  # rebound's, of each body after a first one of mass 1
    megno_seconds: float = 0  # of processor time

    def simulation(self) -> rebound.Simulation:
        simulation = rebound.Simulation()
        simulation.add(m=1)
        for body in self.elements:
            simulation.add(**body)
        simulation.move_to_com()
        return simulation


def _planets(
    count: int, masses: Range, ratios: Range, e: float, tilt: float, random: np.random.Generator
) -> Drawn:
    """Draw planets whose masses and period ratios are uniform in their logarithms."""
    bodies, period = [], 2 * np.pi
    for _ in range(count):
        body = {"m": _log_uniform(random, masses), "P": period, "e": random.uniform(0.005, e)}
        bodies.append(body | {"inc": np.radians(random.uniform(0, tilt))} | _angles(random))
        period *= _log_uniform(random, ratios)
    return Drawn(bodies)


def _hierarchy(
    masses: tuple[Range, Range],
    ratios: Range,
    e: tuple[Range, Range],
    tilts: Range,
    random: np.random.Generator,
) -> Drawn:
    """Draw an inner and an outer orbit, whose mutual inclination in degrees is among `tilts`."""
    inner = {"m": _log_uniform(random, masses[0]), "P": 2 * np.pi, "e": random.uniform(*e[0])}
    inner |= _angles(random)
    outer = {"m": _log_uniform(random, masses[1]), "P": 2 * np.pi * _log_uniform(random, ratios)}
    outer |= {"e": random.uniform(*e[1]), "inc": np.radians(random.uniform(*tilts))}
    return Drawn([inner, outer | _angles(random)])


def _log_uniform(random: np.random.Generator, limits: Range) -> float:
    return float(np.exp(random.uniform(*np.log(limits))))


def _angles(random: np.random.Generator) -> dict[str, float]:
    return dict(zip(("Omega", "omega", "M"), random.uniform(0, 2 * np.pi, 3), strict=True))


SETS: dict[str, Callable[[np.random.Generator], Drawn]] = {
    "three": partial(_planets, 3, (3e-6, 3e-4), (1.7, 5), 0.06, 0),
    "three-inclined": partial(_planets, 3, (3e-6, 1e-4), (1.7, 5), 0.05, 2),
    "four": partial(_planets, 4, (3e-6, 3e-5), (1.7, 4), 0.03, 0),
    "small": partial(_planets, 2, (3e-6, 5e-5), (1.3, 6), 0.04, 2),
    "circumbinary": partial(
        _hierarchy, ((0.2, 1), (1e-5, 3e-3)), (7, 30), ((0.02, 0.4), (0.01, 0.15)), (0, 5)
    ),
    "s-type": partial(
        _hierarchy, ((1e-5, 3e-3), (0.1, 2)), (40, 300), ((0.02, 0.2), (0.05, 0.4)), (0, 30)
    ),
    "triple": partial(
        _hierarchy, ((0.2, 1), (0.2, 2)), (20, 200), ((0.02, 0.3), (0.05, 0.3)), (0, 30)
    ),
    "kozai": partial(
        _hierarchy, ((1e-4, 3e-3), (5e-3, 0.5)), (50, 200), ((0.05, 0.2), (0.02, 0.2)), (42, 55)
    ),
    "retrograde": partial(
        _hierarchy, ((1e-4, 3e-3), (1e-3, 0.3)), (10, 100), ((0.02, 0.2), (0.02, 0.2)), (150, 179)
    ),
}


def systems(kind: str, seed: int) -> Iterator[Drawn]:
    """Yield the regular systems of a set, without end."""
    random = np.random.default_rng(seed)
    while True:
        system, start = SETS[kind](random), time.process_time()
        if _is_regular(system.simulation()):
            yield system._replace(megno_seconds=time.process_time() - start)


def _is_regular(simulation: rebound.Simulation) -> bool:
    simulation.integrator, simulation.dt = "whfast", 2 * np.pi / STEPS_PER_ORBIT
    simulation.init_megno(seed=1)
    for share in 0.01, 0.1, 1:
        simulation.integrate(share * ORBITS * 2 * np.pi, exact_finish_time=0)
        if not simulation.megno() < 4:  # It will not come back.
            return False
    return abs(simulation.megno() - 2) < REGULAR
