"""The mean angular momenta of a planetary torus, to all the digits that it has."""

from fractions import Fraction
from itertools import accumulate, product

import numpy as np

from kamcore import parallel
from kamcore.models import Planets
from kamcore.torus.torus import Torus

DIGIT_BITS = 16
BLOCK = 2**13  # so many products of digits, each summed over up to 16 limbs, add up exactly


def mean_angular_momenta(torus: Torus, places: int) -> list[Fraction]:
    """The means of Ghat_i = sum over j <= i of Lambda_j - (q_j^2 + p_j^2) / 2, to 10^-places.

    The mean of Lambda_j is one coefficient. By Parseval's identity, that of q_j^2 + p_j^2 is the
    sum of the squares of the coefficients of p_j + i q_j.
    """
    assert isinstance(torus.model, Planets)
    inner = torus.model.count - 1
    constant = torus.coefficients[..., ~torus.modes.any(axis=1)]
    return list(
        accumulate(
            sum(map(Fraction, constant[:, j].ravel()))
            - sum_of_squares(torus.coefficients[:, inner + j], 10.0**-places / inner) / 2
            for j in range(inner)
        )
    )


def sum_of_squares(limbs: np.ndarray, error: float) -> Fraction:
    """sum_m c_m^2 to within `error`, where c is the exact sum of `limbs` over their first axis.

    The numbers are cut into short digits, whose products float64 adds up without rounding.
    """
    sizes = abs(limbs).sum(axis=0)
    limbs = limbs[:, sizes**2 > error / (2 * len(sizes))]
    if not limbs.size:
        return Fraction(0)
    top = int(np.frexp(sizes.max())[1])
    last = error / (8 * len(limbs) * sizes.sum())  # a change in c that the sum cannot feel
    count = int(top - np.log2(last)) // DIGIT_BITS + 1
    total = 0
    for block in parallel.pieces(limbs.shape[1], BLOCK):
        rest = np.ldexp(limbs[:, block], -top)
        digits = np.empty((count, rest.shape[1]))  # the lowest first
        for place in reversed(range(count)):
            rest, whole = np.modf(rest * 2**DIGIT_BITS)
            digits[place] = whole.sum(axis=0)
        gram = digits @ digits.T
        total += sum(
            int(gram[i, j]) << DIGIT_BITS * (i + j) for i, j in product(range(count), repeat=2)
        )
    return total * Fraction(4) ** (top - DIGIT_BITS * count)
