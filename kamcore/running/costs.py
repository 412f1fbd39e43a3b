"""The time and the memory that each job took."""

import resource
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kamcore.running.jobs import read_json
from kamcore.stages.cost_record import Cost, Costs

FILE = "logs/cost.json"  # in the folder of a step


def tally_costs(steps: Iterable[dict[str, Any]]) -> Costs:
    """What the jobs of these steps, as a provenance lists them, recorded."""
    paths = (Path(step["folder"], FILE) for step in steps)
    return Costs(jobs=[Cost.from_json(read_json(path)) for path in paths if path.is_file()])


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where getrusage would count the parent's memory too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
