"""The keys of the config. `python -m kamcore.running.schema` prints their JSON schema."""

import json
import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    ByteSize,
    Field,
    field_validator,
    model_validator,
)

from kamcore.checks.check_settings import CheckSettings
from kamcore.errors import InputError
from kamcore.proof.proof_settings import ProofSettings
from kamcore.running.sweep_settings import Documented, Sweep
from kamcore.sources.system_settings import SystemSettings


def safe_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise InputError(
            f"{name!r} cannot name a folder in results/. Use up to 64 letters, digits, "
            "'_', '.' or '-', and start with a letter or a digit"
        )
    return name


Name = Annotated[str, AfterValidator(safe_name)]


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
    """Repeat the experiment for each value of one or two settings, or each row of a table."""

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
    job_minutes: float = Field(default=5, gt=0)
    """A pass over a grid that would take one core longer is cut into jobs of about this length."""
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
