"""Find the torus through a measured state.

A first guess is fitted to the integrated orbit, and Newton's method corrects it. If that fails, a
longer integration gives either a better guess or the reason for the failure.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from operator import itemgetter

import numpy as np

from kamcore.dynamics import initial_guess, integrations
from kamcore.dynamics.circular_orbits import Excitation
from kamcore.dynamics.diagnosis import (
    failing_as_unsupported,
    nearest_resonance,
    unsupported_feature,
)
from kamcore.dynamics.following import with_agreement
from kamcore.dynamics.frequency_analysis import mean_motions
from kamcore.dynamics.integrations import Analysis
from kamcore.dynamics.linear_guess import arc_of, linear_guess
from kamcore.dynamics.measure import Measurement
from kamcore.dynamics.nbody import Orbit, stroboscope
from kamcore.errors import NoTorus
from kamcore.models import Planets, planetary
from kamcore.models.ellipses import State
from kamcore.records import Record
from kamcore.solver.guess_correction import correct_guess, sampled_error
from kamcore.solver.initial_condition import located, nearest
from kamcore.solver.iteration import Iterate
from kamcore.solver.restart import Folder
from kamcore.solver.sparse_iteration import SparseNewton
from kamcore.torus.reference_frame import ReferenceFrame
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

GOOD_GUESS = 3e-4  # A guess with this error, over the largest frequency, needs no longer orbit.
GOOD_FIT, POOR_FIT = 1e-6, 1e-3  # A section needs no closer fit, and a poorer one is of no use.
MIN_GAIN = 3  # A poor misfit must fall by this factor for the orbit to be lengthened again.
# These displacements, in widths of the resonance, may take a state out of a secondary resonance.
NEARBY_OFFSETS = 0.01, 0.04
QUICK_MEMORY = 1.5e9  # On a grid of so many bytes, a Newton step takes seconds.


class FitSummary(Record):
    """What continuation.json records about the fit."""

    orbit: str  # "n-body", "averaged" or "linear"
    fitted_modes: int
    steered: bool  # whether the torus was constrained to pass through the state
    frequency_change: list[float]  # relative to the frequencies of the guess


@dataclass(frozen=True)
class TorusSearch:
    model: Planets
    measured: Measurement
    orbit: Orbit  # the long orbit that gave the measured frequencies
    place: ReferenceFrame  # It has the units and the axes, but no point of a torus yet.
    memory: float
    restart: Folder = None
    nearest: bool = False  # whether the torus of a nearby state will do

    def torus(self) -> tuple[Torus, FitSummary]:
        """Return the torus through the state.

        On a failure, a long N-body integration searches for chaos. The NoTorus that is raised
        reports either that chaos, or that the solver has reached its limit.
        """
        state = State.from_canonical(self.model, *self.measured.state.arrays)
        omega, analysis = np.array(self.measured.omega, float), self.measured.analysis
        if feature := unsupported_feature(state, self.measured.names):
            with failing_as_unsupported(feature):
                return self._from_linear_theory()
        integration, orbit = None, self.orbit
        try:
            if analysis.method == "linear":
                return self._from_linear_theory()
            if analysis.method == "averaged":
                try:
                    return self._from_averaging(state, analysis)
                except NoTorus as failure:
                    if failure.kind == "memory":
                        raise
                    log.info("%s Trying the N-body orbit.", failure)
                    slow, names = omega[self.model.count :], self.measured.names
                    integration, fits = integrations.nbody_fallback(state, slow, names)
                    if not fits:
                        raise
                    orbit, analysis = integration.orbit, integration.analysis
                    omega = integration.lines.omega
            return self._from_orbit(state, orbit, omega, analysis)
        except NoTorus as failure:
            if failure.kind not in ("divergence", "memory", "degenerate"):
                raise
            integration = integrations.search_for_chaos(state, self.measured.names, integration)
            has_neighbours = failure.kind == "divergence" and integration.resonance
            if self.nearest and has_neighbours and (found := self._nearby_torus(state)):
                return found
            raise self._explained(failure, integration) from None

    def _from_linear_theory(self) -> tuple[Torus, FitSummary]:
        """Return the torus of three or more planets, with as many modes as are cheap."""
        chart, longitude = self.model.from_cartesian(*self.measured.state.arrays)
        update = {"hidden": (float(longitude),), "state": tuple(chart.tolist())}
        arc, place = arc_of(self.model, chart), self.place.model_copy(update=update)
        guess = linear_guess(self.model, arc, mean_motions(self.orbit), place)
        torus = SparseNewton(None, self.memory, arc).converge(Iterate(guess), self.restart).torus
        torus = with_agreement(torus)
        change = (torus.frequency.floats / guess.frequency.floats - 1).tolist()
        return torus, FitSummary(
            orbit="linear", fitted_modes=len(guess.modes), steered=True, frequency_change=change
        )

    def _from_averaging(self, state: State, analysis: Analysis) -> tuple[Torus, FitSummary]:
        guess = initial_guess.from_averaging(self.model, state, self.orbit)
        return self._corrected(guess, analysis, state)

    def _from_orbit(
        self,
        state: State,
        orbit: Orbit,
        omega: np.ndarray,
        analysis: Analysis,
        lengths: int | None = None,
    ) -> tuple[Torus, FitSummary]:
        """Fit guesses to at most `lengths` ever longer N-body orbits, and correct the best.

        The orbit stops growing when its guess is good, or when its section fits poorly and does not
        improve. A short integration may not resolve two close frequencies, and its guess can then
        be poor, asymmetric or too large for the memory. So a failure is reported only if a longer
        integration fails in the same way.
        """
        guesses, last_misfit = [], np.inf
        failures: dict[str, NoTorus] = {}  # by kind
        for duration in islice(integrations.growing_durations(state, analysis.duration), lengths):
            longer = analysis.model_copy(update={"duration": duration})
            is_longer = duration > analysis.duration
            sample = partial(stroboscope, state, duration) if is_longer else orbit.stroboscope
            section = initial_guess.orbit_section(self.model, sample, omega, longer)
            misfit = section.series.misfit if section else np.inf
            log.info("A section of %.1e time units has a misfit of %.0e", duration, misfit)
            if section and misfit < POOR_FIT:
                try:
                    guess = initial_guess.from_section(
                        self.model, section, omega, analysis, self.memory
                    )
                except NoTorus as failure:
                    if failure.kind in failures:
                        failures = {failure.kind: failure}
                        break
                    failures[failure.kind] = failure
                    continue
                guesses.append((sampled_error(guess) / guess.frequency.fastest, guess))
                log.debug("Its torus has a relative error of %.0e", guesses[-1][0])
                is_close = misfit < GOOD_FIT and (self.model.is_spatial or len(guesses) > 1)
                if guesses[-1][0] < GOOD_GUESS or is_close:
                    break
            elif misfit > last_misfit / MIN_GAIN:
                break
            last_misfit = misfit
        if not guesses:
            unfit = NoTorus("No smooth torus fits the integrated orbit.")
            raise failures.get("memory") or next(iter(failures.values()), unfit)
        return self._corrected(min(guesses, key=itemgetter(0))[1], analysis, state)

    def _nearby_torus(self, state: State) -> tuple[Torus, FitSummary] | None:
        """Return the torus of a nearby state, if one is found.

        A librating orbit can lie in a secondary resonance, between its own frequencies. No torus
        that kamcore can resolve then passes through the state.
        """
        chart, longitude = self.model.from_cartesian(*self.measured.state.arrays)
        d, width = self.model.dimension, state.masses.sum() ** (2 / 3)
        # Time grows with the grid, so these attempts together take about as long as the first.
        allowance = max(QUICK_MEMORY, self.memory / (2 * len(NEARBY_OFFSETS)))
        search = replace(self, memory=min(self.memory, allowance))
        for size, sign in product(NEARBY_OFFSETS, (1, -1)):
            log.info("Trying a state %g of the resonance's width away", sign * size)
            moved = chart * (1 + sign * size * width * np.eye(2 * d)[d])  # in Lambda
            other = State.from_canonical(self.model, *self.model.to_cartesian(moved, longitude))
            try:
                near = integrations.run_and_analyse(
                    other, integrations.first_plan(other), self.measured.names
                )
                torus, fit = search._from_orbit(
                    other, near.orbit, near.lines.omega, near.analysis, lengths=2
                )
            except NoTorus as failure:
                log.info("%s", failure)
                continue
            torus = located(self._with_place(torus, state))
            assert torus.place
            warning = (
                "No smooth torus was found through the state. This is the nearest one that was: it "
                f"passes {torus.place.distance:.0e} away (`nearest`)."
            )
            return replace(torus, warnings=(warning,)), fit.model_copy(update={"steered": False})
        return None

    def _corrected(
        self, guess: Torus, analysis: Analysis, state: State
    ) -> tuple[Torus, FitSummary]:
        """Correct a guess by Newton's method into the torus through the state."""
        log.info("Fitted %d modes to the orbit; correcting them", len(guess.modes))
        torus = self._with_place(guess, state)
        if analysis.method == "averaged" and (
            excitation := Excitation.if_needed(self.model, guess, state, analysis.angles)
        ):
            excited = excitation.state
            orbit = integrations.IntegrationPlan("averaged", analysis.duration).run(excited)
            wider = initial_guess.from_averaging(self.model, excited, orbit)
            torus = excitation.remove(self._with_place(wider, excited), self.memory, self.restart)
        torus = correct_guess(torus, self.memory, self.restart)
        change = (torus.frequency.floats / guess.frequency.floats - 1).tolist()
        return torus, FitSummary(
            orbit=analysis.method,
            fitted_modes=len(guess.modes),
            steered=True,
            frequency_change=change,
        )

    def _with_place(self, torus: Torus, state: State) -> Torus:
        """Attach the user's reference frame, and the torus's point nearest to the state."""
        model = planetary(torus.model)
        chart, longitude = model.from_cartesian(*state.canonical(float(model.mu)))
        theta, distance = nearest(torus, chart)
        axes = np.array(self.place.axes)
        if state.is_spatial:  # A whole turn of v is a reflection in the invariable plane.
            turns = (chart[3] - torus.truncated(1e-4).at(theta)[3]) / (2 * np.pi)
            axes[2] *= (-1) ** round(turns)
        place = dict(self.place) | {
            "axes": axes.tolist(),
            "angles": (theta @ torus.frame).tolist(),
            "hidden": [float(longitude)],
            "state": chart.tolist(),
            "distance": distance,
        }
        return replace(torus, place=ReferenceFrame(**place))

    def _explained(self, failure: NoTorus, integration: integrations.Integration) -> NoTorus:
        """Return the solver's failure with its likely cause, given an orbit that shows no chaos."""
        names, remedy = self.measured.names, "Smaller masses or eccentricities may reach one."
        cause = ""
        if failure.kind == "divergence":
            cause = nearest_resonance(integration.lines.rates[0], names)
        if integration.resonance:
            cause = "The planets librate in the {2}:{3} resonance. ".format(*integration.resonance)
        if integration.resonance and failure.kind == "divergence" and not self.nearest:
            remedy = "With `nearest` set, the torus of a nearby state is tried."
        return NoTorus(
            f"{failure} {cause}An N-body run of {integration.orbits:,.0f} orbits of {names[0]} "
            f"shows no chaos, so this is the solver's limit and a torus may exist. {remedy}",
            failure.kind,
        )
