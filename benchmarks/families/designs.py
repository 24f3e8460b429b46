"""Designs: decisions that are made before the scenario is known."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.models.planar import distances, near_graph

Question = tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]


def relief(depots: int, towns: int, storms: int, seed: int = 0) -> Question:
    """Where to open depots and store relief goods. Each storm makes demand, and spoils stock, near its landfall.

    min   rent @ opened + 6 * sum(stock) + sum(miles * sent) + 60 * sum(unmet)
    s.t.  stock <= 900 * opened,  a depot sends at most usable * stock,  a town gets its need less what is unmet
    """
    rng = np.random.default_rng(seed)
    places = rng.random((towns, 2))
    strength = rng.uniform(0.5, 1, (storms, 1)) * np.exp(
        -((distances(rng.random((storms, 2)), places) / 0.3) ** 2)
    )
    outcomes = np.hstack([rng.uniform(100, 500, towns) * strength, 1 - strength[:, :depots]])
    storm = cp.Parameter(towns + depots, name="storm")
    need, usable = storm[:towns], storm[towns:]
    opened, stock = (
        cp.Variable(depots, boolean=True, name="opened"),
        cp.Variable(depots, nonneg=True, name="stock"),
    )
    sent, unmet = (
        cp.Variable((depots, towns), nonneg=True, name="sent"),
        cp.Variable(towns, nonneg=True, name="unmet"),
    )
    constraints = [
        stock <= 900 * opened,
        cp.sum(sent, axis=1) <= cp.multiply(usable, stock),
        cp.sum(sent, axis=0) + unmet >= need,
    ]
    shipping = cp.sum(cp.multiply(15 * distances(places[:depots], places), sent))
    cost = rng.uniform(1500, 3000, depots) @ opened + 6 * cp.sum(stock) + shipping + 60 * cp.sum(unmet)
    return cp.Problem(cp.Minimize(cost), constraints), cc.Scenarios(storm, outcomes), [opened, stock]


def _stations(stations: int, districts: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Which eight stations reach each district, and what each station costs."""
    rng = np.random.default_rng(seed)
    rank = distances(rng.random((districts, 2)), rng.random((stations, 2))).argsort(axis=1).argsort(axis=1)
    return 1.0 * (rank < 8), rng.integers(10, 30, stations)


def cover(stations: int, districts: int, busy: int, seed: int = 0) -> Question:
    """Robust set cover: the cheapest ambulance stations that reach every district while some of them are busy.

    min   cost @ built
    s.t.  reaches @ (built * (1 - away)) >= 1
    """
    reaches, cost = _stations(stations, districts, seed)
    away, built = cp.Parameter(stations, name="away"), cp.Variable(stations, boolean=True, name="built")
    problem = cp.Problem(cp.Minimize(cost @ built), [reaches @ cp.multiply(1 - away, built) >= 1])
    return problem, cc.Binary(away, at_most=busy), [built]


def cover_by_rsome(stations: int, districts: int, busy: int, seed: int = 0) -> float:
    from rsome import ro

    reaches, cost = _stations(stations, districts, seed)
    model = ro.Model()
    built, away = model.dvar(stations, "B"), model.rvar(stations)
    model.minmax(cost @ built, away >= 0, away <= 1, away.sum() <= busy)
    model.st(reaches @ (built * (1 - away)) >= 1)
    model.solve(display=False)
    return model.get()


def reservation(centres: int, regions: int, budget: int, seed: int = 0) -> Question:
    """How many servers to reserve in each data centre. A region uses its three nearest, or pays the spot price.

    min   fee @ reserved + sum(latency * served) + spot @ pos(load - sum(served))
    s.t.  each centre serves at most what is reserved there
    """
    rng = np.random.default_rng(seed)
    latency = 4 * distances(rng.random((regions, 2)), rng.random((centres, 2)))
    nearest, usual = latency.argsort(axis=1)[:, :3], rng.uniform(50, 200, regions)
    load = cp.Parameter(regions, name="load")
    reserved = cp.Variable(centres, nonneg=True, name="reserved")
    served = cp.Variable((regions, 3), nonneg=True, name="served")
    used = sum(np.eye(centres)[:, nearest[:, choice]] @ served[:, choice] for choice in range(3))
    cost = (
        rng.uniform(2, 3, centres) @ reserved
        + cp.sum(cp.multiply(np.take_along_axis(latency, nearest, axis=1), served))
        + rng.uniform(8, 12, regions) @ cp.pos(load - cp.sum(served, axis=1))
    )
    uncertainty = cc.Budget(load, usual, rng.uniform(0.3, 0.8, regions) * usual, budget, "up")
    return cp.Problem(cp.Minimize(cost), [used <= reserved]), uncertainty, [reserved]


@dataclass(frozen=True, eq=False)
class _Shop:
    hours: np.ndarray  # machines by products
    available: np.ndarray
    profit: np.ndarray
    market: np.ndarray


def _shop(machines: int, products: int, seed: int) -> _Shop:
    rng = np.random.default_rng(seed)
    hours = rng.uniform(0.5, 3, (machines, products)) * (rng.random((machines, products)) < 0.25)
    market = rng.uniform(20, 100, products)
    return _Shop(hours, 0.4 * hours @ market, rng.uniform(5, 20, products), market)


def production(machines: int, products: int, budget: float, seed: int = 0) -> Question:
    """A product mix that is fixed beforehand, while on each machine a budget of processing times are off by 30 %.

    max   profit @ made
    s.t.  hours @ made <= available,  0 <= made <= market
    """
    shop = _shop(machines, products, seed)
    hours, made = cp.Parameter(shop.hours.shape, name="hours"), cp.Variable(products, name="made")
    constraints = [hours @ made <= shop.available, made >= 0, made <= shop.market]
    uncertainty = cc.Budget(hours, shop.hours, 0.3 * shop.hours, budget, axis=1)
    return cp.Problem(cp.Maximize(shop.profit @ made), constraints), uncertainty, [made]


def production_by_rsome(machines: int, products: int, budget: float, seed: int = 0) -> float:
    from rsome import norm, ro

    shop, model = _shop(machines, products, seed), ro.Model()
    made, error = model.dvar(products), model.rvar(products)
    model.maxmin(shop.profit @ made, abs(error) <= 1, norm(error, 1) <= budget)
    model.st(shop.hours @ made + (0.3 * shop.hours) @ (error * made) <= shop.available)
    model.st(made >= 0, made <= shop.market)
    model.solve(display=False)
    return model.get()


def fortification(nodes: int, edges: int, attacks: int, budget: int, seed: int = 0) -> Question:
    """Which pipelines of a fuel network to fortify, at unequal prices, before others are attacked.

    min   length @ abs(flow) + 5 * sum(short)
    s.t.  inflow @ flow + supplied + short == demand,  abs(flow) <= capacity * (1 - hit),  price @ fortified <= budget
    """
    rng = np.random.default_rng(seed)
    graph = near_graph(rng, nodes, edges, ring=True)
    demand, capacity, price = rng.uniform(5, 20, nodes), rng.uniform(30, 90, edges), rng.integers(1, 4, edges)
    supply = 0.45 * demand.sum() * np.isin(np.arange(nodes), rng.choice(nodes, 3, replace=False))
    hit, fortified = cp.Parameter(edges, name="hit"), cp.Variable(edges, boolean=True, name="fortified")
    flow = cp.Variable(edges, name="flow")
    supplied, short = cp.Variable(nodes, bounds=[0, supply], name="supplied"), cp.Variable(nodes, nonneg=True)
    constraints = [
        graph.inflow @ flow + supplied + short == demand,
        cp.abs(flow) <= cp.multiply(capacity, 1 - hit),
        price @ fortified <= budget,
    ]
    problem = cp.Problem(cp.Minimize(graph.length @ cp.abs(flow) + 5 * cp.sum(short)), constraints)
    return problem, cc.Binary(hit, [hit + fortified <= 1], at_most=attacks), [fortified]
