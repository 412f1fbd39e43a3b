"""Convert the XML of the Open Exoplanet Catalogue (Rein 2012, arXiv:1211.7121) to a table.

The columns have the names that `exoplanet_catalogues` reads.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, fromstring

from kamcore.errors import InputError
from kamcore.sources import dates, units
from kamcore.sources.delimited import thousands_mark
from kamcore.sources.tables import TextTable
from kamcore.text import decimal_text

TITLE = "the Open Exoplanet Catalogue"
_QUANTITIES = "mass", "period", "semimajoraxis", "eccentricity", "inclination", "ascendingnode"
_ANGLES = "longitude", "meananomaly"
_TIMES = {"transittime": "tzero_tr", "periastrontime": "tperi"}


def parse_open_catalogue(xml: str) -> TextTable:
    """Return a table of one <system>, or of the whole catalogue.

    It has a row for each planet and moon, and for a host's companion star if its orbit is known.
    """
    try:
        root = fromstring(xml)
    except ParseError as error:
        raise InputError(f"it is not valid XML ({error}).") from None
    for element in root.iter():
        element.tag = element.tag.lower()
    records = [
        record | _host(host, system)
        for system in root.iter("system")
        for host in (*system.iter("star"), *system.iter("binary"))
        if host.find("planet") is not None
        for record in _bodies(host, system)
    ]
    names = list(dict.fromkeys(key for record in records for key in record))
    rows = [[record.get(name, "") for name in names] for record in records]
    return TextTable(names, [""] * len(names), rows, thousands_mark(rows))


def _text(parent: Element, tag: str) -> str:
    return (parent.findtext(tag) or "").strip()


def _host(host: Element, system: Element) -> dict[str, str]:
    """Return the cells that describe a host. The mass of a binary is the sum over its stars."""
    names = [(name.text or "").strip() for one in (host, system) for name in one.findall("name")]
    return {
        "star_name": next(iter(names), ""),
        "star_alternate_names": ",".join(names),
        "star_mass": str(_mass(host)),
        "sy_snum": str(len(list(system.iter("star")))),
        "cb_flag": str(int(host.tag == "binary")),
    }


def _bodies(host: Element, system: Element) -> Iterator[dict[str, str]]:
    """Yield the cells of the bodies that orbit a host, or that orbit its planets."""
    for planet in host.findall("planet"):
        yield _planet(planet, host, system)
        for moon in planet.findall("satellite"):
            yield _planet(moon, host, system) | {"satellite_of": _text(planet, "name")}
    binaries = (binary for binary in system.iter("binary") if host is binary or host in binary)
    # A host that is a binary comes after the wider binary that contains it.
    for binary in list(binaries)[-1:]:
        yield from _companion(binary, host, system)


def _companion(binary: Element, host: Element, system: Element) -> Iterator[dict[str, str]]:
    """Yield the cells of the other star of a binary, if the catalogue has its mass and its orbit.

    The binary's angles are those of the orbit of its second star about its first.
    """
    stars = [child for child in binary if child.tag in ("star", "binary")]
    if len(stars) != 2 or not (_text(binary, "period") or _text(binary, "semimajoraxis")):
        return
    other = stars[host is not stars[1]]
    if not all(_text(star, "mass") for star in other.iter("star")):
        return
    record = _planet(binary, host, system) | {
        "name": _text(other, "name") or "B",
        "mass": str(_mass(other) / units.quantity("1 Mjup", units.MASS)),
        "planet_status": "confirmed",
        "companion_star": "inner" if host is binary else "outer",
    }
    if other is stars[0]:
        for angle in record.keys() & {"periastron", "longitude_of_periastron", "longitude"}:
            record[angle] = record[angle] and str(float(decimal_text(record[angle])) + 180)
        record.pop("tzero_tr", None)  # That eclipse is of the other star.
    yield record


def _mass(stars: Element) -> float:
    masses = (_text(star, "mass") for star in stars.iter("star"))
    return sum(float(decimal_text(mass)) for mass in masses if mass)


def _planet(planet: Element, host: Element, system: Element) -> dict[str, str]:
    lists = " ".join(element.text or "" for element in planet.findall("list")).lower()
    confirmed = not lists or "confirmed" in lists or "solar system" in lists
    status = "retracted" if "retracted" in lists else "confirmed" if confirmed else "candidate"
    record = {"name": _text(planet, "name"), "planet_status": status}
    for tag in _QUANTITIES:
        if (element := planet.find(tag)) is not None:
            limit = element.get("upperlimit") or element.get("lowerlimit") or ""
            record[tag] = _text(planet, tag) or limit
            record[tag + "lim"] = str(int(bool(limit) and not _text(planet, tag)))
            if tag == "mass":
                record["mass_measurement_type"] = element.get("type", "")
    for tag, column in _TIMES.items():
        if (element := planet.find(tag)) is not None and (text := _text(planet, tag)):
            day = float(decimal_text(text))
            record[column] = str(dates.add_origin_of_unit(day, element.get("unit", "")))
    # The catalogue defines <periastron> as a longitude. It really holds the argument, from fits to
    # radial velocities, except in the solutions that have a mean longitude too.
    apse = "longitude_of_periastron" if _text(planet, "longitude") else "periastron"
    record[apse] = _text(planet, "periastron")
    # An angle with no epoch is used only if all planets have one, or if this planet has no time.
    epoch = _text(system, "epoch")
    all_angled = all(
        any(_text(other, tag) for tag in _ANGLES) for other in (planet, *host.findall("planet"))
    )
    if epoch or all_angled or not record.keys() & _TIMES.values():
        record |= {tag: _text(planet, tag) for tag in _ANGLES} | {"elements_epoch": epoch}
    return record
