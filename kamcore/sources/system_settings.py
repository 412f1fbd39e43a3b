"""The `system` part of a config. Numbers stay text, so that every digit typed is kept."""

from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from kamcore.sources import units
from kamcore.text import decimal_text

MAX_PLANETS = 4


def _exact(value: Any) -> str:
    if isinstance(value, float) and float(f"{value:.15g}") != value and abs(value) < float("inf"):
        raise ValueError(f"{value} may have lost digits as a float: put the number in quotes.")
    return str(value)


def _pointed(text: str) -> str:
    return decimal_text(text) if "," in text else text


def _text(check: Callable[[str], object], spell: Callable[[Any], str] = str) -> BeforeValidator:
    """A validator that keeps a value as text, provided that `check` takes it."""

    def validate(value: Any) -> str:
        check(text := spell(value))
        return text

    return BeforeValidator(validate, json_schema_input_type=str | float)


def _positive(known: dict[str, float]) -> BeforeValidator:
    def check(text: str) -> None:
        if units.quantity(text, known) <= 0:
            raise ValueError(f"{text} must be positive.")

    return _text(check)


def _elliptic(text: str) -> None:
    if not 0 <= units.quantity(text, units.PURE) < 1:
        raise ValueError(f"the eccentricity of an ellipse is at least 0 and below 1, not {text}.")


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _lower_keys(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    lowered = {_lower(k): _lower(v) if _lower(k) == "source" else v for k, v in value.items()}
    if len(lowered) < len(value):
        raise ValueError(f"a key is given twice, in different letter case: {list(value)}.")
    return lowered


ExactDecimal = Annotated[str, _text(str, _exact), AfterValidator(decimal_text)]
Expression = Annotated[str, _text(str, _exact), AfterValidator(_pointed)]
Factor = Annotated[str, _positive(units.PURE)]
Mass = Annotated[str, _positive(units.MASS)]
Length = Annotated[str, _positive(units.LENGTH)]
Period = Annotated[str, _positive(units.TIME)]
Position = Annotated[
    list[Annotated[str, _text(lambda text: units.quantity(text, units.LENGTH))]],
    Field(min_length=3, max_length=3),
]
Velocity = Annotated[
    list[Annotated[str, _text(lambda text: units.quantity(text, units.SPEED))]],
    Field(min_length=3, max_length=3),
]
Angle = Annotated[str, _text(lambda text: units.quantity(text, units.ANGLE))]
Eccentricity = Annotated[str, _text(_elliptic)]
Epoch = Annotated[str, _text(units.julian_day)]
Bodies = Annotated[list[str], Field(min_length=2, max_length=MAX_PLANETS)]
AnyCase = BeforeValidator(_lower)
Coordinates = Annotated[Literal["jacobi", "heliocentric"], AnyCase]


class Section(BaseModel):
    """A part of a config. Its keys may be in any letter case, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _any_case(cls, data: Any) -> Any:
        return _lower_keys(data)


class Source(Section):
    def input_files(self) -> list[str]:
        """The user's files that this source reads."""
        return []


class ExplicitSettings(Source):
    """The parameters themselves, in the paper's units."""

    source: Literal["explicit"]
    mu: ExactDecimal = Field(description="The planets weigh mu * masses, and the star 1.")
    masses: list[ExactDecimal] = Field(
        min_length=2, max_length=MAX_PLANETS, description="Inner planet first."
    )
    omega: list[Expression] = Field(
        description="The rates of the n mean anomalies, then of the n - 1 apsidal differences."
    )
    total_angular_momentum: ExactDecimal = Field(description="Of all the planets, divided by mu.")
    names: list[str] | None = Field(None, description="What the figures call the planets.")


class HamiltonianSettings(Source):
    """A reversible Hamiltonian in angles q and actions p."""

    source: Literal["hamiltonian"]
    function: str = Field(description='H(q, p, **parameters), as "file.py:name" or "module:name".')
    parameters: dict[str, ExactDecimal] = Field(description="The function's keyword arguments.")
    perturbation: str = Field("epsilon", description="The parameter at whose 0 H is integrable.")
    omega: list[Expression] = Field(
        min_length=1,
        max_length=2 * MAX_PLANETS - 1,
        description='One frequency for each angle, such as 1 or "(1 + sqrt(5)) / 2".',
    )

    def input_files(self) -> list[str]:
        place = self.function.rpartition(":")[0]
        if place.endswith(".py"):
            return [place]
        with suppress(ImportError, ValueError):  # loading the function reports these
            module = None if place.startswith("kamcore.") else find_spec(place)
            if module and module.has_location and module.origin:
                return [module.origin]
        return []


class PlanetSettings(Section):
    """A planet's mass and orbital elements. Angles are in degrees, or end in rad."""

    mass: Mass | None = Field(None, description="With its unit: Msun, Mjup, Mearth or kg.")
    mass_factor: Factor = Field("1", description="Multiplies the mass: 1 / sin i, for instance.")
    period: Period | None = Field(None, description="With its unit: d or yr.")
    semimajor_axis: Length | None = Field(None, description="With its unit: au or km.")
    eccentricity: Eccentricity | None = Field(None, description="At the epoch.")
    periastron: Angle | None = Field(None, description="The longitude of periastron.")
    mean_longitude: Angle | None = Field(None, description="Periastron plus mean anomaly.")
    inclination: Angle | None = Field(None, description="To the plane of reference.")
    node: Angle | None = Field(None, description="The longitude of the ascending node.")
    position: Position | None = Field(None, description="From the star: [x, y, z], with units.")
    velocity: Velocity | None = Field(None, description="Relative to the star: au/d or km/s.")

    @model_validator(mode="after")
    def _one_size(self) -> "PlanetSettings":
        if self.period and self.semimajor_axis:
            raise ValueError("give period or semimajor_axis, not both.")
        if bool(self.position) != bool(self.velocity):
            raise ValueError("give position and velocity together.")
        return self


class MeasuredSettings(Source):
    """A source of masses and orbits, whose frequencies are measured by integrating them."""

    star_mass: Mass | None = Field(None, description="With its unit; replaces the source's.")
    mass_factor: Factor = Field("1", description="Multiplies the mass of every planet.")
    planets: dict[str, PlanetSettings] = Field(
        {}, description="Values by planet name, which replace or complete the source's."
    )
    periods: Annotated[Literal["mean", "osculating"], AnyCase] = Field(
        "mean", description="Whether tabulated and typed periods are long-term means."
    )
    plane: Annotated[Literal["rotate", "project", "keep"], AnyCase] = Field(
        "rotate",
        description="Rotate each orbit into the invariable plane, project it, or keep it in space.",
    )


class SpkSettings(MeasuredSettings):
    """A JPL SPK kernel."""

    source: Literal["spk"]
    file: str | None = Field(None, description="The kernel; by default the installed DE421.")
    bodies: Bodies = Field(["Jupiter", "Saturn"], description="The planets, by name.")
    epoch: Epoch = Field("J2000", description="A date or a Julian day, in TDB.")

    def input_files(self) -> list[str]:
        return [self.file] if self.file else []


class HorizonsSettings(MeasuredSettings):
    """Output of JPL Horizons."""

    source: Literal["horizons"]
    files: list[str] = Field(
        min_length=2,
        max_length=MAX_PLANETS + 1,
        description="One for each planet, and the Sun's if they are barycentric.",
    )
    epoch: Epoch | None = Field(None, description="By default the first that the files share.")

    def input_files(self) -> list[str]:
        return self.files


class TableSettings(MeasuredSettings):
    """JPL's approximate elements, NASA's planetary fact sheet or an exoplanet catalogue."""

    source: Literal["table"]
    file: str = Field(description="The table, whose kind is recognised from its content.")
    host: str | None = Field(None, description="The star's name, in an exoplanet catalogue.")
    bodies: Bodies | None = Field(
        None, description="By default all the host's planets, or Jupiter and Saturn."
    )
    epoch: Epoch | None = Field(None, description="For JPL's elements and times of periastron.")
    coordinates: Coordinates | None = Field(
        None, description="Of the elements: by default jacobi for exoplanets, else heliocentric."
    )

    def input_files(self) -> list[str]:
        return [self.file]


class ElementsSettings(MeasuredSettings):
    """Masses and orbital elements, typed under `planets`."""

    source: Literal["elements"]
    coordinates: Coordinates = Field("jacobi", description="Of the elements.")


SystemSettings = Annotated[
    ExplicitSettings
    | HamiltonianSettings
    | SpkSettings
    | HorizonsSettings
    | TableSettings
    | ElementsSettings,
    Field(discriminator="source"),
    BeforeValidator(_lower_keys),
]
