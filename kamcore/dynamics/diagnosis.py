"""The reasons why a system has no torus that kamcore can find.

Some show in the state itself: an unbound body, or more than three bodies that are not a star and
its planets. The others show in an integrated orbit: crossing ellipses, chaos, and some
mean-motion resonances.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations, combinations_with_replacement, product
from math import gcd
from typing import NamedTuple

import numpy as np

from kamcore.dynamics import secular
from kamcore.dynamics.frequency_analysis import mean_motions, trend
from kamcore.dynamics.hierarchy import bound_pair
from kamcore.dynamics.nbody import Orbit, integrate, time_step
from kamcore.errors import InputError, NoTorus
from kamcore.models.ellipses import Ellipses, State, clearances
from kamcore.torus.near_resonances import combination

# Limits on the state.
RADIAL = 1e-12  # An orbit with 1 - e below this is a straight line, but for rounding.
MAX_ECCENTRICITY = 0.95  # Beyond this, a series in the mean anomaly needs thousands of harmonics.
MAX_PERIOD_RATIO = 1e7  # Beyond this, an integration cannot follow both planets.
MIN_MASS = 1e-15  # of the heaviest planet, relative to the star
MIN_MASS_RATIO = 1e-13  # of the lightest planet's weight to the heaviest's
STELLAR_MASS = 0.08  # A companion with more of the star's mass is a star itself.
KOZAI_ANGLE = 39.2  # Circular orbits are unstable beyond this mutual inclination, in degrees.

# Tests of an integrated orbit.
MAX_RATIO_TERM = 32  # the largest p of the period ratios p:q whose resonant angles are tested
MAX_TRIPLE_TERM = 8  # the largest p and r of the angles p lambda_i - (p + r) lambda_j + r lambda_k
MIXTURES = np.linspace(0, np.pi, 12, endpoint=False)  # the angles t of e_i cos t + e_j sin t
# From this order of a resonance, the centre of a libration can swing as widely as the angle does
# about that centre.
HIGH_ORDER = 3
PERTURBATION = 1e-12  # the relative change of the outer semi-major axis that tests for chaos
# Kozai cycles are tested for chaos if the eccentricity varies by this factor, which puts them near
# the separatrix. A relative change of it is followed for so many turns of the fastest linear mode.
NEAR_SEPARATRIX, SECULAR_PERTURBATION, SECULAR_TURNS = 10, 1e-8, 60
SECULAR_DEPARTURE = 0.03  # Regular cycles depart by about 1e-6, and chaotic ones by over 0.1.

REMEDY = "Other phases, eccentricities or masses may have a torus."


class Commensurability(NamedTuple):
    """A pair of planets i < j whose mean motions have the ratio p:q."""

    i: int
    j: int
    p: int
    q: int


def check_orbits(state: State, names: Sequence[str]) -> None:
    """Refuse an unbound or radial orbit, and a system beyond the limits."""
    if len(names) > 2 and (pair := bound_pair(state)):
        moon, planet = (names[i] for i in pair[::-1])
        raise unsupported(
            f"{moon} orbits {planet}, as a moon does, and there are over three bodies"
        )
    axes, eccentricities = state.axes_and_eccentricities()
    for name, a, e, x, v in zip(
        names, axes, eccentricities, state.positions, state.velocities, strict=True
    ):
        if not 0 < a < np.inf:
            raise InputError(f"{name} is not bound to the star. Check the units of its velocity.")
        # Jacobi's ellipse has some width even if the planet falls straight at the star.
        if not e < 1 - RADIAL or (x @ x) * (v @ v) - (x @ v) ** 2 < RADIAL * np.linalg.norm(x):
            raise InputError(
                f"The orbit of {name} is radial: it has no angular momentum, and meets the star. "
                "Check the direction of its velocity."
            )
    check_eccentricities(eccentricities, names, "has")
    if (ratio := (axes.max() / axes.min()) ** 1.5) > MAX_PERIOD_RATIO:
        raise unsupported(
            f"The periods have the ratio {ratio:.1e}, and the limit is {MAX_PERIOD_RATIO:.0e}"
        )
    weights, light = state.weights, int(state.weights.argmin())
    least = state.masses[light] * MIN_MASS_RATIO * weights.max() / weights[light]
    if state.masses.max() < MIN_MASS or len(names) > 2:  # More planets have no digits to spare.
        least = max(MIN_MASS, least * 1e3)
    if state.masses[light] < 0.999 * least:
        raise InputError(
            f"{names[light]} has {state.masses[light]:.1e} of the primary's mass, so float64 "
            f"cannot tell it from a test particle. Give it {least:.1e} or more."
        )


def check_eccentricities(eccentricities: np.ndarray, names: Sequence[str], verb: str) -> None:
    if (e := eccentricities.max()) > MAX_ECCENTRICITY:
        name = names[int(eccentricities.argmax())]
        raise unsupported(
            f"{name} {verb} the eccentricity {e:.8g}, and the limit is {MAX_ECCENTRICITY}"
        )


def unsupported_feature(state: State, names: Sequence[str]) -> str | None:
    """Describe the feature, if there is one, for which a system gets only one quick attempt.

    The first guess for more than three bodies assumes light planets that orbit in the same
    direction and in nearly one plane.
    """
    if len(names) == 2:
        return None
    if state.is_spatial:
        degrees = np.degrees(state.mutual_inclination)
        if degrees > 180 - KOZAI_ANGLE:
            return f"The orbits are retrograde, with a mutual inclination of {degrees:.0f}°"
        if degrees > KOZAI_ANGLE:
            return f"The mutual inclination of {degrees:.0f}° allows Kozai-Lidov cycles"
    if (mass := state.masses.max()) > STELLAR_MASS:
        return (
            f"{names[int(state.masses.argmax())]} has {mass:.2g} of the star's mass, as in a binary"
        )
    return None


@contextmanager
def failing_as_unsupported(feature: str | None) -> Iterator[None]:
    """Attribute any NoTorus from the block to the system's unsupported feature, if it has one."""
    try:
        yield
    except NoTorus:
        if feature:
            raise unsupported(feature) from None
        raise


def unsupported(fact: str) -> NoTorus:
    return NoTorus(
        f"{fact}. kamcore's method does not reach this system, which says nothing about its "
        "stability: an N-body run can tell.",
        "unsupported",
    )


def diagnose(state: State, orbit: Orbit, names: Sequence[str]) -> Commensurability | None:
    """Return the resonance that an N-body orbit librates in, if there is one.

    Raises NoTorus if the orbit is chaotic or crossing, or if its resonance is not supported.
    """
    resonance = None if orbit.escaped else find_resonance(orbit)
    if not resonance:  # A resonance can protect crossing orbits.
        check_crossing(orbit, names, margin=orbit.escaped)
    try:
        check_drift(state, orbit, names)
    except NoTorus:
        if not resonance:
            check_crossing(orbit, names)
        raise
    if resonance and resonance.p == resonance.q:
        raise unsupported(f"{names[resonance.i]} and {names[resonance.j]} share one orbit")
    if len(names) > 2:
        _refuse_resonances(orbit, names)
    return resonance


def _refuse_resonances(orbit: Orbit, names: Sequence[str]) -> None:
    """Raise NoTorus, with the name of each resonance, if any of three or more planets librate."""
    pairs = [
        f"{names[i]} and {names[j]} are in the {p}:{q} mean-motion resonance"
        for i, j, p, q in _librating_pairs(orbit)
    ]
    triples = [
        f"{combination(k, tuple(names))} librates, which is a resonance of three planets"
        for k in _librating_triples(orbit)
    ]
    if found := pairs + triples[:1]:
        chain = "This is a resonant chain, and " if len(found) > 1 else ""
        raise NoTorus(
            f"{'; '.join(found)}. {chain}kamcore finds resonant tori only for two planets. Leave "
            "the others out.",
            "resonance",
        )


def _librating_triples(orbit: Orbit) -> Iterator[tuple[int, ...]]:
    """Yield each k whose angle k . lambda librates, with three entries that add up to zero."""
    rates, terms = mean_motions(orbit), range(1, MAX_TRIPLE_TERM + 1)
    for triple, p, r in product(combinations(range(len(rates)), 3), terms, terms):
        k = np.zeros(len(rates), int)
        k[list(triple)] = p, -p - r, r
        if gcd(p, r) > 1 or abs(k @ rates) * orbit.duration > 2 * np.pi:
            continue
        if _librates(orbit, k @ orbit.rates * orbit.times + orbit.lags @ k, 2 * np.pi):
            yield tuple(k.tolist())


def _librates(orbit: Orbit, angle: np.ndarray, widest: float) -> bool:
    advance = abs(trend(orbit.times, angle)[0]) * orbit.duration  # that of a slow circulation
    return bool(np.ptp(angle) < widest and advance < min(np.ptp(angle), 2 * np.pi) / 4)


def find_resonance(orbit: Orbit) -> Commensurability | None:
    return next(_librating_pairs(orbit), None)


def _librating_pairs(orbit: Orbit) -> Iterator[Commensurability]:
    """Search for a librating angle p lambda_j - q lambda_i - k varpi_i - (p - q - k) varpi_j.

    The two perihelia may also be replaced by the argument of a linear combination of the two
    eccentricity vectors.
    """
    if len(orbit.times) < 100:
        return
    orbit = orbit[:: len(orbit.times) // 100_000 + 1]
    for i, j, p, q in _near_ratios(mean_motions(orbit), orbit.masses):
        slow = (p * orbit.rates[j] - q * orbit.rates[i]) * orbit.times
        slow += p * orbit.lags[:, j] - q * orbit.lags[:, i]
        mixed = orbit.eccentricities[:, [i, j]] @ [np.cos(MIXTURES), np.sin(MIXTURES)]
        perihelia = np.unwrap(np.angle(mixed), axis=0).T
        inner, outer = perihelia[[0, len(MIXTURES) // 2]]
        combined = [
            *(k * inner + (p - q - k) * outer for k in range(p - q + 1)),
            *(p - q) * perihelia,
        ]
        angle = min((slow - each for each in combined), key=np.ptp)
        if _librates(orbit, angle, (4 if p - q >= HIGH_ORDER else 2) * np.pi):
            yield Commensurability(i, j, p, q)


def check_crossing(orbit: Orbit, names: Sequence[str], margin: bool = True) -> None:
    """Raise NoTorus if two ellipses cross, or if a planet has escaped.

    With `margin`, ellipses that come within a mutual Hill radius count as crossing. After such an
    approach, the fixed step of the integration can no longer be trusted.
    """
    gaps = clearances(orbit.axes, orbit.eccentricities)
    hill = np.cbrt((orbit.masses[:-1] + orbit.masses[1:]) / 3)
    meetings = np.argwhere(gaps < margin * hill / (1 + hill))
    if len(meetings):
        sample, i = meetings[0]
        how = "cross" if gaps[sample, i] < 0 else "come within a Hill radius of crossing"
        when = f"after {_orbits(orbit, sample, names)}" if sample else "from the start"
        raise NoTorus(
            f"The orbits of {names[i]} and {names[i + 1]} {how} {when}, so the planets can "
            f"scatter each other. {REMEDY}",
            "crossing",
        )
    if orbit.escaped:
        raise NoTorus(
            f"A planet is thrown out after {_orbits(orbit, -1, names)}. {REMEDY}", "drift"
        )


def check_drift(state: State, orbit: Orbit, names: Sequence[str]) -> None:
    """Raise NoTorus if the mean motions differ between the halves of the run because of chaos.

    A slow oscillation also makes them differ, so chaos is confirmed by the divergence of a
    neighbouring orbit.
    """
    half = len(orbit.times) // 2
    rates = abs(mean_motions(orbit))
    drift = abs(mean_motions(orbit[half:]) - mean_motions(orbit[:half]))
    if drift.max() * orbit.duration < 0.01:
        return
    stride = round(orbit.times[1] / time_step(state))
    perturbed = state.scaled(1 + PERTURBATION * np.eye(len(names))[-1])
    neighbour = integrate(perturbed, len(orbit.times) * orbit.times[1], stride)
    gaps = abs(neighbour.lags[: len(orbit.times)] - orbit.lags[: len(neighbour.times)])
    apart = gaps.max(axis=1) > 0.1
    if apart.any():
        i = int(np.argmax(drift / rates))
        near = [f", near the {p}:{q} resonance" for *_, p, q in _near_ratios(rates, orbit.masses)]
        raise NoTorus(
            f"The frequencies drift: the mean motion of {names[i]} changes by "
            f"{drift[i] / rates[i]:.0e} of itself between the halves of "
            f"{_orbits(orbit, -1, names)}. The motion is chaotic{''.join(near[:1])}: a change of "
            f"{PERTURBATION:.0e} grows to 0.1 radian in "
            f"{_orbits(orbit, int(apart.argmax()), names)}. {REMEDY}",
            "drift",
        )


def check_kozai_cycles(state: State, averaged: Orbit, names: Sequence[str]) -> None:
    """Raise NoTorus if the averaged orbit has chaotic Kozai cycles."""
    if not state.is_spatial or abs(90 - np.degrees(state.mutual_inclination)) > 90 - KOZAI_ANGLE:
        return
    e = abs(averaged.eccentricities[:, 0])
    if e.max() < NEAR_SEPARATRIX * e.min():
        return
    assert averaged.tilts is not None
    elements = averaged.axes[0], averaged.lags[0], averaged.eccentricities[0], averaged.tilts[0]
    start = Ellipses(averaged.masses, *elements, **averaged.options)
    if (gap := secular.departure(start, SECULAR_PERTURBATION, SECULAR_TURNS)) > SECULAR_DEPARTURE:
        raise NoTorus(
            f"The Kozai cycles of {names[0]} are chaotic. Its eccentricity ranges from "
            f"{e.min():.2g} to {e.max():.2g}, and in the averaged equations a relative change of "
            f"{SECULAR_PERTURBATION:.0e} in it grows to {gap:.1g}. {REMEDY}",
            "drift",
        )


def nearest_resonance(rates: np.ndarray, names: Sequence[str]) -> str:
    """Return a sentence on the ratio p:q that two neighbours' mean motions are unusually near.

    The sentence is empty if there is no such ratio.
    """
    score, i, p, q = min(
        (abs(p * rates[i + 1] / rates[i] - q) * q * q * np.sqrt(p / q), i, p, q)
        for i in range(len(rates) - 1)
        for q, p in combinations(range(1, MAX_RATIO_TERM + 1), 2)
    )
    offset = abs(q * rates[i] / (p * rates[i + 1]) - 1)
    if not (score < 0.25 and offset < 0.03):
        return ""
    return (
        f"{names[i]} and {names[i + 1]} are {100 * offset:.2g} % from the {p}:{q} mean-motion "
        "resonance, whose small divisors are the likely cause. "
    )


def _near_ratios(rates: np.ndarray, masses: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Yield (i, j, p, q) for each pair of planets that is near enough to p:q to have a separatrix.

    Farther from a resonance, a forced eccentricity above the free one makes a resonant angle
    oscillate even on an ordinary torus.
    """
    for i, j in combinations(range(len(rates)), 2):
        width = 3 * (masses[i] + masses[j]) ** (2 / 3)
        for q, p in combinations_with_replacement(range(1, MAX_RATIO_TERM + 1), 2):
            if gcd(p, q) == 1 and abs(p * rates[j] / rates[i] - q) < min(q * width, 0.1):
                yield i, j, p, q


def _orbits(orbit: Orbit, sample: int, names: Sequence[str]) -> str:
    """Return the time of a sample as text, in orbits of the inner planet."""
    return f"{orbit.inner_orbits[sample]:,.0f} orbits of {names[0]}"
