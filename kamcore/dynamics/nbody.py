"""N-body integrations: long ones with `saba.py`, and exact ones with rebound's IAS15."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import rebound

from kamcore import deadline
from kamcore.dynamics import saba
from kamcore.models.ellipses import Ellipses, Hierarchy, State
from kamcore.models.relativity import add_relativity

# Steps per period of the fastest angular motion. The number is irrational, so that the samples
# are not commensurate with the inner orbit.
STEPS_PER_PASSAGE = 7 + 2**0.5
STRIDES = range(16, 28)  # steps between samples, few enough that the longitudes can be unwrapped


@dataclass(frozen=True)
class Orbit(Hierarchy):
    """The Jacobi elements (samples, n) of an integration, at evenly spaced times.

    The mean longitudes are rates * t + lags, where the lags are continuous. In this form they keep
    their digits over any number of turns. The other elements are those of `Ellipses`.
    """

    times: np.ndarray
    rates: np.ndarray
    lags: np.ndarray
    axes: np.ndarray
    eccentricities: np.ndarray
    tilts: np.ndarray | None = None
    escaped: bool = False  # whether it ends because a planet is no longer bound

    def __getitem__(self, part: slice | np.ndarray) -> "Orbit":
        names = "times", "lags", "axes", "eccentricities", *["tilts"] * (self.tilts is not None)
        return replace(self, **{name: getattr(self, name)[part] for name in names})

    @property
    def duration(self) -> float:
        return self.times[-1] - self.times[0]

    @property
    def inner_orbits(self) -> np.ndarray:
        """The times, in orbits of the inner planet."""
        return self.times * abs(self.rates[0]) / (2 * np.pi)

    @property
    def ellipses(self) -> Ellipses:
        longitudes = np.outer(self.times, self.rates) + self.lags
        elements = self.axes, longitudes, self.eccentricities, self.tilts
        return Ellipses(self.masses, *elements, **self.options)

    def stroboscope(self, period: float) -> tuple[State, np.ndarray]:
        """Return the samples nearest to the multiples of a period, and how early each one is."""
        times = period * np.arange(int(self.duration / period))
        nearest = np.rint(times / self.times[1]).astype(int)
        return self[nearest].ellipses.state(), times - self.times[nearest]


def inner_period(state: State) -> float:
    return 2 * np.pi / state.ellipses().mean_motions[0]


def time_step(state: State) -> float:
    """Return a fraction of 2 pi over the largest angular velocity of a planet at its pericentre."""
    ellipses = state.ellipses()
    e, (inner, outer, *_) = abs(ellipses.eccentricities), ellipses.circular_momenta
    if state.is_spatial and inner < 2 * outer:  # Kozai's cycles reach this eccentricity.
        cosine = np.cos(state.mutual_inclination)
        e[0] = np.sqrt(max(e[0] ** 2, 1 - 5 / 3 * (1 - e[0] ** 2) * cosine**2))
    e = np.minimum(e + np.minimum(0.05, (1 - e) / 4), 0.99)  # The eccentricity may grow.
    fastest = np.max(ellipses.mean_motions * np.sqrt((1 + e) / (1 - e) ** 3))
    return 2 * np.pi / fastest / STEPS_PER_PASSAGE


def integrate(state: State, duration: float, stride: int = STRIDES[0]) -> Orbit:
    """Integrate for about this duration, or until a planet is no longer bound."""
    interval = stride * time_step(state)
    ellipses = _sample(state, stride * np.arange(max(2, round(duration / interval)))).ellipses()
    bound = np.logical_and.accumulate(np.all(abs(ellipses.eccentricities) < 1, axis=1))
    times, rates = interval * np.arange(len(bound)), state.senses * state.ellipses().mean_motions
    lags = np.unwrap(np.nan_to_num(ellipses.longitudes) - np.outer(times, rates), axis=0)
    elements = ellipses.axes, ellipses.eccentricities, ellipses.tilts
    orbit = Orbit(state.masses, times, rates, lags, *elements, not bound[-1], **state.options)
    return orbit[: bound.sum()]


def stroboscope(state: State, duration: float, period: float) -> tuple[State, np.ndarray]:
    """Return the states at the steps nearest to the multiples of a period, and how early each is.

    The step is not adapted to the period, because it would then be in resonance with the orbit.
    """
    step, times = time_step(state), period * np.arange(int(duration / period))
    counts = np.rint(times / step).astype(int)
    states = _sample(state, counts)
    return states, (times - step * counts)[: len(states.positions)]


def least_aliasing_stride(state: State, mean_motions: np.ndarray) -> int:
    """Return the stride that best avoids aliasing a strong line k_i n_i + k_j n_j to a slow one."""
    k = np.mgrid[1:25, -25:25].reshape(2, -1).T
    strength = np.exp(-0.2 * abs(k).sum(axis=1) - abs(k.sum(axis=1)))  # by d'Alembert's rule
    lines = np.array([k @ pair for pair in permutations(mean_motions, 2)])

    def risk(stride: int) -> float:
        turns = lines * stride * time_step(state) / (2 * np.pi)
        aliased = abs(turns) > 0.5
        return np.max(aliased * strength / (abs(turns - turns.round()) + 1e-9))

    return min(STRIDES, key=risk)


def at_times(state: State, times: np.ndarray) -> State:
    """Return the states at the given increasing times, to rounding error, by the adaptive IAS15."""
    simulation = _simulation(state)
    samples = np.empty((len(times), simulation.N, 6))
    for sample, time in zip(samples, times, strict=True):
        deadline.check()
        simulation.integrate(time)
        simulation.serialize_particle_data(xyzvxvyvz=sample)
    relative, axes = samples[:, 1:] - samples[:, :1], state.positions.shape[-1]
    return replace(state, positions=relative[..., :axes], velocities=relative[..., 3 : 3 + axes])


def _sample(state: State, counts: np.ndarray) -> State:
    """Return the states after these numbers of steps. The list ends early if a planet escapes."""
    vectors = saba.samples(state, time_step(state), counts)[..., : state.positions.shape[-1]]
    return replace(state, positions=vectors[:, 0], velocities=vectors[:, 1])


def _simulation(state: State) -> rebound.Simulation:
    simulation = rebound.Simulation()
    simulation.integrator = "ias15"
    simulation.add(m=1)
    for mass, x, v in zip(state.masses, state.positions, state.velocities, strict=True):
        vectors = zip(("x", "y", "z"), x, strict=False), zip(("vx", "vy", "vz"), v, strict=False)
        simulation.add(m=mass, **dict(vectors[0]), **dict(vectors[1]))
    simulation.move_to_com()
    if state.light_speed < np.inf:
        add_relativity(simulation, state.light_speed, state.centre)
    return simulation
