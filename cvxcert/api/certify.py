"""``certify``: a bound on the worst case, and a scenario that comes close."""

import math
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import DEFAULT_SECONDS, check_executor, number, one_of, settings_from, spent
from cvxcert.api.dual import Assumption, with_assumed_cuts
from cvxcert.api.instance import Instance, read_instance, starts_in
from cvxcert.api.preparation import search_of
from cvxcert.api.proving import prover_of
from cvxcert.api.results.common import Progress, Result, Status
from cvxcert.baselines.bilinear import global_solvers
from cvxcert.engine.bound import Basis, Bound
from cvxcert.engine.progress import watched
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import MAX_SIZE, Settings
from cvxcert.errors import TimeLimitError, UsageError
from cvxcert.model.arrays import Floats
from cvxcert.model.inner import InnerProblem
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.questions.worst_case.advice import advice_on
from cvxcert.questions.worst_case.strategies import STRATEGIES, all_methods_in_turns, by_all_methods
from cvxcert.recourse.lp.iis import conflicting_rows
from cvxcert.recourse.state import Incumbent
from cvxcert.search.context import PRODUCTS, MethodOptions, ProductMode, SearchContext
from cvxcert.search.reformulations import Reformulations
from cvxcert.uncertainty.sets.base import UncertaintySet


def certify(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    *,
    method: str = "auto",
    threshold: float | None = None,
    products: ProductMode = "auto",
    tighten: bool = True,
    proof: bool = False,
    assume: Assumption | None = None,
    start: Iterable[Mapping[Any, Any]] = (),
    fixed: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
    max_size: float = MAX_SIZE,
) -> Result:
    """Bound the optimum of ``problem`` over every scenario of ``uncertainty``, and find a bad one.

    The time limit and Ctrl-C return the best interval so far. Under ``Maximize``, worse means smaller.

    Parameters
    ----------
    problem : cvxpy.Problem
        The inner problem: affine in the uncertain Parameters, with piecewise-linear or convex quadratic atoms and
        second-order cones. An integer Variable that is not ``fixed`` may change with the scenario.
    uncertainty : UncertaintySet
        The scenarios. Other Parameters are taken at their values.
    method : {"auto", "exact", "rlt", "enumerate", "bilinear"}
        ``"auto"`` shares the time among all methods that apply, and stops after 60 s unless given a
        limit. ``"exact"`` does the same without that default. ``"rlt"`` gives the first-level RLT bound,
        ``"enumerate"`` goes through every scenario, and ``"bilinear"`` hands the dual to Gurobi or SCIP.
    threshold : float, optional
        Stop once it is decided whether any scenario is worse than this.
    products : {"auto", "local", "full"}
        Which products the RLT has. ``"auto"`` grows it from local to full while the gap is open.
    tighten : bool
        Whether the RLT gets the cuts on the dual that can be proved from the model.
    proof : bool
        Report only a bound that has a certificate, and spend the time on those.
    assume : callable, optional
        Takes the `Dual`, and returns linear constraints on ``dual.multiplier(constraint)`` that some optimal
        dual solution is assumed to meet in every scenario. The bound holds if they do, and has no certificate.
    start : list of mappings, optional
        Scenarios of the set to try first, each ``{Parameter or its name: value}``. They may come from an earlier
        build of the model.
    fixed : mapping, optional
        ``{Variable or slice: value}``, to certify a given design, such as a `Design`'s ``values``.
    executor : concurrent.futures.Executor, optional
        Takes batches of scenarios and subtrees. For Dask, pass ``client.get_executor()``.
    solver : str, optional
        A CVXPY solver for the RLTs; MILPs go to it too if it is Gurobi or SCIP, and cones if it is SCS. The
        defaults are HiGHS and Clarabel.
    solver_options : mapping, optional
        Its options, as CVXPY takes them. Any that would weaken a bound is ignored, with a warning.
    time_limit : float, optional
        Seconds.
    work_limit : float, optional
        A budget in counted work, of which a unit is about a second. Unlike a time limit, it gives the same result
        however busy the machine is.
    tolerance : float
        The relative gap that counts as closed. Near 0 it is relative to the objective's smallest term.
    verbose : bool
        Print the interval after each step, and in a long run a progress bar.
    max_size : float
        The most nonzeros of an RLT.

    Returns
    -------
    Result

    Raises
    ------
    ModelError
        If the problem is of no such kind, or is no LP and ``method`` or ``assume`` needs one.
    SetError
        If the set is empty or unbounded, or does not fit the problem.
    UsageError
        If an argument is wrong, the method cannot serve this set, or a scenario refutes ``assume``.
    SizeError
        If ``method="rlt"`` would pass ``max_size`` with its first relaxation.
    CertificateError
        If ``method="enumerate"`` with ``proof=True`` would pass the limits of a certificate.
    SolverError
        If a solver fails, or a scenario contradicts a bound.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship, short = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    >>> limits = [ship <= cp.multiply([10, 20, 30], 1 - failed), cp.sum(ship) + short == 45]
    >>> result = cc.certify(cp.Problem(cp.Minimize(short), limits), cc.Binary(failed, at_most=1))
    >>> result.bound, result.scenario[failed]
    (15.0, array([0., 0., 1.]))
    """
    limits = solver, solver_options, time_limit, work_limit, tolerance, verbose, max_size
    plan = Certifier.of(method, products, tighten, proof, assume, executor, *limits)
    instance = read_instance(problem, uncertainty, fixed)
    search = WorstCase(plan, instance, None if threshold is None else number("threshold", threshold))
    with watched(plan.settings):
        finish(search.steps(starts_in(instance, start)))
    return search.result(uncertainty)


@dataclass(frozen=True, eq=False)
class Certifier:
    """The options of ``certify``, checked, with its clock started. A study runs many searches under one."""

    method: str
    proof: bool
    assume: Assumption | None
    options: MethodOptions
    settings: Settings

    @staticmethod
    def of(
        method: str, products: Any, tighten: bool, proof: bool, assume: Any, executor: Any, *limits: Any
    ) -> "Certifier":
        """``limits`` are the arguments of ``settings_from``."""
        one_of("method", method, STRATEGIES)
        one_of("products", products, PRODUCTS)
        check_executor(executor)
        if proof and (assume is not None or method == "bilinear"):
            obstacle = "assume=" if assume else f"method={method!r}"
            raise UsageError(f"proof=True cannot be met with {obstacle}.")
        solver, solver_options, time_limit, work_limit, *rest = limits
        if time_limit is None and work_limit is None and method == "auto":
            time_limit = DEFAULT_SECONDS
        settings = settings_from(solver, solver_options, time_limit, work_limit, *rest)
        solvers = global_solvers(solver and settings.solver) if method == "bilinear" else []
        options = MethodOptions(products, bool(tighten), executor, tuple(solvers))
        return Certifier(method, bool(proof), assume, options, settings)


class WorstCase:
    """One search for the worst case. The threshold is in the user's sense."""

    def __init__(self, plan: Certifier, instance: Instance, threshold: float | None) -> None:
        self._given = instance.inner
        instance = instance.normalised(exact=plan.proof) if plan.assume is None else instance
        needs_lp = plan.assume is not None or plan.method in ("rlt", "bilinear")
        rows = with_assumed_cuts(instance, plan.assume) if needs_lp else None
        search = search_of(instance, plan.settings, threshold)
        search.needs_proof = plan.proof
        forms = Reformulations(
            rows or search.recourse.rows, instance.region, search.settings, bool(plan.assume)
        )
        self.plan, self.instance, self.context = plan, instance, SearchContext(search, forms, plan.options)

    def try_scenarios(self, points: Iterable[Floats]) -> None:
        with suppress(TimeLimitError):
            for z in points:
                self.context.search.evaluate(self.instance.region.joint, z)

    def steps(self, starts: Iterable[Floats]) -> Generator[object, None, None]:
        """Run it, with pauses between the turns of its routes. A single named method has none."""
        self.try_scenarios(starts)
        with suppress(TimeLimitError):
            if (strategy := STRATEGIES[self.plan.method]) is by_all_methods:
                yield from all_methods_in_turns(self.context)
            else:
                strategy(self.context)

    def result(self, uncertainty: UncertaintySet | None) -> Result:
        result = replace(
            _result(self.context, self.instance, self._given, self.plan.method), uncertainty=uncertainty
        )
        if self.plan.proof and self.plan.method == "enumerate":
            _ = result.certificate  # only building it shows whether its solutions fit in a file
        return result


def _result(context: SearchContext, instance: Instance, given: InnerProblem, method: str) -> Result:
    search, settings = context.search, context.search.settings
    incumbent, best = search.incumbent, search.reported_bound()
    best = replace(best, basis="assumed", evidence=None) if context.forms.is_assumed else best
    if incumbent is None:  # not even one solve ended in time, so the scenario has no value yet
        point = context.local.linear_oracle(np.zeros(search.region.joint.size), settings.builtin())
        assert point is not None  # the set was checked for one
        incumbent = Incumbent(-math.inf, search.region.joint.scenario(point), point)
    model, sign, attained = instance.model, search.sign, search.attained
    bound = max(best.value, attained)
    if attained == math.inf:
        status = Status.INFEASIBLE
    elif bound == -math.inf:
        status = Status.UNBOUNDED
    elif math.isfinite(attained) and bound <= attained + settings.margin(attained):
        status = Status.EXACT
    else:
        status = Status.NO_BOUND if bound == math.inf else Status.BOUNDED

    rows = np.zeros(0, np.intp)
    if status == Status.INFEASIBLE:
        # None, unless the linear rows clash.
        rows = conflicting_rows(given.relaxation(), search.recourse.magnitudes, incumbent.scenario, settings)
    is_decided = search.threshold is not None and (
        bound <= search.violation_limit or attained > search.violation_limit
    )
    if not search.history or search.history[-1][1:3] != (sign * bound, sign * attained):
        search.report("done")
    advice = advice_on(context, method) if status in (Status.BOUNDED, Status.NO_BOUND) else ""
    if advice and (unsolved := search.unsolved_above(search.prune_limit)):
        advice = instance.describe_unsolved(unsolved)
    any_method = search.needs_proof or method not in ("rlt", "enumerate")
    prover = prover_of(
        instance,
        bound,
        best.evidence,
        incumbent.scenario,
        settings,
        search.needs_proof,
        any_method=any_method,
    )
    return Result(
        bound=sign * bound + 0.0,
        attained=sign * attained + 0.0,
        scenario=instance.scenario(incumbent.scenario, incumbent.causes),
        solution=instance.solution(incumbent.solution),
        duals=instance.duals(incumbent.multipliers),
        status=status,
        holds=bool(bound <= search.violation_limit) if is_decided else None,
        threshold=None if search.threshold is None else sign * search.threshold + 0.0,
        method=_method_name(method, best, status),
        **spent(settings),
        history=tuple(Progress(*step) for step in search.history),
        conflict=tuple(model.source_of_rows(rows)),
        _basis=_basis(best, status),
        _advice=advice,
        _note=instance.note,
        conflict_rows=tuple(model.inner.row_names[i] for i in rows),
        _prover=prover,
    )


def _method_name(asked: str, best: Bound, status: Status) -> str:
    """The name "exact" stands for any exact route, but never beside an open gap."""
    if asked not in ("auto", "exact"):
        return asked
    if status in (Status.BOUNDED, Status.NO_BOUND):
        return best.method or "local search"
    return best.method if asked == "auto" and best.method in ("rlt", "enumerate") else "exact"


def _basis(best: Bound, status: Status) -> Basis | None:
    if status == Status.NO_BOUND:
        return None
    is_unproved = status == Status.INFEASIBLE or (status == Status.UNBOUNDED and best.basis == "proof")
    return "numerical" if is_unproved else best.basis
