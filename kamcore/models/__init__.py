"""The Hamiltonians: planets in the plane or in space, and a user's own."""

from fractions import Fraction
from operator import index
from typing import Any

from kamcore.models.chart import Libration
from kamcore.models.custom import Custom
from kamcore.models.inclined import InclinedPair
from kamcore.models.inclined_planets import InclinedPlanets
from kamcore.models.model import Model
from kamcore.models.planets import Planets, planetary
from kamcore.tapes.tape import Tape

__all__ = [
    "Custom",
    "InclinedPair",
    "InclinedPlanets",
    "Libration",
    "Model",
    "Planets",
    "from_json",
    "planetary",
]


def from_json(data: dict[str, Any]) -> Model:
    """Build the model that `Model.to_json` described. Other keys are ignored."""
    mu = Fraction(data["mu"])
    if data["model"] == "custom":
        return Custom(mu, Tape.from_json(data["tape"]))
    masses = tuple(map(Fraction, data["masses"]))
    libration = Libration.from_json(data) if "winding" in data else None
    in_space = InclinedPair if len(masses) == 2 else InclinedPlanets
    kind = in_space if data.get("inclined") else Planets
    light_speed = Fraction(data["light_speed"]) if data.get("light_speed") else None
    total = Fraction(data["total_angular_momentum"])
    return kind(
        *(mu, masses, total, libration, light_speed),
        reference=index(data.get("reference", -1)),
        is_jacobi=bool(data.get("jacobi")),
        is_retrograde=bool(data.get("retrograde")),
        centre=None if (centre := data.get("centre", 0)) is None else int(index(centre)),
    )
