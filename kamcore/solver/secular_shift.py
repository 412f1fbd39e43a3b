"""Apply a large secular shift of the mean anomalies to a torus, exactly.

Near a mean-motion resonance, terms of second order in the masses make the mean motions vary with
the secular angles. A first guess lacks them, and its mean anomalies can be wrong by a radian. The
tangential correction finds that shift xi, but K + DK xi is then far from K(theta + xi).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from kamcore import parallel
from kamcore.fourier.grid import Grid, fast_size
from kamcore.fourier.modes import distinct
from kamcore.models import planetary
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.torus import Torus

ORDERS = 12  # The shift widens the spectrum by its slope times about this harmonic of an anomaly.
MOST_WIDENING = 40  # With larger slopes, the shifted spectrum would fit in no memory.
PIECE = 1 << 18  # points in one transform


class SecularShift(NamedTuple):
    """The shift sum_k terms_k sin(k . s) of each mean anomaly, with the secular angles s."""

    modes: np.ndarray  # (modes, secular angles)
    terms: np.ndarray  # (anomalies, modes)

    @classmethod
    def part_of(
        cls, torus: Torus, modes: np.ndarray, xi_L: np.ndarray
    ) -> tuple["SecularShift", np.ndarray]:
        """Return the shift that is in a tangential correction, and its share of those terms."""
        n, inverse = planetary(torus.model).count, integer_inverse(torus.frame)
        own = modes @ inverse.T
        is_secular = ~own[:, :n].any(axis=1)
        terms = (torus.frame.T @ xi_L)[:n] * is_secular
        return cls(own[is_secular, n:], terms[:, is_secular]), inverse[:n].T @ terms

    @property
    def slopes(self) -> np.ndarray:
        """A bound of the shift's derivative by each secular angle."""
        return abs(self.terms).max(axis=0) @ abs(self.modes)

    @property
    def is_wild(self) -> bool:
        """Whether the shift is that of a diverging iteration."""
        return not np.prod(1 + self.slopes) < MOST_WIDENING

    def applied(self, torus: Torus, floor: float) -> Torus:
        """Return the torus K(theta + xi), with its terms above the floor."""
        n, own = len(self.terms), torus.modes @ integer_inverse(torus.frame).T
        orders = abs(np.vstack([own[:, n:], self.modes])).max(axis=0) + ORDERS * self.slopes + 2
        grid = Grid(tuple(fast_size(2 * order) for order in orders))
        axes, box = tuple(range(-len(orders), 0)), np.zeros((n, *grid.shape))
        box[:, *self.modes.T] = self.terms
        xi = scipy.fft.ifftn(box, axes=axes, norm="forward").imag
        harmonics, index = distinct(own[:, :n])

        def shifted(piece: slice) -> tuple[np.ndarray, np.ndarray]:
            """Multiply the factor of each harmonic k of the anomalies by exp(i k . xi)."""
            inside, k = (piece.start <= index) & (index < piece.stop), harmonics[piece]
            z = np.zeros((torus.dimension, len(k), *grid.shape))
            z[:, index[inside] - piece.start, *own[inside, n:].T] = torus.floats[:, inside]
            z = scipy.fft.ifftn(z, axes=axes, norm="forward") * np.exp(1j * np.tensordot(k, xi, 1))
            z[:, ~k.any(axis=1)] += 1j * np.tensordot(torus.model.winding[:, :n], xi, 1)[:, None]
            z = scipy.fft.fftn(z, axes=axes, norm="forward").real
            rows, *places = kept = np.nonzero(abs(z).max(axis=0) > floor)
            return np.column_stack([k[rows], *grid.modes_at(places)]), z[:, *kept]

        pieces = parallel.pieces(len(harmonics), max(1, PIECE // grid.size))
        modes, terms = zip(*parallel.each(shifted, pieces), strict=True)
        assert torus.place
        angles = np.array(torus.place.angles)
        angles[:n] -= self.terms @ np.sin(self.modes @ angles[n:])
        place = torus.place.model_copy(update={"angles": tuple(angles.tolist())})
        modes = np.vstack(modes) @ torus.frame.T
        return replace(torus, modes=modes, coefficients=np.hstack(terms)[None], place=place)
