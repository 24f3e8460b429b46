"""The best first stage against a list of scenarios ``z[s]``, with a recourse ``y[s]`` for each:

minimise   c @ x + worst   subject to   worst >= cost(x, y[s], z[s])   and   rows(x, y[s], z[s]) >= 0   for all s.
"""

import math
import zlib
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxcert.engine.pausing import mapped
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse, stack, sum_by, with_one
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, NOISE, RESOLUTION, ROUNDING
from cvxcert.questions.design.cuts.cuts import Cuts
from cvxcert.questions.design.master_solver import MasterSolver
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.warm_start import Names, WarmStart, names_of

_FAR = 1e5  # in natural units: how far a design may go while too few scenarios hold it back


@dataclass(frozen=True, eq=False)
class Proposal:
    """No design costs less than ``bound``, and ``design`` costs ``estimate`` on the master's scenarios.

    ``values`` is the solution as cuts see it. ``binding`` marks each scenario, and then each cut, whose dual variables
    are not all 0. If the master has no solution, those are a Farkas ray.
    """

    bound: float
    design: Floats | None = None
    estimate: float = math.inf
    is_optimal: bool = False
    is_far: bool = False  # the master is unbounded, and the design is far out along its ray
    binding: Bools | None = None
    values: Floats | None = None


@dataclass(frozen=True, eq=False)
class Master:
    """Its variables are the first stage of ``problem.restated``, the worst cost, and a recourse for each scenario.

    ``box`` bounds the design.
    ``room`` makes each row that links the stages hold by so many of its units, and the bound is then void.
    """

    problem: TwoStage
    scenarios: Sequence[Floats]
    cuts: Cuts | None = None
    box: tuple[Floats, Floats] | None = None
    careful: bool = False
    room: float = 0.0
    is_relaxed: bool = False  # integers may be fractional
    warm: WarmStart | None = None

    def solve(
        self, settings: Settings, gap: float, guess: Floats | None = None
    ) -> Generator[float, None, Proposal]:
        """Solve to within a relative ``gap``, yielding the bound so far. ``guess`` is a design to start from."""
        (program, owner, names), stages, units = self.program(), self.problem.restated, self.units
        first, declared = len(stages.columns), self.problem.declared
        unit, blocks = stages.units.objective, max(len(self.scenarios), 1)
        mixed = MasterSolver(program, units, unit, settings, self.careful, self.warm, names, blocks)
        found = yield from mixed.solve(gap, None if guess is None else sum_by(declared, guess, len(units)))
        if is_far := found.status == "unbounded":
            sizes = np.maximum(
                units, sum_by(np.arange(first), stages.units.column[stages.columns], len(units))
            )
            reach = np.where(np.arange(len(units)) <= first, np.ceil(_FAR * sizes), np.inf)
            lower, upper = np.maximum(program.lower, -reach), np.minimum(program.upper, reach)
            near = replace(program, lower=lower, upper=upper)
            turns = MasterSolver(near, units, unit, settings, self.careful).solve(gap)
            found = yield from mapped(turns, lambda _: -math.inf)
        bound = -math.inf if is_far or self.room else found.bound
        every = np.arange(len(self.scenarios) + len(self.cuts or ()))
        binding = None if found.multipliers is None else np.isin(every, owner[found.multipliers != 0])
        if found.values is None:
            return Proposal(bound, is_optimal=found.status != "stopped", binding=binding)
        values = np.append(with_one(found.values), np.zeros(len(self._places)))[self._places]
        design = tidied(self.problem, found.values, program)
        return Proposal(bound, design, found.objective, found.status == "optimal", is_far, binding, values)

    def solved(self, settings: Settings, gap: float) -> Proposal:
        turns = self.solve(settings, gap)
        while True:
            try:
                next(turns)
            except StopIteration as end:
                proposal: Proposal = end.value
                return proposal

    def with_room(self, proposal: Proposal, room: float, settings: Settings) -> Proposal:
        """The same integers, and other values with which the rows hold by ``room``, if there are any."""
        is_interim = proposal.is_far or self.is_relaxed
        if proposal.design is None or self.box is None or is_interim or room <= self.room:
            return proposal
        lower, upper = (np.where(self.problem.is_integer, proposal.design, ends) for ends in self.box)
        roomy = replace(self, box=(lower, upper), careful=self.careful or room > ACCURACY, room=room)
        found = roomy.solved(settings, settings.tolerance / 4)
        if found.design is None:
            return proposal
        return replace(proposal, design=found.design, estimate=found.estimate, values=found.values)

    @cached_property
    def units(self) -> Floats:
        stages = self.problem.restated
        units = np.where(stages.integer, 1.0, stages.units.column)
        first, recourse = units[stages.columns], np.tile(units[stages.is_recourse], len(self.scenarios))
        return np.concatenate(
            [first, [stages.units.objective], recourse, self.cuts.units if self.cuts else []]
        )

    @cached_property
    def _places(self) -> Ints:
        """The master's column for each of the LP's, with the recourse in the first copy, and for the worst cost."""
        stages = self.problem.restated
        worst, later = len(stages.columns) + 1, np.cumsum(stages.is_recourse)
        return np.append(np.where(stages.is_recourse, worst + later, np.cumsum(stages.lp.first_stage)), worst)

    def program(self) -> tuple[Program, Ints, Names]:
        """The program, the scenario or cut that each of its rows belongs to or -1, and names for a warm start."""
        stages, count = self.problem.restated, len(self.scenarios)
        lp, t, places = stages.lp, stages.lp.tensor, self._places
        width, worst, recourse = len(self.units) + 1, places[-1], int(stages.is_recourse.sum())
        own = t.where(~stages.is_second_stage)
        static = sparse(own.row, places[own.column], own.value, (t.shape[0], width))
        objective = static[[0]].toarray()[0] + (np.arange(width) == worst)
        blocks = [static[~stages.is_repeated], self._copies(width)]
        equality = [lp.equality[~stages.is_repeated], np.tile(lp.equality[stages.is_repeated], count)]
        owner = np.r_[np.full(len(equality[0]), -1), np.repeat(np.arange(count), stages.is_repeated.sum())]
        column_owner = np.r_[np.full(worst, -1), np.repeat(np.arange(count), recourse)]
        keys = np.array([zlib.crc32(scenario.tobytes()) for scenario in self.scenarios], np.intp)
        if cuts := self.cuts:
            blocks.append(self._rows_of(cuts, width))
            equality.append(np.zeros(len(cuts.sizes), bool))
            owner = np.r_[owner, count + cuts.row_owner]
            column_owner = np.r_[column_owner, count + cuts.column_owner]
            keys = np.append(keys, cuts.keys)

        program = Program.free(objective, stack(blocks), np.concatenate(equality))
        charge(2e-3 + 3e-7 * program.rows.nnz)
        whole = np.r_[stages.is_integer, False, np.tile(stages.integer[stages.is_recourse], count)]
        program.integer[: len(whole)] = whole & (not self.is_relaxed)
        program.lower[worst + recourse * count :] = 0.0
        if not (stages.is_later & (t.row == 0)).any():  # no recourse costs anything
            program.lower[worst - 1] = 0.0
        if self.box is not None:
            program.lower[self.problem.declared], program.upper[self.problem.declared] = self.box
        # A scenario's rows on the shared variables stay, so that their dual variables tell whether it binds.
        after = np.select([owner < 0, owner < count], [0, worst], width)
        program, kept = _with_rows_as_bounds(program, after)
        return program, owner[kept], (names_of(owner, keys)[kept], names_of(column_owner, keys))

    def _copies(self, width: int) -> Sparse:
        stages, count = self.problem.restated, len(self.scenarios)
        t, place = stages.second_stage.tensor.with_objective_negated(), np.cumsum(stages.is_repeated) - 1
        linking = np.unique(t.row[stages.lp.first_stage[t.column] & ~stages.lp.equality[t.row] & (t.row > 0)])
        points = with_one(np.reshape(self.scenarios, (count, t.shape[2] - 1)))
        number, height = np.arange(count)[:, None], int(place[-1]) + 1
        column = self._places[t.column] + number * stages.is_recourse[t.column] * stages.is_recourse.sum()
        rows = sparse(
            (place[t.row] + number * height).ravel(),
            column.ravel(),
            (t.value * points[:, t.coordinate]).ravel(),
            (count * height, width),
        )
        return rows + sparse(
            (place[np.append(0, linking)] + number * height).ravel(),
            np.tile(np.append(self._places[-1], 0 * linking), count),
            np.tile(np.append(1.0, -self.room * stages.units.row[linking]), count),
            rows.shape,
        )

    def _rows_of(self, cuts: Cuts, width: int) -> Sparse:
        shared, own, every = cuts.shared.tocoo(), cuts.own.tocoo(), np.arange(len(cuts.sizes))
        return sparse(
            np.r_[shared.row, own.row, every],
            np.r_[self._places[shared.col], width - len(cuts.units) + own.col, 0 * every],
            np.r_[shared.data, own.data, -self.room * cuts.sizes],
            (len(every), width),
        )


def tidied(problem: TwoStage, values: Floats, master: Program) -> Floats:
    """A master's design without the solver's noise. What is then no short decimal moves slightly to the safe side.

    A supply that covers the peak demand but for rounding could not be proved to cover it.
    """
    design, lower, upper = (each[problem.declared] for each in (values, master.lower, master.upper))
    units = np.where(problem.is_integer, 1.0, problem.units.column[problem.columns])
    design = np.where(abs(design) < RESOLUTION * units, 0.0, design)
    short = np.array([float(f"{value:.9g}") for value in design])
    is_short = abs(short - design) <= 4 * ROUNDING * abs(design)
    safer = design + NOISE * abs(design) * problem.helps * ~problem.is_integer
    return np.asarray(np.clip(np.where(is_short, short, safer), lower, upper) + 0.0)


def _with_rows_as_bounds(program: Program, after: Ints) -> tuple[Program, Bools]:
    """Turn ``+-v + constant >= 0`` into a bound, if ``v`` comes ``after`` that column. Returns the rows kept too."""
    rows, height = program.rows, program.rows.shape[0]
    row, is_variable = entry_rows(rows), rows.indices > 0
    constant = sum_by(row[~is_variable], rows.data[~is_variable], height)
    is_alone = is_variable & (np.bincount(row[is_variable], minlength=height)[row] == 1)
    is_alone &= (abs(rows.data) == 1) & (rows.indices > after[row])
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
