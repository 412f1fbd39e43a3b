"""Every integer vector k with |k|_1 <= order and |k . omega| <= width, in exact arithmetic.

For any integer vector u and any real mu,

    |k . u| = |k . (u - mu omega) + mu k . omega| <= order |u - mu omega|_inf + |mu| width.

If the u are the rows of a unimodular matrix, the integers k . u determine k, so a box holds them
all. Lattice reduction only picks rows that make the box small: no result depends on its quality.
"""

from fractions import Fraction
from itertools import product
from math import ceil
from typing import NamedTuple

import numpy as np
from flint import fmpz_mat

from kamcore.torus.frequency import Frequency


class NearResonance(NamedTuple):
    k: tuple[int, ...]
    order: int  # |k|_1
    divisor: Fraction  # a lower bound on |k . omega|, good to nine digits


class Lattice:
    """The near resonances of a frequency whose entries are independent over the rationals.

    Each search starts from the rows of the one before, so similar searches are cheap.
    """

    def __init__(self, frequency: Frequency) -> None:
        self._frequency = frequency
        self._rows = fmpz_mat(np.eye(len(frequency.rows), dtype=int).tolist())
        self._set_bits(128)

    def _set_bits(self, bits: int) -> None:
        """Hold omega as integers that differ from 2^bits omega by at most 2."""
        self._bits = bits
        scaled = [int(entry * 2**bits) for entry in self._frequency.rationals(bits)]
        self._omega = np.array(scaled, dtype=object)

    def _scaled_width(self, order: int, width: Fraction) -> int:
        """A bound on |k . self._omega| for the k that are sought."""
        while width * 2**self._bits < order << 64:
            self._set_bits(self._bits * 3 // 2)
        return ceil(width * 2**self._bits) + 2 * order

    def box(self, order: int, width: Fraction) -> list[int]:
        """The bound on |k . u| for each row u, with mu chosen by least squares."""
        slab = self._scaled_width(order, width)
        omega = fmpz_mat([self._omega.tolist()]) * order
        scale = (omega * omega.transpose())[0, 0] + slab**2
        # Times `scale`: order (u - mu omega), and mu width.
        along = self._rows * omega.transpose()
        across = (self._rows * scale - along * omega) * order
        pairs = zip(across.tolist(), (along * order * slab).tolist(), strict=True)
        terms, change = fmpz_mat([a + b for a, b in pairs]).lll(True)
        self._rows = change * self._rows
        return [int((max(map(abs, row[:-1])) + abs(row[-1])) // scale) for row in terms.tolist()]

    def near_resonances(self, order: int, width: Fraction) -> list[NearResonance]:
        """One of each pair +-k != 0 that is sought, and perhaps some just beyond the width."""
        box = self.box(order, width)
        if not any(box):
            return []
        points = np.array(list(product(*(range(-n, n + 1) for n in box))), dtype=object)
        inverse = [list(map(int, row)) for row in self._rows.inv(True).tolist()]
        vectors = points[: len(points) // 2] @ np.array(inverse, dtype=object).T
        vectors = vectors[abs(vectors).sum(axis=1) <= order]
        slab = self._scaled_width(order, width)
        vectors = vectors[abs(vectors @ self._omega) <= slab]
        while np.any((divisors := abs(vectors @ self._omega)) < order << 32):
            self._set_bits(self._bits * 3 // 2)
        return [
            NearResonance(tuple(k), sum(abs(k)), Fraction(divisor - 2 * order, 2**self._bits))
            for k, divisor in zip(vectors, divisors, strict=True)
        ]
