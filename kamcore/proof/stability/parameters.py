"""The free choices of a proof of stability. None of them can make the proof wrong."""

from decimal import Decimal
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from kamcore.proof.parameters import EnclosureParameters, Positive, Size, Width

MOST_RUNGS, MOST_LEADING_MODES = 1000, 200_000

Angle = Annotated[Decimal, Field(ge=-1000, le=1000, decimal_places=60)]
Action = Annotated[float, Field(ge=1e-100, le=1e10)]


class AveragingParameters(BaseModel):
    """The grid on which the torsion is enclosed, and the modes of it that are averaged."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    widths: tuple[Width, ...]  # of the wide strips that bound its aliasing
    grid: tuple[Size, ...]
    accuracy: Positive  # of K and DK on the grid
    least_divisor: Positive


class StabilityParameters(EnclosureParameters):
    """The choices that a certificate of stability holds as its `recipe`."""

    angles: tuple[Angle, ...]  # of a point of the torus that is near the state, in its frame
    leading_modes: int = Field(ge=1, le=MOST_LEADING_MODES)  # that are summed in Arb at that point
    normal_rho: Width | None = None  # of another strip, on which N's derivatives are bounded
    averaging: AveragingParameters | None = None
    # A bound on the actions for each of several equal intervals of the time.
    ladder: tuple[tuple[Action, ...], ...] = Field((), max_length=MOST_RUNGS)

    @property
    def _more_by_angle(self) -> list[tuple]:
        averaging = [self.averaging.widths, self.averaging.grid] if self.averaging else []
        return [self.angles, self.shape_strips, *self.ladder, *averaging]
