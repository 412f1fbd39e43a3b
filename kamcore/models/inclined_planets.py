"""A star and any number of planets in space, in a chart that is regular at small e and i.

The variables are the regular planetary symplectic ones of Chierchia and Pinzari 2011, reduced by
the total angular momentum C as in the plane. Let S_j be the length of the summed angular momenta of
planets 0..j, so that the last one is C. The deficit D_j = S_{j-1} + G_j - S_j measures the tilt of
planet j to the planets inside it, and nu_j is the longitude of that tilt's node. Each j > 0 adds

    (q, p) = sqrt(2 D_j) (sin, cos) (lambda_n - nu_j)

to the planar chart. A state is (psi, q of the ellipses, q of the tilts, Lambda, p, p). Longitudes
are carried from the invariable plane to each orbit by rotations about these nodes. The torus's
angles are those of the plane, and then varpi_n - nu_j.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kamcore.models.planets import Planets


@dataclass(frozen=True)
class InclinedPlanets(Planets):
    is_spatial: ClassVar[bool] = True

    @cached_property
    def phi_winding(self) -> np.ndarray:
        """The winding of the phase of each ellipse's (p, q), and then of each tilt's."""
        planar, n = super().phi_winding, self.count
        nodes = np.hstack([np.tile(planar[-1], (n - 1, 1)), np.eye(n - 1, dtype=int)])
        return np.vstack([np.pad(planar, [(0, 0), (0, n - 1)]), nodes])

    def _actions(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, np.ndarray]:
        L, deficits = super()._actions(q, p, total)
        return L, deficits[: self.count]

    def _cartesian(self, q: np.ndarray, p: np.ndarray, total: Any) -> tuple[np.ndarray, ...]:
        """Return the traced positions and momenta (n, 3) on the ellipses, and the distances."""
        n, G = self.count, np.subtract(*self._actions(q, p, total))
        *planar, distances = super()._cartesian(q, p, total)
        vectors = np.pad(planar, [(0, 0), (0, 0), (0, 1)])
        inside = G[0]
        for j in range(1, n):
            node = np.array([p[2 * n - 2 + j], -q[2 * n - 2 + j]])
            Z = node @ node / 4  # half of D_j
            S = inside + G[j] - 2 * Z
            vectors[:, :j] = _rotated(vectors[:, :j], -node * _half_sine(inside, G[j], S, Z))
            vectors[:, j] = _rotated(vectors[:, j], node * _half_sine(G[j], inside, S, Z))
            inside = S
        return vectors[0], vectors[1], distances

    def _from_ellipses(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `_to_ellipses`. The total angular momentum must be along z."""
        vectors, nodes = np.array([x, y], float), list[np.ndarray]()
        for j in range(self.count - 1, 0, -1):
            poles = np.cross(*vectors)
            parts = poles[..., :j, :].sum(axis=-2), poles[..., j, :]
            inside, G = np.linalg.norm(parts, axis=-1)
            (inner, own), S = map(_half_sine_of_pole, parts), parts[0][..., 2] + parts[1][..., 2]
            Z = inside * (inner**2).sum(axis=0) + G * (own**2).sum(axis=0)
            # Both tilts give the node. The larger one gives it with less rounding.
            scales = _half_sine(inside, G, S, Z), _half_sine(G, inside, S, Z)
            node = (own - inner) / sum(scales)
            nodes.insert(0, node[0] - 1j * node[1])
            vectors[..., :j, :] = _rotated(vectors[..., :j, :], -inner[..., None])
            vectors[..., j, :] = _rotated(vectors[..., j, :], -own)
        planar, longitude = super()._from_ellipses(*vectors[..., :2])
        (q, p), regular = np.split(planar, 2), np.array(nodes) * np.exp(1j * longitude)
        return np.concatenate([q, regular.imag, p, regular.real]), longitude

    @cached_property
    def harmonics(self) -> np.ndarray:
        """The harmonics of the plane, and those with two nodes, which never appear alone."""
        nodes = -self.phi_winding[self.count :]
        longitudes = self._longitude_winding
        doubled = 2 * (longitudes[:, None] - nodes).reshape(-1, self.dimension)
        between = (nodes[:, None] - nodes).reshape(-1, self.dimension)
        return np.vstack([super().harmonics, doubled, between])

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"inclined": True}


def _half_sine(own: Any, other: Any, S: Any, Z: Any) -> Any:
    """Return sin(i / 2) / sqrt(4 Z), for the tilt i of one of two angular momenta to their sum."""
    return ((other - Z) / (4 * S * own)) ** 0.5


def _half_sine_of_pole(pole: np.ndarray) -> np.ndarray:
    """Return sin(i / 2) (cos, sin) (node), of shape (2, ...), for the planes with these poles."""
    x, y, z = np.moveaxis(pole / np.linalg.norm(pole, axis=-1, keepdims=True), -1, 0)
    return np.array([-y, x]) / np.sqrt(2 * (1 + z))


def _rotated(vectors: np.ndarray, half_sine: np.ndarray) -> np.ndarray:
    """Rotate vectors (..., 3) about a node by the angle i, given sin(i / 2) (cos, sin) (node)."""
    (a, b), (x, y, z) = half_sine, np.moveaxis(vectors, -1, 0)
    square = a * a + b * b
    cos, across = (1 - square) ** 0.5, 2 * (y * a - x * b)
    lift = z * (2 * cos) + across
    return np.stack([x + lift * b, y - lift * a, z * (1 - 2 * square) + across * cos], axis=-1)
