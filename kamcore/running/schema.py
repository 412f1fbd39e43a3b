"""The keys of the config. `python -m kamcore.running.schema` prints their JSON schema."""

import json
import re
from decimal import Decimal
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    ByteSize,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from kamcore.checks.check_settings import CheckSettings
from kamcore.errors import InputError
from kamcore.proof.proof_settings import ProofSettings
from kamcore.sources.system_settings import Section, SystemSettings

MAX_MEMBERS = 200


def safe_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise InputError(
            f"{name!r} cannot name a folder in results/. Use up to 64 letters, digits, "
            "'_', '.' or '-', and start with a letter or a digit"
        )
    return name


Name = Annotated[str, AfterValidator(safe_name)]
Bound = Annotated[Decimal, Field(gt=-1e100, lt=1e100)]


class Documented(Section):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Sweep(Documented):
    """One setting and the values that it takes: a list, or a range with both ends included."""

    parameter: str
    """The setting's dotted path in the experiment, such as system.parameters.epsilon."""
    values: list[str] | None = Field(None, min_length=1, max_length=MAX_MEMBERS)
    start: Bound | None = None
    stop: Bound | None = None
    step: Bound | None = Field(None, gt=1e-100)

    @model_validator(mode="after")
    def _list_or_range(self) -> Self:
        missing = [self.start, self.stop, self.step].count(None)
        if missing != (3 if self.values else 0):
            raise ValueError("give either `values`, or `start`, `stop` and `step`")
        if not 1 <= len(self.points) <= MAX_MEMBERS:
            raise ValueError(f"the range must rise and have at most {MAX_MEMBERS} values")
        return self

    @property
    def points(self) -> list[str]:
        if self.start is None or self.stop is None or self.step is None:
            return self.values or []
        points = (self.start + i * self.step for i in range(MAX_MEMBERS + 1))
        return [f"{point:f}" for point in points if point <= self.stop]


class Experiment(Documented):
    """A system, how precisely to compute its torus, and what to check."""

    extends: Name | None = None
    """Another experiment, whose settings are the defaults of this one."""
    system: SystemSettings = Field(default=None)  # type: ignore[assignment]
    """Where the parameters come from. The default is the system of the experiment `paper`."""
    tolerance: float = 1e-12
    """The largest invariance error to accept. Left out with `proof` on: what the proof needs."""
    check: CheckSettings = CheckSettings()
    """The numerical check of the KAM theorem."""
    proof: ProofSettings | bool = False
    """Whether to run the rigorous proof: true, false, or its settings."""
    sweep: Sweep | None = None
    """Repeat the experiment for each value of one setting."""

    @model_validator(mode="before")
    @classmethod
    def _auto_is_not_given(cls, settings: Any) -> Any:
        """`tolerance: auto` takes back the tolerance of an earlier file or of a parent."""
        if isinstance(settings, dict) and settings.get("tolerance") == "auto":
            return {key: value for key, value in settings.items() if key != "tolerance"}
        return settings

    @field_validator("tolerance")
    @classmethod
    def _in_reach(cls, tolerance: float) -> float:
        if not 1e-75 <= tolerance <= 1e-3:
            raise ValueError("it must be between 1e-75 and 1e-3")
        return tolerance

    @field_validator("proof")
    @classmethod
    def _default_proof(cls, proof: ProofSettings | bool) -> ProofSettings | bool:
        return ProofSettings() if proof is True else proof


class Config(Documented):
    """The config of the kamcore workflow."""

    run: list[Name] = ["paper"]
    """The experiments to run when no target is named."""
    memory: ByteSize | None = None
    """The most memory that one job may use, such as 8GB."""
    experiments: dict[Name, Experiment] = {}

    @field_validator("run", mode="before", json_schema_input_type=list[str] | str)
    @classmethod
    def _one_or_many(cls, run: Any) -> Any:
        return [run] if isinstance(run, str) else run

    @field_validator("memory")
    @classmethod
    def _has_unit(cls, memory: ByteSize | None) -> ByteSize | None:
        if memory is not None and memory < 10**6:
            raise ValueError("give at least 1MB, with the unit, as in 8GB")
        return memory


def json_schema() -> dict[str, Any]:
    """The schema of one file, in which any key may be inherited and any number quoted."""

    def loosen(node: dict[str, Any]) -> dict[str, Any]:
        if node.get("type") in ("number", "integer", "string"):
            node["type"] = ["number", "string"]
        dropped = ("required", "discriminator")
        return {key.replace("oneOf", "anyOf"): node[key] for key in node if key not in dropped}

    return json.loads(json.dumps(Config.model_json_schema()), object_hook=loosen)


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
