"""The stages that lead from the parameters to a first invariant torus, in float64.

A system with an initial state gets the torus through that state, fitted to an integrated orbit. A
system that is given by its frequencies gets its torus by continuation in the mass parameter mu, as
in Figueras and Haro 2025, section 4. That continuation follows translated tori: the mean Ghat_0 of
the angular momentum is held fixed, and a counterterm lambda keeps the slow frequency. The torus is
invariant where lambda(Ghat_0) = 0.
"""

import logging
from dataclasses import replace
from typing import Literal

import numpy as np

from kamcore.dynamics.integrations import observing
from kamcore.dynamics.measure import marked_as_coplanar
from kamcore.dynamics.nbody import Orbit
from kamcore.dynamics.torus_search import TorusSearch
from kamcore.errors import NoTorus
from kamcore.fourier.grid import Grid
from kamcore.memory import memory_limit
from kamcore.models import Model, Planets, planetary
from kamcore.pipeline.parameters import MeasuredParameters, Parameters
from kamcore.records import Record
from kamcore.solver import continuation, scaling
from kamcore.solver.continuation import Waypoint
from kamcore.solver.iteration import Iterate
from kamcore.solver.restart import Folder, Restart
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.frequency import Frequency
from kamcore.torus.reference_frame import ReferenceFrame
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

# The invariance errors to reach, relative to the largest frequency.
COARSE_ERROR = 1e-7
FINE_ERROR = 1e-11
HAS_A_STATE = "the system has a state, and the torus is the one through it"


class FirstOrder(Record):
    """The mean velocity of ghat at mu = 0, for means across the admissible interval."""

    interval: tuple[float, float]
    means: list[float]
    velocity: list[float]


class MeanEstimate(Record):
    """g0.json. Where there are no means, the reason says why the continuation is not used."""

    means: list[float] | None
    steps: list[Waypoint] = []
    first_order: FirstOrder | None = None
    reason: str | None = None


class Route(Record):
    """continuation.json: how the first torus was found."""

    method: Literal["continuation", "fit"]
    path: list[Waypoint] = []  # the steps in mu
    root: list[Waypoint] = []  # the steps in the means, to the root of lambda
    supertorsion: list[list[float]] | None = None
    reason: str | None = None  # this key and the next ones describe a fit
    orbit: str | None = None
    fitted_modes: int | None = None
    steered: bool | None = None  # whether the torus is constrained to pass through the state
    frequency_change: list[float] | None = None


def estimate_g0(parameters: Parameters, restart: Folder = None) -> MeanEstimate:
    """Solve lambda(Ghat_0) = 0 by the secant method, on tori of low accuracy."""
    model, frequency = parameters.problem
    if not model.is_planetary:
        return MeanEstimate(means=[])
    if isinstance(parameters, MeasuredParameters):
        return MeanEstimate(means=None, reason=HAS_A_STATE)
    for guess in _starting_means(planetary(model), frequency):
        try:
            return _secant_method(planetary(model), frequency, guess, restart)
        except NoTorus as failure:
            log.info("Starting from Ghat_0 = %s: %s", guess, failure)
            last = failure
    raise last


def continue_mu(
    parameters: Parameters,
    g0: MeanEstimate,
    orbit: Orbit | None,
    restart: Folder = None,
    memory: int | None = None,
) -> tuple[Torus, Route]:
    """Return the invariant torus in float64, and a record of how it was found.

    It is the torus through the system's state if the system has one. Otherwise it is the torus of
    the given frequencies, found by continuation in mu.
    """
    if not isinstance(parameters, MeasuredParameters):
        return _by_continuation(parameters, np.array(g0.means), restart)
    model = planetary(parameters.problem[0])
    assert orbit is not None
    place = ReferenceFrame(
        units=parameters.user_units,
        axes=parameters.axes,
        planets=parameters.names,
        primary=parameters.primary,
    )
    memory = memory_limit(memory)
    search = TorusSearch(model, parameters, orbit, place, memory, restart, parameters.nearest)
    with (
        observing(place.planets, place.units),
        marked_as_coplanar(parameters.flattened),
    ):
        torus, fit = search.torus()
    warnings = *parameters.warnings, *torus.warnings
    return replace(torus, warnings=warnings), Route(method="fit", reason=HAS_A_STATE, **dict(fit))


def translated_torus(
    model: Model, frequency: Frequency, means: np.ndarray, restart: Folder = None
) -> tuple[Iterate, list[Waypoint]]:
    """Return the translated torus with these means at the system's mu, and the steps to it."""
    saved = Restart(restart, model.to_json(), frequency.to_json(), means.tolist(), "follow")
    return continuation.follow(model, frequency, means, _fine_error(frequency), saved)


def _by_continuation(
    parameters: Parameters, means: np.ndarray, restart: Folder
) -> tuple[Torus, Route]:
    unscaled, frequency = parameters.problem
    unit = unscaled.action_unit(frequency.floats)
    model = unscaled.in_action_unit(unit)
    iterate, path = translated_torus(model, frequency, means, restart)
    saved = Restart(restart, model.to_json(), frequency.to_json(), means.tolist(), "root")
    iterate, root = continuation.remove_translation(iterate, _fine_error(frequency), saved)
    supertorsion = continuation.supertorsion(iterate).tolist()
    route = Route(method="continuation", path=path, root=root, supertorsion=supertorsion)
    torus = continuation.converge(Iterate(iterate.torus), _fine_error(frequency)).torus
    return scaling.from_unit(torus, unit, unscaled), route


def _fine_error(frequency: Frequency) -> float:
    return (FINE_ERROR if len(frequency.rows) < 4 else COARSE_ERROR / 100) * frequency.fastest


def _starting_means(model: Planets, frequency: Frequency) -> list[np.ndarray]:
    """Return three guesses of Ghat_0, which split the angular momentum deficit in different ways.

    The first gives the planets equal eccentricities, the second favours the inner planets, and the
    third the outer ones.
    """
    circular = model.keplerian_actions(frequency.floats)
    total = float(model.total_angular_momentum)
    weights = [circular * ratio ** np.arange(model.count) for ratio in (1, 1 / 4, 4)]
    return [np.cumsum(circular - (circular.sum() - total) * w / w.sum())[:-1] for w in weights]


def _secant_method(
    model: Planets, frequency: Frequency, guess: np.ndarray, restart: Folder
) -> MeanEstimate:
    target = COARSE_ERROR * frequency.fastest
    key = model.to_json(), frequency.to_json(), guess.tolist()
    iterate, path = continuation.follow(model, frequency, guess, target, Restart(restart, *key))
    saved = Restart(restart, *key, "secant")
    iterate, steps = continuation.remove_translation(iterate, target, saved, secant=True)
    return MeanEstimate(
        means=iterate.translation.means.tolist(),
        steps=[*path[-1:], *steps],
        first_order=_first_order(model, frequency),
    )


def _first_order(model: Planets, frequency: Frequency) -> FirstOrder | None:
    """Return the mean velocity of ghat on the unperturbed torus, across the admissible Ghat_0.

    To first order in mu, Ghat_0 is where it equals the slow frequency. This needs two planets.
    """
    if model.count != 2:
        return None
    inner, outer = model.keplerian_actions(frequency.floats)
    low, grid = max(0, float(model.total_angular_momentum) - outer), Grid((32, 32, 32))

    def mean_energy(mean: float) -> float:
        torus = continuation.unperturbed(model, frequency, np.array([mean])).torus
        states = replace(torus, model=model).states(grid)
        return float(grid.mean(evaluate(model.hamiltonian_tape, states)[0]))

    means, h = low + (inner - low) * np.linspace(0.05, 0.95, 7), (inner - low) / 1000
    velocity = [(mean_energy(mean + h) - mean_energy(mean - h)) / (2 * h) for mean in means]
    return FirstOrder(interval=(low, inner), means=means.tolist(), velocity=velocity)
