"""Sets that can say in words what they let go wrong, so that a verdict can state its premise."""

from dataclasses import dataclass, field
from pathlib import Path

import cvxpy as cp

import cvxcert as cc
from cvxcert.supplychain.graph import Floats
from cvxcert.supplychain.wording import counted, figure


@dataclass(frozen=True, eq=False)
class Failures(cc.Binary):
    premise: str = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class FailingGroups(cc.Groups):
    premise: str = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class History(cc.Hull):
    periods: tuple[str, ...] = field(kw_only=True)
    expand: float = field(kw_only=True)
    notes: tuple[str, ...] = field(kw_only=True)
    inputs: tuple[Path, ...] = field(kw_only=True)

    @property
    def premise(self) -> str:
        stretched = f", stretched by {figure(100 * self.expand)}%" if self.expand else ""
        return f"demand is any mix of {counted(len(self.periods), 'past period')}{stretched}"

    def period_of(self, demand: Floats) -> str | None:
        distance = abs(self.points - demand).max(axis=1)
        return self.periods[distance.argmin()] if distance.min() <= 1e-6 * max(1.0, demand.max()) else None


@dataclass(frozen=True, eq=False)
class LinkOdds(cc.Independent):
    notes: tuple[str, ...] = field(kw_only=True)


def _factors(uncertainty: cc.UncertaintySet | None) -> tuple[cc.UncertaintySet, ...]:
    factors = getattr(uncertainty, "factors", None)  # of a product; an ellipsoid's are numbers
    if isinstance(factors, tuple) and all(isinstance(factor, cc.UncertaintySet) for factor in factors):
        return factors
    return () if uncertainty is None else (uncertainty,)


def history_in(uncertainty: cc.UncertaintySet | None) -> History | None:
    return next((factor for factor in _factors(uncertainty) if isinstance(factor, History)), None)


def premise_of(uncertainty: cc.UncertaintySet | None, failed: cp.Parameter) -> str:
    """A clause such as 'if any 2 links fail'."""
    clauses = [_clause(factor, failed) for factor in _factors(uncertainty)]
    return f"if {' and '.join(clauses)}" if clauses else "in the given scenarios"


def _clause(factor: cc.UncertaintySet, failed: cp.Parameter) -> str:
    if isinstance(factor, Failures | FailingGroups | History):
        return factor.premise
    fails = [parameter.id == failed.id for parameter in factor.parameters]
    if isinstance(factor, cc.Binary) and all(fails) and not factor.constraints and factor.among.all():
        count = factor.at_most if factor.exactly is None else factor.exactly
        if count:
            return f"any {counted(int(count), 'link')} {'fail' if count > 1 else 'fails'}"
    subject = (
        "links fail" if all(fails) else "links fail and demand varies" if any(fails) else "demand varies"
    )
    return f"{subject} within the given set"
