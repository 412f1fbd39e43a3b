"""The free choices of a proof. A poor choice makes the proof fail, but none can make it wrong."""

from math import inf, nextafter
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from kamcore.arithmetic.limbs import MAX_LIMBS
from kamcore.fourier.grid import fast_size
from kamcore.proof.candidate import LARGEST_INTEGER, Chart, Unproved

MOST_SCALE = 20
MOST_ASPECT = 12


def _fast(size: int) -> int:
    if size != fast_size(size):
        raise ValueError("a grid size must be even and have no prime factor above 7")
    return size


Width = Annotated[float, Field(ge=1e-9, le=16)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30)]
Size = Annotated[int, Field(ge=2, le=1 << 16), AfterValidator(_fast)]
Strips = tuple[tuple[Width, ...], ...]  # one strip for each angle, which is wide along that angle


def widths(rho: float, aspect: tuple[int, ...]) -> tuple[float, ...]:
    """Return the half-widths a_j rho of the strip rho with the aspect a, rounded up."""
    return tuple(nextafter(rho * a, inf) if a > 1 else rho for a in aspect)


class EnclosureParameters(BaseModel):
    """The strips, grids and precision of the enclosures that every proof needs."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    rho: Width  # with the aspect a, the theorem's strip is |Im theta_j| <= a_j rho
    aspect: tuple[Annotated[int, Field(ge=1, le=MOST_ASPECT)], ...]
    radius: Width  # the size of the terms of K that a cover of a wide strip need not evaluate
    strips: Strips  # the wide strips that bound the aliasing of the invariance error
    grid: tuple[Size, ...]  # on which the invariance error is evaluated
    limbs: int = Field(ge=2, le=MAX_LIMBS)
    basis: tuple[tuple[Annotated[int, Field(ge=-LARGEST_INTEGER, le=LARGEST_INTEGER)], ...], ...]
    scales: tuple[Annotated[int, Field(ge=-MOST_SCALE, le=MOST_SCALE)], ...]
    radii: tuple[Positive, ...]  # of the neighbourhood of K(strip), for each variable
    # The cover may overestimate entry (i, j) of T_h by slack_i slack_j.
    slack: tuple[Positive, ...]
    # These serve the ranges of the orbits. With no strips, the ranges are not enclosed.
    shape_strips: Strips = ()
    shape_grid: tuple[Size, ...] = ()
    shape_margin: Positive = 1  # the radius of Cauchy's estimate around the real torus

    @property
    def widths(self) -> tuple[float, ...]:
        return widths(self.rho, self.aspect)

    @property
    def chart(self) -> Chart:
        return Chart(np.array(self.basis), np.array(self.scales))

    def check(self, d: int) -> None:
        """Raise `Unproved` unless every entry has the length that a torus of d angles needs."""
        needed = [self.strips, *self.strips, self.grid, *self._more_by_angle]
        needed += [self.aspect, self.scales, self.basis, *self.basis]
        needed += [*self.shape_strips, *[self.shape_grid] * len(self.shape_strips)]
        if not (
            all(len(entries) == d for entries in needed)
            and len(self.shape_strips) in (0, d)
            and len(self.radii) == len(self.slack) == 2 * d
        ):
            raise Unproved("the recipe is for another dimension")

    @property
    def _more_by_angle(self) -> list[tuple]:
        """The parameters of a subclass that have an entry for each angle."""
        return []


class ProofParameters(EnclosureParameters):
    """The choices of a proof by the KAM theorem. A certificate holds them as its `recipe`."""

    torsion_widths: tuple[Width, ...]  # of the wide strips that bound the torsion's aliasing
    torsion_grid: tuple[Size, ...]
    torsion_accuracy: Positive  # of K and DK on the torsion's grid

    @property
    def _more_by_angle(self) -> list[tuple]:
        return [self.torsion_widths, self.torsion_grid]
