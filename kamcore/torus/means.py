"""Mean values on a planetary torus: the rates of its longitudes, and its angular momenta."""

from fractions import Fraction
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.models import planetary
from kamcore.torus.embedding import Embedding
from kamcore.torus.orbits import setting

MAX_PRECESSION = 0.3  # No pericentre is taken to turn faster than this times the outer mean motion.
DIGIT_BITS = 16
BLOCK = 2**13  # So many products of digits, each summed over up to 16 limbs, add up exactly.


class MeanRates(NamedTuple):
    """The mean rates of each planet, inner first, in radians per unit of the model's time.

    Each is counted in the direction in which its planet goes, and the nodes' in the reference's.
    """

    mean_motions: np.ndarray  # the rates of the mean longitudes
    pericentres: np.ndarray  # the rates of the pericentres, which are equal if the apsides librate
    secular: np.ndarray  # the g_i of the free eccentricities; in a resonance, as `pericentres`
    nodal: np.ndarray  # in space, the n - 1 frequencies s_i of the nodes
    slowest: float  # the slowest frequency at which the eccentricities oscillate


def mean_rates(torus: Embedding) -> MeanRates:
    """Return the mean rates of the planets' longitudes, whatever the torus's own angles are."""
    model = setting(torus)[0]
    n, omega = model.count, torus.frequency.floats
    cyclic_rate, angles = torus.cyclic_rate, model.winding @ omega
    senses = model.senses
    mean_motions = senses * (cyclic_rate + model.by_planet(angles[: n - 1], 0))
    # A pericentre follows the strongest slow line of p + i q ~ e exp(i (lambda_n - varpi)).
    lines = senses[:, None] * cyclic_rate - torus.modes @ torus.omega.floats
    sizes = abs(torus.floats[n - 1 : 2 * n - 1]) * (abs(lines) < MAX_PRECESSION * mean_motions[-1])
    pericentres = lines[range(n), sizes.argmax(axis=1)]
    secular, nodal = np.split(-model.phi_winding @ omega, [n])
    secular, nodal = senses * cyclic_rate + secular, cyclic_rate + nodal
    if model.is_spatial and n == 2:
        nodal = np.array([cyclic_rate - angles[-1] / 2])
    if model.libration:
        secular, beats = pericentres, omega[1:]
    else:
        beats = np.append(np.diff(np.sort(senses * secular)), omega[2 * n - 1 :] if n == 2 else [])
    return MeanRates(
        mean_motions,
        pericentres,
        secular,
        nodal,
        float(abs(beats).min()),
    )


def mean_angular_momenta(torus: Embedding, places: int) -> list[Fraction]:
    """Return the mean of each Ghat_i = G_1 + ... + G_i, to within 10^-places.

    Here G_j = L_j - (q_j^2 + p_j^2) / 2. The mean of L_j is one coefficient. By Parseval's
    identity, the mean of q_j^2 + p_j^2 is the sum of the squares of the coefficients of p_j + i
    q_j. The reference planet has the rest of the total angular momentum.
    """
    model = planetary(torus.model)
    n, constant = model.count, torus.coefficients[..., ~torus.modes.any(axis=1)]
    means = [sum(map(Fraction, constant[:, row].ravel())) for row in range(torus.dimension)]
    G = [
        mean
        - int(model.senses[planet])
        * sum_of_squares(torus.coefficients[:, n - 1 + planet], 10.0**-places / n)
        / 2
        for mean, planet in zip(means, model.others, strict=False)
    ]
    # In space the G_j add up to more than the total: by 2 Z for a pair, or else by the deficits.
    tilts = torus.coefficients[:, 2 * n - 1 :].swapaxes(0, 1)
    deficits = (sum_of_squares(row, 10.0**-places / n) / 2 for row in tilts)
    total = model.total_angular_momentum + (2 * sum(means[3:]) if n == 2 else sum(deficits))
    return list(accumulate(model.by_planet(G, total - sum(G))))[:-1]


def sum_of_squares(limbs: np.ndarray, error: float) -> Fraction:
    """Return sum_m c_m^2 to within `error`, where c is the exact sum of `limbs` along axis 0.

    The numbers are cut into short digits, whose products float64 adds up without rounding.
    """
    sizes = abs(limbs).sum(axis=0)
    limbs = limbs[:, sizes**2 > error / (2 * len(sizes))]
    if not limbs.size:
        return Fraction(0)
    top = int(np.frexp(sizes.max())[1])
    last = error / (8 * len(limbs) * sizes.sum())  # a change in c that is negligible in the sum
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
