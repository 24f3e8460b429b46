"""Decide, by counted work, when to find a new centre, and which hard failures get a centre of their own."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Ints
from cvxcert.primal.repair.active_set import repair_all, system_work
from cvxcert.primal.repair.centre import FactorsTooLarge, centre_of
from cvxcert.primal.repair.forms import forms_of
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.repair.pairs import MAX_FAILURES, Pairs, pairs_of
from cvxcert.primal.repair.reduction import rows_under
from cvxcert.primal.repair.responses import MAX_TABLE_BYTES, Responses
from cvxcert.primal.serving import KnownDuals
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.flips import Flips, compacted

_MAX_DEPTH = 3  # failures that one centre takes as given


class Repairer:
    """Holds a centre for the origin of ``flips``, and children: the same for an origin with one more failure.

    Its costs are in units of work. A centre is built once the scenarios that were not repaired have cost a good
    part of it, and is dropped if it repairs too few. With ``aims_lower``, where the origin leaves slack, the centre
    is for a cutoff so much lower that residuals of noise are allowed, as ``serving`` explains.
    """

    def __init__(
        self,
        inner: InnerLP,
        flips: Flips,
        meter: ScanMeter,
        duals: KnownDuals,
        aims_lower: bool,
        ancestors: tuple["Repairer", ...] = (),
    ) -> None:
        self._inner, self._flips, self._meter, self._duals = inner, flips, meter, duals
        self._aims_lower, self.margin = aims_lower, 0.0  # by how much the present centre does
        self._ancestors, self._children = ancestors, dict[int, Repairer]()
        self._table: RepairTable | None = None
        self._tried, self._cap = -math.inf, 0.0
        t = inner.lp.tensor
        entries = int(np.diff(flips.to_entries.indptr)[t.coordinate].sum())
        # A long list of points has a dense coordinate for each, and its table would grow with their square.
        is_too_dense = entries > 10 * len(t.value) + 20_000
        self._build_work = math.inf if is_too_dense else 0.02 + (7 * t.shape[0] + entries) / 1e5
        self._missed_work = self._credit = 0.0
        self._born, self._centred, self._is_useless = meter.work(), math.inf, False
        self._missed = np.zeros(flips.polytope.size)  # scenarios with each failure that were not repaired

    def is_learning(self, cutoff: float) -> bool:
        """Whether a centre is yet to come or is new, so that the present pace says little about the rest."""
        now, cost = self._meter.work(), self._build_work
        if cost == math.inf or self._is_useless or now - self._born > 40 * cost:
            return False
        return now - self._centred < 5 * cost or self._has_clearly_risen(cutoff)

    def note_missed(self, work: float) -> None:
        """Count work that went to scenarios which the present centre did not repair."""
        self._missed_work += work

    def wants_centre(self, cutoff: float, work_ahead: float) -> bool:
        """Whether to centre anew, given how long the scenarios that are left would take without that."""
        if cutoff <= self._tried or self._build_work == math.inf:
            return False
        share = 0.2 if self._tried == -math.inf else 1 if self._has_clearly_risen(cutoff) else 4
        cost = self._build_work
        return self._missed_work >= share * cost and work_ahead >= cost

    def _has_clearly_risen(self, cutoff: float) -> bool:
        return cutoff > self._tried and cutoff - self._tried >= 0.03 * abs(self._tried)

    def centre(self, cutoff: float, settings: Settings) -> Iterator[None]:
        began, self._tried, self._missed_work = self._meter.work(), cutoff, 0.0
        self._children.clear()
        self._missed[:], self._centred = 0, math.inf
        polytope, allowance = self._flips.polytope, self._duals.allowance(cutoff, settings)
        unit, least = self._inner.units.objective, self._inner.estimate(self._flips.origin_entries)
        slack = math.inf if least is None else (cutoff - least.upper) / unit
        share, extra = allowance.given(slack / 2 if self._aims_lower else 0.0)
        self.margin = extra * unit
        rows = rows_under(self._inner, self._flips, cutoff - self.margin, allowance)
        yield
        if rows is not None:
            forms, largest_step = forms_of(rows), max(0.25, 0.1 * began)
            try:
                centre = yield from centre_of(forms, largest_step, settings)
            except FactorsTooLarge:  # try again once the scan has done several times the work
                centre, self._tried = None, -math.inf
                self._build_work = max(self._build_work, 100 * largest_step)
            responses = centre and Responses(forms, centre, polytope.size, allowance, share)
            if responses and responses.base_error < 1:
                filling = responses.work_for_failures()
                if filling > 5 * max(self._build_work, self._meter.work() - began):
                    self._tried, self._build_work = -math.inf, filling  # decide anew, at the true cost
                    return
                coordinates = np.flatnonzero(polytope.binary & polytope.free)
                self._table, self._cap = RepairTable(responses, coordinates, self._meter), allowance.cap
                # The table is filled as it is used, which takes about twice as long again.
                self._build_work = 3 * (self._meter.work() - began)
                self._credit, self._centred = 2 * self._build_work, self._meter.work()
                self._is_useless = False
                return
        self._is_useless, self._centred = self._table is None, began
        self._build_work = 2 * max(self._build_work, self._meter.work() - began)

    def repair(
        self, flipped: Ints, cutoff: float, work_each: float, ahead: float, settings: Settings
    ) -> Generator[None, None, Bools]:
        """Mark the scenarios that are repaired. Any other costs about ``work_each``, and ``ahead`` more follow."""
        if self._table is not None and self._duals.allowance(cutoff, settings).cap < self._cap / 10:
            self._table, self._tried = None, -math.inf  # a larger dual variable has come to light
        if self._table is None or not len(flipped):
            return np.zeros(len(flipped), bool)
        began = self._meter.work()
        repaired = yield from self._table.repair(flipped, work_each, ahead)
        if not repaired.all():
            left = np.flatnonzero(~repaired)
            repaired[left] = yield from self._by_children(flipped[left], cutoff, work_each, settings)
        self._credit += np.count_nonzero(repaired) * work_each - (self._meter.work() - began)
        if self._credit < -2 * self._build_work:
            self._table, self._build_work, self._is_useless = None, 4 * self._build_work, True
            self._children.clear()
        return repaired

    def _by_children(
        self, flipped: Ints, cutoff: float, work_each: float, settings: Settings
    ) -> Generator[None, None, Bools]:
        """Give each scenario to the child of its hardest failure, which is built once it would have paid."""
        repaired, is_open = np.zeros(len(flipped), bool), (flipped >= 0).sum(axis=1) > 1
        if len(self._ancestors) >= _MAX_DEPTH:
            return repaired
        worth = work_each / self._build_work
        while is_open.any():
            listed = flipped[is_open]
            counts = np.bincount(listed[listed >= 0], minlength=len(self._missed))
            scores = np.where(counts > 0, self._missed + counts, 0) * worth
            has_child = [k for k in self._children if counts[k]]
            if not has_child and scores.max() < 1:
                self._missed += counts
                break
            hardest = max(has_child, key=lambda k: counts[k]) if has_child else int(scores.argmax())
            group = np.flatnonzero(is_open & (flipped == hardest).any(axis=1))
            is_open[group] = False
            charge(1e-4 + 2e-8 * flipped.size)
            child = self._children.get(hardest)
            if scores[hardest] >= 1 and (child._has_clearly_risen(cutoff) if child else self._has_memory()):
                child = self._children[hardest] = self._child(hardest)
                self._missed[hardest] = 0
                yield from child.centre(cutoff, settings)
            if child is not None:
                rest = compacted(np.where(flipped[group] == hardest, -1, flipped[group]))
                repaired[group] = yield from child.repair(rest, cutoff, work_each, 0, settings)
            self._missed[hardest] += np.count_nonzero(~repaired[group])
        return repaired

    def _child(self, coordinate: int) -> "Repairer":
        flips, ancestors = self._flips.given(coordinate), (*self._ancestors, self)
        return Repairer(self._inner, flips, self._meter, self._duals, self._aims_lower, ancestors)

    def _has_memory(self) -> bool:
        root = (*self._ancestors, self)[0]
        return root._bytes() + (self._table.bytes if self._table else 0) <= MAX_TABLE_BYTES / 2

    def _bytes(self) -> int:
        own = self._table.bytes if self._table else 0
        return own + sum(child._bytes() for child in self._children.values())


class RepairTable:
    """One centre, and all that is learned about it as scenarios are repaired."""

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
