"""The decay rates of the Fourier coefficients of a torus (Figueras and Haro 2025, figure 3).

The marginal spectrum a_n of a function along one angle is the sum of |f_k| over all modes k whose
index along that angle is +-n. If a_n falls like exp(-rate n), the function is analytic as long as
the imaginary part of that angle is below the rate and the other angles are real.
"""

from typing import Literal

import numpy as np

from kamcore.fourier.grid import Grid, fast_size
from kamcore.models import planetary
from kamcore.records import Record
from kamcore.torus import delaunay
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.torus import Torus

ROUNDING = 1e-13  # A marginal spectrum in float64 is trusted down to this level.
MAX_POINTS = 8_000_000  # of the grid on which the Delaunay variables are sampled
SIDEBANDS = 30  # The sidebands of near-resonant modes reach about 10 times the noise floor.


class DecayFit(Record):
    """The fit log spectrum[n] = intercept - rate n, for n in `range`. It is None if too few indices
    lie above the noise floor."""

    rate: float | None = None
    intercept: float | None = None
    range: tuple[int, int] | None = None
    spectrum: list[float]


class Decay(Record):
    """The content of decay.json. `rates` and `fits` are indexed by angle, then by component."""

    variables: Literal["torus", "delaunay"]
    note: str
    angles: list[str]
    components: list[str]
    floor: float
    rates: list[list[float | None]]
    fits: list[list[DecayFit]]
    strip_widths: list[float | None]
    strip_width: float | None


def fit_decay(torus: Torus) -> Decay:
    """Fit the decay rate of each component q_j + i p_j along each of the model's angles.

    The components are those of the Delaunay variables if their angles wind around the torus, and
    otherwise those of the torus's own chart. The strip widths always come from the torus's own
    chart, so that they can be compared between tori.
    """
    floor = _noise_floor(torus)
    indices = integer_inverse(torus.frame) @ torus.modes.T
    spectra = [[np.bincount(abs(k), abs(c)) for c in torus.floats] for k in indices]
    widths = strip_widths(torus)
    angles, components = _labels(torus)
    variables, note = "torus", "The components are the torus's own"
    if not torus.is_sparse and delaunay.angles_wind(torus):
        spectra, floor = _delaunay_spectra(torus, max(floor, ROUNDING))
        variables, note = "delaunay", "The components are Delaunay's, converted in float64"
        components = [f"{q} + i {q.replace('l', 'L').replace('g', 'G')}" for q in angles]
    elif (
        torus.model.is_planetary and planetary(torus.model).reference == -1 and not torus.is_sparse
    ):
        note += ", as Delaunay's angles do not wind once around it"
    fits = [[fit_rate(spectrum, floor) for spectrum in row] for row in spectra]
    return Decay(
        variables=variables,
        note=f"{note}. Each fit takes the last two thirds of the indices above {floor:.0e}.",
        angles=angles,
        components=components,
        floor=floor,
        rates=[[fit.rate for fit in row] for row in fits],
        fits=fits,
        strip_widths=widths,
        strip_width=min((width for width in widths if width is not None), default=None),
    )


def strip_widths(torus: Torus) -> list[float | None]:
    """Return the width of the strip of analyticity along each of the model's angles.

    An invariance error e leaves the mode k uncertain by e / |k.omega|, so a near-resonant mode can
    stand far above the others, by an amount that depends on the run. The fit therefore weights each
    mode by its divisor |k.omega|. This gives the spectrum of the velocity on the torus, which has
    the same strip, and in which a near-resonant mode is as certain as any other. Its sidebands
    remain somewhat noisy, so the fit ends above their level if that leaves enough indices.
    """
    weights = np.minimum(abs(torus.modes @ torus.omega.floats) / torus.frequency.fastest, 1)
    sizes, floor = weights * abs(torus.floats).sum(axis=0), _noise_floor(torus)
    spectra = [np.bincount(abs(k), sizes) for k in integer_inverse(torus.frame) @ torus.modes.T]
    return [fit_rate(row, SIDEBANDS * floor).rate or fit_rate(row, floor).rate for row in spectra]


def fit_rate(spectrum: np.ndarray, floor: float) -> DecayFit:
    """Fit log a_n = intercept - rate n to the last two thirds of the a_n above `floor`.

    The low indices are left out because they fall faster. The slope is the Theil-Sen estimate, the
    median of the slopes between all pairs of points, which a few peaks or troughs do not move.
    """
    above = np.flatnonzero(spectrum > floor)
    kept = spectrum[: above.max(initial=-1) + 1].tolist()
    if len(above) < 4:
        return DecayFit(spectrum=kept)
    n = above[len(above) // 3 :]
    logs, (i, j) = np.log(spectrum[n]), np.triu_indices(len(n), 1)
    rate = float(np.median((logs[i] - logs[j]) / (n[j] - n[i])))
    intercept = float(np.median(logs + rate * n))
    return DecayFit(rate=rate, intercept=intercept, range=(int(n[0]), int(n[-1])), spectrum=kept)


def _noise_floor(torus: Torus) -> float:
    """Return the size below which the invariance error makes a coefficient meaningless."""
    return 3 * torus.error / torus.frequency.fastest if torus.error < 1 else ROUNDING


def _delaunay_spectra(torus: Torus, floor: float) -> tuple[list[list[np.ndarray]], float]:
    """Return the marginal spectra in Delaunay variables, and the level down to which they hold.

    These spectra are wider than those in the torus's own chart. Each axis of the grid therefore
    grows until the coefficients at its truncation boundary, which measure the aliasing, are below
    `floor`.
    """
    torus = torus.truncated(floor * 1e-5)
    wider = Grid(torus.grid)
    while True:
        grid = wider
        sizes = abs(delaunay.series(torus, grid))
        # Along each axis, sum the coefficients of the three highest indices.
        tails = [
            sizes.take(np.arange(-1, 2) + n // 2, axis + 1, mode="wrap").sum() / len(sizes)
            for axis, n in enumerate(grid.shape)
        ]
        growth = [1.5 if tail > floor else 1 for tail in tails]
        wider = Grid(tuple(map(fast_size, np.multiply(grid.shape, growth))))
        if wider == grid or wider.size > MAX_POINTS:
            break
    inverse = integer_inverse(torus.frame)
    indices = (sum(n * m for n, m in zip(row, grid.modes, strict=True)) for row in inverse)
    spectra = [[np.bincount(np.abs(k).ravel(), size.ravel()) for size in sizes] for k in indices]
    return spectra, max(floor, *tails)


def _labels(torus: Torus) -> tuple[list[str], list[str]]:
    """Return the labels of the model's angles and of the components in the torus's own chart."""
    numbers = range(1, torus.dimension + 1)
    if not torus.model.is_planetary:
        return [f"q_{j}" for j in numbers], [f"q_{j} + i p_{j}" for j in numbers]
    model = planetary(torus.model)
    planets = numbers[: model.count]
    angles = [f"l_{j}" for j in planets] + [f"ghat_{j}" for j in planets[:-1]]
    is_pair, tilts = model.count == 2, planets[1:]
    angles += ["2 (ϖ_2 − Ω)"] if is_pair else [f"ϖ_{model.count} − nu_{j}" for j in tilts]
    if model.libration:
        angles = [f"theta_{j}" for j in numbers]
    pairs = [f"psi_{j} + i Lambda_{j}" for j in np.add(model.others, 1)] + [
        f"q_{j} + i p_{j}" for j in planets
    ]
    pairs += ["v + i Z"] if is_pair else [f"tilt {j}" for j in tilts]
    return angles[: torus.dimension], pairs[: torus.dimension]
