"""The user's own masses and Cartesian state, and the traced map from them to a model's chart.

Newton's problem keeps its form when lengths, times and velocities are scaled together. So each
state is measured in the units in which its angular momentum is exactly the model's. All the states
of a box then follow one reduced Hamiltonian, whatever their angular momenta.
"""

from contextlib import suppress
from fractions import Fraction
from itertools import combinations
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from rebound.units import convert_G, times_SI

from kamcore.models import jacobi
from kamcore.models.planets import Planets
from kamcore.records import Record

Finite = Annotated[float, Field(allow_inf_nan=False)]
Physical = Annotated[float, Field(gt=0, allow_inf_nan=False)]

G_TOLERANCE = 1e-3  # Published values of G, and of the Sun's mass, differ by less than this share.


def unit_of_time(G: float, names: tuple[str, str, str] | None) -> float | None:
    """Return the seconds in the unit of time, or None unless the units have names that fit G."""
    with suppress(KeyError):
        if names and abs(G / convert_G(names) - 1) < G_TOLERANCE:
            return times_SI[names[1]]
    return None


class Bodies(Record):
    """The primary and then the other bodies, inner first, in the user's units and frame.

    Each number stands for the exact binary value of its float.
    """

    G: Physical
    masses: tuple[Physical, ...]
    states: tuple[tuple[Finite, Finite, Finite, Finite, Finite, Finite], ...]  # x, y, z, vx, vy, vz
    light_speed: Physical | None = None  # if the motion includes relativity
    centre: Literal[0, 1, 2, 3, 4] | None = 0  # the body that causes it, as in `relativity.py`
    names: tuple[str, ...]  # of the bodies after the primary
    primary: str = "the star"  # its name
    units: tuple[str, str, str] | None = None  # rebound's names of the length, time and mass units
    is_derived: bool = False  # whether kamcore computed these numbers from those of a source

    @model_validator(mode="after")
    def _has_all_bodies(self) -> Self:
        if not len(self.masses) == len(self.states) == len(self.names) + 1:
            raise ValueError("each body needs a mass and a state, and each planet a name")
        return self

    @property
    def seconds(self) -> float | None:
        """The unit of time in seconds, if it is known."""
        return unit_of_time(self.G, self.units)

    @property
    def gm(self) -> Fraction:
        """G times the star's mass."""
        return Fraction(self.G) * Fraction(self.masses[0])

    @property
    def mass_ratios(self) -> list[Fraction]:
        """The mass of each planet over the star's."""
        return [Fraction(mass) / Fraction(self.masses[0]) for mass in self.masses[1:]]

    @property
    def heliocentric(self) -> np.ndarray:
        """The planets' exact positions and velocities (n, 2, 3) relative to the star."""
        states = np.frompyfunc(Fraction, 1, 1)(np.reshape(self.states, (-1, 2, 3)))
        return states[1:] - states[0]

    @property
    def is_planar(self) -> bool:
        """Whether all heliocentric positions and velocities lie exactly in one plane."""
        triples = combinations(self.heliocentric.reshape(-1, 3), 3)
        return not any(_cross(a, b) @ c for a, b, c in triples)

    @property
    def orbit_scales(self) -> np.ndarray:
        """The semi-major axis a and the speed 2 pi a / P (n, 2) of each Jacobi ellipse."""
        vectors = jacobi.from_heliocentric(np.array(self.mass_ratios)) @ self.heliocentric.swapaxes(
            0, 1
        )
        x, v = np.square(vectors).sum(axis=2).astype(float)
        gm = self.G * np.cumsum(self.masses)[1:]
        axes = 1 / abs(2 / np.sqrt(x) - v / gm)
        return np.transpose([axes, np.sqrt(gm / axes)])

    @property
    def inner_period(self) -> float:
        size, speed = self.orbit_scales[0]
        return float(2 * np.pi * size / speed)


class Reduction(NamedTuple):
    """A state of two planets in the chart of `InclinedPair`, and the units that take it there.

    A complex number is a pair (real, imaginary). The chart of the plane is this one without v and
    Z, which vanishes if the orbits are coplanar.
    """

    psi: np.ndarray  # exp(i psi), for psi measured from 0 and not from the model's origin
    v: np.ndarray  # likewise exp(i v), times the square of the sine of the mutual inclination
    q: np.ndarray
    Lambda: Any
    p: np.ndarray
    Z: Any
    alignment: Any  # the cosine of the mutual inclination, times -1 if the model is retrograde
    excess: Any  # G_1 + G_2 + C, which vanishes if coplanar orbits have the total -C
    speed: Any  # the model's unit of velocity, in the user's units


def reduction(model: Planets, gm: Fraction, heliocentric: np.ndarray) -> Reduction:
    """Map traced heliocentric positions and velocities (2, 2, 3) to the chart.

    `gm` is G times the star's mass. The formulas are those of `Planets.from_cartesian`, with each
    orbit's longitudes counted from its planet, so that they need no coordinate axes.
    """
    masses, (x, v) = np.array(model.masses), heliocentric.swapaxes(0, 1)
    v = v - model.mu * masses @ v / (1 + model.mu * masses.sum())  # now barycentric
    # These are the positions and the momenta of the model's ellipses.
    x, y = model.from_heliocentric @ x, model.to_heliocentric.T @ (masses[:, None] * v)
    total = _cross(x[0], y[0]) + _cross(x[1], y[1])
    speed = gm * model.total_angular_momentum * (total @ total).rsqrt()
    orbits = []
    for i, sense in enumerate(model.senses.tolist()):
        mass = model.reduced_masses[i] * (0 * speed + model.gm[i]).sqrt()  # L = mass sqrt(a)
        orbits.append(
            _Orbit.of(mass, x[i] * (speed**2 / gm), y[i] * (sense / (mass * speed)), sense)
        )
    other, reference = orbits[model.others[0]], orbits[model.reference]

    # Let theta be a planet's true longitude from the line of nodes, and I the mutual inclination.
    # These are (1 + cos I) exp(i (theta - theta_ref)) and +-sin I exp(i theta_ref).
    cosines = other.axes @ reference.axes.T
    apart = np.array([cosines[0, 0] + cosines[1, 1], cosines[0, 1] - cosines[1, 0]])
    from_node, alignment = cosines[2, 1::-1], cosines[2, 2]

    psi = times(apart, other.mean_longitude) / (1 + alignment)
    psi = times(psi, _conjugate(reference.mean_longitude))
    longitude = times(from_node, reference.mean_longitude)
    p, q = model.by_planet([times(other.regular, _conjugate(psi))], reference.regular).T
    tilt, C = other.axes[2] - reference.axes[2], model.total_angular_momentum
    excess, q = other.G + reference.G + C, q * model.senses
    Z = other.G * reference.G * (tilt @ tilt) / (2 * excess)
    return Reduction(psi, times(longitude, longitude), q, other.L, p, Z, alignment, excess, speed)


class _Orbit(NamedTuple):
    """One planet's ellipse. Its L and G have the sign of its sense."""

    axes: np.ndarray  # the unit vectors along the radius, across it, and along the pole
    L: Any
    G: Any
    mean_longitude: np.ndarray  # exp(i (lambda - theta)), for the true longitude theta
    regular: np.ndarray  # sqrt(2 Gamma) exp(i (lambda - varpi))

    @classmethod
    def of(cls, mass: Any, x: np.ndarray, v: np.ndarray, sense: int) -> "_Orbit":
        """Return the ellipse with G M = 1, given the velocity times the sense."""
        pole, inverse = _cross(x, v), (x @ x).rsqrt()
        areal, inverse_axis = (pole @ pole).sqrt(), 2 * inverse - v @ v
        outwards, up, root = x * inverse, pole / areal, inverse_axis.rsqrt()
        roundness, lead = areal / root, x @ v / root  # sqrt(1 - e^2), and e sin E = E - M
        eccentricity = np.array([areal**2 * inverse - 1, -areal * (outwards @ v)])
        circle = times(eccentricity, [1, lead / (1 + roundness)]) + [inverse_axis / inverse, 0]
        longitude = times(circle, [lead.cos(), -lead.sin()])
        regular = times(_conjugate(eccentricity), longitude)
        axes = np.array([outwards, _cross(up, outwards), up])
        scale = (2 * mass * root / (1 + roundness)).sqrt()
        return cls(axes, sense * mass * root, sense * mass * areal, longitude, regular * scale)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.roll(a, -1) * np.roll(b, 1) - np.roll(a, 1) * np.roll(b, -1)


def times(a: Any, b: Any) -> np.ndarray:
    return np.array([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def _conjugate(a: np.ndarray) -> np.ndarray:
    return np.array([a[0], -a[1]])
