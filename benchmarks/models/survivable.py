"""Survivable network design: the cheapest capacities that carry one commodity after some edges are cut.

    min   500 * length @ (size + abs(flow))
    s.t.  inflow @ flow == demand,  abs(flow) <= size * (1 - cut)

No demand may go unmet, so most sizes leave some scenario infeasible.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.models.planar import NearGraph, near_graph


@dataclass(frozen=True, eq=False)
class Topology:
    graph: NearGraph
    demand: np.ndarray  # by node; a supply is negative, and they add up to 0


def random_topology(nodes: int = 50, edges: int = 88, seed: int = 0) -> Topology:
    rng = np.random.default_rng(seed)
    graph = near_graph(rng, nodes, edges, ring=True)
    demand = rng.normal(0, 30, nodes)
    return Topology(graph, demand - demand.mean())


def model(topology: Topology, cuts: int) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    inflow, length = topology.graph.inflow, topology.graph.length
    cut = cp.Parameter(len(length), name="cut")
    size = cp.Variable(len(length), nonneg=True, name="size")
    flow = cp.Variable(len(length), name="flow")
    constraints = [inflow @ flow == topology.demand, cp.abs(flow) <= cp.multiply(size, 1 - cut)]
    problem = cp.Problem(cp.Minimize(500 * length @ (size + cp.abs(flow))), constraints)
    return problem, cc.Binary(cut, at_most=cuts), [size]
