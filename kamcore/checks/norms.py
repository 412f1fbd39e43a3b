"""Floating-point estimates of the norms that enter the KAM theorem (see figueras_haro.py).

The suprema are sampled, so they are evidence and not bounds. By the maximum principle, a function
that is holomorphic on the strip |Im theta_j| <= rho is largest at the strip's corners, where every
Im theta_j = +-rho. Only the corners are sampled.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from kamcore.checks.figueras_haro import FieldBounds, Norms
from kamcore.fourier.slabs import Slabs, signed
from kamcore.models import planetary
from kamcore.records import Record
from kamcore.solver.grid_step import GridLinearization
from kamcore.solver.slab_newton import measured_residual
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import delaunay, geometry
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

STRIP_WIDTHS = (0.001, 0.003, 0.01, 0.02, 0.03, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1.0)
FRAME_POINTS = 2**14  # per strip, for L, B and N
FIELD_POINTS = 2**10  # per strip, for the derivatives of the vector field
DELAUNAY_POINTS = 2**19  # on the real torus
STEP = 1e-9  # of the finite differences that give D^2 X
FLOOR = 1e-10  # Smaller terms of K do not affect its norms.


class SampledNorms(Record):
    """The inputs of the theorem. The keys of `norms` and `field` are the fields of `Norms` and
    `FieldBounds`, and the errors are the norms of E, eta^L and eta^N."""

    norms: dict[str, float]
    field: dict[str, float]
    error: float
    tangent_error: float
    normal_error: float


class StripNorms(SampledNorms):
    rho: float


class MeasuredNorms(Record):
    """The content of norms.json."""

    model: str
    frequency: dict[str, Any]  # as `Frequency.to_json` writes it
    frame: list[list[int]]
    strips: list[StripNorms]
    delaunay: SampledNorms | None  # None unless the Delaunay angles wind around the torus


def measure_norms(torus: Torus, sharing: Sharing = ALONE) -> MeasuredNorms:
    """Sample the norms on strips of increasing width, in the torus's own chart and integer frame.

    If the Delaunay angles wind around the torus, also sample the norms of the real torus in those
    variables, as Figueras and Haro 2025 do. A sparse torus has no norms, since they need the whole
    spectrum of its error.
    """
    identity = {"frequency": torus.frequency.to_json(), "frame": torus.frame.tolist()}
    empty = MeasuredNorms(
        model=torus.model.to_json()["model"], **identity, strips=[], delaunay=None
    )
    if torus.is_sparse:
        return empty
    log.info("Evaluating the invariance error on the grid %s", torus.grid)
    error = measured_residual(torus, 20, sharing)
    log.info("Sampling the norms")
    coarse = torus.truncated(FLOOR)
    torsion = GridLinearization(coarse).mean_torsion
    winds = delaunay.angles_wind(coarse)
    return empty.model_copy(
        update={
            "strips": list(_strip_norms(torus, error, torsion)),
            "delaunay": _in_delaunay_variables(coarse, error, torsion) if winds else None,
        }
    )


def _strip_norms(torus: Torus, error: Slabs, torsion: np.ndarray) -> Iterator[StripNorms]:
    """Yield the norms on each strip, until the error reaches 1 or the strip meets a singularity."""
    d = torus.dimension
    # The opposite corners hold the complex conjugates.
    corners = np.array(list(product([1], *[(1, -1)] * (d - 1))))
    sample = Sample(d, FRAME_POINTS // len(corners))
    hessian = _hessian_tape(torus.model.hamiltonian, d)
    real_mean = _frame(sample.torus(torus.truncated(FLOOR))[1])[1].mean(axis=-1)
    finest = torus.truncated(FLOOR**2)  # A complex strip magnifies the small terms.

    for rho, size in zip(STRIP_WIDTHS, error.weighted_sums(STRIP_WIDTHS), strict=True):
        if not size.max() < 1:
            return
        part = _significant(finest, rho)
        samples = [sample.torus(part, rho * corner) for corner in corners]
        states, tangent = (np.concatenate(arrays, axis=-1) for arrays in zip(*samples, strict=True))
        L, B, N = _frame(tangent)
        field = _field_bounds(hessian, states[:, :: FRAME_POINTS // FIELD_POINTS])
        # The mean of B is the same on every contour, unless one has crossed a pole.
        means = B.reshape(d, d, len(corners), -1).real.mean(axis=-1)
        crossed = abs(means - real_mean[..., None]).max() > 0.05 * abs(real_mean).max()
        if crossed or not np.isfinite([*field, B.sum()]).all():
            return
        swapped = np.roll(size, d)  # the sizes of the components of Omega E
        yield StripNorms(
            rho=rho,
            norms=_norms(L, B, N, torsion)._asdict(),
            field=field._asdict(),
            error=float(size.max()),
            tangent_error=float((swapped @ _suprema(N)).max()),
            normal_error=float((swapped @ _suprema(L)).max()),
        )


def _in_delaunay_variables(torus: Torus, error: Slabs, torsion: np.ndarray) -> SampledNorms:
    """Return the norms of the real torus in Delaunay variables.

    The mean torsion is the same in every symplectic chart, so only its integer frame is changed.
    """
    model, d = planetary(torus.model), torus.dimension
    sample = Sample(d, DELAUNAY_POINTS >> (d - 3))
    states, tangent = sample.torus(torus)
    tangent = np.einsum("ijp,kj->ikp", tangent, integer_inverse(torus.frame))
    L, B, N = _frame(delaunay.push_forward(model, states, tangent))
    waves = sample.sums_of_parts(
        part for modes, series in error.series() for part in signed(modes, *np.split(series, 2))
    )
    E = delaunay.push_forward(model, states, np.vstack([waves.real, -waves.imag])[:, None])
    hessian = _hessian_tape(partial(delaunay.hamiltonian, model), d)
    points = model.to_delaunay(states[:, :: sample.count // FIELD_POINTS])
    return SampledNorms(
        norms=_norms(L, B, N, torus.frame.T @ torsion @ torus.frame)._asdict(),
        field=_field_bounds(hessian, points)._asdict(),
        error=float(abs(E).max()),
        tangent_error=float(abs((N * geometry.symplectic(E)).sum(axis=0)).max()),
        normal_error=float(abs((L * geometry.symplectic(E)).sum(axis=0)).max()),
    )


def _significant(torus: Torus, rho: float) -> Torus:
    """Return the torus without the terms that are below FLOOR on the strip rho."""
    kept = abs(torus.floats).max(axis=0) > FLOOR * np.exp(-rho * abs(torus.modes).sum(axis=1))
    return replace(torus, modes=torus.modes[kept], coefficients=torus.floats[None, :, kept])


def _frame(tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return L = DK, B = (L^T L)^-1 and N = J L B, with the points along the last axis."""
    d = tangent.shape[1]
    values = evaluate(_frame_tape(d), tangent.reshape(2 * d * d, -1)).reshape(3 * d, d, -1)
    return tangent, values[:d], values[d:]


@cache
def _frame_tape(d: int) -> Tape:
    def fields(z: np.ndarray) -> np.ndarray:
        tangent = z.reshape(2 * d, d)
        return np.vstack([geometry.inverse_gram(tangent), geometry.normal(tangent)])

    return trace(fields, 2 * d * d)


def _norms(L: np.ndarray, B: np.ndarray, N: np.ndarray, torsion: np.ndarray) -> Norms:
    L, B, N = map(_suprema, (L, B, N))
    return Norms(*map(_row_sum, (L, L.T, B, N, N.T, abs(np.linalg.inv(torsion)))))


def _hessian_tape(hamiltonian: Callable[[np.ndarray, np.ndarray], Any], d: int) -> Tape:
    return trace(lambda z: geometry.hessian(hamiltonian(*np.split(z, 2)), z), 2 * d)


def _field_bounds(hessian: Tape, states: np.ndarray) -> FieldBounds:
    """Return the largest norms of DX, DX^T, D^2 X, T_h and DT_h at these states.

    DX is the symmetric Hessian S of H with its rows swapped, so DX and DX^T have the norm of S. The
    derivatives of S are finite differences, whose steps are imaginary so that they cross no real
    singularity.
    """
    n = len(states)
    steps = 1j * STEP * np.eye(n, n + 1, 1)
    jet = evaluate(hessian, states[:, None] + steps[..., None]).reshape(n, n, n + 1, -1)
    jet[:, :, 1:] = (jet[:, :, 1:] - jet[:, :, :1]) / STEP
    twist = jet - geometry.symplectic(geometry.symplectic(jet).swapaxes(0, 1))
    S, T = _suprema(jet), _suprema(twist)
    return FieldBounds(*map(_row_sum, (S[..., 0], S[..., 0], S[..., 1:], T[..., 0], T[..., 1:])))


def _suprema(values: np.ndarray) -> np.ndarray:
    return abs(values).max(axis=-1)


def _row_sum(sizes: np.ndarray) -> float:
    return float(sizes.reshape(len(sizes), -1).sum(axis=1).max())
