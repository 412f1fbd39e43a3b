"""The correction of general relativity, as a potential and as a force in rebound.

The potential is a sum of terms -3 G^2 w / (c r)^2, which keep the symmetries of Newton's problem.
There are two forms, and each gives the right precession of a periastron.

- About one body, the *centre* of mass m_0, every other body has w = m_0^2 m and its distance r from
  the centre. This is for light planets, and REBOUNDx calls it `gr_potential`.
- With no centre, each Jacobi orbit has the w = M m (M + m) of two bodies of any masses. Here M is
  the mass inside the orbit, and r is the length of Jacobi's vector.

The force is compiled, and reads rebound's C structures directly.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rebound
from numba import carray, cfunc, types
from numba.extending import intrinsic

from kamcore.arithmetic.compiling import compiled
from kamcore.models import jacobi

LIGHT_BODY = 0.02  # The first form errs by a body's mass over the centre's, so this is its limit.

# The offsets of fields in rebound's structures: in bytes for a Simulation, and in doubles for a
# particle.
_G, _N, _PARTICLES = (getattr(rebound.Simulation, name).offset for name in ("G", "N", "_particles"))
_N_VAR = rebound.Simulation.N_var.offset
_COUNTS_VARIATIONS = hasattr(rebound.Simulation, "N_real")  # rebound 4 counts them in `N`.
Layout = tuple[int, ...]
_LAYOUT = tuple(getattr(rebound.Particle, name).offset // 8 for name in ("m", "x", "ax"))
_WIDTH = ctypes.sizeof(rebound.Particle) // 8


class Force(NamedTuple):
    """The relativity of a Simulation, by the indices of its particles."""

    light_speed: float
    centre: int | None = 0
    hierarchy: tuple[int, ...] = ()  # with no centre, the particles from the primary outwards


# The compiled forces. This keeps them alive, as rebound has only their addresses.
_forces: dict[Force, Any] = {}


def suitable_centre(masses: np.ndarray) -> int | None:
    """Return the primary if the other bodies, of these masses over its own, are light."""
    return 0 if masses.max() < LIGHT_BODY else None


def terms(masses: np.ndarray, centre: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's w, and its vector r as a row of coefficients of the bodies' positions.

    The primary has the mass 1 and the index 0, and `masses` are those of the other bodies.
    """
    if centre is None:
        total, vectors = 1 + masses.cumsum(), jacobi.from_heliocentric(masses)
        return jacobi.inner_masses(masses) * masses * total, np.column_stack(
            [-vectors.sum(axis=1), vectors]
        )
    every, bodies = np.array([1, *masses]), np.eye(len(masses) + 1, dtype=int)
    others = np.arange(len(every)) != centre
    return every[centre] ** 2 * every[others], bodies[others] - bodies[centre]


def add_relativity(
    simulation: rebound.Simulation,
    light_speed: float,
    centre: int | None = 0,
    hierarchy: Sequence[int] = (),
) -> None:
    """Make relativity the Simulation's additional force, with the arguments of `Force`.

    By default the hierarchy is the order of the particles.
    """
    order = tuple(hierarchy or range(simulation.N)) if centre is None else ()
    if (force := Force(float(light_speed), centre, order)) not in _forces:
        _forces[force] = _compile(force)
    simulation.additional_forces = _forces[force].address


def force_of(simulation: rebound.Simulation) -> Force | None:
    """Return the force that `add_relativity` set, if it is still attached."""
    address = ctypes.cast(simulation._additional_forces, ctypes.c_void_p).value
    return next((key for key, force in list(_forces.items()) if force.address == address), None)


def _compile(force: Force) -> Any:
    light_speed, centre, hierarchy = (
        force.light_speed,
        force.centre or 0,
        np.array(force.hierarchy, np.intp),
    )

    @cfunc(types.void(types.intp))
    def accelerate(simulation: int) -> None:
        G = carray(_pointer(simulation + _G), 1, np.float64)[0]
        count = carray(_pointer(simulation + _N), 1, np.int32)[0]
        count -= _COUNTS_VARIATIONS * carray(_pointer(simulation + _N_VAR), 1, np.int32)[0]
        first = carray(_pointer(simulation + _PARTICLES), 1, np.intp)[0]
        particles = carray(_pointer(first), (count, _WIDTH), np.float64)
        if not len(hierarchy):
            _about_centre(particles, _LAYOUT, G / light_speed, centre)
        elif len(hierarchy) <= count:  # A particle may have been removed.
            _on_each_orbit(particles, _LAYOUT, G / light_speed, hierarchy)

    return accelerate


@compiled
def _about_centre(particles: np.ndarray, layout: Layout, G_over_c: float, centre: int) -> None:
    (m, x, a), star = layout, particles[min(centre, len(particles) - 1)]
    for index, planet in enumerate(particles):
        square = 0.0
        for k in range(3):
            square += (planet[x + k] - star[x + k]) ** 2
        for k in range(3 * (index != centre)):
            pull = 6 * star[m] * (G_over_c / square) ** 2 * (planet[x + k] - star[x + k])
            planet[a + k] -= star[m] * pull
            star[a + k] += planet[m] * pull


@compiled
def _on_each_orbit(
    particles: np.ndarray, layout: Layout, G_over_c: float, hierarchy: np.ndarray
) -> None:
    m, x, a = layout
    for j in range(1, len(hierarchy)):
        body, inside, u, v, w = particles[hierarchy[j]], 0.0, 0.0, 0.0, 0.0
        for i in hierarchy[:j]:
            inner = particles[i]
            inside += inner[m]
            u += inner[m] * (body[x] - inner[x])
            v += inner[m] * (body[x + 1] - inner[x + 1])
            w += inner[m] * (body[x + 2] - inner[x + 2])
        r = u / inside, v / inside, w / inside
        factor = 6 * (inside + body[m]) * (G_over_c / (r[0] ** 2 + r[1] ** 2 + r[2] ** 2)) ** 2
        for k in range(3):
            body[a + k] -= inside * factor * r[k]
            for i in hierarchy[:j]:
                particles[i, a + k] += body[m] * factor * r[k]


def _address_as_pointer(_: Any, address: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), cast


_pointer: Any = intrinsic(_address_as_pointer)
