"""Bad input is a CvxcertError that names what is at fault."""

from math import inf, nan

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc

p, q = cp.Parameter(2, name="supply"), cp.Parameter(2, name="other")
y, z = cp.Variable(2, name="ship"), cp.Variable(2, name="spare")
BOX, ONE = cc.Box(p, 1, 2), cc.Binary(p, at_most=1)


def lp(*constraints, cost=0):
    return cp.Problem(cp.Minimize(cp.sum(y) + cost), [y >= p, *constraints])


def over(**attributes):
    signed = cp.Parameter(2, name="signed", **attributes)
    return cp.Problem(cp.Minimize(cp.sum(y)), [y >= signed]), signed


# name: (a problem over supply, a pattern of the message)
PROBLEMS = {
    "an exponential": (lp(cp.exp(y) <= 9), r"exp\(ship\)"),
    "a concave cost": (lp(cost=-cp.abs(z[0])), "spare"),
    "an absolute value from below": (lp(cp.abs(z) >= 1), "spare"),
    "an equality of atoms": (lp(cp.abs(z) == y), "spare"),
    "a product of variables": (lp(cp.multiply(y, z) >= 1), "spare"),
    "a semidefinite variable": (lp(cp.Variable((2, 2), PSD=True, name="gram")[0] <= y), "gram"),
    "a semidefinite constraint": (lp(cp.diag(z) >> 0), "spare"),
    "a complex variable": (lp(cp.real(cp.Variable(2, complex=True, name="volts")) <= y), "volts"),
    "a finite set": (lp(cp.FiniteSet(z, [1, 2])), "spare"),
    "a parameter squared": (lp(y >= cp.multiply(p, p)), "supply"),
    "a concave function of a parameter": (lp(y >= cp.minimum(p, 1.5)), "supply"),
    "a division by a parameter": (lp(y / p >= 1), "supply"),
    "a parameter twice in a product": (lp(p[0] * (p[1] * y) >= 1), "supply"),
    "a product in bounds": (lp(y >= cp.Variable(2, bounds=[cp.multiply(p, p), None])), "supply"),
    "a weight of unknown sign": (lp(cost=p[0] * cp.abs(z[0])), "supply"),
    "a callback": (lp(y >= cp.CallbackParam(lambda: np.ones(2), 2, name="derived")), "derived"),
    "a parameter with no value": (lp(y >= q), "other"),
    "no value inside bounds": (lp(y >= cp.Variable(2, bounds=[q, None])), "other"),
    "NaN in a row": (lp(z >= np.array([nan, 1])), "spare.*NaN"),
    "NaN in a cost": (lp(cost=nan * z[0]), "spare.*NaN"),
    "an infinite coefficient": (lp(z <= cp.multiply([inf, 1], 1 - p)), "spare"),
    "an infinite need": (lp(z >= inf), "spare"),
    "a division by zero": (lp(z / np.array([0.0, 1]) <= 1), "spare"),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_of_no_kind_that_is_read(name):
    problem, culprit = PROBLEMS[name]
    for call in (cc.certify, cc.rlt, lambda *question: cc.design(*question, [y])):
        with pytest.raises(cc.ModelError, match=culprit):
            call(problem, BOX)
    with pytest.raises(cc.ModelError, match=culprit):
        cc.violations(problem, ONE, 0)
    with pytest.raises(cc.ModelError, match=culprit):
        cc.dual(problem, [p])


BEYOND_LP = {
    "a square": (lp(cost=cp.sum_squares(y)), "ship"),
    "a cone": (lp(cp.SOC(z[0], y)), "ship"),
    "a boolean variable": (lp(y <= cp.Variable(2, boolean=True, name="open")), "open"),
    "one integer entry": (lp(y <= cp.Variable(2, integer=[(0,)], name="trucks")), "trucks"),
    "a power of a parameter": (lp(y >= cp.square(p)), "supply"),
}


@pytest.mark.parametrize("name", BEYOND_LP)
def test_integers_and_cones_are_refused_where_an_lp_is_needed(name):
    problem, culprit = BEYOND_LP[name]
    with pytest.raises(cc.ModelError, match=culprit):
        cc.rlt(problem, BOX)
    with pytest.raises(cc.ModelError, match=culprit):
        cc.dual(problem, [p])


def test_an_uncertain_exponent():
    level = cp.Parameter(name="level", value=1.0)
    with pytest.raises(cc.ModelError):
        cc.certify(cp.Problem(cp.Minimize(y[0]), [y >= cp.power(2.0, level) + level]), cc.Box(level, 1, 2))


switch = cp.Variable(boolean=True, name="switch")
SETS = {
    "crossed bounds": lambda: cc.Box(p, 2, 1),
    "an infinite bound": lambda: cc.Box(p, 0, inf),
    "a missing bound": lambda: cc.Box(p, 0, None),
    "NaN": lambda: cc.Box(p, 0, [1, nan]),
    "text": lambda: cc.Box(p, 0, "many"),
    "a wrong shape": lambda: cc.Box(p, 0, [1, 2, 3]),
    "a slice": lambda: cc.Box(p[:1], 0, 1),
    "a negative budget": lambda: cc.Budget(p, 0, 1, -1),
    "a negative deviation": lambda: cc.Budget(p, 0, -1, 1),
    "an unknown direction": lambda: cc.Budget(p, 0, 1, 1, "sideways"),
    "no points": lambda: cc.Hull(p, []),
    "one point without its list": lambda: cc.Scenarios(p, [1, 2]),
    "ragged points": lambda: cc.Scenarios(p, [[1, 2], [3]]),
    "no constraints": lambda: cc.Polyhedron(p, []),
    "a ray": lambda: cc.Polyhedron(p, [p >= 0, p[0] == p[1]]),
    "a ball": lambda: cc.Polyhedron(p, [cp.norm2(p) <= 1]),
    "the outside of a ball": lambda: cc.Polyhedron(p, [cp.norm1(p) >= 3, cp.abs(p) <= 5]),
    "a product": lambda: cc.Polyhedron(p, [p >= 0, p <= 5, p[0] * p[1] <= 3]),
    "a truth value": lambda: cc.Polyhedron(p, [True]),
    "NaN in a constraint": lambda: cc.Polyhedron(p, [p >= 0, p <= np.array([nan, 1])]),
    "empty by its rows": lambda: cc.Polyhedron(p, [cp.sum(p) >= 3, cp.norm1(p) <= 2]),
    "a simplex capped too low": lambda: cc.Polyhedron(p, [p >= 0, p <= 0.4, cp.sum(p) == 1]),
    "empty by a boolean helper": lambda: cc.Polyhedron(p, [p == switch, cp.sum(p) == 1]),
    "a decision in the set": lambda: cc.Polyhedron(p, [p >= 0, p <= 1, p <= y]),
    "two counts": lambda: cc.Binary(p, at_most=1, exactly=1),
    "a fractional count": lambda: cc.Binary(p, at_most=1.5),
    "a negative count": lambda: cc.Binary(p, at_most=-1),
    "too many failures": lambda: cc.Binary(p, exactly=2, among=[0]),
    "a row that among forbids": lambda: cc.Binary(p, [p[1] == 1], among=[0]),
    "a row on spared entries alone": lambda: cc.Binary(p, [cp.sum(p) >= 1], among=[]),
    "a mask of numbers": lambda: cc.Binary(p, among=[1, 1]),
    "an index out of range": lambda: cc.Binary(p, among=[2]),
    "a group out of range": lambda: cc.Groups(p, {"flood": [5]}),
    "groups without names": lambda: cc.Groups(p, [[0], [1]]),
    "a shared parameter": lambda: BOX * ONE,
    "a row on another factor": lambda: cc.Box(q, 0, 1) * cc.Binary(p, [p <= q]),
}


@pytest.mark.parametrize("name", SETS)
def test_a_bad_set(name):
    with pytest.raises(cc.SetError, match="supply"):
        cc.certify(lp(), SETS[name]())


@pytest.mark.parametrize(
    ("attributes", "make"),
    [
        ({"nonneg": True}, lambda signed: cc.Budget(signed, 1, 2, 1)),
        ({"nonpos": True}, cc.Binary),
        ({"bounds": [0, 3]}, lambda signed: cc.Hull(signed, [[0, 0], [1, 4]])),
        ({"boolean": True}, lambda signed: cc.Box(signed, 0, 1)),
        ({"integer": True}, lambda signed: cc.Scenarios(signed, [[1, 2], [1, 2.5]])),
    ],
)
def test_a_set_outside_what_its_parameter_declares(attributes, make):
    problem, signed = over(**attributes)
    with pytest.raises(cc.SetError, match="signed"):
        cc.certify(problem, make(signed))


def test_a_set_whose_rows_keep_it_inside_is_accepted():
    problem, signed = over(nonneg=True)
    assert cc.certify(problem, cc.Budget(signed, 1, 2, 0.5)).attained == pytest.approx(3)


many = cp.Parameter(60, name="many")
CALLS = {
    "method": lambda: cc.certify(lp(), BOX, method="guess"),
    "products": lambda: cc.certify(lp(), BOX, products="some"),
    "threshold": lambda: cc.certify(lp(), BOX, threshold=nan),
    "tolerance": lambda: cc.certify(lp(), BOX, tolerance=-1),
    "time_limit": lambda: cc.certify(lp(), BOX, time_limit="soon"),
    "executor": lambda: cc.certify(lp(), BOX, executor=4),
    "solver_options": lambda: cc.certify(lp(), BOX, solver_options=["fast"]),
    "no_such_option": lambda: cc.certify(lp(), BOX, method="rlt", solver_options={"no_such_option": 1}),
    "ABACUS": lambda: cc.certify(lp(), BOX, solver="ABACUS"),
    "GUROBI or SCIP": lambda: cc.certify(lp(), BOX, method="bilinear", solver="SCS"),
    "uncertainty": lambda: cc.certify(lp(), [BOX]),
    "problem": lambda: cc.certify(BOX, lp()),
    "start": lambda: cc.certify(lp(), BOX, start=[[1, 1]]),
    "start.*": lambda: cc.certify(lp(), BOX, start=3),
    "spare": lambda: cc.certify(lp(), BOX, fixed={z: 1}),
    "ship.*shape": lambda: cc.certify(lp(), BOX, fixed={y: [1, 2, 3]}),
    "spare.*first_stage": lambda: cc.design(lp(), BOX, [z]),
    "first_stage.*ship": lambda: cc.design(lp(), BOX, [2 * y]),
    "supply.*NaN": lambda: cc.evaluate(lp(), [{p: [nan, 1]}]),
    "supply.*shape": lambda: cc.evaluate(lp(), [{p: [1, 2, 3]}]),
    "other": lambda: cc.evaluate(lp(), [{p: 1, q: 1}]),
    "supply is continuous.*'exact'": lambda: cc.violations(lp(), BOX, 1),
    "supply is continuous.*Scenarios": lambda: cc.worst(lp(), cc.Hull(p, [[0, 1], [1, 0]]), 1),
    "exact count": lambda: cc.violations(lp(), cc.Binary(p, exactly=1), 1, minimal=True),
    "limit": lambda: cc.violations(lp(), ONE, 1, limit=-1),
    "count": lambda: cc.worst(lp(), ONE, 1.5),
    "too many.*'exact'": lambda: cc.certify(lp(y >= many[:2]), BOX * cc.Binary(many), method="enumerate"),
    "constraint": lambda: cc.dual(lp()).multiplier(y >= 0),
}


@pytest.mark.parametrize("pattern", CALLS)
def test_a_bad_argument(pattern):
    with pytest.raises(cc.CvxcertError, match=pattern):
        CALLS[pattern]()
