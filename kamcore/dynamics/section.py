"""A first guess of a torus, from an orbit that is sampled once per turn of one angle.

The samples lie on a Poincaré section of the torus, which is a torus with one angle fewer. A Fourier
series is fitted to the section. The flow then carries the section through one turn of the first
angle, which gives the whole torus on a grid with no further fit.
"""

from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
import scipy.fft
from scipy.integrate import solve_ivp

from kamcore import parallel
from kamcore.dynamics.fourier_fit import (
    FittedSeries,
    choose_basis,
    fit_series,
    sin4_window,
    strongest_lines,
    wrapped,
)
from kamcore.errors import NoTorus
from kamcore.fourier.grid import Grid, fast_size
from kamcore.models import Model
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.geometry import symplectic
from kamcore.torus.truncation import reduced_frame

FLOOR = 1e-8  # Smaller coefficients of the section are left to Newton's method.
# The floor of the whole torus is lower. The flow is exact, and a torus with small radii is
# sensitive to far smaller terms of an action.
SWEPT_FLOOR = 1e-10
MOST_POINTS = 120_000  # With four angles, the floor rises until the section fits on so many.
POINTS_PER_TASK = 2048  # points that one thread integrates together
POINTS_PER_STEP = 3  # points on the grid's first axis, for each step that the integrator takes
FFT_COPIES = 3  # The transform holds so many copies of one component on that grid.


@dataclass(frozen=True)
class Section:
    """A section at theta_1 = 0, with the winding matrix and the frequencies of the whole torus."""

    series: FittedSeries  # p + i (q - winding theta), in the angles other than the first
    winding: np.ndarray  # (d, d)
    omega: np.ndarray


@dataclass(frozen=True)
class ComplexEmbedding:
    """A torus p + i (q - winding theta) = sum_m c_m exp(i m . theta), with complex coefficients.

    They are real only if the torus is reversible, and the origin of the angles is a symmetric
    point.
    """

    modes: np.ndarray
    coefficients: np.ndarray
    winding: np.ndarray
    omega: np.ndarray

    def shifted(self, phases: np.ndarray) -> "ComplexEmbedding":
        """Return the same torus with the origin of the angles moved to `phases`."""
        coefficients = self.coefficients * np.exp(1j * self.modes @ phases)
        coefficients[:, ~self.modes.any(axis=1)] += 1j * (self.winding @ phases)[:, None]
        return replace(self, coefficients=coefficients)

    @property
    def centres(self) -> np.ndarray:
        """The means of q - winding theta."""
        return self.coefficients[:, ~self.modes.any(axis=1)].imag.sum(axis=1)

    @property
    def asymmetry(self) -> float:
        """The distance from a reversible torus, whose q is odd about 0, or an angle's about pi."""
        centres = np.where(self.winding.any(axis=1), np.sin(self.centres), self.centres)
        return max(abs(self.coefficients[:, self.modes.any(axis=1)].imag).max(), *abs(centres))


def fit_section(
    model: Model, states: np.ndarray, period: float, rates: np.ndarray
) -> Section | None:
    """Fit a section to states (2d, N) that are one period apart.

    `rates` are the mean rates of the positions. The first is known best, and is taken as it is.
    Returns None if the spectrum has no basis of fundamental frequencies.
    """
    d, count = model.dimension, states.shape[1]
    index, is_angle = np.arange(count) - count // 2, model.winding.any(axis=1)
    q, p = np.split(states, 2)
    steps = rates * period
    lags = np.unwrap(q - np.outer(steps, index))
    slopes, centres = np.polyfit(index, lags.T, 1, w=np.sqrt(sin4_window(count)))
    lags -= (centres - wrapped(centres))[:, None]
    # A small divisor shows best in the first angle, where it enters squared.
    lines = strongest_lines(np.vstack([(p + 1j * q)[~is_angle], lags[0] - slopes[0] * index]))
    basis = choose_basis(
        lines, wrapped(steps + slopes * (np.arange(d) > 0))[is_angle], d - 1, count
    )
    if basis is None:
        return None
    winding = np.zeros((d, d), int)
    winding[is_angle, 1:] = basis.indices
    winding[:, 0] = np.rint((steps - winding[:, 1:] @ basis.steps) / (2 * np.pi))
    turned = winding @ np.append(2 * np.pi, basis.steps)
    q = np.where(
        model.winding.any(axis=1, keepdims=True), lags + np.outer(steps - turned, index), q
    )
    q_rate, p_rate = np.split(_field(model.gradient_tape, states) * period, 2)
    changes = p_rate + 1j * q_rate
    series = fit_series(p + 1j * q, basis.steps, FLOOR, winding[:, 1:], changes)
    omega = np.append(2 * np.pi, series.steps) / (period * (1 + series.stretch))
    return Section(series, winding, omega)


def swept_by_flow(model: Model, section: Section, memory: float) -> ComplexEmbedding:
    """Return the torus that the flow sweeps out from a section in one turn of the first angle."""
    d, (series, frame, shape, floor) = model.dimension, _affordable(section.series)
    modes, tolerance = series.modes @ frame.T, floor / 10
    floor = SWEPT_FLOOR if floor == FLOOR else tolerance
    axes = tuple(range(1, d))
    indices = np.indices(shape).reshape(d - 1, -1)
    linear = section.winding[:, 1:] @ frame.T @ (2 * np.pi * indices.T / shape).T
    period, drift = 2 * np.pi / section.omega[0], (section.winding @ section.omega)[:, None]

    def states_after(time: float) -> np.ndarray:
        box, rates = np.zeros((d, *shape), complex), series.modes @ section.omega[1:]
        box[:, *modes.T] = series.coefficients * np.exp(1j * rates * time)
        z = scipy.fft.ifftn(box, axes=axes, norm="forward").reshape(d, -1)
        return np.vstack([z.imag + linear + drift * time, z.real])

    start, end = states_after(0), states_after(period)
    steps = len(_flow(model, start[:, :: start.shape[1] // 64 + 1], period, None, tolerance))
    times = np.linspace(0, period, fast_size(POINTS_PER_STEP * steps), endpoint=False)
    if (needed := 16 * (d + FFT_COPIES) * len(times) * start.shape[1]) > memory:
        raise NoTorus(
            "The spectrum is too wide for the memory: the first guess alone needs about "
            f"{needed / 1e9:.1f} GB, and the limit is {memory / 1e9:.1f} GB.",
            "memory",
        )
    values = np.empty((d, len(times), start.shape[1]), np.complex128)

    def sweep(piece: slice) -> None:
        """Integrate forward from the start and backward from the end, and blend the two.

        The forward flow alone would miss the end by the error of the section, and that jump would
        fill the spectrum.
        """
        fractions = times / period
        forward = _flow(model, start[:, piece], period, fractions, tolerance)
        backward = _flow(model, end[:, piece], -period, 1 - fractions[::-1], tolerance)[::-1]
        blend = (fractions - np.sin(2 * np.pi * fractions) / (2 * np.pi))[:, None, None]
        q, p = np.split((forward + blend * (backward - forward)).swapaxes(0, 1), 2)
        values[..., piece] = p + 1j * (q - linear[:, None, piece] - (drift * times)[..., None])

    parallel.each(sweep, parallel.pieces(start.shape[1], POINTS_PER_TASK))
    # On the way the section's angles have turned too, which shifts each mode's phase.
    modes = np.transpose(Grid(shape).modes_at(indices)) @ integer_inverse(frame).T
    rates = modes @ section.omega[1:]
    for row in values:
        box = row.reshape(-1, *shape)
        row[:] = scipy.fft.fftn(box, axes=axes, norm="forward").reshape(row.shape)
        row[:] = scipy.fft.fft(row * np.exp(-1j * np.outer(times, rates)), axis=0, norm="forward")
    first, column = np.nonzero(np.logical_or.reduce([abs(row) > floor for row in values]))
    coefficients = values[:, first, column]
    # Among the modes that the grid aliases to each other, the slowest is the true one.
    aliases = np.rint((first + rates[column] / section.omega[0]) / len(times)).astype(int)
    first -= len(times) * aliases
    return ComplexEmbedding(
        np.column_stack([first, modes[column]]), coefficients, section.winding, section.omega
    )


def _affordable(series: FittedSeries) -> tuple[FittedSeries, np.ndarray, tuple[int, ...], float]:
    """Return the terms of a section that are swept, their frame, their grid and their floor."""
    angles, floor, sizes = series.modes.shape[1], FLOOR, abs(series.coefficients).max(axis=0)
    kept = np.ones(len(sizes), bool)
    while True:
        frame = reduced_frame(np.vstack([series.modes[kept], np.eye(angles, dtype=int)]))
        orders = abs(series.modes[kept] @ frame.T).max(axis=0)
        shape = tuple(fast_size(2.3 * order + 4) for order in orders)
        if angles < 3 or prod(shape) <= MOST_POINTS:
            swept = FittedSeries(series.modes[kept], series.coefficients[:, kept], series.steps)
            return swept, frame, shape, floor
        floor *= 2
        kept = (sizes > floor) | (abs(series.modes).sum(axis=1) <= 1)


def with_symmetric_origin(embedding: ComplexEmbedding) -> ComplexEmbedding:
    """Move the origin of the angles to a point that is its own mirror image, if there is one.

    The coefficients are then real. Among such points, it prefers one that centres the model's
    angles on 0 rather than on pi.
    """
    d, is_angle = len(embedding.omega), embedding.winding.any(axis=1)
    sizes = abs(embedding.coefficients).max(axis=0)
    order = np.argsort(-np.where(embedding.modes.any(axis=1), sizes, np.inf))[:300]
    rough = replace(
        embedding, modes=embedding.modes[order], coefficients=embedding.coefficients[:, order]
    )
    leading = rough.coefficients[abs(rough.coefficients).argmax(axis=0), range(len(order))]
    rows: list[np.ndarray] = []
    phases = []
    conditions = zip(
        [*embedding.winding[is_angle], *rough.modes],
        [*embedding.centres[is_angle], *np.angle(leading)],
        strict=True,
    )
    for row, phase in conditions:
        if np.linalg.matrix_rank([*rows, row]) > len(rows):
            rows.append(row)
            phases.append(phase)
    turns = range(min(abs(round(np.linalg.det(rows))), 32 if d < 4 else 8))
    origins = (
        np.linalg.solve(rows, np.pi * np.array(n) - phases) for n in product(turns, repeat=d)
    )
    origin = min(origins, key=lambda origin: rough.shifted(origin).asymmetry)

    def preference(origin: np.ndarray) -> tuple[int, float]:
        there = rough.shifted(origin)
        strongest = there.coefficients[range(d), abs(there.coefficients).argmax(axis=1)]
        return sum(np.cos(there.centres[is_angle]) < 0), -strongest[~is_angle].real.sum()

    halves = origin + np.pi * np.array(list(product((0, 1), repeat=d)))
    return embedding.shifted(min(halves, key=preference))


def _field(gradient: Tape, states: np.ndarray) -> np.ndarray:
    return -symplectic(evaluate(gradient, states))


def advance(model: Model, states: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Advance each state (2d, N) by its own short time.

    States with similar times are integrated together.
    """
    order = np.argsort(abs(times), kind="stable")
    pieces = [order[piece] for piece in parallel.pieces(len(times), POINTS_PER_TASK)]
    ends = parallel.each(lambda part: _flow(model, states[:, part], times[part], None)[-1], pieces)
    return np.hstack(ends)[:, np.argsort(order)]


def _flow(
    model: Model,
    start: np.ndarray,
    duration: np.ndarray | float,
    fractions: np.ndarray | None,
    tolerance: float = FLOOR / 10,
) -> np.ndarray:
    """Return the states (..., 2d, points) at these fractions of the duration, or at each step."""
    gradient = model.gradient_tape
    solution = solve_ivp(
        lambda _, flat: (duration * _field(gradient, flat.reshape(start.shape))).ravel(),
        (0, 1),
        start.ravel(),
        "DOP853",
        fractions,
        first_step=1 if np.ndim(duration) else None,
        rtol=1e-13,
        atol=tolerance,
    )
    if fractions is not None and not solution.success:
        raise NoTorus("The first guess of the torus meets a singularity of the Hamiltonian.")
    return solution.y.T.reshape(-1, *start.shape)
