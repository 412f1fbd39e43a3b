"""How much memory there is to work in."""

from contextlib import suppress
from pathlib import Path

import psutil


def memory_limit(given: int | None = None) -> int:
    """The bytes that a job may use: those given, else what the machine or its container has."""
    if given:
        return given
    limit = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
