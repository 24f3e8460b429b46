"""Whether the evidence of a tree or of an enumeration can be made into a certificate."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cvxcert.core.arrays import Ints
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.engine.bound import Bound, Empty, TreeEvidence
from cvxcert.engine.parts import Split
from cvxcert.presolve.binary_form import corner_witness
from cvxcert.proof.limits import MAX_NODES, MAX_SCENARIOS, MAX_VALUES, MeteredDomain, OperationMeter
from cvxcert.proof.substitution import corners
from cvxcert.rational.affine import Number, Unproved
from cvxcert.rules import Step
from cvxcert.search.evidence import Corners, CoveringPoints, Enumerated, Multipliers

if TYPE_CHECKING:
    from cvxcert.search.context import Forms


def with_basis(bound: Bound, forms: "Forms", *, is_whole: bool) -> Bound:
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


def fits_as_enumeration(lp: ParametricLP, count: float) -> bool:
    """Whether a basic solution for each of so many scenarios fits in a file, even if none serves two."""
    height, width, _ = lp.tensor.shape
    return count <= MAX_SCENARIOS and count * (min(height, width) + width / 32 + 4) <= MAX_VALUES


def as_enumeration(bound: Bound, tree: TreeEvidence | None, lp: ParametricLP, count: float) -> Bound:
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


def corners_of(region: Region, vertices: Region) -> Corners | None:
    """The step that leads from ``region`` to its vertex form, if the checker accepts one."""
    joint, witness = region.joint, list[tuple[Number, ...]]()
    changed = [own is not block for own, block in zip(region.blocks, vertices.blocks, strict=True)]
    row_starts = np.cumsum([0, *(block.rows.shape[0] for block in region.blocks)]).tolist()
    # The step numbers what it adds by kind, and within each kind by block.
    coordinate_keys, row_keys, signs = [], [], []
    for place, (own, block) in enumerate(zip(region.blocks, vertices.blocks, strict=True)):
        start, size, height = int(region.starts[place]), block.size, block.rows.shape[0]
        signs += [-1.0 if changed[place] and own.is_point_list else 1.0] * height
        if not changed[place]:
            coordinate_keys += [start + 1 + k for k in range(size)]
            row_keys += [row_starts[place] + r for r in range(height)]
            continue
        items: list[tuple[Number, ...]] | None = None
        if own.is_point_list and own.free.all():
            items = [*((0, k + 1, 0, 1) for k in range(size)), (1, 1, 1, *range(1, size + 1))]
        elif not block.is_point_list:
            items = corner_witness(own)
        if items is None:
            return None
        witness += [_shifted(item, start, row_starts[place]) for item in items]
        partial = size - sum(item[0] == 0 for item in items)
        coordinate_keys += [-1] * (size - partial) + [-2] * partial
        row_keys += [-1] * (height - partial) + [-2] * partial
    try:
        corners(MeteredDomain.over(joint, OperationMeter()), witness)
    except Unproved:
        return None
    coordinates, rows = _numbered(coordinate_keys, joint.size + 1), _numbered(row_keys, row_starts[-1])
    return Corners(Step("corners", witness), coordinates, rows, np.array(signs))


def _shifted(item: tuple[Number, ...], start: int, first_row: int) -> tuple[Number, ...]:
    if item[0] == 1:
        return (*item[:3], *(k + start for k in item[3:]))
    return (0, item[1] + start, *item[2:]) if item[0] == 0 else (2, item[1] + start, item[2] + first_row)


def _numbered(keys: list[int], first_new: int) -> Ints:
    numbers = np.array(keys, np.intp)
    new = np.r_[np.flatnonzero(numbers == -1), np.flatnonzero(numbers == -2)]
    numbers[new] = first_new + np.arange(len(new))
    return numbers
