"""The bound does not depend on how a model is written."""

from functools import cache
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

import cvxcert as cc
from tests.support.oracle import assert_exact, at_most, near, solved
from tests.support.routes import as_if_large

# Node -1 has unlimited supply, 0 and 1 are plants, 2 and 3 warehouses, and 4 and 5 retailers.
ARCS = [(-1, 0), (-1, 0), (-1, 1), *product((0, 1), (2, 3)), *product((2, 3), (4, 5))]
CAPACITY = np.array([9.0, 4, 8, 6, 5, 7, 3, 5, 6, 4, 7])
DEMAND = np.array([0, 0, 0, 0, 6.0, 7])
INFLOW = np.array([[(head == node) - (tail == node) for tail, head in ARCS] for node in range(6)], float)
SPELLINGS = ["loops", "flipped", "scaled", "atoms", "free", "inequalities"]


def spelled(spelling, metric, failed):
    signed, lost = spelling != "free", metric == "lost demand"
    flow = cp.Variable(len(ARCS), nonneg=signed)
    short, load = cp.Variable(2, nonneg=signed), cp.Variable(nonneg=signed)
    signs = [] if signed else [flow >= 0, short >= 0][: 1 + lost]
    room = cp.multiply(CAPACITY, 1 - failed) * (1 if lost else load)
    net = INFLOW @ flow + np.eye(6)[:, 4:] @ short if lost else INFLOW @ flow
    cost, rng = cp.sum(short) if lost else load, np.random.default_rng(0)
    rows = [flow <= room, net == DEMAND]
    if spelling == "loops":
        rows = [flow[e] <= room[e] for e in range(len(ARCS))] + [net[v] == DEMAND[v] for v in range(6)]
    elif spelling == "flipped":
        rows = [-net[v] == -DEMAND[v] if v % 2 else net[v] - DEMAND[v] == 0 for v in rng.permutation(6)]
        rows += [-flow[e] >= -room[e] for e in rng.permutation(len(ARCS))]
    elif spelling == "scaled":
        by_arc, by_node = rng.choice([0.1, 3, 70], len(ARCS)), rng.choice([-0.3, 7, 100], 6)
        rows = [cp.multiply(by_arc, room - flow) >= 0, cp.multiply(by_node, net - DEMAND) == 0]
    elif spelling == "atoms" and lost:
        cost, rows = cp.sum(cp.pos(DEMAND[4:] - INFLOW[4:] @ flow)), [flow <= room, INFLOW[:4] @ flow == 0]
    elif spelling == "atoms":
        rows = [cp.max(flow - room) <= 0, net == DEMAND]
    elif spelling == "inequalities":
        rows = [flow <= room, net >= DEMAND]
    return cp.Problem(cp.Minimize(cost), rows + signs)


@cache
def bound(spelling, metric, products):
    failed = cp.Parameter(len(ARCS))
    uncertainty = cc.Binary(failed, at_most=2 if metric == "lost demand" else 1)
    return solved(cc.rlt(spelled(spelling, metric, failed), uncertainty, products=products).problem)


def max_flow(arcs, capacities, source, sink):
    tails, heads = np.array(arcs).T % 8
    return maximum_flow(csr_array((np.int32(capacities), (tails, heads)), (8, 8)), source, sink).flow_value


def least_flow(arcs, capacities, cuts, flow):
    return min(
        flow(np.where(np.isin(np.arange(len(arcs)), cut), 0, capacities))
        for cut in combinations(range(len(arcs)), cuts)
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("metric", ["lost demand", "utilization"])
@pytest.mark.parametrize("products", ["local", "full"])
def test_every_spelling_gets_the_bound_of_the_matrix_form(spelling, metric, products):
    assert bound(spelling, metric, products) == near(bound("matrix", metric, products))


def test_the_tightened_bounds_are_of_use():
    delivered = least_flow(ARCS, CAPACITY, 2, lambda c: max_flow([*ARCS, (4, 6), (5, 6)], [*c, 6, 7], 7, 6))
    assert bound("matrix", "lost demand", "full") == near(13 - delivered)
    assert bound("matrix", "utilization", "full") < np.inf


EDGES = [(0, 1), (2, 0), (0, 3), (1, 2), (3, 2), (1, 4), (4, 2), (3, 5), (2, 5), (4, 5), (5, 1)]
WIDTH = np.array([9.0, 8, 7, 3, 2, 6, 5, 6, 4, 9, 2])


def railway(spelling, cut):
    inflow = np.array([[(b == node) - (a == node) for a, b in EDGES] for node in range(6)], float)
    room, flow = cp.multiply(WIDTH, 1 - cut), cp.Variable(len(EDGES))
    ahead, back = cp.Variable(len(EDGES), nonneg=True), cp.Variable(len(EDGES), nonneg=True)
    net, rows = {
        "abs": (flow, [cp.abs(flow) <= room]),
        "two limits": (flow, [flow <= room, flow >= -room]),
        "two arcs": (ahead - back, [ahead <= room, back <= room]),
    }[spelling]
    return cp.Problem(cp.Maximize(inflow[5] @ net), [*rows, inflow[1:5] @ net == 0])


@pytest.mark.parametrize("spelling", ["abs", "two limits", "two arcs"])
def test_maximum_flow_over_two_way_edges(spelling):
    both_ways, cut = [*EDGES, *(edge[::-1] for edge in EDGES)], cp.Parameter(len(EDGES))
    truth = least_flow(EDGES, WIDTH, 2, lambda c: max_flow(both_ways, [*c, *c], 0, 5))
    two = cc.Binary(cut, at_most=2)
    with as_if_large():
        assert_exact(cc.certify(railway(spelling, cut), two, method="exact"), truth, -1)
    own, plain = (solved(cc.rlt(railway(name, cut), two).problem) for name in (spelling, "two arcs"))
    assert own > 0 and at_most(own, truth)
    assert own == near(plain)
