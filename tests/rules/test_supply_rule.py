"""The supply rule: node prices bounded by one route, and feasibility without a solver."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.checker.rules import Step
from cvxcert.duality.presolve.dual_cuts import (
    add_dual_cuts,
    add_network_dual_bounds,
    lacks_only_feasibility,
    prepared,
    relax_equalities,
)
from cvxcert.duality.presolve.standard_form import to_standard_form
from tests.support.derivations import assert_same_optimum, derivation_of
from tests.support.oracle import DenseLP, assert_exact, near
from tests.support.random_cases import for_seeds
from tests.support.routes import as_if_large

FARES = np.array([[3.0, 70, 20], [41, 5, 30], [15, 60, 8]])


def presolved(problem, uncertainty):
    instance = read_instance(problem, uncertainty)
    return prepared(instance.lp, instance.region.joint, lambda: False)


def rules_of(d):
    return [step.rule for step in d.steps]


def price_bounds(d):
    return [item[3] for step in d.steps if step.rule == "supply" for item in step.witness if len(item) > 3]


def transport(sizes, spelling="plain"):
    """Demands of 10, of which one may rise by 6."""
    demand, ship = cp.Parameter(3), cp.Variable((3, 3), nonneg=True)
    sent, received, made = cp.sum(ship, 1), cp.sum(ship, 0), cp.Variable(3, nonneg=True)
    rows = {
        "plain": [sent <= sizes, received >= demand],
        "equalities": [sent == made, made <= sizes, demand == received],
        "slacks": [sent + made == sizes, received == demand],
        "big-M": [sent <= sizes, received >= demand, ship <= 1e6],
    }[spelling]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(FARES, ship))), rows)
    return problem, cc.Budget(demand, 10, 6, 1, direction="up")


def worst_by_brute_force(problem, uncertainty):
    values = []
    for rise in np.eye(3):
        uncertainty.parameters[0].value = 10 + 6 * rise
        values.append(problem.solve(solver="HIGHS"))
    return max(values)


@pytest.mark.parametrize("spelling", ["plain", "equalities", "slacks", "big-M"])
def test_a_price_is_bounded_by_the_dearest_fare_in_any_spelling(spelling):
    d = presolved(*transport(np.full(3, 12.0), spelling))
    assert not lacks_only_feasibility(d)
    assert sorted(price_bounds(add_network_dual_bounds(d))) == sorted(FARES.max(axis=0))


@pytest.mark.parametrize(("size", "rank"), [(18.0, 1), (36.0, 0)])
def test_only_the_nearest_suppliers_that_cover_the_demand_count(size, rank):
    d = add_network_dual_bounds(presolved(*transport(np.full(3, size))))
    assert price_bounds(d) == list(np.sort(FARES, axis=0)[rank])


def test_a_supply_short_by_rounding_gets_its_bounds_once_feasibility_is_known():
    d = presolved(*transport(np.array([12, 12, 12 - 1e-11])))
    assert lacks_only_feasibility(d)
    assert add_network_dual_bounds(d) is d
    bounded = add_network_dual_bounds(d.known_feasible(Step("feasible", ())))
    assert price_bounds(bounded) == list(FARES.max(axis=0))


def test_feasibility_that_rests_on_another_source_does_not_show_that_supply_covers():
    x, ship, buy = cp.Parameter(), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    rows = [cp.sum(ship) <= 1, ship[0] + buy >= 2 + x]
    d = presolved(cp.Problem(cp.Minimize(cp.sum(ship) + 9 * buy), rows), cc.Binary(x))
    assert price_bounds(add_network_dual_bounds(d.known_feasible(Step("feasible", ())))) == []


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 2, 3], [3, 1, 2, 0]])
def test_a_shortest_path_is_known_to_be_feasible(order):
    hit, path = cp.Parameter(4), cp.Variable(4, nonneg=True)
    incidence = np.array([[1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, -1]])
    balance = incidence[order] @ path == np.array([1, 0, 0, -1])[order]
    problem = cp.Problem(cp.Minimize((np.arange(1, 5) + 10 * hit) @ path), [balance])
    d = presolved(problem, cc.Binary(hit, at_most=2))
    assert not lacks_only_feasibility(d)
    assert price_bounds(add_network_dual_bounds(d)) == [24]


def test_shedding_and_spilling_bound_the_prices_of_power():
    wind, angle, output = cp.Parameter(3), cp.Variable(3), cp.Variable(3, bounds=[1, 5])
    shed, spill = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    lines = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
    flow = np.diag([1.1, 2.3, 0.7]) @ lines @ angle
    rows = [output + wind + shed - spill - 6 == lines.T @ flow, flow <= 2, flow >= -2, angle[0] == 0]
    problem = cp.Problem(cp.Minimize(7 * cp.sum(output) + 1000 * cp.sum(shed)), rows)
    d = presolved(problem, cc.Box(wind, 0, 3))
    t = d.dual.bilinear.tensor
    prices = np.unique(t.column[t.is_bilinear])
    assert (list(d.dual.lower[prices]), list(d.dual.upper[prices])) == ([0] * 3, [1000] * 3)


@pytest.mark.parametrize("spelling", ["plain", "equalities"])
def test_the_worst_case_and_its_certificate(spelling, tmp_path):
    problem, uncertainty = transport(np.array([14.0, 11, 12]), spelling)
    truth = worst_by_brute_force(problem, uncertainty)
    with as_if_large():
        assert_exact(cc.certify(problem, uncertainty, method="exact"), truth)
        certificate = cc.certify(problem, uncertainty, method="rlt").certificate
    verdict = cc.verify(certificate)
    certificate.save(tmp_path / "proof.json")
    assert '"supply"' in (tmp_path / "proof.json").read_text()
    assert (verdict.valid, verdict.bound) == (True, near(truth))


def random_network(rng, size, is_closed):
    """Suppliers that can fail, depots and customers, with islands, limits and data of any size."""
    count, unit = int(rng.integers(3, 7)), 10.0 ** rng.integers(-2, 7)
    arcs = [(0, v) for v in range(1, count)]
    arcs += [tuple(rng.choice(count + 2, 2, replace=False)) for _ in range(rng.integers(2, 9))]
    arcs += [(v, 0) for v in range(1, count) if is_closed]
    count += 2  # the last two may be cut off
    tensor = np.zeros((1 + count + len(arcs), 1 + len(arcs), 1 + size))
    for j, (tail, head) in enumerate(arcs, 1):
        tensor[1 + tail, j, 0], tensor[1 + head, j, 0] = -1, 1
        tensor[0, j, 0] = rng.choice([0, 0.01, 1, 7, 1e4][is_closed:])
        tensor[0, j, 1 + rng.integers(size)] = tensor[0, j, 0] * rng.choice([0, 0, 2, -1])
        if tail and head and rng.random() < 0.4:
            room = unit * rng.choice([1, 3, 1000])
            tensor[count + j, j, 0] = -1
            tensor[count + j, 0, [0, 1 + rng.integers(size)]] = room, -room * rng.choice([0, 1])
    for v in range(1, count):  # a demand may rise, fall or turn into a supply
        need = unit * rng.choice([0, 1, 4, -3]) * (v < count - 2 or rng.random() < 0.2)
        tensor[1 + v, 0, [0, 1 + rng.integers(size)]] = -need, need * rng.choice([0, -1, 1, 2])
    tensor[2, 0] = 0
    tensor[2, 0, 0] = -2 * unit
    if is_closed:
        tensor[1, 0] = -tensor[2 : count + 1, 0].sum(axis=0)
    else:
        tensor[1, 0, [0, 1]] = unit * rng.choice([4, 20, 60, 60]) * np.array([1, rng.choice([0, -0.5])])
    tensor[1 : count + 1] = tensor[1 + rng.permutation(count)]
    tensor[1:] *= rng.choice([1, 1, 2, 0.25], (len(tensor) - 1, 1, 1))
    equality = (np.arange(len(tensor)) > 0) & (np.arange(len(tensor)) <= count) & is_closed
    return DenseLP(tensor, equality, np.arange(1 + len(arcs)) > 0)


@pytest.mark.slow
@pytest.mark.parametrize(("is_closed", "rule"), [(False, "supply"), (True, "close")])
def test_the_rule_keeps_the_optimum_of_random_networks(is_closed, rule):
    applied = []

    @for_seeds(60)
    def check(seed):
        rng, p = np.random.default_rng(seed), cp.Parameter(3)
        uncertainty = cc.Binary(p, at_most=2) if seed % 2 else cc.Budget(p, 0, 1, 1.5, direction="up")
        start = derivation_of(random_network(rng, 3, is_closed), uncertainty)
        d = add_dual_cuts(relax_equalities(to_standard_form(start)))
        applied.extend(rules_of(d))
        if "supply" in rules_of(d):
            assert_same_optimum(start, [d])

    check()
    assert applied.count(rule) >= (8 if is_closed else 30)
