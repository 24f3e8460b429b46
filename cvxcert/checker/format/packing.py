"""A solution as two strings of base64, for a proof with too many values to write out."""

import base64
from collections.abc import ItemsView, Iterator, Mapping, ValuesView
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcert.checker.format.fields import Malformed, field, text
from cvxcert.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, slots=True)
class Packed(Mapping[int, float]):
    """Values by column, in 8 bytes each. ``used`` has a bit for each column, the lowest first."""

    used: bytes
    doubles: bytes

    @staticmethod
    def of(columns: Ints, values: Floats) -> "Packed":
        marks = np.zeros(columns.max(initial=-1) + 1, bool)
        marks[columns] = True
        used = np.packbits(marks, bitorder="little").tobytes()
        return Packed(used, values[np.argsort(columns)].astype("<f8").tobytes())

    def _as_dict(self) -> dict[int, float]:
        return dict(zip(self, np.frombuffer(self.doubles, "<f8").tolist(), strict=True))

    def __iter__(self) -> Iterator[int]:
        used = np.frombuffer(self.used, np.uint8)
        places = np.flatnonzero(used)
        byte, bit = np.nonzero(np.unpackbits(used[places, None], axis=1, bitorder="little"))
        columns: list[int] = (8 * places[byte] + bit).tolist()
        return iter(columns)

    def __len__(self) -> int:
        return len(self.doubles) // 8

    def __getitem__(self, column: int) -> float:
        return self._as_dict()[column]

    def items(self) -> ItemsView[int, float]:
        return self._as_dict().items()

    def values(self) -> ValuesView[float]:
        return self._as_dict().values()

    def as_record(self) -> dict[str, str]:
        used, values = (base64.b64encode(data).decode() for data in (self.used, self.doubles))
        return {"used": used, "values": values}


def unpacked(record: Any) -> Packed:
    used, doubles = field(record, "used", _bytes), field(record, "values", _bytes)
    if len(doubles) != 8 * int.from_bytes(used).bit_count():
        raise Malformed("does not have a double for each column that is used")
    if not np.isfinite(np.frombuffer(doubles, "<f8")).all():
        raise Malformed("has a value that is not a finite number")
    return Packed(used, doubles)


def _bytes(value: Any) -> bytes:
    try:
        return base64.b64decode(text(value), validate=True)
    except ValueError:
        raise Malformed("must be base64") from None
