"""Make a tree of the search into a proof: a node's multipliers are a solution of the LP, with weights and shares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxcert.checker.format.content import Branch, ConstantProof, Leaf, Proof, TreeProof
from cvxcert.checker.format.packing import Packed
from cvxcert.checker.rules import Step
from cvxcert.duality.evidence import Corners, Evidence, Multipliers
from cvxcert.engine.bound import Empty, TreeEvidence
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, sparse, with_one
from cvxcert.prover.recourse import RecourseSolver
from cvxcert.search.routes.dual_tree import TreeProblem
from cvxcert.solvers.node_lp import NodeLP


@dataclass(frozen=True)
class Numbering:
    """The certificate's numbers for the coordinates and rows of the set that the search used."""

    corners: Corners | None

    def coordinate(self, k: int) -> int:
        """``k`` counts from 0."""
        return k + 1 if self.corners is None else int(self.corners.coordinates[k])

    def row(self, r: int) -> tuple[int, float]:
        return (r, 1.0) if self.corners is None else (int(self.corners.rows[r]), self.corners.signs[r])

    def split(self, split: Split) -> Branch:
        return Branch("binary", self.coordinate(split.index))

    def step(self, step: Step) -> Step:
        """Only the items of these two steps name a coordinate, which they do first."""
        if step.rule not in ("lift", "shift"):
            return step
        return replace(step, witness=[(k and self.coordinate(k - 1), *rest) for k, *rest in step.witness])


class Leaves:
    """Turns the nodes of one tree into those of a proof, none of which is to exceed ``bound``."""

    def __init__(self, tree: TreeEvidence, bound: float, numbering: Numbering, settings: Settings) -> None:
        problem: TreeProblem = tree.context
        self._problem, self._nodes, self._numbering, self._settings = problem, tree.nodes, numbering, settings
        self._bound = bound if problem.level is None else 0.0
        milp = self._milp = problem.milp
        self._origin, self._network = milp.origin, milp.network if problem.connected else None
        program, polytope, multipliers = milp.program, milp.polytope, milp.origin.products[0]
        self._columns = np.array(milp.columns[1:], np.intp)
        first = len(self._columns) + polytope.rows.shape[0]
        self._ends = [len(self._columns), first, program.rows.shape[0] - len(milp.origin.cuts[0])]
        # A product's share of its row's constant is what its McCormick rows take of the dual variable.
        envelopes = program.rows[first : self._ends[2]]
        on_dual = envelopes[:, milp.duals.start + 1 : milp.duals.stop + 1].sum(axis=1)
        is_shared = np.bincount(multipliers, minlength=1)[multipliers] > 1
        by_product = abs(envelopes[:, milp.duals.stop + 1 :]).T.multiply(on_dual).multiply(is_shared[:, None])
        self._shares = by_product.tocsr()
        self._sides = np.r_[np.arange(len(polytope.equality)), np.flatnonzero(polytope.equality)]

    def nodes_for(self, node: Split | Evidence | None, part: Part) -> Iterator[Branch | Leaf]:
        charge(1e-4)
        self._settings.raise_if_expired()
        if isinstance(node, Split):
            yield self._split(node)
        elif isinstance(node, Empty):
            yield Leaf("empty")
        elif not isinstance(node, Multipliers):
            yield self._solved(part)
        elif self._is_level_test_without_anchor(part) and not node.is_ray:
            yield from self._by_anchors(part, node)
        else:
            yield self._leaf(node, part)

    def _split(self, split: Split) -> Branch:
        if split.on == "coordinate":
            return self._numbering.split(split)
        row, step = self._milp.rows[split.index], self._milp.steps[split.index]
        return Branch("whole", row, round(split.below / step))

    def _cut(self, part: Part) -> tuple[Bools, Bools, Bools]:
        assert self._network is not None
        return self._network.cut(*part.narrow("dual", *self._milp.ranges))

    def _is_closed(self, part: Part) -> bool:
        return self._network is not None and bool((cut := self._cut(part))[0].any() and not cut[2].any())

    def _box(self, part: Part) -> tuple[Floats, Floats]:
        polytope, (low, high) = self._milp.polytope, part.narrow("dual", *self._milp.ranges)
        if self._is_closed(part):
            high[self._cut(part)[1]] = 0.0
        z = part.bounds_in(polytope) or part.narrow("coordinate", polytope.lower, polytope.upper)
        return self._milp.bounds_with(z, low, high)

    def _is_level_test_without_anchor(self, part: Part) -> bool:
        return self._problem.level is not None and self._network is not None and not self._cut(part)[0].any()

    def _by_anchors(self, part: Part, whole: Multipliers) -> Iterator[Branch | Leaf]:
        """Split a leaf of a level test on each demand node, since the empty cut has the value 0 and no slack.

        Each upper half has that node in its cut, and so some slack. In the last lower half all those multipliers
        are 0, and the zero flow is an exact solution, unless a row needs the set's rows to hold even then.
        """
        assert self._network is not None
        upper_halves = []
        for k in np.flatnonzero(self._cut(part)[1] & (self._network.demand > 0)).tolist():
            split = Split("dual", k, 0.0, self._milp.steps[k])
            yield self._split(split)
            anchored, part = part.half(split, True), part.half(split, False)
            found = self._relaxation.solve(*self._box(anchored), self._settings)
            own = whole
            if found.multipliers is not None and found.bound > 0:
                rows = np.flatnonzero(found.multipliers)
                own = Multipliers(rows, found.multipliers[rows], found.bound == np.inf)
            upper_halves.append(self._leaf(own, anchored))
        yield Leaf("solution") if self._holds_at_zero(part) else self._leaf(whole, part)
        yield from reversed(upper_halves)

    def _holds_at_zero(self, part: Part) -> bool:
        """Whether the zero flow meets each row whose multiplier can be positive, all over the box."""
        t = self._origin.lp.tensor
        t = t.where(t.column == 0)
        least, _ = self._milp.polytope.range_of(sparse(t.row, t.coordinate, t.value, t.shape[::2]))
        return bool((least >= 0)[part.narrow("dual", *self._milp.ranges)[1] > 0].all())

    @cached_property
    def _relaxation(self) -> NodeLP:
        return NodeLP(self._milp.program, self._milp.units, self._milp.objective_unit)

    @cached_property
    def _solver(self) -> RecourseSolver:
        lp = self._origin.lp
        # In a level test, even a charge for rounding would be a residual.
        needs_slack = np.isinf(self._milp.ranges[1]) | (self._problem.level is not None)
        return RecourseSolver(lp, self._milp.polytope, self._bound, needs_slack, self._settings)

    def _solved(self, part: Part) -> Leaf:
        """The part is one scenario."""
        y = self._solver.solve(self._box(part)[0][: self._milp.polytope.size])
        return Leaf("solution", Packed.of(self._columns[y != 0], y[y != 0]))

    def _dense(self, multipliers: Multipliers) -> Floats:
        weights = np.zeros(self._milp.program.rows.shape[0])
        weights[multipliers.rows] = multipliers.weights
        return weights

    def _along_ray(self, ray: Floats, part: Part) -> Floats:
        """Go so far along a ray that the bound is met, from multipliers that leave no open range to pay for."""
        program, (lower, upper) = self._milp.program, self._box(part)
        start = 0 * ray
        if np.isinf(self._milp.ranges).any():
            finite = (node for node in self._nodes if isinstance(node, Multipliers) and not node.is_ray)
            start = next(map(self._dense, finite), start)

        def least(objective: Floats, weights: Floats) -> float:
            reduced = objective - program.rows.T @ weights
            at = with_one(np.where(reduced[1:] > 0, lower, upper))
            return float(reduced @ np.where(np.isinf(at), 0.0, at))

        excess = max(-least(program.objective, start) - self._bound, 0.0) + self._milp.objective_unit
        return start + 2 * excess / least(0 * program.objective, ray) * ray

    def _leaf(self, multipliers: Multipliers, part: Part) -> Leaf:
        rows, numbering, dense = self._milp.rows, self._numbering, self._dense(multipliers)
        dense = self._along_ray(dense, part) if multipliers.is_ray else dense
        y, of_set, of_envelopes, of_cuts = np.split(dense, self._ends)
        by_row = [(0, r, of_set[r]) for r in np.flatnonzero(of_set).tolist()]
        for cut in np.flatnonzero(of_cuts).tolist():
            i, side = (int(numbers[cut]) for numbers in self._origin.cuts)
            by_row.append((rows[i], int(self._sides[side]), of_cuts[cut] * (1 if side < len(of_set) else -1)))
        weights: dict[tuple[int, int], float] = {}
        for i, r, weight in by_row:
            number, sign = numbering.row(r)
            weights[i, number] = weights.get((i, number), 0.0) + float(sign * weight)
        amounts = self._shares @ of_envelopes
        duals, coordinates = (numbers[amounts != 0].tolist() for numbers in self._origin.products)
        places = ((rows[i], numbering.coordinate(k - 1)) for i, k in zip(duals, coordinates, strict=True))
        shares = dict(zip(places, amounts[amounts != 0].tolist(), strict=True))
        solution = Packed.of(self._columns[y != 0], y[y != 0])
        return Leaf("cut" if self._is_closed(part) else "solution", solution, weights, shares)


def tree_proof(tree: TreeEvidence, bound: float, settings: Settings) -> Proof:
    proof = _proof(tree, bound, Numbering(tree.corners), settings)
    return proof if tree.corners is None else replace(proof, steps=[tree.corners.step, *proof.steps])


def _proof(tree: TreeEvidence, bound: float, numbering: Numbering, settings: Settings) -> Proof:
    problem: TreeProblem | None = tree.context
    if problem is None:
        return TreeProof([], [_own_proof(node, bound, numbering, settings) for node in tree.nodes])
    milp = problem.milp
    leaves = Leaves(tree, bound, numbering, settings)
    nodes = [each for node, part in with_parts(tree.nodes) for each in leaves.nodes_for(node, part)]
    is_node = milp.network.is_node if milp.network is not None and problem.connected else ()
    connected = [i for i, flag in zip(milp.rows, is_node, strict=False) if flag]
    proof = TreeProof(_steps(milp.rules, numbering, settings), nodes, milp.origin.whole, connected)
    if problem.level is None:
        return proof
    *steps, elastic = milp.origin.before
    return ConstantProof([*_steps(steps, numbering, settings), replace(elastic, proof=proof)])


def _own_proof(
    node: Split | Evidence | None, bound: float, numbering: Numbering, settings: Settings
) -> Branch | Leaf:
    if isinstance(node, Split):
        return numbering.split(node)
    if isinstance(node, Empty):
        return Leaf("empty")
    assert isinstance(node, TreeEvidence)
    return Leaf("proof", proof=_proof(node, bound, numbering, settings))


def _steps(steps: Sequence[Step], numbering: Numbering, settings: Settings) -> list[Step]:
    return [
        numbering.step(s) if s.proof is None else replace(s, proof=_proof(s.proof, 0.0, numbering, settings))
        for s in steps
    ]


def with_parts(nodes: Sequence[Split | Evidence | None]) -> Iterator[tuple[Split | Evidence | None, Part]]:
    """Each node of a tree in preorder, with its part."""
    waiting = [WHOLE]
    for node in nodes:
        yield node, (part := waiting.pop())
        if isinstance(node, Split):
            waiting += [part.half(node, True), part.half(node, False)]
