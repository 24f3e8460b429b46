"""One centre, and all that is learned about it as scenarios are repaired."""

from collections.abc import Generator, Iterator

import numpy as np

from cvxcert.core.arrays import Bools, Ints
from cvxcert.scenarios.repair.active_set import repair_all
from cvxcert.scenarios.repair.effects import Effects
from cvxcert.scenarios.repair.meter import ScanMeter
from cvxcert.scenarios.repair.pairs import MAX_FAILURES, Pairs, pairs_of


class RepairTable:
    def __init__(self, effects: Effects, coordinates: Ints, meter: ScanMeter) -> None:
        self._effects, self._meter, size = effects, meter, len(effects.demands.impossible)
        self._coordinates = coordinates[~effects.demands.impossible[coordinates]]
        self._own_sides = np.zeros((size, 0), np.intp)  # that each failure pins when it is alone
        self._is_known = ~np.isin(np.arange(size), self._coordinates)
        self._is_hopeless = np.zeros(size, bool)  # it cannot be repaired even alone
        self.bytes = effects.readings.nbytes + effects.usage.nbytes + 16 * min(size, MAX_FAILURES) ** 2
        self._pairs: Pairs | None = None
        self._paired_width, self._seen = 1, 0.0

    def repair(self, flipped: Ints, work_each: float, ahead: float) -> Generator[None, None, Bools]:
        """Mark the scenarios that are repaired, in about ``work_each`` at most. About ``ahead`` more follow."""
        width, self._seen = flipped.shape[1], self._seen + len(flipped)
        # A centre is expected to last for some times the scenarios that it has seen.
        if width > self._paired_width and self._pairs_pay(min(len(flipped) + ahead, 6 * self._seen)):
            yield from self._tabulate_pairs(width, work_each)
        repaired = np.zeros(len(flipped), bool)
        if self._pairs is not None and width <= self._pairs.width:
            repaired = self._pairs.closes(flipped)
            self._meter.repaired += int(np.count_nonzero(repaired))
        if repaired.all():
            return repaired
        left = np.flatnonzero(~repaired)
        if width > 1:
            yield from self._repair_singles(flipped[left], work_each)
            left = left[~self._is_hopeless[flipped[left]].any(axis=1)]
        d = self._effects.demands
        repairs = yield from repair_all(
            self._effects, flipped[left], np.hstack([d.pinned, self._own_sides]), self._meter, work_each
        )
        repaired[left[repairs.index]] = True
        # The pins of one failure may clash with another failure.
        left = left[~repaired[left]]
        may_clash = self._own_sides.any(axis=1) | (d.watched != d.pinned).any(axis=1)
        if len(left := left[may_clash[flipped[left]].any(axis=1)]):
            repairs = yield from repair_all(
                self._effects, flipped[left], d.watched, self._meter, work_each / 2
            )
            repaired[left[repairs.index]] = True
        return repaired

    def _pairs_pay(self, scenarios: float) -> bool:
        """A pair costs a few passes over its demands' readings, and a projection one over each demand's sides."""
        d, count = self._effects.demands, len(self._coordinates)
        if not 0 < count <= MAX_FAILURES:
            return False
        demands = np.count_nonzero(d.released) + np.count_nonzero(d.pinned) + count / 2
        projection = 1_000 + 2 * demands / count * self._effects.first_of_failure
        return bool(scenarios * projection >= 2e7 + 100 * demands**2)

    def _tabulate_pairs(self, width: int, work_each: float) -> Iterator[None]:
        self._paired_width, self._pairs, d = width, None, self._effects.demands
        yield from self._repair_singles(self._coordinates, work_each)
        demands = np.hstack([d.released, d.pinned, self._own_sides])[self._coordinates]
        self._pairs = yield from pairs_of(self._effects, self._coordinates, demands, width)

    def _repair_singles(self, coordinates: Ints, work_each: float) -> Iterator[None]:
        """Learn which sides each failure pins when it is alone. It mostly needs the same among others."""
        if self._is_known.all() or not len(new := np.unique(coordinates[~self._is_known[coordinates]])):
            return
        d = self._effects.demands
        singles = yield from repair_all(
            self._effects, new[:, None], d.pinned, self._meter, 4 * work_each, with_sides=True
        )
        failed = np.delete(new, singles.index)
        self._is_hopeless[failed] = (d.watched == d.pinned).all(axis=1)[failed]
        width = singles.sides.shape[1]
        self._own_sides = np.pad(self._own_sides, ((0, 0), (0, max(0, width - self._own_sides.shape[1]))))
        self._own_sides[new[singles.index], :width], self._is_known[new] = singles.sides, True
