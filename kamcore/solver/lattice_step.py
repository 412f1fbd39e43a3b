"""The Newton step of `newton.py` on rank-one lattices, for tori of five angles and more.

The modes of each function are found by peeling (`fourier/peeling.py`), so no box holds them.
"""

from typing import NamedTuple

import numpy as np

from kamcore.fourier.lattices import Lattices
from kamcore.models.structure import EVEN, ODD
from kamcore.solver.arc_fit import longitude_part
from kamcore.solver.lattice_cohomology import Cutoff, LatticeCohomology, Reader
from kamcore.solver.newton import NO_TRANSLATION, Constants, Linearization, Translation
from kamcore.torus.torus import Torus

SECOND_ORDER_FROM = 1e-3  # A larger shift of the longitudes is applied to second order.


class SparseCorrection(NamedTuple):
    """The solution of the linearized equation."""

    modes: np.ndarray
    delta_K: np.ndarray  # (d, modes)
    constants: Constants
    is_crowded: bool  # whether larger lattices would have shown more modes
    unsolved: tuple[np.ndarray, np.ndarray]  # the modes and the terms of eta~_L that were left out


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
        self, error: np.ndarray, cutoff: Cutoff, keeps_actions: bool
    ) -> SparseCorrection:
        """Solve the linearized equation for the error (E_q, -E_p), whose array is overwritten.

        The step keeps either the actions of the torus or its frequency.
        """
        d, R = self.torus.dimension, LatticeCohomology(self, self._reader, cutoff)
        if not np.isfinite(self.mean_torsion).all():
            raise np.linalg.LinAlgError("the frame is singular")
        self._reader.is_crowded = False
        self._project(error)
        _, eta_G_tilde = self._solve_normal(error, R, None)
        constants = self._solve_averaged(error, eta_G_tilde, np.zeros(d) if keeps_actions else None)
        self._solve_tangential(error, R, constants)
        self._displace(error, constants)
        floor = cutoff.floor / self.torus.frequency.fastest / 10
        delta_K = self._read_displacement(error, floor)
        if keeps_actions:
            shift = -longitude_part(self.torus, R.solution)
            if abs(shift).max(initial=0) > SECOND_ORDER_FROM:
                self._add_second_order(error, *delta_K, self.points.synthesis(R.modes, shift)[1])
                delta_K = self._read_displacement(error, floor)
        return SparseCorrection(*delta_K, constants, self._reader.is_crowded, (R.modes, R.unsolved))

    def _read_displacement(self, values: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes and the coefficients of Delta K, from its values (q, p).

        An angle and its action are read apart, as the action may be far smaller and matter more.
        """
        (dq, dp), is_angle = values, self.torus.is_angle
        spectra = self.points.spectra
        parts = np.vstack([spectra(dp, dq * ~is_angle[:, None]), spectra(None, dq[is_angle])])
        parities = np.append(is_angle * EVEN, np.full(is_angle.sum(), ODD))
        terms = self._reader.read(parts, np.full(len(parities), floor), parities)
        coefficients, of_angles = np.split(terms.coefficients, [len(dq)])
        coefficients[is_angle] += of_angles
        used = coefficients.any(axis=0)
        return terms.modes[used], coefficients[:, used]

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
