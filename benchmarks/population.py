"""A seeded population of regular pairs of planets, and the store of all drawn sets."""

import json
import time
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import numpy as np
import rebound

from benchmarks.systems import Drawn, systems

SIZES = {"coplanar": 24, "inclined": 12, "resonant": 12}
MASSES = 3e-5, 3e-3  # of the star's
PERIOD_RATIOS = 1.5, 8
ECCENTRICITIES = 0.01, 0.25
INCLINATIONS = 1, 30  # degrees between the planes
RESONANCES = (2, 1), (3, 2), (3, 1)
ORBITS = 100_000  # of the inner planet, over which MEGNO must stay within REGULAR of 2
REGULAR = 0.03
STEPS_PER_ORBIT = 40


def regular_systems(kind: str, seed: int, size: int | None = None) -> list[Drawn]:
    """Return the first systems of any set. They are kept, since MEGNO takes minutes."""
    size = size or SIZES.get(kind, 12)
    if not (path := Path("results", f"systems-{kind}-{seed}-{size}.json")).exists():
        found = list(islice((population if kind in SIZES else systems)(kind, seed), size))
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(found))
    return [Drawn(*entry) for entry in json.loads(path.read_text())]


def population(kind: str, seed: int) -> Iterator[Drawn]:
    """Pairs without end. Those of a resonant population take the resonances in turn."""
    random = np.random.default_rng([seed, list(SIZES).index(kind)])
    for found in count():
        while True:
            resonance = RESONANCES[found % len(RESONANCES)] if kind == "resonant" else None
            pair = _draw(random, kind, resonance)
            if resonance and not (
                _librates(pair, *resonance, 500) and _librates(pair, *resonance, 10_000)
            ):
                continue
            start = time.process_time()
            if is_regular(pair.simulation()):
                yield pair._replace(megno_seconds=time.process_time() - start)
                break


def is_regular(simulation: rebound.Simulation, orbits: int = ORBITS) -> bool:
    period = simulation.particles[1].P
    _with_whfast(simulation).init_megno(seed=1)
    for stage in range(1, 21):
        simulation.integrate(period * orbits * stage / 20, exact_finish_time=0)
        if not simulation.megno() < 5:  # it will not come back
            return False
    return abs(simulation.megno() - 2) < REGULAR


def _draw(random: np.random.Generator, kind: str, resonance: tuple[int, int] | None) -> Drawn:
    masses = np.exp(random.uniform(np.log(MASSES[0]), np.log(MASSES[1]), 2))
    ratio = np.exp(random.uniform(*np.log(PERIOD_RATIOS)))
    if resonance:
        ratio = resonance[0] / resonance[1] * random.uniform(0.98, 1.02)
    planets = [
        {
            "m": mass,
            "P": 2 * np.pi * period,
            "e": random.uniform(*ECCENTRICITIES),
            "pomega": random.uniform(0, 2 * np.pi),
            "l": random.uniform(0, 2 * np.pi),
        }
        for mass, period in zip(masses, (1, ratio), strict=True)
    ]
    if kind == "inclined":
        planets[1] |= {
            "inc": np.radians(random.uniform(*INCLINATIONS)),
            "Omega": random.uniform(0, 2 * np.pi),
        }
    return Drawn([{key: float(value) for key, value in planet.items()} for planet in planets])


def _librates(pair: Drawn, p: int, q: int, orbits: int) -> bool:
    """Whether one of the angles p l_2 - q l_1 - k pomega_1 - (p - q - k) pomega_2 never turns."""
    simulation, k, angles = _with_whfast(pair.simulation()), np.arange(p - q + 1), []
    for _ in range(orbits // 2):
        simulation.steps(2 * STEPS_PER_ORBIT)
        inner, outer = simulation.orbits()
        angles.append(p * outer.l - q * inner.l - k * inner.pomega - (p - q - k) * outer.pomega)
    return bool(np.any(np.ptp(np.unwrap(angles, axis=0), axis=0) < 2 * np.pi))


def _with_whfast(simulation: rebound.Simulation) -> rebound.Simulation:
    simulation.integrator = "whfast"
    simulation.dt = simulation.particles[1].P / STEPS_PER_ORBIT
    return simulation
