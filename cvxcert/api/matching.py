"""Hold a certificate's statement against the user's own problem and set."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from cvxcert.api.instance import read_instance, read_model
from cvxcert.errors import CvxcertError, SetError
from cvxcert.frontend.backend import as_first_released
from cvxcert.frontend.model import check_problem
from cvxcert.proof.content import Statement
from cvxcert.proof.limits import Refused
from cvxcert.proof.matching import difference
from cvxcert.sets.base import ProductSet, UncertaintySet
from cvxcert.sets.compile import region_of
from cvxcert.sets.protection import sparing


def matched(
    statement: Statement, problem: cp.Problem, uncertainty: UncertaintySet, tolerance: float
) -> Statement:
    """The statement that the proof must be checked against. Raises ``Refused`` if it is about something else."""
    if (found := _difference(statement, problem, uncertainty, tolerance)) is not None:
        raise Refused(f"the certificate is about {found}")
    return statement


def _difference(
    statement: Statement, problem: cp.Problem, uncertainty: UncertaintySet, tolerance: float
) -> str | None:

    check_problem(problem)
    if isinstance(uncertainty, ProductSet):  # a * b is the same set as b * a
        place = {name: position for position, (name, _) in enumerate(statement.parameters)}
        if len(place) == len(statement.parameters) and place.keys() == {
            p.name() for p in uncertainty.parameters
        }:
            uncertainty = ProductSet(
                tuple(sorted(uncertainty.factors, key=lambda f: place[f.parameters[0].name()]))
            )
    # The statement says which Variables are decided, so none is refused here for being integer.
    instance = read_instance(problem, uncertainty, first_stage=problem.variables())
    model = instance.model
    if instance.protection:  # the statement is about the set that its own design leaves
        decided = statement.fixed | statement.design
        spared = instance.protection.spared_by(np.array(list(decided)), np.array(list(decided.values())))
        try:
            region = sparing(instance.region, spared)
        except SetError:
            return "a design that leaves the set empty"
        return difference(statement, model.lp, model.sign, model.integer, region, tolerance)
    found = difference(statement, model.lp, model.sign, model.integer, instance.region, tolerance)
    if found is not None:
        with as_first_released(), suppress(CvxcertError):
            differs = difference(statement, model.lp, model.sign, model.integer, statement.region, tolerance)
            if differs and model.may_have_read_as(statement.lp.tensor, statement.fixed):
                model = read_model(problem, uncertainty.parameters)
            if not difference(
                statement, model.lp, model.sign, model.integer, region_of(uncertainty), tolerance
            ):
                return None
    return found
