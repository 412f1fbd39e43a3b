"""Compile with numba once per installation, and never load a stale kernel."""

import atexit
import hashlib
import shutil
import tempfile
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import config, njit

PACKAGE = Path(__file__).parents[1]
# The files whose code or constants are compiled into the kernels of other files.
SHARED = [f"arithmetic/{name}" for name in ("simd", "limbs", "balls", "elementary")]
SHARED += ["tapes/in_balls", "tapes/tape"]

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
    build = njit(cache=True, nogil=True, error_model="numpy")
    try:
        return build(copy)
    except RuntimeError:  # numba can write neither beside the source nor in the home folder
        config.CACHE_DIR = _temporary_folder()  # type: ignore[attr-defined]
        return build(copy)


@cache
def _temporary_folder() -> str:
    """Private to this process, since numba runs whatever it finds in its cache."""
    folder = tempfile.mkdtemp(prefix="kamcore-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def _digest() -> str:
    sources = ((PACKAGE / f"{name}.py").read_bytes() for name in SHARED)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]
