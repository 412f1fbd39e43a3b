"""Invariant (KAM) tori of planetary systems. The names below are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kamcore.errors import InputError, KamcoreError, NoTorus

if TYPE_CHECKING:
    from kamcore.pipeline.find_torus import find_torus
    from kamcore.pipeline.proving import prove
    from kamcore.pipeline.stability import prove_stability
    from kamcore.torus.torus import Torus, load

__all__ = [
    "InputError",
    "KamcoreError",
    "NoTorus",
    "Torus",
    "find_torus",
    "load",
    "prove",
    "prove_stability",
]

_MODULES = {
    "Torus": "torus.torus",
    "find_torus": "pipeline.find_torus",
    "load": "torus.torus",
    "prove": "pipeline.proving",
    "prove_stability": "pipeline.stability",
}


def __getattr__(name: str) -> Any:
    """Import the numerics on first use, so that reading a config does not wait for numba."""
    if name in _MODULES:
        return getattr(import_module(f"kamcore.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'kamcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
