"""Read the state vectors or elements that JPL Horizons gives.

The files may be Horizons' own replies, old or new, in text, CSV or JSON, with one or several
replies to a file. They may also be the tables that astroquery makes of the replies.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import dates, units
from kamcore.sources.kepler import to_state
from kamcore.sources.raw_system import Notes, RawSystem, choose_planets
from kamcore.sources.spk import (
    BARYCENTRE,
    DE421,
    SUN,
    TO_ECLIPTIC,
    heliocentric_state,
    planet_centre_warnings,
    planet_of_naif_number,
    solar_system_bodies,
)
from kamcore.sources.system_settings import ListingSettings
from kamcore.sources.tables import TextTable, parse_json_values, parse_table
from kamcore.text import read_text

VECTORS = "X", "Y", "Z", "VX", "VY", "VZ"
ELEMENTS = "A", "EC", "IN", "OM", "W", "MA", "N"


# The unit of length in au, and that of time in days.
_UNITS = {
    "AU-D": (1.0, 1.0),
    "KM-D": (1 / units.AU_KM, 1.0),
    "KM-S": (1 / units.AU_KM, 1 / units.DAY_SECONDS),
}
# A record starts with its Julian day and calendar date, in every layout.
_RECORD = re.compile(
    r"^ *(-?\d{1,8}(?:[.,]\d{1,20})?) *([=,;\t]) *(?:A\.D\.|B\.C\.) *[\w-]+ +[\d:]+(?:[.,]\d+)?",
    re.M,
)
# A record may name its time scale, and may have a note such as [del_T= 69 s].
_TIME_NOTES = re.compile(r"\[[^\[\]\n]*\]|\(?\b(TDB|TT|UT|CT)\b\)?")
_LABELLED = re.compile(r"\b([A-Z][\w-]{0,9}) *= *(\S+)")


# Horizons' labels, and astroquery's names for them.
_ASTROQUERY_COLUMNS = {label: label for label in VECTORS}
_ASTROQUERY_COLUMNS |= {
    "A": "a",
    "EC": "e",
    "IN": "incl",
    "OM": "Omega",
    "W": "w",
    "MA": "M",
    "N": "n",
}


@dataclass(frozen=True)
class Ephemeris:
    """The table that Horizons gives for one body. A record is parsed only when it is used."""

    path: str
    body: str  # as in "Jupiter Barycenter (5)"
    centre: int
    rotation: np.ndarray  # to the ecliptic
    scales: tuple[float, float]  # the unit of length in au, and that of time in days
    records: dict[float, Callable[[], dict[str, str]]]  # by Julian day, under Horizons' labels
    universal_time: bool = False

    @property
    def target(self) -> int:
        return _naif_number(self.body)

    @property
    def name(self) -> str:
        return planet_of_naif_number(self.target) or self.body.partition("(")[0].strip().title()

    def state(self, day: float) -> np.ndarray:
        """Return the state about the centre, in the J2000 ecliptic, in au and days."""
        try:
            row = self.records[day]()
            state = (
                np.reshape(_values(row, VECTORS), (2, 3))
                if "X" in row
                else _state_from_elements(row)
            )
        except InputError as error:
            raise InputError(f"{self.path}, at JD {day}: {error}") from None
        length, time = self.scales
        return state @ self.rotation.T * [[length], [length / time]]


def read_horizons(settings: ListingSettings) -> RawSystem:
    """Return the planets at an epoch that all the files share."""
    paths, notes = settings.input_files(), Notes()
    tables = [table for path in paths for table in read_ephemerides(path, settings)]
    suns = [table for table in tables if table.target == SUN and table.centre == BARYCENTRE]
    tables = [table for table in tables if table.target != SUN]
    tables = [tables[i] for i in choose_planets([t.name for t in tables], settings.bodies, notes)]
    day = _common_epoch(tables + suns, settings)
    sun = suns[0].state(day) if suns else _sun_from_kernel(tables, day, notes)
    states = [table.state(day) - sun * (table.centre == BARYCENTRE) for table in tables]
    planets = solar_system_bodies([t.target for t in tables], [t.name for t in tables], states)
    names = ", ".join(Path(path).name for path in paths)
    origin = {"masses": units.MASS_ORIGIN, "orbits": f"the Horizons files {names} at JD {day}"}
    notes.warnings += planet_centre_warnings([table.target for table in tables])
    return RawSystem(
        planets, origin, (1.0,), notes.assumptions, notes.warnings, epoch=day, star_name="Sun"
    )


def read_ephemerides(path: str, settings: ListingSettings) -> list[Ephemeris]:
    """Return the tables in one file, as Horizons sent them or as astroquery saved them."""
    text = read_text(path)
    try:
        if is_horizons_reply(text):
            return _read_replies(path, text)
        if (table := parse_table(text, is_astroquery)) and is_astroquery(set(table.columns)):
            return _read_astroquery(path, table, settings)
        raise InputError(
            "it is neither a reply of Horizons, with a table from $$SOE to $$EOE, nor astroquery's "
            "table, with the columns targetname and datetime_jd. For others use `source: table`."
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _sun_from_kernel(tables: list[Ephemeris], day: float, notes: Notes) -> np.ndarray:
    """Return the Sun's barycentric state from DE421, or zeros if no table needs it."""
    if not (barycentric := dict.fromkeys(t.path for t in tables if t.centre == BARYCENTRE)):
        return np.zeros((2, 3))
    notes.assumptions.append(
        "The files are barycentric and the Sun's is not among them, so its state is taken from "
        "DE421. Add the Sun's file to replace it."
    )
    try:
        return -heliocentric_state([DE421], BARYCENTRE, day)
    except InputError as error:
        raise InputError(
            f"{', '.join(barycentric)}: centred on the barycentre, so the Sun's barycentric file "
            f"must be added. The installed kernel cannot stand in for it: {error}"
        ) from None


def _common_epoch(tables: list[Ephemeris], settings: ListingSettings) -> float:
    """Return the Julian day of the `epoch`, or else the first day that all the tables have."""
    if not tables:
        raise InputError("The Horizons files hold no planet.")
    if len({table.universal_time for table in tables}) > 1:
        raise InputError("Some Horizons files are in UT and others are not. Ask for TDB in all.")
    shared = set.intersection(*(set(table.records) for table in tables))
    if not shared:
        spans = (f"{t.path} has JD {min(t.records)} to {max(t.records)}" for t in tables)
        raise InputError(
            f"The Horizons files have no common epoch: {'; '.join(spans)}. Ask for the same times."
        )
    if (epoch := settings.epoch) is None:
        return min(shared)
    day = dates.absolute_julian_day(epoch, settings.time_offset)
    if _rounded_day(day) not in shared:
        nearest = min(shared, key=lambda other: abs(other - day))
        raise InputError(
            f"The epoch {epoch} (JD {day}) is not in every Horizons file. The nearest one that "
            f"they share is JD {nearest}."
        )
    return _rounded_day(day)


def is_horizons_reply(text: str) -> bool:
    marks = r'\$\$SOE|target body name *:|JPL[/ ]Horizons (file )?API"|^ *\{\s*"error"'
    return bool(re.search(marks, text, re.I | re.M))


def _read_replies(path: str, text: str) -> list[Ephemeris]:
    text = _unwrap_json(text).replace('"', "").upper()
    *outputs, rest = text.split("$$EOE")
    if "$$SOE" in rest or any(output.count("$$SOE") > 1 for output in outputs):
        raise InputError("it is cut short: a table has no $$EOE. Download it again.")
    if not (outputs := [output for output in outputs if "$$SOE" in output]):
        last = " ".join(rest.replace("*", "").split())[-200:].capitalize()
        raise InputError(f"it has no table from $$SOE to $$EOE. It ends: {last}")
    return [_parse_reply(path, *output.split("$$SOE")) for output in outputs]


def _unwrap_json(text: str) -> str:
    """Return the text inside the JSON replies of the API, or the text itself if it is not JSON."""
    values = [
        one
        for value in parse_json_values(text)
        for one in (value if isinstance(value, list) else [value])
    ]
    replies = [
        {key.lower(): v for key, v in one.items()} for one in values if isinstance(one, dict)
    ]
    for reply in replies:
        if "error" in reply:
            raise InputError(f"Horizons replied with an error: {str(reply['error'])[:200]}")
    return "\n".join(str(reply.get("result")) for reply in replies).replace("\r", "") or text


def _parse_reply(path: str, header: str, table: str) -> Ephemeris:
    # Skip the footer of the reply before this one.
    header = header[max(header.rfind("TARGET BODY NAME"), 0) :]
    if "OUTPUT UNITS" not in header and re.search(r"DATE_|R\.A\.|CUT-OFFS", header):
        raise InputError("it is an observer table. Ask Horizons for vectors or elements.")
    target, centre = (
        _header_value(header, "TARGET BODY NAME"),
        _header_value(header, "CENTER BODY NAME"),
    )
    site = _header_value(header, "CENTER-SITE NAME", "BODY CENTER")
    if _naif_number(centre) not in (SUN, BARYCENTRE) or not site.startswith("BODY"):
        raise InputError(
            f"it is centred on {centre.title()}, {site.lower()}. Ask Horizons for the centre of "
            "the Sun (500@10) or the solar system barycentre (500@0)."
        )
    if not (kind := _header_value(header, "OUTPUT TYPE", "GEOMETRIC")).startswith("GEOMETRIC"):
        raise InputError(f"it holds {kind.lower()}. Ask Horizons for geometric states.")
    if (unit := _header_value(header, "OUTPUT UNITS")[:4]) not in _UNITS:
        raise InputError(f"its units {unit!r} are none of {', '.join(_UNITS)}.")
    # Horizons lists the columns just above the table. The first is the day, as in JDTDB.
    listed = re.findall(r"^ *(JD(?:TDB|TT|UT|CT)[^*]*)", header, re.M) or [""]
    columns = re.findall(r"[A-Z][\w-]*", re.sub(r"CALENDAR DATE *\(\w* *\)", "", listed[-1]))
    if columns:
        _require_orbit(columns)
    records: dict[float, Callable[[], dict[str, str]]] = {
        day: partial(_parse_record, text, columns[1:])
        for day, text in _split_records(table).items()
    }
    layout = _rotation(header), _UNITS[unit], records, columns[:1] == ["JDUT"]
    return Ephemeris(path, target, _naif_number(centre), *layout)


def _header_value(header: str, label: str, default: str | None = None) -> str:
    """Return what follows a label in the header."""
    if found := re.search(rf"{label} *:([^\n{{]*)", header):
        return found[1].strip(" ,;\t")
    if default is None:
        raise InputError(f"its header has no line {label.capitalize()!r}. Keep the whole output.")
    return default


def _rotation(header: str) -> np.ndarray:
    """Return the rotation from the frame of a reply to the ecliptic of J2000.

    Old headers say ICRF on one line even when they name the ecliptic on the next.
    """
    system = _header_value(header, "COORDINATE SYSTE?M", "")
    frame = f"{_header_value(header, 'REFERENCE FRAME')} {system}".strip()
    if re.search("B1950|FK4|BODY|DATE", frame) or not re.search("ICRF|J2000", frame):
        raise InputError(f"its frame is {frame}. Ask for the ICRF or the ecliptic of J2000.")
    return np.eye(3) if "ECLIPTIC" in frame else TO_ECLIPTIC


def _split_records(table: str) -> dict[float, str]:
    """Return the text of each record's values, separated by spaces, by Julian day."""
    _, *parts = _RECORD.split(table)
    if not parts:
        raise InputError("its table has no line that starts with a Julian day and a date.")
    return {
        _rounded_day(float(day.replace(",", "."))): re.sub(f"[;{mark.strip('=')}]", " ", values)
        for day, mark, values in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    }


def _parse_record(record: str, columns: list[str]) -> dict[str, str]:
    """Return the values of a record by label. `columns` labels a record that has no labels."""
    record = _TIME_NOTES.sub(" ", record)
    if labelled := _LABELLED.findall(record):
        return dict(reversed(labelled))  # uncertainties come later, under the same labels
    cells = record.split()
    if "DELTA-T" in columns and len(cells) == len(columns) - 1:  # it was in the brackets
        columns = [column for column in columns if column != "DELTA-T"]
    if len(cells) != len(columns):
        listed = ", ".join(columns) or "no list of columns above the table"
        raise InputError(f"it has {len(cells)} values for {listed}. Keep the whole output.")
    return dict(zip(columns, cells, strict=True))


def is_astroquery(columns: set[str]) -> bool:
    return {"targetname", "datetimejd"} <= columns


def _read_astroquery(path: str, table: TextTable, settings: ListingSettings) -> list[Ephemeris]:
    if "ra" in table.columns:
        raise InputError("it is an observer table. Ask astroquery for vectors() or elements().")
    labels = [
        label for label, column in _ASTROQUERY_COLUMNS.items() if column.lower() in table.columns
    ]
    _require_orbit(labels)
    if not (settings.centre and settings.frame):
        raise InputError(
            "astroquery's tables do not say what they refer to. Add `centre: sun` or `barycentre` "
            "(the query's location, by default the Sun), and `frame: ecliptic` or `equatorial` "
            "(its refplane, by default the ecliptic)."
        )

    def record(row: list[str]) -> dict[str, str]:
        return {
            label: table.plain_number(table.cell(row, _ASTROQUERY_COLUMNS[label]))
            for label in labels
        }

    bodies: dict[str, dict[float, Callable[[], dict[str, str]]]] = {}
    for row in table.rows:
        body = table.cell(row, "targetname")
        if (day := table.number(table.cell(row, "datetime_jd"), f"the day of {body}")) is None:
            raise InputError(f"a row of {body} has no datetime_jd.")
        bodies.setdefault(body, {})[_rounded_day(day)] = partial(record, row)
    centre = SUN if settings.centre == "sun" else BARYCENTRE
    rotation = np.eye(3) if settings.frame == "ecliptic" else TO_ECLIPTIC
    return [
        Ephemeris(path, body, centre, rotation, _astroquery_units(table), bodies[body])
        for body in bodies
    ]


def _astroquery_units(table: TextTable) -> tuple[float, float]:
    """Return the unit of length in au, and the unit of time in days.

    astroquery asks for au and days, but the user may have converted the vectors since.
    """
    if "x" not in table.columns:
        return 1.0, 1.0
    length, speed = (
        dimension.size(table.units[table.columns[column]] or dimension.usual_units[0])
        for column, dimension in (("x", units.LENGTH), ("vx", units.SPEED))
    )
    if not (length and speed):
        raise InputError("the units of x and vx are not a length and a speed.")
    return length, length / speed


def _naif_number(body: str) -> int:
    found = re.search(r"\((\d{1,9})\)", body)
    return int(found[1]) if found else -1


def _rounded_day(day: float) -> float:
    """Return a Julian day rounded to 0.1 s, so that the epochs of different files compare equal."""
    return round(day, 6)


def _require_orbit(labels: list[str]) -> None:
    if "X" in labels and "VX" not in labels:
        raise InputError("it has positions without velocities. Ask Horizons for state vectors.")
    if not set(VECTORS if "X" in labels else ELEMENTS) <= set(labels):
        raise InputError(
            f"its columns ({', '.join(labels[:20])}) are neither state vectors nor elements."
        )


def _state_from_elements(row: dict[str, str]) -> np.ndarray:
    """Return the state of a record of elements.

    Their G M is taken from n² a³, because it is not the Sun's if the elements are barycentric.
    """
    a, e, *degrees = _values(row, ELEMENTS)
    inclination, node, argument, anomaly, motion = np.radians(degrees)
    if not (a > 0 and 0 <= e < 1):
        raise InputError("the orbit is not an ellipse.")
    shape = {"semimajor_axis": a, "eccentricity": e, "inclination": inclination, "node": node}
    phases = {"periastron": node + argument, "mean_longitude": node + argument + anomaly}
    return to_state(shape | phases, motion**2 * a**3)


def _values(row: dict[str, str], columns: tuple[str, ...]) -> list[float]:
    _require_orbit(list(row))
    values = [units.quantity(row[column], units.DIMENSIONLESS) for column in columns]
    if all(float(f"{value:.5e}") == value for value in values) and any(values):
        raise InputError("its values were rounded, as spreadsheets do. Use the original output.")
    return values
