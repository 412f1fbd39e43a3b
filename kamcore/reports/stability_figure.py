"""The figure of a proof of stability: its bounds, over a short N-body integration."""

import numpy as np

from kamcore.dynamics import nbody
from kamcore.dynamics.invariable_plane import to_invariable_plane
from kamcore.models.bodies import Bodies
from kamcore.models.ellipses import State
from kamcore.proof.stability.certificate import StabilityCertificate
from kamcore.reports.rendering import (
    BODY_COLOURS,
    PROVED_COLOUR,
    CaptionedFigure,
    panels,
    short_label,
)

SAMPLES = 4000
MOST_STEPS = 10**6  # These take a few seconds.
CYCLES = 1.5  # the secular periods to show
PAIR_COLOUR = "#2a6fb0"


def plot_stability(certificate: StabilityCertificate, secular_period: float) -> CaptionedFigure:
    """Plot each bound with its quantity. The secular period is in the certificate's units."""
    bodies, bounds = certificate.bodies, certificate.bounds
    assert bodies and bounds
    times, states = _integrate(bodies, min(CYCLES * secular_period, certificate.time))
    (a, e), tilts = states.axes_and_eccentricities(), states.ellipses().tilts
    unit = bodies.units[0] if bodies.units and bodies.seconds else "your unit of length"
    distance = np.linalg.norm(states.positions[:, 1] - states.positions[:, 0], axis=1)
    first, second = (
        [
            (f"{label} of {short_label(name)}", in_unit, values[:, i], ends[i], BODY_COLOURS[i])
            for i, name in enumerate(bodies.names)
        ]
        for label, in_unit, values, ends in (
            ("Semi-major axis", unit, a, bounds.a),
            ("Eccentricity", "", e, bounds.e),
        )
    )
    series = [*first, ("Separation", unit, distance, bounds.separation, PAIR_COLOUR), *second]
    if tilts is not None and bounds.mutual_inclination and bounds.mutual_inclination[1]:
        inner, outer = tilts.T
        angle = np.degrees(2 * np.arctan2(abs(inner - outer), abs(1 + inner.conj() * outer)))
        angle = angle if states.retrograde is None else 180 - angle
        low, high = np.degrees(bounds.mutual_inclination)
        series.append(("Mutual inclination", "degrees", angle, (low, high), PAIR_COLOUR))
    figure, row = panels(len(series), height=2.7)
    for axes, (title, label, values, interval, colour) in zip(row, series, strict=True):
        axes.axhspan(*interval, color=PROVED_COLOUR, alpha=0.08, linewidth=0)
        orbits = times / bodies.inner_period
        axes.plot(orbits, values, ".", color=colour, markersize=1, rasterized=True)
        axes.hlines(interval, 0, orbits[-1], PROVED_COLOUR)
        axes.set(title=title, xlabel="inner orbits", ylabel=label, xlim=(0, orbits[-1]))
        axes.locator_params(nbins=5)
    return CaptionedFigure(
        "stability",
        figure,
        "The green lines are the proved bounds. The dots are an N-body integration from the "
        f"certificate's state{', with relativity,' if bodies.light_speed else ''} over "
        f"{times[-1] / secular_period:.2g} secular periods. It is no part of the proof.",
    )


def _integrate(bodies: Bodies, duration: float) -> tuple[np.ndarray, State]:
    """Return times and states over this duration, or over as much of it as `MOST_STEPS` reach.

    The states have the user's unit of length, and G times the star's mass is 1.
    """
    speed = float(bodies.gm) ** 0.5
    x, v = bodies.heliocentric.astype(float).swapaxes(0, 1)
    masses, light_speed = np.array(bodies.mass_ratios, float), bodies.light_speed or np.inf
    state = State(masses, x, v / speed, light_speed=light_speed / speed, centre=bodies.centre)
    state = to_invariable_plane(state, "keep").state
    step = nbody.time_step(state)
    steps = int(np.clip(duration * speed / step, 2, MOST_STEPS))
    interval = step * max(1, steps // SAMPLES)
    states, _ = nbody.stroboscope(state, (steps + 0.5) * step, interval)
    return interval / speed * np.arange(len(states.positions)), states
