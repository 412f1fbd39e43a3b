"""The stages that prove a torus, and `kamcore.prove`."""

import json
import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import floor, inf, log10
from pathlib import Path
from typing import Any

from kamcore import files, parallel
from kamcore.config.schema import ProofSettings
from kamcore.errors import InputError, NoTorus
from kamcore.memory import held_to, memory_limit
from kamcore.models import planetary
from kamcore.pipeline.refining import Refinement, nonresonant, refine
from kamcore.pipeline.stage_files import StageFile
from kamcore.pipeline.stages import CERTIFICATE, TORUS
from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.certificate import Certificate, Json, make_certificate, refusal, verify
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.parameters import ProofParameters
from kamcore.proof.stability.certificate import StabilityCertificate
from kamcore.proof.tuning.enclosure_search import Shortfall, least_memory
from kamcore.proof.tuning.estimate import Estimate, estimate
from kamcore.proof.tuning.search import LOSS, ParameterSearch
from kamcore.records import Record
from kamcore.solver.iteration import step_memory
from kamcore.solver.refinement import limbs_for
from kamcore.solver.restart import Folder, Restart
from kamcore.solver.slab_ranges import ALONE, Sharing
from kamcore.solver.step_control import PROOF_ERROR
from kamcore.torus import store, truncation
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

# The first error to reach, relative to the largest frequency. At this error the cost of the proof
# can be estimated. A larger one would leave small near-resonant modes uncorrected, and their
# tangential correction would later be computed on a far larger grid.
FIRST_TARGET = PROOF_ERROR / 2
SPARE_DIGITS = 1  # the margin to aim at
ROUNDS = 5  # the most times that the torus is refined and the proof estimated


class ProofResult:
    """The verdict of a proof's certificate, as the library returns it."""

    certificate: Certificate | StabilityCertificate

    @property
    def holds(self) -> bool:
        return self.certificate.holds

    @property
    def reason(self) -> str:
        return self.certificate.reason

    @property
    def statement(self) -> str:
        """What is proved and what is not, in words."""
        return self.certificate.statement or self.reason

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return self.statement

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.reason!r})"


@dataclass(frozen=True, repr=False)
class Proof(ProofResult):
    """What `kamcore.prove` returns. `proof["margin_digits"]` reads a key of the certificate."""

    torus: Torus  # as far as it was refined
    certificate: Certificate

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write torus.zarr and certificate.json, for `kamcore verify folder`.

        The two replace an earlier proof together, and the folder's other files are left alone.
        """
        save_proof(self.torus, self.certificate.to_json(), folder, TORUS, CERTIFICATE)

    def __getitem__(self, key: str) -> Any:
        return self.certificate.to_json()[key]


@parallel.threads()
def prove(torus: Torus) -> Proof:
    """Refine a torus as far as its proof needs, and prove that an invariant one lies next to it.

    A proof that fails is returned too: `holds` is false, and `reason` says what would help.
    """
    if not isinstance(torus, Torus):
        raise InputError(f"Give a torus from find_torus or load, not a {type(torus).__name__}.")
    torus, _, certificate = refine_and_prove(torus, memory=memory_limit())
    return Proof(torus, certificate)


def prove_as_given(
    torus: Torus,
    proof: ProofSettings | None = None,
    memory: float = inf,
    sharing: Sharing = ALONE,
) -> Certificate:
    """Return the certificate of a torus at the error that it has, without refining it."""
    forecast = None
    try:
        with held_to(memory):
            forecast = _estimate_proof(torus, proof)
            return _try_proof(torus, forecast, memory, sharing)
    except (Unproved, NoTorus) as failure:
        return _failed_certificate(torus, failure, forecast)


class ProofProgress(Record):
    """How far `refine_and_prove` has come. With the torus, it is a restart point."""

    history: Refinement
    target: float
    loss: float  # the digits of margin that enclosures lose against floating-point samples
    rounds_left: int


def refine_and_prove(
    torus: Torus,
    proof: ProofSettings | None = None,
    history: Refinement | None = None,
    memory: float = inf,
    restart: Folder = None,
    sharing: Sharing = ALONE,
) -> tuple[Torus, Refinement, Certificate]:
    """Refine a torus to the error that its proof needs, and try the proof.

    Each round refines the torus and estimates the theorem's margin in floating point. The costly
    enclosures are computed only when that margin should cover what they lose. Return the refined
    torus, `history` with the new levels added, and the certificate.
    """
    restart_points, forecast = Restart(restart, store.fingerprint(torus), str(proof)), None
    target = min(torus.error, _round_down(FIRST_TARGET * torus.frequency.fastest))
    history = history or Refinement(levels=[])
    progress = ProofProgress(history=history, target=target, loss=LOSS, rounds_left=ROUNDS - 1)
    for saved, state in restart_points.load():
        torus, progress = saved, ProofProgress.from_json(state)
    try:
        _require_provable(torus)
        with held_to(memory):
            while True:
                target, loss, rounds_left = progress.target, progress.loss, progress.rounds_left
                if target < torus.error or torus.frequency != nonresonant(torus):
                    require_memory(torus, target, memory)
                    torus, history = refine(
                        torus, target, progress.history, memory, restart, sharing, is_rough=True
                    )
                    progress = progress.model_copy(
                        update={"history": history, "target": torus.error}
                    )
                    restart_points.save(torus, progress.to_json())
                forecast = _estimate_proof(torus, proof)
                if forecast.strips[0].margin >= loss + SPARE_DIGITS / 2 or not rounds_left:
                    least_margin = SPARE_DIGITS / 4 if rounds_left else -inf
                    try:
                        certificate = _try_proof(torus, forecast, memory, sharing, least_margin)
                        if not (rounds_left and _lacks_digits(certificate)):
                            return torus, progress.history, certificate
                        margin = certificate.margin_digits or 0
                    except Shortfall as shortfall:
                        margin = shortfall.margin
                    loss = forecast.strips[0].margin - margin
                target = _round_down(needed_error(torus, forecast, loss + SPARE_DIGITS))
                log.info("The proof should need an error of %.0e", target)
                progress = ProofProgress(
                    history=progress.history, target=target, loss=loss, rounds_left=rounds_left - 1
                )
                restart_points.save(torus, progress.to_json())
    except (Unproved, NoTorus) as failure:
        with suppress(Unproved):  # if the first level failed, the given torus tells what is missing
            _require_provable(torus)
            forecast = forecast or _estimate_proof(
                replace(torus, frequency=nonresonant(torus)), proof
            )
        return torus, progress.history, _failed_certificate(torus, failure, forecast)


def _require_provable(torus: Torus) -> None:
    """Refuse what cannot be proved, before any work."""
    if torus.model.is_planetary and planetary(torus.model).count > 2:
        raise Unproved("with more than two planets, the digits that a proof needs are out of reach")
    Candidate(torus)


def _estimate_proof(torus: Torus, proof: ProofSettings | None) -> Estimate:
    _require_provable(torus)
    return estimate(torus, None if proof is None or proof.rho == "auto" else proof.rho)


def _try_proof(
    torus: Torus, forecast: Estimate, memory: float, sharing: Sharing, least_margin: float = -inf
) -> Certificate:
    """Search for the parameters of a proof, and return the certificate that they give.

    The search is not trusted. A certificate that holds has also passed `verify`, which reuses the
    enclosures here.
    """
    enclosures = Enclosures(Candidate(torus, forecast.chart), sharing)
    search = ParameterSearch(enclosures, forecast, memory)
    about = sharing.about(enclosures.candidate.fingerprint)
    parameters = ProofParameters.model_validate_json(search.kept(about, least_margin))
    certificate = Certificate.from_json(make_certificate(torus, parameters, enclosures))
    if certificate.holds:
        verdict = verify(certificate.to_json(), torus, known=enclosures)
        if not verdict["holds"]:
            raise Unproved(verdict["reason"])
    return certificate


def needed_error(torus: Torus, forecast: Estimate, wanted: float) -> float:
    """Return the error that should give the wanted digits of margin.

    The norm on a complex strip magnifies the error, which cancels a fixed fraction of each digit.
    """
    digits = max(1, log10(torus.frequency.fastest / torus.error))
    gains = [(strip, 1 - strip.magnification / digits) for strip in forecast.strips]
    more = min((wanted - strip.margin) / max(gain, 0.2) for strip, gain in gains)
    return torus.error / 10 ** max(1, more)


def _round_down(error: float) -> float:
    return float(f"1e{floor(log10(error))}")


def _lacks_digits(certificate: Certificate) -> bool:
    """Return whether the proof fails because of the torus's error, so that refining would help."""
    if certificate.holds or certificate.margin_digits is None or not certificate.bounds:
        return False
    return certificate.bounds["error_residual"] > certificate.bounds["error_aliasing"]


def require_memory(torus: Torus, target: float, memory: float) -> None:
    refined = truncation.adapted(torus, target)
    limbs = limbs_for(torus, target)
    needed = max(step_memory(refined, limbs), least_memory(refined.grid, limbs))
    if needed > memory:
        raise Unproved(
            f"it needs an error of {target:.0e} or less, for that the grid "
            f"{' x '.join(map(str, refined.grid))}, and about {needed / 1e9:.1f} GB of memory. "
            f"The limit is {memory / 1e9:.1f} GB"
        )


def _failed_certificate(torus: Torus, failure: Exception, forecast: Estimate | None) -> Certificate:
    record = refusal(torus, str(failure).rstrip("."))
    if forecast and (best := forecast.strips[0]).margin < 0:
        record |= {"margin_digits": best.margin, "binding": best.binding}
        record["reason"] += (
            f" In floating point, {-best.margin:.1f} digits are missing ({best.binding})."
        )
    return Certificate.from_json(record)


def save_proof(
    torus: Torus, certificate: Json, folder: str | os.PathLike[str], *names: StageFile
) -> None:
    """Write a torus and its certificate under these two names, in place of an earlier pair."""
    torus_path, certificate_path = (files.real(folder) / file.name for file in names)

    def check() -> None:
        found = files.contents(certificate_path)
        is_ours = partial(_is_our_certificate, certificate_path, certificate["format"])
        files.refuse(file for file in found if not is_ours(file))
        store.require_replaceable(torus_path)

    with files.whole(torus_path, certificate_path, check=check) as (new_torus, new_certificate):
        store.write(torus, new_torus)
        new_certificate.write_text(_certificate_text(certificate), "utf-8")


def _certificate_text(record: object) -> str:
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def _is_our_certificate(path: Path, kind: str, file: Path) -> bool:
    """Return whether a file is a certificate of this kind at this path, as kamcore writes one."""
    if file == path and file.is_file() and not file.is_symlink():
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            record = json.loads(text := file.read_text("utf-8"))
            return record["format"] == kind and text == _certificate_text(record)
    return False
