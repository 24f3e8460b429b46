"""Two designs over continuous sets, whose recourse is no LP."""

import cvxpy as cp
import numpy as np

import cvxcert as cc

Question = tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]
HOURS = 24


def microgrid(*, modes: bool, curvature: float, seed: int = 0) -> Question:
    """A day's commitment of one generator. With `modes`, the battery may not charge and discharge at once."""
    hour = np.arange(HOURS)
    sunny = 600 * np.maximum(0, np.sin((hour - 6) / 12 * np.pi))
    usual = 550 + 200 * np.sin((hour - 12) / 12 * np.pi) + np.random.default_rng(seed).uniform(-30, 30, HOURS)
    is_peak = ((hour >= 8) & (hour < 11)) | (hour >= 18)
    tariff = np.where((hour < 7) | (hour >= 23), 0.48, np.where(is_peak, 1.35, 0.9))

    sun, load = cp.Parameter(HOURS, name="sun"), cp.Parameter(HOURS, name="load")
    on, filling = (cp.Variable(HOURS, boolean=True, name=name) for name in ("on", "filling"))
    fill, drain = (cp.Variable(HOURS, bounds=[0, 400], name=name) for name in ("fill", "drain"))
    buy, sell = (cp.Variable(HOURS, bounds=[0, 600], name=name) for name in ("buy", "sell"))
    output, store = cp.Variable(HOURS, name="output"), 1000 + cp.cumsum(0.95 * fill - drain / 0.95)
    constraints = [output + sun + drain - fill + buy - sell == load, output <= 500 * on, output >= 80 * on]
    constraints += [store >= 400, store <= 1800, store[-1] == 1000]
    if modes:
        constraints += [fill <= 400 * filling, drain <= 400 * (1 - filling)]
    cost = 0.67 * cp.sum(output) + 30 * cp.sum(on) + 0.05 * cp.sum(fill + drain) + tariff @ (buy - 0.6 * sell)
    if curvature:
        cost += curvature * cp.sum_squares(output)
    weather = cc.Budget(sun, sunny, 0.15 * sunny, 6) * cc.Budget(load, usual, 0.1 * usual, 12)
    return cp.Problem(cp.Minimize(cost), constraints), weather, [on]


def outsourcing(data: dict[str, np.ndarray]) -> Question:
    """Arslan and Detienne's two-stage knapsack: promise items, and make, mend or buy them once their wear is seen."""
    items = len(data["profit"])
    worn = cp.Parameter(items, name="worn")
    promised, made, mended = (
        cp.Variable(items, boolean=True, name=name) for name in ("promised", "made", "mended")
    )
    profit = (data["profit"] - data["outsourcing_cost"]) @ promised + data["outsourcing_cost"] @ made
    profit -= cp.multiply(data["degradation"], worn) @ (made - mended)
    fits = data["weight"] @ made + data["repair_weight"] @ mended <= data["capacity"]
    problem = cp.Problem(cp.Maximize(profit), [mended <= made, made <= promised, fits])
    return problem, cc.Budget(worn, 0, 1, data["gamma"], "up"), [promised]
