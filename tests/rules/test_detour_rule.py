"""The detour rule, for commodities that share a network."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.checker.rational.affine import Unproved
from cvxcert.duality.presolve.dual_cuts import add_dual_cuts, prepared, relax_equalities
from cvxcert.duality.presolve.standard_form import to_standard_form
from tests.support.derivations import assert_same_optimum, derivation_of
from tests.support.oracle import DenseLP, assert_brackets, assert_exact, near
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by

NODES = 5
EDGES = np.array(list(combinations(range(NODES), 2)))[1:]


def backbone(spelling):
    """The most loaded link, with traffic between all nodes and two failures."""
    rng, arcs = np.random.default_rng(1), np.r_[EDGES, EDGES[:, ::-1]]
    incidence = np.eye(NODES)[:, arcs[:, 0]] - np.eye(NODES)[:, arcs[:, 1]]
    apart = 1 - np.eye(NODES)
    traffic = rng.integers(1, 9, (NODES, NODES)) * apart
    down, peak = cp.Parameter(len(EDGES)), cp.Variable()
    flow, left = (
        cp.Variable((len(arcs), NODES), nonneg=True),
        cp.multiply(rng.choice([4, 10], len(EDGES)), 1 - down),
    )
    balance = cp.multiply(apart, incidence @ flow - traffic) == 0
    load = cp.sum(flow, 1)
    limit = load <= peak * cp.hstack([left, left])
    if spelling == "every balance":
        balance = incidence @ flow == traffic - np.diag(traffic.sum(0))
    elif spelling == "rounded sums":
        balance = incidence @ flow == traffic / 7 - np.diag((traffic / 7).sum(0))
    elif spelling == "by source":
        balance = incidence @ flow == np.diag(traffic.sum(1)) - traffic.T
    elif spelling == "helpers":
        used, allowed = cp.Variable(len(arcs)), cp.Variable(len(arcs))
        rows = [balance, used == load, allowed == peak * cp.hstack([left, left]), used <= allowed]
        return cp.Problem(cp.Minimize(peak), rows), cc.Binary(down, at_most=2)
    elif spelling == "undirected":
        limit = load[: len(EDGES)] + load[len(EDGES) :] <= peak * left
    return cp.Problem(cp.Minimize(peak), [balance, limit]), cc.Binary(down, at_most=2)


def test_rewarded_commodities_get_a_milp():
    """No balance has a constant, so the rewarded arc must tell where each commodity starts."""
    arcs, down = np.r_[EDGES, EDGES[:, ::-1]], cp.Parameter(len(EDGES))
    incidence, ends = np.eye(NODES)[:, arcs[:, 0]] - np.eye(NODES)[:, arcs[:, 1]], np.eye(NODES)
    flow, sent = cp.Variable((len(arcs), 2), nonneg=True), cp.Variable(2, nonneg=True)
    load = cp.sum(flow[: len(EDGES)] + flow[len(EDGES) :], 1)
    rows = [incidence @ flow[:, k] == (ends[k] - ends[4 - k]) * sent[k] for k in range(2)]
    rows.append(load <= cp.multiply(np.arange(3, 3 + len(EDGES)), 1 - down))
    question = cp.Problem(cp.Minimize(-cp.sum(sent)), rows), cc.Binary(down, at_most=2)
    assert_exact(certify_by(["milp"], *question), worst_by_brute_force(*question))


def worst_by_brute_force(problem, uncertainty):
    values = []
    for pair in combinations(np.eye(len(EDGES)), 2):
        uncertainty.parameters[0].value = sum(pair)
        values.append(problem.solve(solver="HIGHS"))
    return max(values)


def has_detours(problem, uncertainty):
    instance = read_instance(problem, uncertainty)
    d = add_dual_cuts(prepared(instance.lp, instance.region.joint, lambda: False))
    return "detour" in [step.rule for step in d.steps]


def test_a_balance_that_holds_but_for_rounding_keeps_the_detours_and_leaves_a_residual():
    problem, uncertainty = backbone("rounded sums")
    truth = worst_by_brute_force(problem, uncertainty)
    result = cc.certify(problem, uncertainty, method="rlt", products="local", proof=True)
    assert truth - 1e-7 <= result.bound <= 1.5 * truth
    assert result.basis == "numerical"
    assert "only up to rounding" in result.advice
    assert not cc.verify(result.certificate, problem, uncertainty).valid
    assert cc.verify(result.certificate, problem, uncertainty, strict=False).valid


@pytest.mark.parametrize(("big", "gap"), [(1e8 + 0.5, 1e-5), (1e10 + 0.5, 1e-3), (1e11 + 0.5, 1e-2)])
def test_a_large_supply_that_a_failure_cancels_forgives_no_imbalance(big, gap):
    down, fees, flow = cp.Parameter(), cp.Parameter(40), cp.Variable(3, nonneg=True)
    rows = [
        flow[0] + flow[1] == big * (1 - down) + 1,
        flow[0] - flow[2] == big * (1 - down),
        flow[1] + flow[2] == 1 + gap * down,
    ]
    problem = cp.Problem(cp.Minimize(flow[1] + flow[2] - 5 * down + cp.sum(fees)), rows)
    result = cc.certify(problem, cc.Binary(down) * cc.Binary(fees, at_most=10), work_limit=1)
    assert result.bound == np.inf


def test_a_certificate_cannot_shift_a_row_by_more_than_rounding():
    document = cc.certify(*backbone("rounded sums"), method="rlt", products="local").certificate.document
    (shift,) = (step for step in document["proof"]["steps"] if step["rule"] == "shift")
    row = shift["witness"][0][1]
    shift["witness"] += [[0, row, 1], [0, row, -1]]
    verdict = cc.verify(cc.Certificate(document), strict=False)
    assert not verdict.valid
    assert "residual" in verdict.reason


@pytest.mark.parametrize("spelling", ["by sink", "every balance", "by source", "undirected", "helpers"])
def test_the_rlt_of_a_backbone_is_finite_from_the_start_in_any_spelling(spelling, tmp_path):
    problem, uncertainty = backbone(spelling)
    truth = worst_by_brute_force(problem, uncertainty)
    result = cc.certify(problem, uncertainty, method="rlt", products="local")
    assert truth - 1e-7 <= result.bound <= 1.5 * truth
    result.certificate.save(tmp_path / "proof.json")
    assert '"detour"' in (tmp_path / "proof.json").read_text()
    verdict = cc.verify(tmp_path / "proof.json", problem, uncertainty)
    assert (verdict.valid, verdict.bound) == (True, near(result.bound))


def test_a_cheap_shortage_does_not_pay_for_a_dear_one():
    """Two unit demands cross one arc that fails. A detour would let the cheap commodity be short for both."""
    x, flow, short = cp.Parameter(), cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(short @ [100, 1]), [flow + short == 1, cp.sum(flow) <= 2 * (1 - x)])
    assert not has_detours(problem, cc.Binary(x))
    assert_brackets(cc.certify(problem, cc.Binary(x), method="rlt"), 101)


class Commodities:
    """An LP over the arcs ``(tail, head, capacity)``, with the witness that labels it.

    It minimises the capacity that must be bought, of which a unit costs ``prices``.
    """

    def __init__(self, arcs, demands, rooms, prices, size=1):
        nodes = range(1 + max(max(arc[:2]) for arc in arcs))
        self.balance = {
            key: 1 + len(rooms) + place
            for place, key in enumerate(
                (k, v) for k, (root, _) in enumerate(demands) for v in nodes if v != root
            )
        }
        self.flow = {
            (k, a): 1 + len(rooms) + k * len(arcs) + a for k in range(len(demands)) for a in range(len(arcs))
        }
        self.spare_column = 1 + len(rooms) + len(self.flow)
        self.spare_row = 1 + len(rooms) + len(self.balance)
        t = self.tensor = np.zeros((self.spare_row + 1, self.spare_column + 1, 1 + size))
        self.equality, self.nonneg = np.zeros(len(t), bool), np.arange(t.shape[1]) > 0
        for e, (room, price) in enumerate(zip(rooms, prices, strict=True), 1):
            t[e, 0, : np.size(room)], t[e, e, 0], t[0, e, 0] = room, price > 0, price
        for (k, a), j in self.flow.items():
            tail, head, e = arcs[a]
            t[1 + e, j, 0] = -1
            for v, sign in ((tail, -1), (head, 1)):
                if (k, v) in self.balance:
                    t[self.balance[k, v], j, 0] = sign
        for (k, v), i in self.balance.items():
            t[i, 0, 0] = -demands[k][1].get(v, 0)
        self.witness = [(e, 1) for e in range(1, len(rooms) + 1)]
        self.witness += [(i, 1, demands[k][0], v) for (k, v), i in self.balance.items()]

    def derivation(self, uncertainty):
        return derivation_of(DenseLP(self.tensor, self.equality, self.nonneg), uncertainty)


def broken(condition):
    """Commodities 0 and 1 go from node 0 to node 1, by a dear arc 0 or by the cheap arcs 1 and 2 through node 2."""
    arcs = [(0, 1, 0), (0, 2, 1), (2, 1, 2), (1, 0, 3)]
    if condition == "a capacity shared by two arcs":
        arcs[3] = (1, 3, 0)
    c = Commodities(arcs, [(0, {1: 1}), (0, {1: 1, 3: 1})], [0, 0, 0, 0], [100, 1, 1, 1])
    t, own, extra = c.tensor, c.flow[1, 1], c.spare_column
    match condition:
        case "a missing arc":
            t[:, own] = 0
        case "a cost":
            t[0, own, 0] = 50
        case "a heavier commodity":
            t[2, own, 0] = -50
        case "a loss":
            t[c.balance[1, 2], own, 0] = 0.02
        case "a limit of its own":
            t[c.spare_row, own, 0] = -1
        case "a shortage":
            t[c.balance[0, 1], extra, 0] = 1
        case "a supply":
            t[c.balance[0, 1], 0, 0] = 5
        case "a free variable in a balance":
            t[c.balance[0, 1], extra, 0], c.nonneg[extra] = -1, False
        case "a capacity in debt":
            t[1, 0, 0] = -3
        case "a flow between commodities":
            t[c.balance[0, 2], c.flow[1, 2], 0], t[c.balance[1, 2], c.flow[1, 2], 0] = -1, 0
            t[0, 1, 0], t[:, c.flow[0, 2]] = 100, 0
        case "a false label":
            c.witness = [(i, s, *label) if label != [0, 2] else (i, s, 0, 1) for i, s, *label in c.witness]
    return c


@pytest.mark.parametrize(
    "condition",
    [
        "a missing arc", "a cost", "a heavier commodity", "a loss", "a limit of its own", "a shortage", "a supply",
        "a free variable in a balance", "a capacity in debt", "a capacity shared by two arcs",
    ],
)  # fmt: skip
def test_without_a_condition_the_rule_refuses_and_its_column_would_be_wrong(condition):
    c, uncertainty = broken(condition), cc.Box(cp.Parameter(), 0, 1)
    start = c.derivation(uncertainty)
    with pytest.raises(Unproved):
        start.after("detour", c.witness)
    forced = start.rational.copy()
    forced.new_column("detour", {1: {0: 1}, c.balance[0, 1]: {0: -1}})
    with pytest.raises(AssertionError):
        assert_same_optimum(start, [start.restarted(forced)])


@pytest.mark.parametrize("condition", ["a flow between commodities", "a false label"])
def test_labels_that_do_not_fit_the_matrix_are_refused(condition):
    c = broken(condition)
    with pytest.raises(Unproved):
        c.derivation(cc.Box(cp.Parameter(), 0, 1)).after("detour", c.witness)


def test_with_every_condition_the_rule_applies():
    c = broken("none")
    start = c.derivation(cc.Box(cp.Parameter(), 0, 1))
    detoured = start.after("detour", c.witness)
    assert len(detoured.rational.columns) == len(start.rational.columns) + 2
    assert_same_optimum(start, [detoured])


def random_commodities(rng, size):
    """A ring with chords and a spur, failures that cut it or add capacity, wide data, and now and then an oddity."""
    count, is_undirected = int(rng.integers(3, 5)), rng.random() < 0.4
    edges = [(v, (v + 1) % count) for v in range(count)] + [(0, 2), (1, count)][: rng.integers(3)]
    arcs = [
        (*edge[::way], e if is_undirected else 2 * e + (way < 0))
        for e, edge in enumerate(edges)
        for way in (1, -1)
    ]
    rooms = np.zeros((1 + arcs[-1][2], 1 + size))
    rooms[:, 0] = 10.0 ** rng.integers(0, 5, len(rooms))
    rooms[np.arange(len(rooms)), 1 + rng.integers(size, size=len(rooms))] = rooms[:, 0] * rng.choice(
        [-1, -1, 1], len(rooms)
    )
    demands = [
        (int(root), dict(enumerate(rng.choice([0, 1, 7, 3e3], 5)))) for root in rng.integers(count, size=3)
    ]
    c = Commodities(arcs, demands, rooms, rng.choice([0, 0.01, 1, 1e3], len(rooms)), size)
    balances = list(c.balance.values())
    if rng.random() < 0.3:
        c.tensor[rng.integers(len(c.tensor)), rng.integers(c.tensor.shape[1]), 0] = rng.choice([-2, 0, 1])
    c.equality[balances] = rng.random() < 0.5
    c.tensor[1:] *= rng.choice([1, 1, 2, 0.25], (len(c.tensor) - 1, 1, 1))
    return c


@pytest.mark.slow
def test_the_rule_keeps_the_optimum_of_random_networks():
    applied = []

    @for_seeds(60)
    def check(seed):
        start = random_commodities(np.random.default_rng(seed), 3).derivation(
            cc.Binary(cp.Parameter(3), at_most=2)
        )
        d = add_dual_cuts(relax_equalities(to_standard_form(start)))
        applied.extend(step.rule for step in d.steps)
        assert_same_optimum(start, [d])

    check()
    assert applied.count("detour") >= 25
