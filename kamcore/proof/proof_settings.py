"""The config key `proof`."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field


class ProofSettings(BaseModel):
    """Settings of the rigorous proof. It chooses its grids and limbs itself."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    rho: Literal["auto"] | Annotated[float, Field(ge=0.001, le=1)] = Field(
        "auto",
        description="Half-width of the strip that the theorem is given; auto takes the best.",
    )
