"""Apply the theorem to sampled bounds, to estimate which chart, strip and error a proof needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import inf, log, log10

import numpy as np
from flint import fmpz_mat

from kamcore.arithmetic.balls import SLACK
from kamcore.fourier.slabs import Modes, is_mirrored
from kamcore.models import Model
from kamcore.proof import theorem
from kamcore.proof.candidate import Chart, Unproved
from kamcore.proof.divisors import SmallDivisors, small_divisors
from kamcore.proof.parameters import MOST_ASPECT, MOST_SCALE
from kamcore.solver.grid_step import GridLinearization
from kamcore.solver.slab_newton import measured_residual
from kamcore.tapes import in_affine, in_balls
from kamcore.tapes.in_affine import Forms
from kamcore.tapes.in_balls import Balls
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

# These values of rho are tried, from the narrowest strip up.
WIDTHS = (1e-4, 2e-4, 5e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.3, 0.5)
POINTS = 2**10  # that are sampled at each corner of a strip
FLOOR = 1e-10  # smaller terms of K do not show in a sample
TORSION_FLOOR = 1e-14  # the twist of a slow angle may be 1e-10 of that of a fast one
# Rounding should change the inverse of the mean torsion by at most the first of these shares. A
# chart in which it exceeds the second is not used.
SMALL_ROUNDING, MOST_ROUNDING = 0.03, 0.5
BALL_POINTS = 64  # at which that rounding is sampled
# These radii of the neighbourhood of K are tried, relative to the size of each variable.
RADII = tuple(0.03 / 2**k for k in range(12))
HESSIAN_GROWTH = 3  # balls around the torus are too wide if the Hessian grows by this factor
CLEARANCE = 1.5  # the Hessian must have an enclosure at this multiple of the radii of its cover
ACCURACY = 0.004  # of K on a wide strip, relative to the size of the smallest variable
NORMAL_GROWTH = 5  # a strip is too wide if N grows by this factor from the real torus
MANY_MODES = 1 << 20  # above which the error's spectrum is modelled, not measured
PEAK_OVER_RMS = 4  # the usual ratio of an error's largest value to its root mean square
LARGEST_LOG_WEIGHT = 200  # weights are capped here, where they are already far too large
GRID_FACTOR = 1.3  # by which the grid of a proof is finer than that of its torus
LAST_AXIS_NARROWING = 1.5  # by which the strip is narrower along the last angle
# A wide strip needs a finer grid, so each digit by which it magnifies the error counts as this many
# digits of margin.
MAGNIFICATION_COST = 0.4
OVERESTIMATE = 2  # the usual ratio of an enclosure of the Hessian or the torsion to its samples

# From sampled bounds and the sampled sizes of T_h, a judge gives the digits by which the error may
# grow, and the condition that limits it.
Judge = Callable[[theorem.Hypotheses, np.ndarray, SmallDivisors], tuple[float | None, str | None]]


@dataclass(frozen=True)
class StripEstimate:
    """The expected outcome of the theorem on one strip."""

    bounds: theorem.Hypotheses  # sampled, with the error that the torus has now
    twist: np.ndarray  # the sampled sizes of T_h
    margin: float
    binding: str | None
    error: float  # its largest component on the strip, in the model's variables
    magnification: float  # the digits by which this error exceeds that on the real torus


@dataclass(frozen=True)
class Estimate:
    """The chart and the aspect to work in, and the strips on which the theorem could hold."""

    chart: Chart
    aspect: tuple[int, ...]
    strips: list[StripEstimate]  # the best first
    accuracy: float  # to which a cover of a wide strip needs K


class Samples:
    """L, B, N, S and T_h at scattered points, for Im theta equal to each row of `heights`."""

    def __init__(self, torus: Torus, heights: np.ndarray) -> None:
        weights = np.exp(abs(torus.modes) @ abs(heights).max(axis=0))
        kept = abs(torus.floats).max(axis=0) * weights > FLOOR
        leading = replace(torus, modes=torus.modes[kept], coefficients=torus.floats[None, :, kept])
        d, sample = torus.dimension, Sample(torus.dimension, POINTS)
        states, tangent = (
            np.concatenate(arrays, axis=-1)
            for arrays in zip(*(sample.torus(leading, height) for height in heights), strict=True)
        )
        self.states, self.tangent = states, np.moveaxis(tangent, -1, 0)
        self._hessian = evaluate(_hessian_tape(torus.model), states).T.reshape(-1, 2 * d, 2 * d)

    def matrices(self, chart: Chart) -> tuple[np.ndarray, ...]:
        """Return L, B, N, S and T_h in this chart, with the points along the first axis."""
        factors = chart.factors
        J = geometry.symplectic(np.eye(len(factors)))
        L = factors[:, None] * self.tangent @ chart.basis
        S = self._hessian / np.outer(factors, factors)
        try:
            B = np.linalg.inv(L.swapaxes(1, 2) @ L)
        except np.linalg.LinAlgError:
            raise Unproved("L^T L is singular") from None
        return L, B, J @ L @ B, S, S + J @ S @ J

    def suprema(self, chart: Chart) -> list[np.ndarray]:
        """Return the largest modulus of each entry, raised a little so that it is positive."""
        sizes = [abs(matrix).max(axis=0) for matrix in self.matrices(chart)]
        return [size + 1e-30 * size.max() + 1e-100 for size in sizes]

    def torsion(self, chart: Chart) -> np.ndarray:
        """Return the root mean square of each entry of the torsion."""
        _, _, N, _, T_h = self.matrices(chart)
        sizes = np.sqrt(np.mean(abs(N.swapaxes(1, 2) @ T_h @ N) ** 2, axis=0))
        return sizes + 1e-30 * sizes.max() + 1e-100


class TorsionRounding:
    """Predicts how much the balls of `enclose_torsion` blur the inverse of the mean torsion.

    The tangent is about 1 along a mean longitude, and about e along a perihelion. If the basis
    mixes the two, then L^T L has the condition 1 / e^2, and balls lose a power of it. The twist of
    a slow angle is of the order of the planets' masses, and is easily lost in those radii.
    """

    def __init__(self, torus: Torus, real: Samples, inverse_torsion: np.ndarray) -> None:
        self._inverse, self._tangent = inverse_torsion, real.tangent[:BALL_POINTS]
        self._periodic = self._tangent - np.vstack([torus.winding, 0 * torus.winding])
        self._error = (2 * torus.extent + 2).sum() * SLACK  # relative, as in `SlabEvaluator`
        states = real.states[:, :BALL_POINTS]
        radii = self._error * abs(states).max(axis=1, keepdims=True) + 0 * states.real
        self._hessian = in_balls.evaluate(_hessian_tape(torus.model), Balls(states, radii))

    def __call__(self, chart: Chart) -> float:
        """Return the spectral radius of |<T>^-1| R, for the radii R of <T>. It must be below 1."""
        d, factors = len(chart.basis), chart.factors[:, None]
        tangent = (factors * self._tangent @ chart.basis).reshape(BALL_POINTS, -1).T
        sizes = abs(factors * self._periodic @ chart.basis).max(axis=0).reshape(-1, 1)
        scaling = (factors * factors.T).reshape(-1, 1)
        inputs = Balls(
            np.vstack([tangent, self._hessian.centre / scaling]),
            np.vstack([self._error * sizes + SLACK * abs(tangent), self._hessian.radius / scaling]),
        )
        radii = in_balls.evaluate(_torsion_tape(d), inputs).radius.mean(axis=1).reshape(d, d)
        loop = abs(chart.basis.T @ self._inverse @ chart.basis) @ radii
        return abs(np.linalg.eigvals(loop)).max() if np.isfinite(loop).all() else inf


def estimate(torus: Torus, rho: float | None = None, judge: Judge | None = None) -> Estimate:
    """Choose a chart, and estimate the theorem's margin on each strip, or only on `rho`.

    A `judge` stands for another theorem than the KAM theorem, which needs no twist.
    """
    d, truncated = torus.dimension, torus.truncated(FLOOR**2)
    aspect = (1,) * d if rho else _aspect(torus)
    divisors, real = small_divisors(torus, aspect), Samples(truncated, np.zeros((1, d)))
    own, inverse = integer_inverse(torus.frame).T, np.zeros((d, d))
    try:
        scales = _best_scales(real, Chart(own, np.zeros(d, int)))
        charts = [Chart(basis, scales) for basis in (own, np.eye(d, dtype=int))]
        if not judge:
            leading = truncated.truncated(TORSION_FLOOR)
            inverse = np.linalg.inv(GridLinearization(leading).mean_torsion)
            charts = [Chart(_reduced(inverse), scales), *charts]
            charts = _enclosable(charts, TorsionRounding(leading, real, inverse))
    except np.linalg.LinAlgError:
        raise Unproved("L^T L or the mean torsion is singular") from None
    widths = (rho,) if rho else WIDTHS
    on_real, *errors = _errors(torus, np.outer((0, *widths), aspect))
    corners = np.array(list(product([1], *[(1, -1)] * (d - 1))))  # the others are conjugates
    sizes = _sizes(torus, real.states)

    def estimate_strip(
        chart: Chart, samples: Samples, rho: float, error: np.ndarray, radii: np.ndarray
    ) -> StripEstimate | None:
        L, B, N, S, T_h = samples.suprema(chart)
        if not N.max() < NORMAL_GROWTH * real.suprema(chart)[2].max():
            return None
        bounds = theorem.Hypotheses(
            *(rho, chart.basis, L, B, N, OVERESTIMATE * S, OVERESTIMATE * samples.torsion(chart)),
            abs(chart.basis.T @ inverse @ chart.basis) + 1e-100,
            *(np.tile(error, 2) * chart.factors, radii * chart.factors),
        )
        margin, binding = (judge or _kam_margin)(bounds, T_h, divisors)
        if margin is None:
            return None
        magnification = log10(error.max() / on_real.max())
        return StripEstimate(bounds, T_h, margin, binding, error.max(), magnification)

    strips: list[StripEstimate] = []
    for width, error in zip(widths, errors, strict=True):
        if not error.max() < 1 or (len(strips) > 2 and strips[-1].margin < strips[-3].margin - 1):
            break
        if width * torus.extent.max() < 0.05 and width < widths[-1]:  # far narrower than the best
            continue
        samples = Samples(truncated, width * corners * aspect)
        radii = _radii(torus, samples.states, sizes)
        found = [
            (s, chart)
            for chart in charts
            if (s := estimate_strip(chart, samples, width, error, radii))
        ]
        if not found:
            break
        strip, chart = max(found, key=lambda entry: entry[0].margin)
        strips, charts = [*strips, strip], [chart]
    if not strips:
        where = f"the strip rho = {rho:g}" if rho else "every strip"
        raise Unproved(f"on {where} the torus meets a singularity or its error is far too large")
    strips.sort(key=lambda strip: MAGNIFICATION_COST * strip.magnification - strip.margin)
    return Estimate(charts[0], aspect, strips, ACCURACY * sizes.min())


def _kam_margin(
    bounds: theorem.Hypotheses, _: np.ndarray, divisors: SmallDivisors
) -> tuple[float | None, str | None]:
    verdict = theorem.check(bounds, divisors, resolution=1 / 2)
    return verdict.margin, verdict.binding


def _aspect(torus: Torus) -> tuple[int, ...]:
    """Return an aspect that makes the strip wider along the angles whose spectrum is narrower.

    That leaves fewer small divisors of each order, at no cost in the error. The last angle gets a
    narrower strip, because its modes all take the largest weight of the proof's grid.
    """
    lengths = torus.extent + 1.0
    lengths[-1] *= LAST_AXIS_NARROWING
    return tuple(min(round(lengths.max() / length), MOST_ASPECT) for length in lengths.tolist())


def _reduced(inverse_torsion: np.ndarray) -> np.ndarray:
    """Return a basis that nearly diagonalises the torsion, to keep slow and fast angles apart."""
    sizes, axes = np.linalg.eigh(inverse_torsion)
    rows = axes * np.sqrt(abs(sizes) / abs(sizes).min()) * 1e6
    change = fmpz_mat([[round(x) for x in row] for row in rows.tolist()]).lll(True)[1]
    return np.array(change.tolist(), dtype=int).T


def _best_scales(samples: Samples, chart: Chart) -> np.ndarray:
    """Search by descent for scales that give a small torsion, and an L^T L near its mean."""

    def objective(scales: np.ndarray) -> float:
        trial = chart._replace(scales=scales)
        B = samples.matrices(trial)[1].real
        root = np.linalg.cholesky(np.linalg.inv(B).mean(axis=0))
        ratios = np.linalg.eigvalsh(root.T @ B @ root)
        return np.ptp(np.log(ratios)) + 2 * np.log(np.diag(samples.torsion(trial))).mean()

    return _descend(objective, chart.scales)


def _enclosable(charts: list[Chart], rounding: TorsionRounding) -> list[Chart]:
    """Rescale each chart until its mean torsion survives rounding, and keep those where it does.

    Scaling an angle down to the size of the other variables makes L^T L well conditioned in every
    basis. It hardly changes the theorem's margin, whose bounds are taken entry by entry.
    """

    def rescaled(chart: Chart) -> Chart:
        def objective(scales: np.ndarray) -> float:
            return log(max(rounding(chart._replace(scales=scales)), SMALL_ROUNDING))

        return chart._replace(scales=_descend(objective, chart.scales))

    charts = list(map(rescaled, charts))
    most = max(MOST_ROUNDING, min(map(rounding, charts)))
    return [chart for chart in charts if rounding(chart) <= most]


def _descend(objective: Callable[[np.ndarray], float], scales: np.ndarray) -> np.ndarray:
    """Change one scale at a time by one, for as long as that lowers a logarithmic objective."""
    units = np.eye(len(scales), dtype=int)
    while abs(scales).max() < MOST_SCALE:
        best = min([*(scales + units), *(scales - units)], key=objective)
        if not objective(best) < objective(scales) - 0.05:
            break
        scales = best
    return scales


def _sizes(torus: Torus, states: np.ndarray) -> np.ndarray:
    """Return a typical size of each variable.

    The size of an angle is one radian. Its action has no natural origin, so the action's size is
    the change over which the Hessian's largest entries would double.
    """
    d, sizes = torus.dimension, abs(states).max(axis=1)
    sizes[angles := np.flatnonzero(torus.winding.any(axis=1))] = 1
    tape, subsample = _hessian_tape(torus.model), states[:, :: POINTS // 64]
    hessian, step = evaluate(tape, subsample), 1e-6 * sizes[d:].max()
    for action in angles + d:
        change = evaluate(tape, subsample + step * np.eye(2 * d)[:, [action]]) - hessian
        sizes[action] = step / max(abs(change).max() / abs(hessian).max(), 1e-6)
    return np.where(sizes > 1e-12 * sizes.max(), sizes, 1e-3 * sizes.max())


def _radii(torus: Torus, states: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the widest radii at which a cover encloses the Hessian well around these states.

    Wide radii are better, since Cauchy's estimate of the third derivatives divides by them. Two
    things limit them: the Hessian must not grow much, and its singularities must stay at a
    distance. The first does not imply the second, because the attraction of light planets hardly
    shows in the Hessian until its enclosure fails. The states should lie on the edge of the strip.
    """
    tape, ones = _hessian_tape(torus.model), np.ones(states.shape[1])

    def hessian(radii: np.ndarray) -> float:
        magnitudes = in_balls.evaluate(tape, Balls(states, np.outer(2 * radii, ones))).magnitude
        return magnitudes.max(axis=1) @ np.outer(sizes, sizes).ravel()

    def is_clear(radii: np.ndarray) -> bool:
        # A cover takes twice the radii, and the terms of K that it omits add the smallest radius.
        reach = np.outer(CLEARANCE * (2 * radii + radii.min()), ones)
        forms = Forms(states, np.zeros((len(states), 1, len(ones)), complex), reach)
        return bool(np.isfinite(in_affine.evaluate(tape, forms).radius).all())

    ceiling = HESSIAN_GROWTH * hessian(0 * sizes)
    trials = np.outer(RADII, sizes)
    return next(
        (radii for radii in trials if hessian(radii) < ceiling and is_clear(radii)), trials[-1]
    )


def _errors(torus: Torus, strips: np.ndarray) -> np.ndarray:
    """Estimate what `bound_residual` gives for each strip and pair (q_j, p_j), as (strips, d)."""
    last = np.exp((strips[:, -1] * GRID_FACTOR * torus.grid[-1] / 2).clip(max=LARGEST_LOG_WEIGHT))
    across = strips[:, :-1]
    if len(torus.modes) > MANY_MODES and np.isfinite(torus.error):
        # Measuring would take long. The error lies at the truncation boundary, which is roughly an
        # ellipsoid.
        boundary = np.linalg.norm(across * torus.extent[:-1], axis=1).clip(max=LARGEST_LOG_WEIGHT)
        return np.outer(
            last * np.exp(boundary), np.full(torus.dimension, torus.error / PEAK_OVER_RMS + 1e-120)
        )

    def squares(modes: Modes, series: np.ndarray) -> np.ndarray:
        orders = abs(np.hstack([np.zeros((series.shape[1], 0)), *modes[:-1]]))
        lines = (series * series).sum(axis=2) * (1 + is_mirrored(modes).T)
        return np.exp(2 * (across @ orders.T).clip(max=LARGEST_LOG_WEIGHT)) @ lines.T

    even, odd = np.split(np.sum(measured_residual(torus, 30).each_series(squares), axis=0).T, 2)
    return (last * np.sqrt(even + odd)).T + 1e-120


@lru_cache(maxsize=2)
def _hessian_tape(model: Model) -> Tape:
    return trace(
        lambda z: geometry.hessian(model.hamiltonian(*np.split(z, 2)), z), 2 * model.dimension
    )


@lru_cache(maxsize=2)
def _torsion_tape(d: int) -> Tape:
    """Return the tape from the entries of L and of S to those of T."""

    def torsion(z: np.ndarray) -> np.ndarray:
        tangent, hessian = np.split(z, [2 * d * d])
        return geometry.torsion(tangent.reshape(2 * d, d), hessian.reshape(2 * d, 2 * d))

    return trace(torsion, 6 * d * d)
