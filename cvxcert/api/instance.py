"""A problem and a set, read and checked against each other."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxcert.api.arguments import entries_of
from cvxcert.core.arrays import Floats, Ints
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.model import Model, check_problem, read_problem, unflatten
from cvxcert.prover.certificate import certificate_of
from cvxcert.prover.claim import Claim
from cvxcert.results import Scenario
from cvxcert.search.evidence import Enumerated, Evidence, RltEvidence, TreeEvidence
from cvxcert.sets.base import UncertaintySet
from cvxcert.sets.compile import region_of


@dataclass(frozen=True, eq=False)
class Instance:
    model: Model
    region: Region
    lp: ParametricLP  # the model's, with the fixed values put in and the first stage marked
    fixed_columns: Ints
    fixed_values: Floats

    def scenario(self, entries: Floats, causes: tuple[str, ...] = ()) -> Scenario:
        return Scenario(self.model.parameters, unflatten(self.model.parameters, entries), causes)

    def prover(
        self,
        bound: float,
        evidence: Evidence | None,
        scenario: Floats | None,
        design: dict[int, float] | None = None,
    ) -> Callable[[], Any] | None:
        """What builds the certificate of a bound on ``lp``, if there is one to build."""
        if not isinstance(evidence, RltEvidence | Enumerated | TreeEvidence) or not math.isfinite(bound):
            return None
        parameters = tuple((parameter.name(), parameter.shape) for parameter in self.model.parameters)
        fixed = dict(zip(self.fixed_columns.tolist(), self.fixed_values.tolist(), strict=True))
        claim = Claim(
            self.lp, self.region, self.model.sign, bound, evidence, scenario, parameters, fixed, design or {}
        )
        return partial(certificate_of, claim)


def read_model(problem: Any, parameters: Sequence[Any]) -> Model:
    model = read_problem(problem, parameters)
    for parameter in parameters:
        if parameter.id not in model.leaves:
            namesake = any(leaf.name() == parameter.name() for leaf in model.leaves.values())
            hint = " The problem has another object of that name; pass that one." if namesake else ""
            raise SetError(
                f"Parameter {parameter.name()} is named as uncertain, but is not in the problem.{hint}"
            )
    return model


def read_instance(
    problem: Any,
    uncertainty: UncertaintySet,
    fixed: Mapping[Any, Any] | None = None,
    first_stage: Sequence[Any] = (),
) -> Instance:
    check_problem(problem)
    region = region_of(uncertainty)
    model = read_model(problem, uncertainty.parameters)
    for factor in uncertainty._factors():
        for helper in factor._helpers():
            if helper.id in model.leaves:
                raise SetError(
                    f"{factor._title()} has a constraint on {helper.name()}, a Variable of the problem. "
                    "A set cannot depend on decisions; give it helper Variables of its own."
                )
    if fixed is not None and not isinstance(fixed, Mapping):
        raise UsageError(f"fixed must map Variables to their values, not be a {type(fixed).__name__}.")

    none = np.zeros(0, np.intp)
    columns = np.concatenate([none, *(model.columns_of(variable, "fixed") for variable in fixed or {})])
    values = np.concatenate([np.zeros(0), *(_fixed_value(model, *item) for item in (fixed or {}).items())])
    chosen_first = np.concatenate(
        [none, *(model.columns_of(variable, "first_stage") for variable in first_stage)]
    )
    every = np.arange(len(model.integer))
    model.refuse_integer_recourse(np.isin(every, np.r_[columns, chosen_first]))
    lp = replace(model.lp, first_stage=np.isin(every, chosen_first))
    return Instance(model, region, lp.with_values(columns, values) if len(columns) else lp, columns, values)


def _fixed_value(model: Model, variable: Any, value: Any) -> Floats:
    entries, whole = entries_of(variable, value), model.integer[model.columns_of(variable, "fixed")]
    if (abs(entries - np.round(entries))[whole] > 1e-6).any():
        raise UsageError(f"Variable {variable.name()} is integer, but is fixed at a fractional value.")
    return np.where(whole, np.round(entries), entries)


def entries_in(scenario: Any, parameters: Sequence[Any], role: str) -> Floats:
    """Flatten ``{Parameter: value}``, which must name just these Parameters."""
    if not isinstance(scenario, Mapping):
        raise UsageError(
            f"{role} must hold mappings from Parameters to values, not {type(scenario).__name__}."
        )
    given = {getattr(key, "id", None): value for key, value in scenario.items()}
    for parameter in parameters:
        if parameter.id not in given:
            raise UsageError(f"A scenario in {role} has no value for {parameter.name()}.")
    for key in scenario:
        if all(getattr(key, "id", None) != parameter.id for parameter in parameters):
            raise UsageError(f"A scenario in {role} gives {key}, which is no uncertain Parameter here.")
    return np.concatenate([np.zeros(0), *(entries_of(p, given[p.id]) for p in parameters)])
