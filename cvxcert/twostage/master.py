"""The best first stage against a list of scenarios: one LP or MILP with a recourse for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.core.arrays import Bools, Floats, sparse, stack
from cvxcert.core.lp import ParametricLP
from cvxcert.core.program import Program
from cvxcert.core.scaling import Scaling
from cvxcert.solvers import solve_in_units
from cvxcert.solvers.settings import Settings, Solution, SolveOptions

_FAR = 1e5  # in natural units: how far a design may go while too few scenarios hold it back


@dataclass(frozen=True, eq=False)
class Master:
    lp: ParametricLP
    integer: Bools  # by column of the LP
    units: Scaling

    def solve(self, scenarios: Sequence[Floats], settings: Settings) -> Solution:
        """The solution's values are the first stage alone. An unbounded one has values far out."""
        program, units = self._program(scenarios)
        first = int(self.lp.first_stage.sum())
        found = solve_mixed(program, units, self.units.objective, settings)
        if found.status == "unbounded":
            reach = np.where(np.arange(len(units)) <= first, _FAR * units, np.inf)
            far = solve_mixed(
                replace(program, lower=-reach, upper=reach), units, self.units.objective, settings
            )
            found = Solution("unbounded", far.values, objective=far.objective)
        if found.values is None:
            return found
        values = found.values[:first]
        return replace(found, values=np.where(abs(values) < 1e-11 * units[:first], 0.0, values))

    def _program(self, scenarios: Sequence[Floats]) -> tuple[Program, Floats]:
        """The variables are the first stage, the worst cost, and each scenario's recourse."""
        lp, t = self.lp, self.lp.tensor
        is_recourse = ~lp.first_stage & (np.arange(t.shape[1]) > 0)
        first, recourse = int(lp.first_stage.sum()), int(is_recourse.sum())
        worst, width = first + 1, first + 2 + recourse * len(scenarios)
        repeated = t.varying_rows() | np.isin(
            np.arange(t.shape[0]), np.append(t.row[is_recourse[t.column]], 0)
        )

        blocks, equalities = [], []
        for number, scenario in enumerate(scenarios):
            place = np.where(
                is_recourse, worst + recourse * number + np.cumsum(is_recourse), np.cumsum(lp.first_stage)
            )
            at = t.at(scenario).tocoo()
            values = np.where(at.row == 0, -at.data, at.data)
            rows = sparse(
                np.append(at.row, 0),
                np.append(place[at.col], worst),
                np.append(values, 1.0),
                (t.shape[0], width),
            )
            kept = repeated | (number == 0)
            blocks.append(rows[kept])
            equalities.append(lp.equality[kept])
        program = Program.free(1.0 * (np.arange(width) == worst), stack(blocks), np.concatenate(equalities))
        integer = np.append(self.integer[lp.first_stage], np.zeros(width - worst, bool))
        column = self.units.column
        units = np.r_[
            column[lp.first_stage], self.units.objective, np.tile(column[is_recourse], len(scenarios))
        ]
        return replace(program, integer=integer), np.where(integer, 1.0, units)


def solve_mixed(
    program: Program, units: Floats, objective_unit: float, settings: Settings, *, checked: bool = False
) -> Solution:
    """Solve an LP or MILP. A MILP is solved again with its integers fixed, to remove its slips."""
    gap = settings.tolerance / 4
    found = solve_in_units(
        program,
        units,
        objective_unit,
        settings,
        SolveOptions(presolve=checked, absolute_gap=gap, relative_gap=gap),
    )
    if not program.integer.any() or found.values is None:
        return found
    whole = np.round(found.values)
    lower, upper = (
        np.where(program.integer, whole, program.lower),
        np.where(program.integer, whole, program.upper),
    )
    fixed = replace(program, lower=lower, upper=upper, integer=np.zeros_like(program.integer))
    polished = solve_in_units(fixed, units, objective_unit, settings.builtin())
    values = found.values if polished.values is None else polished.values
    return replace(found, values=np.where(program.integer, whole, values) + 0.0)
