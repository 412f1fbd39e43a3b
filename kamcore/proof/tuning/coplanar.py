"""Embed the torus of a coplanar pair in the problem in space.

A coplanar pair in a tilted plane is coplanar only up to the rounding of its coordinates. So its
exact state is one in space, and a proof must show that its mutual inclination stays small.
"""

from dataclasses import replace

import numpy as np

from kamcore.arithmetic import exact
from kamcore.fourier.grid import Grid
from kamcore.models import Libration, Planets, from_json, planetary
from kamcore.models.bodies import Bodies, reduction
from kamcore.solver.guess_correction import correct_guess
from kamcore.solver.restart import Folder
from kamcore.tapes import in_arb
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import trace
from kamcore.torus.frequency import Frequency
from kamcore.torus.torus import Torus

POINTS = 10  # of the first grid along the new angle
FLOOR = 1e-11  # Smaller terms of the planar torus are left out of the guess.


def in_space(flat: Torus, bodies: Bodies, memory: float, restart: Folder = None) -> Torus:
    """Return the torus of the model in space through the bodies' state, given that of the plane.

    The guess has Z = 0, and v = theta_4 + w(theta). The series w integrates the part of the rate
    of v that does not depend on v.
    """
    model, place = _model_in_space(planetary(flat.model)), flat.place
    assert place
    flat = flat.truncated(FLOOR)
    grid, divisors = Grid(flat.grid), flat.modes @ flat.omega.floats
    q, p = np.split(np.array(flat.states(grid)), 2)
    rates = [evaluate(model.gradient_tape, [*q, v + 0 * q[0], *p, 0 * p[0]]) for v in (0, np.pi)]
    rate = (rates[0][-1] + rates[1][-1]) / 2
    w = grid.series(rate, 0 * rate)[*flat.modes.T] / np.where(divisors, divisors, np.inf)

    def tilt(z: np.ndarray) -> list:
        found = reduction(model, bodies.gm, z.reshape(2, 2, 3))
        return [*found.v, found.Z]

    cos, sin, Z = in_arb.evaluate(trace(tilt, 12), exact.balls(bodies.heliocentric.ravel()))
    v = float(np.arctan2(float(sin), float(cos)))
    angle = v - w @ np.sin(flat.modes @ flat.theta_of(place.angles))
    state = *place.state[:3], v, *place.state[3:], float(Z)
    guess = replace(
        flat,
        model=model,
        frequency=Frequency.from_floats(np.append(flat.frequency.floats, grid.mean(rate))),
        frame=_extended(flat.frame),
        modes=np.pad(flat.modes, [(0, 0), (0, 1)]),
        coefficients=np.vstack([flat.floats, w])[None],
        grid=(*flat.grid, POINTS),
        place=place.model_copy(update={"angles": (*place.angles, angle), "state": state}),
    )
    return correct_guess(guess, memory, restart)


def _model_in_space(flat: Planets) -> Planets:
    winding = tuple(map(tuple, _extended(flat.winding).tolist()))
    libration = Libration(winding, (*map(bool, flat.origins), False))
    return planetary(from_json(flat.to_json() | libration.to_json() | {"inclined": True}))


def _extended(matrix: np.ndarray) -> np.ndarray:
    return np.pad(matrix, (0, 1)) + np.diag([0, 0, 0, 1])
