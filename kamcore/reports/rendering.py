"""The style of all figures, and the writing of an HTML page that has its figures embedded."""

from base64 import b64encode
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, NullLocator

from kamcore.reports.formatting import VERDICT_LABELS, printable, scientific, symbol

WIDTH = 10.0  # inches
BODY_COLOURS = ["#e8820c", "#70757d", "#2a6fb0", "#3b9467"]  # Jupiter orange, Saturn grey
COLOURS = ["#2a6fb0", "#c8442f", "#3b9467", "#8559a8", "#b08a1e", "#35a0b3", "#70757d"]
PROVED_COLOUR = "#26794d"
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Dollar signs in a planet's name are not TeX.
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 160,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.06,
}


class CaptionedFigure(NamedTuple):
    name: str  # of its files
    figure: Figure
    caption: str


def write_page(
    template: str,
    figures: Iterable[CaptionedFigure],
    output: dict[str, Path],
    context: dict[str, Any],
) -> None:
    """Write the figures to output["figures"], and the filled template to output["page"].

    A figure takes its style when it is created, so `figures` must be a generator.
    """
    folder = output["figures"]
    images = {
        name: {"caption": caption, "png": b64encode((folder / f"{name}.png").read_bytes()).decode()}
        for name, caption in _save_figures(figures, folder).items()
    }
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"scientific": scientific, "symbol": symbol}
    page = environment.get_template(f"{template}.html").render(
        context, figures=images, verdict_labels=VERDICT_LABELS, version=version("kamcore")
    )
    output["page"].write_text(page, encoding="utf-8", errors="replace")


def _save_figures(figures: Iterable[CaptionedFigure], folder: Path) -> dict[str, str]:
    """Write each figure as PNG and PDF, and return the captions by name."""
    folder.mkdir(exist_ok=True)
    captions = {}
    with matplotlib.style.context(["default", STYLE]):
        for name, figure, caption in figures:
            figure.savefig(folder / f"{name}.png")
            figure.set_layout_engine("none")  # Reuse the layout of the PNG.
            figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
            captions[name] = caption
    return captions


def panels(count: int, height: float = 3.3) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels, in rows of up to three that are `height` inches high."""
    rows, columns = -(-count // 3), min(count, 3)
    figure = Figure((WIDTH, rows * height), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def use_log_scale(axes: Axes) -> None:
    """Make the vertical axis logarithmic, over whole decades. Call this after plotting."""
    axes.set_yscale("log", nonpositive="mask")
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: scientific(value)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(axis="y", color="0.92")


def short_label(name: str) -> str:
    """Return a name from the user's files, shortened to fit in a label."""
    return printable(name if len(name) <= 24 else f"{name[:23]}…")
