"""`kamcore verify`: find the certificates and their tori, check them, and print the verdicts."""

import os
from functools import partial
from pathlib import Path

from kamcore import files
from kamcore.errors import InputError
from kamcore.memory import memory_limit
from kamcore.pipeline.stage_files import read_json
from kamcore.pipeline.stages import CERTIFICATE, STABILITY, STABILITY_TORUS, TORUS
from kamcore.proof import certificate as kam
from kamcore.proof.stability import certificate as stability
from kamcore.proof.tuning.search import search_afresh
from kamcore.reports.formatting import printable
from kamcore.torus import store
from kamcore.torus.torus import Torus, load


def verify_all(path: Path, torus: Path | None) -> bool:
    """Check one certificate, or all those of a folder, and return whether each of them holds."""
    with files.settled(path if path.is_dir() else path.parent):  # No proof is saved meanwhile.
        claims = {file: read_json(file) for file in _certificates(path)}
        if torus and len(claims) > 1:
            raise InputError(f"{path} has two certificates. Name the one that is for {torus}.")
        beside = {file: _torus_beside(file, claims[file]) for file in claims if not torus}
    verdicts: list[bool] = []
    for file, claim in claims.items():
        if len(claims) > 1:
            print("\n" * bool(verdicts) + f"{file.name}, on its own:")
        check = partial(kam.verify, search=search_afresh)
        verdict = (stability.verify if _is_stability(claim) else check)(
            claim, load(torus) if torus else beside[file], memory_limit()
        )
        text = f"{'Verified' if verdict['holds'] else 'Not verified'}: {verdict['reason']}"
        if statement := verdict.get("statement"):
            text += f"\n\n{statement}"
        print(*map(printable, text.split("\n")), sep="\n", flush=True)
        verdicts.append(verdict["holds"])
    return all(verdicts)


def _certificates(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    names = STABILITY.name, CERTIFICATE.name
    if not (found := [path / name for name in names if os.path.lexists(path / name)]):
        raise InputError(
            f"{path} has no {CERTIFICATE.name} or {STABILITY.name}. A run writes them if its "
            "experiment has `proof: true` or `stability`."
        )
    return found


def _is_stability(claim: kam.Json) -> bool:
    return claim.get("format") == stability.FORMAT


def _torus_beside(file: Path, claim: kam.Json) -> Torus:
    name = (STABILITY_TORUS if _is_stability(claim) else TORUS).name
    return store.read_as(Torus, file.with_name(name))[0]
