"""Small models that several test files share."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np


def shortage(capacity=(10, 20, 30), need=45):
    """Ship over parallel links that can fail. With one failure, 15 of the 45 go missing at worst."""
    failed = cp.Parameter(len(capacity), name="failed")
    ship = cp.Variable(len(capacity), nonneg=True, name="ship")
    short = cp.Variable(nonneg=True, name="short")
    limit, balance = ship <= cp.multiply(np.array(capacity), 1 - failed), cp.sum(ship) + short == need
    problem = cp.Problem(cp.Minimize(short), [limit, balance])
    return SimpleNamespace(
        problem=problem, failed=failed, ship=ship, short=short, limit=limit, balance=balance
    )


def linear(parameter, weights):
    """A problem whose optimum is ``sum(weights * parameter)``."""
    y = cp.Variable(parameter.shape, name="y")
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(np.array(weights), y))), [y == parameter])
