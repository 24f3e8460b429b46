"""A flow far under any absolute tolerance can still decide the optimum."""

import cvxpy as cp
import pytest

import cvxcert as cc
from benchmarks.oracles.wide_model import subsets
from tests.support.scans import assert_finds_all, inner_and_region


@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize(("trace", "limit"), [(1e-9, 1e6), (1e-12, 1e3), (1e-12, 1e6)])
def test_a_scan_finds_the_loss_of_a_cofactor(trace, limit, repair):
    gone, flux = cp.Parameter(9), cp.Variable(9, nonneg=True)
    rows = [flux <= limit * (1 - gone), flux[1] == trace * flux[0], flux[0] <= 1]
    inner, region = inner_and_region(cp.Problem(cp.Maximize(flux[0]), rows), cc.Binary(gone, at_most=3))
    points = subsets(9, 3)
    assert_finds_all(inner, region, points, points[:, :2].any(axis=1) - 1.0, -0.01, repair=repair)


@pytest.mark.parametrize("trace", [1e-3, 1e-12, 1e-18])
def test_a_repair_is_not_trusted_with_a_cofactor_of_two_reversible_sources(trace):
    gone, flux = cp.Parameter(9), cp.Variable(9)
    rows = [flux <= 1e6 * (1 - gone), flux >= -1e6 * (1 - gone), flux[0] <= 1]
    rows += [flux[1] + flux[2] == trace * flux[0], flux[0] == cp.sum(flux[3:6])]
    inner, region = inner_and_region(cp.Problem(cp.Maximize(flux[0]), rows), cc.Binary(gone, at_most=3))
    points = subsets(9, 3)
    is_lethal = (points[:, 0] > 0) | points[:, 1:3].all(axis=1) | points[:, 3:6].all(axis=1)
    assert assert_finds_all(inner, region, points, is_lethal - 1.0, -0.01) > 0 or trace < 1e-3


def test_a_repair_is_not_trusted_with_a_trace_of_a_trace():
    gone, flux = cp.Parameter(9), cp.Variable(9, nonneg=True)
    rows = [flux <= 1 - gone, *(flux[k + 1] >= 1e-5 * flux[k] for k in range(3))]
    inner, region = inner_and_region(cp.Problem(cp.Maximize(flux[0]), rows), cc.Binary(gone, at_most=2))
    points = subsets(9, 2)
    assert_finds_all(inner, region, points, points[:, :4].any(axis=1) - 1.0, -0.01)
