"""Repair, reuse and support on LPs whose dual variables dwarf their costs, against exact brute force."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.oracles.wide_model import Model, subsets
from cvxcert.engine.settings import Settings
from cvxcert.primal.repair.repairer import Repairer
from cvxcert.primal.scanning.reuse import SolutionPool
from cvxcert.primal.support.branching import Cutoff, SupportBounder
from cvxcert.primal.support.solutions import Solutions
from tests.support.scans import inner_and_region, scanned, watch


def blend(trace, unit=1.0, n=8):
    """The row of purity is parallel to that of the total, but for ``trace``."""
    rng, model = np.random.default_rng(1), Model()
    failed, mix, (short,) = model.binary(n, 2), model.nonneg(n, "mix"), model.nonneg(1, "short")
    for y, down, stock in zip(mix, failed, rng.uniform(5, 15, n), strict=True):
        model.at_most(y, stock * (1 - down))
    model.equals(sum(mix) + short, 60)
    model.at_most((1 - 0.8 * trace) * (60 - short), np.dot(1 - trace * rng.uniform(0, 2, n), mix))
    return model.case(unit * (10 * short + np.dot(rng.uniform(0, 1, n), mix)))


def growth(weeks):
    """A stock that doubles each week unless it is culled, so that a residual in the first week does too."""
    model = Model()
    failed, pest = model.binary(6, 2), model.nonneg(weeks, "pest")
    model.at_most(100, pest[0])
    for week in range(1, weeks - 1):
        model.at_most(2 * pest[week - 1] - 100, pest[week])
    model.at_most(pest[-2] + np.dot(np.arange(1.0, 7), failed), pest[-1])
    return model.case(pest[-1])


def large_total(size, short):
    """Without the first source, a hard row is short by a little."""
    model = Model()
    failed, supply = model.binary(5, 1), model.nonneg(5, "supply")
    for y, down, limit in zip(supply, failed, [2 * size, size, size, size, size], strict=True):
        model.at_most(y, limit * (1 - down))
    model.at_most(3 * size + short, sum(supply[:4]))
    return model.case(1e-10 * supply[0])


CASES = {
    "parallel to 1e-4": lambda: blend(1e-4),
    "parallel to 1e-7": lambda: blend(1e-7),
    "tiny objective": lambda: blend(1e-4, 1e-12),
    "huge objective": lambda: blend(1e-4, 1e9),
    "growth for 15 weeks": lambda: growth(15),
    "growth for 60 weeks": lambda: growth(60),
    "short by 1 in 3e10": lambda: large_total(1e10, 1),
    "short by 5 in 3e12": lambda: large_total(1e12, 5),
}
# Repair has no whole numbers to keep exact, so it declines where rounding alone is worth the tolerance.
DECLINED = {("parallel to 1e-7", "repair"), ("growth for 60 weeks", "repair")}


@cache
def prepared(name):
    case = CASES[name]()
    return case, *inner_and_region(case.problem, case.uncertainty)


@pytest.mark.parametrize("method", ["repair", "reuse", "support"])
@pytest.mark.parametrize("name", CASES)
def test_no_scenario_just_past_the_cutoff_is_served(monkeypatch, name, method):
    case, inner, region = prepared(name)
    values = np.unique(case.values[np.isfinite(case.values)])
    unit, served = values.max() / 100, 0
    centres = watch(monkeypatch, Repairer, "centre")
    tries, cubes = watch(monkeypatch, SolutionPool, "_try"), watch(monkeypatch, Solutions, "_served")
    for cutoff in [*(values[[len(values) // 2, -1]] / (1 + 3e-6)), 2 * values[-1]]:
        if method == "support":
            bounder = SupportBounder(inner, region, Cutoff(cutoff, cutoff * (1 + 1e-9)), Settings(unit=unit))
            list(bounder.tree().run())
            found, served = [z for z, _ in bounder.found], sum(cube is not None for cube in cubes)
        else:
            batches = scanned(inner, region, cutoff, repair=method == "repair", unit=unit)
            found = [z for batch in batches for z in batch.points]
            served += (
                sum(b.repaired for b in batches) if method == "repair" else sum(len(c) for c, _ in tries)
            )
        past = case.points[case.values > cutoff * (1 + 2e-6)]
        assert set(map(tuple, past)) <= {tuple(region.joint.scenario(z)) for z in found}
    assert served > 0 or (centres and (name, method) in DECLINED)


@pytest.mark.parametrize("spelling", ["shift factors", "flows", "angles", "stiff lines"])
def test_repair_stays_on_for_a_dispatch_as_numpy_writes_it(spelling):
    rng, buses, lines = np.random.default_rng(0), 12, 15
    ends = [(rng.integers(bus), bus) for bus in range(1, buses)]
    ends += [rng.choice(buses, 2, replace=False) for _ in range(lines - len(ends))]
    incidence = np.array([np.eye(buses)[a] - np.eye(buses)[b] for a, b in ends]).T
    susceptance = 10 ** rng.uniform(0, 7 if spelling == "stiff lines" else 1, lines)
    ohm, up, make = (
        susceptance[:, None] * incidence.T,
        cp.Parameter(buses),
        cp.Variable(buses, bounds=[0, 40]),
    )
    net = make - cp.multiply(rng.uniform(10, 20, buses), 1 + 0.3 * up)
    if spelling in ("shift factors", "flows"):
        factors = ohm[:, 1:] @ np.linalg.inv((incidence @ ohm)[1:, 1:])
        assert ((factors != 0) & (abs(factors) < 1e-15)).any()
        flow = cp.Variable(lines) if spelling == "flows" else factors @ net[1:]
        rows = [cp.sum(net) == 0, *([flow == factors @ net[1:]] if spelling == "flows" else [])]
    else:  # with no reference bus
        flow = ohm @ cp.Variable(buses)
        rows = [incidence @ flow == net]
    problem = cp.Problem(cp.Minimize(rng.uniform(1, 9, buses) @ make), [*rows, cp.abs(flow) <= 20])
    values = cc.evaluate(problem, [{up: point} for point in subsets(buses, 2)])
    cutoff = np.sort(values)[-5:-3].mean()
    batches = scanned(*inner_and_region(problem, cc.Binary(up, at_most=2)), cutoff)
    assert np.sort(np.concatenate([batch.values for batch in batches])) == pytest.approx(np.sort(values)[-4:])
    assert sum(batch.repaired for batch in batches) > 0.8 * len(values)
