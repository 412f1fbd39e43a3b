"""What `kamcore run` shows in place of Snakemake's log: a line for each stage, and short errors."""

import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any

from snakemake.logging import logger

from kamcore.pipeline.stages import STAGES
from kamcore.running import messages

TITLES = {name: stage.title for name, stage in STAGES.items()} | {
    "compute_slabs": "Computing a large residual, some slabs at a time",
    "publish": "Copying a record",
    "publish_torus": "Copying the torus",
    "publish_stability": "Copying the certificate of stability and its torus",
    "tally_costs": "Adding up the costs",
    "compute_members": "Computing the members of the sweep",
    "tabulate_sweep": "Tabulating the sweep",
    "summarize": "Writing the report",
    "summarize_sweep": "Writing the report",
}
CLEAR_LINE = "\033[1G\033[K"
BAR_WIDTH = 20


class ProgressDisplay:
    """A display of Snakemake's events. On a terminal, its last line has a progress bar."""

    def __init__(self, brief: bool) -> None:
        self.is_executing = False
        self._brief = brief
        self._start = time.monotonic()
        self._total = self._done = 0
        self._shown: set[str] = set()
        self._is_at_slabs = False
        self._running: dict[int, Path] = {}  # the log of each job
        self._failed: list[Any] = []
        self._errors: list[str] = []
        self._is_live = brief and sys.stderr.isatty() and os.getenv("TERM") != "dumb"
        self._lock = threading.Lock()

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Let `follow` choose what Snakemake prints. Its log file still gets everything."""
        logger.addFilter(self._attach)
        try:
            yield
        finally:
            logger.removeFilter(self._attach)
            self._remove_bar()

    def follow(self, record: Any) -> bool:
        """Take in a record, and say whether Snakemake should still print it."""
        event = getattr(record, "event", None)
        self.is_executing |= event == "workflow_started"
        if not self._brief:
            return True
        if event == "run_info" and hasattr(record, "stats"):
            self._total = record.stats["total"]
        elif event == "job_info" and record.log:
            self._begin(record)
        elif event == "job_finished":
            self._done += 1
            self._running.pop(record.job_id, None)
        elif event == "job_error":
            self._running.pop(record.jobid, None)
            self._failed.append(record)
        elif record.levelno >= logging.ERROR:
            self._errors.append(record.getMessage())
        elif record.levelno == logging.WARNING:
            self._print(record.getMessage())
        else:  # an option such as --report has its own output
            return not self.is_executing and not record.getMessage().startswith("Assuming")
        return False

    def failure(self) -> str:
        """Return the errors of the jobs, or else Snakemake's own."""
        return "\n".join(dict.fromkeys([*map(self._explain, self._failed)] or self._errors))

    def _attach(self, record: logging.LogRecord) -> bool:
        """Snakemake makes its handlers anew as it starts, so look for them at each record."""
        for handler in logger.handlers:
            if getattr(handler, "stream", None) in (sys.stdout, sys.stderr):
                handler.addFilter(self.follow)  # a filter is added only once
        return True

    def _remove_bar(self) -> None:
        if self._is_live and self._shown:
            self._is_live = False
            with self._lock:
                print(CLEAR_LINE, end="", file=sys.stderr, flush=True)

    def _explain(self, record: Any) -> str:
        logs = [Path(log) for log in record.log if Path(log).is_file()]
        if message := logs and messages.job_error(logs[0]):
            return message
        if record.rule_msg:  # from a cluster, which has refused or stopped the job
            fate = f"failed. {record.rule_msg.strip()}"
        elif any("SIGKILL" in error or "status 137" in error for error in self._errors):
            fate = "was killed, perhaps for lack of memory. Set `memory` to what is free."
        else:
            fate = "failed. Add --verbose for Snakemake's own log."
        return "\n".join([f"Error: {record.rule_name} {fate}", *(f"Log: {log}" for log in logs)])

    def _begin(self, record: Any) -> None:
        self._running[record.jobid] = Path(record.log[0])
        level = dict(record.wildcards).get("key", "").partition("_")[0]
        line = f"{TITLES.get(record.rule_name, 'Running').format(level)} ({record.rule_name})"
        if self._is_live and not self._shown:
            threading.Thread(target=self._animate, daemon=True).start()
        # A line is shown once for all the jobs of a sweep, but again when a stage goes on after
        # its slabs.
        is_slabs = record.rule_name == "compute_slabs"
        if line not in self._shown or is_slabs != self._is_at_slabs:
            self._shown.add(line)
            self._print(f"{self._clock()}  {line}")
        self._is_at_slabs = is_slabs

    def _animate(self) -> None:
        while True:
            filled = BAR_WIDTH * self._done // max(self._total, 1)
            bar = f"[{'#' * filled:.<{BAR_WIDTH}}] {self._done}/{self._total}"
            line = f"{self._clock()}  {bar}  {self._latest_message()}"
            with self._lock:
                if not self._is_live:
                    return
                width = shutil.get_terminal_size().columns
                print(CLEAR_LINE, line[: width - 1], sep="", end="", file=sys.stderr, flush=True)
            time.sleep(0.5)

    def _latest_message(self) -> str:
        return next(filter(None, map(messages.job_progress, list(self._running.values()))), "")

    def _clock(self) -> str:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        return f"{minutes:3}:{seconds:02}"

    def _print(self, line: str) -> None:
        with self._lock:
            print(CLEAR_LINE * self._is_live, line, sep="", file=sys.stderr, flush=True)


def hide_tracebacks() -> None:
    """Keep Snakemake from showing a traceback for a failure that is not a bug.

    Those are a full disk, a folder that it may not write to, each line that its log loses, and
    Ctrl-C while it plans the jobs.
    """
    logging.raiseExceptions = False
    logger.addFilter(_explain_os_error)
    sys.excepthook = _ignore_ctrl_c


def _explain_os_error(record: logging.LogRecord) -> bool:
    """Reword a record with which Snakemake reports the OSError that it is handling."""
    error = sys.exception()
    if error and "Failed to create output directory" in str(error):
        error = error.__context__
    if isinstance(error, OSError) and getattr(record, "event", None) == "error":
        record.msg, record.args = f"{messages.ERROR}{messages.explanation(error)}", ()
    return True


def _ignore_ctrl_c(kind: type[BaseException], error: Any, trace: TracebackType | None) -> None:
    if kind is not KeyboardInterrupt:
        sys.__excepthook__(kind, error, trace)
