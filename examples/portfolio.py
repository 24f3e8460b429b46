"""The portfolio of Bertsimas and Sim (2004), whose stocks have higher returns and higher risks in turn.

The holdings are chosen first, and then the returns fall anywhere in an ellipsoid.
"""

import cvxpy as cp
import numpy as np

import cvxcert as cc


def stocks(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Their expected returns, and their deviations."""
    number = np.arange(1, count + 1)
    return 1.15 + 0.05 * number / count, 0.05 / (3 * count) * np.sqrt(2 * number * count * (count + 1))


def model(count: int = 150, radius: float = 2.5) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    returns, held = cp.Parameter(count, name="returns"), cp.Variable(count, nonneg=True, name="held")
    problem = cp.Problem(cp.Maximize(returns @ held), [cp.sum(held) == 1])
    return problem, cc.Ellipsoid(returns, *stocks(count), radius), [held]


if __name__ == "__main__":
    print(cc.design(*model()))
