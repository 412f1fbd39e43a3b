"""Run a tape on affine forms: balls that keep their dependence on a few shared variables.

A form stands for a function c + sum_j g_j t_j + (a remainder of modulus <= r), for all |t_j| <= 1.
Balls alone forget that the terms of a sum move together, and so need cells some five times smaller
along each axis. Each operation is its linear part, plus a ball for its value and its higher terms;
docs/proof.md derives those. As with balls, finite outputs show that the tape is holomorphic.
"""

from typing import NamedTuple

import numpy as np

from kamcore.arithmetic import balls
from kamcore.arithmetic.balls import HUGE, ONE, SLACK, Ball, magnitude, modulus, up
from kamcore.arithmetic.compiling import compiled, inline
from kamcore.tapes.in_balls import BLOCK, Balls, load, store
from kamcore.tapes.in_floats import assemble
from kamcore.tapes.tape import Op, Tape

# A block has the ball (c, r) in its first three rows, then the reach, which bounds |form - c|, and
# then the two parts of each slope g_j.
RADIUS, REACH, SLOPES = 2, 3, 4


class Forms(NamedTuple):
    centre: np.ndarray  # complex, (rows, points)
    slopes: np.ndarray  # complex, (rows, variables, points)
    remainder: np.ndarray  # (rows, points)


def evaluate(tape: Tape, inputs: Forms) -> Balls:
    """Balls (outputs, points) that hold each output for all values of the variables."""
    centre, slopes = (np.ascontiguousarray(x, complex) for x in inputs[:2])
    if not (tape.inputs, slopes.shape[2]) == centre.shape == inputs.remainder.shape or (
        len(slopes) != tape.inputs
    ):
        raise ValueError(f"the tape takes {tape.inputs} rows of forms")
    return Balls(*_interpret(*assemble(tape), centre, slopes, inputs.remainder.astype(float, "C")))


@inline
def _whole(block: np.ndarray, i: int) -> Ball:
    """All the values that a form takes."""
    return complex(block[0, i], block[1, i]), block[REACH, i]


@inline
def _inverse(x: Ball) -> tuple[Ball, Ball]:
    """1 / (1 + t) = 1 - t + t^2 / (1 + t)."""
    value = balls.inverse((x[0], 0.0))
    t = up(magnitude(value) * x[1])
    higher = up(magnitude(value) * t * t / (1 - t)) if t < 1 else np.nan
    return balls.add(value, (0j, higher)), balls.neg(balls.mul(value, value))


@inline
def _rsqrt(x: Ball) -> tuple[Ball, Ball]:
    """The coefficients of (1 + t)^(-1/2) are at most 3/8 from the second order on."""
    value = balls.rsqrt((x[0], 0.0))
    square = balls.mul(value, value)
    t = up(magnitude(square) * x[1])
    is_off_the_cut = balls.rsqrt(x)[1] < HUGE
    higher = up(0.375 * magnitude(value) * t * t / (1 - t)) if (t < 1) & is_off_the_cut else np.nan
    return balls.add(value, (0j, higher)), balls.scale(-0.5 + 0j, balls.mul(value, square))


@inline
def _curvature(f: Ball, slope: Ball, reach: float) -> float:
    """Bounds the terms from the second order on, for f = sin or cos."""
    square = reach * reach
    even = square / 2 / (1 - square / 11.9)  # above cosh - 1, and above 3 (sinh / reach - 1)
    return up(even * (magnitude(f) + magnitude(slope) * reach / 3)) if reach < 3 else np.nan


@inline
def _kepler(a: Ball, b: Ball) -> tuple[Ball, Ball, Ball]:
    """Expand x = a sin x + b cos x about a guess, from which the root is at most h away."""
    x, h = balls.kepler(a, b)
    sin, cos = balls.sin_cos_at(x)
    y = balls.inverse(balls.add(balls.sub(ONE, balls.scale(a[0], cos)), balls.scale(b[0], sin)))
    defect = balls.sub(balls.add(balls.scale(a[0], sin), balls.scale(b[0], cos)), (x, 0.0))
    higher = magnitude(a) * _curvature(sin, cos, h) + magnitude(b) * _curvature(cos, sin, h)
    higher = up(higher + (a[1] * magnitude(cos) + b[1] * magnitude(sin)) * h)
    value = balls.add((x, 0.0), balls.mul(y, balls.add(defect, (0j, higher))))
    return value, balls.mul(y, sin), balls.mul(y, cos)


@inline
def _carried(factor: Ball, operand: np.ndarray, i: int) -> float:
    """What factor * (operand - its centre) adds to a remainder, with the rounding of the slopes."""
    size = modulus(factor[0])
    return up(size * operand[RADIUS, i] + (factor[1] + size * SLACK) * operand[REACH, i])


@inline
def _keep(target: np.ndarray, i: int, value: Ball, carried: float) -> None:
    store(target, i, (value[0], up(value[1] + carried)))


@inline
def _slope(block: np.ndarray, row: int, i: int) -> complex:
    return complex(block[row, i], block[row + 1, i])


@inline
def _set_slope(block: np.ndarray, row: int, i: int, g: complex) -> None:
    """Also adds a bound on |g| to the reach: the larger part plus 0.415 of the smaller."""
    block[row, i], block[row + 1, i] = g.real, g.imag
    x, y = abs(g.real), abs(g.imag)
    block[REACH, i] += 0.7075 * (x + y) + 0.2925 * abs(x - y)


@compiled
def _interpret(
    code: np.ndarray,
    constants: np.ndarray,
    outputs: np.ndarray,
    centre: np.ndarray,
    slopes: np.ndarray,
    remainder: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    points, rows = centre.shape[1], SLOPES + 2 * slopes.shape[1]
    result = np.empty((len(outputs), points), np.complex128), np.empty((len(outputs), points))
    blocks = np.zeros((code[:, 1].max() + 1, rows, BLOCK))
    by_a, by_b = np.zeros((3, BLOCK)), np.zeros((3, BLOCK))  # the factors of the operands
    for start in range(0, points, BLOCK):
        size = min(BLOCK, points - start)
        for line in range(len(code)):
            op, x, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            target, left, right = blocks[x], blocks[a if op > Op.CONST else x], blocks[b]
            target[REACH] = 0.0
            if op == Op.ADD or op == Op.SUB:
                sign = 1.0 if op == Op.ADD else -1.0
                for i in range(size):
                    other = complex(sign * right[0, i], sign * right[1, i]), right[RADIUS, i]
                    rounding = SLACK * (left[REACH, i] + right[REACH, i])
                    _keep(target, i, balls.add(load(left, i), other), rounding)
                for row in range(SLOPES, rows, 2):
                    for i in range(size):
                        g = complex(sign * right[row, i], sign * right[row + 1, i])
                        _set_slope(target, row, i, _slope(left, row, i) + g)
            elif op == Op.MUL:
                for i in range(size):
                    u, v = _whole(left, i), _whole(right, i)
                    carried = _carried((v[0], 0.0), left, i) + _carried(u, right, i)
                    _keep(target, i, balls.rounded(u[0] * v[0], 0.0), carried)
                for row in range(SLOPES, rows, 2):
                    for i in range(size):
                        g = _slope(right, 0, i) * _slope(left, row, i)
                        _set_slope(target, row, i, g + _slope(left, 0, i) * _slope(right, row, i))
            elif op == Op.KEPLER:
                for i in range(size):
                    value, u, v = _kepler(_whole(left, i), _whole(right, i))
                    _keep(target, i, value, _carried(u, left, i) + _carried(v, right, i))
                    store(by_a, i, u)
                    store(by_b, i, v)
                for row in range(SLOPES, rows, 2):
                    for i in range(size):
                        g = _slope(by_a, 0, i) * _slope(left, row, i)
                        _set_slope(target, row, i, g + _slope(by_b, 0, i) * _slope(right, row, i))
            elif op == Op.INPUT:
                for i in range(size):
                    store(target, i, balls.rounded(centre[a, start + i], remainder[a, start + i]))
                for j in range(slopes.shape[1]):
                    for i in range(size):
                        _set_slope(target, SLOPES + 2 * j, i, slopes[a, j, start + i])
            elif op == Op.CONST:  # the nearest float to an exact rational
                target[SLOPES:] = 0.0
                for i in range(size):
                    store(target, i, balls.rounded(complex(constants[a]), 0.0))
            else:
                _expand(op, left, size, target, by_a)
                for i in range(size):
                    _keep(target, i, load(target, i), _carried(load(by_a, i), left, i))
                for row in range(SLOPES, rows, 2):
                    for i in range(size):
                        _set_slope(target, row, i, _slope(by_a, 0, i) * _slope(left, row, i))
            for i in range(size):
                reach = up(target[REACH, i] + target[RADIUS, i])
                target[REACH, i] = reach if reach < HUGE else np.nan
                target[RADIUS, i] = target[RADIUS, i] if reach < HUGE else np.nan
        for row in range(len(outputs)):
            output = blocks[outputs[row]]
            for i in range(size):
                result[0][row, start + i], result[1][row, start + i] = _whole(output, i)
    return result


@inline
def _expand(op: int, x: np.ndarray, size: int, values: np.ndarray, factors: np.ndarray) -> None:
    """Fill balls so that f(x) lies in value + factor * (x - its centre)."""
    if op == Op.NEG:
        for i in range(size):
            store(values, i, (-_slope(x, 0, i), 0.0))
            store(factors, i, balls.neg(ONE))
    elif op == Op.INV:
        for i in range(size):
            value, factor = _inverse(_whole(x, i))
            store(values, i, value)
            store(factors, i, factor)
    elif op == Op.RSQRT:
        for i in range(size):
            value, factor = _rsqrt(_whole(x, i))
            store(values, i, value)
            store(factors, i, factor)
    elif op == Op.SIN or op == Op.COS:
        for i in range(size):
            sin, cos = balls.sin_cos_at(_slope(x, 0, i))
            value, factor = (
                (sin if op == Op.SIN else cos),
                (cos if op == Op.SIN else balls.neg(sin)),
            )
            store(values, i, balls.add(value, (0j, _curvature(value, factor, x[REACH, i]))))
            store(factors, i, factor)
    else:
        raise ValueError("unknown operation")
