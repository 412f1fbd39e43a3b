"""Where each planet is on its orbit, at one epoch for all.

The xy plane is the sky, and the observer is far up the z axis. A planet transits a quarter of a
turn after its node, where its true anomaly is 90 degrees minus the argument of periastron. That is
the rule for the *star's* argument, as fits to radial velocities give it, so the star's argument
stands for the planet's in this frame.
"""

import math

from kamcore.sources import dates
from kamcore.sources.orbits import mean_anomaly
from kamcore.sources.planet_settings import ANGLES_ALONG, APSES, PHASES, TIMES
from kamcore.sources.readings import Notes, Planet

MOST_DISAGREEMENT = math.radians(30)  # between the places that two times of one planet give
CENTURY = 36525.0


def on_one_clock(
    planets: list[Planet], epoch: float | None, offset: float | None, notes: Notes
) -> tuple[list[Planet], float | None]:
    """The planets and the user's epoch, with each time that is short made a full Julian day."""
    keys = *TIMES, "epoch"
    days = [p.values[key] for p in planets for key in keys if key in p.values]
    origins = dates.guess_origins(days + ([] if epoch is None else [epoch]), offset)
    used = _times(planets) + [p.values["epoch"] for p in planets if "epoch" in p.values]
    used += [] if epoch is None else [epoch]
    # One origin for all drops out of the phases. Among several, a wrong guess moves a planet.
    mixed = offset is None and len({origins[day] for day in used}) > 1
    for origin in sorted({origins[day] for day in used} - {0}):
        kind = {dates.REDUCED: "reduced Julian days, ", dates.MODIFIED: "modified Julian days, "}
        listed = ", ".join(str(day) for day in used if origins[day] == origin)
        (notes.warnings if mixed else notes.assumptions).append(
            f"Short times ({listed}) are taken as {kind.get(origin, '')}JD - {origin:.12g} "
            f"(`time_offset`; it is {dates.MODIFIED} for modified Julian days)."
        )
    if used and all(abs(day + origins[day]) < dates.SHORT for day in used):
        notes.assumptions.append("The times are taken as days from one origin, which is not given.")
    planets = [
        p.having(**{key: day + origins[day] for key, day in p.values.items() if key in keys})
        for p in planets
    ]
    return planets, None if epoch is None else epoch + origins[epoch]


def common_epoch(planets: list[Planet], wanted: float | None, osculating: bool) -> float | None:
    """The day on which to place the planets. Osculating elements hold only at their own epoch."""
    stated = [planet.values["epoch"] for planet in planets if "epoch" in planet.values]
    if stated and (osculating or wanted is None):
        return max(stated)
    return max(_times(planets), default=None) if wanted is None else wanted


def place(planet: Planet, period: float, day: float | None, notes: Notes) -> Planet:
    """Give the planet its longitude of periastron, and its mean longitude on the day."""
    values, phase = planet.values, planet.given(PHASES)
    invented = []
    if "argument_of_periastron" in values:
        planet = planet.having(periastron=values["node"] + values["argument_of_periastron"])
    elif "periastron" not in values:
        planet = planet.assuming("periastron", 0, "not given, and taken as 0")
        if values["eccentricity"] or phase not in (None, "mean_longitude", "time_of_transit"):
            invented.append("`periastron`")
    if phase is None:
        planet = planet.assuming("mean_longitude", 0, "not given, and taken as 0")
        invented.append("`mean_longitude` (or a time of transit or periastron)")
    else:
        longitude, then = _sighting(planet, phase)
        elapsed = 0 if day is None or then is None else day - then
        notes.warnings += _doubts(planet, period, elapsed)
        planet = planet.having(mean_longitude=longitude + math.tau * elapsed / period)
    if invented:
        notes.warnings.append(
            f"The phase of {planet.name} is invented, so the real orbit may behave otherwise: 0 "
            f"stands for its {' and its '.join(invented)}."
        )
    return planet


def describe(planets: list[Planet], day: float | None, wanted: float | None, notes: Notes) -> None:
    """State how the planets, as they were given, are placed."""
    phases = {planet.name: planet.given(PHASES) for planet in planets}
    timed = [f"{name} by its {key}" for name, key in phases.items() if key in TIMES]
    angled = [planet for planet in planets if phases[planet.name] in ANGLES_ALONG]
    moved = [planet.name for planet in angled if planet.values.get("epoch", day) != day]
    when = f"JD {day}" if day and abs(day) >= dates.SHORT else f"day {day}"
    if timed or any("epoch" in planet.values for planet in planets):
        how = [*timed, *(f"{name} along its ellipse from its own epoch" for name in moved)]
        notes.assumptions.append(
            f"The planets are placed at {when} (`epoch`){': ' if how else ''}{', '.join(how)}."
        )
    undated = [planet.name for planet in angled if "epoch" not in planet.values]
    if timed and undated and wanted is None:
        notes.warnings.append(
            f"The angles of {', '.join(undated)} are undated, and taken at {when}. Give `epoch`."
        )
    transits = [planet for planet in planets if phases[planet.name] == "time_of_transit"]
    as_given = [p.name for p in planets if p.given(APSES) and not p.assumed.keys() & APSES]
    if as_given and (transits or any("argument_of_periastron" in p.values for p in planets)):
        notes.assumptions.append(
            f"The argument of periastron of {', '.join(as_given)} is taken as the star's, as fits "
            "to radial velocities give it (`periastron_of`)."
        )
    if transits:
        axis = "+z" if all(math.sin(p.values["inclination"]) > 0 for p in transits) else "+y"
        notes.assumptions.append(
            f"A planet transits 90 degrees past its node: the observer is on the {axis} axis."
        )


def _times(planets: list[Planet]) -> list[float]:
    """Those that place a planet."""
    return [p.values[key] for p in planets if (key := p.given(PHASES)) and key in TIMES]


def _sighting(planet: Planet, phase: str) -> tuple[float, float | None]:
    """A mean longitude of the planet, and its day if it has one."""
    values = planet.values
    value, periastron, e = values[phase], values["periastron"], values["eccentricity"]
    match phase:
        case "time_of_transit":
            return periastron + mean_anomaly(math.pi / 2 + values["node"] - periastron, e), value
        case "time_of_periastron":
            return periastron, value
        case "true_anomaly":
            value = periastron + mean_anomaly(value, e)
        case "mean_anomaly":
            value += periastron
    return value, values.get("epoch")


def _doubts(planet: Planet, period: float, elapsed: float) -> list[str]:
    doubts = []
    if abs(elapsed) > max(CENTURY, 10 * period):
        doubts.append(
            f"{planet.name} is carried over {abs(elapsed) / 365.25:.0f} years to the epoch, so its "
            "phase is as good as unknown. Check its time."
        )
    if planet.values.keys() >= set(TIMES) and planet.values["eccentricity"]:
        (one, first), (other, second) = (_sighting(planet, key) for key in TIMES)
        assert first is not None and second is not None
        apart = abs(math.remainder(one - other + math.tau * (second - first) / period, math.tau))
        if apart > MOST_DISAGREEMENT and planet.given(PHASES) in TIMES:
            doubts.append(
                f"The times of transit and of periastron of {planet.name} contradict each other, "
                f"by {math.degrees(apart):.0f} degrees. The transit is used. Check its "
                "`periastron` and `periastron_of`."
            )
    return doubts
