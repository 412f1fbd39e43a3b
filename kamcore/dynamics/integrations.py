"""Choose and run an integration that is long enough to resolve a system's frequencies.

It is an N-body integration where that is quick or necessary, and otherwise one of the averaged
equations. Its length is set by the *beat period*: the longest period of a difference of two secular
frequencies. Three or more planets get only a short run, since their first guess is the linear
theory.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kamcore.dynamics import secular
from kamcore.dynamics.diagnosis import (
    REMEDY,
    Commensurability,
    check_crossing,
    check_eccentricities,
    check_kozai_cycles,
    diagnose,
    find_resonance,
)
from kamcore.dynamics.frequency_analysis import SpectralLines, analyse, linear_lines, mean_motions
from kamcore.dynamics.nbody import Orbit, inner_period, integrate, least_aliasing_stride, time_step
from kamcore.errors import MeasuredMotion, NoTorus
from kamcore.models.ellipses import State
from kamcore.records import Record
from kamcore.torus.reference_frame import Units

log = logging.getLogger(__name__)

# The lengths of N-body integrations, in orbits of the inner planet.
SHORT_RUN = 5_000  # the usual limit of the short integration
SHORTEST_RUN, LONGEST_RUN = 20_000, 1_500_000  # the range for frequency analysis
QUICK_RUN = 60_000  # Up to this length, averaging is not considered.
CHAOS_TEST_RUN = 500_000  # This many must show no chaos before a failure is put down to the solver.

OUTER_ORBITS = 50  # The short integration covers so many orbits of the outer planet, if it can.
MAX_STEPS_PER_ORBIT = 24  # An eccentricity over 0.4 needs more steps, and so gets fewer orbits.
BEATS, AVERAGED_BEATS = 8, 12  # the beat periods in an N-body and in an averaged integration
MIN_BEATS = 6  # The window needs so many beat periods to separate two frequencies.
MAX_DISAGREEMENT = 0.6  # Beyond this `secular.disagreement`, averaging gives too poor a guess.
WIDE_RATIO = 12  # From this ratio of the periods, it is tried first for any pair in space.
MAX_SECULAR_TURNS = 2000  # the most turns of the fastest secular mode in an averaged integration

Method = Literal["n-body", "averaged", "linear"]
METHODS = {
    "n-body": "frequency analysis of an N-body integration",
    "averaged": "frequency analysis of the motion averaged over the mean longitudes, to first "
    "order in the masses",
    "linear": "the mean motions of an N-body integration, and Laplace and Lagrange's linear theory",
}


class Analysis(Record):
    """The record, in parameters.json, of the integration that gave the frequencies."""

    method: Method
    description: str
    duration: float
    angles: list[float]  # the torus's angles at the state
    resonance: tuple[int, int] | None = None  # p and q, if an angle librates


class IntegrationPlan(NamedTuple):
    method: Method
    duration: float

    def run(self, state: State) -> Orbit:
        short = short_integration(state)
        if self.method == "averaged":
            return secular.averaged_orbit(short, self.duration)
        if short.escaped:
            return short
        return integrate(state, self.duration, least_aliasing_stride(state, mean_motions(short)))


@dataclass(frozen=True)
class Integration:
    """An integrated orbit that has shown no sign of chaos, with its frequency analysis."""

    plan: IntegrationPlan
    orbit: Orbit
    lines: SpectralLines
    resonance: Commensurability | None

    @property
    def analysis(self) -> Analysis:
        return Analysis(
            method=self.plan.method,
            description=METHODS[self.plan.method],
            duration=self.plan.duration,
            angles=(self.lines.angles % (2 * np.pi)).tolist(),
            resonance=self.resonance and (self.resonance.p, self.resonance.q),
        )

    @property
    def orbits(self) -> float:
        """The length in orbits of the inner planet."""
        return self.orbit.inner_orbits[-1]

    @property
    def beat_period(self) -> float:
        """The beat period of the measured secular frequencies.

        In space each line g has a companion 2 s - g, where s is the rate of the node. Where two
        lines coincide, the analysis finds a companion in place of one. So the companions must be
        resolved too.
        """
        lines, node = self.lines.rates[1], self.lines.node
        centre = [node[0]] if node and self.lines.is_kozai_libration else []
        return _beat_period(np.array([*lines, *2 * node[0] - lines, *centre]) if node else lines)

    @property
    def is_resolved(self) -> bool:
        """Whether the orbit is long enough to separate its secular frequencies.

        A resonant orbit need not be, since its frequencies are found later, from its section.
        """
        is_needless = bool(self.resonance) or self.plan.method == "linear"
        return is_needless or self.orbit.duration > MIN_BEATS * self.beat_period


def short_integration(state: State) -> Orbit:
    """Integrate for many orbital periods, but for a small part of a secular period."""
    ellipses = state.ellipses()
    inner, *_, outer = 2 * np.pi / ellipses.mean_motions
    slow = min(SHORT_RUN * inner, _beat_period(secular.linear_modes(ellipses)[0]) / 20)
    duration = max(slow, min(OUTER_ORBITS * outer, 10 * SHORT_RUN * inner), SHORT_RUN * inner / 5)
    duration = min(duration, _duration_of(state, 20 * SHORT_RUN))
    record_motion(orbit := integrate(state, duration), "n-body")
    return orbit


def first_plan(state: State) -> IntegrationPlan:
    """Choose the method and the duration, from the linear theory and a short integration."""
    if len(state.masses) > 2:
        outer = 2 * np.pi / state.ellipses().mean_motions[-1]
        limits = SHORTEST_RUN * inner_period(state), _duration_of(state, QUICK_RUN)
        return IntegrationPlan("linear", float(np.clip(OUTER_ORBITS * outer, *limits)))
    linear = secular.linear_modes(state.ellipses())[0]
    period, beat_period, short = inner_period(state), _beat_period(linear), short_integration(state)
    limits = SHORTEST_RUN * period, _duration_of(state, LONGEST_RUN)
    nbody = IntegrationPlan("n-body", float(np.clip(BEATS * beat_period, *limits)))
    if short.escaped:
        return nbody
    inner, outer = state.ellipses().mean_motions
    # A section in space is costly to fit, and an averaged guess that fails does so quickly.
    is_wide = state.is_spatial and inner > WIDE_RATIO * outer
    if nbody.duration <= QUICK_RUN * period and not is_wide:
        return nbody
    if find_resonance(short):  # A libration is much faster than the secular motion.
        return IntegrationPlan("n-body", min(nbody.duration, 3 * SHORTEST_RUN * period))
    is_long = MIN_BEATS * beat_period > nbody.duration
    if is_wide or is_long or secular.disagreement(short) < MAX_DISAGREEMENT:
        return _averaged_plan(beat_period, linear)
    return nbody


def nbody_fallback(
    state: State, slow: np.ndarray, names: Sequence[str]
) -> tuple[Integration, bool]:
    """Run an N-body integration to replace an averaged one that has these slow frequencies.

    Returns the integration, and whether a torus can be fitted to it. If the slow frequencies
    would take too long to resolve, a shorter integration may still show chaos or a libration.
    """
    needed = MIN_BEATS * 2 * np.pi / abs(slow).min()
    longest = _duration_of(state, LONGEST_RUN)
    if not needed < longest:
        shorter = search_for_chaos(state, names, None)
        return shorter, bool(shorter.resonance)
    shortest = SHORTEST_RUN * inner_period(state)
    plan = IntegrationPlan("n-body", min(max(needed * BEATS / MIN_BEATS, shortest), longest))
    return run_and_analyse(state, plan, names), True


def growing_durations(state: State, duration: float) -> Iterator[float]:
    """Yield the given duration, and then durations four times as long, up to the limit."""
    longest = _duration_of(state, LONGEST_RUN)
    yield duration
    while duration < longest / 2:
        yield (duration := min(4 * duration, longest))


def search_for_chaos(
    state: State, names: Sequence[str], earlier: Integration | None
) -> Integration:
    """Return an N-body integration in which slow chaos would show, reusing `earlier` if it will do.

    Raises NoTorus if the orbit is chaotic.
    """
    plan = IntegrationPlan("n-body", _duration_of(state, CHAOS_TEST_RUN))
    if earlier and earlier.plan.method == "n-body" and earlier.plan.duration >= plan.duration:
        return earlier
    return run_and_analyse(state, plan, names)


def run_and_analyse(
    state: State, plan: IntegrationPlan, names: Sequence[str], orbit: Orbit | None = None
) -> Integration:
    """Run the plan, unless its orbit is given, and find the frequencies.

    Raises NoTorus if the orbit shows that there is no torus.
    """
    log.info(
        "Following the orbit (%s) for %.1e inner orbits",
        plan.method,
        plan.duration / inner_period(state),
    )
    orbit = orbit or plan.run(state)
    is_averaged = plan.method == "averaged"
    record_motion(orbit, "averaged" if is_averaged else "n-body")
    if is_averaged:
        check_crossing(orbit, names)
        check_eccentricities(abs(orbit.eccentricities).max(axis=0), names, "reaches")
        check_kozai_cycles(state, orbit, names)
    resonance = None if is_averaged else diagnose(state, orbit, names)
    method = linear_lines if plan.method == "linear" else analyse
    lines = method(orbit, *secular.linear_modes(state.ellipses()))
    log.debug(
        "Secular rates %s, amplitudes %s, node %s", lines.rates[1], lines.amplitudes, lines.node
    )
    return Integration(plan, orbit, lines, resonance)


def extend_until_resolved(
    state: State, integration: Integration, names: Sequence[str]
) -> Integration:
    """Return the integration, or a longer one if its secular frequencies are not yet resolved."""
    for _ in range(4):
        if integration.is_resolved:
            return integration
        longest = _duration_of(state, LONGEST_RUN)
        duration = min(BEATS * integration.beat_period, 4 * integration.plan.duration, longest)
        plan = IntegrationPlan("n-body", duration)
        if integration.plan.method == "averaged" or integration.plan.duration >= longest:
            plan = _averaged_plan(integration.beat_period, integration.lines.rates[1])
        integration = run_and_analyse(state, plan, names)
    raise _unresolved(integration.beat_period)


def _duration_of(state: State, orbits: int) -> float:
    """Return the duration of so many inner orbits, or less if each needs too many steps."""
    return orbits * min(inner_period(state), MAX_STEPS_PER_ORBIT * time_step(state))


def _averaged_plan(beat_period: float, frequencies: np.ndarray) -> IntegrationPlan:
    if AVERAGED_BEATS * beat_period * abs(frequencies).max() > 2 * np.pi * MAX_SECULAR_TURNS:
        raise _unresolved(beat_period)
    return IntegrationPlan("averaged", AVERAGED_BEATS * beat_period)


def _unresolved(beat_period: float) -> NoTorus:
    return NoTorus(
        "The secular frequencies could not be told apart: two of them beat once in "
        f"{beat_period:.1e} time units, too slowly for the integration. {REMEDY}",
        "unresolved",
    )


def _beat_period(frequencies: np.ndarray) -> float:
    """Return the longest period of a difference of two frequencies."""
    return 2 * np.pi / max(np.diff(np.sort(frequencies)).min(), 1e-30)


@dataclass
class _MotionRecord:
    """The longest integration so far, which a failure reports to the user."""

    names: tuple[str, ...] = ()
    units: Units = Units()
    longest: MeasuredMotion | None = None


_current_record = ContextVar[_MotionRecord | None]("motion_record", default=None)


@contextmanager
def observing(names: tuple[str, ...] = (), units: Units | None = None) -> Iterator[None]:
    """Set `measured` on a NoTorus from this block to the longest integration on record.

    A nested block shares the record of the block around it.
    """
    record = _current_record.get() or _MotionRecord()
    if units:
        record.names, record.units = names, units
    token = _current_record.set(record)
    try:
        yield
    except NoTorus as failure:
        failure.measured = record.longest
        raise
    finally:
        _current_record.reset(token)


def record_motion(orbit: Orbit, method: str) -> None:
    """Keep a summary of the orbit for a later failure, if it is the longest one so far."""
    record = _current_record.get()
    if not record or len(orbit.times) < 3:
        return
    rates, units = abs(mean_motions(orbit)), record.units
    orbits, order = orbit.duration * rates[0] / (2 * np.pi), list(units.order or range(len(rates)))
    if not record.longest or orbits > record.longest.orbits:
        a, e = (np.stack([x.min(0), x.max(0)], 1) for x in (orbit.axes, abs(orbit.eccentricities)))
        periods, names = 2 * np.pi * units.time / rates, tuple(record.names[i] for i in order)
        record.longest = MeasuredMotion(
            names,
            periods[order],
            units.length * a[order],
            e[order],
            float(orbits),
            method,
            units.names and units.names[1],
        )
