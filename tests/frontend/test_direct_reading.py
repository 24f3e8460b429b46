"""The direct reader gives the coefficients of CVXPY's backend, and of CVXPY's own values."""

import json
import math
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from cvxcert.frontend import atoms, backend, terms
from cvxcert.frontend.backend import as_first_released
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
        """Atoms that are left to the backend."""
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


def as_dict(t):
    return dict(zip(zip(t.row, t.column, t.coordinate, strict=True), t.value, strict=True))


@pytest.mark.parametrize("batch", range(6))
def test_random_trees_are_read_as_the_backend_reads_them(batch):
    compared = 0
    for seed in range(40 * batch, 40 * (batch + 1)):
        problem, parameters = random_problem(seed)
        ours = read_problem(problem, parameters).lp
        try:
            with as_first_released():
                theirs = read_problem(problem, parameters).lp
        except cc.ModelError:
            continue  # the backend fails, or gives coefficients that contradict CVXPY's own values
        compared += 1
        assert (ours.row_names, ours.column_names) == (theirs.row_names, theirs.column_names), seed
        assert np.array_equal(ours.equality, theirs.equality), seed
        a, b = as_dict(ours.tensor), as_dict(theirs.tensor)
        assert max((abs(a.get(key, 0) - b.get(key, 0)) for key in a | b), default=0) < 1e-11, seed
    assert compared >= 30


@pytest.fixture
def no_backend(monkeypatch):
    monkeypatch.setattr(backend, "get_problem_matrix", None)


def test_the_common_atoms_never_reach_the_backend(no_backend):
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


def rounds_otherwise():
    """The backend adds up these products in another order."""
    rng = np.random.default_rng(0)
    need, buy = cp.Parameter(3, name="need"), cp.Variable(3, nonneg=True, name="buy")
    A, B = rng.uniform(0.1, 1, (2, 3, 3))
    rows = [cp.multiply(A[0], B @ (A @ buy)) / 7 >= need, 0.1 * (need[0] * (0.7 * (A[1] @ buy))) >= 0]
    return cp.Problem(cp.Minimize(cp.sum(B @ buy + A @ buy)), rows), cc.Binary(need, at_most=1)


def repeats_an_atom():
    """The first release gave each copy of this atom hidden Variables of its own."""
    need, buy = cp.Parameter(name="need"), cp.Variable(70, name="buy")
    price = cp.Parameter(70, value=np.ones(70), name="price")
    excess = cp.pos(buy - 2 * price)
    return cp.Problem(cp.Minimize(cp.sum(excess) + excess[0]), [buy >= 3 * need]), cc.Binary(need)


@pytest.mark.parametrize("build", [rounds_otherwise, repeats_an_atom])
def test_a_certificate_of_the_first_release_still_matches(build, tmp_path):
    problem, uncertainty = build()
    with as_first_released():
        document = cc.certify(problem, uncertainty, method="enumerate").certificate.document
    is_same = (
        document["lp"] == cc.certify(problem, uncertainty, method="enumerate").certificate.document["lp"]
    )
    if is_same and build is repeats_an_atom:
        pytest.skip("this CVXPY merges no repeated atoms")
    assert not is_same
    (path := tmp_path / "proof.json").write_text(json.dumps(document))
    assert cc.verify(path, problem, uncertainty).valid
    dearer = cp.Problem(cp.Minimize((1 + 1e-13) * problem.objective.expr), problem.constraints)
    assert "another problem" in cc.verify(path, dearer, uncertainty).reason
