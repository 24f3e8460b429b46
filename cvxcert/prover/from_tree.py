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
from cvxcert.model.arrays import Bools, Floats, with_one
from cvxcert.prover.recourse import RecourseSolver
from cvxcert.search.routes.dual_tree import TreeProblem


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

    def node_for(self, node: Split | Evidence | None, part: Part) -> Branch | Leaf:
        charge(1e-4)
        self._settings.raise_if_expired()
        if isinstance(node, Split):
            return self._split(node)
        if isinstance(node, Empty):
            return Leaf("empty")
        return self._leaf(node, part) if isinstance(node, Multipliers) else self._solved(part)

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
    nodes = [leaves.node_for(node, part) for node, part in with_parts(tree.nodes)]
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
