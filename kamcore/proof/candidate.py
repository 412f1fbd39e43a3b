"""The stored torus as an exact trigonometric polynomial K, and bounds for rounding in floats.

The proof evaluates only the leading terms of K, and bounds the others in the weighted sum
|f|_w = sum_m |f_m| exp(sum_j w_j |m_j|), which is at least |f| on the strip w. See docs/proof.md,
"The bounds" and "The stored torus".
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cached_property, reduce
from math import inf, nextafter, prod
from typing import Any, NamedTuple

import numpy as np
from flint import fmpz_mat

from kamcore import parallel
from kamcore.arithmetic.balls import SLACK, TINY
from kamcore.arithmetic.exact import Arb
from kamcore.models import InclinedPlanets, Model, structure
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry, store
from kamcore.torus.torus import Torus

Strip = Sequence[float]  # the set |Im theta_j| <= strip[j]

# The entries of a mode, a winding, a frame or a basis are limited, so that their products are
# exact.
LARGEST_INTEGER = 1 << 16
# The modes are sorted into about this many boxes, so that most can be bounded without being read.
MODE_BOXES = 1 << 16


class Unproved(Exception):
    """A step of the proof did not succeed. This is a verdict, not an error."""


def upper(x: Arb) -> float:
    """Return a float that is at least every number of the ball x, which must not be negative."""
    return float(x.upper()) * (1 + SLACK) + TINY


def endpoints(x: Arb) -> tuple[float, float]:
    """Return floats low and high with low <= x <= high for every number of the ball."""
    return nextafter(float(x.lower()), -inf), nextafter(float(x.upper()), inf)


def four_digits_above(bound: float) -> float:
    """Return a number of four significant digits that is at least the positive bound."""
    return float(f"{bound * 1.001:.3e}")


def inflated(total: Any) -> Any:
    """Return an upper bound on the exact value of a sum of products of numbers >= 0.

    `total` is that sum as floats give it, with under 2^32 roundings (docs/proof.md, "The bounds").
    """
    return total * (1 + 2.0**-20) + TINY


def exponentials(strip: Strip, indices: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Return upper bounds on exp(strip_j |m_j|), for one array of indices m_j per angle."""
    orders = [np.abs(m) for m in indices]
    tables = [
        [upper((Arb(width) * n).exp()) for n in range(m.max() + 1)]
        for width, m in zip(strip, orders, strict=True)
    ]
    # A larger weight could lift the error of an underflow above TINY.
    if not prod(table[-1] for table in tables) < 2.0**500:
        raise Unproved("the strip is too wide for so many modes")
    return [np.take(table, m) for table, m in zip(tables, orders, strict=True)]


def weights(strip: Strip, modes: np.ndarray) -> np.ndarray:
    """Return exp(sum_j strip_j |m_j|) for each mode m, which is its largest modulus on the strip.

    The product is rounded, so the result is a bound only within an `inflated` sum.
    """
    return reduce(np.multiply, exponentials(strip, modes.T))


def leading_indices(sizes: np.ndarray, accuracy: float, most: int) -> np.ndarray:
    """Return the indices of the largest sizes, so that the others add up to about `accuracy`.

    There are from 1 to `most` of them. No bound depends on this choice.
    """
    # Only the sizes that can matter are sorted, which saves time.
    order = np.flatnonzero(~(sizes < min(sizes.max(), accuracy / (10 * len(sizes)))))
    order = order[np.argsort(sizes[order], kind="stable")]
    return order[np.searchsorted(np.cumsum(sizes[order[:-1]]), accuracy) :][-most:]


def read_only(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Protect the arrays against writing, since the untrusted search gets to see them."""
    for array in arrays:
        array.setflags(write=False)
    return arrays


class LeadingTerms(NamedTuple):
    """The largest terms of K in float64, with bounds on the weighted sums of all that they omit."""

    modes: np.ndarray  # (n, d)
    terms: np.ndarray  # (orders, d, n): c_m, then for derivatives (m Q)_l c_m for each l
    tails: np.ndarray  # (orders, d): the bounds on the omitted terms and on the rounding
    weights: np.ndarray  # (n,): the largest modulus of each mode on the strip


class Chart(NamedTuple):
    """The variables in which the theorem is applied."""

    basis: np.ndarray  # Q, of integers: derivatives are taken along its columns
    scales: np.ndarray  # s, of integers: the variables are 2^s_j q_j and 2^-s_j p_j

    @classmethod
    def plain(cls, dimension: int) -> "Chart":
        """Return the chart of the model's own variables, with Q = I and s = 0."""
        return cls(np.eye(dimension, dtype=int), np.zeros(dimension, int))

    @property
    def factors(self) -> np.ndarray:
        """The scale factors of (q, p). They are powers of two, so products with them are exact."""
        return np.ldexp(1.0, np.concatenate([self.scales, -self.scales]))

    def hessian(self, hamiltonian: Any, state: np.ndarray) -> np.ndarray:
        """Return the second derivatives of a traced Hamiltonian by the scaled variables."""
        inverse = np.array([1 / Fraction(factor) for factor in self.factors])
        return geometry.hessian(hamiltonian, state) * np.outer(inverse, inverse)


class Candidate:
    """A stored torus whose existence is to be proved, after the checks that it is well formed.

    The proof reads its model, frequency, frame, modes and coefficients. The constructor checks the
    conditions of docs/proof.md, "The stored torus". It raises `InputError` if H is not even and
    periodic, and `Unproved` for the others.
    """

    def __init__(self, torus: Torus, chart: Chart | None = None) -> None:
        structure.check(torus.model)
        _check_constants(torus.model)
        if isinstance(torus.model, InclinedPlanets):
            raise Unproved("the proofs do not cover more than two planets in space")
        d, limbs = torus.model.dimension, torus.coefficients
        count = limbs.shape[-1]
        shapes = torus.frame.shape, len(torus.frequency.rows), torus.modes.shape, limbs.shape[1:]
        if shapes != ((d, d), d, (count, d), (d, count)) or not 0 < len(limbs) <= 64:
            raise Unproved("the arrays of the torus have the wrong shapes")
        if limbs.dtype != np.float64 or not torus.modes.dtype == torus.frame.dtype == np.int64:
            raise Unproved("the arrays of the torus are not of 64-bit floats and integers")
        if abs(fmpz_mat(torus.frame.tolist()).det()) != 1:
            raise Unproved("the frame is not unimodular")
        integers = torus.modes, torus.frame, torus.model.winding
        if not count or not all(
            -LARGEST_INTEGER <= x.min() <= x.max() <= LARGEST_INTEGER for x in integers
        ):
            raise Unproved("the modes, the frame or the winding are out of range")
        (self.max_index,) = read_only(np.array([abs(indices).max() for indices in torus.modes.T]))
        if prod((2 * self.max_index + 1).tolist()) >= 1 << 62:
            raise Unproved("the modes are out of range")
        positions = np.ravel_multi_index((torus.modes + self.max_index).T, 2 * self.max_index + 1)
        if not np.diff(np.sort(positions)).all():
            raise Unproved("a mode is listed twice")
        self.torus, self.dimension = torus, d
        self._boxes, self._corners, self._sizes = read_only(*_mode_boxes(torus, self.max_index))
        if not np.isfinite(self._sizes).all():
            raise Unproved("a coefficient is not finite")
        if not self._sizes.any():
            raise Unproved("all coefficients are zero")
        self.chart = Chart(*read_only(*map(np.array, chart or Chart.plain(d))))
        if fmpz_mat(self.chart.basis.tolist()).det() == 0:
            raise Unproved("the basis is singular")

    def leading_terms(
        self, strip: Strip, accuracy: float, most: int, derivatives: bool
    ) -> LeadingTerms:
        """Return leading terms of K's periodic part, and bounds on each component's weighted tail.

        With `derivatives`, the same holds for each column of DK Q. There are at most `most` modes,
        and no more than it takes to bring the tails to `accuracy` (docs/proof.md, "The stored
        torus").
        """
        basis = self.chart.basis[:, : self.dimension * derivatives]
        factor_bounds = np.vstack([np.ones(len(self._corners)), (self._corners @ abs(basis)).T])
        bounds = (factor_bounds * weights(strip, self._corners))[:, None] * self._sizes
        is_negligible = np.ones(len(self._corners), bool)
        is_negligible[
            leading_indices(bounds.max(axis=(0, 1)), accuracy / 1000, len(is_negligible))
        ] = False

        positions = np.flatnonzero((~is_negligible).take(self._boxes))
        modes, limbs = self.torus.modes[positions], self.torus.coefficients.take(positions, axis=2)
        factors = np.vstack([np.ones(len(modes), int), (modes @ basis).T])
        weight, floats = weights(strip, modes), limbs.sum(axis=0)
        omitted = abs(floats)
        kept = leading_indices(
            omitted.max(axis=0) * weight * abs(factors).max(axis=0), accuracy, most
        )
        omitted[:, kept] = 0
        # This bounds |c - floats|, with room for a few more roundings of the floats.
        omitted += sum(map(abs, limbs)) * (len(limbs) * SLACK)
        tails = np.array([(omitted * (weight * abs(factor))).sum(axis=1) for factor in factors])
        tails += bounds[..., is_negligible].sum(axis=2)
        terms = factors[:, None, kept] * floats[:, kept]
        return LeadingTerms(modes[kept], terms, inflated(tails), weight[kept])

    @cached_property
    def fingerprint(self) -> str:
        return store.fingerprint(self.torus)

    @cached_property
    def real_terms(self) -> LeadingTerms:
        """The terms of K that float64 can resolve on the real torus, with their tails."""
        accuracy = SLACK * self._sizes.max()
        leading = self.leading_terms(
            [0] * self.dimension, accuracy, len(self.torus.modes), derivatives=False
        )
        return LeadingTerms(*read_only(*leading))

    def with_winding(self, tape: Tape) -> Tape:
        """Turn a tape of K into a tape of theta and the periodic part of K, by adding W theta to q.

        The inputs may go on with DK Q, row by row. Those of the new tape then go on with its
        periodic part.
        """
        d = self.dimension
        winding = np.vstack([self.torus.winding, np.zeros((d, d), int)]).astype(object)

        def replay(z: np.ndarray) -> list:
            linear = np.append(winding @ z[:d], winding @ self.chart.basis.astype(object))
            return tape.replay(list(z[d:] + linear[: tape.inputs]))

        return trace(replay, d + tape.inputs)

    def check_primitive(self, distance: float) -> None:
        if not self.is_primitive(distance):
            raise Unproved("the parameterization may cover its torus more than once")

    def is_primitive(self, distance: float) -> bool:
        """Return true only if no shift of theta but 0 fixes a torus within this distance of K.

        Such a torus has the winding of K and each mode with |c_m| > 2 distance. It is enough that
        these span Z^d (docs/proof.md, "The torus is embedded").
        """
        modes, (terms,), (tails,), _ = self.real_terms
        sizes = (abs(terms) - tails[:, None]).max(axis=0)
        kept = leading_indices(sizes, 1e-9, 100)
        rows = np.vstack([self.torus.winding, modes[kept[sizes[kept] > 3 * distance]]])
        basis = fmpz_mat(rows.tolist()).hnf()
        return all(basis[j, j] == 1 for j in range(self.dimension))


def _check_constants(model: Model) -> None:
    """Refuse a rounded constant, since the proof would not be about the user's Hamiltonian."""
    if model.written_tape and (rounded := model.written_tape.rounded):
        raise Unproved(
            f"the Hamiltonian has the rounded constant{'s' * (len(rounded) > 1)} "
            f"{', '.join(map(repr, rounded[:5]))}, and a proof needs exact ones. Write a rational "
            'as fractions.Fraction(3, 10) or Fraction("0.3"), or as text under `parameters`. For a '
            "root, take np.sqrt of a parameter. Keep parameters out of float(), the math module "
            "and arrays of floats. Scale pi out of the Hamiltonian, or give the decimal that the "
            "proof is to be about"
        )


def _mode_boxes(torus: Torus, max_index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the modes into boxes by the absolute values of their indices.

    Return the number of each mode's box, the largest indices in each box, and the sums (d, boxes)
    of the absolute values of all limbs in each box. Empty boxes are left out.
    """
    widths = max_index // int(MODE_BOXES ** (1 / len(max_index))) + 1
    shape, positions = max_index // widths + 1, np.zeros(len(torus.modes), int)
    for indices, width, size in zip(torus.modes.T, widths, shape, strict=True):
        positions = positions * size + abs(indices) // width
    is_occupied = np.bincount(positions) > 0
    numbers = (is_occupied.cumsum() - 1)[positions]
    corners = (np.transpose(np.unravel_index(np.flatnonzero(is_occupied), shape)) + 1) * widths - 1
    sizes = parallel.each(
        lambda limbs: sum(np.bincount(numbers, abs(limb)) for limb in limbs),
        torus.coefficients.swapaxes(0, 1),
    )
    return numbers.astype(np.int32), np.minimum(corners, max_index), np.array(sizes)
