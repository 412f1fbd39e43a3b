"""A system as a reader finds it in its source, before any value is replaced or filled in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kamcore.errors import InputError
from kamcore.models.bodies import Bodies
from kamcore.sources.units import LIGHT_SPEED
from kamcore.text import name_key
from kamcore.torus.reference_frame import Units


@dataclass(frozen=True)
class Planet:
    """A mass and an orbit, in solar masses, au, days and radians.

    `values` has those keys of `PlanetSettings` that the source gives, and perhaps the "epoch" of
    the angles. `assumed` says, by key, what had to be assumed about a value.
    """

    name: str
    values: dict[str, float]
    assumed: dict[str, str] = field(default_factory=dict)
    state: np.ndarray | None = None  # (2, 3), relative to the star, if that is what was given
    typed: frozenset[str] = frozenset()  # the keys whose values come from the config
    host: str | None = None  # the name of the planet that it orbits, if it is a moon
    is_jacobi: bool = False  # whether its state is relative to the centre of mass inside its orbit
    is_star: bool = False  # whether its source says that it is a star

    def first_given(self, keys: Iterable[str]) -> str | None:
        """Return the first of the keys that has a value."""
        return next((key for key in keys if key in self.values), None)

    def with_values(self, **values: float) -> "Planet":
        return replace(self, values=self.values | values)

    def without(self, *keys: str) -> "Planet":
        return replace(
            self,
            values={key: value for key, value in self.values.items() if key not in keys},
            assumed={key: why for key, why in self.assumed.items() if key not in keys},
        )

    def with_assumed(self, key: str, value: float, why: str) -> "Planet":
        """Return the planet with a value that is assumed, and the reason for the report."""
        return replace(self.with_values(**{key: value}), assumed=self.assumed | {key: why})


@dataclass(frozen=True)
class RawSystem:
    """A system as its source gives it, perhaps incomplete, and without the typed values."""

    planets: list[Planet]
    origin: dict[str, str]  # Where the "masses" and the "orbits" come from, in words.
    # The rows of a catalogue may give no mass or several. None means that no star is mentioned.
    star_masses: Sequence[float] | None = (1.0,)
    assumptions: Sequence[str] = ()
    warnings: Sequence[str] = ()
    coordinates: str = "heliocentric"
    # A catalogue's inclinations refer to the sky, and its rows mix values from several articles.
    is_catalogue: bool = False
    epoch: float | None = None  # The Julian day at which the reader evaluated an ephemeris.
    own_units: Units | None = None
    light_speed: float | None = LIGHT_SPEED  # In au a day, or None if the units are not physical.
    relativity: bool | None = None  # An integrator's file declares its physics.
    gr_potential: int | None = None  # It may also declare the rank of the body that causes that.
    star_name: str = "the star"
    bodies: Bodies | None = None  # A Simulationarchive has the exact numbers of its state.


@dataclass
class Notes:
    """The assumptions that the report lists, and the warnings that head it."""

    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_planet(name: str, names: Sequence[str]) -> int:
    """Return the index of the planet that is named in full or by its last word, as in "b"."""
    words = [known.rpartition(" ")[2] for known in names]
    # An exact match comes first, since b is a planet and B is a star.
    for spell in (str, name_key):
        for spellings in (names, words):
            keys = list(map(spell, spellings))
            if keys.count(spell(name)) == 1:
                return keys.index(spell(name))
    raise InputError(f"{name!r} does not name one of the planets: {', '.join(names[:30])}.")


def choose_planets(names: list[str], bodies: Sequence[str] | None, notes: Notes) -> list[int]:
    """Return the indices of the planets that `bodies` names, or of all if it is empty."""
    chosen = [find_planet(body, names) for body in bodies] if bodies else list(range(len(names)))
    if len(chosen) < len(names):
        notes.warnings.append(
            f"The source has {len(names)} bodies, and {len(chosen)} are included."
        )
    return chosen
