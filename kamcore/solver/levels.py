"""The ladder of precisions by which a torus is refined."""

from itertools import count, takewhile


def levels(tolerance: float) -> list[float]:
    """The errors to reach in turn. The rungs are fixed, so that experiments can share them.

    Each is near enough to the last for its spectrum to predict the next grid.
    """
    rungs = (float(f"1e-{digits}") for digits in count(24, 16))
    return [*takewhile(lambda rung: rung > 1e3 * tolerance, rungs), tolerance]
