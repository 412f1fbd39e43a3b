"""Systems at the edges of the method: each gets its torus, or its true reason."""

import numpy as np
import pytest
import rebound

import kamcore
from kamcore.pipeline.parameters import extract_parameters
from kamcore.reports.summarizing import ARCSECONDS
from kamcore.sources.system_settings import ElementsSettings
from kamcore.torus.means import mean_angular_momenta, mean_rates

HD_187123 = {
    "source": "elements",
    "star_mass": "1.04 Msun",
    "planets": {
        "b": {
            "mass": "0.523 Mjup",
            "P": "3.0965828 d",
            "e": 0.0103,
            "w": 25,
            "tp": 2454343.12,
        },
        "c": {"mass": "1.99 Mjup", "P": "3810 d", "e": 0.252, "w": 243, "tp": 2453580.04},
    },
}


def system(*planets, star=1):
    simulation = rebound.Simulation()
    for body in {"m": star}, *planets:
        simulation.add(**body)
    simulation.move_to_com()
    return simulation


def moon_among_planets():
    simulation = system({"m": 3e-6, "a": 1, "e": 0.0167}, FAR)
    simulation.add(m=3.7e-8, a=0.0026, e=0.05, primary=simulation.particles[1])
    return simulation


def gaps(torus, simulation, orbits=1000):
    """How far each planet is from IAS15's after so many inner orbits, over its distance."""
    simulation = simulation.copy()
    simulation.integrate(orbits * min(orbit.P for orbit in simulation.orbits()))
    pairs = zip(simulation.particles[1:], torus.simulation(simulation.t).particles[1:], strict=True)
    return [np.linalg.norm(np.subtract(a.xyz, b.xyz)) / np.linalg.norm(a.xyz) for a, b in pairs]


INNER = {"m": 2e-4, "a": 1, "e": 0.05}
OUTER = {"m": 2e-4, "a": 3.1, "e": 0.03, "pomega": 2, "l": 1}
FAR = {"m": 2e-4, "a": 9}
JUPITER = {"m": 9.55e-4, "a": 5.2, "e": 0.048, "pomega": 0.25, "l": 0.6}
SOLVED = {
    "circular": system({"m": 1e-4, "a": 1, "M": 1.5}, {"m": 1e-4, "a": 3.1, "M": 0.4}),
    "circular and wide": system({"m": 7e-4, "a": 1, "M": 2}, {"m": 2e-6, "a": 10.5}),
    "circular and inclined": system({"m": 1e-4, "a": 1}, {"m": 1e-4, "a": 5.1, "inc": 0.03}),
    "light and wide": system(
        {"m": 3e-5, "a": 1, "e": 0.02},
        {"m": 5e-5, "a": 4.3, "e": 0.015, "inc": np.radians(1.7), "pomega": 2, "l": 1, "Omega": 1},
        star=0.9,
    ),
    "Ceres": system({"m": 4.7e-10, "a": 2.767, "e": 0.0785, "pomega": 2.7, "l": 2.8}, JUPITER),
    "a light outer body": system(JUPITER, {"m": 1e-9, "a": 24, "e": 0.04, "l": 2}),
    "a light outer body in space": system(JUPITER, {"m": 1e-9, "a": 24, "e": 0.04, "inc": 0.05}),
    "retrograde": system(INNER, OUTER | {"inc": np.radians(170)}),
    "a planet of two stars": system({"m": 0.05, "a": 1, "e": 0.1}, {"m": 1e-3, "a": 8, "e": 0.05}),
}


@pytest.mark.parametrize("name", SOLVED)
def test_every_body_follows_ias15_for_a_thousand_orbits(name):
    torus = kamcore.find_torus(SOLVED[name])
    assert torus.place.distance < 1e-9 and max(gaps(torus, SOLVED[name])) < 1e-7


def test_a_light_outer_body_keeps_its_rates_and_angular_momentum_in_a_store(tmp_path):
    simulation = SOLVED["a light outer body"]
    kamcore.find_torus(simulation).save(tmp_path / "torus.zarr")
    torus, (inner, outer) = kamcore.load(tmp_path / "torus.zarr"), simulation.orbits()
    assert torus.model.reference == 0
    rates = mean_rates(torus).mean_motions / torus.place.units.time
    assert rates == pytest.approx([inner.n, outer.n], rel=1e-3)
    unit = float(torus.model.mu) * torus.place.units.length**2 / torus.place.units.time
    (G,) = mean_angular_momenta(torus, 12)
    assert float(G) * unit == pytest.approx(JUPITER["m"] * inner.h / (1 + JUPITER["m"]), rel=1e-6)


@pytest.mark.parametrize(
    ("simulation", "cause"),
    [
        (moon_among_planets(), "planet 3 orbits planet 1, as a moon"),
        (system(INNER, OUTER, FAR | {"inc": np.pi}), "opposite ways"),
        pytest.param(
            system({"m": 1e-3, "a": 1, "e": 0.01}, {"m": 1e-2, "a": 10, "inc": 1.45}),
            "reaches the eccentricity 0.9",
            marks=pytest.mark.slow,
        ),
        (system(INNER | {"e": 0.999}, OUTER), "eccentricity 0.999"),
        (system(INNER, OUTER | {"a": 1e6}), r"ratio 1.0e\+09"),
        (system({"m": 1e-3, "a": 1, "e": 0.02}, {"m": 1e-6, "a": 1.001, "l": 1.05}), "one orbit"),
    ],
)
def test_what_the_method_does_not_reach_is_named_and_not_called_unstable(simulation, cause):
    with pytest.raises(kamcore.NoTorus, match=f"{cause}.*says nothing about its stab") as failure:
        kamcore.find_torus(simulation)
    assert failure.value.kind == "unsupported"


def test_a_planet_too_near_a_binary_is_called_unstable():
    with pytest.raises(kamcore.NoTorus) as failure:
        kamcore.find_torus(system({"m": 0.5, "a": 1, "e": 0.3}, {"m": 1e-3, "a": 2.2}))
    assert failure.value.kind in ("crossing", "drift")


def test_two_planets_in_a_slow_encounter_are_not_a_moon():
    with pytest.raises(kamcore.NoTorus) as failure:
        kamcore.find_torus(system({"m": 1e-3, "a": 1}, {"m": 1e-3, "a": 1.13}))
    assert failure.value.kind == "crossing"


def test_a_planet_of_two_stars_is_bound_at_every_phase():
    for phase in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        with pytest.raises(kamcore.NoTorus) as failure:
            kamcore.find_torus(
                system({"m": 0.5, "a": 1, "f": phase}, {"m": 1e-3, "a": 8}), timeout=0.02
            )
        assert failure.value.kind == "timeout"


def test_a_body_too_light_for_float64_is_told_its_least_mass():
    with pytest.raises(kamcore.InputError, match="planet 2 has 1.0e-200.*2.0e-17 or more"):
        kamcore.find_torus(system(INNER, OUTER | {"m": 1e-200}))


def test_a_hot_jupiter_precesses_at_einsteins_rate():
    torus = kamcore.find_torus(HD_187123)
    rate = mean_rates(torus).pericentres[0] / torus.place.units.time * 365.25 * ARCSECONDS
    n, gm = 2 * np.pi / (3.0965828 * 86400), 1.04 * 1.32712440018e20
    einstein = 3 * n * (n * gm) ** (2 / 3) / 299792458**2 / (1 - 0.0103**2)
    assert rate == pytest.approx(einstein * 365.25 * 86400 * ARCSECONDS + 0.15, rel=1e-3)
    assert np.ptp(torus.bounds.e[0]) < 2e-5


@pytest.mark.slow
def test_more_digits_never_move_a_torus_from_its_state():
    tori = [kamcore.find_torus(HD_187123, each, relativity=False) for each in (1e-10, 1e-20)]
    assert np.ptp(tori[0].bounds.e[0]) > 5e-3  # Newton's slow precession lets the outer planet act
    assert tori[1].error <= 1e-20 and max(torus.place.distance for torus in tori) < 1e-13


def near_kozai(**settings):
    keys = "mass", "period", "e", "w", "mean_anomaly", "inclination", "node"
    rows = ("1 Mjup", "40 d", 0.1, 30, 20, 90, 0), ("2 Mjup", "1500 d", 0.2, 140, 200, 90, 35)
    planets = {
        name: dict(zip(keys, row, strict=True)) for name, row in zip("bc", rows, strict=True)
    }
    settings |= {"source": "elements", "star_mass": "1 Msun", "periods": "osculating"}
    return settings | {"planets": planets}


@pytest.mark.slow
def test_inclinations_in_a_dict_are_kept():
    torus = kamcore.find_torus(near_kozai())
    least, greatest = np.degrees(torus.bounds.mutual_inclination)
    assert 33 < least < 35 < greatest < 37 and torus.place.distance < 1e-9
    assert np.ptp(torus.bounds.e[0]) > 0.07  # In one plane it would be 0.056.


def test_a_secular_line_is_not_taken_for_its_companion():
    """Without relativity the two perihelia turn together, 80 times slower than the node. A run of
    a few nodal periods shows only the companion 2 s - g of the inner planet's line."""
    measured, _ = extract_parameters(ElementsSettings(**near_kozai(relativity=False)))
    *_, apsidal, nodal = map(float, measured.omega)
    assert 0 < apsidal < nodal / 50
    assert measured.analysis.duration > 6 * 2 * np.pi / apsidal


@pytest.mark.parametrize("digits", [-6, 6])
def test_rotors_in_other_units_have_the_same_torus(rotors_torus, digits):
    torus = kamcore.find_torus(
        {
            "source": "hamiltonian",
            "function": "kamcore.models.rotors:hamiltonian",
            "parameters": {"epsilon": f"1e{2 * digits - 2}"},
            "omega": [f"1e{digits}", f"(1 + sqrt(5)) / 2 * 1e{digits}"],
        }
    )
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (20, 2))
    scales = np.repeat([1, 10.0**digits], 2)[:, None]
    expected = rotors_torus.at(rotors_torus.theta_of(angles))
    assert torus.error <= 1e-10
    assert torus.at(torus.theta_of(angles)) / scales == pytest.approx(expected, abs=1e-8)
