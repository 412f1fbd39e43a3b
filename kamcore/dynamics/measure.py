"""From a system's state to the parameters of its torus."""

import logging
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from kamcore.dynamics.analysis import Lines, analyse, mean_motions, window
from kamcore.dynamics.diagnosis import REMEDY, check_crossing, check_thickness, diagnose
from kamcore.dynamics.measurement import Analysis, CanonicalState, Measurement
from kamcore.dynamics.nbody import SHORT_RUN, Orbit, integrate, quiet_stride, time_step
from kamcore.dynamics.plane import State, to_plane
from kamcore.dynamics.secular import averaged_orbit, linear_modes
from kamcore.errors import InputError, NoTorus
from kamcore.sources.system import System

log = logging.getLogger(__name__)

BEATS = 16  # periods of the slowest difference of secular frequencies to integrate over
FEWEST_BEATS = 6  # that the window can resolve
LONG_RUN = 2_000_000  # steps: five seconds
MOST_SECULAR_TURNS = 1000  # of the fastest secular mode in an averaged run: half a minute
PERIOD_TOLERANCE = 1e-7  # relative, of the mean motions adjusted to a table's

METHODS = {
    "n-body": "frequency analysis of a planar N-body integration",
    "averaged": "frequency analysis of the motion averaged over the mean longitudes, to first "
    "order in the masses, because the secular periods are too long for an N-body integration",
}


def measure(system: System, plane: str = "rotate") -> Measurement:
    """The model, the frequencies and the planar state of a system, or NoTorus with the reason."""
    names, targets = system.names, system.mean_motions
    state, tilts, axes = to_plane(system.masses, system.positions, system.velocities, plane)
    assumptions = []
    if tilts.max() > 1e-9 and plane == "keep":
        raise InputError(
            f"The orbits are inclined, by up to {tilts.max():.2g} degrees to the invariable plane, "
            "and only coplanar systems can be solved as they are."
        )
    if tilts.max() > 1e-9:
        verb = "rotated about its nodes into" if plane == "rotate" else "projected onto"
        assumptions.append(
            f"Each orbit, tilted by at most {tilts.max():.2g} degrees, is {verb} the invariable "
            "plane (`plane`)."
        )
    if not np.all(abs(state.ellipses().eccentricities) < 1):
        raise InputError("A planet is not bound to the star. Check the units of its velocity.")

    given = state
    if targets is not None:
        log.info("Adjusting the orbits to the mean periods")
        state, _ = adjust(state, targets, partial(integrate, steps=SHORT_RUN // 2), tries=8)
    survey = integrate(state, 2 * SHORT_RUN)
    diagnose(state, survey, names)
    stride = quiet_stride(state, mean_motions(survey))
    state, orbit, lines, method = _analyse(state, targets, stride, names)
    if targets is not None:
        mismatch = abs(lines.rates[0] / targets - 1).max()
        if mismatch > 100 * PERIOD_TOLERANCE:
            raise _unadjustable(given, mismatch, names)
        assumptions.append(
            f"The periods are means: the semi-major axes are adjusted until the measured mean "
            f"motions equal them, to {mismatch:.0e} (`periods`)."
        )

    exponent = round(np.log10(state.masses.max()))
    mu = float(f"1e{exponent}")
    x, y = state.canonical(mu)
    momenta = window(len(orbit.times)) @ orbit.ellipses.state().angular_momenta(mu)
    apsides = np.unwrap(np.diff(np.angle(orbit.eccentricities)), axis=0)
    return Measurement(
        names=list(names),
        mu=f"1e{exponent}",
        masses=_decimals(state.masses / mu),
        omega=_decimals(lines.omega),
        total_angular_momentum=repr(float(state.angular_momenta(mu).sum())),
        mean_G=_decimals(momenta.cumsum()[:-1]),
        precession=_decimals(lines.rates[1]),
        free_eccentricities=lines.amplitudes.tolist(),
        apsides="librate" if np.any(np.ptp(apsides, axis=0) < 2 * np.pi) else "circulate",
        state=CanonicalState(x=x.tolist(), y=y.tolist()),
        axes=axes.tolist(),
        analysis=Analysis(
            method=method,
            description=METHODS[method],
            duration=orbit.duration,
            angles=lines.angles.tolist(),
        ),
        assumptions=assumptions,
    )


def adjust(
    state: State, targets: np.ndarray, run: Callable[[State], Orbit], tries: int
) -> tuple[State, Orbit]:
    """Scale the ellipses until the mean motions of `run` are the targets (Broyden's method).

    Returns the best state tried, and its orbit.
    """
    jacobian = -1.5 * np.eye(len(targets))  # of log n in log a: Kepler's third law
    trials: list[tuple[np.ndarray, State, Orbit]] = []
    step = np.zeros(len(targets))
    for _ in range(tries):
        orbit = run(state)
        if orbit.escaped:
            break
        miss = mean_motions(orbit) / targets - 1
        if trials:
            jacobian += np.outer(miss - trials[-1][0] - jacobian @ step, step) / (step @ step)
        trials.append((miss, state, orbit))
        if not PERIOD_TOLERANCE < abs(miss).max() < 0.2:  # done, or the planets have scattered
            break
        limit = 3 * abs(miss).max()  # in a resonance the Jacobian is singular
        step = np.clip(np.linalg.solve(jacobian, -miss), -limit, limit)
        state = state.scaled(np.exp(step))
    return min(trials, key=lambda trial: abs(trial[0]).max())[1:] if trials else (state, orbit)


def _analyse(
    state: State, targets: np.ndarray | None, stride: int, names: tuple[str, ...]
) -> tuple[State, Orbit, Lines, str]:
    """Follow the orbit over enough secular periods, by N-body integration if that can reach."""
    linear, to_modes = linear_modes(state.ellipses())
    beat = _beat(linear)
    for _ in range(3):
        steps = BEATS * beat / time_step(state)
        method = "n-body" if steps < 2 * LONG_RUN else "averaged"
        if method == "n-body":
            run = partial(integrate, steps=min(max(int(steps), SHORT_RUN), LONG_RUN), stride=stride)
        elif BEATS * beat * abs(linear).max() < 2 * np.pi * MOST_SECULAR_TURNS:
            run = partial(averaged_orbit, duration=BEATS * beat)
        else:
            break
        log.info("Measuring the frequencies (%s) over %.1e time units", method, BEATS * beat)
        state, orbit = (state, run(state)) if targets is None else adjust(state, targets, run, 3)
        if method == "n-body":
            diagnose(state, orbit, names)
        else:
            check_crossing(orbit, names)
        lines = analyse(orbit, linear, to_modes)
        check_thickness(lines.amplitudes.tolist(), state.masses.max() / 100, names)
        beat = _beat(lines.rates[1])
        if orbit.duration > FEWEST_BEATS * beat:
            return state, orbit, lines, method
    raise NoTorus(
        f"The secular frequencies could not be told apart: two of them beat once in {beat:.1e} "
        f"time units, too slowly for the integration. {REMEDY}",
        "unresolved",
    )


def _unadjustable(given: State, mismatch: float, names: tuple[str, ...]) -> NoTorus:
    """The mean periods jump across a resonance, so look for one on the orbit as it was given."""
    message = f"No orbit with the given mean periods was found: the nearest is {mismatch:.0e} off."
    try:
        diagnose(given, integrate(given, 2 * SHORT_RUN), names)
    except NoTorus as cause:
        return NoTorus(f"{message} With those periods as osculating ones: {cause}", cause.kind)
    return NoTorus(f"{message} Try `periods: osculating`.", "unresolved")


def _beat(frequencies: np.ndarray) -> float:
    """The longest period of a difference of two frequencies."""
    return 2 * np.pi / np.diff(np.sort(frequencies)).min()


def _decimals(values: Iterable[float]) -> list[str]:
    return [repr(float(value)) for value in values]
