"""What can be said of one planet, in a config or in the columns of the user's own table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from kamcore.sources import fields, units
from kamcore.sources.fields import Angle, Section, Time
from kamcore.text import name_key

SIZES = "period", "semimajor_axis"
APSES = "periastron", "argument_of_periastron"
ANGLES_ALONG = "mean_longitude", "mean_anomaly", "true_anomaly"
TIMES = "time_of_transit", "time_of_periastron"
PHASES = *ANGLES_ALONG, *TIMES  # best first
ALTERNATIVES = SIZES, APSES, PHASES  # one of each group is enough
KINDS = {
    "mass": units.MASS,
    "period": units.TIME,
    "semimajor_axis": units.LENGTH,
    "eccentricity": units.PURE,
    **dict.fromkeys((*APSES, *ANGLES_ALONG, "inclination", "node"), units.ANGLE),
}

_OTHER_NAMES = {
    "mass": "msini planet_mass m_p m_pl",
    "period": "p per orbital_period",
    "semimajor_axis": "a sma axis",
    "eccentricity": "e ecc",
    "periastron": "{peri} longitude_of_{peri} {peri}_longitude long_peri pomega varpi ϖ",
    "argument_of_periastron": "argument_of_{peri} arg_{peri} {peri}_argument argument w",
    "mean_longitude": "l lambda λ longitude mean_long",
    "mean_anomaly": "ma m0 mean_anom",
    "true_anomaly": "f nu ta",
    "time_of_periastron": "time_of_{peri} {peri}_time t_{peri} tp",
    "time_of_transit": "time_of_conjunction transit_time conjunction_time t_transit tconj tc t0",
    "inclination": "i inc incl",
    "node": "ascending_node longitude_of_ascending_node longitude_of_the_ascending_node long_node",
}
_PERI = "peri", "periastron", "perihelion", "periapsis", "pericentre", "pericenter"
MEANINGS = {
    name_key(name.format(peri=peri)): key
    for key, others in _OTHER_NAMES.items()
    for name in (key, *others.split())
    for peri in _PERI
}

Owner = Annotated[Literal["star", "planet"], fields.AnyCase]


class PlanetSettings(Section):
    """A planet's mass, and its elements or its state. Angles are in degrees, or end in rad."""

    mass: fields.Mass | None = Field(None, description="With its unit: Msun, Mjup, Mearth or kg.")
    mass_factor: fields.Factor = Field(
        "1", description="Multiplies the mass: 1 / sin i, for instance."
    )
    period: fields.Period | None = Field(None, description="With its unit: d or yr.")
    semimajor_axis: fields.Length | None = Field(None, description="With its unit: au or km.")
    eccentricity: fields.Eccentricity | None = Field(None, description="At the epoch.")
    periastron: Angle | None = Field(None, description="The longitude of periastron.")
    argument_of_periastron: Angle | None = Field(None, description="Periastron minus node.")
    periastron_of: Owner | None = Field(None, description="Replaces the system's, for this planet.")
    mean_longitude: Angle | None = Field(None, description="Periastron plus mean anomaly.")
    mean_anomaly: Angle | None = Field(None, description="At the epoch.")
    true_anomaly: Angle | None = Field(None, description="At the epoch.")
    time_of_transit: Time | None = Field(None, description="Or of inferior conjunction.")
    time_of_periastron: Time | None = Field(None, description="A Julian day or a date.")
    inclination: Angle | None = Field(None, description="To the plane of reference.")
    node: Angle | None = Field(None, description="The longitude of the ascending node.")
    position: fields.Position | None = Field(
        None, description="From the star: [x, y, z], with units."
    )
    velocity: fields.Velocity | None = Field(
        None, description="Relative to the star: au/d or km/s."
    )

    @classmethod
    def respell(cls, data: dict[str, Any]) -> dict[str, Any]:
        # Keys have lost their letter case, which is all that tells these pairs apart.
        if data.keys() & {"omega", "ω"}:
            raise ValueError("write argument_of_periastron for omega, and node for Omega.")
        if "m" in data and units.ANGLE.spelt(units.split(str(data["m"]))[1]):
            raise ValueError("write mean_anomaly for M, and give a mass its unit, as in 1 Mjup.")
        if data.keys() & {"x", "y", "z", "vx", "vy", "vz"}:
            raise ValueError("write position: [x, y, z] and velocity: [vx, vy, vz], with units.")
        return fields.rename(data, lambda key: (MEANINGS | {"m": "mass"}).get(name_key(key), key))

    @model_validator(mode="after")
    def _consistent(self) -> "PlanetSettings":
        for group in ALTERNATIVES:
            if len(given := [key for key in group if getattr(self, key)]) > 1:
                raise ValueError(f"give {given[0]} or {given[1]}, not both.")
        if bool(self.position) != bool(self.velocity):
            raise ValueError("give position and velocity together.")
        return self


def by_name(planets: list[Any]) -> dict[str, Any]:
    """Planets that were typed as a list. Those without a `name` are b, c and so on."""
    named = {}
    for index, entry in enumerate(planets):
        if not isinstance(entry, Mapping):
            raise ValueError("give each planet its values, as in {b: {mass: 1 Mjup, period: 9 d}}.")
        if len(entry) == 1 and isinstance(inner := next(iter(entry.values())), Mapping):
            entry = {"name": next(iter(entry)), **inner}
        values = fields.lower_keys(entry)
        name = str(values.pop("name", chr(ord("b") + index)))
        if name in named:
            raise ValueError(f"the planet {name} is given more than once.")
        named[name] = values
    return named
