"""The theorem applied to sampled bounds, to foresee what a proof needs. Nothing rests on it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import log10

import numpy as np
from flint import fmpz_mat

from kamcore.models import Model
from kamcore.proof import theorem
from kamcore.proof.candidate import Chart, Unproved
from kamcore.proof.divisors import SmallDivisors
from kamcore.proof.recipe import MOST_SCALE
from kamcore.solver.newton import Linearization
from kamcore.solver.residual import measured_residual
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry
from kamcore.torus.sampling import Sample
from kamcore.torus.slabs import signed
from kamcore.torus.torus import Torus, integer_inverse

LADDER = (1e-4, 2e-4, 5e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.3, 0.5)
POINTS = 2**10  # per corner of a strip
FLOOR = 1e-10  # smaller terms of K do not show in a sample
TORSION_FLOOR = 1e-14  # the twist of a slow angle may be 1e-10 of that of a fast one
RADIUS = 1e-4  # of the neighbourhood, relative to the size of each variable
ACCURACY = 0.004  # of K on a wide strip, relative to the size of the smallest variable
GROWTH = 5  # of the normal frame from the real torus to a strip that is worth trying
MANY_MODES, AMPLE_MARGIN = 1 << 20, 10
LOOSENESS = 2  # of an enclosure of the Hessian, against its samples


@dataclass(frozen=True)
class Strip:
    """What is to be expected on one strip."""

    bounds: theorem.Bounds  # with the torus's error
    margin: float
    binding: str | None
    error: float  # the largest, in the model's variables
    magnification: float  # digits by which it exceeds that of the real torus


@dataclass(frozen=True)
class Estimate:
    chart: Chart
    strips: list[Strip]  # the best first
    accuracy: float  # to which a cover of a wide strip needs K


class Samples:
    """L, B, N, S and T_h at scattered points, which run along the first axis."""

    def __init__(self, torus: Torus, heights: np.ndarray) -> None:
        weights = np.exp(abs(torus.modes) @ abs(heights).max(axis=0))
        kept = abs(torus.floats).max(axis=0) * weights > FLOOR
        head = replace(torus, modes=torus.modes[kept], coefficients=torus.floats[None, :, kept])
        d, sample = torus.dimension, Sample(torus.dimension, POINTS)
        states, tangent = (
            np.concatenate(arrays, axis=-1)
            for arrays in zip(*(sample.torus(head, height) for height in heights), strict=True)
        )
        self.states, self._tangent = states, np.moveaxis(tangent, -1, 0)
        self._hessian = evaluate(_hessian_tape(torus.model), states).T.reshape(-1, 2 * d, 2 * d)

    def matrices(self, chart: Chart) -> tuple[np.ndarray, ...]:
        factors = chart.factors
        J = geometry.symplectic(np.eye(len(factors)))
        L = factors[:, None] * self._tangent @ chart.basis
        S = self._hessian / np.outer(factors, factors)
        try:
            B = np.linalg.inv(L.swapaxes(1, 2) @ L)
        except np.linalg.LinAlgError:
            raise Unproved("L^T L is singular") from None
        return L, B, J @ L @ B, S, S + J @ S @ J

    def suprema(self, chart: Chart) -> list[np.ndarray]:
        sizes = [abs(matrix).max(axis=0) for matrix in self.matrices(chart)]
        return [size + 1e-30 * size.max() + 1e-100 for size in sizes]


def estimate(torus: Torus, divisors: SmallDivisors, rho: float | None = None) -> Estimate:
    """The chart to work in, and the strips (or the one given) on which the theorem could hold."""
    if len(torus.modes) > MANY_MODES:
        with suppress(Unproved):  # with digits to waste, the residual need not be measured
            rough = _estimate(torus, divisors, rho, _presumed_errors)
            if rough.strips[0].margin > AMPLE_MARGIN:
                return rough
    return _estimate(torus, divisors, rho, _errors)


def _estimate(
    torus: Torus,
    divisors: SmallDivisors,
    rho: float | None,
    errors_on: Callable[[Torus, tuple[float, ...]], np.ndarray],
) -> Estimate:
    d, light = torus.dimension, torus.truncated(FLOOR**2)
    real = Samples(light, np.zeros((1, d)))
    own = integer_inverse(torus.frame).T
    scales = _best_scales(real, Chart(own, np.zeros(d, int)))
    try:
        inverse = np.linalg.inv(Linearization(light.truncated(TORSION_FLOOR)).mean_torsion)
    except np.linalg.LinAlgError:
        raise Unproved("the mean torsion is singular") from None
    charts = [Chart(basis, scales) for basis in (_reduced(inverse), own, np.eye(d, dtype=int))]
    ladder = (rho,) if rho else LADDER
    on_real, *errors = errors_on(torus, (0, *ladder))
    corners = np.array(list(product([1], *[(1, -1)] * (d - 1))))  # the others are conjugates
    sizes = _sizes(torus, real.states)

    def foresee(chart: Chart, samples: Samples, rho: float, error: np.ndarray) -> Strip | None:
        L, B, N, S, T_h = samples.suprema(chart)
        if not N.max() < GROWTH * real.suprema(chart)[2].max():
            return None
        bounds = theorem.Bounds(
            *(rho, chart.basis, L, B, N, LOOSENESS * S, LOOSENESS * T_h),
            abs(chart.basis.T @ inverse @ chart.basis) + 1e-100,
            *(np.tile(error, 2) * chart.factors, RADIUS * sizes * chart.factors),
        )
        verdict = theorem.check(bounds, divisors, resolution=1 / 2)
        if verdict.margin is None:
            return None
        magnification = log10(error.max() / on_real.max())
        return Strip(bounds, verdict.margin, verdict.binding, error.max(), magnification)

    strips: list[Strip] = []
    for width, error in zip(ladder, errors, strict=True):
        if not error.max() < 1 or (len(strips) > 2 and strips[-1].margin < strips[-3].margin - 2):
            break
        if width * torus.extent.max() < 0.05 and width < ladder[-1]:  # far narrower than the best
            continue
        samples = Samples(light, width * corners)
        found = [(s, chart) for chart in charts if (s := foresee(chart, samples, width, error))]
        if not found:
            break
        strip, chart = max(found, key=lambda entry: entry[0].margin)
        strips, charts = [*strips, strip], [chart]
    if not strips:
        where = f"the strip rho = {rho:g}" if rho else "every strip"
        raise Unproved(f"on {where} the torus meets a singularity or its error is far too large")
    strips.sort(key=lambda strip: -strip.margin)
    return Estimate(charts[0], strips, ACCURACY * sizes.min())


def _reduced(inverse_torsion: np.ndarray) -> np.ndarray:
    """A basis in which the torsion is nearly diagonal, so that it keeps slow and fast apart."""
    sizes, axes = np.linalg.eigh(inverse_torsion)
    rows = axes * np.sqrt(abs(sizes) / abs(sizes).min()) * 1e6
    change = fmpz_mat([[round(x) for x in row] for row in rows.tolist()]).lll(True)[1]
    return np.array(change.tolist(), dtype=int).T


def _best_scales(samples: Samples, chart: Chart) -> np.ndarray:
    """Descend towards a frame that is smooth and has a small bound on its torsion."""

    def badness(scales: np.ndarray) -> float:
        trial = chart._replace(scales=scales)
        _, B, N, _, T_h = samples.matrices(trial)
        N, T_h = abs(N).max(axis=0), abs(T_h).max(axis=0)
        return np.ptp(np.linalg.slogdet(B)[1]) + np.log(np.diag(N.T @ T_h @ N) + 1e-100).mean()

    scales, units = chart.scales, np.eye(len(chart.scales), dtype=int)
    while abs(scales).max() < MOST_SCALE:
        best = min([*(scales + units), *(scales - units)], key=badness)
        if not badness(best) < badness(scales) - 0.05:
            break
        scales = best
    return scales


def _sizes(torus: Torus, states: np.ndarray) -> np.ndarray:
    """Of each variable. An angle's is one radian."""
    sizes = abs(states).max(axis=1)
    sizes[np.flatnonzero(torus.winding.any(axis=1))] = 1
    return np.where(sizes > 1e-12 * sizes.max(), sizes, 1e-3 * sizes.max())


def _presumed_errors(torus: Torus, widths: tuple[float, ...]) -> np.ndarray:
    """As if all of the stated error were in the furthest mode."""
    gains = np.exp((np.array(widths) * torus.extent.sum()).clip(max=600))
    return np.outer(gains, np.full(torus.dimension, torus.error + 1e-120))


def _errors(torus: Torus, widths: tuple[float, ...]) -> np.ndarray:
    """The weighted sum of the residual of each pair, with shape (widths, d)."""
    error = measured_residual(torus, 30)
    return error.weighted_sums(widths, lambda m, series: signed(m, *np.split(series, 2))) + 1e-120


@lru_cache(maxsize=2)
def _hessian_tape(model: Model) -> Tape:
    return trace(
        lambda z: geometry.hessian(model.hamiltonian(*np.split(z, 2)), z), 2 * model.dimension
    )
