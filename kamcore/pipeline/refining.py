"""The stage that refines a torus by one level of precision, and two that check the result."""

import logging
from dataclasses import replace
from math import inf

import numpy as np

from kamcore.checks.cross_check import CrossCheck, compare_with_integration
from kamcore.dynamics.following import with_agreement
from kamcore.dynamics.linear_guess import arc_of
from kamcore.errors import NoTorus
from kamcore.models import planetary
from kamcore.pipeline.parameters import MeasuredParameters, Parameters
from kamcore.proof import diophantine
from kamcore.proof.diophantine import CertifiedFrequency
from kamcore.records import Record
from kamcore.solver import refinement, scaling
from kamcore.solver.guess_correction import through_state
from kamcore.solver.iteration import Iterate
from kamcore.solver.refinement import SETTLED, Level
from kamcore.solver.restart import Folder
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.solver.sparse_iteration import FLOAT_ERROR, SparseNewton
from kamcore.solver.step_control import NewtonStep
from kamcore.torus.embedding import LATTICE_DIMENSION
from kamcore.torus.frequency import Frequency
from kamcore.torus.reference_frame import MAX_STATE_DISTANCE
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

EXTRA_LEVELS = 3  # the most that are added for a torus that fails its cross-check
ERROR_RATIO = 1e-2  # the factor by which each of them lowers the error


class Refinement(Record):
    """refinement.json."""

    levels: list[Level]


def refine(
    torus: Torus,
    target: float,
    history: Refinement | None = None,
    memory: float = inf,
    restart: Folder = None,
    sharing: Sharing = ALONE,
    is_default: bool = False,
    *,
    is_rough: bool = False,
) -> tuple[Torus, Refinement]:
    """Refine a torus to the error `target`, or further if it disagrees with an integration.

    More than two planets are not held to a target that `is_default`. A proof's own refinement
    `is_rough`, and may end a little above its target.
    """
    levels = list(history.levels if history else [])
    if torus.is_sparse:
        target = max(target, torus.error) if is_default and torus.model.is_planetary else target
        torus, level = _on_lattices(torus, target, memory, restart)
        levels.append(level)
        if torus.error <= target:
            return torus, Refinement(levels=levels)
    elif (torus.dimension >= LATTICE_DIMENSION or torus.error <= target) and (
        near := _near_state(torus, target, memory, restart)
    ):
        torus = replace(near, frequency=nonresonant(near))
        if torus.error <= target and compare_with_integration(torus).holds:
            return torus, Refinement(levels=[*levels, _float_level(torus, target)])
    was_checked = torus.error < SETTLED  # by the level that brought the error so low
    unit = torus.model.action_unit(torus.frequency.floats)
    for _ in range(1 + EXTRA_LEVELS):
        start, goal = scaling.in_unit(torus, unit), target / max(1, unit)
        refined, level = refinement.refine(
            start, nonresonant(torus), goal, memory, restart, sharing, is_rough=is_rough
        )
        torus = scaling.from_unit(refined, unit, torus.model)
        levels.append(level.model_copy(update={"target": target, "error": torus.error}))
        if was_checked or (check := compare_with_integration(torus)).holds:
            return torus, Refinement(levels=levels)
        if torus.error < SETTLED:  # further digits would change nothing that float64 shows
            break
        target = float(f"{ERROR_RATIO * torus.error:.0e}")
        log.info("An integration differs by %.1e, so refining goes on", check.relative_difference)
    raise check.failure()


def _near_state(torus: Torus, target: float, memory: float, restart: Folder) -> Torus | None:
    """Return a float64 torus with a state as refined in float64, if that can reach the target."""
    is_float = len(torus.coefficients) == 1 and target > FLOAT_ERROR * torus.frequency.fastest
    if not (is_float and torus.place and (torus.place.distance or 0) < MAX_STATE_DISTANCE):
        return None
    return torus if torus.error <= target else through_state(torus, target, memory, restart)


def _on_lattices(
    torus: Torus, target: float, memory: float, restart: Folder
) -> tuple[Torus, Level]:
    """Refine a sparse torus to the target, or as far towards it as float64 allows."""
    unit, arc = torus.model.action_unit(torus.frequency.floats), None
    goal = max(target, FLOAT_ERROR * torus.frequency.fastest * max(1, unit))
    if torus.model.is_planetary and target < min(goal, torus.error):
        raise NoTorus(
            f"More than two planets are computed in float64, which cannot reach {target:.0e}: more "
            f"digits would need the whole box of modes. Give no `tolerance`, or over {goal:.1e}.",
            "memory",
        )
    steps: tuple[NewtonStep, ...] = ()
    if torus.error > goal:
        if torus.place and torus.place.state:
            arc = arc_of(planetary(torus.model), np.array(torus.place.state))
        newton = SparseNewton(goal / max(1, unit), memory, arc)
        done = newton.converge(Iterate(scaling.in_unit(torus, unit)), restart)
        torus, steps = scaling.from_unit(done.torus, unit, torus.model), done.history
    torus = with_agreement(torus) if arc else torus
    return torus, _float_level(torus, goal, steps)


def _float_level(torus: Torus, target: float, steps: tuple[NewtonStep, ...] = ()) -> Level:
    """Return the record of a level in float64. With no steps, the torus already met the target."""
    points = torus.grid if torus.dimension < LATTICE_DIMENSION else (3, torus.lattice_size)
    steps = steps or (NewtonStep(error=torus.error, grid=points, action="stop"),)
    return Level.of(torus, target, 1, steps).model_copy(update={"grid": steps[-1].grid})


def nonresonant(torus: Torus) -> Frequency:
    """Return the torus's frequency, or a Diophantine one next to it if it is exactly resonant.

    In a forced Hamiltonian the frequency of the time is kept, since any other value would give a
    torus of another Hamiltonian.
    """
    clock = torus.model.clock
    return diophantine.make_diophantine(torus.frequency, clock.angle if clock else None)


def certify_frequency(first: Torus, torus: Torus) -> CertifiedFrequency:
    """Return the Diophantine constants of the refined torus, and how far its frequency moved.

    A sparse torus has too few digits for any theorem, so its frequency gets no constants.
    """
    if torus.is_sparse:
        shift = float(abs(torus.frequency.floats - first.frequency.floats).max())
        omega = [repr(float(rate)) for rate in torus.frequency.floats]
        return CertifiedFrequency(frequency=torus.frequency.to_json(), omega=omega, shift=shift)
    return diophantine.certify_frequency(torus.frequency, first.frequency)


def cross_check(torus: Torus, parameters: Parameters) -> CrossCheck:
    """Compare the torus with an integration from the system's state. Raise if they disagree."""
    state = parameters.state.arrays if isinstance(parameters, MeasuredParameters) else None
    if not (check := compare_with_integration(torus, state)).holds:
        raise check.failure()
    return check
