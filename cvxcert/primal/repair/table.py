"""One centre, and all that is learned about it as scenarios are repaired."""

from collections.abc import Generator, Iterator

import numpy as np

from cvxcert.model.arrays import Bools, Ints
from cvxcert.primal.repair.active_set import repair_all, system_work
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.repair.pairs import MAX_FAILURES, Pairs, pairs_of
from cvxcert.primal.repair.responses import Responses


class RepairTable:
    def __init__(self, responses: Responses, coordinates: Ints, meter: ScanMeter) -> None:
        self._responses, self._meter, size = responses, meter, len(responses.constraints.impossible)
        self._coordinates = coordinates[~responses.constraints.impossible[coordinates]]
        self._own_sides = np.zeros((size, 0), np.intp)  # that are active for each failure when it is alone
        self._is_known = ~np.isin(np.arange(size), self._coordinates)
        self._fails_alone = np.zeros(size, bool)
        self.bytes = responses.readings.nbytes + responses.usage.nbytes + 16 * min(size, MAX_FAILURES) ** 2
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
            left = left[~self._fails_alone[flipped[left]].any(axis=1)]
        responses, d = self._responses, self._responses.constraints
        first = np.hstack([d.imposed, self._own_sides])
        done, _ = yield from repair_all(responses, flipped[left], first, self._meter, work_each)
        repaired[left[done]] = True
        # The sides that suit one failure alone may clash with another failure, so start again without them.
        left = left[~repaired[left]]
        may_clash = self._own_sides.any(axis=1) | (d.watched != d.imposed).any(axis=1)
        if len(left := left[may_clash[flipped[left]].any(axis=1)]):
            done, _ = yield from repair_all(responses, flipped[left], d.watched, self._meter, work_each / 2)
            repaired[left[done]] = True
        return repaired

    def _pairs_pay(self, scenarios: float) -> bool:
        """Whether the table of pairs takes fewer operations than a projection for each of so many scenarios."""
        d, count = self._responses.constraints, len(self._coordinates)
        inverting = system_work(d.released.shape[1] + d.imposed.shape[1]) * count  # which is one step
        if not 0 < count <= MAX_FAILURES or inverting > 0.1:
            return False
        constraints = np.count_nonzero(d.released) + np.count_nonzero(d.imposed) + count / 2
        projection = 1_000 + 2 * constraints / count * self._responses.first_of_failure
        return bool(scenarios * projection >= 2e7 + 100 * constraints**2)

    def _tabulate_pairs(self, width: int, work_each: float) -> Iterator[None]:
        self._paired_width, self._pairs, d = width, None, self._responses.constraints
        yield from self._repair_singles(self._coordinates, work_each)
        constraints = np.hstack([d.released, d.imposed, self._own_sides])[self._coordinates]
        self._pairs = yield from pairs_of(self._responses, self._coordinates, constraints, width)

    def _repair_singles(self, coordinates: Ints, work_each: float) -> Iterator[None]:
        """Learn which sides are active for each failure alone. It mostly needs the same among others."""
        if self._is_known.all() or not len(new := np.unique(coordinates[~self._is_known[coordinates]])):
            return
        d = self._responses.constraints
        done, sides = yield from repair_all(
            self._responses, new[:, None], d.imposed, self._meter, 4 * work_each, with_sides=True
        )
        failed = np.delete(new, done)
        self._fails_alone[failed] = (d.watched == d.imposed).all(axis=1)[failed]
        width = sides.shape[1]
        self._own_sides = np.pad(self._own_sides, ((0, 0), (0, max(0, width - self._own_sides.shape[1]))))
        self._own_sides[new[done], :width], self._is_known[new] = sides, True
