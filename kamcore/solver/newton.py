"""One Newton step of the parameterization method, in float64.

The step is that of Figueras and Haro 2025, section 3.1.1. A *translated torus* K of frequency omega
is invariant for H + lambda . G, where the counterterms G have given means G_0 (equation 3.2):

    E = X_H(K) + X_G(K) lambda - DK omega = 0,        <G(K)> = G_0.

An invariant torus of H (section 3.2) is the case with no counterterms. The correction is written as
Delta K = L xi_L + N xi_N in the frame of `adapted_frame.py`, with the tangent L = DK and the normal
N. Up to terms of second order in E, the linearized equation is then triangular:

    -D xi_L omega + T xi_N + b_L Delta lambda = eta_L,
    -D xi_N omega          + b_N Delta lambda = eta_N,
                                 <DG Delta K> = eta_G.

Here T is the torsion, (eta_L, eta_N) = (-N, L)^T Omega E, (b_L, b_N) = (N, -L)^T grad G and
eta_G = G_0 - <G(K)>. With the operator R of `cohomology.py`, the solution is

    xi_N = xi_N0 + R eta_N - R b_N Delta lambda,
    xi_L = R (eta~_L - T xi_N0 - b~_L Delta lambda),

where eta~_L = eta_L - T R eta_N and b~_L = b_L - T R b_N. The constants xi_N0 = <xi_N> and
Delta lambda solve the averaged equations, whose matrix is the *supertorsion* (equation 3.3):

    <T> xi_N0      + <b~_L> Delta lambda                       = <eta~_L>,
    <b~_L>^T xi_N0 - <b~_L . R b_N + R b_N . b_L> Delta lambda = eta~_G,

with eta~_G = eta_G - <R b_N . eta_L + b~_L . R eta_N>.

Every function here is even or odd in the angles, and is held by its values on half of the points.
Those are a grid (`grid_step.py`) or lattices (`lattice_step.py`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from kamcore.fourier.grid import Grid
from kamcore.models.structure import EVEN, ODD
from kamcore.solver import adapted_frame
from kamcore.solver.adapted_frame import with_constants
from kamcore.solver.cohomology import divisors_of
from kamcore.solver.initial_condition import StateConstraint
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.embedding import Points
from kamcore.torus.torus import Torus

FRAME_SAMPLES = 499  # The size of the frame is measured at about this many points.

P = TypeVar("P", bound=Points)


@dataclass(frozen=True)
class Translation:
    """The multiples lambda of the counterterms G, and the means G_0 that they must have."""

    multiples: np.ndarray
    means: np.ndarray


NO_TRANSLATION = Translation(np.empty(0), np.empty(0))


class Operator(Protocol):
    """The operator R on the values of functions, as in `Cohomology.solve`."""

    def solve(
        self,
        functions: np.ndarray,
        parity: int,
        sizes: np.ndarray | float = 1,
        theta: np.ndarray | None = None,
    ) -> np.ndarray: ...


class Constants(NamedTuple):
    """The solution of the averaged equations."""

    xi_N0: np.ndarray
    delta_lambda: np.ndarray
    delta_omega: np.ndarray  # in the torus's integer frame; zero unless there is a constraint


def float_residual(
    torus: Torus, translation: Translation = NO_TRANSLATION, points: Points | None = None
) -> np.ndarray:
    """Return the invariance error (E_q, -E_p), of shape (2, d, points), by default on the grid.

    E_q = H_p - Dq omega is even, and -E_p = H_q + Dp omega is odd.
    """
    points = points or Grid(torus.grid)
    tape = adapted_frame.gradient_tape(torus.model, len(translation.means))
    H_q, H_p = np.split(
        evaluate(tape, with_constants(torus.states(points), translation.multiples)), 2
    )
    even, odd = torus.values(points, divisors_of(torus)(torus.modes.T))
    return np.array([H_p - (torus.winding @ torus.omega.floats)[:, None] - even, H_q - odd])


class Linearization(ABC, Generic[P]):
    """The linearized equation about a torus: its frame, torsion and supertorsion at some points."""

    def __init__(self, torus: Torus, translation: Translation, points: P) -> None:
        d, c = torus.dimension, len(translation.means)
        self.torus = torus
        self.scales = adapted_frame.balancing_scales(torus)
        self.points = points
        self.tangent = torus.tangents(points)
        constants = [*self.scales, *translation.multiples]
        inputs = with_constants([*torus.states(points), *self.tangent], constants)
        fields = evaluate(adapted_frame.torsion_tape(torus.model, c), inputs)
        del inputs
        self.torsion, G, b_L, b_N = np.split(fields, d * (d + 1) // 2 + np.array([0, c, c + c * d]))
        self.mean_torsion = adapted_frame.from_triangle(points.mean(self.torsion), d)
        self.eta_G = translation.means - points.mean(G)
        stride = len(self.tangent[0]) // FRAME_SAMPLES + 1
        samples = np.reshape([entry[::stride] for entry in self.tangent], (2 * d, d, -1))
        self.tangent_sizes, self.normal_sizes = adapted_frame.column_sizes(samples, self.scales)

        # These two start as b_N and b_L, and become R b_N and b~_L in place.
        b_L, self.R_b_N = (b.reshape(c, d, self.torsion.shape[1]) for b in (b_L, b_N))
        self.b_L_tilde = b_L.copy()
        for R_b_N, b_L_tilde in zip(self.R_b_N, self.b_L_tilde, strict=True):
            self._whole_operator().solve(R_b_N, ODD)
            self._subtract_torsion(b_L_tilde, R_b_N)

        # The identity <f R g> = -<g R f> makes the matrix of equation 3.3 symmetric.
        corner = np.einsum("aip,bip->abp", self.b_L_tilde, self.R_b_N)
        corner = points.mean(corner + np.einsum("aip,bip->abp", self.R_b_N, b_L))
        border = points.mean(self.b_L_tilde)
        self.supertorsion = np.block([[self.mean_torsion, border.T], [border, -corner]])

    @abstractmethod
    def _whole_operator(self) -> Operator:
        """Return R with no cutoff."""

    # The methods below are the stages of a step, in order. To save memory, each overwrites the two
    # halves of one array, which are called `tangential` and `normal`.

    def _project(self, error: np.ndarray) -> None:
        """1. Project the error (E_q, -E_p) on the frame: tangential = eta_L and normal = eta_N."""
        d, rows = error.shape[1], error.reshape(-1, error.shape[2])
        inputs = with_constants([*self.tangent, *rows], self.scales)
        evaluate(adapted_frame.projection_tape(d), inputs, rows)

    def _solve_normal(
        self, work: np.ndarray, R: Operator, constraint: StateConstraint | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """2. Solve the normal equation: normal = R eta_N and tangential = eta~_L.

        Return R eta_N at the constraint's point, and eta~_G.
        """
        tangential, normal = work
        at_state = R.solve(normal, ODD, self.normal_sizes, constraint and constraint.theta)
        eta_G_tilde = self.eta_G - self.points.mean(
            np.einsum("aip,ip->ap", self.R_b_N, tangential)
            + np.einsum("aip,ip->ap", self.b_L_tilde, normal)
        )
        self._subtract_torsion(tangential, normal)
        return at_state, eta_G_tilde

    def _solve_averaged(
        self, work: np.ndarray, eta_G_tilde: np.ndarray, xi_N0: np.ndarray | None
    ) -> Constants:
        """3. Solve the averaged equations for xi_N0 and Delta lambda.

        If xi_N0 is given, the frequency changes instead, so <T> need not be invertible.
        """
        d, mean_eta_L = self.torus.dimension, self.points.mean(work[0])
        if xi_N0 is not None:
            return Constants(xi_N0, np.empty(0), self.mean_torsion @ xi_N0 - mean_eta_L)
        unknowns = np.linalg.solve(self.supertorsion, np.append(mean_eta_L, eta_G_tilde))
        return Constants(unknowns[:d], unknowns[d:], np.zeros(d))

    def _solve_tangential(self, work: np.ndarray, R: Operator, constants: Constants) -> None:
        """4. Solve the tangential equation: normal = xi_N - xi_N0 and tangential = -xi_L."""
        tangential, normal = work
        self._subtract_torsion(tangential, np.broadcast_to(constants.xi_N0[:, None], normal.shape))
        terms = zip(constants.delta_lambda, self.R_b_N, self.b_L_tilde, strict=True)
        for change, R_b_N, b_L_tilde in terms:
            normal -= change * R_b_N
            tangential -= change * b_L_tilde
        R.solve(tangential, EVEN, self.tangent_sizes)

    def _displace(self, work: np.ndarray, constants: Constants) -> None:
        """5. Return to the model's variables: work = Delta K = L xi_L + N xi_N."""
        d, rows = work.shape[1], work.reshape(-1, work.shape[2])
        inputs = with_constants([*self.tangent, *rows], [*constants.xi_N0, *self.scales])
        evaluate(adapted_frame.displacement_tape(d), inputs, rows)

    def _subtract_torsion(self, source: np.ndarray, xi_N: np.ndarray) -> None:
        """Replace the source s by s - T xi_N."""
        tape = adapted_frame.minus_torsion_tape(len(source))
        evaluate(tape, [*self.torsion, *source, *xi_N], out=source)
