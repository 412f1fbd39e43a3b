"""Planar states, their Jacobi ellipses, and the reduction of a system in space to the plane.

A vector of the plane is a complex number. Masses are in units of the star's, and G = 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kamcore.errors import InputError
from kamcore.models import Planets
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import kepler, trace

MAX_TILT = 40  # degrees; past it the Kozai-Lidov cycles begin, which no planar model has


@dataclass(frozen=True)
class State:
    """Heliocentric positions and velocities (..., n) of planets with the given masses (n,)."""

    masses: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray

    @classmethod
    def from_canonical(cls, model: Planets, x: Any, y: Any) -> State:
        """From the model's variables (..., n, 2)."""
        mu, masses = float(model.mu), np.array(model.masses, dtype=float)
        x, y = np.asarray(x, dtype=float) @ [1, 1j], np.asarray(y, dtype=float) @ [1, 1j]
        return cls(mu * masses, x, y / masses + mu * y.sum(axis=-1, keepdims=True))

    def canonical(self, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """The model's x and y (..., n, 2): y is the barycentric momentum over mu."""
        x, y = self.positions, _barycentric(self.masses, self.velocities) * self.masses / mu
        return np.stack([x.real, x.imag], axis=-1), np.stack([y.real, y.imag], axis=-1)

    def angular_momenta(self, mu: float) -> np.ndarray:
        """The G_i = x_i cross y_i, whose sum is conserved."""
        x, y = self.canonical(mu)
        return x[..., 0] * y[..., 1] - x[..., 1] * y[..., 0]

    def scaled(self, factors: np.ndarray) -> State:
        """The state with each Jacobi ellipse enlarged by its factor."""
        old = self.ellipses()
        return Ellipses(self.masses, old.axes * factors, old.longitudes, old.eccentricities).state()

    def ellipses(self) -> Ellipses:
        matrix = _jacobi(self.masses).T
        position = self.positions @ matrix
        velocity = self.velocities @ matrix / np.sqrt(_interior(self.masses))
        radial_and_areal = position.conj() * velocity
        axes = 1 / (2 / abs(position) - abs(velocity) ** 2)
        eccentricities = -1j * velocity * radial_and_areal.imag - position / abs(position)
        scaled = radial_and_areal / np.sqrt(abs(axes))  # e sin E + i sqrt(1 - e^2)
        circle = position / axes + eccentricities * (1 + 1j * scaled.real / (1 + scaled.imag))
        return Ellipses(self.masses, axes, np.angle(circle) - scaled.real, eccentricities)


@dataclass(frozen=True)
class Ellipses:
    """Each planet's orbit about the centre of mass of the bodies inside it, in arrays (..., n).

    These Jacobi elements change less along the motion than the heliocentric ones.
    """

    masses: np.ndarray
    axes: np.ndarray
    longitudes: np.ndarray  # mean longitudes
    eccentricities: np.ndarray  # e exp(i varpi)

    @property
    def mean_motions(self) -> np.ndarray:
        return np.sqrt(_interior(self.masses) / self.axes**3)

    def state(self) -> State:
        anomaly = self.eccentricities.conj() * np.exp(1j * self.longitudes)  # e exp(i M)
        lead = evaluate(trace(lambda z: kepler(*z), 2), [anomaly.real, anomaly.imag])[0]  # E - M
        position, tangent = ellipse(self.eccentricities, self.longitudes + lead)
        velocity = tangent / abs(position) * self.mean_motions
        inverse = np.linalg.inv(_jacobi(self.masses)).T
        return State(self.masses, self.axes * position @ inverse, self.axes * velocity @ inverse)


def ellipse(eccentricity: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point of an ellipse of unit axis at an eccentric longitude, and its derivative."""
    circle = np.exp(1j * longitude)
    anomaly = eccentricity.conj() * circle  # e exp(i E)
    flattening = 1j * eccentricity / (1 + np.sqrt(1 - abs(eccentricity) ** 2))
    return (
        circle - eccentricity - flattening * anomaly.imag,
        1j * circle - flattening * anomaly.real,
    )


def clearances(axes: np.ndarray, eccentricities: np.ndarray) -> np.ndarray:
    """For neighbouring ellipses (..., n - 1), their gap 1 - r_i / r_{i+1}: negative if they cross.

    It is taken where their 1 / r = (1 + e cos(longitude - varpi)) / (a (1 - e^2)) differ least.
    """
    means = 1 / (axes * (1 - abs(eccentricities) ** 2))
    waves = means * eccentricities
    towards = np.exp(-1j * np.angle(np.diff(waves)))
    inner = means[..., :-1] + (waves[..., :-1] * towards).real
    return (-np.diff(means) - abs(np.diff(waves))) / inner


def to_plane(
    masses: np.ndarray, positions: np.ndarray, velocities: np.ndarray, how: str
) -> tuple[State, np.ndarray, np.ndarray]:
    """Bring heliocentric vectors (n, 3) into the plane normal to the total angular momentum.

    "rotate" turns each orbit about its line of nodes, which keeps its size and shape; "project"
    drops the third coordinate. Also returns each orbit's tilt to that plane, in degrees, and
    the plane's axes (3, 3).
    """
    barycentric = _barycentric(masses, velocities.T).T
    poles = np.cross(positions, barycentric)
    pole = _unit(masses @ poles)
    tilts = np.degrees(np.arctan2(np.linalg.norm(np.cross(poles, pole), axis=1), poles @ pole))
    if not np.all(tilts < MAX_TILT):
        raise InputError(
            f"An orbit is tilted by {tilts.max():.0f} degrees to the invariable plane. The model "
            f"is planar and prograde, and takes tilts below {MAX_TILT} degrees."
        )
    vectors = np.stack([positions, barycentric])
    if how == "rotate":
        vectors = _turn(vectors, _unit(poles), pole)
    # The plane keeps the source's longitudes as far as it can: it is laid down about its own node.
    up = np.array([0, 0, np.copysign(1, pole[2])])
    axes = _turn(np.diag([1, up[2], up[2]]), up, pole)
    x, y = vectors @ axes[:2].T @ [1, 1j]
    return State(masses, x, y + masses @ y), tilts, axes


def _turn(vectors: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Apply the smallest rotation that takes the unit vector `start` to `end` (Rodrigues)."""
    axis, cosine = np.cross(start, end), (start * end).sum(axis=-1, keepdims=True)
    once = np.cross(axis, vectors)
    return vectors + once + np.cross(axis, once) / (1 + cosine)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _barycentric(masses: np.ndarray, heliocentric: np.ndarray) -> np.ndarray:
    return heliocentric - (heliocentric @ masses)[..., None] / (1 + masses.sum())


def _interior(masses: np.ndarray) -> np.ndarray:
    """The mass of the star and the planets up to each."""
    return 1 + masses.cumsum()


def _jacobi(masses: np.ndarray) -> np.ndarray:
    """The matrix from heliocentric to Jacobi vectors."""
    return np.eye(len(masses)) - np.tril(np.outer(1 / (_interior(masses) - masses), masses), -1)
