"""The HTML report of one experiment, and its figures."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from kamcore.checks.cross_check import CrossCheck
from kamcore.checks.decay import Decay
from kamcore.checks.norms import MeasuredNorms
from kamcore.checks.verdicts import Verdicts
from kamcore.models import Planets, planetary
from kamcore.pipeline.costs import Costs
from kamcore.pipeline.first_torus import MeanEstimate, Route
from kamcore.pipeline.parameters import Parameters
from kamcore.pipeline.refining import Refinement
from kamcore.pipeline.repeat_paper import Repetition
from kamcore.proof.certificate import Certificate
from kamcore.proof.diophantine import CertifiedFrequency
from kamcore.proof.stability.certificate import StabilityCertificate
from kamcore.reports import answer
from kamcore.reports.formatting import scientific, symbol
from kamcore.reports.rendering import (
    BODY_COLOURS,
    COLOURS,
    CaptionedFigure,
    panels,
    short_label,
    use_log_scale,
    write_page,
)
from kamcore.reports.stability_figure import plot_stability
from kamcore.reports.summarizing import YEAR, RunRecords, summarize, time_unit_in_years, transits
from kamcore.reports.summary import Findings, ProofRun, Summary
from kamcore.reports.timing_variations import plot_timing_variations
from kamcore.solver.refinement import Level
from kamcore.torus.frequency import Frequency
from kamcore.torus.orbits import given_order, setting
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

POINTS = 2**18  # in each projection of the torus
PIXELS = 320
FLOOR = 1e-13  # Smaller Fourier terms are invisible in the projections.
SHADE = "The darker a spot, the more time the motion spends there."


def report_experiment(
    name: str,
    output: dict[str, Path],
    torus: Torus,
    parameters: Parameters,
    g0: MeanEstimate,
    continuation: Route,
    frequency: CertifiedFrequency,
    refinement: Refinement,
    decay: Decay,
    cross_check: CrossCheck,
    costs: Costs,
    norms: MeasuredNorms | None = None,
    verdicts: Verdicts | None = None,
    paper: Repetition | None = None,
    certificate: Certificate | None = None,
    to_prove: ProofRun | None = None,
    stability: StabilityCertificate | None = None,
) -> Summary:
    """Write the page and the figures from the results of the stages, and return the summary."""
    solution = torus, parameters, g0, continuation, frequency, refinement, decay, cross_check
    run = RunRecords(*solution, costs, norms, verdicts, paper, certificate, stability)
    summary = summarize(run, to_prove)
    context = vars(run) | {"name": name, "summary": summary, "answer": answer}
    write_page("experiment", _figures(run, summary), output, context)
    return summary


def _figures(run: RunRecords, summary: Summary) -> Iterator[CaptionedFigure]:
    """Yield the figures that apply to this experiment."""
    if summary.found and run.stability and run.stability.time:
        period = summary.found.secular_period_years / time_unit_in_years(run.parameters)
        yield plot_stability(run.stability, period * setting(run.torus)[1].units.time)
    if summary.found:
        yield plot_eccentricities(run.torus, run.parameters, summary.found)
    if summary.found and (variations := transits(run.torus, run.parameters)):
        yield plot_timing_variations(variations, [setting(run.torus)[1].primary, *summary.names])
    length = "au" if run.parameters.length_unit_au == 1 else "R"
    yield from plot_projections(run.torus, summary.names, length)
    if run.continuation.path and run.continuation.path[0].multiples:
        yield _plot_continuation(run)
    yield _plot_convergence(run.refinement.levels)
    yield _plot_spectrum(run.decay)
    yield _plot_cross_check(run.cross_check, run.parameters)


def plot_eccentricities(torus: Torus, parameters: Parameters, found: Findings) -> CaptionedFigure:
    figure, (axes,) = panels(1, height=3.6)
    units = setting(torus)[1].units
    years = np.linspace(0, found.secular_period_years, 3000)
    times = units.epoch + years / time_unit_in_years(parameters) * units.time
    invisible = 1e-5 * min(planet.e[1] for planet in found.planets)
    curves = torus.truncated(min(invisible, 1e-7)).elements(times).e.T
    curves = curves[np.argsort(given_order(setting(torus)[1], len(curves)))]
    lines = []
    for planet, curve, colour in zip(found.planets, curves, BODY_COLOURS, strict=False):
        lines += axes.plot(years, curve, color=colour, linewidth=0.7)
        axes.hlines(planet.e, 0, years[-1], colour, ":", linewidth=0.9)
    axes.set(xlim=(0, years[-1]), ylim=(0, None), ylabel="eccentricity")
    axes.set_xlabel("years from the epoch" if torus.place else "years")
    axes.xaxis.set_major_formatter("{x:,.12g}")
    names = [short_label(planet.name) for planet in found.planets]
    figure.legend(lines, names, loc="outside upper center", ncols=len(names))
    return CaptionedFigure(
        "eccentricities",
        figure,
        "The eccentricities over one secular period, read from the torus with no integration. "
        "The dotted lines are their least and greatest values on the whole torus.",
    )


def plot_projections(
    torus: Torus, names: list[str], length: str = "au"
) -> Iterator[CaptionedFigure]:
    """Yield the Delaunay and Cartesian projections for planets, or else those on (q_j, p_j)."""
    d, model = torus.dimension, torus.model
    states = Sample(d, POINTS).states(torus.truncated(FLOOR))
    if model.is_planetary:
        model, names = planetary(model), [short_label(name) for name in names]
        yield _plot_delaunay(model, states, names, length)
        yield _plot_cartesian(model, states, names, length)
        return
    figure, row = panels(d)
    for j, axes in enumerate(row):
        _against_angle(axes, states[j], states[d + j], COLOURS[0])
        axes.set(xlabel=symbol(f"q_{j + 1} (rad)"), ylabel=symbol(f"p_{j + 1} (model units)"))
    caption = f"The torus, projected on each angle and its momentum. {SHADE}"
    yield CaptionedFigure("torus", figure, caption)


def _plot_delaunay(
    model: Planets, states: np.ndarray, names: list[str], length: str
) -> CaptionedFigure:
    """Plot each Delaunay action against its angle (Figueras and Haro 2025, figure 1)."""
    n = model.count
    angles, actions = np.split(model.to_delaunay(states), 2)
    figure, row = panels(len(angles))
    for j, axes in enumerate(row):
        if j < n:
            angle, action, title = f"mean anomaly l_{j + 1}", f"L_{j + 1}", names[j]
        elif j == 2 * n - 1:
            angle, action, title = "2 (ϖ_2 − Ω)", "(G_1 + G_2 − C) / 2", "Mutual inclination"
        else:
            angle, action = f"angle between perihelia ghat_{j - n + 1}", f"Ghat_{j - n + 1}"
            title = " and ".join(names[j - n : j - n + 2])
        _against_angle(axes, angles[j], actions[j], BODY_COLOURS[j] if j < n else "#7a4a8f")
        axes.set(title=title, xlabel=symbol(f"{angle} (rad)"))
        axes.set_ylabel(symbol(f"{action} (μ M {length}² / T)"))
    return CaptionedFigure(
        "delaunay",
        figure,
        "The torus in Delaunay variables. L grows with the size of an orbit, and Ĝᵢ is the angular "
        f"momentum of the first i planets. {SHADE}",
    )


def _plot_cartesian(
    model: Planets, states: np.ndarray, names: list[str], length: str
) -> CaptionedFigure:
    """Plot the positions and momenta of the planets (Figueras and Haro 2025, figure 2).

    These also depend on the cyclic angle that the reduction removed. It advances by sqrt(2) turns
    from one point of the sample to the next, and so covers the circle evenly.
    """
    figure, row = panels(2, height=4.6)
    vectors = model.to_cartesian(states, 2 * np.pi * np.sqrt(2) * np.arange(POINTS))
    labels = ("Positions", "x", length), ("Momenta", "y", f"μ M {length} / T")
    for axes, points, (title, letter, unit) in zip(row, vectors, labels, strict=True):
        extent = 1.04 * abs(points).max()
        for planet, colour in zip(points.transpose(1, 2, 0), BODY_COLOURS, strict=False):
            x, y = np.hstack([planet, -planet])[:2]  # In space, project on the invariable plane.
            _density(axes, x, y, [[-extent, extent]] * 2, colour)
        axes.set(title=title, aspect="equal")
        axes.set(xlabel=symbol(f"{letter}_1 ({unit})"), ylabel=symbol(f"{letter}_2 ({unit})"))
    row[0].plot(0, 0, "*", color="#e0b000", markersize=6)
    patches = [Patch(color=colour) for colour in BODY_COLOURS[: model.count]]
    figure.legend(patches, names, loc="outside lower center", ncols=model.count)
    return CaptionedFigure(
        "cartesian",
        figure,
        "The torus in Cartesian variables, with the primary at the origin. The ellipses turn and "
        "change their shape, so each planet fills a ring.",
    )


def _against_angle(axes: Axes, angle: np.ndarray, action: np.ndarray, colour: str) -> None:
    """Shade the points (angle, action) and their mirror images, since the sample covers only half
    of the torus."""
    first = -2 if np.cos(angle).mean() > 0.5 else 0  # Keep a libration about 0 in one piece.
    ticks = np.pi / 2 * np.arange(first, first + 5)
    margin = max(0.04 * np.ptp(action), 1e-11 * abs(action).max(), FLOOR)
    limits = [ticks[[0, -1]], [action.min() - margin, action.max() + margin]]
    angles = (np.append(angle, -angle) - ticks[0]) % (2 * np.pi) + ticks[0]
    _density(axes, angles, np.tile(action, 2), limits, colour)
    axes.set_xticks(ticks, ["−π", "−π/2", "0", "π/2", "π", "3π/2", "2π"][first + 2 : first + 7])


def _density(axes: Axes, x: np.ndarray, y: np.ndarray, limits: list, colour: str) -> None:
    """Shade each pixel by the number of points in it."""
    counts = np.histogram2d(x, y, PIXELS, limits)[0].T
    counts = gaussian_filter(counts, 0.8)  # This hides the lattice of the sample.
    counts **= 0.75  # This brings out the faint parts.
    full = np.quantile(counts[counts > 0], 0.997)
    rgb = np.array(to_rgba(colour)[:3])
    shades = LinearSegmentedColormap.from_list("", [(*rgb, 0), (*rgb, 0.8), (*0.55 * rgb, 1)])
    axes.imshow(
        counts,
        shades,
        vmin=0,
        vmax=full,
        origin="lower",
        extent=tuple(np.ravel(limits)),
        aspect="auto",
    )


def _plot_continuation(run: RunRecords) -> CaptionedFigure:
    """Plot the counterterms against the mass parameter, and the search for the mean of Ghat.

    At mu = 0 nothing precesses, so the counterterms equal the slow frequencies.
    """
    figure, (left, right) = panels(2)
    path, paper = run.continuation.path, run.paper
    count = len(path[0].multiples)
    slow = Frequency.parse(run.parameters.omega).floats[-count:]
    runs = [(path, "o-", "")] + ([(paper.path, "x:", ", at the paper's first Ĝ₀")] if paper else [])
    for steps, style, remark in runs:
        mu = [0, *(step.mu for step in steps)]
        for j, values in enumerate(np.transpose([slow, *(step.multiples for step in steps)])):
            left.plot(mu, values, style, label=symbol(f"lambda_{j + 1}") + remark)
    left.axhline(0, color="0.8", zorder=0)
    left.set(title="Continuation in the masses", xlabel="mass parameter μ")
    left.set_ylabel("counterterm λ (rad / T)")
    left.ticklabel_format(scilimits=(-2, 3))
    left.legend()
    sizes = [max(map(abs, step.multiples)) for step in run.g0.steps]
    right.plot(sizes, "o-")
    right.set(title="Secant method for the mean of Ĝ", xlabel="step", ylabel="|λ| (rad / T)")
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    use_log_scale(right)
    return CaptionedFigure(
        "continuation",
        figure,
        "A counterterm λĜ, added to the Hamiltonian, keeps the frequencies fixed while the masses "
        "grow from zero. The mean of Ĝ is chosen so that λ vanishes at the real masses.",
    )


def _plot_convergence(levels: list[Level]) -> CaptionedFigure:
    figure, (axes,) = panels(1)
    first = 0
    for level in levels:
        errors = [step.error for step in level.steps]
        steps = first + np.arange(len(errors))
        grid = " × ".join(map(str, level.grid))
        label = f"to {scientific(level.target)}: "
        label += f"grid {grid}, {level.limbs} limbs" if level.limbs > 1 else f"{grid} points"
        (line,) = axes.plot(steps, errors, "o-", label=label)
        axes.plot(steps[[0, -1]] + [-0.2, 0.2], [level.target] * 2, ":", color=line.get_color())
        first = steps[-1]
    axes.set(xlabel="Newton step", ylabel="invariance error (model units)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()
    use_log_scale(axes)
    return CaptionedFigure(
        "convergence",
        figure,
        "The largest invariance error at each step of each level of precision, with "
        "the level's target dotted.",
    )


def _plot_spectrum(decay: Decay) -> CaptionedFigure:
    """Plot the marginal spectra and their fits (Figueras and Haro 2025, figure 3)."""
    figure, row = panels(len(decay.angles))
    for axes, angle, fits in zip(row, decay.angles, decay.fits, strict=True):
        labels = map(symbol, decay.components)
        for label, fit, colour, marker in zip(labels, fits, cycle(COLOURS), cycle("os+x")):
            if fit.range and fit.rate is not None:
                line = np.exp(fit.intercept - fit.rate * np.array(fit.range))
                axes.plot(fit.range, line, color="black", linewidth=0.6, zorder=3)
                label += f": {fit.rate:.3f}"
            sizes = np.array(fit.spectrum)
            shown = np.flatnonzero(sizes > decay.floor / 100)
            axes.plot(shown, sizes[shown], marker, color=colour, mfc="none", mew=0.6, label=label)
        axes.set(xlabel=symbol(f"index |k| along {angle}"), ylabel="sum of |coefficients|")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.legend(title="decay rate", fontsize=8, handletextpad=0)
        use_log_scale(axes)
    return CaptionedFigure(
        "spectrum",
        figure,
        "The Fourier coefficients along each angle, summed over the other angles, with their "
        f"exponential fits in black. {decay.note}",
    )


def _plot_cross_check(check: CrossCheck, parameters: Parameters) -> CaptionedFigure:
    figure, (axes,) = panels(1, height=3)
    days, differences = parameters.time_unit_days, np.array(check.differences)
    times = np.array(check.times) * (days / YEAR if days else 1)
    if parameters.model == "planets":
        names, colours = [short_label(name) for name in parameters.names], BODY_COLOURS
        differences = differences * parameters.length_unit_au
        axes.set(xlabel=f"time ({'years' if days else 'T'})", ylabel="difference in position (au)")
    else:
        names, colours = [symbol(f"q_{j + 1}") for j in range(len(differences))], COLOURS
        axes.set(xlabel="time (model units)", ylabel="difference in angle (rad)")
    axes.set_prop_cycle(color=colours)
    lines = axes.plot(times[1:], differences.T[1:], linewidth=1)
    axes.legend(lines, names, loc="lower right", ncols=len(lines))
    use_log_scale(axes)
    return CaptionedFigure(
        "cross_check",
        figure,
        f"The distance between the motion on the torus and an integration ({check.integrator}) "
        "from the same point. Both are in float64, whose rounding sets a floor.",
    )
