"""Find the modes of a sparse series from its spectra on three lattices.

Two modes seldom share a bin on more than one lattice. So a mode is *named* when its three bins hold
nearly the same coefficients, which are then subtracted from them. That uncovers the smaller modes
in those bins. The level under which a bin counts as empty falls from pass to pass, until the bins
are too crowded to read.

The modes that are tried are some seeds, and the neighbours of each seed and each named mode. This
flood fill reaches the whole spectrum, because each harmonic is a sum of a few elementary steps.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from kamcore import deadline
from kamcore.arithmetic.compiling import compiled, inline
from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import distinct, keys_of

# In each pass the level falls by between these factors, and by more than the first only while this
# share of the bins stays under it.
LEVEL_RATIO, MOST_RATIO, SPARSE = 3, 100, 0.02
CROWDED = 0.1  # The level stays above all but this share of the bins.
FULLEST = 1e-3  # By chance, a mode has three bins in this share once in a billion.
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
    stride = lattices.size // 10_000 * 2 + 1
    sample = abs(spectra[:, 0, ::stride])
    least = 1e-20 * max(sample.max(), 1e-10)
    typical = np.maximum(np.quantile(sample, 1 - CROWDED, axis=1) / 10, least, dtype=float)
    scales = np.maximum(typical, floors)
    dtype, resolution = spectra.dtype, max(np.finfo(spectra.dtype).eps, 1e-15)
    bins, scales = np.empty((3, lattices.size, len(spectra)), dtype), scales.astype(dtype)
    np.divide(np.moveaxis(spectra, 0, -1), scales, out=bins)
    sizes = reduce(np.maximum, (abs(row) / s for row, s in zip(spectra, scales, strict=True)))
    level = float(sizes.max())
    floor = float(max((floors / scales).min(), resolution * max(level, 1)))

    count, room = len(seeds), len(seeds) + lattices.size
    modes, places = np.zeros((room, seeds.shape[1]), np.int16), np.zeros((room, 3), np.int32)
    keys, values = np.zeros(room, np.int64), np.zeros((room, len(spectra)), dtype)
    modes[:count], places[:count], keys[:count] = seeds, lattices.bins(seeds), keys_of(seeds)
    table = np.full(1 << room.bit_length(), -1, np.int32)
    _enter(table, keys[:count])
    known, moves = (
        (modes, places, keys, values, table),
        (steps, lattices.bins(steps), keys_of(steps)),
    )
    level, last_passes = max(level, floor), 0
    improve, name = _KERNELS[dtype.itemsize]
    while last_passes < 2:
        deadline.check()
        sample = np.sort(sizes[0, ::stride])
        sparse, noise = (float(sample[-int(share * len(sample))]) for share in (SPARSE, CROWDED))
        lower = max(min(level / LEVEL_RATIO, max(sparse, level / MOST_RATIO)), floor, 2 * noise)
        before, level = level, min(level, lower)
        last_passes += not level < 0.8 * before
        from_seeds = lower == 2 * noise and last_passes < 2
        improve(bins, sizes, places[:count], values)
        is_full = np.packbits(sizes > level / 2, axis=1, bitorder="little")
        count = name(bins, sizes, is_full, level, from_seeds, count, *known, *moves)
    improve(bins, sizes, places[:count], values)

    largest = reduce(np.maximum, abs(values[:count].T))
    kept = np.flatnonzero(largest > level / 2)
    left = reduce(np.maximum, (row[at] for row, at in zip(sizes, places[kept].T, strict=True)))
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


def strongest_in_box(lattices: Lattices, spectra: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Return the modes of a box whose bins are among the fullest on all three lattices.

    These seeds lead to islands that no flood fill reaches, such as the square of a near-resonance.
    """
    sizes = reduce(np.maximum, (abs(row) for row in spectra))
    is_full = np.packbits(sizes > np.quantile(sizes[0], 1 - FULLEST), axis=1, bitorder="little")
    lines = np.indices((*2 * orders[:-1] + 1, 1)).reshape(len(orders), -1).T - orders
    along = np.outer(np.arange(2 * orders[-1] + 1), np.eye(len(orders), dtype=int)[-1])
    hits = _scan(is_full, lattices.size, lattices.bins(lines), lattices.bins(along))
    return lines[hits // len(along)] + along[hits % len(along)]


@compiled
def _scan(is_full: np.ndarray, size: int, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
    hits = []
    for n in range(len(lines)):
        for s in range(len(along)):
            i = lines[n, 0] + along[s, 0]
            if _is_full(is_full, 0, i - size * (i >= size)):
                j, k = (lines[n, 1] + along[s, 1]) % size, (lines[n, 2] + along[s, 2]) % size
                if _is_full(is_full, 1, j) & _is_full(is_full, 2, k):
                    hits.append(n * len(along) + s)
    return np.array(hits, np.int64)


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
def _is_full(bits: np.ndarray, lattice: int, place: int) -> int:
    return bits[lattice, np.uint64(place >> 3)] >> (place & 7) & 1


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
def _subtract(
    bins: np.ndarray, sizes: np.ndarray, places: np.ndarray, values: np.ndarray, n: int
) -> None:
    """Move the median of a mode's three bins to its coefficients."""
    i, j, k = places[n, 0], places[n, 1], places[n, 2]
    first = second = third = bins.dtype.type(0)
    for row in range(bins.shape[2]):
        a, b, c = bins[0, i, row], bins[1, j, row], bins[2, k, row]
        median = _median(a, b, c)
        values[n, row] += median
        a, b, c = a - median, b - median, c - median
        bins[0, i, row], bins[1, j, row], bins[2, k, row] = a, b, c
        first, second, third = max(first, abs(a)), max(second, abs(b)), max(third, abs(c))
    sizes[0, i], sizes[1, j], sizes[2, k] = first, second, third


@inline
def _is_named(values: np.ndarray, n: int) -> bool:
    return values[n, 0] != 0 or values[n, -1] != 0


@inline
def _clear(is_full: np.ndarray, sizes: np.ndarray, level: float, i: int, j: int, k: int) -> None:
    for lattice, place in enumerate((i, j, k)):
        is_full[lattice, place >> 3] &= ~((sizes[lattice, place] < level / 2) << (place & 7))


def _improve(bins: np.ndarray, sizes: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Correct the named modes by what is left in their bins."""
    for n in range(len(places)):
        if _is_named(values, n):
            _subtract(bins, sizes, places, values, n)


def _name(
    bins: np.ndarray,  # (3, size, functions): what is left of the spectra
    sizes: np.ndarray,  # (3, size): the largest entry of each bin
    is_full: np.ndarray,  # a bit for each bin that is over half the level; these fit in the cache
    level: float,
    from_seeds: bool,  # whether to try the neighbours of seeds that have no name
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
    """Name the modes above the level, first among the known ones. Return the new count."""
    size = sizes.shape[1]
    for n in range(count):
        i, j, k = places[n, 0], places[n, 1], places[n, 2]
        if _is_named(values, n) or not _is_full(is_full, 0, i) & _is_full(is_full, 1, j):
            continue
        if _is_full(is_full, 2, k) and _is_mode(bins, level, i, j, k):
            _subtract(bins, sizes, places, values, n)
            _clear(is_full, sizes, level, i, j, k)
    n = 0
    while n < count:
        i, j, k = places[n, 0], places[n, 1], places[n, 2]
        for s in range(len(steps) if from_seeds or _is_named(values, n) else 0):
            u, v = i + step_places[s, 0], j + step_places[s, 1]
            u, v = u - size * (u >= size), v - size * (v >= size)
            if not _is_full(is_full, 0, u) & _is_full(is_full, 1, v):
                continue
            w = (k + step_places[s, 2]) % size
            if not (_is_full(is_full, 2, w) and _is_mode(bins, level, u, v, w)):
                continue
            slot = _slot(table, keys, keys[n] + step_keys[s])
            if table[slot] < 0 and count < len(keys):
                table[slot], keys[count] = count, keys[n] + step_keys[s]
                places[count, 0], places[count, 1], places[count, 2] = u, v, w
                for axis in range(steps.shape[1]):
                    modes[count, axis] = modes[n, axis] + steps[s, axis]
                _subtract(bins, sizes, places, values, count)
                _clear(is_full, sizes, level, u, v, w)
                count += 1
        n += 1
    return count


def _variant(function: Any, size: int) -> Any:
    """Return the kernel for floats of so many bytes. Each signature needs a name of its own."""
    function.__name__ = f"{function.__code__.co_name}_{size}"
    return compiled(function)


_KERNELS = {size: (_variant(_improve, size), _variant(_name, size)) for size in (4, 8)}
