"""Random sets with their points listed by brute force, and whole random questions."""

import os
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import cvxpy as cp
import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import cvxcert as cc
from tests.support.oracle import DenseLP, at_most, near
from tests.support.random_lps import random_lp

EFFORT = float(os.environ.get("CVXCERT_TEST_EFFORT", "1"))  # multiplies the number of random examples


def for_seeds(count):
    """Run a test on ``count`` values of ``seed``, the same ones each time."""
    chosen = settings(
        max_examples=int(count * EFFORT),
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.explicit, Phase.generate],  # a smaller seed is no simpler
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: chosen(given(seed=st.integers(0, 2**32))(test))


def vertices(matrix, limits):
    """The vertices of ``matrix @ x <= limits``, from every square subsystem."""
    squares = [list(rows) for rows in combinations(range(len(matrix)), matrix.shape[1])]
    points = [np.linalg.solve(matrix[r], limits[r]) for r in squares if abs(np.linalg.det(matrix[r])) > 1e-9]
    return np.unique(np.round([x for x in points if (matrix @ x <= limits + 1e-9).all()], 13), axis=0)


def _corners(size):
    return np.array(list(product((0.0, 1.0), repeat=size)))


def binary(rng, p):
    x, count = _corners(p.size), int(rng.integers(1, 3))
    return cc.Binary(p, at_most=count), x[x.sum(axis=1) <= count]


def exactly(rng, p):
    among = np.sort(rng.choice(p.size, rng.integers(max(1, p.size - 1), p.size + 1), replace=False))
    x, count = _corners(p.size), int(rng.integers(1, min(2, len(among)) + 1))
    keep = (x.sum(axis=1) == count) & (x[:, among].sum(axis=1) == count)
    return cc.Binary(p, exactly=count, among=among), x[keep]


def knapsack(rng, p):
    x, weights = _corners(p.size), rng.integers(-2, 4, (2, p.size))
    limits = weights @ x[rng.integers(len(x))] + rng.choice([0, 0.5, 2], 2)
    return cc.Binary(p, [weights @ p <= limits]), x[(x @ weights.T <= limits).all(axis=1)]


def groups(rng, p):
    members, count = rng.random((3, p.size)) < 0.45, int(rng.integers(1, 3))
    points = np.unique(
        [1.0 * (chosen @ members > 0) for chosen in _corners(3) if chosen.sum() <= count], axis=0
    )
    return cc.Groups(p, dict(zip("abc", members, strict=True)), at_most=count), points


def scenarios(rng, p):
    points = rng.choice([0, 0, 0.25, 0.5, 1], (rng.integers(1, 5), p.size))
    return cc.Scenarios(p, points), np.unique(points, axis=0)


def hull(rng, p):
    points = rng.choice([0, 0, 0.25, 0.5, 1], (rng.integers(1, 4), p.size))
    return cc.Hull(p, points), points


def box(rng, p):
    lower, upper = rng.choice([0, 0, 0.25, -1], p.size), rng.choice([0.25, 0.5, 1], p.size)
    return cc.Box(p, lower, upper), np.unique(lower + _corners(p.size) * (upper - lower), axis=0)


def budget(rng, p):
    direction, total = str(rng.choice(["both", "up", "down"])), float(rng.choice([0.5, 1, 1.5, 2]))
    deviation = rng.choice([0, 0.25, 0.5, 0.5], p.size)
    eye, signs = np.eye(p.size), {"both": (1, -1), "up": (1,), "down": (-1,)}[direction]
    z = vertices(np.r_[eye, -eye, np.ones((1, p.size))], np.r_[np.ones(p.size), np.zeros(p.size), total])
    z = np.concatenate([z * flips for flips in product(signs, repeat=p.size)])
    return cc.Budget(p, 0.5, deviation, total, direction), np.unique(0.5 + deviation * z, axis=0)


def polyhedron(rng, p):
    eye, cuts = np.eye(p.size), rng.integers(-2, 3, (2, p.size))
    matrix = np.r_[-eye, np.ones((1, p.size)), cuts]
    limits = np.r_[np.zeros(p.size), 1, cuts.sum(axis=1) / 4 + rng.choice([0, 0.25, 1], 2)]
    return cc.Polyhedron(p, [matrix @ p <= limits]), vertices(matrix, limits)


def slice_of_a_box(rng, p):
    lower, upper = rng.choice([0, 0, 0.25], p.size), rng.choice([0.75, 1, 1], p.size)
    eye, weights = np.eye(p.size), rng.choice([1, 1, 1, 2], p.size) / (1 if p.size > 1 else 2)
    total = np.clip(rng.choice([1, 1, 1.5, 2]), weights @ lower, weights @ upper)
    points = vertices(np.r_[eye, -eye, [weights, -weights]], np.r_[upper, -lower, total, -total])
    return cc.Polyhedron(p, [p >= lower, p <= upper, weights @ p == total]), points


DISCRETE = (binary, binary, exactly, knapsack, groups, scenarios)
CONTINUOUS = (hull, box, budget, polyhedron, slice_of_a_box)
EVERY = DISCRETE + CONTINUOUS


@dataclass(frozen=True)
class Factor:
    parameter: cp.Parameter
    uncertainty: cc.UncertaintySet
    points: np.ndarray  # every scenario, or every vertex
    is_discrete: bool

    def contains(self, x):
        if self.is_discrete:
            return abs(self.points - x).max(axis=1).min() < 1e-9
        return nnls(np.c_[self.points, np.ones(len(self.points))].T, np.append(x, 1))[1] < 1e-6

    def samples(self, rng):
        weights = rng.dirichlet(np.full(len(self.points), 0.5), 0 if self.is_discrete else 3)
        return np.r_[self.points, weights @ self.points]


def random_factors(rng, kinds):
    """One set, or two to be multiplied."""
    factors, count = [], 1 + (rng.random() < 0.3)
    for name in "pq"[:count]:
        kind = kinds[rng.integers(len(kinds))]
        largest = 2 if count > 1 else 5 if kind in DISCRETE else 3
        p = cp.Parameter(int(rng.integers(max(1, largest - 2), largest + 1)), name=name)
        factors.append(Factor(p, *kind(rng, p), kind in DISCRETE))
    return factors


@dataclass(frozen=True)
class Case:
    """``problem`` is ``lp``, or its mirror image if ``sign`` is -1. Values here are those of ``lp``."""

    lp: DenseLP
    factors: list
    sign: int
    points: np.ndarray
    is_complete: bool  # whether the worst case is among the points

    @property
    def x(self):
        return cp.hstack([factor.parameter for factor in self.factors])

    @cached_property
    def problem(self):
        return self.lp.problem(self.x, self.sign)

    @property
    def uncertainty(self):
        first, *others = (factor.uncertainty for factor in self.factors)
        return first * others[0] if others else first

    @cached_property
    def values(self):
        return np.array([self.lp.value(x) for x in self.points])

    def point_of(self, scenario):
        assert all(factor.contains(scenario[factor.parameter]) for factor in self.factors)
        return np.concatenate([scenario[factor.parameter] for factor in self.factors])

    def scenario_at(self, x):
        parts = np.split(x, [self.factors[0].parameter.size])
        return {factor.parameter: part for factor, part in zip(self.factors, parts, strict=False)}

    def check(self, result):
        """The bound holds at every listed point, and the scenario is in the set and has its value."""
        assert at_most(self.values.max(), self.sign * result.bound), f"{self.values.max()} beats {result}"
        assert self.sign * result.attained == near(self.lp.value(self.point_of(result.scenario)))


def random_case(seed, kinds=EVERY, only_rhs=False, make=random_lp):
    rng = np.random.default_rng(seed)
    factors = random_factors(rng, kinds)
    lp = make(rng, sum(factor.parameter.size for factor in factors), only_rhs)
    continuous = np.concatenate([[not factor.is_discrete] * factor.parameter.size for factor in factors])
    is_complete = not lp.tensor[:, 1:, 1:][..., continuous].any()
    lists = [factor.points if is_complete else factor.samples(rng) for factor in factors]
    points = np.array([np.concatenate(parts) for parts in product(*lists)])
    return Case(lp, factors, int(rng.choice([1, 1, -1])), points, is_complete)
