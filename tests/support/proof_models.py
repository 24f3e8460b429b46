"""Small problems whose worst case is known in closed form, and a brute force that reads only the file."""

import copy
import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import cvxcert as cc


class Case(NamedTuple):
    problem: cp.Problem
    uncertainty: Any
    worst: float
    first_stage: tuple = ()


def shortage(capacity=(10, 20, 30), at_most=1):
    """The largest link fails, and 15 of 45 go short."""
    failed = cp.Parameter(3, name="failed")
    ship, short = cp.Variable(3, nonneg=True, name="ship"), cp.Variable(nonneg=True, name="short")
    limits = [ship <= cp.multiply(capacity, 1 - failed), cp.sum(ship) + short == 45]
    return Case(cp.Problem(cp.Minimize(short), limits), cc.Binary(failed, at_most=at_most), 15)


def sales():
    """Without the second outlet, 4 sell at 5 and 8 at 2."""
    down, sell = cp.Parameter(3, name="down"), cp.Variable(3, nonneg=True, name="sell")
    limits = [sell <= cp.multiply([4, 6, 10], 1 - down), cp.sum(sell) <= 12]
    problem = cp.Problem(cp.Maximize(np.array([1, 5, 2]) @ sell), limits)
    return Case(problem, cc.Binary(down, exactly=1), 22)


def utilization():
    """Without the largest link, the larger need of 4.5 meets a capacity of 3."""
    failed, need = cp.Parameter(3, name="failed"), cp.Parameter(name="need")
    ship, load = cp.Variable(3, nonneg=True, name="ship"), cp.Variable(name="load")
    limits = [ship <= load * cp.multiply([1, 2, 3], 1 - failed), cp.sum(ship) == need]
    both = cc.Binary(failed, at_most=1) * cc.Hull(need, [2.1, 4.5])
    return Case(cp.Problem(cp.Minimize(load), limits), both, 1.5)


def routing():
    """No recourse always works here. Without the cheapest route, 6 go at 2 and 2 at 4."""
    failed, ship = cp.Parameter(3, name="failed"), cp.Variable(3, nonneg=True, name="ship")
    limits = [ship <= 6 * (1 - failed), cp.sum(ship) == 8]
    return Case(cp.Problem(cp.Minimize(np.array([1, 2, 4]) @ ship), limits), cc.Binary(failed, at_most=1), 20)


def relay():
    """As in ``routing``, but over two legs, so that only a proof shows every scenario to be feasible."""
    failed, ship = cp.Parameter(3, name="failed"), cp.Variable(3, nonneg=True, name="ship")
    onward = cp.Variable(2, nonneg=True, name="onward")
    limits = [ship <= 6 * (1 - failed), onward <= 5, cp.sum(ship) == cp.sum(onward), cp.sum(onward) == 8]
    return Case(cp.Problem(cp.Minimize(np.array([1, 2, 4]) @ ship), limits), cc.Binary(failed, at_most=1), 20)


def roundabout():
    """Three problems side by side, spelled so that they need the rules. Their worst cases are 4, 9 and 7."""
    cut, flow, lost = cp.Parameter(2, name="cut"), cp.Variable(2, name="flow"), cp.Variable(name="lost")
    lines = [cp.abs(flow) <= cp.multiply([3, 5], 1 - cut), cp.sum(flow) + lost == 7, lost >= 0]

    down, make = cp.Parameter(2, name="down"), cp.Variable(2, nonneg=True, name="make")
    idle, rush = cp.Variable(2, nonneg=True, name="idle"), cp.Variable(nonneg=True, name="rush")
    plants = [make + idle == cp.multiply([4, 6], 1 - down), cp.sum(make) + rush == 7, make >= -1]

    need, trade = cp.Parameter(name="need"), cp.Variable(name="trade")
    buy = cp.Variable(nonneg=True, name="buy")
    market = [trade >= -2, trade <= 2, trade + buy == need]

    problem = cp.Problem(cp.Minimize(lost + 3 * rush + buy), lines + plants + market)
    return Case(problem, cc.Binary(cut, at_most=1) * cc.Binary(down, at_most=1) * cc.Box(need, 1, 9), 20)


def yields():
    """Gains and a shared limit make it no network. Without the better process, 3 units give 6 of 14."""
    down, run = cp.Parameter(2, name="down"), cp.Variable(2, nonneg=True, name="run")
    short = cp.Variable(nonneg=True, name="short")
    limits = [run <= 3 * (1 - down), cp.sum(run) <= 5, np.array([2, 3]) @ run + short == 14]
    return Case(cp.Problem(cp.Minimize(short), limits), cc.Binary(down, at_most=1), 8)


def budget():
    """All of the second deviation and half of the first come on top of 30."""
    need, buy = cp.Parameter(3, name="need"), cp.Variable(3, name="buy")
    problem = cp.Problem(cp.Minimize(np.array([1, 3, 2]) @ buy), [buy >= need])
    return Case(problem, cc.Budget(need, 5, [4, 2, 1], 1.5), 38)


def expansion():
    """Either link must carry all 8 alone, so each needs 3 more."""
    failed, extra = cp.Parameter(2, name="failed"), cp.Variable(2, nonneg=True, name="extra")
    ship = cp.Variable(2, nonneg=True, name="ship")
    limits = [ship <= cp.multiply(1 - failed, 5 + extra), cp.sum(ship) == 8]
    return Case(cp.Problem(cp.Minimize(cp.sum(extra)), limits), cc.Binary(failed, at_most=1), 6, (extra,))


def chain():
    """A need of 1e-8 grows 100 times at each of four stages."""
    hit, stage = cp.Parameter(1, name="hit"), cp.Variable(5, nonneg=True, name="stage")
    limits = [stage[0] >= 1e-8 * hit[0], stage[1:] >= 100 * stage[:-1]]
    return Case(cp.Problem(cp.Minimize(stage[4]), limits), cc.Binary(hit), 1)


@cache
def _certificate(model, method):
    case = model()
    if case.first_stage:
        return cc.design(case.problem, case.uncertainty, case.first_stage, method=method).certificate
    return cc.certify(case.problem, case.uncertainty, method=method).certificate


def document_of(model, method="rlt"):
    """A copy to change."""
    return copy.deepcopy(_certificate(model, method).document)


def verdict_of(document, *about):
    """By the lenient reading, which a forgery must not pass either."""
    return cc.verify(cc.Certificate(document), *about, strict=False)


def _dense(functions, width):
    matrix = np.zeros((len(functions), width))
    for r, terms in enumerate(functions):
        for k, value in terms:
            matrix[r, k] = value
    return matrix


def _points(block):
    """The corners of the block's box that meet its rows, and the centres of its continuous edges."""
    options = [
        {c["lower"], c["upper"], c["lower"] if c["binary"] else (c["lower"] + c["upper"]) / 2}
        for c in block["coordinates"]
    ]
    rows = _dense([row["terms"] for row in block["rows"]], len(options) + 1)
    equality, image = [row["equality"] for row in block["rows"]], _dense(block["image"], len(options) + 1)
    points = np.array([(1, *z) for z in itertools.product(*options)])
    values = points @ rows.T
    return points[(np.where(equality, abs(values), -values) <= 0).all(axis=1)] @ image.T


def brute_force(document):
    """The worst value, minimised, that the LP in the file takes at those points of the set in the file."""
    rows, columns = document["lp"]["rows"], document["lp"]["columns"]
    limits = [(0 if column["nonneg"] else None, None) for column in columns]
    for j, value in [(0, 1), *document["design"]]:
        limits[j] = (value, value)
    equality, worst = np.array([row["equality"] for row in rows[1:]], bool), -math.inf
    for parts in itertools.product(*map(_points, document["set"])):
        entries, matrix = np.concatenate([[1], *parts]), np.zeros((len(rows), len(columns)))
        for i, row in enumerate(rows):
            for j, k, value in row["terms"]:
                matrix[i, j] += value * entries[k]
        below, level = -matrix[1:][~equality], matrix[1:][equality]
        found = linprog(
            matrix[0],
            below,
            np.zeros(len(below)),
            level,
            np.zeros(len(level)),
            limits,
            options={"presolve": False},
        )
        worst = max(worst, {0: found.fun, 2: math.inf, 3: -math.inf}[found.status])
    return worst
