"""Enclose every input of the KAM theorem, record the verdict, and check such a record again."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from math import inf, isfinite, nextafter
from typing import Annotated, Any

import numpy as np
from flint import arb, arb_mat, ctx
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter

from kamcore.arithmetic.limbs import MAX_LIMBS
from kamcore.errors import InputError, NoTorus
from kamcore.proof import theorem
from kamcore.proof.candidate import Candidate, Unproved, inflated, upper
from kamcore.proof.cover import Composition, supremum
from kamcore.proof.diophantine import PRECISION, certify
from kamcore.proof.divisors import SmallDivisors
from kamcore.proof.frame import bound_frame
from kamcore.proof.invariance import bound_error
from kamcore.proof.torsion import mean_torsion
from kamcore.solver.residual import residual_memory
from kamcore.tapes.tape import trace
from kamcore.torus import geometry
from kamcore.torus.grid import fast_size
from kamcore.torus.store import fingerprint
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

FORMAT = {"format": "kamcore-certificate", "format_version": 1}
ALLOWANCE = 1.01  # on each stated bound, so that other machines stay within it

Record = dict[str, Any]
Intervals = dict[str, tuple[float, float]]
Width = Annotated[float, Field(ge=1e-9, le=16)]


def _fast(size: int) -> int:
    if size != fast_size(size):
        raise ValueError("a grid size must be even and have no prime factor above 7")
    return size


Size = Annotated[int, Field(ge=2, le=1 << 16), AfterValidator(_fast)]


class Recipe(BaseModel):
    """The free choices of a proof. A poor one makes it fail; none can make it wrong."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    rho: Width
    radius: Width  # of the theorem's neighbourhood of K(strip)
    strips: tuple[tuple[Width, ...], ...]  # for the aliasing of the residual, one per angle
    grid: tuple[Size, ...]
    limbs: int = Field(ge=2, le=MAX_LIMBS)
    torsion_widths: tuple[Width, ...]
    torsion_grid: tuple[Size, ...]


def make_certificate(torus: Torus, recipe: Recipe) -> Record:
    """The certificate of one attempt. Raises Unproved if an input of the theorem has no bound."""
    divisors = _divisors(torus)
    stated = {name: _widened(*ends) for name, ends in enclose(Candidate(torus), recipe).items()}
    plan = theorem.best_verdict(_bounds(recipe, stated), divisors, theorem.plans()).plan
    return _record(torus, recipe, stated, divisors, plan)


def refusal(torus: Torus, reason: str) -> Record:
    """The certificate of a proof that did not get as far as the theorem."""
    verdict = dict.fromkeys(("margin_digits", "binding", "distance", "thresholds"))
    reason = f"Not proved: {reason}."
    return {**FORMAT, "holds": False, "reason": reason, **verdict, "torus": fingerprint(torus)}


def verify(certificate: Record, torus: Torus, memory: float = inf) -> Record:
    """Whether the certificate proves a torus next to this one, and all that it states is true.

    Only the recipe and the theorem's plan are taken from it; every bound is computed again.
    """
    if not (isinstance(certificate, dict) and FORMAT.items() <= certificate.items()):
        raise InputError("This is not a certificate that this version of kamcore can read.")
    try:
        if certificate.get("torus") != fingerprint(torus):
            raise Unproved("the certificate is for another torus")
        if certificate.get("holds") is not True:
            raise Unproved("the certificate itself says that the proof fails")
        recipe, stated, plan = _read(certificate)
        divisors = _divisors(torus)
        record = _record(torus, recipe, stated, divisors, plan)
        for key in sorted(record.keys() | certificate.keys()):
            if record.get(key) != certificate.get(key):
                raise Unproved(
                    f"the entry {key!r:.40} does not follow from the torus and the bounds"
                )
        needed = residual_memory(len(torus.modes), recipe.grid, recipe.limbs)
        if needed > memory:
            raise InputError(
                f"Verifying takes about {needed / 1e9:.1f} GB, and {memory / 1e9:.1f} GB are there."
            )
        computed = enclose(Candidate(torus), recipe)
        if stated.keys() != computed.keys():
            raise Unproved("the certificate does not list the bounds of a proof")
        for name, (low, high) in computed.items():
            if not (stated[name][0] <= low and high <= stated[name][1]):
                raise Unproved(f"{name} lies in [{low:g}, {high:g}], not in the stated interval")
    except Unproved as failure:
        return {"holds": False, "reason": f"{failure}."}
    return {"holds": record["holds"], "reason": record["reason"].removeprefix("Proved: ")}


def enclose(candidate: Candidate, recipe: Recipe) -> Intervals:
    """Every number that the theorem needs of the torus and the Hamiltonian, and some parts."""
    d, rho, radius = candidate.dimension, recipe.rho, recipe.radius
    shapes = recipe.strips, *recipe.strips, recipe.grid, recipe.torsion_widths, recipe.torsion_grid
    if any(len(entries) != d for entries in shapes):
        raise Unproved("the recipe is for another dimension")
    with _step("the frame"):
        L, B, N = bound_frame(candidate, [rho] * d)
    with _step("the Hamiltonian"):
        S, T_h = _bound_hessian(candidate, rho, radius)
    with _step("the mean torsion"):
        torsion = mean_torsion(candidate, recipe.torsion_widths, recipe.torsion_grid, radius)
        inverse = arb_mat(torsion.tolist()).inv(nonstop=True).tolist()
        inverse_torsion = np.array([[upper(abs(entry)) for entry in row] for row in inverse])
        if not np.isfinite(inverse_torsion).all():
            raise Unproved("it was not shown to be invertible")
    with _step("the invariance error"):
        error = bound_error(candidate, rho, recipe.strips, recipe.grid, recipe.limbs, 2 * radius)
    E = np.tile(inflated(np.sum(error, axis=0)), 2)[:, None]  # also bounds Omega E

    # DX is S with its rows swapped, and S is symmetric. Cauchy's estimate gives the derivatives.
    cauchy = 2 * d / radius
    matrices = {
        **theorem.Norms(L, L.T, B, N, N.T, inverse_torsion)._asdict(),
        **theorem.FieldBounds(S, S, cauchy * S, T_h, cauchy * T_h)._asdict(),
        **{f"error_{name}": part[:, None] for name, part in error._asdict().items()},
        "tangent_error": N.T @ E,
        "normal_error": L.T @ E,
    }
    bounds = {name: (0.0, float(inflated(M.sum(axis=1).max()))) for name, M in matrices.items()}
    bounds |= {f"mean_torsion[{a},{b}]": _ends(x) for (a, b), x in np.ndenumerate(torsion)}
    if not np.isfinite(list(bounds.values())).all():
        raise Unproved("a bound is not finite")
    return bounds


def _bound_hessian(candidate: Candidate, rho: float, radius: float) -> np.ndarray:
    """Bound the entries of the Hessian S and of T_h within twice the radius of K(strip). H is
    among the outputs so that it is shown to be holomorphic there."""
    d, model = candidate.dimension, candidate.torus.model

    def outputs(z: np.ndarray) -> list[Any]:
        hamiltonian = model.hamiltonian(*np.split(z, 2))
        hessian = geometry.hessian(hamiltonian, z)
        return [hamiltonian, *hessian.flat, *geometry.twist(hessian).flat]

    function = Composition(candidate, trace(outputs, 2 * d), [rho] * d, radius, 2 * radius)
    return supremum(function, slack=0.5)[1:].reshape(2, 2 * d, 2 * d)


def _record(
    torus: Torus, recipe: Recipe, stated: Intervals, divisors: SmallDivisors, plan: theorem.Plan
) -> Record:
    """Apply the theorem to the stated bounds."""
    verdict = theorem.check(_bounds(recipe, stated), divisors, plan)
    record = verdict.to_json()
    record["reason"] = f"Not proved: {verdict.reason}."
    if verdict.holds:
        if not Candidate(torus).is_primitive(record["distance"]):
            raise Unproved("the parameterization may cover its torus more than once")
        record["final_rho"] = nextafter(record["final_rho"], 0)
        record["reason"] = (
            "Proved: an analytic invariant torus with exactly this frequency lies within "
            f"{_widened(0, record['distance'], 1)[1]:g} of the stored one; {verdict.reason}."
        )
    record["inequalities"] = {
        name: {"value": _ends(value), "margin": _ends(1 - value)[0]} if value.is_finite() else None
        for name, value in verdict.inequalities
    }
    condition = divisors.condition
    record = {
        **FORMAT,
        "holds": verdict.holds,
        "reason": record["reason"],
        "torus": fingerprint(torus),
        "model": torus.model.to_json(),
        "frequency": torus.frequency.to_json(),
        "frame": torus.frame.tolist(),
        "diophantine": {"gamma": condition.gamma, "tau": str(condition.tau)},
        "recipe": recipe.model_dump(),
        "bounds": stated,
        **record,
    }
    return json.loads(json.dumps(record))


def _bounds(recipe: Recipe, stated: Intervals) -> theorem.Bounds:
    try:
        norms = theorem.Norms(*(stated[name][1] for name in theorem.Norms._fields))
        field = theorem.FieldBounds(*(stated[name][1] for name in theorem.FieldBounds._fields))
        errors = stated["tangent_error"][1], stated["normal_error"][1]
    except KeyError as missing:
        raise Unproved(f"the bound {missing} is missing") from None
    return theorem.Bounds(Fraction(recipe.rho), norms, field, recipe.radius, *errors)


def _divisors(torus: Torus) -> SmallDivisors:
    """Of the frequency in the torus's frame, where the theorem is applied."""
    try:
        return SmallDivisors(certify(torus.omega))
    except NoTorus as failure:
        raise Unproved(f"the frequency is not Diophantine ({failure})") from failure


def _read(certificate: Record) -> tuple[Recipe, Intervals, theorem.Plan]:
    try:
        plan = TypeAdapter(theorem.Plan).validate_python(certificate["plan"])
        if not (plan.steps <= 20 and plan.divisor <= 100 and isfinite(plan.sigma_factor)):
            raise ValueError("its plan is out of range")
        stated = TypeAdapter(Intervals).validate_python(certificate["bounds"])
        return Recipe.model_validate(certificate["recipe"]), stated, plan
    except (KeyError, ValueError) as error:
        raise InputError(f"The certificate is incomplete or damaged: {error}") from error


@contextmanager
def _step(name: str) -> Iterator[None]:
    log.info("Enclosing %s", name)
    try:
        with ctx.workprec(PRECISION):
            yield
    except Unproved as failure:
        raise Unproved(f"in enclosing {name}, {failure}") from failure


def _ends(x: arb) -> tuple[float, float]:
    return nextafter(float(x.lower()), -inf), nextafter(float(x.upper()), inf)


def _widened(low: float, high: float, allowance: float = ALLOWANCE) -> tuple[float, float]:
    """A somewhat larger interval. One that starts at zero gets a short upper end."""
    if low == 0:
        return 0.0, float(f"{high * allowance * 1.001:.3e}")
    extra = (high - low) * (allowance - 1)
    return low - extra, high + extra
