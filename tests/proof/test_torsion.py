import numpy as np
import pytest

from kamcore.proof import torsion
from kamcore.proof.candidate import Candidate, Chart
from kamcore.proof.torsion import bound_torsion, enclose_torsion, widened
from kamcore.proof.tuning.estimate import Samples
from kamcore.solver.grid_step import GridLinearization


@pytest.fixture(autouse=True)
def without_the_inverse(monkeypatch):
    """On a coarse grid there is none."""
    monkeypatch.setattr(torsion, "bound_inverse", lambda _: None)


def enclosed(candidate, inner, width, size):
    sizes = [bound_torsion(candidate, widened(inner, axis, width), 0.01) for axis in range(2)]
    return enclose_torsion(candidate, inner, (width, width), sizes, (size, size))


def test_the_aliasing_covers_a_coarse_grid(rotors):
    fine, coarse = (enclosed(Candidate(rotors), (0, 0), 1, n).mean for n in (40, 2))
    assert abs(fine - GridLinearization(rotors).mean_torsion[..., None]).max() < 1e-10
    assert np.all(abs(coarse.mean(axis=2) - fine.mean(axis=2)) > 1e-6)
    assert np.all((coarse[..., 0] < fine[..., 0]) & (fine[..., 1] < coarse[..., 1]))


def test_the_mean_follows_the_basis_and_ignores_the_scales(rotors):
    chart = Chart(np.array([[2, 1], [0, -1]]), np.array([1, -1]))
    inverse = np.linalg.inv(chart.basis)
    expected = inverse @ GridLinearization(rotors).mean_torsion @ inverse.T
    found = enclosed(Candidate(rotors, chart), (0, 0), 0.5, 80).mean
    assert abs(found - expected[..., None]).max() < 1e-9


@pytest.mark.parametrize(("size", "excess"), [(64, 2), (4, np.inf)])
def test_the_root_mean_square_is_above_that_of_samples_on_the_strip(refined_rotors, size, excess):
    candidate, inner = Candidate(refined_rotors("0.03", 1e-12)), (0.4, 0.2)
    corners = (np.array([[0.4, height]]) for height in (0.2, -0.2))
    sampled = np.maximum(*(Samples(candidate.torus, y).torsion(candidate.chart) for y in corners))
    bound = enclosed(candidate, inner, 0.9, size).rms
    assert np.all((0.99 * sampled < bound) & (bound < excess * sampled))
    assert np.isinf(enclosed(candidate, inner, 0.3, size).rms).all()
