"""Rescale the actions of a user's Hamiltonian, so that they are comparable with its angles.

One series holds an angle and its action, and one error measures both. If the actions are a million
times smaller or larger, the solver therefore works on H(q, s P) / s, which has the same motion
with p = s P. The unit s is a power of two, so the change is exact.
"""

from dataclasses import replace

import numpy as np

from kamcore.arithmetic.limbs import MAX_LIMBS, round_to_limbs
from kamcore.models import Model
from kamcore.torus.torus import Torus


def in_unit(torus: Torus, unit: float) -> Torus:
    """Return the torus in the scaled actions P = p / unit."""
    error = torus.error / max(1, unit)
    return _scaled(torus, 1 / unit, torus.model.in_action_unit(unit), error)


def from_unit(torus: Torus, unit: float, model: Model) -> Torus:
    """Return the torus of the user's own model, with p = unit P."""
    return _scaled(torus, unit, model, torus.error * max(1, unit))


def _scaled(torus: Torus, factor: float, model: Model, error: float) -> Torus:
    """Multiply the actions by a factor, and leave the angles as they are.

    The actions have the coefficients (c_m + c_-m) / 2, and the angles have (c_m - c_-m) / 2.
    """
    if factor == 1:
        return torus
    modes, indices = np.unique(np.vstack([torus.modes, -torus.modes]), axis=0, return_inverse=True)
    own, mirrored = np.zeros((2, *torus.coefficients.shape[:2], len(modes)))
    for target, index in zip((own, mirrored), np.split(indices.ravel(), 2), strict=True):
        target[..., index] = torus.coefficients / 2
    parts = np.concatenate([factor * own, factor * mirrored, own, -mirrored])
    if torus.is_sparse:  # It stays in float64.
        return replace(
            torus, model=model, modes=modes, coefficients=parts.sum(0)[None], error=error
        )
    limbs, exponent = min(len(own) + 2, MAX_LIMBS), np.frexp(abs(parts).sum(axis=0).max())[1]
    coefficients = round_to_limbs(parts, limbs, int(exponent))
    return replace(torus, model=model, modes=modes, coefficients=coefficients, error=error)
