"""Refine a torus as far as its proof needs, and prove it."""

import json
import logging
import os
from dataclasses import dataclass
from math import ceil, inf, log10
from pathlib import Path
from typing import Any

from kamcore import parallel
from kamcore.checks.check_settings import CheckSettings
from kamcore.checks.norms import measure_norms
from kamcore.checks.verdicts import check_constants
from kamcore.errors import InputError, NoTorus
from kamcore.memory import memory_limit
from kamcore.proof import search
from kamcore.proof.candidate import Unproved
from kamcore.proof.certificate import refusal
from kamcore.proof.diophantine import CertifiedFrequency
from kamcore.proof.proof_settings import ProofSettings
from kamcore.proof.record import Certificate
from kamcore.solver.levels import levels
from kamcore.solver.refinement import memory_needed
from kamcore.solver.restart import Folder
from kamcore.stages.refining import Refinement, certify_frequency, refine
from kamcore.torus.torus import Torus

log = logging.getLogger(__name__)

FIRST_TARGET = 1e-20  # of the fastest frequency
SPARE = 6  # digits that enclosures lose against samples
YIELD = 0.75  # digits of margin for each digit of the error
ROUNDS = 4


@dataclass(frozen=True, repr=False)
class Proof:
    """What `kamcore.prove` returns. `proof["margin_digits"]` reads a key of the certificate."""

    torus: Torus  # as far as it was refined
    certificate: Certificate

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

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write torus.zarr and certificate.json, for `kamcore verify folder`."""
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        self.torus.save(folder / "torus.zarr")
        text = json.dumps(self.certificate.to_json(), indent=1, allow_nan=False)
        (folder / "certificate.json").write_text(text + "\n", "utf-8")

    def __getitem__(self, key: str) -> Any:
        return self.certificate.to_json()[key]

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return self.statement

    def __repr__(self) -> str:
        return f"Proof({self.reason!r})"


@parallel.threads()
def prove(torus: Torus) -> Proof:
    """Refine a torus as far as its proof needs, and prove that an invariant one lies next to it.

    A proof that fails is returned too: `holds` is false, and `reason` says what would help.
    """
    if not isinstance(torus, Torus):
        raise InputError(f"Give a torus from find_torus or load, not a {type(torus).__name__}.")
    frequency = certify_frequency(torus)
    torus, _, certificate = refine_and_prove(torus, frequency, memory=memory_limit())
    return Proof(torus, certificate)


def prove_as_given(
    torus: Torus, proof: ProofSettings | None = None, memory: float = inf
) -> Certificate:
    """The certificate of the torus at the error that it has."""
    settings = proof or ProofSettings()
    return Certificate.from_json(search.prove(torus, lambda: _guide(torus, settings), memory))


def refine_and_prove(
    torus: Torus,
    frequency: CertifiedFrequency,
    proof: ProofSettings | None = None,
    history: Refinement | None = None,
    memory: float = inf,
    restart: Folder = None,
) -> tuple[Torus, Refinement, Certificate]:
    """The torus at the error that its proof needs, its levels after `history`, and the verdict."""
    proof, history = proof or ProofSettings(), history or Refinement(levels=[])
    target = min(torus.error, FIRST_TARGET * torus.speed)
    try:
        for last in [False] * (ROUNDS - 1) + [True]:
            if (needed := memory_needed(torus, target)) > memory:
                raise Unproved(
                    f"it needs an error of about {target:.0e} and {needed / 1e9:.1f} GB of memory"
                )
            for level in levels(target):
                if level < torus.error or (level == target and torus.frequency != frequency.exact):
                    torus, history = refine(torus, frequency, level, history, memory, restart)
            margin = _guide(torus, proof)[0]["margin_digits"] - SPARE
            if margin > 0 or last:
                certificate = prove_as_given(torus, proof, memory)
                if certificate.holds or certificate.margin_digits is None:
                    break
                margin = certificate.margin_digits
            target = 10.0 ** -ceil(-log10(torus.error) + (1 - margin) / YIELD)
    except (Unproved, NoTorus) as failure:
        certificate = Certificate.from_json(refusal(torus, str(failure).rstrip(".")))
    return torus, history, certificate


def _guide(torus: Torus, settings: ProofSettings) -> tuple[dict, list[dict]]:
    """The floating-point verdict, and the records of its strip and of the narrower ones."""
    norms = measure_norms(torus)
    check = CheckSettings(verdicts=("strip",), rho=settings.rho)
    verdict = check_constants(norms, check).to_json()["strip"]
    if verdict is None or verdict["margin_digits"] is None:
        strip = "every strip" if settings.rho == "auto" else f"the strip rho = {settings.rho:g}"
        raise Unproved(f"on {strip} the torus meets a singularity or its error is far too large")
    strips = [
        {**next(record for record in norms.strips if record.rho >= rung["rho"]).to_json(), **rung}
        for rung in reversed(verdict["ladder"])
        if rung["rho"] <= verdict["rho"] and rung["margin_digits"] is not None
    ]
    return verdict, strips
