"""The limb kernels and their peers, on one core and on the same input. Results are compared too."""

import operator
from typing import Any

import numpy as np
import pyfftw
from flint import acb, arb, ctx

from benchmarks.peak import fastest, program_flops, transform_flops
from kamcore.arithmetic.fft import transform
from kamcore.arithmetic.limbs import LIMB_BITS, exponent_of, round_to_limbs
from kamcore.arithmetic.simd import LANES, empty
from kamcore.tapes.in_limbs import run
from kamcore.tapes.lowering import lower
from kamcore.tapes.tape import Op, Tape
from kamcore.torus.torus import Torus

LIMBS = 5
BITS = LIMB_BITS * LIMBS
LENGTH = 256


def field(torus: Torus, points: int = 16384, peer_points: int = 128) -> dict[str, float]:
    """The Hamiltonian's gradient on a torus, against heyoka's compiled function."""
    import heyoka  # only this row needs it

    tape = torus.model.gradient_tape
    states = torus.at(np.random.default_rng(0).uniform(0, 2 * np.pi, (points, torus.dimension)))
    exponents = [exponent_of(abs(row).max()) for row in states]
    program = lower(tape, states, exponents, LIMBS)
    scaled = np.ldexp(states.T, np.negative(exponents))
    inputs = _packs(scaled.reshape(-1, LANES, tape.inputs).swapaxes(1, 2), LIMBS)
    no_floats = np.empty((0, 0, LANES))

    def reals(packs: np.ndarray, exponents: Any) -> np.ndarray:
        limbs = packs["limbs"][: peer_points // LANES].transpose(2, 1, 0, 3)
        limbs = np.ldexp(limbs.reshape(LIMBS, -1, peer_points), np.array(exponents)[:, None])
        return np.array(np.frompyfunc(heyoka.real, 2, 1)(limbs, BITS).sum(axis=0), heyoka.real)

    peer, peer_inputs = _compile(heyoka, tape), reals(inputs, exponents)
    expected = peer(peer_inputs)
    difference = reals(run(program, inputs, no_floats)[0], program.exponents) - expected
    ours, theirs = fastest(
        lambda: run(program, inputs, no_floats),
        lambda: peer(peer_inputs, outputs=expected, batch_parallel=False),
    )
    largest = max(abs(float(entry)) for entry in difference.ravel())
    return _row(ours / points, theirs / peer_points, largest, BITS - 12, program_flops(program))


def _compile(heyoka: Any, tape: Tape) -> Any:
    """The same straight-line formula, with heyoka's own solver of Kepler's equation."""
    variables = heyoka.make_vars(*(f"z{i}" for i in range(tape.inputs)))
    values: list[Any] = []
    angles: dict[int, Any] = {}  # kepF's result lies in [0, 2 pi), which only a sine may ignore
    arithmetic = {
        Op.ADD: operator.add,
        Op.SUB: operator.sub,
        Op.MUL: operator.mul,
        Op.NEG: lambda x, _: -x,
        Op.INV: lambda x, _: 1.0 / x,
        Op.RSQRT: lambda x, _: 1.0 / heyoka.sqrt(x),
    }
    for op, a, b in tape.nodes:
        if op == Op.INPUT:
            value = variables[a]
        elif op == Op.CONST:
            top, bottom = (heyoka.real(n, BITS) for n in tape.constants[a].as_integer_ratio())
            value = heyoka.expression(top / bottom)
        elif op == Op.KEPLER:
            angle = angles[len(values)] = heyoka.kepF(-values[b], values[a], heyoka.expression(0.0))
            value = values[a] * heyoka.sin(angle) + values[b] * heyoka.cos(angle)
        elif op in (Op.SIN, Op.COS):
            value = (heyoka.sin if op == Op.SIN else heyoka.cos)(angles.get(a, values[a]))
        else:
            value = arithmetic[op](values[a], values[b])
        values.append(value)
    outputs = [values[i] for i in tape.outputs]
    return heyoka.cfunc(outputs, variables, fp_type=heyoka.real, prec=BITS, compact_mode=False)


def fft_against_arb() -> dict[str, float]:
    source, target, ours = _lines(LIMBS)
    with ctx.workprec(BITS):
        line = [acb(*(sum(map(arb, part)) for part in z)) for z in source["limbs"][:, 0, ..., 0]]
        result = [
            acb(*(sum(map(arb, part)) for part in z)) for z in target["limbs"][0, :, 0, ..., 0]
        ]
        largest = max(float(abs(z - result[-k]).mid()) for k, z in enumerate(acb.dft(line)))
        seconds, theirs = fastest(ours, lambda: acb.dft(line))
    points = source.shape[1] * LANES * LENGTH
    flops = transform_flops(LENGTH, LIMBS) / LENGTH
    return _row(seconds / points, theirs / LENGTH, largest, BITS - 12, flops)


def fft_against_long_double(count: int = 3) -> dict[str, float]:
    """Three limbs are the fewest that reach 100 bits."""
    source, target, ours = _lines(count)

    def long_doubles(packs: np.ndarray) -> np.ndarray:
        parts = packs["limbs"].astype(np.longdouble).sum(axis=-2)
        return (parts[:, :, 0] + 1j * parts[:, :, 1]).reshape(LENGTH, -1).T

    lines = long_doubles(source)
    arrays = (pyfftw.empty_aligned(lines.shape, np.clongdouble) for _ in range(2))
    plan = pyfftw.FFTW(*arrays, direction="FFTW_BACKWARD", flags=("FFTW_PATIENT",))
    plan.input_array[...] = lines
    seconds, theirs = fastest(ours, plan.execute)
    largest = float(abs(plan.output_array - long_doubles(target[0])).max())
    bits, flops = np.finfo(np.longdouble).nmant - 8, transform_flops(LENGTH, count) / LENGTH
    return _row(seconds / lines.size, theirs / lines.size, largest, bits, flops)


def _lines(count: int, columns: int = 6) -> tuple[np.ndarray, np.ndarray, Any]:
    """Random lines, their transforms, and the call that makes them."""
    source = _packs(np.random.default_rng(0).uniform(-0.2, 0.2, (LENGTH, columns, 2, LANES)), count)
    target, rows = empty((1, *source.shape), count), np.arange(LENGTH)[None]
    transform(source, rows, target)
    return source, target, lambda: transform(source, rows, target)


def _packs(values: np.ndarray, count: int) -> np.ndarray:
    """Numbers next to the values (..., LANES) that fill all their limbs."""
    expansion = np.array([values * 2.0 ** (-50 * i) for i in range(count)])
    packs = empty(values.shape[:-1], count)
    packs["limbs"] = np.moveaxis(round_to_limbs(expansion, count, 0), 0, -2)
    return packs


def _row(
    ours: float, theirs: float, difference: float, bits: int, flops: float
) -> dict[str, float]:
    if not difference < 2.0**-bits:
        raise ArithmeticError(f"the kernel and its peer differ by {difference:.1e}")
    return {
        "seconds_per_point": ours,
        "peer_seconds_per_point": theirs,
        "speedup": theirs / ours,
        "largest_difference": difference,
        "flops_per_second": flops / ours,
    }
