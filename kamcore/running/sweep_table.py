"""The table of a sweep: one row for each member, with its torus or the reason why it has none."""

import csv
import re
from pathlib import Path
from typing import Any

from kamcore.config.schema import Sweep
from kamcore.errors import InputError
from kamcore.pipeline.stage_files import read_record
from kamcore.reports.sweep_summary import MemberRow, Result, SweepSummary
from kamcore.running.paths import member_file

COLUMNS = ("outcome", "error", "grid", "strip_width", "as_published", "strip", "proof")
STABILITY_COLUMNS = ("stability", "proved_years", "proved_orbits")


def tabulate_sweep(
    sweep: Sweep,
    members: list[dict[str, Any]],
    output: dict[str, Path],
    requested: str | None = None,
) -> SweepSummary:
    """Write the CSV table, and return its rows with their totals."""
    summary = SweepSummary(
        parameter=", ".join(sweep.settings),
        parameters=sweep.settings,
        table=sweep.table,
        requested=requested,
        rows=rows(members),
    )
    many = ["agreement"] * any(row.agreement is not None for row in summary.rows)
    columns = [*COLUMNS, *many, *STABILITY_COLUMNS * (summary.stable_share is not None), "reason"]
    bounds = list(dict.fromkeys(name for row in summary.rows for name in row.bounds))
    bound_heads = [f"{end} {name}" for name in bounds for end in ("least", "greatest")]
    with output["table"].open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, ["member", *sweep.settings, *columns, "warnings", *bound_heads]))
        for row in summary.rows:
            found = [getattr(row, name) for name in columns]
            ends = [end for name in bounds for end in row.bounds.get(name, (None, None))]
            cells = [row.member, *row.values, *found, " ".join(row.warnings), *ends]
            writer.writerow(map(_cell, cells))
    return summary


def rows(members: list[dict[str, Any]]) -> list[MemberRow]:
    return [_row(**member) for member in members]


def _row(name: str, values: list[str], key: str, refusal: str) -> MemberRow:
    if key and not member_file(key).exists():  # a cluster's job has read other settings
        raise InputError(f"{name} changed during the run. Run the same command again.")
    refused = Result(outcome="input", reason=refusal)
    found = read_record(Result, member_file(key)) if key else refused
    return MemberRow(member=name, value=", ".join(values), values=values, **dict(found))


def _cell(value: Any) -> str:
    """Return one line that a spreadsheet will not take for a formula, wherever it splits it."""
    text = "" if value is None else " ".join(str(value).split())
    if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", text):
        return text
    return re.sub(r'(^|[;,] ?)(?="*[-=+@])', r"\1'", text)
