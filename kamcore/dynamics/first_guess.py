"""The second way to a first torus: fit it to the integrated orbit, then correct it."""

import logging

import numpy as np

from kamcore.dynamics import nbody, secular
from kamcore.dynamics.analysis import analyse, trend
from kamcore.dynamics.diagnosis import check_thickness, nearest_resonance
from kamcore.dynamics.measurement import Measurement
from kamcore.dynamics.plane import Ellipses, State
from kamcore.errors import NoTorus
from kamcore.models import Planets
from kamcore.records import Record
from kamcore.solver import fit
from kamcore.solver.convergence import Iterate
from kamcore.solver.journal import JournalledNewton
from kamcore.solver.restart import Folder
from kamcore.solver.steering import steer
from kamcore.torus import spectrum
from kamcore.torus.frequency import Frequency
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

SAMPLES = 16_384
STIFF = 5e7  # a ratio of frequencies at which float64 rounding swamps the slow modes


class Fit(Record):
    orbit: str  # the method of the analysis
    fitted_modes: int
    steered: bool
    frequency_change: list[float]  # relative to the measured ones


def fit_torus(model: Planets, measured: Measurement, restart: Folder = None) -> tuple[Torus, Fit]:
    """A first invariant torus of a measured system, and how it was found.

    It is steered through the system's state, unless the ratio of frequencies is STIFF: then it
    keeps the actions of the fit, and passes as near the state as the fit does.
    """
    guess = torus = first_guess(model, measured)
    log.info("Fitted %d modes to the orbit; correcting them", len(guess.modes))
    method = measured.analysis.method
    speeds = abs(guess.frequency.floats)
    target = (1e-10 if model.count == 2 else 1e-9) * guess.speed
    steered = bool(guess.speed < STIFF * speeds.min())
    try:
        if method == "averaged":
            torus = _with_fast_terms(guess, target, speeds[: model.count].min() / 30, restart)
        if steered:
            x, y = measured.state.arrays
            torus = _steer_twice(torus, model.from_cartesian(x, y)[0], target, restart)
        else:
            newton = JournalledNewton(target / 1e5, 3, free_frequency=True, folder=restart)
            torus = newton.converge(Iterate(torus)).torus
    except NoTorus as failure:
        forced = float(model.mu * max(model.masses))  # about the size of the fast terms
        check_thickness(measured.free_eccentricities, forced, measured.names)
        rates = speeds[: model.count] + np.array(measured.precession, dtype=float)
        near = nearest_resonance(rates, measured.names) * (failure.kind == "divergence")
        raise NoTorus(
            f"{failure} {near}The integrated orbit showed no libration, crossing or chaos, so a "
            "torus may exist. Smaller masses (`mass_factor`) or eccentricities may reach it.",
            failure.kind,
        ) from None
    change = torus.frequency.floats / guess.frequency.floats - 1
    return torus, Fit(
        orbit=method,
        fitted_modes=len(guess.modes),
        steered=steered,
        frequency_change=change.tolist(),
    )


def _steer_twice(torus: Torus, state: np.ndarray, target: float, restart: Folder) -> Torus:
    """Steer; if that diverges, try again with less aliasing: a wider grid and a finer target."""
    try:
        return steer(torus, state, target, restart)
    except NoTorus as failure:
        if failure.kind != "divergence":
            raise
    grid = spectrum.grid_for(spectrum.reach(torus.grid) * 6 // 5 + 1)
    return steer(spectrum.on_grid(torus, grid), state, target / 30, restart)


def _with_fast_terms(torus: Torus, target: float, least_divisor: float, restart: Folder) -> Torus:
    """Restore the short-period terms that averaging took out, on a grid that resolves them.

    The slow modes wait: the square of the fast error, and its aliases, would wreck them.
    """
    newton = JournalledNewton(
        target, free_frequency=True, least_divisor=least_divisor, folder=restart
    )
    for step in range(10):
        torus = newton.step(Iterate(torus), shift=np.zeros(torus.dimension)).torus
        lost = spectrum.truncated(torus)
        if lost.max() > target:
            torus = spectrum.widened(torus, target, lost)
        elif step:
            break
    return torus


def first_guess(model: Planets, measured: Measurement) -> Torus:
    """The torus fitted to the orbit, N-body or averaged, that gave the frequencies."""
    state = State.from_canonical(model, *measured.state.arrays)
    omega, analysis = Frequency.parse(measured.omega), measured.analysis
    if analysis.method == "averaged":
        return _from_averaged(model, omega, secular.averaged_orbit(state, analysis.duration))
    # At even intervals many modes would look alike. The seed keeps the result the same.
    step = nbody.time_step(state)
    counts = np.sort(np.random.default_rng(0).integers(int(analysis.duration / step), size=SAMPLES))
    theta = (analysis.angles + np.outer(counts * step, omega.floats)) % (2 * np.pi)
    return fit.fit_samples(model, omega, theta, _chart(model, nbody.at_steps(state, counts)))


def _from_averaged(model: Planets, omega: Frequency, orbit: nbody.Orbit) -> Torus:
    """Keplerian motion on ellipses whose elements are fitted as functions of the slow angles."""
    n = model.count
    lines = analyse(orbit, *secular.linear_modes(orbit.initial))
    perihelia = lines.phases[1] + np.outer(orbit.times, lines.rates[1])
    eccentricities = orbit.eccentricities * np.exp(-1j * perihelia[:, -1:])
    slopes, intercepts = trend(orbit.times, orbit.lags)
    wobbles = orbit.lags - intercepts - np.outer(orbit.times, slopes)
    elements = np.hstack([eccentricities, 1j * wobbles]).T
    decay = 0.97 if n == 2 else 0.3  # the orbit fills a circle, but only samples a larger torus
    modes, coefficients = fit.fit_series(-np.diff(perihelia) % (2 * np.pi), elements, decay)

    def states_at(theta: np.ndarray) -> np.ndarray:
        slow, place = np.unique(theta[:, n:], axis=0, return_inverse=True)
        elements = (np.exp(1j * slow @ modes.T) @ coefficients.T)[place.ravel()]
        perihelia = theta[:, n:] @ np.tri(n - 1, n)  # from the outer one
        longitudes = theta[:, :n] + perihelia + elements[:, n:].imag
        ellipses = Ellipses(orbit.masses, orbit.axes[0], longitudes, elements[:, :n])
        return _chart(model, ellipses.state())

    return fit.interpolate(model, omega, states_at)


def _chart(model: Planets, state: State) -> np.ndarray:
    return model.from_cartesian(*state.canonical(float(model.mu)))[0]
