from itertools import product

import mpmath as mp
import numpy as np
import pytest
from flint import arb

from kamcore.proof import interpolation
from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.interpolation import GridValues, enclose_on_grid, rms_aliasing, sum_aliasing
from kamcore.tapes.tape import trace


def indices(size):
    return np.fft.fftfreq(size, 1 / size).astype(int)


@pytest.mark.parametrize("grid", [(8, 8), (16, 6), (12, 30)])
def test_aliasing_of_a_product_of_poisson_kernels(grid):
    """f = prod_j sum_k r_j^|k| exp(i k theta_j) is largest on a strip at imaginary angles."""
    rates, rho, size = np.array([1.5, 0.9]), 0.1, 200

    def kernel(r, theta):
        return (1 - r * r) / (1 - 2 * r * np.cos(theta) + r * r)

    r = np.exp(-rates)
    samples = np.outer(
        *(kernel(x, 2 * np.pi * np.arange(n) / n) for x, n in zip(r, grid, strict=True))
    )
    difference = np.outer(*(x ** abs(indices(size)) for x in r))
    difference[np.ix_(*map(indices, grid))] -= np.fft.fft2(samples).real / samples.size
    weight = np.exp(rho * abs(indices(size)))
    exact = weight @ abs(difference) @ weight
    bound = sum(
        sum_aliasing(rho, strip, axis, grid[axis]) * kernel(r, 1j * np.array(strip)).real.prod()
        for axis, strip in enumerate([(1.3, 0.5), (0.8, 0.8)])
    )
    assert exact < bound < 300 * exact

    inner, strips = (0.3, 0.1), [(1.3, 0.1), (0.3, 0.8)]
    weights = np.outer(*(np.exp(width * abs(indices(size))) for width in inner))
    sizes = [kernel(r, 1j * np.array(strip)).real.prod() for strip in strips]
    exact = np.linalg.norm(weights * difference)
    assert exact < rms_aliasing(inner, strips, grid) @ sizes < 2000 * exact


def test_aliasing_is_nearly_attained_by_the_first_lost_mode():
    """exp(5 i theta) has the interpolant exp(-3 i theta) on 8 points, and i sin(4 theta) has 0."""
    rho, width = 0.05, 3.0
    factor = sum_aliasing(rho, [width], 0, 8)
    assert np.exp(5 * rho) + np.exp(3 * rho) < factor * np.exp(5 * width)
    assert np.exp(4 * rho) < factor * np.cosh(4 * width) < 2.2 * np.exp(4 * rho)


def test_aliasing_is_the_sum_that_it_says():
    rho, strip, k = 0.1, (0.4, 0.9, 0.6), np.arange(-200, 201)
    first, along, last = (np.exp((rho - width) * abs(k)) for width in strip)
    across = [
        np.linalg.norm(terms[k < 0]) + np.linalg.norm(terms[k >= 0]) for terms in (first, last)
    ]
    assert (
        abs(sum_aliasing(rho, strip, 1, 10) / (2 * along @ (abs(k) >= 5) * np.prod(across)) - 1)
        < 1e-12
    )
    with pytest.raises(Unproved, match="wider than rho"):
        sum_aliasing(0.4, strip, 1, 10)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_the_factor_of_the_norm_is_above_the_sum_over_the_boxes_that_it_stands_for(d):
    inner, strips, grid = [0.1] * d, 0.1 + 0.3 * np.eye(d), [6] * d
    boxes = np.array(list(product(range(-9, 10), repeat=d)))
    for axis, factor in enumerate(rms_aliasing(inner, strips, grid)):
        depths = abs(boxes[abs(boxes[:, axis]) == abs(boxes).max(axis=1), axis])
        counts, r = np.bincount(depths)[1:], np.arange(1, 10)
        due = 2 ** (d / 2) * (1 + np.sqrt(counts)) @ np.exp(-0.3 * 6 * (r - 1 / 2))
        assert due <= factor < 1.2 * due


def test_a_strip_that_does_not_hold_the_inner_one_or_is_too_narrow_gives_no_bound():
    strips = (1, 0.09), (0.1, 0.11)
    assert np.isinf(rms_aliasing((0.1, 0.1), strips, (64, 8))).all()
    assert np.isfinite(rms_aliasing((0.1, 0.09), strips, (64, 64))).all()


def test_the_values_on_a_grid_and_their_mean_contain_those_of_mpmath(planets, oracle):
    odd = np.repeat([True, False, False, True], [3, 3, 9, 9])
    mixture = np.random.default_rng(0).integers(-3, 4, (3, 12)).astype(object)
    tape = trace(lambda z: [*z[~odd], *np.cos(mixture @ z[odd])], 24)
    found, total = list(enclose_on_grid(Candidate(planets), tape, grid := (4, 3, 2))), 0
    for index in np.ndindex(grid):
        theta = [2 * mp.pi * k / n for k, n in zip(index, grid, strict=True)]
        state, tangent = oracle.jet(planets, theta)
        total += (exact := oracle.run(tape, [*state, *tangent.flat]))
        for values, value in zip(found, exact, strict=True):
            assert abs(values.centres[index] - value) <= values.radius < 1e-9
    for values, exact in zip(found, total / 24, strict=True):
        assert values.mean.contains(arb(exact)) and values.mean.rad() < 1e-9


def test_a_large_slab_is_enclosed_in_pieces_as_it_is_whole(planets, monkeypatch):
    tape, grid = trace(lambda z: [z[3] * z[0].cos(), z[1] * z[2]], 6), (4, 10, 6)
    whole = list(enclose_on_grid(Candidate(planets), tape, grid))
    monkeypatch.setattr(interpolation, "BLOCK_POINTS", 6)
    for one, other in zip(whole, enclose_on_grid(Candidate(planets), tape, grid), strict=True):
        assert abs(one.centres - other.centres).max() < one.radius / 10
        assert other[1:] == pytest.approx(one[1:], rel=1e-6)


@pytest.mark.parametrize("grid", [(2,), (8,), (6, 4), (10, 2, 6)])
def test_each_mode_of_the_transform_is_bounded_once(grid, monkeypatch):
    monkeypatch.setattr(interpolation, "BLOCK_MODES", 1)
    values, found = np.random.default_rng(0).normal(size=grid), np.zeros(grid)
    for modes, sizes in GridValues(values, 0, 0, 0).transform_sizes():
        assert all(
            (-n // 2 <= m).all() & (m < n // 2).all() for m, n in zip(modes, grid, strict=True)
        )
        np.add.at(found, np.ix_(*modes), sizes)
    exact = np.fft.fftn(values, norm="forward")
    excess = found - abs(exact.real) - abs(exact.imag)
    assert excess.min() > 0 and excess.max() < 1e-12


def test_a_function_that_is_not_even_has_no_half_grid(planets):
    with pytest.raises(Unproved, match="not even"):
        enclose_on_grid(Candidate(planets), trace(lambda z: [z[3] + z[1]], 6), (4, 4, 4))
