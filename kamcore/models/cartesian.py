"""The maps between the chart of `chart.py` and the planets' positions and momenta."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kamcore.models.chart import RegularChart
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, kepler, trace


@dataclass(frozen=True)
class CartesianMaps(RegularChart):
    """The chart with its vectors, which are traced for the Hamiltonian and floats for an orbit."""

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

    def _triangle(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the lengths of the position vectors of the ellipses, and their scalar products."""
        distances, n = self._cartesian(q, p, total)[2], self.count
        products = self._products(q, p, total)[:n, :n]
        np.fill_diagonal(products, distances**2)
        return distances, products

    def versine(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return 1 - cos I of the mutual inclination I, traced, or 1 + cos I if retrograde."""
        return 0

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
