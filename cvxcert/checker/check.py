"""The checker: replay the rules, derive the bound, and hold it against the claim."""

import math
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from cvxcert.checker.certificate import Verdict
from cvxcert.checker.check_enumeration import (
    bound_by_exact_points,
    bound_by_solutions,
    doubles_in,
    require_vertices_suffice,
)
from cvxcert.checker.check_policy import bound_by_policy, bound_by_products
from cvxcert.checker.format.content import (
    Leaf,
    ListedProof,
    PolicyProof,
    Proof,
    RltProof,
    Statement,
    TreeProof,
    Value,
    proofs_within,
)
from cvxcert.checker.limits import BASE_FILL, FILL_PER_TERM, MeteredDomain, MeteredLP, OperationMeter
from cvxcert.checker.rational.affine import Affine, Unproved, require
from cvxcert.checker.rational.domain import exact_image
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, magnitude, rounded_up, to_rational
from cvxcert.checker.row_violations import Proved, ResidualByRow, RowEvaluator
from cvxcert.checker.rules import RULES, Step
from cvxcert.checker.rules.elastic import elastic, fix_level, shifted
from cvxcert.checker.substitution import decided, with_corners, without_violated_numbers
from cvxcert.checker.tree.walk import bound_by_tree
from cvxcert.model.region import Ball
from cvxcert.model.scaling import objective_unit, scaling_of
from cvxcert.model.tolerances import margin


def check(
    statement: Statement,
    proof: Proof,
    tolerance: float,
    *,
    strict: bool = True,
    meter: OperationMeter | None = None,
) -> Verdict:
    sign, claimed = statement.sign, statement.bound
    try:
        proved = _bound(ProofState.of(statement, proof, meter or OperationMeter()), proof)
    except Unproved as error:
        return rejection(str(error), sign)
    bound, residual = rounded_up(proved.bound), 0.0
    if proved.loosening:
        from cvxcert.checker.residual import residual_of

        residual = residual_of(statement, proved)
    stated = sign * bound + 0.0  # in the user's sense, and never -0.0
    is_near = bound - claimed <= tolerance * max(0.0 if strict else 1.0, abs(claimed))
    if residual > tolerance:
        reason = f"the proof leaves a residual of {residual:.3g}, over the tolerance {tolerance:g}"
    elif bound == math.inf or not (is_near or bound - claimed <= allowance(statement, tolerance)):
        reason = f"the proof gives the bound {stated!r}, and not the {sign * claimed + 0.0!r} claimed"
    elif not proved.loosening:
        return Verdict(True, stated, 0.0, True, "The bound is proved in exact arithmetic.")
    else:
        reason = (
            "This does not prove the LP as given. "
            f"It proves the bound with each row loosened by at most {residual:.3g}"
        )
        if not strict:
            return Verdict(True, stated, residual, False, f"{reason}.")
        reason += ", and a strict proof must leave no residual"
    return replace(rejection(reason, sign), residual=residual)


def allowance(statement: Statement, tolerance: float) -> float:
    """By how much the derived bound may exceed the claimed one: the margin of the search, in the objective's unit.

    That unit is taken from the user's own set if there is one, so that wider bounds in a file cannot raise it.
    """
    tensor, polytope = statement.lp.tensor, (statement.given or statement.region).joint
    with np.errstate(all="ignore"):
        magnitudes = polytope.entry_magnitudes()
        unit = objective_unit(tensor, magnitudes, scaling_of(tensor, magnitudes))
    return margin(statement.bound, tolerance, unit if math.isfinite(unit) else 0.0)


def rejection(reason: str, sign: float = 1.0) -> Verdict:
    """Names from the file reach the reason, so it is cut short and kept free of control characters."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in reason[:500])
    return Verdict(False, sign * math.inf, math.inf, False, f"{shown[0].upper()}{shown[1:]}.")


def _size(proof: Proof) -> int:
    """Its items, without those of the proofs within it."""
    if isinstance(proof, RltProof):
        return len(proof.products) + (len(proof.slopes) if isinstance(proof, PolicyProof) else 0)
    if isinstance(proof, ListedProof):
        return len(proof.served_by) + sum(map(len, proof.solutions))
    nodes = proof.nodes if isinstance(proof, TreeProof) else []
    leaves = (node for node in nodes if isinstance(node, Leaf))
    return len(nodes) + sum(len(leaf.solution) + len(leaf.weights) + len(leaf.shares) for leaf in leaves)


@dataclass(eq=False)
class ProofState:
    """Where the steps so far have led. A bound on ``lp`` over ``domain`` bounds the LP that they began with."""

    statement: Statement
    lp: ExactLP
    domain: MeteredDomain
    loosening: Counter[int]
    balls: tuple[Ball, ...]  # none within a tree or on corners, which use only the set's bounds and rows

    @staticmethod
    def of(statement: Statement, proof: Proof, meter: OperationMeter) -> "ProofState":
        """The state before the first step. ``meter`` is allowed the work that the file's size warrants."""
        polytope, tensor = statement.region.joint, statement.lp.tensor
        meter.allow(len(tensor.value) + polytope.rows.nnz + polytope.image.nnz)
        meter.allow(sum(map(_size, proofs_within(proof))))
        image = exact_image(polytope)
        meter.spend(sum(len(image[k]) for k in tensor.coordinate.tolist()))
        fill = BASE_FILL + FILL_PER_TERM * len(tensor.value)
        lp = MeteredLP(**vars(ExactLP.of(statement.lp, image)), meter=meter, fill_left=fill)
        if isinstance(proof, ListedProof):
            require_vertices_suffice(lp, polytope, is_convex=not statement.integer)
        return ProofState(statement, lp, MeteredDomain.over(polytope, meter), Counter(), polytope.balls)

    def take(self, step: Step) -> None:
        try:
            match step.rule:
                case "feasible":
                    self._prove_feasible(step)
                case "design":
                    self.lp, residuals = without_violated_numbers(decided(self.lp, self.statement.design))
                    self.loosening.update(residuals)
                case "shift":
                    self.lp = shifted(self.lp, step.witness)
                    for k, i, amount in step.witness:
                        reach = max(magnitude(self.domain.lower[k]), magnitude(self.domain.upper[k]))
                        self.loosening.update({i: magnitude(amount) * reach})
                case "level":
                    self.lp = fix_level(self.lp, self.domain, step.witness)
                case "corners":
                    self.lp, self.domain = with_corners(self.lp, self.domain, step.witness)
                    self.balls = ()
                case rule:
                    self.lp = RULES[rule](self.lp, self.domain, step.witness)
        except (LookupError, TypeError, ValueError, ArithmeticError) as error:
            raise Unproved(f"its witness does not fit the LP ({type(error).__name__}: {error})") from None

    def _prove_feasible(self, step: Step) -> None:
        weights = [(i, weight) for i, weight in step.witness]
        giving = _prove(self.statement, elastic(self.lp, weights), self.domain, step.proof, self.balls)
        self.loosening.update(giving.loosening)
        for i, weight in weights if giving.bound > 0 else ():
            self.loosening.update({i: divide(giving.bound, weight)})
        self.lp = replace(self.lp, feasible=True)

    def conclude(self, proof: Proof) -> Proved:
        """The bound that the proof's method gives, once its steps are taken."""
        region, domain = self.statement.region, self.domain
        if isinstance(proof, RltProof):
            weights = [product.weight for product in proof.products]
            if not isinstance(proof, PolicyProof):
                return bound_by_products(self.evaluator(weights), domain, proof.products, self.balls)
            values = chain(weights, proof.intercept.values(), proof.slopes.values())
            return bound_by_policy(self.evaluator(values), domain, proof, region.joint)
        if isinstance(proof, ListedProof):
            return bound_by_solutions(self.evaluator(doubles_in(proof)), region, proof)
        lp = decided(self.lp, self.statement.design)
        if isinstance(proof, TreeProof):
            return bound_by_tree(lp, domain, proof, partial(_prove, self.statement))
        require(lp.feasible and not lp.recourse_in(0), "the LP has costs, or is not proved to be feasible")
        return Proved(self.domain.greatest(lp.entry(0, 0)), {})

    def evaluator(self, values: Iterable[Value]) -> RowEvaluator:
        design = {j: y for j, y in self.statement.design.items() if j in self.lp.first_stage}
        return RowEvaluator.of(self.lp, self.domain, design, values)


def _prove(
    statement: Statement, lp: ExactLP, domain: MeteredDomain, proof: Proof, balls: tuple[Ball, ...] = ()
) -> Proved:
    return _bound(ProofState(statement, lp, domain, Counter(), balls), proof)


def _bound(state: ProofState, proof: Proof) -> Proved:
    if state.statement.integer or state.statement.cones:
        if not isinstance(proof, ListedProof) or proof.steps:
            raise Unproved(
                "with integers or cones, a proof must list a solution for each scenario, and take no step"
            )
        return bound_by_exact_points(state.evaluator(()), state.statement, proof)
    heights = []  # before each step, the number of the next row
    lifts = []  # and the constants of the LP, if it is a lift
    for number, step in enumerate(proof.steps):
        heights.append(len(state.lp.row_names))
        lifts.append(dict(state.lp.columns[0]) if step.rule == "lift" else {})
        try:
            state.take(step)
        except Unproved as error:
            raise Unproved(f"step {number}, the {step.rule} rule, fails: {error}") from None
    proved = state.conclude(proof)
    state.loosening.update(proved.loosening)
    return Proved(proved.bound, _with_dropped_rows(dict(state.loosening), proof.steps, heights, lifts))


def _with_dropped_rows(
    loosening: ResidualByRow, steps: list[Step], heights: list[int], lifts: list[dict[int, Affine]]
) -> ResidualByRow:
    """A row or a side of one, dropped as a weighted sum of others, is loosened by that sum of theirs.

    So is a row whose coordinate was lifted, by its multiple of the loosening of the coordinate's own row.
    """

    def loosen(i: int, amount: Number) -> None:
        if amount:  # a double is as good here, and a chain of drops would make an exact number ever longer
            loosening[i] = to_rational(min(rounded_up(loosening.get(i, 0) + amount), sys.float_info.max))

    def weighted_residuals(pairs: Sequence[Any]) -> Number:
        return sum(magnitude(w) * loosening.get(k, 0) for k, w in zip(pairs[::2], pairs[1::2], strict=True))

    for step, height, constants in reversed(list(zip(steps, heights, lifts, strict=True))):
        for place, item in reversed(list(enumerate(step.witness))):
            if step.rule in ("drop", "implied"):
                loosen(item[0], weighted_residuals(item[1:]))
            elif step.rule == "lift":
                amount = loosening.pop(height + place, 0)
                for i in item[1:]:
                    loosen(i, amount * magnitude(divide(constants[i][item[0]], constants[item[1]][item[0]])))
            elif step.rule == "close":
                amount = loosening.get(height + place, 0) + weighted_residuals(item)
                for i, weight in zip(item[::2], item[1::2], strict=True):
                    loosen(i, divide(amount, magnitude(weight)))
    return loosening
