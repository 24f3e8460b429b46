"""Branch and cut on ``max t`` over the set, with a cut ``t <= cost(y, z)`` for each solution ``y`` that is found."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Split
from cvxcert.engine.scheduler import Steps, in_turns
from cvxcert.engine.tree import Node, Tree
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, power_of_two, sparse, with_one
from cvxcert.model.inner import InnerProblem
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, TOLERANCE
from cvxcert.primal.solution_cuts import Packing
from cvxcert.recourse.integer import recourse_of
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.pseudo_costs import PseudoCosts
from cvxcert.solvers.node_lp import NodeLP
from cvxcert.uncertainty.geometry import round_to_feasible

NAME = "solution cuts"


class CutBounder:
    """``problem`` has the set's coordinates in its costs alone. The master's variables are those, and then ``t``."""

    def __init__(self, context: SearchContext, problem: InnerProblem, first: Floats) -> None:
        self._search, self._polytope = search, polytope = context.search, context.search.region.joint
        costs = problem.tensor.where(problem.tensor.row == 0)
        self._costs = sparse(costs.column, costs.coordinate, costs.value, costs.shape[1:])
        self._by_coordinate = sp.csr_array(self._costs.T)
        self._packing = Packing(problem)
        self._relaxed = recourse_of(problem, polytope.magnitudes(), search.settings)
        is_whole = (problem.integer[costs.column] | (costs.column == 0)) & (costs.value % 1 == 0)
        self._has_whole_values = (is_whole & np.append(True, polytope.binary)[costs.coordinate]).all()
        self._rows, self._ages = self._cut_of(first)[None], np.zeros(1)
        most = polytope.range_of(sp.csr_array(self._rows[:, :-1]))[1][0]
        size = max(abs(search.attained), most - search.attained, search.recourse.unit)
        self._unit = float(power_of_two(size))
        self._range = search.attained - self._unit, most + self._unit
        self._pseudo_costs = PseudoCosts(polytope.size)
        self.is_stalled = False  # the last node that was left without a split has no cut to add
        self._load()

    def _load(self) -> None:
        polytope, size = self._polytope, self._polytope.size
        rows = polytope.rows @ sp.eye_array(size + 1, size + 2, format="csr")
        program = Program.free(np.append(np.zeros(size + 1), -1.0), sp.csr_array(rows), polytope.equality)
        units = np.append(power_of_two(polytope.magnitudes()[1:]), self._unit)
        self._lp = NodeLP(program.with_rows(sp.csr_array(self._rows)), units, self._unit)

    def _cut_of(self, y: Floats) -> Floats:
        return np.append(self._by_coordinate @ with_one(y), -1.0)

    def close(self, node: Node) -> Bound:
        """A few rounds of cuts. Without a split, the node is due for more, unless it ``is_stalled``."""
        search, polytope = self._search, self._polytope
        lower, upper = node.part.narrow("coordinate", polytope.lower, polytope.upper)
        lower, upper = np.append(lower, self._range[0]), np.append(upper, self._range[1])
        if len(self._rows) > 40 + 2 * polytope.size:
            kept = np.argsort(self._ages)[: 10 + polytope.size]
            self._rows, self._ages = self._rows[kept], self._ages[kept]
            self._load()
        for rounds in range(4):
            found = self._lp.solve(lower, upper, search.settings)
            value = max(-found.bound, self._range[0])
            if self._has_whole_values and value < math.inf:
                value = math.floor(value + ACCURACY * self._unit)
            self.is_stalled = found.values is None or found.multipliers is None or search.can_prune(value)
            if found.values is None or found.multipliers is None or self.is_stalled:
                self._pseudo_costs.record(node.part, node.bound.value - max(value, search.cutoff))
                return Bound(value, NAME)
            self._ages = (self._ages + 1) * (found.multipliers[-len(self._ages) :] == 0)
            v = np.clip(found.values, lower, upper)
            fractions = abs(v - np.round(v))[:-1] * polytope.binary
            is_whole = fractions.max(initial=0.0) <= TOLERANCE
            if (rounds == 3 and not is_whole) or not self._separate(v, is_whole, node.part.depth):
                self.is_stalled = True
                break
        self._pseudo_costs.record(node.part, node.bound.value - value)
        is_open = polytope.binary & (lower < upper)[:-1]
        if not is_open.any() or (not self.is_stalled and (is_whole or not node.part.depth)):
            return Bound(value, NAME)
        is_fractional = fractions > TOLERANCE
        k = self._pseudo_costs.best(v[:-1], is_open if is_whole else is_fractional)
        return Bound(value, NAME, split=Split("coordinate", k))

    def _separate(self, v: Floats, is_whole: bool, depth: int) -> bool:
        """Add a cut that ``v`` breaks: of a greedy solution, or of the best if ``v`` is whole or near the root."""
        search, polytope, z, packing = self._search, self._polytope, v[:-1], self._packing
        margin = search.settings.margin(v[-1], search.settings.tolerance / 10 if is_whole else 1e-3)

        def added(row: Floats, margin: float = margin) -> bool:
            if is_broken := bool(row @ with_one(v) < -margin):
                self._rows, self._ages = np.vstack([self._rows, row]), np.append(self._ages, 0)
                self._lp.add_rows(row[None])
            return is_broken

        charge(2e-4)
        if packing.applies and added(self._cut_of(packing.solution((self._costs @ with_one(z))[1:]))):
            return True
        tangents = False
        for ball in (ball for ball in polytope.balls if not ball.contains(z)):
            row = -(axes := ball.axes @ with_one(z)) @ ball.axes / np.linalg.norm(axes)
            tangents |= added(np.r_[row[0] + ball.radius, row[1:], 0.0], ACCURACY * ball.radius)
        point = round_to_feasible(polytope, z) if is_whole else None
        if point is not None:
            optimum = search.evaluate(polytope, point)
        elif is_whole or depth < (1 if packing.applies else 12):
            optimum = self._relaxed.solve(z)
        else:
            return False
        return (optimum.has_point and added(self._cut_of(optimum.point))) or tangents


def bound_by_solution_cuts(context: SearchContext) -> Steps:
    search, problem = context.search, context.forms.in_costs_only
    assert problem is not None
    if search.incumbent is None or search.incumbent.solution is None:
        return
    bounder = CutBounder(context, problem, search.incumbent.solution)
    tree = Tree([bounder.close], search.can_prune, dive=True)

    def nodes() -> Steps:
        for node in tree.run():
            if node.outcome == "leaf":  # it has had only some of its cuts
                bound = bounder.close(node)
                if bound.split or not bounder.is_stalled or search.can_prune(bound.value):
                    node.split, node.outcome = bound.split, "open"
                    tree.put_back(
                        node, replace(bound, value=min(bound.value, node.bound.value)), is_next=True
                    )
            yield None

    for _ in in_turns(nodes(), context.settings.expired):
        if (value := tree.bound()) < search.bound.value:
            context.update_bound(Bound(value, NAME), f"{NAME}, {tree.count:,} nodes")
        yield None
