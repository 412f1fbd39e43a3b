"""The user's own table, with a row of elements or a state for each planet."""

import re
from dataclasses import dataclass, replace

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import dates, units
from kamcore.sources.cells import Cells, is_empty
from kamcore.sources.planet_settings import APSES, KINDS, MEANINGS, SIZES, TIMES
from kamcore.sources.readings import Notes, Planet, Reading, choose
from kamcore.sources.system_settings import TableSettings
from kamcore.text import name_key

_STATE = "x", "y", "z", "vx", "vy", "vz"
_KINDS = KINDS | {"star_mass": units.MASS}
_KINDS |= {key: units.SPEED if key.startswith("v") else units.LENGTH for key in _STATE}
_MEANINGS = {
    **MEANINGS,
    **{key: key for key in _STATE},
    **dict.fromkeys(("planet", "name", "body", "object", "planetname"), "name"),
    **dict.fromkeys(("starmass", "mstar", "stellarmass"), "star_mass"),
    **dict.fromkeys(("epoch", "jd", "date"), "epoch"),
    **dict.fromkeys(("omega", "ω"), "argument_of_periastron"),
    "m": "mass",
}
_STARS = "sun", "sol", "star", "host"
_HARMLESS = re.compile(
    r"err|unc|sigma|radius|^r$|^id$|note|comment|ref|^$", re.I
)  # columns not to warn of


@dataclass(frozen=True)
class _Column:
    index: int
    name: str
    key: str
    unit: str


def is_own(columns: set[str]) -> bool:
    """Whether columns with these `name_key`s give the orbits of named or weighed bodies."""
    keys = {_meaning(column)[0] for column in columns}
    return bool(keys & {"name", "mass"} and keys & {*SIZES, "vx"})


def read_own(cells: Cells, settings: TableSettings) -> Reading:
    notes = Notes()
    columns = _columns(cells, settings.units, notes)
    bodies = [_body(cells, columns, row, number) for number, row in enumerate(cells.rows, 1)]
    star = _star(bodies)
    planets = [body for body in bodies if body is not star]
    masses = [body.values["star_mass"] for body in bodies if "star_mass" in body.values]
    if star and "mass" in star.values:
        masses.append(star.values["mass"])
    if any(planet.state is not None for planet in planets):
        typed = settings.star_mass and units.quantity(settings.star_mass, units.MASS)
        centre = _star_state(star, planets, typed or (masses or [1])[0], settings, notes)
        planets = [p if p.state is None else replace(p, state=p.state - centre) for p in planets]
    chosen = choose([planet.name for planet in planets], settings.bodies, notes)
    return Reading(
        [planets[index].without("star_mass") for index in chosen],
        dict.fromkeys(("masses", "orbits"), "the table {}"),
        masses or None,
        notes.assumptions,
        notes.warnings,
        "jacobi",
    )


def _meaning(name: str) -> tuple[str | None, str]:
    """The quantity of a column, and the unit that its name may end in, as in "mass_Mjup"."""
    key = name_key(name)
    for end in range(len(key), 0, -1) if len(key) < 60 else ():
        if not (meant := _MEANINGS.get(key[:end])):
            continue
        if end == len(key):
            return meant, ""
        if meant in (*TIMES, "epoch") and dates.origin(key[end:]) is not None:
            return meant, key[end:]
        suffix = key[end:].replace("per", "")
        for unit in _KINDS[meant].spellings if meant in _KINDS else ():
            # As in "mass_earth" too. But py is a momentum, and no period in years.
            if name_key(unit) in (suffix, "m" + suffix) and key != "py":
                return meant, unit
    return None, ""


def _columns(cells: Cells, given: dict[str, str], notes: Notes) -> dict[str, _Column]:
    found = [(i, name, *_meaning(name)) for i, name in enumerate(cells.names)]
    if unused := [name for _, name, key, _ in found if not (key or _HARMLESS.search(name))]:
        notes.warnings.append(
            f"These columns are not understood, and not used: {', '.join(unused)}."
        )
    known = [_Column(i, name, key, cells.units[i] or unit) for i, name, key, unit in found if key]
    columns: dict[str, _Column] = {}
    for column in known:
        column = replace(column, key=_by_letter_case(column, known))
        if other := columns.get(column.key):
            raise InputError(
                f"{other.name} and {column.name} are both the {column.key}. Rename one."
            )
        columns[column.key] = replace(column, unit=column.unit or _given_unit(column, given))
    allowed = {kind.name for kind in units.KINDS} | {name_key(name) for name in cells.names}
    if wrong := [key for key in given if name_key(key) not in allowed]:
        raise InputError(
            f"`units` has {wrong[0]!r}. Name a column, or mass, length, time, velocity or angle."
        )
    _require_units(cells, columns)
    if any(_KINDS.get(key) is units.ANGLE and not column.unit for key, column in columns.items()):
        notes.assumptions.append("Angles with no unit are in degrees (`units`).")
    return columns


def _by_letter_case(column: _Column, columns: list[_Column]) -> str:
    """By custom m is a mass and M a mean anomaly; omega is an argument and Omega a node."""
    others = [other for other in columns if other is not column]
    letter = re.split(r"[_ /]", column.name)[0]
    masses = [other.name for other in others if other.key == "mass"]
    if masses and (letter == "M" or letter == "m" and all(len(name) > 3 for name in masses)):
        return "mean_anomaly"
    if letter in ("Omega", "OMEGA", "Ω"):
        if not any(other.key in APSES or other.key == "node" for other in others):
            raise InputError(
                f"its column {column.name} is ambiguous. Name it node or argument_of_periastron."
            )
        return column.key if any(other.key == "node" for other in others) else "node"
    return column.key


def _given_unit(column: _Column, given: dict[str, str]) -> str:
    """That which `units` has for the column itself, or else for its kind."""
    known = {name_key(key): unit for key, unit in given.items()}
    if known.keys() >= {"length", "time"}:
        known.setdefault("velocity", f"{known['length']}/{known['time']}")
    if column.key == "star_mass":  # beside planets in Jupiter's masses, a star is in the Sun's
        known["mass"] = "Msun"
    if column.key == "mean_anomaly":  # keys have no letter case, and m is the mass
        known.pop("m", None)
    kind = _KINDS[column.key].name if column.key in _KINDS else ""
    return known.get(name_key(column.name)) or known.get(kind, "")


def _require_units(cells: Cells, columns: dict[str, _Column]) -> None:
    bare = [
        column
        for key, column in columns.items()
        if key in _KINDS and not column.unit and _KINDS[key].spelt("") is None
        if any(
            re.fullmatch(r"[-+\d.,eE ]*[1-9][-+\d.,eE ]*", row[column.index]) for row in cells.rows
        )
    ]
    if bare:
        kinds = dict.fromkeys(_KINDS[column.key].name for column in bare)
        usual = {kind.name: kind.usual[0] for kind in units.KINDS}
        example = ", ".join(f"{kind}: {usual[kind]}" for kind in kinds)
        raise InputError(
            f"it gives no units for {', '.join(column.name for column in bare)}. Say which they "
            f"are, as in `units: {{{example}}}`, or in the header, as in "
            f"`{bare[0].name} [{_KINDS[bare[0].key].usual[0]}]`."
        )


def _body(cells: Cells, columns: dict[str, _Column], row: list[str], number: int) -> Planet:
    name = row[columns["name"].index] if "name" in columns else ""
    name, values = name or f"planet {number}", {}
    for key, column in columns.items():
        if key != "name" and not is_empty(cell := row[column.index]):
            try:
                values[key] = _value(cells, cell, column)
            except InputError as error:
                raise InputError(f"{column.name} of {name}: {error}") from None
    if not values.keys() & _STATE:
        return Planet(name, values)
    needed = _STATE if columns.keys() & {"z", "vz"} else ("x", "y", "vx", "vy")
    if missing := [key for key in needed if key not in values]:
        raise InputError(f"the state of {name} has no {', '.join(missing)}.")
    state = np.reshape([values.get(key, 0.0) for key in _STATE], (2, 3))
    kept = {key: values[key] for key in values.keys() & {"mass", "star_mass", "epoch"}}
    return Planet(name, kept, state=state)


def _value(cells: Cells, cell: str, column: _Column) -> float:
    if column.key not in _KINDS:
        day = dates.julian_day(cell if re.search(r"\d[-/:]|\..*\.", cell) else cells.plain(cell))
        return dates.counted_in(day, column.unit)
    kind = _KINDS[column.key]
    if units.split(cell := cells.plain(cell))[1] or kind is units.PURE:
        return units.quantity(cell, kind)
    value = units.quantity(cell, units.PURE)
    if (size := kind.size(column.unit)) is None and value:
        raise InputError(
            f"{column.unit!r} is no unit of {kind.name}, such as {', '.join(kind.usual)}."
        )
    return value * (size or 0)


def _star(bodies: list[Planet]) -> Planet | None:
    """The row of the star, if it has one: by its name, or as a heaviest body that has no orbit."""
    if named := [body for body in bodies if name_key(body.name) in _STARS]:
        return named[0]
    if len(bodies) < 3:
        return None
    second, first = sorted(bodies, key=lambda body: body.values.get("mass", 0))[-2:]
    mass = first.values.get("mass", 0)
    if first.state is None:
        return first if mass > 0 and not any(first.values.get(key) for key in SIZES) else None
    stellar = mass > max(0.075, 5 * second.values.get("mass", 0))  # 0.075 Msun burns hydrogen
    return first if stellar or not first.state.any() else None


def _star_state(
    star: Planet | None, planets: list[Planet], mass: float, settings: TableSettings, notes: Notes
) -> np.ndarray:
    """Where the star is, in the table's frame."""
    if star and star.state is not None:
        return star.state
    if settings.centre == "barycentre":
        moments = [p.values.get("mass", 0) * p.state for p in planets if p.state is not None]
        return -np.sum(moments, axis=0) / mass
    notes.assumptions.append("The positions and velocities are relative to the star (`centre`).")
    return np.zeros((2, 3))
