"""`kamcore.prove`: refine a torus as far as its proof needs, and prove it."""

from typing import Any

from kamcore.memory import memory_limit
from kamcore.proof import search
from kamcore.proof.proof_settings import ProofSettings
from kamcore.torus.torus import Torus


def prove(torus: Torus) -> dict[str, Any]:
    """The certificate of the torus as it is."""
    return search.prove(torus, ProofSettings(), memory_limit())
