"""Bring a torus onto the user's exact masses and state, beyond the digits of float64."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kamcore.arithmetic import exact
from kamcore.models import planetary
from kamcore.models.bodies import Bodies
from kamcore.models.model import decimal
from kamcore.proof.stability.initial_box import box_of_states, enclose_box, moduli
from kamcore.proof.stability.parameters import MOST_LEADING_MODES
from kamcore.solver.initial_condition import StateConstraint, located, point_and_tangent
from kamcore.torus import geometry
from kamcore.torus.torus import Torus

PLACES = 34  # the decimal places of an angle, and of the speed of light
SMALL_TERMS_ERROR = 1e-13  # of the terms of K that are summed in floats, relative to their sizes
# The lemmas divide the invariance error by small divisors, and take the state's distance as it is.
# So a distance of this multiple of the error does not matter, unless a heavy body makes the
# torus large.
NEGLIGIBLE = 10


class NearestPoint(NamedTuple):
    """The point of a torus that is nearest to the exact state."""

    angles: tuple[Decimal, ...]
    leading_modes: int  # that must be summed in Arb there
    constraint: StateConstraint  # that would move the torus onto the state


def with_exact_masses(torus: Torus, bodies: Bodies) -> Torus:
    """Return the torus as an approximate one of the model with the bodies' own masses and c."""
    model = planetary(torus.model)
    model = replace(model, masses=tuple(ratio / model.mu for ratio in bodies.mass_ratios))
    if bodies.light_speed:
        assert torus.place
        speed = enclose_box(model, bodies, 0, exact.balls(np.array(torus.place.state))).speed
        light_speed = round(Fraction(bodies.light_speed) / exact.rational(speed), PLACES)
        model = replace(model, light_speed=light_speed)
    return replace(torus, model=model)


def nearest_point(torus: Torus, bodies: Bodies, error: float) -> NearestPoint:
    """Find the nearest point by one Gauss-Newton step from the one that float64 gives.

    An offset asks for no move if it is negligible beside this invariance error, or mere rounding.
    """
    place, accuracy = located(torus).place, NEGLIGIBLE * error / torus.frequency.fastest
    assert place
    theta, sizes = torus.theta_of(place.angles), np.sort(abs(torus.floats).max(axis=0))
    accuracy /= max(1, abs(torus.floats[:, torus.modes.any(axis=1)]).max()) ** 2
    needed = len(sizes) - np.searchsorted(sizes.cumsum(), accuracy / SMALL_TERMS_ERROR)
    leading = int(np.clip(needed, 1, MOST_LEADING_MODES))
    offset = box_of_states(torus, bodies, 0, list(map(Decimal, theta)), leading).offset
    difference, tangent = offset.astype(float), point_and_tangent(torus, theta)[1]
    step = np.linalg.lstsq(tangent, difference)[0]
    angles = (round(Fraction(a) + Fraction(b), PLACES) for a, b in zip(theta, step, strict=True))
    difference -= tangent @ step
    difference *= abs(difference).max() > max(accuracy, moduli(offset - offset.astype(float)).max())
    constraint = StateConstraint(theta, -geometry.symplectic(difference) @ tangent)
    return NearestPoint(tuple(Decimal(decimal(angle)) for angle in angles), leading, constraint)
