from dataclasses import replace

import numpy as np
import pytest
import rebound

import kamcore
from kamcore.proof import torsion
from kamcore.proof.candidate import Candidate, Chart
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.interpolation import enclose_on_grid
from kamcore.proof.parameters import widths
from kamcore.proof.tuning import estimate as tuning
from kamcore.proof.tuning.enclosure_search import LEAST_WORK
from kamcore.proof.tuning.search import ParameterSearch
from kamcore.solver.grid_step import GridLinearization


def torus_of(star, *planets):
    simulation = rebound.Simulation()
    simulation.add(m=star)
    for planet in planets:
        simulation.add(**planet)
    return kamcore.find_torus(simulation)


def wide_pair(inner, outer):
    return torus_of(
        0.9,
        {"m": inner, "a": 1, "e": 0.01},
        {"m": outer, "a": 6.3, "e": 0.008, "pomega": 2, "l": 1},
    )


@pytest.mark.slow
@pytest.mark.parametrize("masses", [(3e-5, 5e-5), (3e-6, 3e-6)])
def test_a_light_wide_pair_is_proved(masses):
    proof = kamcore.prove(wide_pair(*masses))
    assert proof.holds, proof.reason


def test_the_chart_keeps_the_weak_twist_of_a_light_wide_pair_above_the_rounding():
    torus = wide_pair(3e-5, 5e-5)
    chosen = tuning.estimate(torus).chart
    inverse = np.linalg.inv(GridLinearization(torus).mean_torsion)
    predicted = tuning.TorsionRounding(torus, tuning.Samples(torus, np.zeros((1, 3))), inverse)

    def enclosed(chart):
        candidate, radii = Candidate(torus, chart), np.zeros((3, 3))
        entries = enclose_on_grid(candidate, torsion.torsion_tape(candidate), (4, 4, 4), 1e-16)
        radii[np.triu_indices(3)] = [entry.mean_radius for entry in entries]
        loop = abs(chart.basis.T @ inverse @ chart.basis) @ np.maximum(radii, radii.T)
        return abs(np.linalg.eigvals(loop)).max()

    mixing = Chart(np.linalg.inv(torus.frame).T.round().astype(int), np.zeros(3, int))
    assert enclosed(chosen) < 0.2 and enclosed(mixing) > 1
    for chart in chosen, mixing:
        assert 0.2 < predicted(chart) / enclosed(chart) < 5


@pytest.mark.slow
def test_the_hessian_of_a_light_eccentric_pair_is_covered():
    """Its Hessian hardly grows at radii that reach the singularities of the attraction."""
    torus = torus_of(
        1,
        {"m": 2.709e-4, "P": 2 * np.pi, "e": 0.2057, "pomega": 2.617, "l": 5.993},
        {"m": 7.4e-4, "P": 26.054, "e": 0.2347, "pomega": 3.868, "l": 5.185},
    )
    expected = tuning.estimate(torus)
    search = ParameterSearch(Enclosures(Candidate(torus, expected.chart)), expected)
    strip = expected.strips[0]
    inner, bounds = widths(strip.bounds.rho, expected.aspect), strip.bounds
    radii, _ = search._hessian(strip, inner, LEAST_WORK)
    assert np.allclose(expected.chart.factors * radii, bounds.radii, rtol=0.01, atol=0)

    too_wide = replace(strip, bounds=bounds._replace(radii=4 * bounds.radii))
    assert np.all(np.less(search._hessian(too_wide, inner, LEAST_WORK)[0], np.multiply(2, radii)))
