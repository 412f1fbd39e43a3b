"""What a Newton step does at each point, as tapes. `newton.py` has the equations."""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from kamcore.models import Model
from kamcore.tapes.tape import Tape, gradient, trace
from kamcore.torus import geometry


def frame_sizes(tangent: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From samples (2d, d, points) of L, the typical size of each column of L and of N, which turns
    an eta into an error."""
    tangent = np.moveaxis(tangent, -1, 0)
    weighted = scales[:, None] ** 2 * tangent
    normal = weighted @ np.linalg.inv(tangent.swapaxes(1, 2) @ weighted)  # but for J
    sizes = [np.sqrt((frame**2).mean(axis=0)).max(axis=0) for frame in (tangent, normal)]
    return sizes[0], sizes[1]


def with_constants(fields: list[np.ndarray], values: Iterable[float]) -> list[np.ndarray]:
    return fields + [np.broadcast_to(value, fields[0].shape) for value in values]


def _normal(tangent: np.ndarray, scales: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """N vectors, for the normal frame of the scaled variables, in the model's own."""
    scaled = scales[:, None] * tangent
    return geometry.symplectic(scales[:, None] * scaled) @ (geometry.inverse_gram(scaled) @ vectors)


def unpack(triangle: np.ndarray, d: int) -> np.ndarray:
    matrix = np.zeros((d, d), triangle.dtype)
    matrix[np.triu_indices(d)] = triangle
    return geometry.symmetric(matrix)


def _translated(model: Model, state: np.ndarray, multiples: np.ndarray) -> tuple[Any, list[Any]]:
    """H + lambda . G, and G. With no multiples there are no counterterms."""
    q, p = np.split(state, 2)
    functions = model.counterterms(q, p)[: len(multiples)]
    return model.hamiltonian(q, p) + sum(multiples * functions), functions


@lru_cache(maxsize=4)
def gradient_tape(model: Model, c: int) -> Tape:
    n = 2 * model.dimension
    return trace(lambda z: gradient(_translated(model, z[:n], z[n:])[0], z[:n]), n + c)


@lru_cache(maxsize=4)
def frame_tape(model: Model, c: int) -> Tape:
    """From (K, L, the scales, lambda) to the upper triangle of T, then G, b_L and b_N."""
    d = model.dimension

    def fields(z: np.ndarray) -> np.ndarray:
        state, tangent, scales, multiples = np.split(z, np.cumsum([2 * d, 2 * d * d, 2 * d]))
        tangent = tangent.reshape(2 * d, d)
        normal = _normal(tangent, scales, np.eye(d, dtype=int))
        hamiltonian, functions = _translated(model, state, multiples)
        inverse = np.roll(scales, d)
        hessian = geometry.symmetric(
            np.outer(inverse, inverse) * geometry.hessian(hamiltonian, state)
        )
        torsion = geometry.torsion(scales[:, None] * tangent, hessian)
        slopes = np.array([gradient(G, state) for G in functions]).reshape(c, 2 * d)
        b_L, b_N = slopes @ normal, -slopes @ tangent
        return np.concatenate([torsion[np.triu_indices(d)], functions, b_L.ravel(), b_N.ravel()])

    return trace(fields, 4 * d + 2 * d * d + c)


@cache
def projection_tape(d: int) -> Tape:
    """From (L, E_q, -E_p, the scales) to (eta_L, eta_N)."""

    def project(z: np.ndarray) -> list[np.ndarray]:
        tangent, (error, scales) = z[: -4 * d].reshape(2 * d, d), z[-4 * d :].reshape(2, -1)
        error, scaled = np.append(error[:d], -error[d:]), scales[:, None] * tangent
        along = geometry.inverse_gram(scaled) @ (scales * error @ scaled)
        return [-along, geometry.symplectic(error) @ tangent]

    return trace(project, 2 * d * d + 4 * d)


@cache
def displacement_tape(d: int) -> Tape:
    """From (L, -xi_L, xi_N less a shift, the shift, the scales) to L xi_L + N xi_N."""

    def displace(z: np.ndarray) -> np.ndarray:
        tangent, rest, scales = np.split(z, [2 * d * d, 2 * d * d + 3 * d])
        tangent, (along, across, shift) = tangent.reshape(2 * d, d), rest.reshape(3, d)
        return _normal(tangent, scales, across + shift) - tangent @ along

    return trace(displace, 2 * d * d + 5 * d)


@cache
def less_torsion_tape(d: int) -> Tape:
    """From (the upper triangle of T, s, xi_N) to s - T xi_N."""
    return trace(lambda z: z[-2 * d : -d] - unpack(z[: -2 * d], d) @ z[-d:], d * (d + 5) // 2)
