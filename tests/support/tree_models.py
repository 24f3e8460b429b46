"""Small problems with a worst case in closed form, each with the methods that prove it by a tree."""

import copy
from functools import cache

import cvxpy as cp
import numpy as np

import cvxcert as cc
from tests.support import proof_models
from tests.support.proof_models import Case
from tests.support.routes import certify_by

# A source feeds the depots 0 and 1, and each depot the shops 2 and 3. The first depot also feeds the second.
ARCS = [(None, 0), (None, 1), (0, 1), (0, 2), (0, 3), (1, 2), (1, 3)]
CAPACITY = np.array([9.1, 8.3, 2.2, 5.7, 4.1, 4.9, 6.3])
DEMAND = np.array([0, 0, 4.3, 3.9])
INFLOW = np.array([[(head == node) - (tail == node) for tail, head in ARCS] for node in range(4)])


def _links():
    return cp.Parameter(7, name="failed"), cp.Variable(7, nonneg=True, name="flow")


def lost(at_most=2):
    """Without both links from the source, all 8.2 are lost. One failure loses nothing."""
    (failed, flow), short = _links(), cp.Variable(4, nonneg=True, name="short")
    rows = [flow <= cp.multiply(CAPACITY, 1 - failed), INFLOW @ flow + short == DEMAND]
    worst = {1: 0, 2: 8.2}[at_most]
    return Case(cp.Problem(cp.Minimize(cp.sum(short)), rows), cc.Binary(failed, at_most=at_most), worst)


def lossless():
    return lost(1)


def load():
    """Without the larger link from the source, 8.2 pass the one of 8.3."""
    (failed, flow), level = _links(), cp.Variable(nonneg=True, name="level")
    rows = [flow <= level * cp.multiply(CAPACITY, 1 - failed), INFLOW @ flow == DEMAND]
    return Case(cp.Problem(cp.Minimize(level), rows), cc.Binary(failed, at_most=1), 8.2 / 8.3)


def stock(budget=1.5):
    """Each shop buys at 3 what its own stock of 6 lacks. The swings of 4 and half of 3 leave 3 and 0.5 to buy."""
    need, own = cp.Parameter(3, name="need"), cp.Variable(3, nonneg=True, name="own")
    buy = cp.Variable(3, nonneg=True, name="buy")
    problem = cp.Problem(cp.Minimize(3 * cp.sum(buy)), [own <= 6, own + buy >= need])
    return Case(problem, cc.Budget(need, 5, [4, 3, 2], budget, direction="up"), 10.5)


def seasons():
    """As ``proof_models.yields``, for each of three needs. With the largest, 6 of 14 are made."""
    down, run = cp.Parameter(2, name="down"), cp.Variable(2, nonneg=True, name="run")
    need, short = cp.Parameter(name="need"), cp.Variable(nonneg=True, name="short")
    limits = [run <= 3 * (1 - down), cp.sum(run) <= 5, np.array([2, 3]) @ run + short == need]
    return Case(
        cp.Problem(cp.Minimize(short), limits), cc.Hull(need, [9, 14, 11]) * cc.Binary(down, at_most=1), 8
    )


def storms():
    """Each of three storms takes a part of two links' capacity. The worst leaves 10 and 4 for a need of 19."""
    hit, ship = cp.Parameter(3, name="hit"), cp.Variable(2, nonneg=True, name="ship")
    short = cp.Variable(nonneg=True, name="short")
    limits = [ship <= 10 - np.array([[3, 0, 2], [1, 6, 2]]) @ hit, np.array([1, 1]) @ ship + short >= 19]
    return Case(cp.Problem(cp.Minimize(short), limits), cc.Binary(hit, at_most=1), 5)


def relay():
    return proof_models.relay()


_TREES = ("cut tree", "dual tree")
PROVED_BY = {
    lost: _TREES,
    lossless: ("connected cuts",),
    load: ("network levels",),
    stock: _TREES,
    seasons: ("point by point", *_TREES),
    storms: _TREES,
    relay: ("feasibility", *_TREES),
}


@cache
def _document(model):
    return certify_by(PROVED_BY[model], *model()[:2], proof=True).certificate.document


def document_of(model):
    """A copy to change."""
    return copy.deepcopy(_document(model))


def trees_in(proof):
    """Every tree within a proof, the innermost first."""
    for item in [*proof["steps"], *proof.get("nodes", ())]:
        if "proof" in item:
            yield from trees_in(item["proof"])
    if proof["method"] == "tree":
        yield proof
