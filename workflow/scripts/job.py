"""How a script runs its stage. Import this first: it must come before numpy."""

import inspect
import os
import platform
import signal
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, get_args

import kamcore
from kamcore import parallel
from kamcore.errors import KamcoreError
from kamcore.memory import memory_limit
from kamcore.records import Record
from kamcore.running import jobs

# BLAS splits its sums by thread, so more than one would make results depend on the core count.
for library in ("OMP", "OPENBLAS", "GOTO", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
# Ctrl-C ends a job at once, even inside a kernel. It has nothing to save: it is safe to kill.
signal.signal(signal.SIGINT, signal.SIG_DFL)


def run(snakemake: Any, stage: Callable[..., Any]) -> None:
    """Call `stage` with the rule's named inputs and its params, and write what it returns.

    A .json input arrives as the record that the stage declares, and a .zarr input as a torus.
    Outputs are returned likewise, in the rule's order.
    A stage may also ask for `output` (the paths by name, to write them itself),
    `restart` (a folder that outlives the job) and `memory` (its limit in bytes).
    """
    log, outputs = Path(snakemake.log[0]), [Path(path) for path in snakemake.output]
    users = snakemake.config["job"]["users"].get(str(log.parent.parent), [])
    label = " ".join([*users * (len(users) == 1), snakemake.rule])
    parallel.set_threads(snakemake.threads)
    with (
        jobs.reporting(label, log, snakemake.threads),
        jobs.alone(log.with_name(f".{log.stem}.lock")),
        jobs.whole(outputs) as partial,
    ):
        try:
            _call(snakemake, stage, partial)
        except KamcoreError as error:
            if not any("@" in name for name in users):  # no sweep is waiting for this job
                raise
            if not any(jobs.failure_in(Path(path)) for path in snakemake.input):
                jobs.log.info("No torus. %s", error)  # once, where it was found out
            for path in partial:
                jobs.remove(path)
                jobs.write_failure(error, path)


def _call(snakemake: Any, stage: Callable[..., Any], paths: list[Path]) -> None:
    temporary = dict(zip(snakemake.output, paths, strict=True))
    offered = {
        "output": {name: temporary[path] for name, path in snakemake.output.items()},
        "restart": jobs.restart_folder(Path(snakemake.log[0])),
        "memory": memory_limit(snakemake.config["job"]["memory"]),
    }
    wanted = inspect.signature(stage).parameters
    arguments = {name: value for name, value in offered.items() if name in wanted}
    inputs = {name: _read(Path(path), wanted.get(name)) for name, path in snakemake.input.items()}
    results = stage(**inputs, **dict(snakemake.params.items()), **arguments)
    if results is not None:
        results = results if isinstance(results, tuple) else (results,)
        for result, path in zip(results, paths, strict=False):
            _write(result, path, snakemake)


def _read(path: Path, parameter: inspect.Parameter | None) -> Any:
    jobs.refuse_failure(path)
    if path.suffix != ".json":
        return kamcore.load(path) if path.suffix == ".zarr" else path
    declared = parameter and parameter.annotation
    for kind in (declared, *get_args(declared)):
        if inspect.isclass(kind) and issubclass(kind, Record):
            return kind.from_json(jobs.read_json(path))
    return jobs.read_json(path)


def _write(result: Any, path: Path, snakemake: Any) -> None:
    result = result.to_json() if isinstance(result, Record) else result
    if isinstance(result, dict):
        return jobs.write_json(result, path)
    from kamcore.torus.store import save

    provenance = {
        "rule": snakemake.rule,
        "inputs": list(snakemake.input),
        "params": dict(snakemake.params.items()),
        "machine": platform.machine(),
        "libraries": {name: version(name) for name in ("numpy", "numba", "pyfftw")},
    }
    save(result, path, provenance)
