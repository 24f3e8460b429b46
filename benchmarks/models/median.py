"""The r-interdiction median problem: each customer goes to the nearest facility that an attack has left.

    min   sum(cost * assigned)
    s.t.  each customer is assigned once, and assigned[:, j] <= 1 - hit[j]

The design fortifies some facilities, which then cannot be hit.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.models.planar import distances


def random_costs(customers: int = 150, facilities: int = 30, seed: int = 0) -> np.ndarray:
    """Demand times distance, by customer and facility. The facilities stand at the first customers."""
    rng = np.random.default_rng(seed)
    places = 100 * rng.random((customers, 2))
    demand = rng.integers(5, 100, customers)
    return demand[:, None] * distances(places, places[:facilities])


def assignment(cost: np.ndarray, hit: cp.Parameter) -> cp.Problem:
    assigned = cp.Variable(cost.shape, nonneg=True, name="assigned")
    constraints = [cp.sum(assigned, axis=1) == 1, assigned <= 1 - hit[None, :]]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, assigned))), constraints)


def model(cost: np.ndarray, attacks: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    hit = cp.Parameter(cost.shape[1], name="hit")
    return assignment(cost, hit), cc.Binary(hit, at_most=attacks)


def fortification(
    cost: np.ndarray, attacks: int, budget: int
) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    hit = cp.Parameter(cost.shape[1], name="hit")
    fortified = cp.Variable(hit.size, boolean=True, name="fortified")
    inner = assignment(cost, hit)
    problem = cp.Problem(inner.objective, [*inner.constraints, cp.sum(fortified) <= budget])
    return problem, cc.Binary(hit, [hit <= 1 - fortified], at_most=attacks), [fortified]
