"""The bodies at one instant. Every source that has a state is read into this form."""

from dataclasses import dataclass, field

import numpy as np

from kamcore.models.bodies import Bodies
from kamcore.models.ellipses import State
from kamcore.models.relativity import suitable_centre
from kamcore.torus.reference_frame import GAUSS, Units


@dataclass(frozen=True)
class System:
    """Planets, inner first, in units where G, the star's mass and the `length` are 1.

    The star is the primary of `hierarchy.py`, and the planets are the other bodies.
    Positions and velocities are relative to the star, and in the solar system they refer to the
    ecliptic of J2000. Transits are seen from the +z axis.
    """

    names: tuple[str, ...]
    masses: np.ndarray  # (n,)
    star_mass: float  # in solar masses
    positions: np.ndarray  # (n, 3)
    velocities: np.ndarray  # (n, 3)
    mean_motions: np.ndarray | None = None  # the targets, if the given periods are mean ones
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    origin: dict[str, str] = field(default_factory=dict)  # where "masses" and "orbits" are from
    epoch: float | None = None  # the Julian day of the state, if it is known
    own_units: Units | None = None  # A Simulation has these. Its inner orbit replaces the au.
    light_speed: float | None = None  # in these units, if they are physical
    relativity: bool | None = None  # as the user or the source declares it; None if neither does
    bodies: Bodies | None = None  # the user's own numbers, if they are a Cartesian state
    length: float = 1  # in au
    primary: str = "the star"  # its name
    gr_potential: int | None = None  # the rank of the body about which the source declares that

    @property
    def state(self) -> State:
        """The state, with relativity if the speed of light is known."""
        centre = suitable_centre(self.masses) if self.gr_potential is None else self.gr_potential
        vectors = self.positions, self.velocities
        return State(self.masses, *vectors, light_speed=self.light_speed or np.inf, centre=centre)

    @property
    def units(self) -> Units:
        """The units that the user sees: by default au, days from the epoch, and solar masses."""
        usual = {"mass": self.star_mass, "length": self.length, "names": ("au", "day", "msun")}
        return self.own_units or Units(G=GAUSS**2, **usual)


def apsides(positions: np.ndarray, velocities: np.ndarray, gm: np.ndarray) -> np.ndarray:
    """Return the least and greatest distance (n, 2) on each two-body orbit.

    The greatest is infinite if the orbit is unbound.
    """
    with np.errstate(all="ignore"):
        inverse_axis = 2 / np.linalg.norm(positions, axis=1) - (velocities**2).sum(axis=1) / gm
        parameter = (np.cross(positions, velocities) ** 2).sum(axis=1) / gm
        least = parameter / (1 + np.sqrt(np.maximum(1 - parameter * inverse_axis, 0)))
        return np.stack([least, np.where(inverse_axis > 0, 2 / inverse_axis - least, np.inf)], 1)
