"""Capacity augmentation to utilization 1, in the slack form (19) of Chandra and Kim."""

from collections.abc import Sequence

import cvxpy as cp

import cvxcert as cc
from benchmarks.baselines import layers_of
from cvxcert import supplychain as sc


def with_slack(
    network: sc.Network, exactly: Sequence[int]
) -> tuple[cp.Problem, cc.UncertaintySet, cp.Variable]:
    """The problem, its failures, and the first-stage Variable."""
    layers = layers_of(network)
    links = len(layers.capacity)
    failed = cp.Parameter(links, name="failed")
    extra, flow, slack = (cp.Variable(links, nonneg=True, name=name) for name in ("extra", "flow", "slack"))
    constraints = [
        flow <= cp.multiply(1 - failed, layers.capacity + extra) + slack,
        layers.incidence @ flow - layers.incidence.maximum(0) @ slack == layers.demand,
    ]
    counts = [cp.sum(failed[echelon]) == n for echelon, n in zip(layers.echelons, exactly, strict=True)]
    return cp.Problem(cp.Minimize(cp.sum(extra)), constraints), cc.Binary(failed, counts), extra
