"""The step of docs/theorem.md, taken in floating point on small examples."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
from numpy import cos, sin

from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import gradient, trace
from kamcore.torus import geometry

SIZE, NOISE = 40, 2e-15
OMEGA = np.array([1, (1 + 5**0.5) / 2])
THETA = np.indices((SIZE, SIZE)).reshape(2, -1).T * 2 * np.pi / SIZE
MODES = (np.indices((SIZE, SIZE)).reshape(2, -1).T + SIZE // 2) % SIZE - SIZE // 2
J, ONE = geometry.symplectic(np.eye(4)), np.eye(2)


def series(f):
    """The coefficients of a matrix function (points, rows, columns), without rounding noise."""
    c = np.fft.fft2(f.reshape(SIZE, SIZE, *f.shape[1:]), axes=(0, 1)).reshape(f.shape) / SIZE**2
    return c * (abs(c) > NOISE * min(1, 1e4 * abs(c).max()))


def multiplied(f, factors):
    c = (series(f) * factors[:, None, None]).reshape(SIZE, SIZE, *f.shape[1:])
    return np.fft.ifft2(c, axes=(0, 1)).reshape(f.shape) * SIZE**2


def dot(f):
    return multiplied(f, 1j * MODES @ OMEGA).real


def solve(f):
    return multiplied(f, 1 / np.where(MODES.any(axis=1), 1j * MODES @ OMEGA, np.inf)).real


def on_edges(f, strip):
    """The moduli on the two tori that hold a strip's largest values, but for conjugates."""
    c = series(f)
    f = multiplied(f, abs(c).max(axis=(1, 2)) > 0).real
    return abs(np.array([multiplied(f, np.exp(strip * MODES @ (1, sign))) for sign in (1, -1)]))


def at(f, theta):
    c = series(f)
    kept = abs(c).max(axis=(1, 2)) > 0
    return np.tensordot(np.exp(1j * theta @ MODES[kept].T), c[kept], 1).real


def t(f):
    return f.swapaxes(1, 2)


def take_step(hamiltonian, winding, periodic, basis, tilt):
    """Every function of the step, under its symbol. The frame is about J L B + L tilt."""
    energy = lambda z: hamiltonian(z[:2], z[2:])  # noqa: E731
    slopes = trace(lambda z: gradient(energy(z), z), 4)
    hessian = trace(lambda z: geometry.hessian(energy(z), z), 4)
    linear = np.vstack([winding, np.zeros((2, 2))])

    def D(f):
        return np.concatenate([multiplied(f, 1j * MODES @ q).real for q in basis.T], axis=2)

    def along(K):
        """L, S and E, from the periodic part of a torus."""
        z = linear @ THETA.T + K[..., 0].T
        X = -J @ evaluate(slopes, z).T[..., None]
        S = evaluate(hessian, z).T.reshape(-1, 4, 4)
        return linear @ basis + D(K), S, X - (linear @ OMEGA)[:, None] - dot(K)

    def torsion(N, S):
        return t(N) @ S @ N - t(N) @ J @ dot(N)

    K = np.transpose(periodic(*THETA.T))[..., None]
    L, S, E = along(K)
    B = np.linalg.inv(t(L) @ L)
    N = J @ L @ B + L @ tilt
    N = N @ np.linalg.inv(t(L) @ J.T @ N)
    W, T, Y, Omega = t(N) @ J @ N, torsion(N, S), -J @ S @ N - dot(N), t(L) @ J @ L
    eta = t(L) @ J @ E
    alpha, inverse = t(N) @ J @ E + W @ eta, np.linalg.inv(T.mean(axis=0))
    xi = -inverse @ (alpha - T @ solve(eta)).mean(axis=0) - solve(eta)
    g, push = alpha + T @ xi, N @ xi
    L_bar, S_bar, E_bar = along(K + push)
    Delta, r = E_bar - E - Y @ xi - N @ eta, E_bar - L_bar @ g
    v = E + Y @ xi + N @ eta - L @ g
    x = np.linalg.solve(ONE + Omega @ W, t(D(E)) @ J @ push + Omega @ g)
    psi = solve(g)
    phi = THETA + (basis @ psi)[..., 0]
    K_new = at(K + push, phi) + linear @ basis @ psi
    L_new, S_new, E_new = along(K_new)
    V = t(L_new) @ J.T @ at(N, phi) - ONE
    C = np.linalg.inv(ONE + V)
    N_new = at(N, phi) @ C
    T_new = torsion(N_new, S_new)
    turn = sum(
        g[:, [j]] * at(t(N) @ J @ multiplied(N, 1j * MODES @ q).real, phi)
        for j, q in enumerate(basis.T)
    )
    G = at(T + t(N) @ (S_bar - S) @ N, phi) - T - turn
    return SimpleNamespace(**locals())


STRIP, DELTA, RADIUS = 0.6, 0.19, 0.5
SMALL, TENTH, AMPLITUDE = Fraction(1, 10**5), Fraction(1, 10), (2 * OMEGA[1]) ** 0.5
SHEAR, TILT = np.array([[1, 1], [0, 1]]), np.array([[0.1, 0.3], [-0.2, 0]])
WOBBLE = 1e-5  # of the given tori, which makes them not quite Lagrangian


def sheared(wave, potential):
    """The torus p = omega + wave(q_0 - q_1) (1, -1) / 10 is invariant but for the potential."""

    def hamiltonian(q, p):
        kinetic = p - TENTH * wave(q[0] - q[1]) * np.array([1, -1])
        return kinetic @ kinetic / 2 + SMALL * potential(q)

    def torus(a, b):
        p = OMEGA[0] + wave(a - b) / 10 + WOBBLE * wave(3 * b), OMEGA[1] - wave(a - b) / 10
        return [WOBBLE * sin(2 * a - b), 0 * a, *p]

    return hamiltonian, np.eye(2), torus


def oscillator(q, p):
    action = (q[1] ** 2 + p[1] ** 2) / 2
    return ((p[0] - TENTH * cos(q[0])) ** 2 + action**2) / 2 + SMALL / 30 * q[1] * cos(2 * q[0] + 1)


def circle(a, b):
    return [0 * a, AMPLITUDE * sin(b), 1 + cos(a) / 10 + WOBBLE * sin(3 * b), AMPLITUDE * cos(b)]


EXAMPLES = {
    "reversible": (*sheared(cos, lambda q: cos(3 * q[0] - 2 * q[1])), ONE, 0 * TILT),
    "irreversible": (*sheared(sin, lambda q: sin(2 * q[0] - q[1] + 1) + cos(q[1])), SHEAR, TILT),
    "rank one": (oscillator, np.diag([1, 0]), circle, ONE, TILT),
}
