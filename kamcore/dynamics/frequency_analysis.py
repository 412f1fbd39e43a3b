"""Frequency analysis of an orbit (Laskar 1990), with windowed averages."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from kamcore.dynamics.nbody import Orbit

SECULAR_BAND = 8  # Secular lines are sought up to this multiple of the largest linear frequency.


@dataclass(frozen=True)
class SpectralLines:
    """The mean longitudes lambda_i and the secular modes varpi_i, as uniformly rotating angles."""

    rates: np.ndarray  # (2, n): the mean motions n_i and the secular frequencies g_i
    phases: np.ndarray  # (2, n): at t = 0
    amplitudes: np.ndarray  # (n,): the eccentricity that mode i gives to planet i
    node: tuple[np.ndarray, np.ndarray] | None = None  # the node's rate and phase, in space
    # In a Kozai libration the inner pericentre follows the node, a quarter of a turn away. Its mode
    # is then the oscillation about that direction, whose phase stands for that of the node.
    is_kozai_libration: bool = False

    @property
    def omega(self) -> np.ndarray:
        """The frequencies of the torus's angles."""
        return self._reduced(self.rates, 0)

    @property
    def angles(self) -> np.ndarray:
        """The torus's angles at t = 0.

        They vanish where all the lambda_i and varpi_i agree. The orbit through that point is its
        own mirror image, which makes the torus's Fourier coefficients real.
        """
        return self._reduced(self.phases, 1)

    def _reduced(self, angles: np.ndarray, part: int) -> np.ndarray:
        """Return lambda_i - varpi_i, varpi_i - varpi_{i+1} and, in space, 2 (varpi_n - node).

        `part` is 0 if the arguments are rates, and 1 if they are phases.
        """
        longitudes, perihelia = angles
        nodal = [2 * (perihelia[-1] - self.node[part])] if self.node else []
        anomalies = np.sign(self.rates[0]) * (longitudes - perihelia)
        return np.concatenate([anomalies, -np.diff(perihelia), nodal])


def sin8_window(count: int) -> np.ndarray:
    """Return weights of sum 1. A line k bins away leaks into their average like k^-9."""
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 8
    return weights / weights.sum()


def trend(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and intercept of each column. The window removes its quasi-periodic part."""
    weights = sin8_window(len(times))
    middle, mean = weights @ times, weights @ values
    slope = weights * (times - middle) @ (values - mean) / (weights @ (times - middle) ** 2)
    return slope, mean - slope * middle


def mean_motions(orbit: Orbit) -> np.ndarray:
    """Return the mean rates of the mean longitudes. That of a retrograde orbit is negative."""
    return orbit.rates + trend(orbit.times, orbit.lags)[0]


def strongest_line(times: np.ndarray, signal: np.ndarray, band: float) -> float:
    """Return the frequency in (-band, band) at which the windowed Fourier transform is largest."""
    weighted, centred = sin8_window(len(times)) * signal, times - times.mean()
    size = 1 << (2 * len(times)).bit_length()
    frequencies = 2 * np.pi * np.fft.fftfreq(size, times[1] - times[0])
    peak = frequencies[np.argmax(abs(np.fft.fft(weighted, size)) * (abs(frequencies) < band))]

    def slope(frequency: float) -> float:
        terms = weighted * np.exp(-1j * frequency * centred)
        return (terms.sum().conj() * (terms @ centred)).imag

    low, high = peak - frequencies[1], peak + frequencies[1]
    if slope(low) * slope(high) >= 0:  # The peak is the band's edge, or the signal is zero.
        return peak
    return brentq(slope, low, high, xtol=1e-13 * frequencies[1])


def linear_lines(orbit: Orbit, linear: np.ndarray, to_modes: np.ndarray) -> SpectralLines:
    """Return an orbit's own mean motions, with the secular frequencies of the linear theory."""
    signals = to_modes @ orbit.eccentricities.T * np.exp(-1j * np.outer(linear, orbit.times))
    amplitudes = signals @ sin8_window(len(orbit.times))
    slopes, longitudes = trend(orbit.times, orbit.lags)
    return SpectralLines(
        np.array([orbit.rates + slopes, linear]),
        np.array([longitudes, np.angle(amplitudes)]),
        abs(amplitudes * np.linalg.inv(to_modes).diagonal()),
    )


def analyse(orbit: Orbit, linear: np.ndarray, to_modes: np.ndarray) -> SpectralLines:
    """Return the fundamental frequencies of an orbit, given its Laplace-Lagrange solution.

    The frequency of each mode is its strongest line, once the lines of stronger modes are
    subtracted.
    """
    weights, band = sin8_window(len(orbit.times)), SECULAR_BAND * abs(linear).max()
    signals = to_modes @ orbit.eccentricities.T

    def take_line(mode: int) -> tuple[float, complex]:
        rate = strongest_line(orbit.times, signals[mode], band)
        wave = np.exp(1j * rate * orbit.times)
        amplitudes = signals @ (weights * wave.conj())
        signals[:] -= np.outer(amplitudes, wave)
        return rate, amplitudes[mode]

    node, librates = None, False
    if orbit.tilts is not None:
        node = trend(orbit.times, np.unwrap(np.angle(orbit.tilts[:, 0])))
        # A librating pericentre never crosses the line of nodes.
        librates = np.ptp(np.sign((orbit.eccentricities / orbit.tilts)[:, 0].imag)) == 0
        if librates:
            node = node[0], np.asarray(np.angle(take_line(0)[1]))
    rates, amplitudes = np.empty(len(signals)), np.empty(len(signals), complex)
    for mode in np.argsort(-abs(signals) @ weights):
        rates[mode], amplitudes[mode] = take_line(mode)
    slopes, longitudes = trend(orbit.times, orbit.lags)
    return SpectralLines(
        np.array([orbit.rates + slopes, rates]),
        np.array([longitudes, np.angle(amplitudes)]),
        abs(amplitudes * np.linalg.inv(to_modes).diagonal()),
        node,
        bool(librates),
    )
