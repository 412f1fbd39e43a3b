"""Collect the bounds that the theorem needs, under the names that a certificate gives them.

docs/proof.md derives them under "The bounds".
"""

import logging
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import numpy as np

from kamcore import memory
from kamcore.models import Planets
from kamcore.proof import ranges, theorem
from kamcore.proof.candidate import Candidate, Unproved, inflated, read_only
from kamcore.proof.cover import ALIASING_OVERESTIMATE, Composition, Overestimate, supremum
from kamcore.proof.frame import FrameBounds, bound_frame
from kamcore.proof.interpolation import rms_aliasing
from kamcore.proof.invariance import InvarianceError, bound_aliasing, bound_residual, vector_field
from kamcore.proof.parameters import EnclosureParameters, ProofParameters
from kamcore.proof.torsion import Torsion, bound_torsion, enclose_torsion, widened
from kamcore.solver.slab_ranges import ALONE, Arrays, Sharing
from kamcore.tapes.tape import trace
from kamcore.torus import geometry

log = logging.getLogger(__name__)

Intervals = dict[str, tuple[float, float]]
Floats = tuple[float, ...]

ENTRYWISE = theorem.Hypotheses._fields[2:-1]  # from `tangent` to `error`


class Enclosures:
    """The bounds for one candidate torus.

    Each is remembered under the choices that determine it. So the search can look at some bounds
    before it chooses the parameters of the others, and a later job need not compute them again.
    """

    def __init__(self, candidate: Candidate, sharing: Sharing = ALONE) -> None:
        self.candidate, self._sharing = candidate, sharing
        self._known: dict[tuple, Arrays] = {}
        self._store = sharing.about(candidate.fingerprint, [x.tolist() for x in candidate.chart])

    def intervals(self, parameters: ProofParameters) -> Intervals:
        """Return an interval for every number that a certificate states of the torus and of H."""
        d, widths, radius = self.candidate.dimension, parameters.widths, parameters.radius
        parameters.check(d)
        L, B, N = self.frame(widths)
        S, T_h = self.hessian(widths, parameters.radii, parameters.slack)
        mean, inverse, rms = self.torsion(
            widths,
            parameters.torsion_widths,
            parameters.torsion_grid,
            radius,
            parameters.torsion_accuracy,
        )
        T = np.minimum(rms, inflated(N.T @ T_h @ N))
        error = self.invariance_error(parameters)
        factors = self.candidate.chart.factors
        E = np.tile(inflated(np.sum(error, axis=0)), 2) * factors
        entries = zip(ENTRYWISE, (L, B, N, S, T, inverse, E), strict=True)

        # A certificate also sums up each matrix by its largest row sum. DX is S with its rows
        # swapped, and S is symmetric.
        cauchy, swapped = (1 / (factors * parameters.radii)).sum(), np.roll(E, d)[:, None]
        matrices = {
            **{"tangent": L, "tangent_transpose": L.T, "inverse_gram": B},
            **{"normal": N, "normal_transpose": N.T, "inverse_torsion": inverse},
            **{"derivative": S, "derivative_transpose": S, "second_derivative": cauchy * S},
            **{"twist": T_h, "twist_derivative": cauchy * T_h},
            **{f"error_{name}": part[:, None] for name, part in error._asdict().items()},
            **{"tangent_error": N.T @ swapped, "normal_error": L.T @ swapped},
        }
        found = {name: (0.0, float(inflated(M.sum(axis=1).max()))) for name, M in matrices.items()}
        found |= {_key("mean_torsion", at): tuple(mean[at].tolist()) for at in np.ndindex(d, d)}
        for name, array in entries:
            found |= {_key(name, at): (0.0, float(x)) for at, x in np.ndenumerate(array)}
        if parameters.shape_strips:
            values, sizes = self.shape(
                parameters.shape_strips, parameters.shape_grid, radius, parameters.shape_margin
            )
            found |= {f"shape[{i}]": tuple(interval) for i, interval in enumerate(values.tolist())}
            found |= {f"shape_size[{i}]": (0.0, size) for i, size in enumerate(sizes.tolist())}
        if not np.isfinite(list(found.values())).all():
            raise Unproved("a bound is not finite")
        return found

    def frame(self, strip: Floats) -> FrameBounds:
        """Bound L, B and N on the strip (docs/proof.md, "The frame")."""
        bound = partial(bound_frame, self.candidate, strip)
        return FrameBounds(*self.remembered("the frame", bound, strip))

    def hessian(
        self, strip: Floats, radii: Floats, overestimate: Floats, work_limit: float = inf
    ) -> np.ndarray:
        """Bound S and T_h within twice the radii of K(strip) (docs/proof.md, "The Hessian")."""

        def bound() -> Arrays:
            function, allowed = hessian_cover(self.candidate, strip, radii, overestimate)
            return (supremum(function, allowed, work_limit),)

        (sizes,) = self.remembered("the Hamiltonian", bound, strip, radii, overestimate)
        return sizes[1:].reshape(2, len(radii), len(radii))

    def field_size(self, strip: Floats, radius: float, work_limit: float = inf) -> np.ndarray:
        """Bound the gradient of H along K on the strip (docs/proof.md, "Suprema on a strip")."""

        def bound() -> Arrays:
            return (
                supremum(
                    vector_field(self.candidate, strip, 2 * radius),
                    ALIASING_OVERESTIMATE,
                    work_limit,
                ),
            )

        return self.remembered("the vector field", bound, strip, radius)[0]

    def torsion_size(self, strip: Floats, radius: float) -> np.ndarray:
        """Bound the modulus of the torsion on the strip (docs/proof.md, "The torsion")."""

        def bound() -> Arrays:
            return (bound_torsion(self.candidate, strip, radius),)

        return self.remembered("the torsion", bound, strip, radius)[0]

    def torsion(
        self, inner: Floats, widths: Floats, grid: tuple[int, ...], radius: float, accuracy: float
    ) -> Torsion:
        """Enclose the torsion's mean, and bound its root mean square on the inner strip."""
        sizes = [self.torsion_size(widened(inner, *entry), radius) for entry in enumerate(widths)]
        bound = partial(enclose_torsion, self.candidate, inner, widths, sizes, grid, accuracy)
        choices = inner, widths, grid, radius, accuracy
        return Torsion(*self.remembered("the mean torsion", bound, *choices))

    def shape_size(self, strip: Floats, radius: float, work_limit: float = inf) -> np.ndarray:
        """Bound the orbits' elements on a wide strip."""

        def bound() -> Arrays:
            function = ranges.shape_function(self.candidate, strip, radius)
            return (supremum(function, ranges.wide_strip_overestimate, work_limit),)

        return self.remembered("the orbits on a strip", bound, strip, radius)[0]

    def shape(
        self, strips: tuple, grid: tuple[int, ...], radius: float, margin: float
    ) -> ranges.Extremes:
        """Enclose the orbits' elements on K (docs/proof.md, "The ranges of the orbits")."""
        sizes = [self.shape_size(strip, radius) for strip in strips]
        bound = partial(ranges.extremes, self.candidate, strips, sizes, grid, margin)
        return ranges.Extremes(*self.remembered("the orbits", bound, strips, grid, radius, margin))

    def invariance_error(self, parameters: EnclosureParameters) -> InvarianceError:
        """Bound the three parts of E (docs/proof.md, "The invariance error")."""
        field_sizes = [self.field_size(strip, parameters.radius) for strip in parameters.strips]
        factors = rms_aliasing(parameters.widths, parameters.strips, parameters.grid)
        aliased = bound_aliasing(self.candidate, factors.tolist(), field_sizes, parameters.grid)
        choices = parameters.widths, parameters.grid, parameters.limbs
        bound = partial(bound_residual, self.candidate, *choices, self._sharing)
        residual, rounding = self.remembered("the invariance error", bound, *choices)
        return InvarianceError(residual, rounding, aliased)

    def remembered(self, name: str, bound: Callable[[], Arrays], *choices: Any) -> Arrays:
        """Return bound(), computed once. The name and the choices must determine the result."""

        def enclose() -> Arrays:
            log.info("Enclosing %s", name)
            memory.release()
            try:
                return bound()
            except Unproved as failure:
                raise Unproved(f"in enclosing {name}, {failure}") from failure

        if (key := (name, *choices)) not in self._known:
            self._known[key] = read_only(*self._store.kept(enclose, *key))
        return self._known[key]


def hessian_cover(
    candidate: Candidate, strip: Floats, radii: Floats, overestimate: Floats
) -> tuple[Composition, Overestimate]:
    """Return H, S and T_h within twice the radii of K(strip), and how loosely to bound them.

    H is among the outputs only so that the cover shows it to be holomorphic.
    """
    d, model = candidate.dimension, candidate.torus.model

    def outputs(z: np.ndarray) -> list[Any]:
        hamiltonian = model.hamiltonian(*np.split(z, 2))
        hessian = candidate.chart.hessian(hamiltonian, z)
        return [hamiltonian, *hessian.flat, *geometry.twist(hessian).flat]

    tight = np.outer(overestimate, overestimate).ravel()
    allowed = np.concatenate([[np.inf], ALIASING_OVERESTIMATE * tight, tight])
    function = Composition(candidate, trace(outputs, 2 * d), strip, min(radii), 2 * np.array(radii))
    return function, lambda sampled: allowed + sampled / 2


def stated_hypotheses(parameters: ProofParameters, stated: Intervals) -> theorem.Hypotheses:
    """Return the inputs of the theorem, read from the upper ends of the stated intervals."""
    d, chart = len(parameters.grid), parameters.chart
    shapes = (2 * d, d), (d, d), (2 * d, d), (2 * d, 2 * d), (d, d), (d, d), (2 * d,)
    arrays = [
        np.reshape([upper_end(stated, _key(name, at)) for at in np.ndindex(shape)], shape)
        for name, shape in zip(ENTRYWISE, shapes, strict=True)
    ]
    radii = chart.factors * parameters.radii
    return theorem.Hypotheses._make([parameters.rho, chart.basis, *arrays, radii])


def stated_extremes(stated: Intervals, model: Planets) -> ranges.Extremes:
    """Return the enclosures of the orbits' elements on K, read from the stated intervals."""
    outputs = range(len(ranges.enclosed_tape(model).outputs))
    sizes = np.array([upper_end(stated, f"shape_size[{i}]") for i in outputs])
    return ranges.Extremes(np.array([_interval(stated, f"shape[{i}]") for i in outputs]), sizes)


def require_within(stated: Intervals, computed: Intervals) -> None:
    """Raise `Unproved` unless each computed interval lies in the stated one of the same name."""
    if stated.keys() != computed.keys():
        raise Unproved("the certificate does not list the bounds of a proof")
    for name, (low, high) in computed.items():
        if not (stated[name][0] <= low and high <= stated[name][1]):
            raise Unproved(f"{name} lies in [{low:g}, {high:g}], not in the stated interval")


def upper_end(stated: Intervals, name: str) -> float:
    return _interval(stated, name)[1]


def _interval(stated: Intervals, name: str) -> tuple[float, float]:
    if name not in stated:
        raise Unproved(f"the bound {name!r} is missing")
    return stated[name]


def _key(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]"
