"""The config key `check`: which floating-point verdicts to give, and how."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field


class CheckSettings(BaseModel):
    """Settings of the numerical check. Changing one reruns neither the torus nor its norms."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    verdicts: tuple[Literal["as_published", "strip"], ...] = Field(
        ("as_published", "strip"),
        description="The verdicts to give. `as_published` is null for a model without planets.",
    )
    rho: Literal["auto"] | Annotated[float, Field(ge=0.001, le=1)] = Field(
        "auto",
        description="Half-width of the strip for the `strip` verdict; auto takes the best.",
    )
    lemma_steps: int = Field(
        10, ge=0, le=20, description="Most steps of the Iterative Lemma for the `strip` verdict."
    )
