"""Lot sizing on a network, after Bertsimas and de Ruiter (2016): stock the stores, see the demand, then move goods.

The set is written as they write it: each demand is at most 20, and their sum at most 20 times the root of their number.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc

MOST = 20  # of a store's stock, and of its demand
STOCK_COST = 20


def random_distances(stores: int, seed: int = 0) -> np.ndarray:
    places = np.random.default_rng(seed).uniform(0, 10, (stores, 2))
    return np.linalg.norm(places[:, None] - places, axis=2)


def model(distance: np.ndarray) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    stores = len(distance)
    demand, stock = cp.Parameter(stores, name="demand"), cp.Variable(stores, bounds=[0, MOST], name="stock")
    move = cp.Variable((stores, stores), nonneg=True, name="move")
    cost = STOCK_COST * cp.sum(stock) + cp.sum(cp.multiply(distance, move))
    problem = cp.Problem(cp.Minimize(cost), [stock + cp.sum(move, axis=0) - cp.sum(move, axis=1) >= demand])
    demands = cc.Polyhedron(demand, [demand >= 0, demand <= MOST, cp.sum(demand) <= MOST * np.sqrt(stores)])
    return problem, demands, [stock]


if __name__ == "__main__":
    print(cc.design(*model(random_distances(4))))
