"""Designs that protect entries of the set, against brute force over all designs and scenarios."""

from itertools import product
from math import inf

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import assert_exact, at_most, minimum, near
from tests.support.random_cases import for_seeds

COUNT = 4


class Protected:
    """Failures move the sides and the coefficients either way, so some help. ``size`` is bought beforehand too."""

    def __init__(self, seed, *, is_sized):
        rng = np.random.default_rng(seed)
        self.rows = rng.integers(-2, 4, (COUNT + 1, 3, 5)) * (rng.random((COUNT + 1, 3, 5)) < 0.6)
        self.rows[1:, :, 1:] *= rng.random((COUNT, 3, 4)) < 0.3 * rng.integers(2)
        self.rows[:, :, 1] *= is_sized
        self.cost, self.price = rng.integers(0, 5, 4), rng.integers(0, 3, COUNT) * rng.integers(2)
        self.limit, self.sign = rng.integers(1, 3), rng.choice([-1, 1])
        self.guard = rng.integers(COUNT, size=COUNT) if rng.random() < 0.3 else np.arange(COUNT)
        self.failures, self.kind = rng.integers(1, 3), rng.choice(["at_most", "exactly", "follows"])

        self.out, self.hardened = cp.Parameter(COUNT), cp.Variable(COUNT, boolean=True)
        self.size, later = cp.Variable(1, nonneg=True), cp.Variable(3, bounds=[0, 6])
        y = cp.hstack([np.ones(1), self.size, later])
        left = self.rows[0] @ y + sum(self.out[k] * (self.rows[k + 1] @ y) for k in range(COUNT))
        cost = self.price @ self.hardened + self.cost @ y[1:]
        objective = cp.Minimize(cost) if self.sign > 0 else cp.Maximize(-cost)
        self.problem = cp.Problem(objective, [left >= 0, cp.sum(self.hardened) <= self.limit])
        rows = [self.out <= 1 - self.hardened[self.guard]]
        rows += [self.out[0] <= self.out[1]] if self.kind == "follows" else []
        count = "exactly" if self.kind == "exactly" else "at_most"
        self.uncertainty = cc.Binary(self.out, rows, **{count: self.failures})

    def designs(self):
        return [h for h in map(np.array, product((0, 1), repeat=COUNT)) if h.sum() <= self.limit]

    def scenarios(self, hardened):
        points = [x for x in map(np.array, product((0, 1), repeat=COUNT)) if not x @ hardened[self.guard]]
        points = [x for x in points if x[0] <= x[1] or self.kind != "follows"]
        return [x for x in points if self.failures * (self.kind == "exactly") <= x.sum() <= self.failures]

    def worst(self, hardened, size=None):
        """The extensive form. Its columns are the constant, the size, the worst cost, and each recourse."""
        points = self.scenarios(hardened)
        width = 3 + 3 * len(points)
        eye = np.eye(width)
        rows = [self.price @ hardened * eye[0] + self.cost[0] * eye[1] + eye[2]]
        rows += [] if size is None else [eye[1] - size * eye[0], size * eye[0] - eye[1]]
        for number, x in enumerate(points):
            own = eye[3 + 3 * number : 6 + 3 * number]
            rows += [*np.tensordot(np.append(1, x), self.rows, 1) @ np.r_[eye[:2], own]]
            rows += [*(6 * eye[0] - own), eye[2] - self.cost[1:] @ own]
        return minimum(np.array(rows), np.zeros(len(rows), bool), np.arange(width) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("is_sized", [False, True])
@for_seeds(20)
def test_a_protected_design_is_the_best_of_all(is_sized, seed):
    case = Protected(seed, is_sized=is_sized)
    question = case.problem, case.uncertainty, [case.hardened, case.size]
    if not all(map(case.scenarios, case.designs())):
        with pytest.raises(cc.SetError, match="empty"):
            cc.design(*question)
        return
    optimum, plan = min(map(case.worst, case.designs())), cc.design(*question)
    assert (plan.status, case.sign * plan.cost) == (
        "infeasible" if optimum == inf else "optimal",
        near(optimum),
    )
    if optimum < inf:
        assert case.worst(plan.values[case.hardened], plan.values[case.size][0] * (1 + 1e-12)) == near(
            optimum
        )
        assert_exact(cc.certify(*question[:2], fixed=plan.values), case.sign * optimum, case.sign)
    safe = cc.design(*question, method="rlt")
    assert at_most(case.sign * safe.best_possible, optimum) and at_most(optimum, case.sign * safe.cost)


def lines(rows=lambda out, hardened: [out <= 1 - hardened], **kind):
    """Three lines serve 55. Hardening the largest leaves 15 short, when the middle one fails."""
    out, hardened = cp.Parameter(3, name="out"), cp.Variable(3, name="hardened", **kind or {"boolean": True})
    ship, short = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    limits = [ship <= cp.multiply([10, 20, 30], 1 - out), cp.sum(ship) + short == 55, cp.sum(hardened) <= 1]
    return cp.Problem(cp.Minimize(short), limits), cc.Binary(out, rows(out, hardened), at_most=1), hardened


@pytest.mark.parametrize(
    "rows",
    [
        lambda out, hardened: [out <= 1 - hardened],
        lambda out, hardened: [2 * out + 2 * hardened <= 2],
        lambda out, hardened: [1 - out[k] >= hardened[k] for k in (1, 2)],
        lambda out, hardened: [out <= 1 - np.diag([0, 0, 1]) @ hardened],
        lambda out, hardened: [out[2] <= 1 - hardened[2], out[2] <= 1 - hardened[2]],
    ],
)
@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_protection_in_any_spelling(rows, method):
    problem, outages, hardened = lines(rows)
    plan = cc.design(problem, outages, [hardened], method=method)
    assert (plan.status, plan.cost, plan.values[hardened].tolist()) == ("optimal", near(15), [0, 0, 1])


@pytest.mark.parametrize(
    "rows",
    [
        lambda out, hardened: [out <= hardened],
        lambda out, hardened: [out >= hardened],
        lambda out, hardened: [out == 1 - hardened],
        lambda out, hardened: [out <= 1 - hardened / 2],
        lambda out, hardened: [out <= 1 - cp.sum(hardened)],
        lambda out, hardened: [cp.sum(out) <= 1 - hardened[0]],
        lambda out, hardened: [cp.multiply(out, hardened) == 0],
        lambda out, hardened: [out <= 1 - hardened - cp.Variable(3, nonneg=True)],
        lambda out, hardened: [cp.sum(hardened) <= 1],
    ],
)
def test_any_other_dependence_is_refused_with_the_form_that_works(rows):
    problem, outages, hardened = lines(rows)
    with pytest.raises(cc.SetError, match=r"out <= 1 - hardened\], at_most=k"):
        cc.design(problem, outages, [hardened])


def test_what_protects_must_be_boolean_and_decided_and_in_a_binary_set():
    problem, outages, hardened = lines(bounds=[0, 1])
    with pytest.raises(cc.SetError, match="not boolean"):
        cc.design(problem, outages, [hardened])
    problem, outages, hardened = lines()
    with pytest.raises(cc.SetError, match="not decided"):
        cc.certify(problem, outages)
    with pytest.raises(cc.SetError, match=r"Polyhedron.*a Variable of the problem.*at_most=k"):
        cc.design(problem, cc.Polyhedron(outages.p, [outages.p >= 0, outages.p <= 1 - hardened]), [hardened])
    with pytest.raises(cc.UsageError, match="other than 0 or 1"):
        cc.certify(problem, outages, fixed={hardened: [0, 0, 2]})


def test_a_given_protection_need_not_be_in_the_problem():
    problem, outages, hardened = lines()
    operation = cp.Problem(problem.objective, problem.constraints[:2])
    assert_exact(cc.certify(operation, outages, fixed={hardened: [0, 1, 1]}), 5)


def test_the_certificate_is_about_the_set_that_the_design_leaves():
    problem, outages, hardened = lines()
    plan = cc.design(problem, outages, [hardened], proof=True)
    for certificate in (plan.certificate, cc.certify(problem, outages, fixed=plan.values).certificate):
        verdict = cc.verify(certificate, problem, outages)
        assert verdict.valid and verdict.bound == near(15)
        assert "another set" in cc.verify(certificate, problem, cc.Binary(outages.p, at_most=1)).reason
        mirrored = cc.Binary(outages.p, [outages.p <= 1 - hardened[::-1]], at_most=1)
        assert "another set" in cc.verify(certificate, problem, mirrored).reason
