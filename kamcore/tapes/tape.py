"""Record ordinary arithmetic on a tape with exact constants, and differentiate it.

`trace` runs a formula on `Traced` numbers and returns its `Tape`. Within such a formula, `gradient`
records derivatives by reverse-mode automatic differentiation.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from numbers import Rational, Real
from typing import Any, NoReturn

import numpy as np

from kamcore.errors import InputError


class Op(IntEnum):
    INPUT = 0  # input number a
    CONST = 1  # constant number a
    ADD = 2
    SUB = 3
    MUL = 4
    NEG = 5
    INV = 6
    RSQRT = 7
    SIN = 8
    COS = 9
    KEPLER = 10  # the root x of x = a sin x + b cos x


Node = tuple[Op, int, int]  # an operation on the earlier nodes a and b; b = a if it is unary


def operands(node: Node) -> tuple[int, ...]:
    """Return the earlier nodes that a node reads."""
    return () if node[0] in (Op.INPUT, Op.CONST) else node[1:]


@dataclass(frozen=True)
class Tape:
    """A list of operations without branches, in which every node reaches an output."""

    inputs: int
    nodes: tuple[Node, ...]
    constants: tuple[Fraction, ...]
    outputs: tuple[int, ...]
    rounded: tuple[float, ...] = ()  # the formula's floats that may not be exact

    @cached_property
    def registers(self) -> list[int]:
        """Assign a register to each node, which is free again after the node's last use.

        No node shares a register with its own operands. Constants and outputs keep theirs.
        """
        last_use = {a: i for i, node in enumerate(self.nodes) for a in operands(node)}
        kept = {*self.outputs, *(i for i, node in enumerate(self.nodes) if node[0] == Op.CONST)}
        registers: list[int] = []
        free: list[int] = []
        count = 0
        for i, node in enumerate(self.nodes):
            registers.append(free.pop() if free and node[0] != Op.CONST else count)
            count = max(count, registers[i] + 1)
            free += [registers[a] for a in sorted({*operands(node)} - kept) if last_use[a] == i]
        return registers

    def replay(self, inputs: Sequence[Any]) -> list[Any]:
        """Run the tape on traced numbers, which copies it into the trace that they belong to."""
        recorder = next(x.recorder for x in inputs if isinstance(x, Traced))
        values: list[Traced] = []
        for op, a, b in self.nodes:
            if op in (Op.INPUT, Op.CONST):
                values.append(recorder.lift(inputs[a] if op == Op.INPUT else self.constants[a]))
            else:
                values.append(OPERATIONS[op](values[a], values[b]))
        return [values[i] for i in self.outputs]

    def to_json(self) -> dict[str, Any]:
        return {
            "inputs": self.inputs,
            "nodes": [f"{op.name} {a} {b}" for op, a, b in self.nodes],
            "constants": [str(constant) for constant in self.constants],
            "outputs": list(self.outputs),
            **({"rounded": list(self.rounded)} if self.rounded else {}),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Tape:
        nodes = tuple((Op[op], int(a), int(b)) for op, a, b in map(str.split, data["nodes"]))
        constants = tuple(map(Fraction, data["constants"]))
        rounded = tuple(data.get("rounded", ()))
        return cls(data["inputs"], nodes, constants, tuple(data["outputs"]), rounded)


# These limit the rationals that a float may stand for. A float that comes from an irrational number
# is mistaken for one of them about once in a million.
MAX_DIGITS = 10  # the significant digits of a decimal
MAX_HEIGHT = 10**9  # the numerator times the denominator of a fraction


def meaning(value: Any) -> Fraction | None:
    """Return the exact rational that a number in a formula stands for, or None if that is unclear.

    A rational stands for itself. A float stands for the short decimal or simple fraction that
    rounds to it, if there is exactly one. So 0.1 gives 1/10 and 1 / 3 gives 1/3, but math.pi gives
    None.
    """
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    number = float(value)
    fraction = Fraction(number).limit_denominator(MAX_HEIGHT)
    readings = {Fraction(Decimal(f"{number:.{MAX_DIGITS}g}"))}
    if abs(fraction.numerator) * fraction.denominator <= MAX_HEIGHT:
        readings.add(fraction)
    fitting = [reading for reading in readings if float(reading) == number == value]
    return fitting[0] if len(fitting) == 1 else None


class _Recorder:
    """The nodes of a trace in progress. An operation that is already there is not added again."""

    def __init__(self) -> None:
        self.traced: list[Traced] = []
        self.known: dict[tuple[Op, Any, int], Traced] = {}
        self.rounded: set[float] = set()

    def add(self, op: Op, a: Any, b: int) -> Traced:
        if (op, a, b) not in self.known:
            self.traced.append(Traced(self, len(self.traced), op, a, b))
            self.known[op, a, b] = self.traced[-1]
        return self.known[op, a, b]

    def lift(self, value: Any) -> Traced:
        """Return a value as a traced number of this trace.

        A float that is no short decimal or simple fraction stands for the decimal that it prints
        as, and is noted in `rounded`.
        """
        if isinstance(value, Traced):
            if value.recorder is not self:
                raise InputError("it reuses a value of an earlier call. Do not cache its results.")
            return value
        if not isinstance(value, Real):
            raise TypeError(f"{value!r} is not a real number")
        if (exact := meaning(value)) is None:
            exact = Fraction(repr(float(value)))
            self.rounded.add(float(value))
        return self.add(Op.CONST, exact, 0)


def _binary(method: Callable[[Traced, Traced], Traced]) -> Callable[[Traced, Any], Any]:
    """Make an operator that accepts a plain number as its second operand. numpy handles arrays."""

    def lifted(self: Traced, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return method(self, self.recorder.lift(other))

    return lifted


class Traced:
    """A number whose arithmetic is recorded. numpy's sin, cos and sqrt accept it.

    To keep tapes short, operations on constants are done at once, and minus signs are moved
    outwards.
    """

    def __init__(self, recorder: _Recorder, index: int, op: Op, a: Any, b: int) -> None:
        self.recorder, self.index, self.op, self.a, self.b = recorder, index, op, a, b
        self.constant: Fraction | None = a if op == Op.CONST else None

    def apply(self, op: Op, other: Traced | None = None) -> Traced:
        a, b = self.index, (self if other is None else other).index
        return self.recorder.add(op, *(sorted((a, b)) if op in (Op.ADD, Op.MUL) else (a, b)))

    def __neg__(self) -> Traced:
        if self.constant is not None:
            return self.recorder.lift(-self.constant)
        return self.recorder.traced[self.a] if self.op == Op.NEG else self.apply(Op.NEG)

    @_binary
    def __add__(self, other: Traced) -> Traced:
        if self.constant is not None and other.constant is not None:
            return self.recorder.lift(self.constant + other.constant)
        if self.constant == 0 or other.constant == 0:
            return other if self.constant == 0 else self
        if self.op == Op.NEG:
            return -(-self + -other) if other.op == Op.NEG else other.apply(Op.SUB, -self)
        return self.apply(Op.SUB, -other) if other.op == Op.NEG else self.apply(Op.ADD, other)

    @_binary
    def __mul__(self, other: Traced) -> Traced:
        if self.constant is not None and other.constant is not None:
            return self.recorder.lift(self.constant * other.constant)
        for x, y in (self, other), (other, self):
            if x.constant in (0, 1, -1):
                return x if x.constant == 0 else y if x.constant == 1 else -y
            if x.op == Op.NEG:
                return -(-x * y)
        return self.apply(Op.MUL, other)

    __radd__, __rmul__ = __add__, __mul__
    __sub__ = _binary(lambda x, y: x + -y)
    __rsub__ = _binary(lambda x, y: y + -x)
    __truediv__ = _binary(lambda x, y: x * y.inverse())
    __rtruediv__ = _binary(lambda x, y: y * x.inverse())

    def __pos__(self) -> Traced:
        return self

    def __pow__(self, exponent: Any) -> Traced:
        power = meaning(exponent)
        if power is None or 2 * power % 1:
            raise InputError(f"only whole and half powers can be traced, not {exponent}")
        if power % 1:
            return self.rsqrt() * self ** (power + Fraction(1, 2))
        if power < 0:
            return self.inverse() ** -power
        if power == 0:
            return self.recorder.lift(1)
        root = self ** (power // 2)
        return root * root * self if power % 2 else root * root

    def inverse(self) -> Traced:
        if self.constant is not None:
            return self.recorder.lift(1 / self.constant)
        return self.apply(Op.INV)

    def rsqrt(self) -> Traced:
        return self.apply(Op.RSQRT)

    def sqrt(self) -> Traced:
        return self * self.rsqrt()

    def sin(self) -> Traced:
        return self if self.constant == 0 else self.apply(Op.SIN)

    def cos(self) -> Traced:
        return self + 1 if self.constant == 0 else self.apply(Op.COS)

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(
            "it takes the numerical value of a variable (a comparison, abs or the math module); "
            "use + - * /, whole and half powers, and numpy's sin, cos and sqrt"
        )

    __bool__ = __float__ = __abs__ = __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def kepler(a: Traced, b: Traced) -> Traced:
    """Solve Kepler's equation for x = E - M, given a = e cos M and b = e sin M."""
    return a.apply(Op.KEPLER, b)


OPERATIONS: dict[Op, Callable[[Any, Any], Any]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.NEG: lambda a, _: -a,
    Op.INV: lambda a, _: a.inverse(),
    Op.RSQRT: lambda a, _: a.rsqrt(),
    Op.SIN: lambda a, _: a.sin(),
    Op.COS: lambda a, _: a.cos(),
    Op.KEPLER: kepler,
}


def _adjoint_terms(x: Traced, a: Traced, b: Traced, adjoint: Traced) -> tuple[Any, Any]:
    """Return the adjoint of the node x times the derivatives of x by its operands a and b."""
    if x.op == Op.KEPLER:
        scaled = adjoint / (1 - (a * x.cos() - b * x.sin()))
        return scaled * x.sin(), scaled * x.cos()
    partials: tuple[Any, Any] = {
        Op.ADD: lambda: (1, 1),
        Op.SUB: lambda: (1, -1),
        Op.MUL: lambda: (2 * a, 0) if a is b else (b, a),
        Op.NEG: lambda: (-1, 0),
        Op.INV: lambda: (-x * x, 0),
        Op.RSQRT: lambda: (-x * x * x / 2, 0),
        Op.SIN: lambda: (a.cos(), 0),
        Op.COS: lambda: (-a.sin(), 0),
    }[x.op]()
    return adjoint * partials[0], adjoint * partials[1]


def gradient(value: Any, variables: Iterable[Traced]) -> np.ndarray:
    """Return the derivatives of a traced value by inputs of its trace, in one backward sweep."""
    variables = list(variables)
    recorder = variables[0].recorder
    value = recorder.lift(value)
    adjoint = defaultdict(lambda: recorder.lift(0), {value.index: recorder.lift(1)})
    for x in recorder.traced[value.index :: -1]:
        if x.index in adjoint and x.op not in (Op.INPUT, Op.CONST):
            pair = recorder.traced[x.a], recorder.traced[x.b]
            for operand, term in zip(pair, _adjoint_terms(x, *pair, adjoint[x.index]), strict=True):
                adjoint[operand.index] += term
    return np.array([adjoint[x.index] for x in variables], dtype=object)


def trace(function: Callable[[np.ndarray], Any], inputs: int) -> Tape:
    """Return the tape of a function of an array of `inputs` numbers.

    The outputs are the entries of the function's result, flattened. Unused nodes are dropped.
    """
    recorder = _Recorder()
    variables = np.array([recorder.add(Op.INPUT, i, 0) for i in range(inputs)], dtype=object)
    results = np.array(function(variables), dtype=object).ravel()
    outputs = [recorder.lift(result).index for result in results]

    needed = set(outputs)
    for x in reversed(recorder.traced):
        if x.index in needed:
            needed.update(operands((x.op, x.a, x.b)))
    renumbered = {old: new for new, old in enumerate(sorted(needed))}
    nodes: list[Node] = []
    constants: list[Fraction] = []
    for x in (recorder.traced[old] for old in renumbered):
        if x.constant is not None:
            nodes.append((Op.CONST, len(constants), 0))
            constants.append(x.constant)
        elif x.op == Op.INPUT:
            nodes.append((Op.INPUT, x.a, 0))
        else:
            nodes.append((x.op, renumbered[x.a], renumbered[x.b]))
    places = tuple(renumbered[i] for i in outputs)
    return Tape(inputs, tuple(nodes), tuple(constants), places, tuple(sorted(recorder.rounded)))
