"""Evaluate a tape on complex balls.

Every node of a tape reaches an output, and a NaN radius spreads to every later result. So where all
outputs have finite radii, the tape is holomorphic on the input balls. Its square roots are then the
principal ones, and each root of Kepler's equation is the one in the unit disc.

If the inputs' centres are an array of reals, every centre is kept real. Sums and products then
leave the imaginary parts at zero, and take far less time.
"""

from typing import NamedTuple

import numpy as np

from kamcore.arithmetic import balls
from kamcore.arithmetic.balls import SLACK, TINY, Ball
from kamcore.arithmetic.compiling import compiled, inline
from kamcore.tapes.in_floats import assemble
from kamcore.tapes.tape import Op, Tape

BLOCK = 64  # balls per pass over the tape


class Balls(NamedTuple):
    centre: np.ndarray  # complex, (rows, points)
    radius: np.ndarray

    @property
    def magnitude(self) -> np.ndarray:
        """Return upper bounds on the moduli, or NaN where there is no enclosure."""
        with np.errstate(over="ignore"):
            squares = self.centre.real * self.centre.real + self.centre.imag * self.centre.imag
        return (np.sqrt(squares) + self.radius) * (1 + SLACK) + TINY


def evaluate(tape: Tape, inputs: Balls) -> Balls:
    """Enclose the outputs (outputs, points) for the inputs (inputs, points), on this thread."""
    if inputs.centre.shape != inputs.radius.shape or len(inputs.centre) != tape.inputs:
        raise ValueError(f"the tape takes {tape.inputs} rows of balls")
    centre, radius = np.ascontiguousarray(inputs.centre, complex), inputs.radius.astype(float, "C")
    return Balls(*_interpret(*assemble(tape), centre, radius, np.isrealobj(inputs.centre)))


@inline
def load(block: np.ndarray, i: int) -> Ball:
    """Return ball i of a block (3, BLOCK), whose rows are Re(centre), Im(centre) and the radius.

    The three parts are kept in separate rows so that loops over the balls vectorise.
    """
    return complex(block[0, i], block[1, i]), block[2, i]


@inline
def store(block: np.ndarray, i: int, x: Ball) -> None:
    block[0, i], block[1, i], block[2, i] = x[0].real, x[0].imag, x[1]


@inline
def _real_operation(registers: np.ndarray, op: int, x: np.uintp, a: np.uintp, b: np.uintp) -> None:
    """Add, subtract or multiply two blocks of balls whose centres are real."""
    r, sign = registers, -1.0 if op == Op.SUB else 1.0
    if op == Op.MUL:
        for i in range(BLOCK):
            left, right = (complex(r[a, 0, i]), r[a, 2, i]), (complex(r[b, 0, i]), r[b, 2, i])
            centre, r[x, 2, i] = balls.real_mul(left, right)
            r[x, 0, i] = centre.real
    else:
        for i in range(BLOCK):
            left, right = (
                (complex(r[a, 0, i]), r[a, 2, i]),
                (complex(sign * r[b, 0, i]), r[b, 2, i]),
            )
            centre, r[x, 2, i] = balls.add(left, right)
            r[x, 0, i] = centre.real


@compiled
def _interpret(
    code: np.ndarray,
    constants: np.ndarray,
    outputs: np.ndarray,
    centre: np.ndarray,
    radius: np.ndarray,
    is_real: bool,
) -> tuple[np.ndarray, np.ndarray]:
    points = centre.shape[1]
    result = np.empty((len(outputs), points), np.complex128), np.empty((len(outputs), points))
    registers = np.zeros((code[:, 1].max() + 1, 3, BLOCK))
    for start in range(0, points, BLOCK):
        size = min(BLOCK, points - start)
        for line in range(len(code)):
            op, x, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            if is_real and Op.ADD <= op <= Op.MUL:
                _real_operation(registers, op, np.uintp(x), np.uintp(a), np.uintp(b))
                continue
            target, left, right = registers[x], registers[a if op > Op.CONST else x], registers[b]
            if op == Op.MUL:
                for i in range(size):
                    store(target, i, balls.mul(load(left, i), load(right, i)))
            elif op == Op.ADD:
                for i in range(size):
                    store(target, i, balls.add(load(left, i), load(right, i)))
            elif op == Op.SUB:
                for i in range(size):
                    store(target, i, balls.sub(load(left, i), load(right, i)))
            elif op == Op.NEG:
                for i in range(size):
                    store(target, i, balls.neg(load(left, i)))
            elif op == Op.INV:
                for i in range(size):
                    store(target, i, balls.inverse(load(left, i)))
            elif op == Op.RSQRT:
                for i in range(size):
                    store(target, i, balls.rsqrt(load(left, i)))
            elif op == Op.SIN or op == Op.COS:
                for i in range(size):
                    sin, cos = balls.sin_cos(load(left, i))
                    store(target, i, sin if op == Op.SIN else cos)
            elif op == Op.KEPLER:
                for i in range(size):
                    store(target, i, balls.kepler(load(left, i), load(right, i)))
            elif op == Op.INPUT:
                for i in range(size):
                    store(target, i, balls.rounded(centre[a, start + i], radius[a, start + i]))
            elif op == Op.CONST:  # the nearest float to an exact rational
                for i in range(size):
                    store(target, i, balls.rounded(complex(constants[a]), 0.0))
            else:
                raise ValueError("unknown operation")
            if is_real:
                for i in range(size):
                    store(target, i, balls.on_real_axis(load(target, i)))
        for row in range(len(outputs)):
            output = registers[outputs[row]]
            for i in range(size):
                result[0][row, start + i], result[1][row, start + i] = load(output, i)
    return result
