"""The vectors or elements that JPL Horizons gives for one body, in whatever layout they came."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kamcore.errors import InputError
from kamcore.sources import units
from kamcore.sources.orbits import solar_name, to_state

VECTORS = "X", "Y", "Z", "VX", "VY", "VZ"
ELEMENTS = "A", "EC", "IN", "OM", "W", "MA", "N"


@dataclass(frozen=True)
class Ephemeris:
    """Its records stay text until one is asked for."""

    path: str
    body: str  # as in "Jupiter Barycenter (5)"
    centre: int
    rotation: np.ndarray  # to the ecliptic
    scales: tuple[float, float]  # the unit of length in au, and that of time in days
    records: dict[float, Callable[[], dict[str, str]]]  # by Julian day, under Horizons' labels
    universal_time: bool = False

    @property
    def target(self) -> int:
        return naif_number(self.body)

    @property
    def name(self) -> str:
        return solar_name(self.target) or self.body.partition("(")[0].strip().title()

    def state(self, day: float) -> np.ndarray:
        """Position and velocity about the centre, in the ecliptic of J2000, in au and days."""
        try:
            row = self.records[day]()
            state = np.reshape(_values(row, VECTORS), (2, 3)) if "X" in row else _from_elements(row)
        except InputError as error:
            raise InputError(f"{self.path}, at JD {day}: {error}") from None
        length, time = self.scales
        return state @ self.rotation.T * [[length], [length / time]]


def naif_number(body: str) -> int:
    found = re.search(r"\((\d{1,9})\)", body)
    return int(found[1]) if found else -1


def rounded_day(day: float) -> float:
    return round(day, 6)


def require_orbit(labels: list[str]) -> None:
    if "X" in labels and "VX" not in labels:
        raise InputError("it has positions without velocities. Ask Horizons for state vectors.")
    if not set(VECTORS if "X" in labels else ELEMENTS) <= set(labels):
        raise InputError(
            f"its columns ({', '.join(labels[:20])}) are neither state vectors nor elements."
        )


def _from_elements(row: dict[str, str]) -> np.ndarray:
    """The GM behind the elements, which is not the Sun's if they are barycentric, is n^2 a^3."""
    a, e, *degrees = _values(row, ELEMENTS)
    inclination, node, argument, anomaly, motion = np.radians(degrees)
    if not (a > 0 and 0 <= e < 1):
        raise InputError("the orbit is not an ellipse.")
    shape = {"semimajor_axis": a, "eccentricity": e, "inclination": inclination, "node": node}
    phases = {"periastron": node + argument, "mean_longitude": node + argument + anomaly}
    return to_state(shape | phases, motion**2 * a**3)


def _values(row: dict[str, str], columns: tuple[str, ...]) -> list[float]:
    require_orbit(list(row))
    values = [units.quantity(row[column], units.PURE) for column in columns]
    if all(float(f"{value:.5e}") == value for value in values) and any(values):
        raise InputError("its values were rounded, as spreadsheets do. Use the original output.")
    return values
