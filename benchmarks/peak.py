"""The machine's floating-point peak, and the operations that the limb kernels spend."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit

from kamcore.arithmetic.fft import radices
from kamcore.arithmetic.limbs import sum_of_products
from kamcore.arithmetic.simd import LANES, emit, empty, intrinsic, load, store
from kamcore.tapes.in_limbs import Code, Program


def fastest(*tasks: Callable[[], Any], seconds: float = 3.0) -> list[float]:
    """The least CPU time of each task. They take turns, so that all meet the same machine."""
    least, deadline, rounds = [np.inf] * len(tasks), time.process_time() + seconds, 0
    while rounds < 3 or time.process_time() < deadline:
        for i, task in enumerate(tasks):
            start = time.process_time()
            task()
            least[i] = min(least[i], time.process_time() - start)
        rounds += 1
    return least


def peak_flops() -> float:
    """The best rate of independent chains of multiply-adds and adds, in registers, on one core."""
    mixes = (12, 0), (12, 12), (6, 0), (4, 2), (3, 3)  # the short ones suit sixteen registers
    return max(_rate(*mix) for mix in mixes)


def _rate(multiply_adds: int, adds: int, rounds: int = 200_000) -> float:
    @intrinsic
    def advance(_: Any, chains: Any, factor: Any) -> Any:
        def formula(chains: Any, factor: Any) -> Any:
            fused = [x.fma(factor[0], factor[0]) for x in chains[:multiply_adds]]
            return fused + [x + factor[0] for x in chains[multiply_adds:]]

        return emit(formula, chains.count, chains, factor)

    @njit
    def spin(packs: np.ndarray, factor: float) -> None:
        chains = load(packs, 0)
        for _ in range(rounds):
            chains = advance(chains, factor)
        store(packs, 0, chains)

    packs = empty((1,), multiply_adds + adds)
    packs["limbs"] = 1.0
    spin(packs, 0.5)
    (seconds,) = fastest(lambda: spin(packs, 0.5), seconds=0.2)
    return (2 * multiply_adds + adds) * LANES * rounds / seconds


class _Tally:
    """Stands in for every vector in a formula, and counts: 1 for a sum, 2 for a multiply-add."""

    flops = 0

    def constant(self, _: float) -> Any:
        return self

    def __add__(self, _: Any) -> Any:
        self.flops += 1
        return self

    __sub__ = __add__

    def fma(self, *_: Any) -> Any:
        self.flops += 2
        return self


@cache
def _flops(count: int, products: int, factor_limbs: int) -> int:
    """Of one call of `sum_of_products` with no addend, so that its first sums are constants."""
    tally: Any = _Tally()
    sum_of_products([([tally] * count, [tally] * factor_limbs)] * products, [tally] * count)
    return tally.flops - 2 * count


def program_flops(program: Program) -> int:
    """Per point, in sums and products of limbs. Guesses and range checks count for nothing."""
    count = program.count
    cost = {
        Code.MULTIPLY: _flops(count, 1, count),
        Code.MULTIPLY_ADD: _flops(count, 1, count) + 2 * count,
        Code.ADD: _flops(count, 0, count) + 3 * count,
        Code.SCALE: _flops(count, 1, 1),
    }
    return sum(cost.get(step.code, 0) for step in program.steps)


def transform_flops(length: int, count: int) -> int:
    """Per line, for a length that is a power of 4."""
    total = 0
    for stage, _ in enumerate(radices(length)):
        turned = 3 * (length // 4 - 4**stage)
        total += 4 * length * count + 2 * turned * _flops(count, 2, count)
        total += 2 * (length - turned) * (_flops(count, 0, count) + count)
    return total
