"""Two published problems with an expected cost."""

import cvxpy as cp
import numpy as np

import cvxcert as cc

LANDS_BEST = [0.84, 3.4, 1.88, 5.88]  # for a million scenarios


def lands(levels: int | None = None) -> tuple[cp.Problem, cc.Distribution, list[cp.Variable]]:
    """Louveaux and Smeers's investment in four kinds of power plant, for three modes of demand.

    It has three scenarios, or else for each mode so many equally likely ``levels`` from 0 to under 4.
    """
    demand, built = cp.Parameter(3, name="demand"), cp.Variable(4, nonneg=True, name="built")
    run, outlay = cp.Variable((3, 4), nonneg=True), np.array([10, 7, 16, 6]) @ built
    cost = outlay + cp.sum(cp.multiply(np.outer([10, 6, 1], [4, 4.5, 3.2, 5.5]), run))
    limits = [cp.sum(built) >= 12, outlay <= 120, cp.sum(run, axis=0) <= built, cp.sum(run, axis=1) >= demand]
    odds: cc.Distribution = cc.Weighted(demand, [[3, 3, 2], [5, 3, 2], [7, 3, 2]], [0.3, 0.4, 0.3])
    if levels is not None:
        odds = cc.Independent(demand, np.full(levels, 1 / levels), 4 / levels * np.arange(levels))
    return cp.Problem(cp.Minimize(cost), limits), odds, [built]


def portfolio(
    samples: np.ndarray, radius: float, rho: float, alpha: float
) -> tuple[cp.Problem, cc.Wasserstein, list[cp.Variable]]:
    """Mohajerin Esfahani and Kuhn's mean loss plus ``rho`` times the mean of its worst share ``alpha``.

    Their returns have no upper limit. Only falls hurt, so any limit above the samples gives the same.
    """
    returns, held = cp.Parameter(samples.shape[1], name="returns"), cp.Variable(samples.shape[1], nonneg=True)
    loss, quantile = -returns @ held, cp.Variable()
    cost = loss + rho * (quantile + cp.pos(loss - quantile) / alpha)
    ball = cc.Wasserstein(returns, samples, radius, cc.Box(returns, -1, samples.max()))
    return cp.Problem(cp.Minimize(cost), [cp.sum(held) == 1]), ball, [held, quantile]
