"""What a command answers: text for people, JSON for programs, and an exit status."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any


class Exit(IntEnum):
    DONE = 0
    VIOLATED = 1
    BAD_INPUT = 2
    UNDECIDED = 3


@dataclass(frozen=True)
class Outcome:
    status: Exit
    text: str
    fields: Mapping[str, Any]

    def json(self) -> str:
        return json.dumps(_strict(self.fields), allow_nan=False)


def _strict(value: Any) -> Any:
    """Plain data: a table as a list of rows, and an infinity as "inf" or "-inf"."""
    if isinstance(value, Mapping):
        return {key if isinstance(key, str) else key.name(): _strict(entry) for key, entry in value.items()}
    if hasattr(value, "columns"):
        return _strict(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
