"""Run a program in limbs, on blocks of points that stay in cache.

The interpreter records the *peak* of every step, its largest absolute value. The peaks show that no
operation left its range, and they are the magnitudes in the rigorous bounds of the rounding.
"""

from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from functools import lru_cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from kamcore.arithmetic.compiling import helper
from kamcore.arithmetic.elementary import kepler_roots
from kamcore.arithmetic.fft import roots
from kamcore.arithmetic.limbs import (
    LIMB_BITS,
    RANGE,
    LimbOverflow,
    add_float,
    add_multiple,
    constants,
    multiply,
    multiply_add,
    multiply_add_multiple,
    nearest_float,
    raise_peak,
    zero,
)
from kamcore.arithmetic.simd import LANES, empty, kernel, limb_count, load, look_up, store

TABLE_SIZE = 4096  # sines and cosines per turn
BLOCK = 16  # packs per pass over the program


class Code(IntEnum):
    INPUT = 0  # input number `parameter`
    CONSTANT = 1  # the rational `parameter`
    MULTIPLY = 2  # a b
    MULTIPLY_ADD = 3  # a b + parameter c, for a whole parameter of at most 2^8
    ADD = 4  # a + parameter b, likewise
    SCALE = 5  # parameter a, for plus or minus a power of two from 2^-42 to 2^8
    COSINE = 6  # cos(2 pi parameter a), from the table
    SINE = 7  # sin(2 pi parameter a), from the table
    # Floats that are turned into limbs. Each stands for itself, so it has no error.
    FLOAT_INPUT = 8  # float input number `parameter`
    GUESS_INVERSE = 9  # about parameter / a
    GUESS_ROOT = 10  # about sqrt(parameter / a), and not negative
    GUESS_TURNS = 11  # about a / 2 pi, and a multiple of 1 / (parameter TABLE_SIZE)
    GUESS_KEPLER = 12  # about the root of x = a sin x + b cos x
    # Copies of a, whose size is measured to the last limb. They tell what the copy stands for:
    MEASURED = 13  # what a does
    CHOSEN = 14  # itself
    SERIES = 15  # the whole power series in b, whose terms from `parameter` on are left out
    SOLVED = 16  # a at the root of Kepler's equation, whose residual is b, with e^2 = c


class Step(NamedTuple):
    code: Code
    operands: tuple[int, ...]  # the earlier steps a, b, c
    parameter: int | Fraction | tuple[Fraction, int] = 0  # a term is (coefficient, degree)


@dataclass(frozen=True, eq=False)
class Program:
    """Output j of the tape is 2^exponents[j] times the value of the step outputs[j]."""

    count: int  # of limbs
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    exponents: tuple[int, ...]


def run(program: Program, inputs: np.ndarray, floats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs, as packs (n, outputs), and the peak of each step.

    The inputs are carried packs (n, inputs) and floats (n, float inputs, LANES).
    """
    code, parameters, values, outputs, size = _assemble(program)
    if limb_count(inputs) != program.count:
        raise ValueError(f"the program takes numbers of {program.count} limbs")
    result = empty((len(inputs), len(outputs)), program.count)
    registers = empty((size, BLOCK), program.count)
    lanes = np.zeros((len(code), LANES))
    table = roots(TABLE_SIZE, program.count)
    _interpret(registers, code, parameters, values, table, inputs, floats, outputs, result, lanes)
    peaks = lanes.T.copy().max(axis=0)  # far faster than a maximum along short rows
    _check_ranges(program, peaks)
    return result, peaks


def _check_ranges(program: Program, peaks: np.ndarray) -> None:
    """Raise unless every value and every product stayed where limb arithmetic is exact."""
    a, b, c, multiples = _terms(program)
    sizes = np.append(peaks, [1, 0]) + 2.0**-LIMB_BITS
    sums = sizes[a] * sizes[b] + multiples * sizes[c]
    if not (np.all(peaks <= RANGE) and np.all(sums <= 1.9 * RANGE)):
        raise LimbOverflow(
            "a value in the Hamiltonian's derivatives is not finite or is outside the limbs' "
            "range: the torus comes too close to a singularity, or has diverged"
        )


@lru_cache(maxsize=8)
def _terms(program: Program) -> np.ndarray:
    """a, b, c and at least |n|, for each step as a b + n c. -2 and -1 stand for one and zero."""
    steps: tuple[Any, ...] = program.steps
    rows: list[tuple[int, ...]] = [(-1, -1, -1, 0)]
    for code, operands, parameter in steps:
        if code in (Code.MULTIPLY, Code.MULTIPLY_ADD):
            rows.append((*(*operands, -1)[:3], ceil(abs(parameter))))
        elif code in (Code.ADD, Code.SCALE):
            rows.append((-2, *(-1, *operands)[-2:], ceil(abs(parameter))))
    return np.transpose(rows)


@lru_cache(maxsize=8)
def _assemble(program: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Rows (code, registers of the result, a, b and c), the parameters, the constants, which fill
    the first registers, the outputs' registers, and the number of registers."""
    steps: tuple[Any, ...] = program.steps
    fixed = [i for i, step in enumerate(steps) if step.code == Code.CONSTANT]
    register = {step: place for place, step in enumerate(fixed)}
    origin: list[int] = []  # a copy shares the register of its original
    for i, step in enumerate(steps):
        origin.append(origin[step.operands[0]] if step.code >= Code.MEASURED else i)
    last_use = {origin[a]: i for i, step in enumerate(steps) for a in step.operands}
    kept = {origin[i] for i in (*fixed, *program.outputs)}
    free: list[int] = []
    size = len(fixed)
    code = np.zeros((len(steps), 5), dtype=int)
    for i, (operation, operands, _) in enumerate(steps):
        read = sorted({origin[a] for a in operands} - kept)
        free += [register[a] for a in read if last_use[a] == i]
        if origin[i] not in register:
            register[i] = free.pop() if free else size
        register[i] = register[origin[i]]
        size = max(size, register[i] + 1)
        code[i, : 2 + len(operands)] = operation, register[i], *(register[a] for a in operands)
    parameters = [0.0 if step.code == Code.SERIES else float(step.parameter) for step in steps]
    values = constants((steps[i].parameter for i in fixed), program.count)
    return (
        code,
        np.array(parameters),
        values,
        np.array([register[i] for i in program.outputs]),
        size,
    )


@kernel
def _interpret(
    registers: np.ndarray,
    code: np.ndarray,
    parameters: np.ndarray,
    constants: np.ndarray,
    table: np.ndarray,
    inputs: np.ndarray,
    floats: np.ndarray,
    outputs: np.ndarray,
    result: np.ndarray,
    peaks: np.ndarray,
) -> None:
    scratch = np.zeros((3, BLOCK, LANES))
    flat, entries = scratch.reshape(3, BLOCK * LANES), np.zeros(BLOCK * LANES, np.intp)
    for start in range(0, len(inputs), BLOCK):
        size = min(BLOCK, len(inputs) - start)
        for line in range(len(code)):
            op, x, parameter = code[line, 0], code[line, 1], parameters[line]
            a, b, c = code[line, 2], code[line, 3], code[line, 4]
            peak = load(peaks, line)
            if op == Code.MULTIPLY:
                for i in range(size):
                    value = multiply(load(registers, (a, i)), load(registers, (b, i)))
                    store(registers, (x, i), value)
                    peak = raise_peak(peak, value)
            elif op == Code.MULTIPLY_ADD:
                for i in range(size):
                    first, second = load(registers, (a, i)), load(registers, (b, i))
                    value = multiply_add_multiple(first, second, parameter, load(registers, (c, i)))
                    store(registers, (x, i), value)
                    peak = raise_peak(peak, value)
            elif op == Code.ADD:
                for i in range(size):
                    value = add_multiple(
                        load(registers, (a, i)), parameter, load(registers, (b, i))
                    )
                    store(registers, (x, i), value)
                    peak = raise_peak(peak, value)
            elif op == Code.SCALE:
                for i in range(size):
                    value = load(registers, (a, i))
                    value = multiply_add(value, parameter, zero(value))
                    store(registers, (x, i), value)
                    peak = raise_peak(peak, value)
            elif op >= Code.MEASURED:
                for i in range(size):
                    peak = raise_peak(peak, nearest_float(load(registers, (x, i))))
            elif op == Code.CONSTANT:
                for i in range(size if start == 0 else 0):
                    store(registers, (x, i), load(constants, x))
                    peak = raise_peak(peak, load(constants, x))
            elif op == Code.INPUT:
                for i in range(size):
                    value = load(inputs, (start + i, int(parameter)))
                    store(registers, (x, i), value)
                    peak = raise_peak(peak, value)
            elif op == Code.COSINE or op == Code.SINE:
                for i in range(size):
                    store(scratch, (0, i), nearest_float(load(registers, (a, i))))
                for i in range(size * LANES):
                    entries[i] = int(flat[0, i] * parameter * TABLE_SIZE) % TABLE_SIZE
                for i in range(size):
                    value = look_up(table, int(op == Code.SINE), entries[i * LANES :])
                    store(registers, (x, i), value)
                    peak = raise_peak(peak, value)
            else:
                for i in range(size):
                    if op == Code.FLOAT_INPUT:
                        store(scratch, (0, i), load(floats, (start + i, int(parameter))))
                    else:
                        store(scratch, (1, i), nearest_float(load(registers, (a, i))))
                        store(scratch, (2, i), nearest_float(load(registers, (b, i))))
                _guess(op, parameter, flat, size * LANES)
                for i in range(size):
                    guess = load(scratch, (0, i))
                    store(registers, (x, i), add_float(zero(load(registers, x)), guess))
                    peak = raise_peak(peak, guess)
            store(peaks, line, peak)
        for i in range(size):
            for j in range(len(outputs)):
                store(result, (start + i, j), load(registers, (outputs[j], i)))


@helper
def _guess(op: int, parameter: float, rows: np.ndarray, size: int) -> None:
    """Fill the first row from the operands in the other two. LLVM vectorises these loops."""
    if op == Code.GUESS_INVERSE:
        for i in range(size):
            rows[0, i] = parameter / rows[1, i]
    elif op == Code.GUESS_ROOT:
        for i in range(size):
            rows[0, i] = np.sqrt(parameter / rows[1, i])
    elif op == Code.GUESS_TURNS:
        entries = parameter * TABLE_SIZE
        for i in range(size):
            rows[0, i] = np.rint(rows[1, i] * (entries / (2 * np.pi))) / entries
    elif op == Code.GUESS_KEPLER:
        kepler_roots(rows[0, :size], rows[1], rows[2])
