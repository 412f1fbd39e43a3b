"""An approximate inverse of L^T L. Nothing rests on it: `frame.bound_frame` measures its defect."""

from dataclasses import replace
from math import prod

import numpy as np

from kamcore.proof.candidate import Candidate, Strip, Unproved, leading, weights
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import trace
from kamcore.torus import geometry
from kamcore.torus.grid import Grid, fast_size

DEFECT = 0.01  # that each truncation may add to I - L^T L B
MOST_TERMS = 20_000
MOST_POINTS = 1 << 23

Terms = tuple[np.ndarray, np.ndarray]  # modes and their coefficients


def guess_inverse_gram(candidate: Candidate, strip: Strip) -> tuple[list[list[Terms]], float]:
    """The leading terms of each entry of B, and the accuracy that L needs to go with them."""
    d, torus, chart = candidate.dimension, candidate.torus, candidate.chart
    head = candidate.head(strip, 1e-9, 10**6, derivatives=False)
    torus = replace(torus, modes=head.modes, coefficients=head.terms)
    grid = Grid(tuple(fast_size(3 * reach + 16) for reach in abs(torus.modes).max(axis=0)))
    if prod(grid.shape) > MOST_POINTS:
        raise Unproved("the spectrum of DK is too wide")
    tangent = chart.basis.T @ np.reshape(torus.tangents(grid), (2 * d, d, -1))
    tangent = (tangent * chart.factors[:, None, None]).reshape(2 * d * d, -1)
    values = evaluate(trace(lambda z: geometry.inverse_gram(z.reshape(-1, d)), 2 * d * d), tangent)
    if not np.isfinite(values).all():
        raise Unproved("L^T L is singular")
    series = grid.series(values, np.zeros_like(values)).reshape(d * d, -1)
    series *= abs(series) > 1e-14 * abs(series).max()  # the strip would magnify rounding noise

    modes = np.stack(np.broadcast_arrays(*grid.modes), axis=-1).reshape(-1, d)
    sizes = abs(series) * weights(strip, modes)
    scale = max(abs(entry).max() for entry in tangent)
    places = [leading(size, DEFECT / scale**2, MOST_TERMS) for size in sizes]
    terms = [(modes[kept], entry[kept]) for kept, entry in zip(places, series, strict=True)]
    norm = sizes.reshape(d, -1).sum(axis=1).max()
    return [terms[d * a : d * (a + 1)] for a in range(d)], DEFECT / (scale * norm)
