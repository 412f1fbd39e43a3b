"""Enclose every input of the theorem, as a recipe says."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from math import inf
from typing import Any, TypeVar

import numpy as np
from flint import ctx

from kamcore.models import Planets
from kamcore.proof import ranges, theorem
from kamcore.proof.candidate import Candidate, Unproved, ends, inflated
from kamcore.proof.cover import OVERSHOOT, Composition, Slack, supremum
from kamcore.proof.diophantine import PRECISION
from kamcore.proof.frame import Frame, bound_frame
from kamcore.proof.invariance import Error, bound_aliasing, bound_residual, field
from kamcore.proof.recipe import Recipe
from kamcore.proof.torsion import bound_inverse, bound_torsion, mean_torsion
from kamcore.tapes.tape import trace
from kamcore.torus import geometry

log = logging.getLogger(__name__)

Intervals = dict[str, tuple[float, float]]
Floats = tuple[float, ...]
Part = TypeVar("Part")

ENTRYWISE = theorem.Bounds._fields[2:-1]  # from the tangent to the error


class Enclosures:
    """The parts of one candidate's proof. Each is remembered, so that the search can look at some
    before it chooses the recipe for the others."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        self.frame, self.residual = _remembered(self._frame), _remembered(self._residual)
        self.shape = _remembered(self._shape)
        self.cover_to(OVERSHOOT)

    def cover_to(self, overshoot: float) -> None:
        """From now on, let covers exceed a supremum by this multiple of it."""
        self._overshoot = overshoot
        self.hessian = _remembered(self._hessian)
        self._field_sizes: dict[tuple[Floats, float], np.ndarray] = {}
        self.torsion_size, self.torsion = (
            _remembered(self._torsion_size),
            _remembered(self._torsion),
        )

    def intervals(self, recipe: Recipe) -> Intervals:
        """Every number that a certificate states of the torus and the Hamiltonian."""
        d, rho, radius = self.candidate.dimension, recipe.rho, recipe.radius
        recipe.check(d)
        L, B, N = self.frame(rho)
        S, T_h = self.hessian(rho, recipe.neighbourhood, recipe.slack)
        torsion, inverse = self.torsion(
            recipe.torsion_widths, recipe.torsion_grid, radius, recipe.torsion_accuracy
        )
        field_sizes = [self.field_size(strip, radius) for strip in recipe.strips]
        with _step("the aliasing of the invariance error"):
            aliased = bound_aliasing(self.candidate, rho, recipe.strips, field_sizes, recipe.grid)
        error = Error(*self.residual(rho, recipe.grid, recipe.limbs, recipe.slabwise), aliased)
        factors = self.candidate.chart.factors
        E = np.tile(inflated(np.sum(error, axis=0)), 2) * factors
        entries = zip(ENTRYWISE, (L, B, N, S, T_h, inverse, E), strict=True)

        # The norms that sum these up. DX is S with its rows swapped, and S is symmetric.
        cauchy, swapped = (1 / (factors * recipe.neighbourhood)).sum(), np.roll(E, d)[:, None]
        matrices = {
            **{"tangent": L, "tangent_transpose": L.T, "inverse_gram": B},
            **{"normal": N, "normal_transpose": N.T, "inverse_torsion": inverse},
            **{"derivative": S, "derivative_transpose": S, "second_derivative": cauchy * S},
            **{"twist": T_h, "twist_derivative": cauchy * T_h},
            **{f"error_{name}": part[:, None] for name, part in error._asdict().items()},
            **{"tangent_error": N.T @ swapped, "normal_error": L.T @ swapped},
        }
        found = {name: (0.0, float(inflated(M.sum(axis=1).max()))) for name, M in matrices.items()}
        found |= {_key("mean_torsion", at): ends(x) for at, x in np.ndenumerate(torsion)}
        for name, array in entries:
            found |= {_key(name, at): (0.0, float(x)) for at, x in np.ndenumerate(array)}
        if recipe.shape_strips:
            values, sizes = self.shape(
                recipe.shape_strips, recipe.shape_grid, radius, recipe.shape_margin
            )
            found |= {f"shape[{i}]": interval for i, interval in enumerate(values)}
            found |= {f"shape_size[{i}]": (0.0, size) for i, size in enumerate(sizes.tolist())}
        if not np.isfinite(list(found.values())).all():
            raise Unproved("a bound is not finite")
        return found

    def field_size(self, strip: Floats, radius: float, patience: float = inf) -> np.ndarray:
        if (strip, radius) not in self._field_sizes:
            with _step("the vector field"):
                function = field(self.candidate, strip, 2 * radius)
                self._field_sizes[strip, radius] = _frozen(
                    supremum(function, self._overshoot, patience)
                )
        return self._field_sizes[strip, radius]

    def _frame(self, rho: float) -> Frame:
        with _step("the frame"):
            return bound_frame(self.candidate, [rho] * self.candidate.dimension)

    def _hessian(self, rho: float, radii: Floats, slack: Floats) -> np.ndarray:
        """Bound S and T_h within twice the radii of K(strip)."""
        with _step("the Hamiltonian"):
            function, allowed = hessian_cover(self.candidate, rho, radii, slack)
            sizes = supremum(function, allowed if slack else self._overshoot / OVERSHOOT / 2)
        return sizes[1:].reshape(2, len(radii), len(radii))

    def _torsion_size(self, axis: int, width: float, radius: float) -> np.ndarray:
        with _step("the mean torsion"):
            return bound_torsion(self.candidate, axis, width, radius, self._overshoot)

    def _torsion(
        self, widths: Floats, grid: tuple[int, ...], radius: float, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean in balls, and a bound on its inverse."""
        sizes = [self.torsion_size(axis, width, radius) for axis, width in enumerate(widths)]
        with _step("the mean torsion"):
            torsion = mean_torsion(self.candidate, widths, sizes, grid, accuracy)
            return torsion, bound_inverse(torsion)

    def _residual(
        self, rho: float, grid: tuple[int, ...], limbs: int, slabwise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        with _step("the invariance error"):
            return bound_residual(self.candidate, rho, grid, limbs, slabwise)

    def _shape(
        self, strips: tuple, grid: tuple[int, ...], radius: float, margin: float
    ) -> ranges.Extremes:
        with _step("the orbits"):
            return ranges.extremes(self.candidate, strips, grid, radius, margin)


def hessian_cover(
    candidate: Candidate, rho: float, radii: Floats, slack: Floats
) -> tuple[Composition, Slack]:
    """H is among the outputs so that it is shown to be holomorphic."""
    d, model = candidate.dimension, candidate.torus.model

    def outputs(z: np.ndarray) -> list[Any]:
        hamiltonian = model.hamiltonian(*np.split(z, 2))
        hessian = candidate.chart.hessian(hamiltonian, z)
        return [hamiltonian, *hessian.flat, *geometry.twist(hessian).flat]

    tight = np.outer(slack, slack).ravel()
    allowed = np.concatenate([[np.inf], OVERSHOOT * tight, tight])
    function = Composition(
        candidate, trace(outputs, 2 * d), [rho] * d, min(radii), 2 * np.array(radii)
    )
    return function, lambda seen: allowed + seen / 2


def theorem_bounds(recipe: Recipe, stated: Intervals) -> theorem.Bounds:
    d, chart = len(recipe.grid), recipe.chart
    shapes = (2 * d, d), (d, d), (2 * d, d), (2 * d, 2 * d), (2 * d, 2 * d), (d, d), (2 * d,)
    arrays = [
        np.reshape([upper_end(stated, _key(name, at)) for at in np.ndindex(shape)], shape)
        for name, shape in zip(ENTRYWISE, shapes, strict=True)
    ]
    radii = chart.factors * recipe.neighbourhood
    return theorem.Bounds._make([recipe.rho, chart.basis, *arrays, radii])


def stated_extremes(stated: Intervals, model: Planets) -> ranges.Extremes:
    outputs = range(len(ranges.enclosed_tape(model).outputs))
    sizes = np.array([upper_end(stated, f"shape_size[{i}]") for i in outputs])
    return ranges.Extremes([_interval(stated, f"shape[{i}]") for i in outputs], sizes)


def require_within(stated: Intervals, computed: Intervals) -> None:
    if stated.keys() != computed.keys():
        raise Unproved("the certificate does not list the bounds of a proof")
    for name, (low, high) in computed.items():
        if not (stated[name][0] <= low and high <= stated[name][1]):
            raise Unproved(f"{name} lies in [{low:g}, {high:g}], not in the stated interval")


def upper_end(stated: Intervals, name: str) -> float:
    return _interval(stated, name)[1]


def _remembered(function: Callable[..., Part]) -> Callable[..., Part]:
    return cache(lambda *choices: _frozen(function(*choices)))


def _frozen(part: Part) -> Part:
    """With read-only arrays: the search sees them, and it is not trusted."""
    for entry in part if isinstance(part, tuple) else [part]:
        if isinstance(entry, np.ndarray):
            entry.setflags(write=False)
    return part


def _interval(stated: Intervals, name: str) -> tuple[float, float]:
    if name not in stated:
        raise Unproved(f"the bound {name!r} is missing")
    return stated[name]


def _key(name: str, place: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, place))}]"


@contextmanager
def _step(name: str) -> Iterator[None]:
    log.info("Enclosing %s", name)
    try:
        with ctx.workprec(PRECISION):
            yield
    except Unproved as failure:
        raise Unproved(f"in enclosing {name}, {failure}") from failure
