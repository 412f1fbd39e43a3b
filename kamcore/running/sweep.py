"""The table of a sweep: one row for each member, with its torus or the reason why it has none."""

import csv
import re
from pathlib import Path
from typing import Any

from kamcore.running import layout
from kamcore.running.jobs import read_json
from kamcore.running.schema import Experiment

VERDICTS = ("as_published", "strip", "proof")
COLUMNS = ("member", "value", "outcome", "error", "grid", "strip_width", *VERDICTS, "reason")


def files(member: Experiment) -> dict[str, str]:
    """The records that a member's row is made from."""
    wanted = ["refinement", "decay", "certificate", *["verdicts"] * bool(member.check.verdicts)]
    paths = {Path(name).stem: path for name, path in layout.stage_files(member).items()}
    return {stem: paths[stem] for stem in wanted if stem in paths}


def tabulate_sweep(
    parameter: str, members: dict[str, dict[str, Any]], output: dict[str, Path]
) -> dict[str, Any]:
    """Write the CSV table, and return its rows."""
    rows = [_row(name, **member) for name, member in members.items()]
    with output["table"].open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_cell(parameter if name == "value" else name) for name in COLUMNS)
        writer.writerows([_cell(row[name]) for name in COLUMNS] for row in rows)
    return {"parameter": parameter, "rows": rows}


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
