"""Build the certificate of a claim."""

import time
from dataclasses import replace

import numpy as np

from cvxcert.engine.bound import TreeEvidence
from cvxcert.proof.certificate import Certificate
from cvxcert.proof.checker import check
from cvxcert.proof.content import Proof, Statement
from cvxcert.proof.files.writing import document_of
from cvxcert.prover.claim import Claim
from cvxcert.prover.from_enumeration import listed_proof
from cvxcert.prover.from_rlt import rlt_proof
from cvxcert.prover.from_tree import tree_proof
from cvxcert.rules import Step
from cvxcert.search.context import Context, MethodOptions
from cvxcert.search.evidence import RltEvidence
from cvxcert.search.methods import STRATEGIES
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Settings

_TOLERANCE = 1e-6  # that of ``verify``
_LEVEL_TEST_SECONDS = 60.0


def certificate_of(claim: Claim) -> Certificate:
    return Certificate(document_of(_statement(claim), _best_proof(claim)))


def certificate_of_design(claim: Claim, decided: Claim) -> Certificate:
    """``decided`` is ``claim`` with its design put in, in floats, and has the evidence.

    The file states the design exactly, unless the rules only apply to the rounded LP.
    """
    proof = _best_proof(decided)
    exact = replace(proof, steps=[Step("design", ()), *proof.steps])
    if check(_statement(claim), exact, _TOLERANCE):
        return Certificate(document_of(_statement(claim), exact))
    return Certificate(document_of(_statement(decided), proof))


def _statement(claim: Claim) -> Statement:
    return Statement(
        claim.lp,
        claim.region,
        int(claim.sign),
        float(claim.bound),
        claim.parameters,
        None if claim.scenario is None else claim.scenario.tolist(),
        claim.fixed,
        claim.design,
    )


def _best_proof(claim: Claim) -> Proof:
    proof, statement = _proof(claim), _statement(claim)
    if _may_need_level_test(claim) and not check(statement, proof, _TOLERANCE).strict:
        other = _by_level_test(claim)
        return other if other is not None and check(statement, other, _TOLERANCE).strict else proof
    return proof


def _proof(claim: Claim) -> Proof:
    if isinstance(claim.evidence, TreeEvidence):
        return tree_proof(claim.evidence, claim.bound)
    return (
        rlt_proof(claim.evidence, claim) if isinstance(claim.evidence, RltEvidence) else listed_proof(claim)
    )


def _may_need_level_test(claim: Claim) -> bool:
    """Where one variable is the objective, as a utilization is, nothing pays for rounding."""
    t = claim.lp.tensor
    is_lone = np.count_nonzero((t.row == 0) & (t.column > 0)) == 1 and bool(
        (t.is_bilinear & (t.row > 0)).any()
    )
    return claim.any_method and is_lone and not claim.design and not isinstance(claim.evidence, TreeEvidence)


def _by_level_test(claim: Claim) -> Proof | None:
    """On a network, prove the bound again as a level, a hair higher."""
    settings = Settings(tolerance=_TOLERANCE, deadline=time.monotonic() + _LEVEL_TEST_SECONDS)
    search = Search.of(claim.lp, claim.region, settings, claim.bound)
    search.needs_proof = True
    STRATEGIES["exact"](Context.of(search, MethodOptions(allowed=frozenset(["network levels"]))))
    evidence = search.provable.evidence
    return tree_proof(evidence, claim.bound) if isinstance(evidence, TreeEvidence) else None
