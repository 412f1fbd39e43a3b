"""Compare the step in slabs with the step on the whole grid."""

import numpy as np
import pytest

from kamcore.fourier.slabs import Slabs
from kamcore.models.structure import EVEN, ODD
from kamcore.solver.cohomology import DivisorCutoff
from kamcore.solver.grid_step import GridLinearization
from kamcore.solver.newton import float_residual
from kamcore.solver.slab_newton import (
    SlabLinearization,
    _cancellation_rounding,
    _to_sparse_series,
    residual_slabs,
)
from kamcore.torus import truncation


def dense(terms, grid):
    series = np.zeros((len(grid), np.prod(grid)))
    series[:, terms.positions] = terms.values
    return series


@pytest.mark.parametrize("system", ["rotors", "planets"])
def test_both_steps_give_the_same_correction(system, rotors_torus, paper_solution):
    torus = rotors_torus if system == "rotors" else paper_solution[0]
    grid, cutoff = torus.grid, DivisorCutoff(1e-12, octaves=10)
    torus = truncation.on_grid(torus.truncated(1e-5), grid)
    whole = GridLinearization(torus).correction(float_residual(torus), cutoff, 0)
    error = residual_slabs(torus, 2).error
    by_slabs = SlabLinearization(torus, grid).correction(error, cutoff, 0)
    expected, found = dense(whole.delta_K, grid), dense(by_slabs.delta_K, grid)
    assert abs(found - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.parametrize("grid", [(40, 36, 48), (20, 18, 24, 28)])
def test_the_rounding_of_a_correction_is_measured_in_the_corners(grid):
    d, extent = len(grid), np.array(grid) // 2 - 1
    modes = np.indices(2 * extent + 1).reshape(d, -1).T - extent
    random, radii = np.random.default_rng(0), np.linalg.norm(modes / extent, axis=1)

    def kept(level):
        sizes = 1e-30**radii + level * random.normal(size=(d, len(modes)))
        change = Slabs.from_coefficients(
            grid, [ODD] * d + [EVEN] * d, modes, np.tile(sizes, (2, 1))
        )
        return len(_to_sparse_series(change, _cancellation_rounding(change)).positions)

    real = np.count_nonzero(1e-30**radii > 1e-15)
    assert real <= kept(1e-17) < 0.15 * len(modes)
    assert kept(1e-10) > 0.99 * len(modes)  # too large to be rounding
