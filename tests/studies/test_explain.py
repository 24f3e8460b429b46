"""``explain`` against SciPy and CVXPY, and the refusals that point to a study."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.models import linear, shortage
from tests.support.oracle import near
from tests.support.random_cases import for_seeds
from tests.support.random_lps import random_lp


@for_seeds(15)
def test_each_change_is_put_back_alone(seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(4, name="p")
    lp, sign, (given, usual) = random_lp(rng, 4, False), rng.choice([1, -1]), rng.choice([0, 0.5, 1], (2, 4))
    why = cc.explain(lp.problem(p, sign), {"p": given}, {p: usual}, names={p: range(4)})
    assert [why.value, why.nominal_value] == near([sign * lp.value(given), sign * lp.value(usual)])
    assert sorted(why.changes["entry"]) == list(np.flatnonzero(given != usual))
    for k, nominal, value, without in why.changes.itertuples(index=False):
        truth = sign * lp.value(np.where(np.arange(4) == k, usual, given))
        assert (nominal, value, without) == (usual[k], given[k], near(truth))
    assert (sign * why.changes["without"]).is_monotonic_increasing
    assert bool(why.conflict) == bool(why.conflict_rows) == (sign * why.value == np.inf)
    assert (why.duals is None) == (why.solution is None) == np.isinf(why.value)


def test_prices_have_the_users_names():
    need, ship = cp.Parameter((2, 2), value=np.ones((2, 2))), cp.Variable((2, 2), nonneg=True)
    own, more = cp.Variable(2, bounds=[0, [1, 9]], name="own"), cp.Variable()
    demand, size = (ship >= need).set_label("demand"), cp.abs(more - 5) <= 2
    supply = cp.sum(ship) <= cp.sum(own) + more
    problem = cp.Problem(cp.Minimize(own @ [1, 2] + 7 * more + ship[0, 1]), [demand, supply, size])
    names = {demand: [["a", "b"], ["c", "d"]], own: ["near", "far"], need: np.array([["A", "B"], ["C", "D"]])}
    with ThreadPoolExecutor(1) as executor:
        why = cc.explain(problem, {need: [[1, 4], [1, 1]]}, names=names, executor=executor)
    assert why.changes.to_numpy().tolist() == [["B", 1, 4, 23]] and (why.value, why.solution[more]) == (32, 3)
    assert {(c, entry): price for c, entry, price in why.binding.to_numpy()} == near(
        {("demand", entry): 2 + (entry == "b") for entry in "abcd"}
        | {("constraints[1]",) * 2: 2, ("constraints[2]",) * 2: 5, ("own.upper", "near"): 1}
    )
    assert why.binding["price"].is_monotonic_decreasing and why.duals[supply] == near(2)


def test_an_infeasible_scenario_gets_its_conflict():
    m = shortage()
    names = {m.limit: ["<i>air", "rail", "sea"], m.failed: ["x", "y", "z"]}
    why = cc.explain(m.problem, {m.failed: [1, 0, 1]}, fixed={m.short: 0}, names=names)
    assert (
        why.conflict == (m.limit, m.balance)
        and why.binding.empty
        and list(why.changes["without"]) == [0, np.inf]
    )
    assert why.conflict_rows == (*(f"constraints[0]: {name}" for name in names[m.limit]), "constraints[1]")
    assert "is infeasible" in str(why) and "&lt;i&gt;air" in why._repr_html_()


def test_mirrored_entries_go_back_together():
    p = cp.Parameter((2, 2), symmetric=True)
    assert list(cc.explain(linear(p, [[1, 2], [4, 8]]), {p: [[0, 1], [1, 1]]}).changes["without"]) == [
        6,
        8,
        8,
    ]


def test_bad_input_is_refused_by_its_cause():
    m = shortage()
    for words, scenario, options in [
        ("needs one in nominal=", {m.failed: [0, 0.5, 0]}, {}),
        ("must map Parameters", [0, 1, 0], {}),
        ("must map Parameters", {m.failed: 1}, {"nominal": np.zeros(3)}),
        ("has the shape", {m.failed: [0, 1]}, {}),
        ("length 4", {m.failed: 1}, {"names": {m.limit: list("abcd")}}),
        ("no Parameter, Variable or constraint here", {m.failed: 1}, {"names": {m.ship >= 0: list("abc")}}),
    ]:
        with pytest.raises(cc.UsageError, match=words):
            cc.explain(m.problem, scenario, **options)


def test_a_set_that_a_variable_scales_points_to_margin():
    p, size, free = cp.Parameter(2), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(size), [cp.sum(p) + size <= 3])
    for build in (
        lambda: cc.Box(p, 1 - size, 1 + size),
        lambda: cc.Budget(p, 1, 1, size),
        lambda: cc.Ellipsoid(p, 1, 1, size),
        lambda: cc.Binary(p, at_most=size),
        lambda: cc.Binary(p, [cp.sum(p) <= size]),
        lambda: cc.Polyhedron(p, [cp.abs(p) <= size]),
        lambda: cc.Polyhedron(p, [cp.abs(p) <= free]),
    ):
        with pytest.raises(cc.SetError, match=r"cvxcert\.margin"):
            cc.design(problem, build(), [size])


def test_a_product_of_parameters_shows_the_way_for_regret():
    cost, best, x = cp.Parameter(2), cp.Parameter(2), cp.Variable(2, boolean=True)
    with pytest.raises(cc.ModelError, match=r"regret.*dual.*whole vertices"):
        cc.design(cp.Problem(cp.Minimize(cost @ x - cost @ best)), cc.Box(cost, 1, 2) * cc.Binary(best), [x])
