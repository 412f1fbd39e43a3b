"""The mean-motion resonance that a torus of two planets lies in, and the angles that librate."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from kamcore.models.ellipses import State
from kamcore.torus.embedding import Embedding
from kamcore.torus.means import mean_rates
from kamcore.torus.orbits import setting
from kamcore.torus.sampling import Sample

POINTS = 2**17  # the size of the sample of the torus
MAX_AMPLITUDE = np.radians(175)  # An angle that swings farther is taken to circulate.
LINES = 40  # The period of a libration is sought among so many harmonics of psi.


class LibratingAngle(NamedTuple):
    formula: str
    centre: float  # 0 or pi
    amplitude: float  # to either side
    period: float  # the period of the strongest oscillation, in the user's units


class Resonance(NamedTuple):
    """The inner planet completes p orbits while the outer planet completes q."""

    p: int
    q: int
    angles: tuple[LibratingAngle, ...]

    def __str__(self) -> str:
        return f"{self.p}:{self.q}"


def resonance_of(torus: Embedding) -> Resonance | None:
    """Return the resonance and its librating angles, or None if the planets are in no resonance."""
    model, place = setting(torus)
    if not model.libration or model.count != 2 or model.is_retrograde:
        return None
    torus, k = torus.truncated(1e-7), int(abs(model.winding[0, 0]))
    fast, slow = mean_rates(torus).mean_motions
    q = round(k * slow / (fast - slow))
    sample = Sample(torus.dimension, POINTS)
    ellipses = State.from_canonical(model, *model.to_cartesian(sample.states(torus), 0)).ellipses()
    perihelia = np.angle(ellipses.eccentricities)
    longitudes = np.hstack([ellipses.longitudes, perihelia])[:, [1, 0, 2, 3]]
    inner, outer = place.planets or ("1", "2")
    names = f"λ({outer})", f"λ({inner})", f"ϖ({inner})", f"ϖ({outer})"
    modes = _slow_modes(torus)

    def librating(terms: tuple[int, ...]) -> list[LibratingAngle]:
        """Return [the angle with these integer coefficients] if it librates, and otherwise []."""
        turn = np.exp(1j * longitudes @ terms)
        centre = 0 if turn.real.mean() > 0 else np.pi
        swing = np.angle(turn * np.cos(centre))
        if abs(swing).max() > MAX_AMPLITUDE:
            return []
        strongest = modes[abs(np.sin(modes @ sample.angles[:, ::8]) @ swing[::8]).argmax()]
        period = 2 * np.pi / abs(strongest @ torus.omega.floats) * place.units.time
        return [
            LibratingAngle(_formula(terms, names), centre, float(abs(swing).max()), float(period))
        ]

    angles = [angle for j in range(k + 1) for angle in librating((q + k, -q, j - k, -j))]
    if not angles and k == 1:
        return None
    return Resonance(q + k, q, (*angles, *librating((0, 0, 1, -1))))


def is_kozai_libration(torus: Embedding) -> bool:
    """Return whether the inner periastron of a pair never crosses the line of nodes."""
    model = setting(torus)[0]
    if not (model.libration and model.is_spatial):
        return False
    states = Sample(torus.dimension, POINTS).states(torus.truncated(1e-7))
    ellipses = State.from_canonical(model, *model.to_cartesian(states, 0)).ellipses()
    assert ellipses.tilts is not None
    twice = np.angle(-((ellipses.eccentricities * ellipses.tilts.conj())[:, 0] ** 2))
    return bool(abs(twice).max() < MAX_AMPLITUDE)


def _slow_modes(torus: Embedding) -> np.ndarray:
    """Return the low harmonics of the slow angles, and the strongest harmonics of psi."""
    low = np.array(list(product([0], *[range(-2, 3)] * (torus.dimension - 1)))) @ torus.frame.T
    modes = np.vstack([low, torus.modes[np.argsort(-abs(torus.floats[0]))[:LINES]]])
    return modes[modes.any(axis=1)]


def _formula(terms: tuple[int, ...], names: tuple[str, ...]) -> str:
    """Write a resonant angle as text. Only its first term is positive."""
    return " − ".join(
        f"{abs(c) if abs(c) > 1 else ''}{s}" for c, s in zip(terms, names, strict=True) if c
    )
