"""The HTML report of a sweep. Its figure is a curve for one parameter, a map for two, and a set of
histograms for a table of samples."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from kamcore.reports import sweep_summary
from kamcore.reports.formatting import printable, scientific
from kamcore.reports.rendering import (
    COLOURS,
    PROVED_COLOUR,
    CaptionedFigure,
    panels,
    short_label,
    use_log_scale,
    write_page,
)
from kamcore.reports.sweep_summary import SweepSummary
from kamcore.sources import units

MAX_LISTED = 500  # members on the page
WIDTH_LABEL = "strip width (rad)"
WIDTH_NOTE = (
    "The strip width is the slowest rate at which a torus's Fourier coefficients decay along one "
    "angle. It shrinks as the torus comes close to breaking up."
)
TORUS_COLOURS = {"torus": COLOURS[0], "nearby": "#9dbfe0"}
FAILURE_COLOURS = [*COLOURS[1:], "#e8820c", "#e39ac4", "#1f2328", "#7a4b2a", "#b5d16b"]


def report_sweep(name: str, sweep: SweepSummary, output: dict[str, Path]) -> SweepSummary:
    """Write the page and the figure of a sweep, and return its summary unchanged."""
    context = {"name": name, "sweep": sweep, "answer": sweep_summary, "listed": MAX_LISTED}
    write_page("sweep", plot_sweep(sweep), output, context)
    return sweep


def plot_sweep(sweep: SweepSummary) -> Iterator[CaptionedFigure]:
    yield (_histograms if sweep.table else _map if sweep.is_map else _curve)(sweep)


def _curve(sweep: SweepSummary) -> CaptionedFigure:
    figure, (axes, *others) = panels(1 + _has_stability(sweep), height=3.8)
    positions = _positions([row.value for row in sweep.rows], axes.xaxis, sweep.parameter)
    order, outcomes = np.argsort(positions), np.array([row.outcome for row in sweep.rows])
    size = 4 if len(positions) < 100 else 1.5
    axes.plot(positions[order], _widths(sweep)[order], "o-", markersize=size, label="torus")
    for (kind, colour), marker in zip(list(_colours(sweep).items())[1:], cycle("Xsv^D")):
        lost = positions[outcomes == kind]
        style: dict[str, Any] = {"color": colour, "markersize": 7, "clip_on": False, "zorder": 3}
        label = "a torus nearby" if kind == "nearby" else f"none found: {kind}"
        axes.plot(lost, 0 * lost, marker, label=label, **style)
    axes.set(ylabel=WIDTH_LABEL, ylim=(0, 1.1 * np.nanmax([*_widths(sweep), 0.01])))
    axes.grid(axis="y", color="0.92")
    for panel in others:
        _plot_proved_times(panel, sweep)
    figure.legend(loc="outside right upper")
    return CaptionedFigure("sweep", figure, WIDTH_NOTE)


def _plot_proved_times(axes: Axes, sweep: SweepSummary) -> None:
    positions = _positions([row.value for row in sweep.rows], axes.xaxis, sweep.parameter)
    (times, label), whole = _proved_times(sweep), np.array([bool(r.stability) for r in sweep.rows])
    short, none = ~whole & (times > 0), np.isnan(times)
    style: dict[str, Any] = {"color": PROVED_COLOUR, "markersize": 6, "clip_on": False}
    axes.plot(positions[whole], times[whole], "s", label="all the time is proved", **style)
    axes.plot(positions[short], times[short], "s", mfc="none", label="a shorter time", **style)
    style |= {"color": "0.4", "transform": axes.get_xaxis_transform()}
    axes.plot(positions[none], 0 * positions[none], "x", label="no time is proved", **style)
    axes.set(ylabel=label, ylim=_time_limits(times))
    use_log_scale(axes)


def _map(sweep: SweepSummary) -> CaptionedFigure:
    figure, row = panels(3, height=3.8) if _has_stability(sweep) else panels(2, height=4.6)
    colours = _colours(sweep)
    codes = [list(colours).index(row.outcome) for row in sweep.rows]
    palette = {"cmap": ListedColormap(list(colours.values())), "vmax": len(colours) - 0.5}
    scale = {"cmap": "viridis", "vmin": 0, "vmax": np.nanmax([*_widths(sweep), 0.01])}
    times, time_label = _proved_times(sweep)
    logarithmic = {"cmap": "YlGn", "norm": LogNorm(*_time_limits(times))}
    layers = (
        ("Outcome", codes, palette | {"vmin": -0.5}, ""),
        ("Strip width", _widths(sweep), scale, WIDTH_LABEL),
        ("Proved stable for", times, logarithmic, time_label),
    )
    for axes, (title, values, style, label) in zip(row, layers, strict=False):
        (x, column), (y, line) = (
            np.unique(
                _positions([row.values[i] for row in sweep.rows], axis, sweep.parameters[i]),
                return_inverse=True,
            )
            for i, axis in enumerate((axes.xaxis, axes.yaxis))
        )
        cells = np.full((len(y), len(x)), np.nan)
        cells[line, column] = values
        mesh = axes.pcolormesh(_edges(x), _edges(y), cells, rasterized=True, **style)
        axes.set(title=title, facecolor="0.9")
        if label:
            bar = figure.colorbar(mesh, label=label)
            if style is logarithmic:
                bar.ax.yaxis.set_major_formatter(lambda time, _: scientific(time))
                bar.minorticks_off()
    keys = [Patch(color=colour, label=kind) for kind, colour in colours.items()]
    figure.legend(handles=keys, loc="outside lower left", ncols=min(len(keys), 7))
    lacks = "width or no proved time" if _has_stability(sweep) else "width"
    return CaptionedFigure(
        "sweep", figure, f"Each cell is one member, grey if it has no {lacks}. {WIDTH_NOTE}"
    )


def _histograms(sweep: SweepSummary) -> CaptionedFigure:
    series = {WIDTH_LABEL: [row.strip_width for row in sweep.tori if row.strip_width]}
    for name in sweep.bounds:
        if not name.startswith("a_au"):
            end = 0 if name == "separation_au" else 1  # Show the end that is less stable.
            label = sweep_summary.bound_label(name)
            label = f"{('least', 'greatest')[end]} {label[0].lower()}{label[1:]}"
            unit = sweep_summary.bound_unit(name).strip()
            values = [row.bounds[name][end] for row in sweep.tori if name in row.bounds]
            series[printable(label[:48]) + (f" ({unit})" if unit else "")] = values
    series = {label: values for label, values in series.items() if values}
    figure, (bars, *others) = panels(1 + _has_stability(sweep) + len(series), height=2.8)
    if _has_stability(sweep):
        _plot_proved_share(others.pop(0), sweep)
    counts = sweep.outcomes
    bars.barh(list(counts), list(counts.values()), color=list(_colours(sweep).values()))
    bars.invert_yaxis()
    bars.set_xlabel("samples")
    bars.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes, (label, values) in zip(others, series.items(), strict=True):
        axes.hist(np.array(values, np.float32), bins=min(40, 1 + int(len(values) ** 0.5)))
        axes.set(xlabel=label, ylabel="tori")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return CaptionedFigure(
        "sweep", figure, f"The outcomes, and the spread among the tori. {WIDTH_NOTE}"
    )


def _plot_proved_share(axes: Axes, sweep: SweepSummary) -> None:
    """Plot the share of all the samples that is proved stable for at least each time."""
    times, label = _proved_times(sweep)
    limits, proved = np.log10(_time_limits(times)), np.log10(np.sort(times[times > 0]))
    shares = 100 * np.arange(len(proved), -1, -1) / len(times)
    axes.stairs(shares, [limits[0], *proved, limits[1]], fill=True, color=PROVED_COLOUR)
    axes.set(xlabel=label, ylabel="% of the samples", xlim=limits, ylim=(0, 100))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(lambda power, _: scientific(10**power))


def _has_stability(sweep: SweepSummary) -> bool:
    return sweep.stable_share is not None


def _proved_times(sweep: SweepSummary) -> tuple[np.ndarray, str]:
    """Return the proved time of each member, or NaN if it has none, and the label of its axis."""
    in_years = all(row.proved_years for row in sweep.rows if row.proved_time)
    times = [(row.proved_years if in_years else row.proved_orbits) or None for row in sweep.rows]
    return np.array(times, float), f"proved time ({'years' if in_years else 'inner orbits'})"


def _time_limits(times: np.ndarray) -> tuple[float, float]:
    """Return the powers of ten that lie well outside the proved times."""
    powers = np.log10(times[times > 0]) if (times > 0).any() else np.array([0.5, 8.5])
    return 10 ** np.floor(powers.min() - 0.3), 10 ** np.ceil(powers.max() + 0.1)


def _widths(sweep: SweepSummary) -> np.ndarray:
    """Return the strip width of each member, or NaN if it has no torus."""
    return np.array([r.strip_width if r.outcome == "torus" else None for r in sweep.rows], float)


def _colours(sweep: SweepSummary) -> dict[str, str]:
    others = cycle(FAILURE_COLOURS)
    return {kind: TORUS_COLOURS.get(kind) or next(others) for kind in sweep.outcomes}


def _positions(values: list[str], axis: Axis, parameter: str) -> np.ndarray:
    """Label an axis, and return the positions of these values on it.

    They are spaced evenly unless they are all numbers with the same unit. So are the times and
    boxes of `stability`, which span many powers of ten.
    """
    numbers, given_units = zip(*map(units.split, values), strict=True)
    try:
        (unit,), positions = set(given_units), np.array(numbers, dtype=float)
        is_numeric = bool(np.all(abs(positions) < 1e100)) and unit[:1] not in ("/", "*", "+", "-")
    except ValueError:
        is_numeric = False
    if is_numeric and not parameter.startswith("stability"):
        axis.set_label_text(printable(f"{parameter} ({unit})" if unit else parameter))
        return positions
    ranks = {value: rank for rank, value in enumerate(dict.fromkeys(values))}
    shown = list(ranks)[:: 1 + len(ranks) // 20]
    axis.set_ticks(
        [ranks[each] for each in shown], map(short_label, shown), rotation=30, ha="right"
    )
    axis.set_label_text(printable(parameter))
    return np.array([ranks[value] for value in values], dtype=float)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of the cells that have these centres."""
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([abs(centres[0]) / 10 or 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([centres[0] - halves[0], *middles, centres[-1] + halves[-1]])
