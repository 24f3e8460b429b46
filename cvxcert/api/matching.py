"""Compare a certificate's statement with the user's own problem and set."""

from contextlib import suppress
from contextvars import copy_context
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxcert.api.instance import read_instance
from cvxcert.checker.format.content import Proof, Statement
from cvxcert.checker.limits import Refused
from cvxcert.checker.matching import relisted, restated
from cvxcert.checker.rational.affine import Unproved
from cvxcert.checker.rules import Step
from cvxcert.errors import CvxcertError, SetError
from cvxcert.frontend.model import check_problem
from cvxcert.frontend.piecewise import UNSHARED
from cvxcert.model.region import Region
from cvxcert.uncertainty.sets.base import ProductSet, UncertaintySet
from cvxcert.uncertainty.sets.compile import declarations
from cvxcert.uncertainty.sets.protection import sparing


def matched(
    statement: Statement, proof: Proof, problem: cp.Problem, uncertainty: UncertaintySet, tolerance: float
) -> tuple[Statement, Proof]:
    """What the checker must be given. Raises ``Refused`` if the certificate is about something else."""
    check_problem(problem)
    if isinstance(uncertainty, ProductSet):  # a * b is the same set as b * a
        place = {name: position for position, (name, _) in enumerate(statement.parameters)}
        names = {parameter.name() for parameter in uncertainty.parameters}
        if len(place) == len(statement.parameters) and place.keys() == names:
            factors = sorted(uncertainty.factors, key=lambda factor: place[factor.parameters[0].name()])
            uncertainty = ProductSet(tuple(factors))
    try:
        own = _restated(statement, problem, uncertainty, tolerance)
    except Refused as refusal:
        context = copy_context()
        context.run(UNSHARED.set, sum(statement.lp.tensor.shape + statement.region.joint.rows.shape))
        try:
            own = context.run(_restated, statement, problem, uncertainty, tolerance)
        except (Refused, CvxcertError):
            raise refusal from None
    if statement.fixed and not own.fixed:
        proof = replace(proof, steps=[Step("design", ()), *proof.steps])
    with suppress(Unproved):  # too many vertices, which the checker will report
        proof = relisted(proof, statement.region, own.region)
    return own, proof


def _restated(
    statement: Statement, problem: cp.Problem, uncertainty: UncertaintySet, tolerance: float
) -> Statement:
    # The statement says which Variables are decided, so none is refused here for being integer.
    instance = read_instance(problem, uncertainty, first_stage=problem.variables())
    model, region, lp = instance.model, instance.region, instance.inner.for_certificate()
    if statement.cones != tuple(map(tuple, model.inner.cones.tolist())):
        raise Refused("the certificate is about another problem: the cones differ")
    if instance.protection:  # the statement is about the set that its own design leaves
        decided = statement.fixed | statement.design
        spared = instance.protection.spared_by(np.array(list(decided)), np.array(list(decided.values())))
        try:
            region = sparing(region, spared)
        except SetError:
            raise Refused("the certificate is about a design that leaves the set empty") from None
    elif any(map(declarations, factors := uncertainty._factors())):
        with suppress(Refused, SetError):  # a proof may cover the set before it is cut down to a structure
            whole = Region(tuple(factor._polytope() for factor in factors))
            return restated(statement, lp, model.sign, model.inner.integer, whole, tolerance)
    return restated(statement, lp, model.sign, model.inner.integer, region, tolerance)
