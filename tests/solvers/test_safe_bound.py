"""A residual that has no proved price is rounding, or there is no bound."""

from math import inf

import numpy as np
import pytest

import cvxcert as cc
from benchmarks.oracles.wide_cases import wide_case
from cvxcert.api.instance import read_instance
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written
from cvxcert.duality.rlt.products import SizeLimit, rlt_of
from cvxcert.duality.rlt.safe_bound import repaired, safe_dual_bound
from cvxcert.duality.rlt.solve import solve_relaxation
from cvxcert.engine.settings import Settings
from tests.support.routes import as_if_large


@pytest.mark.parametrize("seed", [109, 151])
def test_an_interior_point_whose_small_misses_are_worth_much(seed):
    case = wide_case(seed, ["bill_of_materials"])
    with as_if_large():
        result = cc.certify(case.problem, case.uncertainty, method="rlt", solver="CLARABEL", tighten=False)
    case.check(result)
    assert any(step.step.startswith("RLT") for step in result.history)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_weights_that_are_a_little_off_prove_nothing_until_they_are_repaired(seed):
    case = wide_case(seed, ["big_m_switches"])
    instance = read_instance(case.problem, case.uncertainty)
    polytope = instance.region.joint
    dual = as_written(PresolvedLP.of(instance.lp, polytope)).dual
    relaxation, ranges = (
        rlt_of(dual.bilinear, polytope, None, SizeLimit()),
        (dual.lower, dual.upper, dual.units.row),
    )
    honest = solve_relaxation(relaxation, dual, Settings())
    assert honest.bound < inf
    weights = honest.weights * (1 + 1e-11 * np.random.default_rng(seed).normal(size=len(honest.weights)))
    assert safe_dual_bound(relaxation, weights, *ranges) == inf
    bound = safe_dual_bound(relaxation, repaired(relaxation, weights, *ranges), *ranges)
    assert bound == pytest.approx(honest.bound, rel=1e-6, abs=1e-6)
    assert bound >= case.worst * (1 - 1e-9)
