"""The motion on a planetary torus in an astronomer's units, and a plot of its eccentricities."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from kamcore.reports.drawing import BODY_COLOURS, Plate, panels, short
from kamcore.reports.summary import Findings, Orbit
from kamcore.sources.units import GAUSS
from kamcore.stages.parameters import Parameters
from kamcore.torus.motion import setting
from kamcore.torus.torus import Torus

YEAR = 365.25  # days
ARCSECONDS = 180 * 3600 / np.pi  # in a radian
SAMPLES = 3000


class Rates(NamedTuple):
    """By planet, inner first, in radians per unit of the model's time."""

    mean_motions: np.ndarray  # of the mean longitudes
    pericentres: np.ndarray  # equal where the apsides librate
    secular: np.ndarray  # the frequencies g_i of the free eccentricities


def mean_rates(torus: Torus) -> Rates:
    """All that the reports know of what a torus's angles mean."""
    model = setting(torus)[0]
    n, omega = model.count, torus.frequency.floats
    torus = torus.truncated(1e-10)  # a mean feels a dropped mode only to second order
    secular = np.cumsum([torus.precession, *omega[n : 2 * n - 1][::-1]])[::-1]
    outer = omega[n - 1] + secular[-1]
    mean_motions = outer + np.append(model.winding[: n - 1] @ omega, 0)
    # A pericentre follows the strongest slow line of p + i q ~ e exp(i (lambda_n - varpi)).
    lines = outer - torus.modes @ torus.omega.floats
    slow = abs(lines) <= 2 * abs(secular).max()
    strongest = abs(torus.floats[n - 1 : 2 * n - 1, slow]).argmax(axis=1)
    return Rates(mean_motions, lines[slow][strongest], secular)


def findings(torus: Torus, parameters: Parameters) -> Findings:
    rates, bounds, unit = mean_rates(torus), torus.bounds, _years(parameters)
    slowest_beat = min(abs(g - h) for g, h in combinations(rates.secular, 2))
    return Findings(
        planets=[
            Orbit(
                name=name,
                period_years=2 * np.pi / rates.mean_motions[i] * unit,
                precession_arcsec_per_year=rates.pericentres[i] * ARCSECONDS / unit,
                a_au=bounds.a[i].tolist(),
                e=bounds.e[i].tolist(),
            )
            for i, name in enumerate(parameters.names)
        ],
        separation_au=bounds.separation.tolist(),
        mutual_inclination_degrees=np.degrees(bounds.mutual_inclination).tolist(),
        secular_period_years=2 * np.pi / slowest_beat * unit,
        solar_mass_assumed=parameters.time_unit_days is None,
    )


def eccentricities(torus: Torus, parameters: Parameters, found: Findings) -> Plate:
    figure, (axes,) = panels(1, height=3.6)
    units = setting(torus)[1].units
    years = np.linspace(0, found.secular_period_years, SAMPLES)
    times = units.epoch + years / _years(parameters) * units.time
    floor = 1e-5 * min(planet.e[1] for planet in found.planets)  # smaller terms do not show
    curves = torus.truncated(min(floor, 1e-7)).elements(times).e.T
    lines = []
    for planet, curve, colour in zip(found.planets, curves, BODY_COLOURS, strict=False):
        lines += axes.plot(years, curve, color=colour, linewidth=0.7)
        axes.hlines(planet.e, 0, years[-1], colour, ":", linewidth=0.9)
    axes.set(xlim=(0, years[-1]), ylim=(0, None), ylabel="eccentricity")
    axes.set_xlabel("years from the epoch" if torus.place else "years")
    axes.xaxis.set_major_formatter("{x:,.12g}")
    names = [short(planet.name) for planet in found.planets]
    figure.legend(lines, names, loc="outside upper center", ncols=len(names))
    return Plate(
        "eccentricities",
        figure,
        "The eccentricities over one secular period, read from the torus with no integration. "
        "The dotted lines are their least and greatest values on the whole torus.",
    )


def _years(parameters: Parameters) -> float:
    """The model's unit of time."""
    return (parameters.time_unit_days or 1 / GAUSS) / YEAR
