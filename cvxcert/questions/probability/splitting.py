"""Split the likeliest open box, until a solution shows a box safe or a dual solution shows it violated."""

import math
from collections.abc import Generator, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cvxcert.engine import tree as trees
from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.settings import Settings
from cvxcert.engine.subtrees import grow_in_parallel
from cvxcert.engine.tree import Node, Tree
from cvxcert.engine.work import charge
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Bools, Ints
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region
from cvxcert.model.tolerances import TINY
from cvxcert.primal.serving import Neighbourhood
from cvxcert.primal.support.cubes import CubePool, Overlaps, marks_of
from cvxcert.primal.support.dual_solutions import DualSolutions
from cvxcert.primal.support.solutions import Solutions
from cvxcert.questions.probability.boxes import Boxes, StateBox
from cvxcert.questions.probability.estimate import Atoms, Remainder
from cvxcert.questions.probability.mass import SMALLEST, MassAccount, Ranges, log_odds, rounding_error, units
from cvxcert.questions.probability.narrowing import MeanMethod
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.distributions.states import States

_MAX_SUBTREE = 200
_CANDIDATES = 32  # pooled cubes that have a say in a split
_DECIDED = Bound(-math.inf, "decided")


@dataclass(frozen=True, slots=True)
class WeighedSplit(Split):
    """Until a box is split, the share of it that one cube decides counts as decided.

    That share has a 0 at each coordinate for which ``missing`` has a bit.
    """

    undecided: float = 1.0
    safe: float = 0.0
    violated: float = 0.0
    missing: int = 0


def _undecided(node: Node) -> float:
    return node.split.undecided if isinstance(node.split, WeighedSplit) else 0.0


def has_boxes(inner: InnerLP, states: States) -> bool:
    return (states.is_compact or states.mode_probability <= SMALLEST) and states.keeps_digits(inner.lp.tensor)


class BoxBounder:
    """Closes a box that is safe or violated as a whole, and keeps the ``tally`` of its trees."""

    def __init__(
        self, inner: InnerLP, states: States, cutoff: float, limit: float, settings: Settings
    ) -> None:
        self.inner, self.states, self.settings = inner, states, settings
        self.cutoff, self.limit = cutoff, limit
        self.boxes, self.tally = Boxes(states), MassAccount()
        size = len(states.owner)
        self._safe, self._violated = CubePool[None](size), CubePool[None](size)
        self._lists = [index for index, choice in enumerate(states.choices) if choice.values.shape[1] > 1]
        # What a cube loses of a box by keeping a choice from one state: minus the logarithm of what is left.
        self._losses = np.log1p(states.odds)

    @cached_property
    def _solutions(self) -> tuple[Solutions, DualSolutions]:
        region, rank = Region((self.states.polytope(cumulative=True),)), self.states.distance
        return Solutions(self.inner, region, rank), DualSolutions(self.inner, region, rank, self.settings)

    def tree(self, root: Part = WHOLE) -> Tree:
        """Nothing is entered into the tally for ``root`` until the first step."""
        return Tree([self._close], lambda b: b == -math.inf, order=lambda n: (-_undecided(n),), root=root)

    def steps(self, tree: Tree) -> Iterator[Node]:
        """After each step, the changes that it has entered into the tally are complete."""
        for node in tree.run():
            if node.outcome == "branched":
                self.enter(node.split, -1)
            yield node

    def enter(self, split: Split | None, sign: int) -> None:
        assert isinstance(split, WeighedSplit)
        self.tally.open += sign * units(split.undecided)
        self.tally.safe += sign * units(split.safe)
        self.tally.violated += sign * units(split.violated)

    def _close(self, node: Node) -> Bound:
        box, tally = self.boxes.of(node.part), self.tally
        charge(5e-5)
        if (k := self._halving(box)) is not None:
            return self._open(WeighedSplit("coordinate", k, undecided=box.mass))
        try:
            overlaps, is_violated = self._cubes_at_anchor(box)
        except SolverError:  # that one scenario stays open
            if (free := self._free(box)).any():
                return self._open(WeighedSplit("coordinate", int(free.argmax()), undecided=box.mass))
            tally.open += units(box.mass)
            return Bound(math.inf, "")
        if not overlaps.counts.min():
            if is_violated:
                tally.violated += units(box.mass)
                self._note_violated(box.ranges)
            else:
                tally.safe += units(box.mass)
            return _DECIDED
        k, missing = self._branching(overlaps)
        ranges, decided, rest = self.boxes.within(box, missing)
        if is_violated:
            self._note_violated(ranges)
        shares = (0.0, decided) if is_violated else (decided, 0.0)
        return self._open(
            WeighedSplit("coordinate", k, 0.0, 1.0, rest, *shares, sum(1 << each for each in missing))
        )

    def _open(self, split: WeighedSplit) -> Bound:
        self.enter(split, 1)
        return Bound(math.inf, "", split=split)

    def _note_violated(self, ranges: Ranges) -> None:
        likeliest = self.boxes.likeliest(ranges)
        self.tally.note_box(likeliest, log_odds(self.states, likeliest), ranges)

    def _free(self, box: StateBox) -> Bools:
        return ~marks_of(box.zeros | box.ones, self.boxes.size)

    def _cubes_at_anchor(self, box: StateBox) -> tuple[Overlaps, bool]:
        """The cubes that hold the box's anchor, and whether they are of violations."""
        node = box.zeros | box.ones << self.boxes.size
        for pool in (self._safe, self._violated):
            if (overlaps := pool.overlaps(node, at_lower=True)) is not None:
                return overlaps, pool is self._violated
        self._solve_anchor(box)
        return self._cubes_at_anchor(box)

    def _halving(self, box: StateBox) -> int | None:
        """Points of a list lie in no order that a solution could span, so one is chosen first."""
        for index in self._lists:
            if index not in box.ranges or box.ranges[index][0] < box.ranges[index][1]:
                return self.boxes.halving(box, index)
        return None

    def _solve_anchor(self, box: StateBox) -> None:
        """Add a cube that holds the box's anchor to the pool of its kind."""
        (solutions, duals), limit, settings = self._solutions, self.limit, self.settings
        around = Neighbourhood(marks_of(box.ones, self.boxes.size).astype(float), self._free(box))
        if (served := solutions.sparse(around, around.free, self.cutoff, limit, settings)) is not None:
            self._safe.add(served.cube, None)
            return
        optimum = self.inner.solve(scenario := self.states.scenario(self.boxes.anchor(box)))
        if optimum.value <= limit:
            self._safe.add(solutions.optimal(optimum, around, limit, settings).cube, None)
        else:
            cube = duals.cube(optimum, scenario, around, limit)
            self._violated.add(solutions.alone(optimum.value, around).cube if cube is None else cube, None)

    def _branching(self, overlaps: Overlaps) -> tuple[int, list[int]]:
        """A literal to split on, and all that the best cube misses. It is the one that most good cubes miss too."""
        size, counts = self.boxes.size, overlaps.counts
        few = np.arange(len(counts))
        if len(counts) > _CANDIDATES:
            few = counts.argpartition(_CANDIDATES)[:_CANDIDATES]
        marks = overlaps.marks(few, size)
        losses = marks @ self._losses
        best = marks[losses.argmin()]
        votes = (np.maximum(losses, TINY**0.1) ** -2.0) @ marks
        k = int(np.where(best, votes, -1.0).argmax())
        while self.states.distance[k] > 1 and best[k - 1]:  # ruling out a state rules out those beyond it
            k -= 1
        return k, best.nonzero()[0].tolist()


@dataclass(eq=False)
class _BoxWorker:
    lp: ParametricLP
    states: States
    cutoff: float
    limit: float

    @cached_property
    def bounder(self) -> BoxBounder:
        inner = InnerLP(self.lp, self.states.magnitudes())
        return BoxBounder(inner, self.states, self.cutoff, self.limit, Settings())

    def run(self, job: tuple[list[Part], float], settings: Settings) -> tuple[list[list[Node]], MassAccount]:
        """Grow each root until its open boxes have less than a floor undecided."""
        bounder, subtrees = self.bounder, []
        bounder.settings, bounder.tally = settings, MassAccount()
        roots, floor = job
        for root in roots:
            if settings.expired():
                break
            tree = bounder.tree(root)
            for node in bounder.steps(tree):
                is_enough = _undecided(node) < floor or tree.count > _MAX_SUBTREE
                if is_enough or settings.expired():
                    break
            subtrees.append(tree.nodes)
        return subtrees, bounder.tally


class SupportTree(MeanMethod):
    """It ends early if the open boxes reach the tree's limit."""

    def __init__(self, bounder: BoxBounder, executor: Executor | None) -> None:
        self.bounder, self._tree, self._executor = bounder, bounder.tree(), executor

    def steps(self) -> Generator[None, None, None]:
        bounder, tree = self.bounder, self._tree

        def take(size: int) -> tuple[list[Node], tuple[list[Part], float]] | None:
            nodes: list[Node] = []
            while len(nodes) < size and tree.open_count < trees.MAX_OPEN_NODES and (node := tree.take()):
                nodes += [node] * (node.split is not None)
            return (nodes, ([node.part for node in nodes], _undecided(nodes[-1]) / 4)) if nodes else None

        def absorb(nodes: list[Node], tally: MassAccount) -> None:
            bounder.tally.add(tally)
            for node in nodes:
                bounder.enter(node.split, -1)

        factory = partial(_BoxWorker, bounder.inner.lp, bounder.states, bounder.cutoff, bounder.limit)
        steps = bounder.steps(tree)
        for _ in grow_in_parallel(tree, steps, factory, take, absorb, self._executor, bounder.settings):
            tree.nodes.clear()  # only the open boxes are needed
            self.done = float(not bounder.tally.open)
            yield
        self.obstacle = "memory" if tree.open_count else "solver"

    def interval(self) -> tuple[float, float]:
        tally = self.bounder.tally if self._tree.count else MassAccount(open=units(1.0))
        return tally.interval(rounding_error(self.bounder.states))

    def remainder(self) -> Remainder:
        boxes, table = self.bounder.boxes, self.bounder.states.table
        parts = [
            (node.part, node.split) for node in self._tree.waiting() if isinstance(node.split, WeighedSplit)
        ]
        parts = parts or [(WHOLE, WeighedSplit("coordinate", 0, undecided=float(not self._tree.count)))]
        ends = np.cumsum([split.undecided for _, split in parts])
        charge(1e-6 * len(parts))

        def one(rng: np.random.Generator) -> tuple[Ints, float, float]:
            part, split = parts[ends.searchsorted(rng.random() * ends[-1])]
            weights = table.within((box := boxes.of(part)).ranges)
            charge(1e-4 + 2e-6 * part.depth)
            if split.missing:
                missing = marks_of(split.missing, boxes.size).nonzero()[0].tolist()
                weights = table.outside(rng, weights, table.within(boxes.within(box, missing)[0]) > 0)
            return table.draw(rng, weights, 1)[0], ends[-1], 0.0

        return Remainder.one_by_one(Atoms.one(1.0, self.bounder.tally.violated / units(1.0)), one)
