"""A normal frame that does not depend on the units of the variables.

N = J L (L^T L)^-1 compares angles with actions. On a thin torus det L^T L can then vary a
thousandfold, so that N has poles near the real torus and a far wider spectrum than K. Any constant
symplectic change of the variables gives another N that serves as well.
"""

import numpy as np

from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

POINTS = 512
MOST_MODES = 20_000
FACTORS = 2.0 ** np.arange(-12, 13)
INERTIA = 1e-3  # for each factor of two, so that a scale that makes no difference stays 1


def balancing_scales(torus: Torus) -> np.ndarray:
    """The factors (a, 1 / a) on (q, p) that make det L^T L vary least; 1 but for the angles."""
    d, sizes = torus.dimension, abs(torus.floats).max(axis=0)
    rough = torus.truncated(max(1e-7 * sizes.max(), np.sort(sizes)[-MOST_MODES:][0] / 2))
    tangent = np.moveaxis(Sample(d, POINTS).torus(rough)[1], -1, 0)
    squares = tangent[..., None] * tangent[..., None, :]  # each row's part of L^T L
    scales = np.ones(d)
    for j in np.tile(np.flatnonzero(torus.winding.any(axis=1)), 2):
        trials = np.where(np.arange(d) == j, FACTORS[:, None], scales)
        gram = np.einsum(
            "tr,prij->tpij", np.hstack([trials, 1 / trials]) ** 2, squares, optimize=True
        )
        variation = np.ptp(np.linalg.slogdet(gram)[1], axis=1)
        scales = trials[np.nanargmin(variation + INERTIA * abs(np.log2(FACTORS)))]
    return np.append(scales, 1 / scales)
