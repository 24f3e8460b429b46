"""The point of a set that goes furthest in a direction: by sorting, from a list, by a warm LP, or else by a MILP."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxcert.engine.settings import MAX_SIZE, Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, power_of_two, sum_by, with_one
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tolerances import ACCURACY, NOISE
from cvxcert.solvers.node_lp import NodeLP
from cvxcert.uncertainty.counting import count_at_most, counts_of, walk
from cvxcert.uncertainty.geometry import maximise_linear, round_to_feasible

_MANY_ROWS = 300  # of a set, from which its LP is slower than a short list
_MAX_FRACTIONAL = 3  # relaxations in a row, after which a set with binaries goes straight to the MILP


class LinearOracle:
    def __init__(self, region: Region) -> None:
        self._region = region
        self._blocks = [_BlockOracle(block) for block in region.blocks]

    def __call__(self, direction: Floats, settings: Settings) -> Floats | None:
        """``None`` if the set is empty, or time ran out."""
        parts = []
        charge(1e-4 * len(self._blocks) + 1e-7 * len(direction))
        for block, slope in zip(self._blocks, self._region.by_block(direction), strict=True):
            if (z := block.furthest(slope, settings)) is None:
                return None
            parts.append(z)
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class _Budgets:
    """Each coordinate moves from ``start`` towards ``end``, and the whole way uses ``price`` of its group's budget."""

    start: Floats
    end: Floats
    price: Floats
    group: Ints
    least: Floats
    most: Floats

    def furthest(self, direction: Floats) -> Floats:
        gain, count = direction * (self.end - self.start), len(self.most)
        spent = np.clip(sum_by(self.group, self.price * (gain > 0), count), self.least, self.most)
        order = np.lexsort((-gain / self.price, self.group))
        group, price = self.group[order], self.price[order]
        before = np.cumsum(price) - price
        share = np.empty(len(order))
        share[order] = (spent[group] - (before - before[np.searchsorted(group, group)])) / price
        moved = self.start + share * (self.end - self.start)
        return np.where(share > 1 - 10 * NOISE, self.end, np.where(share < 10 * NOISE, self.start, moved))


def _budgets_of(block: Polytope) -> _Budgets | None:
    """The set as separate budgets, if it is made of counts of binaries or of rows that share no coordinate."""
    if (block.binary & block.free).any():
        counts, is_whole = counts_of(block)
        group = np.full(block.size, len(counts))
        for index, count in enumerate(counts):
            group[count.members] = index
        least, most = np.array([*((count.least, count.most) for count in counts), (0, 0)], float).T
        budgets = _Budgets(block.lower, block.upper, np.ones(block.size), group, least, most)
        return budgets if is_whole else None
    entries = block.rows[:, 1:].tocoo()
    moves = block.free[entries.col] & (entries.data != 0)
    row, k, slope = entries.row[moves], entries.col[moves], entries.data[moves]
    if len(np.unique(k)) < len(k):
        return None
    start, end, price = block.lower.copy(), block.upper.copy(), np.ones(block.size)
    start[k[slope > 0]], end[k[slope > 0]] = block.upper[k[slope > 0]], block.lower[k[slope > 0]]
    group = np.full(block.size, len(block.equality))
    group[k], price[k] = row, abs(slope) * (block.upper - block.lower)[k]
    room = block.rows @ with_one(start)
    return _Budgets(start, end, price, group, np.append(room * block.equality, 0.0), np.append(room, np.inf))


class _BlockOracle:
    def __init__(self, block: Polytope) -> None:
        self._block, self._budgets = block, _budgets_of(block)
        self._units = power_of_two(block.magnitudes()[1:])
        self._fractional = 0

    @cached_property
    def _relaxation(self) -> NodeLP:
        return NodeLP(Program.over(self._block, np.zeros(self._block.size + 1)), self._units, 1.0)

    @cached_property
    def _points(self) -> Floats | None:
        """The scenarios, if they are far fewer than the set's rows, as where few groups share many entries."""
        block, rows = self._block, len(self._block.equality)
        if rows < _MANY_ROWS or (block.free & ~block.binary).any():
            return None
        is_short = count_at_most(Region((block,))) <= min(rows / 10, MAX_SIZE / 10 / block.size)
        return np.concatenate(list(walk(block, Settings()))) if is_short else None

    def furthest(self, direction: Floats, settings: Settings) -> Floats | None:
        block = self._block
        if block.balls:
            return maximise_linear(block, direction, settings)
        if self._budgets is not None and block.contains(z := self._budgets.furthest(direction)):
            return z
        if (points := self._points) is not None and len(points):
            charge(1e-9 * points.size)
            return np.array(points[np.argmax(points @ direction)])
        settings = settings.on_highs()
        if self._fractional < _MAX_FRACTIONAL and not settings.expired():
            length = float(power_of_two(abs(direction * self._units).max(initial=0)))
            self._relaxation.set_objective(np.append(0.0, -direction), length)
            found = self._relaxation.solve(block.lower, block.upper, settings)
            values = found.values if np.isfinite(found.bound) else None
            is_whole = values is not None and (abs(values - np.round(values))[block.binary] < ACCURACY).all()
            self._fractional = 0 if is_whole else self._fractional + 1
            if values is not None and is_whole:
                point = round_to_feasible(block, values, direction)
                if point is not None:
                    return point
        return maximise_linear(block, direction, settings)
