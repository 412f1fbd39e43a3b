"""All that is shown of a sweep: its page, its plot and its lines on the terminal."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from kamcore.reports.drawing import COLOURS, Plate, panels, short
from kamcore.reports.rendering import write_page
from kamcore.reports.symbols import plain

Record = dict[str, Any]


def report_sweep(name: str, sweep: Record, output: dict[str, Path]) -> Record:
    """Write the page and the plot of a sweep. Its table is its summary."""
    write_page("sweep", plot(sweep), output, name=name, sweep=sweep, title=sweep_outcome(sweep))
    return sweep


def sweep_outcome(summary: Record) -> str:
    found = sum(row["outcome"] == "torus" for row in summary["rows"])
    total = len(summary["rows"])
    return f"A torus was computed for {found} of the {total} values of {summary['parameter']}."


def sweep_lines(summary: Record) -> tuple[str, list[tuple[str, str]]]:
    return sweep_outcome(summary), [
        (
            row["value"],
            f"torus, invariance error {row['error']:.1e}"
            if row["outcome"] == "torus"
            else f"no torus found ({row['outcome']})",
        )
        for row in summary["rows"]
    ]


def plot(record: Record) -> Iterator[Plate]:
    """The strip width against the swept value, or its place if it is not a number."""
    figure, (axes,) = panels(1, height=3.8)
    rows = record["rows"]
    try:
        places = [float(row["value"]) for row in rows]
    except ValueError:
        places = list(range(len(rows)))
        every = 1 + len(rows) // 20
        labels = [short(row["value"]) for row in rows[::every]]
        axes.set_xticks(places[::every], labels, rotation=30, ha="right")
    order = np.argsort(places)
    widths = np.array([row["strip_width"] for row in rows], dtype=float)  # a gap where None
    axes.plot(np.take(places, order), widths[order], "o-", label="torus")
    failures = dict.fromkeys(row["outcome"] for row in rows if row["outcome"] != "torus")
    for kind, marker in zip(failures, cycle("Xsv^D")):
        lost = [place for place, row in zip(places, rows, strict=True) if row["outcome"] == kind]
        style: Record = {"color": COLOURS[1], "markersize": 7, "clip_on": False, "zorder": 3}
        axes.plot(lost, [0] * len(lost), marker, label=f"none found: {kind}", **style)
    axes.set(xlabel=plain(record["parameter"]), ylabel="strip width (rad)")
    axes.set_ylim(0, 1.1 * np.nanmax([*widths, 0.01]))
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside right upper")
    yield Plate(
        "sweep",
        figure,
        "The strip width is the slowest rate at which a torus's Fourier coefficients decay along "
        "one angle. It shrinks as the torus comes close to breaking up.",
    )
