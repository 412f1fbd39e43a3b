"""The transit timing variations of each transiting body, and their figure."""

from typing import NamedTuple

import numpy as np

from kamcore.reports.rendering import BODY_COLOURS, CaptionedFigure, panels, short_label
from kamcore.torus.means import mean_rates
from kamcore.torus.observables import conjunctions, star_of
from kamcore.torus.orbits import bodies_at, setting
from kamcore.torus.torus import Torus

SUN_RADIUS = 0.00465  # in au
MARGIN = 1.2  # A body transits if it passes within so many radii of the star's centre.
FIRST_ORBITS = 4  # That is tested on so many orbits from the epoch.
ORBITS = 2048  # The main period is sought over so many, and must fit into them four times.
PADDING = 32  # of the Fourier transform
CYCLES, FEWEST_SHOWN = 3, 30  # The figure has so many main periods, and at least so many transits.


class TimingVariations(NamedTuple):
    """The transits of one body. Times are in days, and count from the epoch."""

    rank: int
    numbers: np.ndarray  # of the orbit in which each transit falls
    times: np.ndarray
    period: float  # that of the strongest variation
    amplitude: float  # to either side


def timing_variations(
    torus: Torus, days: float, au: float, star_mass: float
) -> list[TimingVariations]:
    """Return the variations of each body that transits a star.

    `days`, `au` and `star_mass` are the model's units of time, of length, and of mass in Suns.
    """
    model, place = setting(torus)
    units, mean_motions, star = place.units, mean_rates(torus).mean_motions, star_of(torus, 1)
    mass, found = star_mass * float([1, *model.mass_ratios][star]), []
    for rank, mean_motion in enumerate(mean_motions, 1):
        body = 0 if rank == star else rank  # The outer orbit of a moon is its planet's.
        period = 2 * np.pi / mean_motions[max(body, star) - 1] * units.time
        if not _transits(torus, body, star, period, SUN_RADIUS * mass**0.8 / au * units.length):
            continue
        count = min(ORBITS, int(1e5 * mean_motion / mean_motions[0]))
        times = conjunctions(torus, body, star, units.epoch, units.epoch + count * period)
        numbers = np.rint((times - times[0]) / period).astype(int)
        times = (times - units.epoch) / units.time * days
        cycle, amplitude = _strongest_line(numbers, times)
        found.append(
            TimingVariations(body, numbers, times, cycle * period / units.time * days, amplitude)
        )
    return found


def _transits(torus: Torus, body: int, star: int, period: float, usual_radius: float) -> bool:
    """Return whether a body transits. A star without a radius has that of the main sequence."""
    model, place = setting(torus)
    given = [particle.radius for particle in place.units.particles]
    radius = (given and given[place.units.ranks(model.count).index(star)]) or usual_radius
    times = place.units.epoch + period * np.linspace(0, FIRST_ORBITS, 50)
    x = np.subtract(*bodies_at(torus, times)[:, [body, star], 1:4].swapaxes(0, 1))
    if abs(x[:, 2]).max() < abs(x[:, :2]).max() / 2:  # The orbit is far from edge-on.
        return False
    bodies = bodies_at(torus, conjunctions(torus, body, star, times[0], times[-1]))
    distances = np.linalg.norm((bodies[:, body] - bodies[:, star])[:, 1:3], axis=1)
    return bool(distances.min(initial=np.inf) < MARGIN * radius)


def _strongest_line(numbers: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """Return the period, in orbits, and the amplitude of the strongest variation."""
    window = np.hanning(numbers[-1] + 3)[1:-1][numbers]
    residuals = times - np.polynomial.Polynomial.fit(numbers, times, 3)(numbers)
    size = PADDING * (numbers[-1] + 1)
    spectrum = abs(np.fft.rfft(np.bincount(numbers, window * residuals), size))
    peak = 4 * PADDING + spectrum[4 * PADDING :].argmax()
    sides = 1 if 2 * peak >= size - PADDING else 2  # A period of two orbits has no mirror line.
    return float(size / peak), float(sides * spectrum[peak] / window.sum())


def plot_timing_variations(variations: list[TimingVariations], names: list[str]) -> CaptionedFigure:
    """Plot the times less a linear ephemeris. `names` begin with that of the primary."""
    figure, row = panels(len(variations), height=3.2)
    for axes, each in zip(row, variations, strict=True):
        shown = (each.times < each.times[0] + CYCLES * each.period) | (each.numbers < FEWEST_SHOWN)
        numbers, times = each.numbers[shown], each.times[shown]
        minutes = 1440 * (times - np.polynomial.Polynomial.fit(numbers, times, 1)(numbers))
        axes.plot(
            times, minutes, "o-", color=BODY_COLOURS[each.rank - 1], linewidth=0.5, markersize=2.5
        )
        axes.set(title=short_label(names[each.rank]), xlabel="days from the epoch")
        axes.set_ylabel("timing variation (minutes)")
    return CaptionedFigure(
        "timing_variations",
        figure,
        "The times of these transits, as seen from +z, less their best linear ephemeris.",
    )
