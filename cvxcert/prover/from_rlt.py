"""Make the weights of an RLT into a proof."""

from dataclasses import replace
from itertools import pairwise

from cvxcert.checker.format.content import PolicyProof, RltProof, WeightedProduct
from cvxcert.checker.rules import Step
from cvxcert.duality.evidence import PolicyEvidence, RltEvidence
from cvxcert.duality.presolve.dual_cuts import with_ranges
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.rlt.products import FactorKind
from cvxcert.prover.claim import Claim


def rlt_proof(evidence: RltEvidence, claim: Claim) -> RltProof:
    if isinstance(evidence, PolicyEvidence):
        return _policy_proof(evidence, claim)
    if all(step.rule == "nonneg" for step in evidence.steps):  # as with tighten=False
        d = PresolvedLP.of(claim.lp, claim.region.joint)
        for step in evidence.steps:
            d = d.after(step.rule, step.witness)
        evidence = replace(evidence, steps=with_ranges(d).steps)
    return _rlt_proof(evidence, claim)


def _policy_proof(evidence: PolicyEvidence, claim: Claim) -> PolicyProof:
    intercept = {j: y for j, y in enumerate(evidence.intercept.tolist()) if y and j not in claim.design}
    slopes = evidence.slopes.tocoo()
    places = zip(slopes.row.tolist(), (slopes.col + 1).tolist(), strict=True)
    by_place = dict(zip(places, slopes.data.tolist(), strict=True))
    return PolicyProof([], _rlt_proof(evidence, claim).products, intercept, by_place)


def _steps(steps: tuple[Step, ...], claim: Claim) -> list[Step]:
    return [Step(s.rule, s.witness, None if s.proof is None else _rlt_proof(s.proof, claim)) for s in steps]


def _rlt_proof(evidence: RltEvidence, claim: Claim) -> RltProof:
    targets = [*(("column", j) for j in evidence.columns), *(("row", i) for i in evidence.rows)]
    found, products = evidence.products, list[WeightedProduct]()
    coordinates, spans = found.factor.indices.tolist(), pairwise(found.factor.indptr.tolist())
    listed = found.left.tolist(), found.kind.tolist(), found.source.tolist(), evidence.weights.tolist(), spans
    for left, kind, number, weight, (start, end) in zip(*listed, strict=True):
        target, index = targets[left]
        if target == "column" and index in claim.design:  # the design itself is that column's weight
            continue
        source: tuple[int, ...] = () if kind == FactorKind.ONE else (number,)
        if kind in (FactorKind.LOWER, FactorKind.UPPER):
            source = (number + 1,)
        elif kind in (FactorKind.ROW, FactorKind.NEGATED_ROW):
            source = (number, *filter(None, coordinates[start:end]))
        elif kind == FactorKind.AXIS:  # it follows its ball's radius, or another axis
            source = (products[-1].source[0], number)
        products.append(WeightedProduct(target, index, weight, FactorKind(kind).name.lower(), source))
    return RltProof(_steps(evidence.steps, claim), products)
