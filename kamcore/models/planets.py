"""The Hamiltonian of n bodies that orbit a primary in a plane, in the chart of `chart.py`."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from kamcore.errors import InputError
from kamcore.models import jacobi, relativity
from kamcore.models.cartesian import CartesianMaps
from kamcore.models.model import Model
from kamcore.tapes.tape import Tape, gradient, trace


@dataclass(frozen=True)
class Planets(CartesianMaps):
    """Planets of masses mu * masses, inner first, around a star of mass 1, with G = 1."""

    def hamiltonian(self, q: np.ndarray, p: np.ndarray) -> Any:
        return self._hamiltonian(q, p, self.total_angular_momentum)

    def counterterms(self, q: np.ndarray, p: np.ndarray) -> list[Any]:
        """Return Ghat_i, the angular momentum of the first i planets, for each i < n."""
        L, Gamma = self._actions(q, p, self.total_angular_momentum)
        return list(np.cumsum(L - Gamma)[:-1])

    def _hamiltonian(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        L, _ = self._actions(q, p, total)
        ellipses = zip(self.reduced_masses, self.gm, L, strict=True)
        keplerian = sum(-(m**3) * gm**2 / 2 * L_i**-2 for m, gm, L_i in ellipses)
        return keplerian + self._perturbation(q, p, total) + self._relativity(q, p, total)

    def _perturbation(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        if self.is_jacobi:
            return jacobi.tidal_energy(self.mass_ratios, *self._triangle(q, p, total)) / self.mu
        return self.mu * self._heliocentric_perturbation(q, p, total)

    def _heliocentric_perturbation(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        x, y, _ = self._cartesian(q, p, total)
        momentum = y.sum(axis=0)  # minus the momentum of the star
        attraction = sum(
            self.masses[i] * self.masses[j] * ((x[i] - x[j]) @ (x[i] - x[j])).rsqrt()
            for i, j in combinations(range(self.count), 2)
        )
        return momentum @ momentum / 2 - attraction

    def relativity(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return the term of H that is proportional to 1 / c^2."""
        return self._relativity(q, p, self.total_angular_momentum)

    def _relativity(self, q: np.ndarray, p: np.ndarray, total: Any) -> Any:
        if not self.light_speed:
            return 0
        distances, products = self._triangle(q, p, total)
        weights, vectors = relativity.terms(self.mass_ratios, self.centre)
        rows = vectors[:, 1:] @ self.to_heliocentric
        energy = 0
        for weight, row in zip(weights / self.mu, rows, strict=True):
            if np.count_nonzero(row) == 1:  # The distance itself needs fewer operations.
                energy += weight * (row @ distances) ** -2
            else:
                energy += weight / (row @ products @ row)
        return energy * (-3 / self.light_speed**2)

    def unperturbed_torus(
        self, omega: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        L = self.keplerian_actions(omega)
        G = np.diff([0, *means, float(self.total_angular_momentum)])
        if not np.all((G > 0) & (G < L)):
            raise InputError(
                f"no ellipses have the angular momenta {G} at these mean motions: each must lie "
                f"between 0 and its circular value {L}. Check total_angular_momentum and omega."
            )
        modes = np.vstack([np.zeros_like(self.phi_winding[1:]), self.phi_winding])
        return modes, np.concatenate([L[self.others], np.sqrt(2 * (L - G))])

    def keplerian_actions(self, omega: np.ndarray) -> np.ndarray:
        """Return the L_i that Kepler's third law gives for the fast frequencies."""
        masses, gm = np.array([self.reduced_masses, self.gm], float)
        return masses * np.cbrt(gm**2) / np.cbrt(omega[: self.count])

    @cached_property
    def cyclic_rate_tape(self) -> Tape:
        """The tape of the rate of lambda_n, which is dH/dC for the total angular momentum C."""
        d = self.dimension
        tape = trace(
            lambda z: gradient(self._hamiltonian(z[:d], z[d:-1], z[-1]), z[-1:]), 2 * d + 1
        )
        return trace(lambda z: tape.replay([*z, self.total_angular_momentum]), 2 * d)


def planetary(model: Model) -> Planets:
    """Return the model as `Planets`, or refuse a model that has no planets."""
    if not isinstance(model, Planets):
        raise InputError("This torus has no planets. Its motion is given by `orbit` and `at`.")
    return model
