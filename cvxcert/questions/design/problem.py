"""An LP whose first stage is chosen before the scenario is known, and may protect entries of the set."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, stack
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP
from cvxcert.model.program import Program
from cvxcert.model.region import Region
from cvxcert.model.scaling import Scaling, scaling_of
from cvxcert.questions.design.restating import blind_columns, with_protection_in_rows
from cvxcert.questions.design.subproblem import Subproblem, phase_one
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.counting import count_at_most
from cvxcert.uncertainty.listing import Listing
from cvxcert.uncertainty.oracle import LinearOracle
from cvxcert.uncertainty.sets.protection import Protection, sparing
from cvxcert.uncertainty.vertices.form import QUICK, vertex_reformulation


@dataclass(frozen=True, eq=False)
class TwoStage:
    """A design is the values of ``columns``, in that order. ``region`` is the set where nothing is protected.

    If the recourse has integers or cones, that problem is ``inner``. ``lp`` is then a relaxation, for masters alone.
    """

    lp: ParametricLP
    integer: Bools  # by column of the LP
    region: Region
    protection: Protection
    settings: Settings
    inner: InnerProblem | None = None

    def recourse_for(self, design: Floats, magnitudes: Floats, settings: Settings) -> Recourse:
        if self.inner is None:
            return InnerLP(self.lp.with_values(self.columns, design), magnitudes, settings)
        return recourse_of(self.inner.with_values(self.columns, design), magnitudes, settings)

    @cached_property
    def columns(self) -> Ints:
        return np.flatnonzero(self.lp.first_stage)

    @cached_property
    def is_integer(self) -> Bools:
        """By entry of a design."""
        return self.integer[self.columns]

    @cached_property
    def is_recourse(self) -> Bools:
        return ~self.lp.first_stage & (np.arange(len(self.lp.first_stage)) > 0)

    @cached_property
    def is_later(self) -> Bools:
        """Mark the entries of the LP's tensor that have a recourse variable or an uncertain factor."""
        return self.is_recourse[self.lp.tensor.column] | (self.lp.tensor.coordinate > 0)

    @cached_property
    def is_repeated(self) -> Bools:
        """Mark the rows that each scenario has a copy of. The others are on the first stage alone."""
        t = self.lp.tensor
        return np.isin(np.arange(t.shape[0]), np.append(t.row[self.is_later], 0))

    @cached_property
    def is_second_stage(self) -> Bools:
        """Mark the entries of the tensor that make up the recourse problem: all but the first stage's own."""
        t = self.lp.tensor
        return np.where(t.row == 0, self.is_later, self.is_repeated[t.row])

    @cached_property
    def is_linking(self) -> Bools:
        """Mark the entries of a design that the recourse problem depends on."""
        return np.isin(self.columns, self.lp.tensor.column[self.is_second_stage])

    @cached_property
    def helps(self) -> Floats:
        """For each entry of a design, 1 if more of it only loosens the recourse's rows, -1 if less does, else 0."""
        t, width = self.lp.tensor, self.lp.tensor.shape[1]
        linking = t.where(self.is_second_stage & self.lp.first_stage[t.column] & (t.row > 0))
        steady = linking.where(linking.coordinate == 0)
        up, down, tied = (
            np.bincount(columns, minlength=width)[self.columns] > 0
            for columns in (
                steady.column[steady.value > 0],
                steady.column[steady.value < 0],
                linking.column[self.lp.equality[linking.row]],
            )
        )
        return (1.0 * up - down) * ~tied

    @cached_property
    def units(self) -> Scaling:
        return scaling_of(self.lp.tensor, self.region.joint.entry_magnitudes())

    @cached_property
    def vertices(self) -> Region:
        """The set, with each factor made discrete whose vertices are enough whatever the design."""
        if self.is_static:  # duality bounds each row over the set as it is
            return self.region
        t = (rows := self.inner or self.lp).tensor
        recourse = replace(rows, tensor=t.where(self.is_recourse[t.column]))
        return vertex_reformulation(
            recourse, self.region, np.ones(t.shape[2] - 1, bool), QUICK, self.settings
        )

    @cached_property
    def oracle(self) -> LinearOracle:
        return LinearOracle(self.vertices)

    @cached_property
    def restated(self) -> "TwoStage":
        """The problem as masters take it. Its first stage holds the blind recourse too."""
        in_rows = self.protection and with_protection_in_rows(self.lp, self.region.joint, self.protection)
        lp, protection = (in_rows, Protection()) if in_rows else (self.lp, self.protection)
        if self.inner is None:
            lp = replace(lp, first_stage=lp.first_stage | (blind_columns(lp) & ~self.integer))
        restated = replace(self, lp=lp, protection=protection)
        vars(restated)["units"] = self.units
        return restated

    @property
    def is_static(self) -> bool:
        """Whether nothing gains from seeing the scenario."""
        return self.inner is None and not self.restated.is_recourse.any()

    @cached_property
    def declared(self) -> Ints:
        """The place of each entry of a design in a design of ``restated``."""
        return np.searchsorted(self.restated.columns, self.columns)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The bounds on a design that its rows on one variable give."""
        t, (_, width, depth) = self.lp.tensor, self.lp.tensor.shape
        own = t.where(~self.is_repeated[t.row]).at(np.zeros(depth - 1))
        box = Program.free(np.zeros(width), own, self.lp.equality).with_bounds_from_rows()
        return box.lower[self.columns - 1], box.upper[self.columns - 1]

    @cached_property
    def second_stage(self) -> ParametricLP:
        return replace(self.lp, tensor=self.lp.tensor.where(self.is_second_stage))

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.second_stage, self.region.joint.entry_magnitudes(), self.units, self.settings)

    @cached_property
    def phase_one(self) -> Subproblem:
        magnitudes = self.region.joint.entry_magnitudes()
        return Subproblem(phase_one(self.second_stage), magnitudes, self.units, self.settings)

    def violation(self, design: Floats, scenario: Floats) -> float:
        """By how much the rows miss. It is ``inf`` where a variable's own limits cross, or the solver fails."""
        optimum = self.phase_one.solve(design, scenario)
        return optimum.upper if optimum.has_point else math.inf

    def listed(self) -> Sparse:
        """The coordinates of every scenario of ``vertices``, which must be discrete, less their lower bounds."""
        listing, parts = Listing(self.vertices, self.settings), []
        while (piece := listing.take(1_000)) is not None:
            parts.append(sp.csr_array(listing.flips.points(piece.flipped()) - self.vertices.joint.lower))
        self.settings.raise_if_expired()
        return stack(parts)

    @cached_property
    def scenario_count(self) -> float:
        """At most, of ``vertices``."""
        return count_at_most(self.vertices) if self.vertices.joint.is_discrete else math.inf

    @cached_property
    def mildest(self) -> tuple[Floats, tuple[str, ...]]:
        """A first scenario and its causes, with as few failures that can be protected as there may be."""
        polytope = self.vertices.joint
        guarded = np.isin(np.arange(polytope.image.shape[0]), self.protection.entries)
        if (z := self.oracle(-(guarded @ polytope.image)[1:], self.settings.builtin())) is None:
            raise SolverError("HiGHS found no point of the uncertainty set.")
        return polytope.scenario(z), polytope.causes(z)

    def regions_for(self, design: Floats) -> tuple[Region, Region]:
        """The scenarios that a design leaves, and their form as vertices."""
        spared = self.protection.spared_by(self.columns, design)
        region = sparing(self.region, spared)
        return region, region if self.vertices is self.region else sparing(self.vertices, spared)

    def protectors(self, scenario: Floats) -> Ints:
        """The entries of a design of which any one rules out this scenario."""
        return np.searchsorted(self.columns, self.protection.against(scenario))
