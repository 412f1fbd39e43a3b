"""The stage that proves a state stable, and `kamcore.prove_stability`."""

import logging
import os
from dataclasses import dataclass, replace
from math import inf
from numbers import Real

import numpy as np

from kamcore.config.schema import MOST_WITHIN, StabilitySettings
from kamcore.dynamics.system import System
from kamcore.errors import InputError, NoTorus
from kamcore.memory import held_to
from kamcore.models.bodies import Bodies, unit_of_time
from kamcore.pipeline.find_torus import Call, SystemInput
from kamcore.pipeline.parameters import MeasuredParameters, Parameters
from kamcore.pipeline.proving import (
    FIRST_TARGET,
    ProofResult,
    needed_error,
    require_memory,
    save_proof,
)
from kamcore.pipeline.refining import nonresonant
from kamcore.pipeline.stages import FIRST_TORUS, PARAMETERS, STABILITY, STABILITY_TORUS, STAGES
from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.stability.certificate import StabilityCertificate, verify
from kamcore.proof.stability.parameters import StabilityParameters
from kamcore.proof.stability.statement import Claim
from kamcore.proof.tuning.coplanar import in_space
from kamcore.proof.tuning.enclosure_search import Shortfall
from kamcore.proof.tuning.estimate import Estimate
from kamcore.proof.tuning.exact_state import nearest_point, with_exact_masses
from kamcore.proof.tuning.stability_search import StabilitySearch, estimate_stability
from kamcore.records import Record
from kamcore.solver import refinement
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.sources import durations
from kamcore.torus import store
from kamcore.torus.orbits import OrbitBounds, given_order
from kamcore.torus.reference_frame import MAX_STATE_DISTANCE, Units
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

ROUNDS = 6  # the most times that the torus is refined
LOSS = 0.2  # the digits of margin that enclosures are expected to lose against samples
# The aliasing and the rounding of the residual take up some digits of margin. The refinement aims
# at the first figure, and is not repeated if it reaches the second.
MARGIN, LEAST_MARGIN = 0.4, 0.2
LONG_WAY = 100  # A target this far under the first one is reached in two refinements.


@dataclass(frozen=True, repr=False)
class StabilityProof(ProofResult):
    """What `kamcore.prove_stability` returns. It holds if all the requested time is proved."""

    torus: Torus | None  # as far as it was refined, if the system has one
    certificate: StabilityCertificate

    @property
    def time(self) -> float:
        """The time that is proved, forwards and backwards, in the system's units. It may be 0."""
        return self.certificate.time

    @property
    def bounds(self) -> OrbitBounds | None:
        """The ranges that hold for that time, laid out like `Torus.bounds`, or None."""
        if not ((found := self.certificate.bounds) and self.torus and self.torus.place):
            return None
        ranks = given_order(self.torus.place, len(found.a))
        pairs = np.array(found.mutual_inclination), np.array(found.separation)
        return OrbitBounds(np.array(found.a)[ranks], np.array(found.e)[ranks], *pairs)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write stability.zarr and stability.json, for `kamcore verify folder`.

        The two replace an earlier proof together, and the folder's other files are left alone.
        """
        if not (self.torus and self.time):
            raise InputError(f"There is no certificate to save. {self.reason}")
        save_proof(self.torus, self.certificate.to_json(), folder, STABILITY_TORUS, STABILITY)


def prove_stability(
    system: SystemInput,
    time: float | str | None = None,
    *,
    within: float = 0,
    relativity: bool | None = None,
    timeout: float | None = None,
    memory: str | int | None = None,
    progress: bool | None = None,
) -> StabilityProof:
    """Prove that three bodies stay within bounds for a time, forwards and backwards.

    `time` is in the system's own units, or text such as "5 Gyr". The default is 1e9 inner orbits.
    `within` is the half-width of a box of states, relative to each orbit's size and speed. For
    a system in the plane z = 0 the box lies in that plane. The other arguments are those of
    `find_torus`. A proof that falls short is returned too: `holds` is false, `time` is what is
    proved, and `reason` says what limits it.
    """
    if not (isinstance(within, Real) and 0 <= within <= MOST_WITHIN):
        raise InputError(f"`within` must be a number from 0 to {MOST_WITHIN}, not {within!r:.60}.")
    time = durations.DEFAULT if time is None else time
    call = Call(timeout, memory, progress, relativity=relativity)

    def check(read: System | None) -> None:
        _require_pair(len(read.names) if read else None)
        assert read
        period = 2 * np.pi * np.linalg.norm(read.positions[0]) ** 1.5  # roughly
        _duration(time, period * read.units.time, read.units)

    try:
        with call.running():
            outputs = call.run(system, FIRST_TORUS, check=check)
            call.emit(outputs[FIRST_TORUS].warnings, depth=2)
            call.announce(STAGES["prove_stability"].title)
            claim = _claim(outputs[PARAMETERS], time, float(within))
            return StabilityProof(*_refine_and_prove(outputs[FIRST_TORUS], claim, call.memory))
    except NoTorus as failure:
        return StabilityProof(None, StabilityCertificate(reason=f"Not proved: {failure}"))


def refine_and_prove_stability(
    torus: Torus,
    parameters: Parameters,
    stability: StabilitySettings,
    memory: float = inf,
    restart: Folder = None,
    sharing: Sharing = ALONE,
) -> tuple[Torus, StabilityCertificate]:
    """Refine the first torus as far as the time needs, and return it with the certificate."""
    claim = _claim(parameters, stability.time, stability.within)
    return _refine_and_prove(torus, claim, memory, restart, sharing)


class StabilityProgress(Record):
    """How far the refinement has come. With the torus, it is a restart point."""

    target: float = inf
    least_target: float = 0  # A refinement to a smaller error would not fit, or has failed.
    limit: str = "A longer time needs a finer torus."
    loss: float = LOSS
    rounds_left: int = ROUNDS


def _refine_and_prove(
    torus: Torus, claim: Claim, memory: float, restart: Folder = None, sharing: Sharing = ALONE
) -> tuple[Torus, StabilityCertificate]:
    """Estimate the proof and refine the torus in turns, until the costly enclosures should hold."""
    assert torus.place
    time = claim.requested / torus.place.units.time
    restart_points = Restart(restart, store.fingerprint(torus), claim.bodies.to_json(), *claim[1:])
    try:
        if saved := restart_points.load():
            torus, progress = saved[-1][0], StabilityProgress.from_json(saved[-1][1])
        else:
            torus, progress = _exact(torus, claim.bodies, memory, restart), StabilityProgress()
        with held_to(memory):
            while True:
                if progress.target < torus.error:
                    torus, progress = _refined(
                        torus, progress, claim.bodies, memory, restart, sharing
                    )
                    restart_points.save(torus, progress.to_json())
                forecast, loss = estimate_stability(torus, time), progress.loss
                margin = forecast.strips[0].margin
                is_last = not progress.rounds_left or torus.error < 10 * progress.least_target
                if is_last or margin >= loss + LEAST_MARGIN:
                    try:
                        least = -inf if is_last else LEAST_MARGIN
                        return torus, _prove(
                            torus, forecast, claim, progress, least, memory, sharing
                        )
                    except Shortfall as shortfall:
                        loss = margin - shortfall.margin
                target = _next_target(torus, needed_error(torus, forecast, loss + MARGIN))
                log.info("Refining to an error of %.0e", target)
                update = {"target": target, "loss": loss, "rounds_left": progress.rounds_left - 1}
                progress = _within_memory(torus, progress.model_copy(update=update), memory)
                restart_points.save(torus, progress.to_json())
    except (Unproved, NoTorus) as failure:
        reason = f"Not proved: {str(failure).rstrip('.')}."
        return torus, StabilityCertificate(**claim._replace(time=0)._asdict(), reason=reason)


def _next_target(torus: Torus, needed: float) -> float:
    """Return the error to refine to. A first guess takes several steps, so on a small grid."""
    first, fastest = FIRST_TARGET * torus.frequency.fastest, torus.frequency.fastest
    is_guess = torus.error > refinement.LINEAR * fastest
    return float(f"{first if is_guess and LONG_WAY * needed < first else needed:.0e}")


def _exact(torus: Torus, bodies: Bodies, memory: float, restart: Folder) -> Torus:
    """Return the torus in the model of the bodies' exact masses and state."""
    if torus.place and (torus.place.distance or 0) > MAX_STATE_DISTANCE:
        raise Unproved("the torus is that of a nearby state, and not of the system's own")
    if not (torus.model.is_spatial or bodies.is_planar):
        torus = in_space(torus, bodies, memory, restart)
    return with_exact_masses(replace(torus, frequency=nonresonant(torus)), bodies)


def _refined(
    torus: Torus,
    progress: StabilityProgress,
    bodies: Bodies,
    memory: float,
    restart: Folder,
    sharing: Sharing,
) -> tuple[Torus, StabilityProgress]:
    """Refine the torus through the exact state. If that fails, later rounds go half as far."""
    target = progress.target
    try:
        refined, _ = refinement.refine(
            *(torus, torus.frequency, target, memory, restart, sharing),
            constrain=lambda near: nearest_point(near, bodies, target).constraint,
            is_rough=True,
        )
    except NoTorus as failure:
        limit = f"A longer time needs a finer torus. {str(failure).split(' It started')[0]}"
        update = {"target": inf, "least_target": (target * torus.error) ** 0.5, "limit": limit}
        return torus, progress.model_copy(update=update)
    return refined, progress.model_copy(update={"target": inf})


def _within_memory(torus: Torus, progress: StabilityProgress, memory: float) -> StabilityProgress:
    """Raise the target until the refinement to it should fit in the memory."""
    target, update = max(progress.target, progress.least_target), dict[str, object]()
    while target < torus.error:
        try:
            require_memory(torus, target, memory)
            break
        except Unproved as failure:
            update.setdefault("limit", f"For the whole time {failure}.")
            update["least_target"] = target = 10 * target
    return progress.model_copy(update=update | {"target": target})


def _prove(
    torus: Torus,
    forecast: Estimate,
    claim: Claim,
    progress: StabilityProgress,
    least_margin: float,
    memory: float,
    sharing: Sharing,
) -> StabilityCertificate:
    """Search for the parameters, and return their certificate once `verify` has passed it."""
    enclosures = Enclosures(Candidate(torus, forecast.chart), sharing)
    search = StabilitySearch(enclosures, forecast, claim, memory)
    about = sharing.about(enclosures.candidate.fingerprint, claim.bodies.to_json(), *claim[1:])
    parameters = StabilityParameters.model_validate_json(search.kept(about, least_margin))
    certificate = search.certificate(parameters, progress.limit, least_margin)
    if (certificate.bodies, certificate.within, claim.time, certificate.requested) != claim:
        raise Unproved("the search has changed the claim")
    if not (verdict := verify(certificate.to_json(), torus, known=enclosures))["holds"]:
        raise Unproved(verdict["reason"])
    return certificate


def _claim(parameters: Parameters, time: object, within: float) -> Claim:
    _require_pair(len(parameters.names) if isinstance(parameters, MeasuredParameters) else None)
    assert isinstance(parameters, MeasuredParameters)
    span = _duration(time, parameters.bodies.inner_period, parameters.user_units)
    return Claim(parameters.bodies, within, span, span)


def _duration(time: object, inner_period: float, units: Units) -> float:
    return durations.duration(time, inner_period, unit_of_time(units.G, units.names))


def _require_pair(planets: int | None) -> None:
    if planets is None:
        raise InputError("A proof of stability needs a state, and this source has none.")
    if planets != 2:
        raise InputError(
            f"Stability is proved only for three bodies, and this system has {planets} planets."
        )
