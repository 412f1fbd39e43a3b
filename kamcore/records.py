"""What a stage hands on: a frozen type in the library, and a JSON file in the workflow."""

import json
from typing import Any, Self

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """The fields are the keys of the file, so a released field keeps its name."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, defer_build=True)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        return cls.model_validate(data)

    def to_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(self.model_dump(by_alias=True)))  # with lists for tuples
