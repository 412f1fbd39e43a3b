from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import rebound

import kamcore
from benchmarks.reach import largest_gap
from kamcore import NoTorus
from kamcore.checks.cross_check import compare_with_integration
from kamcore.dynamics import initial_guess, integrations, orbit_store
from kamcore.dynamics.nbody import stroboscope
from kamcore.dynamics.section import swept_by_flow
from kamcore.dynamics.torus_search import TorusSearch
from kamcore.models.ellipses import State
from kamcore.pipeline.first_torus import continue_mu, estimate_g0
from kamcore.pipeline.parameters import extract_parameters
from kamcore.pipeline.refining import cross_check
from kamcore.solver.constrained_iteration import ConstrainedNewton
from kamcore.sources.system_settings import ElementsSettings
from kamcore.torus.frequency import Frequency
from kamcore.torus.store import fingerprint

ORBITS = {}  # the long orbit of each system here, by its masses


def measured(**planets):
    keys = "mass", "period", "eccentricity", "periastron", "inclination"
    typed = {
        name: dict(zip(keys, text.split(", "), strict=False)) for name, text in planets.items()
    }
    settings = ElementsSettings(
        source="elements", planets=typed, periods="osculating", missing="zero", plane="rotate"
    )
    parameters, orbit = extract_parameters(settings)
    ORBITS[tuple(parameters.masses)] = orbit
    return parameters


def solve(parameters, **options):
    orbit = ORBITS[tuple(parameters.masses)]
    return continue_mu(parameters, estimate_g0(parameters), orbit, **options)


@pytest.fixture(scope="module")
def hierarchical():
    parameters = measured(b="0.1 Mjup, 40 d, 0.2, 50, 3", c="0.6 Mjup, 1947 d, 0.05, 0, 0")
    assert parameters.analysis.method == "averaged"
    return solve(parameters)[0], parameters


@pytest.fixture(scope="module")
def close():
    return measured(b="2.5 Mjup, 100 d, 0.03, 10", c="3 Mjup, 343 d, 0.05, 0")


@pytest.fixture(scope="module")
def close_solution(close):
    return solve(close)


@pytest.fixture(scope="module")
def close_section(close):
    """The section that is fitted from rates that are off by half a turn over the orbit."""
    model, duration = close.problem[0], close.analysis.duration
    state = State.from_canonical(model, *close.state.arrays)
    off = np.array(close.omega, float) + [3 / duration, 0, 0]
    sample = partial(stroboscope, state, duration)
    return initial_guess.orbit_section(model, sample, off, close.analysis)


def test_the_torus_of_an_averaged_orbit_passes_through_the_state_and_follows_rebound(hierarchical):
    check = cross_check(*hierarchical)
    assert check.distance < 1e-9
    assert check.holds
    assert check.relative_difference < 1e-7
    assert np.shape(check.differences) == (2, len(check.times))


def test_an_interrupted_fit_repeats_one_step_for_the_same_bits(hierarchical, tmp_path, monkeypatch):
    torus, parameters = hierarchical
    step, steps = ConstrainedNewton.step, []

    def count_and_stop_once(newton, iterate):
        steps.append(len(iterate.history))
        if len(steps) == 3:
            raise KeyboardInterrupt
        return step(newton, iterate)

    monkeypatch.setattr(ConstrainedNewton, "step", count_and_stop_once)
    with pytest.raises(KeyboardInterrupt):
        solve(parameters, restart=tmp_path)
    again = solve(parameters, restart=tmp_path)[0]
    assert (fingerprint(again), again.place) == (fingerprint(torus), torus.place)
    assert steps[:4] == [0, 1, 2, 2]


def test_without_a_state_any_point_of_the_torus_is_followed(hierarchical):
    check = compare_with_integration(replace(hierarchical[0], place=None))
    assert (check.distance, check.holds) == (None, True)


def test_the_cross_check_fails_for_a_wrong_frequency_and_sees_a_moved_state(hierarchical):
    torus, parameters = hierarchical
    wrong = Frequency.from_floats(torus.frequency.floats * [1 + 1e-8, 1, 1])
    assert not compare_with_integration(replace(torus, frequency=wrong)).holds
    moved = parameters.state.arrays * [[[1.001]], [[1]]]
    assert compare_with_integration(torus, moved).distance > 1e-5


def test_librating_apsides_are_fitted_from_the_n_body_orbit_in_delaunays_angles(
    close, close_solution
):
    assert (close.apsides, close.analysis.method) == ("librate", "n-body")
    torus, route = close_solution
    assert route.frequency_change == pytest.approx([0, 0, 0], abs=1e-5)
    assert torus.frequency.floats == pytest.approx(np.array(close.omega, float), rel=1e-5)
    check = cross_check(torus, close)
    assert check.distance < 1e-9
    assert check.relative_difference < 1e-7


def test_errors_in_the_rates_or_in_the_section_do_not_spoil_the_guess(close, close_section):
    model, section = close.problem[0], close_section
    assert section.series.misfit < 1e-6
    rough = replace(section.series, coefficients=section.series.coefficients * (1 + 1e-5))
    embedding = swept_by_flow(model, replace(section, series=rough), np.inf)
    sizes, fast = abs(embedding.coefficients).max(axis=0), abs(embedding.modes[:, 0])
    assert sizes[fast > 0.9 * fast.max()].max() < 1e-9


def test_a_guess_that_would_not_fit_in_the_memory_is_refused(close, close_section):
    omega = np.array(close.omega, float)
    with pytest.raises(NoTorus, match="first guess alone needs") as failure:
        initial_guess.from_section(close.problem[0], close_section, omega, close.analysis, 1e5)
    assert failure.value.kind == "memory"


@pytest.mark.parametrize("failures", [1, 2])
def test_an_asymmetric_guess_counts_only_when_a_longer_orbit_repeats_it(
    close, close_section, close_solution, failures, monkeypatch
):
    calls = []

    def asymmetric_at_first(*arguments):
        calls.append(arguments)
        if len(calls) <= failures:
            raise NoTorus("No.", "asymmetric")
        return close_solution[0]

    monkeypatch.setattr(initial_guess, "orbit_section", lambda *_: close_section)
    monkeypatch.setattr(initial_guess, "from_section", asymmetric_at_first)
    with pytest.raises(NoTorus, match="No.") if failures == 2 else nullcontext():
        assert solve(close)[1].steered
    assert len(calls) == 2


@pytest.fixture
def beyond_averaging(close, monkeypatch):
    def fail(*_):
        raise NoTorus("No.")

    monkeypatch.setattr("kamcore.dynamics.initial_guess.from_averaging", fail)
    averaged = close.analysis.model_copy(update={"method": "averaged"})
    return close.model_copy(update={"analysis": averaged})


def test_where_the_averaged_guess_fails_the_n_body_orbit_takes_over(beyond_averaging):
    assert solve(beyond_averaging)[1].orbit == "n-body"


def test_an_averaged_guess_next_to_a_resonance_needs_no_n_body_orbit(monkeypatch):
    """Terms of second order shift the mean longitudes of this pair by nearly a radian."""
    monkeypatch.delattr(integrations, "nbody_fallback")
    simulation = rebound.Simulation()
    simulation.add(m=1)
    simulation.add(m=7e-5, P=2 * np.pi, e=0.066, pomega=4, l=3.5)
    simulation.add(m=6e-5, P=2 * np.pi * 6.012, e=0.228, pomega=5.8, l=3.6)
    simulation.move_to_com()
    assert largest_gap(kamcore.find_torus(simulation), simulation) < 1e-6


def test_an_orbit_that_would_be_too_long_is_not_fitted(beyond_averaging, monkeypatch):
    for name in "LONGEST_RUN", "CHAOS_TEST_RUN":
        monkeypatch.setattr(integrations, name, 2000)
    with pytest.raises(NoTorus, match=r"^No\. .*solver's limit"):
        solve(beyond_averaging)


def test_a_lack_of_memory_is_reported_as_the_solvers_limit_in_the_coplanar_approximation(
    hierarchical, monkeypatch
):
    monkeypatch.setattr(integrations, "CHAOS_TEST_RUN", 10_000)
    with pytest.raises(
        NoTorus, match=r"GB.*no chaos.*solver's limit.*flattened.*plane: keep"
    ) as error:
        solve(hierarchical[1], memory=10**8)
    assert error.value.kind == "memory"
    assert any("3" in text and "plane: keep" in text for text in hierarchical[1].warnings)


@pytest.mark.slow
def test_where_no_torus_passes_through_a_libration_the_nearest_is_given_if_asked_for(monkeypatch):
    parameters = measured(b="1 Mjup, 30 d, 0.2, 0", c="3 Mjup, 61 d, 0.03, 0")
    from_orbit, calls = TorusSearch._from_orbit, []

    def fail_at_first(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 1:
            raise NoTorus("No.")
        return from_orbit(*arguments, **options)

    monkeypatch.setattr(integrations, "CHAOS_TEST_RUN", 10_000)
    monkeypatch.setattr(TorusSearch, "_from_orbit", fail_at_first)
    with pytest.raises(NoTorus, match="2:1 resonance.*With `nearest`"):
        solve(parameters)
    calls.clear()
    torus, route = solve(parameters.model_copy(update={"nearest": True}))
    check = cross_check(torus, parameters)
    assert "the nearest one" in torus.warnings[-1]
    assert route.steered is False and str(torus.resonance) == "2:1"
    assert check.holds and 1e-6 < check.distance < 1e-2 and 1e-6 < torus.place.distance < 1e-2


def test_a_user_hamiltonian_is_checked_against_its_own_field(rotors_torus):
    check = compare_with_integration(rotors_torus)
    assert (check.integrator, check.holds) == ("scipy DOP853", True)
    bent = replace(rotors_torus, coefficients=rotors_torus.coefficients * 1.0001)
    assert not compare_with_integration(bent).holds


def test_a_stored_orbit_gives_the_same_torus_and_is_not_integrated_again(
    close, close_solution, tmp_path, monkeypatch
):
    expected = fingerprint(close_solution[0])
    orbit_store.write(ORBITS[tuple(close.masses)], tmp_path / "orbit.zarr")
    orbit = orbit_store.read(tmp_path / "orbit.zarr")
    monkeypatch.delattr("kamcore.dynamics.nbody._sample")
    assert fingerprint(continue_mu(close, estimate_g0(close), orbit)[0]) == expected
