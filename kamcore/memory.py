"""How much memory there is to work in."""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


def memory_limit(given: int | None = None) -> int:
    """The bytes that a job may use: those given, else what the machine or its container has."""
    return given or min([psutil.virtual_memory().total, *cgroup_limits()])


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits on this process's control group and on those above it, in cgroup v2 and v1."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # not Linux
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if not controllers:
            mount, file = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, file = root / "sys/fs/cgroup" / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):  # a container may show only the last, as its own
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((mount / folder / file).read_text())


def release() -> None:
    """Give freed memory back to the system. glibc would keep that of many small arrays, where the
    large ones that follow cannot use it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
