"""sweep.json and a sweep's summary.json: a row for each member, and what they add up to."""

import re
from collections import Counter
from typing import Any

from kamcore.records import Record
from kamcore.reports.summary import Range


class Result(Record):
    """All that is kept of one member."""

    outcome: str  # "torus", "nearby", or the kind of failure
    error: float | None = None
    grid: str | None = None
    strip_width: float | None = None
    as_published: bool | None = None
    strip: bool | None = None
    proof: bool | None = None
    reason: str | None = None
    warnings: list[str] = []
    bounds: dict[str, Range] = {}  # by the keys of `Findings`, as in "e.Saturn" or "separation_au"


class MemberRow(Result):
    member: str
    value: str  # the values in one text
    values: list[str] = []


class SweepSummary(Record):
    """Version 0.1.0 wrote only the keys without a default."""

    parameter: str  # the parameters in one text
    parameters: list[str] = []
    table: str | None = None
    rows: list[MemberRow]

    @property
    def is_map(self) -> bool:
        return not self.table and len(self.parameters) == 2

    @property
    def tori(self) -> list[MemberRow]:
        return [row for row in self.rows if row.outcome == "torus"]

    @property
    def share(self) -> float:
        return len(self.tori) / max(len(self.rows), 1)

    @property
    def outcomes(self) -> dict[str, int]:
        """How many members have each: the tori first, then the commonest."""
        return {"torus": 0} | dict(Counter(row.outcome for row in self.rows).most_common())

    @property
    def bounds(self) -> dict[str, Range]:
        """The least and the greatest value of each quantity on any of the tori."""
        overall: dict[str, Range] = {}
        for row in self.tori:
            for name, (low, high) in row.bounds.items():
                least, greatest = overall.get(name, (low, high))
                overall[name] = min(least, low), max(greatest, high)
        return overall

    @property
    def warnings(self) -> dict[str, int]:
        """How many members have each warning. The first stands for those with other numbers."""
        first: dict[str, str] = {}
        counts = Counter[str]()
        for row in self.rows:
            kinds = (first.setdefault(re.sub(r"-?\d[\d.,e+-]*", "", w), w) for w in row.warnings)
            counts.update(dict.fromkeys(kinds, 1))
        return dict(counts.most_common())

    def to_json(self) -> dict[str, Any]:
        totals = {key: getattr(self, key) for key in ("share", "outcomes", "bounds", "warnings")}
        return totals | super().to_json()
