"""The members of a sweep as work to do, and the number of jobs among which they are divided.

All that is kept of a member is one small file, named by a hash of the keys of its steps. A job
takes a batch of the members, and skips those that have their file. So the batches can change from
run to run, and nothing is computed twice.
"""

from dataclasses import dataclass, field
from math import ceil
from pathlib import Path
from typing import Any

from kamcore.config.members import Members
from kamcore.config.merging import Tree
from kamcore.config.schema import Experiment, validate
from kamcore.config.stability import stability_refusal
from kamcore.errors import InputError
from kamcore.pipeline.stage_files import read_json
from kamcore.pipeline.steps import Step, cache_key, revision
from kamcore.running.paths import member_file
from kamcore.running.provenance import Checksummer, current_steps

SMALLEST_BATCH = 5  # members, to repay the time that a job takes to start
LARGEST_BATCH = 200  # members, so that a job fits a cluster's time limit
LARGEST_STABILITY_BATCH = 25  # likewise, if each member has a proof of stability


@dataclass(frozen=True)
class Member:
    name: str
    values: tuple[str, ...]
    key: str = ""  # empty if its settings are refused
    refusal: str = ""
    settings: Tree = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)

    @classmethod
    def plan(cls, name: str, members: Members, checksum: Checksummer) -> "Member":
        try:
            settings = members.settings(name)
            steps = current_steps(validate(Experiment, settings), checksum, in_sweep=True)
        except InputError as error:
            return cls(name, members.values[name], refusal=" ".join(str(error).split()))
        key = cache_key(revision("compute_members"), [step.key for step in steps])
        return cls(name, members.values[name], key, settings=settings, steps=steps)

    @property
    def rules(self) -> set[str]:
        return {step.stage.name for step in self.steps}

    @property
    def file(self) -> Path:
        return member_file(self.key)

    @property
    def broke_down(self) -> bool:
        """Whether it ended in a way that says nothing about its system."""
        return self.file.exists() and read_json(self.file)["outcome"] in ("error", "memory")

    @property
    def stability_refusal(self) -> str:
        return stability_refusal(validate(Experiment, self.settings))

    def to_task(self) -> dict[str, Any]:
        """Return what `compute_members` is told, in plain values (see `Plan.job_params`)."""
        own = {key: getattr(self, key) for key in ("name", "key", "settings")}
        return own | {"checksums": self.steps[0].checksums}

    def to_row(self) -> dict[str, Any]:
        """Return what `tabulate_sweep` is told."""
        return {key: getattr(self, key) for key in ("name", "values", "key", "refusal")}


def batch_count(
    members: int, slots: int, per_job: int | None = None, has_stability: bool = False
) -> int:
    """Return the number of jobs for so many members, if `slots` jobs can run at once."""
    if per_job:
        return ceil(members / per_job)
    rounds = ceil(members / (slots * (LARGEST_STABILITY_BATCH if has_stability else LARGEST_BATCH)))
    return min(rounds * slots, ceil(members / SMALLEST_BATCH))
