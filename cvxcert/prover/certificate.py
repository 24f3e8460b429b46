"""Build the certificate of a claim."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Sparse
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.errors import CertificateError
from cvxcert.presolve.dual_cuts import add_dual_upper_bounds, add_network_dual_bounds, relax_equalities
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.presolve.standard_form import to_standard_form
from cvxcert.proof.certificate import Certificate
from cvxcert.proof.check_enumeration import require_vertices_suffice
from cvxcert.proof.content import ListedProof, RltProof, Statement, WeightedProduct
from cvxcert.proof.files.reading import matrix_of
from cvxcert.proof.files.writing import document_of
from cvxcert.proof.limits import MAX_SCENARIOS, Meter
from cvxcert.proof.vertices import Vertices
from cvxcert.prover.claim import Claim
from cvxcert.prover.from_tree import tree_proof
from cvxcert.prover.recourse import RecourseSolver
from cvxcert.rational.affine import Affine, Unproved, require
from cvxcert.relax.rlt import FactorKind
from cvxcert.rules import Step
from cvxcert.search.evidence import RltEvidence, TreeEvidence

_NEARBY = 400  # scenarios that may share a solution
_MAX_VALUES = 4_000_000  # in all solutions: about what fits in a file


def certificate_of(claim: Claim) -> Certificate:
    scenario = None if claim.scenario is None else claim.scenario.tolist()
    statement = Statement(
        claim.lp,
        claim.region,
        int(claim.sign),
        float(claim.bound),
        claim.parameters,
        scenario,
        claim.fixed,
        claim.design,
    )
    if isinstance(evidence := claim.evidence, TreeEvidence):
        return Certificate(document_of(statement, tree_proof(evidence, claim.bound)))
    if not isinstance(evidence, RltEvidence):
        return Certificate(document_of(statement, _listed_proof(claim)))
    if all(step.rule == "nonneg" for step in evidence.steps):  # as with tighten=False
        d = PresolvedLP.of(claim.lp, claim.region.joint)
        for step in evidence.steps:
            d = d.after(step.rule, step.witness)
        evidence = replace(evidence, steps=_with_ranges(d).steps)
    return Certificate(document_of(statement, _rlt_proof(evidence, claim)))


def _with_ranges(d: PresolvedLP) -> PresolvedLP:
    """Bound the multipliers, so that rounding errors can be paid for. This only adds columns."""
    return add_dual_upper_bounds(add_network_dual_bounds(d), capacities=True)


def _steps(steps: tuple[Step, ...], claim: Claim) -> list[Step]:
    return [Step(s.rule, s.witness, None if s.proof is None else _rlt_proof(s.proof, claim)) for s in steps]


def _rlt_proof(evidence: RltEvidence, claim: Claim) -> RltProof:
    targets = [*(("column", j) for j in evidence.columns), *(("row", i) for i in evidence.rows)]
    found, products = evidence.products, []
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
        products.append(WeightedProduct(target, index, weight, FactorKind(kind).name.lower(), source))
    return RltProof(_steps(evidence.steps, claim), products)


def _listed_proof(claim: Claim) -> ListedProof:
    """Solve every vertex again, since the search kept no solutions."""
    start = PresolvedLP.of(claim.lp, claim.region.joint)
    try:
        require_vertices_suffice(start.rational, start.polytope)
        vertices = _vertices(claim.region)
    except Unproved as error:
        raise _refusal(str(error)) from None
    d = _with_ranges(relax_equalities(to_standard_form(start)))
    try:
        solutions, served_by = _solutions(d, claim, _scenarios(claim.region, vertices))
    except Unproved as error:
        raise _refusal(str(error)) from None
    return ListedProof(_steps(d.steps, claim), vertices, solutions, served_by)


def _refusal(reason: str) -> CertificateError:
    return CertificateError(f"The enumeration has no certificate: {reason}. Use method='rlt' for one.")


def _vertices(region: Region) -> list[list[Affine]]:
    meter, room, listed = Meter(), MAX_SCENARIOS, []
    for block in region.blocks:
        vertices = list(Vertices(block, meter).listed(most=room).values())
        require(vertices, "in exact arithmetic the set is empty")
        require(len(vertices) <= room, f"the set is over the limit of {MAX_SCENARIOS:,} scenarios")
        listed.append(vertices)
        room //= len(vertices)
    return listed


def _scenarios(region: Region, vertices: list[list[Affine]]) -> Sparse:
    """A row ``(1, z)`` for each combination of vertices, the last block's changing fastest."""
    count = stride = math.prod(map(len, vertices))
    parts = [sp.csr_array(np.ones((count, 1)))]
    for block, listed in zip(region.blocks, vertices, strict=True):
        stride //= len(listed)
        parts.append(matrix_of(listed, block.size + 1)[np.arange(count) // stride % len(listed)][:, 1:])
    return sp.csr_array(sp.hstack(parts, format="csr"))


def _solutions(d: PresolvedLP, claim: Claim, scenarios: Sparse) -> tuple[list[dict[int, float]], list[int]]:
    """Solve the first scenario that is left, and give its solution to those nearby that it also serves."""
    columns, solve = np.array(list(d.rational.columns)[1:], np.intp), _solver(d, claim)
    solutions: list[dict[int, float]] = []
    served_by, stored = np.zeros(scenarios.shape[0], np.intp), 0
    for start in range(0, len(served_by), _NEARBY):
        nearby = scenarios[start : start + _NEARBY].toarray().T
        waiting = np.arange(nearby.shape[1])
        while len(waiting):
            y = solve(nearby[1:, waiting[0]])
            serves = _is_served(d.lp, y, nearby[:, waiting], claim.bound)
            served_by[start + waiting[serves]], waiting = len(solutions), waiting[~serves]
            used = (y != 0) & ~d.lp.first_stage[1:]
            solutions.append(dict(zip(columns[used].tolist(), y[used].tolist(), strict=True)))
            stored += len(solutions[-1])
        if stored > _MAX_VALUES:
            raise _refusal(f"its solutions are over the limit of {_MAX_VALUES:,} values")
    return solutions, served_by.tolist()


def _is_served(lp: ParametricLP, y: Floats, points: Floats, bound: float) -> Bools:
    """Mark the columns of ``points`` at which ``y`` misses no row, nor the bound, by more than at the first."""
    values = lp.tensor.given(y) @ points
    misses = np.where(lp.equality[:, None], abs(values), -values)
    misses[0] = values[0] - bound
    return np.asarray(~(misses > np.maximum(misses[:, :1], 0)).any(axis=0))


def _solver(d: PresolvedLP, claim: Claim) -> Callable[[Floats], Floats]:
    """What gives a solution of ``d.lp`` at a scenario, with the design in it."""
    decided = np.flatnonzero(d.lp.first_stage)
    design = np.array([claim.design[j] for j in d.rational.columns if j in d.rational.first_stage])
    lp = d.lp.with_values(decided, design) if len(decided) else d.lp
    solver = RecourseSolver(lp, d.polytope, claim.bound, np.isinf(d.dual.upper))

    def solve(z: Floats) -> Floats:
        y = solver.solve(z)
        y[decided - 1] = design
        return y

    return solve
