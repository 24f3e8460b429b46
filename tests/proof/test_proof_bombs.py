"""A small file that would take much memory is refused before it does."""

import gzip
import json
import tracemalloc

import pytest

import cvxcert as cc
from tests.support import proof_models as models
from tests.support.proof_models import document_of

ITEMS = {
    "numbers": b"0.5,",
    "lists": b"[],",
    "objects": b'{"a":{}},',
    "strings": b'"ab",',
    "products": b'["column",300,0.5,"one"],',
    "vertices": b'[[300,"1/3"],[301,"1/3"]],',
    "products in a long cycle": b"".join(b'["row",%d,0.5,"one"],' % i for i in range(300, 400)),
    "spaces": b" ",
    "wide text": b'"\\ud83d\\ude00' + 1000 * b"a" + b'",',
}


def with_peak(source):
    tracemalloc.start()
    verdict = cc.verify(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return verdict, peak


@pytest.mark.parametrize("item", ITEMS.values(), ids=ITEMS)
def test_a_packed_file_that_repeats_itself_is_refused_unparsed(item, tmp_path, monkeypatch):
    monkeypatch.setattr("cvxcert.checker.limits.MAX_BYTES", 12 * 2**20)
    monkeypatch.setattr("cvxcert.checker.format.storage._PART", 2**18)
    (tmp_path / "proof").write_bytes(gzip.compress(b"[" + item * (11 * 2**20 // len(item)) + b"0]"))
    verdict, peak = with_peak(tmp_path / "proof")
    assert "that repeat" in verdict.reason
    assert peak < 20 * 2**20


def test_the_most_regular_proofs_still_open(tmp_path, monkeypatch):
    """Solutions that differ in one value, plain and packed, and one solution for all scenarios."""
    monkeypatch.setattr("cvxcert.checker.limits.MAX_BYTES", 12 * 2**20)
    plain = [[[j, 1.0] for j in range(1, 200) if j != i % 200] for i in range(1500)]
    packed = [{"used": "/" * 100, "values": "AAAAAAAA8D8AAAAAAADwPwAAAAAAAPA/" * 200}] * 800
    document = document_of(models.shortage, "enumerate") | {"more": [plain, packed, [0] * 62_500]}
    cc.Certificate(document).save(tmp_path / "proof.gz")
    assert (tmp_path / "proof.gz").stat().st_size * 100 < len(json.dumps(document))
    assert cc.verify(tmp_path / "proof.gz").bound == 15


def test_the_scenarios_of_a_product_are_not_all_held_at_once():
    """Each of 2**11 scenarios has 150 coordinates."""
    document = document_of(models.shortage, "enumerate")
    document["proof"]["solutions"] = [[]]
    for size, lower in [(1, 0.0)] * 9 + [(150, 1.0)]:
        coordinate = {"name": "more", "lower": lower, "upper": 1.0, "binary": True}
        document["set"].append({"coordinates": [coordinate] * size, "rows": [], "image": [[[1, 1.0]]]})
        document["parameters"].append({"name": "more", "shape": []})
        document["proof"]["vertices"].append([[[1, 1]], []][: 2 - int(lower)])
    document["proof"]["served_by"], document["scenario"] = [0] * 2**11, None
    verdict, peak = with_peak(cc.Certificate(document | {"bound": 45.0}))
    assert verdict.bound == 45
    assert peak < 2**21


def test_steps_cannot_fill_an_lp_without_limit(monkeypatch):
    """One pivot puts a row of 200 terms into 200 others."""
    monkeypatch.setattr("cvxcert.checker.check.BASE_FILL", 0)
    document = document_of(models.shortage, "enumerate")
    first, rows = len(document["lp"]["columns"]), document["lp"]["rows"]
    document["lp"]["columns"] += [{"name": "more", "nonneg": False}] * 200
    document["proof"]["steps"] = [{"rule": "pivot", "witness": [[len(rows), first, 1]]}]
    rows.append({"name": "long", "equality": True, "terms": [[first + j, 0, 1.0] for j in range(200)]})
    rows += [{"name": "short", "equality": False, "terms": [[first, 0, 1.0]]}] * 200
    assert "grows past the limit" in cc.verify(cc.Certificate(document)).reason
