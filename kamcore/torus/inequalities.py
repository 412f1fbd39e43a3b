"""The largest periodic terms in the longitude of a moon, which lunar theory calls inequalities."""

from typing import NamedTuple

import numpy as np

from kamcore.models.structure import ODD
from kamcore.torus.embedding import Embedding, integer_inverse
from kamcore.torus.orbits import setting

FLOOR, POINTS = 1e-9, 1 << 17  # of the torus's terms, and of the lattices
ARGUMENTS = "D", "l", "l′", "F"
NAMES: dict[tuple[int, ...], str] = {
    (0, 1, 0, 0): "equation of the centre",
    (2, -1, 0, 0): "evection",
    (2, 0, 0, 0): "variation",
    (0, 0, 1, 0): "annual equation",
    (0, 0, 0, 2): "reduction to the ecliptic",
    (1, 0, 0, 0): "parallactic inequality",
}
# The rows give the torus's angles in Delaunay's arguments: the elongation D from the star, the mean
# anomalies l and l' of the moon and of the star, and the moon's angle F from its node.
_ANGLES = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [1, -1, 1, 0], [-2, 0, -2, 2]])


class LunarTerm(NamedTuple):
    """The term amplitude * sin(k . (D, l, l', F)), in radians and in the model's unit of time."""

    k: tuple[int, ...]
    amplitude: float
    period: float

    @property
    def argument(self) -> str:
        terms = zip(self.k, ARGUMENTS, strict=True)
        parts = (f"{'+−'[c < 0]} {abs(c) if abs(c) > 1 else ''}{name}" for c, name in terms if c)
        return " ".join(parts).removeprefix("+ ")

    @property
    def name(self) -> str:
        return NAMES.get(self.k, "")


def inequalities(torus: Embedding, count: int) -> list[LunarTerm]:
    """Return the largest terms in the inner body's true longitude, in the invariable plane.

    There are none unless the torus is prograde, and has Delaunay's angles.
    """
    model, d = setting(torus)[0], torus.dimension
    if model.libration or model.is_retrograde or model.count != 2:
        return []
    torus = torus.coarse(FLOOR)
    lattices = torus.lattices(max(POINTS, torus.lattice_size))
    x = model.to_cartesian(np.array(torus.states(lattices)), torus.cyclic_oscillation(lattices))[0]
    mean = lattices.linear(torus.winding[0] * (model.reference == -1))
    longitude = np.angle((x[:, 0, 0] + 1j * x[:, 0, 1]) * np.exp(-1j * mean))
    modes, terms = torus.spectrum(lattices, longitude, ODD)
    k = modes @ integer_inverse(torus.frame).T @ _ANGLES[:d]
    leading = k[np.arange(len(k)), (k != 0).argmax(axis=1)]
    largest = np.argsort(-abs(terms) * (leading > 0))[:count]
    periods = 2 * np.pi / abs(modes[largest] @ torus.omega.floats)
    return [
        LunarTerm(tuple(k[i].tolist()), float(2 * terms[i]), float(period))
        for i, period in zip(largest, periods, strict=True)
    ]
