"""The two metrics as CVXPY problems, with the uncertainty sets that go with them."""

from __future__ import annotations

from dataclasses import dataclass
import cvxpy as cp
import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert.supplychain import failures
from cvxcert.supplychain.flows import route


@dataclass(frozen=True, eq=False)
class Model:
    network: object
    problem: cp.Problem
    failed: cp.Parameter
    demand: cp.Parameter

    def link_failures(self, *, at_most=None, exactly=None):
        return failures.of_links(self.network._graph, self.failed, at_most, exactly)

    def node_failures(self, *, at_most=None, exactly=None, among=None):
        return failures.of_nodes(self.network._graph, self.failed, at_most, exactly, among)

    def group_failures(self, groups, *, at_most=None, exactly=None):
        return failures.of_groups(self.network._graph, self.failed, groups, at_most, exactly)

    def demand_hull(self, history, expand=0.0):
        graph = self.network._graph
        points = pd.read_csv(history)[graph.named(graph.demand_node)].to_numpy(float)
        mean = points.mean(axis=0)
        return cc.Hull(self.demand, np.maximum(0, mean + (1 + expand) * (points - mean)) if expand else points)


def _parameters(graph):
    failed = cp.Parameter(len(graph.tail), name="failed", value=np.zeros(len(graph.tail)))
    return failed, cp.Parameter(len(graph.demand), name="demand", nonneg=True, value=graph.demand.copy())


def lost_demand(network, *, slack=False):
    failed, demand = _parameters(network._graph)
    short = cp.Variable(demand.size, nonneg=True, name="short")
    flows = route(network._graph, failed, demand - short, slack=slack)
    return Model(network, cp.Problem(cp.Minimize(cp.sum(short)), flows.constraints), failed, demand)


def utilization(network, *, slack=False):
    failed, demand = _parameters(network._graph)
    level = cp.Variable(nonneg=True, name="utilization")
    flows = route(network._graph, failed, demand, level=level, slack=slack)
    return Model(network, cp.Problem(cp.Minimize(level), flows.constraints), failed, demand)
