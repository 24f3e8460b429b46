"""Cubes, the sets of 0/1 points that agree on some coordinates, and a pool to look them up in.

A cube over ``n`` coordinates is an integer with a bit for each literal that it requires: bit ``k`` says that
coordinate ``k`` is 0, and bit ``n + k`` that it is 1.
"""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints

Item = TypeVar("Item")
Words = NDArray[np.uint64]

MAX_CUBES = 30_000


def cube_of(zeros: Bools, ones: Bools) -> int:
    return int.from_bytes(np.packbits(np.concatenate([zeros, ones]), bitorder="little").tobytes(), "little")


def cube_at(point: Floats, fixed: Bools) -> int:
    """The points that agree with a 0/1 point on the coordinates ``fixed``."""
    return cube_of(fixed & (point < 0.5), fixed & (point > 0.5))


def marks_of(bits: int, size: int) -> Bools:
    packed = np.frombuffer(bits.to_bytes((size + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").view(bool)


def _integer(words: Words) -> int:
    return int.from_bytes(words.tobytes(), "little")


@dataclass(frozen=True, eq=False, slots=True)
class Overlaps:
    """The pooled cubes that meet a node, each with a column of the literals that the node does not yet imply."""

    places: Ints
    missing: Words
    counts: NDArray[Any]

    def literals(self, column: int) -> int:
        return _integer(self.missing[:, column])

    def shared(self) -> int:
        """The literals that all of them miss."""
        return _integer(np.bitwise_and.reduce(self.missing, axis=1))

    def marks(self, columns: Ints, size: int) -> NDArray[np.uint8]:
        """A row of 0s and 1s for each of these cubes, over the ``size`` literals."""
        packed = np.ascontiguousarray(self.missing[:, columns].T).view(np.uint8)
        return np.unpackbits(packed, axis=1, count=size, bitorder="little")


class CubePool(Generic[Item]):
    """Cubes with an item each. When it is full, a new one replaces the oldest."""

    def __init__(self, size: int) -> None:
        self.size, self.items = size, list[Item]()
        self._words = np.zeros((max(1, (2 * size + 63) // 64), 64), "<u8")
        self._used, self._bytes, self._oldest = 0, 0, 0

    def add(self, cube: int, item: Item) -> None:
        if len(self.items) < MAX_CUBES and self._bytes < 200e6:
            place = len(self.items)
            self.items.append(item)
            self._bytes += 8 * len(self._words) + getattr(item, "nbytes", 0)
            if place == self._words.shape[1]:
                self._words = np.hstack([self._words, np.zeros_like(self._words)])
        else:
            place, self._oldest = self._oldest, (self._oldest + 1) % len(self.items)
            self.items[place] = item
        self._words[:, place] = self._as_words(cube)
        self._used |= cube

    def overlaps(self, node: int, *, at_lower: bool = False) -> Overlaps | None:
        """The cubes that meet the cube ``node``, or that hold its point with every free coordinate at 0."""
        size, every = self.size, (1 << self.size) - 1
        zeros, ones = node & every, node >> size
        false = self._as_words((ones | (every & ~ones if at_lower else zeros) << size) & self._used)
        words, tested = self._words[:, : len(self.items)], false.nonzero()[0]
        places = (np.bitwise_or.reduce(words[tested] & false[tested, None], axis=0) == 0).nonzero()[0]
        charge(1e-4 + 7e-9 * (len(tested) * len(self.items) + len(places) * len(words)))
        if not len(places):
            return None
        missing = words.take(places, axis=1) & ~self._as_words(node)[:, None]
        return Overlaps(places, missing, np.add.reduce(np.bitwise_count(missing), axis=0, dtype=np.int32))

    def _as_words(self, cube: int) -> Words:
        return np.frombuffer(cube.to_bytes(8 * len(self._words), "little"), "<u8")
