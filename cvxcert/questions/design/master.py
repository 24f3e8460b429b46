"""The best first stage against a list of scenarios ``z[s]``, with a recourse ``y[s]`` for each:

minimise   c @ x + worst   subject to   worst >= cost(x, y[s], z[s])   and   rows(x, y[s], z[s]) >= 0   for all s.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxcert.engine.pausing import mapped
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse, stack, sum_by
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, NOISE, RESOLUTION, ROUNDING
from cvxcert.questions.design.master_solver import MasterSolver
from cvxcert.questions.design.problem import TwoStage

_FAR = 1e5  # in natural units: how far a design may go while too few scenarios hold it back


@dataclass(frozen=True, eq=False)
class Proposal:
    """No design costs less than ``bound``, and ``design`` costs ``estimate`` on the master's scenarios."""

    bound: float
    design: Floats | None = None
    estimate: float = math.inf
    is_optimal: bool = False
    is_far: bool = False  # the master is unbounded, and the design is far out along its ray
    binding: Bools | None = (
        None  # for each scenario and then each cut, whether it has a dual variable that is not 0
    )


@dataclass(frozen=True, eq=False)
class Cut:
    """Rows ``>= 0`` on the constant, the design, the worst cost, and then variables of its own with ``units``."""

    rows: Sparse  # in COO form
    units: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Master:
    """Its variables are the design, the worst cost of a recourse, and a recourse for each of ``scenarios``.

    ``box`` bounds the design.
    ``room`` makes each row that links the stages hold by so many of its units, and the bound is then void.
    """

    problem: TwoStage
    scenarios: Sequence[Floats]
    cuts: Sequence[Cut] = ()
    box: tuple[Floats, Floats] | None = None
    careful: bool = False
    room: float = 0.0
    is_relaxed: bool = False  # integers may be fractional

    def solve(
        self, settings: Settings, gap: float, guess: Floats | None = None
    ) -> Generator[float, None, Proposal]:
        """Solve to within a relative ``gap``, yielding the bound so far. ``guess`` is a design to start from."""
        (program, owner), first = self._program(), len(self.problem.columns)
        mixed = MasterSolver(program, self._units, self.problem.units.objective, settings, self.careful)
        found = yield from mixed.solve(
            gap, None if guess is None else np.pad(guess, (0, len(self._units) - first))
        )
        if is_far := found.status == "unbounded":
            reach = np.where(np.arange(len(self._units)) <= first, np.ceil(_FAR * self._units), np.inf)
            near = replace(
                program, lower=np.maximum(program.lower, -reach), upper=np.minimum(program.upper, reach)
            )
            turns = MasterSolver(near, mixed.units, mixed.objective_unit, settings, self.careful).solve(gap)
            found = yield from mapped(turns, lambda _: -math.inf)
        bound = -math.inf if is_far or self.room else found.bound
        if found.values is None:
            return Proposal(bound, is_optimal=found.status != "stopped")
        count = len(self.scenarios) + len(self.cuts)
        binding = (
            None if found.multipliers is None else np.isin(np.arange(count), owner[found.multipliers != 0])
        )
        design = self._tidied(found.values[:first], program.lower[:first], program.upper[:first])
        return Proposal(bound, design, found.objective, found.status == "optimal", is_far, binding)

    def solved(self, settings: Settings, gap: float) -> Proposal:
        turns = self.solve(settings, gap)
        while True:
            try:
                next(turns)
            except StopIteration as end:
                proposal: Proposal = end.value
                return proposal

    def with_room(self, proposal: Proposal, settings: Settings) -> Proposal:
        """Over a curved set, a design that just serves its scenarios touches the set, and cannot be proved to hold."""
        if proposal.design is None or proposal.is_far or self.box is None or self.is_relaxed:
            return proposal
        lower, upper = (np.where(self.problem.is_integer, proposal.design, ends) for ends in self.box)
        roomy = replace(self, box=(lower, upper), careful=True, room=max(self.room, settings.tolerance / 20))
        found = roomy.solved(settings, settings.tolerance / 4)
        return (
            proposal
            if found.design is None
            else replace(proposal, design=found.design, estimate=found.estimate)
        )

    def _tidied(self, design: Floats, lower: Floats, upper: Floats) -> Floats:
        """Round away the solver's noise. What is then no short decimal moves slightly to the safe side.

        A supply that covers the peak demand but for rounding could not be proved to cover it.
        """
        units = self._units[: len(design)]
        design = np.where(abs(design) < RESOLUTION * units, 0.0, design)
        short = np.array([float(f"{value:.9g}") for value in design])
        is_short = abs(short - design) <= 4 * ROUNDING * abs(design)
        safer = design + NOISE * abs(design) * self.problem.helps
        return np.asarray(np.clip(np.where(is_short, short, safer), lower, upper) + 0.0)

    @cached_property
    def _units(self) -> Floats:
        problem, column = self.problem, self.problem.units.column
        first = np.where(problem.is_integer, 1.0, column[problem.columns])
        recourse = np.tile(column[problem.is_recourse], len(self.scenarios))
        return np.concatenate([first, [problem.units.objective], recourse, *(cut.units for cut in self.cuts)])

    def _program(self) -> tuple[Program, Ints]:
        """The program, and the scenario or cut that each of its rows belongs to, or -1."""
        problem, lp, t = self.problem, self.problem.lp, self.problem.lp.tensor
        charge(1e-3 + (3e-4 + 2e-7 * len(t.value)) * len(self.scenarios) + 2e-5 * len(self.cuts))
        first, recourse, width = len(problem.columns), int(problem.is_recourse.sum()), len(self._units) + 1
        shared, worst = np.cumsum(lp.first_stage), first + 1
        own, later = t.where(~problem.is_second_stage), t.where(problem.is_second_stage)
        static = sparse(own.row, shared[own.column], own.value, (t.shape[0], width))
        objective = static[[0]].toarray()[0] + (np.arange(width) == worst)
        blocks, equality = [static[~problem.is_repeated]], [lp.equality[~problem.is_repeated]]

        repeated, place = np.flatnonzero(problem.is_repeated), np.cumsum(problem.is_repeated) - 1
        linking = np.unique(
            later.row[lp.first_stage[later.column] & ~lp.equality[later.row] & (later.row > 0)]
        )
        for number, scenario in enumerate(self.scenarios):
            column = np.where(
                problem.is_recourse, worst + recourse * number + np.cumsum(problem.is_recourse), shared
            )
            at = later.at(scenario).tocoo()
            blocks.append(
                sparse(
                    place[np.r_[at.row, 0, linking]],
                    np.r_[column[at.col], worst, 0 * linking],
                    np.r_[
                        np.where(at.row == 0, -at.data, at.data), 1.0, -self.room * problem.units.row[linking]
                    ],
                    (len(repeated), width),
                )
            )
            equality.append(lp.equality[repeated])
        owner = np.repeat(np.arange(-1, len(self.scenarios)), [block.shape[0] for block in blocks])
        if self.cuts:
            blocks.append(self._rows_of_cuts(worst + recourse * len(self.scenarios), width))
            equality.append(np.zeros(blocks[-1].shape[0], bool))
            numbers = len(self.scenarios) + np.arange(len(self.cuts))
            owner = np.append(owner, np.repeat(numbers, [cut.rows.shape[0] for cut in self.cuts]))

        program = Program.free(objective, stack(blocks), np.concatenate(equality))
        program.integer[:first] = problem.is_integer & (not self.is_relaxed)
        if not later.value[later.row == 0].size:  # no recourse costs anything
            program.lower[first] = 0.0
        if self.box is not None:
            program.lower[:first], program.upper[:first] = self.box
        program, kept = _with_rows_as_bounds(program, owner < 0, worst)
        return program, owner[kept]

    def _rows_of_cuts(self, last: int, width: int) -> Sparse:
        """The cuts' own variables follow the column ``last``."""
        worst, triplets, height = len(self.problem.columns) + 1, [], 0
        for cut in self.cuts:
            rows = cut.rows
            column = np.where(rows.col > worst, rows.col - worst + last, rows.col)
            triplets.append((rows.row + height, column, rows.data))
            if self.room:
                size = abs(rows.data[(rows.row == 0) & (rows.col == 0)]).sum()
                triplets.append(([height], [0], [-self.room * size]))
            height, last = height + rows.shape[0], last + len(cut.units)
        row, column, value = map(np.concatenate, zip(*triplets, strict=True))
        return sparse(row, column, value, (height, width))


def _with_rows_as_bounds(program: Program, is_static: Bools, last_shared: int) -> tuple[Program, Bools]:
    """Turn ``+-v + constant >= 0`` into a bound, which presolve would do. Returns the rows that are kept too.

    A scenario's rows on the shared variables stay, so that their dual variables tell whether it binds.
    """
    rows, height = program.rows, program.rows.shape[0]
    row, is_variable = entry_rows(rows), rows.indices > 0
    constant = sum_by(row[~is_variable], rows.data[~is_variable], height)
    is_alone = (
        is_variable & (np.bincount(row[is_variable], minlength=height)[row] == 1) & (abs(rows.data) == 1)
    )
    is_alone &= is_static[row] | (rows.indices > last_shared)
    row, column, slope = row[is_alone], rows.indices[is_alone] - 1, rows.data[is_alone]
    lower, upper, limit = program.lower.copy(), program.upper.copy(), -constant[row] * slope + 0.0
    for bounds, tightest, sign in ((lower, np.maximum, 1), (upper, np.minimum, -1)):
        applies = program.equality[row] | (slope == sign)
        tightest.at(bounds, column[applies], limit[applies])
    is_crossed = lower > upper  # perhaps by rounding alone, which the solve can tell
    lower, upper = np.where(is_crossed, program.lower, lower), np.where(is_crossed, program.upper, upper)
    lower = np.where(program.integer, np.ceil(lower - ACCURACY), lower)
    upper = np.where(program.integer, np.floor(upper + ACCURACY), upper)
    kept = ~np.isin(np.arange(height), row[~is_crossed[column]])
    return replace(program, rows=rows[kept], equality=program.equality[kept], lower=lower, upper=upper), kept
