"""A first guess of a planetary torus, from the orbit that gave its frequencies.

An averaged orbit gives it directly (`from_averaging`). An N-body orbit is first reduced to a
section (`orbit_section`), from which the flow generates the torus (`from_section`).
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kamcore.dynamics import secular
from kamcore.dynamics.fourier_fit import fit_series, wrapped
from kamcore.dynamics.frequency_analysis import analyse, sin8_window, trend
from kamcore.dynamics.integrations import Analysis
from kamcore.dynamics.nbody import Orbit
from kamcore.dynamics.section import (
    ComplexEmbedding,
    Section,
    advance,
    fit_section,
    swept_by_flow,
    with_symmetric_origin,
)
from kamcore.errors import NoTorus
from kamcore.fourier.grid import Grid, fast_size
from kamcore.fourier.series import Series
from kamcore.models import Libration, Planets
from kamcore.models.ellipses import Ellipses, State
from kamcore.torus import truncation
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.frequency import Frequency
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

FLOOR = 1e-9  # Smaller coefficients are left to Newton's method.
MAX_POINTS = 2**19  # The grid of an interpolation stops growing beyond this size.
SLOW_FLOOR = 1e-7  # the smallest coefficient of the series in the slow angles
POOR_FIT = 1e-3  # With a larger misfit, an averaged orbit is on no smooth torus.
MAX_DRIFT = 10  # On a torus, the fast angle stays within so many turns of its predicted value.
MAX_ASYMMETRY = 1e-3  # With a larger asymmetry, a torus is not its own mirror image.

# Given a period, this returns the states near its multiples, and how early each state is.
Stroboscope = Callable[[float], tuple[State, np.ndarray]]


def from_averaging(model: Planets, state: State, orbit: Orbit) -> Torus:
    """Return the torus of Keplerian motion on ellipses whose elements depend on the slow angles.

    The elements are Fourier series that are fitted to the averaged orbit.
    """
    n, lines = model.count, analyse(orbit, *secular.linear_modes(state.ellipses()))
    omega, angles = lines.omega, lines.angles
    # The node turns by half of the last angle. In a Kozai libration it must turn by all of it.
    node_share, quarter = (1.0, 1j) if lines.is_kozai_libration else (0.5, 1)
    if lines.is_kozai_libration:
        omega[-1], angles[-1] = omega[-1] / 2, angles[-1] / 2
        winding = tuple(map(tuple, (model.winding * [1, 1, 1, 2]).tolist()))
        model = replace(model, libration=Libration(winding, (False, False, False, True)))
    outer = lines.phases[1, -1] + orbit.times * lines.rates[1, -1]
    slopes, intercepts = trend(orbit.times, orbit.lags)
    oscillations = orbit.lags - intercepts - np.outer(orbit.times, slopes)
    signals = [orbit.eccentricities.T * np.exp(-1j * outer), 1j * oscillations.T]
    if lines.node and orbit.tilts is not None:
        node = lines.node[1] + orbit.times * lines.node[0]
        signals.append(orbit.tilts.T * np.exp(-1j * node) / quarter)
    # The secular frequencies nearly sum to 0 (Herman's resonance), so weak harmonics coincide with
    # strong ones. Splitting such a line would be a large error that a Newton step cannot see.
    series = fit_series(np.vstack(signals), omega[n:] * orbit.times[1], SLOW_FLOOR, is_smooth=True)
    log.debug("The averaged orbit has a misfit of %.0e", series.misfit)
    if series.misfit > POOR_FIT:
        raise NoTorus("No smooth torus fits the averaged orbit.")
    middle = (angles + omega * orbit.times[len(orbit.times) // 2])[n:]
    slow_series = Series(
        series.modes, (series.coefficients * np.exp(-1j * series.modes @ middle)).real
    )

    def states_at(theta: np.ndarray) -> np.ndarray:
        slow, inverse = np.unique(theta[:, n:].round(12), axis=0, return_inverse=True)
        elements = slow_series(slow).T[inverse.ravel()]
        perihelia = theta[:, n : 2 * n - 1] @ np.tri(n - 1, n)  # varpi_i - varpi_n
        longitudes = orbit.senses * theta[:, :n] + perihelia + elements[:, n : 2 * n].imag
        turn = quarter * np.exp(-1j * node_share * theta[:, -1:])
        tilts = elements[:, 2 * n :] * turn if lines.node else None
        ellipses = orbit.axes[0], longitudes, elements[:, :n], tilts
        return _chart(model, Ellipses(orbit.masses, *ellipses, **orbit.options).state())

    return interpolate(model, Frequency.from_floats(omega), states_at)


def orbit_section(
    model: Planets, stroboscope: Stroboscope, omega: np.ndarray, analysis: Analysis
) -> Section | None:
    """Fit a section to the N-body orbit, sampled once per turn of its fast angle.

    That angle is psi_1, except in a resonance. Returns None if no section fits.
    """
    rates, phi = model.winding @ omega, model.phi_winding[-1] @ omega
    period = 2 * np.pi / _fast_rate(rates[0], phi, analysis)
    samples, early = stroboscope(period)
    states = _chart(model, samples)
    if not np.isfinite(states).all():
        return None
    states = advance(model, states, early)

    index = np.arange(states.shape[1]) - states.shape[1] // 2
    rates[0], phi = _measured_rates(model, states, period, rates[0], phi)
    better = 2 * np.pi / _fast_rate(rates[0], phi, analysis)
    if not abs(better - period) * len(index) < MAX_DRIFT * period:
        return None
    return fit_section(model, advance(model, states, (better - period) * index), better, rates)


def _measured_rates(
    model: Planets, states: np.ndarray, period: float, psi: float, phi: float
) -> tuple[float, float]:
    """Return the mean rates of psi_1 and phi_n along states that are one period apart.

    The given rates may be those of a shorter orbit, from which this one drifts away.
    """
    (q, p), count = np.split(states, 2), states.shape[1]
    times, weights = period * (np.arange(count) - count // 2), sin8_window(count)
    line = (p + 1j * q)[2 * model.count - 2] * np.exp(-1j * phi * times)
    return (
        psi + trend(times, np.unwrap(q[0] - psi * times)[:, None])[0][0],
        phi - (line @ np.gradient(weights, period) / (line @ weights)).imag,
    )


def _fast_rate(psi: float, phi: float, analysis: Analysis) -> float:
    """Return the rate of the torus's fast angle, given the rates of psi and phi.

    In the resonance (q + k):q, psi turns about k times while phi turns q times. Their integer
    combination that turns once is an angle of the torus. psi / k is not one if the librating angle
    involves both perihelia. But the rate of psi is known best, so psi / k is used if the two agree.
    """
    if psi < 0:  # psi is then measured from the inner planet's longitude.
        psi, phi = -psi, phi + psi
    p, q = analysis.resonance or (1, 0)
    k = p - q
    phis = (pow(q, -1, k) + (k - 1) // 2) % k - (k - 1) // 2
    rate = (1 - phis * q) // k * psi + phis * phi
    return psi / k if abs(rate - psi / k) * analysis.duration < np.pi else rate


def from_section(
    model: Planets, section: Section, omega: np.ndarray, analysis: Analysis, memory: float
) -> Torus:
    """Return the torus through the section, in Delaunay's angles if those describe it."""
    embedding = with_symmetric_origin(swept_by_flow(model, section, memory))
    log.debug("The torus has an asymmetry of %.0e", embedding.asymmetry)
    if embedding.asymmetry > max(MAX_ASYMMETRY, 100 * section.series.misfit):
        raise NoTorus(
            "The orbit librates about a configuration that is not its own mirror image, and "
            "kamcore computes only reversible tori. Such a torus may well exist.",
            "asymmetric",
        )
    frame = None if analysis.resonance else _delaunay_frame(model, embedding, omega, analysis)
    centred_on_pi = (np.cos(embedding.centres) < 0) & embedding.winding.any(axis=1)
    if frame is None or centred_on_pi.any():
        frame = np.diag(np.where(embedding.omega < 0, -1, 1))
        winding = tuple(map(tuple, (embedding.winding @ frame).tolist()))
        model = replace(model, libration=Libration(winding, tuple(centred_on_pi.tolist())))
    frequency = Frequency.from_floats(frame.T @ embedding.omega)
    torus = Torus(model, frequency, frame, embedding.modes, embedding.coefficients.real[None], ())
    return in_best_frame(torus)


def _delaunay_frame(
    model: Planets, embedding: ComplexEmbedding, omega: np.ndarray, analysis: Analysis
) -> np.ndarray | None:
    """Return the integer frame that relates the embedding's angles to Delaunay's.

    Returns None unless the frequency of each phi_i is that of a strong harmonic of the embedding.
    """
    is_angle = model.winding.any(axis=1)
    sizes = abs(embedding.coefficients[~is_angle]).max(axis=0)
    modes = embedding.modes[np.argsort(-sizes)[:200]]
    mismatches = abs((model.phi_winding @ omega)[:, None] - modes @ embedding.omega)
    near = mismatches * analysis.duration < 1
    found = np.vstack([embedding.winding[is_angle], modes[near.argmax(axis=1)]])
    if not near.any(axis=1).all() or abs(round(np.linalg.det(found))) != 1:
        return None
    return (integer_inverse(np.vstack([model.winding[is_angle], model.phi_winding])) @ found).T


def interpolate(
    model: Planets, omega: Frequency, states_at: Callable[[np.ndarray], np.ndarray]
) -> Torus:
    """Return the torus that interpolates a map from the model's angles (N, d) to states (2d, N)."""
    d, is_angle = model.dimension, model.winding.any(axis=1)
    frame, shape = np.eye(d, dtype=int), np.full(d, 8)
    while True:
        grid = Grid(tuple(shape.tolist()))
        theta = np.transpose([grid.linear(axis) for axis in frame.T])
        q, p = np.split(states_at(theta), 2)
        if not np.isfinite([q, p]).all():
            raise NoTorus("The first guess of the torus leaves the bound orbits.")
        q[is_angle] = wrapped(q - model.winding @ theta.T)[is_angle]
        series = grid.series(p.copy(), q.copy())
        kept = abs(series).max(axis=0) > FLOOR
        kept[tuple(model.phi_winding.T)] = True  # Keep the free eccentricities, however small.
        modes = np.stack([np.broadcast_to(m, grid.shape)[kept] for m in grid.modes], axis=1)
        full = abs(modes).max(axis=0) >= shape // 2 - 1
        if not full.any() or grid.size > MAX_POINTS:
            return in_best_frame(Torus(model, omega, frame, modes, series[None, :, kept], ()))
        shape[full] = [fast_size(1.4 * size) for size in shape[full]]


def in_best_frame(torus: Torus) -> Torus:
    """Return the torus in the integer frame and on the grid that suit its modes."""
    torus = torus.in_frame(truncation.best_frame(torus, 0))
    return replace(torus, grid=truncation.grid_for(torus.extent * 5 // 4 + 1))


def _chart(model: Planets, state: State) -> np.ndarray:
    """Return the state in the model's variables."""
    return model.from_cartesian(*state.canonical(float(model.mu)))[0]
