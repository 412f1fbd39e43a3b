"""The `sweep` of an experiment: the values of one or two settings, or the rows of a table."""

from decimal import Decimal
from math import prod
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from kamcore.sources.fields import Section

MAX_MEMBERS = 10_000

Bound = Annotated[Decimal, Field(gt=-1e100, lt=1e100)]


class Documented(Section):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Axis(Documented):
    """One setting and the values that it takes: a list, or a range with both ends included."""

    parameter: str = ""
    """The setting's dotted path in the experiment, such as system.parameters.epsilon."""
    values: list[str] | None = Field(None, min_length=1, max_length=MAX_MEMBERS)
    start: Bound | None = None
    stop: Bound | None = None
    step: Bound | None = Field(None, gt=1e-100)
    unit: str = ""
    """Of the values, such as d or Mjup."""

    @property
    def count(self) -> int:
        if self.start is None or self.stop is None or self.step is None:
            return len(self.values or [])
        return int((self.stop - self.start) / self.step) + 1 if self.stop >= self.start else 0

    @property
    def points(self) -> list[str]:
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


class ColumnSettings(Documented):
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
        """The dotted paths of all that varies."""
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
