"""An LP whose first stage is chosen before the scenario is known, and may protect entries of the set."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region
from cvxcert.model.scaling import Scaling, scaling_of
from cvxcert.questions.design.phase_one import PhaseOne
from cvxcert.uncertainty.oracle import LinearOracle
from cvxcert.uncertainty.sets.protection import Protection, sparing
from cvxcert.uncertainty.vertices.form import QUICK, vertex_reformulation


@dataclass(frozen=True, eq=False)
class TwoStage:
    """A design is the values of ``columns``, in that order. ``region`` is the set where nothing is protected."""

    lp: ParametricLP
    integer: Bools  # by column of the LP
    region: Region
    protection: Protection
    settings: Settings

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
        t = self.lp.tensor
        recourse = replace(self.lp, tensor=t.where(self.is_recourse[t.column]))
        return vertex_reformulation(
            recourse, self.region, np.ones(t.shape[2] - 1, bool), QUICK, self.settings
        )

    @cached_property
    def oracle(self) -> LinearOracle:
        return LinearOracle(self.vertices)

    @cached_property
    def violation(self) -> PhaseOne:
        recourse = replace(self.lp, tensor=self.lp.tensor.where(self.is_second_stage))
        return PhaseOne(recourse, self.region.joint.entry_magnitudes(), self.units, self.settings)

    def is_boolean(self, columns: Ints) -> bool:
        """Whether these columns are integer, and have rows that say ``v >= 0`` and ``1 - v >= 0``."""
        rows = self.lp.tensor.at(np.zeros(self.lp.tensor.shape[2] - 1))[~self.is_repeated]
        constant, slopes = rows[:, [0]].toarray().ravel(), rows[:, 1:]
        is_alone = np.diff(slopes.indptr) == 1
        column, slope, constant = slopes[is_alone].indices + 1, slopes[is_alone].data, constant[is_alone]
        floors, caps = column[(slope == 1) & (constant <= 0)], column[(slope == -1) & (constant <= 1)]
        return bool((self.integer[columns] & np.isin(columns, floors) & np.isin(columns, caps)).all())

    def regions_for(self, design: Floats) -> tuple[Region, Region]:
        """The scenarios that a design leaves, and their form as vertices."""
        spared = self.protection.spared_by(self.columns, design)
        region = sparing(self.region, spared)
        return region, region if self.vertices is self.region else sparing(self.vertices, spared)

    def protectors(self, scenario: Floats) -> Ints:
        """The entries of a design of which any one rules out this scenario."""
        return np.searchsorted(self.columns, self.protection.against(scenario))
