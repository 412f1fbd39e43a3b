"""The first guess of the torus of three or more planets: Laplace and Lagrange's linear theory.

The guess has Keplerian mean longitudes and one circle for each secular mode. Its mean motions,
amplitudes and phases are those of an arc of the N-body orbit.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from kamcore.dynamics import nbody
from kamcore.dynamics.fourier_fit import wrapped
from kamcore.dynamics.frequency_analysis import sin8_window, trend
from kamcore.models import Planets
from kamcore.models.ellipses import State
from kamcore.solver.arc_fit import Arc
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.frequency import Frequency
from kamcore.torus.reference_frame import ReferenceFrame
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

ARC_ORBITS, ARC_SAMPLES = 500, 128  # inner orbits and states, on each side of the epoch
SMALL_AMPLITUDE = 1e-6  # The secular matrix is measured at this amplitude,
AVERAGING_POINTS = 2**13  # and averaged over so many configurations of the planets.
LEAST_AMPLITUDE = 1e-12  # A mode needs some amplitude, or the torus has no tangent along it.


def arc_of(model: Planets, chart: np.ndarray) -> Arc:
    """Integrate a state of the model forwards and backwards, and return the arc."""
    state = State.from_canonical(model, *model.to_cartesian(chart, 0))
    # Uneven times keep a harmonic from being aliased to a slow one.
    steps = np.arange(ARC_SAMPLES) + np.random.default_rng(0).random(ARC_SAMPLES)
    times = steps * (ARC_ORBITS * nbody.inner_period(state) / ARC_SAMPLES)
    before, after = (
        model.from_cartesian(*nbody.at_times(state, sign * times).canonical(float(model.mu)))[0].T
        for sign in (-1, 1)
    )
    L = model.keplerian_actions(state.ellipses().mean_motions)
    scales = np.concatenate([L[model.others], L, np.minimum(L[1:], L.cumsum()[:-1])])
    states = np.vstack([before[::-1], after])
    return Arc(np.append(-times[::-1], times), states, scales[: model.dimension])


def linear_theory(model: Planets, mean_motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequency of each pair of variables, and the secular modes as columns.

    The secular matrix is the Hessian of H on circular orbits in one plane, averaged over their
    longitudes. Its eigenvalues are n - g, for the reference planet's Keplerian mean motion n.
    Mode i is the one that lies most in the pair i.
    """
    n, d, reference = model.count, model.dimension, mean_motions[model.reference]
    circular = np.zeros((2 * d, AVERAGING_POINTS))
    circular[: n - 1] = Sample(n - 1, AVERAGING_POINTS).angles
    L = model.keplerian_actions(mean_motions)
    circular[d : d + n - 1] = L[model.others, None]
    # The total angular momentum must be that of these circles.
    model = replace(model, total_angular_momentum=Fraction(L.sum()))

    def response(row: int) -> np.ndarray:
        step = SMALL_AMPLITUDE * np.eye(2 * d)[:, [row]]
        ahead, behind = (evaluate(model.gradient_tape, circular + s * step) for s in (1, -1))
        values = (ahead - behind).reshape(2, d, -1)[row // d, n - 1 :]
        return values.mean(axis=1) / (2 * SMALL_AMPLITUDE)

    matrix = np.array([response(row) + response(d + row) for row in range(n - 1, d)]) / 2
    shift = reference - evaluate(model.cyclic_rate_tape, circular).mean()
    frequencies, vectors = [mean_motions[model.others] - reference], []
    for block in matrix[:n, :n], matrix[n:, n:]:  # the ellipses, and any tilts
        values, columns = np.linalg.eigh((block + block.T) / 2)
        order = linear_sum_assignment(columns**2, maximize=True)[1]
        frequencies.append(values[order] + shift)
        vectors.append(columns[:, order] * np.sign(columns[:, order].diagonal()))
    return np.concatenate(frequencies), block_diag(*vectors)


def linear_guess(
    model: Planets, arc: Arc, mean_motions: np.ndarray, place: ReferenceFrame
) -> Torus:
    """Return the linear theory's torus along the arc, given rough mean motions."""
    n, d, weights = model.count, model.dimension, sin8_window(len(arc.times))
    (q, p), (rates, vectors) = np.split(arc.states, 2, axis=1), linear_theory(model, mean_motions)
    phases = np.outer(arc.times, rates)
    slopes, psi = trend(arc.times, np.unwrap(wrapped(q - phases)[:, : n - 1], axis=0))
    rates[: n - 1] += slopes
    amplitudes = weights @ ((p + 1j * q)[:, n - 1 :] @ vectors * np.exp(-1j * phases[:, n - 1 :]))

    modes, frame = np.eye(d, dtype=int)[n - 2 :] * (np.arange(d) >= n - 1), model.pair_frame
    means = weights @ p[:, : n - 1]
    coefficients = block_diag(means[:, None], vectors * abs(amplitudes).clip(LEAST_AMPLITUDE))
    angles = np.append(psi, np.angle(amplitudes)) @ frame
    place = place.model_copy(update={"angles": tuple(angles.tolist())})
    omega = Frequency.from_floats(rates @ frame)
    return Torus(model, omega, frame, modes, coefficients[None], (4,) * d, place=place)
