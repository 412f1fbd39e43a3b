"""What the rules look up. An experiment is planned, and its files read, once it is asked for."""

from functools import cache, cached_property
from pathlib import Path
from typing import Any

from kamcore.errors import InputError
from kamcore.reports.advice import proof_run
from kamcore.running import jobs, layout, reading, sweep
from kamcore.running.layout import Step
from kamcore.running.results import ExperimentResult, SweepResult
from kamcore.running.schema import Config


class Plan:
    def __init__(self, config: Config, shipped: Config) -> None:
        self.sweeps = {name: each.sweep for name, each in config.experiments.items() if each.sweep}
        self.experiments = {
            name: each for name, each in config.experiments.items() if not each.sweep
        }
        self.results: dict[str, ExperimentResult | SweepResult] = {}  # those asked for
        self._config, self._shipped = config, shipped
        self._checksum = cache(jobs.checksum)
        self._steps: dict[str, list[Step]] = {}
        self._by_key: dict[str, Step] = {}

    def result(self, name: str) -> ExperimentResult | SweepResult:
        if name not in self.results:
            folder = Path("results", name)
            if name in self.sweeps:
                values = reading.member_values(name, self._config.experiments[name])
                steps = {
                    member: sweep.needed(self._steps_of(member), self.experiments[member])
                    for member in values
                }
                self.results[name] = SweepResult(folder, self.sweeps[name].parameter, values, steps)
            else:
                run = proof_run(name, self._config.experiments, self._shipped.experiments)
                to_prove = run.to_json() if run else None
                self.results[name] = ExperimentResult(folder, self._steps_of(name), to_prove)
        return self.results[name]

    def step(self, system: str, key: str) -> Step:
        """A cluster's job is given only these two, with no experiment's name."""
        if key not in self._by_key:
            self.users(system, key)
        if key not in self._by_key:
            raise InputError(f"The config or an input file has changed: no step has the key {key}.")
        return self._by_key[key]

    def users(self, system: str, key: str) -> list[str]:
        """The names of the experiments that share a step."""
        names = self._by_system.get(system, [])
        return [name for name in names if any(step.key == key for step in self._steps_of(name))]

    def facts(self, step: Step) -> dict[str, Any]:
        """What a job is told about its step (execution.py)."""
        return {
            "users": self.users(step.system, step.key),
            "detail": step.detail,
            "sha256": step.checksums,
            "lineage": [earlier.to_json() for earlier in step.lineage],
        }

    def _steps_of(self, name: str) -> list[Step]:
        if name not in self._steps:
            self._steps[name] = layout.steps(self.experiments[name], self._checksum)
            self._by_key |= {step.key: step for step in self._steps[name]}
        return self._steps[name]

    @cached_property
    def _by_system(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name, experiment in self.experiments.items():
            names.setdefault(layout.system_key(experiment), []).append(name)
        return names
