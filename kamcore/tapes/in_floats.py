"""Run a tape in float64 or complex128, on blocks of points that stay in cache."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.compiling import compiled, helper
from kamcore.tapes.tape import Op, Tape, operands

BLOCK = 128  # points per pass over the tape
PIECE = 64 * BLOCK  # points per task of a thread


def evaluate(
    tape: Tape, inputs: np.ndarray | Sequence[np.ndarray], out: np.ndarray | None = None
) -> np.ndarray:
    """Return the outputs, shape (outputs, ...), for one array (...) per input.

    A point outside the formula's domain gives NaN or infinity. `out`, of shape (outputs, points),
    may be some of the inputs.
    """
    shape = np.shape(inputs[0])
    rows = [np.reshape(row, -1) for row in inputs]
    if len(rows) != tape.inputs or any(row.size != rows[0].size for row in rows):
        raise ValueError(f"the tape takes {tape.inputs} inputs of one shape")
    dtype = np.result_type(float, *rows)
    result = np.empty((len(tape.outputs), rows[0].size), dtype) if out is None else out
    program, interpret = assemble(tape), _interpreter(dtype.name)

    def run(piece: slice) -> None:
        gathered = np.concatenate([row[piece] for row in rows], dtype=dtype)
        interpret(*program, gathered.reshape(len(rows), -1), result, piece.start)

    parallel.each(run, parallel.pieces(rows[0].size, PIECE))
    return result.reshape(len(result), *shape)


@lru_cache(maxsize=64)
def assemble(tape: Tape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows (operation, target register, a, b), the constants, and the outputs' registers."""
    registers = tape.registers
    code = [
        (node[0], target, *([registers[a] for a in operands(node)] or node[1:]))
        for node, target in zip(tape.nodes, registers, strict=True)
    ]
    outputs = [registers[i] for i in tape.outputs]
    return np.array(code), np.array(tape.constants, dtype=float), np.array(outputs)


@cache
def _interpreter(dtype: str) -> Any:
    return compiled(_interpret, dtype)


@helper
def _kepler(a: complex, b: complex) -> complex:
    """Halley's method on x = a sin x + b cos x."""
    x = b / np.sqrt((1 - a) ** 2 + b * b)
    for _ in range(40):
        sin, cos = np.sin(x), np.cos(x)
        curvature, slope = a * sin + b * cos, 1 - a * cos + b * sin
        step = (x - curvature) / (slope - (x - curvature) * curvature / (2 * slope))
        x -= step
        if abs(step) < 1e-6:  # the convergence is cubic
            return x
    return x * np.nan


def _interpret(
    code: np.ndarray,
    constants: np.ndarray,
    outputs: np.ndarray,
    inputs: np.ndarray,
    result: np.ndarray,
    offset: int,
) -> None:
    registers = np.zeros((code[:, 1].max() + 1, BLOCK), inputs.dtype)
    for start in range(0, inputs.shape[1], BLOCK):
        size = min(BLOCK, inputs.shape[1] - start)
        for line in range(len(code)):
            op, x, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            if op == Op.MUL:
                for i in range(BLOCK):
                    registers[x, i] = registers[a, i] * registers[b, i]
            elif op == Op.ADD:
                for i in range(BLOCK):
                    registers[x, i] = registers[a, i] + registers[b, i]
            elif op == Op.SUB:
                for i in range(BLOCK):
                    registers[x, i] = registers[a, i] - registers[b, i]
            elif op == Op.NEG:
                for i in range(BLOCK):
                    registers[x, i] = -registers[a, i]
            elif op == Op.INPUT:
                source = inputs[a, start:]
                for i in range(size):
                    registers[x, i] = source[i]
            elif op == Op.CONST:
                if start == 0:
                    registers[x] = constants[a]
            elif op == Op.INV:
                for i in range(size):
                    value = registers[a, i]
                    registers[x, i] = 1 / value if value != 0 else np.inf
            elif op == Op.RSQRT:
                for i in range(size):
                    value = registers[a, i]
                    registers[x, i] = 1 / np.sqrt(value) if value != 0 else np.inf
            elif op == Op.SIN:
                for i in range(size):
                    registers[x, i] = np.sin(registers[a, i])
            elif op == Op.COS:
                for i in range(size):
                    registers[x, i] = np.cos(registers[a, i])
            else:
                for i in range(size):
                    registers[x, i] = _kepler(registers[a, i], registers[b, i])
        for row in range(len(outputs)):
            source, target = registers[outputs[row]], result[row, offset + start :]
            for i in range(size):
                target[i] = source[i]
