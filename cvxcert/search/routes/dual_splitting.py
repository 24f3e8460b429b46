"""Spatial branch and bound on the products of dual variables and coordinates, splitting the side that has fewer.

Fixing either factor makes a product exact. So where a hundred uncertain entries multiply ten dual variables, it is
enough to split those ten, with one small LP at each node.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from cvxcert.duality.envelopes import Envelopes, Ranges
from cvxcert.duality.presolve.dual_cuts import add_dual_cuts
from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Part, Split
from cvxcert.engine.pausing import INSTANT, in_pauses
from cvxcert.engine.scheduler import Steps
from cvxcert.engine.tree import Node, Tree
from cvxcert.model.arrays import Floats, sum_by, with_one
from cvxcert.model.branching import propagate
from cvxcert.model.tolerances import ACCURACY, TOLERANCE
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.splitting import grow_tree
from cvxcert.solvers.node_lp import NodeSolution

METHOD = "dual splitting"
_TIGHTENED = 12  # factors at each node
_PROGRESS = 0.7  # the share of a node's gap that a round of tightening may leave, if another is to follow
_MAX_ROUNDS = 3
_MAX_STORED = 2e7  # numbers in the boxes of open nodes


def bound_by_dual_splitting(context: SearchContext) -> Steps:
    search, presolved = context.search, add_dual_cuts(context.forms.presolved_on_vertices)
    envelopes = Envelopes(presolved.dual, presolved.polytope)
    is_slow = 2 * len(presolved.lp.tensor.value) > INSTANT
    root = yield from in_pauses(partial(_finite_ranges, context, envelopes), is_slow)
    if root is not None:
        tree = Tree([ProductBounds(context, envelopes, root).close], search.can_prune)
        yield from grow_tree(context, tree, METHOD, has_slow_nodes=is_slow)


def _finite_ranges(context: SearchContext, envelopes: Envelopes) -> Ranges | None:
    """Ranges for all factors, from the rules or else from multipliers. ``None`` if one stays open.

    An improving ray of any scenario's dual is 0 wherever there is such a range. With every factor bounded it would
    be a ray in all scenarios, and the incumbent is feasible. So no scenario is infeasible, and the dual is exact.
    """
    search, box = context.search, envelopes.whole
    while len(unbounded := np.flatnonzero(envelopes.is_factor & np.isinf(box.upper - box.lower))):
        # The incumbent lies above this level, so only a failed solve can find the box empty.
        level = search.attained - context.settings.margin(search.attained, 1e-3)
        tight = envelopes.over(box).tighten(unbounded, level, context.settings)
        if tight is None or _open_ends(tight) == _open_ends(box):
            return None
        box = tight
    return box


def _open_ends(box: Ranges) -> int:
    return int(np.isinf(box.lower).sum() + np.isinf(box.upper).sum())


class ProductBounds:
    """Bounds a part by McCormick's envelopes, and narrows its ranges to the points that beat the cutoff."""

    def __init__(self, context: SearchContext, envelopes: Envelopes, root: Ranges) -> None:
        self.search, self.local = context.search, context.on_vertices
        self.envelopes, self.root, self._polytope = envelopes, root, self.local.polytope
        self._is_binary = np.pad(self._polytope.binary, (0, envelopes.size - self._polytope.size))
        self._can_split = (envelopes.is_factor | self._is_binary) & (root.lower < root.upper)
        self._widths = np.where(self._can_split, root.upper - root.lower, 1.0)
        self._factors = np.r_[envelopes.dual, envelopes.coordinate]
        self._degree = np.bincount(self._factors, minlength=envelopes.size)
        self._boxes: dict[int | None, Ranges] = {}  # of the nodes whose halves are still to come

    def close(self, node: Node) -> Bound:
        search, value = self.search, math.inf
        start = self._boxes.get(node.parent, self.root)
        if node.part.decision is not None and not node.part.decision[1]:  # the lower half comes last
            self._boxes.pop(node.parent, None)
        if (box := self._within(start, node.part)) is None:
            return Bound(start.level, METHOD, part=node.part)
        for rounds in range(_MAX_ROUNDS + 1):
            lp = self.envelopes.over(box)
            found, before = lp.solve(search.settings), value
            value, box = min(value, max(-found.bound, box.level)), lp.box
            if found.values is not None and not rounds and not search.can_prune(value):
                self.local.try_near(found.values[: self._polytope.size], search.settings)
            if search.can_prune(value):
                return Bound(value, METHOD, part=node.part)
            scores, level = self._scores(found, box), search.cutoff
            if rounds == _MAX_ROUNDS or not value - level < _PROGRESS * (before - level):
                break
            chosen = np.argsort(-scores, kind="stable")[: min(_TIGHTENED, np.count_nonzero(scores))]
            tight = lp.tighten(chosen[~self._is_binary[chosen]], level, search.settings)
            if tight is None:
                return Bound(max(level, box.level), METHOD, part=node.part)
            box = tight
        if len(self._boxes) * 3 * len(self.envelopes.objective) < _MAX_STORED:
            self._boxes[node.index] = box
        return Bound(value, METHOD, part=node.part, split=self._split(found, box, scores))

    def _within(self, box: Ranges, part: Part) -> Ranges | None:
        n = self._polytope.size
        lower, upper = part.narrow("coordinate", box.lower[:n], box.upper[:n])
        low, high = part.narrow("dual", with_one(box.lower[n:]), with_one(box.upper[n:]))
        if (lower > upper).any() or (low > high).any():
            return None
        if (bounds := propagate(self._polytope, lower, upper)) is None:
            return None
        return replace(box, lower=np.r_[bounds[0], low[1:]], upper=np.r_[bounds[1], high[1:]])

    def _shares(self, box: Ranges) -> Floats:
        """The part of each whole range that is left, or 0 if it cannot be split."""
        shares = np.where(self._can_split, box.upper - box.lower, 0.0) / self._widths
        return np.asarray(shares * (shares > ACCURACY))

    def _scores(self, found: NodeSolution, box: Ranges) -> Floats:
        """Each factor has the errors of all its products, so the side with fewer factors scores higher."""
        totals = sum_by(self._factors, np.tile(self.envelopes.errors(found), 2), len(box.lower))
        scores = (totals + TOLERANCE * totals.max(initial=0)) * self._degree
        return np.asarray(scores * (self._shares(box) > 0))

    def _split(self, found: NodeSolution, box: Ranges, scores: Floats) -> Split | None:
        shares, n = self._shares(box), self._polytope.size
        if not shares.any():
            return None
        point = None if found.values is None else np.clip(found.values[: len(shares)], box.lower, box.upper)
        fractional = 0 if point is None else np.where(self._is_binary, np.minimum(point, 1 - point), 0)
        if np.max(fractional) > TOLERANCE:
            return Split("coordinate", int(np.argmax(fractional)))
        k = int(np.argmax(scores if scores.any() else shares))
        if self._is_binary[k]:
            return Split("coordinate", k)
        middle = (box.lower[k] + box.upper[k]) / 2
        at = float(middle if point is None else (middle + point[k]) / 2)
        return Split("coordinate", k, at, at) if k < n else Split("dual", k - n + 1, at, at)
