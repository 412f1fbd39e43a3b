"""Run a program in limbs, on blocks of points that stay in cache.

The interpreter records the *peak* of every step, its largest absolute value. The peaks show that no
operation left its range, and they are the magnitudes in the rigorous bounds of the rounding.
"""

from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kamcore.arithmetic.compiling import helper
from kamcore.arithmetic.elementary import kepler_roots
from kamcore.arithmetic.fft import roots
from kamcore.arithmetic.limbs import (
    LIMB_BITS,
    RANGE,
    LimbOverflow,
    add_float,
    constants,
    nearest_float,
    raise_peak,
    zero,
)
from kamcore.arithmetic.simd import LANES, empty, kernel, limb_count, load, look_up, store
from kamcore.arithmetic.sums import Shape, call, loops
from kamcore.tapes.program import GUESS_LIMBS, MOST_TERMS, TABLE_SIZE, Code, Program

BLOCK = 64 // LANES  # packs per pass over the program
_GUESS_ULP = 2.0 ** (-LIMB_BITS * GUESS_LIMBS)


class _Assembly(NamedTuple):
    code: np.ndarray  # rows: the code, the loop of a sum, the registers of the result and operands
    parameters: np.ndarray  # rows: the parameter, or the multiples of a sum's terms
    constants: np.ndarray  # which fill the first registers
    outputs: np.ndarray  # their registers


def run(program: Program, inputs: np.ndarray, floats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs, as packs (n, outputs), and a bound on the size of each step.

    The inputs are carried packs (n, inputs) and floats (n, float inputs, LANES).
    """
    if limb_count(inputs) != program.count:
        raise ValueError(f"the program takes numbers of {program.count} limbs")
    assembly, ranges = _assemble(program), _ranges(program)
    result = empty((len(inputs), len(program.outputs)), program.count)
    registers = empty((assembly.code[:, 2:].max() + 1, BLOCK), program.count)
    lanes = np.zeros((len(program.steps), LANES))
    table = roots(TABLE_SIZE, program.count)
    _interpret(registers, *assembly, table, inputs, floats, result, lanes)
    return result, ranges.peaks(lanes.T.copy().max(axis=0))  # far faster than along short rows


class _Ranges:
    """From what the interpreter records to bounds, which must keep the arithmetic exact."""

    def __init__(self, program: Program) -> None:
        steps, self._count = program.steps, program.count
        self._recorder = list(range(len(steps)))  # the step whose record counts
        for i, step in enumerate(steps):
            if step.code > Code.MEASURED:
                self._recorder[i] = self._recorder[step.operands[0]]
        is_measured = np.array([step.code == Code.MEASURED for step in steps])
        units = np.ldexp(1.0, [-LIMB_BITS * (step.window.start + 1) for step in steps])
        self._unseen = np.where(is_measured, 0, units)
        skips = is_measured & [step.window.start > 0 for step in steps]
        self._limits = np.where(skips, units * 2.0 ** (LIMB_BITS - 2), RANGE)
        terms = [
            (i, abs(multiple), *(*factors, -1)[:2])
            for i, step in enumerate(steps)
            for multiple, factors in step.terms
        ]
        self._terms = np.reshape(terms, (-1, 4)).astype(int).T

    def peaks(self, records: np.ndarray) -> np.ndarray:
        peaks = ((records + self._unseen) * (1 + 2.0**-49))[self._recorder]
        step, multiple, a, b = self._terms
        sizes = np.append(peaks, 1)
        first = sizes[a] * sizes[b]
        later = np.where(b < 0, 1 / 2, (sizes[a] + sizes[b]) / 2 + self._count)
        levels = [np.bincount(step, multiple * level) for level in (first, later)]
        if not (np.all(peaks <= self._limits) and np.all(np.array(levels) <= 1.9 * RANGE)):
            raise LimbOverflow(
                "a value in the Hamiltonian's derivatives is not finite or is outside the limbs' "
                "range: the torus comes too close to a singularity, or has diverged"
            )
        return peaks


_ranges = lru_cache(maxsize=8)(_Ranges)


@lru_cache(maxsize=8)
def _assemble(program: Program) -> _Assembly:
    steps = program.steps
    code = np.zeros((len(steps), 3 + 2 * MOST_TERMS), dtype=int)
    parameters, registers = np.zeros((len(steps), MOST_TERMS)), _registers(program)
    shapes, values = {}, []
    for i, step in enumerate(steps):
        places = [registers[x] for x in (i, *step.operands)]
        code[i, : 2 + len(places)] = step.code, 0, *places
        if step.code == Code.SUM:
            parameters[i, : len(step.terms)] = [multiple for multiple, _ in step.terms]
            terms = ((n, [steps[x].window for x in factors]) for n, factors in step.terms)
            shapes[i] = Shape.of(program.count, step.window, terms)
        elif step.code == Code.CONSTANT:
            scale = 2 ** (LIMB_BITS * step.window.stop)
            values.append(Fraction(round(step.parameter * scale), scale))
        elif step.code < Code.MEASURED:
            parameters[i, 0] = step.parameter
    code[list(shapes), 1] = loops(list(shapes.values()), BLOCK)
    outputs = np.array([registers[i] for i in program.outputs])
    return _Assembly(code, parameters, constants(values, program.count), outputs)


def _registers(program: Program) -> dict[int, int]:
    """Of each step. The constants come first, and a copy shares the register of its original."""
    steps = program.steps
    fixed = [i for i, step in enumerate(steps) if step.code == Code.CONSTANT]
    register = {step: place for place, step in enumerate(fixed)}
    origin: list[int] = []
    for i, step in enumerate(steps):
        origin.append(origin[step.operands[0]] if step.code >= Code.MEASURED else i)
    last_use = {origin[a]: i for i, step in enumerate(steps) for a in step.operands}
    kept = {origin[i] for i in (*fixed, *program.outputs)}
    free: list[int] = []
    size = len(fixed)
    for i, step in enumerate(steps):
        read = sorted({origin[a] for a in step.operands} - kept)
        free += [register[a] for a in read if last_use[a] == i]
        if origin[i] not in register:
            register[i] = free.pop() if free else size
        register[i] = register[origin[i]]
        size = max(size, register[i] + 1)
    return register


@kernel
def _interpret(
    registers: np.ndarray,
    code: np.ndarray,
    parameters: np.ndarray,
    constants: np.ndarray,
    outputs: np.ndarray,
    table: np.ndarray,
    inputs: np.ndarray,
    floats: np.ndarray,
    result: np.ndarray,
    peaks: np.ndarray,
) -> None:
    scratch = np.zeros((3, BLOCK, LANES))
    flat, entries = scratch.reshape(3, BLOCK * LANES), np.zeros(BLOCK * LANES, np.intp)
    for start in range(0, len(inputs), BLOCK):
        size = min(BLOCK, len(inputs) - start)
        for line in range(len(code)):
            op, x, a, b = code[line, 0], code[line, 2], code[line, 3], code[line, 4]
            if op == Code.SUM:
                call(code, parameters, peaks, line, registers, size)
                continue
            parameter, peak = parameters[line, 0], load(peaks, line)
            if op > Code.MEASURED:
                continue
            elif op == Code.MEASURED:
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
    for i in range(size):
        rows[0, i] = np.rint(rows[0, i] * (1 / _GUESS_ULP)) * _GUESS_ULP
