"""Threads for kernels that release the GIL.

Work is cut into pieces that do not depend on the number of threads, so the results do not depend on
it either.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from kamcore import deadline, memory

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Threads(threading.local):
    """The thread pool of one calling thread. Callers in different threads do not share a pool."""

    pool = ThreadPoolExecutor(1)
    workers = 0  # the number of threads besides the caller
    is_working = False


_local = _Threads()
_lock = threading.Lock()
_limits: list[threadpool_limits] = []  # one for each call of `threads` that has yet to end


def set_threads(count: int) -> None:
    """Use `count` threads from now on, for the work of the calling thread. The default is one."""
    _local.pool, _local.workers = ThreadPoolExecutor(max(1, count - 1)), count - 1


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(count: int | None = None) -> Iterator[None]:
    """Use `count` threads in kamcore, by default one for each core, and one in BLAS and OpenMP.

    Those libraries split their sums among their threads, so their rounding would depend on the
    number of cores. This context manager is also a decorator: `@parallel.threads()`.
    """
    import_module("scipy.linalg")  # Its own BLAS must be loaded before it can be limited.
    before = _local.workers + 1
    set_threads(count or available_cores())
    with _lock:
        _limits.append(threadpool_limits(1))
    try:
        yield
    finally:
        # The limit on BLAS applies to the whole process. Only the oldest entry holds the user's own
        # limit, so it is restored last, whichever thread ends first.
        with _lock:
            _limits.pop().restore_original_limits()
        set_threads(before)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return [function(item) for item in items], computed in parallel.

    The threads take their items from one queue, because a future for each item would spend longer
    waiting for the GIL than many items take. A nested call runs in its own thread only, because
    work that waited for a busy thread would keep its arrays in memory.
    """
    deadline.check()
    memory.check()
    queue = deque(enumerate(items))
    if len(queue) < 2 or _local.is_working:
        return [function(item) for _, item in queue]
    results: list[Any] = [None] * len(queue)

    def work() -> None:
        _local.is_working = True
        try:
            while True:
                try:
                    i, item = queue.popleft()
                except IndexError:
                    return
                results[i] = function(item)
                deadline.check()
                memory.check()
        finally:
            _local.is_working = False
            queue.clear()  # After a failure, the other threads stop too.

    workers = [_local.pool.submit(work) for _ in range(min(_local.workers, len(queue) - 1))]
    try:
        work()
    finally:
        for worker in workers:
            if not worker.cancel():
                worker.result()
    return results


def pieces(length: int, size: int) -> list[slice]:
    """Cut range(length) into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def largest(array: np.ndarray) -> float:
    """Return the largest absolute value in an array, or NaN if it contains one."""
    flat = array.reshape(-1)
    return float(
        np.max(each(lambda piece: abs(flat[piece]).max(), pieces(flat.size, 1 << 17)), initial=0)
    )


def claimed(array: np.ndarray) -> np.ndarray:
    """Return a newly allocated array, after each thread has touched its own part of the pages.

    Otherwise threads that first write to the same huge page would wait for one another. Touching a
    page writes a zero to it, so the array must be empty or zero.
    """
    data = array.reshape(-1).view(np.uint8)
    each(lambda piece: data[piece][::4096].fill(0), pieces(data.size, 1 << 23))
    return array
