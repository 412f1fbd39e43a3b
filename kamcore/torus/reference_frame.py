"""The epoch, units and reference frame that tie the model's variables to the user's."""

from kamcore.records import Record

Vector = tuple[float, float, float]
AXES = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
GAUSS = 0.01720209895  # Gauss's constant sqrt(G M_sun), in au^(3/2) per day
MAX_STATE_DISTANCE = 1e-6  # A torus that is farther from the state belongs to a nearby state.


class Particle(Record):
    """The properties of a particle of the user's Simulation, other than its mass and its state."""

    name: str | int | None = None  # rebound 4 keeps only the name's hash
    radius: float = 0


class Units(Record):
    """The user's units, origin, epoch and order of planets. The defaults are the model's own."""

    G: float = 1
    mass: float = 1  # the mass of the star
    length: float = 1  # the model's unit of length, in the user's units
    names: tuple[str, str, str] | None = None  # rebound's names of the length, time and mass units
    epoch: float = 0  # the time of the state
    centre: tuple[Vector, Vector] = (0, 0, 0), (0, 0, 0)  # the barycentre's position and velocity
    order: tuple[int, ...] | None = None  # for each of the user's planets, its rank from the star
    primary: int = 0  # the star's index among the user's particles; the others are the planets
    particles: tuple[Particle, ...] = ()  # of a Simulation, in the user's order

    def ranks(self, count: int) -> list[int]:
        """Return the rank of each particle, of a primary with the rank 0 and so many planets."""
        ranks = [rank + 1 for rank in self.order or range(count)]
        ranks.insert(self.primary, 0)
        return ranks

    @property
    def time(self) -> float:
        """The model's unit of time, in the user's units."""
        return (self.length**3 / (self.G * self.mass)) ** 0.5


class Agreement(Record):
    """How closely a torus follows an N-body run from the system's state. It is only evidence."""

    orbits: int  # the length of the run, in orbits of the inner planet
    difference: float  # the largest difference in position, over the size of that planet's orbit

    def __str__(self) -> str:
        return f"{self.difference:.0e} for {self.orbits:,} inner orbits"


class ReferenceFrame(Record):
    """The user's units and axes, and the point of a torus at which the system is at its epoch.

    This is `Torus.place`, and its fields are the keys of `place` in a store.
    """

    units: Units = Units()
    axes: tuple[Vector, Vector, Vector] = AXES  # the model's coordinate axes, in the user's frame
    planets: tuple[str, ...] = ()  # the names of the planets, inner first
    primary: str = "the star"  # the name of the body that they orbit
    angles: tuple[float, ...] = ()  # the model's own angles of the point, whatever the frame
    hidden: tuple[float, ...] = (0,)  # the cyclic angles, which the reduction removed
    state: tuple[float, ...] = ()  # the system's state, in the model's variables
    distance: float | None = None  # the distance between the torus and that state
    agreement: Agreement | None = None  # for more than two planets
