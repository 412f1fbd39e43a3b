"""The cross-check: compare the motion on a torus with an independent numerical integration."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from kamcore.dynamics import following, nbody
from kamcore.errors import NoTorus
from kamcore.models import planetary
from kamcore.models.ellipses import State
from kamcore.records import Record
from kamcore.solver import scaling
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.means import mean_rates
from kamcore.torus.reference_frame import Agreement
from kamcore.torus.torus import Torus

SAMPLES = 500
# The integration covers PERIODS of the longest orbital period (1200 years for Saturn), but no more
# than MAX_PERIODS of the shortest.
PERIODS, MAX_PERIODS = 40, 2000
SPANS = 100, 1000, 10_000  # in inner orbits, for more than two planets
SHEAR = 1000  # After so many radians, an error in the actions outweighs one in the angles.
MIN_TOLERANCE = 1e-9  # This allows for the rounding of float64.


class CrossCheck(Record):
    """The content of cross_check.json."""

    integrator: str
    distance: float | None  # from the starting point to the system's state, if it has one
    phase: list[float]  # the angles of the starting point on the torus
    longitude: float  # the reference planet's mean longitude there
    largest_difference: float
    relative_difference: float  # for planets, in units of the size of the orbit
    tolerance: float
    agreement: list[Agreement] = []  # for more than two planets: the difference up to some times
    holds: bool
    times: list[float]
    differences: list[list[float]]  # in position, by body and then by time

    def failure(self) -> NoTorus:
        return NoTorus(
            f"The torus that was computed fails its cross-check: an integration by "
            f"{self.integrator} leaves it by {self.relative_difference:.1e}, and its invariance "
            f"error explains only {self.tolerance:.1e}. This is the solver's limit, and a torus "
            "may exist."
        )


class _Deviation(NamedTuple):
    """How far an integrated orbit strays from the orbit on the torus that starts with it."""

    integrator: str
    bias: float  # The integrator's own error is this times the square of the angle covered.
    fastest: float  # the largest mean motion or frequency
    times: np.ndarray
    absolute: np.ndarray  # by time and then by body
    relative: float  # the largest
    phase: np.ndarray
    longitude: float = 0.0
    distance: float | None = None


def compare_with_integration(torus: Torus, given: np.ndarray | None = None) -> CrossCheck:
    """Follow one point both along the torus and by integrating the equations of motion.

    The point is the one nearest to the system's initial condition, or an arbitrary one if the
    system has none. `given` holds the positions and momenta of that initial condition.

    The check holds if the relative difference in position stays below what the invariance error e
    can build up in the time t. That is 10 e t (1 + n t / SHEAR), where n is the largest mean
    motion. The second term allows for the drift of the mean motions.
    """
    if torus.agreement:
        return _from_state(torus)
    torus = scaling.in_unit(torus, torus.model.action_unit(torus.frequency.floats))
    found = _follow_planets(torus, given) if torus.model.is_planetary else _follow_field(torus)
    duration = found.times[-1]
    radians = found.fastest * duration
    accumulated = 10 * torus.error * duration * (1 + radians / SHEAR)
    tolerance = float(max(MIN_TOLERANCE, found.bias * radians**2, accumulated))
    return CrossCheck(
        integrator=found.integrator,
        distance=found.distance,
        phase=found.phase.tolist(),
        longitude=found.longitude,
        largest_difference=float(found.absolute.max()),
        relative_difference=found.relative,
        tolerance=tolerance,
        holds=found.relative <= tolerance,
        times=found.times.tolist(),
        differences=found.absolute.T.tolist(),
    )


def _from_state(torus: Torus) -> CrossCheck:
    """Compare a torus that was fitted to an arc with a far longer run from the system's state.

    Its invariance error would allow almost any difference, so the check holds it to a fixed one
    for `following.ORBITS`, and reports how it grows after that.
    """
    assert torus.place
    orbits = np.unique([np.linspace(0, span, following.SAMPLES + 1) for span in SPANS])
    times = orbits * following.inner_period(torus)
    on_torus, integrated = following.positions(torus, times)
    differences = np.linalg.norm(on_torus - integrated, axis=-1)
    relative = following.relative_differences(on_torus, integrated)
    is_judged = orbits <= following.ORBITS
    return CrossCheck(
        integrator="rebound IAS15",
        distance=torus.place.distance,
        phase=torus.theta_of(torus.place.angles).tolist(),
        longitude=torus.place.hidden[0],
        largest_difference=differences[is_judged].max(),
        relative_difference=relative[is_judged].max(),
        tolerance=following.MAX_DIFFERENCE,
        holds=relative[is_judged].max() <= following.MAX_DIFFERENCE,
        agreement=[Agreement(orbits=n, difference=relative[orbits <= n].max()) for n in SPANS],
        times=times.tolist(),
        differences=differences.T.tolist(),
    )


def _follow_planets(torus: Torus, given: np.ndarray | None) -> _Deviation:
    """Compare the planets' positions with those of an N-body integration."""
    mean_motions = mean_rates(torus).mean_motions
    times = _sample_times(mean_motions)
    phase, longitude, distance = _arbitrary_phase(torus), 0.0, None
    if torus.place:
        phase, (longitude,) = torus.theta_of(torus.place.angles), torus.place.hidden
    x, y = torus.orbit(times, phase, longitude)
    if torus.place and given is not None:
        mirror = np.array([1, 1, np.linalg.det(torus.place.axes)])[: x.shape[-1]]
        distance = float(np.linalg.norm(np.array([x[0], y[0]]) * mirror - given))
    start = State.from_canonical(planetary(torus.model), x[0], y[0])
    integrated = nbody.at_times(start, times).positions
    differences = np.linalg.norm(integrated - x, axis=-1)
    orbit_sizes = np.linalg.norm(integrated, axis=-1).max(axis=0)
    # A moon is integrated far from the barycentre, and its position is rounded accordingly.
    excursion = orbit_sizes @ start.masses / (1 + start.masses.sum()) / orbit_sizes[0]
    return _Deviation(
        integrator="rebound IAS15",
        bias=1e-16 * max(1, excursion),
        fastest=mean_motions.max(),
        times=times,
        absolute=differences,
        relative=float((differences.max(axis=0) / orbit_sizes).max()),
        phase=phase,
        longitude=longitude,
        distance=distance,
    )


def _follow_field(torus: Torus) -> _Deviation:
    """Compare the coordinates q with those of an integration of Hamilton's equations."""

    def field(_: float, state: np.ndarray) -> np.ndarray:
        H_q, H_p = np.split(evaluate(torus.model.gradient_tape, state[:, None])[:, 0], 2)
        return np.append(H_p, -H_q)

    frequencies = abs(torus.frequency.floats)
    times, phase = _sample_times(frequencies), _arbitrary_phase(torus)
    q, p = torus.orbit(times, phase)
    start = np.append(q[0], p[0])
    solution = solve_ivp(field, times[[0, -1]], start, "DOP853", times, rtol=3e-14, atol=1e-14)
    differences = abs(solution.y[: torus.dimension].T - q)
    return _Deviation(
        integrator="scipy DOP853",
        bias=1e-13,
        fastest=frequencies.max(),
        times=times,
        absolute=differences,
        relative=float(differences.max()),
        phase=phase,
    )


def _sample_times(frequencies: np.ndarray) -> np.ndarray:
    duration = 2 * np.pi * min(PERIODS / frequencies.min(), MAX_PERIODS / frequencies.max())
    return np.linspace(0, duration, SAMPLES)


def _arbitrary_phase(torus: Torus) -> np.ndarray:
    return np.arange(1.0, torus.dimension + 1)
