"""The LP and the set in the forms that the routes need."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxcert.checker.rules import Step
from cvxcert.duality.evidence import Corners
from cvxcert.duality.mccormick import SingleLevelMilp, farkas_milp, has_binary_products, single_level_milp
from cvxcert.duality.presolve.dual_cuts import is_network, lacks_only_feasibility, prepared, relax_equalities
from cvxcert.duality.presolve.feasibility import at_level, lone_objective
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.rlt.periods import factors_of
from cvxcert.engine.settings import Settings
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP, ParametricRows
from cvxcert.model.region import Region
from cvxcert.primal.solution_cuts import in_costs_only
from cvxcert.search.corners import corners_of
from cvxcert.uncertainty.counting import count_at_most
from cvxcert.uncertainty.vertices.form import QUICK, vertex_reformulation


@dataclass(eq=False)
class Reformulations:
    """The LP and the set as each method needs them, built on first use. They hold for any part of the set too."""

    rows: ParametricRows
    region: Region
    settings: Settings
    is_assumed: bool = False  # ``lp`` has a column for each cut on the dual that the user assumed
    _level_tests: dict[float, list[SingleLevelMilp]] = field(default_factory=dict)

    @property
    def lp(self) -> ParametricLP:
        assert isinstance(self.rows, ParametricLP), "integers and cones would be lost"
        return self.rows

    @cached_property
    def vertices(self) -> Region:
        """The set, with each factor whose vertices are enough made discrete."""
        every = np.ones(self.rows.tensor.shape[2] - 1, bool)
        return vertex_reformulation(self.rows, self.region, every, QUICK, self.settings)

    @cached_property
    def scenario_count(self) -> float:
        """At most, of ``vertices``, if that is discrete."""
        return count_at_most(self.vertices)

    @cached_property
    def in_costs_only(self) -> InnerProblem | None:
        """A problem with integers or cones, restated so that the scenario changes only its costs, if it can be."""
        return in_costs_only(self.rows, self.region.joint) if isinstance(self.rows, InnerProblem) else None

    @cached_property
    def corners(self) -> Corners | None:
        """How a certificate justifies ``vertices``, if that is another set and it can."""
        return None if self.vertices is self.region else corners_of(self.region, self.vertices)

    @cached_property
    def presolved(self) -> PresolvedLP:
        """The LP over the set as given."""
        return prepared(self.lp, self.region.joint, self.settings.expired)

    @cached_property
    def presolved_on_vertices(self) -> PresolvedLP:
        if self.vertices.joint is self.region.joint:
            return self.presolved
        return prepared(self.lp, self.vertices.joint, self.settings.expired)

    @cached_property
    def milp(self) -> SingleLevelMilp | None:
        return single_level_milp(self.presolved_on_vertices) if self.may_have_milp else None

    @cached_property
    def may_have_milp(self) -> bool:
        """Whether there is a single-level MILP, once the dual variables have ranges."""
        if self.region.joint.balls or not has_binary_products(presolved := self.presolved_on_vertices):
            return False
        # A load that multiplies failed capacities leaves their dual variables without a bound.
        return not (self.has_lone_objective and presolved.lp.tensor.is_bilinear.any())

    @cached_property
    def has_periods(self) -> bool:
        """Whether the set is a product of many factors, such as a budget for each hour."""
        return factors_of(self.region.joint) is not None

    @cached_property
    def has_lone_objective(self) -> bool:
        return lone_objective(self.presolved_on_vertices) is not None

    @cached_property
    def tested_for_levels(self) -> PresolvedLP:
        """An LP with the structure of a level test: a lone objective variable is fixed."""
        presolved = self.presolved_on_vertices
        return relax_equalities(at_level(presolved, 1.0)) if self.has_lone_objective else presolved

    @cached_property
    def is_network(self) -> bool:
        """Whether the LP is a network, or becomes one when its lone objective variable is fixed."""
        presolved = self.presolved_on_vertices
        return is_network(at_level(presolved, 1.0) if self.has_lone_objective else presolved)

    @cached_property
    def lacks_only_feasibility(self) -> bool:
        return lacks_only_feasibility(self.presolved_on_vertices)

    def level_test(self, level: float) -> SingleLevelMilp | None:
        """The MILP whose maximum is positive just if some scenario is infeasible, or above ``level``."""
        if level not in self._level_tests:
            milp = farkas_milp(at_level(self.presolved_on_vertices, level))
            self._level_tests = {level: [] if milp is None else [milp]}
        return next(iter(self._level_tests[level]), None)

    def note_ranges(self, ranged: PresolvedLP) -> None:
        """``ranged`` is the presolved LP with more bounds on its dual variables."""
        self.milp = single_level_milp(ranged) or self.milp

    def note_feasible(self, step: Step) -> None:
        """Every scenario is now known to be feasible, so more rules apply."""
        self.presolved_on_vertices = self.presolved_on_vertices.known_feasible(step)
        self.lacks_only_feasibility = False
        vars(self).pop("milp", None)
