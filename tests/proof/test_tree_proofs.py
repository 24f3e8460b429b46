"""Every route whose basis is a proof gives a certificate that holds, strictly wherever the LP has room."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.cases import reference
from benchmarks.oracles.wide_cases import FAMILIES, family_of, wide_case
from cvxcert.api.instance import read_instance
from cvxcert.api.proving import prover_of
from cvxcert.engine.bound import NO_BOUND, TreeEvidence
from cvxcert.engine.parts import WHOLE, Split
from cvxcert.engine.settings import Settings
from cvxcert.engine.tree import Node
from cvxcert.primal.heuristics.local_search import LocalSearch
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import only
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.routes.dual_tree import DualTree, TreeProblem
from cvxcert.solvers.node_lp import NodeLP, NodeSolution
from tests.support import proof_models, tree_models
from tests.support.routes import certify_by
from tests.support.tree_models import PROVED_BY, document_of, trees_in

FORMAT_2 = Path(__file__).parent / "format2"
# These files must verify in every release. Never write them again.
STORED = {
    "lossless.json": 0,
    "load.json": 8.2 / 8.3,
    "stock.json": 10.5,
    "seasons.json": 8,
    "relay.json": 20,
    "design-packed.json": 6,
    "intervals.json": 3,
    "utilization-T1.json.gz": 1.269701,
}
TREES = ("cut tree", "connected cuts", "feasibility", "network levels", "point by point", "dual tree")


def assert_strict(result, problem, uncertainty, worst):
    assert result.basis == "proof"
    verdict = cc.verify(result.certificate, problem, uncertainty, strict=True)
    assert verdict.valid, verdict.reason
    assert verdict.bound == pytest.approx(worst, rel=1e-6, abs=1e-6)
    return verdict


@pytest.mark.parametrize(("name", "worst"), STORED.items())
def test_format_2_verifies(name, worst):
    verdict = cc.verify(FORMAT_2 / name, strict=True)
    assert verdict.valid, verdict.reason
    assert verdict.bound == pytest.approx(worst, abs=1e-6)


def test_the_stored_files_use_all_of_format_2():
    text = "".join(path.read_text() for path in FORMAT_2.glob("*.json"))
    kinds = ("binary", "interval", "whole", "dual", "solution", "cut", "proof", "empty")
    assert all(f'"kind":"{kind}"' in text for kind in kinds)
    assert all(f'"rule":"{rule}"' in text for rule in ("design", "level", "corners", "feasible"))
    assert all(word in text for word in ('"method":"constant"', '"used":', '"weights":[[', '"shares":[['))


@pytest.mark.parametrize("model", PROVED_BY, ids=lambda model: model.__name__)
def test_each_kind_of_tree_is_strict(model, tmp_path):
    case, document = model(), document_of(model)
    assert list(trees_in(document["proof"]))
    cc.Certificate(document).save(tmp_path / "proof.json")
    verdict = cc.verify(tmp_path / "proof.json", case.problem, case.uncertainty, strict=True)
    assert verdict.valid, verdict.reason
    assert case.worst - 1e-12 <= verdict.bound <= case.worst + 1e-6


@pytest.mark.parametrize(
    "case", [c for c in reference("failures", ("T1", "T3")) if c.exact < np.inf], ids=lambda case: case.name
)
def test_the_reference_networks(case):
    model, failures = case.question()
    assert_strict(cc.certify(model.problem, failures, proof=True), model.problem, failures, case.exact)


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)), ids=lambda seed: f"{family_of(seed)}-{seed}")
def test_the_basis_says_whether_a_tree_has_a_certificate(seed):
    case = wide_case(seed)
    with only(*TREES, "level tree"):
        result = cc.certify(case.problem, case.uncertainty)
    assert (result.basis == "proof") == (result.certificate is not None)
    if result.basis == "proof":
        verdict = assert_strict(result, case.problem, case.uncertainty, result.bound)
        assert case.sign * verdict.bound >= case.worst - 1e-12 * abs(case.worst)


def test_a_level_test_on_no_network_is_no_proof():
    case = wide_case(8, ["dc_grid"])
    result = certify_by(["level tree"], case.problem, case.uncertainty)
    assert (result.status, result.basis, result.certificate) == ("exact", "numerical", None)


def test_a_node_without_a_dual_solution_is_proved_along_its_ray():
    """No limit is on the arc from node 1 to node 2, so the price cannot be 0 at the first and 1 at the second."""
    failed, supply = cp.Parameter(2), cp.Variable(2, nonneg=True)
    across, short = cp.Variable(nonneg=True), cp.Variable(2, nonneg=True)
    rows = [supply <= cp.multiply([9, 4], 1 - failed), supply + across * np.array([-1, 1]) + short == [2, 6]]
    problem, one = cp.Problem(cp.Minimize(cp.sum(short)), rows), cc.Binary(failed, at_most=1)
    instance = read_instance(problem, one)
    milp = Reformulations(instance.lp, instance.region, Settings()).milp
    first, second = (Split("dual", k, 0.0, 1.0) for k in np.flatnonzero(milp.steps).tolist())
    search = BoundState.of(instance.lp, instance.region, Settings())
    tree = DualTree(search, LocalSearch(search, instance.region), TreeProblem(milp))
    tree.can_prune = lambda bound: True
    parts = [WHOLE.half(first, a).half(second, b) for a in (False, True) for b in (False, True)]
    leaves = [tree.close(Node(0, None, part, NO_BOUND)).evidence for part in parts]
    assert [leaf.is_ray for leaf in leaves] == [False, True, False, False]
    evidence = TreeEvidence((first, second, *leaves[:2], second, *leaves[2:]), TreeProblem(milp))
    certificate = prover_of(instance, 4.0, evidence, None, Settings(), True).certificate()
    assert certificate.document["proof"]["method"] == "tree"
    assert cc.verify(certificate, problem, one).bound == pytest.approx(4)


def test_a_level_test_over_listed_scenarios_that_share_a_failure():
    """A capacity that two points' weights each take away is negative where both are 1, which only the set forbids."""
    failed, flow = cp.Parameter(3), cp.Variable(3, nonneg=True)
    level, own = cp.Variable(), cp.Variable(2, nonneg=True)
    inflow = np.array([[1, 0, -1], [0, 1, 1]]) @ flow
    problem = cp.Problem(cp.Minimize(level), [flow <= level * (1 - failed), own <= level, inflow + own >= 2])
    listed = cc.Scenarios(failed, [[1, 0, 0], [1, 1, 0]])
    assert_strict(certify_by(["network levels"], problem, listed), problem, listed, 2)


def test_an_unlimited_arc_from_outside_keeps_utilization_provable():
    failed, flow, level = cp.Parameter(6), cp.Variable(7, nonneg=True), cp.Variable(nonneg=True)
    limits = flow[1:] <= level * cp.multiply(tree_models.CAPACITY[1:], 1 - failed)
    problem = cp.Problem(cp.Minimize(level), [limits, tree_models.INFLOW @ flow == tree_models.DEMAND])
    result = certify_by(["network levels"], problem, one := cc.Binary(failed, at_most=1), proof=True)
    assert_strict(result, problem, one, 3.9 / 4.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tree_models.lost, tree_models.load, tree_models.stock])
def test_a_tree_whose_relaxations_all_fail_is_proved_scenario_by_scenario(model, monkeypatch):
    monkeypatch.setattr(NodeLP, "solve", lambda *_: NodeSolution(-np.inf))
    problem, uncertainty, worst, _ = model()
    assert_strict(certify_by(PROVED_BY[model], problem, uncertainty), problem, uncertainty, worst)


SETS = {
    "box": lambda p: (cc.Box(p, [0.1, 5.3, 2], [7.7, 6.1, 9]), 3 * 4.8),
    "both ways": lambda p: (cc.Budget(p, 5, [4, 3, 2], 2), 3 * 5),
    "hull": lambda p: (cc.Hull(p, [[7, 7, 1], [1, 1, 9]]), 3 * 3),
    "rows": lambda p: (cc.Polyhedron(p, [p >= 0, p <= 10, cp.sum(p) <= 18]), 3 * 6),
}


@pytest.mark.parametrize("name", SETS)
def test_the_checker_justifies_a_set_of_corners(name):
    problem = tree_models.stock().problem
    uncertainty, worst = SETS[name](*problem.parameters())
    result = certify_by(["cut tree", "dual tree"], problem, uncertainty)
    assert result.certificate.document["proof"]["steps"][0]["rule"] == "corners"
    assert_strict(result, problem, uncertainty, worst)


def test_vertices_that_are_no_corners_are_proved_by_listing_them():
    problem = tree_models.stock().problem
    (p,) = problem.parameters()
    knapsack = cc.Polyhedron(p, [p >= 0, p <= 10, np.array([1, 2, 3]) @ p <= 28])
    result = certify_by(["cut tree", "dual tree"], problem, knapsack)
    assert result.certificate.document["proof"]["method"] == "enumerate"
    assert_strict(result, problem, knapsack, 21)


@pytest.mark.parametrize("model", [tree_models.load, tree_models.lost])
def test_a_threshold_that_holds_is_proved(model):
    problem, uncertainty, worst, _ = model()
    result = certify_by(PROVED_BY[model], problem, uncertainty, threshold=1.5 * worst, proof=True)
    assert result.holds
    assert (
        worst - 1e-12 <= cc.verify(result.certificate, problem, uncertainty, strict=True).bound <= 1.5 * worst
    )


def test_an_enumeration_of_utilization_is_strict():
    problem, uncertainty, worst, _ = tree_models.load()
    result = cc.certify(problem, uncertainty, method="enumerate")
    assert assert_strict(result, problem, uncertainty, worst).bound >= worst


def test_an_rlt_of_utilization_becomes_a_level_test_where_a_proof_is_asked_for():
    model, failures = (case := reference("failures", ("T1",))[0]).question()
    assert cc.certify(model.problem, failures, method="rlt").certificate.document["proof"]["method"] == "rlt"
    result = cc.certify(model.problem, failures, method="rlt", proof=True)
    assert_strict(result, model.problem, failures, case.exact)


def test_a_pool_of_solutions_proves_a_set_too_large_to_solve_again(monkeypatch):
    monkeypatch.setattr("cvxcert.search.provable.fits_as_enumeration", lambda lp, count: False)
    failed, use = cp.Parameter(30), cp.Variable(30, nonneg=True)
    problem = cp.Problem(cp.Minimize(np.arange(1, 31) @ use), [use <= 1 - failed, cp.sum(use) >= 1])
    result = certify_by(["support"], problem, two := cc.Binary(failed, at_most=2), proof=True)
    assert_strict(result, problem, two, 3)
    assert len(result.certificate.document["proof"]["solutions"]) < 10


def test_an_exact_design_is_stated_and_proved():
    case = proof_models.expansion()
    plan = cc.design(case.problem, case.uncertainty, case.first_stage, proof=True)
    assert_strict(plan, case.problem, case.uncertainty, 6)
    document = plan.certificate.document
    assert [value for _, value in document["design"]] == pytest.approx([3, 3])
    document["design"][0][1] -= 0.01
    assert not cc.verify(cc.Certificate(document))


def test_a_large_proof_is_packed(monkeypatch, tmp_path):
    monkeypatch.setattr("cvxcert.checker.format.writing._MAX_PLAIN_VALUES", 0)
    problem, uncertainty, worst, _ = tree_models.lost()
    result = cc.certify(problem, uncertainty, method="enumerate")
    result.certificate.save(tmp_path / "proof.json")
    document = json.loads((tmp_path / "proof.json").read_text())
    assert document["proof"]["solutions"][0].keys() == {"used", "values"}
    assert cc.verify(tmp_path / "proof.json", strict=True).bound == pytest.approx(worst)


def test_a_proof_past_the_limits_is_refused_with_its_size():
    failed, short = cp.Parameter(200), cp.Variable()
    problem = cp.Problem(cp.Minimize(short), [short >= cp.sum(failed)])
    with pytest.raises(cc.CertificateError, match=r"1,333,501 scenarios.*1,000,000.*method='auto'"):
        cc.certify(problem, cc.Binary(failed, at_most=3), method="enumerate", proof=True)


def test_an_enumeration_that_may_not_fit_is_no_proof(monkeypatch):
    for module in ("search.provable", "prover.budget"):
        monkeypatch.setattr(f"cvxcert.{module}.MAX_VALUES", 5)
    problem, uncertainty, worst, _ = tree_models.load()
    assert cc.certify(problem, uncertainty, method="enumerate").basis == "numerical"
    with pytest.raises(cc.CertificateError, match=r"8 scenarios have about \d+ values, over the limit of 5"):
        cc.certify(problem, uncertainty, method="enumerate", proof=True)
    too_large = certify_by(["network levels"], problem, uncertainty)
    assert (too_large.bound, too_large.basis, too_large.certificate) == (
        pytest.approx(worst),
        "numerical",
        None,
    )
