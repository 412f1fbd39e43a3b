"""Enclose the ranges of the orbital elements and separations on a planetary torus.

docs/proof.md derives the bounds under "The ranges of the orbits".
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from math import comb, prod
from typing import NamedTuple

import numpy as np

from kamcore.arithmetic.exact import Arb
from kamcore.models import Planets, planetary
from kamcore.models.ellipses import Shape, shape_tape
from kamcore.models.structure import is_periodic
from kamcore.proof.candidate import Candidate, Strip, Unproved, endpoints, inflated, upper
from kamcore.proof.cover import ALIASING_OVERESTIMATE, Composition, supremum
from kamcore.proof.interpolation import GridValues, enclose_on_grid, sum_aliasing
from kamcore.records import Record
from kamcore.tapes.tape import Op, Tape, Traced, gradient, trace

MOST_POINTS = 1 << 24
ACCURACY = 1e-10  # of K on the grid
SLOPE_OVERESTIMATE = 3  # of the gradient of an output, relative to its largest component
Interval = tuple[float, float]


class Ranges(Record):
    """Bounds for all time, in the model's units. The planets are listed from the star outwards."""

    a: list[Interval]  # of the osculating Jacobi elements
    e: list[Interval]
    mutual_inclination: Interval | None  # in space: over all pairs, in radians
    separation: Interval


class Extremes(NamedTuple):
    """Enclosures of each output of `enclosed_tape`."""

    values: np.ndarray  # (outputs, low or high): intervals that contain it on the real torus K
    sizes: np.ndarray  # bounds on its modulus within the margin of the real torus


@lru_cache(maxsize=2)
def enclosed_tape(model: Planets) -> Tape:
    """Return the tape of the functions whose ranges are enclosed.

    They are 1 / a and e^2 of each planet, the squared separations, and in space the cosines of the
    mutual inclinations. Unlike a, its inverse stays finite on large balls.
    """

    def outputs(z: np.ndarray) -> list[Traced]:
        shape = Shape.of(model, np.array(shape_tape(model).replay(list(z))))
        inverses = [a.recorder.traced[a.a] if a.op == Op.INV else 1 / a for a in shape.a]
        cosines = shape.cos_inclination if model.dimension >= 2 * model.count else []
        return [*inverses, *shape.e_squared, *shape.separation_squared, *cosines]

    return trace(outputs, 2 * model.dimension)


def wide_strip_overestimate(sampled: np.ndarray) -> np.ndarray:
    """Return how far a cover of a wide strip may exceed the sampled size of each output.

    The 1 is added because a small output, such as e^2, is a difference of numbers near 1.
    """
    return ALIASING_OVERESTIMATE**2 * (sampled + 1)


def shape_function(
    candidate: Candidate, strip: Strip, accuracy: float, margin: float = 0
) -> Composition:
    """Return the outputs of `enclosed_tape` as a function of the angles."""
    return Composition(candidate, _tape(candidate), strip, accuracy, margin)


def extremes(
    candidate: Candidate,
    strips: Sequence[Strip],
    sizes: Sequence[np.ndarray],
    grid: tuple[int, ...],
    margin: float,
) -> Extremes:
    """Enclose the range of each output on the real torus K, and bound it within the margin of K.

    An extreme exceeds that of the balls' centres on the grid by at most

        the balls' radius + 2 aliasing + the interpolant's excess between the points.

    `sizes[j]` must bound the outputs on `strips[j]`. See docs/proof.md, "The ranges of the orbits".
    """
    if prod(grid) > MOST_POINTS:
        raise Unproved("it needs too many points")
    factors = [upper(sum_aliasing(0, strip, j, grid[j])) for j, strip in enumerate(strips)]
    found, outputs = [], enclose_on_grid(candidate, _tape(candidate), grid, ACCURACY)
    for values, aliased in zip(outputs, np.array(factors) @ sizes, strict=True):
        gap = Arb(float(inflated(values.radius + 2 * aliased + _excess_between_points(values))))
        found.append(
            (endpoints(values.centres.min() - gap)[0], endpoints(values.centres.max() + gap)[1])
        )
    near = shape_function(candidate, [0] * len(grid), margin, margin)
    return Extremes(
        np.array(found), supremum(near, lambda sampled: ALIASING_OVERESTIMATE * (sampled + 1))
    )


def element_ranges(
    model: Planets, on_torus: Extremes, distance: float, margin: float
) -> Ranges | None:
    """Return ranges that hold on every torus within the distance of K, or None if there are none.

    If |f| <= F within the margin of K, Cauchy's estimate shows that f changes by at most
    F distance / (margin - distance) (docs/proof.md, "The ranges of the orbits").
    """
    if not distance < margin:
        return None
    ratio = distance / (Arb(margin) - distance)
    return widened_ranges(model, on_torus, [size * ratio for size in on_torus.sizes.tolist()])


def changes_in_tube(candidate: Candidate, distance: Sequence[float], accuracy: float) -> np.ndarray:
    """Bound how much each output changes within these distances of the real torus, by its gradient.

    There is one distance for each variable. This is far sharper than Cauchy's estimate.
    """
    tape, count = _tape(candidate), len(distance)
    slopes = trace(lambda z: [gradient(output, z) for output in tape.replay([*z])], count)

    def overestimate(sampled: np.ndarray) -> np.ndarray:
        return np.repeat(SLOPE_OVERESTIMATE * (sampled.reshape(-1, count).max(axis=1) + 1), count)

    function = Composition(candidate, slopes, [0] * (count // 2), accuracy, np.array(distance))
    return inflated(supremum(function, overestimate).reshape(-1, count) @ distance)


def widened_ranges(model: Planets, on_torus: Extremes, changes: Sequence[Arb]) -> Ranges | None:
    """Return the ranges that hold if each output changes by at most this much from K, or None."""
    widened = [
        (endpoints(low - change)[0], endpoints(high + change)[1])
        for (low, high), change in zip(on_torus.values.tolist(), changes, strict=True)
    ]
    n = model.count
    inverses, e_squared, squares, cosines = np.split(widened, np.cumsum([n, n, comb(n, 2)]))
    if not inverses.min() > 0:
        return None
    return Ranges(
        a=[(endpoints(1 / Arb(high))[0], endpoints(1 / Arb(low))[1]) for low, high in inverses],
        e=list(map(_roots, e_squared)),
        mutual_inclination=_angles(cosines) if len(cosines) else None,
        separation=_roots(squares),
    )


def _tape(candidate: Candidate) -> Tape:
    if not candidate.torus.model.is_planetary:
        raise Unproved("only planets have orbital elements")
    if not is_periodic(
        tape := enclosed_tape(planetary(candidate.torus.model)), candidate.torus.model
    ):
        raise Unproved("the elements are not periodic in the angles")
    return tape


def _angles(cosines: np.ndarray) -> Interval:
    """Return an interval that contains the arc cosines of all these intervals."""
    least, most = (Arb(np.clip(x, -1, 1)).acos() for x in (cosines.max(), cosines.min()))
    return max(0, endpoints(least)[0]), endpoints(most)[1]


def _excess_between_points(values: GridValues) -> float:
    """Bound how far an extreme of the interpolant P exceeds its values on the grid.

    The gradient vanishes at the extreme, so Taylor's formula gives
    sum_m |P_m| (pi sum_j |m_j| / n_j)^2 / 2 at the nearest point of the grid.
    """
    total = squares = 0.0
    for modes, sizes in values.transform_sizes():
        turns = reduce(np.add.outer, map(np.divide, map(abs, modes), values.centres.shape))
        weights = 4.94 * turns * turns  # above pi^2 / 2
        total, squares = total + (weights * sizes).sum(), squares + (weights * weights).sum()
    return total + np.sqrt(squares) * values.rms_radius


def _roots(squares: np.ndarray) -> Interval:
    """Return an interval that contains the square roots of all these intervals."""
    least, most = (Arb(max(0.0, square)).sqrt() for square in (squares.min(), squares.max()))
    return max(0, endpoints(least)[0]), endpoints(most)[1]
