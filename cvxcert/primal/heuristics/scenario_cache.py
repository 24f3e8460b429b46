"""What a local search remembers: the values of the points that it solved, and its best few results."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import RESOLUTION
from cvxcert.recourse.protocol import INFEASIBLE
from cvxcert.recourse.state import BoundState, Incumbent

T = TypeVar("T")
Solves = Generator[None, None, T]  # yields after each solve, when others may use the inner LP

MAX_REMEMBERED = 200_000  # scenarios
_POOL_SIZE = 24


def exceeds(value: float, reference: float) -> bool:
    """Whether a value is higher by more than the rounding of an LP solve."""
    return value > reference + 10 * RESOLUTION * min(abs(reference), 1e300)


def key_of(z: Floats) -> int:
    return hash((z + 0.0).tobytes())


@dataclass(eq=False)
class Elite(Generic[T]):
    """The items of the highest values, the highest first. Of equal ones it keeps the newest, to cross plateaus."""

    entries: list[tuple[float, T]] = field(default_factory=list)

    def add(self, value: float, item: T) -> bool:
        """Says whether the item is kept."""
        higher = [entry for entry in self.entries if exceeds(entry[0], value)]
        lower = [entry for entry in self.entries if exceeds(value, entry[0])]
        self.entries = [*higher, (value, item), *lower][:_POOL_SIZE]
        return len(higher) < _POOL_SIZE

    def draw(self, random: np.random.Generator) -> T:
        """A random item, more likely a high one."""
        return self.entries[int(len(self.entries) * random.random() ** 3)][1]


class ScenarioCache:
    """Solves points of ``polytope`` for the heuristics, and passes each new worst one on to ``search``."""

    def __init__(self, search: BoundState, polytope: Polytope) -> None:
        self.search, self.polytope = search, polytope
        self.random = np.random.default_rng(0)
        self.elite = Elite[Floats]()  # points of the set at which some heuristic ended
        self.repeats = 0  # points in a row that had been solved before
        self._values: dict[int, float] = {}
        self._incumbent: Incumbent | None = None
        self.last = INFEASIBLE  # the solve that gave the last finite value

    def knows(self, z: Floats) -> bool:
        return key_of(z) in self._values

    def value(self, z: Floats, *, is_member: bool = True) -> float:
        if (known := self._values.get(key_of(z))) is None:
            return self.solve(z, is_member=is_member)
        self.repeats += 1
        charge(3e-5)
        return known

    def solve(self, z: Floats, *, is_member: bool = True) -> float:
        """Solve the inner LP. A point outside the set only guides the search."""
        search, polytope, key = self.search, self.polytope, key_of(z)
        if len(self._values) >= MAX_REMEMBERED:
            self._values.clear()
        self.repeats = self.repeats + 1 if key in self._values else 0
        charge(2e-4 + 2e-8 * search.recourse.size)  # with what a heuristic does between two solves
        attained, scenario = search.attained, polytope.scenario(z)
        # Checking a value can cost more than finding it, so only a new incumbent's is checked.
        found = search.recourse.estimate(scenario)
        if found is None or (is_member and (exceeds(found.upper, attained) or search.incumbent is None)):
            found = search.evaluate(polytope, z) if is_member else search.recourse.solve(scenario)
        # No bound rests on this scenario, so it can be skipped if it is unsolved.
        self.last, value = found, found.upper if found.lower == found.upper else -math.inf
        self._values[key] = value
        if is_member and exceeds(value, self.elite.entries[0][0] if self.elite.entries else -math.inf):
            self.elite.add(value, z)
        return value

    def best(self) -> Floats | None:
        """The worst scenario known, which may be another method's if that has the same coordinates."""
        incumbent, polytope = self.search.incumbent, self.polytope
        if incumbent is not None and incumbent is not self._incumbent:
            self._incumbent, z = incumbent, incumbent.point
            if (
                len(z) == polytope.size
                and np.isin(z[polytope.binary], (0, 1)).all()
                and polytope.contains(z)
                and np.array_equal(polytope.scenario(z), incumbent.scenario)
            ):
                self.elite.add(incumbent.value, z)
        return self.elite.entries[0][1] if self.elite.entries else None

    def draw(self) -> Floats | None:
        return None if self.best() is None else self.elite.draw(self.random)
