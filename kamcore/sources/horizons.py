"""Output of JPL Horizons: vectors or elements, as labelled text, CSV or the JSON reply."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.orbits import TO_ECLIPTIC, Reading, centre_warnings, solar_planet, to_state
from kamcore.sources.spk import BARYCENTRE, DE421, SUN, heliocentric_state
from kamcore.sources.system_settings import HorizonsSettings
from kamcore.text import decimal_text, read_text

_VECTORS = ("X", "Y", "Z", "VX", "VY", "VZ")
_ELEMENTS = ("A", "EC", "IN", "OM", "W", "MA", "N")
# The unit of length in au, and that of time in days.
_UNITS = {
    "AU-D": (1.0, 1.0),
    "KM-D": (1 / units.AU_KM, 1.0),
    "KM-S": (1 / units.AU_KM, 1 / units.DAY_SECONDS),
}
# A record starts with its Julian day and calendar date, in every layout.
_RECORD = re.compile(
    r"^ *(\d{1,8}(?:[.,]\d{1,20})?) *([=,;\t]) *(?:A\.D\.|B\.C\.) *[\w-]+ +[\d:]+(?:[.,]\d+)?", re.M
)


@dataclass(frozen=True)
class Ephemeris:
    """One file. Its records stay text until one is asked for."""

    path: str
    name: str
    target: int  # a NAIF number, or -1
    centre: int
    rotation: np.ndarray  # to the ecliptic
    scales: tuple[float, float]
    columns: list[str]  # the first is the Julian day, named with its time scale
    records: dict[float, str]

    def state(self, day: float) -> np.ndarray:
        """Position and velocity about the centre, in the ecliptic of J2000, in au and days."""
        cells = re.sub(r"[A-Z_][\w-]{0,9} *=|\b(TDB|TT|UT|CT)\b", " ", self.records[day]).split()
        try:
            if len(cells) != len(self.columns) - 1:
                raise InputError(f"it has {len(cells)} values for {', '.join(self.columns[1:])}.")
            row = dict(zip(self.columns[1:], cells, strict=True))
            state = _vectors(row) if "X" in row else _from_elements(row)
        except InputError as error:
            raise InputError(f"{self.path}, at JD {day}: {error}") from None
        length, time = self.scales
        return state @ self.rotation.T * [[length], [length / time]]


def read_horizons(settings: HorizonsSettings) -> Reading:
    files = [read_ephemeris(path) for path in settings.files]
    day = _common_epoch(files, settings.epoch)
    bodies = [file for file in files if file.target != SUN]
    suns = [file for file in files if file.target == SUN and file.centre == BARYCENTRE]
    sun, assumptions = np.zeros((2, 3)), []
    if suns:
        sun = suns[0].state(day)
    elif barycentric := ", ".join(file.path for file in bodies if file.centre == BARYCENTRE):
        try:
            sun = -heliocentric_state(DE421, BARYCENTRE, day)
        except InputError as error:
            raise InputError(
                f"{barycentric}: centred on the barycentre, so the Sun's barycentric file must be "
                f"added. The installed kernel cannot stand in for it: {error}"
            ) from None
        assumptions.append(
            "The files are barycentric and the Sun's is not among them, so its state is taken from "
            "DE421. Add the Sun's file to replace it."
        )
    planets = [
        solar_planet(file.target, file.name, file.state(day) - sun * (file.centre == BARYCENTRE))
        for file in bodies
    ]
    names = ", ".join(Path(path).name for path in settings.files)
    origin = {"masses": units.MASS_ORIGIN, "orbits": f"the Horizons files {names} at JD {day}"}
    warnings = centre_warnings([file.target for file in bodies])
    return Reading(planets, origin, assumptions=assumptions, warnings=warnings)


def read_ephemeris(path: str) -> Ephemeris:
    text = read_text(path)
    try:
        return _parse(path, _unwrap(text).replace('"', "").upper())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _unwrap(text: str) -> str:
    """The text inside a JSON reply, or the text itself."""
    if not (opening := re.search(r'^ *\{\s*"', text, re.M)):
        return text
    try:
        reply, _ = json.JSONDecoder(strict=False).raw_decode(text[opening.start() :].lstrip())
    except (ValueError, RecursionError) as error:
        raise InputError(f"the JSON reply is damaged ({error}). Download it again.") from None
    reply = {key.lower(): value for key, value in reply.items()}
    if "error" in reply:
        raise InputError(f"Horizons replied with an error: {str(reply['error'])[:200]}")
    return str(reply.get("result")).replace("\r", "")


def _parse(path: str, text: str) -> Ephemeris:
    if (tables := text.count("$$SOE")) != 1:
        raise InputError(
            f"it holds {tables} Horizons tables ($$SOE to $$EOE). Give one whole output per file."
        )
    header, rest = text.split("$$SOE")
    table, end, _ = rest.partition("$$EOE")
    if not end:
        raise InputError("it is cut short: the table has no $$EOE. Download it again.")
    if "OUTPUT UNITS" not in header and re.search(r"DATE_|R\.A\.|CUT-OFFS", header):
        raise InputError("it is an observer table. Ask Horizons for vectors or elements.")
    target, centre = _line(header, "TARGET BODY NAME"), _line(header, "CENTER BODY NAME")
    site = _line(header, "CENTER-SITE NAME", "BODY CENTER")
    if _number(centre) not in (SUN, BARYCENTRE) or not site.startswith("BODY"):
        raise InputError(
            f"it is centred on {centre.title()}, {site.lower()}. Ask Horizons for the centre of "
            "the Sun (500@10) or the solar system barycentre (500@0)."
        )
    if not (kind := _line(header, "OUTPUT TYPE", "GEOMETRIC")).startswith("GEOMETRIC"):
        raise InputError(f"it holds {kind.lower()}. Ask Horizons for geometric states.")
    if (unit := _line(header, "OUTPUT UNITS")[:4]) not in _UNITS:
        raise InputError(f"its units {unit!r} are none of {', '.join(_UNITS)}.")
    name = target.partition("(")[0].strip().title()
    layout = _rotation(header), _UNITS[unit], _columns(header), _records(table)
    return Ephemeris(path, name, _number(target), _number(centre), *layout)


def _line(header: str, label: str, default: str | None = None) -> str:
    """What follows a label in the header."""
    if found := re.search(rf"{label} *:([^\n{{]*)", header):
        return found[1].strip(" ,;\t")
    if default is None:
        raise InputError(f"its header has no line {label.capitalize()!r}. Keep the whole output.")
    return default


def _number(body: str) -> int:
    found = re.search(r"\((\d{1,9})\)", body)
    return int(found[1]) if found else -1


def _rotation(header: str) -> np.ndarray:
    """Old headers say ICRF on one line even when they name the ecliptic on the next."""
    frame = f"{_line(header, 'REFERENCE FRAME')} {_line(header, 'COORDINATE SYSTE?M', '')}".strip()
    if re.search("B1950|FK4|BODY|DATE", frame) or not re.search("ICRF|J2000", frame):
        raise InputError(f"its frame is {frame}. Ask for the ICRF or the ecliptic of J2000.")
    return np.eye(3) if "ECLIPTIC" in frame else TO_ECLIPTIC


def _columns(header: str) -> list[str]:
    """The names that Horizons lists just above the table."""
    lists = re.findall(r"^ *(JD(?:TDB|TT|UT|CT)[^*]*)", header, re.M) or [""]
    columns = re.findall(r"[A-Z][\w-]*", re.sub(r"CALENDAR DATE *\(\w* *\)", "", lists[-1]))
    if "X" in columns and "VX" not in columns:
        raise InputError("it has positions without velocities. Ask Horizons for state vectors.")
    if not set(_VECTORS if "X" in columns else _ELEMENTS) <= set(columns):
        raise InputError(
            f"its columns ({', '.join(columns[:20])}) are neither state vectors nor elements."
        )
    return columns


def _records(table: str) -> dict[float, str]:
    """The text of each record's values, with spaces between them, by Julian day."""
    _, *parts = _RECORD.split(table)
    if not parts:
        raise InputError("its table has no line that starts with a Julian day and a date.")
    return {
        _rounded(float(day.replace(",", "."))): re.sub(f"[;{mark.strip('=')}]", " ", values)
        for day, mark, values in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    }


def _rounded(day: float) -> float:
    return round(day, 6)


def _vectors(row: dict[str, str]) -> np.ndarray:
    return np.reshape(_values(row, _VECTORS), (2, 3))


def _from_elements(row: dict[str, str]) -> np.ndarray:
    """The GM behind the elements, which is not the Sun's if they are barycentric, is n^2 a^3."""
    a, e, *degrees = _values(row, _ELEMENTS)
    inclination, node, argument, anomaly, motion = np.radians(degrees)
    if not (a > 0 and 0 <= e < 1):
        raise InputError("the orbit is not an ellipse.")
    shape = {"semimajor_axis": a, "eccentricity": e, "inclination": inclination, "node": node}
    phases = {"periastron": node + argument, "mean_longitude": node + argument + anomaly}
    return to_state(shape | phases, motion**2 * a**3)


def _values(row: dict[str, str], columns: tuple[str, ...]) -> list[float]:
    values = [units.quantity(decimal_text(row[column]), units.PURE) for column in columns]
    if all(float(f"{value:.5e}") == value for value in values) and any(values):
        raise InputError("its values were rounded, as spreadsheets do. Use the original output.")
    return values


def _common_epoch(files: list[Ephemeris], epoch: str | None) -> float:
    if len({file.columns[0] == "JDUT" for file in files}) > 1:
        raise InputError("Some Horizons files are in UT and others are not. Ask for TDB in all.")
    shared = set.intersection(*(set(file.records) for file in files))
    if not shared:
        spans = (f"{f.path} has JD {min(f.records)} to {max(f.records)}" for f in files)
        raise InputError(
            f"The Horizons files have no common epoch: {'; '.join(spans)}. Ask for the same times."
        )
    if epoch is None:
        return min(shared)
    day = _rounded(units.julian_day(epoch))
    if day not in shared:
        nearest = min(shared, key=lambda other: abs(other - day))
        raise InputError(
            f"The epoch {epoch} (JD {day}) is not in every Horizons file. The nearest one that "
            f"they share is JD {nearest}."
        )
    return day
