"""Split the box of states whose bounds leave the most of the mean open.

For a tail, a box counts as one atom at its lower bound, and as two at the ends of its range, with the upper
bound as their mean. The first has a lighter tail than the box, and the second a heavier one.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.tree import Node, Tree
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.tolerances import ACCURACY, TINY
from cvxcert.questions.expectation.corners import CornerBound
from cvxcert.questions.expectation.outcomes import InfeasibleScenario, Outcomes
from cvxcert.questions.expectation.rules import RuleBound
from cvxcert.questions.probability.boxes import Boxes
from cvxcert.questions.probability.estimate import Atoms, Remainder
from cvxcert.questions.probability.narrowing import MeanMethod
from cvxcert.recourse.lp.warm import InnerLP


@dataclass(frozen=True, slots=True)
class _BoundedSplit(Split):
    figures: tuple[float, ...] = ()  # the box's mass, the two bounds on its mean, and the upper one's range


class BoxTree(MeanMethod):
    """Each end of a box's interval comes from its corners if they are few, and else from an affine rule."""

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes, self._boxes, self._table = outcomes, Boxes(outcomes.states), outcomes.states.table
        self._sides = [(CornerBound(outcomes, side), RuleBound(outcomes, side)) for side in (-1, 1)]
        self._tree = Tree([self._bound], lambda bound: bound == -math.inf, order=self._order)
        self._solved: list[tuple[float, ...]] = []
        self._quantile = -math.inf

    def steps(self) -> Generator[None, None, None]:
        tree, tail, due = self._tree, self._outcomes.tail, 2.0
        for _ in tree.run():
            tree.nodes.clear()
            if tail < 1 and tree.count > due:
                self._quantile, due = self._atoms(self._figures()[1])[0].quantile(tail), 1.3 * tree.count
                tree.reorder()
            yield
        self.obstacle = "memory" if tree.open_count else "solver"

    def interval(self) -> tuple[float, float]:
        below, above = self._atoms(self._figures()[1])
        return below.mean(self._outcomes.tail, -1), above.mean(self._outcomes.tail, 1)

    def remainder(self) -> Remainder:
        """A box is drawn by its share of the gap, or while that is infinite, by its probability."""
        (parts, figures), table, inner = self._figures(), self._table, self._outcomes.recourse
        below, odds = self._atoms(figures)[0], self._gaps(figures)[: len(parts)]
        bases = np.where(np.isfinite(below.values), below.values, 0.0)
        odds = odds if 0 < odds.sum() < math.inf else below.masses[: len(parts)]
        ends = odds.cumsum()

        def one(rng: np.random.Generator) -> tuple[Ints, float, float]:
            k = ends.searchsorted(rng.random() * ends[-1])
            weights = table.within(self._boxes.of(parts[k]).ranges)
            drawn, base = table.draw(rng, weights, 1)[0], bases[k]
            if self._outcomes.tail == 1 and isinstance(inner, InnerLP):
                # A linear term has the mean 0, and takes most of the variance out.
                low, _, rise = table.moments(weights)
                charge(5e-4)
                if (optimum := inner.solve(low + rise)).has_point:
                    slopes = inner.lp.gradient(optimum.point, optimum.multipliers)
                    base += slopes @ (table.entries(drawn) - low - rise)
            return drawn, below.masses[k] * ends[-1] / odds[k], base

        return Remainder.one_by_one(Atoms(bases, below.masses), one)

    def _figures(self) -> tuple[list[Part], Floats]:
        """The open boxes, and a column of figures for each of them and then for each solved scenario."""
        nodes = self._tree.waiting()
        boxes = {node.part: node.split.figures for node in nodes if isinstance(node.split, _BoundedSplit)}
        if not self._tree.count:
            boxes = {WHOLE: (1.0, -math.inf, math.inf, math.inf, math.inf)}
        charge(1e-6 * (len(boxes) + len(self._solved)))
        return list(boxes), np.array([*boxes.values(), *self._solved]).T

    def _atoms(self, figures: Floats) -> tuple[Atoms, Atoms]:
        """The lighter distribution, and the heavier one."""
        mass, lower = figures[0], np.maximum(figures[1], self._outcomes.floor)
        upper, least, most = np.minimum(figures[2:], self._outcomes.ceiling)
        if self._outcomes.tail == 1:
            return Atoms(lower, mass), Atoms(upper, mass)
        with np.errstate(all="ignore"):
            share = np.where(least < most, (upper - least) / (most - least), 1.0).clip(0, 1)
        return Atoms(lower, mass), Atoms(np.r_[most, least], np.r_[mass * share, mass * (1 - share)])

    def _gaps(self, figures: Floats) -> Floats:
        """What each box leaves open of ``E[max(Q, quantile)]``."""
        with np.errstate(invalid="ignore"):
            lower, upper = (each.values.clip(self._quantile) * each.masses for each in self._atoms(figures))
            gaps = upper.reshape((-1, len(lower))).sum(axis=0) - lower
        return np.where(np.isnan(gaps), np.inf, gaps.clip(min=0))

    def _order(self, node: Node) -> tuple[float, ...]:
        assert isinstance(node.split, _BoundedSplit)
        charge(4e-5)
        return -float(self._gaps(np.array(node.split.figures)[:, None])[0]), -node.split.figures[0]

    def _bound(self, node: Node) -> Bound:
        box = self._boxes.of(node.part)
        weights = self._table.within(box.ranges)
        low, high, rise = self._table.moments(weights)
        if (low == high).all():
            if (optimum := self._outcomes.recourse.solve(low)).lower == math.inf:
                raise InfeasibleScenario(low)
            self._solved.append((box.mass, optimum.lower, optimum.upper, optimum.upper, optimum.upper))
            return Bound(-math.inf, "solved")
        below, above = (
            corners.over(weights, low + rise) or rule.over(low, high, rise) for corners, rule in self._sides
        )
        charge(3e-4)
        # The entry that bends the optimum most. Across the quantile, one that moves it bends the tail too.
        shares = rise / np.maximum(high - low, TINY)
        spread, is_across = shares * (1 - shares), above.least < self._quantile < above.most
        score = below.bend + above.bend + is_across * spread * above.sway / 2
        if not score.max() > ACCURACY * abs(above.mean):
            score = spread * (high - low) / np.maximum(self._outcomes.recourse.magnitudes[1:], TINY)
        entry = int(np.where(low < high, score, -1.0).argmax())
        k = self._boxes.halving(box, int(self._table.choice_of[entry]), low[entry] + rise[entry])
        figures = box.mass, below.mean, above.mean, above.least, above.most
        return Bound(math.inf, "", split=_BoundedSplit("coordinate", k, figures=figures))
