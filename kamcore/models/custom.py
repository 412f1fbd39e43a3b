"""A user's Hamiltonian in angles q and actions p.

It is kept as a tape, so that a store can be opened without the user's code.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kamcore.errors import InputError, NoTorus
from kamcore.models import structure
from kamcore.models.model import Clock, Model, decimal
from kamcore.models.tracing import Constants, trace_hamiltonian
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Op, Tape, gradient, trace

MAX_UNSCALED_EXPONENT = 5  # The actions are rescaled only if their unit is outside [2^-5, 2^5].


@dataclass(frozen=True)
class Custom(Model):
    """The Hamiltonian that a tape from (q, p, mu) to H defines.

    A periodically forced Hamiltonian has no twist in the action that is conjugate to the time, so H
    + H^2 / 2 takes its place. That has the vector field (1 + H) X_H, and a torus on which the time
    keeps its rate lies on H = 0, where the two fields agree.
    """

    tape: Tape

    @classmethod
    def from_function(
        cls, reference: str, dimension: int, parameters: Constants, perturbation: str
    ) -> Custom:
        """Trace `function(q, p, **parameters)`, which is named as "module:name" or "file.py:name".

        The parameter that `perturbation` names becomes mu.
        """
        tape = trace_hamiltonian(reference, dimension, parameters, perturbation)
        model = cls(Fraction(str(parameters[perturbation])), tape)
        try:
            if len(model.tape.outputs) != 1:
                raise InputError("it must return one number.")
            structure.check(model)
            unperturbed = replace(model, mu=Fraction(0)).hamiltonian_tape
        except InputError as error:
            raise InputError(f"{reference} cannot be used: {error}") from error
        except ZeroDivisionError as error:
            raise InputError(f"{reference} divides by zero at {perturbation} = 0.") from error
        if any(op == Op.INPUT and a < dimension for op, a, _ in unperturbed.nodes):
            raise InputError(
                f"{reference} cannot be used: at {perturbation} = 0 it still depends on the "
                "angles, so there is no torus to start from. Write it in action-angle variables."
            )
        return model

    @property
    def winding(self) -> np.ndarray:
        return np.eye(self.tape.inputs // 2, dtype=int)

    @cached_property
    def harmonics(self) -> np.ndarray:
        return structure.harmonics(self.tape, self.dimension)

    @property
    def written_tape(self) -> Tape:
        return self.tape

    @cached_property
    def clock(self) -> Clock | None:
        """The angle that stands for the time, if exactly one has a constant rate dH/dp."""
        d = self.dimension
        rates = trace(lambda z: gradient(self.tape.replay(list(z))[0], z[d:-1]), 2 * d + 1)
        nodes = enumerate(rates.nodes[output] for output in rates.outputs)
        clocks = [Clock(j, rates.constants[a]) for j, (op, a, _) in nodes if op == Op.CONST]
        return clocks[0] if len(clocks) == 1 and clocks[0].rate else None

    def hamiltonian(self, q: np.ndarray, p: np.ndarray) -> Any:
        written = self._written(q, p)
        return written + written * written / 2 if self.clock else written

    def _written(self, q: np.ndarray, p: np.ndarray) -> Any:
        return self.tape.replay([*q, *p, self.mu])[0]

    def unperturbed_torus(
        self, omega: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve H_p(p) = omega at mu = 0 by Newton's method, from several starting points."""
        d, unperturbed = self.dimension, replace(self, mu=Fraction(0))

        def frequency_and_twist(p: np.ndarray) -> list[np.ndarray]:
            frequency = gradient(unperturbed.hamiltonian(0 * p, p), p)
            return [frequency, *(gradient(entry, p) for entry in frequency)]

        tape = trace(frequency_and_twist, d)
        energy = trace(lambda p: unperturbed._written(0 * p, p), d)
        if (clock := self.clock) and omega[clock.angle] != float(clock.rate):
            raise InputError(
                f"q[{clock.angle}] is the time of a forced Hamiltonian, and turns at the rate "
                f"{decimal(clock.rate)}. Give that as omega[{clock.angle}]."
            )
        for actions in (omega, np.ones(d), -np.ones(d), np.full(d, 0.1)):
            for _ in range(100):
                if clock:  # Stay on H = 0.
                    excess = evaluate(energy, actions)[0] / float(clock.rate)
                    actions = actions - excess * np.eye(d)[clock.angle]
                frequency, *twist = evaluate(tape, actions).reshape(d + 1, d)
                if not np.isfinite(twist).all() or np.linalg.cond(twist) > 1e12:
                    break
                if abs(frequency - omega).max() < 1e-14 * abs(omega).max():
                    return np.zeros((d, d), dtype=int), actions
                actions = actions + np.linalg.solve(twist, omega - frequency)
        raise NoTorus(
            "No actions were found at which the unperturbed Hamiltonian has the frequencies "
            f"{omega} and an invertible Hessian. The solver needs this twist; check omega.",
            "degenerate",
        )

    def action_unit(self, omega: np.ndarray) -> float:
        """Return about the change of the actions that changes the frequencies by their own size."""
        d, actions = self.dimension, self.unperturbed_torus(omega, np.empty(0))[1]
        rates = trace(lambda p: gradient(self.tape.replay([*0 * p, *p, 0])[0], p), d)
        twist = trace(lambda p: [gradient(rate, p) for rate in rates.replay(list(p))], d)
        exponent = round(np.log2(abs(omega).max() / (abs(evaluate(twist, actions)).max() or 1)))
        return 2.0**exponent if abs(exponent) > MAX_UNSCALED_EXPONENT else 1

    def in_action_unit(self, unit: float) -> Custom:
        if unit == 1:
            return self
        d, s = self.dimension, Fraction(unit)
        tape = trace(lambda z: self.tape.replay([*z[:d], *s * z[d:-1], z[-1]])[0] / s, 2 * d + 1)
        return replace(self, tape=tape)

    def to_json(self) -> dict[str, Any]:
        return {"model": "custom", "mu": decimal(self.mu), "tape": self.tape.to_json()}
