"""Format 4: a point is whole, or lies in its cone, in exact arithmetic."""

import copy
import json
from pathlib import Path

import cvxpy as cp
import pytest

import cvxcert as cc
from tests.beyond.test_kinds import plants, trucks

# These files must verify in every release. Never write them again.
FORMAT_4 = Path(__file__).parents[1] / "proof" / "format4"


def stored(name):
    return json.loads((FORMAT_4 / f"{name}.json").read_text())


def reason(document, *question):
    verdict = cc.verify(cc.Certificate(document), *question, strict=False)
    assert not verdict.valid
    return verdict.reason


@pytest.mark.parametrize(("name", "model", "worst"), [("integer", trucks, 14), ("cones", plants, 75)])
def test_a_new_certificate_and_a_stored_one_verify(name, model, worst):
    problem, shut, _ = model()
    result = cc.certify(problem, failures := cc.Binary(shut, at_most=1), proof=True)
    assert result.basis == "proof"
    for certificate in (result.certificate, FORMAT_4 / f"{name}.json"):
        assert cc.verify(certificate, problem, failures).bound == pytest.approx(worst, rel=1e-6)


def test_the_steps_that_take_out_repeated_rows_verify():
    document = stored("repeated_rows")
    assert {"merge", "implied"} <= {step["rule"] for step in document["proof"]["steps"]}
    assert cc.verify(cc.Certificate(document)).bound == pytest.approx(15)
    reason(document | {"version": 3})


def test_a_fraction_is_refused_and_so_is_a_statement_without_the_integers():
    (problem, shut, _), document = trucks(), stored("integer")
    column = document["lp"]["integer"][0]
    for solution in document["proof"]["solutions"]:
        solution[:] = [[j, y] for j, y in solution if j != column] + [[column, 1.5]]
    document["bound"] = 10.5
    assert "not whole" in reason(document)
    del document["lp"]["integer"]
    assert cc.verify(cc.Certificate(document)).bound == 10.5  # of the relaxation
    assert "hired no whole value" in reason(document, problem, cc.Binary(shut, at_most=1))


def test_a_point_just_outside_its_cone_is_refused():
    (problem, shut, _), document = plants(), stored("cones")
    cost = document["lp"]["rows"][0]["terms"][0][0]
    lower = copy.deepcopy(document)
    for solution in lower["proof"]["solutions"]:
        solution[:] = [[j, 75 - 1e-12 if j == cost else y] for j, y in solution]
    assert "misses a row or a cone" in reason(lower)
    document["lp"]["cones"][0][1] -= 1
    assert "the cones differ" in reason(document, problem, cc.Binary(shut, at_most=1))


@pytest.mark.parametrize("cones", [[[3, 2]], [[2, 2]], [[2, 5], [4, 6]], [[0, 3]], [[2]], [[2, 10**6]]])
def test_cones_must_be_ranges_of_rows(cones):
    document = stored("cones")
    document["lp"]["cones"] = cones
    assert "cones" in reason(document)


def test_no_proof_for_lps_and_no_list_of_vertices_passes_with_integers():
    p, y = cp.Parameter(), cp.Variable()
    problem, box = cp.Problem(cp.Minimize(cp.abs(y - p))), cc.Box(p, 0, 1)
    for method, message in (("enumerate", "are not enough"), ("rlt", "must list a solution")):
        document = cc.certify(problem, box, method=method).certificate.document
        document["lp"]["integer"] = [1]
        assert message in reason(document)
