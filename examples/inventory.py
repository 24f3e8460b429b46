"""Production and inventory over 24 periods, after Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004).

Three plants feed one warehouse. Each period's production may depend only on the demands that are known by then.
"""

from typing import Any

import cvxpy as cp
import numpy as np

import cvxcert as cc

PLANT_COSTS = (1.0, 1.5, 2.0)
CAPACITY, TOTAL_CAPACITY = 567, 13_600  # of a plant: in a period, and in 24 periods
FIRST_STOCK, LEAST_STOCK, MOST_STOCK = 500, 500, 2_000


def season(periods: int) -> np.ndarray:
    """Demand is 1,000 times this, and costs follow it too."""
    return 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)


def model(
    periods: int = 24, delay: int = 1, radius: float | None = None
) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable], list[tuple[Any, Any]]]:
    """Production sees the demands that are `delay` periods old or more.

    Each demand is within 20 % of its forecast; or, with a `radius`, all are in an ellipsoid with deviations of 10 %.
    """
    demand, make = cp.Parameter(periods, name="demand"), cp.Variable((3, periods), nonneg=True, name="make")
    stock = FIRST_STOCK + cp.cumsum(cp.sum(make, axis=0) - demand)
    limits = [
        make <= CAPACITY,
        cp.sum(make, axis=1) <= TOTAL_CAPACITY,
        stock >= LEAST_STOCK,
        stock <= MOST_STOCK,
    ]
    cost = cp.sum(cp.multiply(np.outer(PLANT_COSTS, season(periods)), make))
    forecast = 1_000 * season(periods)
    box = cc.Box(demand, 0.8 * forecast, 1.2 * forecast)
    demands = box if radius is None else cc.Ellipsoid(demand, forecast, 0.1 * forecast, radius)
    sees = [(make[:, t], demand[: max(t + 1 - delay, 0)]) for t in range(periods)]
    return cp.Problem(cp.Minimize(cost), limits), demands, [], sees


if __name__ == "__main__":
    print(cc.policy(*model()))
