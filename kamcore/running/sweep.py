"""The table of a sweep: one row for each member, with its torus or the reason why it has none."""

import csv
import re
from pathlib import Path
from typing import Any

from kamcore.running import layout
from kamcore.running.jobs import read_json
from kamcore.running.layout import Step
from kamcore.running.schema import Experiment

RECORDS = ("refinement", "decay", "certificate", "verdicts")
VERDICTS = ("as_published", "strip", "proof")
COLUMNS = ("member", "value", "outcome", "error", "grid", "strip_width", *VERDICTS, "reason")


def needed(steps: list[Step], member: Experiment) -> list[Step]:
    """Those of a member's steps that its row takes."""
    idle = {"cross_check", "repeat_paper", *["check_constants"] * (not member.check.verdicts)}
    last = [step for step in steps if step.rule not in {*idle, "measure_norms"}]
    return list({step.key: step for end in last for step in end.lineage}.values())


def files(steps: list[Step]) -> dict[str, str]:
    """The records that a member's row is made from."""
    paths = {Path(name).stem: path for name, path in layout.files(steps).items()}
    return {stem: paths[stem] for stem in RECORDS if stem in paths}


def rows(members: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    return [_row(name, **member) for name, member in members.items()]


def tabulate_sweep(
    parameter: str, members: dict[str, dict[str, Any]], output: dict[str, Path]
) -> dict[str, Any]:
    """Write the CSV table, and return its rows."""
    table = rows(members)
    with output["table"].open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_cell(parameter if name == "value" else name) for name in COLUMNS)
        writer.writerows([_cell(row[name]) for name in COLUMNS] for row in table)
    return {"parameter": parameter, "rows": table}


def _row(name: str, value: str, files: dict[str, str]) -> dict[str, Any]:
    records = {stem: read_json(Path(path)) for stem, path in files.items()}
    failures = [record["no_torus"] for record in records.values() if "no_torus" in record]
    row = dict.fromkeys(COLUMNS) | {"member": name, "value": value}
    row["reason"] = failures[0]["reason"] if failures else None
    if "no_torus" in records["refinement"]:
        return row | {"outcome": failures[0]["kind"]}
    level = records["refinement"]["levels"][-1]
    verdicts = records.get("verdicts", {}) | {"proof": records.get("certificate")}
    return row | {
        "outcome": "torus",
        "error": level["error"],
        "grid": " x ".join(map(str, level["grid"])),
        "strip_width": records["decay"].get("strip_width"),
        **{verdict: (verdicts.get(verdict) or {}).get("holds") for verdict in VERDICTS},
    }


def _cell(value: Any) -> str:
    """One line of text that a spreadsheet will not take for a formula, wherever it splits it."""
    text = "" if value is None else " ".join(str(value).split())
    if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", text):
        return text
    return re.sub(r'(^|[;,] ?)(?="*[-=+@])', r"\1'", text)
