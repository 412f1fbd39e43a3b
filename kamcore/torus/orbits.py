"""The planets' orbits on a torus, in the user's units, reference frame and time.

This gives their states and elements at any time, and the range of the elements over the torus.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import rebound
from numpy.typing import ArrayLike

from kamcore.errors import InputError
from kamcore.models import Planets, planetary
from kamcore.models.ellipses import Shape, shape_tape
from kamcore.models.relativity import add_relativity
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.embedding import Embedding
from kamcore.torus.reference_frame import ReferenceFrame
from kamcore.torus.sampling import Sample

ELEMENTS = "a", "e", "inc", "Omega", "omega", "pomega", "M", "l", "P"  # as rebound names them

# The search for the extremes of the elements.
FLOOR = 1e-11  # Smaller terms of the torus are dropped.
POINTS = 2**18  # the size of the first sample
STARTS = 3  # Newton's method starts from so many of the sample's best points, for each extreme.
NEWTON_STEPS = 8
DIFFERENCE_STEP = 1e-4  # in radians


@dataclass(frozen=True)
class OrbitBounds:
    """The least and the greatest value of each quantity, in the user's units and in radians."""

    a: np.ndarray  # (planets, 2); a and e are osculating Jacobi elements
    e: np.ndarray
    mutual_inclination: np.ndarray  # (2,), over all pairs of planets
    separation: np.ndarray


def setting(torus: Embedding) -> tuple[Planets, ReferenceFrame]:
    """Return the model of a planetary torus, and its reference frame.

    A torus that came from no state has the model's units, and starts where its angles are 0.
    """
    return planetary(torus.model), torus.place or ReferenceFrame(angles=(0,) * torus.dimension)


def given_order(place: ReferenceFrame, count: int) -> list[int]:
    """Return each planet's rank from the star, in the order in which the user gave the planets."""
    return list(place.units.order or range(count))


def simulation(torus: Embedding, t: float) -> rebound.Simulation:
    if np.ndim(t):
        raise InputError("A Simulation has one time. For many, use `elements`.")
    model, place = setting(torus)
    units, ranks = place.units, place.units.ranks(model.count)
    result = _simulation(place, t, bodies_at(torus, t)[0, ranks])
    for particle, given in zip(result.particles, units.particles, strict=False):
        particle.r = given.radius
        _name(particle, given.name)
    if model.light_speed:
        light_speed, indices = (
            float(model.light_speed) * units.length / units.time,
            np.argsort(ranks).tolist(),
        )
        centre = None if model.centre is None else indices[model.centre]
        add_relativity(result, light_speed, centre, indices)
    return result


def elements(torus: Embedding, times: ArrayLike) -> np.recarray:
    model, place = setting(torus)
    bodies = bodies_at(torus, times)
    table = np.empty((len(bodies), model.count), [(name, float) for name in ELEMENTS])
    scratch = _simulation(place, 0, bodies[0]) if len(bodies) else None
    for row, state in zip(table, bodies, strict=True):
        assert scratch is not None
        scratch.set_serialized_particle_data(xyzvxvyvz=state[:, 1:].copy())
        row[:] = [tuple(getattr(orbit, name) for name in ELEMENTS) for orbit in scratch.orbits()]
    return table[:, given_order(place, model.count)].view(np.recarray)


def bodies_at(torus: Embedding, times: ArrayLike) -> np.ndarray:
    """Return each body's mass, position and velocity (times, bodies, 7), with the star first."""
    model, place = setting(torus)
    units, elapsed = place.units, np.atleast_1d(np.asarray(times, float)) - place.units.epoch
    if not np.isfinite(elapsed).all():
        raise InputError("The times must be finite numbers.")
    x, y = torus.orbit(elapsed / units.time, torus.theta_of(place.angles), *place.hidden)
    mu = float(model.mu)
    masses = np.array([1, *(model.mu * mass for mass in model.masses)], float)
    positions = np.pad(x, [(0, 0), (1, 0), (0, 0)])
    positions -= masses @ positions[:, None] / masses.sum()
    velocities = mu * np.hstack([-y.sum(axis=1, keepdims=True), y]) / masses[:, None]
    axes = units.length * np.array(place.axes)[: x.shape[-1]]
    centre, drift = np.array(units.centre)
    parts = (
        np.broadcast_to(units.mass * masses[:, None], (*positions.shape[:2], 1)),
        positions @ axes + centre + elapsed[:, None, None] * drift,
        velocities @ axes / units.time + drift,
    )
    return np.concatenate(parts, axis=-1)


def _simulation(place: ReferenceFrame, t: float, bodies: np.ndarray) -> rebound.Simulation:
    result = rebound.Simulation()
    if place.units.names:
        result.units = place.units.names
    result.G, result.t = place.units.G, float(t)
    for m, x, y, z, vx, vy, vz in bodies:
        result.add(m=m, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    return result


def _name(particle: rebound.Particle, name: str | int | None) -> None:
    """Name a particle. rebound 5 takes any text; rebound 4 takes a hash, or hashes ASCII text."""
    if hasattr(rebound.Particle, "name"):
        particle.name = name if isinstance(name, str) else None
    elif name and str(name).isascii():
        particle.hash = name


def bounds(torus: Embedding) -> OrbitBounds:
    model, place = setting(torus)
    shape = Shape.of(model, _extremes(torus.truncated(FLOOR)))
    ranks, length = given_order(place, model.count), place.units.length
    cosines = _overall(shape.cos_inclination)[::-1]
    return OrbitBounds(
        length * shape.a[ranks],
        np.sqrt(shape.e_squared[ranks].clip(0)),
        np.arccos(
            np.where(abs(cosines) < 1 - 1e-13, cosines, np.sign(cosines))
        ),  # Rounding would give 1e-8.
        length * np.sqrt(_overall(shape.separation_squared)),
    )


def _overall(ranges: np.ndarray) -> np.ndarray:
    return np.array([ranges.min(), ranges.max()])


def _extremes(torus: Embedding) -> np.ndarray:
    """Return the least and greatest value (outputs, 2) of each entry of the `Shape` on the torus.

    The best points of a sample are improved by Newton's method, with finite differences.
    """
    d, tape = torus.dimension, shape_tape(setting(torus)[0])
    sample = Sample(d, POINTS)
    values = evaluate(tape, sample.states(torus))
    signs = np.array([1, -1])  # Minimise each output, and its negative.
    signed = values[:, None] * signs[:, None]
    # The starting points have the shape (outputs, 2, STARTS, d).
    theta = sample.angles.T[np.argpartition(signed, STARTS)[..., :STARTS]]
    least = signed.min(axis=-1)

    # A quadratic is fitted to the point, its neighbours along the axes, and those between two axes.
    stencil = np.array([k for k in product((0, 1, -1), repeat=d) if sum(map(abs, k)) <= 2])
    stencil = stencil[(abs(stencil).sum(axis=1) < 2) | (stencil.sum(axis=1) == 2)]
    squares = np.einsum("ki,kj->kij", stencil, stencil).reshape(len(stencil), -1) / 2
    fit = np.linalg.pinv(np.hstack([np.ones((len(stencil), 1)), stencil, squares]))
    for _ in range(NEWTON_STEPS):
        near = evaluate(tape, torus.at(theta[..., None, :] + DIFFERENCE_STEP * stencil))
        near = np.einsum("oo...->o...", near) * signs[:, None, None]
        least = np.minimum(least, near.min(axis=(-1, -2)))
        slope, curvature = np.split((near - near[..., :1]) @ fit[1:].T, [d], axis=-1)
        sizes, axes = np.linalg.eigh(curvature.reshape(*theta.shape, d))
        along = np.einsum("...ij,...i->...j", axes, slope) / (abs(sizes) + 1e-15)
        theta = theta - np.einsum(
            "...ij,...j->...i", axes, (DIFFERENCE_STEP * along).clip(-0.2, 0.2)
        )
    return least * signs
