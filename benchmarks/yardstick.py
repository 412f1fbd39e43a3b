"""Count the random pairs that get their torus within the limits, and time them.

python -m benchmarks.yardstick [--seed N] [coplanar] [inclined] [resonant]
"""

import argparse
import json
import time
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rebound

import kamcore
from benchmarks.population import SIZES, population
from benchmarks.reach import largest_gap
from benchmarks.systems import Drawn

TOLERANCE, SECONDS, MEMORY = 1e-10, 180, "8GB"
INTEGRALS = 1e-6  # the relative difference from the state's energy and angular momentum
FOLLOWING, ORBITS = 1e-5, 200  # of the inner orbit's size, over so many of them


class Outcome(NamedTuple):
    counts: bool
    seconds: float  # of processor time, over all threads
    megno_seconds: float
    detail: str


def judge(pair: Drawn) -> Outcome:
    simulation, start = pair.simulation(), time.process_time()
    try:
        torus = kamcore.find_torus(simulation, TOLERANCE, timeout=SECONDS, memory=MEMORY)
    except kamcore.NoTorus as failure:
        seconds = time.process_time() - start
        return Outcome(False, seconds, pair.megno_seconds, f"{failure.kind}: {failure}")
    seconds = time.process_time() - start
    integrals = abs(_integrals(torus.simulation(0)) / _integrals(simulation) - 1).max()
    gap = largest_gap(torus, simulation, ORBITS, 9)
    counts = torus.error <= TOLERANCE and integrals < INTEGRALS and gap < FOLLOWING
    detail = f"{torus}, integrals to {integrals:.0e}, follows rebound to {gap:.0e}"
    return Outcome(bool(counts), seconds, pair.megno_seconds, detail)


def _integrals(simulation: rebound.Simulation) -> np.ndarray:
    return np.array([simulation.energy(), np.linalg.norm([*simulation.angular_momentum()])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(SIZES))
    parser.add_argument("--seed", type=int, default=7305)
    arguments = parser.parse_args()
    for kind in arguments.kinds:
        rows: list[dict[str, Any]] = []
        for pair in islice(population(kind, arguments.seed), SIZES[kind]):
            outcome = judge(pair)
            print(f"{kind} {len(rows)}: {outcome.seconds:.1f} s, {outcome.detail}", flush=True)
            rows.append(outcome._asdict() | {"planets": pair.elements})
        ours, megno = (
            np.median([row[key] for row in rows]) for key in ("seconds", "megno_seconds")
        )
        found = sum(row["counts"] for row in rows)
        print(f"{kind}: {found} of {len(rows)}, in a median of {ours:.1f} s; MEGNO {megno:.1f} s")
        path = Path("results", f"yardstick-{kind}.json")
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps({"seed": arguments.seed, "pairs": rows}, indent=1) + "\n")


if __name__ == "__main__":
    main()
