"""No false answer on data as wide as users write it, against brute force in rational arithmetic."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import cvxcert as cc
from benchmarks import soundness
from benchmarks.oracles.exact_lp import ExactLP
from benchmarks.oracles.wide_cases import ALL_FAMILIES, FAMILIES, wide_case
from tests.support.oracle import minimum, near
from tests.support.random_cases import for_seeds
from tests.support.routes import as_if_large


@for_seeds(40)
def test_the_oracle_agrees_with_scipy_on_small_integers(seed):
    rng = np.random.default_rng(seed)
    tensor = rng.integers(-3, 4, (5, 6, 3)) * (rng.random((5, 6, 3)) < [0.8, 0.3, 0.1])
    tensor[1:, 1:, 1:] *= seed % 2  # with a fixed matrix, each solve starts from the last basis
    equality, nonneg = np.arange(5) == 4, np.arange(6) != 5
    rows = [{(j, k): int(c) for (j, k), c in np.ndenumerate(row) if c} for row in tensor]
    exact = ExactLP(rows[0], rows[1:4], rows[4:], free=[5])
    for x in rng.integers(-2, 3, (4, 2)).tolist():
        assert float(exact.value(x)) == near(minimum(tensor @ [1.0, *x], equality, nonneg), 1e-9)


def test_the_oracle_sees_what_floats_cannot():
    assert ExactLP({(1, 0): 10**30}, [{(1, 0): 1, (0, 0): -Fraction(1, 10**30)}]).value() == 1


def test_the_check_fails_on_each_false_claim():
    case = wide_case(0, ["sourcing"])
    result = cc.certify(case.problem, case.uncertainty, method="enumerate")
    best = {"scenario": case.scenarios[case.values.argmin()], "attained": case.values.min()}
    for name, changes in {
        "bound": {"bound": 0.9999 * case.worst},
        "attained": {"attained": 1.0001 * case.worst},
        "exact": best,
        "holds": {"holds": True, "threshold": case.threshold},
    }.items():
        with pytest.raises(AssertionError, match=f"false {name}"):
            case.check(replace(result, **changes))


@pytest.mark.parametrize("family", FAMILIES)
@for_seeds(4)
def test_evaluate_and_enumerate(family, seed):
    case = wide_case(seed, [family])
    case.check_values(cc.evaluate(case.problem, case.scenarios))
    if case.is_complete:
        result = cc.certify(case.problem, case.uncertainty, method="enumerate")
        case.check(result)
        assert result.status == "infeasible" or (result.status, result.method) == ("exact", "enumerate")


@pytest.mark.parametrize("family", FAMILIES)
@for_seeds(3)
def test_rlt(family, seed):
    case = wide_case(seed, [family])
    with as_if_large():
        result = cc.certify(case.problem, case.uncertainty, method="rlt")
    case.check(result)
    assert result.method == "rlt"
    assert result.status == "infeasible" or any(
        step.step.startswith(("RLT", "no recourse")) for step in result.history
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "families"),
    [
        ("dual-tree", ["sourcing", "lost_demand", "network_with_costs", "profit", "demand_budget"]),
        ("connected-cuts", ["utilization"]),
        ("level-tree", ["dc_grid", "big_m_pairs", "big_m_switches"]),
        ("milp", ["lost_demand", "demand_box", "bill_of_materials"]),
        ("violations", ["sourcing", "utilization", "failures_that_help"]),
    ],
)
def test_an_exact_route(route, families):
    outcomes = []

    @for_seeds(12)
    def check(seed):
        outcomes.append(soundness.ROUTES[route](wide_case(seed, families)))

    check()
    assert any(outcome and outcome["closed"] for outcome in outcomes), "the route closed no model"


@pytest.mark.parametrize("family", [name for name in ALL_FAMILIES if name not in FAMILIES])
def test_the_default_on_extreme_data(family):
    assert soundness.ROUTES["default"](wide_case(1, [family]))["closed"]


@pytest.mark.parametrize(
    ("route", "family"),
    [
        ("dual-splitting", "uncertain_yields"),
        ("period-rlt", "periods"),
        ("point-by-point", "listed_yields"),
        ("connected-cuts", "utilization"),
    ],
)
def test_the_long_run_reaches_a_route_that_few_models_take(route, family):
    assert any(soundness.ROUTES[route](wide_case(seed, [family])) is not None for seed in range(8))


def test_the_check_follows_the_scale_of_the_objective():
    case = wide_case(0, ["sourcing"])
    case = case.respelt(case.cost_times(1e-30))
    case.check_values(case.values)
    with pytest.raises(AssertionError, match="false value"):
        case.check_values(1.00001 * case.values)


def test_a_warm_solve_that_reports_no_violation_is_still_checked_on_a_wide_matrix():
    case = wide_case(14205, ["bill_of_materials"])
    result = cc.certify(case.problem, case.uncertainty, method="enumerate")
    case.check(result)
    assert result.status == "exact"


def test_the_long_run_counts_and_names_a_false_answer(capsys, monkeypatch):
    arguments = ["--models", "2", "--seed", "5", "--routes", "evaluate"]
    assert soundness.main(arguments) == 0
    assert "| evaluate | 2 | 2 | 0 | 0 | 0 |" in capsys.readouterr().out
    monkeypatch.setattr(cc, "evaluate", lambda _, scenarios: [-1.0 for _ in scenarios])
    assert soundness.main(arguments) == 1
    assert "false: evaluate, seed 6" in capsys.readouterr().out
