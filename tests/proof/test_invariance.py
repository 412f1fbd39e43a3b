from fractions import Fraction
from functools import reduce

import mpmath as mp
import numpy as np
import pytest

from kamcore.models import Custom
from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.cover import supremum
from kamcore.proof.invariance import Error, aliasing, bound_aliasing, bound_residual, field
from kamcore.proof.spectra import Spectra
from kamcore.tapes.tape import trace
from kamcore.torus.frequency import Frequency
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus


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
        aliasing(rho, strip, axis, grid[axis]) * kernel(r, 1j * np.array(strip)).real.prod()
        for axis, strip in enumerate([(1.3, 0.5), (0.8, 0.8)])
    )
    assert exact < bound < 300 * exact


def test_aliasing_is_nearly_attained_by_the_first_lost_mode():
    """exp(5 i theta) has the interpolant exp(-3 i theta) on 8 points, and i sin(4 theta) has 0."""
    rho, width = 0.05, 3.0
    factor = aliasing(rho, [width], 0, 8)
    assert np.exp(5 * rho) + np.exp(3 * rho) < factor * np.exp(5 * width)
    assert np.exp(4 * rho) < factor * np.cosh(4 * width) < 2.2 * np.exp(4 * rho)


def test_aliasing_is_the_sum_that_it_says():
    rho, strip, k = 0.1, (0.4, 0.9, 0.6), np.arange(-200, 201)
    first, along, last = (np.exp((rho - width) * abs(k)) for width in strip)
    across = [
        np.linalg.norm(terms[k < 0]) + np.linalg.norm(terms[k >= 0]) for terms in (first, last)
    ]
    assert (
        abs(aliasing(rho, strip, 1, 10) / (2 * along @ (abs(k) >= 5) * np.prod(across)) - 1) < 1e-12
    )
    with pytest.raises(Unproved, match="wider than rho"):
        aliasing(0.4, strip, 1, 10)


@pytest.mark.parametrize(
    ("floor", "extra", "limbs", "part"),
    [(1e-9, 40, 3, "residual"), (1e-3, 0, 3, "aliasing"), (0, 30, 2, "rounding")],
)
def test_the_error_is_below_its_bound_whichever_part_leads(
    rotors, oracle, floor, extra, limbs, part
):
    torus, rho = rotors.truncated(floor) if floor else rotors, 0.2
    grid = tuple(2 ** int(np.ceil(np.log2(n + extra))) for n in torus.grid)
    strips = (2.5, 0.4), (0.4, 2.5)
    sizes = [supremum(field(Candidate(torus), strip, 0.01), 30) for strip in strips]
    aliased = bound_aliasing(Candidate(torus), rho, strips, sizes, grid)
    error = Error(*bound_residual(Candidate(torus), rho, grid, limbs), aliased)
    bound = np.sum(error, axis=0)
    assert np.all(getattr(error, part) > 0.9 * bound)

    omega = np.array([mp.mpmathify(entry) for entry in torus.omega.rationals(200)])
    for point in oracle.edge(np.full(2, rho), 5):
        state, tangent = oracle.jet(torus, point)
        H_q, H_p = np.split(oracle.run(torus.model.gradient_tape, state), 2)
        assert np.all(abs(np.append(H_p, -H_q) - tangent @ omega) <= np.tile(bound, 2))

    weight = reduce(np.outer, [np.exp(rho * abs(indices(96)))] * 2)
    finer = (abs(Spectra(torus, (96, 96), 4).series()) * weight).sum(axis=(1, 2))
    assert np.all(finer <= bound)
    if part == "residual":
        assert np.all(bound < 1.01 * finer)


@pytest.mark.parametrize("reach", [(9,), (4, 6), (3, 2, 5), (2, 2, 3, 4)])
@pytest.mark.parametrize("rho", [1e-3, 0.3])
def test_the_bound_by_slabs_is_its_definition_and_above_the_whole_sum(reach, rho):
    d, grid = len(reach), tuple(2 * index + 2 for index in reach)
    modes = np.indices(2 * np.array(reach) + 1).reshape(d, -1).T - reach
    c = np.random.default_rng(d).normal(size=(1, d, len(modes))) * 1e-3
    model = Custom(
        Fraction(1), trace(lambda z: [z[d:-1] @ z[d:-1] / 2 + np.cos(z[:d]).prod()], 2 * d + 1)
    )
    torus = Torus(
        model, Frequency.from_floats(np.arange(1.0, d + 1)), np.eye(d, dtype=int), modes, c, grid
    )
    whole, rounding = bound_residual(Candidate(torus), rho, grid, 2)
    by_slabs, same = bound_residual(Candidate(torus), rho, grid, 2, slabwise=True)
    assert np.all(whole < by_slabs) and np.array_equal(rounding, same)

    *across, last = map(abs, Grid(grid).modes)
    orders, lines = np.ravel(sum(across)), (Spectra(torus, grid, 2).series() ** 2).sum(axis=-1)
    norms = [np.sqrt(np.bincount(orders) * np.bincount(orders, row.ravel())) for row in lines]
    due = norms @ np.exp(rho * np.arange(orders.max() + 1)) * np.linalg.norm(np.exp(rho * last))
    assert np.all(due <= by_slabs) and by_slabs == pytest.approx(due, rel=1e-5)
