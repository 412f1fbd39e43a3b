"""A star and two planets in space, after Jacobi's reduction of the nodes.

The orbits cut the invariable plane along one line, from which the longitudes are measured. The
reduction adds one pair of variables to the planar chart. With C the total angular momentum and I
the mutual inclination,

    (v, Z) = (2 lambda_2, (G_1 + G_2 - C) / 2),        1 - cos I = 2 Z (C + Z) / (G_1 G_2).

A state is (psi, q_1, q_2, v, Lambda, p_1, p_2, Z). H is even in the positions and analytic at
I = 0. The torus's fourth angle is 2 (varpi_2 - node). The cyclic angle, which is conjugate to C, is
the node plus lambda_2: the outer planet's usual mean longitude. As in the plane, the `reference`
planet may take the place of the outer one in v and in the cyclic angle.

If the pair is retrograde, one G is negative and I stands for 180 degrees less the inclination. So Z
is negative, and vanishes for opposite orbits in one plane.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kamcore.models.ellipses import tilted, untilted
from kamcore.models.planets import Planets


@dataclass(frozen=True)
class InclinedPair(Planets):
    is_spatial: ClassVar[bool] = True

    @cached_property
    def phi_winding(self) -> np.ndarray:
        return np.pad(super().phi_winding, [(0, 0), (0, 1)])

    @property
    def delaunay_winding(self) -> np.ndarray:
        (psi,), outer = self._longitude_winding[self.others], self._longitude_winding[-1]
        v = np.eye(4, dtype=int)[3] - 2 * outer
        return np.array([psi, 0 * psi, 0 * psi, v])

    def _actions(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        return super()._actions(q[:3], p[:3], total + 2 * p[3])

    def _heliocentric_perturbation(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        x, y, _ = self._cartesian(q, p, total)
        correction = self._inclination_correction(q, p, total)
        kinetic = (y[0] + y[1]) @ (y[0] + y[1]) / 2 - y[0] @ (correction @ y[1])
        distance = (x[0] - x[1]) @ (x[0] - x[1]) + 2 * x[0] @ (correction @ x[1])
        return kinetic - self.masses[0] * self.masses[1] * distance.rsqrt()

    def _inclination_correction(self, q: np.ndarray, p: np.ndarray, total: Any) -> np.ndarray:
        """Return the matrix M that makes a.b - a.M b the scalar product in space.

        Here a and b are vectors of the two planets, each in the plane of its own orbit. M is 1 -
        cos I times the projection across the line of nodes.
        """
        G_1, G_2 = np.subtract(*self._actions(q, p, total))
        cos, sin = self._rotation_by(q, 3)[:, 0]
        return np.array([[1 - cos, sin], [sin, 1 + cos]]) * (p[3] * (total + p[3]) / (G_1 * G_2))

    def versine(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return 1 - cos I, traced. A state where it is outside [0, 2] is not physical."""
        return np.trace(self._inclination_correction(q, p, self.total_angular_momentum))

    def _products(self, q: np.ndarray, p: np.ndarray, total: Any) -> np.ndarray:
        vectors, apart = np.vstack(self._cartesian(q, p, total)[:2]), np.tile(1 - np.eye(2), (2, 2))
        correction = self._inclination_correction(q, p, total)
        return vectors @ vectors.T - apart * (vectors @ correction @ vectors.T)

    @property
    def _node_signs(self) -> np.ndarray:
        """The side of the line of nodes to which each orbit's `tilt` points."""
        return self.senses[::-1] * [1, -1]

    def _to_ellipses(self, state: np.ndarray, cyclic_angle: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and momenta (..., 2, 3), with the total angular momentum along z."""
        q, p = np.split(state, 2)
        C, sense = float(self.total_angular_momentum), self.senses.prod()
        Z = sense * np.maximum(sense * p[3], 0)
        G = np.subtract(*self._actions(q, p, C))
        node = np.exp(1j * (cyclic_angle - (q[3] + self.origins[3]) / 2))
        sines = Z * (G[::-1] - Z) / (C * G)  # sin^2 of half of each inclination
        tilts = np.moveaxis(np.sqrt(sines / (1 - sines)) * node, 0, -1) * self._node_signs
        x, y = super()._to_ellipses(state, cyclic_angle)
        return tilted(x @ [1, 1j], tilts), tilted(y @ [1, 1j], tilts)

    def _from_ellipses(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `_to_ellipses`.

        The angle v is determined modulo 4 pi, since adding 2 pi to it reflects the state in the
        invariable plane.
        """
        position, momentum, tilts = untilted(x, y)
        planar = (np.stack([z.real, z.imag], axis=-1) for z in (position, momentum))
        state, longitude = super()._from_ellipses(*planar)
        G, squares = self.senses * (position.conj() * momentum).imag, abs(tilts) ** 2
        v = 2 * (longitude - np.angle(tilts @ self._node_signs)) - self.origins[3]
        Z = (G * squares / (1 + squares)).sum(axis=-1)
        return np.array([*state[:3], v, *state[3:], Z]), longitude

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"inclined": True}

    def to_delaunay(self, state: np.ndarray) -> np.ndarray:
        """Return (l_1, l_2, ghat, 2 (varpi_2 - node)) and their actions (L_1, L_2, G_1, Z)."""
        q, p = np.split(state, 2)
        angles, actions = np.split(super().to_delaunay(state), 2)
        nodal = q[3] + self.origins[3] - 2 * self.senses[1] * np.arctan2(q[2], p[2])
        return np.array([*angles, nodal, *actions, p[3]])
