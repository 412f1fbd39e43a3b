"""The summary of a sweep, and the sentences about it that the terminal and the page share."""

import re
from collections import Counter
from typing import Any

from kamcore.records import Record
from kamcore.reports.formatting import Fact, format_range
from kamcore.reports.summary import Range

FEW = 8  # Up to this many members, the terminal has a line for each.
QUANTITIES = {
    "a_au": ("Semi-major axis", " au"),
    "e": ("Eccentricity", ""),
    "separation_au": ("Separation", " au"),
    "mutual_inclination_degrees": ("Mutual inclination", "°"),
}


class Result(Record):
    """All that is kept of one member of a sweep."""

    outcome: str  # "torus", "nearby", or the kind of failure
    error: float | None = None
    grid: str | None = None
    agreement: float | None = None  # with an N-body run, for more than two planets
    strip_width: float | None = None
    as_published: bool | None = None
    strip: bool | None = None
    proof: bool | None = None
    stability: bool | None = None  # whether all of the requested time is proved
    proved_years: float | None = None  # None if the source has no units
    proved_orbits: float | None = None  # of the inner planet
    proved_time: str | None = None  # in words, if there is any
    reason: str | None = None
    warnings: list[str] = []
    bounds: dict[str, Range] = {}  # by the keys of `Findings`, as in "e.Saturn" or "separation_au"


class MemberRow(Result):
    member: str
    value: str  # `values`, joined by commas
    values: list[str] = []


class SweepSummary(Record):
    """The content of a sweep's sweep.json and summary.json: a row for each member, and totals."""

    parameter: str  # `parameters`, joined by commas
    parameters: list[str] = []
    table: str | None = None
    requested: str | None = None  # the time of `stability`, if all members ask for the same
    rows: list[MemberRow]

    @property
    def is_map(self) -> bool:
        return not self.table and len(self.parameters) == 2

    @property
    def tori(self) -> list[MemberRow]:
        return [row for row in self.rows if row.outcome == "torus"]

    @property
    def share(self) -> float:
        """The fraction of the members that have a torus."""
        return len(self.tori) / max(len(self.rows), 1)

    @property
    def stable_share(self) -> float | None:
        """The fraction of all members that are proved stable, if the sweep asks for that."""
        verdicts = [row.stability for row in self.rows]
        return None if set(verdicts) <= {None} else verdicts.count(True) / len(verdicts)

    @property
    def outcomes(self) -> dict[str, int]:
        """The number of members with each outcome: the tori first, then the commonest."""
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
        """The number of members with each warning. Warnings that differ only in their numbers are
        counted together, under the text of the first."""
        first: dict[str, str] = {}
        counts = Counter[str]()
        for row in self.rows:
            kinds = (first.setdefault(re.sub(r"-?\d[\d.,e+-]*", "", w), w) for w in row.warnings)
            counts.update(dict.fromkeys(kinds, 1))
        return dict(counts.most_common())

    def to_json(self) -> dict[str, Any]:
        totals = "share", "stable_share", "outcomes", "bounds", "warnings"
        return {key: getattr(self, key) for key in totals} | super().to_json()


def headlines(sweep: SweepSummary) -> list[str]:
    """Return how many members are proved stable, if that was tried, and how many have a torus."""
    if sweep.stable_share is None:
        return [_tori_headline(sweep)]
    whole = sum(bool(row.stability) for row in sweep.rows)
    short = sum(bool(row.proved_time) for row in sweep.rows) - whole
    stable = (
        f"Proved stable for {sweep.requested or 'the requested time'}: {whole:,} of the "
        f"{len(sweep.rows):,} {'samples' if sweep.table else 'members'} "
        f"({_percent(sweep.stable_share)}){f', and {short:,} for a shorter time' * bool(short)}."
    )
    return [stable, _tori_headline(sweep)]


def _tori_headline(sweep: SweepSummary) -> str:
    found = f"A torus was computed for {len(sweep.tori):,} of the {len(sweep.rows):,}"
    if sweep.table:
        return f"{found} samples in {sweep.table} ({_percent(sweep.share)})."
    if sweep.is_map:
        return f"{found} pairs of {' and '.join(sweep.parameters)}."
    return f"{found} values of {sweep.parameter}."


def member_outcomes(sweep: SweepSummary) -> list[Fact]:
    """Return the outcome of each member if there are few, and otherwise only the counts."""
    if len(sweep.rows) <= FEW and not sweep.table:
        return [(row.value, _outcome(row) + _stability(row)) for row in sweep.rows]
    return outcome_counts(sweep)


def outcome_counts(sweep: SweepSummary) -> list[Fact]:
    total = len(sweep.rows)
    counts = [f"{kind} {n:,} ({_percent(n / total)})" for kind, n in sweep.outcomes.items()]
    return [("Outcomes", ", ".join(counts))]


def first_errors(sweep: SweepSummary) -> list[Fact]:
    """Return the first member that had bad input and the first that raised an exception."""
    first = {row.outcome: row for row in reversed(sweep.rows)}
    rows = [first[kind] for kind in ("input", "error") if kind in first]
    return [(row.member, f"{row.outcome}: {(row.reason or '')[:300]}") for row in rows]


def ranges(sweep: SweepSummary) -> list[Fact]:
    """Return the range of each quantity over all the members that have a torus."""
    facts = [
        (bound_label(name), format_range(*ends) + bound_unit(name))
        for name, ends in sweep.bounds.items()
    ]
    if widths := [row.strip_width for row in sweep.tori if row.strip_width]:
        facts.append(("Strip width", f"{min(widths):.2g} to {max(widths):.2g}"))
    return facts


def warning_lines(sweep: SweepSummary, most: int) -> list[str]:
    total = len(sweep.rows)
    lines = [f"For {n:,} of {total:,} members: {text}" for text, n in sweep.warnings.items()]
    if len(lines) > most:
        lines[most:] = [f"sweep.csv has {len(lines) - most:,} more."]
    return lines


def bound_label(bound: str) -> str:
    quantity, _, planet = bound.partition(".")
    return QUANTITIES[quantity][0] + (f" of {planet}" if planet else "")


def bound_unit(bound: str) -> str:
    return QUANTITIES[bound.partition(".")[0]][1]


def _outcome(row: MemberRow) -> str:
    if row.outcome == "nearby":
        return "a torus near the state, but not through it (nearby)"
    if row.outcome == "torus":
        return f"torus, invariance error {row.error:.1e}"
    return f"no torus found ({row.outcome})"


def _stability(row: MemberRow) -> str:
    if row.proved_time:
        return f"; proved stable for {'' if row.stability else 'only '}{row.proved_time}"
    return "; stability not proved" if row.stability is False and row.grid else ""


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%" if not 0.001 < share < 0.999 else f"{share:.1%}"
