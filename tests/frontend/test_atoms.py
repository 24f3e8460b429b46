"""Each affine, piecewise-linear and logic atom is read as the function that CVXPY evaluates."""

import itertools
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from cvxcert.frontend import piecewise

RNG = np.random.default_rng(0)
A = RNG.integers(-3, 4, (2, 3)).astype(float)
REDUCTIONS = {
    **{f.__name__: f for f in (cp.max, cp.min, cp.norm1, cp.norm_inf, cp.sum, cp.ptp)},
    **{f"largest {k}": partial(cp.sum_largest, k=k) for k in (1.5, 7)},
    "smallest": partial(cp.sum_smallest, k=1),
}
AXES = {(3,): [0], (2, 3): [None, 0, -1], (2, 3, 2): [1, (0, 2)]}
CASES = {
    f"{name} {shape} {axis} {keepdims}": (shape, partial(f, axis=axis, keepdims=keepdims))
    for name, f in REDUCTIONS.items()
    for shape, axes in AXES.items()
    for axis, keepdims in itertools.product(axes, [False, True])
    if not (name.startswith("norm") and isinstance(axis, tuple)) and not (keepdims and axis is None)
}
CASES |= {
    f"{f.__name__} {shape} {axis}": (shape, partial(f, axis=axis))
    for f in (cp.cumsum, cp.cummax, cp.diff)
    for shape, axis in [((3,), 0), ((2, 3), 0), ((2, 3), 1), ((2, 3, 2), 1), ((2, 3, 2), 2)]
}
ON_A_MATRIX = {
    "cumsum of all": partial(cp.cumsum, axis=None),
    "cumsum of one": lambda x: cp.cumsum(x[:1], axis=0),
    **{f.__name__: f for f in (cp.abs, cp.pos, cp.neg, cp.real, cp.conj, cp.imag, cp.transpose)},
    "scalene": lambda x: cp.scalene(x, 2, 3),
    "maximum": lambda x: cp.maximum(x, A[0], x[:, :1], -np.inf),
    "minimum": lambda x: cp.minimum(x, A, 1),
    "nested": lambda x: cp.max(cp.abs(x) + cp.norm1(x, axis=1, keepdims=True), axis=0),
    "repeated": lambda x: cp.pos(x - 1) + 2 * cp.pos(x - 1) + cp.pos(x - 2),
    "nearly repeated": lambda x: cp.norm1(x[:, :2], axis=1) + cp.norm1(x[:, :2], axis=1, keepdims=True),
    "matrix norms": lambda x: cp.norm(x, 1) + cp.norm(x, "inf") + cp.mixed_norm(x, 1, "inf"),
    "mean": partial(cp.mean, axis=1, keepdims=True),
    "a sparse row": lambda x: cp.abs(x @ cp.Constant(sp.csr_matrix(A))[0] + cp.kron(A, A)[0, 0]),
    "fixed logic": lambda x: x @ ~cp.Parameter(3, boolean=True, value=np.array([1.0, 0, 1])),
    "tv": lambda x: cp.tv(x[0]),
    "cvar": lambda x: cp.cvar(x[0], 0.4),
    "dotsort": lambda x: cp.dotsort(x, np.array([2, -1, 2, 0.5])),
    "first power": lambda x: x**1,
    "reshape": lambda x: cp.reshape(x, (3, 2), order="C") + 2 * cp.reshape(x, (3, 2), order="F"),
    "diagonals": lambda x: cp.diag(x[0], k=1)[1:, 1:] + cp.diag(cp.diag(x[:, 1:], k=0), k=-1),
    "triangles": lambda x: cp.vec_to_upper_tri(x[0]) + cp.upper_tri(cp.symmetric_wrap(x[:, 1:]))[0],
    "traces": lambda x: cp.trace(x[:, :2]) + cp.trace(A.T @ x) + cp.partial_trace(A.T @ x, (3, 1), 1),
    "convolve": lambda x: cp.convolve(np.array([1.0, -2.0]), x[1]),
    "kron": lambda x: cp.kron(A, x) + 2 * cp.kron(x, sp.csr_array(A)),
    "kron of abs": lambda x: cp.kron(abs(A), cp.abs(x)),
    "products": lambda x: cp.outer(A[0], x[0]) + cp.vdot(A, x) + cp.einsum("ij,ik->jk", A, x),
    "stacks": lambda x: cp.stack([cp.bmat([[x], [A]]), cp.concatenate([A, x])], axis=1),
    "axes": lambda x: cp.squeeze(cp.moveaxis(cp.broadcast_to(x, (1, 2, 2, 3)), [1], [3])),
}
CASES |= {name: ((2, 3), f) for name, f in ON_A_MATRIX.items()}


def weighted(f, x):
    """A convex function, in which each entry of ``f(x)`` has a weight of its own."""
    value = f(x)
    weights = np.arange(1.0, value.size + 1).reshape(value.shape)
    return cp.sum(cp.multiply(weights if f(cp.Variable(x.shape)).is_convex() else -weights, value))


@pytest.mark.parametrize("name", CASES)
def test_an_atom_in_a_problem_and_in_a_set(name):
    shape, f = CASES[name]
    point = np.random.default_rng(len(name)).integers(-5, 6, shape).astype(float)
    p, x, y = cp.Parameter(shape), cp.Variable(shape), cp.Variable()
    truth = weighted(f, cp.Constant(point)).value
    twice = cp.Problem(cp.Minimize(weighted(f, x) + y), [x == p, y >= weighted(f, p)])
    assert cc.evaluate(twice, [{p: point}])[0] == pytest.approx(2 * truth)
    assert p.value is None and x.value is None

    level = cp.Parameter()
    above = cc.Polyhedron([level, p], [p == point, weighted(f, p) <= level, level <= truth + 1])
    lowest = cc.certify(cp.Problem(cp.Maximize(y), [y <= level + 0 * cp.sum(p)]), above, method="rlt")
    assert lowest.bound == pytest.approx(truth, abs=1e-5)


def test_a_norm_that_keeps_its_axis_in_a_set():
    p, y = cp.Parameter((2, 2)), cp.Variable()
    rows = [cp.norm1(p, axis=1, keepdims=True) <= np.array([[1.0], [5.0]])]
    result = cc.certify(cp.Problem(cp.Minimize(y), [y >= cp.sum(p)]), cc.Polyhedron(p, rows))
    assert result.bound == pytest.approx(6)


@pytest.mark.parametrize(
    "fault",
    [
        lambda atom, arguments: cp.norm1(arguments[0], axis=1),  # another shape
        lambda atom, arguments: cp.norm1(arguments[0], axis=0, keepdims=True).T,  # other values
    ],
)
def test_a_faulty_copy_is_read_rightly_or_refused(monkeypatch, fault):
    monkeypatch.setattr(cp.norm1, "copy", fault)
    p, y = cp.Parameter((2, 2)), cp.Variable((2, 2))
    problem = cp.Problem(cp.Minimize(y[0, 1]), [y >= cp.norm1(p, axis=1, keepdims=True)])
    if fault(None, [p]).ndim == 1:
        assert cc.evaluate(problem, [{p: np.array([[1, -2], [4, 8]])}]) == pytest.approx([3])
    else:
        with pytest.raises(cc.ModelError, match="do not match"):
            cc.evaluate(problem, [{p: np.ones((2, 2))}])


def test_a_faulty_rewriting_is_refused(monkeypatch):
    monkeypatch.setitem(piecewise._RULES, cp.abs, lambda _, atom, x: (x, []))
    p, y = cp.Parameter(), cp.Variable()
    with pytest.raises(cc.ModelError, match="do not match"):
        cc.evaluate(cp.Problem(cp.Minimize(cp.abs(-y - p))), [{p: 1}])


@pytest.mark.parametrize("product", [cp.kron, lambda p, y: cp.kron(y, p), lambda p, y: cp.abs(cp.kron(p, y))])
def test_a_kronecker_product_with_a_parameter(product):
    p, y = cp.Parameter((2, 2)), cp.Variable((2, 3))
    point, weights = np.array([[1.0, -2], [0, 4]]), np.arange(24).reshape(4, 6)
    problem = cp.Problem(cp.Minimize(cp.vdot(weights, product(p, y))), [y == A])
    truth = (weights * product(point, A).value).sum()
    assert cc.evaluate(problem, [{p: point}]) == pytest.approx([truth])


@pytest.mark.parametrize("f", [cp.cumsum, lambda p: cp.convolve(p, np.array([2.0]))])
def test_a_function_of_parameters_may_multiply_variables(f):
    p, y, point = cp.Parameter(3), cp.Variable(3), np.array([1.0, 2, 4])
    problem = cp.Problem(cp.Minimize(f(p) @ y), [y == A[0]])
    assert cc.evaluate(problem, [{p: point}]) == pytest.approx([f(cp.Constant(point)).value @ A[0]])


def test_an_affine_atom_of_the_users_own():
    class Doubled(cp.conj):
        def numeric(self, values):
            return 2 * values[0][::-1] + 1

    p, y = cp.Parameter(2), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(Doubled(y)[0]), [y == p])
    assert cc.evaluate(problem, [{p: [3, 5]}]) == pytest.approx([11])


LOGIC = {
    "and": (lambda a, b, c: cp.logic.And(a, b, c), lambda a, b, c: a and b and c),
    "or": (lambda a, b, c: a | (b & ~c), lambda a, b, c: a or (b and not c)),
    "xor": (lambda a, b, c: cp.logic.Xor(a, b, c), lambda a, b, c: (a + b + c) % 2),
    "iff": (lambda a, b, c: cp.logic.iff(cp.logic.implies(a, b), c), lambda a, b, c: (a <= b) == c),
}


@pytest.mark.parametrize("name", LOGIC)
def test_logic_on_parameters_on_decisions_and_in_a_set(name):
    (atom, truth), y = LOGIC[name], cp.Variable()
    table = list(itertools.product([0, 1], repeat=3))
    flags, switches = ([kind(boolean=True) for _ in range(3)] for kind in (cp.Parameter, cp.Variable))
    for sense in (cp.Minimize, cp.Maximize):
        problem = cp.Problem(sense(y), [y == atom(*flags)])
        found = cc.evaluate(problem, [dict(zip(flags, row, strict=True)) for row in table])
        assert found.tolist() == pytest.approx([float(truth(*row)) for row in table])

    p, weights = cp.Parameter(), np.array([1, -2, 4])
    chosen = cc.Polyhedron(p, [p == weights @ cp.hstack(switches), atom(*switches) == 0])
    worst = max(weights @ row for row in table if not truth(*row))
    assert cc.certify(cp.Problem(cp.Minimize(y), [y >= p]), chosen).bound == pytest.approx(worst)

    choice = cp.Problem(cp.Maximize(y), [y <= p + weights @ cp.hstack(switches), atom(*switches) == 0])
    assert cc.design(choice, cc.Box(p, 0, 1), switches).cost == pytest.approx(worst)


def test_logic_needs_every_entry_to_be_boolean():
    p, some = cp.Parameter(), cp.Variable(2, boolean=(np.array([0]),), name="some")
    with pytest.raises(cc.SetError, match="needs some to have boolean=True"):
        cc.certify(cp.Problem(cp.Minimize(p)), cc.Polyhedron(p, [p == cp.sum(some & some)]))
