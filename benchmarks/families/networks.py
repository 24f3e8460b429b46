"""Worst cases in which parts of a network fail."""

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.models.planar import near_graph

Question = tuple[cp.Problem, cc.UncertaintySet]


def commodities(nodes: int, edges: int, pairs: int, budget: int, seed: int = 0) -> Question:
    """Max-flow interdiction with several commodities, which share undirected edges.

        max   sum(sent)
        s.t.  each commodity's flow carries sent[k] from its source to its sink
              sum over k of abs(flow[:, k]) <= capacity * (1 - cut)

    An edge costs the attacker 1, 2 or 3. A unit of capacity carries at most one more unit, so its price is at most 1.
    """
    rng = np.random.default_rng(seed)
    inflow = near_graph(rng, nodes, edges, ring=True).inflow
    capacity, effort = rng.integers(10, 50, edges), rng.integers(1, 4, edges)
    cut = cp.Parameter(edges, name="cut")
    sent = cp.Variable(pairs, nonneg=True, name="sent")
    constraints, load = [], 0
    for k, (source, sink) in enumerate(rng.permutation(nodes)[: 2 * pairs].reshape(pairs, 2)):
        forward, backward = cp.Variable(edges, nonneg=True), cp.Variable(edges, nonneg=True)
        ends = np.eye(nodes)[sink] - np.eye(nodes)[source]
        constraints.append(inflow @ (forward - backward) == ends * sent[k])
        load += forward + backward
    constraints.append(load <= cp.multiply(capacity, 1 - cut))
    return cp.Problem(cp.Maximize(cp.sum(sent)), constraints), cc.Binary(cut, [effort @ cut <= budget])


def matching(workers: int, skills: int, removals: int, seed: int = 0, in_costs: bool = False) -> Question:
    """Assignment interdiction: the best matching of workers to jobs after some pairs are forbidden.

        max   sum(worth * matched)
        s.t.  each worker and each job is matched at most once, and matched <= qualified - forbidden

    `in_costs` makes a forbidden pair worthless instead. That has the same optima, and a dual with no products.
    """
    rng = np.random.default_rng(seed)
    qualified = rng.random((workers, workers)).argsort(axis=1) < skills
    worth = rng.integers(20, 101, qualified.shape)
    forbidden = cp.Parameter(qualified.shape, name="forbidden")
    matched = cp.Variable(qualified.shape, name="matched")
    constraints = [
        matched >= 0,
        matched <= 1.0 * qualified - (0 if in_costs else forbidden),
        cp.sum(matched, axis=0) <= 1,
        cp.sum(matched, axis=1) <= 1,
    ]
    gain = cp.multiply(worth * qualified, 1 - forbidden) if in_costs else worth
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(gain, matched))), constraints)
    return problem, cc.Binary(forbidden, at_most=removals, among=qualified)


def water(junctions: int, pipes: int, periods: int, repairs: int, seed: int = 0) -> Question:
    """The water that goes unserved while some valve segments are shut. Neighbouring segments share pipes.

        min   sum(unserved)
        s.t.  inflow @ flow + pumped + drawn from tanks + unserved == demand, in each period
              abs(flow) <= capacity * (1 - shut), and each tank starts half full

    It is a network flow over time, so a unit of a pipe's capacity serves at most one more unit.
    """
    rng = np.random.default_rng(seed)
    inflow = near_graph(rng, junctions, pipes, ring=True).inflow
    demand = np.outer(rng.uniform(2, 10, junctions), 1 + 0.5 * np.sin(np.linspace(0, 2 * np.pi, periods)))
    capacity = rng.uniform(25, 70, pipes)
    sources, tanks = np.array_split(
        np.eye(junctions)[:, rng.permutation(junctions)[: junctions // 4]], 2, axis=1
    )
    shut = cp.Parameter(pipes, name="shut")
    flow = cp.Variable((pipes, periods), name="flow")
    pumped = cp.Variable((sources.shape[1], periods), bounds=[0, 70], name="pumped")
    level = cp.Variable((tanks.shape[1], periods + 1), bounds=[0, 120], name="level")
    unserved = cp.Variable(demand.shape, bounds=[0, demand], name="unserved")
    constraints = [
        inflow @ flow + sources @ pumped - tanks @ cp.diff(level, axis=1) + unserved == demand,
        cp.abs(flow) <= cp.multiply(capacity, 1 - shut)[:, None],
        level[:, 0] == 60,
    ]
    segments = {
        f"segment {j}": rng.permutation(np.flatnonzero(at))[:2] for j, at in enumerate(inflow.toarray())
    }
    return cp.Problem(cp.Minimize(cp.sum(unserved)), constraints), cc.Groups(shut, segments, at_most=repairs)


def evacuation(places: int, roads: int, periods: int, closures: int, seed: int = 0) -> Question:
    """The person-periods spent in a town that empties over two-way roads, of which exactly so many are closed.

        min   sum(waiting)
        s.t.  waiting[t + 1] == waiting[t] + arrivals - departures - sheltered, and nobody leaves before arriving
              moving <= capacity * (1 - closed), each way

    A road takes one period.
    """
    rng = np.random.default_rng(seed)
    inflow = near_graph(rng, places, roads, ring=True).inflow.toarray()
    arrives, leaves = np.hstack([inflow > 0, inflow < 0]) * 1.0, np.hstack([inflow < 0, inflow > 0]) * 1.0
    capacity, people = rng.choice([10, 20, 40], roads), rng.integers(10, 100, places)
    exits = 100.0 * np.isin(np.arange(places), rng.choice(places, 3, replace=False))
    closed = cp.Parameter(roads, name="closed")
    waiting = [cp.Variable(places, nonneg=True) for _ in range(periods + 1)]
    constraints = [waiting[0] == people]
    for t in range(periods):
        moving, sheltered = cp.Variable(2 * roads, nonneg=True), cp.Variable(places, nonneg=True)
        staying = waiting[t] - leaves @ moving - sheltered
        constraints += [
            staying >= 0,
            waiting[t + 1] == staying + arrives @ moving,
            sheltered <= exits,
            moving[:roads] <= capacity - cp.multiply(capacity, closed),
            moving[roads:] <= capacity - cp.multiply(capacity, closed),
        ]
    return cp.Problem(cp.Minimize(sum(map(cp.sum, waiting))), constraints), cc.Binary(
        closed, exactly=closures
    )
