"""The ladder of precisions by which a torus is refined."""

from itertools import count, takewhile
from math import ceil, log10

DIGITS_PER_STEP = 10  # that a correction in float64 can gain


def levels(tolerance: float) -> list[float]:
    """The errors at which a torus is stored. The rungs are fixed, so experiments can share them."""
    rungs = (float(f"1e-{digits}") for digits in count(24, 30))
    return [*takewhile(lambda rung: rung > 1e3 * tolerance, rungs), tolerance]


def milestones(error: float, target: float) -> list[float]:
    """The errors that the steps of a level should leave in turn, but for the last."""
    digits = log10(max(1, error / target)) if error else 0
    steps = ceil(digits / DIGITS_PER_STEP)
    return [target * 10 ** (digits * left / steps) for left in range(steps - 1, 0, -1)]
