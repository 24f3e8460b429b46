"""The branch and bound on the single-level MILP, connected cuts, and the guard on a MILP solver's word."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from math import inf

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.api.instance import read_instance
from cvxcert.duality.presolve.dual_cuts import prepared
from cvxcert.duality.presolve.integrality import value_step
from cvxcert.engine import subtrees
from cvxcert.search.context import only
from tests.support.oracle import assert_exact, near
from tests.support.random_cases import for_seeds
from tests.support.routes import as_if_large, certify_by, ran


def sourcing():
    """Customer 2 loses its free supplier and pays 377, plus 3 fees, beside penalties of 2e5 on 1e4 units."""
    demand, penalty = np.array([10593, 10957, 377, 27]), np.array([61000, 97000, 226000, 13000])
    cost = np.array([[0, 0], [0, 0.01], [0, 1], [0, 0.03]])
    capacity = np.array([[31779, 21186], [32871, 13148.4], [754, 1131], [32.4, 32.4]])
    failed, fee = cp.Parameter((4, 2)), cp.Parameter(20)
    ship, short = cp.Variable((4, 2), nonneg=True), cp.Variable(4, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(cost, ship)) + penalty @ short + cp.sum(fee)),
        [ship <= cp.multiply(capacity, 1 - failed), cp.sum(ship, axis=1) + short == demand],
    )
    return problem, cc.Binary(failed, at_most=1) * cc.Binary(fee, at_most=3)


def test_small_costs_beside_large_penalties():
    assert_exact(cc.certify(*sourcing()), 380)
    assert_exact(certify_by(["cut tree", "dual tree"], *sourcing()), 380)
    assert cc.certify(*sourcing(), threshold=200).holds is False
    assert len(list(cc.violations(*sourcing(), 200))) == 1 + 20 + 190 + 1140


def test_a_milp_solver_is_not_asked_where_the_prices_range_up_to_the_penalties():
    problem, failures = sourcing()
    ship = next(variable for variable in problem.variables() if variable.ndim == 2)
    weighed = (
        cp.sum(cp.multiply(np.arange(1, 9).reshape(4, 2), ship)) <= 1e6
    )  # never binds, but is no network
    problem = cp.Problem(problem.objective, [*problem.constraints, weighed])
    with only("milp"):
        assert not ran(cc.certify(problem, failures), "milp")
    assert_exact(certify_by(["dual tree"], problem, failures), 380)


def two_customers(spare):
    """Each has a link of 6 that can fail, a safe one of ``spare``, and needs 6. The flow is not rewarded."""
    failed, ship, safe = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    short = cp.Variable(2, nonneg=True)
    rows = [ship <= 6 * (1 - failed), safe <= spare, ship + safe + short == 6]
    return cp.Problem(cp.Minimize(cp.sum(short)), rows), cc.Binary(failed, at_most=2)


def test_connected_cuts_show_that_nothing_is_lost():
    result = certify_by(["connected cuts"], *two_customers(6))
    assert_exact(result, 0)


def test_losses_that_no_link_joins_add_up_past_a_threshold():
    with only("connected cuts"):
        assert cc.certify(*two_customers(0), threshold=10).holds is not True
    with as_if_large():
        assert cc.certify(*two_customers(0), threshold=10).holds is False


def random_network(rng):
    """Two limited suppliers and five other nodes, with arcs in any direction, and maybe an island."""
    arcs = [
        (a, b) for a in range(7) for b in range(2, 7) if a != b and rng.random() < (0.75 if a < 2 else 0.3)
    ]
    incidence = np.zeros((7, len(arcs)))
    for k, (tail, head) in enumerate(arcs):
        incidence[[tail, head], k] = -1, 1
    demand = rng.integers(0, 4, 5) * incidence[2:].any(axis=1)
    return incidence, rng.integers(1, 12, len(arcs)), demand, rng.integers(5, 30, 2)


@pytest.mark.parametrize("metric", ["lost demand", "utilization"])
def test_networks_against_every_cut(metric):
    """By the max-flow min-cut theorem, the worst case is the best of all node sets, less their largest arcs."""
    routes = []

    @for_seeds(25)
    def check(seed):
        rng = np.random.default_rng(seed)
        incidence, capacity, demand, supply = random_network(rng)
        k, need = int(rng.integers(0, 3)), np.r_[-supply, demand]
        failed, flow = cp.Parameter(len(capacity)), cp.Variable(len(capacity), nonneg=True)
        short, load, left = (
            cp.Variable(7, nonneg=True),
            cp.Variable(nonneg=True),
            cp.multiply(capacity, 1 - failed),
        )
        sides = [np.array([bits >> v & 1 for v in range(7)]) for bits in range(128)]
        cuts = [(side @ need, np.sort(capacity[side @ incidence > 0])[::-1][k:].sum()) for side in sides]
        if metric == "lost demand":
            problem = cp.Problem(cp.Minimize(cp.sum(short)), [incidence @ flow + short >= need, flow <= left])
            truth, methods = max(wanted - room for wanted, room in cuts), ["cut tree", "connected cuts"]
        else:
            problem = cp.Problem(cp.Minimize(load), [incidence @ flow >= need, flow <= load * left])
            ratios = [wanted / room if room else inf for wanted, room in cuts if wanted > 0]
            truth, methods = max(ratios, default=0), ["network levels"]
        with only(*methods):
            result = cc.certify(problem, cc.Binary(failed, at_most=k))
        assert_exact(result, truth)
        routes.append(ran(result, *methods))

    check()
    assert sum(routes) >= 10


def test_subtrees_go_to_an_executor(monkeypatch):
    monkeypatch.setattr(subtrees, "ALONE_WORK", 0)

    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    model = sc.lost_demand(sc.Network.random("T5", seed=1))
    failures = model.link_failures(exactly=(5, 6, 5))
    with Counting(2) as executor:
        shared = certify_by(["cut tree"], model.problem, failures, executor=executor)
    assert executor.tasks > 0 and shared.status == "exact"
    assert shared.bound == near(certify_by(["milp"], model.problem, failures).bound)


@for_seeds(15)
def test_a_milp_bound_is_rounded_only_to_values_that_a_network_can_take(seed):
    """Two delayed arcs on parallel two-arc paths. Halves in the data halve the step, and a gain removes it."""
    rng = np.random.default_rng(seed)
    unit, gain = rng.choice([1, 0.5, 3]), rng.choice([1, 1, 0.75])
    length, extra = unit * rng.integers(1, 9, (2, 3, 2))
    hit, path = cp.Parameter((3, 2)), cp.Variable((3, 2), nonneg=True)
    cost = cp.sum(cp.multiply(length + cp.multiply(extra, hit), path))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(path[:, 1]) == 1, gain * path[:, 0] == path[:, 1]])
    hits = [np.isin(np.arange(6), pair).reshape(3, 2) for pair in combinations(range(6), 2)]
    truth = max(((length + extra * z) @ [1 / gain, 1]).min() for z in hits)
    instance = read_instance(problem, failures := cc.Binary(hit, at_most=2))
    step = value_step(prepared(instance.lp, instance.region.joint, lambda: False))
    assert (step > 0 and truth % step == 0) if gain == 1 else step == 0
    assert_exact(certify_by(["milp"], problem, failures), truth)
