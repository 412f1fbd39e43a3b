"""Add a dense float64 correction to the sparse coefficients of a torus."""

from dataclasses import replace

import numpy as np

from kamcore import parallel
from kamcore.arithmetic.limbs import round_to_limbs
from kamcore.torus import spectrum
from kamcore.torus.torus import Torus

PIECE = 1 << 16  # places of the series per task of a thread


def add_series(torus: Torus, series: np.ndarray, floor: float, limbs: int | None) -> Torus:
    """The torus plus the modes of a series (d, *grid) that exceed `floor` and that it may use.

    The sum is in so many limbs, or in float64. Its modes are in the order of the series.
    """
    d, grid, half = torus.dimension, torus.grid, np.array(torus.grid) // 2
    rows, reach = series.reshape(d, -1), spectrum.reach(grid)
    exponent = int(np.frexp(parallel.largest(torus.coefficients[0]))[1])
    number = np.zeros(rows.shape[1], np.int32)  # of the mode at each place, from 1

    def enter(piece: slice) -> None:
        places = np.ravel_multi_index(tuple(torus.modes[piece].T), grid, mode="wrap")
        number[places] = np.arange(piece.start, piece.stop) + 1

    def modes_at(places: np.ndarray) -> np.ndarray:
        return (np.transpose(np.unravel_index(places, grid)) + half) % grid - half

    def select(piece: slice) -> np.ndarray:
        block = rows[:, piece]
        block *= abs(block) > floor
        places = np.flatnonzero(block.any(axis=0) | (number[piece] > 0)) + piece.start
        return places[(abs(modes_at(places)) <= reach).all(axis=1)]

    parallel.each(enter, parallel.pieces(len(torus.modes), PIECE))
    selected = parallel.each(select, parallel.pieces(rows.shape[1], PIECE))
    ends = np.cumsum([0, *map(len, selected)])
    modes, coefficients = np.empty((ends[-1], d), int), np.empty((limbs or 1, d, ends[-1]))

    def fill(i: int) -> None:
        places, new = selected[i], slice(ends[i], ends[i + 1])
        old = torus.coefficients.take(number[places] - 1, axis=2) * (number[places] > 0)
        terms = np.concatenate([old, rows[None, :, places]])
        modes[new] = modes_at(places)
        coefficients[..., new] = round_to_limbs(terms, limbs, exponent) if limbs else terms.sum(0)

    parallel.each(fill, np.flatnonzero(np.diff(ends)).tolist())
    return replace(torus, modes=modes, coefficients=coefficients)
