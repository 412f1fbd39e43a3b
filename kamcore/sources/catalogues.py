"""CSV exports of the NASA Exoplanet Archive and of exoplanet.eu."""

import math
from dataclasses import dataclass
from difflib import get_close_matches

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.cells import Cells, read_cells
from kamcore.sources.orbits import Planet, Reading, find
from kamcore.sources.system_settings import TableSettings
from kamcore.text import name_key

_EARTH, _JUPITER, _DEGREE = units.MASS["Mearth"], units.MASS["Mjup"], units.ANGLE["deg"]
# The columns that can give each quantity, best first, with their units.
_COLUMNS: dict[str, dict[str, float]] = {
    "mass": {
        **dict.fromkeys(("pl_bmasse", "pl_masse"), _EARTH),
        **dict.fromkeys(("pl_bmassj", "pl_massj", "mass"), _JUPITER),
        **{"pl_msinie": _EARTH, "pl_msinij": _JUPITER, "mass_sini": _JUPITER},
    },
    "period": {"pl_orbper": 1, "orbital_period": 1},
    "semimajor_axis": {"pl_orbsmax": 1, "semi_major_axis": 1},
    "eccentricity": {"pl_orbeccen": 1, "eccentricity": 1},
    "periastron": {"pl_orblper": _DEGREE, "omega": _DEGREE},
}
# Each catalogue's columns for the names of the planet and of its star.
_CATALOGUES = (
    ("the NASA Exoplanet Archive", "pl_name", "hostname"),
    ("the NASA Exoplanet Archive", "pl_name", "pl_hostname"),
    ("exoplanet.eu", "name", "star_name"),
)


@dataclass(frozen=True)
class _Row:
    name: str
    record: dict[str, str]
    cells: Cells

    def text(self, column: str) -> str:
        return self.record.get(name_key(column), "")

    def number(self, *columns: str) -> float | None:
        """The value of the first of the columns that has one."""
        values = (self.cells.number(self.text(key), f"{key} of {self.name}") for key in columns)
        return next((value for value in values if value is not None), None)


def read_catalogue(text: str, settings: TableSettings) -> Reading | None:
    """The planets of `settings.host`, or None if the text is not a catalogue."""
    for title, planet, host in _CATALOGUES:
        if cells := read_cells(text, [planet, host]):
            rows = [_Row(record[name_key(planet)], record, cells) for record in cells.records()]
            return _reading(_of_host(rows, host, settings.host), settings, title)
    return None


def _of_host(rows: list[_Row], column: str, host: str | None) -> list[_Row]:
    hosts = {name_key(row.text(column)): row.text(column) for row in rows if row.text(column)}
    if host is None and len(hosts) != 1:
        raise InputError(f"it lists {len(hosts)} stars. Choose one with `host`.")
    key = next(iter(hosts)) if host is None else name_key(host)
    if key not in hosts:
        near = ", ".join(hosts[other] for other in get_close_matches(key, hosts, cutoff=0.4))
        raise InputError(f"it has no host {host!r}. The nearest names are: {near or 'none'}.")
    # The archive's Planetary Systems table has a row for each publication, and flags the default.
    chosen = {
        (row.name, *row.record.values()): row
        for row in rows
        if name_key(row.text(column)) == key
        and row.number("default_flag") != 0
        and name_key(row.text("planet_status")) != "retracted"
    }
    return list(chosen.values())


def _reading(rows: list[_Row], settings: TableSettings, title: str) -> Reading:
    names = [row.name for row in rows]
    if not all(names):
        raise InputError("a planet of this host has no name.")
    known = max([len(set(names)), *(row.number("sy_pnum", "pl_pnum") or 0 for row in rows)])
    if settings.bodies:
        rows = [rows[find(body, names)] for body in settings.bodies]
    warnings = [
        f"{row.name} is not a confirmed planet."
        for row in rows
        if row.number("pl_controv_flag")
        or name_key(row.text("planet_status")) not in ("", "confirmed")
    ]
    if known > len(rows):
        warnings.append(f"The star has {known:g} known planets, and {len(rows)} are included.")
    if any((row.number("sy_snum") or 1) > 1 for row in rows):
        warnings.append("The system has more than one star, and only the host is included.")
    assumptions = ["The orbits are taken to be coplanar: the catalogue gives no nodes."]
    planets = [_planet(row) for row in rows]
    # Some rows count days from another origin, which they do not give.
    passages = [
        passage
        for row, planet in zip(rows, planets, strict=True)
        if (passage := row.number("pl_orbtper", "tperi") or 0) > 2.4e6
        and planet.values.get("period", 0) > 0
    ]
    if passages and len(passages) == len(planets):
        day = units.julian_day(settings.epoch) if settings.epoch else max(passages)
        assumptions.append(f"The planets are placed at JD {day} from their times of periastron.")
        for planet, passage in zip(planets, passages, strict=True):
            anomaly = 2 * math.pi * (day - passage) / planet.values["period"]
            planet.values["mean_longitude"] = planet.values.get("periastron", 0) + anomaly
    elif settings.epoch:
        raise InputError("`epoch` needs the period and time of periastron of every planet.")
    stars = [mass for row in rows if (mass := row.number("st_mass", "star_mass"))]
    origin = dict.fromkeys(("masses", "orbits"), f"{title} in {{}}")
    return Reading(planets, origin, stars, assumptions, warnings, "jacobi")


def _planet(row: _Row) -> Planet:
    values, assumed = {}, {}
    for key, columns in _COLUMNS.items():
        for column, unit in columns.items():
            if key not in values and (value := row.number(column)) is not None:
                values[key] = value * unit
                if doubt := _doubt(row, key, column):
                    assumed[key] = doubt
    if "period" in values:  # measured, while the axis is derived from it
        values.pop("semimajor_axis", None)
    return Planet(row.name, values, assumed)


def _doubt(row: _Row, key: str, column: str) -> str | None:
    if row.number(column + "lim"):
        return "the catalogue gives only a limit, which is taken as the value"
    if key != "mass":
        return None
    provenance = name_key(row.text("pl_bmassprov")) if "bmass" in column else ""
    if "sini" in column or provenance == "msini" or row.number(column) == row.number("mass_sini"):
        return "the minimum mass M sin i is taken as the mass"
    if "relation" in provenance:
        return "it is estimated from the radius, and not measured"
    return None
