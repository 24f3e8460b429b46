"""Whether the evidence of a tree or of an enumeration can be made into a certificate."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxcert.checker.limits import MAX_NODES, MAX_SCENARIOS, MAX_VALUES
from cvxcert.duality.evidence import Multipliers
from cvxcert.engine.bound import Bound, Empty, TreeEvidence
from cvxcert.engine.parts import Split
from cvxcert.model.lp import ParametricRows
from cvxcert.primal.evidence import CoveringPoints, Enumerated
from cvxcert.search.reformulations import Reformulations


def with_basis(bound: Bound, forms: Reformulations, *, is_whole: bool) -> Bound:
    """A tree's bound has the basis ``"proof"`` if every leaf has evidence, and the whole fits in a file.

    Otherwise, if its leaves were checked all the same, an enumeration may fit.
    """
    tree = bound.evidence
    assert isinstance(tree, TreeEvidence)
    sizes = list(_sizes(tree))
    fits = len(sizes) <= 0.9 * MAX_NODES and sum(sizes) <= MAX_VALUES and math.isfinite(bound.value)
    if fits and (forms.corners is not None or forms.vertices is forms.region):
        return replace(bound, basis="proof", evidence=replace(tree, corners=forms.corners))
    is_checked = None not in tree.nodes and not _has_no_slack(tree) and math.isfinite(bound.value)
    if is_whole and is_checked and forms.vertices.joint.is_discrete:
        return as_enumeration(replace(bound, evidence=None), None, forms.lp, forms.scenario_count)
    return replace(bound, evidence=None)


def _has_no_slack(tree: TreeEvidence) -> bool:
    """Off a network, the leaves of a level test come to exactly 0, so their rounding would loosen every row."""
    problem = tree.context
    return hasattr(problem, "milp") and problem.level is not None and problem.milp.network is None


def _sizes(tree: TreeEvidence) -> Iterator[float]:
    """For each node, the most values that it adds to a certificate: ``inf`` if it cannot be proved."""
    milp = getattr(tree.context, "milp", None)
    if _has_no_slack(tree):
        yield math.inf
    for step in (*milp.origin.before[:-1], *milp.rules) if milp else ():
        if step.rule == "feasible":
            yield from _sizes(step.proof) if isinstance(step.proof, TreeEvidence) else [math.inf]
    for node in tree.nodes:
        if isinstance(node, Split | Empty):
            yield 0
        elif isinstance(node, Multipliers) and milp:
            is_written_out = node.rows >= len(milp.columns) - 1
            yield len(node.rows) + len(milp.columns) / 64 + 2 * np.count_nonzero(is_written_out)
        elif isinstance(node, Enumerated) and milp:
            yield len(milp.columns)
        elif isinstance(node, TreeEvidence) and node.corners is None:
            yield from _sizes(node)
        else:
            yield math.inf


def fits_as_enumeration(lp: ParametricRows, count: float) -> bool:
    """Whether a basic solution for each of so many scenarios fits in a file, even if none serves two."""
    height, width, _ = lp.tensor.shape
    return count <= MAX_SCENARIOS and count * (min(height, width) + width / 32 + 4) <= MAX_VALUES


def as_enumeration(bound: Bound, tree: TreeEvidence | None, lp: ParametricRows, count: float) -> Bound:
    """A tree whose leaves have solutions is proved by naming one of them for each of the ``count`` scenarios."""
    if fits_as_enumeration(lp, count):
        return replace(bound, basis="proof", evidence=Enumerated())
    if tree is None or count > MAX_SCENARIOS:
        return bound
    pool = dict.fromkeys(y for node in tree.nodes if isinstance(node, CoveringPoints) for y in node.solutions)
    width, unsolved = lp.tensor.shape[1], sum(isinstance(node, Enumerated) for node in tree.nodes)
    values = sum(len(y.values) + width / 32 + 4 for y in pool) + unsolved * width + count
    return (
        replace(bound, basis="proof", evidence=CoveringPoints(tuple(pool)))
        if values <= MAX_VALUES / 2
        else bound
    )
