"""The generic baselines agree with CVXPY on every scenario, and the wide benchmark reports them honestly."""

import math
from dataclasses import replace
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks import wide, wide_cases
from benchmarks.harness import machine, run
from benchmarks.harness.measurement import Measurement, timed
from benchmarks.harness.profile import performance_ratios, shifted_geometric_mean
from benchmarks.textbook import generic
from benchmarks.textbook.generic_model import read
from benchmarks.textbook.generic_sets import binaries_of

CORNERS = np.array(list(product([0, 1], repeat=3)))
HALVES = np.array(list(product([-1, -0.5, 0, 0.5, 1], repeat=3)))
SETS = {
    "at most": (partial(cc.Binary, at_most=2), CORNERS[:-1]),
    "exactly": (partial(cc.Binary, exactly=1, among=[0, 2]), [[1, 0, 0], [0, 0, 1]]),
    "weighted": (lambda p: cc.Binary(p, [np.array([1, 2, 3]) @ p <= 3]), CORNERS[CORNERS @ [1, 2, 3] <= 3]),
    "groups": (
        partial(cc.Groups, groups={"a": [0, 1], "b": [1, 2]}, at_most=1),
        [[0, 0, 0], [1, 1, 0], [0, 1, 1]],
    ),
    "box": (partial(cc.Box, lower=0, upper=[1, 0, 1]), CORNERS[CORNERS[:, 1] == 0]),
    "budget": (
        partial(cc.Budget, nominal=0, deviation=1, budget=1.5),
        HALVES[((abs(HALVES) == 1).sum(axis=1) <= 1) & ((abs(HALVES) == 0.5).sum(axis=1) <= 1)],
    ),
    "list": (partial(cc.Scenarios, points=[[1, 0, 0.5], [0, 1, 0]]), [[1, 0, 0.5], [0, 1, 0]]),
}


def _shop(p):
    """Every price lies between 0 and 9."""
    made, short = cp.Variable(3, bounds=[0, 6]), cp.Variable(3, nonneg=True)
    rows = [made + short >= 4 + cp.multiply([3, 5, 2], p) - 2 * p[0], cp.sum(made) <= 11]
    return cp.Problem(cp.Maximize(7 - [1, 2, 3] @ made - [9, 5, 7] @ short + p[1]), rows)


def _worst(problem, p, points):
    values = []
    for point in points:
        p.value = np.array(point, float)
        values.append(problem.solve("HIGHS"))
    return min(values)


@pytest.mark.parametrize("kind", SETS)
def test_the_binaries_are_the_sets_points_and_both_methods_find_the_worst(kind):
    p, (make, points) = cp.Parameter(3), SETS[kind]
    binaries = binaries_of(make(p))
    assert {tuple(binaries.base + binaries.moves @ z) for z in binaries.points()} == set(map(tuple, points))
    truth = _worst(problem := _shop(p), p, points)
    for method in generic.FOR_WORST_CASES.values():
        assert generic.measured(method, lambda: (problem, make(p)), 60).is_exactly(truth)


def test_uncertain_costs_are_proved_over_binaries_and_not_over_a_box():
    p, share = cp.Parameter(3), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize((np.array([1, 2, 4]) + 5 * p) @ share), [cp.sum(share) == 1])
    for method in generic.FOR_WORST_CASES.values():
        assert generic.measured(method, lambda: (problem, cc.Binary(p, at_most=1)), 60).is_exactly(2)
        inside = generic.measured(method, lambda: (problem, cc.Budget(p, 0, 1, 1, "up")), 60)
        assert (inside.attained, inside.bound) == (2, math.inf)  # the truth is 4, at no vertex


def test_a_guessed_range_proves_nothing():
    family = wide_cases.FAMILIES["commodities"]
    found = generic.measured(generic.milp, partial(family.for_textbook, family.small), 60)
    assert (found.attained, found.bound, found.note) == (pytest.approx(67), -math.inf, "guesses 67")
    assert generic.best_of({"milp": found, "loop": Measurement(67, 67, seconds=99)}).note == "loop"


@pytest.mark.parametrize("short_list", [0, 600])
def test_designs_with_protection_meet_brute_force(short_list):
    p, safe = cp.Parameter(3), cp.Variable(3, boolean=True)
    short = cp.Variable(3, nonneg=True)
    loss, price = np.array([8, 5, 3]), np.array([2, 4, 6])
    problem = cp.Problem(cp.Minimize(cp.sum(short) + price @ safe), [short >= cp.multiply(loss, p)])
    truth = min(price @ x + np.sort(loss * (1 - x))[1:].sum() for x in CORNERS)
    model = read(problem, cc.Binary(p, [p <= 1 - safe], at_most=2), [safe])
    for found in (generic.extensive(model, 60), generic.ccg(model, 60, short_list)):
        assert (found.lower, found.upper, found.is_guess) == (
            pytest.approx(truth),
            pytest.approx(truth),
            False,
        )


@pytest.mark.parametrize("name", wide_cases.FAMILIES)
def test_each_small_value_is_found_by_its_source_and_by_another_method(name):
    family = wide_cases.FAMILIES[name]
    model = read(*family.for_textbook(family.small))
    other = generic.extensive if name in wide_cases.DESIGNS else generic.loop
    if name == "fortification":  # whose extensive form is slow
        other = partial(generic.ccg, short_list=0)
    value = model.sign * family.small.value
    found = family.source(read(*family.for_source(family.small)), 60)
    assert (found.lower, found.upper, found.is_guess) == (pytest.approx(value), pytest.approx(value), False)
    assert other is family.source or other(model, 60).lower == pytest.approx(value)


def test_a_binary_that_is_nearly_zero_does_not_spoil_a_design():
    model = read(*wide_cases.FAMILIES["relief"].model(2, 3, 3))
    assert generic.ccg(model, 60).upper == pytest.approx(generic.extensive(model, 60).lower)


def test_the_summaries():
    assert shifted_geometric_mean([1, 7]) == pytest.approx(3)
    ratios = performance_ratios({"a": [1, 6, math.inf], "b": [math.inf, 2, math.inf]})
    assert {name: list(found) for name, found in ratios.items()} == {"a": [1, 3], "b": [1]}


def test_a_run_reports_keeps_its_baselines_and_fails_on_a_wrong_value(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(run, "isolated", timed)
    family = wide_cases.FAMILIES["appointments"]
    problem, minutes = family.model(3, 3)
    corners = minutes.nominal + (2 * CORNERS - 1) * minutes.deviation
    truth = -_worst(cp.Problem(-problem.objective, problem.constraints), minutes.p, corners)
    monkeypatch.setitem(wide.FAMILIES, "appointments", replace(family, small=wide_cases.Size((3, 3), truth)))
    arguments = ["appointments", "--size", "small", "--results", str(tmp_path)]
    assert wide.main(arguments) == 0
    assert "| textbook's best | 1 of 1 |" in capsys.readouterr().out
    assert (tmp_path / "profile_worst_cases.png").exists()

    monkeypatch.setattr(machine, "code", lambda: "another cvxcert")
    monkeypatch.setitem(wide.FAMILIES, "appointments", replace(family, small=wide_cases.Size((3, 3), 1.0)))
    assert wide.main(arguments) == 1
    assert "Resumed: 2 of 3" in capsys.readouterr().out


def test_a_family_that_is_kept_aside_does_not_run_by_accident(capsys):
    with pytest.raises(SystemExit):
        wide.main(["matching"])
    assert "only with --aside" in capsys.readouterr().err
