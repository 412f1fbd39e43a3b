"""The Newton step of `newton.py` on a grid, for tori of up to four angles."""

from dataclasses import dataclass

import numpy as np

from kamcore import parallel
from kamcore.fourier.grid import Grid
from kamcore.solver.cohomology import Cohomology, DivisorCutoff, divisors_of
from kamcore.solver.initial_condition import StateConstraint
from kamcore.solver.newton import NO_TRANSLATION, Linearization, Translation
from kamcore.solver.update import SparseSeries
from kamcore.torus.torus import Torus

SECOND_ORDER_FROM = 1e-4  # A xi_L of more radians than this is applied to second order.
SLOW_MODES = 1e-2  # A mode is slow if its divisor is under this fraction of the largest frequency.


@dataclass(frozen=True)
class Correction:
    """The solution of the linearized equation."""

    delta_K: SparseSeries
    delta_lambda: np.ndarray
    delta_omega: np.ndarray  # in the torus's integer frame; zero unless there is a constraint
    truncation_error: np.ndarray  # for each axis, the rms error left at its truncation boundary


class GridLinearization(Linearization[Grid]):
    def __init__(self, torus: Torus, translation: Translation = NO_TRANSLATION) -> None:
        super().__init__(torus, translation, Grid(torus.grid))

    def correction(
        self,
        error: np.ndarray,
        cutoff: DivisorCutoff,
        threshold: float,
        constraint: StateConstraint | None = None,
    ) -> Correction:
        """Solve the linearized equation for the error (E_q, -E_p), whose array is overwritten.

        Only the modes that pass the `cutoff` are solved for, and terms of Delta K under the
        `threshold` are dropped. A `constraint` prescribes xi_N at one point.
        """
        R = Cohomology(self.torus, self.points, cutoff.in_adapted_frame(self.normal_sizes))
        self._project(error)
        at_state, eta_G_tilde = self._solve_normal(error, R, constraint)
        xi_N0 = None
        if constraint:
            at_state += self._absorb_near_resonances(error, R, constraint.theta)
            xi_N0 = constraint.offset - at_state
        constants = self._solve_averaged(error, eta_G_tilde, xi_N0)
        self._solve_tangential(error, R, constants)
        slow_xi_L = None
        if constraint and parallel.largest(error[0]) > SECOND_ORDER_FROM:
            slow_xi_L = self._slow_part(-error[0])
        self._displace(error, constants)
        series = self.points.series(error[1], error[0])
        if slow_xi_L is not None:
            self._add_second_order(series, slow_xi_L)
        return Correction(SparseSeries.above(threshold, series), *constants[1:], R.truncation_error)

    def _whole_operator(self) -> Cohomology:
        return Cohomology(self.torus, self.points)

    def _absorb_near_resonances(
        self, work: np.ndarray, R: Cohomology, theta: np.ndarray
    ) -> np.ndarray:
        """Add `R.near_resonant_correction` to xi_N, and return its value at theta."""
        tangential, normal = work
        series = R.near_resonant_correction(tangential, self.mean_torsion, self.normal_sizes)
        if series is None:
            return np.zeros(len(normal))
        at_theta = np.array([self.points.even_part_at(row, theta) for row in series])
        extra = self.points.values(series)[0]
        del series
        normal += extra
        self._subtract_torsion(tangential, extra)
        return at_theta

    def _slow_part(self, functions: np.ndarray) -> np.ndarray:
        """Keep only the slow modes of these odd functions, in place, and return the functions."""
        is_slow = (
            abs(divisors_of(self.torus)(self.points.modes))
            < SLOW_MODES * self.torus.frequency.fastest
        )
        for values in functions:
            series = self.points.series(np.zeros_like(values), values)
            values[:] = self.points.values(series * is_slow)[1]
        return functions

    def _add_second_order(self, series: np.ndarray, xi_L: np.ndarray) -> None:
        """Add the term D(Delta K) xi_L / 2 to the series of Delta K.

        The tangential correction stands for the change of angles K(theta + xi_L), of which L xi_L
        is only the linear term. A slow mode of xi_L is large, because it has been divided twice by
        its small divisor. A straight step of that size would leave the torus by more than the next
        step could correct.
        """
        for component in series:
            p, q = np.zeros((2, xi_L.shape[1]))
            for indices, xi in zip(self.points.modes, xi_L, strict=True):
                dq, minus_dp = self.points.values(indices * component)
                q += xi * dq
                p -= xi * minus_dp
            component += self.points.series(p, q) / 2
