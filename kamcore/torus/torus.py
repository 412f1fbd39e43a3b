"""The public `Torus`, and `load`, which reads one from a store."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import rebound
from numpy.typing import ArrayLike

from kamcore import files
from kamcore.errors import InputError
from kamcore.torus import means, observables, orbits, store
from kamcore.torus.embedding import (
    Embedding,
    integer_inverse,  # noqa: F401
)
from kamcore.torus.reference_frame import Agreement
from kamcore.torus.resonance import Resonance, resonance_of


@dataclass(frozen=True, eq=False, repr=False)
class Torus(Embedding):
    """An invariant torus of any model, dimension and precision.

    `Embedding` has its Fourier series and its motion in the model's variables. This class adds the
    planets' orbits in the user's units, and `save`.
    """

    def simulation(self, t: float) -> rebound.Simulation:
        """Return the system at the time t, in the user's units and frame. Nothing is integrated."""
        return orbits.simulation(self, t)

    def elements(self, times: ArrayLike) -> np.recarray:
        """Return the osculating Jacobi elements, each of shape (len(times), planets).

        They have rebound's names: a, e, inc, Omega, omega, pomega, M, l and P.
        """
        return orbits.elements(self, times)

    @property
    def periods(self) -> np.ndarray:
        """The mean period of each orbit: that of its mean longitude, in the user's units."""
        return observables.periods(self)

    @property
    def precession_rates(self) -> np.ndarray:
        """The mean rate of each orbit's periastron, positive if it turns as its body moves."""
        return observables.precession_rates(self)

    def transit_times(
        self, body: str | int, start: float, end: float, across: str | int | None = None
    ) -> np.ndarray:
        """Return the times at which a body passes in front of its star, as seen from +z.

        They are those of the least distance on the sky, whether or not the discs overlap. A body is
        a name, or an index among the particles. `across` names another body in place of the star.
        """
        return observables.transit_times(self, body, start, end, across)

    def radial_velocity(self, times: ArrayLike, body: str | int = 0) -> np.ndarray:
        """Return a body's velocity away from an observer at +z, in the user's units."""
        return observables.radial_velocity(self, times, body)

    @cached_property
    def bounds(self) -> orbits.OrbitBounds:
        """The least and greatest a, e, mutual inclination and separation on the torus."""
        return orbits.bounds(self)

    @cached_property
    def resonance(self) -> Resonance | None:
        """The mean-motion resonance that the planets librate in, or None."""
        return resonance_of(self)

    @property
    def agreement(self) -> Agreement | None:
        """How closely, and for how long, a torus of over two planets follows an N-body run."""
        return self.place.agreement if self.place else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a store, such as "torus.zarr", for `kamcore.load`. It may replace another."""
        store.save(self, path)

    @property
    def precession(self) -> float:
        """The mean rate of the outer planet's perihelion.

        This is the frequency that the reduction by the angular momentum removes (Figueras and Haro
        2025, section 2).
        """
        if not self.model.cyclic_rate_tape:
            raise AttributeError("only the torus of a planetary system has a precession")
        return float(means.mean_rates(self).secular[-1])


def load(path: str | os.PathLike[str]) -> Torus:
    """Read the torus of a store such as results/paper/torus.zarr, and check that it is intact."""
    return load_with_provenance(path)[0]


def load_with_provenance(path: str | os.PathLike[str]) -> tuple[Torus, dict[str, Any]]:
    """Return the torus of a store and its provenance.

    A store that is being replaced is absent or fails its checksum. So after a failure the store is
    read again, once any writer has finished.
    """
    folder = files.real(path).parent
    try:
        return store.read_as(Torus, Path(path).expanduser())
    except InputError:
        pass
    with files.settled(folder):
        return store.read_as(Torus, Path(path).expanduser())
