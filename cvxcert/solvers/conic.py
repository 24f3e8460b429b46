"""Second-order cone programs, on Clarabel or SCS. Their answers are proposals, so none comes with a bound.

The statuses "infeasible" and "unbounded" are passed on only if the solver's ray passes a check of ours.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import Split
from cvxcert.engine.pausing import Abandoned, is_abandoned, pause_if_due
from cvxcert.engine.settings import Settings, Solution, SolveOptions, pass_on_interrupt
from cvxcert.engine.tree import Node, Tree
from cvxcert.engine.work import charge, require_time
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Floats, Ints, Sparse, constants_of, sparse, stack, sum_by, with_one
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, SOLVER_TOLERANCE, TOLERANCE
from cvxcert.solvers.options import flattened, time_limit

_Status = Literal["optimal", "infeasible", "unbounded", "stopped"]
_CLARABEL = {
    "verbose": False,
    "max_threads": 1,
    **dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), ACCURACY),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel"), SOLVER_TOLERANCE),  # for "AlmostSolved"
}
_CLARABEL_STATUS: dict[str, _Status] = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}
_SCS = {"verbose": False, "eps_abs": ACCURACY, "eps_rel": ACCURACY}
_SCS_STATUS: dict[int, _Status] = {
    **dict.fromkeys((1, 2), "optimal"),
    **dict.fromkeys((-1, -6), "unbounded"),
    **dict.fromkeys((-2, -7), "infeasible"),
}
SCS_INTERRUPTED = -5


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
        low = np.flatnonzero(np.isfinite(program.lower))
        high = np.flatnonzero(np.isfinite(program.upper) & ~is_fixed)
        each, signs = np.arange(len(low) + len(high)), np.r_[np.ones(len(low)), -np.ones(len(high))]
        limits = np.r_[-program.lower[low], program.upper[high]]
        places = np.r_[each, each], np.r_[0 * each, low + 1, high + 1]
        bounds = sparse(*places, np.r_[limits, signs], (len(each), width))
        kind = np.where(np.r_[program.equality, is_fixed[low], is_fixed[high]], 0, 1)
        kind[np.r_[program.cones[:, 0], program.cone_axes()[0]]] = 2
        order = np.argsort(kind, kind="stable")
        rows = stack([program.rows, bounds])[order]
        return _StandardForm(
            program.objective[1:],
            sp.csc_matrix(-rows[:, 1:]),
            constants_of(rows),
            int((kind == 0).sum()),
            int((kind == 1).sum()),
            np.diff(program.cones).ravel().tolist(),
            order,
        )

    def distance(self, by_row: Floats, *, is_dual: bool) -> float:
        """The largest violation of the cones, or of their duals, which leave the first ``zeros`` rows free."""
        zero, nonnegative, rest = np.split(by_row, [self.zeros, self.zeros + self.nonnegatives])
        sizes = np.array(self.cones, np.intp)
        heads = np.cumsum(sizes) - sizes
        squares = rest**2 * ~np.isin(np.arange(len(rest)), heads)
        norms = np.sqrt(sum_by(np.repeat(np.arange(len(sizes)), sizes), squares, len(sizes)))
        return float(np.r_[0.0, abs(zero) * (not is_dual), -nonnegative, norms - rest[heads]].max())

    def is_farkas_ray(self, duals: Floats) -> bool:
        """Whether ``duals`` are in the dual cones, with ``duals @ matrix == 0`` and ``duals @ constant < 0``."""
        residual = abs(self.matrix.T @ duals).max(initial=self.distance(duals, is_dual=True))
        return bool(residual < -TOLERANCE * (duals @ self.constant))

    def is_improving_ray(self, values: Floats) -> bool:
        """Whether ``-matrix @ values`` is in the cones, with ``cost @ values < 0``."""
        return bool(self.distance(-(self.matrix @ values), is_dual=False) < -TOLERANCE * (self.cost @ values))


def solve(program: Program, settings: Settings, how: SolveOptions) -> Solution:
    """SCS takes it if it is the user's solver, and else Clarabel. Integers get a branch and bound of ours.

    Without integers, "unbounded" says only that there is an improving ray: the program may have no solution.
    """
    if program.integer.any():
        return _branch_and_bound(program, settings, how)
    if settings.expired():
        return Solution("stopped")
    # The ordering and the first factorisation cannot be interrupted, and a few more must fit to be of any use.
    set_up = (program.rows.nnz + 2 * sum(program.rows.shape)) / 1e6
    require_time(6 * set_up, settings.remaining(), f"A conic program with {program.rows.nnz:,} nonzeros")
    charge(1e-3 + set_up)
    form = _StandardForm.of(program)
    status, values, duals = (_by_scs if settings.solver == "SCS" else _by_clarabel)(form, settings)
    multipliers = duals[np.argsort(form.order)][: program.rows.shape[0]]
    if status == "infeasible":
        return Solution(status if form.is_farkas_ray(duals) else "stopped", None, np.nan_to_num(multipliers))
    if status == "unbounded":
        return Solution(status if form.is_improving_ray(values) else "stopped")
    if not np.isfinite(np.r_[values, duals]).all():
        return Solution("stopped")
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
    # The work of an iteration, from the size of the system and of its Cholesky factor.
    order, fill = sum(form.matrix.shape), solver.get_info().linsolver.nnzL
    iteration = (2 * order + 0.2 * form.matrix.nnz + 0.06 * fill * (1 + fill / (1000 * order))) / 1e6
    iteration *= min(1.0, 0.06 + order / 50_000)  # a small system stays in the cache
    require_time(4 * iteration, settings.remaining(), f"A conic program with {form.matrix.nnz:,} nonzeros")

    def should_stop(_: Any) -> bool:
        charge(iteration)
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
    charge(found["info"]["iter"] * (form.matrix.nnz + 4 * sum(form.matrix.shape)) / 1e8)
    if found["info"]["status_val"] == SCS_INTERRUPTED:
        pass_on_interrupt(settings)
    return _SCS_STATUS.get(found["info"]["status_val"], "stopped"), found["x"], found["y"]


def _user_options(settings: Settings, solver: str) -> dict[str, Any]:
    if settings.solver != solver:
        return {}
    return flattened(settings.options) | {"verbose": bool(settings.options.get("verbose"))}


def _branch_and_bound(program: Program, settings: Settings, how: SolveOptions) -> Solution:
    """Dive to a solution, and then take the best node first. The tree maximises, so it holds minus the objective."""
    relaxed, best = replace(program, integer=np.zeros_like(program.integer)), Solution("stopped")

    def can_prune(value: float) -> bool:
        if best.values is None:
            return value == -math.inf
        gap = max(how.absolute_gap, how.relative_gap * max(abs(best.objective), ACCURACY))
        return best.status == "unbounded" or value <= gap - best.objective

    def bound(node: Node) -> Bound | None:
        nonlocal best
        lower, upper = node.part.narrow("coordinate", program.lower, program.upper)
        part = replace(relaxed, lower=lower, upper=upper)
        found = solve(part, settings, how) if (lower <= upper).all() else Solution("infeasible")
        status = found.status
        if status == "unbounded":  # so is the program, if this part has an integer point
            found = solve(replace(part, objective=0 * part.objective), settings, how)
        if found.status == "infeasible":
            return empty(node.part)
        if found.values is None or (status == "unbounded" and found.status != "optimal"):
            return None
        values = np.clip(found.values, lower, upper)
        fractions = abs(values - np.round(values)) * program.integer
        k, value = int(fractions.argmax()), -found.objective if status == "optimal" else math.inf
        if fractions[k] > TOLERANCE:
            split = Split("coordinate", k, np.floor(values[k]), np.ceil(values[k]))
            return Bound(value, "conic", split=split)
        if (objective := -math.inf if status == "unbounded" else found.objective) < best.objective:
            best = Solution(status, found.values, objective=objective)
        return Bound(value, "conic")

    tree = Tree([bound], can_prune, dive=True)
    for _ in tree.run():
        if settings.expired():
            break
    if best.status == "unbounded":
        return Solution("unbounded")
    if not can_prune(tree.bound()):
        return replace(best, status="stopped")
    return Solution("infeasible") if best.values is None else replace(best, status="optimal")
