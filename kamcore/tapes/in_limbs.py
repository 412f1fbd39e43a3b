"""Run a program in limbs, on blocks of points that stay in cache.

The interpreter records the *peak* of every step, its largest absolute value. The peaks show that no
operation left its range, and they are the magnitudes in the rigorous bounds of the rounding.
"""

from functools import lru_cache

import numpy as np

from kamcore.arithmetic.compiling import compiled, helper, inline
from kamcore.arithmetic.elementary import kepler_roots
from kamcore.arithmetic.limbs import (
    LIMB_BITS,
    RANGE,
    LimbOverflow,
    nearest_float,
    roots,
    store_nearest,
)
from kamcore.arithmetic.routines import call, prefetch
from kamcore.arithmetic.simd import (
    LANES,
    empty,
    load,
    raise_peak,
    repeated,
    store,
    vectors,
)
from kamcore.tapes.assembly import BLOCK, PLACES, assemble
from kamcore.tapes.program import GUESS_LIMBS, TABLE_SIZE, Code, Program

_GUESS_ULP = 2.0 ** (-LIMB_BITS * GUESS_LIMBS)


def run(program: Program, inputs: np.ndarray, floats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs, as packs (n, outputs), and a bound on the size of each step.

    The inputs are carried packs (n, inputs) and floats (n, float inputs, LANES).
    """
    if inputs.dtype != empty((), program.count).dtype or floats.shape[2:] != (LANES,):
        raise ValueError(f"the program takes packs of {program.count} limbs, and vectors")
    assembly, ranges = assemble(program), _ranges(program)
    for code, array in (Code.INPUT, inputs), (Code.FLOAT_INPUT, floats):
        wanted = assembly.parameters[assembly.code[:, 0] == code, 0]
        if len(wanted) and not (len(array) == len(inputs) and wanted.max() < array.shape[1]):
            raise ValueError("the program takes more inputs")
    result = empty((len(inputs), len(program.outputs)), program.count)
    registers = empty((assembly.code[:, PLACES:].max() + 1, BLOCK), program.count)
    registers["limbs"][: len(assembly.constants)] = assembly.constants[:, None]
    lanes = np.zeros((len(program.steps), LANES))
    lanes[assembly.code[:, 0] == Code.CONSTANT] = abs(assembly.constants[:, 0])
    arrays = roots(TABLE_SIZE, program.count)["limbs"].ravel(), inputs["limbs"], floats
    _interpret(vectors(registers), *assembly[:-1], *arrays, result["limbs"], lanes)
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
        later = np.where(b < 0, 1 / 2, (sizes[a] + sizes[b]) / 2 + self._count / 4)
        rests = np.where(b < 0, 0, self._count / 2)
        levels = [np.bincount(step, x) for x in (multiple * first, multiple * later + rests)]
        if not (np.all(peaks <= self._limits) and np.all(np.array(levels) <= 1.9 * RANGE)):
            raise LimbOverflow(
                "a value in the Hamiltonian's derivatives is not finite or is outside the limbs' "
                "range: the torus comes too close to a singularity, or has diverged"
            )
        return peaks


_ranges = lru_cache(maxsize=8)(_Ranges)


@compiled
def _interpret(
    registers: np.ndarray,  # a row for each limb of each pack of each register
    lines: np.ndarray,
    code: np.ndarray,
    windows: np.ndarray,
    parameters: np.ndarray,
    outputs: np.ndarray,
    table: np.ndarray,
    inputs: np.ndarray,
    floats: np.ndarray,
    result: np.ndarray,
    peaks: np.ndarray,
) -> None:
    count, last, scratch = inputs.shape[2], len(inputs) - 1, np.zeros((3, BLOCK, LANES))
    flat = scratch.reshape(3, BLOCK * LANES)
    rows, numbers, records = _rows(code), _rows(parameters), _rows(peaks)
    memory, sources, targets = np.int64(registers.ctypes.data), _rows(inputs), _rows(result)
    for start in range(0, len(inputs), BLOCK):  # the last block is filled up with the last pack
        for done, line in enumerate(lines):
            _fetch(sources, start + BLOCK, done, len(lines))
            _fetch(targets, start, done, len(lines))
            if code[line, 1]:
                row, multiples = _address(rows, line), _address(numbers, line)
                call(code[line, 1], row, multiples, _address(records, line), memory)
                continue
            op, parameter, peak = code[line, 0], parameters[line, 0], load(peaks, line)
            x, stop = code[line, PLACES] * BLOCK * count, windows[line, 0, 1]
            if op == Code.INPUT:
                for level in range(stop):
                    for i in range(BLOCK):
                        value = load(inputs, (min(start + i, last), int(parameter), level))
                        store(registers, x + i * count + level, value)
            elif op == Code.FLOAT_INPUT:
                for i in range(BLOCK):
                    store(scratch, (0, i), load(floats, (min(start + i, last), int(parameter))))
            else:
                for k in range(1, 3 if op == Code.GUESS_KEPLER else 2):
                    first = code[line, PLACES + k] * BLOCK * count
                    low, high = first + windows[line, k, 0], first + windows[line, k, 1]
                    for i in range(BLOCK):
                        value = nearest_float(registers, low + i * count, high + i * count)
                        store(scratch, (k, i), value)
            if op == Code.COSINE or op == Code.SINE:
                _look_up(table, op == Code.SINE, parameter, flat, registers, x, count)
            if op < Code.FLOAT_INPUT:
                for i in range(BLOCK):
                    peak = raise_peak(peak, load(registers, x + i * count))
            else:
                _guess(op, parameter, flat, BLOCK * LANES)
                for i in range(BLOCK):
                    store_nearest(registers, x + i * count, stop, load(scratch, (0, i)))
                    peak = raise_peak(peak, load(scratch, (0, i)))
            store(peaks, line, peak)
        for j in range(len(outputs)):
            first, low, high = outputs[j, 0] * BLOCK * count, outputs[j, 1], outputs[j, 2]
            for i in range(min(BLOCK, len(inputs) - start)):
                for level in range(count):
                    limb = load(registers, first + i * count + level)
                    store(
                        result,
                        (start + i, j, level),
                        limb if low <= level < high else repeated(0.0),
                    )


@inline
def _rows(array: np.ndarray) -> tuple[np.int64, int]:
    return np.int64(array.ctypes.data), array.strides[0]


@inline
def _address(rows: tuple[np.int64, int], line: int) -> np.int64:
    return rows[0] + np.int64(line) * rows[1]


@inline
def _fetch(rows: tuple[np.int64, int], start: int, part: int, parts: int) -> None:
    """Ask for one of so many parts of a block, so that it is in cache when it is needed."""
    for offset in range(64 * part, BLOCK * rows[1], 64 * parts):
        prefetch(_address(rows, start) + offset)


@inline
def _look_up(
    table: np.ndarray,
    part: int,
    parameter: float,
    rows: np.ndarray,
    registers: np.ndarray,
    first: int,
    count: int,
) -> None:
    """The cosines or the sines of the second row, in turns over the parameter. Unsigned indices
    spare numba's test of their sign."""
    for i in range(BLOCK):
        for lane in range(LANES):
            number = rows[1, i * LANES + lane] * parameter * TABLE_SIZE
            entry = int(number if abs(number) < 2.0**62 else 0.0) & (TABLE_SIZE - 1)
            source, target = np.uintp((2 * entry + part) * count), np.uintp(first + i * count)
            for level in range(np.uintp(count)):
                registers[target + level, lane] = table[source + level]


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
