"""Build the certificate of a claim."""

import time

import numpy as np

from cvxcert.proof.certificate import Certificate
from cvxcert.proof.checker import check
from cvxcert.proof.content import Proof, Statement
from cvxcert.proof.files.writing import document_of
from cvxcert.prover.claim import Claim
from cvxcert.prover.from_enumeration import listed_proof
from cvxcert.prover.from_rlt import rlt_proof
from cvxcert.prover.from_tree import tree_proof
from cvxcert.search.context import Context, MethodOptions
from cvxcert.search.evidence import RltEvidence, TreeEvidence
from cvxcert.search.methods import STRATEGIES
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Settings

_TOLERANCE = 1e-6  # that of ``verify``
_LEVEL_TEST_SECONDS = 60.0


def certificate_of(claim: Claim) -> Certificate:
    statement = Statement(
        claim.lp,
        claim.region,
        int(claim.sign),
        float(claim.bound),
        claim.parameters,
        None if claim.scenario is None else claim.scenario.tolist(),
        claim.fixed,
        claim.design,
    )
    proof = _proof(claim)
    if _may_need_level_test(claim) and not check(statement, proof, _TOLERANCE).strict:
        other = _by_level_test(claim)
        proof = other if other is not None and check(statement, other, _TOLERANCE).strict else proof
    return Certificate(document_of(statement, proof))


def _proof(claim: Claim) -> Proof:
    if isinstance(claim.evidence, TreeEvidence):
        return tree_proof(claim.evidence, claim.bound)
    return (
        rlt_proof(claim.evidence, claim) if isinstance(claim.evidence, RltEvidence) else listed_proof(claim)
    )


def _may_need_level_test(claim: Claim) -> bool:
    """Where one variable is the objective, as a utilization is, an RLT has no room for its rounding."""
    t = claim.lp.tensor
    is_lone = np.count_nonzero((t.row == 0) & (t.column > 0)) == 1 and bool(
        (t.is_bilinear & (t.row > 0)).any()
    )
    return claim.any_method and is_lone and not claim.design and isinstance(claim.evidence, RltEvidence)


def _by_level_test(claim: Claim) -> Proof | None:
    """On a network, prove the bound again as a level, a hair higher."""
    settings = Settings(tolerance=_TOLERANCE, deadline=time.monotonic() + _LEVEL_TEST_SECONDS)
    search = Search.of(claim.lp, claim.region, settings, claim.bound)
    search.needs_proof = True
    STRATEGIES["exact"](Context.of(search, MethodOptions(allowed=frozenset(["network levels"]))))
    evidence = search.provable.evidence
    return tree_proof(evidence, claim.bound) if isinstance(evidence, TreeEvidence) else None
