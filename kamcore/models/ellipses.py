"""States of planets in the plane or in space, and their Jacobi elements.

Masses are in units of the star's, and G = 1. Each Jacobi ellipse is a planet's orbit about the
centre of mass of the bodies inside it, as in rebound. A vector in the plane of an orbit is a
complex number, and that plane is given by its *tilt*, tan(inclination / 2) exp(i node). A
retrograde orbit has the elements of its reversed velocity, so its longitude falls with time.

`State` and `Ellipses` hold floats. `Shape` gives the elements as traced formulas of a model's
variables, which a proof can enclose.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from kamcore.models import jacobi
from kamcore.models.planets import Planets
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, kepler, trace

_KEPLER = trace(lambda z: kepler(*z), 2)


@dataclass(frozen=True)
class Hierarchy:
    """The masses of the planets, and all else that stays the same along an orbit."""

    masses: np.ndarray  # (n,)
    light_speed: float = field(default=np.inf, kw_only=True)  # finite if there is relativity
    centre: int | None = field(default=0, kw_only=True)  # as in `relativity.py`
    retrograde: int | None = field(default=None, kw_only=True)  # the index of such an orbit

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that give other states or ellipses this hierarchy."""
        return {name: getattr(self, name) for name in ("light_speed", "centre", "retrograde")}

    @property
    def senses(self) -> np.ndarray:
        return np.where(np.arange(len(self.masses)) == self.retrograde, -1, 1)

    @property
    def gm(self) -> np.ndarray:
        """For each planet, the mass of the star and of all planets up to that one."""
        return 1 + self.masses.cumsum()

    @property
    def reduced_masses(self) -> np.ndarray:
        return self.masses * jacobi.inner_masses(self.masses) / self.gm

    @property
    def weights(self) -> np.ndarray:
        """The angular momentum of each orbit if it were a circle with a = 1: about a light mass."""
        return self.reduced_masses * np.sqrt(self.gm)


@dataclass(frozen=True)
class State(Hierarchy):
    """Heliocentric positions and velocities (..., n, 2 or 3)."""

    positions: np.ndarray
    velocities: np.ndarray

    @classmethod
    def from_canonical(cls, model: Planets, x: Any, y: Any) -> State:
        """Return the state with the model's positions x and momenta y."""
        mu, masses = float(model.mu), np.array(model.masses, dtype=float)
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        velocities = y / masses[:, None] + mu * y.sum(axis=-2, keepdims=True)
        return cls(
            *(mu * masses, x, velocities),
            light_speed=float(model.light_speed or np.inf),
            centre=model.centre,
            retrograde=model.others[0] if model.is_retrograde else None,
        )

    @property
    def jacobi(self) -> np.ndarray:
        """Jacobi's positions and velocities."""
        return jacobi.from_heliocentric(self.masses) @ np.array([self.positions, self.velocities])

    @property
    def is_spatial(self) -> bool:
        return self.positions.shape[-1] == 3

    @property
    def mutual_inclination(self) -> float:
        """The largest angle between the planes of two orbits in space, in radians."""
        poles = combinations(np.cross(*self.jacobi), 2)
        return max(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b) for a, b in poles)

    def canonical(self, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the heliocentric positions x, and the barycentric momenta over mu, y."""
        # Subtracting the barycentre's velocity would cost a heavy outer body its digits.
        momenta = self.jacobi[1] * self.reduced_masses[:, None] / mu
        return self.positions, jacobi.from_heliocentric(self.masses).T @ momenta

    def angular_momenta(self, mu: float) -> np.ndarray:
        """Return the z components of the orbits' angular momenta, whose sum is conserved."""
        x, v = self.jacobi
        return (x[..., 0] * v[..., 1] - x[..., 1] * v[..., 0]) * self.reduced_masses / mu

    def scaled(self, factors: np.ndarray) -> State:
        """Return the state with each Jacobi ellipse enlarged by its factor."""
        old = self.ellipses()
        return replace(old, axes=old.axes * factors).state()

    def axes_and_eccentricities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobi a and e. Unlike `ellipses`, this holds for any conics in any planes."""
        x, v = self.jacobi
        v = v / np.sqrt(self.gm)[:, None]
        r, squares, radial = np.linalg.norm(x, axis=-1), (v * v).sum(axis=-1), (x * v).sum(axis=-1)
        with np.errstate(all="ignore"):
            eccentricities = (squares - 1 / r)[..., None] * x - radial[..., None] * v
            return 1 / (2 / r - squares), np.linalg.norm(eccentricities, axis=-1)

    def ellipses(self) -> Ellipses:
        x, v = self.jacobi
        v = v * self.senses[:, None]
        if self.is_spatial:
            position, velocity, tilts = untilted(x, v)
        else:
            position, velocity, tilts = x @ [1, 1j], v @ [1, 1j], None
        velocity = velocity / np.sqrt(self.gm)
        radial_and_areal = position.conj() * velocity
        axes = 1 / (2 / abs(position) - abs(velocity) ** 2)
        eccentricities = -1j * velocity * radial_and_areal.imag - position / abs(position)
        scaled = radial_and_areal / np.sqrt(abs(axes))  # e sin E + i sqrt(1 - e^2)
        circle = position / axes + eccentricities * (1 + 1j * scaled.real / (1 + scaled.imag))
        longitudes = np.angle(circle) - scaled.real
        return Ellipses(self.masses, axes, longitudes, eccentricities, tilts, **self.options)


@dataclass(frozen=True)
class Ellipses(Hierarchy):
    """Jacobi elements, in arrays (..., n). They vary less along an orbit than heliocentric ones."""

    axes: np.ndarray  # semi-major axes
    longitudes: np.ndarray  # mean longitudes
    eccentricities: np.ndarray  # e exp(i varpi)
    tilts: np.ndarray | None = None  # None in the planar problem

    @property
    def mean_motions(self) -> np.ndarray:
        return np.sqrt(self.gm / self.axes**3)

    @property
    def circular_momenta(self) -> np.ndarray:
        """The angular momentum L of each orbit if it were circular."""
        return self.weights * np.sqrt(self.axes)

    def state(self) -> State:
        anomaly = self.eccentricities.conj() * np.exp(1j * self.longitudes)  # e exp(i M)
        lead = evaluate(_KEPLER, [anomaly.real, anomaly.imag])[0]  # E - M
        position, tangent = ellipse(self.eccentricities, self.longitudes + lead)
        velocity = tangent / abs(position) * self.mean_motions * self.senses
        vectors = [tilted(self.axes * z, self.tilts) for z in (position, velocity)]
        positions, velocities = jacobi.to_heliocentric(self.masses) @ vectors
        return State(self.masses, positions, velocities, **self.options)


def tilted(z: np.ndarray, tilts: np.ndarray | None) -> np.ndarray:
    """Return the vectors (..., 3) that complex numbers stand for in planes with these tilts.

    With no tilts, the vectors have the shape (..., 2).
    """
    if tilts is None:
        return np.stack([z.real, z.imag], axis=-1)
    height = 2 * (z * tilts.conj()).imag / (1 + abs(tilts) ** 2)
    horizontal = z - 1j * tilts * height
    return np.stack([horizontal.real, horizontal.imag, height], axis=-1)


def untilted(x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return two vectors (..., 3) as complex numbers in their plane, and that plane's tilt."""
    pole = np.cross(x, v)
    tilts = 1j * (pole[..., :2] @ [1, 1j]) / (np.linalg.norm(pole, axis=-1) + pole[..., 2])
    x, v = (vector[..., :2] @ [1, 1j] + 1j * tilts * vector[..., 2] for vector in (x, v))
    return x, v, tilts


def ellipse(eccentricity: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the point of an ellipse with a = 1 at an eccentric longitude, and its derivative."""
    circle = np.exp(1j * longitude)
    anomaly = eccentricity.conj() * circle  # e exp(i E)
    flattening = 1j * eccentricity / (1 + np.sqrt(1 - abs(eccentricity) ** 2))
    return (
        circle - eccentricity - flattening * anomaly.imag,
        1j * circle - flattening * anomaly.real,
    )


def clearances(axes: np.ndarray, eccentricities: np.ndarray) -> np.ndarray:
    """Return the gaps 1 - r_i / r_{i+1} (..., n - 1) between neighbouring ellipses.

    A gap is negative if the ellipses cross. It is taken at the longitude where the two values of
    1 / r = (1 + e cos(longitude - varpi)) / (a (1 - e^2)) differ least.
    """
    means = 1 / (axes * (1 - abs(eccentricities) ** 2))
    waves = means * eccentricities
    towards = np.exp(-1j * np.angle(np.diff(waves)))
    inner = means[..., :-1] + (waves[..., :-1] * towards).real
    return (-np.diff(means) - abs(np.diff(waves))) / inner


class Shape(NamedTuple):
    """The Jacobi a and e^2 of each planet, and cos I and the squared distance of each pair."""

    a: Any
    e_squared: Any
    cos_inclination: Any
    separation_squared: Any

    @classmethod
    def of(cls, model: Planets, outputs: np.ndarray) -> Shape:
        """Split the outputs of `shape_tape` into their quantities."""
        n = model.count
        return cls(*np.split(outputs[: 2 * n], 2), *np.split(outputs[2 * n :], 2))


@lru_cache(maxsize=4)
def shape_tape(model: Planets) -> Tape:
    """Return the tape from a state to the entries of its `Shape`.

    It uses only scalar products, so it needs no coordinate axes, and is analytic wherever the
    Hamiltonian is.
    """
    return trace(lambda z: np.concatenate(_shape(model, *np.split(z, 2))), 2 * model.dimension)


def _shape(model: Planets, q: np.ndarray, p: np.ndarray) -> Shape:
    n, products, masses = model.count, model.products(q, p), model.mass_ratios
    interior, pairs = 1 + masses.cumsum(), list(combinations(range(n), 2))
    # Each vector is the row of its coefficients in the positions and momenta on the ellipses.
    positions, momenta = np.split(np.eye(2 * n, dtype=int) * Fraction(1), 2)
    x, y = model.to_heliocentric @ positions, model.from_heliocentric.T @ momenta
    velocities = y / np.array(model.masses)[:, None] + model.mu * y.sum(axis=0)
    r, v = jacobi.from_heliocentric(masses) @ [x, velocities]

    def dot(first: np.ndarray, second: np.ndarray) -> Any:
        return first @ products @ second

    def poles(i: int, j: int) -> Any:
        """Return (r_i x v_i) . (r_j x v_j)."""
        return dot(r[i], r[j]) * dot(v[i], v[j]) - dot(r[i], v[j]) * dot(v[i], r[j])

    cosines = [poles(i, j) * (poles(i, i) * poles(j, j)).rsqrt() for i, j in pairs]
    if model.is_jacobi:  # The elements are then the model's own.
        L, Gamma = model.actions(q, p)
        inverse_axes = model.reduced_masses**2 * model.gm * L**-2
        e_squared = Gamma / L * (2 - Gamma / L)
        cosines = [(1 - model.versine(q, p)) * int(model.senses.prod())] if n == 2 else cosines
    else:
        inverse_axes = [
            2 * dot(r[i], r[i]).rsqrt() - dot(v[i], v[i]) / interior[i] for i in range(n)
        ]
        e_squared = [1 - poles(i, i) * inverse_axes[i] / interior[i] for i in range(n)]
    separations = [dot(x[i] - x[j], x[i] - x[j]) for i, j in pairs]
    return Shape([1 / inverse for inverse in inverse_axes], e_squared, cosines, separations)
