"""What the rules look up. An experiment is planned, and its files read, once it is asked for."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, cast

from kamcore.config import loading
from kamcore.config.members import Experiments
from kamcore.config.schema import Config
from kamcore.config.stability import stability_refusal
from kamcore.errors import InputError
from kamcore.pipeline.stages import STABILITY, STAGES, Stage
from kamcore.pipeline.steps import Step, system_key
from kamcore.reports.answer import proof_run
from kamcore.running import paths, provenance
from kamcore.running.results import ExperimentResult, SweepResult
from kamcore.running.sweep_members import Member, batch_count


class Plan:
    def __init__(self, config: Config, shipped: Config, is_forced: Callable[[str], bool]) -> None:
        """`is_forced` tells whether --forcerun names a rule that can make a file."""
        self.experiments = cast(Experiments, config.experiments)
        self.sweeps = self.experiments.sweeps
        self.non_sweeps = [name for name in self.experiments if name not in self.sweeps]
        self.results: dict[str, ExperimentResult | SweepResult] = {}  # those asked for so far
        self._shipped, self._is_forced = shipped.experiments, is_forced
        self._checksum = cache(provenance.checksum)
        self._steps: dict[str, list[Step]] = {}  # by the name of the experiment
        self._by_key: dict[str, Step] = {}
        self._members: dict[str, Member] = {}

    def result(self, name: str) -> ExperimentResult | SweepResult:
        if name not in self.results:
            plan = self._sweep if name in self.sweeps else self._experiment
            self.results[name] = plan(name, Path("results", name))
        return self.results[name]

    def step(self, system: str, key: str) -> Step:
        """Find a step by its wildcards, which are all that a job on a cluster is given."""
        if key not in self._by_key and not self.experiments_with(system, key):
            self._find_member(system, key)
        if key not in self._by_key:
            raise InputError(f"The config or an input file has changed: no step has the key {key}.")
        return self._by_key[key]

    def experiments_with(self, system: str, key: str) -> list[str]:
        """Return the names of the experiments that share a step."""
        names = dict.fromkeys([*self._by_system.get(system, []), *self._steps])
        return [name for name in names if any(step.key == key for step in self._steps_of(name))]

    def job_params(self, step: Step) -> dict[str, Any]:
        """Return what a job is told about its step.

        These are plain values, because a job unpacks them before it may import numpy.
        """
        return provenance.describe(step) | {
            "experiments": self.experiments_with(step.system, step.key),
            "detail": step.detail,
            "lineage": [provenance.describe(earlier) for earlier in step.lineage],
        }

    def is_stage_forced(self, stage: Stage) -> bool:
        """Return whether --forcerun names this stage, or another whose work it includes."""
        any_folder = paths.rule_folder(stage.name, "0" * 12, "0" * 12)
        if self._is_forced(f"{any_folder}/{stage.outputs[0].name}"):
            return True
        return stage.includes is not None and self.is_stage_forced(STAGES[stage.includes])

    def waiting_batches(self, sweep: str, slots: int) -> list[str]:
        """Return the outputs of the jobs that compute what a sweep lacks, `slots` at a time."""
        result = cast(SweepResult, self.result(sweep))
        has_stability = any("prove_stability" in member.rules for member in result.members)
        parts = batch_count(len(result.waiting), slots, result.sweep.per_job, has_stability)
        return [
            paths.BATCH_DONE.format(sweep=sweep, part=part, parts=parts)
            for part in range(1, parts + 1)
            if any(member.key in result.waiting for member in self.batch(sweep, part, parts))
        ]

    def batch(self, sweep: str, part: int, parts: int) -> list[Member]:
        """Return the members of one job. A job on a cluster plans no others.

        The members are dealt out in turn, so that a slow region of a sweep is spread over the jobs.
        """
        names = self.sweeps[sweep].distinct[part - 1 :: parts]
        return [member for name in names if (member := self._member(name)).key]

    def _experiment(self, name: str, folder: Path) -> ExperimentResult:
        loading.require(name, self.experiments)
        run = proof_run(name, self.experiments, self._shipped)
        result = ExperimentResult(folder, self._steps_of(name), run.to_json() if run else None)
        is_new = (
            STABILITY.name in result.sources and not Path(result.sources[STABILITY.name]).exists()
        )
        if is_new and (refusal := stability_refusal(self.experiments[name])):
            raise InputError(f"{name}: {refusal}")
        return result

    def _sweep(self, name: str, folder: Path) -> SweepResult:
        members = [self._member(member) for member in self.sweeps[name].values]
        if not (valid := [member for member in members if member.key]):
            raise InputError(f"No member of {name} has valid settings. {members[0].refusal}")
        if not any(member.file.exists() or not member.stability_refusal for member in valid):
            raise InputError(f"{name}: {valid[0].stability_refusal}")
        forced = []
        if rules := {stage.name for stage in STAGES.values() if self.is_stage_forced(stage)}:
            forced = [member for member in valid if rules & member.rules]
        elif self._is_forced(paths.BATCH_DONE.format(sweep=name, part=1, parts=1)):
            forced = [member for member in valid if member.broke_down]
        return SweepResult(folder, self.sweeps[name].sweep, members, forced)

    def _member(self, name: str) -> Member:
        if name not in self._members:
            members = self.sweeps[name.partition("@")[0]]
            self._members[name] = Member.plan(name, members, self._checksum)
        return self._members[name]

    def _find_member(self, system: str, key: str) -> None:
        """Plan the member of a sweep that has this step, for `kamcore run NAME@2` on a cluster."""
        for members in self.sweeps.values():
            with suppress(InputError):  # a table that cannot be read
                for name in members.distinct:
                    if any(step.system == system for step in self._member(name).steps):
                        self._steps_of(name)
                    if key in self._by_key:
                        return

    def _steps_of(self, name: str) -> list[Step]:
        if name not in self._steps:
            self._steps[name] = provenance.current_steps(self.experiments[name], self._checksum)
            self._by_key |= {step.key: step for step in self._steps[name]}
        return self._steps[name]

    @cached_property
    def _by_system(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.non_sweeps:
            names.setdefault(system_key(self.experiments[name]), []).append(name)
        return names
