"""The tables that astroquery makes of Horizons' vectors and elements, in any format."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.cells import Cells
from kamcore.sources.ephemeris import VECTORS, Ephemeris, require_orbit, rounded_day
from kamcore.sources.orbits import TO_ECLIPTIC
from kamcore.sources.spk import BARYCENTRE, SUN
from kamcore.sources.system_settings import ListingSettings

# Horizons' labels, and astroquery's names for them.
_COLUMNS = {label: label for label in VECTORS}
_COLUMNS |= {"A": "a", "EC": "e", "IN": "incl", "OM": "Omega", "W": "w", "MA": "M", "N": "n"}


def is_astroquery(columns: set[str]) -> bool:
    return {"targetname", "datetimejd"} <= columns


def read_astroquery(path: str, cells: Cells, settings: ListingSettings) -> list[Ephemeris]:
    if "ra" in cells.columns:
        raise InputError("it is an observer table. Ask astroquery for vectors() or elements().")
    labels = [label for label, column in _COLUMNS.items() if column.lower() in cells.columns]
    require_orbit(labels)
    if not (settings.centre and settings.frame):
        raise InputError(
            "astroquery's tables do not say what they refer to. Add `centre: sun` or `barycentre` "
            "(the query's location, by default the Sun), and `frame: ecliptic` or `equatorial` "
            "(its refplane, by default the ecliptic)."
        )

    def record(row: list[str]) -> dict[str, str]:
        return {label: cells.plain(cells.cell(row, _COLUMNS[label])) for label in labels}

    bodies: dict[str, dict[float, Callable[[], dict[str, str]]]] = {}
    for row in cells.rows:
        body = cells.cell(row, "targetname")
        if (day := cells.number(cells.cell(row, "datetime_jd"), f"the day of {body}")) is None:
            raise InputError(f"a row of {body} has no datetime_jd.")
        bodies.setdefault(body, {})[rounded_day(day)] = partial(record, row)
    centre = SUN if settings.centre == "sun" else BARYCENTRE
    rotation = np.eye(3) if settings.frame == "ecliptic" else TO_ECLIPTIC
    return [
        Ephemeris(path, body, centre, rotation, _scales(cells), bodies[body]) for body in bodies
    ]


def _scales(cells: Cells) -> tuple[float, float]:
    """astroquery asks for au and days, but its user may have converted the vectors since."""
    if "x" not in cells.columns:
        return 1.0, 1.0
    length, speed = (
        kind.size(cells.units[cells.columns[column]] or kind.usual[0])
        for column, kind in (("x", units.LENGTH), ("vx", units.SPEED))
    )
    if not (length and speed):
        raise InputError("the units of x and vx are not a length and a speed.")
    return length, length / speed
