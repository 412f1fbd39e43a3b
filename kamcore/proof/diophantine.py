"""Prove that |k . omega| >= gamma / |k|_1^tau for every integer vector k != 0.

The entries of omega lie in the number field of alpha = radicand^(1/n). Liouville's argument gives
|k . omega| >= c |k|_1^(1 - n), which settles all large k, and `Lattice` enumerates the others.
Measured frequencies are rational and hence resonant, so `make_diophantine` must first move them
into such a field. See docs/proof.md, "The Diophantine constants".
"""

from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import combinations_with_replacement, count, product
from math import ceil, floor, gcd, inf, lcm, log10, nextafter
from typing import Any, NamedTuple

import numpy as np
from flint import acb, acb_poly, fmpq, fmpz_mat, fmpz_poly

from kamcore.arithmetic.exact import Arb, at_precision, ball, rational
from kamcore.errors import InputError, NoTorus
from kamcore.models.model import decimal
from kamcore.records import Record
from kamcore.torus.frequency import Frequency

TAU_MARGIN = Fraction(2, 5)  # tau - (n - 1); a smaller one leaves more vectors to enumerate
LOW_ORDER = 100  # an exact resonance up to this order is no accident of rounding
LARGEST_SHIFT = 1e-12  # of a frequency, relative to its largest entry
MOST_PLACES = 100  # decimal places of a frequency that must be moved
MOST_SHELLS = 8000  # in which the orders double


class NearResonance(NamedTuple):
    """An integer vector k whose divisor k . omega is small."""

    k: tuple[int, ...]
    order: int  # |k|
    divisor: Fraction  # a lower bound on |k . omega|, good to nine digits


class Lattice:
    """Finds every integer k with |k| <= order and |k . omega| <= width, in exact arithmetic.

    The entries of omega must be independent over the rationals. The order of k is
    |k| = sum_j a_j |k_j|, for the whole numbers a_j >= 1 of the aspect. For any integer vector u
    and any real mu, the vectors that are sought have

        |k . u| = |k . (u - mu omega) + mu k . omega|
               <= order |(u - mu omega) / a|_inf + |mu| width.

    If the u are the rows of a unimodular matrix, the integers k . u determine k, so a box holds all
    these vectors. Lattice reduction only picks rows that make the box small, and no result depends
    on its quality. Each search starts from the rows of the one before, so similar searches are
    cheap.
    """

    def __init__(self, frequency: Frequency, aspect: tuple[int, ...] = ()) -> None:
        self._frequency = frequency
        self._aspect = np.array(aspect or [1] * len(frequency.rows), dtype=object)
        self._rows = fmpz_mat(np.eye(len(frequency.rows), dtype=int).tolist())
        self._set_bits(128)

    def _set_bits(self, bits: int) -> None:
        """Hold omega as integers that differ from 2^bits omega by at most 2."""
        self._bits = bits
        scaled = [int(entry * 2**bits) for entry in self._frequency.rationals(bits)]
        self._omega = np.array(scaled, dtype=object)

    def _scaled_width(self, order: int, width: Fraction) -> int:
        """Return a bound on |k . self._omega| for the k that are sought."""
        while width * 2**self._bits < order << 64:
            self._set_bits(self._bits * 3 // 2)
        return ceil(width * 2**self._bits) + 2 * order

    def box(self, order: int, width: Fraction) -> list[int]:
        """Reduce the rows u, and return the bound on each |k . u|, with mu from least squares."""
        # Times `whole`, u / a and omega / a are vectors of integers.
        whole = lcm(*self._aspect)
        shrink = fmpz_mat(np.diag(whole // self._aspect).tolist())
        scaled_width, rows = whole * self._scaled_width(order, width), self._rows * shrink
        omega = fmpz_mat([self._omega.tolist()]) * shrink * order
        scale = (omega * omega.transpose())[0, 0] + scaled_width**2
        # Times `scale`: order (u - mu omega), and mu width.
        along = rows * omega.transpose()
        across = (rows * scale - along * omega) * order
        pairs = zip(across.tolist(), (along * order * scaled_width).tolist(), strict=True)
        terms, change = fmpz_mat([a + b for a, b in pairs]).lll(True)
        self._rows = change * self._rows
        sums = [max(map(abs, row[:-1])) + abs(row[-1]) for row in terms.tolist()]
        return [int(total // (scale * whole)) for total in sums]

    def near_resonances(self, order: int, width: Fraction) -> list[NearResonance]:
        """Return one of each pair +-k != 0 that is sought, and perhaps a few beyond the width."""
        box = self.box(order, width)
        if not any(box):
            return []
        points = np.array(list(product(*(range(-n, n + 1) for n in box))), dtype=object)
        inverse = [list(map(int, row)) for row in self._rows.inv(True).tolist()]
        vectors = points[: len(points) // 2] @ np.array(inverse, dtype=object).T
        vectors = vectors[abs(vectors) @ self._aspect <= order]
        scaled_width = self._scaled_width(order, width)
        vectors = vectors[abs(vectors @ self._omega) <= scaled_width]
        while np.any((divisors := abs(vectors @ self._omega)) < order << 32):
            self._set_bits(self._bits * 3 // 2)
        return [
            NearResonance(
                tuple(k), abs(k) @ self._aspect, Fraction(divisor - 2 * order, 2**self._bits)
            )
            for k, divisor in zip(vectors, divisors, strict=True)
        ]


@dataclass(frozen=True)
class Diophantine:
    """The proved condition |k . omega| >= gamma / |k|_1^tau for all k != 0."""

    omega: Frequency
    gamma: float
    tau: Fraction
    worst: tuple[int, ...] | None = None  # the k that sets gamma, unless Liouville's bound does
    shells: int = 0  # vectors were enumerated up to |k|_1 = 2^shells


class CertifiedFrequency(Record):
    """The contents of frequency.json: the refined torus's exact frequency, with gamma and tau."""

    frequency: dict[str, Any]  # as `Frequency.to_json` writes it
    omega: list[str]  # the same vector, to 60 decimal places
    shift: float  # the distance from the frequency of the first torus
    exact_resonance: list[int] | None = None  # a k with k . omega = 0 for the first torus
    gamma: float | None = None
    tau: float | None = None
    worst_mode: list[int] | None = None
    shells: int = 0

    @property
    def exact(self) -> Frequency:
        return Frequency.from_json(self.frequency)


def certify_frequency(moved: Frequency, frequency: Frequency) -> CertifiedFrequency:
    """Certify the Diophantine vector `moved`, and record its distance from `frequency`."""
    pairs = list(zip(moved.rationals(4000), frequency.rationals(4000), strict=True))
    condition = certify(moved)
    return CertifiedFrequency(
        frequency=moved.to_json(),
        omega=[decimal(round(new, 60)) for new, _ in pairs],
        shift=float(max(abs(new - old) for new, old in pairs)),
        exact_resonance=resonance(frequency),
        gamma=condition.gamma,
        tau=float(condition.tau),
        worst_mode=condition.worst and list(condition.worst),
        shells=condition.shells,
    )


@lru_cache(maxsize=16)
def certify(omega: Frequency, tau: Fraction | float | None = None) -> Diophantine:
    """Prove |k . omega| >= gamma / |k|_1^tau (docs/proof.md, "The Diophantine constants").

    For tau > n - 1, gamma is the best one, rounded down. For tau = n - 1 it is Liouville's. It
    changes with the integer frame in which omega is written.
    """
    if k := resonance(omega):
        raise _resonant(k)
    tau, liouville = _exponent(omega, tau), _liouville(omega)
    excess = ball(tau - (omega.degree - 1))
    if excess == 0:
        return Diophantine(omega, _round_down(liouville), tau)
    # From this order on, Liouville's bound exceeds any gamma that a unit vector allows.
    order = (2 * float(abs(omega.floats).min()) / liouville) ** (1 / excess)
    shells = max(1, ceil(float(order.log_base(2))) + 1)
    if shells > MOST_SHELLS:
        raise InputError(
            f"Certifying omega with tau = {float(tau):g} would take {shells} shells of modes, "
            f"and the limit is {MOST_SHELLS}. Give omega fewer digits."
        )
    gamma, worst = _smallest_product(omega, tau, shells)
    gamma = gamma.min(liouville * 2 ** (shells * excess))
    return Diophantine(omega, _round_down(gamma), tau, worst, shells)


def make_diophantine(frequency: Frequency, kept: int | None = None) -> Frequency:
    """Return omega + s (1, alpha, alpha^2, ...), or omega itself if it has no exact resonance.

    The shift s is a power of ten, about the smallest that does not lower gamma. The rational entry
    with the index `kept` is not moved, and the others then take alpha, alpha^2, ...
    """
    k = resonance(frequency)
    if not k:
        return frequency
    if sum(map(abs, k)) <= LOW_ORDER:
        raise _resonant(k)
    places = log10(_denominator(frequency))
    if places > MOST_PLACES:
        raise InputError(f"omega may have {MOST_PLACES} decimal places, not {places:.0f}.")
    least = ceil(-log10(LARGEST_SHIFT * frequency.fastest))
    exponent = _exponent(_shifted(frequency, least, kept), None)

    def gamma(digits: int) -> Arb:
        # Past the order 1 / s, the shift has left no trace of the exact resonances.
        shells = 4 * max(digits, least, 10)
        return _smallest_product(_shifted(frequency, digits, kept), exponent, shells)[0]

    needed = gamma(least) / 2
    choices = range(least, least + ceil((exponent + 1) * places) + 20)
    first_bad = bisect_left(choices, True, key=lambda digits: not gamma(digits) > needed)
    # In the torus's own frame a resonance may have an order some thirty times lower.
    choice = max(0, first_bad - 1 - floor(exponent * log10(30) + 1))
    return _shifted(frequency, choices[choice], kept)


def resonance(omega: Frequency) -> list[int] | None:
    """Return a short k != 0 with k . omega = 0, or None if the entries are independent."""
    if not _is_field(omega.radicand, omega.degree):
        raise InputError(
            f"The root of degree {omega.degree} of {omega.radicand} can be simplified."
        )
    rows, d = _integer_rows(omega), len(omega.rows)
    if fmpz_mat(rows.tolist()).rank() == d:
        return None
    # With this weight, a vector that is no relation is far longer than the shortest relation.
    weight = (4 * d * abs(rows).max() + 4) ** (d + 1)
    shortest = fmpz_mat(np.hstack([np.eye(d, dtype=int), weight * rows]).tolist()).lll()
    k = [int(entry) for entry in shortest.tolist()[0][:d]]
    return max(k, [-entry for entry in k])


def _resonant(k: list[int]) -> NoTorus:
    return NoTorus(
        f"The frequencies are resonant: k . omega = 0 exactly for k = {tuple(k)}. Give omega more "
        'digits, or as an irrational such as "(1 + sqrt(5)) / 2".',
        "resonance",
    )


def _exponent(omega: Frequency, tau: Fraction | float | None) -> Fraction:
    """Return the given tau, or by default 1 for a simple quadratic pair and else n - 1 + margin."""
    n = omega.degree
    if tau is None:
        simple = n == 2 and _liouville(omega) > 1e-3 * omega.fastest
        return Fraction(1) if simple else n - 1 + TAU_MARGIN
    if not (0 < tau <= 100 and tau >= n - 1):
        raise InputError(f"tau must be above 0 and from {n - 1} to 100 for this omega, not {tau}.")
    return Fraction(str(tau))


def _liouville(omega: Frequency) -> Arb:
    """Return a c with |k . omega| >= c |k|_1^(1 - n) for all k != 0.

    Let D be the common denominator. The product of the n conjugates of D k . omega is a non-zero
    integer polynomial of degree n in k. By Newton's forward differences, its values are integer
    combinations of those at k >= 0, |k|_1 <= n, and hence multiples of their gcd. Each of the n - 1
    other conjugates is at most |k|_1 times the largest such conjugate of an entry.
    """
    n, rows = omega.degree, _integer_rows(omega)
    minimal = _minimal_polynomial(omega.radicand, n)
    sums = (
        np.sum(terms, axis=0) for terms in combinations_with_replacement([*rows, 0 * rows[0]], n)
    )
    bound = Arb(gcd(*(int(minimal.resultant(fmpz_poly(list(row)))) for row in sums)))
    for m in range(1, n):
        turn = at_precision(at_precision(acb, fmpq(2 * m, n)).exp_pi_i)
        conjugate = at_precision(turn.__mul__, Arb(omega.radicand).root(n))
        values = (at_precision(at_precision(acb_poly, list(row)), conjugate) for row in rows)
        bound /= max(at_precision(value.abs_upper) for value in values)
    return bound / _denominator(omega)


def _smallest_product(omega: Frequency, tau: Fraction, shells: int) -> tuple[Arb, tuple[int, ...]]:
    """Bound |k . omega| |k|_1^tau from below for 0 < |k|_1 <= 2^shells, and name the worst k."""
    lattice, exponent = Lattice(omega), ball(tau)
    gamma, worst = Arb(2 * float(abs(omega.floats).min())), (0,) * len(omega.rows)
    for shell in range(shells + 1):
        # Lower orders are done, so a k that undercuts gamma has |k|_1 > 2^(shell - 1).
        width = rational((gamma / 2 ** (max(shell - 1, 0) * exponent)).upper())
        for k, order, divisor in lattice.near_resonances(2**shell, width):
            value = (ball(divisor) * Arb(order) ** exponent).lower()
            if value < gamma:
                gamma, worst = value, max(k, tuple(-entry for entry in k))
    return gamma, worst


def _shifted(omega: Frequency, digits: int, kept: int | None) -> Frequency:
    """Return omega + 10^-digits (1, alpha, alpha^2, ...), in a field of degree at least d."""
    d, radicand = len(omega.rows), omega.radicand if omega.degree > 1 else 2
    step = next(m for m in count(ceil(d / omega.degree)) if _is_field(radicand, m * omega.degree))
    rows = np.full((d, step * omega.degree), Fraction(0))
    rows[:, ::step] = omega.rows
    moved = [j for j in range(d) if j != kept]
    rows[moved, range(d - len(moved), d)] += Fraction(10) ** -digits
    return Frequency(tuple(map(tuple, rows)), radicand)


def _minimal_polynomial(radicand: int, degree: int) -> fmpz_poly:
    return fmpz_poly([-radicand, *[0] * (degree - 1), 1])


def _is_field(radicand: int, degree: int) -> bool:
    """Return whether the powers of alpha below the degree are independent over the rationals."""
    factors = _minimal_polynomial(radicand, degree).factor()[1]
    return radicand > 0 and factors[0][0].degree() == degree


def _denominator(omega: Frequency) -> int:
    return lcm(*(entry.denominator for row in omega.rows for entry in row))


def _integer_rows(omega: Frequency) -> np.ndarray:
    scale = _denominator(omega)
    return np.array([[int(entry * scale) for entry in row] for row in omega.rows], dtype=object)


def _round_down(value: Arb) -> float:
    nearest = float(value.lower())
    return nearest if value >= nearest else nextafter(nearest, -inf)
