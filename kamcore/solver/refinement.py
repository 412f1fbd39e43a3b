"""Refine an invariant torus by one level of precision (Figueras and Haro 2025, section 3.2)."""

from dataclasses import replace
from itertools import pairwise
from math import ceil, log2, log10

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, MAX_LIMBS
from kamcore.errors import InputError, NoTorus
from kamcore.records import Record
from kamcore.solver.cohomology import WIDEST_MARGIN
from kamcore.solver.initial_condition import Constrain, located, refinement_constraint
from kamcore.solver.iteration import Iterate, Newton, step_memory
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.solver.step_control import NewtonStep, slow_mode_tolerance
from kamcore.torus import store, truncation
from kamcore.torus.frequency import Frequency
from kamcore.torus.torus import Torus

SETTLED = 1e-22  # Under this error, the float64 part of a torus no longer changes.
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
) -> tuple[Torus, Level]:
    """Return the torus with an invariance error of at most `target`, and a record of the steps.

    The result has exactly the given frequency, unless the torus must pass through a state. In that
    case the rational part of the frequency changes.
    """
    limbs = limbs_for(torus, target)
    saved = Restart(restart, store.fingerprint(torus), frequency.to_json(), target)
    iterate = saved.load_iterate() or Iterate(replace(torus, frequency=frequency))
    float_solution, errors = None, [torus.error, target]
    if torus.error < SETTLED:
        float_solution = replace(torus, frequency=frequency).significant
        errors = [torus.error, *intermediate_targets(torus.error, target), target]
    try:
        # Each intermediate target takes one step, on a grid and in limbs that just suffice for it.
        # Only the step to the last target is repeated if it falls short.
        for number, (reached, goal) in enumerate(pairwise(errors)):
            newton = Newton(
                goal, limbs_for(torus, goal), memory, False, float_solution, sharing, constrain
            )
            if len(iterate.history) == number:
                iterate = replace(iterate, torus=_on_grid_for(iterate.torus, reached, goal))
            while len(iterate.history) == number or (goal == target and not iterate.done):
                if not (iterate := newton.step(iterate)).done:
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
