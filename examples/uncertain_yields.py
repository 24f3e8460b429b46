"""Production with uncertain yields: continuous uncertainty in the matrix, so the worst case need not be a vertex.

Each plant's yield of each product may fall by up to 30 %, within a budget of the kind of Bertsimas and Sim (2004).
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc

FALL = 0.3
SHORTAGE_COST = 30


@dataclass(frozen=True, eq=False)
class Plants:
    usual_yield: np.ndarray  # plants by products, like the next
    cost: np.ndarray
    demand: np.ndarray
    capacity: np.ndarray


def random_plants(count: int, seed: int = 0) -> Plants:
    """As many products as plants."""
    rng = np.random.default_rng(seed)
    usual_yield, cost = rng.uniform(0.8, 1, (count, count)), rng.uniform(1, 10, (count, count))
    demand = rng.uniform(50, 150, count)
    return Plants(usual_yield, cost, demand, np.full(count, 1.2 * demand.sum() / count))


def model(plants: Plants, budget: float) -> tuple[cp.Problem, cc.UncertaintySet]:
    yields = cp.Parameter(plants.cost.shape, name="yields")
    make = cp.Variable(plants.cost.shape, nonneg=True, name="make")
    short = cp.Variable(len(plants.demand), nonneg=True, name="short")
    cost = cp.sum(cp.multiply(plants.cost, make)) + SHORTAGE_COST * cp.sum(short)
    constraints = [
        cp.sum(cp.multiply(yields, make), axis=0) + short >= plants.demand,
        cp.sum(make, axis=1) <= plants.capacity,
    ]
    falls = cc.Budget(yields, plants.usual_yield, FALL * plants.usual_yield, budget, direction="down")
    return cp.Problem(cp.Minimize(cost), constraints), falls


if __name__ == "__main__":
    print(cc.certify(*model(random_plants(2), budget=1), tolerance=1e-3))
