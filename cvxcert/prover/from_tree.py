"""Make a tree of the search into the tree of a certificate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cvxcert.checker.format.content import Branch, ConstantProof, Leaf, Proof, TreeProof
from cvxcert.checker.rules import Step
from cvxcert.duality.evidence import Evidence
from cvxcert.engine.bound import Empty, TreeEvidence
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.settings import Settings
from cvxcert.prover.leaves import Leaves, Numbering
from cvxcert.search.routes.dual_tree import TreeProblem


def tree_proof(tree: TreeEvidence, bound: float, settings: Settings) -> Proof:
    proof = _proof(tree, bound, Numbering(tree.corners), settings)
    return proof if tree.corners is None else replace(proof, steps=[tree.corners.step, *proof.steps])


def _proof(tree: TreeEvidence, bound: float, numbering: Numbering, settings: Settings) -> Proof:
    problem: TreeProblem | None = tree.context
    if problem is None:
        return TreeProof([], [_own_proof(node, bound, numbering, settings) for node in tree.nodes])
    milp = problem.milp
    assert milp.origin is not None
    leaves = Leaves(problem, tree.nodes, bound if problem.level is None else 0.0, numbering, settings)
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
        s if s.proof is None else replace(s, proof=_proof(s.proof, 0.0, numbering, settings)) for s in steps
    ]


def with_parts(nodes: Sequence[Split | Evidence | None]) -> Iterator[tuple[Split | Evidence | None, Part]]:
    """Each node of a tree in preorder, with its part."""
    waiting = [WHOLE]
    for node in nodes:
        yield node, (part := waiting.pop())
        if isinstance(node, Split):
            waiting += [part.half(node, True), part.half(node, False)]
