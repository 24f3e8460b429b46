"""The checker: replay the rules, derive the bound, and hold it against the claim."""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from cvxcert.proof.certificate import Verdict
from cvxcert.proof.check_enumeration import bound_by_solutions, require_vertices_suffice
from cvxcert.proof.check_policy import bound_by_products
from cvxcert.proof.content import Proof, RltProof, Statement
from cvxcert.proof.limits import Meter, MeteredDomain, MeteredLP
from cvxcert.proof.residual import residual_of
from cvxcert.proof.row_violations import Proved, ResidualByRow, RowEvaluator
from cvxcert.rational.affine import Number, Unproved, divide, magnitude, to_rational
from cvxcert.rational.domain import Domain, exact_image
from cvxcert.rational.lp import ExactLP
from cvxcert.rational.rounding import rounded_up
from cvxcert.rules import RULES, Step
from cvxcert.rules.elastic import elastic


def check(statement: Statement, proof: Proof, tolerance: float, *, strict: bool = False) -> Verdict:
    sign, claimed = statement.sign, statement.bound
    try:
        proved = _prove_statement(statement, proof)
    except Unproved as error:
        return rejection(str(error), sign)
    bound, residual = rounded_up(proved.bound), residual_of(statement, proved)
    if residual > tolerance:
        reason = f"the proof leaves a residual of {residual:.3g}, over the tolerance {tolerance:g}"
    elif bound == math.inf or bound - claimed > tolerance * max(1.0, abs(claimed)):
        reason = (
            f"the proof gives the bound {sign * bound + 0.0!r}, and not the {sign * claimed + 0.0!r} claimed"
        )
    elif not proved.loosening:
        return Verdict(True, sign * bound + 0.0, 0.0, True, "The bound is proved in exact arithmetic.")
    else:
        reason = (
            "This does not prove the LP as given. "
            f"It proves the bound with each row loosened by at most {residual:.3g}"
        )
        if not strict:
            return Verdict(True, sign * bound + 0.0, residual, False, f"{reason}.")
        reason += ", and a strict proof must leave no residual"
    return replace(rejection(reason, sign), residual=residual)


def rejection(reason: str, sign: float = 1.0) -> Verdict:
    """Names from the file reach the reason, so it is cut short and kept free of control characters."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in reason[:500])
    return Verdict(False, sign * math.inf, math.inf, False, f"{shown[0].upper()}{shown[1:]}.")


def _prove_statement(statement: Statement, proof: Proof) -> Proved:
    polytope, tensor, meter = statement.region.joint, statement.lp.tensor, Meter()
    meter.allow(len(tensor.value) + polytope.rows.nnz + polytope.image.nnz + sum(_sizes(proof)))
    image = exact_image(polytope)
    meter.spend(sum(len(image[k]) for k in tensor.coordinate.tolist()))
    lp = MeteredLP(**vars(ExactLP.of(statement.lp, image)), meter=meter)
    if not isinstance(proof, RltProof):
        require_vertices_suffice(lp, polytope)
    return _prove(lp, MeteredDomain(**vars(Domain.of(polytope)), meter=meter), statement, proof)


def _sizes(proof: Proof) -> Iterator[int]:
    for step in proof.steps:
        yield from _sizes(step.proof) if step.proof else ()
    if isinstance(proof, RltProof):
        yield len(proof.products)
    else:
        yield len(proof.served_by) + sum(map(len, proof.solutions))


def _prove(lp: ExactLP, domain: MeteredDomain, statement: Statement, proof: Proof) -> Proved:
    loosening: Counter[int] = Counter()
    heights = []  # before each step, the number of the next row
    for number, step in enumerate(proof.steps):
        heights.append(len(lp.row_names))
        try:
            if step.proof is None:
                lp = RULES[step.rule](lp, domain, step.witness)
                continue
            weights = [(i, weight) for i, weight in step.witness]
            giving = _prove(elastic(lp, weights), domain, statement, step.proof)
            loosening.update(giving.loosening)
            for i, weight in weights if giving.bound > 0 else ():
                loosening.update({i: divide(giving.bound, weight)})
            lp = replace(lp, feasible=True)
        except Unproved as error:
            raise Unproved(f"step {number}, the {step.rule} rule, fails: {error}") from None
        except (LookupError, TypeError, ValueError, ArithmeticError) as error:
            cause = f"its witness does not fit the LP ({type(error).__name__}: {error})"
            raise Unproved(f"step {number}, the {step.rule} rule, fails: {cause}") from None

    if isinstance(proof, RltProof):
        evaluator = RowEvaluator.of(
            lp, domain, statement.design, (p.weight for p in proof.products), domain.meter
        )
        proved = bound_by_products(evaluator, domain, proof.products)
    else:
        values = chain.from_iterable(solution.values() for solution in proof.solutions)
        evaluator = RowEvaluator.of(lp, domain, statement.design, values, domain.meter)
        proved = bound_by_solutions(evaluator, statement.region, proof)
    loosening.update(proved.loosening)
    return Proved(proved.bound, _with_dropped_rows(dict(loosening), proof.steps, heights))


def _with_dropped_rows(loosening: ResidualByRow, steps: list[Step], heights: list[int]) -> ResidualByRow:
    """A row or a side of one, dropped as a weighted sum of others, misses by that sum of their misses."""

    def loosen(i: int, miss: Number) -> None:
        if miss:  # a double is as good here, and a chain of drops would make an exact number ever longer
            loosening[i] = to_rational(min(rounded_up(loosening.get(i, 0) + miss), sys.float_info.max))

    def weighted_misses(pairs: Sequence[Any]) -> Number:
        return sum(magnitude(w) * loosening.get(k, 0) for k, w in zip(pairs[::2], pairs[1::2], strict=True))

    for step, height in reversed(list(zip(steps, heights, strict=True))):
        for place, item in reversed(list(enumerate(step.witness))):
            if step.rule == "drop":
                loosen(item[0], weighted_misses(item[1:]))
            elif step.rule == "close":
                miss = loosening.get(height + place, 0) + weighted_misses(item)
                for i, weight in zip(item[::2], item[1::2], strict=True):
                    loosen(i, divide(miss, magnitude(weight)))
    return loosening
