"""What a command answers: text for people, JSON for programs, and an exit status."""

import io
import json
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TextIO


class Exit(IntEnum):
    DONE = 0
    VIOLATED = 1
    BAD_INPUT = 2
    UNDECIDED = 3


@dataclass(frozen=True)
class CommandOutput:
    status: Exit
    text: str
    fields: Mapping[str, Any]

    def json(self) -> str:
        return json.dumps(_strict(self.fields), allow_nan=False)


def write(stream: TextIO | None, text: str) -> str:
    """Write and flush. Returns why that failed, or nothing if it did not."""
    if stream is None:
        return "it is closed"
    try:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name that the terminal cannot encode
        print(text, end="", file=stream, flush=True)
    except (OSError, ValueError) as error:
        # Python flushes again at exit, and would replace the exit status if that failed too.
        with suppress(OSError, ValueError), open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), stream.fileno())
        return str(error)
    return ""


def tell(message: str) -> None:
    """A line on standard error. A failure to write it changes neither the answer nor the exit status."""
    write(sys.stderr, f"{message}\n")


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
