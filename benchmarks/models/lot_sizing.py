"""Lot sizing on a network: stock the stores, see the demand, then move goods or buy at a premium.

The folder holds `distance.csv`, the cost of moving a unit between each two stores, and `model.json`, with
`stock_cost`, `emergency_cost`, `stock_max` and `demand_max`.
"""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcert as cc

FOLDER = Path("robust", "lot_sizing_ijoc")


def lot_sizing(folder: Path, budget: float) -> tuple[cp.Problem, cc.UncertaintySet, cp.Variable]:
    """The problem, the demands that add up to `budget` stores' most, and the first-stage Variable."""
    figures = json.loads((folder / "model.json").read_text())
    distance = np.loadtxt(folder / "distance.csv", delimiter=",")
    demand = cp.Parameter(len(distance), name="demand")
    stock, bought = (cp.Variable(len(distance), nonneg=True, name=name) for name in ("stock", "bought"))
    moved = cp.Variable(distance.shape, nonneg=True, name="moved")
    cost = figures["stock_cost"] * cp.sum(stock) + figures["emergency_cost"] * cp.sum(bought)
    on_hand = stock + bought + cp.sum(moved, axis=0) - cp.sum(moved, axis=1)
    constraints = [on_hand >= demand, stock <= figures["stock_max"]]
    problem = cp.Problem(cp.Minimize(cost + cp.sum(cp.multiply(distance, moved))), constraints)
    return problem, cc.Budget(demand, 0, figures["demand_max"], budget, direction="up"), stock
