"""The steps of an experiment. A step is a stage with its settings and the steps that it reads.

A step's key is a hash of all that its results depend on: its settings, the content of the user's
files or the traced Hamiltonian, the revision of its stage, and the keys of the steps that it reads.
Two steps with one key therefore have the same results, and experiments can share them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from kamcore.config.schema import Experiment
from kamcore.files import digest
from kamcore.pipeline.stage_files import StageFile, read_json
from kamcore.pipeline.stages import STAGES, Stage

Checksums = dict[str, str | None]  # the SHA-256 of each input file, or None if it cannot be read

REVISIONS = read_json(Path(__file__).parents[1] / "running/revisions.json")


@dataclass(frozen=True, eq=False)
class Step:
    stage: Stage
    settings: dict[str, Any]  # as JSON values
    inputs: dict[str, tuple["Step", StageFile]]  # by the name of the function's parameter
    checksums: Checksums  # empty unless this step reads the system
    system: str  # a hash of the system's settings, which gathers its steps in one folder

    @cached_property
    def key(self) -> str:
        earlier = [step.key for step in self.sources]
        # The folders are left out, because the path of a module moves with the installation.
        files = [(Path(file).name, content) for file, content in self.checksums.items()]
        key = cache_key(self.stage.name, revision(self.stage.name), self.settings, files, earlier)
        return f"{self.detail}_{key}" if self.detail else key

    @property
    def detail(self) -> str:
        """The target error, by which a reader tells the levels of refinement apart."""
        return str(self.settings.get("target", ""))

    @property
    def title(self) -> str:
        return self.stage.title.format(self.detail)

    @property
    def sources(self) -> list["Step"]:
        """The steps whose files this one reads."""
        return list(dict.fromkeys(step for step, _ in self.inputs.values()))

    @cached_property
    def lineage(self) -> list["Step"]:
        """All the steps that lead to this one, and then itself, in an order in which they run."""
        return [*dict.fromkeys(step for source in self.sources for step in source.lineage), self]


def plan_steps(experiment: Experiment, checksums: Checksums, in_sweep: bool = False) -> list[Step]:
    """Return the steps of an experiment or of a sweep's member, each after those that it reads."""
    steps, system = list[Step](), system_key(experiment)
    for stage in STAGES.values():
        if in_sweep and not stage.in_sweeps(experiment):
            continue
        for settings in stage.settings(experiment):
            values = {name: _as_json(value) for name, value in settings.items()}
            files = checksums if "system" in settings else {}
            steps.append(Step(stage, values, _inputs(stage, last_writers(steps)), files, system))
    return steps


def last_writers(steps: Iterable[Step]) -> dict[StageFile, Step]:
    """Return the last of these steps that writes each file."""
    return {file: step for step in steps for file in step.stage.outputs}


def system_key(experiment: Experiment) -> str:
    return cache_key(_as_json(experiment.system))


def revision(rule: str) -> int:
    """Return the number that a release raises when it changes what this rule writes.

    .ci/revisions.py keeps these numbers, and enters a new stage with the revision 1.
    """
    return REVISIONS[rule]["revision"] if rule in REVISIONS else 1


def cache_key(*content: Any) -> str:
    return digest(*content)[:12]


def _inputs(stage: Stage, writers: dict[StageFile, Step]) -> dict[str, tuple[Step, StageFile]]:
    inputs = {}
    for name, wanted in stage.inputs.items():
        choices = wanted if isinstance(wanted, tuple) else (wanted,)
        if written := [file for file in choices if file in writers]:
            inputs[name] = writers[written[0]], written[0]
    return inputs


def _as_json(value: Any) -> Any:
    """Leave the defaults out, so that a release which adds a setting changes no key."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    return value
