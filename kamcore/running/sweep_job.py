"""The job that computes members of a sweep. Whatever ends one of them, the others go on."""

import logging
import multiprocessing
import sys
from collections import Counter
from contextlib import suppress
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from typing import Any

from kamcore import files, parallel
from kamcore.config.loading import read_experiment
from kamcore.config.schema import Experiment
from kamcore.config.stability import stability_refusal
from kamcore.errors import KamcoreError
from kamcore.pipeline import stages
from kamcore.pipeline.runner import Outputs, Runner
from kamcore.pipeline.stage_files import write_json
from kamcore.pipeline.steps import Checksums, last_writers, plan_steps
from kamcore.records import Record
from kamcore.reports.summary import Range
from kamcore.reports.sweep_summary import Result
from kamcore.running import job, messages, paths, provenance
from kamcore.sources.assembly import read_system
from kamcore.sources.system_settings import MeasuredSettings

log = logging.getLogger(__name__)

TRIES = 2  # a process may die of what earlier members left in its memory, or with the whole run
NEARBY = "The torus passes near the system's state, not through it."


class MemberTask(Record):
    name: str
    key: str
    settings: dict[str, Any]
    checksums: Checksums

    @property
    def file(self) -> Path:
        return paths.member_file(self.key)

    @property
    def folder(self) -> Path:
        """The folder of the member's lock and restart points, until it has its file."""
        return self.file.with_suffix("")


def compute_members(tasks: list[MemberTask], memory: int, threads: int) -> None:
    """Compute the members in a child process, which is replaced if a member kills it."""
    logging.getLogger("kamcore").setLevel(logging.WARNING)  # a line for a member, not for a step
    log.setLevel(logging.INFO)
    context, deaths = multiprocessing.get_context("fork"), Counter[str]()
    failures = context.SimpleQueue()
    while waiting := _waiting(tasks):
        worker = context.Process(target=_work, args=(waiting, memory, threads, failures))
        worker.start()
        worker.join()
        if not failures.empty():
            raise failures.get()
        for task in _waiting(waiting)[:1]:  # the member at which the process died
            deaths[task.key] += 1
            if deaths[task.key] == TRIES:
                result = Result(outcome="error", reason=_cause_of_death(worker.exitcode or 0))
                write_json(result.to_json(), task.file)
                files.remove(task.folder)
                log.info("%s: its process died", task.name)


def compute_member(
    member: Experiment, checksums: Checksums, runner: Runner, restart: Path
) -> Result:
    """Run a member's steps, and return its row. A failed step stops only those that need it.

    The runner keeps the steps that this member shares with the one before, as in a sweep of the
    tolerance.
    """
    if refusal := stability_refusal(member):
        return Result(outcome="input", reason=refusal)
    steps, failures = plan_steps(member, checksums, in_sweep=True), []
    runner.keep_only(steps)
    for step in steps:
        if all(map(runner.has_run, step.sources)):
            try:
                runner.run(step, restart)
            except (Exception, SystemExit) as error:
                failures.append(_failed(error))
    outputs = runner.outputs(steps)
    try:
        has_torus = runner.has_run(last_writers(steps)[stages.TORUS])
        result = _with_torus(outputs, failures) if has_torus else failures[0]
        result = _with_stability(result, outputs) if member.stability else result
    except Exception as error:
        result = _failed(error)
    return result.model_copy(update={"warnings": _warnings(member, outputs)})


def _waiting(tasks: list[MemberTask]) -> list[MemberTask]:
    return [task for task in tasks if not task.file.exists()]


def _work(tasks: list[MemberTask], memory: int, threads: int, failures: SimpleQueue) -> None:
    parallel.set_threads(threads)
    runner = Runner(memory)
    try:
        for number, task in enumerate(tasks, 1):
            task.folder.mkdir(parents=True, exist_ok=True)
            with job.exclusive(task.folder / ".lock"):  # another job may have the same member
                if not task.file.exists():
                    member = read_experiment(task.settings)
                    result = compute_member(member, task.checksums, runner, task.folder)
                    provenance.require_unchanged(task.checksums, member.system)
                    write_json(result.to_json(), task.file)
                    log.info("%s: %s (%d of %d)", task.name, result.outcome, number, len(tasks))
            files.remove(task.folder)
    except Exception as failure:  # of the whole job, such as a full disk
        failures.put(KamcoreError(messages.explanation(failure)))
        sys.exit(1)


def _cause_of_death(status: int) -> str:
    if status == -9:
        return "Its process was killed, perhaps for lack of memory. Set `memory` to what is free."
    return f"Its process ended with {'signal' if status < 0 else 'status'} {abs(status)}."


def _failed(error: BaseException) -> Result:
    """Return the row of a member that ended in this error. A full disk ends the job instead."""
    if files.is_full_disk(error) or files.is_full_disk(error.__cause__):
        raise error
    if isinstance(error, KamcoreError):
        return Result(outcome=getattr(error, "kind", "input"), reason=str(error))
    if isinstance(error, MemoryError):
        return Result(outcome="memory", reason=messages.OUT_OF_MEMORY)
    log.warning("The next member met an unexpected exception", exc_info=error)
    return Result(outcome="error", reason=f"Unexpected {type(error).__name__}: {error}"[:500])


def _warnings(member: Experiment, outputs: Outputs) -> list[str]:
    """Return the source's warnings, also if the system was refused: they may explain why."""
    if stages.PARAMETERS in outputs:
        return outputs[stages.PARAMETERS].warnings
    if isinstance(member.system, MeasuredSettings):
        with suppress(Exception):
            return list(read_system(member.system).warnings)
    return []


def _with_torus(outputs: Outputs, failures: list[Result]) -> Result:
    """Return the row of a member that has a torus. Some of its checks may have failed."""
    torus, is_nearby = outputs[stages.TORUS], outputs[stages.CONTINUATION].steered is False
    checks = outputs.get(stages.VERDICTS)
    verdicts = {name: getattr(checks, name, None) for name in ("as_published", "strip")}
    verdicts["proof"] = outputs.get(stages.CERTIFICATE)
    reasons = [NEARBY] * is_nearby + [failure.reason or "" for failure in failures]
    return Result(
        outcome="nearby" if is_nearby else "torus",
        error=torus.error,
        grid=f"{len(torus.modes)} modes" if torus.is_sparse else " x ".join(map(str, torus.grid)),
        agreement=torus.agreement.difference if torus.agreement else None,
        strip_width=outputs[stages.DECAY].strip_width if stages.DECAY in outputs else None,
        **{name: verdict.holds for name, verdict in verdicts.items() if verdict is not None},
        reason=" ".join(reasons) or None,
        bounds=_bounds(outputs) if torus.model.is_planetary else {},
    )


def _with_stability(result: Result, outputs: Outputs) -> Result:
    """Add the proved time to a member's row. If it falls short, add the reason too."""
    from kamcore.reports.summarizing import summarize_stability  # slow to import, as it also draws

    row: dict[str, Any] = {"stability": False, "proved_orbits": 0.0}
    if stages.STABILITY in outputs:
        proof = summarize_stability(outputs[stages.STABILITY])
        reasons = result.reason, proof.limit if proof.time else proof.reason
        row = {
            "stability": proof.holds,
            "proved_years": proof.years,
            "proved_orbits": proof.orbits,
            "proved_time": proof.time_text if proof.time else None,
            "reason": " ".join(filter(None, reasons)) or None,
        }
    return result.model_copy(update=row)


def _bounds(outputs: Outputs) -> dict[str, Range]:
    from kamcore.reports.summarizing import findings  # slow to import, as it also draws

    found = findings(outputs[stages.TORUS], outputs[stages.PARAMETERS])
    bounds: dict[str, Range] = {}
    for planet in found.planets:
        bounds |= {f"a_au.{planet.name}": planet.a_au, f"e.{planet.name}": planet.e}
    bounds["separation_au"] = found.separation_au
    if found.inclined:
        bounds["mutual_inclination_degrees"] = found.mutual_inclination_degrees
    return bounds
