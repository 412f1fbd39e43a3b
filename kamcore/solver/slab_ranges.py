"""Split a long residual among several jobs, and cache costly arrays between the runs of a job.

A long pass over the slabs of a residual is cut into ranges of slabs. The job that needs the pass
writes a job request and ends. Each range is then one `compute_slabs` job, and when all are done,
the first job runs again and reads their results. Every file is labelled with a hash of all that it
depends on, so the result for another torus, grid or program cannot be mistaken for it.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from kamcore import files
from kamcore.errors import InputError
from kamcore.job_requests import JobRequest, Postponed
from kamcore.solver.residual import Residual
from kamcore.torus import store
from kamcore.torus.torus import Torus

BATCH = 8  # The widest vectors compute this many slabs together, so a range is a multiple of it.
LARGEST_SHARE = 10**9  # The result of a range should take no more bytes than this.
WORTH_KEEPING = 5  # Arrays are cached if they took more seconds than this to compute.

Arrays = tuple[np.ndarray, ...]
Pass = Callable[..., Arrays]  # It takes a Residual, a range of its slabs, and keyword settings.


@dataclass(frozen=True)
class Sharing:
    """Where jobs exchange their results, and how long a job for a range of slabs should take.

    With no folder, everything is computed in this process and nothing is cached.
    """

    folder: Path | None = None
    seconds: float = np.inf  # of one core, for each range
    context: str = ""  # what the results depend on beyond their own inputs, such as the code

    def about(self, fingerprint: str, *inputs: Any) -> "Sharing":
        """Return a copy whose results also depend on a torus's fingerprint and on these inputs."""
        return replace(self, context=self._key(fingerprint, *inputs))

    def kept(self, compute: Callable[[], Arrays], *inputs: Any) -> Arrays:
        """Return the arrays that an earlier job computed from these inputs, or compute them."""
        if not self.folder:
            return compute()
        key, start = self._key(*inputs), time.monotonic()
        path = self.folder / "kept" / f"{key[:16]}.npz"
        if (arrays := _read(path, key)) is None:
            arrays = compute()
            if time.monotonic() - start > WORTH_KEEPING:
                _write(path, key, arrays)
        return arrays

    def over_slabs(
        self, function: Pass, residual: Residual, slab_bytes: int = 0, **settings: Any
    ) -> list[Arrays]:
        """Return the function's results on consecutive ranges that hold each slab once.

        `slab_bytes` is about the size of the result for one slab. Raise Postponed if other jobs
        have yet to compute some of the ranges.
        """
        slabs, jobs = residual.slabs, max(1, ceil(residual.seconds / self.seconds))
        size = BATCH * ceil(len(slabs) / BATCH / jobs)
        if not self.folder or size >= len(slabs):
            return [function(residual, slabs, **settings)]
        size = min(size, BATCH * max(1, int(LARGEST_SHARE / (BATCH * slab_bytes + 1))))
        key = self._pass_key(function, residual, settings)
        request = JobRequest(
            name=key[:16],
            function=function.__name__,
            settings=settings,
            grid=residual.grid,
            limbs=residual.limbs,
            ranges=[(start, min(start + size, len(slabs))) for start in slabs[::size]],
            peak_bytes=residual.peak_bytes(size) + size * slab_bytes,
            seconds=residual.seconds * size / len(slabs),
        )
        paths = request.files(self.folder)
        if request.is_open(self.folder):
            self._submit(request, residual.torus)
            raise Postponed(f"{len(slabs)} slabs are left to {len(paths)} jobs")
        ranges = zip(paths, request.ranges, strict=True)
        return [_read_range(path, key, start, stop) for path, (start, stop) in ranges]

    def fill(
        self, function: Pass, residual: Residual, settings: dict[str, Any], slabs: range, path: Path
    ) -> None:
        """Compute one range of slabs, and label its file with the hash of what was computed."""
        key = self._pass_key(function, residual, settings)
        _write(path, f"{key} {slabs.start} {slabs.stop}", function(residual, slabs, **settings))

    def _submit(self, request: JobRequest, torus: Torus) -> None:
        """Write the request with its torus. A job has one at a time, so delete any earlier one."""
        assert self.folder
        JobRequest.withdraw(self.folder)
        path = request.torus(self.folder)
        files.remove(*(other for other in path.parents[1].glob("[!.]*") if other != path.parent))
        with files.whole(path) as (new,):
            store.write(torus, new)
        request.write(self.folder)

    def _pass_key(self, function: Pass, residual: Residual, settings: dict[str, Any]) -> str:
        torus = store.fingerprint(residual.torus)
        return self._key(torus, function.__name__, residual.description, settings)

    def _key(self, *inputs: Any) -> str:
        return files.digest(self.context, *inputs)


ALONE = Sharing()


def _read_range(path: Path, key: str, start: int, stop: int) -> Arrays:
    if (arrays := _read(path, f"{key} {start} {stop}")) is None:
        files.remove(path)
        raise InputError(
            f"{path} was damaged, or held other slabs or those of another torus or program. It has "
            "been deleted: run the same command again. All jobs need the same version of kamcore."
        )
    return arrays


def _read(path: Path, label: str) -> Arrays | None:
    """Return the arrays, or None if the file is missing, damaged, or has another label."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            if archive.zip.testzip():  # numpy tests a checksum only if it reads to the end.
                return None
            found, count = archive["label"].item(), archive["count"].item()
            return tuple(archive[f"arr_{i}"] for i in range(count)) if found == label else None
    except MemoryError:
        raise
    except Exception:  # A damaged archive can fail in many ways.
        return None


def _write(path: Path, label: str, arrays: Arrays) -> None:
    with files.whole(path) as (new,), new.open("wb") as file:
        np.savez(file, *arrays, label=label, count=len(arrays))
