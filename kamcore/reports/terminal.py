"""The outcome of an experiment or a sweep in plain words, for the terminal and for the page."""

import textwrap
from pathlib import Path
from typing import Any, NamedTuple

from kamcore.errors import InputError
from kamcore.reports.symbols import CHECKS, plain
from kamcore.running.jobs import read_json

Record = dict[str, Any]

WIDTH = 100


class Outcome(NamedTuple):
    standing: str  # "proved", "evidence" or "open"
    title: str
    explanation: str


def outcome(summary: Record) -> Outcome:
    """The strongest statement that the verdicts allow. Only the proof's own verdict proves."""
    verdicts = summary["verdicts"]
    holding = {name for name in CHECKS if verdicts[name] and verdicts[name]["holds"] is True}
    unproved = (
        "The proof was tried and does not hold." if verdicts["proof"] else "This is no proof."
    )
    if "proof" in holding:
        return Outcome(
            "proved",
            "Proved: the invariant torus exists.",
            "Every hypothesis of the KAM theorem is bounded rigorously, so there is a true torus "
            "next to the computed one. The motion on it is quasi-periodic for all time.",
        )
    if summary["cross_check"] and not summary["cross_check"]["holds"]:
        return Outcome(
            "open",
            "A torus was computed, but it fails the cross-check.",
            "An independent integration leaves it faster than its invariance error explains.",
        )
    if "strip" in holding:
        return Outcome(
            "evidence",
            "Numerical evidence that the invariant torus exists.",
            "The hypotheses of the KAM theorem hold with norms that are sampled in floating point "
            f"on a complex strip. {unproved}",
        )
    if holding:
        return Outcome(
            "evidence",
            "Numerical evidence, by the paper's recipe only, that the invariant torus exists.",
            "The hypotheses of the KAM theorem hold when the norms of the real torus stand in for "
            f"those on a complex strip. {unproved}",
        )
    return Outcome(
        "open",
        "A torus was computed, but its existence is not established.",
        "The hypotheses of the KAM theorem do not hold for it. Where digits are missing, a smaller "
        "tolerance may supply them."
        if any(verdicts.values())
        else "The KAM theorem was not checked.",
    )


def sweep_outcome(summary: Record) -> str:
    found = sum(row["outcome"] == "torus" for row in summary["rows"])
    total = len(summary["rows"])
    return f"A torus was computed for {found} of the {total} values of {summary['parameter']}."


def closing_lines(folder: Path) -> str:
    """The verdict of results/NAME, and where its report is."""
    path = folder / "summary.json"
    summary = read_json(path)
    try:
        title, rows = (_sweep_lines if "rows" in summary else _experiment_lines)(summary)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a summary of kamcore. Delete it and run again.") from None
    width = max((len(label) for label, _ in rows), default=0) + 4
    lines = [f"{folder.absolute().name}: {plain(title)}"]
    for label, text in rows:
        first, rest = f"  {plain(label)}".ljust(width), " " * width
        lines += textwrap.wrap(plain(text), WIDTH, initial_indent=first, subsequent_indent=rest)
    return "\n".join([*lines, f"Report: {folder / 'report.html'}"])


def _experiment_lines(summary: Record) -> tuple[str, list[tuple[str, str]]]:
    grid = " x ".join(map(str, summary["grid"]))
    rows = [("Torus", f"Invariance error {summary['error']:.1e} on the grid {grid}.")]
    rows += [
        (label, verdict["reason"])
        for name, label in CHECKS.items()
        if (verdict := summary["verdicts"][name])
    ]
    if summary["comparison"]:
        judged = [row for row in summary["comparison"] if row["met"] is not None]
        missed = [row["quantity"] for row in judged if not row["met"]]
        text = f"{len(judged) - len(missed)} of {len(judged)} reference values are met."
        rows.append(("Comparison", f"{text} Not met: {'; '.join(missed)}." if missed else text))
    rows += [("Warning", warning) for warning in summary.get("warnings", [])]
    return outcome(summary).title, rows


def _sweep_lines(summary: Record) -> tuple[str, list[tuple[str, str]]]:
    return sweep_outcome(summary), [
        (
            row["value"],
            f"torus, invariance error {row['error']:.1e}"
            if row["outcome"] == "torus"
            else f"no torus found ({row['outcome']})",
        )
        for row in summary["rows"]
    ]
