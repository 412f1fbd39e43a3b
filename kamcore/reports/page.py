"""The report of an experiment or a sweep: one HTML page that needs no other file."""

from base64 import b64encode
from collections.abc import Iterable
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from kamcore.reports import drawing, plots, symbols, terminal
from kamcore.reports.projections import projections
from kamcore.reports.summary import summarize
from kamcore.torus.torus import Torus

Record = dict[str, Any]


def report_experiment(
    name: str, torus: Torus, output: dict[str, Path], **records: Record
) -> Record:
    """Write the page and the figures from the stages' records, and return the summary."""
    summary = summarize(torus, records)
    plates = chain(projections(torus, summary["names"]), plots.plots(records))
    outcome = terminal.outcome(summary)
    _write("experiment", plates, output, name=name, summary=summary, outcome=outcome, **records)
    return summary


def report_sweep(name: str, sweep: Record, output: dict[str, Path]) -> Record:
    """Write the page and the plot of a sweep. Its table is its summary."""
    title = terminal.sweep_outcome(sweep)
    _write("sweep", plots.sweep(sweep), output, name=name, sweep=sweep, title=title)
    return sweep


def _write(
    template: str, plates: Iterable[drawing.Plate], output: dict[str, Path], **facts: Any
) -> None:
    folder = output["figures"]
    figures = {
        name: {"caption": caption, "png": b64encode((folder / f"{name}.png").read_bytes()).decode()}
        for name, caption in drawing.save(plates, folder).items()
    }
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"scientific": symbols.scientific, "symbol": symbols.symbol}
    page = environment.get_template(f"{template}.html").render(
        facts, figures=figures, symbols=symbols, version=version("kamcore")
    )
    output["page"].write_text(page, encoding="utf-8", errors="replace")
