from dataclasses import replace

import numpy as np
import pytest

from kamcore.checks.cross_check import compare_with_integration
from kamcore.dynamics.first_guess import fit_torus
from kamcore.solver.convergence import Newton
from kamcore.sources.system_settings import ElementsSettings
from kamcore.stages.checking import cross_check
from kamcore.stages.parameters import extract_parameters
from kamcore.torus.frequency import Frequency
from kamcore.torus.store import fingerprint


def measured(**planets):
    keys = "mass", "period", "eccentricity", "periastron"
    typed = {name: dict(zip(keys, text.split(", "), strict=True)) for name, text in planets.items()}
    return extract_parameters(
        ElementsSettings(source="elements", planets=typed, periods="osculating")
    )


@pytest.fixture(scope="module")
def hierarchical():
    parameters = measured(b="0.1 Mjup, 40 d, 0.2, 50", c="0.6 Mjup, 1947 d, 0.05, 0")
    assert parameters.analysis.method == "averaged"
    return fit_torus(parameters.problem[0], parameters)[0], parameters


def test_the_torus_of_an_averaged_orbit_passes_through_the_state_and_follows_rebound(hierarchical):
    check = cross_check(*hierarchical)
    assert check.distance < 1e-7
    assert check.holds
    assert check.relative_difference < 1e-7
    assert np.shape(check.differences) == (2, len(check.times))


def test_an_interrupted_fit_repeats_one_step_for_the_same_bits(hierarchical, tmp_path, monkeypatch):
    torus, parameters = hierarchical
    step, steps = Newton.step, []

    def count_and_stop_once(*arguments):
        steps.append(arguments)
        if len(steps) == 5:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Newton, "step", count_and_stop_once)
    with pytest.raises(KeyboardInterrupt):
        fit_torus(parameters.problem[0], parameters, tmp_path)
    assert fingerprint(fit_torus(parameters.problem[0], parameters, tmp_path)[0]) == fingerprint(
        torus
    )
    assert len(steps) == len(list(tmp_path.iterdir())) + 1


def test_without_a_state_any_point_of_the_torus_is_followed(hierarchical):
    check = compare_with_integration(hierarchical[0])
    assert (check.distance, check.holds) == (None, True)


def test_the_cross_check_fails_for_a_wrong_frequency_and_sees_a_moved_state(hierarchical):
    torus, parameters = hierarchical
    wrong = Frequency.from_floats(torus.frequency.floats * [1 + 1e-8, 1, 1])
    assert not compare_with_integration(replace(torus, frequency=wrong)).holds
    moved = parameters.state.arrays * [[[1.001]], [[1]]]
    assert compare_with_integration(torus, moved).distance > 1e-5


def test_librating_apsides_are_fitted_from_the_n_body_orbit():
    parameters = measured(b="0.5 Mjup, 100 d, 0.03, 10", c="1.5 Mjup, 343 d, 0.05, 0")
    assert (parameters.apsides, parameters.analysis.method) == ("librate", "n-body")
    torus, record = fit_torus(parameters.problem[0], parameters)
    assert record.frequency_change == pytest.approx([0, 0, 0], abs=1e-5)
    check = cross_check(torus, parameters)
    assert check.distance < 1e-7
    assert check.relative_difference < 1e-7


def test_a_user_hamiltonian_is_checked_against_its_own_field(rotors_torus):
    check = compare_with_integration(rotors_torus)
    assert (check.integrator, check.holds) == ("scipy DOP853", True)
    assert not compare_with_integration(
        replace(rotors_torus, coefficients=rotors_torus.coefficients * 1.0001)
    ).holds
