"""A small miss that a big-M magnifies is no rounding error."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.cli import main
from tests.support.proof_models import verdict_of

FORMAT_1 = Path(__file__).parent / "format1"
LEAKS = [1, 0.5, 2**-11]
BIG_MS = [1e2, 1e4, 1e6, 1e8, 1e12, 1e18, 1e40]
failed = cp.Parameter(name="failed")
z, w, ship, short = (cp.Variable(nonneg=True, name=name) for name in ("z", "w", "ship", "short"))
COST, NEED = 0.01 * ship + 1e4 * short, ship + short == 1


def forged(objective, rows, values, bound, M=None, steps=()):
    """A certificate for the one scenario ``failed == 1``. A coefficient of 7 in ``rows`` stands for ``M``."""
    problem = cp.Problem(cp.Minimize(objective), rows)
    document = cc.certify(problem, cc.Box(failed, 1, 1), method="enumerate").certificate.document
    for term in (term for row in document["lp"]["rows"] for term in row["terms"] if abs(term[2]) == 7):
        term[2] *= M / 7
    column = {c["name"]: j for j, c in enumerate(document["lp"]["columns"])}
    solution = [[column[name], float(value)] for name, value in values.items()]
    document["proof"].update(steps=list(steps), solutions=[solution], served_by=[0])
    return document | {"bound": bound}


def as_rlt(document):
    products = [["column", j, value, "one"] for j, value in document["proof"]["solutions"][0]]
    return document | {"proof": {"method": "rlt", "steps": document["proof"]["steps"], "products": products}}


def assert_refused(document):
    for version in (document, as_rlt(document)):
        verdict = verdict_of(version)
        assert not verdict.valid
        assert "residual" in verdict.reason


# name: (a cost beside COST, the rows that close the switch, more values). The true optimum is 1e4 in each.
SWITCHES = {
    "plain": (0, [z <= 1 - failed], {}),
    "an equality": (0, [z == 1 - failed], {}),
    "a switch with a cost": (z, [z <= 1 - failed], {}),
    "terms that cancel": (0, [z + w <= 1e9, w >= 1e9 * failed], {"w": 1e9}),
    "a cycle that hides the ratio": (0, [z <= 1 - failed, z + ship <= 5, z + short <= 5], {}),
}


@pytest.mark.parametrize("M", BIG_MS)
@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_cannot_stay_ajar(name, M):
    cost, rows, more = SWITCHES[name]
    for leak in LEAKS:
        values = {"z": leak / M * (1 + 1e-12), "ship": leak, "short": 1 - leak} | more
        assert_refused(forged(COST + cost, [*rows, ship <= 7 * z, NEED], values, 1e4 * (1 - leak) + 0.1, M))


@pytest.mark.parametrize(("M", "length"), [(1e4, 3), (10, 30), (2, 100)])
def test_a_chain_of_big_ms(M, length):
    stage = cp.Variable(length, nonneg=True, name="stage")
    rows = [stage[0] <= 1 - failed, stage[1:] <= 7 * stage[:-1], ship <= stage[-1], NEED]
    values = {f"stage[{k}]": (1 / M * (1 + 1e-12)) ** (length - 1 - k) for k in range(length)}
    assert_refused(forged(COST, rows, values | {"ship": 1}, 0.01, M))


@pytest.mark.parametrize("M", BIG_MS)
def test_a_leak_cannot_hide_an_infeasible_scenario(M):
    document = forged(w, [z <= 1 - failed, ship <= 7 * z, NEED], {"z": 1.001 / M, "ship": 1}, 0, M)
    need = document["lp"]["rows"][-1]
    need["terms"] = [term for term in need["terms"] if document["lp"]["columns"][term[0]]["name"] != "short"]
    assert_refused(document)


def test_a_pivot_does_not_hide_the_big_m():
    free = cp.Variable(name="free")
    rows = [free == 7 * z, z <= 1 - failed, ship <= free, NEED]
    document = forged(COST, rows, {"z": 1.001e-9, "ship": 1}, 0.01, 1e9)
    column = [c["name"] for c in document["lp"]["columns"]].index("free")
    document["proof"]["steps"] = [{"rule": "pivot", "witness": [[1, column, 1]]}]
    assert_refused(document)


def test_the_loosening_of_a_feasible_step_is_magnified_too():
    document = forged(COST, [z <= 1 - failed, ship <= 7 * z, NEED], {"z": 1.001e-9, "ship": 1}, 1e4, 1e9)
    names, giving = [c["name"] for c in document["lp"]["columns"]], as_rlt(document)["proof"]
    giving["products"].append(["column", len(names), 1.001e-9, "one"])
    step = {"rule": "feasible", "witness": [[1, 1]], "proof": giving}
    document["proof"].update(steps=[step], solutions=[[[names.index("short"), 1.0]]])
    assert_refused(document)


def test_a_dropped_row_counts_with_its_weight():
    rows = [z == 1 - failed, 1024 * z == 1024 * (1 - failed), w >= 0]
    step = {"rule": "drop", "witness": [[2, 1, -1024]]}
    document = forged(w, rows, {"z": 2.0**-40}, 0, steps=[step])
    assert verdict_of(document).residual >= 2.0**-30


def test_a_tiny_weight_does_not_hide_the_miss_of_a_closed_row():
    step = {"rule": "close", "witness": [[1, 2.0**-60]]}
    documents = (forged(w, [side * z == 0, w >= 1 - failed], {"z": 1.0}, 0, steps=[step]) for side in (1, -1))
    assert [verdict_of(document).residual >= 1 for document in documents] == [True, True]


@pytest.mark.parametrize("M", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("method", ["rlt", "enumerate"])
def test_an_honest_proof_with_big_ms_is_valid(M, method):
    down, on, sent = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    rows = [on <= 1 - down, sent <= M * on, 0.3 * cp.sum(sent) == 0.7]
    problem, one = cp.Problem(cp.Minimize(np.array([1, 2, 4]) @ sent), rows), cc.Binary(down, at_most=1)
    verdict = cc.verify(cc.certify(problem, one, method=method).certificate, problem, one)
    assert verdict.bound == pytest.approx(2 * 0.7 / 0.3)


def test_strict_refuses_any_residual(capsys):
    loose, exact = FORMAT_1 / "enumerate-utilization.json", FORMAT_1 / "rlt-yields.json"
    lenient, verdict = cc.verify(loose, strict=False), cc.verify(loose)
    assert lenient.valid and lenient.reason.startswith("This does not prove the LP as given")
    assert (verdict.valid, verdict.bound, verdict.residual) == (False, np.inf, lenient.residual)
    assert cc.verify(exact, strict=False) == cc.verify(exact)
    with pytest.raises(cc.UsageError, match="strict"):
        cc.verify(exact, strict="no")

    assert main(["verify", "--no-strict", str(loose)]) == 0
    assert capsys.readouterr().out.startswith("This does not prove the LP as given")
    for flags in ([], ["--strict"]):
        assert [main(["verify", *flags, str(path)]) for path in (loose, exact)] == [1, 0]


@pytest.mark.parametrize("shift", range(5))
def test_commas_in_names_are_not_items(shift, tmp_path, monkeypatch):
    monkeypatch.setattr("cvxcert.checker.limits.MAX_COMMAS", 1000)
    document = {"note": " " * shift + '",\\' * 2**18} | json.loads((FORMAT_1 / "rlt-yields.json").read_text())
    cc.Certificate(document).save(tmp_path / "proof.gz")
    assert cc.verify(tmp_path / "proof.gz").bound == 8
    with pytest.raises(cc.CertificateError, match="over the limit of 1,000 numbers"):
        cc.Certificate(document | {"more": [0] * 1000}).save(tmp_path / "proof.gz")
