"""The planar problem of n bodies that orbit a primary, at a fixed total angular momentum.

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
these formulas, and lambda_n stands for its longitude throughout this file.

An orbit that goes against the reference's has the *sense* -1. Its longitudes are counted like the
reference's, so they fall with time, and its L, Gamma, G and q have the opposite sign.
"""

import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kamcore.errors import InputError
from kamcore.models import jacobi, relativity
from kamcore.models.model import Model, decimal
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, gradient, kepler, trace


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
class Planets(Model):
    """Planets of masses mu * masses, inner first, around a star of mass 1, with G = 1."""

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

    def hamiltonian(self, q: np.ndarray, p: np.ndarray) -> Any:
        return self._hamiltonian(q, p, self.total_angular_momentum)

    def counterterms(self, q: np.ndarray, p: np.ndarray) -> list[Any]:
        """Return Ghat_i, the angular momentum of the first i planets, for each i < n."""
        L, Gamma = self._actions(q, p, self.total_angular_momentum)
        return list(np.cumsum(L - Gamma)[:-1])

    def _hamiltonian(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        L, _ = self._actions(q, p, total)
        ellipses = zip(self.reduced_masses, self.gm, L, strict=True)
        keplerian = sum(-(m**3) * gm**2 / 2 * L_i**-2 for m, gm, L_i in ellipses)
        return keplerian + self._perturbation(q, p, total) + self._relativity(q, p, total)

    def _perturbation(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        if self.is_jacobi:
            return jacobi.tidal_energy(self.mass_ratios, *self._triangle(q, p, total)) / self.mu
        return self.mu * self._heliocentric_perturbation(q, p, total)

    def _heliocentric_perturbation(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        x, y, _ = self._cartesian(q, p, total)
        momentum = y.sum(axis=0)  # minus the momentum of the star
        attraction = sum(
            self.masses[i] * self.masses[j] * ((x[i] - x[j]) @ (x[i] - x[j])).rsqrt()
            for i, j in combinations(range(self.count), 2)
        )
        return momentum @ momentum / 2 - attraction

    def relativity(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return the term of H that is proportional to 1 / c^2."""
        return self._relativity(q, p, self.total_angular_momentum)

    def _relativity(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        if not self.light_speed:
            return 0
        distances, products = self._triangle(q, p, total)
        weights, vectors = relativity.terms(self.mass_ratios, self.centre)
        rows = vectors[:, 1:] @ self.to_heliocentric
        energy = 0
        for weight, row in zip(weights / self.mu, rows, strict=True):
            if np.count_nonzero(row) == 1:  # The distance itself needs fewer operations.
                energy += weight * (row @ distances) ** -2
            else:
                energy += weight / (row @ products @ row)
        return energy * (-3 / self.light_speed**2)

    def _triangle(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the lengths of the position vectors of the ellipses, and their scalar products."""
        distances, n = self._cartesian(q, p, total)[2], self.count
        products = self._products(q, p, total)[:n, :n]
        np.fill_diagonal(products, distances**2)
        return distances, products

    def actions(self, q: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return L and Gamma of each planet, times its sense."""
        return self._actions(q, p, self.total_angular_momentum)

    def _actions(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        n = self.count
        Gamma = (q[n - 1 :] ** 2 + p[n - 1 :] ** 2) / 2
        Gamma[:n] = (Gamma[:n].T * self.senses).T
        remainder = total - p[: n - 1].sum(axis=0) + Gamma.sum(axis=0)
        return self.by_planet(p[: n - 1], remainder), Gamma

    def _cartesian(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, ...]:
        """Return the traced positions and momenta (n, 2) on the ellipses, and the distances.

        They are in the frame that rotates with lambda_n.
        """
        n = self.count
        L, Gamma = self._actions(q, p, total)
        (x, y), distances = np.empty((2, n, 2), dtype=object), np.empty(n, dtype=object)
        for i, sense in enumerate(self.senses.tolist()):
            if i in self.others:
                rotation = self._rotation_by(q, self.others.index(i))
            else:
                rotation = np.eye(2, dtype=int)
            regular = np.array([p[n - 1 + i], sense * q[n - 1 + i]])
            position, velocity, distance = _ellipse(
                sense * L[i], sense * Gamma[i], regular, rotation
            )
            scale = self.reduced_masses[i] ** 2 * self.gm[i]
            axis = L[i] * L[i] / scale
            x[i], y[i] = position * axis, velocity * (scale / L[i] / distance)
            distances[i] = distance * axis
        return x, y, distances

    def _rotation_by(self, q: np.ndarray, i: int) -> np.ndarray:
        """Return the rotation by the angle q[i], counted from its origin."""
        return -_rotation(q[i]) if self.origins[i] else _rotation(q[i])

    def products(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the traced scalar products of the ellipses' positions, and then their momenta."""
        return self._products(q, p, self.total_angular_momentum)

    def _products(self, q: np.ndarray, p: np.ndarray, total: Any) -> np.ndarray:
        vectors = np.vstack(self._cartesian(q, p, total)[:2])
        return vectors @ vectors.T

    def versine(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return 1 - cos I of the mutual inclination I, traced, or 1 + cos I if retrograde."""
        return 0

    def unperturbed_torus(
        self, omega: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        L = self.keplerian_actions(omega)
        G = np.diff([0, *means, float(self.total_angular_momentum)])
        if not np.all((G > 0) & (G < L)):
            raise InputError(
                f"no ellipses have the angular momenta {G} at these mean motions: each must lie "
                f"between 0 and its circular value {L}. Check total_angular_momentum and omega."
            )
        modes = np.vstack([np.zeros_like(self.phi_winding[1:]), self.phi_winding])
        return modes, np.concatenate([L[self.others], np.sqrt(2 * (L - G))])

    def keplerian_actions(self, omega: np.ndarray) -> np.ndarray:
        """Return the L_i that Kepler's third law gives for the fast frequencies."""
        masses, gm = np.array([self.reduced_masses, self.gm], float)
        return masses * np.cbrt(gm**2) / np.cbrt(omega[: self.count])

    @cached_property
    def cyclic_rate_tape(self) -> Tape:
        """The tape of the rate of lambda_n, which is dH/dC for the total angular momentum C."""
        d = self.dimension
        tape = trace(
            lambda z: gradient(self._hamiltonian(z[:d], z[d:-1], z[-1]), z[-1:]), 2 * d + 1
        )
        return trace(lambda z: tape.replay([*z, self.total_angular_momentum]), 2 * d)

    @cached_property
    def _cartesian_tape(self) -> Tape:
        def inertial(z: np.ndarray) -> np.ndarray:
            q, p = np.split(z[:-1], 2)
            x, y, _ = self._cartesian(q, p, self.total_angular_momentum)
            vectors = np.vstack([x, y])
            return np.hstack([vectors[:, :2] @ _rotation(z[-1]).T, vectors[:, 2:]])

        return trace(inertial, 2 * self.dimension + 1)

    def to_cartesian(self, state: np.ndarray, cyclic_angle: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the heliocentric positions and barycentric momenta (..., n, 2 or 3).

        They are in the inertial frame, in which lambda_n has the given value.
        """
        x, y = self._to_ellipses(state, cyclic_angle)
        return self.to_heliocentric.astype(float) @ x, self.from_heliocentric.astype(float).T @ y

    def from_cartesian(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `to_cartesian`: return the states (2d, ...) and lambda_n."""
        momenta = self.senses[:, None] * self.to_heliocentric.astype(float).T @ y
        return self._from_ellipses(self.from_heliocentric.astype(float) @ x, momenta)

    def _to_ellipses(self, state: np.ndarray, cyclic_angle: Any) -> tuple[np.ndarray, np.ndarray]:
        shape = state.shape[1:]
        values = evaluate(self._cartesian_tape, [*state, np.broadcast_to(cyclic_angle, shape)])
        x, y = np.moveaxis(
            values.reshape(2, self.count, len(values) // (2 * self.count), *shape), (1, 2), (-2, -1)
        )
        return x, y

    def _from_ellipses(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `_to_ellipses`, given the momenta times the senses."""
        root_gm = np.sqrt(self.gm.astype(float))
        mass = self.reduced_masses.astype(float) * root_gm  # With it, L = mass sqrt(a).
        position, velocity = x @ [1, 1j], y @ [1, 1j] / mass
        radial_and_areal = position.conj() * velocity
        root_a = (2 / abs(position) - abs(velocity) ** 2) ** -0.5
        roundness = radial_and_areal.imag / root_a  # sqrt(1 - e^2)
        eccentricity = -1j * velocity * radial_and_areal.imag - position / abs(position)
        lead = radial_and_areal.real / root_a  # e sin E = E - M
        # This inverts the position in `_ellipse`, and gives exp(i (E + varpi)).
        circle = position / root_a**2 + eccentricity * (1 + 1j * lead / (1 + roundness))
        longitudes = np.angle(circle) - lead
        last = longitudes[..., [self.reference]]
        regular = (
            eccentricity.conj() * np.exp(1j * last) * np.sqrt(2 * mass * root_a / (1 + roundness))
        )
        psi = (longitudes - last)[..., self.others] - self.origins[: self.count - 1]
        Lambda = (self.senses * mass * root_a)[..., self.others]
        parts = psi, self.senses * regular.imag, Lambda, regular.real
        return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0), last[..., 0]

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


def planetary(model: Model) -> Planets:
    """Return the model as `Planets`, or refuse a model that has no planets."""
    if not isinstance(model, Planets):
        raise InputError("This torus has no planets. Its motion is given by `orbit` and `at`.")
    return model


def _rotation(angle: Any) -> np.ndarray:
    return np.array([[angle.cos(), -angle.sin()], [angle.sin(), angle.cos()]])


def _ellipse(L: Any, Gamma: Any, regular: np.ndarray, rotation: np.ndarray) -> tuple[Any, ...]:
    """Return the position on an ellipse with a = 1, its derivative by E, and its length.

    `regular` is sqrt(2 Gamma) (cos phi, sin phi), where the perihelion lies at the angle -phi.
    `rotation` is by the mean longitude.
    """
    flattening = regular * (4 * L - 2 * Gamma).rsqrt()  # of length e / (1 + sqrt(1 - e^2))
    eccentricity = flattening * (2 - Gamma / L)
    a, b = rotation @ eccentricity  # e (cos M, sin M)
    lead = kepler(a, b)  # E - M
    e_cos_E = a * lead.cos() - b * lead.sin()
    cos, sin = rotation @ np.array([lead.cos(), lead.sin()])
    position = np.array([cos - eccentricity[0], sin + eccentricity[1]]) - flattening[::-1] * lead
    velocity = np.array([-sin, cos]) - flattening[::-1] * e_cos_E
    return position, velocity, 1 - e_cos_E
