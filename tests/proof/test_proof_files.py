"""Certificates on disk: stored ones, damaged ones, the limits, and saving."""

import gzip
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import cvxcert as cc
from cvxcert.checker import limits
from tests.support import proof_models as models
from tests.support.proof_models import document_of, verdict_of

FORMAT_1 = Path(__file__).parent / "format1"
# These files must verify in every release. Never write them again.
STORED = {
    "rlt-roundabout.json": 20,
    "rlt-routing.json": 20,
    "rlt-yields.json": 8,
    "rlt-sales.json.gz": 22,
    "enumerate-utilization.json": 1.5,
    "enumerate-budget.json": 38,
    "design-expansion.json": 6,
}
GOOD = (FORMAT_1 / "rlt-yields.json").read_bytes()


@pytest.mark.parametrize(("name", "worst"), STORED.items())
def test_format_1_verifies(name, worst):
    verdict = cc.verify(FORMAT_1 / name, strict=False)
    assert verdict.valid, verdict.reason
    assert verdict.bound == pytest.approx(worst, abs=1e-12)
    assert verdict.strict == ("utilization" not in name) == cc.verify(FORMAT_1 / name).valid


def test_the_stored_files_use_every_rule_of_format_1():
    proofs = [json.loads(path.read_text())["proof"] for path in FORMAT_1.glob("rlt-*.json")]
    rules = "pivot slack nonneg split separate drop sign box ceiling least feasible"
    assert {step["rule"] for proof in proofs for step in proof["steps"]} == set(rules.split())


def test_checking_loads_no_solver():
    program = (
        "import sys, cvxcert; assert cvxcert.verify(sys.argv[1], strict=False).valid;"
        "print([name for name in ('cvxpy', 'highspy', 'scs', 'scipy.optimize') if name in sys.modules])"
    )
    command = [sys.executable, "-c", program, FORMAT_1 / "enumerate-utilization.json"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


def test_checking_against_a_problem_loads_no_search_and_no_prover():
    program = (
        "import sys, cvxcert; from tests.support.proof_models import yields;"
        "assert cvxcert.verify(sys.argv[1], *yields()[:2]).valid;"
        "print(*(module.__file__ for name, module in sys.modules.items() if name.startswith('cvxcert.')), sep='\\n')"
    )
    command = [sys.executable, "-c", program, FORMAT_1 / "rlt-yields.json"]
    run = subprocess.run(command, capture_output=True, text=True, check=True, cwd=FORMAT_1.parents[2])
    files = [Path(line) for line in run.stdout.splitlines()]
    packages = {file.relative_to(Path(cc.__file__).parent).parts[0].removesuffix(".py") for file in files}
    assert packages == {
        *("errors", "model", "engine", "checker"),  # the checker
        *("solvers", "recourse", "frontend", "uncertainty", "api"),  # to read the problem and the set
    }
    assert sum(len(file.read_text().splitlines()) for file in files) <= 12_000


@pytest.mark.parametrize("name", ["proof.json", "proof.json.gz"])
def test_saving_writes_strict_json(tmp_path, name):
    certificate = cc.Certificate(document_of(models.roundabout))
    certificate.save(tmp_path / name)
    with (gzip.open if name.endswith(".gz") else open)(tmp_path / name, "rb") as file:
        assert json.load(file, parse_constant=pytest.fail) == certificate.document
    assert cc.verify(str(tmp_path / name)) == cc.verify(certificate)
    assert os.listdir(tmp_path) == [name]


def test_names_stay_text(tmp_path):
    name = '"[[[[' * 9 + "\\ Köln\n" + "7" * 3000
    need, buy = cp.Parameter(name=name), cp.Variable(name="__import__('os')")
    cc.certify(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Box(need, 0, 3)).certificate.save(
        tmp_path / "p"
    )
    assert cc.verify(tmp_path / "p").bound == 3
    assert json.loads((tmp_path / "p").read_text())["parameters"][0]["name"] == name


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "proof.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cc.CertificateError, match="No space left"):
        cc.Certificate(json.loads(GOOD)).save(tmp_path / "proof.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_paths_that_cannot_be_used(tmp_path):
    for path in (tmp_path, tmp_path / "no folder" / "proof.json"):
        with pytest.raises(cc.CertificateError, match="cannot be written"):
            cc.Certificate(json.loads(GOOD)).save(path)
        with pytest.raises(cc.CertificateError, match="cannot be opened"):
            cc.verify(path)


@pytest.mark.parametrize(
    "data",
    [
        b"\xef\xbb\xbf" + GOOD,
        GOOD.decode().encode("utf-16"),
        json.dumps(json.loads(GOOD), indent=2, sort_keys=True).replace("\n", "\r\n").encode(),
        GOOD.replace(b".0,", b",").replace(b".0]", b"]"),
        gzip.compress(GOOD),
    ],
    ids=["bom", "utf-16", "reformatted", "whole numbers", "gzip without its suffix"],
)
def test_other_spellings_of_the_same_json(tmp_path, data):
    (tmp_path / "proof.json").write_bytes(data)
    assert cc.verify(tmp_path / "proof.json").bound == 8


def edited(**fields):
    return json.dumps(json.loads(GOOD) | fields).encode()


def with_step(rule, *witness):
    return edited(proof={"method": "rlt", "steps": [{"rule": rule, "witness": witness}], "products": []})


BAD_FILES = [
    ("empty", b""),
    ("cut short", GOOD[: len(GOOD) // 2]),
    ("cut short", gzip.compress(GOOD)[:-9]),
    ("damaged", gzip.compress(GOOD)[:-8] + bytes(8)),
    ("not valid JSON", b"source,target,capacity\n"),
    ("not text", b"\x80\x04\x95 a pickle"),
    ("no certificate", b"[1, 2]"),
    ("newer format version 99", edited(version=99)),
    ("version must be a whole number", edited(version=True)),
    ('lacks the field "bound"', GOOD.replace(b'"bound"', b'"limit"')),
    ("NaN is not a finite number", edited(bound=math.nan)),
    ("bound must be a finite number", edited(bound=123.0).replace(b"123.0", b"1e999")),
    ("same key twice", b'{"bound": 1, ' + GOOD[1:]),
    ("nesting", b"[" * 100_000),
    ("digits", b'{"bound": ' + b"9" * 5_000 + b"}"),
    ("digits", with_step("ceiling", [1, "1/" + "9" * 5_000])),
    ("witness[0][1] must be a whole number", with_step("ceiling", [1, 0.5])),
    ("witness[0][1] must be a whole number", with_step("ceiling", [1, "1e999999999"])),
    ("rule must be one of", with_step("trust")),
    ("does not fit the LP", with_step("pivot", [1])),
    ("shapes of its parameters", edited(parameters=[{"name": "down", "shape": [10**9]}])),
]


@pytest.mark.parametrize(("cause", "data"), BAD_FILES, ids=[cause for cause, _ in BAD_FILES])
def test_a_bad_file_names_its_cause(tmp_path, cause, data):
    (tmp_path / "proof.json").write_bytes(data)
    verdict = cc.verify(tmp_path / "proof.json")
    assert (bool(verdict), verdict.bound) == (False, math.inf)
    assert cause in verdict.reason


def test_the_limits_on_size(tmp_path, monkeypatch):
    monkeypatch.setattr("cvxcert.checker.limits.MAX_BYTES", 2**20)
    padded = GOOD + b" " * 2**20
    for data, cause in ((padded, "file's size"), (gzip.compress(padded), "unpacked size")):
        (tmp_path / "proof").write_bytes(data)
        assert f"{cause} is over the limit of 1 MiB" in cc.verify(tmp_path / "proof").reason
    with pytest.raises(cc.CertificateError, match="over the limit"):
        cc.Certificate(json.loads(GOOD) | {"note": " " * 2**20}).save(tmp_path / "large.json")


def test_the_limit_on_steps():
    document = json.loads(GOOD)
    document["proof"]["steps"] += [{"rule": "drop", "witness": []}] * limits.MAX_STEPS
    assert "over the limit of 200" in verdict_of(document).reason


def test_pivots_cannot_grow_numbers_without_limit():
    x, y = cp.Parameter(), cp.Variable(60)
    problem = cp.Problem(cp.Minimize(y[0] + x), [y[:-1] == y[1:], y[-1] >= 0])
    document = cc.certify(problem, cc.Box(x, 0, 1), method="rlt").certificate.document
    for row in document["lp"]["rows"][1:60]:
        row["terms"][0][2] = 1e-300
    document["proof"]["steps"] = [{"rule": "pivot", "witness": [[j, j, 1] for j in range(1, 60)]}]
    assert "binary digits" in verdict_of(document).reason


def test_listing_a_set_cannot_take_work_without_limit(monkeypatch):
    """No choice of 40 binaries has an odd double, but it takes about 2**40 steps to see that."""
    monkeypatch.setattr("cvxcert.checker.check.OperationMeter", lambda: limits.OperationMeter(0))
    monkeypatch.setattr(limits, "WORK_PER_ITEM", 100)
    document = document_of(models.shortage, "enumerate")
    block = document["set"][0]
    block["coordinates"] += block["coordinates"][:1] * 37
    block["rows"] = [{"name": "odd", "equality": True, "terms": [[0, -41], *([k, 2] for k in range(1, 41))]}]
    assert "more work than the limit" in verdict_of(document).reason


def test_wrong_arguments():
    case, path = models.shortage(), FORMAT_1 / "rlt-yields.json"
    for arguments in ((None,), (3,), (path, case.problem), (path, None, case.uncertainty), (path, "a", "b")):
        with pytest.raises(cc.UsageError):
            cc.verify(*arguments)
    for tolerance in (-1, math.nan, math.inf, "small"):
        with pytest.raises(cc.UsageError, match="tolerance"):
            cc.verify(path, tolerance=tolerance)
