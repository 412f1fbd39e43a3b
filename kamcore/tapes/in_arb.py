"""Evaluate a tape at one point in Arb's real balls, for the few values that need many digits."""

from collections.abc import Sequence

import numpy as np

from kamcore.arithmetic.exact import Arb, ball
from kamcore.tapes.tape import OPERATIONS, Op, Tape

_OPERATIONS = OPERATIONS | {Op.INV: lambda a, _: 1 / a}


def evaluate(tape: Tape, inputs: Sequence[Arb] | np.ndarray) -> np.ndarray:
    """Enclose the outputs of a tape without Kepler's equation. Outside its domain they are NaN."""
    values: list[Arb] = []
    for op, a, b in tape.nodes:
        if op in (Op.INPUT, Op.CONST):
            values.append(inputs[a] if op == Op.INPUT else ball(tape.constants[a]))
        else:
            values.append(_OPERATIONS[op](values[a], values[b]))
    return np.array([values[i] for i in tape.outputs])
