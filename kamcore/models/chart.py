"""The chart of n bodies that orbit a primary in a plane, at a fixed total angular momentum.

The primary is called the star and the others planets, whatever their masses are. Each planet has an
ellipse: Jacobi's, or the heliocentric one of Figueras and Haro 2025, equation 2.1. The chart is
regular at zero eccentricity. With mean longitudes lambda_i, perihelia varpi_i and Gamma_i = L_i -
G_i:

    (psi_i, Lambda_i) = (lambda_i - lambda_n, L_i)                               for i < n,
    (q_i, p_i) = sqrt(2 Gamma_i) (sin phi_i, cos phi_i),  phi_i = lambda_n - varpi_i  for i <= n.

A state is (psi, q, Lambda, p). The longitude lambda_n is the *cyclic angle*: it is conjugate to the
total angular momentum, and H does not depend on it.

L_n is computed as the total angular momentum less the other planets' parts, so it would lose its
digits if planet n were light. A heavy planet, the `reference`, then takes the place of planet n in
these formulas, and lambda_n stands for its longitude throughout the models.

An orbit that goes against the reference's has the *sense* -1. Its longitudes are counted like the
reference's, so they fall with time, and its L, Gamma, G and q have the opposite sign.
"""

import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kamcore.errors import InputError
from kamcore.models import jacobi
from kamcore.models.model import Model, decimal


class Libration(NamedTuple):
    """How the chart's angles wind around a torus that Delaunay's angles do not describe.

    Inside a resonance of order k, for example, psi = k theta_1 + (0 or pi) + an odd series.
    """

    winding: tuple[tuple[int, ...], ...]  # a row for each position
    centred_on_pi: tuple[bool, ...]  # Such an angle is measured from pi, to keep its series odd.

    def to_json(self) -> dict[str, Any]:
        return {"winding": list(map(list, self.winding)), "opposed": list(self.centred_on_pi)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Libration":
        rows = (tuple(map(operator.index, row)) for row in data["winding"])
        return cls(tuple(rows), tuple(map(bool, data["opposed"])))


@dataclass(frozen=True)
class RegularChart(Model):
    """The variables of planets of masses mu * masses, inner first, around a star of mass 1."""

    masses: tuple[Fraction, ...]
    total_angular_momentum: Fraction
    libration: Libration | None = None
    light_speed: Fraction | None = None  # if the Hamiltonian includes relativity
    reference: int = -1  # the index of the planet whose mean longitude is removed
    is_jacobi: bool = False  # whether the ellipses are Jacobi's, and not heliocentric
    is_retrograde: bool = False  # whether the two orbits of a pair go opposite ways
    centre: int | None = 0  # the body that causes the relativity; see `relativity.py`

    is_planetary: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.reference not in range(-1, self.count - 1):
            raise InputError("The reference planet must be an inner one, or -1 for the last.")
        if self.mu < 0 or min(self.masses) <= 0:
            raise InputError("The masses must be positive.")
        if self.centre not in (None, *range(self.count + 1)):
            raise InputError("The centre of relativity must be one of the bodies.")
        if (self.is_retrograde or self.centre != 0) and not self.is_jacobi:
            raise InputError("Heliocentric ellipses are only for prograde planets of a star.")
        if self.is_retrograde and self.count != 2:
            raise InputError("Only a pair of orbits may be retrograde.")
        if self.libration:
            angles = self.delaunay_winding.any(axis=1)
            shapes = self.winding.shape == 2 * angles.shape and self.origins.shape == angles.shape
            if not shapes or any(self.winding.any(axis=1) != angles) or self.origins[~angles].any():
                raise InputError("The angles of the chart must wind, and nothing else may.")

    @property
    def count(self) -> int:
        return len(self.masses)

    @property
    def others(self) -> list[int]:
        """The indices of the planets other than the reference. Each has a psi and a Lambda."""
        return np.delete(range(self.count), self.reference).tolist()

    @cached_property
    def senses(self) -> np.ndarray:
        """For each orbit, -1 if it goes against the reference's, and otherwise 1."""
        return self.by_planet([-1 if self.is_retrograde else 1] * (self.count - 1), 1)

    @cached_property
    def mass_ratios(self) -> np.ndarray:
        """The exact mass of each planet over the star's."""
        return self.mu * np.array(self.masses)

    @cached_property
    def gm(self) -> np.ndarray:
        """The G M of each ellipse."""
        return 1 + self.mass_ratios.cumsum() * self.is_jacobi

    @cached_property
    def reduced_masses(self) -> np.ndarray:
        """The reduced mass of each ellipse, over mu."""
        return np.array(self.masses) * (1 - self.mass_ratios * self.is_jacobi / self.gm)

    @cached_property
    def from_heliocentric(self) -> np.ndarray:
        """The exact matrix that takes the heliocentric positions to those on the ellipses."""
        return jacobi.from_heliocentric(self.mass_ratios * self.is_jacobi)

    @cached_property
    def to_heliocentric(self) -> np.ndarray:
        return jacobi.to_heliocentric(self.mass_ratios * self.is_jacobi)

    def by_planet(self, others: Any, reference: Any) -> np.ndarray:
        """Merge the other planets' values and the reference's into one array, inner first."""
        values = list(others)
        values.insert(self.reference % self.count, reference)
        return np.array(values)

    @cached_property
    def phi_winding(self) -> np.ndarray:
        """The integer matrix that gives each phi_i from the angles (l_1..l_n, ghat_1..ghat_{n-1}).

        Here ghat_i = varpi_i - varpi_{i+1}, and phi_i = l_r + varpi_r - varpi_i for the reference
        planet r, times the sense of orbit i. Each mean anomaly l_i grows with time.
        """
        n = self.count
        anomaly = np.tile(np.eye(n, dtype=int)[self.reference], (n, 1))
        perihelia = np.triu(np.ones((n, n - 1), dtype=int))  # each varpi_i - varpi_n
        return self.senses[:, None] * np.hstack([anomaly, perihelia[self.reference] - perihelia])

    @property
    def winding(self) -> np.ndarray:
        return np.array(self.libration.winding) if self.libration else self.delaunay_winding

    @property
    def is_delaunay(self) -> bool:
        is_plain = not (self.libration or self.is_retrograde) and self.reference == -1
        return is_plain and self.dimension == 2 * self.count - 1

    @property
    def is_relativistic(self) -> bool:
        return bool(self.light_speed)

    @property
    def origins(self) -> np.ndarray:
        """The value, 0 or pi, from which each position is measured."""
        return np.pi * np.array(
            self.libration.centred_on_pi if self.libration else [0] * self.dimension
        )

    @property
    def delaunay_winding(self) -> np.ndarray:
        """The winding matrix of a torus whose angles are Delaunay's (l, ghat)."""
        return np.vstack([self._longitude_winding[self.others], np.zeros_like(self.phi_winding)])

    @property
    def _longitude_winding(self) -> np.ndarray:
        """The winding of each lambda_i - lambda_n, and then of each varpi_i - lambda_n."""
        phi, senses = self.phi_winding[: self.count], self.senses[:, None]
        return np.vstack(
            [senses * (np.eye(self.count, phi.shape[1], dtype=int) - phi), -senses * phi]
        )

    @property
    def pair_frame(self) -> np.ndarray:
        """The integer frame in which each pair (q, p) turns with an angle of its own."""
        angles = self.winding.copy()
        angles[~angles.any(axis=1)] = self.phi_winding
        return np.linalg.inv(angles).round().astype(int).T

    @cached_property
    def harmonics(self) -> np.ndarray:
        """The differences of two longitudes, mean or of pericentres (d'Alembert's rule)."""
        longitudes = self._longitude_winding
        return (longitudes[:, None] - longitudes).reshape(-1, self.dimension)

    def actions(self, q: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return L and Gamma of each planet, times its sense."""
        return self._actions(q, p, self.total_angular_momentum)

    def _actions(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        n = self.count
        Gamma = (q[n - 1 :] ** 2 + p[n - 1 :] ** 2) / 2
        Gamma[:n] = (Gamma[:n].T * self.senses).T
        remainder = total - p[: n - 1].sum(axis=0) + Gamma.sum(axis=0)
        return self.by_planet(p[: n - 1], remainder), Gamma

    def to_delaunay(self, state: np.ndarray) -> np.ndarray:
        """Return the paper's variables (l, ghat, L, Ghat) of real states (2d, ...), modulo 2 pi."""
        n = self.count
        q, p = np.split(state, 2)
        L, Gamma = self._actions(q, p, float(self.total_angular_momentum))
        q = (q.T + self.origins).T
        phi = np.arctan2(q[n - 1 :], p[n - 1 :])[:n]
        anomalies = self.senses.prod() * self.by_planet(q[: n - 1], 0 * q[0]) + phi
        apsides = np.diff((phi.T * self.senses).T, axis=0)
        return np.concatenate([anomalies, apsides, abs(L), (L - Gamma).cumsum(0)[:-1]])

    def to_json(self) -> dict[str, Any]:
        return {
            "model": "planets",
            "mu": decimal(self.mu),
            "masses": [decimal(mass) for mass in self.masses],
            "total_angular_momentum": decimal(self.total_angular_momentum),
            **(self.libration.to_json() if self.libration else {}),
            **({"light_speed": decimal(self.light_speed)} if self.light_speed else {}),
            **({} if self.reference == -1 else {"reference": self.reference}),
            **({"jacobi": True} if self.is_jacobi else {}),
            **({"retrograde": True} if self.is_retrograde else {}),
            **({} if self.centre == 0 else {"centre": self.centre}),
        }
