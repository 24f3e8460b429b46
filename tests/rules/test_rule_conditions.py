"""For each condition of each rule, an LP whose optimum would change if the rule went on without it.

Variables are ``>= 0`` unless listed as free, ``x`` lies in [0, 1], and witnesses count rows and columns from 1.
"""

import re
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.checker.rational.affine import Unproved
from tests.support.derivations import assert_same_optimum, derivation_of
from tests.support.oracle import DenseLP

# "rule: condition": (witness, LP)
TRAPS = {
    "box: feasibility": ([], "min b; 2*a + b + 3 == 0"),
    "box: three balance rows": ([], "min b + c; -a + d >= 0; a + b - 2 >= 0; a + c - 2 >= 0; -d + 1 >= 0"),
    "box: gains": (
        [], "min a - 4*b + (1 - x)*d; -2*a - c + d + 5 - 5*x >= 0; a - b + c - 2*d - 4 >= 0; b free; d free"),
    "box: the size of a negative cost": ([], "min 2*a + b; -a + c + 2 == 0"),
    "box: the dearest scenario": ([], "min (5 - 5*x)*a + (-4 + 4*x)*b; a - b >= 0; a free"),
    "box: the longest path": ([], "min -b + c; -a - b == 0; a + b == 0"),
    "box: the cost at the end": ([], "min 2*b - 4*c; -a - c == 0; -2*a >= 0"),
    "box: a row's scale": ([], "min (-2 + 2*x)*a; -2*b - 2*c >= 0; -a + c == 0"),
    "box: a column's scale": ([], "min -b + 5*c; a + b == 0; -2*a + c - 1 == 0"),
    "box: a moving gain": ([], "min b; (1 + 3*x)*a + b - 9 >= 0; -a + d >= 0; -d + 1 >= 0"),
    "box: both sides of an equality": ([], "min 2*a + 2*b; 2*a + c + 2 == 0"),
    "box: recourse of the wrong sign": ([], "min -2*a - 4*b; -a - b - 2 == 0"),
    "box: a need set by the first stage": (
        [], "min 5*a + 2*c - 4*d; -c + 1 >= 0; -b + c + d - 1 >= 0; d free; d first"),
    "box: recourse held by an equality": ([], "min -4*b; a - b - 1 == 0; a == 0"),
    "box: recourse with a shared limit": ([], "min 0; a - d - 2 >= 0; c - b - 2 >= 0; -a - c + 3 >= 0"),
    "box: recourse with a moving limit": ([], "min b; -a + b + 5 == 0; (2 - 4*x)*a + 3 >= 0"),
    "box: recourse that runs out": ([], "min 3*a - 4*b; -a + 2*b - 1 >= 0; -b >= 0"),
    "sign: a free variable": ([(1, 1)], "min 3*a + 2*b + 3*c; -2*a == 0; a free"),
    "sign: a first-stage inflow": ([(1, -1)], "min -4*a; -2*b == 0; b first"),
    "sign: a negative need": ([(1, 1)], "min 3*a; 3 == 0"),
    "sign: a negative cost": ([(1, -1)], "min a + 2*b + c - d; -d + 5 == 0"),
    "sign: the row that an inflow leaves": (
        [(1, -1), (2, -1)], "min 0; -2*a + 1 + 2*x == 0; -a == 0; -a + 1 - x >= 0"),
    "sign: the other row that it enters": ([(1, 1)], "min 0; a == 0; (1 - x)*a - 2 == 0"),
    "sign: an inflow that helps elsewhere": ([(1, 1)], "min b; a == 0; 2*a - 2*b - 2 >= 0"),
    "sign: no orientation": ([(1, 0)], "min 3*a; 1 == 0; a free"),
    "sign: a coefficient that changes sign": (
        [(1, -1), (2, -1)], "min 0; (1 - 2*x)*a + 1 == 0; (1 - 2*x)*a + 2 == 0"),
    "ceiling: an equality": ([(1, 2), (2, 1)], "min 2*a; -a + 5 == 0; -2*a >= 0"),
    "ceiling: a free variable": ([(1, 0)], "min a; a + 1 >= 0; a free"),
    "ceiling: a first-stage user": ([(1, 5)], "min a; -a >= 0; a first"),
    "ceiling: a moving coefficient": ([(1, 1)], "min -2*a; (-2 + x)*a + 2 >= 0"),
    "ceiling: a negative capacity": ([(2, 0), (1, 0)], "min 0; -2 >= 0; -a >= 0"),
    "ceiling: a negative term": ([(2, 1)], "min 0; a >= 0; -a >= 0; a first"),
    "ceiling: too low": ([(2, 0), (1, 0)], "min -a; 2*a + 2 >= 0; -a >= 0"),
    "ceiling: the user's cost": ([(1, 0)], "min 5*a - 4*b; -a - b >= 0"),
    "ceiling: the user's lowest cost": ([(1, 0)], "min (-1 + 2*x)*a; -a >= 0"),
    "ceiling: a term without a limit": ([(1, 2)], "min a - b; a - 2*b - c >= 0; -2*a + b == 0; a first"),
    "ceiling: the user's coefficient": ([(1, 1)], "min -a; -0.5*a + 1 >= 0"),
    "least: the user's cost": ([(1,)], "min -4*a; -2*a >= 0"),
    "least: the user's lowest cost": ([(1,)], "min (-1 + x)*a + (1 - x)*b; -a >= 0"),
    "least: a moving term": ([(2,)], "min -b; -a + (2 + 2*x)*b - 4 >= 0; -a - b >= 0"),
    "least: a term without any limit": ([(2,)], "min 0; a - 2 == 0; -a >= 0"),
    "least: a term with only an upper limit": ([(2,)], "min -4*a - 2*b; 5 >= 0; -2*b >= 0; a - b == 0; a free"),
    "least: a term with only a lower limit": ([(2,)], "min a + b; b - 2 >= 0; -b + 1 >= 0"),
    "least: the user's coefficient": ([(1,)], "min -a; -0.5*a + 1 >= 0"),
    "least: a user that gains nothing": ([(1,)], "min a; -a >= 0"),
    "least: a user without a cut": ([(2,)], "min 5*a + c; b - 4 == 0; -b - c >= 0"),
    "least: every user": ([(2,)], "min -c; b - 4 >= 0; -a - 2*b >= 0; 2*c >= 0"),
    "least: a term that starts below 0": ([(2,)], "min -4*a + b; -2*a + b + 1 >= 0; -a + 2 >= 0"),
    "ceiling: a range from the first stage": (
        [(1, 0)], "min -4*a + (-2 + 4*x)*b; -2*b + 2 >= 0; a + 2*b - 1 >= 0; a first"),
    "ceiling: a range from a moving entry": (
        [(2, 2)], "min 5*b; a - 2*b - c + (-1 + x)*d == 0; -c + 3 + 2*x >= 0; b free"),
    "ceiling: a range from a signed column": ([(1, 0)], "min a - c; -c + 1 >= 0; -a + b + c - 1 >= 0"),
    "ceiling: a range from the highest cost": (
        [(1, 3), (2, 1)], "min (1 - 2*x)*a + b - 2*c; a + c >= 0; -c + 5 + 2*x >= 0"),
    "ceiling: the range of an equality": ([(2, 3)], "min -b; b - 2*c + 2 == 0; -a - c >= 0"),
    "pivot: a signed variable": ([(1, 1, 1)], "min 3*a; -a - 1 >= 0"),
    "pivot: a negative scale": ([(1, 1, -1)], "min (-2 + 2*x)*a; -a >= 0; a free"),
    "pivot: the first stage": ([(1, 1, 1)], "min 0; -a + 3 >= 0; a free; a first"),
    "pivot: a moving row": ([(1, 1, 1)], "min a; (2 - x)*a + 5 >= 0; a free"),
    "slack: the first stage": ([(1, 1)], "min 0; a == 0; a first"),
    "slack: a free variable": ([(1, 4)], "min -4*a; -a + (-1 + x)*b - c - d == 0; d free"),
    "slack: a variable with a cost": ([(1, 1)], "min -a; -a + 3 == 0"),
    "slack: a moving coefficient": ([(1, 1)], "min 0; (2 - 4*x)*a + 1 == 0"),
    "nonneg: the objective as a row": ([(1, 0)], "min a; 1 >= 0; (-1 + x)*a + 1 >= 0; a free"),
    "nonneg: a positive constant": ([(1, 1)], "min 0; a + 2 == 0; a free"),
    "nonneg: a slope of 0": ([(1, 1)], "min a; -4 + 4*x >= 0; a free; a first"),
    "nonneg: an equality stays": ([(1, 1)], "min -2*a; a == 0; a free"),
    "nonneg: a floor stays": ([(1, 1)], "min 5*a; a - 1 >= 0"),
    "split: a signed variable": ([(1,)], "min c; (-1 - x)*a - 2*b + c + 2 == 0; c free"),
    "split: the first stage": ([(1,)], "min a; 2*a == 0; a free; a first"),
    "separate: a free variable": ([(1, 2, 1)], "min -2*a + 2*b; -a + b >= 0; b free"),
    "separate: the first stage": ([(1, 2, 1)], "min 5*b; -a + b >= 0; a first"),
    "separate: a row that is not listed": ([(1, 2, 1)], "min 2*c; a - b + 1 >= 0; 2*b + (-1 + 2*x)*c - 4 == 0"),
    "separate: a gain from using both": ([(1, 2, 1)], "min -4*a + b; -2*a + 2*b + 2 >= 0"),
    "separate: an equality": ([(1, 2, 1)], "min a - b; 3 == 0"),
    "separate: a row that both loosen": ([(1, 2, 1)], "min a - b; 2*a - b + 2 >= 0"),
    "separate: a negative capacity": ([(1, 2, 1)], "min -4*a + 4*b - 4*c; -a + b - 1 >= 0"),
    "drop: a row by itself": ([(1, 1, -1)], "min 5*a; 2 == 0"),
    "drop: by an inequality": ([(2, 1, -1)], "min 0; a + 1 >= 0; a + 1 == 0"),
    "drop: an equality that is only >= 0": ([(2,)], "min -2*a; 2*a - 2 == 0; 3 == 0; a free"),
    "drop: a row that binds": ([(1,)], "min a; -a - 1 >= 0"),
    "close: an inequality": ([(1, 1)], "min -a; a >= 0; -a + 1 >= 0"),
    "close: a weight of 0": ([(1, 0)], "min -a; a - 1 == 0"),
    "close: a negative weight": ([(1, 1, 2, -1)], "min a - b; a - 1 == 0; b - 2 == 0"),
    "supply: too little in one scenario": ([(0, 1, 1), (0, 2, 1, 1)], "min a; -a + 3 - 2*x >= 0; a - 2 >= 0"),
    "supply: a price under the fare": ([(0, 1, 1), (0, 2, 1, 1)], "min 2*a; -a + 3 >= 0; a - 2 >= 0"),
    "supply: the dearest scenario": ([(0, 1, 1), (0, 2, 1, 1)], "min (1 + x)*a; -a + 3 >= 0; a - 2 >= 0"),
    "supply: a far supplier's share": (
        [(0, 1, 1), (0, 2, 1), (0, 3, 1, 1)], "min a + 5*b; -a + 1 >= 0; -b + 9 >= 0; a + b - 2 >= 0"),
    "supply: a far node that may have spare": (
        [(0, 1, 1), (0, 2, 1), (0, 3, 1, 1)], "min a + 5*b; -a + 1 + 2*x >= 0; -b + 1 - 2*x >= 0; a + b - 2 >= 0"),
    "supply: a negative price": ([(0, 1, 1, -1)], "min a; a + 1 >= 0"),
    "supply: an arc that can fail": (
        [(0, 1, 1), (0, 2, 1, 1)], "min a; -a + 3 >= 0; a - 2 >= 0; -a + 9 - 9*x >= 0"),
    "supply: a shared limit": (
        [(0, 1, 1), (0, 2, 1, 1)], "min a - 5*b; -a + 3 >= 0; a - 2 >= 0; -a - b + 9 >= 0"),
    "supply: a limit that moves with the flow": (
        [(0, 1, 1), (0, 2, 1, 1)], "min a; -a + 3 >= 0; a - 2 >= 0; (-1 - 9*x)*a + 9 >= 0"),
    "supply: a loss on the way": ([(0, 1, 1), (0, 2, 1, 9)], "min a; -2*a + 3 >= 0; a - 2 >= 0"),
    "supply: a moving gain": ([(0, 1, 1), (0, 2, 1, 9)], "min a; (-1 - x)*a + 3 >= 0; a - 2 >= 0"),
    "supply: an outflow that pays": ([(0, 1, 1), (0, 2, 1, 1)], "min a - 5*b; -a - b + 3 >= 0; a - 2 >= 0"),
    "supply: an outflow that is forced": (
        [(0, 1, 1), (0, 2, 1, 1)], "min a; -a - b + 3 >= 0; a - 2 >= 0; b - 2 >= 0"),
    "supply: an outflow held by an equality": (
        [(0, 1, 1), (0, 2, 1, 1)], "min a; -a - b + 3 >= 0; a - 2 >= 0; -b + 2 == 0"),
    "supply: a first-stage outflow": ([(0, 1, 1), (0, 2, 1, 1)], "min a; -a - b + 3 >= 0; a - 2 >= 0; b first"),
    "supply: a free variable": ([(0, 1, 1), (0, 2, 1, 1)], "min a + 5*b; -a + b + 3 >= 0; a - 2 >= 0; b free"),
    "supply: a negative scale": ([(0, 1, -1, 0)], "min -b; -1 >= 0; -b + 1 >= 0"),
    "supply: a source that runs out": ([(0, 1, 1, 1)], "min a; a - 2 >= 0; -a + 1 >= 0"),
    "supply: a node's scale": ([(0, 1, 1), (0, 2, 4, 1)], "min a; -a + 9 >= 0; 0.25*a - 2 >= 0"),
}  # fmt: skip


def parsed(text):
    """The LP, and its first-stage columns."""
    rows = [part for part in text.split("; ") if not part.endswith(("free", "first"))]
    formulas = [re.sub("min |[>=]= 0", "", row) for row in rows]
    points = [dict(zip("abcd", point, strict=True)) for point in np.eye(5)[:, 1:]]
    tensor = np.array([[[eval(f, {"x": x, **y}) for x in (0, 1)] for y in points] for f in formulas], float)
    tensor[:, 1:] -= tensor[:, :1]
    tensor[..., 1] -= tensor[..., 0]
    nonneg = np.array([False, *(f"{name} free" not in text for name in "abcd")])
    first_stage = [j for j, name in enumerate("abcd", 1) if f"{name} first" in text]
    return DenseLP(tensor, np.array(["==" in row for row in rows]), nonneg), first_stage


@pytest.mark.parametrize("name", TRAPS)
def test_a_rule_refuses_or_keeps_the_optimum(name):
    witness, text = TRAPS[name]
    lp, first_stage = parsed(text)
    start = derivation_of(lp, cc.Box(cp.Parameter(), 0, 1), first_stage)
    with suppress(Unproved):
        derived = start.after(name.split(":")[0], witness)
        for value in (-1, 1, 3) if first_stage else (0,):
            assert_same_optimum(start, [derived], [value] * len(first_stage))
