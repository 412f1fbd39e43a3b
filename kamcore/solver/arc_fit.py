"""Move a sparse torus onto an arc of an integrated orbit.

A truncated torus misses the true one by some small distance, which differs from point to point. If
it were constrained to one state, that distance would become an error of its actions and so of its
frequencies. The drift of the phases along an arc gives the frequencies far more closely.

The torus must be in the frame in which each pair (q, p) turns with its own angle. A pair is either
an angle with its action, or an oscillator, such as the eccentricity of a secular mode.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kamcore.fourier.series import Series
from kamcore.solver.initial_condition import difference_from
from kamcore.torus.torus import Torus

LEADING_MODES = 100  # So many modes for each angle give the derivatives of the torus.
DECIMALS = 20  # of the frequency
MAX_ROUNDS = 5  # in which the rates are measured anew
# These are drifts of a phase along the arc, in radians.
LINEAR_PHASE = 0.1  # A larger one cannot be measured to first order.
TRUSTED_PHASE = 1e-3


class Arc(NamedTuple):
    """States (times, 2d) of the system, at times that are symmetric about its epoch 0."""

    times: np.ndarray
    states: np.ndarray
    scales: np.ndarray  # (d,): for each pair, the action L that makes its variables of order one

    @property
    def weights(self) -> np.ndarray:
        """A window of sum 1, under which the oscillations average out."""
        weights = np.cos(np.pi / 2 * self.times / self.times.max()) ** 2
        return weights / weights.sum()


class _Offsets(NamedTuple):
    """How an arc lies beside a torus, on average."""

    rates: np.ndarray  # with which the angles follow the arc
    angles: np.ndarray  # at the epoch
    parameters: np.ndarray  # the change of each angle's action, or of an oscillator's log amplitude
    sizes: np.ndarray  # of the derivatives of the torus by the angles, and by the parameters
    misfit: float  # the largest distance that these offsets do not explain


def fit_to_arc(
    torus: Torus, arc: Arc, rates: np.ndarray, mean_torsion: np.ndarray
) -> tuple[Torus, float]:
    """Return the torus with its actions, frequency and phases fitted to the arc, and its misfit.

    `rates` are frequencies with which the angles follow the arc to a small part of a turn.
    """
    assert torus.place
    d, is_oscillator = torus.dimension, ~torus.is_angle
    span = (arc.weights @ arc.times**2) ** 0.5
    found = _offsets(torus, arc, rates, torus.theta_of(torus.place.angles))
    for _ in range(MAX_ROUNDS):
        if abs(found.rates - rates).max() * span < LINEAR_PHASE:
            break
        rates, found = found.rates, _offsets(torus, arc, found.rates, found.angles)

    # The change x of the parameters should match both their offsets and the rates. An oscillator's
    # rate is left out while it is far off, since terms are then still missing from the torus.
    mismatch = found.rates - torus.omega.floats
    trust = 1 / (1 + is_oscillator * (mismatch * span / TRUSTED_PHASE) ** 2)
    scales = found.sizes * np.append(span * trust, np.ones(d))
    squares = torus.modes.T * (torus.floats**2).sum(axis=0)
    actions_by_x = np.diag(~is_oscillator) + squares @ (abs(torus.modes) * is_oscillator)
    matrix = scales[:, None] * np.vstack([mean_torsion @ actions_by_x, np.eye(d)])
    wanted = scales * np.append(mismatch, found.parameters)
    x = np.linalg.lstsq(matrix / scales[d:], wanted)[0] / scales[d:]

    coefficients = rescaled(torus, x * is_oscillator).floats
    coefficients[:, ~torus.modes.any(axis=1)] += (x * ~is_oscillator)[:, None]
    place = torus.place.model_copy(update={"angles": tuple((found.angles @ torus.frame).tolist())})
    fitted = replace(torus, coefficients=coefficients[None], place=place)
    change = mean_torsion @ (actions(fitted) - actions(torus))
    # A rate that the arc resolves gives the next step better divisors than a wrong theory does.
    change = np.where(abs(mismatch - change) * span > LINEAR_PHASE, mismatch, change)
    frequency = torus.frequency.moved(torus.frame.T @ change, DECIMALS)
    return replace(fitted, frequency=frequency), found.misfit


def _offsets(torus: Torus, arc: Arc, rates: np.ndarray, angles: np.ndarray) -> _Offsets:
    """Compare the arc with the points of the torus at the angles + rates t, to first order."""
    d, is_oscillator = torus.dimension, ~torus.is_angle
    theta, weights = angles + np.outer(arc.times, rates), arc.weights
    differences = difference_from(torus, arc.states, torus.at(theta).T)
    derivatives = _derivatives(torus, theta)
    changes = np.linalg.solve(derivatives, differences[..., None])[..., 0]
    mean, slope = weights @ changes, weights * arc.times @ changes / (weights @ arc.times**2)
    left = changes - mean - np.outer(arc.times, slope * np.repeat([1, 0], d))

    # An oscillator's change is linear in its complex amplitude, however large it is beside it.
    factors = np.where(is_oscillator, 1 + mean[d:] + 1j * mean[:d], 1)
    return _Offsets(
        rates + ((slope[d:] * is_oscillator + 1j * slope[:d]) / factors).imag,
        angles + np.where(is_oscillator, np.angle(factors), mean[:d]),
        np.where(is_oscillator, np.log(abs(factors)), mean[d:]),
        np.sqrt(weights @ (derivatives**2).sum(axis=1)),
        float(abs(derivatives @ left[..., None]).max()),
    )


def local_rates(torus: Torus, arc: Arc, modes: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the mean along the arc of some unsolved terms of the tangential error.

    Very slow terms act there like a change of the frequency, which the fit would otherwise take for
    one of the actions. The secular frequencies stay the true means.
    """
    assert torus.place
    divisors = modes @ torus.omega.floats
    slow = abs(divisors) * arc.times.max() < 10
    window = np.cos(np.outer(divisors[slow], arc.times)) @ arc.weights
    phases = modes[slow] @ torus.theta_of(torus.place.angles)
    return longitude_part(torus, terms[:, slow] @ (window * np.cos(phases)))


def longitude_part(torus: Torus, changes: np.ndarray) -> np.ndarray:
    """Return the part of some changes (d, ...) of the angles that moves only the mean longitudes.

    The oscillators all turn with the cyclic angle, for which the strongest of them stands.
    """
    is_oscillator = ~torus.is_angle
    strongest = np.argmax(amplitudes(torus) * is_oscillator)
    return changes[np.where(is_oscillator, strongest, np.arange(torus.dimension))]


def amplitudes(torus: Torus) -> np.ndarray:
    """Return the amplitude of each oscillator's first harmonic, and 1 for an angle."""
    is_first = (torus.modes.sum(axis=1) == 1) & (abs(torus.modes).sum(axis=1) == 1)
    sizes = np.linalg.norm(torus.floats[:, is_first], axis=0) @ torus.modes[is_first]
    return np.where(torus.is_angle, 1, sizes)


def rescaled(torus: Torus, growth: np.ndarray) -> Torus:
    """Multiply each amplitude by exp(growth), and its harmonics by d'Alembert's rule."""
    return replace(torus, coefficients=torus.floats[None] * np.exp(abs(torus.modes) @ growth))


def actions(torus: Torus) -> np.ndarray:
    """Return the actions <p . dq/dtheta> that are conjugate to the torus's angles."""
    means = torus.floats[:, ~torus.modes.any(axis=1)].sum(axis=1)
    return means @ torus.winding + (torus.floats**2).sum(axis=0) @ torus.modes / 2


def _derivatives(torus: Torus, theta: np.ndarray) -> np.ndarray:
    """Return the derivatives (points, 2d, 2d) of the torus by each angle, and by each parameter.

    The parameter of an angle is the mean of its action. That of an oscillator is the logarithm of
    its amplitude, to whose power |j| the harmonic j is proportional (d'Alembert's rule).
    """
    d, is_oscillator = torus.dimension, ~torus.is_angle
    sizes = abs(torus.floats).max(axis=0) * abs(torus.modes.T)
    leading = np.unique(np.argsort(-sizes, axis=1, kind="stable")[:, :LEADING_MODES])
    modes, coefficients = torus.modes[leading], torus.floats[:, leading]
    factors = np.vstack([modes.T, abs(modes.T) * is_oscillator[:, None]])
    z = Series(modes, (coefficients[:, None] * factors).reshape(2 * d * d, -1))(theta)
    z = np.moveaxis(z, -1, 0).reshape(-1, d, 2 * d) * np.repeat([1j, 1], d)
    z += np.hstack([1j * torus.winding, np.diag(~is_oscillator)])
    return np.concatenate([z.imag, z.real], axis=1)
