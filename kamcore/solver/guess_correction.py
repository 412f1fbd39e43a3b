"""Correct a first guess to the float64 torus that passes through the system's state."""

from dataclasses import replace

import numpy as np

from kamcore.errors import NoTorus
from kamcore.solver.initial_condition import located
from kamcore.solver.iteration import STATE_TOLERANCE, Iterate, Newton, step_memory
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.step_control import slow_mode_tolerance
from kamcore.tapes.in_floats import evaluate
from kamcore.torus import geometry, store, truncation
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

# The invariance errors to aim at, as fractions of the largest frequency. Each digit costs more in
# more dimensions, so the first is for up to three angles.
TARGET, FOUR_ANGLE_TARGET = 1e-11, 5e-11
# The rounding of one mode of a float64 residual, in the same unit. If it would swamp the modes of
# a very slow angle, the residual is computed in limbs.
FLOAT_ROUNDING, RESIDUAL_LIMBS = 1e-17, 3
# If the iteration fails, its best torus is still returned if it is within this factor of the
# target. The user's tolerance may ask for no more.
ACCEPTABLE_FACTOR = 30
DIVERGENCE_FACTOR = 10  # A grid that is too narrow cannot explain a greater growth of the error.


def correct_guess(
    guess: Torus, memory: float, restart: Folder = None, accuracy: float | None = None
) -> Torus:
    """Return the invariant torus through the state that the guess carries, by Newton's method.

    `accuracy` replaces the usual target, as a fraction of the largest frequency. Raise NoTorus if
    the iteration gets nowhere near the target.
    """
    # In a resonance of order k, the chart's first angle turns k times as fast as the torus's.
    fastest = max(guess.frequency.fastest, abs(guess.model.winding[0] @ guess.frequency.floats))
    usual = TARGET if guess.dimension < 4 else FOUR_ANGLE_TARGET
    target = (accuracy or usual) * fastest
    limbs = (
        RESIDUAL_LIMBS
        if slow_mode_tolerance(guess) < FLOAT_ROUNDING * guess.frequency.fastest
        else None
    )
    newton = Newton(target, limbs, memory, from_guess=True)
    saved_step = Restart(restart, store.fingerprint(guess), "step")
    saved_best = Restart(restart, store.fingerprint(guess), "best")
    iterate = saved_step.load_iterate() or Iterate(guess)
    best = saved_best.load_iterate()
    try:
        while not iterate.done:
            before, iterate = iterate.torus, newton.step(iterate)
            error = iterate.history[-1].error  # A step measures the torus that it starts from.
            to_beat = best.torus.error if best else ACCEPTABLE_FACTOR * target
            if not iterate.done and error < to_beat:
                measured = located(replace(before, error=error))
                if _passes_through_state(measured, target):
                    saved_best.save_iterate(best := Iterate(measured))
            saved_step.save_iterate(iterate)
    except NoTorus as failure:
        if best:
            return best.torus
        if failure.kind != "memory":
            raise
        raise _memory_failure(failure, iterate, target, memory) from None
    if not _passes_through_state(iterate.torus, target):
        raise NoTorus("Newton's method found a torus, but could not take it through the state.")
    return iterate.torus


def sampled_error(torus: Torus) -> float:
    """Return the largest invariance error at a sample of points, which needs no grid."""
    states, tangent = Sample(torus.dimension, 2**15).torus(torus)
    field = -geometry.symplectic(evaluate(torus.model.gradient_tape, states))
    return float(np.nan_to_num(abs(field - torus.omega.floats @ tangent).max(), nan=np.inf))


def _passes_through_state(torus: Torus, target: float) -> bool:
    assert torus.place
    return (
        torus.place.distance or 0
    ) < ACCEPTABLE_FACTOR * STATE_TOLERANCE * target / torus.frequency.fastest


def _memory_failure(failure: NoTorus, iterate: Iterate, target: float, memory: float) -> NoTorus:
    """Return the exception for an iteration whose grid has outgrown the memory.

    If the error has risen, the wide spectrum is that of a diverging iteration, and more memory
    would not help.
    """
    torus, errors = iterate.torus, [step.error for step in iterate.history]
    if errors and errors[-1] > DIVERGENCE_FACTOR * errors[0]:
        return NoTorus(
            f"Newton's method did not converge: its error rose from {errors[0]:.1e} to "
            f"{errors[-1]:.1e}, and a wider grid does not fit in {memory / 1e9:.1f} GB."
        )
    needed = max(step_memory(each, None) for each in (torus, truncation.adapted(torus, target)))
    return NoTorus(
        f"{failure} To judge by the spectrum so far, the last steps would take "
        f"{needed / 1e9:.1f} GB.",
        "memory",
    )
