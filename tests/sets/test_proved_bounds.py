"""A compiled set is never smaller than the set written, whatever the solver says."""

import copy
import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.uncertainty.sets.compile import region_of
from cvxcert.uncertainty.sets.ranges import implied_bounds

y = cp.Variable()


def compiled(p, constraints):
    return region_of(cc.Polyhedron(p, constraints)).joint


def furthest(expression):
    return cp.Problem(cp.Minimize(y), [y >= expression])


def chain(p, top=1e16):
    return cc.Polyhedron(p, [p >= 0, p[7] <= top, p[0] <= 1 + 0.01 * p[1], p[1:7] <= 0.01 * p[2:]])


def test_a_bound_that_follows_from_a_chain():
    p = cp.Parameter(8)
    assert region_of(chain(p)).joint.upper[0] == pytest.approx(101)
    assert cc.certify(furthest(p[0]), chain(p)).bound >= 101 - 1e-4


def test_a_stated_range_must_contain_the_proved_one():
    p = cp.Parameter(8)
    problem, uncertainty = furthest(p[0]), chain(p, top=1e3)
    honest = cc.certify(problem, uncertainty, method="rlt").certificate.document
    for factor, valid in ((1, True), (1 + 1e-9, True), (1 - 1e-13, False)):
        document = copy.deepcopy(honest)
        document["set"][0]["coordinates"][3]["upper"] *= factor
        assert cc.verify(cc.Certificate(document), problem, uncertainty).valid == valid

    honest["set"][0]["coordinates"][7]["upper"] = 1e16  # the set's own bound, with the old implied ones
    assert "range of" in cc.verify(cc.Certificate(honest), problem, chain(p)).reason


def test_a_quotient_is_rounded_outwards():
    p = cp.Parameter(2)
    polytope = compiled(p, [3 * p <= 1, 10 * p >= 1])
    assert Fraction(polytope.lower[0]) < Fraction(1, 10) < Fraction(1, 3) < Fraction(polytope.upper[0])


@pytest.mark.parametrize("with_binary", [False, True])
def test_the_nearest_double_is_widened_to_the_proved_bound(with_binary):
    p, on = cp.Parameter(2), cp.Variable(boolean=with_binary)
    uncertainty = cc.Polyhedron(p, [p >= 0, 3 * p <= 1, 3 * p[0] >= on, on >= 0, on <= 1])
    document = cc.certify(furthest(p[0]), uncertainty, method="rlt").certificate.document
    document["set"][0]["coordinates"][0]["upper"] = 1 / 3
    verdict = cc.verify(cc.Certificate(document), furthest(p[0]), uncertainty, strict=False)
    assert verdict.valid and verdict.bound >= Fraction(1, 3)


@pytest.mark.parametrize("large", [1e13, 1e15, 2.0**53 - 1])
def test_fixed_entries_that_nearly_cancel_keep_their_difference(large):
    p = cp.Parameter(4)
    rows = [p[0] == large + 1, p[1] == large, p[2:] >= 0, p[2] + p[3] <= p[0] - p[1]]
    assert compiled(p, rows).upper.tolist() == [1, 1]


def test_decimals_that_add_up_leave_a_point():
    p = cp.Parameter(3)
    for rows in ([p[0] == 0.1, p[1] == 0.2], [p[0] >= 0.1, p[1] >= 0.2]):
        uncertainty = cc.Polyhedron(p, [*rows, p[2] >= 0, cp.sum(p) == 0.3])
        assert cc.certify(furthest(p[1]), uncertainty).attained == pytest.approx(0.2)


def test_helpers_that_cancel_are_removed_exactly():
    p, a, b = cp.Parameter(), cp.Variable(), cp.Variable()
    polytope = compiled(p, [49 * (a + b) <= 49, 49 * (a + b) >= -49, p <= a + b + 1, p >= a + b - 1])
    assert polytope.size == 1
    assert [polytope.contains(np.array([value])) for value in (-2.001, -2, 2, 2.001)] == [0, 1, 1, 0]


def test_contradicting_rows_are_refused():
    p = cp.Parameter(2)
    with pytest.raises(cc.SetError, match="is empty"):
        compiled(p, [p[0] >= 5, p[1] >= 0, cp.sum(p) <= 3])


def exact_vertices(matrix, limits):
    """Of ``matrix @ p <= limits`` in the plane, by Cramer's rule."""
    rows = [tuple(map(Fraction, row)) for row in np.c_[matrix, limits].tolist()]
    for (a, b, e), (c, d, f) in itertools.combinations(rows, 2):
        if determinant := a * d - b * c:
            point = (e * d - b * f) / determinant, (a * f - e * c) / determinant
            if all(u * point[0] + v * point[1] <= limit for u, v, limit in rows):
                yield point


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("seed", range(15))
def test_bounds_hold_exactly_even_with_wrong_multipliers(seed, noise, monkeypatch):
    rng, p, hint, calls = np.random.default_rng(seed), cp.Parameter(2), implied_bounds._hint, []

    def disturbed(bounds, side, solver, row_units):
        calls.append(side)
        return hint(bounds, side, solver, row_units * (1 + noise * rng.normal(size=len(row_units))))

    monkeypatch.setattr(implied_bounds, "_hint", disturbed)
    angles = np.arange(7) * 2 * np.pi / 7 + rng.uniform(0, 0.5, 7)
    matrix = np.c_[np.cos(angles), np.sin(angles)] * 10.0 ** rng.integers(-3, 4, 2)
    limits = rng.uniform(1, 9, 7)
    polytope, points = compiled(p, [matrix @ p <= limits]), np.array(list(exact_vertices(matrix, limits)))
    assert calls
    for k in (0, 1):
        least, greatest = points[:, k].min(), points[:, k].max()
        assert polytope.lower[k].item() <= least < greatest <= polytope.upper[k].item()
        assert [polytope.lower[k], polytope.upper[k]] == pytest.approx([least, greatest], rel=1e-10)


def test_multipliers_are_repaired_beside_unbounded_helpers():
    p, a, b = cp.Parameter(2), cp.Variable(), cp.Variable()
    rows = [0.3 * p[0] + 0.7 * p[1] == 49 * (a + b), 3 * (a + b) <= 1, 7 * (a + b) >= -1, p[0] == 3 * p[1]]
    polytope = compiled(p, rows)
    assert polytope.upper == pytest.approx(np.array([3, 1]) * 49 / 3 / 1.6)
    assert polytope.lower == pytest.approx(np.array([3, 1]) * -7 / 1.6)


def test_a_bound_that_cannot_be_proved_is_refused(monkeypatch):
    p = cp.Parameter(2)
    monkeypatch.setattr(
        implied_bounds,
        "_hint",
        lambda _, side, *rest: implied_bounds._Hint(0, dict([side]), np.zeros(0, int)),
    )
    with pytest.raises(cc.SetError, match="that could be proved"):
        compiled(p, [cp.abs(p[0] + p[1]) <= 1, cp.abs(p[0] - p[1]) <= 1])


def test_propagation_needs_no_lp_for_each_bound(monkeypatch):
    runs, run = [], implied_bounds._run
    monkeypatch.setattr(implied_bounds, "_run", lambda solver: runs.append(1) or run(solver))
    p, fall = cp.Parameter((20, 20)), cp.Variable((20, 20))
    for rows, greatest in (
        ([p >= 0, cp.sum(p) == 2], 2),
        ([p >= 0, cp.sum(p, axis=0) <= 3, cp.sum(p, axis=1) <= 4], 3),
        ([p == 5 - fall, fall >= 0, fall <= 1, cp.sum(fall, axis=0) <= 4], 5),
    ):
        runs.clear()
        assert (compiled(p, rows).upper[:400] == greatest).all()
        assert 0 < len(runs) < 20
