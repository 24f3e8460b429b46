"""The direct reader gives the coefficients of CVXPY's own values."""

import math
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from cvxcert.frontend import atoms, reader, terms
from cvxcert.frontend.model import read_problem

SHAPES = [(), (1,), (3,), (4,), (1, 1), (1, 3), (2, 1), (2, 3), (3, 3), (2, 3, 2), (1, 2, 2)]


class Trees:
    """Random expressions of a given shape, in Variables ("y"), uncertain Parameters ("p"), both or neither."""

    def __init__(self, seed):
        self.rng, self.parameters, self.made = np.random.default_rng(seed), [], {}

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def numbers(self, shape):
        return np.round(self.rng.normal(size=shape), 2) * (self.rng.random(shape) < 0.8)

    def leaf(self, shape, kinds):
        if not kinds:
            value = self.numbers(shape)
            if len(shape) == 2 and self.rng.random() < 0.3:
                return self.pick([cp.Constant(sp.csr_array(value)), cp.Constant(sp.csr_array(value.T)).T])
            return cp.Parameter(shape, value=value) if self.rng.random() < 0.2 else cp.Constant(value)
        if self.pick(kinds) == "y":
            return cp.Variable(shape)
        self.parameters.append(cp.Parameter(shape))
        return self.parameters[-1]

    def tree(self, shape, kinds, depth):
        if (shape, kinds) in self.made and self.rng.random() < 0.25:
            return self.made[shape, kinds]
        if not depth or not kinds:
            made = self.leaf(shape, kinds)
        else:
            steps = [self.add, self.multiply, self.matmul, self.index, self.sum, self.move, self.stack]
            made = self.pick([*steps, self.divide, self.rare])(shape, kinds, depth - 1)
        assert made.shape == shape
        self.made[shape, kinds] = made
        return made

    def narrower(self, shape):
        """A shape that broadcasts to ``shape``."""
        narrow = tuple(self.pick([1, length, length]) for length in shape)
        return narrow[self.rng.integers(len(shape) + 1) :] if self.rng.random() < 0.4 else narrow

    def sides(self, kinds):
        options = [(kinds, ""), ("", kinds)] + [("y", "p"), ("p", "y")] * (kinds == "yp")
        return self.pick(options)

    def add(self, shape, kinds, depth):
        other = self.tree(self.narrower(shape), self.pick(["", kinds, kinds]), depth)
        whole = self.tree(shape, kinds, depth)
        total = self.pick([whole + other, other - whole, -whole + other + whole / 3])
        return total if total.shape == shape else whole

    def multiply(self, shape, kinds, depth):
        shapes = [shape, self.narrower(shape)][:: self.pick([1, -1])]
        return cp.multiply(*(self.tree(s, k, depth) for s, k in zip(shapes, self.sides(kinds), strict=True)))

    def divide(self, shape, kinds, depth):
        return self.tree(shape, kinds, depth) / self.rng.uniform(0.3, 3, self.pick([(), shape]))

    def matmul(self, shape, kinds, depth):
        k = self.pick([1, 2, 3])
        if len(shape) < 2:
            shapes = self.pick([((*shape, k), (k,)), ((k,), (k, *shape))])
        else:
            (*batch, m, n) = shape
            batches = self.pick([(batch, batch), (batch, []), ([], batch)])
            shapes = (*batches[0], m, k), (*batches[1], k, n)
        left, right = (self.tree(s, k, depth) for s, k in zip(shapes, self.sides(kinds), strict=True))
        return left @ right

    def index(self, shape, kinds, depth):
        way = self.pick(["slices", "row", "fancy", "mask"])
        if way == "slices" and shape:
            key = tuple(self.pick([slice(1, n + 1), slice(n, 0, -1), slice(0, 2 * n - 1, 2)]) for n in shape)
            return self.tree(tuple(2 * n for n in shape), kinds, depth)[key]
        if way == "fancy" and shape:
            return self.tree((3, 2), kinds, depth)[
                self.rng.integers(-3, 3, shape), self.rng.integers(2, size=shape)
            ]
        if way == "mask" and len(shape) == 1:
            return (
                self.tree((3, 3), kinds, depth)[self.rng.permutation(9).reshape(3, 3) < shape[0]]
                if shape[0] <= 9
                else self.tree(shape, kinds, depth)
            )
        return self.tree((3, *shape), kinds, depth)[self.pick([0, 1, -1])]

    def sum(self, shape, kinds, depth):
        if not shape:
            return cp.sum(self.tree(self.pick(SHAPES), kinds, depth))
        axis = int(self.rng.integers(len(shape)))
        if shape[axis] == 1:
            wide = (*shape[:axis], 3, *shape[axis + 1 :])
            return cp.sum(self.tree(wide, kinds, depth), axis=axis, keepdims=True)
        wide = (*shape[:axis], 2, *shape[axis:])
        if self.rng.random() < 0.3:
            return cp.sum(self.tree((*wide, 2), kinds, depth), axis=(axis, len(wide)))
        return cp.sum(self.tree(wide, kinds, depth), axis=axis)

    def move(self, shape, kinds, depth):
        way = self.pick(["reshape", "transpose", "broadcast"])
        if way == "transpose" and len(shape) > 1:
            axes = self.rng.permutation(len(shape))
            source = tuple(shape[k] for k in np.argsort(axes))
            return cp.transpose(self.tree(source, kinds, depth), axes=axes.tolist())
        if way == "broadcast" and shape:
            return cp.broadcast_to(self.tree(self.narrower(shape), kinds, depth), shape)
        source = self.pick([shape[::-1], (math.prod(shape),)])
        return cp.reshape(self.tree(source, kinds, depth), shape, order=self.pick("FC"))

    def stack(self, shape, kinds, depth):
        axis = int(self.rng.integers(len(shape) or 1))
        if not shape or shape[axis] == 1:
            return -self.tree(shape, kinds, depth)
        head, tail = ((*shape[:axis], n, *shape[axis + 1 :]) for n in (1, shape[axis] - 1))
        parts = [
            self.pick([self.tree(head, kinds, depth), self.numbers(head)]),
            self.tree(tail, kinds, depth),
        ]
        if self.rng.random() < 0.3 or axis > 1:
            return cp.concatenate(parts, axis=axis)
        return cp.vstack(parts) if axis == 0 and len(shape) > 1 else cp.hstack(parts)

    def rare(self, shape, kinds, depth):
        if not shape:
            return cp.trace(self.tree((2, 2), kinds, depth))
        if len(shape) == 2:
            left, right = self.pick([("y", ""), ("", "y")]) if "y" in kinds else ("", "")
            return cp.kron(self.tree((shape[0], 1), left, 0), self.tree((1, shape[1]), right, 0))
        if len(shape) == 1 and shape[0] > 1:
            return cp.diag(self.tree(shape * 2, kinds, depth))
        return self.tree(shape, kinds, depth)


def random_problem(seed):
    trees = Trees(seed)
    first, second = (trees.tree(trees.pick(SHAPES), "yp", 3) for _ in range(2))
    limit = np.where(trees.rng.random(first.shape) < 0.3, np.inf, trees.numbers(first.shape))
    problem = cp.Problem(cp.Minimize(trees.tree((), "yp", 2)), [first <= limit, second == 1])
    used = {parameter.id for parameter in problem.parameters()}
    return problem, [parameter for parameter in trees.parameters if parameter.id in used]


@pytest.mark.parametrize("batch", range(6))
def test_random_trees_have_cvxpys_values_at_another_point(batch):
    compared, rng = 0, np.random.default_rng(batch)
    for seed in range(40 * batch, 40 * (batch + 1)):
        problem, parameters = random_problem(seed)
        model = read_problem(problem, parameters)
        for leaf in (*model.variables, *parameters):
            leaf.value = rng.normal(size=leaf.shape)
        y, z = (flat([leaf.value for leaf in leaves]) for leaves in (model.variables, parameters))
        try:
            theirs = flat([problem.objective.value, *((-row.expr).value for row in problem.constraints)])
        except (ValueError, TypeError, NotImplementedError, AttributeError):
            continue  # CVXPY cannot evaluate some atoms on sparse constants
        compared += 1
        ours = model.lp.tensor.at(z) @ np.append(1, y)
        assert ours == pytest.approx(np.where(theirs == np.inf, 0, theirs), rel=1e-11, abs=1e-11), seed
    assert compared >= 30


def flat(values):
    return np.concatenate([[], *(np.ravel(v.toarray() if sp.issparse(v) else v, order="F") for v in values)])


def test_the_common_atoms_are_never_probed(monkeypatch):
    monkeypatch.setattr(reader, "probed", None)
    p, y, load = cp.Parameter((2, 3)), cp.Variable((2, 3)), cp.Variable()
    rows = [
        y <= load * cp.multiply(np.array([1, 2, 3]), 1 - p),
        cp.sum(y.T @ p, axis=0) / 2 == cp.hstack([y[0, [2, 0]], 4]),
        cp.abs(cp.vec(y, order="C")[::2]) <= sp.eye_array(3) @ p[1],
    ]
    assert read_problem(cp.Problem(cp.Minimize(load), rows), [p]).lp.tensor.shape == (19, 11, 7)


def test_wrong_coefficients_are_caught_at_the_random_point(monkeypatch):
    monkeypatch.setitem(atoms.ATOMS, cp.multiply, lambda _, operands: terms.scaled(operands[1].terms, 3.0))
    p, y = cp.Parameter(), cp.Variable(name="ship")
    with pytest.raises(cc.ModelError, match=r"ship.* do not match"):
        read_problem(cp.Problem(cp.Minimize(y), [2 * y >= p]), [p])


def peak_bytes(problem, parameters):
    tracemalloc.start()
    try:
        read_problem(problem, parameters)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def product_form(n):
    failed, ship, load = cp.Parameter(n), cp.Variable(n), cp.Variable()
    return cp.Problem(cp.Minimize(load), [ship <= load * cp.multiply(np.arange(n), 1 - failed)]), [failed]


def loop_over_a_shared_product(n):
    n //= 20
    need, ship = cp.Parameter(n), cp.Variable(20 * n)
    flow = sp.kron(sp.eye_array(n), np.ones((1, 20)), format="csr") @ ship
    rows = [(cp.abs(flow[i]) if i % 2 else flow[i]) <= need[i] for i in range(n)]
    return cp.Problem(cp.Minimize(0), rows), [need]


def transposed_sparse_constant(n):
    need, ship = cp.Parameter(n), cp.Variable(n)
    return cp.Problem(cp.Minimize(0), [cp.Constant(sp.eye_array(n, k=1, format="csr")).T @ ship >= need]), [
        need
    ]


@pytest.mark.parametrize("build", [product_form, loop_over_a_shared_product, transposed_sparse_constant])
def test_memory_grows_with_the_size_and_no_faster(build):
    assert peak_bytes(*build(4000)) <= 15 * peak_bytes(*build(400))


def test_a_recurrence_nearly_as_deep_as_cvxpy_can_build():
    need, stock = cp.Parameter(), cp.Variable()
    left = stock
    for _ in range(110):
        left = 0.5 * left + 1
    assert cc.evaluate(cp.Problem(cp.Minimize(stock), [left + stock >= need]), [{need: 5}]) == pytest.approx(
        [3]
    )
