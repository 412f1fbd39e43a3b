"""Fit a quasi-periodic series, and its frequencies, to evenly spaced samples.

The mode m of a series in several angles turns by m . steps from one sample to the next. So in any
dimension the fit is one of lines in a single spectrum, whose transforms are non-uniform FFTs.
"""

from dataclasses import dataclass, replace

import finufft
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kamcore.torus.spectrum import reduced_frame

ROUNDS = 40
PER_ROUND = 30  # a round takes in the lines down to the strongest one left over this
APART = 1.2  # in bins of 2 pi / samples: nearer lines cannot be told apart
OVERLAP = 12  # bins, beyond which the window leaves two lines as good as orthogonal
RIDGE = 1e-4  # keeps a chain of close lines from cancelling one another
FALLS = 0.3, 0.9  # the range of what is expected of a coefficient over its inner neighbour
UNEXPECTED = 1e4  # the most by which a new coefficient may exceed what its neighbours suggest
MOST_CANDIDATES = 3_000_000
CROWDED = 0.25  # lines per bin, beyond which new ones are mostly misnamed


@dataclass(frozen=True)
class Series:
    """Sample j, counted from the middle one, is sum_m c_m exp(i j m . steps)."""

    modes: np.ndarray  # (M, angles)
    coefficients: np.ndarray  # (signals, M), complex
    steps: np.ndarray
    stretch: float = 0  # the relative change of the interval that makes the samples fit
    misfit: float = np.inf  # the root mean square of what is left, in the worst signal


def window(count: int) -> np.ndarray:
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    return weights / weights.sum()


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def fit_series(
    signals: np.ndarray,
    steps: np.ndarray,
    floor: float,
    winding: np.ndarray | None = None,
    changes: np.ndarray | None = None,
) -> Series:
    """Fit signals (k, N) by windowed least squares, on a support that grows down to `floor`.

    The given steps must be right to a fraction of a bin, and are improved. If the imaginary part
    of a signal is an angle less j winding . steps, that follows them. `changes` are the signals'
    rates per interval, and let the fit find that the interval was slightly off.
    """
    (k, count), angles = signals.shape, len(steps)
    index, weights = np.arange(count) - count // 2, window(count)
    winding = np.zeros((k, angles)) if winding is None else winding
    stretching = [] if changes is None else [changes]

    def rest_of(series: Series) -> np.ndarray:
        drift = 1j * (winding @ (series.steps - steps))[:, None] - series.stretch * sum(stretching)
        return signals - _values(series, count) - index * drift

    def retuned(series: Series) -> Series:
        """A step of Gauss and Newton's method for the steps and the stretch."""
        pairs = zip(series.modes.T, winding.T[..., None], strict=True)
        slopes = [1j * (_values(series, count, m) + turns) for m, turns in pairs]
        columns = np.array([*slopes, *map(np.negative, stretching)]) * index * np.sqrt(weights)
        columns = columns.view(float).reshape(len(columns), -1)
        rest = (rest_of(series) * np.sqrt(weights)).view(float).ravel()
        moves = np.linalg.lstsq(columns @ columns.T, columns @ rest, rcond=1e-13)[0]
        stretch = series.stretch + moves[angles:].sum()
        return replace(series, steps=series.steps + moves[:angles], stretch=stretch)

    modes = np.vstack([np.zeros(angles, int), *np.eye(angles, dtype=int)])
    series = _corrected(Series(modes, np.zeros((k, len(modes)), complex), steps), signals * weights)
    rest, misfits = rest_of(series), [np.inf] * 3
    for _ in range(ROUNDS):
        series = retuned(_corrected(_grown(series, rest * weights, floor), rest * weights))
        rest = rest_of(series)
        misfits.append(float(np.sqrt(abs(rest) ** 2 @ weights).max()))
        if misfits[-1] < 10 * floor or not misfits[-1] < 0.7 * misfits[-4]:
            break
    return replace(series, misfit=misfits[-1])


def _values(series: Series, count: int, factors: np.ndarray | float = 1) -> np.ndarray:
    lines, terms = wrapped(series.modes @ series.steps), series.coefficients * factors
    return finufft.nufft1d1(
        lines,
        np.ascontiguousarray(terms),
        count,
        eps=max(1e-11, 1e-15 * count),
        isign=1,
        nthreads=1,
    )


def _amplitudes(lines: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    return finufft.nufft1d2(lines, np.ascontiguousarray(weighted), eps=1e-7, isign=-1, nthreads=1)


def _corrected(series: Series, weighted: np.ndarray) -> Series:
    """One step towards the least squares. Only neighbouring lines overlap, so it is sparse."""
    count = weighted.shape[1]
    lines = wrapped(series.modes @ series.steps)
    order, size = np.argsort(lines), len(lines)
    rows, gram = np.arange(size), sparse.eye_array(size, format="csc") * (1 + RIDGE + 0j)
    for offset in range(1, min(int(OVERLAP / APART) + 1, size)):
        gaps = wrapped(np.roll(lines[order], -offset) - lines[order])
        near = (gaps > 0) & (gaps * count < 2 * np.pi * OVERLAP)
        places = order[rows[near]], order[(rows[near] + offset) % size]
        part = sparse.csc_array((_overlap(gaps[near], count), places), (size, size))
        gram += part + part.conj().T
    change = splu(gram.tocsc()).solve(_amplitudes(lines, weighted).T).T
    return replace(series, coefficients=series.coefficients + change)


def _overlap(gaps: np.ndarray, count: int) -> np.ndarray:
    """The windowed mean of exp(i j gap)."""
    bins = gaps * count / (2 * np.pi)
    sincs = sum(c * np.sinc(bins - k) for k, c in zip(range(-2, 3), (1, 4, 6, 4, 1), strict=True))
    return sincs / 6 * np.exp(1j * gaps * ((count - 1) / 2 - count // 2))


def _grown(series: Series, weighted: np.ndarray, floor: float) -> Series:
    """With the modes that explain the strongest lines that are left.

    Many modes fall on any line. The one that its neighbours make likeliest is taken.
    """
    count = weighted.shape[1]
    if len(series.modes) > CROWDED * count:
        return series
    modes, expected = _candidates(series, floor)
    lines = wrapped(modes @ series.steps)
    apart = APART * 2 * np.pi / count
    free = _distance(lines, wrapped(series.modes @ series.steps)) > apart
    modes, expected, lines = modes[free], expected[free], lines[free]
    if not len(lines):
        return series
    sizes = abs(_amplitudes(lines, weighted)).max(axis=0)
    sizes[sizes > UNEXPECTED * expected] = 0
    (strong,) = np.nonzero(sizes > max(floor, sizes.max() / PER_ROUND))
    # A cell holds at most one new line, and a likelier neighbour goes first.
    strong = strong[np.argsort(-(expected * sizes**2)[strong], kind="stable")]
    taken: dict[int, float] = {}
    chosen = []
    for i, place in zip(strong.tolist(), (lines[strong] / apart).tolist(), strict=True):
        cell = round(place)
        if all(abs(taken.get(c, np.inf) - place) > 2 for c in range(cell - 2, cell + 3)):
            taken[cell] = place
            chosen.append(i)
    coefficients = np.pad(series.coefficients, [(0, 0), (0, len(chosen))])
    return replace(
        series, modes=np.vstack([series.modes, modes[chosen]]), coefficients=coefficients
    )


def _candidates(series: Series, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The modes around the support, and the size that is expected of each."""
    angles = len(series.steps)
    sizes, frame = abs(series.coefficients).max(axis=0), reduced_frame(series.modes)
    modes = series.modes @ frame.T
    reach = abs(modes).max(axis=0)
    reach += np.minimum(4 + reach // 2, max(2, int(MOST_CANDIDATES ** (1 / angles)) // 4))
    expected = np.zeros(2 * reach + 1)
    np.maximum.at(expected, tuple((modes + reach).T), sizes)
    for axis in range(angles):
        fall = _fall(abs(modes[:, axis]), sizes)
        for slabs in (view := np.moveaxis(expected, axis, 0)[..., None]), view[::-1]:
            for before, slab in zip(slabs, slabs[1:], strict=False):
                np.maximum(slab, fall * before, out=slab)
    least = max(floor / UNEXPECTED, np.sort(expected, None)[-MOST_CANDIDATES:][0] / 2)
    places = np.argwhere(expected > least)
    return (places - reach) @ np.rint(np.linalg.inv(frame)).astype(int).T, expected[*places.T]


def _fall(indices: np.ndarray, sizes: np.ndarray) -> float:
    """The factor by which the largest size falls from one index to the next. Where that is slow, a
    mode far outside the support can be strong, if its divisor is small."""
    largest = np.zeros(indices.max() + 1)
    np.maximum.at(largest, indices, sizes)
    known = 1 + np.flatnonzero(largest[1:])  # the means say nothing of it
    if len(known) < 3:
        return FALLS[0]
    return float(np.clip(np.exp(np.polyfit(known, np.log(largest[known]), 1)[0]), *FALLS))


def _distance(lines: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each line to the nearest of the others, round the circle."""
    others = np.sort(others)
    after = np.searchsorted(others, lines) % len(others)
    return abs(wrapped(others[[after, after - 1]] - lines)).min(axis=0)
