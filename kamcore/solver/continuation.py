"""Continue a torus of given frequencies from mu = 0 (Figueras and Haro 2025, section 3).

At mu = 0 a planetary system is degenerate: its secular frequencies vanish and its torsion is
singular. The counterterms lambda . G of a translated torus supply the missing frequencies, and make
the supertorsion regular. So translated tori are first continued up to the model's mu, with the
means G_0 of the counterterms fixed. The means are then moved to a root of lambda(G_0) = 0, where
the torus is invariant for H itself.
"""

import logging
from dataclasses import replace
from fractions import Fraction
from math import prod

import numpy as np
from pydantic import Field

from kamcore.errors import NoTorus
from kamcore.models import Model
from kamcore.records import Record
from kamcore.solver.grid_step import GridLinearization
from kamcore.solver.iteration import Iterate, Newton
from kamcore.solver.lattice_step import LatticeLinearization
from kamcore.solver.newton import Translation
from kamcore.solver.restart import Restart
from kamcore.solver.sparse_iteration import SparseNewton
from kamcore.torus import truncation
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.frequency import Frequency
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

FIRST_STEP = Fraction(1, 10)  # Steps are fractions of the model's mu.
PATH_ACCURACY = 1e-8  # The tori on the way have this error, as a fraction of the largest frequency.
MAX_FAILURES = 6
# With one or two angles, steps are cheap even near breakdown. So the continuation goes on after any
# number of failures, until its step is this short.
SHORTEST_STEP = 5e-4
MAX_ROOT_STEPS = 12  # for lambda(G_0) = 0


class Waypoint(Record):
    """The record of one translated torus of a continuation."""

    mu: float
    multiples: list[float] = Field(alias="lambda")
    means: list[float]
    error: float
    grid: tuple[int, ...]

    @property
    def translation(self) -> Translation:
        return Translation(np.array(self.multiples), np.array(self.means))


def unperturbed(model: Model, frequency: Frequency, means: np.ndarray) -> Iterate:
    """Return the translated torus at mu = 0 (equation 3.1). Its lambda are the slow frequencies."""
    d, omega = model.dimension, frequency.floats
    pair_modes, amplitudes = model.unperturbed_torus(omega, means)
    modes, index = np.unique(pair_modes, axis=0, return_inverse=True)
    coefficients = np.zeros((1, d, len(modes)))
    coefficients[0, np.arange(d), index.ravel()] = amplitudes
    grid = truncation.grid_for(np.full(d, 6 if d < 4 else 2))
    at_zero = replace(model, mu=Fraction(0))
    frame = integer_inverse(model.winding + pair_modes).T  # Each pair (q, p) turns with one angle.
    torus = Torus(at_zero, frequency, frame, modes @ frame.T, coefficients, grid, 0)
    return Iterate(torus, Translation(omega[d - len(means) :], means))


def follow(
    model: Model, frequency: Frequency, means: np.ndarray, target: float, restart: Restart
) -> tuple[Iterate, list[Waypoint]]:
    """Return the model's translated torus with the given means, and a record of each step to it.

    Each step is predicted from the last three tori, and corrected by Newton's method. A step that
    needs few corrections lengthens the next one, and a step that fails is cut to a third.
    """
    path_target = max(target, PATH_ACCURACY * frequency.fastest)
    saved = restart.load()
    progress = saved[-1][1] if saved else {}
    recent = [Iterate(torus, _saved_path(state)[-1].translation) for torus, state in saved]
    recent = [unperturbed(model, frequency, means), *recent][-3:]
    step = Fraction(progress.get("step", FIRST_STEP))
    failures, path = progress.get("failures", 0), _saved_path(progress)
    while recent[-1].torus.model.mu != model.mu:
        done = recent[-1].torus.model.mu / model.mu
        mu = model.mu * (1 if done + step > 1 - step / 4 else done + step)
        try:
            iterate = converge(_predict(recent, mu, path_target), path_target)
            if mu == model.mu and target < path_target:
                torus = _adapted(iterate.torus, target, growth=1.3)
                iterate = converge(Iterate(torus, iterate.translation), target)
        except NoTorus as failure:
            failures, step = failures + 1, (mu / model.mu - done) / 3
            is_cheap = model.dimension <= 2 and step > SHORTEST_STEP
            is_out_of_memory = failure.kind == "memory" and failures > 1
            if is_out_of_memory or (failures >= MAX_FAILURES and not is_cheap):
                raise NoTorus(
                    f"Continuation stalled at mu = {float(done * model.mu):.3g} of "
                    f"{float(model.mu):.3g}. {failure} The frequencies may be next to a resonance, "
                    "or the perturbation too strong for this torus: try a smaller one.",
                    failure.kind,
                ) from failure
            log.info("mu = %.3g is too far; shortening the step", mu)
            continue
        corrections = sum(entry.action == "correct" for entry in iterate.history)
        step *= 2 if corrections <= 3 else Fraction(3, 2) if corrections <= 5 else 1
        recent, path = [*recent[-2:], iterate], [*path, _record(iterate)]
        progress = {"step": str(step), "failures": failures, "path": [p.to_json() for p in path]}
        restart.save(iterate.torus, progress, keep=3)
    return recent[-1], path


def remove_translation(
    start: Iterate, target: float, restart: Restart, secant: bool = False
) -> tuple[Iterate, list[Waypoint]]:
    """Move the means G_0 until lambda is under the target. Return the torus and the steps to it.

    The derivative of lambda by G_0 is the last block of the inverse supertorsion. Newton's method
    computes it at every step. The secant method (Broyden's, for several counterterms) does so once,
    and then updates it from the values of lambda.
    """
    iterate, path, jacobian = start, [], None
    if saved := restart.load():
        torus, progress = saved[-1]
        path, jacobian = _saved_path(progress), np.array(progress["slope"])
        iterate = Iterate(torus, path[-1].translation)
    d = start.torus.dimension
    while abs(iterate.translation.multiples).max(initial=0) > target:
        old = iterate.translation
        if len(path) == MAX_ROOT_STEPS:
            raise NoTorus(
                f"No mean angular momentum removes the translation {old.multiples}. "
                "The slow frequencies may not belong to this total angular momentum."
            )
        if jacobian is None or not secant:
            jacobian = np.linalg.inv(_supertorsion(iterate))[d:, d:]
        iterate = _move_means(iterate, -np.linalg.solve(jacobian, old.multiples), target)
        move = iterate.translation.means - old.means
        mismatch = iterate.translation.multiples - old.multiples - jacobian @ move
        jacobian = jacobian + np.outer(mismatch, move) / (move @ move)
        path = [*path, _record(iterate)]
        progress = {"slope": jacobian.tolist(), "path": [p.to_json() for p in path]}
        restart.save(iterate.torus, progress)
    return iterate, path


def supertorsion(iterate: Iterate) -> np.ndarray:
    """Return the supertorsion (equation 3.3) in the model's own angles."""
    torus = iterate.torus
    matrix = _supertorsion(iterate)
    change = np.eye(len(matrix))
    change[: torus.dimension, : torus.dimension] = torus.frame
    return change.T @ matrix @ change


def converge(iterate: Iterate, target: float) -> Iterate:
    """Return the translated torus near an approximate one, in float64."""
    return (SparseNewton if iterate.torus.is_sparse else Newton)(target).converge(iterate)


def _supertorsion(iterate: Iterate) -> np.ndarray:
    kind = LatticeLinearization if iterate.torus.is_sparse else GridLinearization
    return kind(iterate.torus, iterate.translation).supertorsion


def _adapted(torus: Torus, target: float, growth: float) -> Torus:
    return torus if torus.is_sparse else truncation.adapted(torus, target, growth)


def _move_means(iterate: Iterate, move: np.ndarray, target: float) -> Iterate:
    """Return the translated torus with its means moved, by less than asked if that fails."""
    for fraction in 1, 1 / 3, 1 / 9:
        translation = replace(
            iterate.translation, means=iterate.translation.means + fraction * move
        )
        try:
            return converge(Iterate(iterate.torus, translation), target)
        except NoTorus as error:
            failure = error
    raise NoTorus(
        f"The translation {iterate.translation.multiples} could not be removed: the slow "
        f"frequencies may not belong to this total angular momentum. {failure}",
        failure.kind,
    )


def _predict(recent: list[Iterate], mu: Fraction, target: float) -> Iterate:
    """Extrapolate K and lambda by the Lagrange polynomial in mu through the recent steps."""
    last = recent[-1].torus
    if last.model.mu:
        last = _adapted(last, target / 10, growth=1.5)
    nodes = [iterate.torus.model.mu for iterate in recent]
    weights = [float(prod((mu - b) / (a - b) for b in nodes if b != a)) for a in nodes]
    tori = [iterate.torus.in_frame(last.frame) for iterate in recent]
    modes, index = np.unique(np.vstack([t.modes for t in tori]), axis=0, return_inverse=True)
    terms = np.hstack([weight * t.floats for weight, t in zip(weights, tori, strict=True)])
    coefficients = np.array([[np.bincount(index.ravel(), row) for row in terms]])
    torus = replace(last, model=replace(last.model, mu=mu), modes=modes, coefficients=coefficients)
    multiples = np.array(weights) @ [iterate.translation.multiples for iterate in recent]
    return Iterate(torus, replace(recent[-1].translation, multiples=multiples))


def _record(iterate: Iterate) -> Waypoint:
    torus, translation = iterate.torus, iterate.translation
    log.info(
        "mu = %.3g: error %.1e on %s%s",
        *(torus.model.mu, torus.error, " x ".join(map(str, torus.grid))),
        "".join(f", lambda {multiple:.6e}" for multiple in translation.multiples),
    )
    return Waypoint(
        mu=float(torus.model.mu),
        multiples=translation.multiples.tolist(),
        means=translation.means.tolist(),
        error=torus.error,
        grid=torus.grid,
    )


def _saved_path(progress: dict[str, list]) -> list[Waypoint]:
    return [Waypoint.from_json(point) for point in progress.get("path", [])]
