"""Scans that repair a central solution, on random problems, against brute force."""

import numpy as np
import pytest

from benchmarks.oracles.wide_cases import FAMILIES, wide_case
from cvxcert.primal.scanning import reuse
from tests.support.random_cases import DISCRETE, for_seeds, random_case
from tests.support.scans import assert_finds_all, inner_and_region, watch


def cutoffs(values, seed):
    """One of the values; and just under the worst finite one, where a false repair would hide it."""
    finite = np.unique(values[np.isfinite(values)])
    if not len(finite):
        return [0.0]
    return [finite[seed % len(finite)], finite[-1] - 3e-6 * max(1, abs(finite[-1]))]


def repaired_in(case, seed):
    inner, region = inner_and_region(case.problem, case.uncertainty)
    if not region.joint.is_discrete:
        return 0
    points = case.points
    if not getattr(case, "is_discrete", True):  # only the vertices of a hull need be listed
        points = points[case.values == case.values.max()]
    values = case.values if points is case.points else np.full(len(points), case.values.max())
    return sum(
        assert_finds_all(inner, region, points, values, cutoff) for cutoff in cutoffs(case.values, seed)
    )


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "uncertain_yields"])
def test_repair_hides_no_scenario_of_wide_data(family):
    repaired = []

    @for_seeds(5)
    def check(seed):
        repaired.append(repaired_in(wide_case(seed, [family]), seed))

    check()
    assert sum(repaired) > 0


@pytest.mark.slow
def test_repair_hides_no_scenario_of_any_lp_and_set():
    repaired = []

    @for_seeds(60)
    def check(seed):
        repaired.append(repaired_in(random_case(seed, DISCRETE), seed))

    check()
    assert np.count_nonzero(repaired) > len(repaired) / 5


@pytest.mark.slow
def test_an_unrefined_solution_hides_no_scenario_of_wide_data(monkeypatch):
    monkeypatch.setattr(reuse, "_LARGE", 0)
    bounds = watch(monkeypatch, reuse.SolutionPool, "bound_by_estimate")

    @for_seeds(40)
    def check(seed):
        case = wide_case(seed)
        if case.is_discrete:
            for cutoff in cutoffs(case.values, seed):
                scan = inner_and_region(case.problem, case.uncertainty)
                assert_finds_all(*scan, case.points, case.values, cutoff, repair=False)

    check()
    assert sum(bound is not None for bound in bounds) > 20
