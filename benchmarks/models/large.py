"""Models that are large in one way each: in depth, in their set, or in how they are written."""

import cvxpy as cp
import numpy as np

import cvxcert as cc

Question = tuple[cp.Problem, cc.UncertaintySet]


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
