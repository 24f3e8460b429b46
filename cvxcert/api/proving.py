"""From the evidence of a search to the certificate of a result, and to the basis that this warrants."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxcert.api.instance import Instance
from cvxcert.checker.certificate import Certificate
from cvxcert.duality.evidence import RltEvidence
from cvxcert.engine.bound import TreeEvidence
from cvxcert.engine.settings import Settings
from cvxcert.errors import CertificateError, SolverError, TimeLimitError
from cvxcert.model.arrays import Floats, Ints
from cvxcert.primal.evidence import CoveringPoints, Enumerated
from cvxcert.prover.certificate import Checked, prove, prove_design
from cvxcert.prover.claim import Claim
from cvxcert.questions.design.state import DesignState

_UNASKED_WORK = 8.0  # for settling the basis without proof=True, beside as much as the search itself took
_PRINTING_WORK = 1.0  # for the same, when a result is only printed
_EXACT_WORK = 300.0  # for removing the residuals of a certificate that was asked for


@dataclass(eq=False)
class Prover:
    """Builds and checks a claim's certificate, once, when it is first needed."""

    claim: Claim
    is_asked: bool  # by proof=True
    work: float  # that reading the basis may take, if not
    checked: Checked | None = None

    def certificate(self) -> Certificate:
        self.checked = self.checked or prove(self.claim, Settings(), _EXACT_WORK)
        return self.checked.certificate

    @cached_property
    def is_proved(self) -> bool:
        with suppress(CertificateError, SolverError, TimeLimitError):
            if self.is_asked or self.checked:
                self.certificate()
            else:
                self._try(Settings().with_budget(self.work))
        return self.checked is not None and self.checked.verdict.valid

    @cached_property
    def _is_quick(self) -> bool:
        limits = Settings().with_budget(min(self.work, _PRINTING_WORK))
        with suppress(CertificateError, SolverError, TimeLimitError):
            self._try(limits)
        return not limits.expired()

    @property
    def is_quickly_settled(self) -> bool:
        """Whether ``is_proved`` is known, or takes so little work that printing a result may read it."""
        return bool(self.is_asked or self.checked or "is_proved" in vars(self) or self._is_quick)

    def _try(self, limits: Settings) -> None:
        if (checked := prove(self.claim, limits, math.inf)).verdict:
            self.checked = checked

    def advice(self) -> str:
        """Why a proof that was asked for is not exact."""
        if not self.is_asked or self.is_proved:
            return ""
        return "The bound's certificate could not be built." if self.checked is None else self.checked.advice


def prover_of(
    instance: Instance,
    bound: float,
    evidence: Any,
    scenario: Floats | None,
    settings: Settings,
    is_asked: bool,
    **more: Any,
) -> Prover | None:
    """For a bound on ``instance.lp``, if its evidence can make a certificate. ``more`` are fields of the ``Claim``."""
    is_dual = isinstance(evidence, RltEvidence | TreeEvidence) and not instance.redundancy.rounded
    is_provable = is_dual or isinstance(evidence, Enumerated | CoveringPoints)  # points are checked anew
    if not is_provable or not math.isfinite(bound):
        return None
    model, fixed = instance.model, _by_column(instance.fixed_columns, instance.fixed_values)
    parameters = tuple((parameter.name(), parameter.shape) for parameter in model.parameters)
    claim = Claim(
        model.inner.relaxation(),
        instance.region,
        model.sign,
        bound,
        settings.unit,
        evidence,
        scenario,
        parameters,
        fixed,
        steps=instance.redundancy.steps,
        inner=None if instance.inner.is_lp else model.inner,
        **more,
    )
    return Prover(claim, is_asked, _UNASKED_WORK + settings.work())


def policy_prover(
    instance: Instance, cost: float, evidence: Any, intercept: Floats, settings: Settings
) -> Prover | None:
    columns = np.flatnonzero(instance.lp.first_stage)
    design, movable = _by_column(columns, intercept[columns]), _continuous(instance, columns)
    prover = prover_of(instance, cost, evidence, None, settings, False, design=design, movable=movable)
    return prover and replace(prover, work=_EXACT_WORK)  # a policy has no proof=True to ask for that


def design_prover(instance: Instance, state: DesignState) -> Prover | None:
    """For the best design. With ``proof=True`` that is proved at once, and replaced by the design that was proved."""
    best, columns, settings = state.best, state.problem.columns, state.settings
    if best is None or best.bound.basis != "proof":
        return None
    continuous = _continuous(instance, columns) if state.needs_proof and instance.inner.is_lp else ()
    more: dict[str, Any] = {"design": _by_column(columns, best.design), "movable": continuous}
    scenarios: Sequence[Floats] = []
    if best.search is not None:  # the evidence is about the LP and the set that the design leaves
        instance, more = instance.with_values(columns, best.design), {"is_design": True, "any_method": True}
        known = [each.scenario for each in state.pool if each.was_in_master]
        scenarios = [each for each in known if not best.design[state.problem.protectors(each)].any()]
    worst = None if best.search is None or best.search.incumbent is None else best.search.incumbent.scenario
    prover = prover_of(instance, best.cost, best.bound.evidence, worst, settings, state.needs_proof, **more)
    if prover is None or not state.needs_proof:
        return prover

    # A proof that does not fit in a fifth of the time limit is left for later, and its design as it is.
    deadline = settings.deadline + (settings.deadline - settings.began) / 5
    limits = Settings(tolerance=settings.tolerance, deadline=deadline, unit=settings.unit)
    with suppress(CertificateError, SolverError, TimeLimitError):
        critical = [*scenarios, *([] if worst is None else [worst])]
        checked = prove_design(prover.claim, continuous if critical else (), critical, limits, _EXACT_WORK)
        prover.checked = checked if checked.verdict or not limits.expired() else None
        design = np.array([checked.statement.design[j] for j in columns.tolist()], float)
        if checked.verdict and (design != best.design).any():
            cost = max(best.cost, state.sign * checked.verdict.bound)
            checked.certificate.document["bound"] = state.sign * cost + 0.0
            state.best = replace(best, design=design, cost=cost)
    return prover


def _by_column(columns: Ints, values: Floats) -> dict[int, float]:
    return dict(zip(columns.tolist(), values.tolist(), strict=True))


def _continuous(instance: Instance, columns: Ints) -> tuple[int, ...]:
    return tuple(columns[~instance.model.inner.integer[columns]].tolist())
