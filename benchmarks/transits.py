"""Time a thousand transits that lie a million orbits ahead.

python -m benchmarks.transits

The pair resembles Kepler-88: it is inclined, and so near 2:1 that its transits vary by hours.
"""

import time

import numpy as np
import rebound

import kamcore

TRANSITS, AHEAD = 1000, 1e6


def main() -> None:
    simulation = rebound.Simulation()
    simulation.units = "au", "day", "msun"
    simulation.add(m=0.956)
    simulation.add(m=2.9e-5, P=10.916, e=0.056, omega=1.5, M=3, inc=np.radians(89))
    simulation.add(m=6.2e-4, P=22.265, e=0.057, omega=4.7, M=4.4, inc=np.radians(86.3))
    torus = kamcore.find_torus(simulation)
    period, start = torus.periods[0], time.process_time()
    times = torus.transit_times(1, AHEAD * period, (AHEAD + TRANSITS) * period)
    seconds = time.process_time() - start
    print(f"{len(times)} transits from {len(torus.modes):,} modes: {seconds:.2f} s")


if __name__ == "__main__":
    main()
