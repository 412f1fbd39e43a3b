"""Refine an invariant torus by one level of precision (Figueras and Haro 2025, section 3.2)."""

import logging
from dataclasses import replace
from itertools import pairwise
from math import ceil, log2, log10, prod, sqrt

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, MAX_LIMBS
from kamcore.errors import InputError, NoTorus
from kamcore.records import Record
from kamcore.solver.cohomology import WIDEST_MARGIN
from kamcore.solver.initial_condition import Constrain, located, refinement_constraint
from kamcore.solver.iteration import Iterate, Newton, step_memory
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.slab_newton import sampled_error
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.solver.step_control import NewtonStep, negligible_error, slow_mode_tolerance
from kamcore.torus import store, truncation
from kamcore.torus.frequency import Frequency
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

SETTLED = 1e-22  # Under this error, the float64 part of a torus no longer changes.
LINEAR = 1e-16  # Under this share of the largest frequency, each step gains all that it can.
ROUGH_SHORTFALL = 0.25  # A rough refinement may miss its target by this share of the digits.
SMALL_CORRECTION, SLOW_STEPS = 1e-7, 4  # A first guess may take so many steps to get there.
GUARD_BITS = 22  # These bits absorb the rounding errors of millions of modes.
DIGITS_PER_STEP = 10  # A correction in float64 can gain this many digits.


class Level(Record):
    """How one level of precision was reached."""

    target: float
    error: float
    limbs: int
    grid: tuple[int, ...]
    frame: list[list[int]]
    modes: int
    steps: tuple[NewtonStep, ...]

    @classmethod
    def of(cls, torus: Torus, target: float, limbs: int, steps: tuple[NewtonStep, ...]) -> "Level":
        shape = {"grid": torus.grid, "frame": torus.frame.tolist(), "modes": len(torus.modes)}
        return cls(target=target, error=torus.error, limbs=limbs, steps=steps, **shape)


def refine(
    torus: Torus,
    frequency: Frequency,
    target: float,
    memory: float = np.inf,
    restart: Folder = None,
    sharing: Sharing = ALONE,
    constrain: Constrain = refinement_constraint,
    is_rough: bool = False,
) -> tuple[Torus, Level]:
    """Return the torus with an invariance error of at most `target`, and a record of the steps.

    The result has exactly the given frequency, unless the torus must pass through a state. In that
    case the rational part of the frequency changes.

    A refinement `is_rough` if a proof will enclose its error anyway, and will ask for more digits
    if it needs them. It then ends once it has gained most of the digits.
    """
    limbs = limbs_for(torus, target)
    saved = Restart(restart, store.fingerprint(torus), frequency.to_json(), target)
    iterate = saved.load_iterate() or Iterate(replace(torus, frequency=frequency))
    float_solution, errors = None, [torus.error, target]
    if torus.error < SETTLED:
        float_solution = replace(torus, frequency=frequency).significant
    if torus.error < max(SETTLED, LINEAR * frequency.fastest):
        errors = [torus.error, *intermediate_targets(torus.error, target), target]
    enough = target * max(1, min(torus.error, frequency.fastest) / target) ** ROUGH_SHORTFALL
    negligible = _negligible_in_rms if is_rough else negligible_error
    try:
        if is_rough and not iterate.history and torus.error > LINEAR * frequency.fastest > target:
            newton = Newton(target, limbs, memory, constrain=constrain, negligible=negligible)
            iterate = Iterate(_with_slow_modes(iterate.torus, newton, limbs))
        # Each intermediate target takes one step, on a grid and in limbs that just suffice for it.
        # Only the step to the last target is repeated if it falls short.
        for number, (reached, goal) in enumerate(pairwise(errors)):
            settings = memory, False, float_solution, sharing, constrain, negligible
            newton = Newton(goal, limbs_for(torus, goal), *settings)
            if len(iterate.history) == number:
                iterate = replace(iterate, torus=_on_grid_for(iterate.torus, reached, goal))
            while len(iterate.history) == number or (goal == target and not iterate.done):
                iterate = newton.step(iterate)
                if is_rough and goal == target and not iterate.done:
                    iterate = _stopped_within(iterate, enough, limbs)
                if not iterate.done:
                    saved.save_iterate(iterate)
    except NoTorus as failure:
        if failure.kind == "memory":
            raise NoTorus(f"{failure} {_memory_advice(torus, target, memory)}", "memory") from None
        raise NoTorus(
            f"{failure} It started from a torus with an error of {torus.error:.1e}, so this is the "
            "solver's limit and a torus may exist. Try a `tolerance` above that error.",
            failure.kind,
        ) from None
    return located(iterate.torus), Level.of(iterate.torus, target, limbs, iterate.history)


def intermediate_targets(error: float, target: float) -> list[float]:
    """Return the errors that cut the way to the target into equal steps of ten digits at most."""
    digits = log10(max(1, error / target)) if error else 0
    steps = ceil(digits / DIGITS_PER_STEP)
    return [target * 10 ** (digits * left / steps) for left in range(steps - 1, 0, -1)]


def limbs_for(torus: Torus, target: float) -> int:
    """Return the number of limbs in which the residual must be computed to reach the target."""
    scale = max(1, abs(torus.floats).max()) * max(1, torus.frequency.fastest)
    accuracy = min(target, 1e4 * slow_mode_tolerance(torus))
    limbs = max(2, ceil((log2(scale / accuracy) + GUARD_BITS) / LIMB_BITS))
    if limbs > MAX_LIMBS:
        least = scale * 2.0 ** (GUARD_BITS - MAX_LIMBS * LIMB_BITS)
        raise InputError(
            f"The tolerance {target:.0e} needs too many limbs: use 1e{ceil(log10(least))}."
        )
    return limbs


def memory_needed(torus: Torus, target: float) -> int:
    """Estimate the peak bytes of refining the torus to the target."""
    return step_memory(truncation.adapted(torus, target), limbs_for(torus, target))


def _with_slow_modes(torus: Torus, newton: Newton, limbs: int) -> Torus:
    """Correct the near-resonant modes of a first guess on a small grid, if they are far off.

    A small error may hide a large change of phase in such a mode. Its correction is then not
    linear, and the steps that it takes would widen the target's grid to no purpose.
    """
    near = _on_grid_for(torus, torus.error, torus.error / 10)
    for number in range(SLOW_STEPS):
        try:
            stepped = newton.step(Iterate(near))
        except NoTorus:
            break
        near = truncation.on_grid(stepped.torus, near.grid)
        if (stepped.history[-1].correction or 0) < SMALL_CORRECTION:
            near = replace(near, error=sampled_error(near, limbs)) if number else torus
            return near if near.error < torus.error else torus
    return torus


def _negligible_in_rms(torus: Torus, target: float) -> float:
    """Return the error that each mode may drop if the root mean square counts, as in a proof."""
    return min(target / max(1e4, 3 * sqrt(prod(torus.grid))), slow_mode_tolerance(torus))


def _stopped_within(iterate: Iterate, enough: float, limbs: int) -> Iterate:
    """End the iteration if a sample of the grid shows that the error is small enough."""
    torus = replace(iterate.torus, error=sampled_error(iterate.torus, limbs))
    log.info("The error is %.1e", torus.error)
    if not torus.error <= enough:
        return iterate
    step = NewtonStep(error=torus.error, grid=torus.grid, action="stop")
    return replace(iterate, torus=torus, history=(*iterate.history, step))


def _on_grid_for(torus: Torus, error: float, target: float) -> Torus:
    """Move a torus that has this error to the grid that the target needs.

    Modes under the present error are noise. They are removed if they would lie in the margins of
    the new grid, where no step solves for them.
    """
    if error <= target:
        return torus
    torus = truncation.adapted(replace(torus, error=error), target)
    orders = truncation.orders_of(torus.grid)
    # The spectrum decays exponentially, so it is known on this fraction of each axis.
    known = log10(min(1, torus.error / torus.frequency.fastest)) / log10(
        target / torus.frequency.fastest
    )
    is_noisy = (torus.extent > (1 - WIDEST_MARGIN) * orders) & (known < 1 - WIDEST_MARGIN)
    return truncation.within(torus, np.where(is_noisy, known * orders + 1, orders))


def _memory_advice(torus: Torus, target: float, memory: float) -> str:
    """Name the smallest tolerance that fits, with a fifth to spare in case the grid must grow."""
    for digits in range(ceil(-log10(target)) - 1, 5, -1):
        if memory_needed(torus, 10.0**-digits) < 0.8 * memory:
            return f"A tolerance of 1e-{digits} would fit."
    return "No useful tolerance would fit: allow more memory."
