"""Finished measurements on disk. Each has its own file, so that two benchmarks can run at once."""

import json
import os
import re
from dataclasses import asdict
from pathlib import Path

from benchmarks.harness.measurement import Measurement


def path_of(folder: Path, method: str, case: str) -> Path:
    return folder / _slug(method) / f"{_slug(case)}.json"


def load(path: Path, cap: float) -> Measurement | None:
    """The saved measurement, unless it was stopped by a shorter cap than this one."""
    if not path.exists():
        return None
    fields = json.loads(path.read_text())
    saved = Measurement(**fields | {"history": tuple(map(tuple, fields["history"]))})
    return None if saved.capped and saved.cap < cap else saved


def save(path: Path, measurement: Measurement) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.part")  # an interrupt must not leave half a file
    draft.write_text(json.dumps(asdict(measurement)))
    draft.replace(path)


def _slug(text: str) -> str:
    return re.sub(r"[^\w.]+", "-", text).strip("-")
