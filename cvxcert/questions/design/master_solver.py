"""Solve a master problem, an LP or a MILP, so that its bound may be believed.

An LP's bound is recomputed from its multipliers. A MILP gets our own branch and bound on such LPs first, and
then a MILP solver, whose bound counts only without presolve and on well-scaled data.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Literal, TypeVar

import numpy as np

from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Split
from cvxcert.engine.pausing import INSTANT, mapped, pausable
from cvxcert.engine.scheduler import in_turns, is_left_out
from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.tree import Node, Tree
from cvxcert.errors import TimeLimitError
from cvxcert.model.arrays import Floats, power_of_two, sparse, stack, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.program import Program
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, MILP_CANCELLATION, MILP_SPREAD, RESOLUTION, TOLERANCE
from cvxcert.questions.design.warm_start import Names, WarmStart
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.solvers import GLOBAL_SOLVERS, solve_in_units
from cvxcert.solvers.node_lp import NodeLP

T = TypeVar("T")
Bounds = Generator[float, None, Solution]  # it yields the bound so far

_MAX_FIRST_NODES = 150  # that our own tree gets before a MILP solver does, on a small master
_MAX_NODES = 20_000  # after that solver, if its bound does not count
_MANY_ROWS = 1_500  # of an LP on which presolve gains more than warm starts do


def paused(work: Callable[[], T], settings: Settings) -> Generator[float, None, T]:
    """Do ``work`` in turns where the solver can be paused, and else at once."""
    return (yield from pausable(work)) if settings.solver == "HIGHS" else work()


@dataclass(eq=False)
class MasterSolver:
    """``program``, with its variables measured in ``units``. ``careful`` asks for solutions exact but for rounding."""

    program: Program
    units: Floats
    objective_unit: float
    settings: Settings
    careful: bool = False
    warm: WarmStart | None = None
    names: Names | None = None
    blocks: int = 1  # copies of the recourse
    best: Solution = Solution("stopped")  # noqa: RUF009 (it is frozen)

    def solve(self, gap: float, guess: Floats | None = None) -> Bounds:
        """Minimise to within the relative ``gap``. The integers of ``guess`` are tried first."""
        program, settings = self.program, self.settings
        work = self._root
        root = work() if program.rows.nnz < INSTANT else (yield from paused(work, settings.builtin()))
        if not (program.integer & (program.lower < program.upper)).any() or root.values is None:
            return root

        def is_closed(bound: float, times: float = 1.0) -> bool:
            return bound >= self.best.objective - times * self.settings.margin(self.best.objective, gap)

        for values in (guess, np.ceil(root.values - TOLERANCE)):
            if values is not None:
                self._round(values)
        tree = Tree([partial(self._close, root)], lambda negated: is_closed(-negated), dive=True)
        is_ours = not self._is_large and settings.solver not in GLOBAL_SOLVERS
        affordable = 2 * INSTANT * _MAX_FIRST_NODES // max(program.rows.nnz, 1)
        nodes = int(np.clip(affordable, 1, _MAX_FIRST_NODES)) if is_ours else 1
        for _ in in_turns(islice(tree.run(), nodes), settings.expired):
            yield -tree.bound()
        bound = -tree.bound()
        if self._is_large and not is_closed(bound) and not is_left_out("rens"):
            yield from self._search_near(root.values, gap)
        if not is_closed(bound) and not settings.expired():
            bound = max(bound, (yield from self._by_solver(gap, root.objective)))
        if not is_closed(bound, 2) and not settings.expired():
            for _ in in_turns(islice(tree.run(), _MAX_NODES), settings.expired):
                yield max(bound, -tree.bound())
            bound = max(bound, -tree.bound())
        if bound == math.inf and self.best.values is None:
            return Solution("infeasible", bound=bound)
        status: Literal["optimal", "stopped"] = "optimal" if is_closed(bound, 2) else "stopped"
        return replace(self.best, status=status, bound=min(bound, self.best.objective))

    @cached_property
    def _is_well_scaled(self) -> bool:
        entries = abs(self.program.in_units(self.units)[0].rows[:, 1:].data)
        return bool(entries.min(initial=1.0) * MILP_SPREAD >= 1)

    @property
    def _is_large(self) -> bool:
        return self.program.rows.shape[0] > _MANY_ROWS and self._is_well_scaled

    @cached_property
    def _lp(self) -> NodeLP:
        return NodeLP(self.program, self.units, self.objective_unit, self.blocks)

    def _root(self) -> Solution:
        if self.warm is None or self.names is None:
            return self._relaxation(self.program.lower, self.program.upper)
        is_warm = self.warm.load(self._lp, self.names)
        root = self._relaxation(self.program.lower, self.program.upper, is_warm=is_warm)
        self.warm.save(self._lp, self.names)
        return root

    def _relaxation(self, lower: Floats, upper: Floats, *, is_warm: bool = False) -> Solution:
        """The LP within these bounds. Where the quick solve cannot be confirmed, an accurate one follows."""
        settings, program = self.settings, self.program
        if settings.expired():
            return Solution("stopped")
        within = replace(program, lower=lower, upper=upper, integer=np.zeros_like(program.integer))
        is_decided = bool((lower == upper)[program.integer].all())
        if not is_decided or (self._is_well_scaled and not self.careful):
            found = self._lp.solve(lower, upper, settings, presolve=self._is_large and not is_warm)
            if found.bound == math.inf or settings.expired():
                is_ray = found.bound == math.inf
                ray = found.multipliers if is_ray else None
                return Solution("infeasible" if is_ray else "stopped", multipliers=ray, bound=found.bound)
            if found.values is not None:
                objective = float(program.objective @ with_one(found.values))
                margin = settings.margin(objective, max(settings.tolerance / 100, RESOLUTION))
                if abs(objective - found.bound) <= margin:
                    return Solution("optimal", found.values, found.multipliers, objective, found.bound)
        try:
            return solve_accurately(within, settings)
        except TimeLimitError:
            return Solution("stopped")

    def _round(self, values: Floats) -> None:
        """Fix the integers at the nearest values, solve for the rest, and keep the best solution."""
        program = self.program
        whole = np.clip(np.round(values), np.ceil(program.lower), np.floor(program.upper))
        lower, upper = (np.where(program.integer, whole, ends) for ends in (program.lower, program.upper))
        found = self._relaxation(lower, upper)
        if found.values is not None and found.objective < self.best.objective:
            self.best = replace(found, values=np.where(program.integer, whole, found.values) + 0.0)

    def _close(self, root: Solution, node: Node) -> Bound | None:
        """The tree maximises, so it gets the bounds negated."""
        program = self.program
        lower, upper = node.part.narrow("coordinate", program.lower, program.upper)
        if (lower > upper).any():
            return Bound(-math.inf, "master")
        found = root if node.parent is None else self._relaxation(lower, upper)
        if found.values is None:
            return Bound(-found.bound, "master")
        values = np.clip(found.values, lower, upper)
        fractions = np.where(program.integer & (lower < upper), abs(values - np.round(values)), -1.0)
        if fractions.max() < TOLERANCE and found.objective < self.best.objective:
            self._round(values)
        if fractions[j := int(np.argmax(fractions))] < 0:
            return Bound(-found.bound, "master")
        below = min(math.floor(values[j]), upper[j] - 1)
        return Bound(-found.bound, "master", split=Split("coordinate", j, below, below + 1))

    def _search_near(self, relaxed: Floats, gap: float) -> Generator[float, None, None]:
        """Fix the integers that the relaxation leaves whole, and solve for the rest (Berthold's RENS)."""
        program, whole = self.program, np.round(relaxed)
        is_fixed = program.integer & (abs(relaxed - whole) < TOLERANCE)
        lower, upper = (np.where(is_fixed, whole, limits) for limits in (program.lower, program.upper))
        settings = self.settings.with_budget(max(2.0, self.settings.work() / 2))
        how = SolveOptions(presolve=True, relative_gap=max(gap / 4, 1e-4), cutoff=self.best.objective)
        near = replace(program, lower=lower, upper=upper)
        solve = partial(solve_in_units, near, self.units, self.objective_unit, settings, how)
        self._keep((yield from mapped(paused(solve, settings), lambda _: -math.inf)))

    def _by_solver(self, gap: float, relaxed: float) -> Generator[float, None, float]:
        """Improve the best solution with a MILP solver. Returns its bound, or ``-inf`` if that does not count."""
        size, settings = max(self.settings.unit, abs(relaxed)), self.settings
        is_believed = self._is_well_scaled and self.objective_unit <= MILP_CANCELLATION * size
        unit = min(self.objective_unit, float(power_of_two(size)))
        how = SolveOptions(
            presolve=not is_believed,
            absolute_gap=gap * settings.unit / 1000,
            relative_gap=gap,
            start=self.best.values,
        )
        turns = paused(partial(solve_in_units, self.program, self.units, unit, settings, how), settings)
        found = yield from mapped(turns, lambda bound: bound * unit if is_believed else -math.inf)
        self._keep(found)
        is_refuted = self.best.objective < found.bound - self.settings.margin(found.bound, max(gap, ACCURACY))
        return found.bound if is_believed and not is_refuted else -math.inf

    def _keep(self, found: Solution) -> None:
        """Take a solver's solution, even where the budget is spent."""
        if found.values is not None and found.objective < self.best.objective:
            stopped = self.settings
            self.settings = replace(stopped, work_end=math.inf)
            self._round(found.values)
            self.settings = stopped


def solve_accurately(program: Program, settings: Settings) -> Solution:
    """The linear relaxation, checked and refined as an inner LP is. Fixed variables are put in first."""
    size = len(program.lower)
    is_fixed = program.lower == program.upper
    blocks = [sparse(0, np.arange(size + 1), program.objective, (1, size + 1)), program.rows]
    for sign, limits in ((1.0, program.lower), (-1.0, program.upper)):
        columns = np.flatnonzero(np.isfinite(limits) & ~is_fixed)
        rows = np.arange(len(columns))
        entries = np.r_[-sign * limits[columns], np.full(len(columns), sign)]
        blocks.append(sparse(np.r_[rows, rows], np.r_[0 * rows, columns + 1], entries, (len(rows), size + 1)))
    matrix, no = stack(blocks).tocoo(), np.zeros(size + 1, bool)
    equality = np.zeros(matrix.shape[0], bool)
    equality[1 : len(program.equality) + 1] = program.equality
    tensor = Tensor.of(matrix.row, matrix.col, 0, matrix.data, (len(equality), size + 1, 1))
    lp = ParametricLP(tensor, equality, no, no, ("",) * len(equality), ("",) * len(no))
    lp = lp.with_values(np.flatnonzero(is_fixed) + 1, program.lower[is_fixed])
    optimum = InnerLP(lp, np.ones(1), settings).solve(np.zeros(0))
    if optimum.lower < optimum.upper:
        return Solution("stopped", bound=optimum.lower)
    if not math.isfinite(value := optimum.value):
        return Solution("infeasible" if value > 0 else "unbounded", bound=value)
    values = np.where(is_fixed, program.lower, optimum.point)
    return Solution("optimal", values, optimum.multipliers[: len(program.equality)], value, value)
