"""Enclose the periodic parts of a torus's head on polydiscs of complex angles.

With z(theta) = sum_m c_m exp(i m . theta), they are q - W theta = (z(theta) - z(-theta)) / 2i and
p = (z(theta) + z(-theta)) / 2. docs/proof.md derives the radii.
"""

from typing import Any

import numpy as np

from kamcore.arithmetic import balls
from kamcore.arithmetic.balls import SLACK, TINY, up
from kamcore.arithmetic.compiling import compiled, inline
from kamcore.arithmetic.simd import LANES, Vector, emit, empty, intrinsic, load, store
from kamcore.tapes.in_balls import Balls

# A pack holds a monomial for eight cells: its value at the centres of the balls exp(+-i theta_j),
# and the same product of the centres' moduli and of the balls' magnitudes.
REAL, IMAGINARY, INNER, OUTER = range(4)


class Polynomial:
    """The modes are kept in lines along one angle, whose terms share a factor."""

    def __init__(self, modes: np.ndarray, terms: np.ndarray) -> None:
        orders = [np.roll(range(len(terms)), turn) for turn in range(len(terms))]
        self._angles = min(orders, key=lambda angles: len(_lines(modes[:, angles])[1]))
        places, self._lines = _lines(modes[:, self._angles])
        self._modes = np.ascontiguousarray(modes[places][:, self._angles], np.int64)
        self._terms = np.ascontiguousarray(terms[:, places], float)
        self._reach = abs(self._modes).max(axis=0)
        self._rounding = SLACK * (len(modes) + self._reach.sum() + len(terms) + 2)

    def enclose(self, centres: np.ndarray, radii: np.ndarray) -> Balls:
        """The 2d parts (2d, cells), for centres (d, cells) and radii (d)."""
        arrays = self._modes, self._terms, self._lines, self._reach
        d, cells = centres.shape
        powers = empty((d, 2 * self._reach.max() + 3), 4)  # of exp(i theta_j); 1 is in the middle
        sums = empty((2, d), 4)  # z(theta) and z(-theta)
        scratch = powers, powers["limbs"], sums, sums["limbs"]
        padded = np.hstack([centres[self._angles], np.zeros((d, -cells % LANES))])
        centre, radius = _enclose(*arrays, *scratch, self._rounding, padded, radii[self._angles])
        return Balls(centre[:, :cells], radius[:, :cells])


def _lines(modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that gathers the lines of the last angle, and where each starts or ends."""
    places = np.lexsort(modes.T[::-1])
    is_new = np.diff(modes[places, :-1], axis=0).any(axis=1)
    return places, np.concatenate([[0], 1 + np.flatnonzero(is_new), [len(modes)]])


@intrinsic
def _times(_: Any, x: Any, y: Any) -> Any:
    def formula(x: list[Vector], y: list[Vector]) -> list[Vector]:
        tiny = x[OUTER].constant(TINY)
        return [
            x[REAL] * y[REAL] - x[IMAGINARY] * y[IMAGINARY],
            x[REAL] * y[IMAGINARY] + x[IMAGINARY] * y[REAL],
            x[INNER] * y[INNER],
            (x[OUTER] + tiny) * (y[OUTER] + tiny),
        ]

    return emit(formula, 4, x, y)


@intrinsic
def _add_multiple(_: Any, total: Any, c: Any, x: Any) -> Any:
    def formula(total: list[Vector], c: list[Vector], x: list[Vector]) -> list[Vector]:
        return list(map(Vector.fma, [c[0], c[0], abs(c[0]), abs(c[0])], x, total))

    return emit(formula, 4, total, c, x)


@compiled
def _enclose(
    modes: np.ndarray,
    terms: np.ndarray,
    lines: np.ndarray,
    reach: np.ndarray,
    powers: np.ndarray,
    power_parts: np.ndarray,  # the same, as floats
    sums: np.ndarray,
    sum_parts: np.ndarray,
    rounding: float,
    centres: np.ndarray,
    radii: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    (d, cells), middle = centres.shape, powers.shape[1] // 2
    centre, radius = np.empty((2 * d, cells), np.complex128), np.empty((2 * d, cells))
    bases = np.empty((d, 2, 4, cells))
    for j, side in np.ndindex(d, 2):
        _fill_bases(bases[j, side], (1j, -1j)[side] * centres[j], radii[j])
    power_parts[:, middle] = 1.0
    power_parts[:, middle, IMAGINARY] = 0.0
    one = load(powers, (0, middle))
    nothing, last = one - one, powers[d - 1]
    places = middle + np.vstack((modes[:, d - 1], -modes[:, d - 1]))
    for start in range(0, cells, LANES):
        for j, side in np.ndindex(d, 2):
            sign = 1 - 2 * side
            for part, lane in np.ndindex(4, LANES):
                power_parts[j, middle + sign, part, lane] = bases[j, side, part, start + lane]
            power = base = load(powers, (j, middle + sign))
            for n in range(2, reach[j] + 1):
                power = _times(power, base)
                store(powers, (j, middle + sign * n), power)

        sum_parts[:] = 0.0
        for line in range(len(lines) - 1):
            for side in range(2):
                first, sign, factor = lines[line], 1 - 2 * side, one
                for j in range(d - 1):
                    factor = _times(factor, load(powers, (j, middle + sign * modes[first, j])))
                for j in range(d):
                    along = nothing
                    for m in range(np.uintp(first), np.uintp(lines[line + 1])):
                        along = _add_multiple(along, terms[j, m], load(last, places[side, m]))
                    store(sums, (side, j), load(sums, (side, j)) + _times(factor, along))

        for j, lane in np.ndindex(d, LANES):
            forward = _ball(sum_parts, 0, j, lane, rounding)
            backward = _ball(sum_parts, 1, j, lane, rounding)
            odd, even, i = balls.sub(forward, backward), balls.add(forward, backward), start + lane
            centre[j, i], radius[j, i] = balls.scale(-0.5j, odd)
            centre[d + j, i], radius[d + j, i] = balls.scale(0.5 + 0j, even)
    return centre, radius


@inline
def _fill_bases(parts: np.ndarray, exponents: np.ndarray, radius: float) -> None:
    for i in range(len(exponents)):
        base = balls.exp((exponents[i], radius))
        parts[REAL, i], parts[IMAGINARY, i] = base[0].real, base[0].imag
        parts[INNER, i], parts[OUTER, i] = balls.modulus(base[0]), balls.magnitude(base)


@inline
def _ball(parts: np.ndarray, side: int, j: int, lane: int, rounding: float) -> balls.Ball:
    centre = complex(parts[side, j, REAL, lane], parts[side, j, IMAGINARY, lane])
    outer, inner = parts[side, j, OUTER, lane], parts[side, j, INNER, lane]
    return balls.rounded(centre, up(outer * (1 + 3 * rounding) - inner))
