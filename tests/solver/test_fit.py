import numpy as np
import pytest

from kamcore.solver.fit import fit_series


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_sparse_series_is_recovered_from_scattered_samples(dimension):
    random = np.random.default_rng(1)
    modes = np.unique(random.integers(-12, 13, (20, dimension)), axis=0)
    coefficients = random.normal(size=(2, len(modes))) * np.logspace(0, -6, len(modes))
    theta, elsewhere = random.uniform(0, 2 * np.pi, (2, 2000, dimension))
    found_modes, found = fit_series(theta, coefficients @ np.exp(1j * modes @ theta.T))
    expected = coefficients @ np.exp(1j * modes @ elsewhere.T)
    assert found @ np.exp(1j * found_modes @ elsewhere.T) == pytest.approx(expected, abs=1e-8)
