"""Refuse a proof of stability that cannot be tried, before any long stage has run."""

from kamcore.config.schema import Experiment
from kamcore.errors import InputError, KamcoreError
from kamcore.sources import durations
from kamcore.sources.system_settings import MeasuredSettings


def stability_refusal(experiment: Experiment) -> str:
    """Read the system, and return why `stability` does not apply to it, or else an empty text."""
    if not (experiment.stability and isinstance(experiment.system, MeasuredSettings)):
        return ""
    from kamcore.dynamics.nbody import inner_period  # These are slow to import.
    from kamcore.models.bodies import unit_of_time
    from kamcore.sources.assembly import read_system

    try:
        system = read_system(experiment.system)
    except KamcoreError:
        return ""  # The stage that reads the system will report this.
    if len(system.names) != 2:
        return (
            f"`stability` is proved only for three bodies, and this system has {len(system.names)} "
            "planets. Keep two under `bodies` or `planets`, or set `stability: false`."
        )
    time, units = experiment.stability.time, system.units
    seconds = unit_of_time(units.G, units.names)
    if not (seconds or "orbit" in time.casefold()):
        return (
            f"`stability` asks for {time}, but the source names no unit of time that fits its G. "
            "Count the inner planet's orbits instead, as in `stability: 1e9 orbits`."
        )
    period = units.time * inner_period(system.state)
    try:
        durations.duration(time, period, seconds)
    except InputError as error:
        return f"`stability`: {error}"
    return ""
