"""The interface through which the solver and the proof see a Hamiltonian system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kamcore.tapes.tape import Tape, gradient, trace


class Clock(NamedTuple):
    """An angle that turns at a constant rate, and stands for the time in a forced system."""

    angle: int
    rate: Fraction


@dataclass(frozen=True)
class Model(ABC):
    """A Hamiltonian H(q, p) that is even in q and integrable at mu = 0.

    A state is (q, p), and the vector field is X = (H_p, -H_q).
    """

    mu: Fraction

    is_planetary: ClassVar[bool] = False  # If true, `planetary(model)` returns it as `Planets`.
    is_spatial: ClassVar[bool] = False  # whether the planets' orbits are inclined to each other

    @property
    @abstractmethod
    def winding(self) -> np.ndarray:
        """The integer matrix W for which q - W theta is periodic on the model's tori.

        A position with a non-zero row is an angle.
        """

    @property
    @abstractmethod
    def harmonics(self) -> np.ndarray:
        """Some modes (count, d) of the model's own angles, of which all the others are sums."""

    @abstractmethod
    def hamiltonian(self, q: np.ndarray, p: np.ndarray) -> Any:
        """Return H(q, p), for traced numbers."""

    def counterterms(self, q: np.ndarray, p: np.ndarray) -> list[Any]:
        """Return the functions G_i of the counterterms, for traced numbers.

        If H has no twist in some directions at mu = 0, the continuation solves for H + sum_i
        lambda_i G_i, with the mean of each G_i fixed.
        """
        return []

    @abstractmethod
    def unperturbed_torus(
        self, omega: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the torus at mu = 0 with the frequency omega and these means of the counterterms.

        The result is (modes, c), with p_j + i (q - W theta)_j = c_j exp(i modes_j . theta).
        """

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """Return all that `models.from_json` needs to build the model again, exactly."""

    @property
    def is_delaunay(self) -> bool:
        """Whether the angles of its tori, and its reduction, are those of Figueras and Haro."""
        return False

    @property
    def is_relativistic(self) -> bool:
        return False

    @property
    def clock(self) -> Clock | None:
        """The angle that stands for the time, if the Hamiltonian is forced."""
        return None

    @property
    def written_tape(self) -> Tape | None:
        """The map from (q, p, mu) to H as the user wrote it, if this is a user's Hamiltonian."""
        return None

    def action_unit(self, omega: np.ndarray) -> float:
        """Return a power of two in whose multiples the actions compare with the angles."""
        return 1

    def in_action_unit(self, unit: float) -> "Model":
        """Return the model H(q, unit P) / unit, which has the same motion with p = unit P."""
        if unit != 1:
            raise NotImplementedError("this model's actions have a fixed unit")
        return self

    @property
    def cyclic_rate_tape(self) -> Tape | None:
        """The tape from a state to the rate of the cyclic angle, if a symmetry has removed one."""
        return None

    def to_cartesian(self, state: np.ndarray, cyclic_angle: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the unreduced positions and momenta of states (2d, ...) and a cyclic angle."""
        q, p = np.split(np.moveaxis(state, 0, -1), 2, axis=-1)
        return q, p

    @property
    def dimension(self) -> int:
        return len(self.winding)

    @cached_property
    def hamiltonian_tape(self) -> Tape:
        return trace(lambda z: self.hamiltonian(*np.split(z, 2)), 2 * self.dimension)

    @cached_property
    def gradient_tape(self) -> Tape:
        """The tape from (q, p) to (H_q, H_p)."""
        return trace(lambda z: gradient(self.hamiltonian(*np.split(z, 2)), z), 2 * self.dimension)


def decimal(value: Fraction) -> str:
    """Write a rational number exactly: as a decimal if it has one, and otherwise as a fraction."""
    places = next(
        (n for n in range(value.denominator.bit_length()) if 10**n % value.denominator == 0), None
    )
    if not places:
        return str(value)
    digits = str(int(abs(value) * 10**places)).zfill(places + 1)
    return f"{'-' * (value < 0)}{digits[:-places]}.{digits[-places:]}"
