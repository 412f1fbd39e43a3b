"""Invariant (KAM) tori of planetary systems. The names below are the whole public API."""

from typing import TYPE_CHECKING, Any

from kamcore.errors import InputError, KamcoreError, NoTorus

if TYPE_CHECKING:
    from kamcore.torus.store import load
    from kamcore.torus.torus import Torus

__all__ = ["InputError", "KamcoreError", "NoTorus", "Torus", "load"]


def __getattr__(name: str) -> Any:
    """Import the numerics on first use, so that reading a config does not wait for numba."""
    if name in __all__:
        from kamcore.torus import store

        return getattr(store, name)
    raise AttributeError(f"module 'kamcore' has no attribute {name!r}")
