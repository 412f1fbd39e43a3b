"""The Newton step of `newton.py` on rank-one lattices, for tori of four angles and more.

The modes of each function are found by peeling (`fourier/peeling.py`), so no box holds them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.fourier.lattices import Lattices
from kamcore.models.structure import EVEN, ODD
from kamcore.solver.arc_fit import longitude_part
from kamcore.solver.initial_condition import StateConstraint
from kamcore.solver.lattice_cohomology import SLOW_DIVISOR, Cutoff, LatticeCohomology, Reader
from kamcore.solver.newton import NO_TRANSLATION, Constants, Linearization, Translation
from kamcore.solver.secular_shift import SecularShift
from kamcore.torus.torus import Torus

SECOND_ORDER_FROM = 1e-3  # A larger shift of the angles is applied to second order,
SECOND_ORDER_RANGE = 1e-7  # with the terms of Delta K down to this fraction of it.
EXACT_FROM = 3e-3  # A larger secular shift of the mean anomalies is applied exactly.
SINGLE_PRECISION = 1e-8  # of a spectrum, relative to the largest value of its function


class SparseCorrection(NamedTuple):
    """The solution of the linearized equation."""

    modes: np.ndarray
    delta_K: np.ndarray  # (d, modes)
    unread: float  # the size of its largest terms that were not sought
    constants: Constants
    is_crowded: bool  # whether larger lattices would have shown more modes
    unsolved: tuple[np.ndarray, np.ndarray]  # the modes and the terms of eta~_L that were left out
    unsolved_error: float  # the invariance error of those terms
    secular: SecularShift | None  # a part of xi_L that is not in Delta K


class LatticeLinearization(Linearization[Lattices]):
    def __init__(
        self,
        torus: Torus,
        translation: Translation = NO_TRANSLATION,
        lattices: Lattices | None = None,
    ) -> None:
        lattices = lattices or torus.lattices()
        self._reader = Reader(torus, lattices)
        super().__init__(torus, translation, lattices)

    def correction(
        self,
        error: np.ndarray,
        cutoff: Cutoff,
        keeps_actions: bool = False,
        constraint: StateConstraint | None = None,
    ) -> SparseCorrection:
        """Solve the linearized equation for the error (E_q, -E_p), whose array is overwritten.

        The step keeps the frequency, unless it keeps the actions or has a `constraint`.
        """
        d, R = self.torus.dimension, LatticeCohomology(self, self._reader, cutoff)
        if not np.isfinite(self.mean_torsion).all():
            raise np.linalg.LinAlgError("the frame is singular")
        self._reader.is_crowded = False
        self._project(error)
        at_state, eta_G_tilde = self._solve_normal(error, R, constraint)
        xi_N0 = np.zeros(d) if keeps_actions else constraint and constraint.offset - at_state
        constants = self._solve_averaged(error, eta_G_tilde, xi_N0)
        self._solve_tangential(error, R, constants)
        secular, minus_xi_L = None, R.solution
        if constraint:
            found, share = SecularShift.part_of(self.torus, R.modes, -minus_xi_L)
            if abs(found.terms).max(initial=0) > EXACT_FROM:
                secular, minus_xi_L = found, minus_xi_L + share
                error[0] += self.points.synthesis(R.modes, share)[1]
        self._displace(error, constants)
        floor = cutoff.floor / self.torus.frequency.fastest / 10
        shift = 0 * R.solution
        if keeps_actions:
            shift = -longitude_part(self.torus, R.solution)
        elif constraint:
            divisors = abs(R.modes @ self.torus.omega.floats)
            shift = -minus_xi_L * (divisors < SLOW_DIVISOR * self.torus.frequency.fastest)
        if (largest := abs(shift).max(initial=0)) > SECOND_ORDER_FROM:
            first = self._read_displacement(error, max(floor, largest * SECOND_ORDER_RANGE))
            self._add_second_order(error, *first[:2], self.points.synthesis(R.modes, shift)[1])
        delta_K = self._read_displacement(error, floor)
        left = float((abs(R.unsolved).sum(axis=1) * self.tangent_sizes).max())
        return SparseCorrection(
            *delta_K, constants, self._reader.is_crowded, (R.modes, R.unsolved), left, secular
        )

    def _read_displacement(
        self, values: np.ndarray, floor: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the modes and the coefficients of Delta K, and the size of the unread terms.

        `values` are those of (q, p). An angle and its action are read apart, as the action may be
        far smaller and matter more.
        """
        (dq, dp), is_angle = values, self.torus.is_angle
        dtype = np.float64 if parallel.largest(values) * SINGLE_PRECISION > floor else np.float32
        spectra = partial(self.points.spectra, dtype=dtype)
        parts = np.vstack([spectra(dp, dq * ~is_angle[:, None]), spectra(None, dq[is_angle])])
        parities = np.append(is_angle * EVEN, np.full(is_angle.sum(), ODD))
        terms = self._reader.read(parts, np.full(len(parities), floor), parities)
        coefficients, of_angles = np.split(terms.coefficients, [len(dq)])
        coefficients[is_angle] += of_angles
        used = coefficients.any(axis=0)
        return terms.modes[used], coefficients[:, used], terms.levels.max()

    def _add_second_order(
        self, values: np.ndarray, modes: np.ndarray, delta_K: np.ndarray, xi_L: np.ndarray
    ) -> None:
        """Add D(Delta K) xi_L / 2 to the values of Delta K, as `GridLinearization` does."""
        for indices, xi in zip(modes.T, xi_L / 2, strict=True):
            dq, minus_dp = self.points.synthesis(modes, indices * delta_K)
            values[0] += xi * dq
            values[1] -= xi * minus_dp

    def _whole_operator(self) -> LatticeCohomology:
        return LatticeCohomology(self, self._reader)
