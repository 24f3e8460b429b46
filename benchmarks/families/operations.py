"""Worst cases in which demands, durations, contents or rates stray from their forecasts."""

import cvxpy as cp
import numpy as np

import cvxcert as cc

Question = tuple[cp.Problem, cc.UncertaintySet]


def appointments(patients: int, budget: float, seed: int = 0) -> Question:
    """The cost of a clinic's day, when a budget of consultations run long or short.

    min   sum(wait) + 2 * sum(idle) + 5 * overtime
    s.t.  wait[i + 1] - idle[i] == wait[i] + minutes[i] - slot[i], and the last wait is the overtime
    """
    rng = np.random.default_rng(seed)
    usual = rng.uniform(10, 30, patients)
    spread = rng.uniform(0.2, 0.6, patients) * usual
    slot = usual + 0.35 * spread
    minutes = cp.Parameter(patients, name="minutes")
    wait, idle = (
        cp.Variable(patients + 1, nonneg=True, name="wait"),
        cp.Variable(patients, nonneg=True, name="idle"),
    )
    constraints = [wait[0] == 0]
    constraints += [wait[i + 1] - idle[i] == wait[i] + minutes[i] - slot[i] for i in range(patients)]
    cost = cp.sum(wait[:-1]) + 2 * cp.sum(idle) + 5 * wait[-1]
    return cp.Problem(cp.Minimize(cost), constraints), cc.Budget(minutes, usual, spread, budget)


def flexibility(plants: int, budget: int, shutdowns: int, seed: int = 0) -> Question:
    """Process flexibility: the profit of a long chain, in which plant i makes the products i, i + 1 and i + 2.

        max   margin @ sales
        s.t.  sales <= demand,  each plant's output <= capacity * (1 - down)

    Demands stray and plants shut down at once. No margin, and so no price, is above 10.
    """
    rng = np.random.default_rng(seed)
    margin, usual = rng.uniform(4, 10, plants), rng.uniform(70, 130, plants)
    capacity = rng.uniform(90, 120, plants)
    demand, down = cp.Parameter(plants, name="demand"), cp.Parameter(plants, name="down")
    made = cp.Variable((plants, 3), nonneg=True, name="made")
    sales = sum(np.roll(np.eye(plants), step, axis=0) @ made[:, step] for step in range(3))
    constraints = [sales <= demand, cp.sum(made, axis=1) <= cp.multiply(capacity, 1 - down)]
    uncertainty = cc.Budget(demand, usual, 0.5 * usual, budget) * cc.Binary(down, at_most=shutdowns)
    return cp.Problem(cp.Maximize(margin @ sales), constraints), uncertainty


def backlogs(products: int, periods: int, seed: int = 0) -> Question:
    """Products share a line, and what is not made in time is owed. A budget of surges grows as the root of time.

        min   sum(max(holding * stock, -backlog * stock))
        s.t.  stock == cumsum(made - usual * (1 + 0.6 * surge)),  hours @ made <= line, in each period

    The set's rows are nested sums with whole limits, so its vertices are binary.
    """
    rng = np.random.default_rng(seed)
    season = 1 + 0.3 * np.sin(np.arange(periods) * np.pi / 6)
    usual, hours = np.outer(rng.uniform(20, 60, products), season), rng.uniform(0.5, 1.5, products)
    holding, backlog = rng.uniform(0.5, 1.5, (products, 1)), rng.uniform(3, 8, (products, 1))
    surge = cp.Parameter(usual.shape, name="surge")
    made = cp.Variable(usual.shape, nonneg=True, name="made")
    stock = cp.cumsum(made - cp.multiply(usual, 1 + 0.6 * surge), axis=1)
    cost = cp.sum(cp.maximum(cp.multiply(holding, stock), -cp.multiply(backlog, stock)))
    problem = cp.Problem(cp.Minimize(cost), [hours @ made <= 1.1 * (hours @ usual).mean()])
    so_far = [cp.sum(surge[:, :t]) <= int(np.sqrt(products * t)) for t in range(1, periods + 1)]
    return problem, cc.Polyhedron(surge, [surge >= 0, surge <= 1, *so_far])


def blending(ingredients: int, nutrients: int, toxins: int, seed: int = 0) -> Question:
    """The cheapest ton of feed, when each assay may be off by a tenth.

        min   price @ share
        s.t.  content @ share >= need,  impurity @ share <= allowed,  sum(share) == 1

    Shares are not negative, so the worst case has the least of each nutrient and the most of each toxin.
    """
    rng = np.random.default_rng(seed)
    assay = rng.lognormal(0, 0.8, (nutrients, ingredients)) * 10 ** rng.uniform(-2, 2, (nutrients, 1))
    traces = rng.lognormal(-5, 1, (toxins, ingredients))
    content, impurity = cp.Parameter(assay.shape, name="content"), cp.Parameter(traces.shape, name="impurity")
    share = cp.Variable(ingredients, bounds=[0, 0.3], name="share")
    constraints = [
        content @ share >= 0.85 * assay.mean(axis=1),
        impurity @ share <= 1.15 * traces.mean(axis=1),
        cp.sum(share) == 1,
    ]
    problem = cp.Problem(cp.Minimize(rng.uniform(100, 600, ingredients) @ share), constraints)
    return problem, cc.Box(content, 0.9 * assay, 1.1 * assay) * cc.Box(impurity, 0.9 * traces, 1.1 * traces)


def cash_flows(bonds: int, years: int, paths: int, seed: int = 0) -> Question:
    """Cash-flow matching: the cheapest bonds that pay a pension fund's debts, on the worst of some paths of rates.

    min   price @ held + cash[0]
    s.t.  coupons[t] @ held + (1 + rate[t]) * cash[t] - cash[t + 1] == owed[t] * index[t], in each year
    """
    rng = np.random.default_rng(seed)
    year, maturity = np.arange(1, years + 1)[:, None], rng.integers(1, years + 1, bonds)
    coupons = rng.uniform(1, 7, bonds) * (year <= maturity) + 100 * (year == maturity)
    price = (coupons / 1.035**year).sum(axis=0) * rng.uniform(0.99, 1.02, bonds)
    owed = 1e6 * rng.uniform(0.5, 1.5, years)
    rates = (0.025 + rng.normal(0, 0.004, (paths, years)).cumsum(axis=1)).clip(min=0)
    indices = (1 + 0.6 * rates + rng.normal(0, 0.005, rates.shape)).cumprod(axis=1)
    path = cp.Parameter((2, years), name="path")
    held, cash = (
        cp.Variable(bonds, nonneg=True, name="held"),
        cp.Variable(years + 1, nonneg=True, name="cash"),
    )
    paid = coupons @ held + cp.multiply(1 + path[0], cash[:-1]) - cash[1:] == cp.multiply(owed, path[1])
    problem = cp.Problem(cp.Minimize(price @ held + cash[0]), [paid, held <= 2e4])
    return problem, cc.Scenarios(path, np.stack([rates, indices], axis=1))


def reservoirs(dams: int, months: int, dry_months: int, seed: int = 0) -> Question:
    """The revenue of a cascade of dams, each of which may have some dry months.

    max   price @ (head @ turbined) - 400 * sum(bought)
    s.t.  volume[t + 1] == volume[t] + inflow + bought + what the dam above lets go - turbined - spilled
          each dam lets go at least 12 a month, and ends as full as it began
    """
    rng = np.random.default_rng(seed)
    season = 1 + 0.7 * np.sin(np.arange(months) * np.pi / 6)
    usual = np.outer(rng.uniform(10, 30, dams), season) * rng.uniform(0.8, 1.2, (dams, months))
    price, head, size = (
        rng.uniform(30, 80, months),
        rng.uniform(0.4, 1.2, dams),
        rng.uniform(40, 150, (dams, 1)),
    )
    inflow = cp.Parameter(usual.shape, name="inflow")
    turbined, spilled, bought = (cp.Variable(usual.shape, nonneg=True) for _ in range(3))
    volume = cp.Variable((dams, months + 1), nonneg=True, name="volume")
    let_go = turbined + spilled
    constraints = [
        volume[:, 1:] == volume[:, :-1] + inflow + bought + np.eye(dams, k=-1) @ let_go - let_go,
        volume <= size,
        volume[:, :1] == size / 2,
        volume[:, -1:] >= size / 2,
        turbined <= 1.4 * usual.mean(axis=1, keepdims=True).cumsum(axis=0),
        let_go >= 12,
    ]
    problem = cp.Problem(cp.Maximize(head @ turbined @ price - 400 * cp.sum(bought)), constraints)
    return problem, cc.Budget(inflow, usual, 0.6 * usual, dry_months, "down", axis=1)
