"""Models that are large in one way each: in depth, in their set, or in how they are written."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.models.planar import near_graph
from examples.graphs import incidence_matrix

Question = tuple[cp.Problem, cc.UncertaintySet]
Staged = tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]  # with its first stage


def survival(products: int, seed: int = 0) -> Question:
    """For how many weeks a three-tier bill of materials meets demand, once three plants are down."""
    rng = np.random.default_rng(seed)
    assemblies, items = 5 * products, 13 * products  # the products, then their parts, then raw materials
    uses = np.zeros((items, items))
    for item in range(assemblies):
        tier_below = np.arange(products, assemblies) if item < products else np.arange(assemblies, items)
        amounts = rng.integers(1, 4, 4)
        uses[rng.choice(tier_below, 4, replace=False), item] = amounts
    demand = np.append(rng.uniform(50, 150, products), np.zeros(items - products))
    weekly_need = np.linalg.solve(np.eye(items) - uses, demand) + 1
    stock = weekly_need * rng.uniform(0.2, 2, items)

    down, make, weeks = cp.Parameter(items), cp.Variable(items, nonneg=True), cp.Variable(nonneg=True)
    constraints = [
        make - uses @ make + stock >= weeks * demand,
        make <= weeks * cp.multiply(1.2 * weekly_need, 1 - down),
        weeks <= 52,
    ]
    return cp.Problem(cp.Maximize(weeks), constraints), cc.Binary(down, at_most=3)


def budget(items: int, seed: int = 0) -> Question:
    """Make or buy each item, with all demands in one budget."""
    rng = np.random.default_rng(seed)
    demand, made, bought = (
        cp.Parameter(items),
        cp.Variable(items, nonneg=True),
        cp.Variable(items, nonneg=True),
    )
    cost = rng.uniform(1, 2, items) @ made + 10 * cp.sum(bought)
    constraints = [made + bought >= demand, made <= 12, cp.sum(made) <= 10.0 * items]
    return cp.Problem(cp.Minimize(cost), constraints), cc.Budget(demand, 10, rng.uniform(1, 5, items), 2.5)


def hull(points: int, seed: int = 0) -> Question:
    """A small transportation problem, with demand in the hull of many observations."""
    rng = np.random.default_rng(seed)
    demand, ship, short = cp.Parameter(30), cp.Variable((10, 30), nonneg=True), cp.Variable(30, nonneg=True)
    cost = cp.sum(cp.multiply(rng.uniform(1, 9, (10, 30)), ship)) + 100 * cp.sum(short)
    constraints = [cp.sum(ship, axis=0) + short == demand, cp.sum(ship, axis=1) <= 50]
    return cp.Problem(cp.Minimize(cost), constraints), cc.Hull(demand, rng.uniform(5, 20, (points, 30)))


def loops(rows: int, seed: int = 0) -> Question:
    """Customers with four links each, written as one scalar constraint for each link and each customer."""
    rng = np.random.default_rng(seed)
    customers = rows // 5
    links = 4 * customers
    failed, ship, short = (
        cp.Parameter(links),
        cp.Variable(links, nonneg=True),
        cp.Variable(customers, nonneg=True),
    )
    capacities = [ship[e] <= float(rng.integers(5, 20)) * (1 - failed[e]) for e in range(links)]
    demands = [sum(ship[4 * v + i] for i in range(4)) + short[v] == 30 for v in range(customers)]
    return cp.Problem(cp.Minimize(cp.sum(short)), capacities + demands), cc.Binary(failed, at_most=2)


def matrix(links: int, seed: int = 0) -> Question:
    """The utilization of parallel links, where the failures multiply a Variable."""
    rng = np.random.default_rng(seed)
    failed, ship, load = cp.Parameter(links), cp.Variable(links, nonneg=True), cp.Variable(nonneg=True)
    constraints = [ship <= load * cp.multiply(rng.uniform(1, 3, links), 1 - failed), cp.sum(ship) == links]
    return cp.Problem(cp.Minimize(load), constraints), cc.Binary(failed, at_most=2)


def backbone(pairs: int, seed: int = 0) -> Question:
    """The utilization of a network with traffic between all pairs of routers. Its factorisations fill in."""
    rng, routers = np.random.default_rng(seed), max(4, math.isqrt(pairs))
    inflow = near_graph(rng, routers, 3 * routers // 2, ring=True).inflow
    links, weights = inflow.shape[1], rng.exponential(1, routers)
    traffic = np.outer(weights, weights)
    down, flow, load = cp.Parameter(links), cp.Variable((2 * links, routers), nonneg=True), cp.Variable()
    constraints = [
        inflow @ (flow[:links] - flow[links:]) == traffic - np.diag(traffic.sum(axis=0)),
        cp.sum(flow, axis=1) <= 1000 * load * (1 - cp.hstack([down, down])),
    ]
    return cp.Problem(cp.Minimize(load), constraints), cc.Binary(down, at_most=1)


def grid(buses: int, seed: int = 0) -> Question:
    """Load shedding on a ring with chords and no reference bus, where one scenario is a hard LP."""
    rng = np.random.default_rng(seed)
    starts = np.r_[np.arange(buses), rng.integers(buses, size=buses // 2)]
    ends = (starts + np.r_[np.ones(buses, int), rng.integers(2, 30, buses // 2)]) % buses
    incidence, lines = incidence_matrix(np.c_[starts, ends], buses), len(starts)
    reactance, load = rng.uniform(0.02, 0.3, lines), rng.uniform(10, 100, buses)
    capacity = np.where(rng.random(buses) < 0.4, rng.uniform(100, 400, buses), 0)
    out, flow, angle = cp.Parameter(lines), cp.Variable(lines), cp.Variable(buses)
    make, shed = cp.Variable(buses, nonneg=True), cp.Variable(buses, nonneg=True)
    constraints = [
        flow == cp.multiply(1 - out, cp.multiply(100 / reactance, incidence.T @ angle)),
        cp.abs(flow) <= rng.uniform(80, 250, lines),
        make <= capacity,
        shed <= load,
        incidence @ flow == make + shed - load,
    ]
    return cp.Problem(cp.Minimize(cp.sum(shed)), constraints), cc.Binary(out, at_most=1)


def production(
    days: int, seed: int = 0
) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable], list[Any]]:
    """Three plants follow the past demands, which lie in an ellipsoid: a conic program with many slopes."""
    demand, make = cp.Parameter(days), cp.Variable((days, 3), nonneg=True)
    stock = 500 + cp.cumsum(cp.sum(make, axis=1) - demand)
    cost = cp.sum(cp.multiply(np.random.default_rng(seed).uniform(1, 2, (days, 3)), make))
    problem = cp.Problem(cp.Minimize(cost), [make <= 1700 / 3, stock >= 0, stock <= 2000])
    sees = [(make[day], demand[:day]) for day in range(days)]
    return problem, cc.Ellipsoid(demand, 1000, 100, radius=2), [], sees


def location(customers: int, seed: int = 0) -> Staged:
    """Which of 200 sites to open, and how large, with a link from each to every customer."""
    rng, sites = np.random.default_rng(seed), 200
    demand, usual = cp.Parameter(customers), rng.uniform(10, 50, customers)
    opened, size = cp.Variable(sites, boolean=True), cp.Variable(sites, nonneg=True)
    ship, short = cp.Variable((sites, customers), nonneg=True), cp.Variable(customers, nonneg=True)
    building = rng.uniform(100, 900, sites) @ opened + rng.uniform(5, 20, sites) @ size
    running = cp.sum(cp.multiply(rng.uniform(1, 30, ship.shape), ship)) + 100 * cp.sum(short)
    constraints = [
        size <= cp.multiply(rng.uniform(2, 5, sites) * usual.sum() / sites, opened),
        cp.sum(ship, axis=1) <= size,
        cp.sum(ship, axis=0) + short >= demand,
    ]
    demands = cc.Budget(demand, usual, 0.3 * usual, customers // 4, "up")
    return cp.Problem(cp.Minimize(building + running), constraints), demands, [opened, size]


def groups(links: int, seed: int = 0) -> Question:
    """Links from plants to customers, which fail by the plant or by the customer, so that all entries are tied."""
    rng, plants = np.random.default_rng(seed), math.isqrt(links)
    shape = plants, links // plants
    failed, ship, short = (
        cp.Parameter(shape),
        cp.Variable(shape, nonneg=True),
        cp.Variable(shape[1], nonneg=True),
    )
    constraints = [
        ship <= cp.multiply(rng.uniform(1, 3, shape), 1 - failed),
        cp.sum(ship, axis=0) + short >= plants,
    ]
    cost = cp.sum(cp.multiply(rng.uniform(1, 9, shape), ship)) + 100 * cp.sum(short)
    plant, customer = np.indices(shape)
    causes = {f"plant {i}": plant == i for i in range(plants)}
    causes |= {f"customer {j}": customer == j for j in range(shape[1])}
    return cp.Problem(cp.Minimize(cost), constraints), cc.Groups(failed, causes, at_most=2)
