"""The inner LP's dual, maximised together with the scenario, under dual bounds that are worked out by hand."""

import math
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.baselines import Interval
from examples import economic_dispatch, traffic_hose, uncertain_yields
from examples.facility_location import Market
from examples.path_interdiction import Roads
from examples.traffic_failures import Backbone, routing

GAP = 1e-6


def bracket(problem: cp.Problem, time_limit: float, gap: float = GAP) -> Interval:
    """Solve an LP or a MILP on HiGHS. The interval has its lower end first, whichever the sense."""
    try:
        problem.solve(cp.HIGHS, time_limit=max(time_limit, 0.5), mip_rel_gap=gap)
    except cp.SolverError:
        return Interval(-math.inf, math.inf)
    if not problem.is_mixed_integer():
        is_solved = problem.status == cp.OPTIMAL
        return Interval(problem.value, problem.value) if is_solved else Interval(-math.inf, math.inf)
    info = problem.solver_stats.extra_stats
    if not math.isfinite(info.objective_function_value):  # it was stopped before it had a solution
        return Interval(-math.inf, math.inf)
    slack = abs(info.objective_function_value - info.mip_dual_bound)
    if isinstance(problem.objective, cp.Maximize):
        return Interval(problem.value, problem.value + slack)
    return Interval(problem.value - slack, problem.value)


def worst_demand(market: Market, size: np.ndarray, time_limit: float) -> tuple[Interval, np.ndarray | None]:
    """Some facility has room to spare, so no customer's price exceeds its dearest fare."""
    customers, dearest = len(market.demand), market.fare.max(axis=0)
    rent, price = cp.Variable(len(size), nonneg=True), cp.Variable(customers, nonneg=True)
    surges, price_if_surging = cp.Variable(customers, boolean=True), cp.Variable(customers)
    constraints = [
        price[None, :] - rent[:, None] <= market.fare,
        price <= dearest,
        price_if_surging <= price,
        price_if_surging <= cp.multiply(dearest, surges),
        cp.sum(surges) <= market.budget,
    ]
    cost = market.demand @ price + market.surge @ price_if_surging - size @ rent
    found = bracket(cp.Problem(cp.Maximize(cost), constraints), time_limit)
    return found, None if surges.value is None else market.demand + market.surge * surges.value.round()


def transportation(market: Market, time_limit: float) -> Interval:
    return worst_demand(market, market.even_sizes, time_limit)[0]


def interdiction(roads: Roads, time_limit: float, *, budget: int) -> Interval:
    """Failures stand only in the costs, so the dual needs no bounds."""
    distance, hit = cp.Variable(len(roads.supply)), cp.Variable(len(roads.length), boolean=True)
    constraints = [
        roads.incidence.T @ distance <= roads.length + cp.multiply(roads.delay, hit),
        cp.sum(hit) <= budget,
        distance[-1] == 0,
    ]
    return bracket(cp.Problem(cp.Maximize(roads.supply @ distance), constraints), time_limit)


def dispatch(day: economic_dispatch.Day, time_limit: float) -> Interval:
    """It assumes that every price of power lies between 0 and that of shedding."""
    began, (problem, _) = time.monotonic(), economic_dispatch.model(day)
    forecast, size = day.forecast, day.forecast.size

    def conic_form(fall: np.ndarray) -> dict:
        problem.param_dict["wind"].value = forecast * (
            1 - economic_dispatch.FALL * fall.reshape(forecast.shape)
        )
        return problem.get_problem_data(cp.CLARABEL)[0]

    usual = conic_form(np.zeros(size))
    sides = usual["b"].copy()
    shifts = sp.vstack([sp.csr_array((conic_form(fall)["b"] - sides)[None, :]) for fall in np.eye(size)])
    dual, loss, falls = cp.Variable(len(sides)), cp.Variable(size), cp.Variable(size, boolean=True)
    constraints = [
        usual["A"].T @ dual + usual["c"] == 0,
        dual[usual["dims"].zero :] >= 0,
        loss <= cp.multiply(economic_dispatch.SHED_PRICE * economic_dispatch.FALL * forecast.ravel(), falls),
        loss <= -shifts @ dual,
        cp.sum(cp.reshape(falls, forecast.shape, order="C"), axis=0) <= day.budget,
    ]
    milp = cp.Problem(cp.Maximize(cp.sum(loss) - sides @ dual), constraints)
    return bracket(milp, time_limit - (time.monotonic() - began))


def yields(plants: uncertain_yields.Plants, time_limit: float, *, budget: float) -> Interval:
    """The bilinear program, on SCIP. No price exceeds that of a shortage."""
    from pyscipopt import Model, quicksum

    scip = Model()
    scip.hideOutput()
    scip.setParams({"limits/time": time_limit, "limits/gap": GAP})
    price = [scip.addVar(ub=uncertain_yields.SHORTAGE_COST) for _ in plants.demand]
    rent = [scip.addVar(ub=uncertain_yields.SHORTAGE_COST) for _ in plants.capacity]
    falls = {pair: scip.addVar(ub=1) for pair in np.ndindex(plants.cost.shape)}
    for (plant, product), fall in falls.items():
        made = plants.usual_yield[plant, product] * (1 - uncertain_yields.FALL * fall)
        scip.addCons(made * price[product] - rent[plant] <= plants.cost[plant, product])
    scip.addCons(quicksum(falls.values()) <= budget)
    scip.setObjective(np.dot(plants.demand, price) - np.dot(plants.capacity, rent), "maximize")
    scip.optimize()
    bound = scip.getDualbound()
    return Interval(
        scip.getObjVal() if scip.getNSols() else -math.inf, math.inf if scip.isInfinity(bound) else bound
    )


def hose(backbone: Backbone, time_limit: float) -> Interval:
    """From below, traffic and prices in turn, from random starts. From above, the best oblivious routing."""
    halfway, shape, rng = time.monotonic() + time_limit / 2, backbone.traffic.shape, np.random.default_rng(0)
    traffic, chosen, prices = cp.Parameter(shape), cp.Variable(shape), cp.Parameter(shape)
    operator = routing(backbone, traffic, backbone.capacity)
    adversary = cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(prices, chosen))), traffic_hose.hose(backbone, chosen)
    )
    worst = 0.0
    while time.monotonic() < halfway:
        prices.value = rng.random(shape)
        for _ in range(4):
            adversary.solve(cp.HIGHS)
            traffic.value = chosen.value
            worst = max(worst, operator.solve(cp.HIGHS))
            prices.value = abs(operator.constraints[0].dual_value)
    return Interval(worst, _oblivious_peak(backbone))


def _oblivious_peak(backbone: Backbone) -> float:
    """Each pair splits its traffic in fixed shares, and each arc's worst load is bounded by its dual."""
    nodes, arcs = backbone.incidence.shape
    sources, destinations = np.nonzero(1 - np.eye(nodes))
    share, peak = cp.Variable((arcs, len(sources)), nonneg=True), cp.Variable()
    of_sender, of_receiver = (cp.Variable((arcs, nodes), nonneg=True) for _ in range(2))
    worst_load = of_sender @ backbone.traffic.sum(axis=1) + of_receiver @ backbone.traffic.sum(axis=0)
    constraints = [
        backbone.incidence @ share == np.eye(nodes)[:, sources] - np.eye(nodes)[:, destinations],
        share <= of_sender[:, sources] + of_receiver[:, destinations],
        worst_load <= peak * np.tile(backbone.capacity, 2),
    ]
    return cp.Problem(cp.Minimize(peak), constraints).solve(cp.HIGHS, highs_options={"solver": "ipm"})
