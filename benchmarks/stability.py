"""Count the random pairs that are proved stable for 1e9 inner orbits, and time them beside WHFast.

python -m benchmarks.stability [--seed N] [--minutes M] [--memory M] [--all] [SET ...]
"""

import argparse
import json
import resource
import time
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kamcore
from benchmarks.population import SIZES, regular_systems
from benchmarks.systems import Drawn

ORBITS = 1e9
STEPS_PER_ORBIT, TIMED_ORBITS = 20, 50_000  # of WHFast
# A proof takes over ten times as long as its first torus, so that gets this share of the time.
FIRST_TORUS_SHARE = 0.1


class Outcome(NamedTuple):
    holds: bool
    seconds: float  # of processor time, from the Simulation to the certificate
    gigabytes: float  # the peak of the process
    whfast_seconds: float  # scaled to the same number of orbits
    reason: str


def judge(pair: Drawn, seconds: float, memory: str) -> Outcome:
    start = time.process_time()
    proof = kamcore.prove_stability(pair.simulation(), timeout=seconds, memory=memory)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Outcome(proof.holds, seconds, peak * 1024 / 1e9, whfast_seconds(pair), proof.reason)


def screen(pair: Drawn, seconds: float, memory: str) -> Outcome | None:
    """Return the outcome of a pair whose first torus does not come in time, and else None."""
    try:
        kamcore.find_torus(pair.simulation(), timeout=FIRST_TORUS_SHARE * seconds, memory=memory)
    except kamcore.NoTorus as failure:
        return Outcome(False, np.inf, np.inf, whfast_seconds(pair), str(failure))
    return None


def whfast_seconds(pair: Drawn) -> float:
    simulation = pair.simulation()
    simulation.integrator, simulation.dt = "whfast", simulation.particles[1].P / STEPS_PER_ORBIT
    getattr(simulation, "ri_whfast", simulation.integrator).safe_mode = 0  # rebound 4, or 5
    start = time.process_time()
    simulation.steps(STEPS_PER_ORBIT * TIMED_ORBITS)
    return (time.process_time() - start) * ORBITS / TIMED_ORBITS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(SIZES))
    parser.add_argument("--seed", type=int, default=9203)
    parser.add_argument("--minutes", type=float, default=10, help="for each pair")
    parser.add_argument("--memory", default="10GB")
    parser.add_argument("--all", action="store_true", help="try pairs with a slow torus too")
    arguments = parser.parse_args()
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:  # a new process for each call
        for kind in arguments.kinds:
            rows: list[Outcome] = []
            for pair in regular_systems(kind, arguments.seed):
                task = pair, 60 * arguments.minutes, arguments.memory
                slow = None if arguments.all else pool.apply(screen, task)
                rows.append(row := slow or pool.apply(judge, task))
                cost = f"{row.seconds:.0f} s, {row.gigabytes:.1f} GB"
                print(f"{kind} {len(rows) - 1}: {cost}. {row.reason}", flush=True)
            ratio = np.median([row.holds * row.whfast_seconds / row.seconds for row in rows])
            hours = np.median([row.whfast_seconds for row in rows]) / 3600
            print(
                f"{kind}: {sum(row.holds for row in rows)} of {len(rows)}; the median pair is "
                f"{ratio:.0f} times as fast as WHFast, which takes {hours:.1f} hours"
            )
            records = [row._asdict() for row in rows]
            Path("results", f"stability-{kind}.json").write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
