"""The text that shows the result of an experiment or a sweep on the terminal."""

import json
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from kamcore.errors import InputError
from kamcore.reports import answer, sweep_summary
from kamcore.reports.formatting import VERDICT_LABELS, Fact, encodable, printable
from kamcore.reports.summary import ComparisonRow, Summary
from kamcore.reports.sweep_summary import SweepSummary

SHOWN_TERMS = 8
WIDTH = 100
SAMPLED = "  These ranges are found in floating point, and are not the proved bounds."


def closing_lines(folder: Path, arguments: Sequence[str] | None = None) -> str:
    """Return the findings, warnings and verdict of results/NAME, and the path of its report.

    `arguments` is the command line of the run. A suggested command repeats its config options.
    """
    path, name = folder / "summary.json", folder.absolute().name
    try:
        record = json.loads(path.read_bytes())
        if "rows" in record:
            lines = list(_sweep(name, SweepSummary.from_json(record)))
        else:
            lines = list(_experiment(name, Summary.from_json(record), arguments))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(
            f"{path} is damaged, or is not a summary of kamcore. Delete it and run again."
        ) from None
    return "\n".join([*lines, _shown(f"Report: {folder / 'report.html'}")])


def _sweep(name: str, sweep: SweepSummary) -> Iterator[str]:
    for line in sweep_summary.headlines(sweep):
        yield _shown(f"{name}: {line}")
    yield from _labelled([*sweep_summary.member_outcomes(sweep), *sweep_summary.ranges(sweep)])
    if sweep.stable_share is not None:
        yield SAMPLED
    yield from _labelled(sweep_summary.first_errors(sweep))
    yield from _warnings(sweep_summary.warning_lines(sweep, most=3))


def _warnings(warnings: list[str]) -> Iterator[str]:
    for warning in warnings:
        yield from textwrap.wrap(_shown(f"Warning: {warning}"), WIDTH, subsequent_indent="  ")


def _experiment(name: str, summary: Summary, arguments: Sequence[str] | None) -> Iterator[str]:
    if summary.stability:
        _, title, explanation = answer.stability_conclusion(summary.stability)
        yield _shown(f"{name}: {title}")
        for line in explanation.split("\n"):
            yield from textwrap.wrap(
                _shown(line), WIDTH, initial_indent="  ", subsequent_indent="  "
            )
        yield ""
    yield _shown(f"{name}: {answer.headline(summary)}")
    if summary.found:
        heads, rows = answer.planet_table(summary.found)
        yield from _table([heads, *rows])
    yield from _labelled(answer.facts(summary))
    if summary.is_stable:
        yield SAMPLED
    if summary.found and summary.found.inequalities:
        heads, rows = answer.inequality_table(summary.found)
        yield _shown(f"  The largest terms in the longitude of {summary.names[0]}:")
        yield from _table([heads, *rows[:SHOWN_TERMS]])
    yield ""
    yield from _warnings(summary.warnings)
    conclusion, advice = answer.conclusion(summary), answer.proof_advice(summary, arguments)
    yield _shown(conclusion.title)
    yield from _labelled(list(_checks(summary)))
    if conclusion.status != "proved":
        yield from textwrap.wrap(_shown(f"{conclusion.explanation} {advice.introduction}"), WIDTH)
    if advice.command:
        yield _shown(f"  {advice.command}")  # It is not wrapped, so that it can be copied.


def _checks(summary: Summary) -> Iterator[Fact]:
    grid = " x ".join(map(str, summary.grid))
    where = (
        f"with {summary.sparse_modes:,} modes" if summary.sparse_modes else f"on the grid {grid}"
    )
    yield "Torus", f"Invariance error {summary.error:.1e} {where}."
    if (check := summary.cross_check) and not check.agreement:
        verb = "Agrees with the torus to" if check.holds else "Leaves the torus by"
        yield "Integration", f"{verb} {check.relative_difference:.1e}."
    if summary.comparison:
        yield "The paper", _agreement(summary.comparison)
    given = summary.verdicts.given
    if summary.verdicts.proof or any(verdict.holds for _, verdict in given):
        yield from ((VERDICT_LABELS[name], verdict.reason) for name, verdict in given)
    elif missing := [verdict.missing_digits for _, verdict in given if verdict.missing_digits]:
        yield "KAM theorem", f"Would need about {min(missing)} more digits."
    elif given:
        yield "KAM theorem", given[-1][1].reason


def _agreement(rows: list[ComparisonRow]) -> str:
    judged = [row for row in rows if row.met is not None]
    if missed := [row.quantity for row in judged if not row.met]:
        return f"{len(missed)} of {len(judged)} compared values differ: {'; '.join(missed)}."
    return f"All {len(judged)} compared values agree."


def _table(rows: list[list[str]]) -> Iterator[str]:
    cells = [list(map(_shown, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "   ".join(map(str.ljust, row, widths)).rstrip()


def _labelled(facts: list[Fact]) -> Iterator[str]:
    """Yield the facts in two columns, with their texts wrapped."""
    width = max((len(_shown(label)) for label, _ in facts), default=0) + 4
    for label, text in facts:
        first, rest = f"  {_shown(label)}".ljust(width), " " * width
        yield from textwrap.wrap(_shown(text), WIDTH, initial_indent=first, subsequent_indent=rest)


def _shown(text: str) -> str:
    """Return text that is safe to print, in the terminal's encoding."""
    return encodable(printable(text), getattr(sys.stdout, "encoding", None) or "utf-8")
