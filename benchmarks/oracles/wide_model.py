"""Write a model once, and get both its CVXPY problem and its exact value in every scenario."""

import itertools
import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import inf, isinf

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.oracles.exact_lp import ExactLP, rational

TOLERANCE = 1e-6  # the default of certify


class Expression:
    """A row of ``exact_oracle``, with arithmetic."""

    def __init__(self, terms):
        self.terms = {term: c for term, c in terms.items() if c}

    @staticmethod
    def of(value):
        return value if isinstance(value, Expression) else Expression({(0, 0): rational(float(value))})

    def __add__(self, other):
        mine, theirs = self.terms, Expression.of(other).terms
        return Expression(mine | {term: mine.get(term, 0) + c for term, c in theirs.items()})

    def __mul__(self, other):
        pairs = list(itertools.product(self.terms.items(), Expression.of(other).terms.items()))
        assert not any((i and j) or (k and h) for ((i, k), _), ((j, h), _) in pairs), "not bilinear"
        terms = {}
        for ((i, k), a), ((j, h), b) in pairs:
            terms[i + j, k + h] = terms.get((i + j, k + h), 0) + a * b
        return Expression(terms)

    def __neg__(self):
        return Expression({term: -c for term, c in self.terms.items()})

    def __sub__(self, other):
        return self + -Expression.of(other)

    def __rsub__(self, other):
        return -self + other

    __radd__, __rmul__, __array_ufunc__ = __add__, __mul__, None


class Model:
    """Variables, uncertain Parameters with the points to try, and rows."""

    def __init__(self):
        self.variables, self.free, self.unequal, self.equal = [], set(), [], []
        self.parameters, self.sets, self.points, self.is_discrete = [], [], [], []

    def variable(self, size, name, **attributes):
        first = 1 + sum(v.size for v in self.variables)
        self.variables.append(cp.Variable(size, name=name, **attributes))
        if not any(attributes.values()):
            self.free.update(range(first, first + size))
        return [Expression({(first + j, 0): 1}) for j in range(size)]

    def nonneg(self, size, name):
        return self.variable(size, name, nonneg=True)

    def uncertain(self, name, points, make_set, is_discrete=False):
        points, first = np.array(points, float), 1 + sum(p.size for p in self.parameters)
        self.parameters.append(cp.Parameter(points.shape[1], name=name))
        self.sets.append(make_set(self.parameters[-1]))
        self.points.append(points)
        self.is_discrete.append(is_discrete)
        return [Expression({(0, first + k): 1}) for k in range(points.shape[1])]

    def binary(self, size, at_most, name="failed"):
        return self.uncertain(name, subsets(size, at_most), lambda p: cc.Binary(p, at_most=at_most), True)

    def box(self, lower, upper, name, steps=2):
        grid = itertools.product(*(np.linspace(a, b, steps) for a, b in zip(lower, upper, strict=True)))
        return self.uncertain(name, list(grid), lambda p: cc.Box(p, lower, upper))

    def at_most(self, smaller, larger):
        self.unequal.append((Expression.of(larger) - smaller).terms)

    def equals(self, left, right):
        self.equal.append((Expression.of(left) - right).terms)

    def _in_cvxpy(self, rows, units):
        y, x = cp.hstack(self.variables), cp.hstack(self.parameters)
        rows = [{(j, k): c * units.get(j, 1) for (j, k), c in row.items()} for row in rows]
        products = sorted({(j, k) for row in rows for j, k in row if j and k})
        groups = [(y, [(j + 1, 0) for j in range(y.size)]), (x, [(0, k + 1) for k in range(x.size)])]
        if products:
            j, k = np.array(products).T - 1
            groups.append((cp.multiply(x[k], y[j]), products))
        total = cp.Constant(np.array([float(row.get((0, 0), 0)) for row in rows]))
        for vector, terms in groups:
            total = total + np.array([[float(row.get(term, 0)) for term in terms] for row in rows]) @ vector
        return total

    def problem(self, cost, sign, factors, units, hidden):
        """Row ``i`` is written times ``factors[i]``, and variable ``j`` in ``units[j]``, where those are given.

        The terms of ``cost`` that are listed in ``hidden`` stand in a helper row, and its Variable in their place.
        """
        rows = [
            {term: c * factors.get(i, 1) for term, c in row.items()}
            for i, row in enumerate(self.unequal + self.equal)
        ]
        unequal, equal = rows[: len(self.unequal)], rows[len(self.unequal) :]
        constraints = [self._in_cvxpy(unequal, units) >= 0] if unequal else []
        constraints += [self._in_cvxpy(equal, units) == 0] if equal else []
        total = self._in_cvxpy([{term: c for term, c in cost.items() if term not in hidden}], units)[0]
        if hidden:
            helper = cp.Variable(name="helper")
            constraints.append(helper >= self._in_cvxpy([{term: cost[term] for term in hidden}], units)[0])
            total = total + helper
        return cp.Problem(cp.Minimize(total) if sign > 0 else cp.Maximize(-total), constraints)

    def case(self, cost, sign=1, is_complete=True):
        """Minimise ``cost``, or with ``sign=-1`` maximise its negative."""
        cost = Expression.of(cost).terms
        problem = self.problem(cost, sign, {}, {}, ())
        points = np.array([np.concatenate(parts) for parts in itertools.product(*self.points)])
        exact = ExactLP(cost, self.unequal, self.equal, self.free)
        return WideCase(problem, reduce(operator.mul, self.sets), sign, points, is_complete, exact, self, {})


def subsets(size, at_most):
    chosen = [ones for count in range(at_most + 1) for ones in itertools.combinations(range(size), count)]
    return np.array([[k in ones for k in range(size)] for ones in chosen], float)


def exceeds(larger, smaller, tolerance=TOLERANCE, scale=1.0):
    """The tolerance is relative, and absolute for values under ``scale``."""
    if isinf(larger) or isinf(smaller):
        return larger > smaller
    return larger - smaller > tolerance * max(scale, abs(larger), abs(smaller))


@dataclass(frozen=True, eq=False)
class WideCase:
    """``values`` and ``worst`` are costs: the problem's own values are ``sign`` times those."""

    problem: cp.Problem
    uncertainty: cc.UncertaintySet
    sign: int
    points: np.ndarray  # every scenario of a discrete set; the vertices or a grid of a continuous one
    is_complete: bool  # the worst case is among the points; if not, they bound it from below
    exact: ExactLP
    model: Model
    units: dict  # of the variables of ``problem`` that differ from those of ``exact``

    def respelt(self, cost=None, factors=None, units=None, hidden=()):
        """The same constraints with another ``cost``, written as ``Model.problem`` describes."""
        lp, cost, units = self.exact, self.exact.cost if cost is None else cost, units or {}
        problem = self.model.problem(cost, self.sign, factors or {}, units, hidden)
        return replace(self, problem=problem, exact=ExactLP(cost, lp.unequal, lp.equal, lp.free), units=units)

    def cost_times(self, factor):
        return {term: c * rational(factor) for term, c in self.exact.cost.items()}

    @cached_property
    def scale(self):
        """The cost of one piece of the cheapest thing, or the least value but 0 of a scenario if that is less."""
        sizes = abs(np.r_[np.array(list(self.exact.cost.values()), float), self.values])
        return float(min(sizes[(sizes > 0) & (sizes < inf)], default=0))

    def exceeds(self, larger, smaller, tolerance=TOLERANCE):
        return exceeds(larger, smaller, tolerance, self.scale)

    def differs(self, one, other, tolerance=TOLERANCE):
        return self.exceeds(one, other, tolerance) or self.exceeds(other, one, tolerance)

    def violated(self, costs):
        """Which of these costs surely violate the threshold, and which may."""
        level = self.sign * self.threshold
        return np.array([self.exceeds(cost, level, 2 * TOLERANCE) for cost in costs]), costs > level

    @cached_property
    def values(self):
        return np.array([float(self.exact.value(point)) for point in self.points.tolist()])

    @property
    def worst(self):
        return float(self.values.max())

    @property
    def is_discrete(self):
        return all(self.model.is_discrete)

    @property
    def threshold(self):
        """In the problem's own sign, and halfway between the two worst values that differ, so it is violated."""
        finite = self.values[np.isfinite(self.values)]
        below = [value for value in finite if self.exceeds(self.worst, value, 1e-4)]
        top = finite.max() if len(finite) else 0.0
        return self.sign * float((top + max(below, default=top - (self.scale or 1) - abs(top))) / 2)

    def scenario(self, point):
        parameters = self.model.parameters
        return dict(
            zip(parameters, np.split(point, np.cumsum([p.size for p in parameters])[:-1]), strict=True)
        )

    @property
    def scenarios(self):
        return [self.scenario(point) for point in self.points]

    def cost_at(self, scenario):
        """The exact cost of a scenario that cvxcert returned, which must lie in the set."""
        m = self.model
        for p, points, is_discrete in zip(m.parameters, m.points, m.is_discrete, strict=True):
            entries, room = scenario[p], 1e-9 * abs(points).max(axis=0)
            in_range = (points.min(axis=0) - room <= entries) & (entries <= points.max(axis=0) + room)
            is_inside = (points == entries).all(axis=1).any() if is_discrete else in_range.all()
            assert is_inside, f"false scenario: {scenario} is not in the set"
        return float(self.exact.value(np.concatenate([scenario[p] for p in m.parameters]).tolist()))

    def check(self, result):
        """Fail on anything false that a result of ``certify`` says."""
        bound, attained, there = (
            self.sign * result.bound,
            self.sign * result.attained,
            self.cost_at(result.scenario),
        )
        worst, exceeds, differs = max(self.worst, there), self.exceeds, self.differs
        assert not exceeds(worst, bound), f"false bound: {bound!r}, but {worst!r} occurs"
        assert not differs(attained, there), f"false attained: {attained!r}, but its scenario has {there!r}"
        assert not (self.is_complete and exceeds(there, self.worst)), f"false scenario: {result.scenario}"
        if result.status == "exact":
            assert not differs(attained, worst, 2 * TOLERANCE), f"false exact: {attained!r} for {worst!r}"
        assert (result.status == "infeasible") == (attained == inf), f"false status: {result.status}"
        if result.holds is not None:
            level = self.sign * result.threshold
            is_false = exceeds(worst, level, 2 * TOLERANCE) if result.holds else there <= level
            assert not is_false, f"false holds: {result.holds} for {level!r}, with a worst case of {worst!r}"

    def check_values(self, values, chosen=slice(None)):
        """Fail unless these are the problem's values at ``points[chosen]``."""
        for point, value, truth in zip(self.points[chosen], values, self.values[chosen], strict=True):
            assert not self.differs(self.sign * value, truth), (
                f"false value: {value!r} for {truth!r} at {point}"
            )


@dataclass(frozen=True, eq=False)
class DesignCase:
    """The model's first Variable is boolean and its second continuous. Those two are the first stage."""

    case: WideCase

    @property
    def problem(self):
        return self.case.problem

    @property
    def uncertainty(self):
        return self.case.uncertainty

    @property
    def first_stage(self):
        return self.case.model.variables[:2]

    def _least_worst(self, given):
        """The extensive form, with the first variables at the values ``given``."""
        lp, given = self.case.exact, [1, *map(rational, given)]
        shared, width = sum(v.size for v in self.first_stage), sum(v.size for v in self.case.model.variables)

        def copy(row, index, point):
            x, terms = [1, *map(rational, point)], {}
            for (j, k), c in row.items():
                column = 0 if j < len(given) else j if j <= shared else j + index * width
                terms[column, 0] = terms.get((column, 0), 0) + c * x[k] * (1 if column else given[j])
            return terms

        points = list(enumerate(self.case.points.tolist()))
        level = len(points) * width + 1
        unequal = [copy(row, *point) for point in points for row in lp.unequal]
        # A solver's design may miss a row of the first stage by rounding.
        unequal = [row for row in unequal if set(row) != {(0, 0)} or row[0, 0] < -1e-9]
        unequal += [{(level, 0): 1} | {t: -c for t, c in copy(lp.cost, *point).items()} for point in points]
        equal = [copy(row, *point) for point in points for row in lp.equal]
        return float(ExactLP({(level, 0): 1}, unequal, equal, {level}).value())

    @cached_property
    def best(self):
        return min(map(self._least_worst, itertools.product([0, 1], repeat=self.first_stage[0].size)))

    def check(self, design):
        """Fail on anything false that a result of ``design`` says."""
        exceeds, differs, units = self.case.exceeds, self.case.differs, self.case.units
        assert not exceeds(design.best_possible, self.best), (
            f"false best: {design.best_possible!r} > {self.best!r}"
        )
        if design.values is not None:
            values = np.concatenate([design.values[v] for v in self.first_stage]).tolist()
            cost = self._least_worst([value * float(units.get(j, 1)) for j, value in enumerate(values, 1)])
            assert not exceeds(cost, design.cost), f"false guarantee: {design.cost!r}, but {cost!r} occurs"
        if design.status == "optimal":
            assert not differs(design.cost, self.best, 2 * TOLERANCE), f"false optimal: {design.cost!r}"
