"""Periods, precession rates, transits and radial velocities, against IAS15 and TTVFast."""

import numpy as np
import pytest
import rebound
from scipy.optimize import brentq

import kamcore
from kamcore.errors import InputError
from tests.test_three_bodies import real, triple


def edge_on(*bodies):
    """Return a Simulation in days, with a drift, a clock and a frame of its own."""
    simulation = rebound.Simulation()
    simulation.units = "au", "day", "msun"
    for body in bodies:
        simulation.add(**body)
    simulation.t = 1000
    simulation.rotate(rebound.Rotation(angle=1.55, axis=[1, 0.3, 0]))
    return simulation


def integrated_transits(simulation, body, star, end, step):
    simulation = simulation.copy()

    def relative(time):
        simulation.integrate(time)
        return simulation.particles[body] - simulation.particles[star]

    def approach(time):
        p = relative(time)
        return p.x * p.vx + p.y * p.vy

    times, before = [], approach(start := simulation.t)
    for time in np.arange(start + step, end, step):
        previous, before = before, approach(time)
        if previous < 0 <= before:
            root = brentq(approach, time - step, time, xtol=1e-10)
            times += [root] * (relative(root).z > 0)
    return np.array(times)


@pytest.fixture(scope="module")
def planets():
    outer, inner = {"m": 3e-4, "P": 47, "e": 0.08, "l": 2}, {"m": 2e-5, "P": 10, "e": 0.2, "l": 1}
    simulation = edge_on(
        {"m": 0.9}, outer | {"pomega": 1}, inner | {"primary": rebound.Particle(m=0.9)}
    )
    return simulation, kamcore.find_torus(simulation)


@pytest.mark.parametrize("body, star", [(1, 0), (2, 0), (0, 2)])
def test_transits_meet_ias15_to_a_tenth_of_a_second(planets, body, star):
    simulation, torus = planets
    expected = integrated_transits(simulation, body, star, 2500, 0.5)
    assert len(expected) > 30
    assert torus.transit_times(body, 1000, 2499.5) == pytest.approx(expected, abs=0.1 / 86400)


def test_a_circumbinary_planet_transits_either_star():
    bodies = {"m": 1}, {"m": 0.8, "P": 8, "e": 0.1}, {"m": 1e-4, "P": 106, "e": 0.03, "l": 2}
    simulation = edge_on(*bodies)
    torus = kamcore.find_torus(simulation)
    for star, across in (0, None), (1, "star 1"):
        expected = integrated_transits(simulation, 2, star, 2500, 0.1)
        found = torus.transit_times("planet 2", 1000, 2499.9, across)
        assert len(expected) > 14 and found == pytest.approx(expected, abs=0.1 / 86400)


def test_radial_velocities_recede_from_the_observer(planets):
    simulation, torus = planets[0].copy(), planets[1]
    simulation.integrate(1234)
    for body in 0, 2:
        assert torus.radial_velocity(1234, body) == pytest.approx(-simulation.particles[body].vz)
    assert torus.radial_velocity(np.full((2, 3), 1234.0)).shape == (2, 3)


@pytest.mark.parametrize("degrees", [0, 180])
def test_mean_rates_are_counted_along_each_orbit(degrees):
    simulation = triple(1e-3, 0.5, 25.3, 0.1, 0.01, degrees)
    torus, times, angles = kamcore.find_torus(simulation), np.arange(0, 4e4, 2.0), []
    for time in times:
        simulation.integrate(time, exact_finish_time=1)
        inner, outer = simulation.orbits()
        angles.append([inner.l, outer.l, inner.pomega])
    rates = np.polyfit(times, np.unwrap(angles, axis=0), 1)[0]
    assert torus.periods == pytest.approx(2 * np.pi / abs(rates[:2]), rel=1e-6)
    assert torus.precession_rates[0] == pytest.approx(rates[2], rel=2e-3)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (("c", 0, 1), "names: the star, planet 2, planet 1"),
        ((3, 0, 1), "an index from 0 to 2"),
        ((1, 5, 1), "finite times in order"),
        ((1, 0, np.nan), "finite times in order"),
        ((1, 0, 1e9), "the limit is 1e"),
        ((1, 0, 1, 1), "does not transit itself"),
    ],
)
def test_a_bad_request_for_transits_names_its_cause(planets, arguments, cause):
    with pytest.raises(InputError, match=cause):
        planets[1].transit_times(*arguments)


def test_a_span_without_a_transit_is_empty(planets):
    first = planets[1].transit_times(1, 1000, 1100)[0]
    assert planets[1].transit_times(1, first + 1, first + 2).shape == (0,)


def test_orbits_in_the_plane_of_the_sky_have_no_transits(paper_solution):
    with pytest.raises(InputError, match="plane of the sky"):
        paper_solution[0].transit_times(1, 0, 1000)


@pytest.mark.slow
def test_kepler_88_has_the_transits_of_ttvfast(shared_data):
    torus, epoch, year = kamcore.find_torus(real(shared_data, "Kepler-88")), -1045, 365.2568983
    rows = np.genfromtxt(shared_data / "kepler88_transits.csv", str, delimiter=",", skip_header=1)
    for index, name in (1, "b"), (2, "c"):
        expected = rows[rows[:, 0] == name, 2].astype(float)
        found = epoch + year * torus.transit_times(index, 0, (expected[-1] + 1 - epoch) / year)
        assert np.sqrt(np.mean((found - expected) ** 2)) < 0.5 / 1440
