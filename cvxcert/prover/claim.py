"""All that a certificate is built from, kept until someone asks for one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxcert.checker.format.content import Statement, Value
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rules import Step
from cvxcert.checker.substitution import decided
from cvxcert.duality.evidence import Evidence
from cvxcert.frontend.redundancy import Redundancy
from cvxcert.model.arrays import Floats
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region


@dataclass(frozen=True, eq=False)
class Claim:
    """``given``, which minimises ``sign`` times the user's objective, is at most ``bound`` all over ``region``.

    The search saw the values ``fixed`` put in, in floats, and the columns of ``design`` as a first stage.
    """

    given: ParametricLP  # over the Parameters' entries
    region: Region
    sign: float
    bound: float
    unit: float  # of the objective
    evidence: Evidence
    scenario: Floats | None  # the Parameters' entries at the worst scenario found
    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # their names and shapes
    fixed: Mapping[int, Value] = field(default_factory=dict)  # by column
    design: Mapping[int, Value] = field(default_factory=dict)
    is_design: bool = False  # ``fixed`` is the answer of ``design``, and not the user's
    movable: tuple[int, ...] = ()  # the columns of ``design`` that the proof may correct
    any_method: bool = False  # the user did not ask for the method of ``evidence``
    steps: tuple[Step, ...] = ()  # that took out what ``given`` says twice
    inner: InnerProblem | None = None  # the problem, if it has integers or cones; ``given`` is then not used

    @cached_property
    def lp(self) -> ParametricLP:
        """The LP that ``evidence`` is about."""
        return Redundancy(self.steps).removed_from(self.stated)

    @cached_property
    def stated(self) -> ParametricLP:
        lp = _with_first_stage(self.given, self.design)
        if not self.fixed:
            return lp
        return lp.with_values(np.array(list(self.fixed)), np.array(list(self.fixed.values()), float))

    @cached_property
    def rounded(self) -> Statement:
        """The statement about ``stated``."""
        scenario = None if self.scenario is None else self.scenario.tolist()
        fixed = {j: float(value) for j, value in self.fixed.items()}
        sign, bound, design = int(self.sign), float(self.bound), dict(self.design)
        return Statement(self.stated, self.region, sign, bound, self.parameters, scenario, fixed, design)

    @cached_property
    def statement(self) -> Statement:
        """The statement about ``given``. It lists ``fixed`` as a design, unless putting it in has rounded nothing."""
        design = {**self.fixed, **self.design}
        if self.inner is not None:
            integer = tuple(j for j in np.flatnonzero(self.inner.integer).tolist() if j not in design)
            lp, cones = _with_first_stage(self.inner.for_certificate(), design), self.inner.cones.tolist()
            return replace(
                self.rounded, lp=lp, fixed={}, design=design, integer=integer, cones=tuple(map(tuple, cones))
            )
        lp = _with_first_stage(self.given, design)
        if not self.fixed or (
            not self.is_design and decided(over_entries(lp), design).rows == over_entries(self.stated).rows
        ):
            return self.rounded
        return replace(self.rounded, lp=lp, fixed={}, design=design)


def over_entries(lp: ParametricLP) -> ExactLP:
    """The LP in exact numbers, with the Parameters' entries as its coordinates."""
    return ExactLP.of(lp, [{k: 1} for k in range(lp.tensor.shape[2])])


def _with_first_stage(lp: ParametricLP, design: Mapping[int, Value]) -> ParametricLP:
    return replace(lp, first_stage=np.isin(np.arange(len(lp.nonneg)), list(design)))
