"""Compile with numba once per installation, and never load a stale kernel."""

import hashlib
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import njit

PACKAGE = Path(__file__).parents[1]
# The files whose code or constants are compiled into the kernels of other files.
SHARED = "arithmetic/simd", "arithmetic/limbs", "arithmetic/balls", "tapes/in_balls", "tapes/tape"

# For functions that compiled kernels call. They are kept on disk as a part of those.
helper = njit(nogil=True, error_model="numpy")
inline = njit(nogil=True, error_model="numpy", forceinline=True)


def compiled(function: Any, variant: object = "") -> Any:
    """The kernel of a function that is called with one signature per `variant`.

    numba's cache watches only the function's own file, and two processes that add signatures to one
    entry can mix up its files. So the entry is named after the variant and the shared sources.
    """
    copy = FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__name__}_{variant}_{_digest()}"
    return njit(cache=True, nogil=True, error_model="numpy")(copy)


@cache
def _digest() -> str:
    sources = ((PACKAGE / f"{name}.py").read_bytes() for name in SHARED)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]
