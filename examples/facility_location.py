"""Robust location and transportation, after Zeng and Zhao (2013), with their ranges for the data.

Open and size facilities, see the demand, and then ship. Up to 30 % of the customers may be at their peak.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxcert as cc


@dataclass(frozen=True, eq=False)
class Market:
    demand: np.ndarray  # by customer, like the next
    surge: np.ndarray
    max_size: np.ndarray  # by facility, like the next two
    opening_cost: np.ndarray
    size_cost: np.ndarray
    fare: np.ndarray  # facilities by customers
    budget: int  # customers that may surge at once

    @property
    def peak(self) -> float:
        """The largest total demand."""
        return self.demand.sum() + np.sort(self.surge)[::-1][: self.budget].sum()

    @property
    def even_sizes(self) -> np.ndarray:
        """Every facility at the same share of its largest size, and 2 % over the peak in all."""
        return self.max_size * 1.02 * self.peak / self.max_size.sum()


def random_market(count: int, seed: int = 0) -> Market:
    """As many facilities as customers."""
    rng = np.random.default_rng(seed)
    demand = rng.uniform(10, 500, count)
    return Market(
        demand=demand,
        surge=rng.uniform(0.1, 0.5, count) * demand,
        max_size=rng.uniform(200, 700, count),
        opening_cost=rng.uniform(100, 1000, count),
        size_cost=rng.uniform(10, 100, count),
        fare=rng.uniform(1, 1000, (count, count)),
        budget=round(0.3 * count),
    )


def transportation(market: Market, size: cp.Variable | np.ndarray) -> tuple[cp.Problem, cc.UncertaintySet]:
    """The second stage alone: the cost of shipping from facilities of the given sizes."""
    demand = cp.Parameter(len(market.demand), name="demand")
    ship = cp.Variable(market.fare.shape, nonneg=True, name="ship")
    constraints = [cp.sum(ship, axis=1) <= size, cp.sum(ship, axis=0) >= demand]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(market.fare, ship))), constraints)
    return problem, cc.Budget(demand, market.demand, market.surge, market.budget, direction="up")


def model(market: Market) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    opened = cp.Variable(len(market.max_size), boolean=True, name="opened")
    size = cp.Variable(len(market.max_size), nonneg=True, name="size")
    investment = cp.Minimize(market.opening_cost @ opened + market.size_cost @ size)
    shipping, surges = transportation(market, size)
    constraints = [size <= cp.multiply(market.max_size, opened), *shipping.constraints]
    return cp.Problem(investment + shipping.objective, constraints), surges, [opened, size]


if __name__ == "__main__":
    print(cc.design(*model(random_market(6))))
