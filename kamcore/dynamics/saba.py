"""The symplectic integrator SABA(10, 6, 4) of Blanes et al. 2013, in Jacobi's vectors.

It alternates drifts along the ellipses with kicks by the rest of the potential. The steps are a
small part of an orbit, so Kepler's equation needs only short series, and no trigonometry.
"""

from itertools import combinations
from math import factorial

import numpy as np

from kamcore import deadline
from kamcore.arithmetic.compiling import compiled, inline
from kamcore.models import jacobi, relativity
from kamcore.models.ellipses import State

_DRIFTS = 0.03809449742241219546, 0.14529871611691374929, 0.20762769572554125072
_KICKS = 0.09585888083707521061, 0.20444615314299878068, 0.21707034797899110171
DRIFTS = np.array([*_DRIFTS, 0.43590970365152615922, -0.65386122583278670938])
KICKS = np.array([*_KICKS, -0.01737538195906509301])
DRIFTS, KICKS = np.append(DRIFTS, DRIFTS[-2::-1]), np.append(KICKS, KICKS[::-1])
# The series of Stumpff's functions c_2 and c_3. They are exact for arcs of up to a radian.
C2, C3 = (tuple((-1) ** k / factorial(2 * k + n) for k in range(8)) for n in (2, 3))
CONVERGED = 1e-6  # Halley's method errs by the cube of its last relative step.
BATCH = 4096  # samples between checks for an escaped planet


def samples(state: State, step: float, counts: np.ndarray) -> np.ndarray:
    """Return the heliocentric positions and velocities (samples, 2, n, 3) after so many steps.

    The list ends early if a planet escapes.
    """
    vectors, terms = np.zeros((2, len(state.masses), 3)), _terms(state)
    vectors[..., : state.positions.shape[-1]] = state.jacobi
    batches = []
    for steps in np.split(np.diff(counts, prepend=0), range(BATCH, len(counts), BATCH)):
        deadline.check()
        batches.append(np.empty((len(steps), *vectors.shape)))
        _integrate(vectors, state.gm, *terms, step, steps, batches[-1])
        distances, speeds = np.linalg.norm(vectors, axis=-1)
        if not np.all(distances * speeds**2 < 2 * state.gm):
            break
    return jacobi.to_heliocentric(state.masses) @ np.concatenate(batches)


def _terms(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms -k / |r| - s / |r|^2 of the potential that perturbs the ellipses.

    The results are each r as a row of coefficients of Jacobi's vectors, the same rows over the
    reduced masses, and the strengths (k, 2 s).
    """
    masses, bodies = np.append(1, state.masses), jacobi.to_barycentric(state.masses)
    pairs = list(combinations(range(len(masses)), 2))[1:]
    rows = [*(bodies[j] - bodies[i] for i, j in pairs), *np.eye(len(masses) - 1)[1:]]
    keplerian = -(state.gm * state.reduced_masses)[1:]
    strengths = [(k, 0.0) for k in (*(masses[i] * masses[j] for i, j in pairs), *keplerian)]
    if state.light_speed < np.inf:
        weights, vectors = relativity.terms(state.masses, state.centre)
        rows += list(vectors @ bodies)
        strengths += [(0.0, 6 * w / state.light_speed**2) for w in weights]
    return np.array(rows), np.array(rows) / state.reduced_masses, np.array(strengths)


@compiled
def _integrate(
    vectors: np.ndarray,
    gm: np.ndarray,
    rows: np.ndarray,
    responses: np.ndarray,
    strengths: np.ndarray,
    step: float,
    steps: np.ndarray,
    out: np.ndarray,
) -> None:
    """Advance the vectors in place, and record them after each of these numbers of steps."""
    r, v = vectors[0], vectors[1]
    for sample in range(len(steps)):
        owed = 0.0  # The last drift of a step is joined to the first of the next.
        for stage in range(len(KICKS) * steps[sample]):
            for i in range(len(gm)):
                _drift(r, v, i, gm[i], step * (DRIFTS[stage % len(KICKS)] + owed))
            _kick(r, v, rows, responses, strengths, step * KICKS[stage % len(KICKS)])
            owed = DRIFTS[-1] * ((stage + 1) % len(KICKS) == 0)
        for i in range(len(gm)):
            _drift(r, v, i, gm[i], step * owed)
        out[sample] = vectors


@inline
def _kick(
    r: np.ndarray,
    v: np.ndarray,
    rows: np.ndarray,
    responses: np.ndarray,
    strengths: np.ndarray,
    time: float,
) -> None:
    for term in range(len(rows)):
        x = y = z = 0.0
        for i in range(len(r)):
            x, y = x + rows[term, i] * r[i, 0], y + rows[term, i] * r[i, 1]
            z += rows[term, i] * r[i, 2]
        square = x * x + y * y + z * z
        pull = (strengths[term, 0] * np.sqrt(square) + strengths[term, 1]) * (time / square**2)
        for i in range(len(r)):
            share = responses[term, i] * pull
            v[i, 0], v[i, 1] = v[i, 0] - share * x, v[i, 1] - share * y
            v[i, 2] -= share * z


@inline
def _series(c: tuple[float, ...], z: float) -> float:
    square = z * z
    low = c[0] + c[1] * z + square * (c[2] + c[3] * z)
    return low + square * square * (c[4] + c[5] * z + square * (c[6] + c[7] * z))


@inline
def _drift(r: np.ndarray, v: np.ndarray, i: int, gm: float, time: float) -> None:
    """Move body i along its conic, by Gauss's f and g in the universal anomaly s."""
    x, y, z, vx, vy, vz = r[i, 0], r[i, 1], r[i, 2], v[i, 0], v[i, 1], v[i, 2]
    square, eta = x * x + y * y + z * z, x * vx + y * vy + z * vz
    r0 = np.sqrt(square)
    inverse = r0 * (1 / square)
    beta = 2 * gm * inverse - (vx * vx + vy * vy + vz * vz)
    zeta, u = gm - beta * r0, time * inverse
    a, b = eta * inverse * u / 2, zeta * inverse * u * u / 6
    s = u * (1 - a + (2 * a * a - b) + a * (5 * (b - a * a) + beta * u * u / 12))
    for _ in range(10):
        arc = beta * s * s
        G2, G3 = s * s * _series(C2, arc), s * s * s * _series(C3, arc)
        G1, G0 = s - beta * G3, 1 - beta * G2
        miss, slope = r0 * s - time + (eta * G2 + zeta * G3), r0 + eta * G1 + zeta * G2
        change = miss * slope / (miss * (eta * G0 + zeta * G1) / 2 - slope * slope)
        s += change
        if not abs(change) > CONVERGED * abs(s):
            break
    half = change * change / 2
    G1, G2, G3 = (
        G1 + G0 * change - beta * G1 * half,
        G2 + G1 * change + G0 * half,
        G3 + G2 * change + G1 * half,
    )
    pull = -gm / (r0 + eta * G1 + zeta * G2)
    f, g, f_rate, g_rate = -gm * inverse * G2, time - gm * G3, pull * inverse * G1, pull * G2
    r[i, 0], v[i, 0] = x + (f * x + g * vx), vx + (f_rate * x + g_rate * vx)
    r[i, 1], v[i, 1] = y + (f * y + g * vy), vy + (f_rate * y + g_rate * vy)
    r[i, 2], v[i, 2] = z + (f * z + g * vz), vz + (f_rate * z + g_rate * vz)
