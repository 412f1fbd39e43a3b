import json
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from kamcore.config.loading import read_experiment
from kamcore.pipeline.first_torus import continue_mu, estimate_g0
from kamcore.pipeline.parameters import extract_parameters
from kamcore.proof.certificate import Certificate
from kamcore.reports.summarizing import findings, summarize, transits
from kamcore.reports.timing_variations import plot_timing_variations
from kamcore.torus.frequency import Frequency
from kamcore.torus.means import mean_rates

DAYS = 365.2568983  # in 2 pi units of time, for the Sun and the au
VERDICT_KEYS = "holds reason margin_digits binding thresholds errors rho distance"
RELEASED_KEYS = {
    "": "source model names mu masses omega total_angular_momentum star_mass time_unit_days units "
    "origin assumptions warnings error grid mean_G precession frequency strip_width verdicts "
    "cross_check comparison found to_prove",
    "frequency": "omega shift gamma tau exact",
    "frequency.exact": "radicand rows",
    "verdicts": "as_published strip proof",
    "verdicts.as_published": VERDICT_KEYS,
    "verdicts.strip": VERDICT_KEYS,
    "cross_check": "holds distance largest_difference relative_difference tolerance",
    "comparison": "group quantity ours published difference tolerance met",
    "found": "planets separation_au mutual_inclination_degrees secular_period_years "
    "solar_mass_assumed node_arcsec_per_year resonance distance_from_state",
    "found.planets": "name period_years precession_arcsec_per_year a_au e",
    "to_prove": "experiment config",
}


def test_the_summary_keeps_its_released_keys(paper_summary):
    for path, keys in RELEASED_KEYS.items():
        node = paper_summary.to_json()
        for key in filter(None, path.split(".")):
            node = node[key][0] if isinstance(node[key], list) else node[key]
        assert set(keys.split()) <= node.keys(), path


def test_the_summary_of_planets(paper_run, paper_summary):
    torus = paper_run.torus
    summary = json.loads(json.dumps(paper_summary.to_json(), allow_nan=False))
    assert paper_run.parameters.to_json().items() <= summary.items()
    assert (summary["error"], summary["grid"]) == (torus.error, list(torus.grid))
    assert Frequency.from_json(summary["frequency"]["exact"]) == torus.frequency
    (mean,) = summary["mean_G"]
    assert abs(Decimal(mean) - Decimal("2.17657418883872689352")) < 1000 * torus.error
    inner, outer = map(float, summary["precession"])
    assert outer == pytest.approx(torus.precession, rel=1e-9)
    assert inner - outer == pytest.approx(float(summary["omega"][2]), rel=1e-8)
    assert summary["verdicts"]["proof"] is None
    for name in "as_published", "strip":
        assert summary["verdicts"][name]["holds"] is False
        assert "digits are missing" in summary["verdicts"][name]["reason"]


def test_the_summary_of_a_hamiltonian_takes_its_proof_from_the_certificate(rotors_run):
    certificate = Certificate.model_construct(
        holds=False, reason="The grid is too coarse.", bounds={}
    )
    summary = summarize(replace(rotors_run, certificate=certificate)).to_json()
    assert summary["mean_G"] == summary["precession"] == []
    assert summary["comparison"] is summary["verdicts"]["as_published"] is None
    assert summary["verdicts"]["proof"] == {"holds": False, "reason": "The grid is too coarse."}


@pytest.fixture(scope="module")
def found(paper_solution, paper_parameters):
    return findings(paper_solution[0], paper_parameters)


@pytest.fixture(scope="module")
def integrated(paper_solution, found):
    """The times in years, and a, e, l and pomega by planet, from rebound over 4 secular periods."""
    simulation, rows, years = paper_solution[0].simulation(0), [], []
    simulation.integrator, simulation.dt = "whfast", 1.5
    while not years or years[-1] < 4 * found.secular_period_years:
        years.append(simulation.t / (2 * np.pi) * DAYS / 365.25)
        rows.append([[o.a, o.e, o.l, o.pomega] for o in simulation.orbits()])
        simulation.steps(23)
    return np.array(years), np.transpose(rows, (1, 2, 0))


def test_the_findings_are_those_of_an_integration(found, integrated):
    years, elements = integrated
    for planet, (a, e, longitude, pomega) in zip(found.planets, elements, strict=True):
        rate = np.polyfit(years, np.unwrap(longitude), 1)[0]
        assert planet.period_years == pytest.approx(2 * np.pi / rate, rel=5e-6)
        rate = 3600 * np.degrees(np.unwrap(pomega)[-1] - pomega[0]) / years[-1]
        assert planet.precession_arcsec_per_year == pytest.approx(rate, rel=0.01)
        assert planet.a_au == pytest.approx((a.min(), a.max()), abs=1e-3)
        assert planet.e == pytest.approx((e.min(), e.max()), abs=1e-3)
    apsides = np.unwrap(elements[1, 3] - elements[0, 3])
    assert apsides[-1] - apsides[0] == pytest.approx(4 * 2 * np.pi, rel=0.02)


def test_a_lighter_star_slows_the_motion(paper_solution, paper_parameters, found):
    parameters = paper_parameters.model_copy(update={"time_unit_days": 2 * DAYS / (2 * np.pi)})
    slow = findings(paper_solution[0], parameters)
    assert found.solar_mass_assumed and not slow.solar_mass_assumed
    assert slow.planets[0].period_years == pytest.approx(2 * found.planets[0].period_years)


def test_apsides_that_librate_precess_together(paper_solution):
    torus = paper_solution[0]
    coefficients = torus.coefficients.copy()
    coefficients[0, 2, abs(torus.floats[2]).argmax()] *= 0.5  # Saturn then follows Jupiter's mode
    rates = mean_rates(replace(torus, coefficients=coefficients))
    assert rates.pericentres[0] == rates.pericentres[1] == pytest.approx(rates.secular[0])


def findings_of(system):
    parameters, orbit = extract_parameters(read_experiment({"system": system}).system)
    torus = continue_mu(parameters, estimate_g0(parameters), orbit)[0]
    return torus, parameters, findings(torus, parameters)


def test_a_transiting_pair_varies_with_the_super_period():
    """Lithwick, Xie and Wu 2012 give the period and, for circular orbits, the amplitudes."""
    orbit = {"mass": "5 Mearth", "e": "0.002", "periastron": "0 deg", "mean_longitude": "0 deg"}
    planets = {"b": orbit | {"P": "10 d", "i": 89}, "c": orbit | {"P": "20.9 d", "i": 87}}
    torus, parameters, found = findings_of(
        {"source": "elements", "planets": planets, "periods": "osculating", "plane": "keep"}
    )
    (inner,), (P_b, P_c) = found.timing_variations, torus.periods
    assert inner.name == "b"  # The outer planet misses the star.
    assert inner.period_days == pytest.approx(1 / abs(2 / P_c - 1 / P_b), rel=1e-3)
    offset = P_c / P_b / 2 - 1
    amplitude = P_b * 5 * 3.003e-6 / (np.pi * 2 ** (2 / 3) * offset) * (1.190 - 2.20 * offset)
    assert inner.amplitude_minutes == pytest.approx(1440 * amplitude, rel=0.15)
    figure = plot_timing_variations(transits(torus, parameters), ["star", "b", "c"]).figure
    minutes = figure.axes[0].lines[0].get_ydata()
    assert np.ptp(minutes) / 2 == pytest.approx(inner.amplitude_minutes, rel=0.25)


def test_a_moon_is_reported_in_au_and_with_its_inequalities():
    system = {"source": "spk", "bodies": ["Earth", "Moon"], "plane": "rotate", "relativity": False}
    found = findings_of(system)[2]
    assert found.hierarchy == "Moon orbits Earth, and together they orbit Sun"
    assert [np.mean(orbit.a_au) for orbit in found.planets] == pytest.approx(
        [0.002565, 1], rel=1e-3
    )
    evection = found.inequalities[1]
    assert (evection.argument, evection.name) == ("2D − l", "evection")
    assert evection.period_days == pytest.approx(31.812, rel=1e-3)
    assert not found.timing_variations
