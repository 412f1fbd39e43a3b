"""results/NAME/: copies of the steps' files, and whether they still follow from the config.

The paths of these files say nothing of the settings, so each is judged by its content.
"""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kamcore.config.schema import Sweep
from kamcore.errors import InputError
from kamcore.pipeline.costs import tally_costs
from kamcore.pipeline.stage_files import json_text, read_json
from kamcore.pipeline.stages import FILES
from kamcore.pipeline.steps import Step, cache_key, last_writers, revision
from kamcore.running import ownership, sweep_table
from kamcore.running.paths import step_file
from kamcore.running.provenance import checksum, describe
from kamcore.running.sweep_members import Member
from kamcore.sources import durations

Provenance = dict[str, Any]

COPIES = sorted(name for name, file in FILES.items() if file.is_published)
REPORT = ["summary.json", "report.html", "figures"]
TABLE = ["sweep.json", "sweep.csv"]
NAMES = [*REPORT, *TABLE, *COPIES, "costs.json"]  # all that a run may have left in such a folder


@dataclass(frozen=True)
class ExperimentResult:
    folder: Path
    steps: list[Step]
    to_prove: dict[str, Any] | None  # the run that its summary suggests for a proof

    @cached_property
    def sources(self) -> dict[str, str]:
        """The path of the step's file behind each copy."""
        writers = last_writers(self.steps).items()
        return {file.name: step_file(step, file) for file, step in writers if file.is_published}

    @cached_property
    def provenance(self) -> Provenance:
        return _provenance("summarize", self.steps, self.to_prove)

    def current(self) -> set[str]:
        """Return the names of the files that exist and are up to date."""
        names = {*self.sources, "costs.json", *REPORT}
        # Where the steps' files have been deleted, the summary vouches for the copies.
        vouched = _has_key(self.folder / "summary.json", self.provenance)
        current = {name for name in names if vouched and (self.folder / name).exists()}
        for name, source in self.sources.items():
            if Path(source).exists():
                current.discard(name)
                if is_copy(self.folder / name, Path(source)):
                    current.add(name)
        if all(Path(source).exists() for source in self.sources.values()):
            current.discard("costs.json")
            costs = tally_costs(self.provenance["steps"]).to_json()
            if _record(self.folder / "costs.json") == costs:
                current.add("costs.json")
        return current if current == names else current - set(REPORT)


@dataclass(frozen=True)
class SweepResult:
    folder: Path
    sweep: Sweep
    members: list[Member]
    forced: list[Member]  # those to compute again, although they have a result

    @cached_property
    def waiting(self) -> set[str]:
        """The keys of the members to compute."""
        missing = (each for each in self.members if each.key and not each.file.exists())
        return {member.key for member in (*missing, *self.forced)}

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        return [member.to_row() for member in self.members]

    @property
    def requested(self) -> str | None:
        """The time for which stability is to be proved, if all members ask for the same."""
        steps = (step for member in self.members for step in member.steps)
        asked = (step.settings["stability"] for step in steps if "stability" in step.settings)
        times = {settings.get("time", durations.DEFAULT) for settings in asked}
        return times.pop() if len(times) == 1 else None

    @cached_property
    def provenance(self) -> Provenance:
        files = {table: checksum(table)} if (table := self.sweep.table) else {}
        content = self.sweep.settings, self.rows, list(files.values())
        return _provenance("tabulate_sweep", [], *content) | {"sha256": files}

    @property
    def summary_provenance(self) -> Provenance:
        key = cache_key(self.provenance["key"], revision("summarize_sweep"))
        return self.provenance | {"key": key}

    def current(self) -> set[str]:
        """Return the names of the files that exist and are up to date."""
        present = {name for name in (*TABLE, *REPORT) if (self.folder / name).exists()}
        if not present >= set(TABLE) or not _has_key(self.folder / "sweep.json", self.provenance):
            return set()
        if self.forced or self._has_newer_members():
            return set()
        summarized = _has_key(self.folder / "summary.json", self.summary_provenance)
        return present if summarized and present >= set(REPORT) else set(TABLE)

    def _has_newer_members(self) -> bool:
        """Compare the table with the members' files. If some are deleted, trust the table."""
        if self.waiting:
            return False
        rows = [row.to_json() for row in sweep_table.rows(self.rows)]
        return _record(self.folder / "sweep.json").get("rows") != rows


def outdated(result: ExperimentResult | SweepResult) -> list[Path]:
    """Return the paths that a run clears before its first job, whether or not anything is there."""
    current, forced = result.current(), result.forced if isinstance(result, SweepResult) else []
    paths = [result.folder / name for name in NAMES if name not in current]
    return paths + [member.file for member in forced]


def publish_all(files: Iterable[str], provenance: Provenance, folder: Path) -> dict[str, Any]:
    """Bring an experiment's copies of these files and its costs up to date. Return the costs."""
    sources = {path.name: path for path in map(Path, files)}
    current = [name for name, source in sources.items() if is_copy(folder / name, source)]
    paths = [folder / name for name in (*COPIES, *TABLE, "costs.json") if name not in current]
    costs = tally_costs(provenance["steps"]).to_json()
    with ownership.replacing(*paths) as (*copies, new_costs):
        for copy in copies:
            if copy.name in sources:
                publish(sources[copy.name], copy)
        new_costs.write_text(json_text(costs))
    return costs


def publish(source: Path, copy: Path) -> None:
    """Copy a step's file or store."""
    if source.is_dir():
        copy.mkdir()
        for child in source.glob("[!.]*"):  # shutil.copytree would hide the cause of a failure
            publish(child, copy / child.name)
    else:
        shutil.copyfile(source, copy)


def is_copy(copy: Path, source: Path) -> bool:
    if source.is_dir():  # a store's header has the checksum of all the rest
        copy, source = copy / "zarr.json", source / "zarr.json"
    return copy.is_file() and source.is_file() and copy.read_bytes() == source.read_bytes()


def _provenance(rule: str, steps: list[Step], *settings: Any) -> Provenance:
    return {
        "key": cache_key(revision(rule), [step.key for step in steps], *settings),
        "kamcore": version("kamcore"),
        "steps": [describe(step) for step in steps],
    }


def _has_key(path: Path, provenance: Provenance) -> bool:
    recorded = _record(path).get("provenance")
    return isinstance(recorded, dict) and recorded.get("key") == provenance["key"]


def _record(path: Path) -> dict[str, Any]:
    """Return a file's record, or an empty one if it is missing or damaged."""
    with suppress(InputError):
        return read_json(path)
    return {}
