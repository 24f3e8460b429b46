"""``certify``: a bound on the worst case, and a scenario that comes close."""

import math
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import check_executor, number, one_of, settings_from
from cvxcert.api.instance import Instance, entries_in, read_instance
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.model import unflatten
from cvxcert.results import Basis, Progress, Result, Status, Values, gap_between
from cvxcert.scenarios.membership import preimage
from cvxcert.search.bounds.global_solver import global_solvers
from cvxcert.search.context import PRODUCTS, Context, MethodOptions, ProductMode
from cvxcert.search.evidence import Bound
from cvxcert.search.methods import STRATEGIES
from cvxcert.search.state import Search
from cvxcert.sets.base import UncertaintySet
from cvxcert.solvers.iis import conflicting_rows
from cvxcert.solvers.settings import MAX_SIZE, stop_on_interrupt

_AUTO_SECONDS = 60.0


def certify(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    *,
    method: str = "auto",
    threshold: float | None = None,
    products: ProductMode = "auto",
    tighten: bool = True,
    start: Iterable[Mapping[Any, Any]] = (),
    fixed: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    tolerance: float = 1e-6,
    verbose: bool = False,
    max_size: float = MAX_SIZE,
) -> Result:
    """Bound the optimum of ``problem`` over every scenario of ``uncertainty``, and find a bad one.

    ``method`` is ``"auto"`` (which stops after 60 s unless given a ``time_limit``), ``"rlt"``, ``"exact"``,
    ``"enumerate"`` or ``"bilinear"``. ``products``, ``tighten`` and ``max_size`` (in nonzeros) shape the RLT.
    ``start`` holds scenarios to try first, and ``fixed`` gives Variables their values. With a ``threshold``,
    the work stops once it is decided. The time limit and Ctrl-C return the best interval so far.

    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship, short = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    >>> limits = [ship <= cp.multiply([10, 20, 30], 1 - failed), cp.sum(ship) + short == 45]
    >>> result = cc.certify(cp.Problem(cp.Minimize(short), limits), cc.Binary(failed, at_most=1))
    >>> result.bound, result.scenario[failed]
    (15.0, array([0., 0., 1.]))
    """
    began = time.monotonic()
    one_of("method", method, STRATEGIES)
    one_of("products", products, PRODUCTS)
    check_executor(executor)
    if time_limit is None and method == "auto":
        time_limit = _AUTO_SECONDS
    settings = settings_from(solver, solver_options, time_limit, tolerance, verbose, max_size)
    solvers = global_solvers(solver and settings.solver) if method == "bilinear" else []
    instance = read_instance(problem, uncertainty, fixed)

    sign = instance.model.sign
    level = None if threshold is None else sign * number("threshold", threshold)
    search = replace(Search.of(instance.lp, instance.region, settings, level), sign=sign, began=began)
    with stop_on_interrupt(settings):
        _visit_starts(search, instance, [start] if isinstance(start, Mapping) else start)
        STRATEGIES[method](
            Context.of(search, MethodOptions(products, bool(tighten), executor, tuple(solvers)))
        )
    return _result(search, instance, method)


def _visit_starts(search: Search, instance: Instance, starts: Iterable[Mapping[Any, Any]]) -> None:
    if not isinstance(starts, Iterable):
        raise UsageError(
            f"start must be a list of scenarios, such as [{{parameter: value}}], not {starts!r}."
        )
    polytope = instance.region.joint
    for position, start in enumerate(starts):
        z = preimage(polytope, entries_in(start, instance.model.parameters, "start"))
        if z is None:
            names = ", ".join(parameter.name() for parameter in instance.model.parameters)
            raise SetError(f"start[{position}] is not a scenario of the set over {names}.")
        search.evaluate(polytope, z)


def _result(search: Search, instance: Instance, method: str) -> Result:
    incumbent, best = search.incumbent, search.reported_bound()
    assert incumbent is not None  # every route solves one first
    model, sign, attained = instance.model, search.sign, search.attained
    bound = max(best.value, attained)
    if attained == math.inf:
        status = Status.INFEASIBLE
    elif bound == -math.inf:
        status = Status.UNBOUNDED
    elif gap_between(bound, attained) <= search.settings.tolerance:
        status = Status.EXACT
    else:
        status = Status.NO_BOUND if bound == math.inf else Status.BOUNDED

    solution = None
    if incumbent.solution is not None:
        entries = incumbent.solution.copy()
        entries[instance.fixed_columns - 1] = instance.fixed_values
        solution = Values(model.variables, unflatten(model.variables, entries))
    rows = np.zeros(0, np.intp)
    if status == Status.INFEASIBLE:
        rows = conflicting_rows(search.inner, incumbent.scenario, search.settings)
    is_decided = search.threshold is not None and (
        bound <= search.violation_limit or attained > search.violation_limit
    )
    if not search.history or search.history[-1][1:3] != (sign * bound, sign * attained):
        search.report("done")
    return Result(
        bound=sign * bound + 0.0,
        attained=sign * attained + 0.0,
        scenario=instance.scenario(incumbent.scenario, incumbent.causes),
        solution=solution,
        status=status,
        holds=bool(bound <= search.violation_limit) if is_decided else None,
        threshold=None if search.threshold is None else sign * search.threshold + 0.0,
        method=_method_name(method, best, status),
        seconds=search.seconds(),
        history=tuple(Progress(*step) for step in search.history),
        conflict=tuple(model.source_of_rows(rows)),
        basis=_basis(best, status),
        conflict_rows=tuple(model.lp.row_names[i] for i in rows),
        _prover=instance.prover(bound, best.evidence, incumbent.scenario),
    )


def _method_name(asked: str, best: Bound, status: Status) -> str:
    """ "exact" stands for any exact route, but never beside an open gap."""
    if asked not in ("auto", "exact"):
        return asked
    if status in (Status.BOUNDED, Status.NO_BOUND):
        return best.method or "local search"
    return best.method if asked == "auto" and best.method in ("rlt", "enumerate") else "exact"


def _basis(best: Bound, status: Status) -> Basis | None:
    if status == Status.NO_BOUND:
        return None
    return (
        "numerical"
        if status == Status.INFEASIBLE or (status == Status.UNBOUNDED and best.basis == "proof")
        else best.basis
    )
