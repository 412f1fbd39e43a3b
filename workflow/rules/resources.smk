# The memory and the time that the jobs ask the scheduler for.

import math
import os
from contextlib import suppress
from pathlib import Path

from kamcore.errors import InputError, KamcoreError
from kamcore.job_requests import JobRequest
from kamcore.pipeline.stage_files import read_json

BASE_MB = 1000  # for the interpreter, the libraries and the compiler
SPARSE_BYTES = 6e9


def megabytes(estimate):
    """Return the `mem_mb` for so many bytes of arrays. A job that needs over MEMORY refuses."""
    needed = BASE_MB + math.ceil(1.25 * estimate / 1e6)
    return min(needed, MEMORY // 10**6) if MEMORY else needed


def allowed_mb(default):
    """Return the `mem_mb` of a job whose need is not known beforehand."""
    return min(MEMORY // 10**6, RUN.mem_mb or MEMORY) if MEMORY else default


def mb_for_copies(least, copies):
    """Return the `mem_mb` function of a job that holds about so many float64 copies of its torus."""

    def resource(wildcards, input):
        coefficients = 0
        with suppress(InputError, LookupError, TypeError):  # the torus has yet to be computed
            header = read_json(Path(input.get("torus") or "", "modes/zarr.json"))
            coefficients = math.prod(header["shape"])
        return max(least, megabytes(copies * 8 * coefficients))

    return resource


def estimated_mb(estimate):
    """Return a `mem_mb` function that loads the torus. Snakemake asks again when a job is ready."""

    def resource(wildcards, input):
        if RUN.is_scheduling and os.path.exists(f"{input.torus}/zarr.json"):
            from kamcore.torus.torus import load

            with suppress(KamcoreError):  # the job will meet the same error, and report it
                return megabytes(estimate(load(input.torus), wildcards))
        return BASE_MB

    return resource


def refinement_bytes(torus, wildcards):
    from kamcore.solver.refinement import memory_needed

    settings = step(wildcards).settings
    if torus.is_sparse:  # Its lattices are not known beforehand.
        is_idle = settings["is_default"] and torus.model.is_planetary
        return 0 if is_idle else MEMORY or SPARSE_BYTES
    return memory_needed(torus, settings["target"])


def proof_bytes(torus, wildcards):
    from kamcore.proof.tuning.enclosure_search import memory_needed

    return 0 if torus.is_sparse else memory_needed(torus)  # A sparse torus is refused.


def slabs_mb(wildcards):
    request = JobRequest.found_in(Path(wildcards.restart))
    return megabytes(request.peak_bytes if request else 0)


def slabs_minutes(wildcards):
    """Allow three times the estimate, for a slow processor."""
    request = JobRequest.found_in(Path(wildcards.restart))
    return 10 + int(request.seconds / 20 if request else 0)
