"""The first stage, which finds the model and the frequencies of the torus to compute."""

from fractions import Fraction
from functools import cached_property
from typing import Any, Literal

import numpy as np

from kamcore import models
from kamcore.dynamics.integrations import observing
from kamcore.dynamics.measure import Measurement, measure
from kamcore.dynamics.nbody import Orbit
from kamcore.dynamics.system import System
from kamcore.errors import InputError
from kamcore.models import Model
from kamcore.models.bodies import Bodies
from kamcore.models.custom import Custom
from kamcore.models.ellipses import State
from kamcore.models.planets import Planets
from kamcore.records import Record
from kamcore.sources.assembly import TYPED, read_system
from kamcore.sources.system_settings import (
    ExplicitSettings,
    HamiltonianSettings,
    SystemSettings,
)
from kamcore.torus.frequency import Frequency
from kamcore.torus.reference_frame import GAUSS, Units

_QUANTITIES = ("mu", "masses", "omega", "total_angular_momentum")
_UNITS = {
    "mass": "the primary's mass, times mu for the other bodies",
    "length": "length_unit_au",
    "time": "that in which G = 1: a year over 2 pi, for the au and one solar mass",
    "angular_momentum": "mu times the unit that these give",
}


class Parameters(Record):
    """parameters.json, with the keys of every source. Those that do not apply are null or empty."""

    source: str
    model: Literal["planets", "custom"] = "planets"
    names: list[str] = []
    mu: str
    masses: list[str] = []
    omega: list[str]
    total_angular_momentum: str | None = None
    star_mass: float | None = None  # in solar masses
    time_unit_days: float | None = None
    length_unit_au: float = 1
    units: dict[str, str] = _UNITS
    origin: dict[str, str] = {}
    assumptions: list[str] = []
    warnings: list[str] = []

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Any:
        kinds: dict[str, Any] = {"explicit": Parameters, "hamiltonian": HamiltonianParameters}
        return kinds.get(data["source"], MeasuredParameters).model_validate(data)

    @cached_property
    def problem(self) -> tuple[Model, Frequency]:
        return models.from_json(self.to_json()), Frequency.parse(self.omega)


class HamiltonianParameters(Parameters):
    tape: dict[str, Any]  # as `Tape.to_json` writes it
    function: str
    parameters: dict[str, str | float]
    perturbation: str


class MeasuredParameters(Measurement, Parameters):
    """The parameters of a system with a state, as measured on an N-body integration."""

    user_units: Units
    primary: str = "the star"  # the heavier body of the inner pair
    bodies: Bodies  # the state of which a proof of stability speaks
    nearest: bool = False  # whether the torus of a nearby state will do


def extract_parameters(system: SystemSettings) -> tuple[Parameters, Orbit | None]:
    """Return the parameters, and the long orbit that gave them if the system has a state."""
    if isinstance(system, ExplicitSettings):
        return _explicit(system), None
    if isinstance(system, HamiltonianSettings):
        return _hamiltonian(system), None
    return measure_parameters(read_system(system), system.source, system.plane, system.nearest)


def measure_parameters(
    system: System, source: str, plane: str, nearest: bool = False
) -> tuple[MeasuredParameters, Orbit]:
    """Integrate a system from its state, and return its parameters and the orbit."""
    with observing(system.names, system.units):
        found, orbit = measure(system, plane)
    state_origin = system.origin["orbits"]
    assumptions = [
        "These bodies are point masses under Newton's gravity, and are alone.",
        *_relativity_assumption(system, found),
        *system.assumptions,
        *found.assumptions,
    ]
    parameters = MeasuredParameters(
        **dict(found)
        | {"assumptions": assumptions, "warnings": [*system.warnings, *found.warnings]},
        source=source,
        user_units=system.units,
        bodies=_bodies(system, found),
        nearest=nearest,
        star_mass=system.star_mass,
        primary=system.primary,
        length_unit_au=system.length,
        time_unit_days=system.length**1.5 / (GAUSS * system.star_mass**0.5),
        origin={
            "mu": "the power of ten nearest to the largest mass, or to the smaller of two if that "
            "is thirty times less, in units of the primary's",
            "masses": system.origin["masses"],
            "omega": f"{found.analysis.description}, from {state_origin}",
            "total_angular_momentum": f"the state, from {state_origin}",
        },
    )
    return parameters, orbit


def _bodies(system: System, found: Measurement) -> Bodies:
    """Return the user's own numbers, or else the measured state in the user's units.

    A state that was measured in a plane is given in that plane, so that it is exactly coplanar.
    """
    units = system.units
    speed = units.length / units.time
    light_speed = system.light_speed * speed if found.light_speed and system.light_speed else None
    if system.bodies and not found.flattened:
        light_speed = light_speed and (system.bodies.light_speed or light_speed)
        return system.bodies.model_copy(update={"light_speed": light_speed, "centre": found.centre})
    state = State.from_canonical(found.planets, *found.state.arrays)
    axes = np.array(found.axes) if found.inclined else np.eye(2, 3)
    states = np.hstack([units.length * state.positions @ axes, speed * state.velocities @ axes])
    return Bodies(
        G=units.G,
        masses=(units.mass * np.append(1, system.masses)).tolist(),
        states=[[0] * 6, *states.tolist()],
        light_speed=light_speed,
        centre=found.centre,
        names=system.names,
        primary=system.primary,
        units=units.names,
        is_derived=True,
    )


def _relativity_assumption(system: System, found: Measurement) -> list[str]:
    if found.light_speed and found.centre is None:
        return [
            "Relativity adds −3 G² M m (M + m) / (c r)² to the energy of each orbit, where M is "
            "the mass inside it (`relativity`)."
        ]
    if found.light_speed:
        return ["Relativity adds −3 (G m₀)² m / (c r)² to each planet's energy (`relativity`)."]
    if system.relativity is None and system.light_speed:
        return ["Relativity is left out, as it changes no secular rate by 1 % (`relativity`)."]
    return []


def _hamiltonian(settings: HamiltonianSettings) -> Parameters:
    if not _frequencies(settings.omega).all():
        raise InputError("omega has an entry 0, which is resonant. Every angle must turn.")
    dimension, parameters = len(settings.omega), settings.parameters
    model = Custom.from_function(settings.function, dimension, parameters, settings.perturbation)
    return HamiltonianParameters(
        **model.to_json(),
        **settings.model_dump(),
        units={},
        origin={"mu": f"the parameter {settings.perturbation}, {TYPED}", "omega": TYPED},
    )


def _explicit(settings: ExplicitSettings) -> Parameters:
    count = len(settings.masses)
    names = settings.names or [f"planet {index + 1}" for index in range(count)]
    if len(names) != count or len(settings.omega) != 2 * count - 1:
        raise InputError(
            f"{count} masses need {count} names and {2 * count - 1} entries in omega (one for each "
            f"planet, then one for each pair of neighbours), not {len(names)} and "
            f"{len(settings.omega)}."
        )
    mu, masses = Fraction(settings.mu), tuple(map(Fraction, settings.masses))
    total = Fraction(settings.total_angular_momentum)
    if not all(1e-30 < value < 1e30 for value in (mu, total, *masses)):
        raise InputError(
            "mu, the masses and total_angular_momentum must be positive, between 1e-30 and 1e30."
        )
    if (heaviest := mu * max(masses)) >= 1:
        raise InputError(
            f"mu * masses makes a planet {float(heaviest):g} times as heavy as the star. Lower mu."
        )
    _check_orbits(Planets(mu, masses, total), _frequencies(settings.omega))
    typed = settings.model_dump(include={"source", *_QUANTITIES})
    return Parameters(**typed, names=names, origin=dict.fromkeys(_QUANTITIES, TYPED))


def _check_orbits(model: Planets, omega: np.ndarray) -> None:
    """Refuse frequencies and an angular momentum that no nested ellipses have."""
    fast, slow = np.split(omega, [model.count])
    if not (np.all(np.diff(fast) < 0) and fast[-1] > 0):
        raise InputError(
            f"The first {model.count} entries of omega are mean motions, so they must be positive "
            f"and decrease from the inner planet to the outer: they are {fast}."
        )
    if not np.all((abs(slow) > 0) & (abs(slow) < fast[-1])):
        raise InputError(
            f"The apsidal frequencies at the end of omega, {slow}, must be slower than the mean "
            "motions, and not 0."
        )
    L = model.keplerian_actions(omega)
    total = float(model.total_angular_momentum)
    if total >= L.sum():
        raise InputError(
            f"total_angular_momentum is {total:.9g}, but no orbits with these masses and mean "
            f"motions have more than circular ones, {L.sum():.9g}. Lower it."
        )


def _frequencies(omega: list[str]) -> np.ndarray:
    frequency = Frequency.parse(omega)
    if any(abs(entry) > 1e30 for entry in frequency.rationals(1)):
        raise InputError("An entry of omega is out of range: the limit is 1e30.")
    return frequency.floats
