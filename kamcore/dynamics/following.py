"""How closely the motion on a sparse torus follows an N-body run from the system's own state.

This is evidence for the span of the run. It says nothing of slower chaos.
"""

from dataclasses import replace

import numpy as np

from kamcore.dynamics import nbody
from kamcore.errors import NoTorus
from kamcore.models.ellipses import State
from kamcore.torus.means import mean_rates
from kamcore.torus.near_resonances import near_resonances
from kamcore.torus.orbits import setting
from kamcore.torus.reference_frame import Agreement
from kamcore.torus.torus import Torus

ORBITS, SAMPLES = 1000, 100  # of the inner planet, and of the run
MAX_DIFFERENCE = 1e-3  # A torus that strays farther in that time is not the system's.


def positions(torus: Torus, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the planets' positions (times, n, 2 or 3) on the torus, and those of IAS15."""
    model, place = setting(torus)
    start = State.from_canonical(model, *model.to_cartesian(np.array(place.state), *place.hidden))
    on_torus = torus.orbit(times, torus.theta_of(place.angles), *place.hidden)[0]
    return on_torus, nbody.at_times(start, times).positions


def relative_differences(on_torus: np.ndarray, integrated: np.ndarray) -> np.ndarray:
    """Return, for each time, the largest difference in position over the size of that orbit."""
    sizes = np.linalg.norm(integrated, axis=-1).max(axis=0)
    return (np.linalg.norm(on_torus - integrated, axis=-1) / sizes).max(axis=1)


def inner_period(torus: Torus) -> float:
    return 2 * np.pi / mean_rates(torus).mean_motions[0]


def with_agreement(torus: Torus) -> Torus:
    """Return the torus with the record of how closely it follows the run, or raise NoTorus."""
    place = setting(torus)[1]
    times = np.linspace(0, ORBITS * inner_period(torus), SAMPLES)
    difference = float(relative_differences(*positions(torus, times)).max())
    if not difference < MAX_DIFFERENCE:
        strongest = sorted(near_resonances(torus), key=lambda each: each.amplitude)[-1:]
        raise NoTorus(
            f"Newton's method left an error of {torus.error:.1e}, and its torus strays from an "
            f"N-body run by {difference:.0e} of an orbit's size in {ORBITS:,} inner orbits."
            + "".join(f" Its largest term is of {r.formula(place.planets)}." for r in strongest)
        )
    agreement = Agreement(orbits=ORBITS, difference=difference)
    return replace(torus, place=place.model_copy(update={"agreement": agreement}))
