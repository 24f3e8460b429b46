"""``margin`` against brute force, closed forms and published values."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine.scheduler import leaving_out
from cvxcert.questions.studies.margin import SizeBounds
from examples import flexibility_index
from tests.support.models import linear, shortage
from tests.support.oracle import near
from tests.support.random_cases import for_seeds
from tests.support.random_lps import random_lp


def random_question(seed, size, only_rhs):
    rng, p = np.random.default_rng(seed), cp.Parameter(size)
    lp, sign = random_lp(rng, size, only_rhs), int(rng.choice([1, -1]))
    return rng, p, lp, sign, lp.problem(p, sign)


def threshold_among(rng, values):
    """Between two of the values, or none."""
    finite = np.unique(np.round([value for value in values if np.isfinite(value)], 3))
    return None if not len(finite) or rng.random() < 0.25 else rng.choice(finite) + 0.01


@for_seeds(12)
def test_a_count_of_failures_is_that_of_brute_force(seed):
    rng, p, lp, sign, problem = random_question(seed, 4, False)
    values = {x: lp.value(np.array(x)) for x in product((0, 1), repeat=4)}
    level = threshold_among(rng, values.values())
    bad = [x for x, value in values.items() if value == np.inf or (level is not None and value > level)]
    threshold, first = level and sign * level, min(map(sum, bad), default=np.inf)
    room = cc.margin(problem, lambda k: cc.Binary(p, at_most=k), threshold, largest=4, whole=True)
    assert (room.lower, room.upper) == (min(first - 1, 4) if first else -np.inf, first)
    assert room.status == ("exact" if bad else "bounded")
    assert tuple(room.scenario[p]) in bad and room.scenario[p].sum() == first if bad else not room.scenario


@pytest.mark.slow
@for_seeds(10)
def test_the_size_of_a_box_is_that_of_its_vertices(seed):
    rng, p, lp, sign, problem = random_question(seed, 2, True)
    corners = np.array(list(product((-1, 1), repeat=2)))

    def worst(size):
        return max(lp.value(0.5 + size * corner) for corner in corners)

    level = threshold_among(rng, [worst(0.7)])
    limit = np.finfo(float).max if level is None else level
    room = cc.margin(problem, lambda s: cc.Box(p, 0.5 - s, 0.5 + s), level and sign * level, largest=3)
    assert room.lower == -np.inf or worst(room.lower) <= limit + 1e-5
    assert room.lower == 3 or (room.status == "exact" and worst(room.upper + 1e-3) > limit)
    assert room.scenario is None or abs(room.scenario[p] - 0.5).max() <= room.upper + 1e-9


@pytest.mark.parametrize(
    "shape, index", [(flexibility_index.box, 0.5), (flexibility_index.ellipsoid, 40 / 11.11)]
)
def test_the_heat_exchangers_have_their_published_index(shape, index):
    problem, inlet = flexibility_index.model()
    room = cc.margin(problem, lambda size: shape(inlet, size), largest=20, proof=True)
    assert room.status == "exact" and room.lower <= index <= room.upper <= room.lower * (1 + 1e-6)
    assert room.value == np.inf == cc.evaluate(problem, [room.scenario])[0]
    assert room.basis == "proof" and cc.verify(room.certificate).valid
    assert f"The margin is {index:.6g}." in str(room)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_large_constant_does_not_shift_the_size_and_one_search_proves_it(scale, monkeypatch):
    sizes, search = [], SizeBounds._search
    monkeypatch.setattr(SizeBounds, "_search", lambda *given: sizes.append(given[1]) or search(*given))
    p = cp.Parameter(3)
    problem = linear(p, scale * np.array([3, 4, 12]))
    with leaving_out("from below"):
        room = cc.margin(problem, lambda s: cc.Ellipsoid(p, 100, 1, s), scale * 1926, largest=50)
    assert room.status == "exact" and room.lower <= 2 <= room.upper and len(sizes) == 3


@pytest.mark.slow
@pytest.mark.parametrize("left_out", ["from above", "from below"])
def test_either_task_alone_narrows_a_margin_with_uncertain_costs(left_out):
    cost, share = cp.Parameter(2), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ share), [cp.sum(share) == 1])
    with leaving_out(left_out), ThreadPoolExecutor(1) as executor:  # the worst case is (3 + size) / 2
        room = cc.margin(
            problem,
            lambda s: cc.Budget(cost, [1, 2], s, 1, "up"),
            3,
            largest=9,
            tolerance=1e-2,
            executor=executor,
        )
    assert room.lower <= 3.07 and room.upper >= 3 and room.upper - room.lower < 0.1


def test_the_ends_of_the_range():
    m = shortage()

    def margin(threshold, **options):
        sets = lambda k: cc.Binary(m.failed, at_most=k)  # noqa: E731
        return cc.margin(m.problem, sets, threshold, largest=3, whole=True, **options)

    assert (margin(-1).lower, margin(-1).upper) == (-np.inf, 0) and "size 0 fails" in str(margin(-1))
    assert (margin(None).lower, margin(45).upper) == (3, np.inf) and "largest=" in margin(45).advice
    assert margin(15, start=[{m.failed: [0, 1, 1]}]).lower == 1 > margin(15, fixed={m.ship[0]: 0}).lower
    p = cp.Parameter()
    tight = cc.margin(linear(p, 1), lambda s: cc.Box(p, 1, 1 + s), 1, largest=5)
    assert (tight.lower, tight.upper, tight.status) == (near(0), near(0), "exact")


@pytest.mark.parametrize("work", [0, 0.03, 0.08])
def test_a_limit_leaves_an_interval(work):
    m = shortage(range(1, 41), 820)
    sets = lambda k: cc.Binary(m.failed, at_most=k)  # noqa: E731
    room = cc.margin(m.problem, sets, 300, largest=40, whole=True, method="enumerate", work_limit=work)
    assert room.lower <= 8 < room.upper and room.status == "bounded" and "work limit" in str(room)


def test_bad_input_is_refused_by_its_cause():
    m, other = shortage(), cp.Parameter()
    problem, p = cp.Problem(cp.Minimize(m.short + other), m.problem.constraints), m.failed
    other.value = 0
    for words, sets, options in [
        ("not nested", lambda k: cc.Binary(p, exactly=k), {"whole": True}),
        ("not nested", lambda k: cc.Binary(p, among=[[], [0], [1, 2], [0, 1, 2]][k]), {"whole": True}),
        ("not nested", lambda s: cc.Box(p, 0, 1 - s / 3), {}),
        ("not nested", lambda s: cc.Ellipsoid(p, s / 4, 0.01, s), {}),
        ("whole=True", lambda s: cc.Binary(p, at_most=s), {"threshold": 20}),
        ("same Parameters", lambda s: cc.Box(p, 0, s) * cc.Box(other, 0, s) if s else cc.Box(p, 0, 0), {}),
        ("lambda size", cc.Binary(p), {}),
        ("must be a set", lambda s: s, {}),
        ("largest must be", lambda s: cc.Box(p, 0, s), {"largest": np.inf}),
        ("largest must be a whole", lambda k: cc.Binary(p, at_most=k), {"largest": 1.5, "whole": True}),
    ]:
        with pytest.raises((cc.SetError, cc.UsageError), match=words):
            cc.margin(problem, sets, **{"largest": 3} | options)
