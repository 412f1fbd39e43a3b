import mpmath as mp
import numpy as np
from flint import arb

from kamcore.proof.candidate import Candidate, Chart
from kamcore.proof.torsion import bound_torsion, grid_mean, mean_torsion
from kamcore.solver.newton import Linearization
from kamcore.tapes.tape import trace


def test_a_grid_mean_contains_that_of_mpmath(planets, oracle):
    mixture = np.random.default_rng(0).integers(-3, 4, (2, 24)).astype(object)
    tape, grid = trace(lambda z: [*z, *np.cos(mixture @ z + 1)], 24), (2, 3, 2)
    total = 0
    for index in np.ndindex(grid):
        state, tangent = oracle.jet(
            planets, [2 * mp.pi * k / n for k, n in zip(index, grid, strict=True)]
        )
        total += oracle.run(tape, [*state, *tangent.flat])
    for ours, exact in zip(grid_mean(Candidate(planets), tape, grid), total / 12, strict=True):
        assert ours.contains(arb(exact))
        assert ours.rad() < 1e-9


def test_the_aliasing_covers_a_coarse_grid(rotors):
    candidate = Candidate(rotors)
    sizes = [bound_torsion(candidate, axis, 1, 0.01) for axis in range(2)]
    fine, coarse = (mean_torsion(candidate, (1, 1), sizes, (n, n)) for n in (40, 2))
    floating = Linearization(rotors).mean_torsion
    for tight, loose, value in zip(fine.flat, coarse.flat, floating.flat, strict=True):
        assert abs(tight - value) < 1e-10
        assert abs(loose.mid() - tight) > 1e-6
        assert loose.contains(tight)


def test_the_mean_follows_the_basis_and_ignores_the_scales(rotors):
    chart = Chart(np.array([[2, 1], [0, -1]]), np.array([1, -1]))
    candidate, inverse = Candidate(rotors, chart), np.linalg.inv(chart.basis)
    sizes = [bound_torsion(candidate, axis, 0.5, 0.01) for axis in range(2)]
    expected = inverse @ Linearization(rotors).mean_torsion @ inverse.T
    found = mean_torsion(candidate, (0.5, 0.5), sizes, (80, 80))
    assert all(abs(x - y) < 1e-9 for x, y in zip(found.flat, expected.flat, strict=True))
