"""One Newton step for a translated torus, in float64 (Figueras and Haro 2025, section 3.1).

The equation is E = X_H(K) + X_G(K) lambda - DK omega = 0 with <G(K)> given, for the counterterms
G. An invariant torus is the case with no counterterms. The correction is L xi_L + N xi_N, where

    R^-1 xi_L + T xi_N + b_L dlambda = eta_L,        R^-1 xi_N + b_N dlambda = eta_N,

R^-1 f = -Df omega, (eta_L, eta_N) = (-N, L)^T Omega E and (b_L, b_N) = (N, -L)^T grad G.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from kamcore import parallel
from kamcore.models import Model
from kamcore.models.structure import EVEN, ODD
from kamcore.solver.balancing import balancing_scales
from kamcore.solver.bands import Admission, divisors_of
from kamcore.solver.cohomology import Cohomology
from kamcore.solver.steering import Aim
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, gradient, trace
from kamcore.torus import geometry
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

FAR = 1e-4  # radians: a slide along the torus whose square counts


@dataclass(frozen=True)
class Translation:
    """The multiples lambda of the counterterms, and the means that their functions must have."""

    multiples: np.ndarray
    means: np.ndarray


INVARIANT = Translation(np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Correction:
    series: np.ndarray  # of K
    multiples: np.ndarray
    omega: np.ndarray  # in the torus's frame
    lost: np.ndarray  # the root mean square of the error that is left at the faces of each axis


def float_residual(torus: Torus, translation: Translation = INVARIANT) -> np.ndarray:
    """The values of E_q and -E_p on the half grid."""
    grid = Grid(torus.grid)
    tape = _gradient_tape(torus.model, len(translation.means))
    H_q, H_p = np.split(
        evaluate(tape, _with_constants(torus.states(grid), translation.multiples)), 2
    )
    even, odd = torus.values(grid, divisors_of(torus)(torus.modes.T))
    return np.array([H_p - (torus.winding @ torus.omega.floats)[:, None] - even, H_q - odd])


class Linearization:
    """The frame and torsion of a torus on its grid. They serve for all tori near it.

    A much finer `grid` may be asked for if there are no counterterms.
    """

    def __init__(
        self, torus: Torus, translation: Translation = INVARIANT, grid: Grid | None = None
    ) -> None:
        d, c, own = torus.dimension, len(translation.means), Grid(torus.grid)
        self.torus, self.grid = torus, grid or own
        self.scales, self.tangent = balancing_scales(torus), torus.tangents(own)
        constants = [*self.scales, *translation.multiples]
        inputs = _with_constants([*torus.states(own), *self.tangent], constants)
        fields = evaluate(_frame_tape(torus.model, c), inputs)
        del inputs
        self.torsion, G, b_L, b_N = np.split(fields, d * (d + 1) // 2 + np.array([0, c, c + c * d]))
        self.mean_torsion = _unpack(own.mean(self.torsion), d)
        self.defects = translation.means - own.mean(G)
        if self.grid != own:
            self.torsion = own.interpolated(self.torsion, self.grid)
            self.tangent = torus.tangents(self.grid)

        # Per counterterm: a unit of lambda takes `drift` from xi_N and `coupling` from R^-1 xi_L.
        b_L, self.drift = (b.reshape(c, d, self.torsion.shape[1]) for b in (b_L, b_N))
        self.coupling = b_L.copy()
        for drift, coupling in zip(self.drift, self.coupling, strict=True):
            Cohomology(torus, self.grid).solve(drift, ODD)
            self._subtract_torsion(coupling, drift)
        corner = np.einsum("aip,bip->abp", self.coupling, self.drift)
        corner = self.grid.mean(corner + np.einsum("aip,bip->abp", self.drift, b_L))
        border = self.grid.mean(self.coupling)
        self.supertorsion = np.block([[self.mean_torsion, border.T], [border, -corner]])

    def correction(
        self, error: np.ndarray, admission: Admission, aim: Aim | None = None
    ) -> Correction:
        """Solve the linear equation for the values (E_q, -E_p), whose array it works in.

        Modes of the error that are not admitted are left alone. An `aim` fixes
        xi_N at one point, and the frequency changes in its place: no twist is needed.
        """
        d, grid = self.torus.dimension, self.grid
        tangent_sizes, normal_sizes = self._sizes()
        floor = admission.floor / max(1, normal_sizes.max())  # the same for every component
        solver = Cohomology(self.torus, grid, replace(admission, floor=floor))
        work = error.reshape(2 * d, -1)
        along, across = error  # eta_L and eta_N, which become -xi_L and xi_N
        evaluate(_projection_tape(d), _with_constants([*self.tangent, *work], self.scales), work)
        reached = solver.solve(across, ODD, normal_sizes, aim and aim.theta)
        moved = np.einsum("aip,ip->ap", self.drift, along)
        defects = self.defects - grid.mean(moved + np.einsum("aip,ip->ap", self.coupling, across))
        self._subtract_torsion(along, across)
        obstruction = grid.mean(along)
        if aim is None:
            unknowns = np.linalg.solve(self.supertorsion, np.append(obstruction, defects))
            shift, multiples, omega = unknowns[:d], unknowns[d:], np.zeros(d)
        else:
            shift = aim.offset - reached
            multiples, omega = np.empty(0), self.mean_torsion @ shift - obstruction
        self._subtract_torsion(along, np.broadcast_to(shift[:, None], across.shape))
        for multiple, drift, coupling in zip(multiples, self.drift, self.coupling, strict=True):
            across -= multiple * drift
            along -= multiple * coupling
        solver.solve(along, EVEN, tangent_sizes)
        slide = -along if aim and parallel.largest(along) > FAR else None
        inputs = _with_constants([*self.tangent, *work], [*shift, *self.scales])
        dq, dp = np.split(evaluate(_displacement_tape(d), inputs, work), 2)
        series = grid.series(dp, dq)
        if slide is not None:
            self._follow_the_torus(series, slide)
        return Correction(series, multiples, omega, solver.lost)

    def _follow_the_torus(self, series: np.ndarray, slide: np.ndarray) -> None:
        """Add half the correction's derivative along xi_L, which is its term of second order.

        A slow mode of xi_L is large, as it is divided twice. A straight step of that size would
        leave the torus by more than the next one could mend.
        """
        for component in series:
            p, q = np.zeros((2, slide.shape[1]))
            for indices, xi in zip(self.grid.modes, slide, strict=True):
                dq, minus_dp = self.grid.values(indices * component)
                q += xi * dq
                p -= xi * minus_dp
            component += self.grid.series(p, q) / 2

    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The typical size of each column of L and of N, which turns an eta into an error."""
        d, every = self.torus.dimension, len(self.tangent[0]) // 499 + 1
        tangent = np.array([entry[::every] for entry in self.tangent]).T.reshape(-1, 2 * d, d)
        weighted = self.scales[:, None] ** 2 * tangent
        normal = weighted @ np.linalg.inv(tangent.swapaxes(1, 2) @ weighted)  # but for J
        sizes = [np.sqrt((frame**2).mean(axis=0)).max(axis=0) for frame in (tangent, normal)]
        return sizes[0], sizes[1]

    def _subtract_torsion(self, source: np.ndarray, xi_N: np.ndarray) -> None:
        evaluate(_less_torsion_tape(len(source)), [*self.torsion, *source, *xi_N], out=source)


def _with_constants(fields: list[np.ndarray], values: Iterable[float]) -> list[np.ndarray]:
    return fields + [np.broadcast_to(value, fields[0].shape) for value in values]


def _normal(tangent: np.ndarray, scales: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """N vectors, for the normal frame of the scaled variables, in the model's own."""
    scaled = scales[:, None] * tangent
    return geometry.symplectic(scales[:, None] * scaled) @ (geometry.inverse_gram(scaled) @ vectors)


def _unpack(triangle: np.ndarray, d: int) -> np.ndarray:
    matrix = np.zeros((d, d), triangle.dtype)
    matrix[np.triu_indices(d)] = triangle
    return geometry.symmetric(matrix)


def _translated(model: Model, state: np.ndarray, multiples: np.ndarray) -> tuple[Any, list[Any]]:
    """H + lambda . G, and G. With no multiples there are no counterterms."""
    q, p = np.split(state, 2)
    functions = model.counterterms(q, p)[: len(multiples)]
    return model.hamiltonian(q, p) + sum(multiples * functions), functions


@lru_cache(maxsize=4)
def _gradient_tape(model: Model, c: int) -> Tape:
    n = 2 * model.dimension
    return trace(lambda z: gradient(_translated(model, z[:n], z[n:])[0], z[:n]), n + c)


@lru_cache(maxsize=4)
def _frame_tape(model: Model, c: int) -> Tape:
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
def _projection_tape(d: int) -> Tape:
    """From (L, E_q, -E_p, the scales) to (eta_L, eta_N)."""

    def project(z: np.ndarray) -> list[np.ndarray]:
        tangent, (error, scales) = z[: -4 * d].reshape(2 * d, d), z[-4 * d :].reshape(2, -1)
        error, scaled = np.append(error[:d], -error[d:]), scales[:, None] * tangent
        along = geometry.inverse_gram(scaled) @ (scales * error @ scaled)
        return [-along, geometry.symplectic(error) @ tangent]

    return trace(project, 2 * d * d + 4 * d)


@cache
def _displacement_tape(d: int) -> Tape:
    """From (L, -xi_L, xi_N less a shift, the shift, the scales) to L xi_L + N xi_N."""

    def displace(z: np.ndarray) -> np.ndarray:
        tangent, rest, scales = np.split(z, [2 * d * d, 2 * d * d + 3 * d])
        tangent, (along, across, shift) = tangent.reshape(2 * d, d), rest.reshape(3, d)
        return _normal(tangent, scales, across + shift) - tangent @ along

    return trace(displace, 2 * d * d + 5 * d)


@cache
def _less_torsion_tape(d: int) -> Tape:
    """From (the upper triangle of T, s, xi_N) to s - T xi_N."""
    return trace(lambda z: z[-2 * d : -d] - _unpack(z[: -2 * d], d) @ z[-d:], d * (d + 5) // 2)
