"""Translate a program to machine code, for the interpreter in in_limbs.py.

Each step gets a place in memory and rows in a table of code. A row names a routine, which performs
the step on a block of points and updates the step's peak (docs/rounding.md, section 4). A routine
is compiled for the windows of its operands, so it multiplies no limb that is known to be zero or is
too small to affect the result.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from fractions import Fraction
from itertools import product
from math import pi
from typing import NamedTuple

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, Number, PartialSum, Sum, constants, in_own_loop
from kamcore.arithmetic.routines import Whole, routine
from kamcore.arithmetic.simd import LANES, Vector
from kamcore.tapes.program import MAX_TERMS, TABLE_SIZE, Code, Program, ProgramStep

POINTS = 256  # in a block
BLOCK = POINTS // LANES  # the packs in a block
LONG_PRODUCT = 10  # A term with this many products of limbs is worth a loop of its own.
# A row of code holds the address of the routine, the number of the step, and the places of the
# result and the operands. Floats follow: the multiples of a sum's terms, or the step's parameter.
ROUTINE, STEP, RESULT, OPERANDS = range(4)
NUMBERS = OPERANDS + 2 * MAX_TERMS
ROW = NUMBERS + MAX_TERMS
# A block is described by two words for each of these arrays: its address, and its stride in words.
INPUTS, FLOATS, OUTPUTS, TABLE = range(4)
# The memory starts with floats for Kepler's equation: its roots, a and b. The constants follow.
ROOTS, A, B, CONSTANTS = range(0, 4 * POINTS, POINTS)
KEPLER = 0  # In place of a routine's address, this tells the interpreter to solve that equation.


class _TermKind(IntEnum):
    """The kinds of term in a sum, in the order in which they are added."""

    CONSTANT = 0  # is added once, before the loops
    LONG = 1  # may be added in a loop of its own
    SHORT = 2  # is added in the loop that carries


class Operand(NamedTuple):
    """How an operand is stored."""

    levels: range  # of the limbs that are read
    is_constant: bool  # A constant is stored in one lane.


class Summand(NamedTuple):
    """The form of a term n x or n x y of a sum. Its routine reads the value of n from the row."""

    sign: int  # n for a product with n = 1 or -1, and otherwise 0
    factors: tuple[Operand, ...]
    is_square: bool

    def kind(self, window: range) -> _TermKind:
        if all(factor.is_constant for factor in self.factors):
            return _TermKind.CONSTANT
        pairs = product(*(factor.levels for factor in self.factors))
        is_long = (
            len(self.factors) == 2 and sum(sum(pair) in window for pair in pairs) >= LONG_PRODUCT
        )
        return _TermKind.LONG if is_long else _TermKind.SHORT

    def added_to(self, total: Sum, multiple: Vector, x: Number, y: Number | None = None) -> Sum:
        if y is None:
            return total.plus_multiple(multiple, x)
        if not self.sign:
            x = Number({level: limb * multiple for level, limb in x.items()})
        x = -x if self.sign < 0 else x
        return total.plus_product(x, y, symmetric=self.is_square)


class _RoutineArguments:
    """The addresses that a routine gets: of its row, its peak, the memory and the block.

    The methods compute addresses before the loops that use them, because LLVM is run without the
    passes that would move them out.
    """

    def __init__(self, arguments: list[Whole], count: int) -> None:
        self.row, self._peak, self._memory, self._block = arguments
        self._words, self.packs = count * LANES, self.row.integer(BLOCK)

    def place(self, word: int) -> Whole:
        """Return the address in memory that this word of the row names."""
        return self._memory.after(self.row.load_integer(word))

    def operand(self, k: int, operand: Operand) -> Callable[[Whole], Number]:
        """Return a function that loads pack i of operand k."""
        place = self.place(OPERANDS + k)
        if operand.is_constant:
            return lambda _: Number.broadcast(place, operand.levels)
        return lambda i: Number.load(place.after(i * self._words), operand.levels)

    def array(self, which: int, word: int) -> Callable[[Whole], Whole]:
        """Return a function from i to the address of pack i in one of the block's arrays.

        The column of the array is read from this word of the row.
        """
        start = self._block.load_integer(2 * which).after(self.row.load_integer(word))
        stride = self._block.load_integer(2 * which + 1)
        return lambda i: start.after(i * stride)

    @contextmanager
    def recording(
        self, maximum: Callable[[Vector, Vector], Vector]
    ) -> Iterator[tuple[Whole, Callable[[Vector], None]]]:
        """Emit a loop over the packs. Yield its index and a function that updates the peak."""
        with self.packs.loop_with_state(self._peak.vector(0)) as (i, peak):

            def record(value: Vector) -> None:
                peak[0] = maximum(peak[0], value)

            yield i, record
        self._peak.store(0, peak[0])

    def fill(
        self,
        result: Callable[[Whole], Number],
        maximum: Callable[[Vector, Vector], Vector] = Vector.max_abs,
    ) -> None:
        """Store each pack of the result, and update the peak with its first limb."""
        target = self.place(RESULT)
        with self.recording(maximum) as (i, record):
            (number := result(i)).store(target.after(i * self._words))
            record(number[min(number)])


@routine
def sum_terms(
    arguments: list[Whole], count: int, window: range, terms: tuple[Summand, ...]
) -> None:
    """Emit a SUM. It cannot make a NaN from operands in range, so its peak need not keep one."""
    frame = _RoutineArguments(arguments, count)
    operands = enumerate(factor for term in terms for factor in term.factors)
    factors = [[frame.operand(*next(operands)) for _ in term.factors] for term in terms]

    def plus(before: PartialSum, k: int) -> PartialSum:
        multiple = frame.row.load_scalar(NUMBERS + k)
        return lambda i: terms[k].added_to(before(i), multiple, *(x(i) for x in factors[k]))

    def once(total: Sum) -> PartialSum:
        return lambda _: total

    stage, scratch = once(Sum.empty(window, frame.row)), frame.row.scratch(BLOCK * count)
    for k in sorted(range(len(terms)), key=lambda k: terms[k].kind(window)):
        stage = plus(stage, k)
        if terms[k].kind(window) == _TermKind.CONSTANT:
            stage = once(stage(frame.row.integer(0)))
        elif terms[k].kind(window) == _TermKind.LONG:
            stage = in_own_loop(stage, frame.packs, scratch)
    frame.fill(lambda i: stage(i).carried(), Vector.max_abs_ignoring_nan)


@routine
def measure(arguments: list[Whole], count: int, operand: Operand) -> None:
    """Emit a MEASURED copy, which stores nothing but updates its peak with the whole value."""
    frame = _RoutineArguments(arguments, count)
    x = frame.operand(0, operand)
    with frame.recording(Vector.max_abs_ignoring_nan) as (i, record):
        record(x(i).rounded())


@routine
def read_limbs(arguments: list[Whole], count: int) -> None:
    frame = _RoutineArguments(arguments, count)
    source = frame.array(INPUTS, OPERANDS)
    frame.fill(lambda i: Number.load(source(i), range(count)))


@routine
def read_float(arguments: list[Whole], count: int, limbs: int) -> None:
    frame = _RoutineArguments(arguments, count)
    source = frame.array(FLOATS, OPERANDS)
    frame.fill(lambda i: Number.nearest(source(i).vector(0), limbs))


@routine
def write_output(arguments: list[Whole], count: int, operand: Operand) -> None:
    """Emit the copy of a step to an output, with zeros for the limbs outside its window."""
    frame = _RoutineArguments(arguments, count)
    x, target = frame.operand(0, operand), frame.array(OUTPUTS, RESULT)
    zero = Number(dict.fromkeys(range(count), frame.row.constant(0)))
    with frame.packs.times() as i:
        Number(zero | x(i)).store(target(i))


@routine
def guess(arguments: list[Whole], count: int, limbs: int, code: Code, operand: Operand) -> None:
    """Emit the float64 guess of an inverse, an inverse square root or a number of turns."""
    frame = _RoutineArguments(arguments, count)
    x, parameter = frame.operand(0, operand), frame.row.load_scalar(NUMBERS)
    shift = _table_shift(parameter) if code == Code.GUESS_TURNS else None

    def value(i: Whole) -> Vector:
        if shift:
            return x(i).rounded().fma(shift.constant(1 / (2 * pi)), shift) - shift
        inverse = parameter / x(i).rounded()
        return inverse.sqrt() if code == Code.GUESS_ROOT else inverse

    frame.fill(lambda i: Number.nearest(value(i), limbs))


@routine
def look_up(arguments: list[Whole], count: int, operand: Operand) -> None:
    """Emit the look-up of a cosine or a sine, in the table's entry for a guess of turns."""
    frame = _RoutineArguments(arguments, count)
    turns, table = frame.operand(0, operand), frame.array(TABLE, OPERANDS + 1)
    shift = _table_shift(frame.row.load_scalar(NUMBERS))

    def entries(i: Whole) -> Number:
        numbers = Whole.last_bits(turns(i)[0] + shift, TABLE_SIZE)
        return Number.gathered([table(number) for number in numbers], range(count))

    frame.fill(entries)


@routine
def to_floats(arguments: list[Whole], count: int, operand: Operand) -> None:
    """Emit the conversion of an operand of Kepler's equation to the floats of `kepler_roots`."""
    frame = _RoutineArguments(arguments, count)
    x, floats = frame.operand(0, operand), frame.place(RESULT)
    with frame.packs.times() as i:
        floats.after(i * LANES).store(0, x(i).rounded())


@routine
def from_floats(arguments: list[Whole], count: int, limbs: int) -> None:
    frame = _RoutineArguments(arguments, count)
    floats = frame.place(OPERANDS)
    frame.fill(lambda i: Number.nearest(floats.after(i * LANES).vector(0), limbs))


def _table_shift(parameter: Vector) -> Vector:
    """Return the shift that rounds turns / parameter to an entry of the table.

    After the shift is added, the last bits of the sum are the number of that entry
    (docs/rounding.md, section 5).
    """
    return parameter.constant(1.5 * 2**52 / TABLE_SIZE) / parameter


class Assembly(NamedTuple):
    """The table of code of a program, and what its memory must hold."""

    code: np.ndarray  # (rows, ROW)
    constants: np.ndarray  # (any, count), in the order of their steps
    words: int  # of memory


class _Row(NamedTuple):
    routine: int
    result: int = 0
    operands: Sequence[int] = ()
    numbers: Sequence[Fraction | int] = ()


def assemble(program: Program) -> Assembly:
    """Compile the routines of a program, and return its table of code."""
    steps, count, (places, words) = program.steps, program.count, _allocate(program)
    formats = [_operand(steps[i]) for i in _originals(steps)]
    rows = [(i, row) for i in range(len(steps)) for row in _step_rows(program, i, places, formats)]
    for j, i in enumerate(program.outputs):
        rows.append((i, _Row(write_output(count, formats[i]), j * count * LANES, [places[i]])))
    code = np.zeros((len(rows), ROW), dtype=np.int64)
    for line, (i, (address, result, operands, numbers)) in zip(code, rows, strict=True):
        integers = address, i, result, *operands
        line[: len(integers)] = integers
        line.view(float)[NUMBERS : NUMBERS + len(numbers)] = numbers
    values = [_rounded_constant(step) for step in steps if step.code == Code.CONSTANT]
    return Assembly(code, constants(values, count)["limbs"][..., 0], words)


def _step_rows(
    program: Program, i: int, places: list[int], formats: list[Operand]
) -> Iterator[_Row]:
    """Yield the rows of step i. A constant has none, nor has any copy but a MEASURED one."""
    step, count, result = program.steps[i], program.count, places[i]
    code, parameter, limbs = step.code, step.parameter, step.window.stop
    sources, operands = [places[x] for x in step.operands], [formats[x] for x in step.operands]
    if code == Code.SUM:
        address = sum_terms(count, step.window, _summands(program, step, formats))
        yield _Row(address, result, sources, [multiple for multiple, _ in step.terms])
    elif code == Code.MEASURED:
        yield _Row(measure(count, *operands), result, sources)
    elif code == Code.INPUT:
        yield _Row(read_limbs(count), result, [parameter * count * LANES])
    elif code == Code.FLOAT_INPUT:
        yield _Row(read_float(count, limbs), result, [parameter * LANES])
    elif code in (Code.COSINE, Code.SINE):
        column = count * (code == Code.SINE)
        yield _Row(look_up(count, *operands), result, [*sources, column], [parameter])
    elif code in (Code.GUESS_INVERSE, Code.GUESS_ROOT, Code.GUESS_TURNS):
        yield _Row(guess(count, limbs, code, *operands), result, sources, [parameter])
    elif code == Code.GUESS_KEPLER:
        for floats, source, operand in zip((A, B), sources, operands, strict=True):
            yield _Row(to_floats(count, operand), floats, [source])
        yield _Row(KEPLER)
        yield _Row(from_floats(count, limbs), result, [ROOTS])


def _summands(program: Program, step: ProgramStep, formats: list[Operand]) -> tuple[Summand, ...]:
    """Return the forms of the terms of a sum, with each factor cut to the sum's last level."""

    def factor(x: int) -> Operand:
        window = program.steps[x].window
        return formats[x]._replace(levels=range(window.start, min(window.stop, step.window.stop)))

    return tuple(
        Summand(n * (abs(n) == len(xs) - 1), tuple(map(factor, xs)), xs[:1] == xs[1:])
        for n, xs in step.terms
    )


def _operand(step: ProgramStep) -> Operand:
    return Operand(step.window, step.code == Code.CONSTANT)


def _rounded_constant(constant: ProgramStep) -> Fraction:
    """Return the value of a constant, rounded to the last level of its window."""
    scale = 2 ** (LIMB_BITS * constant.window.stop)
    return Fraction(round(constant.parameter * scale), scale)


def _originals(steps: tuple[ProgramStep, ...]) -> list[int]:
    """Return for each step the step of which it is a copy, or the step itself."""
    originals: list[int] = []
    for i, step in enumerate(steps):
        originals.append(originals[step.operands[0]] if step.code >= Code.MEASURED else i)
    return originals


def _allocate(program: Program) -> tuple[list[int], int]:
    """Return the first word of each step in memory, and the size of the memory in words.

    A register is free again at the last step that reads it, which may write its own result there. A
    copy shares the place of its original.
    """
    steps, count, original = program.steps, program.count, _originals(program.steps)
    constant_steps = [i for i, step in enumerate(steps) if step.code == Code.CONSTANT]
    place = {step: CONSTANTS + k * count for k, step in enumerate(constant_steps)}
    last_use = {original[a]: i for i, step in enumerate(steps) for a in step.operands}
    kept = {original[i] for i in (*constant_steps, *program.outputs)}
    free: list[int] = []
    end = (
        CONSTANTS + -(-len(constant_steps) * count // POINTS) * POINTS
    )  # rounded up to align registers
    for i, step in enumerate(steps):
        inputs = sorted({original[a] for a in step.operands} - kept)
        free += [place[a] for a in inputs if last_use[a] == i]
        if original[i] not in place:
            place[i], end = (free.pop(), end) if free else (end, end + count * POINTS)
    return [place[i] for i in original], end
