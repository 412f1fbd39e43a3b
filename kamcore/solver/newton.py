"""One Newton step for a translated torus, in float64 (Figueras and Haro 2025, section 3.1).

The equation is E = X_H(K) + X_G(K) lambda - DK omega = 0 with <G(K)> given, for the counterterms
G. An invariant torus is the case with no counterterms. The correction is L xi_L + N xi_N, where

    R^-1 xi_L + T xi_N + b_L dlambda = eta_L,        R^-1 xi_N + b_N dlambda = eta_N,

R^-1 f = -Df omega, (eta_L, eta_N) = (-N, L)^T Omega E and (b_L, b_N) = (N, -L)^T grad G.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from kamcore import parallel
from kamcore.models import Model
from kamcore.models.structure import EVEN, ODD
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, gradient, trace
from kamcore.torus import geometry
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

NOISE = 1e-15  # of a float64 series, relative to its largest coefficient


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


def float_residual(torus: Torus, translation: Translation = INVARIANT) -> np.ndarray:
    """The values of E_q and -E_p on the half grid."""
    grid = Grid(torus.grid)
    tape = _gradient_tape(torus.model, len(translation.means))
    H_q, H_p = np.split(evaluate(tape, _with_multiples(torus.states(grid), translation)), 2)
    even, odd = torus.values(grid, divisors_of(torus)(torus.modes.T))
    return np.array([H_p - (torus.winding @ torus.omega.floats)[:, None] - even, H_q - odd])


def divisors_of(torus: Torus) -> Callable[[Any], Any]:
    """The function m . omega of one array of indices per axis. It loses no digits where small."""
    exact = np.array(torus.omega.rationals(200))
    unit = Fraction(2) ** int(np.frexp(torus.omega.fastest)[1] - 36)
    coarse = exact // unit * unit  # its sums are exact in float64
    high, low = coarse.astype(float), (exact - coarse).astype(float)
    return lambda modes: sum(map(np.multiply, modes, high)) + sum(map(np.multiply, modes, low))


class Linearization:
    """The frame and torsion of a torus on its grid. They serve for all tori near it.

    A much finer `grid` may be asked for if there are no counterterms.
    """

    def __init__(
        self, torus: Torus, translation: Translation = INVARIANT, grid: Grid | None = None
    ) -> None:
        d, c, own = torus.dimension, len(translation.means), Grid(torus.grid)
        self.torus, self.grid = torus, grid or own
        self.tangent = torus.tangents(own)
        inputs = _with_multiples([*torus.states(own), *self.tangent], translation)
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
            self._solve(drift, ODD)
            self._subtract_torsion(coupling, drift)
        corner = np.einsum("aip,bip->abp", self.coupling, self.drift)
        corner = self.grid.mean(corner + np.einsum("aip,bip->abp", self.drift, b_L))
        border = self.grid.mean(self.coupling)
        self.supertorsion = np.block([[self.mean_torsion, border.T], [border, -corner]])

    def correction(
        self,
        error: np.ndarray,
        floor: float = 0,
        shift: np.ndarray | None = None,
        least_divisor: float = 0,
    ) -> Correction:
        """Solve the linear equation for the values (E_q, -E_p), whose array it works in.

        Modes of the error below `floor`, or with divisors below `least_divisor`, are left alone.
        A `shift` is the mean of xi_N, and the frequency changes in its place: no twist is needed.
        """
        d, grid = self.torus.dimension, self.grid
        at_origin = np.reshape([entry[0] for entry in self.tangent], (2 * d, d))
        floor *= min(1, float(np.linalg.norm(at_origin, -2)))  # N magnifies eta_N by its inverse
        work = error.reshape(2 * d, -1)
        along, across = error  # eta_L and eta_N, which become -xi_L and xi_N
        evaluate(_projection_tape(d), [*self.tangent, *work], out=work)
        self._solve(across, ODD, floor, least_divisor)
        moved = np.einsum("aip,ip->ap", self.drift, along)
        defects = self.defects - grid.mean(moved + np.einsum("aip,ip->ap", self.coupling, across))
        self._subtract_torsion(along, across)
        obstruction = grid.mean(along)
        if shift is None:
            unknowns = np.linalg.solve(self.supertorsion, np.append(obstruction, defects))
            shift, multiples, omega = unknowns[:d], unknowns[d:], np.zeros(d)
        else:
            multiples, omega = np.empty(0), self.mean_torsion @ shift - obstruction
        shifts = np.broadcast_to(shift[:, None], across.shape)
        self._subtract_torsion(along, shifts)
        for multiple, drift, coupling in zip(multiples, self.drift, self.coupling, strict=True):
            across -= multiple * drift
            along -= multiple * coupling
        self._solve(along, EVEN, floor, least_divisor)
        dq, dp = np.split(evaluate(_displacement_tape(d), [*self.tangent, *work, *shifts], work), 2)
        return Correction(grid.series(dp, dq), multiples, omega)

    def _solve(
        self, functions: np.ndarray, parity: int, floor: float = 0, least_divisor: float = 0
    ) -> None:
        """Replace ODD functions f by R f, or EVEN ones by -R f.

        Rounding noise is dropped before a small divisor can magnify it.
        """
        grid, divisors = self.grid, divisors_of(self.torus)
        pieces = parallel.pieces(grid.shape[0], max(1, (grid.shape[0] << 16) // grid.size))

        def divide(series: np.ndarray, floor: float, rows: slice) -> None:
            small, block = divisors([grid.modes[0][rows], *grid.modes[1:]]), series[rows]
            small[abs(small) <= least_divisor] = np.inf  # R drops the mean
            block *= abs(block) > floor
            block /= small

        for values in functions:
            other = parallel.claimed(np.zeros(values.shape))
            even, odd = (values, other) if parity == EVEN else (other, values)
            series = grid.series(even, odd)
            noise = max(floor, NOISE * parallel.largest(series))
            parallel.each(partial(divide, series, noise), pieces)
            grid.values(series, out=(odd, even))

    def _subtract_torsion(self, source: np.ndarray, xi_N: np.ndarray) -> None:
        evaluate(_less_torsion_tape(len(source)), [*self.torsion, *source, *xi_N], out=source)


def _with_multiples(fields: list[np.ndarray], translation: Translation) -> list[np.ndarray]:
    return fields + [np.broadcast_to(value, fields[0].shape) for value in translation.multiples]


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
    """From (K, L, lambda) to the upper triangle of T, then G, b_L and b_N."""
    d = model.dimension

    def fields(z: np.ndarray) -> np.ndarray:
        state, tangent, multiples = np.split(z, [2 * d, 2 * d + 2 * d * d])
        tangent = tangent.reshape(2 * d, d)
        hamiltonian, functions = _translated(model, state, multiples)
        torsion = geometry.torsion(tangent, geometry.hessian(hamiltonian, state))
        slopes = np.array([gradient(G, state) for G in functions]).reshape(c, 2 * d)
        b_L, b_N = slopes @ geometry.normal(tangent), -slopes @ tangent
        return np.concatenate([torsion[np.triu_indices(d)], functions, b_L.ravel(), b_N.ravel()])

    return trace(fields, 2 * d + 2 * d * d + c)


@cache
def _projection_tape(d: int) -> Tape:
    """From (L, E_q, -E_p) to (eta_L, eta_N)."""

    def project(z: np.ndarray) -> list[np.ndarray]:
        tangent, error = z[: -2 * d].reshape(2 * d, d), np.append(z[-2 * d : -d], -z[-d:])
        along = geometry.inverse_gram(tangent) @ (error @ tangent)
        return [-along, geometry.symplectic(error) @ tangent]

    return trace(project, 2 * d * d + 2 * d)


@cache
def _displacement_tape(d: int) -> Tape:
    """From (L, -xi_L, xi_N less a shift, the shift) to L xi_L + N xi_N."""

    def displace(z: np.ndarray) -> np.ndarray:
        tangent, (along, across, shift) = z[: -3 * d].reshape(2 * d, d), z[-3 * d :].reshape(3, d)
        xi_L, xi_N = -along, across + shift
        return tangent @ xi_L + geometry.symplectic(tangent) @ (
            geometry.inverse_gram(tangent) @ xi_N
        )

    return trace(displace, 2 * d * d + 3 * d)


@cache
def _less_torsion_tape(d: int) -> Tape:
    """From (the upper triangle of T, s, xi_N) to s - T xi_N."""
    return trace(lambda z: z[-2 * d : -d] - _unpack(z[: -2 * d], d) @ z[-d:], d * (d + 5) // 2)
