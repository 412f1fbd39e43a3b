"""The motion averaged over the mean longitudes, for secular periods beyond an N-body run.

Each pair of planets acts as two rings (Gauss's method). This is of first order in the masses,
and exact in the eccentricities and in the ratio of the axes.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import linear_sum_assignment

from kamcore.dynamics.analysis import mean_motions, window
from kamcore.dynamics.nbody import SHORT_RUN, Orbit, integrate
from kamcore.dynamics.plane import Ellipses, State, clearances, ellipse

RING = np.linspace(0, 2 * np.pi, 48, endpoint=False)  # the quadrature's eccentric longitudes
TOLERANCE = {"rtol": 1e-10, "atol": 1e-12}


def averaged_rates(start: Ellipses, eccentricities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean rates of e exp(i varpi), and of the mean longitudes less the Keplerian ones.

    Gauss's equations for a force f on an ellipse with h = r x v and beta = sqrt(1 - e^2):

        de/dt = -i (f h + v (r x f)) / GM,
        dlambda/dt - n = -2 (r . f) / (n a^2) + (e x de/dt) / (1 + beta).
    """
    a, n = start.axes[:, None], start.mean_motions[:, None]
    points, tangents = ellipse(eccentricities[:, None], RING)
    weights = abs(points) / len(RING)  # dM = (r / a) dE
    r, v = a * points, a * n * tangents / abs(points)
    force = np.zeros_like(r)
    for inner, outer in combinations(range(len(r)), 2):
        # A Jacobi ellipse already feels the inner masses as if they were at its focus.
        tide = _attraction(r[outer] - r[inner][:, None]) - _attraction(r[outer])
        force[inner] += start.masses[outer] * tide @ weights[outer]
        force[outer] -= start.masses[inner] * weights[inner] @ tide
    moment = r.conj() * force
    turning = -1j * (force * (r.conj() * v).imag + v * moment.imag) / (n**2 * a**3)
    change = (weights * turning).sum(axis=1)
    roundness = np.sqrt(1 - abs(eccentricities) ** 2)
    lag = (weights * -2 * moment.real / (n * a**2)).sum(axis=1)
    return change, lag + (eccentricities.conj() * change).imag / (1 + roundness)


def linear_modes(start: Ellipses) -> tuple[np.ndarray, np.ndarray]:
    """The Laplace-Lagrange frequencies g_i, and the matrix from eccentricities to their modes.

    Mode i is the one that has most of its angular momentum deficit in planet i.
    """
    small = 1e-4
    columns = [averaged_rates(start, e + 0j)[0].imag for e in small * np.eye(len(start.masses))]
    root_L = np.sqrt(start.masses * start.mean_motions) * start.axes
    frequencies, vectors = np.linalg.eigh(root_L[:, None] * np.transpose(columns) / small / root_L)
    order = linear_sum_assignment(vectors**2, maximize=True)[1]
    vectors = vectors[:, order] * np.sign(vectors[:, order].diagonal())
    return frequencies[order], vectors.T * root_L


def averaged_orbit(state: State, duration: float) -> Orbit:
    """The averaged orbit of a state, with the mean axes and motions of a short N-body run."""
    exact = integrate(state, SHORT_RUN)
    start = replace(state.ellipses(), axes=window(len(exact.times)) @ exact.axes)
    missing = mean_motions(exact) - mean_motions(_integrate(start, exact.duration))
    return replace(_integrate(start, duration), rates=start.mean_motions + missing)


def _integrate(start: Ellipses, duration: float) -> Orbit:
    def field(_: float, values: np.ndarray) -> np.ndarray:
        return np.concatenate(averaged_rates(start, np.split(values, 2)[0]))

    def crossing(_: float, values: np.ndarray) -> float:
        return clearances(start.axes, np.split(values, 2)[0]).min()

    crossing.terminal = True  # type: ignore[attr-defined]
    initial = np.concatenate([start.eccentricities, start.longitudes])
    solution = solve_ivp(
        field, (0, duration), initial, "DOP853", dense_output=True, events=crossing, **TOLERANCE
    )
    times = np.linspace(0, solution.t[-1], max(4096, 8 * len(solution.t)))
    eccentricities, lags = np.split(solution.sol(times).T, 2, axis=1)
    axes = np.broadcast_to(start.axes, lags.shape)
    return Orbit(start.masses, times, start.mean_motions, lags.real, axes, eccentricities)


def _attraction(separation: np.ndarray) -> np.ndarray:
    return separation / abs(separation) ** 3
