"""Each attribute of a leaf is honoured or refused by name, and CVXPY accepts every scenario as a value."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc

pytestmark = pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression:RuntimeWarning")

W = np.array([[1.0, 4, -2], [-3, 2, 5], [7, -6, 3]])
PATTERN = ([0, 1, 2, 2], [1, 1, 0, 2])
STRUCTURES = {"diag": True, "sparsity": PATTERN, "symmetric": True}


def weighted_sum(p, weights=W):
    y = cp.Variable()
    return cp.Problem(cp.Minimize(y), [y >= cp.sum(cp.multiply(weights, p))])


def has_structure(x, structure):
    if structure == "symmetric":
        return x == x.T
    allowed = np.eye(3) if structure == "diag" else sp.coo_array((np.ones(4), PATTERN)).toarray()
    return x * (1 - allowed) == 0 if isinstance(x, np.ndarray) else cp.multiply(1 - allowed, x) == 0


CONTINUOUS = {  # a set, and the same as constraints
    "box": (lambda p: cc.Box(p, -abs(W.T), 2), lambda x: [x >= -abs(W.T), x <= 2]),
    "budget": (
        lambda p: cc.Budget(p, 0, abs(W), 2.5),
        lambda x: [cp.abs(x) <= abs(W), cp.sum(cp.abs(x) / abs(W)) <= 2.5],
    ),
    "budget that must be spent": (
        lambda p: cc.Budget(p, np.eye(3, k=2), 2, 2, "down"),
        lambda x: [x <= np.eye(3, k=2), x >= np.eye(3, k=2) - 2, cp.sum(np.eye(3, k=2) - x) <= 4],
    ),
    "polyhedron": (
        lambda p: cc.Polyhedron(p, [cp.sum(cp.abs(p)) <= 3, p <= 1]),
        lambda x: [cp.sum(cp.abs(x)) <= 3, x <= 1],
    ),
}


@pytest.mark.parametrize("kind", CONTINUOUS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_continuous_set_is_cut_down_to_the_structure(structure, kind):
    make, rows = CONTINUOUS[kind]
    p, x = cp.Parameter((3, 3), **{structure: STRUCTURES[structure]}), cp.Variable((3, 3))
    worst = cp.Maximize(cp.sum(cp.multiply(W, x)))
    truth = cp.Problem(worst, [*rows(x), has_structure(x, structure)]).solve(solver="HIGHS")
    assert truth < cp.Problem(worst, rows(x)).solve(solver="HIGHS") - 0.1
    result = cc.certify(weighted_sum(p), make(p))
    assert (result.attained, result.bound) == pytest.approx((truth, truth), abs=1e-5)
    assert has_structure(result.scenario[p], structure).all()
    p.value = result.scenario[p]
    problem = weighted_sum(p)
    assert cc.verify(cc.certify(problem, make(p), method="rlt").certificate, problem, make(p)).valid


@pytest.mark.parametrize("count", [{"at_most": 3}, {"exactly": 2}])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_failures_are_cut_down_to_the_structure(structure, count):
    p = cp.Parameter((3, 3), **{structure: STRUCTURES[structure]})
    every = np.array(list(itertools.product([0.0, 1], repeat=9))).reshape(-1, 3, 3)
    counts = range(4) if "at_most" in count else [2]
    members = [x for x in every if has_structure(x, structure).all() and x.sum() in counts]
    problem, failures = weighted_sum(p), cc.Binary(p, **count)
    assert cc.certify(problem, failures).attained == pytest.approx(max((W * x).sum() for x in members))
    listed = [found.scenario[p].tolist() for found in cc.violations(problem, failures, 2.5)]
    assert sorted(listed) == sorted(x.tolist() for x in members if (W * x).sum() > 2.5)


def test_the_structure_may_be_what_bounds_a_polyhedron():
    q, p = cp.Parameter(), cp.Parameter((3, 3), diag=True)
    both = cc.Polyhedron([q, p], [cp.diag(p) >= 0, cp.trace(p) <= q, q <= 2])
    assert cc.certify(weighted_sum(p + 0 * q), both).attained == pytest.approx(6)


def test_stacks_of_symmetric_and_sparse_parameters():
    weights = np.array([W, -W.T + 1])
    p = cp.Parameter((2, 3, 3), symmetric=True)
    result = cc.certify(weighted_sum(p, weights), cc.Box(p, 0, 1))
    assert result.attained == pytest.approx(np.maximum(weights + weights.swapaxes(1, 2), 0).sum() / 2)
    p.value = result.scenario[p]
    p = cp.Parameter((2, 3, 3), sparsity=([0, 1, 1], [2, 1, 0], [0, 2, 1]))
    assert cc.certify(weighted_sum(p, weights), cc.Box(p, 0, 1)).attained == pytest.approx(7 + 7 + 4)


LOPSIDED = np.eye(3, k=2)
OUTSIDE = {
    "a box": lambda p: cc.Box(p, LOPSIDED, 2 * LOPSIDED),
    "a budget": lambda p: cc.Budget(p, LOPSIDED, 0.1, 1),
    "a budget of nothing": lambda p: cc.Budget(p, LOPSIDED, 1, 0),
    "a polyhedron": lambda p: cc.Polyhedron(p, [p == LOPSIDED]),
    "failures": lambda p: cc.Binary(p, exactly=1, among=[(0, 2)]),
    "a hull": lambda p: cc.Hull(p, [0 * W, LOPSIDED]),
    "scenarios": lambda p: cc.Scenarios(p, [0 * W, LOPSIDED]),
    "groups": lambda p: cc.Groups(p, {"flood": [(0, 2)]}),
}


@pytest.mark.parametrize("kind", OUTSIDE)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_set_outside_the_structure_is_refused_by_name(structure, kind):
    p = cp.Parameter((3, 3), name="links", **{structure: STRUCTURES[structure]})
    with pytest.raises(cc.SetError, match=f"links.*{structure}"):
        cc.certify(weighted_sum(p), OUTSIDE[kind](p))


def test_symmetric_groups():
    p = cp.Parameter((3, 3), symmetric=True)
    groups = cc.Groups(p, {"near": [(0, 1), (1, 0)], "far": [(0, 2), (2, 0)]}, at_most=1)
    assert cc.certify(weighted_sum(p), groups).attained == pytest.approx(5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_given_scenarios_must_have_the_structure(structure):
    p = cp.Parameter((3, 3), name="links", **{structure: STRUCTURES[structure]})
    problem, fitting = weighted_sum(p), np.diag([0.0, 1, 1])
    p.value = fitting
    assert cc.evaluate(problem, [{p: sp.csr_array(2 * fitting)}, {}]) == pytest.approx([10, 5])
    assert cc.certify(problem, cc.Box(p, 0, 1), start=[{p: fitting}]).attained >= 5
    with pytest.raises(cc.UsageError, match=f"links.*{structure}"):
        cc.evaluate(problem, [{p: fitting}, {p: LOPSIDED}])
    with pytest.raises(cc.SetError, match=r"start\[0\]"):
        cc.certify(problem, cc.Box(p, 0, 1), start=[{p: LOPSIDED}])


@pytest.mark.parametrize("n", [2, 13])
@pytest.mark.parametrize(("structure", "sign"), [("PSD", 1), ("NSD", -1)])
def test_a_semidefinite_parameter_needs_a_set_inside_the_cone(structure, sign, n):
    p, eye = cp.Parameter((n, n), name="risk", **{structure: True}), np.eye(n)
    problem, centre, edge = weighted_sum(p, 1), sign * (n - 1) * eye, 1 - eye
    result = cc.certify(problem, cc.Box(p, centre - edge, centre + edge))
    assert result.attained == pytest.approx((sign + 1) * n * (n - 1), abs=1e-6)
    p.value = result.scenario[p]
    assert cc.certify(problem, cc.Hull(p, [centre, centre + edge])).attained == pytest.approx(
        result.attained, abs=1e-6
    )
    beyond = centre - sign * 1.01 * edge
    for outside in (cc.Box(p, centre - 1.01 * edge, centre + 1.01 * edge), cc.Hull(p, [centre, beyond])):
        with pytest.raises(cc.SetError, match=f"risk.*{structure}"):
            cc.certify(problem, outside)
    with pytest.raises(cc.UsageError, match=f"risk.*{structure}"):
        cc.evaluate(problem, [{p: beyond}])


@pytest.mark.parametrize("attribute", ["boolean", "integer"])
@pytest.mark.parametrize("index", [([0], [1]), [(0, 1)], [(0, 0), (2, 2)]])
def test_some_whole_entries_of_a_parameter_are_those_that_cvxpy_checks(attribute, index):
    p = cp.Parameter((3, 3), name="open", **{attribute: index})
    problem, refused = weighted_sum(p), 0
    for entry, value in itertools.product([(0, 0), (0, 1), (1, 2), (2, 2)], [0.5, 2]):
        point = np.zeros((3, 3))
        point[entry] = value
        try:
            p.value = point
        except ValueError:
            refused += 1
            with pytest.raises(cc.UsageError, match="open"):
                cc.evaluate(problem, [{p: point}])
            with pytest.raises(cc.SetError, match="open"):
                cc.certify(problem, cc.Scenarios(p, [0 * W, point]))
        else:
            assert cc.evaluate(problem, [{p: point}]) == pytest.approx([W[entry] * value])
    assert refused


@pytest.mark.parametrize("attribute", ["hermitian", "complex", "imag"])
def test_a_complex_parameter_is_refused(attribute):
    p = cp.Parameter((3, 3), name="volts", **{attribute: True})
    with pytest.raises(cc.ModelError, match="volts is complex"):
        cc.certify(weighted_sum(cp.real(p)), cc.Box(p, 0, 1))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_fixed_parameter_with_a_structure(structure):
    fixed, need = (
        cp.Parameter((3, 3), name="rates", nonneg=True, **{structure: STRUCTURES[structure]}),
        cp.Parameter(),
    )
    problem = weighted_sum(fixed * need)
    fixed.value = np.diag([0.0, 1, 2])
    assert cc.certify(problem, cc.Box(need, 0, 2)).attained == pytest.approx(16)
    if structure != "sparsity":  # which stores no other entries
        fixed.value = LOPSIDED
        with pytest.raises(cc.ModelError, match=f"rates.*{structure}"):
            cc.certify(problem, cc.Box(need, 0, 2))


@pytest.mark.parametrize("shape", [(1, 2, 2), (2, 2, 2)])
def test_a_stack_of_diagonal_leaves_is_refused(shape):
    p, Y = cp.Parameter(), cp.Variable(shape, diag=True, name="stack")
    with pytest.raises(cc.ModelError, match=r"stack.*diag"):
        cc.certify(cp.Problem(cp.Minimize(Y[0, 0, 1]), [-p <= Y, p >= Y]), cc.Box(p, 1, 2))
    P = cp.Parameter(shape, diag=True, name="stack")
    with pytest.raises(cc.ModelError, match=r"stack.*diag"):
        cc.certify(weighted_sum(P, 1), cc.Box(P, 0, 1))


def test_stacks_of_symmetric_and_sparse_variables():
    p, weights = cp.Parameter(), np.array([W, -W.T + 1])
    for attributes, gain in (
        ({"symmetric": True}, np.maximum(weights + weights.swapaxes(1, 2), 0).sum() / 2),
        ({"sparsity": ([0, 1, 1], [2, 1, 0], [0, 2, 1])}, 18),
    ):
        Y = cp.Variable((2, 3, 3), nonneg=True, **attributes)
        problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(weights, Y))), [p >= Y])
        assert cc.certify(problem, cc.Box(p, 2, 3)).attained == pytest.approx(2 * gain)


def test_indices_that_do_not_fit_a_variable_are_refused():
    p, y = cp.Parameter(), cp.Variable(3, integer=([0], [2]), name="trucks")
    with pytest.raises(cc.ModelError, match="integer= of trucks"):
        cc.certify(cp.Problem(cp.Minimize(cp.sum(y)), [y >= p]), cc.Box(p, 0, 1))


@pytest.mark.parametrize("index", [[(0, 0), (1, 1)], [(0, 1), (1, 0)], ([0, 1], [0, 0]), [(1, 1), (0, 0)]])
def test_some_boolean_entries_of_a_variable_are_those_that_cvxpy_solves_with(index):
    p, y, h = cp.Parameter(), cp.Variable(), cp.Variable((2, 2), boolean=index)
    weighted, limits = cp.sum(cp.multiply(np.array([[1, 2], [4, 8]]), h)), [h >= 0, h <= 2.5]
    result = cc.certify(cp.Problem(cp.Minimize(y), [y >= p]), cc.Polyhedron(p, [p == weighted, *limits]))
    assert result.bound == pytest.approx(cp.Problem(cp.Maximize(weighted), limits).solve(solver="SCIPY"))
