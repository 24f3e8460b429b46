"""Hand a ``DenseLP`` to the rules, and solve what they make of it."""

from itertools import product

import numpy as np

from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.model.lp import ParametricLP
from cvxcert.model.tensor import Tensor
from cvxcert.uncertainty.sets.compile import region_of
from tests.support.oracle import DenseLP, near


def derivation_of(lp, uncertainty, first_stage=()):
    height, width, _ = shape = lp.tensor.shape
    parametric = ParametricLP(
        Tensor.of(*np.nonzero(lp.tensor), lp.tensor[lp.tensor != 0], shape),
        lp.equality,
        lp.nonneg,
        np.isin(np.arange(width), first_stage),
        tuple(f"r{i}" for i in range(height)),
        tuple(f"y{j}" for j in range(width)),
    )
    return PresolvedLP.of(parametric, region_of(uncertainty).joint)


def _dense(derivation, first_stage_values):
    lp, t = derivation.lp, derivation.lp.tensor
    tensor = np.zeros(t.shape)
    tensor[t.row, t.column, t.coordinate] = t.value
    return DenseLP(tensor, lp.equality, lp.nonneg).with_values(
        np.flatnonzero(lp.first_stage), first_stage_values
    )


def _some_points(polytope, count=5):
    rng = np.random.default_rng(0)
    shares = np.array(list(product((0, 0.5, 1) if polytope.size < 7 else (0, 1), repeat=polytope.size)))
    shares = shares[((shares != 0.5) | ~polytope.binary).all(axis=1)]
    candidates = rng.permutation(polytope.lower + shares * (polytope.upper - polytope.lower)).round(7)
    return [z for z in candidates[:300] if polytope.contains(z)][:count]


def assert_same_optimum(start, derived, first_stage_values=()):
    points = _some_points(start.polytope)
    before = list(map(_dense(start, first_stage_values).value, points))
    for d in derived:
        after = list(map(_dense(d, first_stage_values).value, points))
        assert after == near(before, 1e-7), f"after {[(step.rule, step.witness) for step in d.steps]}"
