"""Verify exactly, from a model's tape, the symmetries that the solver and the proof rely on."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from kamcore.errors import InputError
from kamcore.models.model import Model
from kamcore.tapes.tape import Op, Tape

EVEN, ODD, NEITHER = 1, -1, 0


def check(model: Model) -> None:
    """Raise InputError unless H is even in q and 2 pi-periodic in each angle, term by term."""
    tape, d = model.hamiltonian_tape, model.dimension
    if parities(tape, [ODD] * d + [EVEN] * d) != [EVEN]:
        raise InputError(
            "the Hamiltonian is not reversible: the solver needs H(-q, p) = H(q, p), term by term. "
            "Shift the angles so that only cosines, or even products of sines, remain."
        )
    for angle in np.flatnonzero(model.winding.any(axis=1)).tolist():
        if _slopes(tape, angle) != [0]:
            raise InputError(
                f"the Hamiltonian is not 2 pi-periodic in q[{angle}]: an angle may enter only "
                "through sines and cosines of whole multiples of the angles."
            )


def harmonics(tape: Tape, dimension: int) -> np.ndarray:
    """Return the integer multiples of the angles inside each sine and cosine of a periodic tape."""
    arguments = tuple(a for op, a, _ in tape.nodes if op in (Op.SIN, Op.COS))
    slopes = [_slopes(replace(tape, outputs=arguments), angle) for angle in range(dimension)]
    return np.array([[int(slope or 0) for slope in column] for column in slopes], int).T


def is_periodic(tape: Tape, model: Model) -> bool:
    """Return whether every output of a tape of the state has period 2 pi in each angle."""
    angles = np.flatnonzero(model.winding.any(axis=1)).tolist()
    return all(slope == 0 for angle in angles for slope in _slopes(tape, angle))


def parities(tape: Tape, inputs: list[int]) -> list[int]:
    """Return EVEN, ODD or NEITHER for each output, under a change of sign of the ODD inputs."""
    signs: list[int] = []
    for op, a, b in tape.nodes:
        if op in (Op.INPUT, Op.CONST):
            sign = inputs[a] if op == Op.INPUT else EVEN
        elif op in (Op.ADD, Op.SUB):
            sign = signs[a] if signs[a] == signs[b] else NEITHER
        elif op == Op.MUL:
            sign = signs[a] * signs[b]
        elif op == Op.COS:
            sign = abs(signs[a])
        elif op == Op.RSQRT:
            sign = EVEN if signs[a] == EVEN else NEITHER
        elif op == Op.KEPLER:
            sign = signs[b] if signs[a] == EVEN else NEITHER
        else:  # NEG, INV and SIN are odd functions.
            sign = signs[a]
        signs.append(sign)
    return [signs[i] for i in tape.outputs]


def _slopes(tape: Tape, angle: int) -> list[Fraction | None]:
    """Return, for each output, the s such that it gains 2 pi s over a turn of the angle.

    The entry is None if the output is not known to have that form.
    """
    slopes: list[Fraction | None] = []
    for op, a, b in tape.nodes:
        if op in (Op.INPUT, Op.CONST):
            slopes.append(Fraction(op == Op.INPUT and a == angle))
            continue
        left, right = slopes[a], slopes[b]
        factors = [tape.constants[tape.nodes[i][1]] for i in (a, b) if tape.nodes[i][0] == Op.CONST]
        if left is None or right is None:
            slopes.append(None)
        elif op in (Op.ADD, Op.SUB, Op.NEG):
            slopes.append({Op.ADD: left + right, Op.SUB: left - right, Op.NEG: -left}[op])
        elif op == Op.MUL and factors:
            slopes.append(factors[0] * (left + right))
        elif op in (Op.SIN, Op.COS):
            slopes.append(Fraction(0) if left.denominator == 1 else None)
        else:
            slopes.append(Fraction(0) if left == right == 0 else None)
    return [slopes[i] for i in tape.outputs]
