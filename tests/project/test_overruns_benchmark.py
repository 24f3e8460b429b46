"""The benchmark of large models builds what it says, and reports a miss."""

import math

import pytest

import cvxcert as cc
from benchmarks import overruns
from benchmarks.harness.measurement import Measurement
from benchmarks.models import large


def test_the_failure_models_have_their_closed_forms():
    problem, failures = large.matrix(6)
    capacities = sorted(problem.constraints[0].args[1].args[1].args[0].value)
    assert cc.certify(problem, failures).attained == pytest.approx(6 / sum(capacities[:-2]))
    problem, failures = large.loops(5)
    capacities = sorted(float(row.args[1].args[0].value) for row in problem.constraints[:4])
    assert cc.certify(problem, failures).attained == pytest.approx(max(0, 30 - sum(capacities[:2])))


@pytest.mark.parametrize("name", overruns.CASES)
def test_each_model_is_set_up(name):
    assert overruns.set_up(overruns.CASES[name].build, 5)[1] > 0


def test_a_miss_is_named():
    case = overruns.CASES["matrix"]
    assert overruns.misses(case, Measurement(seconds=6, megabytes=500), 10, 10) == []
    assert overruns.misses(case, Measurement(seconds=7, megabytes=500), 10, 16) == [
        "time",
        "growth of memory",
    ]
    assert len(overruns.misses(case, Measurement(error="its process died"), math.nan, math.nan)) == 4
