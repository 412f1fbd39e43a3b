"""Planar N-body integration, with rebound."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import rebound

from kamcore.dynamics.plane import Ellipses, State

STEPS_PER_PASSAGE = 7 + 2**0.5  # irrational, so that the samples do not beat with the inner orbit
STRIDES = range(16, 28)  # steps between samples: few enough orbits to count the turns
SHORT_RUN = 200_000  # steps: half a second


@dataclass(frozen=True)
class Orbit:
    """Jacobi elements (samples, n) at evenly spaced times.

    The mean longitudes are rates * t + lags, with continuous lags: so they keep their digits
    over any number of turns.
    """

    masses: np.ndarray
    times: np.ndarray
    rates: np.ndarray
    lags: np.ndarray
    axes: np.ndarray
    eccentricities: np.ndarray
    escaped: bool = False  # whether it ends because a planet is no longer bound

    def __getitem__(self, part: slice) -> "Orbit":
        series = self.lags[part], self.axes[part], self.eccentricities[part]
        return Orbit(self.masses, self.times[part], self.rates, *series)

    @property
    def duration(self) -> float:
        return self.times[-1] - self.times[0]

    @property
    def initial(self) -> Ellipses:
        return Ellipses(self.masses, self.axes[0], self.lags[0], self.eccentricities[0])

    @property
    def ellipses(self) -> Ellipses:
        longitudes = np.outer(self.times, self.rates) + self.lags
        return Ellipses(self.masses, self.axes, longitudes, self.eccentricities)


def time_step(state: State) -> float:
    """A fraction of the period of the circular orbit that turns as fast as any planet does."""
    ellipses = state.ellipses()
    e = np.minimum(abs(ellipses.eccentricities) + 0.05, 0.99)  # with room to grow
    fastest = np.max(ellipses.mean_motions * np.sqrt((1 + e) / (1 - e) ** 3))
    return 2 * np.pi / fastest / STEPS_PER_PASSAGE


def integrate(state: State, steps: int, stride: int = STRIDES[-1]) -> Orbit:
    """The orbit over about that many steps, or until a planet is no longer bound."""
    counts = np.arange(0, steps, stride)
    ellipses = at_steps(state, counts).ellipses()
    bound = np.logical_and.accumulate(np.all(abs(ellipses.eccentricities) < 1, axis=1))
    times = counts[bound] * time_step(state)
    rates = state.ellipses().mean_motions
    lags = np.unwrap(ellipses.longitudes[bound] - np.outer(times, rates), axis=0)
    axes, eccentricities = ellipses.axes[bound], ellipses.eccentricities[bound]
    return Orbit(state.masses, times, rates, lags, axes, eccentricities, not bound[-1])


def quiet_stride(state: State, mean_motions: np.ndarray) -> int:
    """The stride whose samples alias no strong line k_i n_i + k_j n_j to a slow one."""
    k = np.mgrid[1:25, -25:25].reshape(2, -1).T
    strength = np.exp(-0.2 * abs(k).sum(axis=1) - abs(k.sum(axis=1)))  # by d'Alembert's rule
    lines = np.array([k @ pair for pair in permutations(mean_motions, 2)])

    def risk(stride: int) -> float:
        turns = lines * stride * time_step(state) / (2 * np.pi)
        aliased = abs(turns) > 0.5
        return np.max(aliased * strength / (abs(turns - turns.round()) + 1e-9))

    return min(STRIDES, key=risk)


def at_steps(state: State, counts: np.ndarray) -> State:
    """The states after the given rising numbers of steps of the symplectic SABA(10, 6, 4)."""
    simulation = _simulation(state, "saba")
    simulation.integrator.safe_mode = 0
    simulation.dt = time_step(state)
    samples = np.empty((len(counts), simulation.N, 6))
    for sample, steps in zip(samples, np.diff(counts, prepend=0).tolist(), strict=True):
        simulation.steps(steps)
        simulation.synchronize()
        simulation.serialize_particle_data(xyzvxvyvz=sample)
    return _heliocentric(state.masses, samples)


def at_times(state: State, times: np.ndarray) -> State:
    """The states at the given rising times, to rounding error, by the adaptive IAS15."""
    simulation = _simulation(state, "ias15")
    samples = np.empty((len(times), simulation.N, 6))
    for sample, time in zip(samples, times, strict=True):
        simulation.integrate(time)
        simulation.serialize_particle_data(xyzvxvyvz=sample)
    return _heliocentric(state.masses, samples)


def _simulation(state: State, integrator: str) -> rebound.Simulation:
    simulation = rebound.Simulation()
    simulation.integrator = integrator
    simulation.add(m=1)
    for mass, x, v in zip(state.masses, state.positions, state.velocities, strict=True):
        simulation.add(m=mass, x=x.real, y=x.imag, vx=v.real, vy=v.imag)
    simulation.move_to_com()
    return simulation


def _heliocentric(masses: np.ndarray, samples: np.ndarray) -> State:
    relative = samples[:, 1:] - samples[:, :1]
    return State(masses, relative[..., :2] @ [1, 1j], relative[..., 3:5] @ [1, 1j])
