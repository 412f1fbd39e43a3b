"""What an observer measures: periods, precession rates, transit times and radial velocities.

All are in the user's units and frame. The observer is far up the z axis.
"""

from collections.abc import Callable
from numbers import Integral, Real

import numpy as np
import rebound
from numpy.typing import ArrayLike

from kamcore import parallel
from kamcore.errors import InputError
from kamcore.torus.embedding import Embedding
from kamcore.torus.means import mean_rates
from kamcore.torus.orbits import bodies_at, given_order, setting

Body = str | int

MAX_ORBITS = 1e6  # in the span of one search for transits
SAMPLES_PER_PASSAGE = 6  # of the search, for each turn at the largest angular velocity
BLOCK = 1 << 16  # So many samples are evaluated together.
# A transit is found without the torus's terms under the first floor, and timed with the others.
FLOORS = 1e-4, 1e-8, 1e-8, 3e-12
SECANT_STEPS = 5
FAST_STAR = 0.2  # A star at this share of a body's speed can pass it more than once in an orbit.
PLANET_MASS = 0.08  # A primary under this share of the third body's mass is a planet of that star.
FACE_ON = 1e-9  # An orbit that leaves the plane of the sky by less than this has no near side.


def periods(torus: Embedding) -> np.ndarray:
    model, place = setting(torus)
    order = given_order(place, model.count)
    return 2 * np.pi * place.units.time / mean_rates(torus).mean_motions[order]


def precession_rates(torus: Embedding) -> np.ndarray:
    model, place = setting(torus)
    return mean_rates(torus).pericentres[given_order(place, model.count)] / place.units.time


def radial_velocity(torus: Embedding, times: ArrayLike, body: Body) -> np.ndarray:
    rank, times = rank_of(torus, body), np.asarray(times, float)
    return -bodies_at(torus, times.ravel())[:, rank, 6].reshape(times.shape)


def rank_of(torus: Embedding, body: Body) -> int:
    """Return the rank from the primary of a body that is given by its name or by its index."""
    model, place = setting(torus)
    ranks = place.units.ranks(model.count)
    if isinstance(body, Integral) and -len(ranks) <= int(body) < len(ranks):
        return ranks[int(body)]
    names = [place.primary, *place.planets]
    if isinstance(body, str):
        labels = [particle.name for particle in place.units.particles]
        if hasattr(rebound, "hash") and body.isascii() and rebound.hash(body).value in labels:
            return ranks[labels.index(rebound.hash(body).value)]  # rebound 4 keeps only this.
        for spellings in names, [name.rpartition(" ")[2] for name in names]:
            if spellings.count(body) == 1:
                return spellings.index(body)
    raise InputError(
        f"{body!r:.60} is not one of the bodies. Give an index from 0 to {model.count}, or one of "
        f"these names: {', '.join(names)}."
    )


def star_of(torus: Embedding, rank: int) -> int:
    """Return the rank of the star that a body transits, unless the user names another."""
    masses = setting(torus)[0].mass_ratios
    star = len(masses) if PLANET_MASS * masses[-1] > 1 else 0
    return star if rank != star else int(star == 0)


def transit_times(
    torus: Embedding, body: Body, start: float, end: float, across: Body | None
) -> np.ndarray:
    rank = rank_of(torus, body)
    star = star_of(torus, rank) if across is None else rank_of(torus, across)
    if rank == star:
        raise InputError("A body does not transit itself. Name another one as `across`.")
    return conjunctions(torus, rank, star, start, end)


def conjunctions(torus: Embedding, rank: int, star: int, start: float, end: float) -> np.ndarray:
    """Return the times at which a body is in front of a star, and nearest to it on the sky."""
    if not (isinstance(start, Real) and isinstance(end, Real) and -np.inf < start <= end < np.inf):
        raise InputError(f"`start` and `end` must be finite times in order, not {start}, {end}.")
    rough = torus.coarse(FLOORS[0])
    period, step = _time_scales(rough, rank, star)
    if end - start > MAX_ORBITS * period:
        raise InputError(
            f"The span has {(end - start) / period:.1e} orbits, and the limit is {MAX_ORBITS:.0e}. "
            "Ask for it in parts."
        )

    def approach(on: Embedding) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function d/dt of half the squared distance on the sky."""

        def function(times: np.ndarray) -> np.ndarray:
            blocks = (
                _relative(on, times[b], rank, star) for b in parallel.pieces(len(times), BLOCK)
            )
            return np.concatenate([[], *((x * v)[:, :2].sum(axis=1) for x, v in blocks)])

        return function

    samples, function = start + step * np.arange(-1, (end - start) / step + 2), approach(rough)
    values = function(samples)
    (before,) = np.nonzero((values[:-1] < 0) & (values[1:] >= 0))
    times = _roots(
        function, samples[before], samples[before + 1], values[before], values[before + 1]
    )
    x = _relative(rough, times, rank, star)[0]
    if len(x) and (abs(x[:, 2]) < FACE_ON * np.linalg.norm(x, axis=1)).all():
        raise InputError(
            "The orbit lies in the plane of the sky, which is the xy plane, so it has no transits. "
            "Give the orbits their inclinations, which are near 90 degrees for a transit."
        )
    times, h = times[x[:, 2] > 0], step / 1000
    slopes = (function(times + h) - function(times - h)) / (2 * h)
    for floor in FLOORS[1:]:
        times = times - (approach(torus.coarse(floor))(times) / slopes).clip(-step, step)
    return times[(start <= times) & (times <= end)]


def _relative(torus: Embedding, times: np.ndarray, rank: int, star: int) -> list[np.ndarray]:
    """Return a body's positions and velocities (times, 3) relative to a star."""
    bodies = bodies_at(torus, times)
    return np.split((bodies[:, rank] - bodies[:, star])[:, 1:], 2, axis=1)


def _time_scales(torus: Embedding, rank: int, star: int) -> tuple[float, float]:
    """Return the period of the shortest orbit that matters for the transits, and a time step."""
    model, place = setting(torus)
    mean_motions, positions = mean_rates(torus).mean_motions, model.to_heliocentric.astype(float)
    shares = abs(np.subtract(*np.pad(positions, [(1, 0), (0, 0)])[[rank, star]]))
    speeds = shares * np.cbrt(model.gm.astype(float) * mean_motions)
    matters = speeds > FAST_STAR * speeds[max(rank, star) - 1]
    # The sum of its coefficients bounds each sqrt(2 Gamma), and Gamma / L is about e^2 / 2.
    radii = abs(torus.floats[model.count - 1 : 2 * model.count - 1]).sum(axis=1)
    e = np.minimum(radii / np.sqrt(model.keplerian_actions(mean_motions)), 0.95)
    fastest = (mean_motions * np.sqrt((1 + e) / (1 - e) ** 3))[matters].max()
    turn = 2 * np.pi * place.units.time
    return turn / mean_motions[matters].max(), turn / fastest / SAMPLES_PER_PASSAGE / matters.sum()


def _roots(
    function: Callable[[np.ndarray], np.ndarray],
    a: np.ndarray,
    b: np.ndarray,
    at_a: np.ndarray,
    at_b: np.ndarray,
) -> np.ndarray:
    """Return a root in each interval over which the function changes sign (the Illinois method)."""
    for _ in range(SECANT_STEPS):
        middle = b - at_b * (b - a) / (at_b - at_a)
        value = function(middle)
        crosses = np.sign(value) != np.sign(at_b)
        a, at_a = np.where(crosses, b, a), np.where(crosses, at_b, at_a / 2)
        b, at_b = middle, value
    return b
