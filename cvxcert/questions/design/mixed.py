"""Designs whose recourse has integers or cones.

Column-and-constraint generation still holds. A master's copies of the recourse keep their integers, and have tangents
in place of cones, so its optimum is a lower bound. Each design is judged, and proved, on the problem as it was written.
"""

from collections.abc import Sequence

from cvxcert.engine.settings import Settings
from cvxcert.model.inner import InnerProblem
from cvxcert.model.region import Region
from cvxcert.questions.design.master import Proposal
from cvxcert.questions.design.pool import ScenarioPool
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.restricted_master import DesignNode, RestrictedMaster
from cvxcert.questions.design.separation import Found
from cvxcert.questions.design.warm_start import WarmStart
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.restriction import Solved, with_polyhedra
from cvxcert.uncertainty.sets.protection import Protection

_MAX_TANGENTS = 200  # for each axis of a cone


def mixed_stages(
    inner: InnerProblem,
    region: Region,
    protection: Protection,
    settings: Settings,
    solved: Sequence[Solved] = (),
) -> TwoStage:
    outer = with_polyhedra(inner, solved, inside=False)
    return TwoStage(outer.relaxation(), outer.integer, region, protection, settings, inner)


class MixedMaster(RestrictedMaster):
    """Where a scenario of the master beats its estimate, the cones get more tangents."""

    def __init__(self, problem: TwoStage, pool: ScenarioPool) -> None:
        super().__init__(problem, pool)
        self._solved: list[Solved] = []

    def add(self, found: Sequence[Found], proposal: Proposal, node: DesignNode) -> bool:
        p, design, height = self.problem, proposal.design, len(self.problem.lp.equality)
        is_new = super().add(found, proposal, node)
        if p.inner is None or design is None or not (found and len(p.inner.cones)):
            return is_new
        scenario, magnitudes = (
            max(found, key=lambda each: each.value).scenario,
            p.region.joint.entry_magnitudes(),
        )
        for rows in (p.inner, with_polyhedra(p.inner, self._solved, inside=False)):
            optimum = recourse_of(rows.with_values(p.columns, design), magnitudes, p.settings).solve(scenario)
            if optimum.has_point and len(self._solved) < _MAX_TANGENTS:
                point = optimum.point.copy()
                point[p.columns - 1] = design
                self._solved.append((scenario, point))
        self.problem = mixed_stages(p.inner, p.region, p.protection, p.settings, self._solved)
        self._stages, self._warm = self.problem.restated, WarmStart()
        return is_new or len(self.problem.lp.equality) != height
