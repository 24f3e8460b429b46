"""``rank`` against brute force."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine.scheduler import leaving_out
from cvxcert.questions.studies.ranking import ComponentBounds
from tests.support.models import linear, shortage
from tests.support.random_cases import binary, exactly, for_seeds, knapsack, random_case


def same(found, wanted):
    return np.allclose(found, wanted, rtol=1e-5, atol=1e-5, equal_nan=True)


def check_against_every_scenario(case, ranking):
    names = [f"{f.parameter.name()}[{k}]" for f in case.factors for k in range(f.parameter.size)]
    for name, row in ranking.frame.iterrows():
        k = names.index(name)
        worst = [max(case.values[case.points[:, k] == v], default=np.nan) for v in (1, 0)]
        truth = case.sign * np.array([case.lp.value(np.eye(len(names))[k]), *worst])
        assert row.exact and same([row.alone, row.worst_with, row.worst_without], truth), (name, truth)
        assert same(ranking.bounds.loc[name], truth[1:])
    assert not case.points[:, [name not in ranking.frame.index for name in names]].any()
    keys = [
        tuple(np.nan_to_num(-case.sign * row, nan=np.inf)) for row in ranking.frame[["worst_with"]].to_numpy()
    ]
    assert keys == sorted(keys) and same([ranking.lower, ranking.upper], case.sign * case.values.max())


@for_seeds(12)
def test_a_ranking_is_that_of_brute_force(seed):
    case = random_case(seed, (binary, exactly, knapsack))
    check_against_every_scenario(case, cc.rank(case.problem, case.uncertainty))


@pytest.mark.parametrize("left_out, ran", [("_scan", "_settle"), ("_searches", "_scan")])
@pytest.mark.parametrize("sign", [1, -1])
def test_either_task_alone_settles_a_ranking_in_which_failures_help(left_out, ran, sign, monkeypatch):
    rng, calls, method = np.random.default_rng(sign + 1), [], getattr(ComponentBounds, ran)
    monkeypatch.setattr(ComponentBounds, left_out, lambda self: (yield from ()))
    monkeypatch.setattr(ComponentBounds, ran, lambda *given: calls.append(1) or method(*given))
    out, y, pieces = cp.Parameter(8), cp.Variable(), rng.integers(-9, 10, (5, 8))
    rows = [y >= pieces @ out, out[0] + out[1] + out[2] <= 2 + 0 * y]  # the three together are infeasible
    problem = cp.Problem(cp.Minimize(y) if sign > 0 else cp.Maximize(-y), rows)
    sets = [s for k in range(4) for s in combinations(range(8), k)]
    value = {s: np.inf if s == (0, 1, 2) else pieces[:, s].sum(axis=1).max() for s in sets}
    frame = cc.rank(problem, cc.Binary(out, at_most=3), {out: range(8)}).frame.sort_index()
    assert calls and frame.exact.all()
    assert same(sign * frame.worst_with, [max(value[s] for s in sets if i in s) for i in range(8)])
    assert same(sign * frame.worst_without, [max(value[s] for s in sets if i not in s) for i in range(8)])


def test_groups_that_overlap_are_ranked_by_name():
    p = cp.Parameter(4)
    groups = cc.Groups(p, {"a": [0, 1], "b": [1, 2], "c": [3], "d": []}, at_most=2)
    with ThreadPoolExecutor(1) as executor:
        frame = cc.rank(linear(p, [1, 2, 4, -8]), groups, executor=executor).frame
    assert list(frame.index) == ["b", "a", "d", "c"]
    assert frame.to_numpy().tolist() == [[6, 7, 3, 1], [3, 7, 6, 1], [0, 6, 7, 1], [-8, -2, 7, 1]]


@pytest.mark.parametrize("method", ["auto", "enumerate", "rlt"])
def test_a_protected_entry_has_no_worst_case_with_it(method):
    m, hard = shortage((10, 20, 30, 5), 65), cp.Variable(4, boolean=True)
    failures = cc.Binary(m.failed, [m.failed <= 1 - hard], at_most=2)
    frame = cc.rank(m.problem, failures, fixed={hard: [0, 0, 1, 0]}, method=method).frame
    assert same(
        frame.to_numpy(float), [[20, 30, 15, 1], [10, 30, 25, 1], [5, 25, 30, 1], [30, np.nan, 30, 1]]
    )


@pytest.mark.parametrize("work", [0, 0.05])
def test_what_is_open_at_a_limit_is_marked(work):
    m = shortage(range(1, 41), 820)
    with leaving_out("searches"):
        ranking = cc.rank(
            m.problem, cc.Binary(m.failed, at_most=5), {m.failed: range(1, 41)}, work_limit=work
        )
    truth = 40 + 39 + 38 + 37 + np.minimum(ranking.frame.index, 36)
    assert ranking.status == "bounded" and not ranking.frame.exact.any() and "40 of 40 rows" in str(ranking)
    assert not (ranking.frame.worst_with > truth).any() and (ranking.bounds.worst_with >= truth).all()


def test_bad_input_is_refused_by_its_cause():
    m = shortage()
    one = cc.Binary(m.failed, at_most=1)
    for words, failures, options in [
        ("continuous", cc.Box(m.failed, 0, 1), {}),
        ("no Binary or Groups", cc.Scenarios(m.failed, [[0, 0, 1]]), {}),
        (r"shape \(3,\) for failed.*length 2", one, {"names": {m.failed: ["a", "b"]}}),
        ("names must map", one, {"names": ["a", "b", "c"]}),
        ("no option threshold=", one, {"threshold": 1}),
        ("nothing to rank", cc.Binary(m.failed, among=[]), {}),
    ]:
        with pytest.raises(cc.UsageError, match=words):
            cc.rank(m.problem, failures, **options)
