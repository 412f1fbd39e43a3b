"""The sizes, shapes and distances of the orbits, as formulas that need no axes.

The elements are Jacobi's, like rebound's: each planet orbits the centre of mass of the bodies
inside it. All is written in scalar products, so it is analytic wherever the Hamiltonian is.
"""

from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from kamcore.models.planets import Planets
from kamcore.tapes.tape import Tape, trace


class Shape(NamedTuple):
    """By planet, then by pair of planets."""

    a: Any
    e_squared: Any
    cos_inclination: Any
    separation_squared: Any

    @classmethod
    def of(cls, model: Planets, outputs: np.ndarray) -> "Shape":
        """Name the outputs of `shape_tape`."""
        n = model.count
        return cls(*np.split(outputs[: 2 * n], 2), *np.split(outputs[2 * n :], 2))


@lru_cache(maxsize=4)
def shape_tape(model: Planets) -> Tape:
    """From a state to the entries of its `Shape`."""
    return trace(lambda z: np.concatenate(_shape(model, *np.split(z, 2))), 2 * model.dimension)


def _shape(model: Planets, q: np.ndarray, p: np.ndarray) -> Shape:
    n, products = model.count, model.products(q, p)
    masses = model.mu * np.array(model.masses)
    interior = 1 + masses.cumsum()
    # Each vector is the row of its coefficients in x_1..x_n, y_1..y_n.
    x, y = np.split(np.eye(2 * n, dtype=int) * Fraction(1), 2)
    jacobi = np.eye(n, dtype=int) - np.tril(np.outer(1 / (interior - masses), masses), -1)
    r = jacobi @ x
    v = jacobi @ (y / np.array(model.masses)[:, None] + model.mu * y.sum(axis=0))

    def dot(first: np.ndarray, second: np.ndarray) -> Any:
        return first @ products @ second

    def poles(i: int, j: int) -> Any:
        """(r_i x v_i) . (r_j x v_j)."""
        return dot(r[i], r[j]) * dot(v[i], v[j]) - dot(r[i], v[j]) * dot(v[i], r[j])

    inverse_axes = [2 * dot(r[i], r[i]).rsqrt() - dot(v[i], v[i]) / interior[i] for i in range(n)]
    pairs = list(combinations(range(n), 2))
    return Shape(
        [1 / inverse for inverse in inverse_axes],
        [1 - poles(i, i) * inverse_axes[i] / interior[i] for i in range(n)],
        [poles(i, j) * (poles(i, i) * poles(j, j)).rsqrt() for i, j in pairs],
        [dot(x[i] - x[j], x[i] - x[j]) for i, j in pairs],
    )
