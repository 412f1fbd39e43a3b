"""The replies of JPL Horizons, old and new: text, CSV or JSON, one or several to a file."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.ephemeris import Ephemeris, naif_number, require_orbit, rounded_day
from kamcore.sources.formats import json_values
from kamcore.sources.orbits import TO_ECLIPTIC
from kamcore.sources.spk import BARYCENTRE, SUN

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
_ASIDES = re.compile(
    r"\[[^\[\]\n]*\]|\(?\b(TDB|TT|UT|CT)\b\)?"
)  # the time scale, and [del_T= 69 s]
_LABELLED = re.compile(r"\b([A-Z][\w-]{0,9}) *= *(\S+)")


def is_reply(text: str) -> bool:
    marks = r'\$\$SOE|target body name *:|JPL[/ ]Horizons (file )?API"|^ *\{\s*"error"'
    return bool(re.search(marks, text, re.I | re.M))


def read_replies(path: str, text: str) -> list[Ephemeris]:
    text = _unwrap(text).replace('"', "").upper()
    *outputs, rest = text.split("$$EOE")
    if "$$SOE" in rest or any(output.count("$$SOE") > 1 for output in outputs):
        raise InputError("it is cut short: a table has no $$EOE. Download it again.")
    if not (outputs := [output for output in outputs if "$$SOE" in output]):
        last = " ".join(rest.replace("*", "").split())[-200:].capitalize()
        raise InputError(f"it has no table from $$SOE to $$EOE. It ends: {last}")
    return [_parse(path, *output.split("$$SOE")) for output in outputs]


def _unwrap(text: str) -> str:
    """The text inside JSON replies, or the text itself."""
    values = [
        one
        for value in json_values(text)
        for one in (value if isinstance(value, list) else [value])
    ]
    replies = [
        {key.lower(): v for key, v in one.items()} for one in values if isinstance(one, dict)
    ]
    for reply in replies:
        if "error" in reply:
            raise InputError(f"Horizons replied with an error: {str(reply['error'])[:200]}")
    return "\n".join(str(reply.get("result")) for reply in replies).replace("\r", "") or text


def _parse(path: str, header: str, table: str) -> Ephemeris:
    header = header[max(header.rfind("TARGET BODY NAME"), 0) :]  # not the last output's footer
    if "OUTPUT UNITS" not in header and re.search(r"DATE_|R\.A\.|CUT-OFFS", header):
        raise InputError("it is an observer table. Ask Horizons for vectors or elements.")
    target, centre = _line(header, "TARGET BODY NAME"), _line(header, "CENTER BODY NAME")
    site = _line(header, "CENTER-SITE NAME", "BODY CENTER")
    if naif_number(centre) not in (SUN, BARYCENTRE) or not site.startswith("BODY"):
        raise InputError(
            f"it is centred on {centre.title()}, {site.lower()}. Ask Horizons for the centre of "
            "the Sun (500@10) or the solar system barycentre (500@0)."
        )
    if not (kind := _line(header, "OUTPUT TYPE", "GEOMETRIC")).startswith("GEOMETRIC"):
        raise InputError(f"it holds {kind.lower()}. Ask Horizons for geometric states.")
    if (unit := _line(header, "OUTPUT UNITS")[:4]) not in _UNITS:
        raise InputError(f"its units {unit!r} are none of {', '.join(_UNITS)}.")
    # The names that Horizons lists just above the table. The first is the day's, with its scale.
    listed = re.findall(r"^ *(JD(?:TDB|TT|UT|CT)[^*]*)", header, re.M) or [""]
    columns = re.findall(r"[A-Z][\w-]*", re.sub(r"CALENDAR DATE *\(\w* *\)", "", listed[-1]))
    if columns:
        require_orbit(columns)
    records: dict[float, Callable[[], dict[str, str]]] = {
        day: partial(_row, text, columns[1:]) for day, text in _records(table).items()
    }
    layout = _rotation(header), _UNITS[unit], records, columns[:1] == ["JDUT"]
    return Ephemeris(path, target, naif_number(centre), *layout)


def _line(header: str, label: str, default: str | None = None) -> str:
    """What follows a label in the header."""
    if found := re.search(rf"{label} *:([^\n{{]*)", header):
        return found[1].strip(" ,;\t")
    if default is None:
        raise InputError(f"its header has no line {label.capitalize()!r}. Keep the whole output.")
    return default


def _rotation(header: str) -> np.ndarray:
    """Old headers say ICRF on one line even when they name the ecliptic on the next."""
    frame = f"{_line(header, 'REFERENCE FRAME')} {_line(header, 'COORDINATE SYSTE?M', '')}".strip()
    if re.search("B1950|FK4|BODY|DATE", frame) or not re.search("ICRF|J2000", frame):
        raise InputError(f"its frame is {frame}. Ask for the ICRF or the ecliptic of J2000.")
    return np.eye(3) if "ECLIPTIC" in frame else TO_ECLIPTIC


def _records(table: str) -> dict[float, str]:
    """The text of each record's values, with spaces between them, by Julian day."""
    _, *parts = _RECORD.split(table)
    if not parts:
        raise InputError("its table has no line that starts with a Julian day and a date.")
    return {
        rounded_day(float(day.replace(",", "."))): re.sub(f"[;{mark.strip('=')}]", " ", values)
        for day, mark, values in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    }


def _row(record: str, columns: list[str]) -> dict[str, str]:
    record = _ASIDES.sub(" ", record)
    if labelled := _LABELLED.findall(record):
        return dict(reversed(labelled))  # uncertainties come later, under the same labels
    cells = record.split()
    if "DELTA-T" in columns and len(cells) == len(columns) - 1:  # it was in the brackets
        columns = [column for column in columns if column != "DELTA-T"]
    if len(cells) != len(columns):
        listed = ", ".join(columns) or "no list of columns above the table"
        raise InputError(f"it has {len(cells)} values for {listed}. Keep the whole output.")
    return dict(zip(columns, cells, strict=True))
