"""What the methods of one search share: its state, its options, and the forms of its LP and set."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.engine.bound import Bound, TreeEvidence
from cvxcert.presolve.dual_cuts import is_network, lacks_only_feasibility, prepared, relax_equalities
from cvxcert.presolve.feasibility import at_level, lone_objective
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.recourse.protocol import Traits
from cvxcert.relax.periods import factors_of
from cvxcert.rules import Step
from cvxcert.scenarios.enumeration import count_at_most
from cvxcert.scenarios.vertex_form import QUICK, vertex_reformulation
from cvxcert.search.bounds.mccormick import SingleLevelMilp, farkas_milp, single_level_milp
from cvxcert.search.evidence import Corners
from cvxcert.search.heuristics.local_search import LocalSearch
from cvxcert.search.provable import corners_of, with_basis
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Settings

ProductMode = Literal["full", "local", "auto"]
PRODUCTS = ("auto", "local", "full")
_allowed: ContextVar[frozenset[str] | None] = ContextVar("allowed methods", default=None)


@contextmanager
def only(*methods: str) -> Iterator[None]:
    """Let the searches that start in this block use just these methods, and no shortcut for being small."""
    token = _allowed.set(frozenset(methods))
    try:
        yield
    finally:
        _allowed.reset(token)


@dataclass(frozen=True)
class MethodOptions:
    products: ProductMode = "auto"
    tighten: bool = True
    executor: Executor | None = None
    global_solvers: tuple[str, ...] = ()
    allowed: frozenset[str] | None = field(default_factory=_allowed.get)
    shortcuts: bool = field(default_factory=lambda: _allowed.get() is None)  # for models that are small

    def allows(self, method: str) -> bool:
        return self.allowed is None or method in self.allowed


@dataclass(eq=False)
class Forms:
    """The LP and the set as each method needs them, built on first use. They hold for any part of the set too."""

    lp: ParametricLP
    region: Region
    settings: Settings
    is_assumed: bool = False  # ``lp`` has a column for each cut on the dual that the user assumed
    _level_tests: dict[float, list[SingleLevelMilp]] = field(default_factory=dict)

    @cached_property
    def vertices(self) -> Region:
        """The set, with each factor whose vertices are enough made discrete."""
        every = np.ones(self.lp.tensor.shape[2] - 1, bool)
        return vertex_reformulation(self.lp, self.region, every, QUICK, self.settings)

    @cached_property
    def scenario_count(self) -> float:
        """At most, of ``vertices``, if that is discrete."""
        return count_at_most(self.vertices)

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
        if self.region.joint.balls:
            return None
        presolved = self.presolved_on_vertices
        if self.has_lone_objective and presolved.lp.tensor.is_bilinear.any():
            return (
                None  # a load that multiplies failed capacities leaves their dual variables without a bound
            )
        return single_level_milp(presolved)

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

    def note_feasible(self, step: Step) -> None:
        """Every scenario is now known to be feasible, so more rules apply."""
        self.presolved_on_vertices = self.presolved_on_vertices.known_feasible(step)
        self.lacks_only_feasibility = False
        vars(self).pop("milp", None)


@dataclass(frozen=True, eq=False)
class Context:
    search: Search
    forms: Forms  # of the search's set, or of a set that it is a part of
    options: MethodOptions

    @staticmethod
    def of(search: Search, options: MethodOptions) -> "Context":
        return Context(search, Forms(search.lp, search.region, search.settings), options)

    @property
    def settings(self) -> Settings:
        return self.search.settings

    @property
    def is_whole(self) -> bool:
        return self.search.region is self.forms.region

    @property
    def vertices(self) -> Region:
        """Only a discrete set shares its forms with its parts, and that is its own list of vertices."""
        is_convex = Traits.CONVEX in self.search.recourse.traits
        return self.forms.vertices if self.is_whole and is_convex else self.search.region

    @cached_property
    def local(self) -> LocalSearch:
        return LocalSearch(self.search, self.search.region)

    @cached_property
    def on_vertices(self) -> LocalSearch:
        return self.local if self.vertices is self.search.region else LocalSearch(self.search, self.vertices)

    def update_bound(self, bound: Bound, step: str = "") -> None:
        """Report a bound that was derived from ``forms``, and so rests on whatever was assumed there."""
        if self.forms.is_assumed:
            bound = replace(bound, basis="assumed", evidence=None)
        elif isinstance(bound.evidence, TreeEvidence) and bound.basis == "numerical":
            bound = with_basis(bound, self.forms, is_whole=self.is_whole)
        self.search.update_bound(bound, step)
