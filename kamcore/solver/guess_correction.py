"""Correct a first guess to the float64 torus that passes through the system's state."""

from dataclasses import replace
from math import prod

import numpy as np

from kamcore.errors import NoTorus
from kamcore.models import planetary
from kamcore.solver.constrained_iteration import ConstrainedNewton, is_postponed
from kamcore.solver.initial_condition import located
from kamcore.solver.iteration import STATE_TOLERANCE, Iterate, Newton, step_memory
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.step_control import GAIN, slow_mode_tolerance
from kamcore.tapes.in_floats import evaluate
from kamcore.torus import geometry, store, truncation
from kamcore.torus.embedding import LATTICE_DIMENSION, integer_inverse
from kamcore.torus.means import mean_rates
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

# The invariance errors to aim at, as fractions of the inner mean motion. A digit costs much in a
# wide spectrum, so the second is for four angles, or for a grid of over so many points.
TARGET, WIDE_TARGET, WIDE_GRID = 1e-11, 5e-11, 100_000
# The rounding of one mode of a float64 residual, in the same unit. If it would swamp the modes of
# a very slow angle, the residual is computed in limbs.
FLOAT_ROUNDING, RESIDUAL_LIMBS = 1e-17, 3
# If the iteration fails, its best torus is still returned if it is within this factor of the
# target. The user's tolerance may ask for no more.
ACCEPTABLE_FACTOR = 30
KEPLERIAN_ORDER = 2  # A guess with no higher harmonic of its first angle lacks its fast modes.
GRID_ERROR = 1e-5  # A guess with a larger error may yet fail, which lattices show more cheaply.
DIVERGENCE_FACTOR = 10  # A grid that is too narrow cannot explain a greater growth of the error.


def correct_guess(
    guess: Torus, memory: float, restart: Folder = None, accuracy: float | None = None
) -> Torus:
    """Return the invariant torus through the state that the guess carries, by Newton's method.

    `accuracy` replaces the usual target, as a fraction of the inner mean motion. Raise NoTorus if
    the iteration gets nowhere near the target.
    """
    fastest = guess.frequency.fastest
    # Every angle of a libration may be slower than the inner planet.
    if guess.model.is_planetary and planetary(guess.model).libration:
        fastest = mean_rates(guess.truncated(1e-5)).mean_motions.max()
    is_wide = guess.dimension >= LATTICE_DIMENSION or prod(guess.grid) > WIDE_GRID
    usual = WIDE_TARGET if is_wide else TARGET
    return through_state(guess, (accuracy or usual) * fastest, memory, restart)


def through_state(torus: Torus, target: float, memory: float, restart: Folder = None) -> Torus:
    """Correct a torus that has a state to about the target error, in float64.

    Lattices find the modes that a guess lacks. With three angles those fill much of their box, so a
    grid takes over from the first lattices.
    """
    slow = slow_mode_tolerance(torus) < FLOAT_ROUNDING * torus.frequency.fastest
    limbs = RESIDUAL_LIMBS if slow and torus.dimension < LATTICE_DIMENSION else None
    fast_orders = torus.modes @ integer_inverse(torus.frame)[0]
    is_dense = abs(fast_orders).max() > KEPLERIAN_ORDER and torus.dimension < LATTICE_DIMENSION
    if torus.model.is_planetary and not is_dense:
        torus = _converge(ConstrainedNewton(target, memory), _in_pair_frame(torus), restart)
        if torus.error < np.inf and not limbs:
            return torus.in_frame(truncation.best_frame(torus, 0))
        torus = _on_first_grid(torus, target)
    return _converge(Newton(target, limbs, memory, from_guess=True), torus, restart)


def _on_first_grid(torus: Torus, target: float) -> Torus:
    """Return the torus in the frame and on the grid for one step, with its error not yet known."""
    error = max(target, sampled_error(torus))
    torus = truncation.adapted(replace(torus, error=error / 30), max(target, error / GAIN), 1.2)
    return replace(torus, error=np.inf)


def _in_pair_frame(torus: Torus) -> Torus:
    """Give each pair of variables an angle of its own, which lattices allow at no cost.

    No short tangent is then computed as a difference of long ones.
    """
    model = planetary(torus.model)
    return torus if model.libration else torus.in_frame(model.pair_frame)


def _converge(newton: Newton | ConstrainedNewton, guess: Torus, restart: Folder) -> Torus:
    """Step until the target is met. A torus that should leave its lattices has no error yet."""
    target = newton.target
    key, is_sparse = (store.fingerprint(guess), target), isinstance(newton, ConstrainedNewton)
    saved_step, saved_best = (Restart(restart, *key, is_sparse, name) for name in ("step", "best"))
    iterate = saved_step.load_iterate() or Iterate(guess)
    best = saved_best.load_iterate()
    try:
        while not iterate.done:
            if is_sparse and guess.dimension < LATTICE_DIMENSION and _must_grow(iterate):
                return iterate.torus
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
        if failure.kind != "memory" or is_sparse:
            raise
        raise _memory_failure(failure, iterate, target, newton.memory) from None
    if not _passes_through_state(iterate.torus, target):
        raise NoTorus("Newton's method found a torus, but could not take it through the state.")
    return iterate.torus


def _must_grow(iterate: Iterate) -> bool:
    """Return whether the error is small, and only the size of the lattices holds it up."""
    if not iterate.history or (last := iterate.history[-1]).action != "widen":
        return False
    is_small = last.error < GRID_ERROR * iterate.torus.frequency.fastest
    return is_small and not is_postponed(iterate.torus, last.octaves)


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
    would not help. But truncation alone can make it rise in the first step.
    """
    torus, errors = iterate.torus, [step.error for step in iterate.history]
    if len(errors) > 2 and errors[-1] > DIVERGENCE_FACTOR * errors[0]:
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
