"""Fit a quasi-periodic series, and its frequencies, to evenly spaced samples.

Frequencies are measured as *steps*: angles per sample, modulo 2 pi. The harmonic m of a series in
several angles advances by m . steps from one sample to the next. So in any dimension the problem is
to fit lines in a single spectrum, and its transforms are non-uniform FFTs. A *bin* is the
resolution of that spectrum, 2 pi over the number of samples.

`strongest_lines` and `choose_basis` estimate the fundamental frequencies, and `fit_series` finds
the coefficients. Many harmonics have nearly the same m . steps, so the fit is regularised with the
amplitude that is expected from neighbouring harmonics. The likeliest harmonic takes a line until
the samples tell otherwise. The harmonics are chosen anew in each round, so a wrong choice is never
final.
"""

from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import finufft
import numpy as np
import scipy.fft
from scipy.linalg import solveh_banded

from kamcore import deadline
from kamcore.torus.truncation import reduced_frame

# The choice of fundamental frequencies.
MAX_LINES = 20
WEAKEST_LINE = 1e-4  # relative to the strongest
# A line matches a combination k of others within MATCH + MATCH_PER_INDEX |k| bins.
MATCH, MATCH_PER_INDEX = 0.04, 0.004
UNEXPLAINED_COST = 100  # A line that matches costs log(1 + |k|), and any other line costs this.
# The combinations of a basis with 0 < |k| <= LOW_ORDER must be MIN_SEPARATION bins from zero.
MIN_SEPARATION, LOW_ORDER = 2, 4
MAX_COMBINATIONS = 5000
MAX_BASES = 500

# Each round of the fit takes in the harmonics that are expected to exceed a threshold.
ROUNDS = 40
UNDER_STRONGEST = 30  # The threshold is at most the strongest line of the residual over this.
UNDER_PREVIOUS = 1.3  # It falls by at least this factor a round, which finds unlikely harmonics.
OVER_NOISE = 3  # It stays above this multiple of the residual's median line,
UNDER_MISFIT = 1e4  # and above the misfit over this.
PENALTY = 0.01  # The regularisation of a harmonic is PENALTY (threshold / expected size)^2.
MODES_PER_BIN = 2
MAX_LINES_PER_BIN = 0.25  # In a denser spectrum, most new lines are given to the wrong harmonic.
OVERLAP = 12  # Lines more bins apart than this are taken to be orthogonal under the window.
RIDGE = 1e-4  # This is added to the normal equations, and outweighs the overlaps that are dropped.
DECAY_RANGE = 0.3, 0.9  # the limits on the expected ratio of a coefficient to its neighbour
STEEPEST_DECAY = 0.05  # A smooth fit may expect this ratio instead.
MAX_BOX_GROWTH = 3_000_000  # This many modes limit the growth of the box in many dimensions.


class Basis(NamedTuple):
    """Fundamental frequencies, and their integer combinations that give the required lines."""

    steps: np.ndarray
    indices: np.ndarray


@dataclass(frozen=True)
class FittedSeries:
    """A series whose sample j, counted from the middle one, is sum_m c_m exp(i j m . steps)."""

    modes: np.ndarray  # (M, angles)
    coefficients: np.ndarray  # (signals, M), complex
    steps: np.ndarray
    stretch: float = 0  # the relative correction to the sampling interval
    misfit: float = np.inf  # the root mean square of the residual, in the worst signal


def sin4_window(count: int) -> np.ndarray:
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    return weights / weights.sum()


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Reduce angles to [-pi, pi)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def strongest_lines(signals: np.ndarray) -> np.ndarray:
    """Return the frequencies of the strongest peaks of the signals (k, N), without side lobes."""
    count = signals.shape[1]
    weights, size = sin4_window(count), 4 << count.bit_length()
    signals = signals - (signals @ weights)[:, None]
    signals = signals / np.sqrt(abs(signals) ** 2 @ weights + 1e-300)[:, None]
    power = np.full(size, 1e-300)
    for signal in signals:
        power += abs(np.fft.fft(signal * weights, size)) ** 2
    (peaks,) = np.nonzero((power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
    lines, heights = np.empty(0), np.empty(0)
    for peak in peaks[np.argsort(-power[peaks])][: 20 * MAX_LINES]:
        # The window's peak is nearly a Gaussian, and its side lobes fall like a fifth power.
        left, middle, right = np.log(power.take([peak - 1, peak, peak + 1], mode="wrap"))
        line = wrapped(2 * np.pi / size * (peak + (left - right) / (left - 2 * middle + right) / 2))
        bins = abs(wrapped(line - lines)) * count / (2 * np.pi)
        lobes = heights @ np.maximum(bins - 0.6, 1) ** -10.0
        if power[peak] > max(15 * lobes, WEAKEST_LINE**2 * power.max()) and len(lines) < MAX_LINES:
            lines, heights = np.append(lines, line), np.append(heights, power[peak])
    return lines


def choose_basis(lines: np.ndarray, required: np.ndarray, angles: int, count: int) -> Basis | None:
    """Choose the `angles` lines in terms of which all the lines have the smallest integer indices.

    Stronger lines, which come first, have more weight. The `required` frequencies are those of the
    model's angles, and must be combinations of the basis. `count` is the number of samples. Returns
    None if no choice will do.
    """
    lines = np.concatenate([required, lines])
    max_index = int(MAX_COMBINATIONS ** (1 / angles) - 1) // 2
    indices = np.array(list(product(range(-max_index, max_index + 1), repeat=angles)))
    orders = abs(indices).sum(axis=1)
    tolerance = (MATCH + MATCH_PER_INDEX * orders) * 2 * np.pi / count
    weights = 1 / (1 + np.arange(len(lines)) / 5)
    best, found = np.inf, None
    for positions in sorted(combinations(range(len(lines)), angles), key=max)[:MAX_BASES]:
        sums = wrapped(indices @ lines[list(positions)])
        if (
            np.count_nonzero(abs(sums[orders <= LOW_ORDER]) * count < 2 * np.pi * MIN_SEPARATION)
            > 1
        ):
            continue  # These lines are dependent, or the samples are too few to tell.
        gaps = abs(lines[:, None] - sums)
        costs = np.where(
            np.minimum(gaps, 2 * np.pi - gaps) < tolerance, np.log1p(orders), UNEXPLAINED_COST
        )
        least = costs.min(axis=1)
        if least @ weights < best and np.all(least[: len(required)] < UNEXPLAINED_COST):
            best = least @ weights
            found = Basis(lines[list(positions)], indices[costs[: len(required)].argmin(axis=1)])
    return found


def fit_series(
    signals: np.ndarray,
    steps: np.ndarray,
    floor: float,
    winding: np.ndarray | None = None,
    changes: np.ndarray | None = None,
    is_smooth: bool = False,
) -> FittedSeries:
    """Fit signals (k, N) by windowed least squares, with harmonics down to the size `floor`.

    The given steps must be right to a fraction of a bin, and the fit improves them. The imaginary
    part of a signal may be an angle less its mean motion j winding . steps, and that term then
    follows the improved steps. `changes` are the derivatives of the signals per sampling interval;
    with them, the fit also corrects a small error in that interval. A fit that `is_smooth` gives
    each line to one harmonic, and rather misses a weak line than gives it to a far harmonic.
    """
    (k, count), angles = signals.shape, len(steps)
    index, weights = np.arange(count) - count // 2, sin4_window(count)
    winding = np.zeros((k, angles)) if winding is None else winding
    stretching = [] if changes is None else [changes]

    def residual_of(series: FittedSeries) -> np.ndarray:
        drift = 1j * (winding @ (series.steps - steps))[:, None] - series.stretch * sum(stretching)
        return signals - _values(series, count) - index * drift

    def improve_steps(series: FittedSeries) -> FittedSeries:
        """Take a Gauss-Newton step in the steps and the stretch."""
        pairs = zip(series.modes.T, winding.T[..., None], strict=True)
        slopes = [1j * (_values(series, count, m) + turns) for m, turns in pairs]
        columns = np.array([*slopes, *map(np.negative, stretching)]) * index * np.sqrt(weights)
        columns = columns.view(float).reshape(len(columns), -1)
        residual = (residual_of(series) * np.sqrt(weights)).view(float).ravel()
        moves = np.linalg.lstsq(columns @ columns.T, columns @ residual, rcond=1e-13)[0]
        stretch = series.stretch + moves[angles:].sum()
        return replace(series, steps=series.steps + moves[:angles], stretch=stretch)

    modes = np.vstack([np.zeros(angles, int), *np.eye(angles, dtype=int)])
    series = _improve_coefficients(
        FittedSeries(modes, np.zeros((k, len(modes)), complex), steps), signals * weights
    )
    residual, threshold, misfits = residual_of(series), np.inf, [np.inf] * 3
    for _ in range(ROUNDS):
        deadline.check()
        left = abs(scipy.fft.fft(residual * weights, scipy.fft.next_fast_len(count))).max(axis=0)
        least = max(floor, OVER_NOISE * np.median(left), min(misfits[-1], 1) / UNDER_MISFIT)
        threshold = max(least, min(threshold / UNDER_PREVIOUS, left.max() / UNDER_STRONGEST))
        series, expected = _choose_modes(series, threshold, count, is_smooth)
        penalties = PENALTY * (threshold / expected) ** 2
        series = improve_steps(
            _improve_coefficients(series, residual_of(series) * weights, penalties)
        )
        residual = residual_of(series)
        misfits.append(float(np.sqrt(abs(residual) ** 2 @ weights).max()))
        has_stalled = threshold == least and not misfits[-1] < 0.7 * misfits[-4]
        if (
            has_stalled
            or misfits[-1] < 10 * floor
            or sum(_sizes(series) > threshold) > MAX_LINES_PER_BIN * count
        ):
            break
    return replace(_above(series, PENALTY * threshold), misfit=misfits[-1])


def likely_modes(
    modes: np.ndarray, sizes: np.ndarray, threshold: float, steepest: float = DECAY_RANGE[0]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Predict the harmonics above the threshold, from known ones that are all above it.

    The sizes are taken to decay geometrically along each axis, away from each known harmonic.
    Returns the likely harmonics, the expected size of each, and the positions of the known ones
    among them.
    """
    angles, frame = modes.shape[1], reduced_frame(modes)
    modes = modes @ frame.T
    max_index = abs(modes).max(axis=0)
    max_index += np.minimum(4 + max_index // 2, max(2, int(MAX_BOX_GROWTH ** (1 / angles)) // 4))
    expected = np.zeros(2 * max_index + 1)
    known = np.ravel_multi_index((modes + max_index).T, expected.shape)
    expected.flat[known] = sizes
    for axis in range(angles):
        decay = np.clip(_decay_factor(abs(modes[:, axis]), sizes), steepest, DECAY_RANGE[1])
        for slabs in (view := np.moveaxis(expected, axis, 0)[..., None]), view[::-1]:
            for before, slab in zip(slabs, slabs[1:], strict=False):
                np.maximum(slab, decay * before, out=slab)
    positions = np.flatnonzero(expected > threshold)
    likely = np.transpose(np.unravel_index(positions, expected.shape)) - max_index
    back = np.rint(np.linalg.inv(frame)).astype(int).T
    return likely @ back, expected.flat[positions], np.searchsorted(positions, known)


def _decay_factor(indices: np.ndarray, sizes: np.ndarray) -> float:
    """Return the factor by which the largest coefficient falls from one index to the next.

    Where the decay is slow, a harmonic far from all known ones can be strong, if its divisor is
    small.
    """
    largest = np.zeros(indices.max() + 1)
    np.maximum.at(largest, indices, sizes)
    known = 1 + np.flatnonzero(largest[1:])  # The mean values say nothing about the decay.
    if len(known) < 3:
        return DECAY_RANGE[0]
    return float(np.exp(np.polyfit(known, np.log(largest[known]), 1)[0]))


def _sizes(series: FittedSeries) -> np.ndarray:
    return abs(series.coefficients).max(axis=0)


def _select(series: FittedSeries, kept: np.ndarray) -> FittedSeries:
    return replace(series, modes=series.modes[kept], coefficients=series.coefficients[:, kept])


def _above(series: FittedSeries, threshold: float) -> FittedSeries:
    """Keep the harmonics above the threshold, and the fundamental ones however weak they are."""
    return _select(series, (_sizes(series) > threshold) | (abs(series.modes).sum(axis=1) <= 1))


def _choose_modes(
    series: FittedSeries, threshold: float, count: int, is_smooth: bool
) -> tuple[FittedSeries, np.ndarray]:
    """Return the series on the likeliest harmonics of each bin, and the expected size of each."""
    known = _above(series, threshold)
    per_bin, steepest = (1, STEEPEST_DECAY) if is_smooth else (MODES_PER_BIN, DECAY_RANGE[0])
    modes, expected, positions = likely_modes(
        known.modes, _sizes(known).clip(2 * threshold), threshold, steepest
    )
    coefficients = np.zeros((len(known.coefficients), len(modes)), complex)
    coefficients[:, positions] = known.coefficients
    bins = np.rint(wrapped(modes @ series.steps) * count / (2 * np.pi))
    order = np.lexsort((-expected, bins))
    kept = order[np.arange(len(order)) - np.searchsorted(bins[order], bins[order]) < per_bin]
    return _select(replace(series, modes=modes, coefficients=coefficients), kept), expected[kept]


def _values(series: FittedSeries, count: int, factors: np.ndarray | float = 1) -> np.ndarray:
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


def _improve_coefficients(
    series: FittedSeries, weighted: np.ndarray, penalties: np.ndarray | float = 0
) -> FittedSeries:
    """Take one step towards the minimum of the squared residual plus sum_m penalties_m |c_m|^2.

    `weighted` is the residual times the window. Only neighbouring lines overlap, so the normal
    equations are banded once the circle of frequencies is cut at its widest gap.
    """
    count, lines = weighted.shape[1], wrapped(series.modes @ series.steps)
    slopes = _amplitudes(lines, weighted) - penalties * series.coefficients
    rising = np.sort(lines)
    lines = (lines - rising[np.diff(rising, prepend=rising[-1] - 2 * np.pi).argmax()]) % (2 * np.pi)
    order = np.argsort(lines, kind="stable")
    bins = lines[order] * count / (2 * np.pi)
    bands = np.zeros((max(np.searchsorted(bins, bins + OVERLAP) - range(len(bins))), len(bins)))
    bands[0] = (np.ones(len(bins)) + RIDGE + penalties)[order]
    for offset, band in enumerate(bands[1:], 1):
        band[:-offset] = _overlap(bins[offset:] - bins[:-offset])
    phases = np.exp(1j * lines * ((count - 1) / 2 - count // 2))  # at the window's centre
    parts = np.ascontiguousarray((slopes * phases).T[order]).view(float)
    parts[...] = solveh_banded(bands, parts, lower=True, check_finite=False)
    change = parts.view(complex)[np.argsort(order)].T / phases
    return replace(series, coefficients=series.coefficients + change)


def _overlap(bins: np.ndarray) -> np.ndarray:
    """Return the scalar product, under the window, of two lines that are so many bins apart."""
    x = bins + 1e-7  # This avoids the zeros of the denominator.
    return 4 * np.sinc(x) / ((1 - x * x) * (4 - x * x))
