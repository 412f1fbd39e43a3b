"""Read the planets of one star from the NASA Exoplanet Archive or from exoplanet.eu.

The Open Exoplanet Catalogue is converted to a table with the same columns, and read here too.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches

from kamcore.errors import InputError
from kamcore.sources import dates, units
from kamcore.sources.planet_settings import DIMENSION_OF_KEY
from kamcore.sources.raw_system import Notes, Planet, RawSystem, find_planet
from kamcore.sources.system_settings import TableSettings
from kamcore.sources.tables import TextTable
from kamcore.text import name_key

ARCHIVE = "the NASA Exoplanet Archive"


# The columns that can give each quantity, best first, with the units that they have by default.
# Those that begin with pl_ are the Archive's, and the rest belong to the other two catalogues.
_COLUMNS: dict[str, dict[str, str]] = {
    "mass": {
        **dict.fromkeys(("pl_bmasse", "pl_masse"), "Mearth"),
        **dict.fromkeys(("pl_bmassj", "pl_massj", "mass"), "Mjup"),
        **{"pl_msinie": "Mearth", "pl_msinij": "Mjup", "mass_sini": "Mjup"},
    },
    "period": dict.fromkeys(("pl_orbper", "orbital_period", "period"), "d"),
    "semimajor_axis": dict.fromkeys(("pl_orbsmax", "semi_major_axis"), "au"),
    "eccentricity": dict.fromkeys(("pl_orbeccen", "eccentricity"), ""),
    "argument_of_periastron": dict.fromkeys(("pl_orblper", "omega", "periastron"), "deg"),
    "periastron": {"longitude_of_periastron": "deg"},
    "inclination": dict.fromkeys(("pl_orbincl", "inclination"), "deg"),
    "node": {"ascending_node": "deg"},
    "mean_longitude": {"longitude": "deg"},
    "mean_anomaly": {"mean_anomaly": "deg"},
}
_TIMES = {
    "time_of_transit": ("pl_tranmid", "tzero_tr", "tconj"),
    "time_of_periastron": ("pl_orbtper", "tperi"),
    "epoch": ("elements_epoch",),
}
_OLD_NAMES = {
    "plhostname": "hostname",
    "plpnum": "sypnum",
    "plsnum": "sysnum",
    "plcbflag": "cbflag",
    "pldef": "defaultflag",
    "plreflink": "plrefname",
    "plsmax": "plorbsmax",
    "plsmaxlim": "plorbsmaxlim",
    "pleccen": "plorbeccen",
    "pleccenlim": "plorbeccenlim",
    "massdetectiontype": "massmeasurementtype",
}
LIMIT = "the catalogue gives only a limit, which is taken as the value"


@dataclass(frozen=True)
class CatalogueRow:
    """One row of a catalogue, which gives one planet as one article found it."""

    table: TextTable
    row: list[str]

    def text(self, column: str) -> str:
        return self.table.cell(self.row, column)

    def number(self, column: str) -> float | None:
        return self.table.number(self.text(column), f"{column} of {self.name}")

    @property
    def name(self) -> str:
        name = self.text("pl_name") or self.text("name") or self.text("target_name")
        letter = self.text("pl_letter")
        return name or (letter and f"{self.text('hostname')} {letter}")

    @property
    def host(self) -> str:
        if self.table.columns.keys() & {"hostname", "starname"}:
            return self.text("hostname") or self.text("star_name")
        return self.name.rpartition(" ")[0]

    @property
    def host_aliases(self) -> list[str]:
        others = self.text("star_alternate_names").split(",")
        return [*others, *map(self.text, ("hd_name", "hip_name", "tic_id"))]

    @property
    def article(self) -> str:
        return " ".join(re.sub("<[^<>]*>", "", self.text("pl_refname")).split())

    @property
    def star_mass(self) -> float | None:
        return self._value("st_mass", units.MASS, "Msun") or self._value(
            "star_mass", units.MASS, "Msun"
        )

    @property
    def retracted(self) -> bool:
        return self._status.startswith(("retracted", "refuted", "falsepositive"))

    @property
    def disputed(self) -> bool:
        return bool(self.number("pl_controv_flag")) or self._status not in ("", "confirmed")

    @property
    def circumbinary(self) -> bool:
        return bool(
            self.number("cb_flag") or re.search(r"(\(AB\)|[\d ]AB) ?[a-z]$", self.name, re.I)
        )

    @property
    def _status(self) -> str:
        return name_key(self.text("planet_status") or self.text("disposition"))

    def planet(self, name: str) -> Planet:
        """Return the planet, with each quantity from the first of its columns that has a value."""
        values, assumed, minimum = {}, {}, False
        for key, columns in _COLUMNS.items():
            for column, unit in columns.items():
                if (value := self._value(column, DIMENSION_OF_KEY[key], unit)) is not None:
                    values[key] = value
                    if caveat := self._caveat(key, column):
                        assumed[key] = caveat
                    minimum |= key == "mass" and self._is_minimum(column)
                    break
        if minimum:
            values["minimum_mass"] = values.pop("mass")
        for key, times in _TIMES.items():
            for column in times:
                if key not in values and (day := self.number(column)):  # 0 stands for none
                    values[key] = dates.add_origin_of_unit(day, self._unit(column))
        host, is_star = self.text("satellite_of") or None, bool(self.text("companion_star"))
        return Planet(name, values, assumed, host=host, is_star=is_star)

    def _unit(self, column: str) -> str:
        return self.table.units[self.table.columns[name_key(column)]]

    def _value(self, column: str, dimension: units.Dimension, usual: str) -> float | None:
        """Return a cell in the internal units. A column with no known unit has the `usual` one."""
        if (value := self.number(column)) is None:
            return None
        return value * (
            dimension.size(self._unit(column) or usual) or units.quantity(f"1 {usual}", dimension)
        )

    def _caveat(self, key: str, column: str) -> str | None:
        """Return why a value is not a measurement, or None if it is one."""
        if self._is_limit(column):
            return LIMIT
        if key == "mass" and re.search("relation|theoretical", self._provenance(column)):
            return "it is estimated from the radius or a model, and not measured"
        return None

    def _provenance(self, mass: str) -> str:
        return name_key(self.text("pl_bmassprov" if "bmass" in mass else "mass_measurement_type"))

    def _is_minimum(self, mass: str) -> bool:
        """Return whether the column named `mass` holds M sin i in this row."""
        named = "sini" in mass or self._provenance(mass) == "msini"
        return named or self.number(mass) == self.number("mass_sini")

    def _is_limit(self, column: str) -> bool:
        """Return whether a value is only an upper or lower limit.

        The Archive flags a limit. On exoplanet.eu, the error bar of a limit reaches 0 or infinity.
        """
        if self.number(column + "lim") or self.number(
            re.sub("(?<=mass|sini)[ej]$", "", column) + "lim"
        ):
            return True
        below, above = self._error(f"{column}_error_min"), self._error(f"{column}_error_max")
        return math.inf in (below, above) or 0 < (self.number(column) or 0) <= below and not above

    def _error(self, column: str) -> float:
        if "inf" in (text := self.text(column)).lower():
            return math.inf
        with suppress(InputError):  # a flaw in an error bar should not stop the reading
            return self.table.number(text, column) or 0
        return math.nan


def catalogue_title(columns: set[str]) -> str | None:
    """Return the name of the catalogue whose columns have these `name_key`s, or None."""
    keys = {_present_name(column) for column in columns}
    if "plname" in keys or {"hostname", "plletter"} <= keys:
        return ARCHIVE
    # A table of the user's own may name the star too, and need not be in the catalogue's units.
    named = "targetname" in keys or "name" in keys and not keys & {"period", "p", "a", "vx"}
    return "exoplanet.eu" if named and "starname" in keys else None


def read_catalogue(table: TextTable, title: str, settings: TableSettings) -> RawSystem:
    """Return the planets of `settings.host`, with a warning for each body that is left out."""
    table, notes = table.renamed(_present_name), Notes()
    rows = [
        row
        for row in _rows_of_host([CatalogueRow(table, row) for row in table.rows], settings.host)
        if not row.retracted
    ]
    if not all(row.name for row in rows):
        raise InputError("a planet of this host has no name.")
    articles: dict[str, list[CatalogueRow]] = {}
    for row in rows:
        articles.setdefault(row.name, []).append(row)
    names = list(articles)
    stars = [name for name in names if _is_companion(articles[name][0], names)]
    planets = [n for n in names if n not in stars and not articles[n][0].text("satellite_of")]
    # A single planet makes three bodies with the two stars of a binary.
    binary = [name for name in stars if articles[name][0].text("companion_star")]
    chosen = [names[find_planet(body, names)] for body in settings.bodies or ()]
    chosen = chosen or planets + binary * (len(planets) == 1)
    known = max([len(planets), *(row.number("sy_pnum") or 0 for row in rows)])
    rows = [_choose_article(articles[name], settings.reference, notes) for name in chosen]

    notes.warnings += [f"{row.name} is not a confirmed planet." for row in rows if row.disputed]
    notes.warnings += [
        f"{name} is a companion of the star and not a planet. Name it in `bodies` to include it."
        for name in stars
        if name not in chosen
    ]
    companions = [row for row in rows if row.text("companion_star")]
    if known > (included := sum(not row.text("satellite_of") for row in rows) - len(companions)):
        notes.warnings.append(f"The star has {known:g} known planets, and {included} are included.")
    # The mass of a host that is a binary is the sum over its stars.
    second = sum(
        row.planet("").values["mass"] for row in companions if row.text("companion_star") == "inner"
    )
    if companions:
        if (rows[0].number("sy_snum") or 0) > 2:
            notes.warnings.append(
                "The system has more than two stars, and two point masses stand for them."
            )
    elif any(row.circumbinary for row in rows):
        notes.warnings.append(
            "The planets orbit a binary, which is taken as one point mass. The catalogue's stellar "
            "mass may be that of one star of the pair: give their sum as `star_mass`."
        )
    elif any((row.number("sy_snum") or 1) > 1 for row in rows):
        notes.warnings.append("The system has more than one star, and only the host is included.")
    return RawSystem(
        [
            row.planet(row.name + " (companion)" * (row.name in stars and _needs_label(row, names)))
            for row in rows
        ],
        dict.fromkeys(("masses", "orbits"), f"{title} in {{}}"),
        [mass - second for row in rows if (mass := row.star_mass)],
        notes.assumptions,
        notes.warnings,
        "jacobi",
        is_catalogue=True,
        star_name=rows[0].host if rows and not second else "the primary star",
    )


def _rows_of_host(rows: list[CatalogueRow], host: str | None) -> list[CatalogueRow]:
    """Return the rows of the star that has this name or alias, or of the only star."""
    hosts: dict[str, list[CatalogueRow]] = {}
    for row in rows:
        hosts.setdefault(name_key(row.host), []).append(row)
    hosts.pop("", None)
    if host is None:
        if len(hosts) != 1:
            raise InputError(f"it lists {len(hosts)} stars. Choose one with `host`.")
        return next(iter(hosts.values()))
    if (key := name_key(host)) in hosts:
        return hosts[key]
    also = [own for own in hosts.values() if key in map(name_key, own[0].host_aliases)]
    if len(also) == 1:
        return also[0]
    near = also or [hosts[other] for other in get_close_matches(key, hosts, cutoff=0.4)]
    listed = ", ".join(own[0].host for own in near)
    raise InputError(f"it has no host {host!r}. The nearest names are: {listed or 'none'}.")


def _is_companion(row: CatalogueRow, names: list[str]) -> bool:
    """Return whether a row is a companion star or brown dwarf, and not a planet.

    A capital letter marks a companion, as in HD 3651B beside the planet HD 3651 b. A companion that
    has a period, and whose letter no planet shares, is treated like any other body.
    """
    if row.text("companion_star"):
        return True
    if not (re.search(r"[\d ][A-D]$", row.name) and any(re.search("[a-z]$", n) for n in names)):
        return False
    twins = sum(name_key(name) == name_key(row.name) for name in names) > 1
    return twins or not (row.text("pl_orbper") or row.text("orbital_period"))


def _needs_label(row: CatalogueRow, names: list[str]) -> bool:
    """Return whether a companion could be taken for a planet by its name."""
    twins = sum(name_key(name) == name_key(row.name) for name in names) > 1
    return twins or not row.text("companion_star")


def _choose_article(rows: list[CatalogueRow], reference: str | None, notes: Notes) -> CatalogueRow:
    """Return the row to use for a planet, of which the Archive has one for each article.

    `reference` narrows the choice, and then the row that the Archive flags as its default is taken.
    """
    name = rows[0].name
    listed = "; ".join(dict.fromkeys(row.article for row in rows if row.article))
    if reference:
        rows = [row for row in rows if name_key(reference) in name_key(row.article)]
        if not rows:
            raise InputError(
                f"{name} has no row from {reference!r}. Its articles are: {listed or 'not named'}."
            )
    rows = [row for row in rows if row.number("default_flag") == 1] or rows
    if any(
        (row.planet(name), row.star_mass) != (rows[0].planet(name), rows[0].star_mass)
        for row in rows[1:]
    ):
        remedy = (
            f"Choose one with `reference`, among {listed}" if listed else "Keep one for each planet"
        )
        raise InputError(
            f"{name} has {len(rows)} rows, one for each article. {remedy}, or export the table "
            "with the columns default_flag and pl_refname."
        )
    if rows[0].number("default_flag") == 0:
        source = rows[0].article or "its only row"
        notes.assumptions.append(
            f"{name} is taken from {source}, which is not the Archive's default."
        )
    return rows[0]


def _present_name(column: str) -> str:
    """Return the `name_key` that a column has today.

    Until 2020 some columns had other names, and two of the Archive's tables had a prefix m or f.
    """
    key = re.sub("^(?:[mf](?=pl)|[mf](?=stmass))", "", name_key(column))
    return _OLD_NAMES.get(key, key)
