"""The planar problem of a star and n planets, at a fixed total angular momentum.

The Hamiltonian is that of Figueras and Haro 2025, equation 2.1, in a chart that is regular at zero
eccentricity. With mean longitudes lambda_i, perihelia varpi_i and Gamma_i = L_i - G_i:

    (psi_i, Lambda_i) = (lambda_i - lambda_n, L_i)                               for i < n,
    (q_i, p_i) = sqrt(2 Gamma_i) (sin phi_i, cos phi_i),  phi_i = lambda_n - varpi_i  for i <= n.

A state is (psi, q, Lambda, p). The longitude lambda_n is the *cyclic angle*: it is conjugate to the
total angular momentum, and H does not depend on it.

L_n is computed as the total angular momentum less the other planets' parts, so it would lose its
digits if planet n were light. A heavy planet, the `reference`, then takes the place of planet n in
these formulas, and lambda_n stands for its longitude throughout this file.
"""

import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kamcore.errors import InputError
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

    is_planetary: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.reference not in range(-1, self.count - 1):
            raise InputError("The reference planet must be an inner one, or -1 for the last.")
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

    def by_planet(self, others: Any, reference: Any) -> np.ndarray:
        """Merge the other planets' values and the reference's into one array, inner first."""
        values = list(others)
        values.insert(self.reference % self.count, reference)
        return np.array(values)

    @cached_property
    def phi_winding(self) -> np.ndarray:
        """The integer matrix that gives each phi_i from the angles (l_1..l_n, ghat_1..ghat_{n-1}).

        Here ghat_i = varpi_i - varpi_{i+1}, and phi_i = l_r + varpi_r - varpi_i for the reference
        planet r.
        """
        n = self.count
        anomaly = np.tile(np.eye(n, dtype=int)[self.reference], (n, 1))
        perihelia = np.triu(np.ones((n, n - 1), dtype=int))  # each varpi_i - varpi_n
        return np.hstack([anomaly, perihelia[self.reference] - perihelia])

    @property
    def winding(self) -> np.ndarray:
        return np.array(self.libration.winding) if self.libration else self.delaunay_winding

    @property
    def is_delaunay(self) -> bool:
        return not self.libration and self.dimension == 2 * self.count - 1 and self.reference == -1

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
        """The winding of each lambda_i - lambda_n = l_i - phi_i, and then of each -phi_i."""
        phi = self.phi_winding[: self.count]
        return np.vstack([np.eye(self.count, phi.shape[1], dtype=int) - phi, -phi])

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
        x, y = self._cartesian(q, p, total)
        keplerian = sum(-(m**3) / 2 * L_i**-2 for m, L_i in zip(self.masses, L, strict=True))
        momentum = y.sum(axis=0)  # minus the momentum of the star
        attraction = sum(
            self.masses[i] * self.masses[j] * ((x[i] - x[j]) @ (x[i] - x[j])).rsqrt()
            for i, j in combinations(range(self.count), 2)
        )
        return keplerian + self.mu * (momentum @ momentum / 2 - attraction) + self._relativity(L, y)

    def relativity(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return the term of H that is proportional to 1 / c^2."""
        total = self.total_angular_momentum
        return self._relativity(self._actions(q, p, total)[0], self._cartesian(q, p, total)[1])

    def _relativity(self, L: np.ndarray, y: np.ndarray) -> Any:
        """Return the sum of -3 m_i / (c r_i)^2.

        The vis-viva law gives 1 / r with no new singularity.
        """
        if not self.light_speed:
            return 0
        terms = zip(self.masses, L, y, strict=True)
        squares = sum(m * (y_i @ y_i / m**2 + m**2 * L_i**-2) ** 2 / 4 for m, L_i, y_i in terms)
        return squares * (-3 / self.light_speed**2)

    def _actions(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return L and Gamma of each planet."""
        n = self.count
        Gamma = (q[n - 1 :] ** 2 + p[n - 1 :] ** 2) / 2
        remainder = total - p[: n - 1].sum(axis=0) + Gamma.sum(axis=0)
        return self.by_planet(p[: n - 1], remainder), Gamma

    def _cartesian(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the traced positions and momenta (n, 2), in the frame rotating with lambda_n."""
        n = self.count
        L, Gamma = self._actions(q, p, total)
        x, y = np.empty((2, n, 2), dtype=object)
        for i, mass in enumerate(self.masses):
            if i in self.others:
                rotation = self._rotation_by(q, self.others.index(i))
            else:
                rotation = np.eye(2, dtype=int)
            regular = np.array([p[n - 1 + i], q[n - 1 + i]])
            x[i], y[i] = _ellipse(mass, L[i], Gamma[i], regular, rotation)
        return x, y

    def _rotation_by(self, q: np.ndarray, i: int) -> np.ndarray:
        """Return the rotation by the angle q[i], counted from its origin."""
        return -_rotation(q[i]) if self.origins[i] else _rotation(q[i])

    def _in_plane(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the traced vectors x_1..x_n, y_1..y_n, in the frame that rotates with lambda_n."""
        return np.vstack(self._cartesian(q, p, self.total_angular_momentum))

    def products(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the matrix of traced scalar products of the vectors x_1..x_n, y_1..y_n."""
        vectors = self._in_plane(q, p)
        return vectors @ vectors.T

    def versine(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return 1 - cos I of the mutual inclination I, traced."""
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
        return np.array(self.masses, dtype=float) / np.cbrt(omega[: self.count])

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
            vectors = self._in_plane(*np.split(z[:-1], 2))
            return np.hstack([vectors[:, :2] @ _rotation(z[-1]).T, vectors[:, 2:]])

        return trace(inertial, 2 * self.dimension + 1)

    def to_cartesian(self, state: np.ndarray, cyclic_angle: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and momenta (..., n, 2) in the inertial frame, given lambda_n."""
        shape = state.shape[1:]
        values = evaluate(self._cartesian_tape, [*state, np.broadcast_to(cyclic_angle, shape)])
        x, y = np.moveaxis(
            values.reshape(2, self.count, len(values) // (2 * self.count), *shape), (1, 2), (-2, -1)
        )
        return x, y

    def from_cartesian(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states (2d, ...) and lambda_n, given positions and momenta (..., n, 2)."""
        mass = np.array(self.masses, dtype=float)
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
        parts = psi, regular.imag, (mass * root_a)[..., self.others], regular.real
        return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0), last[..., 0]

    def to_delaunay(self, state: np.ndarray) -> np.ndarray:
        """Return the paper's variables (l, ghat, L, Ghat) of real states (2d, ...), modulo 2 pi."""
        n = self.count
        q, p = np.split(state, 2)
        L, Gamma = self._actions(q, p, float(self.total_angular_momentum))
        q = (q.T + self.origins).T
        phi = np.arctan2(q[n - 1 :], p[n - 1 :])[:n]
        anomalies = self.by_planet(q[: n - 1], 0 * q[0]) + phi
        return np.concatenate([anomalies, np.diff(phi, axis=0), L, (L - Gamma).cumsum(0)[:-1]])

    def to_json(self) -> dict[str, Any]:
        relativity = {"light_speed": decimal(self.light_speed)} if self.light_speed else {}
        return {
            "model": "planets",
            "mu": decimal(self.mu),
            "masses": [decimal(mass) for mass in self.masses],
            "total_angular_momentum": decimal(self.total_angular_momentum),
            **(self.libration.to_json() if self.libration else {}),
            **relativity,
            **({} if self.reference == -1 else {"reference": self.reference}),
        }


def planetary(model: Model) -> Planets:
    """Return the model as `Planets`, or refuse a model that has no planets."""
    if not isinstance(model, Planets):
        raise InputError("This torus has no planets. Its motion is given by `orbit` and `at`.")
    return model


def _rotation(angle: Any) -> np.ndarray:
    return np.array([[angle.cos(), -angle.sin()], [angle.sin(), angle.cos()]])


def _ellipse(
    mass: Fraction, L: Any, Gamma: Any, regular: np.ndarray, rotation: np.ndarray
) -> tuple[Any, Any]:
    """Return a planet's position and momentum, given the rotation by its mean longitude.

    `regular` is sqrt(2 Gamma) (cos phi, sin phi), where the perihelion lies at the angle -phi.
    """
    flattening = regular * (4 * L - 2 * Gamma).rsqrt()  # of length e / (1 + sqrt(1 - e^2))
    eccentricity = flattening * (2 - Gamma / L)
    a, b = rotation @ eccentricity  # e (cos M, sin M)
    lead = kepler(a, b)  # E - M
    e_cos_E = a * lead.cos() - b * lead.sin()
    cos, sin = rotation @ np.array([lead.cos(), lead.sin()])
    position = np.array([cos - eccentricity[0], sin + eccentricity[1]]) - flattening[::-1] * lead
    velocity = np.array([-sin, cos]) - flattening[::-1] * e_cos_E
    return position * (L * L / mass**2), velocity * (mass**2 / L / (1 - e_cos_E))
