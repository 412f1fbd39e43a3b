"""Derive the bounds that the lemmas need on the real torus from enclosures on a strip.

See docs/stability-theorem.md, "The bounds".
"""

from collections.abc import Iterable
from fractions import Fraction
from math import prod

import numpy as np

from kamcore.arithmetic.exact import Arb
from kamcore.proof.candidate import inflated, upper
from kamcore.proof.divisors import SmallDivisors
from kamcore.proof.frame import FrameBounds
from kamcore.proof.stability.lemmas import TorsionBounds, Tube
from kamcore.proof.theorem import pair

# The small divisors take this fraction of the strip's width, and Cauchy's estimate the rest.
DIVISORS_SHARE = Fraction(2, 3)


class ThinStrip:
    """The strip |Im theta_j| <= a_j rho, with factors that take its bounds to real angles."""

    def __init__(self, rho: float, basis: np.ndarray, divisors: SmallDivisors) -> None:
        self.rho, self.basis, self.divisors = rho, basis, divisors
        self.widths = [Arb(rho) * a for a in divisors.aspect]
        self.cauchy = inflated((abs(basis).T / divisors.aspect).max(axis=1) / rho)
        self.speed = inflated((abs(divisors.condition.omega.floats) / divisors.aspect).max() / rho)

    def gain(self, share: Fraction) -> float:
        """Return the factor R of the small divisors, for the loss of this share of the width."""
        return upper(self.divisors.gain(Fraction(self.rho) * share))

    def supremum(self, share: Fraction = Fraction(1)) -> float:
        """Return F with |f| <= F ||f|| on the strip that is narrower by this share of the width.

        Here ||f|| is the weighted norm on the whole strip.
        """
        gaps = [width * share.numerator / share.denominator for width in self.widths]
        return upper(prod((gap.coth() for gap in gaps), start=Arb(1)).sqrt())

    @property
    def slopes(self) -> np.ndarray:
        """The F_j with |d_j f| <= F_j ||f|| for real angles."""
        squares = [
            upper(2 / ((2 * width).expm1() * -(-2 * width).expm1())) for width in self.widths
        ]
        return inflated(self.supremum() * np.sqrt(np.square(1.0 * self.basis.T) @ squares))


def tube_bounds(
    strip: ThinStrip,
    frame: FrameBounds,
    hessian: Iterable[np.ndarray],
    radii: np.ndarray,
    error: np.ndarray,
    perturbation: np.ndarray,
    averaged: TorsionBounds | None = None,
) -> Tube:
    """Return the bounds of the lemmas.

    On the strip, `frame` bounds L, B and N, `hessian` bounds S and T_h within twice the radii, and
    `error` bounds the weighted norm of each component of E. Without `averaged`, chi is 0. All are
    in the scaled variables.
    """
    (L, B, N), (S, T_h), cauchy = frame, hessian, strip.cauchy
    eta, quarter = pair(L, error), Fraction(1, 4)
    xi_slope = np.outer(cauchy, strip.gain(DIVISORS_SHARE) * eta) / float(1 - DIVISORS_SHARE)

    # The torsion is N^T T_h N - N^T DE B - B Omega dB/dt. On half of the strip these bound W, and
    # the last two terms.
    curl = np.outer(4 * cauchy, strip.gain(quarter) * eta)
    skew = inflated(B @ (curl + curl.T) @ B)
    slope = np.outer(strip.supremum(quarter) * error, 4 * cauchy)
    defect = inflated(N.T @ slope @ B + 2 * strip.speed * skew)

    twist, zeros = inflated(N.T @ T_h @ N), np.zeros((len(B),) * 3)
    T = averaged or TorsionBounds(
        twist, zeros, np.array([zeros] * len(B)), zeros, np.multiply.outer(cauchy, twist)
    )
    return Tube(
        *(L, N, cauchy, skew, S, radii),
        defect=np.maximum(defect, defect.T),
        error=inflated(strip.supremum() * error),
        error_slope=inflated(np.outer(error, strip.slopes)),
        eta_integral=inflated(strip.gain(Fraction(1)) * eta),
        eta_integral_slope=inflated(xi_slope),
        perturbation=perturbation,
        torsion=T._replace(size=np.minimum(T.size, twist)),
    )


def with_wider_normal(tube: Tube, strip: ThinStrip, normal: np.ndarray) -> Tube:
    """Return the tube with the derivatives of N bounded from a bound on N on another strip.

    The defect is scaled so that its derivatives keep their bound.
    """
    defect = inflated(tube.defect * max(1, (tube.cauchy / strip.cauchy).max()))
    return tube._replace(normal=normal, cauchy=strip.cauchy, defect=defect)
