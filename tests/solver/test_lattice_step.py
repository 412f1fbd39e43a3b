"""The step on lattices, against the same step on a grid and against integrations."""

from dataclasses import replace

import numpy as np
import pytest

import kamcore
from kamcore.checks.cross_check import compare_with_integration
from kamcore.fourier.modes import summed
from kamcore.solver.cohomology import DivisorCutoff
from kamcore.solver.grid_step import GridLinearization
from kamcore.solver.guess_correction import sampled_error
from kamcore.solver.lattice_cohomology import Cutoff
from kamcore.solver.lattice_step import LatticeLinearization
from kamcore.solver.newton import float_residual

ROTORS = """
import numpy as np

def hamiltonian(q, p, epsilon):
    couplings = np.cos(q[:-1] - q[1:]).sum() + np.cos(3 * q[0] + 2 * q[3])
    return p @ p / 2 + epsilon * (couplings + np.cos(q[1]) * np.cos(q[2]) * np.cos(q[4]))
"""


def test_a_step_on_lattices_is_the_step_on_a_grid(rotors_torus):
    rough = replace(rotors_torus.truncated(1e-4), grid=(64, 64))
    on_grid = GridLinearization(rough)
    expected = on_grid.correction(float_residual(rough), DivisorCutoff(1e-14), 1e-14).delta_K
    modes = np.transpose(on_grid.points.modes_at(np.unravel_index(expected.positions, (64, 64))))
    sparse = LatticeLinearization(rough)
    found = sparse.correction(float_residual(rough, points=sparse.points), Cutoff(), False)
    np.testing.assert_allclose(sparse.mean_torsion, on_grid.mean_torsion, atol=1e-10)
    both = np.vstack([modes, found.modes]), np.hstack([expected.values, -found.delta_K])
    # The two differ by terms of second order in the error.
    assert abs(summed(*both)[1]).max() < 1e-2 * abs(expected.values).max()


def test_five_rotors_are_continued_on_lattices(tmp_path):
    (tmp_path / "five.py").write_text(ROTORS)
    system = {
        "source": "hamiltonian",
        "function": f"{tmp_path / 'five.py'}:hamiltonian",
        "parameters": {"epsilon": "0.001"},
        "omega": ["1", "1.41421356237", "2.23606797749", "3.14159265358", "4.35889894354"],
    }
    torus = kamcore.find_torus(system, 1e-11)
    assert torus.is_sparse and torus.error < 1e-11 and sampled_error(torus) < 2e-11
    assert compare_with_integration(torus).relative_difference < 1e-8


@pytest.mark.slow
def test_three_planets_of_given_frequencies_are_continued_on_lattices():
    system = {"source": "explicit", **three_planets_by_their_frequencies()}
    torus = kamcore.find_torus(system, 1e-9)
    assert torus.is_sparse and compare_with_integration(torus).relative_difference < 1e-6
    assert torus.frequency.floats == pytest.approx(np.array(system["omega"], float), abs=1e-12)


def three_planets_by_their_frequencies():
    planets = {
        name: {"mass": "10 Mearth", "period": period, "eccentricity": e, "periastron": angle}
        | {"mean_longitude": 100}
        for name, period, e, angle in [
            ("b", "400 d", "0.02", 40),
            ("c", "3753 d", "0.02", 160),
            ("d", "34810 d", "0.02", 280),
        ]
    }
    torus = kamcore.find_torus({"source": "elements", "planets": planets}, relativity=False)
    model = torus.model.to_json()
    omega = [f"{rate:.17g}" for rate in torus.frequency.floats]
    return {key: model[key] for key in ("mu", "masses", "total_angular_momentum")} | {
        "omega": omega
    }
