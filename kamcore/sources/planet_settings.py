"""The keys of one planet, which serve in a config and as the columns of a user's own table."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from kamcore.sources import setting_types, units
from kamcore.sources.setting_types import Angle, ConfigSection, Time, lower_keys
from kamcore.text import name_key

MASSES = "mass", "minimum_mass"
SIZES = "period", "semimajor_axis"
APSES = "periastron", "pomega", "argument_of_periastron"
PHASE_ANGLES = "mean_longitude", "l", "mean_anomaly", "true_anomaly"
TIMES = "time_of_transit", "time_of_periastron"
PHASES = *PHASE_ANGLES, *TIMES  # The first that a planet has is used.
PLANE = "inclination", "node"
ALTERNATIVES = MASSES, SIZES, APSES, PHASES  # A planet needs one key of each group.
# Each pair is e^k (cos w, sin w), with this exponent k, and stands for e and w.
ECCENTRICITY_VECTORS = {("secosw", "sesinw"): 0.5, ("ecosw", "esinw"): 1.0}
COMPONENTS = tuple(key for pair in ECCENTRICITY_VECTORS for key in pair)
DIMENSION_OF_KEY = {
    **dict.fromkeys(MASSES, units.MASS),
    "period": units.TIME,
    "semimajor_axis": units.LENGTH,
    **dict.fromkeys(("eccentricity", *COMPONENTS), units.DIMENSIONLESS),
    **dict.fromkeys((*APSES, *PHASE_ANGLES, *PLANE), units.ANGLE),
}

# docs/sources.md lists these spellings. They serve in a config and as the names of columns.
_OTHER_SPELLINGS = {
    "mass": "m m_p m_pl planet_mass",
    "minimum_mass": "msini mpsini mass_sini min_mass",
    "period": "p per orbital_period",
    "semimajor_axis": "a sma",
    "eccentricity": "e ecc eccen",
    "secosw": "sqrt_e_cos_omega",
    "sesinw": "sqrt_e_sin_omega",
    "ecosw": "e_cos_omega",
    "esinw": "e_sin_omega",
    "periastron": "perihelion longitude_of_periastron longitude_of_perihelion",
    "pomega": "varpi ϖ",
    "argument_of_periastron": "w",
    "mean_longitude": "",
    "l": "lambda λ",
    "mean_anomaly": "ma m0",
    "true_anomaly": "f nu ta",
    "time_of_periastron": "tp tperi",
    "time_of_transit": "t0 tc tconj t_transit transit_time",
    "inclination": "i inc incl",
    "node": "ascending_node longitude_of_ascending_node",
}
KEY_OF_SPELLING = {
    name_key(spelling): key
    for key, others in _OTHER_SPELLINGS.items()
    for spelling in (key, *others.split())
}

Owner = Annotated[Literal["star", "planet"], setting_types.AnyCase]


class PlanetSettings(ConfigSection):
    """A planet's mass, and its elements or its state. Angles are in degrees, or end in rad."""

    mass: setting_types.Mass | None = Field(
        None, description="With its unit: Msun, Mjup, Mearth or kg."
    )
    minimum_mass: setting_types.Mass | None = Field(
        None, description="M sin i. It is divided by sin i if the planet has an inclination."
    )
    orbits: str | None = Field(
        None, description="For a moon, the name of its planet, to which its elements then refer."
    )
    mass_factor: setting_types.Factor = Field("1", description="Multiplies the mass.")
    period: setting_types.Period | None = Field(None, description="With its unit: d or yr.")
    semimajor_axis: setting_types.Length | None = Field(
        None, description="With its unit: au or km."
    )
    eccentricity: setting_types.Eccentricity | None = Field(None, description="At the epoch.")
    secosw: setting_types.Component | None = Field(None, description="sqrt(e) cos w, with sesinw.")
    sesinw: setting_types.Component | None = Field(None, description="sqrt(e) sin w, with secosw.")
    ecosw: setting_types.Component | None = Field(None, description="e cos w, with esinw.")
    esinw: setting_types.Component | None = Field(None, description="e sin w, with ecosw.")
    periastron: Angle | None = Field(None, description="The longitude of periastron.")
    pomega: Angle | None = Field(None, description="The same, in the convention of `longitudes`.")
    argument_of_periastron: Angle | None = Field(None, description="Periastron minus node.")
    periastron_of: Owner | None = Field(None, description="Replaces the system's, for this planet.")
    mean_longitude: Angle | None = Field(None, description="Periastron plus mean anomaly.")
    l: Angle | None = Field(None, description="The same, in the convention of `longitudes`.")  # noqa: E741
    mean_anomaly: Angle | None = Field(None, description="At the epoch.")
    true_anomaly: Angle | None = Field(None, description="At the epoch.")
    time_of_transit: Time | None = Field(None, description="Or of inferior conjunction.")
    time_of_periastron: Time | None = Field(None, description="A Julian day or a date.")
    inclination: Angle | None = Field(None, description="To the plane of reference.")
    node: Angle | None = Field(None, description="The longitude of the ascending node.")
    position: setting_types.Position | None = Field(
        None, description="From the star: [x, y, z], with units."
    )
    velocity: setting_types.Velocity | None = Field(
        None, description="Relative to the star: au/d or km/s."
    )

    @classmethod
    def normalize_keys(cls, data: dict[str, Any]) -> dict[str, Any]:
        # Keys have lost their letter case, which is all that tells these pairs apart.
        if data.keys() & {"omega", "ω"}:
            raise ValueError("write argument_of_periastron for omega, and node for Omega.")
        if "m" in data and units.ANGLE.lookup(units.split(str(data["m"]))[1]):
            raise ValueError("write mean_anomaly for M, and give a mass its unit, as in 1 Mjup.")
        if data.keys() & {"x", "y", "z", "vx", "vy", "vz"}:
            raise ValueError("write position: [x, y, z] and velocity: [vx, vy, vz], with units.")
        return setting_types.rename(data, lambda key: KEY_OF_SPELLING.get(name_key(key), key))

    @model_validator(mode="after")
    def _consistent(self) -> "PlanetSettings":
        for group in ALTERNATIVES:
            if len(given := [key for key in group if getattr(self, key)]) > 1:
                raise ValueError(f"give {given[0]} or {given[1]}, not both.")
        for first, second in (*ECCENTRICITY_VECTORS, ("position", "velocity")):
            if bool(getattr(self, first)) != bool(getattr(self, second)):
                raise ValueError(f"give {first} and {second} together.")
        if self.orbits and self.position:
            raise ValueError("leave out `orbits`: a position is from the star, and tells the rest.")
        shapes = [key for key in ("secosw", "ecosw", "eccentricity", *APSES) if getattr(self, key)]
        if len(shapes) > 1 and shapes[0] in COMPONENTS:
            raise ValueError(f"give {shapes[0]} or {shapes[1]}, not both.")
        return self


def superseded_keys(keys: Collection[str]) -> set[str]:
    """Return the keys of a planet whose earlier values no longer hold once `keys` are given."""
    given = set(keys)
    gone = {key for group in ALTERNATIVES if given & set(group) for key in group}
    if given & set(COMPONENTS):
        gone |= {"eccentricity", *APSES}
    if gone >= set(APSES) and given & {"eccentricity", *COMPONENTS}:
        gone |= {key for pair in ECCENTRICITY_VECTORS if not given & set(pair) for key in pair}
    return gone


def planets_by_name(planets: Sequence[Any]) -> dict[str, Any]:
    """Return the planets of a list, in which each entry has a `name`, as a mapping."""
    named = {}
    for entry in planets:
        if not isinstance(entry, Mapping) or "name" not in (values := lower_keys(entry)):
            raise ValueError("give each planet a name, as in [{name: b, mass: 1 Mjup}, ...].")
        if (name := str(values.pop("name"))) in named:
            raise ValueError(f"the planet {name} is given more than once.")
        named[name] = values
    return named
