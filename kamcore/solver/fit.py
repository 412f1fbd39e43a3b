"""A first guess of a torus, from states on it (Figueras and Haro 2025, footnote in section 3.1)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kamcore.models import Model
from kamcore.torus import spectrum
from kamcore.torus.frequency import Frequency
from kamcore.torus.grid import Grid
from kamcore.torus.torus import Torus

BOX = 2**21  # modes among which a fit chooses
BATCH = 150  # modes fitted at a time
ROUNDS = 30
FLOOR = 1e-10  # smaller coefficients are left to Newton's method


def fit_series(
    theta: np.ndarray, values: np.ndarray, decay: float = 0.97
) -> tuple[np.ndarray, np.ndarray]:
    """Fit sum c_m exp(i m . theta) to values (k, N) at theta (N, d): modes (M, d), real c (k, M).

    Each round finds the strongest modes of what is left, from the transform of the samples put
    into the nearest cells of a grid, and takes them out by least squares (matching pursuit).
    Of modes that the samples cannot tell apart the lowest is the likeliest, so each index
    discounts a mode by `decay`.
    """
    d = theta.shape[1]
    grid = Grid((min(96, int(BOX ** (1 / d))),) * d)
    cells = tuple(np.rint(theta.T * grid.shape[0] / (2 * np.pi)).astype(int) % grid.shape[0])
    candidates = np.stack(np.broadcast_arrays(*grid.modes), axis=-1).reshape(-1, d)
    prior = decay ** abs(candidates).sum(axis=1)
    series = np.zeros((len(values), grid.size))
    rest = values.copy("C")
    for _ in range(ROUNDS):
        binned = np.zeros((len(values), *grid.shape), complex)
        for box, row in zip(binned, rest, strict=True):
            np.add.at(box, cells, row)
        strength = abs(np.fft.fftn(binned, axes=range(1, d + 1)).real).max(axis=0).ravel() * prior
        noise = np.linalg.norm(rest, axis=1).max()  # of a sum over the samples
        if strength.max() < max(FLOOR * len(theta), 4 * noise):
            break
        best = np.argpartition(strength, -min(BATCH, grid.size))[-BATCH:]
        best = best[strength[best] > 0.2 * strength.max()]
        waves = np.exp(1j * candidates[best] @ theta.T)
        flat = waves.view(float)  # real and imaginary parts are separate equations
        found = np.linalg.lstsq(flat @ flat.T, flat @ rest.view(float).T, rcond=1e-3)[0].T
        series[:, best] += found
        rest -= found @ waves
    used = series.any(axis=0)
    return candidates[used], series[:, used]


def fit_samples(model: Model, omega: Frequency, theta: np.ndarray, states: np.ndarray) -> Torus:
    """The torus nearest to states (2d, N) at scattered angles (N, d)."""
    modes, coefficients = fit_series(theta, _periodic_part(model, theta, states))
    # A few of the weakest modes are wrongly named, and would make the grid much larger.
    sizes = abs(coefficients).max(axis=0)
    kept = sizes >= np.quantile(sizes, 0.4)
    return _torus(model, omega, modes[kept], coefficients[:, kept])


def interpolate(
    model: Model, omega: Frequency, states_at: Callable[[np.ndarray], np.ndarray]
) -> Torus:
    """The torus of a function from angles (N, d) to states (2d, N)."""
    shape = np.full(model.dimension, 6)
    while True:
        grid = Grid(tuple(shape.tolist()))
        theta = np.transpose([grid.linear(axis) for axis in np.eye(model.dimension)])
        z = _periodic_part(model, theta, states_at(theta))
        series = grid.series(z.real.copy(), z.imag.copy())
        kept = abs(series).max(axis=0) > FLOOR
        modes = np.stack([np.broadcast_to(m, grid.shape)[kept] for m in grid.modes], axis=1)
        full = abs(modes).max(axis=0) >= shape // 2 - 1
        if not full.any() or grid.size > BOX / 4:
            return _torus(model, omega, modes, series[:, kept])
        shape[full] += shape[full] // 6 * 2


def _periodic_part(model: Model, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
    """p + i (q - winding theta), whose Fourier coefficients are the torus's."""
    q, p = np.split(states, 2)
    q = q - model.winding @ theta.T
    angles = model.winding.any(axis=1)
    q[angles] = (q[angles] + np.pi) % (2 * np.pi) - np.pi
    return p + 1j * q


def _torus(model: Model, omega: Frequency, modes: np.ndarray, coefficients: np.ndarray) -> Torus:
    """The torus in the frame that suits its spectrum."""
    torus = Torus(model, omega, np.eye(model.dimension, dtype=int), modes, coefficients[None], ())
    frame = spectrum.best_frame(torus, 0)
    return replace(torus.in_frame(frame), grid=spectrum.grid_for(abs(modes @ frame.T).max(axis=0)))
