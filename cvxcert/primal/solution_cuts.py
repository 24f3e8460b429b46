"""Cuts from solutions, where the scenario only changes costs or removes items, as in an interdiction game.

If only the costs are uncertain, any solution ``y`` holds in every scenario, so ``Q(z) <= cost(y, z)``. That is affine
in ``z``, and ``Q`` is the least of these cuts.

A row ``a @ y <= limit * (1 - z[k])`` with ``a > 0`` and ``y >= 0`` *removes* its variables. If lowering those to 0
breaks no other row, a solution stays one without them, and loses at most their gain. So the problem is the same if the
row always has its limit, and ``z[k]`` adds that gain to their costs.
"""

from dataclasses import replace

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, assembled, constants_of, sum_by
from cvxcert.model.inner import InnerProblem
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import TINY


def in_costs_only(problem: InnerProblem, polytope: Polytope) -> InnerProblem | None:
    """The same optimum at each point of the set, whose coordinates now stand in the objective alone; or ``None``."""
    each, free = np.arange(1, polytope.size + 1), polytope.free
    parts = [([0], 0, 1.0), (each, each * free, np.where(free, 1.0, polytope.lower))]
    t = problem.tensor.substitute(
        polytope.change_of_coordinates() @ assembled(parts, (polytope.size + 1,) * 2)
    )
    height, width, depth = t.shape
    moving, terms = t.where((t.row > 0) & (t.coordinate > 0)), t.where((t.row > 0) & (t.column > 0))
    constant = sum_by(t.row, t.value * (t.column == 0) * (t.coordinate == 0), height)
    is_link, is_plain = np.isin(np.arange(height), moving.row), ~problem.equality & (problem.cone_of < 0)
    removed = terms.where(is_link[terms.row])
    is_switch = (moving.column == 0) & polytope.binary[moving.coordinate - 1] & is_plain[moving.row]
    is_switch &= constant[moving.row] + np.minimum(moving.value, 0) == 0
    if not is_switch.all() or is_link.sum() < len(moving.row) or (removed.value > 0).any():
        return None
    uses = terms.where(np.isin(terms.column, removed.column))
    is_sign = (np.bincount(terms.row, minlength=height)[uses.row] == 1) & (uses.value > 0)
    may_fall = is_plain[uses.row] & ((uses.value < 0) | (is_sign & (constant[uses.row] >= 0)))
    has_sign = np.isin(removed.column, uses.column[is_sign & (constant[uses.row] == 0)])
    if not (may_fall.all() and has_sign.all()):
        return None

    costs = t.where(t.row == 0)
    by_column = assembled([(costs.column, costs.coordinate, costs.value)], (width, depth))
    gain = np.maximum(-polytope.range_of(by_column)[0], 0.0)[removed.column]
    link = np.searchsorted(moving.row, removed.row)
    is_alive = moving.value[link] > 0  # it is removed at 0, and not at 1
    entries = [
        t.where((t.row == 0) | (t.coordinate == 0)).entries,
        (moving.row, 0, 0, np.maximum(moving.value, 0)),
        (0, removed.column, moving.coordinate[link], np.where(is_alive, -gain, gain)),
        (0, removed.column, 0, gain * is_alive),
    ]
    return replace(problem, tensor=Tensor.joined(entries, t.shape))


class Packing:
    """Greedy solutions, where all variables are 0 or 1 and the rows only limit them. ``applies`` says so."""

    def __init__(self, problem: InnerProblem) -> None:
        t = problem.tensor
        rows = t.at(np.zeros(t.shape[2] - 1))[1:]
        terms, room, width = rows[:, 1:].tocoo(), constants_of(rows), t.shape[1] - 1
        is_lone = np.bincount(terms.row, minlength=len(room)) == 1
        box = Program.free(np.zeros(width + 1), rows, problem.equality[1:]).with_bounds_from_rows()
        is_binary = problem.integer[1:] & (box.lower == 0) & (box.upper >= 1) & (box.upper < 2)
        self._items = np.unique(t.column[t.column > 0]) - 1  # a variable that was fixed has left the rows
        is_linear = not (len(problem.cones) or problem.equality.any()) and (~is_lone).sum() * width < 1e6
        is_packing = (terms.data[~is_lone[terms.row]] < 0).all() and (room >= 0).all()
        self.applies = bool(is_linear and is_packing and is_binary[self._items].all())
        if self.applies:
            self._use, self._room = -rows[~is_lone][:, self._items + 1].toarray().T, room[~is_lone]
            self._size, self._width = (
                (self._use / np.maximum(self._room, TINY**0.5)).sum(axis=1) + TINY**0.5,
                width,
            )

    def solution(self, costs: Floats) -> Floats:
        """By ascending cost for the room that they take, each item that still fits."""
        costs, room, y = costs[self._items], self._room, np.zeros(self._width)
        left = np.argsort(costs / self._size)[: np.count_nonzero(costs <= 0)]
        while len(left := left[(self._use[left] <= room).all(axis=1)]):
            used = self._use[left].cumsum(axis=0)
            count = np.count_nonzero((used <= room).all(axis=1))
            y[self._items[left[:count]]], room, left = 1.0, room - used[count - 1], left[count:]
        charge(6e-5 + 1e-8 * self._use.size)
        return y
