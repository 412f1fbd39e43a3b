"""The motion averaged over the mean longitudes, for secular periods too long for an N-body run.

Each pair of planets interacts as two massive rings (Gauss's method). This is of first order in the
perturbation, and exact in the masses, eccentricities, inclinations and ratios of the axes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import linear_sum_assignment

from kamcore import deadline
from kamcore.arithmetic.compiling import compiled, helper
from kamcore.dynamics.frequency_analysis import mean_motions, sin8_window, trend
from kamcore.dynamics.nbody import Orbit
from kamcore.models import relativity
from kamcore.models.ellipses import Ellipses, clearances

NOTICEABLE_CHANGE = 0.01  # Relativity is included if it changes a secular rate by this fraction.
LARGEST_FAST_TERM = 0.01  # of an eccentricity, which is otherwise about the largest mass
# The quadrature over an ellipse errs by about (inner apocentre / outer pericentre)^points.
FEWEST_POINTS, MOST_POINTS, QUADRATURE_ERROR = 16, 64, 1e-10
TOLERANCE = {"rtol": 1e-9, "atol": 1e-11}


def averaged_rates(start: Ellipses) -> np.ndarray:
    """Return the averaged rates (3, n) of the eccentricities, the tilts and the mean longitudes.

    The last are given without the Keplerian mean motions.
    """
    return _field(start)(0, _elements(start, start.longitudes).ravel()).reshape(3, -1)


def _field(start: Ellipses) -> Callable[[float, np.ndarray], np.ndarray]:
    """Return the averaged equations. The elements of a retrograde orbit run backwards in time."""
    senses, forces = np.tile(start.senses, 3), _relativistic_forces(start)
    e = abs(start.eccentricities[1:])
    # An eccentric outer ellipse adds a pole at the complex anomaly at which its r vanishes.
    ratio = max(
        *2 * start.axes[:-1] / (start.axes[1:] * (1 - e)), *1.3 * e / (1 + (1 - e**2) ** 0.5)
    )
    needed = np.log(QUADRATURE_ERROR) / np.log(min(ratio, 0.99))
    count = 8 * int(np.ceil(np.clip(needed, FEWEST_POINTS, MOST_POINTS) / 8))

    def field(_: float, values: np.ndarray) -> np.ndarray:
        deadline.check()
        return senses * _rates(values, start.masses, start.axes, forces, count)

    return field


def _relativistic_forces(start: Ellipses) -> np.ndarray:
    """Return for each orbit the k of the acceleration -k r / |r|^4 that relativity gives it.

    Each term of the potential counts for the outermost orbit that its vector depends on.
    """
    weights, vectors = relativity.terms(start.masses, start.centre)
    orbits = [np.flatnonzero(row)[-1] for row in vectors[:, 1:]]
    return (
        6 * np.bincount(orbits, weights, len(weights)) / start.reduced_masses / start.light_speed**2
    )


def linear_modes(start: Ellipses) -> tuple[np.ndarray, np.ndarray]:
    """Return the Laplace-Lagrange frequencies g_i, and the matrix from eccentricities to modes.

    Mode i is the one that has most of its angular momentum deficit in planet i. The relativistic
    precession, about 3 n GM / (c^2 a (1 - e^2)), is taken at the planets' own eccentricities.
    """
    small, newtonian = 1e-4, replace(start, tilts=None, light_speed=np.inf)
    columns = [
        averaged_rates(replace(newtonian, eccentricities=e))[0].imag
        for e in small * np.eye(len(start.masses))
    ]
    parameters = start.axes * (1 - abs(start.eccentricities) ** 2)
    relativistic = _relativistic_forces(start) * start.mean_motions / (2 * start.gm * parameters)
    root_L = np.sqrt(start.circular_momenta)
    matrix = root_L[:, None] * np.transpose(columns) / small / root_L
    matrix += np.diag(start.senses * relativistic)
    frequencies, vectors = map(np.real, np.linalg.eig(matrix))
    order = linear_sum_assignment(vectors**2, maximize=True)[1]
    vectors = vectors[:, order] * np.sign(vectors[:, order].diagonal())
    return frequencies[order], np.linalg.inv(vectors) * root_L


def relativity_matters(start: Ellipses) -> bool:
    """Return whether relativity changes a Laplace-Lagrange frequency by over 1 %."""
    without, including = linear_modes(replace(start, light_speed=np.inf))[0], linear_modes(start)[0]
    return bool(np.any(abs(including - without) > NOTICEABLE_CHANGE * abs(without)))


def mean_ellipses(short_run: Orbit) -> Ellipses:
    """Return the mean elements: the ellipses whose averaged orbit follows a short N-body run."""
    axes = sin8_window(len(short_run.times)) @ short_run.axes
    observed = _initial_elements(short_run)
    start = _ellipses(short_run, axes, observed)
    # A straight-line fit misses the curvature of the secular motion. The same fit to the averaged
    # orbit shows that bias, which is then subtracted.
    return _ellipses(
        short_run, axes, 2 * observed - _initial_elements(_integrate(start, short_run.duration))
    )


def _initial_elements(orbit: Orbit) -> np.ndarray:
    """Return the elements at t = 0, from straight lines that are fitted to the whole orbit."""
    return np.array(
        [trend(orbit.times, values)[1] for values in _elements(orbit.ellipses, orbit.lags)]
    )


def _ellipses(like: Orbit, axes: np.ndarray, elements: np.ndarray) -> Ellipses:
    """Return ellipses with these elements, referred to their own invariable plane."""
    eccentricities, tilts, longitudes = elements
    coplanar = Ellipses(like.masses, axes, longitudes.real, eccentricities, None, **like.options)
    if like.tilts is None:
        return coplanar
    beta = np.sqrt(1 - abs(eccentricities) ** 2)
    inner, outer = coplanar.senses * coplanar.circular_momenta * beta
    # This is the mutual tilt, tan(I / 2) exp(i node).
    apart = (tilts[0] - tilts[1]) / (1 + tilts[0] * tilts[1].conjugate())
    first = np.angle(inner + outer * np.exp(2j * np.arctan(abs(apart))))
    halves = np.array([first / 2, first / 2 - np.arctan(abs(apart))])
    return replace(coplanar, tilts=np.tan(halves) * apart / abs(apart))


def averaged_orbit(short_run: Orbit, duration: float) -> Orbit:
    """Return the averaged orbit that continues a short N-body run, with that run's mean motions."""
    start = mean_ellipses(short_run)
    missing = mean_motions(short_run) - mean_motions(_integrate(start, short_run.duration))
    return replace(_integrate(start, duration), rates=start.senses * start.mean_motions + missing)


def disagreement(short_run: Orbit) -> float:
    """Return the fraction of the run's drift in eccentricity that averaging does not explain."""
    start = mean_ellipses(short_run)
    averaged = _integrate(start, short_run.duration)
    drifts = [trend(orbit.times, orbit.eccentricities)[0] for orbit in (short_run, averaged)]
    linear, to_modes = linear_modes(start)
    scale = np.maximum(abs(to_modes @ drifts[1]), abs(linear * (to_modes @ start.eccentricities)))
    # The drift of a mode that is weaker than the fast terms cannot be measured, and hardly matters.
    fast = min(start.masses.max(), LARGEST_FAST_TERM)
    scale = np.maximum(scale, abs(linear * to_modes.diagonal()) * fast)
    return float(np.max(abs(to_modes @ (drifts[0] - drifts[1])) / scale))


def departure(start: Ellipses, change: float, turns: float) -> float:
    """Return how far a relative change of the eccentricities moves them in the averaged orbit.

    The orbit lasts for so many turns of the fastest linear mode.
    """
    duration = turns * 2 * np.pi / abs(linear_modes(start)[0]).max()
    neighbour = replace(start, eccentricities=start.eccentricities * (1 + change))
    ends = [_integrate(ellipses, duration).eccentricities[-1] for ellipses in (start, neighbour)]
    return float(abs(ends[0] - ends[1]).max())


def _elements(ellipses: Ellipses, lags: np.ndarray) -> np.ndarray:
    tilts = 0 * lags if ellipses.tilts is None else ellipses.tilts
    return np.array([ellipses.eccentricities, tilts, lags], complex)


def _integrate(start: Ellipses, duration: float) -> Orbit:
    """Integrate the averaged equations for this duration, or until two ellipses cross."""

    def crossing(_: float, values: np.ndarray) -> float:
        return clearances(start.axes, values[: len(start.axes)]).min()

    crossing.terminal = True  # type: ignore[attr-defined]
    initial = _elements(start, start.longitudes).ravel()
    solution = solve_ivp(
        _field(start),
        (0, duration),
        initial,
        "DOP853",
        dense_output=True,
        events=crossing,
        **TOLERANCE,
    )
    times = np.linspace(0, solution.t[-1], max(2048, 8 * len(solution.t)))
    eccentricities, tilts, lags = np.split(solution.sol(times).T, 3, axis=1)
    elements = np.broadcast_to(start.axes, lags.shape), eccentricities
    return Orbit(
        start.masses,
        times,
        start.senses * start.mean_motions,
        lags.real,
        *elements,
        None if start.tilts is None else tilts,
        **start.options,
    )


@compiled
def _rates(
    values: np.ndarray, masses: np.ndarray, axes: np.ndarray, k_gr: np.ndarray, count: int
) -> np.ndarray:
    """Average Gauss's equations over `count` points of each ellipse.

    The force has the part f in the plane of the ellipse and w across it. With h = r x v, beta =
    sqrt(1 - e^2), and the tilt t that keeps the origin of the longitudes,

        dt/dt = w r (1 + |t|^2) / (2 h),               spin = w Im(r conj(t)) / h,
        de/dt = -i (f h + v (r x f)) / GM + i spin e,
        dlambda/dt - n = -2 (r . f) / (n a^2) + (e x de/dt) / (1 + beta) + beta spin.

    The force is that of the other rings, plus that of `_relativistic_forces`.
    """
    n = len(masses)
    e, tilts, gm = values[:n], values[n : 2 * n], 1 + np.cumsum(masses)
    r, v = np.empty((n, count), np.complex128), np.empty((n, count), np.complex128)
    points, weights = np.empty((n, 3, count)), np.empty((n, count))
    beta = np.sqrt(1 - np.abs(e) ** 2)
    for i in range(n):
        flattening = 1j * e[i] / (1 + beta[i])
        for k in range(count):
            circle = np.exp(2j * np.pi * k / count)
            anomaly = e[i].conjugate() * circle
            weights[i, k] = (1 - anomaly.real) / count  # dM = (r / a) dE
            r[i, k] = axes[i] * (circle - e[i] - flattening * anomaly.imag)
            speed = np.sqrt(gm[i] / axes[i]) / (1 - anomaly.real)
            v[i, k] = speed * (1j * circle - flattening * anomaly.real)
            height = 2 * (r[i, k] * tilts[i].conjugate()).imag / (1 + abs(tilts[i]) ** 2)
            horizontal = r[i, k] - 1j * tilts[i] * height
            points[i, 0, k], points[i, 1, k] = horizontal.real, horizontal.imag
            points[i, 2, k] = height
    forces = _forces(points, weights, masses)
    rates = np.zeros(3 * n, np.complex128)
    for i in range(n):
        t, h, lag = tilts[i], np.sqrt(gm[i] * axes[i]) * beta[i], 0.0
        for k in range(count):
            horizontal, up = complex(forces[i, 0, k], forces[i, 1, k]), forces[i, 2, k]
            w = ((1 - abs(t) ** 2) * up - 2 * (horizontal * t.conjugate()).imag) / (1 + abs(t) ** 2)
            f = horizontal + 1j * t * (up + w) - k_gr[i] * r[i, k] / abs(r[i, k]) ** 4
            moment, spin = r[i, k].conjugate() * f, w * (r[i, k] * t.conjugate()).imag / h
            turning = -1j * (f * h + v[i, k] * moment.imag) / gm[i] + 1j * spin * e[i]
            rates[i] += weights[i, k] * turning
            rates[n + i] += weights[i, k] * w * r[i, k] * (1 + abs(t) ** 2) / (2 * h)
            lag += weights[i, k] * beta[i] * (spin - 2 * moment.real / h)
        rates[2 * n + i] = lag + (e[i].conjugate() * rates[i]).imag / (1 + beta[i])
    return rates


@helper
def _forces(points: np.ndarray, weights: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return the acceleration (n, 3, count) of each point of each ring by the other rings."""
    count, gm = points.shape[2], 1 + np.cumsum(masses)
    forces, tides = np.zeros_like(points), np.empty((3, count))
    for outer in range(len(masses)):
        far = points[outer]
        # A Jacobi ellipse already includes the inner masses, as if they were at its focus.
        focal = far * (far * far).sum(axis=0) ** -1.5
        for inner in range(outer):
            share = masses[inner] / gm[inner]
            # The inner ellipse joins two bodies, which lie on either side of their centre of mass.
            for sign, offset in (1, 1 - share), (-1, -share):
                mass = (1 - abs(offset)) * gm[inner] * gm[outer] / gm[outer - 1]
                for k in range(count):
                    near = points[inner, :, k]
                    u, v, w = offset * near[0], offset * near[1], offset * near[2]
                    for j in range(count):
                        x, y, z = far[0, j] - u, far[1, j] - v, far[2, j] - w
                        square = x * x + y * y + z * z
                        cube = 1 / (square * np.sqrt(square))
                        tides[0, j], tides[1, j] = x * cube - focal[0, j], y * cube - focal[1, j]
                        tides[2, j] = z * cube - focal[2, j]
                    for axis in range(3):
                        total = 0.0
                        for j in range(count):
                            total += weights[outer, j] * tides[axis, j]
                            forces[outer, axis, j] -= mass * weights[inner, k] * tides[axis, j]
                        forces[inner, axis, k] += sign * masses[outer] * total
    return forces
