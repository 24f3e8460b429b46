"""``design`` on random problems, against the one program over all scenarios."""

from contextlib import nullcontext
from math import inf

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import at_most, minimum, near
from tests.support.random_cases import DISCRETE, for_seeds, random_case
from tests.support.routes import as_if_large

KINDS = {"continuous": {}, "integer": {"integer": True}, "boolean": {"boolean": True}}


class DesignCase:
    """A random case whose first few columns, or all, are chosen first."""

    def __init__(self, seed, kind):
        self.case = case = random_case(seed, DISCRETE) if seed % 3 else random_case(seed, only_rhs=True)
        self.kind, width = kind, len(case.lp.nonneg) - 1
        self.count = min(width, (1, 1, 2, 3, width)[seed % 5])
        self.first = cp.Variable(self.count, name="first", **KINDS[kind])
        later = [cp.Variable(width - self.count, name="later")] if width > self.count else []
        self.problem = case.lp.problem(case.x, case.sign, cp.hstack([self.first, *later]))

    def optimum(self, points):
        """The columns are the constant, the first stage, the worst cost, and a recourse for each point."""
        lp, shared = self.case.lp, self.count + 1
        at = [lp.at(x) * np.append(-1, np.ones(len(lp.equality) - 1))[:, None] for x in points]
        places, is_cost = np.eye(len(points)), np.arange(len(lp.equality)) == 0
        blocks = [
            np.c_[a[:, :shared], is_cost, np.kron(e, a[:, shared:])] for a, e in zip(at, places, strict=True)
        ]
        eye = np.eye(blocks[0].shape[1])
        limits = np.r_[eye[1:shared], eye[0] - eye[1:shared]][: 2 * self.count * (self.kind == "boolean")]
        return minimum(
            np.vstack([eye[shared], limits, *blocks]),
            np.r_[np.zeros(1 + len(limits), bool), np.tile(lp.equality, len(points))],
            np.r_[lp.nonneg[:shared], False, np.tile(lp.nonneg[shared:], len(points))],
            (np.arange(len(eye)) < shared) & (self.kind != "continuous"),
        )

    def solve(self, method):
        return cc.design(self.problem, self.case.uncertainty, [self.first], method=method)

    def check(self, plan, optimum):
        """The design holds at every point, and the lower bound is one."""
        case, values = self.case, plan.values[self.first]
        fixed = case.lp.with_values(1 + np.arange(self.count), values)
        assert at_most(max(map(fixed.value, case.points)), case.sign * plan.cost)
        assert at_most(case.sign * plan.best_possible, optimum)
        assert self.kind == "continuous" or values == near(np.round(values), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@for_seeds(25)
def test_the_exact_design_is_the_one_program_over_all_scenarios(kind, seed):
    d = DesignCase(seed, kind)
    optimum = d.optimum(d.case.points)
    if optimum == -inf:
        with pytest.raises(cc.ModelError, match="unbounded"):
            d.solve("exact")
        return
    with as_if_large() if seed % 2 else nullcontext():
        plan = d.solve("exact")
    assert d.case.sign * plan.cost == near(optimum)
    assert plan.status == ("infeasible" if optimum == inf else "optimal")
    if optimum == inf and not plan.scenarios:  # the rows that no scenario changes are to blame
        assert all(d.optimum([point]) == inf for point in d.case.points)
    elif optimum == inf:
        assert d.optimum([d.case.point_of(scenario) for scenario in plan.scenarios]) == inf
    else:
        d.check(plan, optimum)


@pytest.mark.parametrize("kind", KINDS)
@for_seeds(25)
def test_the_rlt_design_holds_and_is_never_cheaper(kind, seed):
    d = DesignCase(seed, kind)
    optimum = d.optimum(d.case.points)
    try:
        with as_if_large():
            plan = d.solve("rlt")
    except cc.ModelError:
        assert optimum == -inf
        return
    assert at_most(optimum, d.case.sign * plan.cost)
    if plan.values is None:
        assert plan.status == "not_found" or (plan.status, optimum) == ("infeasible", inf)
    else:
        d.check(plan, optimum)
