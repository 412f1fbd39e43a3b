"""Enclose a box of the user's Cartesian states in the chart, relative to a point of the torus.

See docs/stability-theorem.md, "The initial box".
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from flint import arb

from kamcore import parallel
from kamcore.arithmetic import exact
from kamcore.arithmetic.balls import SLACK
from kamcore.arithmetic.exact import Arb, ball, balls, quickly
from kamcore.models import Planets, planetary
from kamcore.models.bodies import Bodies, reduction, times
from kamcore.proof.candidate import Unproved, four_digits_above, inflated, upper
from kamcore.tapes import in_arb
from kamcore.tapes.tape import Tape, gradient, trace
from kamcore.torus.torus import Torus

BLOCK = 32  # So many terms are added in floats, and the sums of the blocks are added exactly.


class ChartBox(NamedTuple):
    """Balls that contain these quantities for every state of the box."""

    offset: np.ndarray  # the state less the point of the torus, up to whole turns of its angles
    speed: Arb  # the model's unit of velocity, in the user's units
    length: Arb  # and its unit of length


def half_widths(bodies: Bodies, within: float) -> np.ndarray:
    """Return the half-width of the box in each entry of `Bodies.heliocentric`.

    The box of a planar system lies in its plane, which must be normal to a coordinate axis.
    """
    is_used = (bodies.heliocentric != 0).any(axis=(0, 1))
    if within and bodies.is_planar and is_used.all():
        raise Unproved("a box around a coplanar state needs its orbits in a plane such as z = 0")
    widths = np.vectorize(four_digits_above)(inflated(within * bodies.orbit_scales))
    return np.multiply.outer(widths, is_used)


@quickly
def enclose_box(model: Planets, bodies: Bodies, within: float, point: np.ndarray) -> ChartBox:
    """Enclose the box of states in the chart, given balls (2d,) for a point of the torus.

    The values at the centre are widened by the mean value theorem, which loses far less than the
    evaluation of the same formulas on the whole box.
    """
    if model.count != 2:
        raise Unproved("stability is proved only for three bodies")
    if model.mass_ratios.tolist() != bodies.mass_ratios:
        raise Unproved("the torus is that of other masses")
    if not (model.is_spatial or bodies.is_planar):
        raise Unproved("the torus is one of the plane, and the state is not exactly in a plane")
    gm, widths = bodies.gm, half_widths(bodies, within).ravel()
    values, slopes = _chart_tapes(model, gm)
    centre = balls(bodies.heliocentric.ravel())
    box = centre + np.array([Arb(0, width) for width in widths])
    found = in_arb.evaluate(values, [*centre, *point])
    if within:
        spread = abs(in_arb.evaluate(slopes, [*box, *point]).reshape(len(found), -1)) @ widths
        found += np.array([Arb(0, each.upper()) for each in spread])
    offset, (speed, *positive) = np.split(found, [len(point)])
    if not (all(each.is_finite() for each in found) and all(x > 0 for x in (speed, *positive))):
        raise Unproved("the box of states is too large, or too far from the torus")
    for j in np.flatnonzero(model.winding.any(axis=1)):
        offset[j] = offset[j].atan()
    return ChartBox(offset, speed, ball(gm) / speed**2)


@lru_cache(maxsize=2)
def _chart_tapes(model: Planets, gm: Fraction) -> tuple[Tape, Tape]:
    """Return the tapes of `_outputs`, and of their gradients by the Cartesian state."""
    inputs = 12 + 2 * model.dimension
    values = trace(lambda z: _outputs(model, gm, z[:12].reshape(2, 2, 3), z[12:]), inputs)
    return values, trace(lambda z: [gradient(f, z[:12]) for f in values.replay([*z])], inputs)


def _outputs(model: Planets, gm: Fraction, heliocentric: np.ndarray, point: np.ndarray) -> list:
    """Return the offset, the unit of velocity, and numbers that must be positive.

    For an angle the offset is given by its tangent, and its cosine must be positive.
    """
    found, spatial = reduction(model, gm, heliocentric), model.is_spatial
    offset = np.array([0, *found.q, *[0] * spatial, found.Lambda, *found.p, *[found.Z] * spatial])
    offset, positive = offset - point, [found.alignment + spatial, found.excess]
    for j, turn in zip(
        np.flatnonzero(model.winding.any(axis=1)), (found.psi, found.v), strict=False
    ):
        cos, sin = times(turn, [point[j].cos(), -point[j].sin()]) * (-1 if model.origins[j] else 1)
        offset[j] = sin / cos
        positive.append(cos)
    return [*offset, found.speed, *positive]


@quickly
def enclose_point(torus: Torus, angles: Sequence[Decimal], leading_modes: int) -> np.ndarray:
    """Return balls (2d,) that contain K at these angles of its frame.

    The largest terms are summed in Arb, and the others in floats.
    """
    theta, (limbs, d, count) = (
        balls(np.array(list(map(Fraction, angles)))),
        torus.coefficients.shape,
    )
    sizes = abs(torus.floats).max(axis=0)
    leading = np.argpartition(sizes, -min(leading_modes, count))[-leading_modes:]
    phases = exact.product(torus.modes[leading], theta[:, None])[:, 0]
    waves = np.array([arb.sin_cos(phase) for phase in phases])
    sums = sum(exact.product(limb[:, leading], waves) for limb in torus.coefficients)

    is_small = np.ones(count, bool)
    is_small[leading] = False
    tables = [_powers(angle, most) for angle, most in zip(theta, torus.extent, strict=True)]

    def small_terms(piece: slice) -> np.ndarray:
        wave = reduce(np.multiply, map(np.take, tables, torus.modes[piece].T))
        parts = torus.coefficients[..., piece] * is_small[piece]
        terms = parts.sum(axis=0)[:, None] * np.array([wave.imag, wave.real])
        blocks = np.add.reduceat(terms, np.arange(0, len(wave), BLOCK), axis=-1)
        totals = np.reshape([math.fsum(row) for row in blocks.reshape(2 * d, -1).tolist()], (d, 2))
        return np.column_stack([totals, abs(parts).sum(axis=(0, 2))])

    small = np.array(parallel.each(small_terms, parallel.pieces(count, 1 << 16)))
    errors = inflated(small[..., 2].sum(axis=0) * ((limbs + d + 2) * SLACK))
    sums = sums + balls(small[..., :2]).sum(axis=0) + [[Arb(0, error)] for error in errors]
    return np.concatenate([sums[:, 0] + torus.winding.astype(object) @ theta, sums[:, 1]])


def _powers(angle: Arb, most: int) -> np.ndarray:
    """Return exp(i m angle) for |m| <= most, at the index m, each to within `SLACK` / 4."""
    phases = [angle * m for m in (*range(most + 1), *range(-most, 0))]
    parts = [(phase.cos(), phase.sin()) for phase in phases]
    if not all(part.rad() < 2.0**-60 for pair in parts for part in pair):
        raise Unproved("an angle of the point on the torus is too large")
    return np.array([complex(float(cos), float(sin)) for cos, sin in parts])


def box_of_states(
    torus: Torus, bodies: Bodies, within: float, angles: Sequence[Decimal], leading_modes: int
) -> ChartBox:
    """Enclose the box of states relative to the point of the torus at these angles."""
    point = enclose_point(torus, angles, leading_modes)
    return enclose_box(planetary(torus.model), bodies, within, point)


def moduli(values: np.ndarray) -> np.ndarray:
    """Return floats that bound the moduli of these balls."""
    return np.array([upper(abs(value)) for value in values])
