"""indicator, partial_optimize and suppfunc are read where they make an LP, and perspective is refused."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxcert as cc

need, y = cp.Parameter(name="need"), cp.Variable(name="y")
scale, amount = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
NEEDS = cc.Box(need, 1, 4)


def shortfall(price):
    """price * pos(need - y), as a partial minimum."""
    short = cp.Variable(nonneg=True)
    return partial_optimize(cp.Problem(cp.Minimize(price * short), [short + y >= need]), [short])


def sales():
    """3 * minimum(need, y), as a partial maximum."""
    sold = cp.Variable()
    return partial_optimize(cp.Problem(cp.Maximize(3 * sold), [sold <= need, sold <= y]), [sold])


def support(norm):
    x = cp.Variable(2)
    return cp.suppfunc(x, [cp.norm(x - np.array([1, 0]), norm) <= 2])


READ = {  # an objective, constraints, and the value as a function of need
    "an indicator": (
        lambda: (cp.Minimize(2 * y + indicator([y >= need, cp.abs(y) <= 9])), []),
        lambda d: 2 * d,
    ),
    "an indicator in a row": (lambda: (cp.Maximize(y), [indicator([y == 7 - need]) <= 1]), lambda d: 7 - d),
    "a partial minimum": (lambda: (cp.Minimize(y + shortfall(5)), [y <= 2]), lambda d: d + 4 * max(d - 2, 0)),
    "one used twice": (
        lambda: (cp.Minimize((s := shortfall(1)) + cp.abs(s)), [y <= 2, s <= 9]),
        lambda d: 2 * max(d - 2, 0),
    ),
    "a partial maximum": (lambda: (cp.Maximize(sales() - y), [y <= 3]), lambda d: 2 * min(d, 3)),
    "one inside another": (
        lambda: (cp.Minimize(indicator([amount >= shortfall(5)]) + amount), [y <= 2]),
        lambda d: 5 * max(d - 2, 0),
    ),
    "a support function": (
        lambda: (cp.Minimize(support(1)(cp.hstack([y, 3]))), [y >= need]),
        lambda d: d + 2 * max(d, 3),
    ),
    "one of a parameter": (lambda: (cp.Minimize(support("inf")(cp.hstack([-need, 1]))), []), lambda d: d + 2),
}


@pytest.mark.parametrize("name", READ)
def test_a_transform_that_makes_an_lp(name):
    build, value = READ[name]
    problem, values = cp.Problem(*build()), [value(d) for d in (1, 2.5, 4)]
    assert cc.evaluate(problem, [{need: d} for d in (1, 2.5, 4)]) == pytest.approx(values)
    worst = max(values) if isinstance(problem.objective, cp.Minimize) else min(values)
    result = cc.certify(problem, NEEDS, method="rlt")
    assert (result.attained, result.bound) == pytest.approx((worst, worst), rel=1e-5)
    assert cc.verify(result.certificate, problem, NEEDS).valid


def test_an_indicator_that_cannot_hold_is_infeasible():
    problem = cp.Problem(cp.Minimize(y + indicator([need <= 3])), [y >= 0])
    assert cc.evaluate(problem, [{need: 3}, {need: 4}]).tolist() == [0, np.inf]


def test_the_dual_keeps_a_parameter_inside_a_support_function():
    level = cp.Parameter(value=1.0)
    dual = cc.dual(cp.Problem(cp.Minimize(support("inf")(cp.hstack([-level, 1])))))
    level.value = 4.0
    assert dual.problem.solve(solver="HIGHS") == pytest.approx(6)


def test_a_support_function_in_a_set():
    p, other = cp.Parameter(2, name="p"), cp.Parameter(2, value=np.ones(2), name="other")
    problem = cp.Problem(cp.Minimize(y), [y >= -p[0]])
    assert cc.certify(problem, cc.Polyhedron(p, [support("inf")(p) <= 5])).attained == pytest.approx(5)
    with pytest.raises(cc.SetError, match="other"):
        cc.Box(other, 0, 1) * cc.Polyhedron(p, [support("inf")(p - other) <= 5])


REFUSED = {
    "perspective": lambda: cp.perspective(cp.abs(amount - 1), scale),
    "suppfunc": lambda: support(2)(cp.hstack([y, 1])),
    "Indicator.*not convex": lambda: -indicator([y <= 9]),
    "objective is not convex": lambda: -shortfall(1),
    "not convex in": lambda: sales(),
    "cone other than": lambda: indicator([cp.exp(y) <= 9]),
    "not piecewise linear": lambda: indicator([cp.SOC(y, cp.hstack([amount, 1]))]),
    "trucks is integer": lambda: partial_optimize(
        cp.Problem(cp.Minimize(trucks := cp.Variable(integer=True, name="trucks")), [trucks >= y]), [y]
    ),
}


@pytest.mark.parametrize("pattern", REFUSED)
def test_a_transform_that_makes_no_lp(pattern):
    with pytest.raises(cc.ModelError, match=pattern):
        cc.rlt(cp.Problem(cp.Minimize(REFUSED[pattern]()), [y >= need]), NEEDS)


def test_a_partial_optimum_keeps_its_integers():
    trucks = cp.Variable(integer=True)
    fewest = partial_optimize(cp.Problem(cp.Minimize(trucks), [trucks >= y]), [trucks])
    problem = cp.Problem(cp.Minimize(fewest), [y >= need])
    assert cc.evaluate(problem, [{need: 1.5}])[0] == 2
