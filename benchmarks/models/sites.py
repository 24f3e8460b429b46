"""Which facilities to open, when some of them may then fail.

    min   fixed_cost @ opened + sum(miles * shipped) + max(miles) * sum(unmet)
    s.t.  each customer's demand is shipped or unmet, and a site ships at most capacity * opened * (1 - down)

A failure multiplies a first-stage binary.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.models.planar import distances


@dataclass(frozen=True, eq=False)
class Candidates:
    miles: np.ndarray  # customers by sites, which stand at the first customers
    demand: np.ndarray
    fixed_cost: np.ndarray
    capacity: np.ndarray


def random_candidates(sites: int = 15, customers: int = 49, seed: int = 0) -> Candidates:
    rng = np.random.default_rng(seed)
    places = rng.random((customers, 2)) * [2500, 1200]
    demand = rng.lognormal(3.5, 0.9, customers)
    fixed_cost = rng.uniform(5e4, 1.1e5, sites)
    capacity = rng.uniform(0.1, 0.3, sites) * demand.sum()
    return Candidates(distances(places, places[:sites]), demand, fixed_cost, capacity)


def model(candidates: Candidates, failures: int) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    miles = candidates.miles
    customers, sites = miles.shape
    down = cp.Parameter(sites, name="down")
    opened = cp.Variable(sites, boolean=True, name="opened")
    shipped = cp.Variable(miles.shape, nonneg=True, name="shipped")
    unmet = cp.Variable(customers, nonneg=True, name="unmet")
    constraints = [
        cp.sum(shipped, axis=1) + unmet >= candidates.demand,
        cp.sum(shipped, axis=0) <= cp.multiply(cp.multiply(candidates.capacity, opened), 1 - down),
    ]
    cost = candidates.fixed_cost @ opened + cp.sum(cp.multiply(miles, shipped)) + miles.max() * cp.sum(unmet)
    return cp.Problem(cp.Minimize(cost), constraints), cc.Binary(down, at_most=failures), [opened]
