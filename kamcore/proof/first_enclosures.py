"""The enclosures of format 1, whose theorem takes suprema where ours takes root mean squares."""

from functools import partial
from math import prod

import numpy as np
from flint import arb, ctx

from kamcore.proof.aliasing import sum_aliasing
from kamcore.proof.candidate import Candidate, inflated, upper
from kamcore.proof.diophantine import PRECISION
from kamcore.proof.enclosures import Enclosures, Floats
from kamcore.proof.invariance import Error, bound_aliasing, grid_weights, within_the_limbs
from kamcore.proof.recipe import Recipe
from kamcore.proof.spectra import Spectra
from kamcore.proof.torsion import Torsion
from kamcore.solver.residual import Residual


class FirstEnclosures(Enclosures):
    def _torsion(self, recipe: Recipe, inner: Floats) -> Torsion:
        """Its strips are real in all angles but one, and so give only the mean."""
        torsion = super()._torsion(recipe, (0.0,) * len(inner))
        return torsion._replace(rms=np.full_like(torsion.rms, np.inf))

    def _error(self, recipe: Recipe, field_sizes: list[np.ndarray]) -> Error:
        rho, grid = recipe.rho, recipe.grid
        with ctx.workprec(PRECISION):
            factors = [upper(sum_aliasing(rho, s, j, grid[j])) for j, s in enumerate(recipe.strips)]
        aliased = bound_aliasing(self.candidate, factors, field_sizes, grid)
        choices = rho, grid, recipe.limbs
        bound = partial(weighted_sums, self.candidate, *choices)
        residual, rounding = self._part("the invariance error's sum", bound, *choices)
        return Error(residual, rounding, aliased)


def weighted_sums(
    candidate: Candidate, rho: float, grid: tuple[int, ...], limbs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the error's discrete transform as computed, and that of its rounding."""
    axes = grid_weights([rho] * len(grid), grid)
    with within_the_limbs():
        spectra = Spectra(Residual(candidate.torus, grid, limbs))
        sums = np.abs(series := spectra.series(), out=series)
        deviations = spectra.deviations(spectra.residual.peaks, spectra.sizes)
    for w in reversed(axes):
        sums = sums @ w
    # The rounding is bounded in the sum of squares, so Cauchy and Schwarz apply.
    spread = prod((arb(inflated(w @ w)).sqrt() for w in axes), start=arb(1))
    return inflated(sums), np.array([upper(deviation * spread) for deviation in deviations])
