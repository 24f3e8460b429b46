"""Certificates from other releases, of this package and of CVXPY, still match their problems.

``stored/`` holds files that were written under CVXPY 1.9.0 and 1.9.4. Never write them again.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc

STORED = Path(__file__).parent / "stored"


def other_last_bits():
    rng = np.random.default_rng(0)
    need, buy = cp.Parameter(3, name="need"), cp.Variable(3, nonneg=True, name="buy")
    A, B = rng.uniform(0.1, 1, (2, 3, 3))
    rows = [cp.multiply(A[0], B @ (A @ buy)) / 7 >= need, 0.1 * (need[0] * (0.7 * (A[1] @ buy))) >= 0]
    return cp.Problem(cp.Minimize(cp.sum(B @ buy + A @ buy)), rows), cc.Binary(need, at_most=1)


def nearest_doubles():
    need, buy = cp.Parameter(2, name="need"), cp.Variable(name="buy")
    rows = [10 * need >= 1, 3 * need <= 1, cp.sum(need) <= 0.6]
    return cp.Problem(cp.Minimize(buy), [buy >= need[0] + 2 * need[1]]), cc.Polyhedron(need, rows)


def uncut_structure():
    p, y = cp.Parameter((2, 2), symmetric=True, name="p"), cp.Variable(name="y")
    return cp.Problem(cp.Minimize(y), [y >= cp.sum(p)]), cc.Polyhedron(p, [p >= 0, p <= 1, p == p.T])


def repeated_atoms():
    need, make, v = cp.Parameter(2, name="need"), cp.Variable(2, name="make"), cp.Variable(2, name="v")
    late = cp.pos(cp.cumsum(need) - cp.cumsum(make))
    support = cp.suppfunc(v, [cp.abs(v) <= 1, cp.sum(v) == 0])
    cost = cp.sum(late) + late[1] + cp.sum_largest(make, 1) + cp.norm_inf(make) + support(make)
    return cp.Problem(cp.Minimize(cost), [cp.min(make) >= 0]), cc.Binary(need)


@pytest.mark.parametrize("path", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_stored_certificate_matches_its_problem_and_no_other(path):
    problem, uncertainty = globals()[path.name.split("-")[0]]()
    verdict = cc.verify(path, problem, uncertainty, strict=False)
    assert verdict.valid, verdict.reason
    assert verdict.bound == pytest.approx(cc.certify(problem, uncertainty).attained, rel=1e-5)
    dearer = cp.Problem(cp.Minimize((1 + 1e-13) * problem.objective.expr), problem.constraints)
    assert "is about another" in cc.verify(path, dearer, uncertainty, strict=False).reason


def test_the_bound_is_proved_for_the_given_last_bits():
    def model(price, most):
        need, buy = cp.Parameter(name="need"), cp.Variable(name="buy")
        return cp.Problem(cp.Minimize(price * buy), [buy >= need]), cc.Box(need, 0, most)

    certificate, more = cc.certify(*model(1, 1), method="rlt").certificate, 1 + 2.0**-50
    assert cc.verify(certificate, *model(1, 1)).bound == 1
    assert cc.verify(certificate, *model(more, 1), strict=False).bound >= more
    assert cc.verify(certificate, *model(1, more), strict=False).bound >= more


def test_a_row_with_a_huge_term_hides_no_change_in_another():
    def model(share):
        need, buy, free = cp.Parameter(name="need"), cp.Variable(name="buy"), cp.Variable(name="free")
        return cp.Problem(cp.Minimize(buy), [share * buy + 1e15 * free >= need, free == 0]), cc.Binary(need)

    need, buy, free = cp.Parameter(name="need"), cp.Variable(name="buy"), cp.Variable(name="free")
    plain = cp.Problem(cp.Minimize(buy), [buy + free >= need, free == 0])
    document = cc.certify(plain, cc.Binary(need), method="enumerate").certificate.document
    terms = document["lp"]["rows"][1]["terms"]
    next(term for term in terms if term[0] == 2)[-1] = 1e15
    assert cc.verify(cc.Certificate(document), *model(1)).bound == 1
    assert cc.verify(cc.Certificate(document), *model(0.5), strict=False).bound >= 2
