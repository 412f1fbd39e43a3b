"""Convert the XML of the Open Exoplanet Catalogue (Rein 2012, arXiv:1211.7121) to a table.

The columns have the names that `exoplanet_catalogues` reads.
"""

from xml.etree.ElementTree import Element, ParseError, fromstring

from kamcore.errors import InputError
from kamcore.sources import dates
from kamcore.sources.delimited import thousands_mark
from kamcore.sources.tables import TextTable
from kamcore.text import decimal_text

TITLE = "the Open Exoplanet Catalogue"
_QUANTITIES = "mass", "period", "semimajoraxis", "eccentricity", "inclination", "ascendingnode"
_ANGLES = "longitude", "meananomaly"
_TIMES = {"transittime": "tzero_tr", "periastrontime": "tperi"}


def parse_open_catalogue(xml: str) -> TextTable:
    """Return a table with a row for each planet of one <system>, or of the whole catalogue."""
    try:
        root = fromstring(xml)
    except ParseError as error:
        raise InputError(f"it is not valid XML ({error}).") from None
    for element in root.iter():
        element.tag = element.tag.lower()
    records = [
        _planet(planet, host, system) | _host(host, system)
        for system in root.iter("system")
        for host in (*system.iter("star"), *system.iter("binary"))
        for planet in host.findall("planet")
    ]
    names = list(dict.fromkeys(key for record in records for key in record))
    rows = [[record.get(name, "") for name in names] for record in records]
    return TextTable(names, [""] * len(names), rows, thousands_mark(rows))


def _text(parent: Element, tag: str) -> str:
    return (parent.findtext(tag) or "").strip()


def _host(host: Element, system: Element) -> dict[str, str]:
    """Return the cells that describe a host. The mass of a binary is the sum over its stars."""
    names = [(name.text or "").strip() for one in (host, system) for name in one.findall("name")]
    masses = [_text(star, "mass") for star in host.iter("star")]
    return {
        "star_name": next(iter(names), ""),
        "star_alternate_names": ",".join(names),
        "star_mass": str(sum(float(decimal_text(mass)) for mass in masses if mass)),
        "sy_snum": str(len(list(system.iter("star")))),
        "cb_flag": str(int(host.tag == "binary")),
    }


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
    all_angled = all(any(_text(other, tag) for tag in _ANGLES) for other in host.findall("planet"))
    if epoch or all_angled or not record.keys() & _TIMES.values():
        record |= {tag: _text(planet, tag) for tag in _ANGLES} | {"elements_epoch": epoch}
    return record
