"""A loop of machine code for each shape of a sum of products, in which no limb is multiplied that
is known to be zero or that would not show. A program has a few dozen shapes, so they are compiled
when they are met, in a fraction of a second."""

import itertools
import threading
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from kamcore.arithmetic.compiling import FEATURES, PROCESSOR
from kamcore.arithmetic.limbs import Window, add_product, carried, empty_sums
from kamcore.arithmetic.simd import VECTOR, Vector, broadcast, intrinsic

_WHOLE = ir.IntType(64)
_POINTERS = [kind.as_pointer() for kind in (_WHOLE, ir.DoubleType(), VECTOR, VECTOR)]
_LOOP = ir.FunctionType(ir.VoidType(), [*_POINTERS, _WHOLE])
_lock = threading.Lock()
_numbers = itertools.count()  # no name comes twice, even after an interruption
_addresses: dict[tuple["Shape", int], int] = {}


class Shape(NamedTuple):
    limbs: int  # of a register
    window: range  # of the result
    terms: tuple[tuple[int, tuple[range, ...]], ...]  # a sign, or 0 for a multiple; the factors

    @classmethod
    def of(cls, count: int, window: range, terms: Iterable[tuple[int, list[range]]]) -> "Shape":
        def cut(factors: list[range]) -> tuple[range, ...]:
            return tuple(range(x.start, min(x.stop, window.stop)) for x in factors)

        return cls(count, window, tuple((n * (abs(n) == len(x) - 1), cut(x)) for n, x in terms))


def loops(shapes: list[Shape], block: int) -> list[int]:
    """The addresses of their loops, for registers of `block` packs."""
    with _lock:
        if new := [shape for shape in dict.fromkeys(shapes) if (shape, block) not in _addresses]:
            module = ir.Module()
            names = [f"sum_{next(_numbers)}" for _ in new]
            for name, shape in zip(names, new, strict=True):
                _define(ir.Function(module, _LOOP, name), shape, block)
            engine, context = _engine()
            engine.add_module(binding.parse_assembly(str(module), context))
            engine.finalize_object()
            for name, shape in zip(names, new, strict=True):
                _addresses[shape, block] = engine.get_function_address(name)
        return [_addresses[shape, block] for shape in shapes]


@intrinsic
def call(
    _: Any, code: Any, multiples: Any, peaks: Any, line: Any, registers: Any, size: Any
) -> Any:
    """Run the loop code[line, 1] on `size` packs of the registers code[line, 2:], of which the
    first takes the result. Its first limb raises peaks[line]."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        def pointer(argument: int, *indices: ir.Value) -> ir.Value:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, values[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, indices)

        row, zero = values[3], _WHOLE(0)
        places = pointer(0, row, _WHOLE(2)), pointer(1, row, zero), pointer(2, row, zero)
        arguments = map(builder.bitcast, (*places, pointer(4, zero, zero)), _POINTERS)
        loop = builder.inttoptr(builder.load(pointer(0, row, _WHOLE(1))), _LOOP.as_pointer())
        builder.call(loop, [*arguments, values[5]])

    return types.void(code, multiples, peaks, types.intp, registers, types.intp), generate


def _define(function: ir.Function, shape: Shape, block: int) -> None:
    numbers, multiples, peak, registers, size = function.args
    builder = ir.IRBuilder(function.append_basic_block())

    def at(pointer: ir.Value, index: int) -> ir.Value:
        return builder.gep(pointer, [_WHOLE(index)])

    def vector(pointer: ir.Value) -> Vector:
        return Vector(builder, builder.load(pointer, align=8))

    starts = [
        builder.gep(
            registers, [builder.mul(builder.load(at(numbers, k)), _WHOLE(block * shape.limbs))]
        )
        for k in range(1 + sum(len(factors) for _, factors in shape.terms))
    ]
    with cgutils.for_range(builder, size) as loop:
        offset = builder.mul(loop.index, _WHOLE(shape.limbs))
        target, *packs = (builder.gep(start, [offset]) for start in starts)
        largest, operands = vector(peak), iter(packs)
        sums = empty_sums(shape.window, largest)
        for k, (sign, windows) in enumerate(shape.terms):
            x, *y = (
                {i: vector(at(p, i)) for i in w} for w, p in zip(windows, operands, strict=False)
            )
            n = Vector(builder, broadcast(builder, builder.load(at(multiples, k))))
            if y:
                add_product(sums, _times(x, sign, n), y[0])
            else:
                sums |= {i: limb.fma(n, sums[i]) for i, limb in x.items()}
        result = carried(sums)
        for i in range(shape.limbs):
            builder.store(result.get(i, largest.constant(0.0)).value, at(target, i), align=8)
        builder.store(largest.larger(abs(result[shape.window.start])).value, peak, align=8)
    builder.ret_void()


def _times(x: Window, sign: int, multiple: Vector) -> Window:
    return {i: limb if sign > 0 else -limb if sign else limb * multiple for i, limb in x.items()}


@cache
def _engine() -> tuple[Any, Any]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target, context = (
        binding.Target.from_triple(binding.get_process_triple()),
        binding.create_context(),
    )
    machine = target.create_target_machine(PROCESSOR, FEATURES, jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly("", context), machine), context
