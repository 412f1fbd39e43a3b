"""The symplectic frame P = (L N) along a torus, and the algebra of a Newton step at each point.

The tangent frame is L = DK and the normal frame is N = J L (L^T L)^-1 (Figueras and Haro 2025,
section 2.1). `newton.py` has the equations in which they are used. Each formula here is traced once
to a tape, which is then evaluated at all points of a grid.

The paper's N depends on the units, because L^T L compares angles with actions. On a thin torus
det L^T L can vary a thousandfold, so that N has poles near the real torus and a far wider spectrum
than K. Any constant symplectic change of the variables gives another N that serves as well. So N is
built in the variables (a q, p / a), with the `scales` (a, 1 / a) of `balancing_scales`.
"""

from collections.abc import Iterable
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np

from kamcore.fourier.series import Series
from kamcore.models import Model
from kamcore.tapes.tape import Tape, gradient, trace
from kamcore.torus import geometry
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

SAMPLE_POINTS = 512  # The scales are chosen from L at this many points,
SAMPLE_LINES = 4  # and the spectrum of the frame is measured on this many lines along each axis.
MOST_MODES = 20_000  # About this many modes of the torus are used for both.
TRIAL_EXPONENTS = np.arange(-12, 13)  # The scales 2^n are tried first, and then 2^(n / 8).
SCALE_PENALTY = 0.03  # for each factor of two, so that a scale that makes little difference stays 1
FRAME_ACCURACY = 1e-9  # A Newton step reduces the error by no more than this factor.


@lru_cache(maxsize=4)
def gradient_tape(model: Model, counterterms: int) -> Tape:
    """Return the tape from (K, lambda) to the gradient of H + lambda . G."""
    n = 2 * model.dimension
    return trace(lambda z: gradient(_translated(model, z[:n], z[n:])[0], z[:n]), n + counterterms)


@lru_cache(maxsize=4)
def torsion_tape(model: Model, counterterms: int) -> Tape:
    """Return the tape from (K, L, scales, lambda) to (the upper triangle of T, G, b_L, b_N)."""
    d = model.dimension

    def fields(z: np.ndarray) -> np.ndarray:
        state, tangent, scales, multiples = np.split(z, np.cumsum([2 * d, 2 * d * d, 2 * d]))
        tangent = tangent.reshape(2 * d, d)
        normal = _normal_times(tangent, scales, np.eye(d, dtype=int))
        hamiltonian, functions = _translated(model, state, multiples)
        inverse_scales = np.roll(scales, d)
        hessian = geometry.symmetric(
            np.outer(inverse_scales, inverse_scales) * geometry.hessian(hamiltonian, state)
        )
        torsion = geometry.torsion(scales[:, None] * tangent, hessian)
        DG = np.array([gradient(G, state) for G in functions]).reshape(counterterms, 2 * d)
        b_L, b_N = DG @ normal, -DG @ tangent
        return np.concatenate([torsion[np.triu_indices(d)], functions, b_L.ravel(), b_N.ravel()])

    return trace(fields, 4 * d + 2 * d * d + counterterms)


@cache
def projection_tape(d: int) -> Tape:
    """Return the tape from (L, E_q, -E_p, scales) to (eta_L, eta_N) = (-N, L)^T Omega E."""

    def project(z: np.ndarray) -> list[np.ndarray]:
        tangent, (error, scales) = z[: -4 * d].reshape(2 * d, d), z[-4 * d :].reshape(2, -1)
        error, scaled = np.append(error[:d], -error[d:]), scales[:, None] * tangent
        eta_L = -(geometry.inverse_gram(scaled) @ (scales * error @ scaled))
        eta_N = geometry.symplectic(error) @ tangent
        return [eta_L, eta_N]

    return trace(project, 2 * d * d + 4 * d)


@cache
def minus_torsion_tape(d: int) -> Tape:
    """Return the tape from (the upper triangle of T, s, xi_N) to s - T xi_N."""

    def subtract(z: np.ndarray) -> np.ndarray:
        triangle, source, xi_N = np.split(z, [-2 * d, -d])
        return source - from_triangle(triangle, d) @ xi_N

    return trace(subtract, d * (d + 5) // 2)


@cache
def displacement_tape(d: int) -> Tape:
    """Return the tape from (L, -xi_L, xi_N - xi_N0, xi_N0, scales) to L xi_L + N xi_N."""

    def displace(z: np.ndarray) -> np.ndarray:
        tangent, xi, scales = np.split(z, [2 * d * d, 2 * d * d + 3 * d])
        tangent, (minus_xi_L, oscillation, xi_N0) = tangent.reshape(2 * d, d), xi.reshape(3, d)
        return _normal_times(tangent, scales, oscillation + xi_N0) - tangent @ minus_xi_L

    return trace(displace, 2 * d * d + 5 * d)


def with_constants(fields: list[np.ndarray], values: Iterable[float]) -> list[np.ndarray]:
    """Return the inputs of a tape: these fields, followed by values that are constant."""
    return fields + [np.broadcast_to(value, fields[0].shape) for value in values]


def from_triangle(triangle: np.ndarray, d: int) -> np.ndarray:
    """Return the symmetric d x d matrix with this upper triangle."""
    matrix = np.zeros((d, d), triangle.dtype)
    matrix[np.triu_indices(d)] = triangle
    return geometry.symmetric(matrix)


def column_sizes(tangent: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the typical size of each column of L and of N, from samples (2d, d, points) of L.

    A component of eta_L or eta_N, times the size of its column, is an invariance error.
    """
    tangent = np.moveaxis(tangent, -1, 0)
    weighted = scales[:, None] ** 2 * tangent
    normal = weighted @ np.linalg.inv(tangent.swapaxes(1, 2) @ weighted)  # J changes no size.
    sizes = [np.sqrt((frame**2).mean(axis=0)).max(axis=0) for frame in (tangent, normal)]
    return sizes[0], sizes[1]


def balancing_scales(torus: Torus) -> np.ndarray:
    """Return the factors (a, 1 / a) on (q, p) for which det L^T L varies least over the torus.

    Only the pairs of an angle and its action are scaled. The others keep a = 1.
    """
    d = torus.dimension
    tangent = np.moveaxis(Sample(d, SAMPLE_POINTS).torus(_leading_modes(torus))[1], -1, 0)
    squares = tangent[..., None] * tangent[..., None, :]  # each row's part of L^T L
    scales = np.ones(d)
    for step, j in product((1, 1 / 8), np.flatnonzero(torus.is_angle)):
        trials = scales * 2.0 ** np.outer(step * TRIAL_EXPONENTS, np.eye(d)[j])
        gram = np.einsum(
            "tr,prij->tpij", np.hstack([trials, 1 / trials]) ** 2, squares, optimize=True
        )
        with np.errstate(invalid="ignore"):  # The Newton step will refuse a singular frame.
            variation = np.ptp(np.linalg.slogdet(gram)[1], axis=1)
        penalty = SCALE_PENALTY * abs(np.log2(trials[:, j]))
        scales = trials[np.argmin(np.nan_to_num(variation, nan=1e9) + penalty)]
    return np.append(scales, 1 / scales)


def frame_orders(torus: Torus, grid: tuple[int, ...]) -> np.ndarray:
    """Return the truncation order that the normal frame needs along each axis of a grid.

    That is the last harmonic of 1 / det L^T L above `FRAME_ACCURACY`, measured on a few random
    lines. Even with balanced scales, it may be far beyond the order of the torus itself.
    """
    d, coarse, scales = torus.dimension, _leading_modes(torus), balancing_scales(torus)
    derivatives = Series(coarse.modes, (coarse.floats[:, None] * coarse.modes.T).reshape(d * d, -1))
    starts, orders = np.random.default_rng(0).uniform(0, 2 * np.pi, (SAMPLE_LINES, 1, d)), []
    for axis, size in enumerate(grid):
        theta = starts + np.outer(np.arange(size) * 2 * np.pi / size, np.eye(d)[axis])
        z = np.moveaxis(derivatives(theta), 0, -1).reshape(SAMPLE_LINES, size, d, d)
        tangent = scales[:, None] * np.concatenate([z.real + torus.winding, -z.imag], axis=2)
        inverses = 1 / np.linalg.det(tangent.swapaxes(2, 3) @ tangent)
        sizes = abs(np.fft.rfft(inverses)).max(axis=0)
        orders.append(np.flatnonzero(~(sizes < FRAME_ACCURACY * sizes.max())).max())
    return np.array(orders)


def _translated(model: Model, state: np.ndarray, multiples: np.ndarray) -> tuple[Any, list[Any]]:
    """Return H + lambda . G and the list of the G, which is empty if there are no multiples."""
    q, p = np.split(state, 2)
    functions = model.counterterms(q, p)[: len(multiples)]
    return model.hamiltonian(q, p) + sum(multiples * functions), functions


def _normal_times(tangent: np.ndarray, scales: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return N times the vectors. N is built in the scaled variables, and then scaled back."""
    scaled = scales[:, None] * tangent
    return geometry.symplectic(scales[:, None] * scaled) @ (geometry.inverse_gram(scaled) @ vectors)


def _leading_modes(torus: Torus) -> Torus:
    sizes = abs(torus.floats).max(axis=0)
    return torus.truncated(max(1e-14 * sizes.max(), np.sort(sizes)[-MOST_MODES:][0] / 2))
