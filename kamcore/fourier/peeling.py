"""Find the modes of a sparse series from its spectra on three lattices.

Two modes seldom share a bin on more than one lattice. So a mode is *named* when its three bins hold
nearly the same coefficients, which are then subtracted from them. That uncovers the smaller modes
in those bins. The level under which a bin counts as empty falls from pass to pass, until the bins
are too crowded to read.

The modes that are tried are some seeds, and the neighbours of each mode that has been named. This
flood fill reaches the whole spectrum, because each harmonic is a sum of a few elementary steps.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from kamcore import deadline
from kamcore.arithmetic.compiling import compiled, inline
from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import distinct, keys_of

LEVEL_RATIO = 3  # The level falls by this factor in each pass.
CROWDED = 0.1  # The level stays above all but this share of the bins.
AGREEMENT = 0.25  # Two bins of a mode must agree to this fraction of its size.


class Terms(NamedTuple):
    """The named modes of several functions."""

    modes: np.ndarray  # (modes, d)
    coefficients: np.ndarray  # (rows, modes)
    clarity: np.ndarray  # (modes,): the size of each mode over what is left in its bins
    levels: np.ndarray  # (rows,): Smaller coefficients were not sought.
    noise: np.ndarray  # (rows,): the typical size of a bin before the reading
    is_crowded: bool  # whether the levels stayed above the floors

    def with_parities(self, parities: np.ndarray) -> "Terms":
        """Make the coefficients of each row even (1) or odd (-1) in the mode, or leave them (0).

        A mode whose opposite was not named gives it its coefficients.
        """
        signs, count = parities[:, None], len(self.modes)
        modes, index = distinct(np.vstack([self.modes, -self.modes]))
        terms = np.hstack([self.coefficients, signs * self.coefficients])
        sums = np.array([np.bincount(index, row, len(modes)) for row in terms])
        clarity = np.zeros(len(modes))
        clarity[index[count:]] = self.clarity
        clarity[index[:count]] = np.maximum(clarity[index[:count]], self.clarity)
        means = sums / np.where(signs, np.bincount(index), 1)
        return self._replace(modes=modes, coefficients=means, clarity=clarity)


def peel(
    lattices: Lattices,
    spectra: np.ndarray,
    seeds: np.ndarray,
    steps: np.ndarray,
    floors: np.ndarray,
) -> Terms:
    """Return the modes at which some function exceeds its floor, as far as they can be read.

    `spectra` are those of `Lattices.spectra`. The `seeds` must be distinct.
    """
    # Each function is measured in units of its own noise, unless it need not be read so finely.
    sample = abs(spectra[:, 0, :: lattices.size // 20_000 * 2 + 1])
    least = 1e-20 * max(sample.max(), 1e-10)
    typical = np.maximum(np.quantile(sample, 1 - CROWDED, axis=1) / 10, least, dtype=float)
    scales = np.maximum(typical, floors)
    dtype, resolution = spectra.dtype, max(np.finfo(spectra.dtype).eps, 1e-15)
    bins, scales = np.empty((3, lattices.size, len(spectra)), dtype), scales.astype(dtype)
    np.divide(np.moveaxis(spectra, 0, -1), scales, out=bins)
    sizes = reduce(np.maximum, (abs(row) / s for row, s in zip(spectra, scales, strict=True)))
    floor = float(max((floors / scales).min(), resolution * max(sizes.max(), 1)))

    count, room = len(seeds), len(seeds) + lattices.size
    modes, places = np.zeros((room, seeds.shape[1]), np.int16), np.zeros((room, 3), np.int32)
    keys, values = np.zeros(room, np.int64), np.zeros((room, len(spectra)), dtype)
    modes[:count], places[:count], keys[:count] = seeds, lattices.bins(seeds), keys_of(seeds)
    table = np.full(1 << (2 * room).bit_length(), -1, np.int32)
    _enter(table, keys[:count])
    known, moves = (
        (modes, places, keys, values, table),
        (steps, lattices.bins(steps), keys_of(steps)),
    )
    level, last_passes = max(float(sizes.max()), floor), 0
    while last_passes < 2:
        deadline.check()
        noise = float(np.quantile(sizes[0, :: lattices.size // 20_000 * 2 + 1], 1 - CROWDED))
        before, level = level, min(level, max(level / LEVEL_RATIO, floor, 2 * noise))
        last_passes += not level < 0.8 * before
        is_full = np.packbits(sizes > level / 2, axis=1, bitorder="little")
        count = _pass(bins, sizes, is_full, level, count, *known, *moves)

    largest = abs(values[:count]).max(axis=1)
    kept = np.flatnonzero(largest > level / 2)
    left = sizes[np.arange(3), places[kept]].max(axis=1)
    coefficients = values[kept].T * scales[:, None].astype(float)
    clarity = largest[kept] / np.maximum(left, level / 10)
    return Terms(
        modes[kept].astype(int),
        coefficients,
        clarity,
        level * scales.astype(float),
        typical,
        level > 1.5 * floor,
    )


@inline
def _slot(table: np.ndarray, keys: np.ndarray, key: int) -> int:
    """Return the slot of a hash table that holds the key's index, or else the free one for it."""
    slot = (key >> 32) & (len(table) - 1)
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@compiled
def _enter(table: np.ndarray, keys: np.ndarray) -> None:
    for i, key in enumerate(keys):
        table[_slot(table, keys, key)] = i


@inline
def _median(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _are_full(bits: np.ndarray, i: int, j: int, k: int) -> bool:
    first, second = bits[0, i >> 3] >> (i & 7), bits[1, j >> 3] >> (j & 7)
    return (first & second & (bits[2, k >> 3] >> (k & 7)) & 1) == 1


@inline
def _is_mode(bins: np.ndarray, level: float, i: int, j: int, k: int) -> bool:
    """Return whether three bins hold one mode that is above the level."""
    size = first = second = third = 0.0
    for row in range(bins.shape[2]):
        a, b, c = bins[0, i, row], bins[1, j, row], bins[2, k, row]
        size = max(size, abs(_median(a, b, c)))
        first, second = max(first, abs(a - b)), max(second, abs(b - c))
        third = max(third, abs(c - a))
    return size > level and min(first, second, third) < AGREEMENT * size


@inline
def _subtract(bins: np.ndarray, sizes: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Move the median of a mode's three bins to its coefficients."""
    for row in range(len(values)):
        median = _median(bins[0, places[0], row], bins[1, places[1], row], bins[2, places[2], row])
        values[row] += median
        for lattice in range(3):
            bins[lattice, places[lattice], row] -= median
    for lattice in range(3):
        size = 0.0
        for row in range(bins.shape[2]):
            size = max(size, abs(bins[lattice, places[lattice], row]))
        sizes[lattice, places[lattice]] = size


@compiled
def _pass(
    bins: np.ndarray,  # (3, size, functions): what is left of the spectra
    sizes: np.ndarray,  # (3, size): the largest entry of each bin
    is_full: np.ndarray,  # a bit for each bin that is over half the level; these fit in the cache
    level: float,
    count: int,  # the number of modes so far, each with its bins, key and coefficients
    modes: np.ndarray,
    places: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    steps: np.ndarray,
    step_places: np.ndarray,
    step_keys: np.ndarray,
) -> int:
    """Name the modes above the level, and improve those that have a name. Return the new count."""
    size, n = sizes.shape[1], 0
    while n < count:
        i, j, k = places[n, 0], places[n, 1], places[n, 2]
        is_named = values[n, 0] != 0 or values[n, -1] != 0
        if is_named:
            if _median(sizes[0, i], sizes[1, j], sizes[2, k]) > level / 30:
                _subtract(bins, sizes, places[n], values[n])
        elif _are_full(is_full, i, j, k) and min(sizes[0, i], sizes[1, j], sizes[2, k]) > level / 2:
            is_named = _is_mode(bins, level, i, j, k)
            if is_named:
                _subtract(bins, sizes, places[n], values[n])
        for s in range(len(steps) if is_named else 0):
            u, v, w = i + step_places[s, 0], j + step_places[s, 1], k + step_places[s, 2]
            u, v, w = u - size * (u >= size), v - size * (v >= size), w - size * (w >= size)
            if not _are_full(is_full, u, v, w) or count == len(keys):
                continue
            if min(sizes[0, u], sizes[1, v], sizes[2, w]) < level / 2:
                continue
            if not _is_mode(bins, level, u, v, w):
                continue
            slot = _slot(table, keys, keys[n] + step_keys[s])
            if table[slot] < 0:
                table[slot], keys[count] = count, keys[n] + step_keys[s]
                places[count, 0], places[count, 1], places[count, 2] = u, v, w
                for axis in range(steps.shape[1]):
                    modes[count, axis] = modes[n, axis] + steps[s, axis]
                _subtract(bins, sizes, places[count], values[count])
                count += 1
        n += 1
    return count
