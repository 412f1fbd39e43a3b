"""Compare functions that are stored by slabs with naive sums of sines and cosines."""

import numpy as np
import pytest

from kamcore.fourier import slabs
from kamcore.fourier.slabs import Slabs
from kamcore.models.structure import EVEN, ODD

GRIDS = [(12,), (8, 10), (6, 8, 12), (4, 6, 6, 8)]


def random_series(grid, seed=0):
    extent = np.array(grid) // 2 - 1
    box = np.indices(2 * extent + 1).reshape(len(grid), -1).T - extent
    random = np.random.default_rng(seed)
    modes = box[random.random(len(box)) < 0.6]
    return modes, random.normal(size=(2, len(modes)))


def naive(grid, modes, rows):
    """Return the values of an even and an odd function, slab by slab."""
    points = np.indices((grid[-1] // 2 + 1, *grid[:-1])).reshape(len(grid), -1)
    phases = modes @ (2 * np.pi * np.roll(points, -1, axis=0).T / grid).T
    return np.array([rows[0] @ np.cos(phases), rows[1] @ np.sin(phases)])


@pytest.mark.parametrize("grid", GRIDS)
def test_values_and_means_agree_with_the_plain_sums(grid):
    modes, rows = random_series(grid)
    functions = Slabs.from_coefficients(grid, [EVEN, ODD], modes, rows)
    assert abs(functions.values(slice(None)) - naive(grid, modes, rows)).max() < 1e-12
    assert functions.means()[0] == pytest.approx(rows[0, ~modes.any(axis=1)].sum(), abs=1e-14)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_product_on_a_finer_grid_agrees_with_the_plain_sums(grid):
    (modes, rows), finer = random_series(grid), tuple(2 * size for size in grid)
    functions = Slabs.from_coefficients(grid, [EVEN, ODD], modes, rows).on_grid(finer)
    product = slabs.pointwise(lambda f, _: (f[0] * f[1])[None], [functions], [ODD])
    assert abs(product.values(slice(None)) - naive(finer, modes, rows).prod(axis=0)).max() < 1e-10


@pytest.mark.parametrize("grid", GRIDS)
def test_the_coefficients_are_recovered_from_the_slabs(grid):
    modes, rows = random_series(grid)
    expected, found = np.zeros((2, *grid))
    expected[*modes.T] = rows[0]
    for indices, series in Slabs.from_coefficients(grid, [EVEN, ODD], modes, rows[[0, 0]]).series():
        for positions, values in slabs.signed(indices, *np.split(series, 2)):
            found[*positions] += values[0].reshape(found[*positions].shape)
    assert abs(found - expected).max() < 1e-14


def test_a_line_is_dropped_only_if_all_its_coefficients_are_small():
    grid = (8, 8, 16)
    faint = [[3, 2, m] for m in range(-7, 8)]  # They add up to 15 times their size on one slab.
    modes, sizes = np.array([[1, 2, 3], *faint]), np.array([[2.1, *[0.2] * 15]])
    functions = Slabs.from_coefficients(grid, [EVEN], modes, sizes)
    functions.drop_lines(1)  # A mode and its mirror image have half of the size each.
    expected = naive(grid, modes[:1], sizes[[0, 0], :1])[0]
    assert abs(functions.values(slice(None)) - expected).max() < 1e-13


def test_lines_under_the_threshold_take_no_memory():
    grid, modes = (16, 16, 8), np.array([[1, 2, 3], [5, 4, 1]])
    functions = Slabs.from_coefficients(grid, [EVEN], modes, np.array([[1, 1e-9]]))
    kept = slabs.pointwise(lambda f, _: np.array(f), [functions], [EVEN], threshold=1e-6)
    assert [len(slab.lines) for slab in kept.slabs] == [1] * 5
