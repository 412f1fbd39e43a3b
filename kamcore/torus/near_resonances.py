"""The near-resonances of the mean motions that move the planets most, read from a torus."""

from typing import NamedTuple

import numpy as np

from kamcore.torus.embedding import Embedding, integer_inverse
from kamcore.torus.orbits import setting

NEAR = 0.25  # A combination is near a resonance if it is this much slower than its planets.
COUNT = 3  # So many are listed of two planets, and so many of three or more.


class NearResonantTerm(NamedTuple):
    """A slow combination k . lambda of the mean longitudes, and its largest term on a torus."""

    k: tuple[int, ...]  # inner planet first
    amplitude: float  # in radians, of the difference of two mean longitudes
    period: float  # in the model's units

    def formula(self, names: tuple[str, ...]) -> str:
        return combination(self.k, names)


def combination(k: tuple[int, ...], names: tuple[str, ...]) -> str:
    """Write k . lambda as text, such as 2λ(b) − 5λ(c)."""
    terms = (
        f"{'+−'[c < 0]} {abs(c) if abs(c) > 1 else ''}λ({name})"
        for c, name in zip(k, names, strict=True)
        if c
    )
    return " ".join(terms).removeprefix("+ ")


def near_resonances(torus: Embedding) -> list[NearResonantTerm]:
    """Return the strongest of two planets, and then the strongest of more.

    The torus's own angles must begin with the mean anomalies. A multiple of a stronger combination
    is left out, and so is a term under the invariance error.
    """
    n = setting(torus)[0].count
    k = torus.modes @ integer_inverse(torus.frame)[:n].T
    divisors, mean_motions = abs(torus.modes @ torus.omega.floats), torus.frequency.floats[:n]
    slowest = np.where(k, mean_motions, np.inf).min(axis=1)
    leading = k[np.arange(len(k)), (k != 0).argmax(axis=1)]
    amplitudes = 2 * abs(torus.floats[: n - 1]).max(axis=0)  # m and -m have the same term.
    near = np.flatnonzero((leading > 0) & (divisors < NEAR * slowest) & (amplitudes > torus.error))
    near = near[np.argsort(-amplitudes[near], kind="stable")]
    primitive = k[near] // np.gcd.reduce(k[near], axis=1, keepdims=True)
    near = near[np.sort(np.unique(primitive, axis=0, return_index=True)[1])]
    is_pair = np.count_nonzero(k[near], axis=1) == 2
    return [
        NearResonantTerm(tuple(k[i].tolist()), float(amplitudes[i]), float(2 * np.pi / divisors[i]))
        for i in (*near[is_pair][:COUNT], *near[~is_pair][:COUNT])
    ]
