"""From the parameters to a first, float64 torus."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from kamcore import models
from kamcore.dynamics.first_guess import fit_torus
from kamcore.errors import NoTorus
from kamcore.models import Model, Planets
from kamcore.solver import continuation
from kamcore.solver.convergence import Iterate, converge
from kamcore.solver.restart import Folder, Restart
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.frequency import Frequency
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

# Invariance errors, relative to the fastest frequency.
COARSE = 1e-7
FINE = 1e-11


def estimate_g0(parameters: dict[str, Any], restart: Folder = None) -> dict[str, Any]:
    """Ghat_0 by the secant method on lambda(Ghat_0), with coarse tori.

    Where the continuation does not apply or fails, and a fit can take over, `means` is None.
    """
    model, frequency = _problem(parameters)
    if not isinstance(model, Planets):
        return {"means": [], "steps": []}
    if parameters.get("apsides") == "librate":
        return {"means": None, "steps": [], "reason": "the apsides librate"}
    if parameters.get("analysis", {}).get("method") == "averaged":
        return {"means": None, "steps": [], "reason": "the slow frequencies are only estimates"}
    reason = "the orbits are too nearly circular for a torus at mu = 0 to have their means"
    for guess in _guesses(parameters, model, frequency):
        try:
            return _secant(model, frequency, guess, restart)
        except NoTorus as failure:
            log.info("Starting from Ghat_0 = %s: %s", guess, failure)
            reason, last = str(failure), failure
    if not parameters.get("state"):
        raise last
    return {"means": None, "steps": [], "reason": reason}


def continue_mu(
    parameters: dict[str, Any], g0: dict[str, Any], restart: Folder = None
) -> tuple[Torus, dict[str, Any]]:
    """The invariant torus in float64, by continuation in mu or else by a fit to the orbit."""
    reason = g0.get("reason")
    if g0["means"] is not None:
        try:
            return _continue(parameters, np.array(g0["means"]), restart)
        except NoTorus as failure:
            if not parameters.get("state"):
                raise
            reason = str(failure)
    log.info("Fitting a torus to the orbit instead of continuing in mu: %s", reason)
    torus, record = fit_torus(parameters, restart)
    return torus, {"method": "fit", "reason": reason, "path": [], "root": [], **record}


def translated_torus(
    parameters: dict[str, Any], means: np.ndarray, restart: Folder = None
) -> tuple[Iterate, list[dict[str, Any]]]:
    """The translated torus at the system's mu with the given means, and the steps to it."""
    model, frequency = _problem(parameters)
    points = Restart(restart, model.to_json(), frequency.to_json(), means.tolist(), "follow")
    return continuation.follow(model, frequency, means, _fine(frequency), points)


def _continue(
    parameters: dict[str, Any], means: np.ndarray, restart: Folder
) -> tuple[Torus, dict[str, Any]]:
    model, frequency = _problem(parameters)
    iterate, path = translated_torus(parameters, means, restart)
    points = Restart(restart, model.to_json(), frequency.to_json(), means.tolist(), "root")
    iterate, root = continuation.remove_translation(iterate, _fine(frequency), points)
    return converge(iterate.torus, _fine(frequency)), {
        "method": "continuation",
        "path": path,
        "root": root,
        "supertorsion": continuation.supertorsion(iterate).tolist(),
    }


def _problem(parameters: dict[str, Any]) -> tuple[Model, Frequency]:
    return models.from_json(parameters), Frequency.parse(parameters["omega"])


def _fine(frequency: Frequency) -> float:
    return (FINE if len(frequency.rows) < 4 else COARSE / 100) * abs(frequency.floats).max()


def _guesses(parameters: dict[str, Any], model: Planets, frequency: Frequency) -> list[np.ndarray]:
    """The measured means, if a torus at mu = 0 can have them. With no measurement: equal
    eccentricities, then more of the angular momentum deficit inside, then more outside."""
    circular = model.keplerian_actions(frequency.floats)
    total = float(model.total_angular_momentum)
    if parameters.get("mean_G"):
        means = np.array(parameters["mean_G"], dtype=float)
        return [means] if np.all(np.diff([0, *means, total]) < circular) else []
    shares = [circular * tilt ** np.arange(model.count) for tilt in (1, 1 / 4, 4)]
    return [np.cumsum(circular - (circular.sum() - total) * s / s.sum())[:-1] for s in shares]


def _secant(
    model: Planets, frequency: Frequency, guess: np.ndarray, restart: Folder
) -> dict[str, Any]:
    target = COARSE * abs(frequency.floats).max()
    key = model.to_json(), frequency.to_json(), guess.tolist()
    iterate, path = continuation.follow(model, frequency, guess, target, Restart(restart, *key))
    points = Restart(restart, *key, "secant")
    iterate, steps = continuation.remove_translation(iterate, target, points, secant=True)
    return {
        "means": iterate.translation.means.tolist(),
        "steps": [*path[-1:], *steps],
        "first_order": _first_order(model, frequency),
    }


def _first_order(model: Planets, frequency: Frequency) -> dict[str, Any] | None:
    """The mean velocity of ghat on the torus of mu = 0, across the admissible Ghat_0.

    To first order in mu, Ghat_0 is where it equals the slow frequency. Two planets only.
    """
    if model.count != 2:
        return None
    inner, outer = model.keplerian_actions(frequency.floats)
    low, grid = max(0, float(model.total_angular_momentum) - outer), Grid((32, 32, 32))

    def mean_energy(mean: float) -> float:
        torus = replace(continuation.flat(model, frequency, np.array([mean])).torus, model=model)
        return float(grid.mean(evaluate(model.hamiltonian_tape, torus.states(grid))[0]))

    means, h = low + (inner - low) * np.linspace(0.05, 0.95, 7), (inner - low) / 1000
    return {
        "interval": [low, inner],
        "means": means.tolist(),
        "velocity": [(mean_energy(mean + h) - mean_energy(mean - h)) / (2 * h) for mean in means],
    }
