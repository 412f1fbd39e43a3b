"""Count the random systems that get their torus, and time them.

python -m benchmarks.reach [--seed N] [--count N] [--minutes N] [--secular] [--scaling] [SET...]

The sets are those of `systems.py` and `population.py`. `--secular` also compares with an N-body run
over a secular period, until a system counts. `--scaling` instead refines the first system to ever
more modes.
"""

import argparse
import json
import resource
import time
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rebound

import kamcore
from benchmarks.population import SIZES, regular_systems
from benchmarks.systems import SETS, Drawn
from kamcore.torus.means import mean_rates

ORBITS = 1000  # of the inner body
# The memory, and the difference from IAS15 over the inner orbit's size, for three bodies and more.
LIMITS = {True: ("8GB", 1e-6), False: ("4GB", 1e-5)}
TOLERANCES = 1e-8, 3e-11, 2e-12  # for the scaling


class Outcome(NamedTuple):
    counts: bool
    seconds: float  # of processor time, over all threads
    gigabytes: float  # the peak of the process
    detail: str


def judge(
    system: Drawn,
    tolerance: float | None = None,
    secular: bool = False,
    timeout: float | None = None,
) -> Outcome:
    memory, following = LIMITS[len(system.elements) == 2]
    simulation, start = system.simulation(), time.process_time()
    try:
        torus, failure = (
            kamcore.find_torus(simulation, tolerance, timeout=timeout, memory=memory),
            "",
        )
    except kamcore.NoTorus as error:
        failure = f"{error.kind}: {error}"
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if failure:
        return Outcome(False, seconds, peak * 1024 / 1e9, failure)
    gap = largest_gap(torus, simulation)
    detail = f"{len(torus.modes):,} modes, error {torus.error:.0e}, follows IAS15 to {gap:.0e}"
    if secular:
        detail += "; over {:.1e} orbits, e to {:.0e} and i to {:.0e}".format(
            *secular_gaps(torus, system.simulation())
        )
    return Outcome(gap < following, seconds, peak * 1024 / 1e9, detail)


def largest_gap(
    torus: kamcore.Torus, simulation: rebound.Simulation, orbits: int = ORBITS, samples: int = 21
) -> float:
    """Return the largest difference in position from IAS15, over the inner orbit's size."""
    inner, gaps = simulation.orbits()[0], []
    for t in np.linspace(0, orbits * inner.P, samples):
        simulation.integrate(t)
        pairs = zip(torus.simulation(t).particles, simulation.particles, strict=True)
        gaps += [np.linalg.norm(np.subtract(ours.xyz, theirs.xyz)) for ours, theirs in pairs]
    return float(max(gaps) / inner.a)


def secular_gaps(torus: kamcore.Torus, simulation: rebound.Simulation) -> tuple[float, ...]:
    """Return the longest secular period in inner orbits, and the differences of e and i over it."""
    assert torus.place
    period = 2 * np.pi / mean_rates(torus).slowest * torus.place.units.time
    simulation.integrator, simulation.dt = "saba", 2 * np.pi / 9.7
    getattr(simulation, "ri_saba", simulation.integrator).safe_mode = 0  # in rebound 4, or 5
    times, integrated = [], []
    for _ in range(200):
        simulation.steps(int(period / simulation.dt / 200))
        simulation.synchronize()
        times.append(simulation.t)
        integrated.append([(orbit.e, orbit.inc) for orbit in simulation.orbits()])
    elements = torus.elements(times)
    gaps = abs(np.stack([elements.e, elements.inc], axis=-1) - integrated).max(axis=(0, 1))
    return period / (2 * np.pi), *gaps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[*SIZES, *SETS])
    parser.add_argument("--seed", type=int, default=4177)
    parser.add_argument("--count", type=int, help="by default 12, or 24 coplanar pairs")
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--secular", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    arguments = parser.parse_args()
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:  # a new process for each call
        for kind in arguments.kinds:
            systems, rows = regular_systems(kind, arguments.seed, arguments.count), list[Outcome]()
            tasks = [(system, None) for system in systems]
            scaling = [(systems[0], tolerance) for tolerance in TOLERANCES]
            for task in scaling if arguments.scaling else tasks:
                secular = arguments.secular and not any(row.counts for row in rows)
                rows.append(row := pool.apply(judge, (*task, secular, 60 * arguments.minutes)))
                ratio = row.seconds / task[0].megno_seconds
                cost = f"{row.seconds:.1f} s, {ratio:.1f} times MEGNO, {row.gigabytes:.1f} GB"
                print(f"{kind} {len(rows) - 1}: {cost}, {row.detail}", flush=True)
            if arguments.scaling:
                continue
            ours = np.median([row.seconds for row in rows])
            megno = np.median([system.megno_seconds for system in systems])
            print(
                f"{kind}: {sum(row.counts for row in rows)} of {len(rows)}, in a median of "
                f"{ours:.1f} s, which is {ours / megno:.1f} times MEGNO's {megno:.1f} s"
            )
            records = [row._asdict() for row in rows]
            Path("results", f"reach-{kind}.json").write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
