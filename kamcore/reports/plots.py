"""Plots of what the stages recorded: the way to the torus, its spectrum, its checks, a sweep."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from kamcore.reports.drawing import BODY_COLOURS, COLOURS, Plate, logarithmic, panels, short
from kamcore.reports.symbols import plain, scientific, symbol
from kamcore.torus.frequency import Frequency

Record = dict[str, Any]


def plots(records: dict[str, Record]) -> Iterator[Plate]:
    """Those that apply to an experiment."""
    path = records["continuation"]["path"]
    if path and path[0]["lambda"]:
        yield continuation(records["parameters"], path, records["g0"], records.get("paper"))
    yield convergence(records["refinement"]["levels"])
    yield spectrum(records["decay"])
    if "cross_check" in records:
        yield cross_check(records["cross_check"], records["parameters"])


def continuation(parameters: Record, path: list[Record], g0: Record, paper: Record | None) -> Plate:
    """At mu = 0 the counterterms supply the slow frequencies in full."""
    figure, (left, right) = panels(2)
    count = len(path[0]["lambda"])
    slow = Frequency.parse(parameters["omega"]).floats[-count:]
    runs = [(path, "o-", "")] + (
        [(paper["path"], "x:", ", at the paper's first Ĝ₀")] if paper else []
    )
    for steps, style, remark in runs:
        mu = [0, *(step["mu"] for step in steps)]
        for j, values in enumerate(np.transpose([slow, *(step["lambda"] for step in steps)])):
            left.plot(mu, values, style, label=symbol(f"lambda_{j + 1}") + remark)
    left.axhline(0, color="0.8", zorder=0)
    left.set(title="Continuation in the masses", xlabel="mass parameter μ")
    left.set_ylabel("counterterm λ (rad / T)")
    left.ticklabel_format(scilimits=(-2, 3))
    left.legend()
    sizes = [max(map(abs, step["lambda"])) for step in g0["steps"]]
    right.plot(sizes, "o-")
    right.set(title="Secant method for the mean of Ĝ", xlabel="step", ylabel="|λ| (rad / T)")
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    logarithmic(right)
    return Plate(
        "continuation",
        figure,
        "A counterterm λĜ, added to the Hamiltonian, keeps the frequencies fixed while the masses "
        "grow from zero. The mean of Ĝ is chosen so that λ vanishes at the real masses.",
    )


def convergence(levels: list[Record]) -> Plate:
    figure, (axes,) = panels(1)
    first = 0
    for level in levels:
        errors = [step["error"] for step in level["steps"]]
        steps = first + np.arange(len(errors))
        grid = " × ".join(map(str, level["grid"]))
        label = f"to {scientific(level['target'])}: grid {grid}, {level['limbs']} limbs"
        (line,) = axes.plot(steps, errors, "o-", label=label)
        axes.plot(steps[[0, -1]] + [-0.2, 0.2], [level["target"]] * 2, ":", color=line.get_color())
        first = steps[-1]
    axes.set(xlabel="Newton step", ylabel="invariance error (model units)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()
    logarithmic(axes)
    return Plate(
        "convergence",
        figure,
        "The largest invariance error on the grid at each step of each level of precision, with "
        "the level's target dotted. A step that only widens the grid does not lower the error.",
    )


def spectrum(decay: Record) -> Plate:
    """Figueras and Haro 2025, figure 3."""
    figure, row = panels(len(decay["angles"]))
    for axes, angle, fits in zip(row, decay["angles"], decay["fits"], strict=True):
        labels = map(symbol, decay["components"])
        for label, fit, colour, marker in zip(labels, fits, cycle(COLOURS), cycle("os+x")):
            if fit["range"]:
                line = np.exp(fit["intercept"] - fit["rate"] * np.array(fit["range"]))
                axes.plot(fit["range"], line, color="black", linewidth=0.6, zorder=3)
                label += f": {fit['rate']:.3f}"
            sizes = np.array(fit["spectrum"])
            shown = np.flatnonzero(sizes > decay["floor"] / 100)
            axes.plot(shown, sizes[shown], marker, color=colour, mfc="none", mew=0.6, label=label)
        axes.set(xlabel=symbol(f"index |k| along {angle}"), ylabel="sum of |coefficients|")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.legend(title="decay rate", fontsize=8, handletextpad=0)
        logarithmic(axes)
    return Plate(
        "spectrum",
        figure,
        "The Fourier coefficients along each angle, summed over the other angles, with their "
        f"exponential fits in black. {decay['note']}",
    )


def cross_check(check: Record, parameters: Record) -> Plate:
    figure, (axes,) = panels(1, height=3)
    days, gaps = parameters["time_unit_days"], np.array(check["differences"])
    times = np.array(check["times"]) * (days / 365.25 if days else 1)
    if parameters["model"] == "planets":
        names, colours = [short(name) for name in parameters["names"]], BODY_COLOURS
        axes.set(xlabel=f"time ({'years' if days else 'T'})", ylabel="difference in position (au)")
    else:
        names, colours = [symbol(f"q_{j + 1}") for j in range(len(gaps))], COLOURS
        axes.set(xlabel="time (model units)", ylabel="difference in angle (rad)")
    axes.set_prop_cycle(color=colours)
    lines = axes.plot(times[1:], gaps.T[1:], linewidth=1)
    axes.legend(lines, names, loc="lower right", ncols=len(lines))
    logarithmic(axes)
    return Plate(
        "cross_check",
        figure,
        f"The distance between the motion on the torus and an integration ({check['integrator']}) "
        "from the same point. Both are in float64, whose rounding sets a floor.",
    )


def sweep(record: Record) -> Iterator[Plate]:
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
