"""Average the torsion: bound the solution chi of the cohomological equation for its interpolant.

This lets a proof of stability cover a far wider box of states. See docs/stability-theorem.md,
"Averaging the torsion".
"""

from functools import partial, reduce
from itertools import starmap
from math import prod, sqrt

import numpy as np

from kamcore.arithmetic.balls import SLACK
from kamcore.proof.candidate import Candidate, inflated
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.interpolation import enclose_on_grid, rms_aliasing
from kamcore.proof.stability.lemmas import TorsionBounds
from kamcore.proof.stability.parameters import AveragingParameters, StabilityParameters
from kamcore.proof.stability.tube import ThinStrip
from kamcore.proof.torsion import torsion_tape, widened


def average_torsion(
    enclosures: Enclosures, strip: ThinStrip, parameters: StabilityParameters
) -> TorsionBounds | None:
    """Return the bounds for the torsion N^T T_h N, if the parameters ask to average it."""
    if not (chosen := parameters.averaging):
        return None
    inner, radius = parameters.widths, parameters.radius
    strips = [widened(inner, *entry) for entry in enumerate(chosen.widths)]
    sizes = [enclosures.torsion_size(wide, radius) for wide in strips]
    aliased = np.tensordot(rms_aliasing(inner, strips, chosen.grid), sizes, 1)
    bound = partial(_bound_on_grid, enclosures.candidate, strip, chosen, aliased)
    choices = parameters.rho, parameters.aspect, radius, *chosen.model_dump().values()
    return TorsionBounds(*enclosures.remembered("the averaged torsion", bound, *choices))


def _bound_on_grid(
    candidate: Candidate,
    strip: ThinStrip,
    parameters: AveragingParameters,
    aliased: np.ndarray,
) -> TorsionBounds:
    """Bound T = N^T T_h N, and the chi with the coefficients c_m / (i m . omega).

    The c_m are the exact discrete transform of the centres of balls that hold T on the grid. Only
    the modes whose divisors exceed the least one are in chi. `aliased` bounds the weighted norm
    of T less its interpolant.
    """
    d, grid, basis = candidate.dimension, parameters.grid, candidate.chart.basis
    omega = candidate.torus.omega.floats

    def sums(modes: list[np.ndarray], sizes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the sums over one block of modes, given bounds on their |c_m|."""

        def orders(direction: np.ndarray) -> np.ndarray:
            """Return |m . direction| for each mode."""
            products = reduce(np.add.outer, map(np.multiply, 1.0 * direction, modes))
            return abs(products).ravel()

        c, slopes = sizes.ravel(), np.array([orders(column) for column in basis.T])
        divisors = orders(omega) - d * SLACK * (abs(omega) @ grid)  # these are lower bounds
        is_averaged = divisors > parameters.least_divisor
        chi = c / np.where(is_averaged, divisors, np.inf)
        return (
            *(c.sum(), slopes @ chi, slopes * chi @ slopes.T),
            *(slopes @ (c * is_averaged), slopes @ (c * ~is_averaged)),
            np.array([row @ row for row in slopes]),
        )

    found = TorsionBounds(*(np.empty((d,) * order) for order in (2, 3, 4, 3, 3)))
    entries = enclose_on_grid(candidate, torsion_tape(candidate), grid, parameters.accuracy)
    for a, b, values in zip(*np.triu_indices(d), entries, strict=True):
        blocks = starmap(sums, values.transform_sizes())
        size, *averaged, unaveraged, squares = map(sum, zip(*blocks, strict=True))
        # The radii of the balls pass to the coefficients by Parseval's identity.
        norms, radius = np.sqrt(squares), values.rms_radius
        bounds = (
            size + sqrt(prod(grid)) * radius + strip.supremum() * aliased[a, b],
            *averaged,
            unaveraged + norms * radius + strip.slopes * aliased[a, b],
        )
        for array, bound in zip(found, bounds, strict=True):
            array[..., a, b] = array[..., b, a] = inflated(np.array(bound))
    return found
