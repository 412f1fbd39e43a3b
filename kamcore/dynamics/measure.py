"""Measure the parameters of a system's torus, by integrating its state."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from kamcore import models
from kamcore.dynamics import integrations, secular
from kamcore.dynamics.diagnosis import (
    check_orbits,
    failing_as_unsupported,
    unsupported_feature,
)
from kamcore.dynamics.frequency_analysis import mean_motions, sin8_window
from kamcore.dynamics.integrations import Analysis, Integration
from kamcore.dynamics.invariable_plane import COPLANAR, to_invariable_plane
from kamcore.dynamics.linear_guess import linear_theory
from kamcore.dynamics.nbody import Orbit, inner_period, integrate
from kamcore.dynamics.system import System
from kamcore.errors import InputError, NoTorus
from kamcore.models import Planets, planetary
from kamcore.models.ellipses import Ellipses, State
from kamcore.records import Record
from kamcore.torus.reference_frame import Vector

log = logging.getLogger(__name__)

ADJUSTING_RUN = 12_000  # inner orbits in each integration of the first adjustment of the periods
PERIOD_TOLERANCE = 1e-7  # the relative error that the adjustment of the periods aims at
ROUNDING_ANGLE = 1e-12  # Planes that are fewer degrees apart differ only by rounding.
LIGHT_MASS_RATIO = 30  # A planet is light if another is this many times as heavy.
MAX_MASS_EXPONENT = 10  # Masses over mu stay under this power of ten, or their rounding would show.


class CanonicalState(Record):
    """The model's positions and momenta, with a row for each planet."""

    x: list[list[float]]
    y: list[list[float]]

    @property
    def arrays(self) -> np.ndarray:
        return np.array([self.x, self.y])


class Measurement(Record):
    """The model, frequencies and state of a system. Decimal strings are exact parameters."""

    mu: str
    masses: list[str]
    omega: list[str]
    total_angular_momentum: str
    mean_G: list[str]
    precession: list[str]
    free_eccentricities: list[float]
    apsides: Literal["librate", "circulate"] | None  # None if the orbit is too short to tell
    state: CanonicalState
    axes: list[Vector]  # the coordinate axes of the state, in the source's frame
    inclined: bool = False  # whether the model is the one in space
    flattened: float | None = None  # the inclination, in degrees, that was set to zero
    light_speed: str | None = None  # if the model includes relativity
    centre: int | None = 0  # the body that causes it, or None if each orbit has its own
    reference: int = -1  # the planet whose mean longitude the model removes
    jacobi: bool = True  # The model has Jacobi's ellipses.
    retrograde: bool = False  # whether the two orbits go opposite ways
    analysis: Analysis
    assumptions: list[str]
    warnings: list[str]
    names: list[str]

    @property
    def planets(self) -> Planets:
        return planetary(models.from_json(self.to_json() | {"model": "planets"}))


def measure(system: System, plane: str = "keep") -> tuple[Measurement, Orbit]:
    """Return the model, the frequencies and the state of a system, and the orbit that gave them.

    Raises NoTorus if the orbit shows that there is no torus. `plane` is passed to
    `to_invariable_plane`.
    """
    light_speed = f"{system.light_speed:.15g}" if has_relativity(system) else None
    given = replace(system.state, light_speed=float(light_speed or np.inf))
    state, axes, inclination = to_invariable_plane(given, plane)
    flattened = inclination if inclination > COPLANAR and not state.is_spatial else None
    assumptions, warnings = [], []
    if flattened:
        verb = "rotated about its nodes into" if plane == "rotate" else "projected onto"
        assumptions.append(f"Each orbit is {verb} the invariable plane (`plane`).")
        warnings.append(_coplanar_warning(flattened))
    elif inclination > ROUNDING_ANGLE and not state.is_spatial:
        assumptions.append(f"The orbits' planes, {inclination:.1g}° apart, are taken as one.")
    feature = unsupported_feature(state, system.names)
    with marked_as_coplanar(flattened), failing_as_unsupported(feature):
        if system.mean_motions is None:
            plan = integrations.first_plan(state)
            integration = integrations.run_and_analyse(state, plan, system.names)
        else:
            state, integration, remark = _with_mean_periods(
                state, system.mean_motions, system.names
            )
            assumptions.append(remark)
        integration = integrations.extend_until_resolved(state, integration, system.names)
    lines, orbit = integration.lines, integration.orbit

    mu_text, reference = _mass_parameter(state)
    mu = float(mu_text)
    x, y = state.canonical(mu)
    momenta = sin8_window(len(orbit.times)) @ orbit.ellipses.state().angular_momenta(mu)
    apsides = np.unwrap(np.diff(np.angle(orbit.eccentricities)), axis=0)
    librates = np.any(np.ptp(apsides, axis=0) < 2 * np.pi)
    is_linear = integration.plan.method == "linear"
    measurement = Measurement(
        names=list(system.names),
        mu=mu_text,
        masses=_decimals(state.masses / mu),
        omega=_decimals(lines.omega),
        total_angular_momentum=repr(float(state.angular_momenta(mu).sum())),
        mean_G=_decimals(momenta.cumsum()[:-1]),
        precession=_decimals(lines.rates[1]),
        free_eccentricities=lines.amplitudes.tolist(),
        apsides=None if is_linear else ("librate" if librates else "circulate"),
        state=CanonicalState(x=x.tolist(), y=y.tolist()),
        axes=axes.tolist(),
        inclined=state.is_spatial,
        flattened=flattened,
        light_speed=light_speed,
        centre=state.centre if light_speed else 0,
        reference=reference,
        retrograde=state.retrograde is not None,
        analysis=integration.analysis,
        assumptions=assumptions,
        warnings=warnings,
    )
    if is_linear:  # This also gives the frequencies of any nodes.
        rates = linear_theory(model := measurement.planets, lines.rates[0])[0]
        measurement = measurement.model_copy(update={"omega": _decimals(rates @ model.pair_frame)})
    return measurement, orbit


def _mass_parameter(state: State) -> tuple[str, int]:
    """Return mu, and the index of the model's reference planet.

    The model's variables, in which errors are measured, are weighted by mass over mu. So the mu of
    a pair follows the lighter planet if that is much lighter than the other.
    """
    masses = state.weights
    heaviest, is_light = masses.max(), LIGHT_MASS_RATIO * masses < masses.max()
    is_pair = len(masses) == 2
    exponent = round(np.log10(masses.min() if is_pair and is_light.any() else heaviest))
    exponent = max(exponent, round(np.log10(heaviest)) - MAX_MASS_EXPONENT)
    if state.retrograde is not None:
        return f"1e{exponent}", -1 if state.retrograde == 0 else 0
    is_last = masses[-1] == heaviest or (is_pair and not is_light[-1])
    return f"1e{exponent}", -1 if is_last else int(masses.argmax())


def has_relativity(system: System) -> bool:
    """Return whether the model includes relativity: as declared, or else if it matters.

    This also refuses a system whose bodies are not on ellipses.
    """
    state = system.state
    check_orbits(state, system.names)
    if system.relativity and not system.light_speed:
        raise InputError("`relativity` needs the speed of light, and this source has no units.")
    if system.relativity is not None:
        return system.relativity
    a, e = state.axes_and_eccentricities()
    return secular.relativity_matters(Ellipses(state.masses, a, 0 * a, e, None, **state.options))


@contextmanager
def marked_as_coplanar(flattened: float | None) -> Iterator[None]:
    """Add to a NoTorus from this block that it concerns the coplanar approximation of the system.

    `flattened` is the mutual inclination in degrees that was set to zero, if there was one.
    """
    try:
        yield
    except NoTorus as failure:
        if not flattened:
            raise
        warning = _coplanar_warning(flattened)
        message = f"{failure} This is said of a flattened copy. {warning}"
        raise NoTorus(message, failure.kind) from None


def _coplanar_warning(degrees: float) -> str:
    return (
        f"The orbits' planes were {degrees:.3g}° apart, and were made one. "
        "`plane: keep` leaves them as they are."
    )


def _with_mean_periods(
    given: State, targets: np.ndarray, names: tuple[str, ...]
) -> tuple[State, Integration, str]:
    """Return the state with the target mean motions, its integration, and the assumption made."""
    log.info("Adjusting the orbits to the mean periods")
    short = partial(integrate, duration=ADJUSTING_RUN * inner_period(given))
    state, _ = adjust_axes(given, targets, short, tries=8)
    plan = integrations.first_plan(state)
    state, orbit = adjust_axes(state, targets, plan.run, tries=3)
    integration = integrations.run_and_analyse(state, plan, names, orbit)
    mismatch = abs(abs(integration.lines.rates[0]) / targets - 1).max()
    # A resonance ties the periods together, so the nearest orbit is accepted there.
    if mismatch < 100 * PERIOD_TOLERANCE or integration.resonance:
        assumption = (
            "The periods are means: the semi-major axes are adjusted until the measured mean "
            f"motions equal them, to {mismatch:.0e} (`periods`)."
        )
        return state, integration, assumption
    # The mean periods jump across a resonance, so look for one on the orbit as it was given.
    missed = f"No orbit with the given mean periods was found: the nearest is {mismatch:.0e} off."
    with _with_preface(f"{missed} With those periods as osculating ones:"):
        osculating = integrations.run_and_analyse(given, integrations.first_plan(given), names)
    if not osculating.resonance:
        with _with_preface(f"{missed} On that one:"):
            integrations.search_for_chaos(state, names, integration)
        raise NoTorus(f"{missed} Try `periods: osculating`.", "unresolved")
    assumption = f"{missed} They are taken as osculating, which is a resonant orbit (`periods`)."
    return given, osculating, assumption


@contextmanager
def _with_preface(preface: str) -> Iterator[None]:
    try:
        yield
    except NoTorus as cause:
        raise NoTorus(f"{preface} {cause}", cause.kind) from None


def adjust_axes(
    state: State, targets: np.ndarray, run: Callable[[State], Orbit], tries: int
) -> tuple[State, Orbit]:
    """Scale the ellipses until the mean motions of `run` are the targets, by Broyden's method.

    Returns the best state that was tried, and its orbit.
    """
    jacobian = -1.5 * np.eye(len(targets))  # d log n / d log a, by Kepler's third law
    trials: list[tuple[np.ndarray, State, Orbit]] = []
    step = np.zeros(len(targets))
    for _ in range(tries):
        orbit = run(state)
        if orbit.escaped:
            break
        miss = abs(mean_motions(orbit)) / targets - 1
        if trials:
            jacobian += np.outer(miss - trials[-1][0] - jacobian @ step, step) / (step @ step)
        trials.append((miss, state, orbit))
        if not PERIOD_TOLERANCE < abs(miss).max() < 0.2:  # done, or the planets have scattered
            break
        limit = 3 * abs(miss).max()  # In a resonance the Jacobian is singular.
        step = np.clip(np.linalg.solve(jacobian, -miss), -limit, limit)
        state = state.scaled(np.exp(step))
    return min(trials, key=lambda trial: abs(trial[0]).max())[1:] if trials else (state, orbit)


def _decimals(values: Iterable[float]) -> list[str]:
    return [repr(float(value)) for value in values]
