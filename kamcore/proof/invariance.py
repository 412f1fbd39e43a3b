"""The invariance error E = X(K) - DK omega on a strip: discrete residual, rounding and aliasing."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from flint import arb

from kamcore.arithmetic.limbs import LimbOverflow
from kamcore.proof.candidate import (
    Candidate,
    Strip,
    Unproved,
    exponentials,
    inflated,
    upper,
)
from kamcore.proof.cover import Composition
from kamcore.proof.spectra import MAGNIFIED, Spectra
from kamcore.torus.grid import Grid


class Error(NamedTuple):
    """For each j, three bounds whose sum is above both components j of E, on the strip rho."""

    residual: np.ndarray
    rounding: np.ndarray
    aliasing: np.ndarray


def field(candidate: Candidate, strip: Strip, accuracy: float) -> Composition:
    return Composition(candidate, candidate.torus.model.gradient_tape, strip, accuracy)


def bound_aliasing(
    candidate: Candidate,
    rho: float,
    strips: Sequence[Strip],
    sizes: Sequence[np.ndarray],
    grid: tuple[int, ...],
) -> np.ndarray:
    """`strips` has one strip per angle, widest along it, on which `sizes` bound the `field`."""
    if np.any(2 * candidate.reach >= grid):
        raise Unproved("the grid is too coarse to hold the modes of the torus")
    aliased = np.zeros(candidate.dimension)
    for axis, (strip, size, count) in enumerate(zip(strips, sizes, grid, strict=True)):
        aliased += upper(aliasing(rho, strip, axis, count)) * size.reshape(2, -1).sum(axis=0)
    return inflated(aliased)


def bound_residual(
    candidate: Candidate, rho: float, grid: tuple[int, ...], limbs: int, slabwise: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the error's discrete transform as computed, and that of its rounding."""
    axes = exponentials([rho] * len(grid), map(np.ravel, Grid(grid).modes))
    norms = [arb(inflated(w @ w)).sqrt() for w in axes]
    try:
        spectra = Spectra(candidate.torus, grid, limbs)
        if slabwise:
            sums = _by_orders(spectra, spectra.squares(spectra.slabs), rho) * upper(norms[-1])
        else:
            sums = np.abs(series := spectra.series(), out=series)
            for w in reversed(axes):
                sums = sums @ w
        deviations = spectra.deviations(spectra.residual.peaks, spectra.sizes)
    except LimbOverflow as failure:
        raise Unproved(f"a value leaves the range of the limbs ({failure})") from failure

    # The rounding is bounded in the sum of squares, so Cauchy and Schwarz apply.
    spread = prod(norms, start=arb(1))
    return inflated(sums), np.array([upper(deviation * spread) for deviation in deviations])


def _by_orders(spectra: Spectra, squares: np.ndarray, rho: float) -> np.ndarray:
    """The sum over a slab's modes m of exp(rho |m|_1) times the Euclidean norm of the coefficients
    on the line m, for use in an `inflated` product. Parseval's identity gives those norms, and
    Cauchy and Schwarz their sum over each order."""
    means = (squares[0] + 2 * squares[1:-1].sum(axis=0) + squares[-1]) / spectra.grid[-1]
    counts = np.bincount(spectra.orders)
    (weights,) = exponentials([rho], [np.arange(len(counts))])
    sums = np.sqrt(counts * (means + 2.0**-900)) @ weights
    return sums / (MAGNIFIED * len(spectra.orders))


def aliasing(rho: float, strip: Strip, axis: int, size: int) -> arb:
    """Times a bound for f on the strip, it bounds what the modes with |k_axis| >= size / 2 add to
    f minus its interpolant: each is missing once, and appears again on a mode of no larger weight.

    The modes of one k_axis and one choice of the other signs are summed by Bessel's inequality.
    """
    gaps = [arb(width) - rho for width in strip]
    if not all(gap > 0 for gap in gaps):
        raise Unproved("each strip must be wider than rho")
    gap = gaps.pop(axis)
    across = prod(((g / 2).coth() for g in gaps), start=arb(1)).sqrt()
    return 4 * (-gap * size / 2).exp() / (1 - (-gap).exp()) * across
