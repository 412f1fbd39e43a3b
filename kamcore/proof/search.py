"""Choose the strips, grids and limbs of a proof. Nothing rests on these choices being good."""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import ceil, log, log2, log10, prod, sqrt

import numpy as np

from kamcore.arithmetic.limbs import LIMB_BITS, MAX_LIMBS
from kamcore.errors import NoTorus
from kamcore.proof import cover
from kamcore.proof.candidate import Candidate, Unproved, leading
from kamcore.proof.certificate import Recipe, Record, make_certificate, refusal
from kamcore.proof.invariance import aliasing
from kamcore.solver.residual import residual_memory
from kamcore.torus.grid import fast_size
from kamcore.torus.torus import Torus

logger = logging.getLogger(__name__)

CAUTION = (1, 0.7, 0.4)  # factors on the widths, attempt by attempt
NARROW = 1.25  # the widths of a strip across its axis, over rho
MARGIN = 5  # digits beyond which a finer grid is not worth its cost
GROWTH = 100  # of the field from the narrow strip to a wide one
COVER_WORK = 1e10  # ball operations for one wide strip
REHEARSED_MODES = 200_000
SAMPLE = 256  # cells per level of a rehearsal


def prove(torus: Torus, guide: Callable[[], tuple[Record, list[Record]]], memory: float) -> Record:
    """The certificate of the torus. If the proof fails, it has `holds` false and says why.

    `guide` gives the floating-point verdict, and the records of its strip and the narrower ones.
    """
    estimate: Record = {}
    try:
        candidate = Candidate(torus)
        estimate, strips = guide()
        for caution in CAUTION:
            try:
                recipe = choose_recipe(candidate, strips, memory, caution)
                logger.info("Trying %s", recipe)
                return make_certificate(torus, recipe)
            except Unproved as failure:
                logger.info("That failed: %s", failure)
                last = failure
        raise last
    except (Unproved, NoTorus) as failure:
        certificate = refusal(torus, str(failure).rstrip("."))
    if (estimate.get("margin_digits") or 0) < 0:
        digits, binding = estimate["margin_digits"], estimate["binding"]
        certificate |= {"margin_digits": digits, "binding": binding}
        certificate["reason"] += (
            f" In floating point, {-digits:.1f} digits are missing ({binding})."
        )
    return certificate


def memory_needed(torus: Torus) -> int:
    """About the bytes that `prove` takes if it is free to choose."""
    grid = tuple(fast_size(1.8 * size) for size in torus.grid)
    return _memory(torus, grid, min(len(torus.coefficients) + 1, MAX_LIMBS))


def choose_recipe(
    candidate: Candidate, strips: list[Record], memory: float, caution: float = 1
) -> Recipe:
    """The recipe with the best expected margin, from sampled records of strips, widest first."""
    torus = candidate.torus
    kept = leading(abs(candidate.floats).max(axis=0), 1e-80, REHEARSED_MODES)
    light = Candidate(
        replace(torus, modes=torus.modes[kept], coefficients=torus.floats[None, :, kept])
    )
    for first, record in enumerate(strips):
        radius = 0.02 * caution / sqrt(record["norms"]["inverse_gram"])
        axes = range(candidate.dimension)
        try:
            found = [_widest(light, record["rho"], axis, 2 * radius) for axis in axes]
        except Unproved:
            continue
        widths, size = caution * np.array([w for w, _ in found]), max(size for _, size in found)
        options = [
            _option(candidate, record, widths, size, radius, memory, caution)
            for record in strips[first:]
            if NARROW * record["rho"] < widths.min()
        ]
        if options:
            recipe = max(options, key=lambda option: option[0])[1]
            if (needed := _memory(torus, recipe.grid, recipe.limbs)) > memory:
                raise Unproved(f"it needs at least {needed / 1e9:.1f} GB of memory")
            return recipe
    raise Unproved("no strip around the torus could be covered without meeting a singularity")


def _option(
    candidate: Candidate,
    record: Record,
    widths: np.ndarray,
    size: float,
    radius: float,
    memory: float,
    caution: float,
) -> tuple[float, Recipe]:
    """The expected margin and the recipe for one rho, if the field is at most `size`."""
    rho, error, torus = record["rho"], max(record["error"], 1e-80), candidate.torus
    strips = [_strip(len(widths), rho, axis, width) for axis, width in enumerate(widths)]
    factors = [size * float(aliasing(rho, strip, axis, 0)) for axis, strip in enumerate(strips)]
    aim = error * 10 ** max(-1, record["margin_digits"] - MARGIN)
    while True:
        sizes = 2 * np.log(np.divide(factors, aim)) / (widths - rho)
        grid = tuple(map(fast_size, np.maximum(sizes, 2 * candidate.reach + 2)))
        # Rounding errors are multiplied by about the largest weight.
        weight = np.exp(min(500, rho * sum(grid) / 2)) / rho ** (len(grid) / 2)
        noise = 3e4 * sqrt(prod(grid)) * weight
        limbs = int(np.clip(ceil(log2(noise / aim) / LIMB_BITS), 2, MAX_LIMBS))
        if _memory(torus, grid, limbs) <= memory or np.all(sizes <= 2 * candidate.reach + 2):
            break
        aim *= 3
    rounding = noise * 2.0 ** (-LIMB_BITS * limbs) + 1e-14 * min(torus.error, error) * weight
    torsion_widths, torsion_grid = _for_torsion(record, widths, caution)
    return record["margin_digits"] - log10(1 + (aim + rounding) / error), Recipe(
        rho=rho,
        radius=_short(radius),
        strips=tuple(strips),
        grid=grid,
        limbs=limbs,
        torsion_widths=torsion_widths,
        torsion_grid=torsion_grid,
    )


def _for_torsion(
    record: Record, widths: np.ndarray, caution: float
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Widths well inside the field's, and a grid whose aliasing does not spoil the inverse."""
    norms, twist = record["norms"], cover.OVERSHOOT * record["field"]["twist"]
    condition = norms["normal_transpose"] * twist * norms["normal"] * norms["inverse_torsion"]
    precision = 1e-12 if len(widths) < 3 else 1e-2  # in two dimensions digits are cheap
    narrower = tuple(_short(0.5 * caution * width) for width in widths)
    return narrower, tuple(fast_size(log(condition / precision) / width) for width in narrower)


def _widest(candidate: Candidate, rho: float, axis: int, accuracy: float) -> tuple[float, float]:
    """The width along an axis that can be covered at a fair cost, and the field's bound there."""

    def rehearse(width: float, most_work: float) -> tuple[float, float]:
        strip = _strip(candidate.dimension, rho, axis, width)
        tape = candidate.torus.model.gradient_tape
        return _rehearse(cover.Composition(candidate, tape, strip, accuracy), most_work)

    work, size = rehearse(1.5 * rho, COVER_WORK)

    def is_fair(width: float) -> bool:
        try:
            return rehearse(width, np.clip(50 * work, 1e8, COVER_WORK))[1] < GROWTH * size
        except Unproved:
            return False

    width = _largest(is_fair, 1.5 * rho, 8)
    return width, cover.OVERSHOOT * rehearse(width, COVER_WORK)[1]


def _rehearse(function: cover.Composition, most_work: float) -> tuple[float, float]:
    """Estimate the work of a cover and the largest value, by following a sample of its cells."""
    random, cells = np.random.default_rng(0), cover.Cells.of(function.strip)
    work, share, size = 0.0, 1.0, 0.0
    while work <= most_work and np.isfinite(size) and cells.radii.min() > cover.SMALLEST:
        work += cells.centres.shape[1] * function.cost / share
        size = np.maximum(size, function(cells.samples, 0 * cells.radii).magnitude.max())
        sizes = function(cells.centres, cells.radii).magnitude.max(axis=0)
        failed = np.flatnonzero(~(sizes < cover.OVERSHOOT * size))
        if work <= most_work and np.isfinite(size) and not len(failed):
            return work, size
        share *= min(1, SAMPLE / max(1, len(failed)))
        cells = cells.halved(random.permutation(failed)[:SAMPLE], function)
    raise Unproved("the strip is too wide")


def _largest(holds: Callable[[float], bool], low: float, high: float) -> float:
    """By bisection of the logarithm, to three percent."""
    while high > 1.03 * low:
        middle = sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _strip(dimension: int, rho: float, axis: int, width: float) -> tuple[float, ...]:
    return tuple(_short(width if j == axis else NARROW * rho) for j in range(dimension))


def _memory(torus: Torus, grid: tuple[int, ...], limbs: int) -> int:
    return (
        residual_memory(len(torus.modes), grid, limbs) + 3 * torus.coefficients.nbytes + (1 << 29)
    )


def _short(value: float) -> float:
    return float(f"{value:.3g}")
