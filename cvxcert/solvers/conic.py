"""Second-order cone programs, on Clarabel or SCS. Their answers are proposals, so none comes with a bound."""

import heapq
import math
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Floats, Ints, Sparse, sparse, stack, with_one
from cvxcert.core.program import Program
from cvxcert.errors import SolverError
from cvxcert.solvers.options import flattened, time_limit
from cvxcert.solvers.pausing import Abandoned, is_abandoned, pause_if_due
from cvxcert.solvers.settings import Settings, Solution, SolveOptions, pass_on_interrupt

_Status = Literal["optimal", "infeasible", "unbounded", "stopped"]
_CLARABEL = {"verbose": False, "max_threads": 1, "tol_feas": 1e-9, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
_CLARABEL_STATUS: dict[str, _Status] = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}
_SCS = {"verbose": False, "eps_abs": 1e-9, "eps_rel": 1e-9}
_SCS_STATUS: dict[int, _Status] = {
    **dict.fromkeys((1, 2), "optimal"),
    **dict.fromkeys((-1, -6), "unbounded"),
    **dict.fromkeys((-2, -7), "infeasible"),
}
_SCS_INTERRUPTED = -5
_WHOLE = 1e-6


@dataclass(frozen=True, eq=False)
class _StandardForm:
    """Minimise ``cost @ v`` with ``constant - matrix @ v`` zero, then nonnegative, and then in the cones."""

    cost: Floats
    matrix: Sparse
    constant: Floats
    zeros: int
    nonnegatives: int
    cones: list[int]
    order: Ints  # the row of the program behind each row; its bounds count as rows after its own

    @staticmethod
    def of(program: Program) -> "_StandardForm":
        width, is_fixed = len(program.objective), program.lower == program.upper
        low, high = (
            np.flatnonzero(np.isfinite(program.lower)),
            np.flatnonzero(np.isfinite(program.upper) & ~is_fixed),
        )
        each, signs = np.arange(len(low) + len(high)), np.r_[np.ones(len(low)), -np.ones(len(high))]
        limits = np.r_[-program.lower[low], program.upper[high]]
        bounds = sparse(
            np.r_[each, each], np.r_[0 * each, low + 1, high + 1], np.r_[limits, signs], (len(each), width)
        )
        kind = np.where(np.r_[program.equality, is_fixed[low], is_fixed[high]], 0, 1)
        kind[np.r_[program.cones[:, 0], program.cone_axes()[0]]] = 2
        order = np.argsort(kind, kind="stable")
        rows = stack([program.rows, bounds])[order]
        return _StandardForm(
            program.objective[1:],
            sp.csc_matrix(-rows[:, 1:]),
            rows[:, [0]].toarray().ravel(),
            int((kind == 0).sum()),
            int((kind == 1).sum()),
            np.diff(program.cones).ravel().tolist(),
            order,
        )


def solve(program: Program, settings: Settings, how: SolveOptions) -> Solution:
    """SCS takes it if it is the user's solver, and else Clarabel. Integers get a branch and bound of ours."""
    if program.integer.any():
        return _branch_and_bound(program, settings, how)
    if settings.expired():
        return Solution("stopped")
    form = _StandardForm.of(program)
    status, values, duals = (_by_scs if settings.solver == "SCS" else _by_clarabel)(form, settings)
    multipliers = duals[np.argsort(form.order)][: program.rows.shape[0]]
    if status == "infeasible":  # the multipliers are then a Farkas ray
        return Solution(status, multipliers=np.nan_to_num(multipliers))
    if status == "unbounded" or not np.isfinite(np.r_[values, duals]).all():
        return Solution("stopped" if status == "optimal" else status)
    return Solution(status, values, multipliers, float(program.objective @ with_one(values)))


def _by_clarabel(form: _StandardForm, settings: Settings) -> tuple[_Status, Floats, Floats]:
    import clarabel  # workers never need it

    theirs = _user_options(settings, "CLARABEL")
    options: Any = clarabel.DefaultSettings()
    limit = time_limit(theirs, "time_limit", settings.remaining())
    for name, value in (_CLARABEL | theirs | {"time_limit": limit}).items():
        try:
            setattr(options, name, value)
        except (AttributeError, TypeError, OverflowError):
            raise SolverError(f"Clarabel does not take the option {name}={value!r}.") from None
    cones = [
        clarabel.ZeroConeT(form.zeros),
        clarabel.NonnegativeConeT(form.nonnegatives),
        *map(clarabel.SecondOrderConeT, form.cones),
    ]
    no_squares = sp.csc_matrix((len(form.cost),) * 2)
    solver = clarabel.DefaultSolver(no_squares, form.cost, form.matrix, form.constant, cones, options)

    def should_stop(_: Any) -> bool:
        pause_if_due(lambda: -math.inf)
        return settings.expired() or is_abandoned()

    solver.set_termination_callback(should_stop)
    found = solver.solve()
    if is_abandoned():
        raise Abandoned
    status = _CLARABEL_STATUS.get(str(found.status).removeprefix("Almost"), "stopped")
    return status, np.array(found.x), np.array(found.z)


def _by_scs(form: _StandardForm, settings: Settings) -> tuple[_Status, Floats, Floats]:
    import scs

    options: dict[str, Any] = _SCS | (theirs := _user_options(settings, "SCS"))
    if "eps" in options:  # CVXPY's name for both
        options["eps_abs"] = options["eps_rel"] = options.pop("eps")
    if math.isfinite(limit := time_limit(theirs, "time_limit_secs", max(settings.remaining(), 1e-3))):
        options["time_limit_secs"] = limit
    cones = {"z": form.zeros, "l": form.nonnegatives, "q": form.cones}
    try:
        found = scs.solve({"A": form.matrix, "b": form.constant, "c": form.cost}, cones, **options)
    except (TypeError, ValueError) as error:
        raise SolverError(f"SCS failed: {error}") from error
    if found["info"]["status_val"] == _SCS_INTERRUPTED:
        pass_on_interrupt(settings)
    return _SCS_STATUS.get(found["info"]["status_val"], "stopped"), found["x"], found["y"]


def _user_options(settings: Settings, solver: str) -> dict[str, Any]:
    if settings.solver != solver:
        return {}
    return flattened(settings.options) | {"verbose": bool(settings.options.get("verbose"))}


def _branch_and_bound(program: Program, settings: Settings, how: SolveOptions) -> Solution:
    """Dive to a solution, and then take the lowest node first until the gap is closed."""
    relaxed, best, numbers = (
        replace(program, integer=np.zeros_like(program.integer)),
        Solution("stopped"),
        count(),
    )
    waiting: list[tuple[float, int, Floats, Floats]] = []

    def cutoff() -> float:
        if best.values is None:
            return math.inf
        return best.objective - max(how.absolute_gap, how.relative_gap * max(abs(best.objective), 1e-9))

    node: tuple[Floats, Floats] | None = program.lower, program.upper
    while node is not None and not settings.expired():
        (lower, upper), node = node, None
        found = solve(replace(relaxed, lower=lower, upper=upper), settings, how)
        if found.status == "unbounded":
            return found
        if found.status == "optimal" and found.values is not None and found.objective < cutoff():
            values = np.clip(found.values, lower, upper)
            misses = abs(values - np.round(values)) * program.integer
            if misses.max() <= _WHOLE:
                best = replace(found, multipliers=None)
            else:
                k = int(misses.argmax())
                is_chosen = np.arange(len(values)) == k
                down = lower, np.where(is_chosen, np.floor(values), upper)
                up = np.where(is_chosen, np.ceil(values), lower), upper
                node, other = (up, down) if values[k] % 1 >= 0.5 else (down, up)
                heapq.heappush(waiting, (found.objective, -next(numbers), other[0], other[1]))
        if node is None and waiting and waiting[0][0] < cutoff():
            node = heapq.heappop(waiting)[2:]
    if node is not None:
        return replace(best, status="stopped")
    return Solution("infeasible") if best.values is None else best
