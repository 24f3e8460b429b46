"""Robust designs by column-and-constraint generation (Zeng and Zhao 2013), or from two single scenarios."""

import math
import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from benchmarks.baselines import Interval
from benchmarks.textbook.duals import GAP, bracket, worst_demand
from examples import unit_commitment
from examples.economic_dispatch import FALL, Day
from examples.facility_location import Market
from examples.lot_sizing import MOST, STOCK_COST


def _generate(
    investment: cp.Expression,
    constraints: list[cp.Constraint],
    recourse: Callable[[np.ndarray], tuple[cp.Expression, list[cp.Constraint]]],
    separate: Callable[[float], tuple[Interval, np.ndarray | None]],
    time_limit: float,
) -> Interval:
    """`recourse(scenario)` gives a cost and its rows, and `separate(seconds)` the master's worst scenario."""
    deadline, worst_cost = time.monotonic() + time_limit, cp.Variable(nonneg=True)
    lower, upper = -math.inf, math.inf

    def is_open() -> bool:
        return math.isinf(upper) or upper - lower > 2 * GAP * upper

    while is_open() and time.monotonic() < deadline:
        master = cp.Problem(cp.Minimize(investment + worst_cost), constraints)
        found = bracket(master, deadline - time.monotonic())
        lower = max(lower, found.attained)
        if not is_open() or math.isinf(found.bound) or time.monotonic() > deadline:
            break
        worst, scenario = separate(min(time_limit / 4, deadline - time.monotonic()))
        if scenario is None:
            break
        upper = min(upper, investment.value + worst.bound)
        cost, rows = recourse(scenario)
        constraints = [*constraints, *rows, worst_cost >= cost]
    return Interval(lower, upper)


def location(market: Market, time_limit: float) -> Interval:
    opened, size = (
        cp.Variable(len(market.max_size), boolean=True),
        cp.Variable(len(market.max_size), nonneg=True),
    )

    def recourse(demand: np.ndarray) -> tuple[cp.Expression, list[cp.Constraint]]:
        ship = cp.Variable(market.fare.shape, nonneg=True)
        return cp.sum(cp.multiply(market.fare, ship)), [
            cp.sum(ship, axis=1) <= size,
            cp.sum(ship, axis=0) >= demand,
        ]

    investment = market.opening_cost @ opened + market.size_cost @ size
    constraints = [size <= cp.multiply(market.max_size, opened), cp.sum(size) >= market.peak]
    return _generate(
        investment, constraints, recourse, lambda left: worst_demand(market, size.value, left), time_limit
    )


def lot_sizing(distance: np.ndarray, time_limit: float) -> Interval:
    stores, longest = len(distance), distance.max()
    stock = cp.Variable(stores, bounds=[0, MOST])
    # At a vertex of the set, so many demands are full, and one more has what is left of the budget.
    full, rest = divmod(np.sqrt(stores), 1)
    levels, counts = MOST * np.array([1, rest]), np.array([full, 1])

    def separate(seconds: float) -> tuple[Interval, np.ndarray | None]:
        price = cp.Variable(stores, bounds=[0, longest])
        at_level, price_at_level = (
            cp.Variable((2, stores), boolean=True),
            cp.Variable((2, stores), nonneg=True),
        )
        constraints = [
            price[None, :] - price[:, None] <= distance,
            cp.sum(price_at_level, axis=0) <= price,
            price_at_level <= longest * at_level,
            cp.sum(price_at_level, axis=1) <= longest * counts,
            cp.sum(at_level, axis=0) <= 1,
            cp.sum(at_level, axis=1) <= counts,
        ]
        cost = cp.sum(levels @ price_at_level) - stock.value @ price
        found = bracket(cp.Problem(cp.Maximize(cost), constraints), seconds)
        return found, None if at_level.value is None else levels @ at_level.value.round()

    def recourse(demand: np.ndarray) -> tuple[cp.Expression, list[cp.Constraint]]:
        move = cp.Variable((stores, stores), nonneg=True)
        return cp.sum(cp.multiply(distance, move)), [
            stock + cp.sum(move, axis=0) - cp.sum(move, axis=1) >= demand
        ]

    enough = [cp.sum(stock) >= MOST * np.sqrt(stores)]
    return _generate(STOCK_COST * cp.sum(stock), enough, recourse, separate, time_limit)


def commitment(day: Day, time_limit: float) -> Interval:
    """From below, the largest farms fall. From above, all do, which is safe as power may be spilt."""
    problem, *_ = unit_commitment.model(day)

    def cost_when(falls: np.ndarray | float) -> Interval:
        problem.param_dict["wind"].value = day.forecast * (1 - FALL * falls)
        return bracket(problem, time_limit / 2, gap=1e-3)

    largest = day.forecast >= np.sort(day.forecast, axis=0)[-day.budget]
    return Interval(cost_when(largest).attained, cost_when(1.0).bound)
