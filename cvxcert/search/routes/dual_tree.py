"""Branch and bound on the single-level MILP, with every node's bound recomputed from its multipliers.

It branches on the dual variables that are proved whole, which on a network are the prices of a cut, and then
on the failures. A solver's tolerances can make this tree larger, but not its bound false.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from cvxcert.duality.connected_cuts import CutNetwork
from cvxcert.duality.evidence import Multipliers
from cvxcert.duality.mccormick import SingleLevelMilp
from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.scheduler import Steps, in_turns
from cvxcert.engine.settings import Settings
from cvxcert.engine.subtrees import grow_in_parallel, grown
from cvxcert.engine.tree import Node, Tree, depth_first
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, rounding_in, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region
from cvxcert.model.tolerances import ACCURACY, NOISE, SOLVER_TOLERANCE, TINY, TOLERANCE
from cvxcert.primal.evidence import Enumerated
from cvxcert.primal.heuristics.local_search import LocalSearch
from cvxcert.recourse.state import BoundState, Incumbent
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.pseudo_costs import PseudoCosts
from cvxcert.solvers.node_lp import NodeLP, NodeSolution
from cvxcert.uncertainty.geometry import round_to_feasible


@dataclass(frozen=True, eq=False)
class TreeProblem:
    """Bound ``milp`` over the part ``polytope`` of its set.

    With a ``level``, the MILP is that level's test, and with ``connected`` only connected cuts count.
    ``enough`` is then the bound that closes a node.
    """

    milp: SingleLevelMilp
    level: float | None = None
    connected: bool = False
    enough: float | None = None


class DualTree:
    def __init__(self, search: BoundState, local: LocalSearch, problem: TreeProblem) -> None:
        self.search, self.local, self.problem, self.milp = search, local, problem, problem.milp
        milp, program = self.milp, problem.milp.program
        self._rows = np.flatnonzero(~program.implied_rows())
        needed = replace(program, rows=program.rows[self._rows], equality=program.equality[self._rows])
        # Connected cuts alternate between taking a node in and ruling it out, and each keeps its own warm start.
        self._lp = cache(lambda _: NodeLP(needed, milp.units, milp.objective_unit))
        # On a network, this is the capacity of the arcs at each node.
        sizes, is_paid = abs(program.rows[:, 1:]), (program.objective[1:] > 0) & ~program.integer
        self._capacity = with_one((sizes.T @ (sizes @ (is_paid * program.objective[1:])))[milp.duals])
        self._gains = PseudoCosts(milp.polytope.size)
        self._solves = 0
        # The leaves of a level test come to exactly 0, so it takes this multiple of a bound's rounding for 0.
        t = search.lp.tensor
        self._forgiven = 100 if rounding_in(t.value[t.row > 0]).any() else 4

    def tree(self, root: Part = WHOLE) -> Tree:
        if self.problem.enough is None:
            return Tree([self.close], self.can_prune, dive=True, root=root)
        return Tree([self.close], self.can_prune, order=depth_first, root=root)

    def can_prune(self, bound: float) -> bool:
        return self.search.can_prune(bound) if self.problem.enough is None else bound <= self.problem.enough

    def close(self, node: Node) -> Bound:
        part, milp, network = node.part, self.milp, self.milp.network if self.problem.connected else None
        if (bounds := part.bounds_in(self.local.polytope)) is None:
            return empty(part)
        low, high = part.narrow("dual", *milp.ranges)
        front = np.zeros(len(low), bool)
        if network is not None:
            inside, undecided, front = network.cut(low, high)
            if inside.any() and not front.any():
                high = np.where(undecided, 0.0, high)
            elif not inside.any() and part.depth and (split := self._anchor(network, undecided)):
                return Bound(math.inf, "", part=part, split=split)  # its LP would be as weak as the root's

        lower, upper = milp.bounds_with(bounds, low, high)
        enough = self.search.cutoff if self.problem.enough is None else self.problem.enough
        takes_in = network is not None and part.decision is not None and part.decision[1]
        found = self._lp(takes_in).solve(lower, upper, self.search.settings, -enough)
        self._solves += 1
        charge(2.5e-4 + 2e-8 * milp.program.rows.nnz)
        value = -found.bound - min(self._forgiven * found.rounding, milp.max_noise)
        bound = Bound(value, "dual tree", "numerical", _evidence(found, self._rows), part)
        self._gains.record(part, node.bound.value - value)
        if value == -math.inf or self.can_prune(value):
            return bound

        if (values := found.values) is None:
            values = (np.clip(lower, -1e300, 1e300) + np.clip(upper, -1e300, 1e300)) / 2
        z, duals = np.clip(values[: milp.polytope.size], *bounds), with_one(values[milp.duals])
        split = self._fractional_dual(duals, low, high)
        self._round(z, is_integral=split is None and bool(milp.steps.any()))
        if front.any():
            split = self._next_in_cut(duals, front)
        elif network is not None and not inside.any():
            split = self._anchor(network, undecided) or split
        if split := split or self._binary(z, *bounds):
            return replace(bound, split=split)
        return self._solved(part, *bounds) or bound

    def _anchor(self, network: CutNetwork, undecided: Bools) -> Split | None:
        """Choose the first network node of a connected cut, and branch on its price being 0 or one step.

        It is the undecided node with the largest ratio of incident capacity to demand. The branch that includes it
        is usually pruned at once, and excluding it shrinks all later cuts.
        """
        if not (candidates := undecided & (network.demand > 0)).any():
            return None
        k = int(np.argmax(np.where(candidates, self._capacity / np.maximum(network.demand, TINY**0.5), -1.0)))
        return Split("dual", k, 0.0, self.milp.steps[k])

    def _next_in_cut(self, duals: Floats, front: Bools) -> Split:
        """The neighbour of the cut whose price is the most fractional, or else the highest, for its capacity."""
        steps = self.milp.steps
        share = np.clip(duals / np.where(front, steps, 1.0), 0, 1)
        scores = (np.minimum(share, 1 - share) + 0.1 * share + ACCURACY) * self._capacity * steps
        k = int(np.argmax(np.where(front, scores, -1.0)))
        return Split("dual", k, 0.0, steps[k])

    def _fractional_dual(self, duals: Floats, low: Floats, high: Floats) -> Split | None:
        steps = self.milp.steps
        counts = np.clip(duals, low, high) / np.where(steps > 0, steps, np.inf)
        distance = abs(counts - np.round(counts))
        if not (distance > SOLVER_TOLERANCE).any():
            return None
        scores = distance * steps * (self._capacity + TINY)
        k = int(np.argmax(np.where(distance > SOLVER_TOLERANCE, scores, -1.0)))
        return Split("dual", k, math.floor(counts[k]) * steps[k], math.ceil(counts[k]) * steps[k])

    def _binary(self, z: Floats, lower: Floats, upper: Floats) -> Split | None:
        """A fractional binary; else one at 1, so that a node kept open by rounding soon has one scenario."""
        free = self.milp.polytope.binary & (lower < upper)
        distance = np.minimum(z, 1 - z) * free
        if distance.max(initial=0) > NOISE:
            return Split("coordinate", self._gains.best(z, distance > TOLERANCE * distance.max()))
        return Split("coordinate", int(np.argmax(free * (1 + z)))) if free.any() else None

    def _round(self, z: Floats, *, is_integral: bool) -> None:
        """Try the scenario nearest the relaxation's, where that is likely to pay."""
        polytope, settings = self.local.polytope, self.search.settings
        is_integral |= bool((np.minimum(z, 1 - z)[polytope.binary] <= SOLVER_TOLERANCE).all())
        if is_integral or self._solves.bit_count() <= 2:
            self.local.round(z, [z - polytope.lower], settings)

    def _solved(self, part: Part, lower: Floats, upper: Floats) -> Bound | None:
        """Solve a part that is one scenario."""
        polytope, level = replace(self.local.polytope, lower=lower, upper=upper), self.problem.level
        if not polytope.is_discrete:
            return None
        if (z := round_to_feasible(polytope, lower)) is None:
            value = self.search.inner.solve(polytope.scenario(lower)).upper
        else:
            value = self.search.evaluate(polytope, z).upper
        if level is not None:
            value = 0.0 if value <= level and value < math.inf else math.inf
        return Bound(value, "enumerate", "proof", Enumerated(), part)

    def run(
        self, job: tuple[Part, float, int], settings: Settings
    ) -> tuple[list[list[Node]], Incumbent | None]:
        """Grow a subtree of so many nodes, for a search whose incumbent has the given value."""
        root, floor, count = job
        self.search.settings, self.search.floor = settings, max(floor, self.search.floor)
        return [grown(self.tree(root), count, settings)], self.search.incumbent


def _evidence(found: NodeSolution, rows: Ints) -> Multipliers | None:
    if found.multipliers is None:
        return None
    used = np.flatnonzero(found.multipliers)
    return Multipliers(rows[used].astype(np.int32), found.multipliers[used], found.bound == math.inf)


def _worker(
    lp: ParametricLP, region: Region, threshold: float | None, problem: TreeProblem, **scale: Any
) -> DualTree:
    search = BoundState.of(lp, region, Settings(**scale), threshold)
    return DualTree(search, LocalSearch(search, region), problem)


def grow(context: SearchContext, problem: TreeProblem) -> Iterator[Tree]:
    """Yield the tree after each turn. Once it has run for a while, its subtrees go to the executor."""
    search, settings, executor = context.search, context.settings, context.options.executor
    own = DualTree(search, context.on_vertices, problem)
    tree = own.tree()

    def take(size: int) -> tuple[list[Node], tuple[Part, float, int]] | None:
        while (node := tree.take()) is not None and own.can_prune(node.bound.value):
            tree.settle(node, node.bound)
        return None if node is None else ([node], (node.part, search.attained, size))

    def absorb(_: list[Node], worst: Incumbent | None) -> None:
        search.adopt(worst)

    scale = {"tolerance": settings.tolerance, "unit": settings.unit}
    factory = partial(_worker, search.lp, context.vertices, search.threshold, problem, **scale)
    steps = grow_in_parallel(tree, tree.run(), factory, take, absorb, executor, settings)
    for _ in in_turns(steps, settings.expired):
        yield tree


def bound_by_dual_tree(context: SearchContext) -> Steps:
    assert context.forms.milp is not None
    problem, search, listed = TreeProblem(context.forms.milp), context.search, 0
    for tree in grow(context, problem):
        value = tree.bound()
        is_due = search.needs_proof and tree.count > 1.1 * listed  # listing a tree takes time too
        is_wanted = is_due or not tree.open_count or search.can_prune(value) or context.settings.expired()
        listed = tree.count if is_wanted else listed
        evidence = tree.evidence(problem) if is_wanted else None
        if value < search.bound.value or (is_wanted and value < search.provable.value):
            bound = Bound(value, "dual tree", "numerical", evidence)
            context.update_bound(bound, f"dual tree, {tree.count:,} nodes")
        yield None


def bound_by_connected_cuts(context: SearchContext) -> Steps:
    """Show that no scenario exceeds the objective's constant, as in a network that loses no demand."""
    milp = context.forms.milp
    assert milp is not None and milp.network is not None
    constant, pieces = milp.network.constant, max(1, int((milp.network.demand > 0).sum()))
    room = max(context.settings.margin(constant), context.search.rounding(constant))
    enough = constant + room / (2 * pieces)
    problem = TreeProblem(milp, connected=True, enough=enough)
    for tree in grow(context, problem):
        if (value := tree.bound()) <= enough:
            of_all_cuts = constant + pieces * max(value - constant, 0.0)
            bound = Bound(of_all_cuts, "connected cuts", "numerical", tree.evidence(problem))
            context.update_bound(bound, f"connected cuts, {tree.count:,} nodes")
        yield None


def may_be_lossless(context: SearchContext) -> bool:
    milp, search = context.forms.milp, context.search
    return milp is not None and milp.network is not None and not search.is_beaten(milp.network.constant)
