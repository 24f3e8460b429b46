"""The scenarios found so far, and which of them the master holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cvxcert.model.arrays import Floats

_MAX_IDLE = 2


@dataclass(eq=False)
class PooledScenario:
    """A scenario of the set. While it ``is_in_master``, the master holds a copy of the recourse for it."""

    scenario: Floats
    causes: tuple[str, ...]
    is_in_master: bool = False
    was_in_master: bool = False
    times_cut_off: int = 0  # by feasibility cuts
    idle: int = 0  # masters in a row in which it did not bind
    max_idle: float = _MAX_IDLE  # it leaves the master when idle for so long

    def enter(self) -> None:
        """A scenario that has to come back stays longer, so that the rounds cannot cycle."""
        self.max_idle *= 2 if self.was_in_master else 1
        self.is_in_master, self.was_in_master, self.idle = True, True, 0

    def age(self, binds: bool, may_leave: bool) -> None:
        self.idle = 0 if binds else self.idle + 1
        self.is_in_master = self.idle < self.max_idle or not may_leave


@dataclass(eq=False)
class ScenarioPool:
    _known: dict[bytes, PooledScenario] = field(default_factory=dict)

    def __iter__(self) -> Iterator[PooledScenario]:
        return iter(list(self._known.values()))

    def __len__(self) -> int:
        return len(self._known)

    def add(self, scenario: Floats, causes: tuple[str, ...] = ()) -> PooledScenario:
        """Scenarios that agree to twelve digits are one."""
        fractions, exponents = np.frexp(scenario + 0.0)
        key = (np.ldexp(np.round(fractions, 12), exponents) + 0.0).tobytes()
        return self._known.setdefault(key, PooledScenario(scenario + 0.0, causes))

    def in_master(self) -> list[PooledScenario]:
        return [known for known in self._known.values() if known.is_in_master]

    def keep_only(self, kept: list[PooledScenario]) -> None:
        self._known = {key: known for key, known in self._known.items() if known in kept}
