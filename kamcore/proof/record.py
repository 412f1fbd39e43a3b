"""The record of a proof. docs/proof.md explains each key."""

from typing import Any

from kamcore.records import Record


class Certificate(Record):
    """certificate.json. If an input of the theorem has no bound, it ends after `torus`."""

    format: str
    format_version: int
    holds: bool
    reason: str
    margin_digits: float | None
    binding: str | None
    distance: float | None
    thresholds: dict[str, float] | None
    torus: str  # its fingerprint
    statement: str | None = None
    model: dict[str, Any] | None = None
    frequency: dict[str, Any] | None = None
    frame: list[list[int]] | None = None
    diophantine: dict[str, Any] | None = None
    recipe: dict[str, Any] | None = None
    bounds: dict[str, tuple[float, float]] | None = None
    plan: dict[str, Any] | None = None
    final_rho: float | None = None
    inequalities: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)
