"""parameters.json: the model and the frequencies of the torus to find, and where they came from."""

from fractions import Fraction
from typing import Any

import numpy as np

from kamcore.dynamics.measure import measure
from kamcore.errors import InputError
from kamcore.models.custom import Custom
from kamcore.models.planets import Planets
from kamcore.sources.assembly import TYPED, read_system
from kamcore.sources.system_settings import (
    ExplicitSettings,
    HamiltonianSettings,
    MeasuredSettings,
    SystemSettings,
)
from kamcore.sources.units import GAUSS
from kamcore.torus.frequency import Frequency

_QUANTITIES = ("mu", "masses", "omega", "total_angular_momentum")
_UNITS = {
    "mass": "the star's mass, times mu for the planets",
    "length": "au",
    "time": "that in which G = 1: a year over 2 pi, for a star of one solar mass",
    "angular_momentum": "mu times the unit that these give",
}


def extract_parameters(settings: SystemSettings) -> dict[str, Any]:
    """The parameters of any source. Keys that do not apply to it are null or empty."""
    if isinstance(settings, ExplicitSettings):
        found = _explicit(settings)
    elif isinstance(settings, HamiltonianSettings):
        found = _hamiltonian(settings)
    else:
        found = _measured(settings)
    return {
        "source": settings.source,
        "model": "planets",
        "names": [],
        "mu": None,
        "masses": [],
        "omega": [],
        "total_angular_momentum": None,
        "star_mass": None,
        "time_unit_days": None,
        "units": _UNITS,
        "origin": {},
        "assumptions": [],
        "warnings": [],
    } | found


def _measured(settings: MeasuredSettings) -> dict[str, Any]:
    system = read_system(settings)
    found = measure(system, settings.plane)
    return found | {
        "names": list(system.names),
        "star_mass": system.star_mass,
        "time_unit_days": 1 / (GAUSS * system.star_mass**0.5),
        "origin": {
            "mu": "the power of ten nearest to the largest mass, in units of the star's",
            "masses": system.origin["masses"],
            "omega": f"{found['analysis']['description']}, from {system.origin['orbits']}",
            "total_angular_momentum": f"the planar state, from {system.origin['orbits']}",
        },
        "assumptions": [
            "The star and these planets are point masses under Newton's gravity, and are alone.",
            *system.assumptions,
            *found["assumptions"],
        ],
        "warnings": [*system.warnings, *found.get("warnings", [])],
    }


def _hamiltonian(settings: HamiltonianSettings) -> dict[str, Any]:
    if not _frequencies(settings.omega).all():
        raise InputError("omega has an entry 0, which is resonant. Every angle must turn.")
    parameters = {name: Fraction(value) for name, value in settings.parameters.items()}
    dimension = len(settings.omega)
    model = Custom.from_function(settings.function, dimension, parameters, settings.perturbation)
    return model.to_json() | {
        "omega": settings.omega,
        "function": settings.function,
        "parameters": settings.parameters,
        "perturbation": settings.perturbation,
        "units": {},
        "origin": {"mu": f"the parameter {settings.perturbation}, {TYPED}", "omega": TYPED},
    }


def _explicit(settings: ExplicitSettings) -> dict[str, Any]:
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
    typed = settings.model_dump(include=set(_QUANTITIES))
    return typed | {"names": names, "origin": dict.fromkeys(_QUANTITIES, TYPED)}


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
