"""The true motion near a torus of two angles, from its definitions and spectral derivatives."""

from itertools import product

import numpy as np

from kamcore.proof.stability.lemmas import TorsionBounds, Tube
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import trace
from kamcore.torus import geometry

J = geometry.symplectic(np.eye(4))


def apply(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def sup(values):
    return abs(values).max(axis=(0, 1)) + 1e-13


class ExactMotion:
    """Each function is an array (points, points, ...), in the scaled variables of a chart."""

    def __init__(self, torus, chart, points=64, least_divisor=0.05):
        self.torus, self.factors, self.points = torus, chart.factors, points
        angles = 2 * np.pi * np.moveaxis(np.indices((points, points)), 0, -1) / points
        modes = np.moveaxis(
            np.meshgrid(*[np.fft.fftfreq(points, 1 / points)] * 2, indexing="ij"), 0, -1
        )
        self.orders, self.divisors = modes @ chart.basis, modes @ torus.omega.floats
        self.speed = np.linalg.solve(chart.basis, torus.omega.floats)

        winding = self.factors[:, None] * np.vstack([torus.winding, np.zeros((2, 2))])
        self.K = np.moveaxis(torus.at(angles), 0, -1) * self.factors
        self.L = self.D(self.K - angles @ winding.T) + winding @ chart.basis
        self.N = J @ self.L @ np.linalg.inv(self.L.mT @ self.L)
        self.E = self.field(self.K) - self.L @ self.speed
        self.xi = self.integral(apply(self.L.mT @ J, self.E))
        S = self.hessian(self.K)
        self.T = self.N.mT @ (S @ self.N - J @ (self.D(self.N) @ self.speed))
        self.T_0 = self.N.mT @ (S + J @ S @ J) @ self.N
        self.chi = self.integral(self.T_0, least_divisor)

    def _multiplied(self, f, factors):
        factors = factors.reshape(*factors.shape, *[1] * (f.ndim - 2))
        return np.fft.ifft2(factors * np.fft.fft2(f, axes=(0, 1)), axes=(0, 1)).real

    def D(self, f):
        """The derivatives along the basis, on a new last axis."""
        return np.stack([self._multiplied(f, 1j * self.orders[..., j]) for j in range(2)], -1)

    def integral(self, f, least_divisor=0):
        divisors = np.where(abs(self.divisors) > least_divisor, self.divisors, np.inf)
        return self._multiplied(f, -1j / divisors)

    def field(self, z):
        gradient = evaluate(self.torus.model.gradient_tape, np.moveaxis(z / self.factors, -1, 0))
        return np.moveaxis(gradient, 0, -1) / self.factors @ J

    def hessian(self, z):
        model = self.torus.model
        tape = trace(lambda x: geometry.hessian(model.hamiltonian(x[:2], x[2:]), x), 4)
        S = np.moveaxis(evaluate(tape, np.moveaxis(z / self.factors, -1, 0)), 0, -1)
        return S.reshape(*z.shape, 4) / np.outer(self.factors, self.factors)

    def corrected(self, actions):
        """The corrected actions of lemma 3."""
        y = self.N @ actions
        A = actions + apply(self.D(y).mT, y @ J) / 2
        return A + np.einsum("...a,...abj,...b->...j", A, self.D(self.chi), A) / 2 + self.xi

    def rates(self, actions, force):
        """Return u, and the rate of the corrected actions, under the field plus a force."""
        y = self.N @ actions
        frame = np.concatenate([self.L + self.D(y), self.N], axis=-1)
        theta, rate = np.split(apply(np.linalg.inv(frame), self.field(self.K + y) + force), 2, -1)
        steps = [
            self.corrected(actions + h) - self.corrected(actions - h) for h in 1e-4 * np.eye(2)
        ]
        by_actions = apply(np.stack(steps, -1) / 2e-4, rate)
        return theta - self.speed, apply(self.D(self.corrected(actions)), theta) + by_actions

    def sampled_tube(self, radii, force=0):
        """The least bounds that hold at the points."""
        N, dN = sup(self.N), sup(self.D(self.N))
        second = (sup(self.D(self.D(self.N))) / N[..., None, None]).max()
        cauchy = np.maximum((dN / N[..., None]).max(axis=(0, 1)), np.sqrt(second) / 2)
        defect = self.T - self.T_0
        defect = np.maximum(sup(defect), (sup(self.D(defect)) / (2 * cauchy)).max(axis=-1))
        corners = 2 * radii * np.array(list(product((1, 1j, -1j), (1j, -1j), [1], [1])))
        S = np.max([sup(self.hessian(self.K + corner)) for corner in corners], axis=0)
        chi_rate = self.D(self.chi) @ self.speed
        torsion = TorsionBounds(
            sup(self.T_0),
            sup(self.D(self.chi)).T,
            sup(self.D(self.D(self.chi))).T,
            sup(self.D(chi_rate)).T,
            sup(self.D(self.T_0 - chi_rate)).T,
        )
        return Tube(
            *(sup(self.L), N, cauchy, sup(self.N.mT @ J @ self.N), S, radii),
            *(np.maximum(defect, defect.T), sup(self.E), sup(self.D(self.E))),
            *(sup(self.xi), sup(self.D(self.xi)).T, np.zeros(4) + abs(force), torsion),
        )
