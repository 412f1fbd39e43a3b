"""The keys of the config, and their validation.

`python -m kamcore.config.schema` prints their JSON schema.
"""

import difflib
import json
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from math import prod
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from kamcore.config.merging import SOURCES, Tree, stability_section
from kamcore.errors import InputError
from kamcore.sources import durations
from kamcore.sources.setting_types import ConfigSection, as_text
from kamcore.sources.system_settings import MeasuredSettings, SystemSettings

MAX_MEMBERS = 10_000
MOST_WITHIN = 1e-3
# pydantic names the branch of a union in the path of an error, and messages leave these names out.
_UNION_BRANCHES = re.compile(r"((?<=\.system)|(?<=^system))\.[a-z]+|\.\w+Settings")

Settings = TypeVar("Settings", bound=BaseModel)
Bound = Annotated[Decimal, Field(gt=-1e100, lt=1e100)]


class DocumentedSection(ConfigSection):
    """A section of the config whose attribute docstrings describe its keys in the JSON schema."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class Axis(DocumentedSection):
    """One setting and the values that it takes: a list, or a range with both ends included."""

    parameter: str = ""
    """The setting's dotted path in the experiment, such as system.parameters.epsilon."""
    values: list[str] | None = Field(None, min_length=1, max_length=MAX_MEMBERS)
    start: Bound | None = None
    stop: Bound | None = None
    step: Bound | None = Field(None, gt=1e-100)
    unit: str = ""
    """The unit of the values, such as d or Mjup."""

    @property
    def count(self) -> int:
        if self.start is None or self.stop is None or self.step is None:
            return len(self.values or [])
        return int((self.stop - self.start) / self.step) + 1 if self.stop >= self.start else 0

    @property
    def points(self) -> list[str]:
        """The values, as text. Those of a range are exact decimals."""
        if self.start is None or self.step is None:
            return self.values or []
        return [f"{self.start + i * self.step:f}" for i in range(self.count)]

    def check(self) -> None:
        if not self.parameter:
            raise ValueError("give a `parameter` and its values, or a `table` and its `columns`")
        if [self.start, self.stop, self.step].count(None) != (3 if self.values else 0):
            raise ValueError("give either `values`, or `start`, `stop` and `step`")
        if not 1 <= self.count <= MAX_MEMBERS:
            raise ValueError(f"the range must rise and have at most {MAX_MEMBERS:,} values")


class ColumnSettings(DocumentedSection):
    """The column of a table that gives a setting."""

    column: str
    unit: str | None = None
    """Replaces the unit that the file gives, if any."""


def _by_name(column: Any) -> Any:
    return {"column": column} if isinstance(column, str) else column


NamedColumn = Annotated[
    ColumnSettings, BeforeValidator(_by_name, json_schema_input_type=ColumnSettings | str)
]


class Sweep(Axis):
    """The values of one setting, every pair of those of two, or the rows of a table."""

    against: Axis | None = None
    """A second setting and its values, for a map."""
    table: str | None = None
    """A file with a row for each member."""
    columns: dict[str, NamedColumn] = {}
    """For the dotted path of each setting that the table gives, its column."""
    per_job: int | None = Field(None, ge=1)
    """How many members one job computes. By default they are shared among the cores or nodes."""

    @property
    def axes(self) -> list[Axis]:
        return [] if self.table else [self, self.against] if self.against else [self]

    @property
    def settings(self) -> list[str]:
        """The dotted paths of the settings that vary."""
        return list(self.columns) or [axis.parameter for axis in self.axes]

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if bool(self.table) != bool(self.columns):
            raise ValueError("give `table` and `columns` together")
        if self.table and any(getattr(self, key) for key in (*Axis.model_fields, "against")):
            raise ValueError("a sweep over a `table` takes its values and units from `columns`")
        for setting, source in self.columns.items():
            if source.column.startswith("system.") and not setting.startswith("system."):
                raise ValueError(f"the setting comes first, as in {source.column}: {setting}")
        for axis in self.axes:
            axis.check()
        if len(set(self.settings)) < len(self.settings):
            raise ValueError("`against` needs another parameter")
        if (count := prod(axis.count for axis in self.axes)) > MAX_MEMBERS:
            raise ValueError(
                f"these are {count:,} members, and a sweep has at most {MAX_MEMBERS:,}"
            )
        return self


class ProofSettings(BaseModel):
    """Settings of the rigorous proof. It chooses its grids and limbs itself."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    rho: Literal["auto"] | Annotated[float, Field(ge=0.001, le=1)] = Field(
        "auto",
        description="Half-width of the strip that the theorem is given; auto takes the best.",
    )


class StabilitySettings(DocumentedSection):
    """What the proof of stability is to show. It chooses everything else itself."""

    time: Annotated[str, as_text(durations.check)] = durations.DEFAULT
    """For how long, forwards and backwards, as in 5 Gyr or 1e8 orbits of the inner planet."""
    within: float = Field(0, ge=0, le=MOST_WITHIN)
    """The half-width of a box of states, relative to each orbit's size and speed."""


class CheckSettings(BaseModel):
    """Settings of the numerical check. Changing one reruns neither the torus nor its norms."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    verdicts: tuple[Literal["as_published", "strip"], ...] = Field(
        ("as_published", "strip"),
        description="The verdicts to give. `as_published` is null for a model without planets.",
    )
    rho: Literal["auto"] | Annotated[float, Field(ge=0.001, le=1)] = Field(
        "auto",
        description="Half-width of the strip for the `strip` verdict; auto takes the best.",
    )
    lemma_steps: int = Field(
        10, ge=0, le=20, description="Most steps of the Iterative Lemma for the `strip` verdict."
    )


def safe_name(name: str) -> str:
    """Return the name of an experiment, provided that it can name a folder."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise InputError(
            f"{name!r} cannot name a folder in results/. Use up to 64 letters, digits, "
            "'_', '.' or '-', and start with a letter or a digit"
        )
    return name


Name = Annotated[str, AfterValidator(safe_name)]


def _stability(value: Any) -> Any:
    return None if (section := stability_section(value)) == "false" else section


class Experiment(DocumentedSection):
    """A system, how precisely to compute its torus, and what to check."""

    extends: Name | None = None
    """Another experiment, whose settings are the defaults of this one."""
    system: SystemSettings = Field(default=None)  # type: ignore[assignment]
    """Where the parameters come from. The default is the system of the experiment `paper`."""
    tolerance: float = 1e-12
    """The largest invariance error to accept. If left out: what a proof needs, with `proof` on, and
    what is cheap, for more than two planets."""
    check: CheckSettings = CheckSettings()
    """The numerical check of the KAM theorem."""
    proof: ProofSettings | bool = False
    """Whether to run the rigorous proof: true, false, or its settings."""
    stability: Annotated[
        StabilitySettings | None,
        BeforeValidator(_stability, json_schema_input_type=StabilitySettings | bool | str | None),
    ] = None
    """Whether to prove that the system's state is stable: true, a time, or its settings."""
    sweep: Sweep | None = None
    """Repeat the experiment for each value of one or two settings, or each row of a table."""

    @model_validator(mode="before")
    @classmethod
    def _auto_is_not_given(cls, settings: Any) -> Any:
        """Drop `tolerance: auto`, which cancels the tolerance of an earlier file or of a parent."""
        if isinstance(settings, dict) and settings.get("tolerance") == "auto":
            return {key: value for key, value in settings.items() if key != "tolerance"}
        return settings

    @field_validator("tolerance")
    @classmethod
    def _in_range(cls, tolerance: float) -> float:
        if not 1e-75 <= tolerance <= 1e-3:
            raise ValueError("it must be between 1e-75 and 1e-3")
        return tolerance

    @field_validator("proof")
    @classmethod
    def _default_proof(cls, proof: ProofSettings | bool) -> ProofSettings | bool:
        return ProofSettings() if proof is True else proof

    @model_validator(mode="after")
    def _stability_has_a_state(self) -> Self:
        if self.stability and self.system and not isinstance(self.system, MeasuredSettings):
            raise ValueError(
                f"`stability` needs a state, and the source {self.system.source} has none. Give a "
                "`system` with orbits, such as `source: elements`, or set `stability: false`"
            )
        return self


class Config(DocumentedSection):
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


class UnknownKey(InputError):
    """A setting that does not exist, whatever its value."""


def validate(model: type[Settings], tree: Tree, *prefix: str) -> Settings:
    """Return the tree as a `model`, or raise an `InputError` that says what is wrong and where.

    `prefix` is the path of the tree within the config.
    """
    try:
        return model.model_validate(tree)
    except ValidationError as failure:
        schema = _schema(model)
        errors = failure.errors()
        # A misspelt key also makes a key go missing, and inherited errors are reported many times.
        errors = [error for error in errors if error["type"] == "extra_forbidden"] or errors
        lines: dict[tuple, str] = {}
        for error in errors:
            place = error["loc"]
            problem = error["msg"].removeprefix("Value error, ").rstrip(".")
            if error["type"] == "extra_forbidden":
                known = _allowed_keys(schema, place[:-1], schema["$defs"])
                problem = f"unknown key. {suggest(str(place[-1]), known)}"
            elif error["type"] == "union_tag_not_found":
                problem = f"`source` is missing. Add one of: {', '.join(SOURCES)}."
            elif isinstance(error["input"], str) and error["input"] not in problem:
                problem += f" (got {error['input'][:80]!r})."
            where = ".".join(map(str, (*prefix, *place)))
            where = _UNION_BRANCHES.sub("", where)
            lines.setdefault((place[2:] or place, problem), f"{where}: {problem}")
        kind = UnknownKey if errors[0]["type"] == "extra_forbidden" else InputError
        raise kind("\n".join(lines.values())) from None


@cache
def _schema(model: type[BaseModel]) -> Tree:
    return model.model_json_schema()


def _allowed_keys(node: Tree, path: Sequence[str | int], definitions: Tree) -> list[str]:
    """Return the keys that a JSON schema allows at the place of a pydantic error."""
    if "$ref" in node:
        return _allowed_keys(definitions[node["$ref"].split("/")[-1]], path, definitions)
    if path and path[0] in definitions:  # pydantic names the branch of a union
        return _allowed_keys(definitions[str(path[0])], path[1:], definitions)
    if path and "discriminator" in node:
        return _allowed_keys(
            {"$ref": node["discriminator"]["mapping"][path[0]]}, path[1:], definitions
        )
    if "anyOf" in node:
        return [key for branch in node["anyOf"] for key in _allowed_keys(branch, path, definitions)]
    properties = node.get("properties", {})
    if not path:
        return list(properties)
    child = properties.get(path[0]) or node.get("items") or node.get("additionalProperties")
    return _allowed_keys(child, path[1:], definitions) if isinstance(child, dict) else []


def suggest(word: str, known: list[str]) -> str:
    """Return a sentence with the known word that is nearest, or with all of them."""
    close = difflib.get_close_matches(word.lower(), known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are: {', '.join(known)}."


def json_schema() -> dict[str, Any]:
    """Return the schema of one file, in which any key may be inherited and any number quoted."""

    def loosen(node: dict[str, Any]) -> dict[str, Any]:
        if node.get("type") in ("number", "integer", "string"):
            node["type"] = ["number", "string"]
        dropped = ("required", "discriminator")
        return {key.replace("oneOf", "anyOf"): node[key] for key in node if key not in dropped}

    return json.loads(json.dumps(Config.model_json_schema()), object_hook=loosen)


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
