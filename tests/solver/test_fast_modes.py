from dataclasses import replace

import numpy as np

import kamcore
from kamcore.fourier.grid import Grid
from kamcore.fourier.modes import summed
from kamcore.solver.fast_modes import FastModes
from kamcore.solver.newton import float_residual
from tests.test_three_bodies import triple


def test_a_disturbance_of_the_fast_modes_is_undone():
    torus = kamcore.find_torus(triple(2e-4, 3e-4, 5.3, 0.06, 0.04, 0))
    fast, grid = FastModes(torus), Grid(torus.grid)
    is_fast = fast.includes(torus.modes)
    assert 0.3 < is_fast.mean() < 1
    noise = 1e-8 * np.random.default_rng(5).normal(size=torus.floats.shape) * is_fast
    noise *= abs(torus.floats).max(axis=0) > 1e-7
    disturbed = replace(torus, coefficients=(torus.floats + noise)[None])

    error = grid.series(*float_residual(disturbed))[:, *torus.modes.T]
    modes, delta_K = fast.solve(torus.modes, error)
    left = summed(np.vstack([torus.modes, modes]), np.hstack([noise, delta_K]))[1]
    assert np.linalg.norm(left) < 0.05 * np.linalg.norm(noise)
