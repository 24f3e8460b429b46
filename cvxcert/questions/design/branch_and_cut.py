"""One tree over an integer first stage, with Benders cuts added at its nodes, in place of a new MILP in each round.

A node's LP has only the first stage and the cuts. Where its solution is whole, the scenarios of the pool are tried on
it, and the worst gives a cut. A design that beats the leader on all of them is a candidate, and what refutes it joins
the pool. The tree takes the lowest bound first and so meets good designs late. Exchanges of binaries find them sooner.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Split
from cvxcert.engine.scheduler import Steps, in_turns, is_left_out
from cvxcert.engine.tree import MAX_OPEN_NODES, Node, Tree
from cvxcert.engine.work import charge, work_done
from cvxcert.model.arrays import Floats, with_one
from cvxcert.model.tolerances import ACCURACY, TOLERANCE
from cvxcert.questions.design.benders import BendersCuts, Stalled, benders_cuts
from cvxcert.questions.design.candidates import Candidates
from cvxcert.questions.design.master import Proposal
from cvxcert.search.routes.pseudo_costs import PseudoCosts

MAX_COLUMNS = 1_000  # of the first stage, since the cuts are dense
_FORM = "branch and cut"
_TRIED = 30  # scenarios that a design must pass to become a candidate
_MAX_EXCHANGES = 5_000  # that are screened at a time
_SHARE = 0.25  # of the tree's work, for exchanges


def branch_and_cut(candidates: Candidates) -> Steps:
    state = candidates.state
    with suppress(Stalled):
        state.report(f"{_FORM} begins")
        search = _Search(candidates, (yield from benders_cuts(candidates)))
        for _ in in_turns(search.steps(), lambda: state.is_over):
            state.raise_lower(-search.tree.bound())
            state.report(f"{_FORM}, {search.tree.count:,} nodes", is_routine=True)
            yield None
        state.report(f"{_FORM}, {search.tree.count:,} nodes, {len(search.cuts.rows):,} cuts")


class _Search:
    """The tree maximises, so it gets the bounds negated."""

    def __init__(self, candidates: Candidates, cuts: BendersCuts) -> None:
        self.candidates, self.state, self.cuts = candidates, candidates.state, cuts
        self.tree = Tree([], lambda _: False, dive=True)
        self._costs, self._seen = PseudoCosts(len(cuts.program.lower)), set[tuple[bytes, int, float]]()
        self._exchange_work, self._unsolved, self._random = 0.0, 0, np.random.default_rng(0)

    def _below(self, cost: float) -> float:
        return cost - self.state.slack(cost)

    def steps(self) -> Iterator[None]:
        """Nodes that cannot beat the leader stay open, since a proof may yet find it a worse scenario."""
        state, tree = self.state, self.tree
        next(tree.run())
        while tree.open_count < MAX_OPEN_NODES and (node := tree.take()) is not None:
            if -node.bound.value < (cutoff := self._below(state.leading_cost)):
                yield from self._visit(node, cutoff)
            elif -node.bound.value >= self._below(state.cost):
                tree.settle(node, node.bound)
            else:
                tree.put_back(node, node.bound)
                if -tree.bound() >= cutoff:
                    yield from self._prove_the_leader()
            yield

    def _visit(self, node: Node, cutoff: float) -> Iterator[None]:
        cuts, program, tree = self.cuts, self.cuts.program, self.tree
        lower, upper = node.part.narrow("coordinate", program.lower, program.upper)
        cuts.raise_least(self.state.lower)
        found = cuts.solve(lower, upper, cutoff)
        bound, values = Bound(min(node.bound.value, -found.bound), _FORM), found.values
        self._costs.record(node.part, node.bound.value - max(bound.value, -cutoff))
        if found.bound == math.inf:
            return tree.settle(node, bound)
        if found.bound >= cutoff:
            return tree.put_back(node, bound)
        is_free = program.integer & (lower < upper)
        if values is None or found.bound == -math.inf:
            # The LP failed. The node keeps its parent's bound, and is split on any binary.
            self._unsolved += 1
            if self._unsolved > 10 + tree.count / 100 or not is_free[:-1][cuts.is_binary].any():
                raise Stalled
            return tree.split(node, Split("coordinate", int(np.argmax(is_free[:-1] & cuts.is_binary)), 0, 1))
        values = np.clip(values, lower, upper)
        fractions = np.where(is_free, values - np.floor(values), 0.0)
        is_fractional = np.minimum(fractions, 1 - fractions) > TOLERANCE
        if not is_fractional.any():
            x = np.where(program.integer, np.round(values), values)[:-1] + 0.0
            if (key := (x.tobytes(), len(self.state.pool), cutoff)) not in self._seen:
                self._seen.add(key)
                if self._exchange_work < _SHARE * self.state.settings.work() and not is_left_out("exchanges"):
                    yield from self._descend(x)
                else:
                    self._try(x, cutoff)
                return tree.put_back(node, bound, is_next=True)
            if not is_free.any():
                raise Stalled
        j = self._costs.best(fractions, is_fractional if is_fractional.any() else is_free)
        below = min(math.floor(values[j] + TOLERANCE), upper[j] - 1)
        node.bound = bound
        return tree.split(node, Split("coordinate", j, below, below + 1))

    def _try(self, x: Floats, cutoff: float) -> float:
        """Cut at a whole solution, and return its cost as far as that is known. If it may lead, it is a candidate."""
        state, cuts = self.state, self.cuts
        cost = cuts.cut_at(x, cuts.likely_worst(x, _TRIED), cutoff)
        if cost < min(cutoff, self._below(state.leading_cost)):
            return cuts.try_out(x, cost, _FORM)
        return cost

    def _descend(self, x: Floats) -> Iterator[None]:
        """Move to a better design for as long as one flip, or one exchange of two binaries, gives one."""
        began, tried = work_done(), {x.tobytes()}
        cost = self._try(x, math.inf)
        while True:
            other = self._best_neighbour(x, self._below(cost))
            self._exchange_work += work_done() - began
            if other is None or other.tobytes() in tried:
                return
            yield
            began = work_done()
            tried.add(other.tobytes())
            if (found := self._try(other, self._below(cost))) < self._below(cost):
                x, cost = other, found

    def _best_neighbour(self, x: Floats, cutoff: float) -> Floats | None:
        """The one that the cuts promise the least cost for, if that is under ``cutoff``."""
        cuts, program, stay = self.cuts, self.cuts.program, len(x)
        down, up = (np.append(np.flatnonzero(cuts.is_binary & (x == value)), stay) for value in (1, 0))
        chosen = self._random.permutation(len(down) * len(up) - 1)[:_MAX_EXCHANGES]
        down, up = down[chosen // len(up)], up[chosen % len(up)]

        def moved(rows: Floats) -> Floats:
            """The rows at each neighbour, without their terms in the worst cost."""
            charge(5e-5 + 4e-9 * len(rows) * (len(up) + len(x)))
            slopes = rows[:, 1:] * (np.arange(stay + 1) < stay)
            return np.asarray((rows[:, :-1] @ with_one(x))[:, None] + slopes[:, up] - slopes[:, down])

        own = program.rows.toarray()
        kept = (moved(np.vstack([own, -own[program.equality]])) >= -ACCURACY).all(axis=0)
        by_height, costs = cuts.rows[np.argsort(cuts.rows[:, :-1] @ with_one(x))], np.zeros(len(up))
        for count in (8, 64, len(by_height)):  # the highest cuts rule out most
            down, up, rows = down[kept], up[kept], by_height[:count]
            at = moved(rows)
            worst = np.where(rows[:, -1:] > 0, -at, np.where(at < -ACCURACY, np.inf, -np.inf))
            costs = moved(program.objective[None])[0] + worst.max(axis=0, initial=-np.inf)
            kept = costs < cutoff
        if not kept.any():
            return None
        best, places = np.argmin(costs), np.arange(stay)
        return np.asarray(x + (places == up[best]) - (places == down[best]))

    def _prove_the_leader(self) -> Iterator[None]:
        state, leader = self.state, self.state.leader
        assert leader is not None
        state.raise_lower(-self.tree.bound())
        candidate, before = self.candidates.of(leader.design, _FORM), leader.attained
        yield from self.candidates.prove(candidate, Proposal(-math.inf, leader.design, before))
        if state.leading_cost == before:
            raise Stalled
