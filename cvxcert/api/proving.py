"""From the evidence of a search to the certificate of a result."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

from cvxcert.api.instance import Instance
from cvxcert.core.arrays import Floats, Ints
from cvxcert.engine.bound import TreeEvidence
from cvxcert.prover.certificate import certificate_of, certificate_of_design
from cvxcert.prover.claim import Claim
from cvxcert.search.evidence import Enumerated, Evidence, Recourses, RltEvidence


def prover_of(
    instance: Instance,
    bound: float,
    evidence: Evidence | None,
    scenario: Floats | None,
    design: dict[int, float] | None = None,
    *,
    any_method: bool = False,
) -> Callable[[], Any] | None:
    """What builds the certificate of a bound on ``instance.lp``, if there is one to build."""
    if not _has_certificate(evidence, bound):
        return None
    claim = replace(_claim(instance, bound, evidence, scenario), design=design or {}, any_method=any_method)
    return partial(certificate_of, claim)


def design_prover_of(
    instance: Instance,
    bound: float,
    evidence: Evidence | None,
    scenario: Floats | None,
    columns: Ints,
    values: Floats,
) -> Callable[[], Any] | None:
    """The same for a bound on ``instance.with_values(columns, values)``, which are the whole first stage."""
    if not _has_certificate(evidence, bound):
        return None
    decided = replace(
        _claim(instance.with_values(columns, values), bound, evidence, scenario), any_method=True
    )
    design = dict(zip(columns.tolist(), values.tolist(), strict=True))
    claim = replace(_claim(instance, bound, evidence, scenario), region=decided.region, design=design)
    return partial(certificate_of_design, claim, decided)


def _claim(instance: Instance, bound: float, evidence: Evidence, scenario: Floats | None) -> Claim:
    parameters = tuple((parameter.name(), parameter.shape) for parameter in instance.model.parameters)
    fixed = dict(zip(instance.fixed_columns.tolist(), instance.fixed_values.tolist(), strict=True))
    return Claim(
        instance.lp, instance.region, instance.model.sign, bound, evidence, scenario, parameters, fixed, {}
    )


def _has_certificate(evidence: Evidence | None, bound: float) -> TypeGuard[Evidence]:
    return isinstance(evidence, RltEvidence | Enumerated | Recourses | TreeEvidence) and math.isfinite(bound)
