"""The one branch and bound, on problems without an LP, and the bounds that a search keeps."""

import pickle
from itertools import islice, product
from math import inf

import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import WHOLE, Split
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.engine.tree import Tree, best_first, depth_first
from cvxcert.primal.evidence import Enumerated
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext
from tests.support.models import shortage

WEIGHTS = np.array([5.0, -3, 4, 2, -1, 6])


def close(node):
    """The greatest weighted sum over a box of binaries."""
    lower, upper = node.part.narrow("coordinate", np.zeros(6), np.ones(6))
    free = np.flatnonzero(lower < upper)
    split = Split("coordinate", int(free[0])) if len(free) else None
    return Bound(
        np.maximum(WEIGHTS * lower, WEIGHTS * upper).sum(), "box", "proof", Enumerated(), node.part, split
    )


def leaves(nodes):
    return [node.bound.value for node in nodes if node.outcome == "leaf"]


ABOVE_12 = sorted((total for z in product((0, 1), repeat=6) if (total := WEIGHTS @ z) > 12), reverse=True)


@pytest.mark.parametrize("order", [best_first, depth_first])
@pytest.mark.parametrize("dive", [False, True])
def test_a_tree_that_is_paused_at_every_node_loses_nothing(order, dive):
    tree, found = Tree([close], lambda bound: bound <= 12, order=order, dive=dive), []
    while step := list(islice(tree.run(), 1)):
        assert tree.bound() == 17
        found += leaves(step)
    assert sorted(found, reverse=True) == ABOVE_12
    assert found == ABOVE_12 or (order, dive) != (best_first, False)


def test_grafted_subtrees_make_the_same_tree():
    tree = Tree([close], lambda bound: bound <= 12)
    finish(islice(tree.run(), 2))
    while node := tree.take():
        subtree = Tree([close], tree.can_prune, root=pickle.loads(pickle.dumps(node.part)))
        finish(islice(subtree.run(), 3))
        tree.graft(node, subtree.nodes)
    assert sorted(leaves(tree.nodes), reverse=True) == ABOVE_12


def test_evidence_lists_each_split_before_its_halves():
    def weak(node):
        return Bound(
            3.0 - node.part.depth,
            "depth",
            "proof",
            node.part.decisions(),
            split=Split("dual", node.part.depth),
        )

    tree = Tree([weak], lambda bound: bound <= 1)
    finish(tree.run())
    a, b = Split("dual", 0), Split("dual", 1)
    halves = [[b, [(a, side), (b, False)], [(a, side), (b, True)]] for side in (False, True)]
    assert list(tree.evidence().nodes) == [a, *halves[0], *halves[1]]


def test_a_deep_part_survives_pickling():
    part = WHOLE
    for k in range(5_000):
        part = part.half(Split("coordinate", k), False)
    assert pickle.loads(pickle.dumps(part)).decisions() == part.decisions()


@pytest.fixture
def context():
    model = shortage()
    instance = read_instance(model.problem, cc.Binary(model.failed, at_most=1))
    search = BoundState.of(instance.lp, instance.region, Settings())
    search.evaluate(instance.region.joint, np.array([0.0, 0, 1]))
    return SearchContext.of(search, MethodOptions())


def test_the_best_provable_bound_is_kept_beside_the_best(context):
    search = context.search
    search.update_bound(Bound(20, "rlt", "proof", Enumerated()))
    search.update_bound(Bound(16, "milp"))
    assert (search.bound.value, search.provable.value, search.reported_bound().value) == (16, 20, 16)
    search.update_bound(Bound(15, "milp"))
    search.update_bound(Bound(15 + 1e-7, "rlt", "proof", Enumerated()))
    assert search.reported_bound().basis == "proof"


def test_a_provable_bound_does_not_replace_one_that_decides_the_threshold(context):
    search = context.search
    search.threshold = 15 - 1e-5
    search.update_bound(Bound(15 + 1e-5, "rlt", "proof", Enumerated()))
    search.update_bound(Bound(15, "milp"))
    assert search.reported_bound().value <= search.violation_limit


def test_a_search_that_needs_a_proof_takes_no_other_bound(context):
    context.search.needs_proof = True
    context.search.update_bound(Bound(15, "milp"))
    assert context.search.upper == inf
