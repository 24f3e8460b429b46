"""HiGHS, the default solver, through highspy."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxcert.engine.pausing import INSTANT, Abandoned, is_abandoned, pause_if_due
from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.work import charge
from cvxcert.errors import NoVerdictError, SolverError
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, NOISE, SOLVER_TOLERANCE
from cvxcert.solvers.options import flattened, for_believed_bound, time_limit

Status = highspy.HighsModelStatus
_STOPS = (
    Status.kTimeLimit,
    Status.kIterationLimit,
    Status.kInterrupt,
    Status.kSolutionLimit,
    Status.kObjectiveBound,
    Status.kObjectiveTarget,
)
_BASE = {
    "output_flag": False,
    "small_matrix_value": 10 * NOISE,  # the least that HiGHS takes
    "primal_feasibility_tolerance": ACCURACY,
    "dual_feasibility_tolerance": ACCURACY,
}
_MILP = {"mip_feasibility_tolerance": SOLVER_TOLERANCE, "primal_feasibility_tolerance": 10 * ACCURACY}
SIMPLEX: dict[str, Any] = {"presolve": "off", "solver": "simplex"}  # which leaves a basis, or a ray
_PIVOT_WORK = 8e-6, 3.5e-9  # for a pivot, and for each nonzero, row and column
_LEAN = {
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 1,
    "mip_pscost_minreliable": 0,
}
_HARMLESS = (
    *("threads", "parallel", "random_seed", "time_limit", "output_flag", "log_*", "write_*", "solution_file"),
    *("mip_max_*", "mip_heuristic_*", "mip_pscost_minreliable", "mip_*_age_limit", "mip_pool_soft_limit"),
    *("mip_allow_cut_separation_at_nodes", "mip_min_logging_interval", "mip_report_level"),
)


def _stop_threads() -> None:
    """End the threads that HiGHS keeps for the calling thread. The next solve starts new ones."""
    highspy.Highs.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):  # a child would wait forever for threads that it does not inherit
    os.register_at_fork(before=_stop_threads)


def load(program: Program, options: Mapping[str, Any]) -> Any:
    """Return a silent HiGHS instance that holds ``program``."""
    set_options(highs := highspy.Highs(), {**_BASE, **options})
    matrix, rhs = program.sides()
    charge(6e-4 + 2e-7 * matrix.nnz)
    # A spare column fixed at 0 keeps HiGHS from calling a model without variables empty.
    matrix = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(rhs), matrix.shape[1] + 1))
    status = highs.passModel(
        matrix.shape[1],
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        float(program.objective[0]),
        np.append(program.objective[1:], 0.0),
        np.append(program.lower, 0.0),
        np.append(program.upper, 0.0),
        rhs,
        np.where(program.equality, rhs, np.inf),
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        np.append(program.integer, False).astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model: its numbers span too wide a range. Rescale the data.")
    return highs


def set_options(highs: Any, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        with suppress(TypeError):
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kError:
                continue
        raise SolverError(f"HiGHS does not take the option {name}={value!r}.")


def run(
    highs: Any,
    settings: Settings | None = None,
    *,
    is_milp: bool = False,
    is_lean: bool = False,
    blocks: int = 1,
) -> Any:
    """Solve, charge the work, and return the model's status. After an error, the one that HiGHS holds may be stale.

    With ``settings``, HiGHS calls back as it iterates, so that the solve can pause, keep the limits and take Ctrl-C.
    That would slow the many short solves. In an LP of several loosely linked ``blocks``, a pivot touches few of them.
    """
    meter = _SolveMeter(highs, settings, is_lean, blocks)
    callbacks = []
    if settings is not None and is_milp:
        callbacks = [(highs.cbMipInterrupt, meter.on_milp)]
    elif settings is not None:
        callbacks = [(highs.cbSimplexInterrupt, meter.on_simplex), (highs.cbIpmInterrupt, meter.on_interior)]
    for event, callback in callbacks:
        event.subscribe(callback)
    try:
        failed = highs.run() == highspy.HighsStatus.kError
        if failed and highs.getOptionValue("threads")[1]:  # an earlier solve has fixed another number
            _stop_threads()
            failed = highs.run() == highspy.HighsStatus.kError
    finally:
        for event, callback in callbacks:
            event.unsubscribe(callback)
    meter.finish()
    if is_abandoned():
        raise Abandoned
    return Status.kSolveError if failed else highs.getModelStatus()


def iterations_of(highs: Any, method: str = "simplex") -> int:
    """Of the last solve. After a failed one, HiGHS hands back whatever was in memory."""
    status, count = highs.getInfoValue(f"{method}_iteration_count")
    return max(int(count), 0) if status == highspy.HighsStatus.kOk else 0


class _SolveMeter:
    """Charges one solve by the counts that HiGHS reports. The rates are fitted to the solves of the benchmarks."""

    def __init__(self, highs: Any, settings: Settings | None, is_lean: bool, blocks: int) -> None:
        self._highs, self._settings = highs, settings
        self._size = highs.getNumNz() + highs.getNumRow() + highs.getNumCol()
        self._iterations = self._nodes = self._steps = 0
        self._pivot = _PIVOT_WORK[0] + _PIVOT_WORK[1] * self._size / math.sqrt(blocks)
        self._node_share = 0.55 if is_lean else 1.0

    def on_simplex(self, event: Any) -> None:
        self._charge_simplex(event.data_out.simplex_iteration_count)
        self._answer(event, -math.inf)

    def on_interior(self, event: Any) -> None:
        """Interior point calls at each step of its linear solves, and in bursts for the cheap pivots on a basis."""
        iteration = event.data_out.ipm_iteration_count
        self._steps = 0 if iteration >= 0 else self._steps + 1
        charge(8e-5 + 1.8e-9 * self._size if self._steps < 700 else 1.5e-5 + 5e-11 * self._size)
        self._answer(event, -math.inf)

    def on_milp(self, event: Any) -> None:
        nodes, self._nodes = event.data_out.mip_node_count - self._nodes, event.data_out.mip_node_count
        # On one core HiGHS calls about twice for a node. Only calls beyond those stand for cuts or heuristics.
        self._steps = 0 if nodes > 0 else self._steps + 1
        rounds = not self._nodes or nodes > 3 or self._steps > 2
        size = self._size
        charge(self._node_share * (rounds * (5e-3 + 2e-6 * size) + max(nodes, 0) * (5e-4 + 5e-7 * size)))
        self._answer(event, event.data_out.mip_dual_bound)

    def finish(self) -> None:
        charge(1.2e-4 + 1e-7 * self._size)
        self._charge_simplex(0 if self._nodes else iterations_of(self._highs))

    def _charge_simplex(self, iterations: int) -> None:
        if iterations > self._iterations:
            charge((iterations - self._iterations) * self._pivot)
            self._iterations = iterations

    def _answer(self, event: Any, bound: float) -> None:
        assert self._settings is not None
        pause_if_due(lambda: bound)
        # Also when false, since HiGHS keeps the flag from one solve to the next.
        event.interrupt(self._settings.expired() or is_abandoned())


def dual_ray(highs: Any) -> Floats:
    """The Farkas ray of an infeasible LP, or zeros if HiGHS has none."""
    _, exists, ray = highs.getDualRay()
    return np.asarray(ray) if exists else np.zeros(highs.getNumRow())


def basic_variables(highs: Any) -> Ints:
    """The basic column of each row, or ``-1 - row`` for a slack. It is empty if the simplex method did not run."""
    # Asked for a basis that it has not factorised, HiGHS crashes the process. This solve just fails.
    if highs.getBasisSolve(np.zeros(highs.getNumRow()))[0] != highspy.HighsStatus.kOk:
        return np.zeros(0, np.intp)
    return np.asarray(highs.getBasicVariables()[1])


def basic_correction(highs: Any, residual: Floats) -> Floats:
    """The change of the basic variables that makes up ``residual`` in the tight rows, or 0 if there is no basis.

    This is one step of iterative refinement, with the solver's own factors.
    """
    change, basic, residual = np.zeros(highs.getNumCol()), basic_variables(highs), residual.copy()
    residual[-1 - basic[basic < 0]] = 0.0  # a row whose slack is basic need not be tight
    if len(basic) and (size := abs(residual).max()):
        change[basic[basic >= 0]] = size * highs.getBasisSolve(residual / size)[1][basic >= 0]
    return change[:-1]


def _options(settings: Settings, how: SolveOptions, is_milp: bool) -> dict[str, Any]:
    theirs = flattened(settings.options, "highs_options")
    theirs = ({"output_flag": True} if settings.options.get("verbose") else {}) | theirs
    if not is_milp:
        dualized = {"ipx_dualize_strategy": 1} if how.dualize else {}
        return ({"solver": "ipm"} if how.interior else {}) | dualized | theirs
    gaps = {"mip_abs_gap": how.absolute_gap, "mip_rel_gap": how.relative_gap}
    ours: dict[str, Any] = _BASE | _MILP | gaps | (_LEAN if how.lean else {})
    ours |= {"objective_bound": how.cutoff, "objective_target": how.enough}
    # A MILP's bound cannot be checked afterwards, and HiGHS's presolve has cut off optima of ours.
    ours |= {"presolve": "on" if how.presolve else "off"}
    if not theirs:
        return ours
    check_options(settings.options)
    defaults = highspy.Highs()
    return for_believed_bound(ours, theirs, _HARMLESS, gaps, lambda name: defaults.getOptionValue(name)[1])


def check_options(options: Mapping[str, Any]) -> None:
    """A misspelt option is an error, even if no solve comes to use it."""
    set_options(highspy.Highs(), {"output_flag": False} | flattened(options, "highs_options"))


def solve(program: Program, settings: Settings, how: SolveOptions) -> Solution:
    is_milp = bool(program.integer.any())
    options = _options(settings, how, is_milp)
    # Presolve and interior point can end without a verdict; plain simplex then gives one.
    for fallback in ({}, {"presolve": "off"} if is_milp else SIMPLEX):
        highs = load(program, options | fallback)
        set_options(highs, {"time_limit": time_limit(options, "time_limit", settings.remaining())})
        if is_milp and how.start is not None:  # one that HiGHS refuses is just not used
            values = np.append(how.start, 0.0)
            highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)
        if is_milp and (tell := how.on_solution):
            highs.cbMipImprovingSolution.subscribe(partial(_pass_on_solution, tell))
        watched = settings if is_milp or program.rows.nnz > INSTANT else None
        status = run(highs, watched, is_milp=is_milp, is_lean=how.lean)
        if status == Status.kOptimal or status in _STOPS:
            return _read(highs, is_milp, how)
        if status == Status.kInfeasible:
            return Solution("infeasible", bound=how.cutoff if is_milp else math.inf)
        if status == Status.kUnbounded:
            return Solution("unbounded")
        if status == Status.kUnboundedOrInfeasible and program.objective[1:].any():
            any_point = replace(program, objective=0 * program.objective)
            point = solve(any_point, settings, SolveOptions(interior=how.interior))
            return Solution("unbounded") if point.status == "optimal" else replace(point, multipliers=None)
    raise NoVerdictError(f"HiGHS failed with the status '{highs.modelStatusToString(status)}'.")


def _pass_on_solution(tell: Callable[[Floats], object], event: Any) -> None:
    tell(np.array(event.data_out.mip_solution)[:-1])


def _read(highs: Any, is_milp: bool, how: SolveOptions) -> Solution:
    info, solution = highs.getInfo(), highs.getSolution()
    finished = highs.getModelStatus() == Status.kOptimal
    has_point = solution.value_valid and (not is_milp or info.primal_solution_status == 2)
    objective = info.objective_function_value if has_point else math.inf
    proved = info.mip_dual_bound if is_milp and info.valid else objective if finished else -math.inf
    return Solution(
        status="optimal" if finished else "stopped",
        values=np.array(solution.col_value)[:-1] if has_point else None,
        multipliers=np.array(solution.row_dual) if solution.dual_valid and not is_milp else None,
        objective=objective,
        bound=min(proved, how.cutoff) if is_milp else proved,
    )
