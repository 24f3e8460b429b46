"""Stock at several sites, against the worst distribution of demand near some observed days.

The distributions form a Wasserstein ball, as in Mohajerin Esfahani and Kuhn (2018). Shipping adapts fully to demand.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc

STOCK_COST, SHORTAGE_COST, MOST_DEMAND, RADIUS = 3, 25, 80, 20


def random_market(sites: int, customers: int, days: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The fare from each site to each customer, and each day's demands."""
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 10, (sites, customers)), rng.uniform(20, 60, (days, customers))


def model(fare: np.ndarray, seen: np.ndarray) -> tuple[cp.Problem, cc.Wasserstein, list[cp.Variable]]:
    demand, stock = (
        cp.Parameter(fare.shape[1], name="demand"),
        cp.Variable(len(fare), nonneg=True, name="stock"),
    )
    ship, short = cp.Variable(fare.shape, nonneg=True), cp.Variable(fare.shape[1], nonneg=True)
    cost = STOCK_COST * cp.sum(stock) + cp.sum(cp.multiply(fare, ship)) + SHORTAGE_COST * cp.sum(short)
    limits = [cp.sum(ship, axis=1) <= stock, cp.sum(ship, axis=0) + short >= demand]
    ball = cc.Wasserstein(demand, seen, RADIUS, support=cc.Box(demand, 0, MOST_DEMAND))
    return cp.Problem(cp.Minimize(cost), limits), ball, [stock]


if __name__ == "__main__":
    print(cc.design(*model(*random_market(2, 3, 4))))
