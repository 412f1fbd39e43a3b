"""The memory that is available to a job, and a check that it keeps to that."""

import ctypes
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import psutil

from kamcore.errors import NoTorus

OVERDRAFT = 1.05  # Work is stopped when it holds this multiple of its limit.
OWN_MEMORY = 400_000_000  # Of what a process holds already, the libraries take at most this much.
CHECK_SECONDS = 0.02  # between two measurements of the memory


@dataclass
class _Budget:
    limit: float
    others: int  # the bytes that the process holds for other work
    next_check: float = 0


_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)


def memory_limit(given: int | None = None) -> int:
    """Return the bytes that a job may use: `given`, or else those of the machine or container."""
    return given or min([psutil.virtual_memory().total, *cgroup_limits()])


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's cgroup (v1 or v2) and of those above it."""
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
        for folder in (group, *group.parents):  # A container may show its own group as the root.
            with suppress(OSError, ValueError):  # The file is absent, or says "max".
                yield int((mount / folder / file).read_text())


@contextmanager
def held_to(limit: float) -> Iterator[None]:
    """Make `check` raise NoTorus, in this thread, once the work holds more than `limit` bytes.

    This stops work whose forecast was too low, as it may be for an unusually wide spectrum.
    """
    release()
    token = _budget.set(_Budget(limit, max(0, _resident() - OWN_MEMORY)))
    try:
        yield
    finally:
        _budget.reset(token)


def check() -> None:
    if not (budget := _budget.get()) or time.monotonic() < budget.next_check:
        return
    budget.next_check, most = time.monotonic() + CHECK_SECONDS, OVERDRAFT * budget.limit
    if _resident() - budget.others > most:
        release()
        if _resident() - budget.others > most:
            raise NoTorus(f"It needs more than {budget.limit / 1e9:.1f} GB of memory.", "memory")


def _resident() -> int:
    return psutil.Process().memory_info().rss


def release() -> None:
    """Give freed memory back to the system.

    Otherwise glibc keeps the memory of many small arrays, where later large ones cannot use it.
    """
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
