"""Give the steps of a program their registers, and each sum a routine of its shape, in which no
limb is multiplied that is known to be zero or that would not show."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, constants
from kamcore.arithmetic.routines import Whole, routine
from kamcore.arithmetic.simd import LANES, Vector
from kamcore.arithmetic.sums import Number, Sum, Sums
from kamcore.tapes.program import MOST_TERMS, Code, Program, Step

BLOCK = 128 // LANES  # packs in a register
LONG = 10  # products of limbs, from which on a term has a loop of its own
PLACES = 2  # the column of the code from which on it holds registers


class Assembly(NamedTuple):
    lines: np.ndarray  # the steps that have work to do
    code: np.ndarray  # rows: the code, its routine or 0, the registers of the result and operands
    windows: np.ndarray  # (steps, 3, 2): the levels that the first three of those registers hold
    parameters: np.ndarray  # rows: the parameter, or the multiples of a sum's terms
    outputs: np.ndarray  # rows: a register and its levels
    constants: np.ndarray  # which fill the first registers


@lru_cache(maxsize=8)
def assemble(program: Program) -> Assembly:
    steps, origins = program.steps, _origins(program.steps)
    code = np.zeros((len(steps), PLACES + 1 + 2 * MOST_TERMS), dtype=int)
    parameters, registers = np.zeros((len(steps), MOST_TERMS)), _registers(program)
    held = np.array([(steps[i].window.start, steps[i].window.stop) for i in origins])
    windows, values = np.zeros((len(steps), 3, 2), int), []
    for i, step in enumerate(steps):
        places = [registers[x] for x in (i, *step.operands)]
        code[i, : PLACES + len(places)] = step.code, 0, *places
        windows[i] = held[[i, *step.operands, i, i][:3]]
        if step.code == Code.SUM:
            parameters[i, : len(step.terms)] = [multiple for multiple, _ in step.terms]
            code[i, 1] = _sum(program.count, step.window, _shape(step, steps))
        elif step.code == Code.CONSTANT:
            scale = 2 ** (LIMB_BITS * step.window.stop)
            values.append(Fraction(round(step.parameter * scale), scale))
        elif step.code == Code.MEASURED:
            code[i, 1] = _measure(program.count, range(*windows[i, 1]))
        elif step.code < Code.MEASURED:
            parameters[i, 0] = step.parameter
    outputs = np.array([(registers[i], *held[i]) for i in program.outputs])
    lines = np.flatnonzero((code[:, 0] != Code.CONSTANT) & (code[:, 0] <= Code.MEASURED))
    limbs = constants(values, program.count)["limbs"]
    return Assembly(lines.astype(np.uintp), code, windows, parameters, outputs, limbs)


class _Factor(NamedTuple):
    levels: range  # that may show
    stride: int  # 0 for a constant, whose first pack then serves all and stays in cache


class _Term(NamedTuple):
    sign: int  # or 0 for any other multiple
    factors: tuple[_Factor, ...]
    is_square: bool

    def pairs(self, window: range) -> int:
        """Its products of limbs."""
        pairs = itertools.product(*(factor.levels for factor in self.factors))
        return sum(sum(pair) in window for pair in pairs) if len(self.factors) == 2 else 0

    def added_to(self, total: Sum, multiple: Vector, x: Number, y: Number | None = None) -> Sum:
        if y is None:
            return total.plus_multiple(multiple, x)
        if not self.sign:
            x = Number({level: limb * multiple for level, limb in x.items()})
        x = -x if self.sign < 0 else x
        return total.plus_product(x, y, symmetric=self.is_square)


def _shape(step: Step, steps: tuple[Step, ...]) -> tuple[_Term, ...]:
    """All that the routine of a sum depends on."""

    def factor(x: Step) -> _Factor:
        levels = range(x.window.start, min(x.window.stop, step.window.stop))
        return _Factor(levels, int(x.code != Code.CONSTANT))

    return tuple(
        _Term(n * (abs(n) == len(xs) - 1), tuple(factor(steps[x]) for x in xs), xs[:1] == xs[1:])
        for n, xs in step.terms
    )


@routine
def _sum(arguments: list[Whole], count: int, window: range, terms: tuple[_Term, ...]) -> None:
    """On a block of the registers that a row names. The result's first limb raises the peak."""
    (row, multiples, peak, registers), words = arguments, count * LANES
    starts = (registers.after(row.whole(k) * (BLOCK * words)) for k in itertools.count(PLACES))
    target, places = next(starts), [[next(starts) for _ in term.factors] for term in terms]

    def plus(total: Sum, k: int, i: Whole) -> Sum:
        factors = zip(places[k], terms[k].factors, strict=True)
        numbers = (Number.at(x.after(i * (stride * words)), held) for x, (held, stride) in factors)
        return terms[k].added_to(total, multiples.number(k), *numbers)

    long = [k for k, term in enumerate(terms) if term.pairs(window) >= LONG]
    nothing, sums = Sum.empty(window, row), Sums(row, BLOCK, window)
    for k in long:
        with row.integer(BLOCK).times() as i:
            sums[i] = plus(nothing if k == long[0] else sums[i], k, i)
    with _block(peak) as (i, record):
        total = sums[i] if long else nothing
        for k in range(len(terms)):
            total = total if k in long else plus(total, k, i)
        result = total.carried()
        result.store(target.after(i * words))
        record(result[window.start])


@routine
def _measure(arguments: list[Whole], count: int, window: range) -> None:
    """Raise the peak to the size of a register's numbers, as floats."""
    (row, _, peak, registers), words = arguments, count * LANES
    start = registers.after(row.whole(PLACES) * (BLOCK * words))
    with _block(peak) as (i, record):
        record(reduce(add, reversed(Number.at(start.after(i * words), window).values())))


@contextmanager
def _block(peak: Whole) -> Iterator[tuple[Whole, Callable[[Vector], None]]]:
    """A loop over the packs of a register, and a function that records a value in the peak."""
    with peak.integer(BLOCK).folding(peak.vector(0)) as (i, largest):

        def record(value: Vector) -> None:
            largest[0] = abs(value).at_least(largest[0])

        yield i, record
    peak.store(0, largest[0])


def _origins(steps: tuple[Step, ...]) -> list[int]:
    """The step that each is a copy of, or itself."""
    origins: list[int] = []
    for i, step in enumerate(steps):
        origins.append(origins[step.operands[0]] if step.code >= Code.MEASURED else i)
    return origins


def _registers(program: Program) -> dict[int, int]:
    """Of each step. The constants come first, and a copy shares the register of its original."""
    steps = program.steps
    fixed = [i for i, step in enumerate(steps) if step.code == Code.CONSTANT]
    register = {step: place for place, step in enumerate(fixed)}
    origin = _origins(steps)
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
