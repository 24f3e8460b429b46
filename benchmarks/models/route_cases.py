"""Questions that one route answers best, where no case of `field_cases.py` is of that kind.

Each gives the arguments of `certify` or `design`, and the worst case if it is known.
"""

import math
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.cases import load_network
from benchmarks.families import networks
from benchmarks.models import feeder
from cvxcert import supplychain as sc
from examples import knapsack_interdiction

Case = tuple[tuple[Any, ...], float]


def supply_chain(
    name: str, metric: Any, spare: float = 1.0, known: float = math.nan, **failures: Any
) -> Case:
    network = load_network(name)
    links = network.links.assign(capacity=spare * network.links["capacity"])
    model = metric(sc.Network.from_frames(links, network.demand))
    return (model.problem, model.link_failures(**failures)), known


def _plants(count: int) -> tuple[cp.Parameter, cp.Variable, np.random.Generator]:
    return cp.Parameter((count, count)), cp.Variable((count, count), nonneg=True), np.random.default_rng(0)


def lossy_lanes(count: int = 24) -> Case:
    """The cheapest delivery of one unit over lanes with losses, once seven are gone. A solution relies on one."""
    down, sent, rng = _plants(count)
    delivered, bought = cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
    arriving = cp.sum(cp.multiply(rng.uniform(0.6, 1, (count, count)), sent), axis=0)
    rows = [cp.sum(delivered) == 1, cp.sum(sent, axis=1) == bought, arriving == delivered]
    rows += [sent <= 2 * (1 - down), bought <= 3]
    costs = rng.uniform(1, 9, (count + 2, count))
    cost = costs[0] @ bought + costs[1] @ delivered + cp.sum(cp.multiply(costs[2:], sent))
    return (cp.Problem(cp.Minimize(cost), rows), cc.Binary(down, at_most=7)), math.nan


def listed_yields(count: int = 8) -> Case:
    """Three seasons with yields of their own, times four failed lines."""
    down, make, rng = _plants(count)
    yields, short = cp.Parameter((count, count), nonneg=True), cp.Variable(count, nonneg=True)
    rows = [
        make <= 12 * (1 - down),
        cp.sum(make, axis=1) <= 100,
        cp.sum(cp.multiply(yields, make), axis=0) + short >= 80,
    ]
    seasons = cc.Scenarios(yields, list(rng.uniform(0.5, 1, (3, count, count))))
    return (cp.Problem(cp.Minimize(cp.sum(short)), rows), seasons * cc.Binary(down, at_most=4)), math.nan


def demand_in_a_ball(count: int = 3) -> Case:
    """Stores that help each other, with their demands in an ellipsoid, which has no vertices."""
    _, move, rng = _plants(count)
    need, buy = cp.Parameter(count), cp.Variable(count, nonneg=True)
    rows = [10 + buy + cp.sum(move, axis=0) - cp.sum(move, axis=1) >= need]
    cost = 9 * cp.sum(buy) + cp.sum(cp.multiply(rng.uniform(1, 5, (count, count)), move))
    return (cp.Problem(cp.Minimize(cost), rows), cc.Ellipsoid(need, 8, rng.uniform(3, 6, count))), math.nan


def trucks_in_a_ball() -> Case:
    """Whole trucks carry what four lanes, with their capacities in an ellipsoid, do not."""
    room, rail, hired = cp.Parameter(4), cp.Variable(4), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(hired), [rail <= room, cp.sum(rail) + 4 * hired >= 30])
    return (problem, cc.Ellipsoid(room, 5, 1.5, 1)), 4


def portfolio(count: int = 60) -> Case:
    """The shares of assets whose returns lie in an ellipsoid: a design whose worst case is a saddle point."""
    rng, returns, share = np.random.default_rng(0), cp.Parameter(count), cp.Variable(count, nonneg=True)
    hedge = cp.Variable(count, bounds=[0, 0.01])
    problem = cp.Problem(cp.Maximize(returns @ (share + hedge) - 1.05 * cp.sum(hedge)), [cp.sum(share) == 1])
    mean = rng.uniform(1, 1.2, count)
    return (problem, cc.Budget(returns, mean, 2 * (mean - 0.98), 4.5), [share]), math.nan


CASES = {
    "T5_lost": partial(supply_chain, "T5", sc.lost_demand, exactly=(5, 6, 5)),
    "T5_utilization": partial(supply_chain, "T5", sc.utilization, exactly=(2, 2, 2)),
    "large_healthy": partial(supply_chain, "large", sc.lost_demand, 5, at_most=2),
    "water": lambda: (networks.water(60, 90, 8, 3), 1032.63952),
    "feeder_other_weights": lambda: (feeder.model(feeder.random_weights(1), outages=6), math.nan),
    "siting_other_weights": lambda: (
        feeder.siting(feeder.random_weights(1), outages=3, hardened=4, generators=3),
        math.nan,
    ),
    "lossy_lanes": lossy_lanes,
    "listed_yields": listed_yields,
    "demand_in_a_ball": demand_in_a_ball,
    "knapsack30": lambda: (knapsack_interdiction.model(knapsack_interdiction.random_game(30)), math.nan),
    "trucks_in_a_ball": trucks_in_a_ball,
    "portfolio": portfolio,
}
