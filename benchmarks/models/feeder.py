"""A storm on a radial feeder of 33 buses: the least weighted load shed, in kW, by the LinDistFlow equations.

    min   sum(weight * load * shed)
    s.t.  real and reactive power balance at each bus, and on each line that is up
          v[head] - v[tail] + 2 * (r * P + x * Q) == 0

`v` is the squared voltage. A big M switches that equation off on a line that is out. The design hardens some
lines, which the storm then spares, and sites some generators.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc
from examples.feeder_switching import BUSES, GENERATORS, LINES, load_shedding, random_weights

__all__ = ["model", "random_weights", "siting"]


def model(weight: np.ndarray, outages: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    out = cp.Parameter(len(LINES), name="out")
    return load_shedding(weight, 1 - out, GENERATORS), cc.Binary(out, at_most=outages)


def siting(
    weight: np.ndarray, outages: int, hardened: int, generators: int
) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    out = cp.Parameter(len(LINES), name="out")
    site = cp.Variable(BUSES, boolean=True, name="site")
    hard = cp.Variable(len(LINES), boolean=True, name="hard")
    shedding = load_shedding(weight, 1 - out, site)
    budgets = [cp.sum(site) <= generators, cp.sum(hard) <= hardened]
    problem = cp.Problem(shedding.objective, [*budgets, *shedding.constraints])
    return problem, cc.Binary(out, [out <= 1 - hard], at_most=outages), [site, hard]
