"""Three and four planets, from a Simulation to their motion, against rebound."""

import json

import numpy as np
import pytest
import rebound

import kamcore
from benchmarks.reach import largest_gap, secular_gaps
from kamcore import parallel
from kamcore.dynamics.linear_guess import arc_of, linear_guess
from kamcore.models.relativity import add_relativity
from kamcore.pipeline.refining import refine
from kamcore.solver import sparse_iteration
from kamcore.solver.guess_correction import sampled_error
from kamcore.solver.iteration import Iterate
from kamcore.solver.sparse_iteration import SparseNewton
from kamcore.torus.means import mean_angular_momenta, mean_rates
from kamcore.torus.near_resonances import near_resonances

WIDE = (6e-5, 1, 0.03, 1), (2e-5, 3.17, 0.02, 2), (4e-5, 12.9, 0.025, 0.5)


def planets(*rows):
    """Each row has a mass, a period in inner ones, an eccentricity and a tilt in degrees."""
    simulation = rebound.Simulation()
    simulation.add(m=1)
    for i, (m, period, e, tilt) in enumerate(rows):
        angles = {"Omega": 2.1 * i, "omega": 0.7 + i, "M": 1.3 * i, "inc": np.radians(tilt)}
        simulation.add(m=m, P=2 * np.pi * period, e=e, **angles)
    simulation.move_to_com()
    return simulation


def coplanar(rows):
    return [(*row[:3], 0) for row in rows]


@pytest.fixture(scope="module")
def torus():
    return kamcore.find_torus(planets(*WIDE))


def test_three_inclined_planets_follow_rebound_as_closely_as_they_say(torus):
    gap = largest_gap(torus, planets(*WIDE))  # in units of the inner orbit, and not of each one's
    assert torus.dimension == 7 and torus.agreement.orbits == 1000
    assert torus.agreement.difference / 3 < gap < min(1e-6, 20 * torus.agreement.difference)
    assert "follows an N-body run to" in repr(torus)


def test_the_error_holds_at_other_points(torus):
    assert torus.error / 5 < sampled_error(torus) < 2 * torus.error < 1e-8


def test_the_bounds_hold_the_elements_and_are_nearly_reached(torus):
    elements, bounds = torus.elements(np.linspace(0, 1e10, 1500)), torus.bounds
    for values, (low, high) in (elements.a, bounds.a.T), (elements.e, bounds.e.T):
        assert np.all((low < values.min(axis=0)) & (values.max(axis=0) < high))
        assert np.all(np.ptp(values, axis=0) > 0.7 * (high - low))
    assert np.radians(1) < bounds.mutual_inclination[1] < np.radians(4)


def test_the_secular_frequencies_sum_to_nothing_as_herman_found(torus):
    rates = mean_rates(torus)
    assert rates.secular.min() > 0 > rates.nodal.max()
    assert abs(rates.secular.sum() + rates.nodal.sum()) < 0.02 * rates.secular.sum()


def test_the_mean_angular_momenta_are_those_of_a_sample(torus):
    x, y = torus.orbit(np.linspace(0, 1e10, 2000))
    sampled = np.linalg.norm(np.cross(x, y), axis=-1).mean(axis=0).cumsum()[:-1]
    assert np.array(mean_angular_momenta(torus, 9), float) == pytest.approx(sampled, rel=2e-5)


def test_a_given_tolerance_is_met_and_shows_resonances_of_three_planets():
    torus = kamcore.find_torus(planets(*coplanar(WIDE)), 1e-11)
    assert torus.error <= 1e-11 and sampled_error(torus) < 2e-11
    found, n = near_resonances(torus), mean_rates(torus).mean_motions
    assert {each.k for each in found} >= {(0, 1, -4), (1, -3, 0)}
    assert any(np.count_nonzero(each.k) == 3 for each in found)
    for each in found:
        assert 2 * np.pi / each.period == pytest.approx(abs(n @ each.k), abs=1e-4)


def test_a_store_keeps_the_motion_and_the_agreement(torus, tmp_path):
    torus.save(tmp_path / "torus.zarr")
    again = kamcore.load(tmp_path / "torus.zarr")
    assert again.agreement == torus.agreement
    assert np.array_equal(again.elements([1e6]), torus.elements([1e6]))


def test_no_proof_is_tried(torus):
    assert "more than two planets" in kamcore.prove(torus).reason


def test_other_cores_and_a_restart_give_the_same_bits(torus, tmp_path, monkeypatch):
    monkeypatch.setattr(sparse_iteration, "LARGEST_CHEAP_SIZE", 1 << 14)
    arc = arc_of(torus.model, np.array(torus.place.state))
    guess = Iterate(linear_guess(torus.model, arc, mean_rates(torus).mean_motions, torus.place))
    newton, correct = SparseNewton(None, arc=arc), SparseNewton._correct
    with parallel.threads(1):
        whole = newton.converge(guess).torus

    def killed(self, iterate, *arguments):
        if len(iterate.history) == 3:
            raise KeyboardInterrupt
        return correct(self, iterate, *arguments)

    with parallel.threads(3):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(SparseNewton, "_correct", killed)
            newton.converge(guess, tmp_path)
        resumed = newton.converge(guess, tmp_path).torus
    assert np.array_equal(whole.coefficients, resumed.coefficients)
    assert whole.frequency == resumed.frequency


def test_a_tolerance_that_is_missed_is_a_failure():
    with pytest.raises(kamcore.NoTorus, match="3e-13 needs at least") as failure:
        kamcore.find_torus(planets(*coplanar(WIDE)), 3e-13, memory="700MB")
    assert failure.value.kind == "memory"


def test_a_tolerance_beyond_float64_is_refused(torus):
    with pytest.raises(kamcore.NoTorus, match="float64, which cannot reach 1e-20"):
        refine(torus, 1e-20)


def test_a_resonant_chain_is_refused_by_name():
    simulation = rebound.Simulation()
    simulation.add(m=1)
    # These planets were captured by slow migration.
    for row in (
        (1, 0.0236, 0.615, 5.217),
        (2.03297, 0.0228, 1.247, 6.075),
        (4.11886, 0.005, 4.117, 3.6),
    ):
        simulation.add(m=5e-4, **dict(zip(("P", "e", "pomega", "l"), row, strict=True)))
    with pytest.raises(kamcore.NoTorus, match="2 and planet 3 are in the 2:1 .* chain") as failure:
        kamcore.find_torus(simulation)
    assert failure.value.kind == "resonance"


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows",
    [
        pytest.param([(*WIDE[0][:3], 1e-4), *coplanar(WIDE[1:])], id="a tilt of 1e-4 degrees"),
        pytest.param([(m, period, 0, 0) for m, period, *_ in WIDE], id="circles"),
        pytest.param([(1e-11, *WIDE[0][1:]), *WIDE[1:]], id="an asteroid"),
        pytest.param([(2e-5, 1, 0.02, 0), (3e-4, 130, 0.1, 0), (2e-4, 700, 0.05, 0)], id="a gap"),
        pytest.param([*WIDE, (1e-5, 41.3, 0.02, 1)], id="four in space"),
        pytest.param(WIDE[::-1], id="outer first"),
    ],
)
def test_unusual_systems_follow_rebound(rows):
    simulation = planets(*sorted(rows, key=lambda row: row[1]))
    if rows[0][1] > 1:
        given, simulation = simulation, rebound.Simulation()
        for i in 0, 3, 2, 1:
            simulation.add(given.particles[i].copy())
    torus = kamcore.find_torus(simulation)
    simulation.integrate(2000 * np.pi)
    pairs = zip(torus.simulation(simulation.t).particles, simulation.particles, strict=True)
    assert max(ours**theirs / max(1, *map(abs, theirs.xyz)) for ours, theirs in pairs) < 1e-5


@pytest.mark.slow
def test_relativity_is_in_the_motion():
    def simulation():
        result = planets(*coplanar(WIDE))
        add_relativity(result, 1e3)
        return result

    assert largest_gap(kamcore.find_torus(simulation()), simulation()) < 1e-6
    assert largest_gap(kamcore.find_torus(planets(*coplanar(WIDE))), simulation()) > 1e-3


@pytest.mark.slow
def test_the_elements_follow_rebound_for_a_secular_period(torus):
    orbits, e, inclination = secular_gaps(torus, planets(*WIDE))
    assert orbits > 1e5 and e < 1e-5 and inclination < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PSR B1257+12", "Kepler-51"])
def test_real_systems_follow_rebound(shared_data, name):
    record = json.loads((shared_data / "real_states.json").read_text())[name]
    simulation = rebound.Simulation()
    simulation.G = record["G"]
    for body in record["bodies"]:
        simulation.add(**body)
    assert largest_gap(kamcore.find_torus(simulation), simulation) < 1e-5
