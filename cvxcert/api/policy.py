"""``policy``: the best rule that is affine in what each Variable sees."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import settings_from, spent
from cvxcert.api.decisions import Decisions, as_decisions
from cvxcert.api.instance import Instance, read_instance
from cvxcert.api.preparation import stages_of
from cvxcert.api.proving import policy_prover
from cvxcert.api.results.policy import Policy, Slopes
from cvxcert.api.sees import read_sees
from cvxcert.duality.rlt.solve import RltSolution
from cvxcert.engine.progress import say, watched
from cvxcert.engine.settings import MAX_SIZE, Settings
from cvxcert.engine.work import NoTimeError
from cvxcert.errors import ModelError, SetError, SizeError
from cvxcert.frontend.model import unflatten
from cvxcert.model.tolerances import RESOLUTION, TOLERANCE
from cvxcert.questions.design.pool import PooledScenario
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.policy.affine import AffinePolicy, Information, solve_for_policy
from cvxcert.questions.policy.lower_bound import bound_by_scenarios
from cvxcert.uncertainty.sets.base import UncertaintySet


def policy(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    first_stage: Sequence[cp.Expression] = (),
    sees: Iterable[tuple[cp.Expression, Any]] = (),
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
    max_size: float = MAX_SIZE,
) -> Policy:
    """Make every Variable affine in the uncertain entries that it sees, so that the worst case is best.

    A Variable's entry that an uncertain entry multiplies stays constant. The policy holds over the whole of the
    set's continuous relaxation.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`, with the Variables of all stages.
    uncertainty : UncertaintySet
        The scenarios. It cannot depend on a decision.
    first_stage : list of cvxpy.Variable or slices
        These see nothing, and may be integer.
    sees : list of pairs
        Each holds a Variable or a slice of one, and what it sees: a Parameter, a slice of one, which may be empty,
        or a list of those. Entries that no pair names see everything.
    solver, solver_options, work_limit, tolerance, verbose, max_size
        As for `certify`.
    time_limit : float, optional
        Seconds. The policy comes from one program, so a limit that stops it mostly leaves none.

    Returns
    -------
    Policy

    Raises
    ------
    UsageError
        If a pair of ``sees`` is no such pair, names an entry twice or one of the first stage, or sees a Parameter
        that is not uncertain.
    ModelError
        If the problem is no LP but for its first stage, lacks a Variable that is named, or is unbounded.
    SetError
        If the set is empty or unbounded, or does not fit the problem.
    SizeError
        If the program would have more than ``max_size`` nonzeros, or could not even be set up within ``time_limit``.
    SolverError
        If a solver fails.

    Examples
    --------
    Each period's order sees only the demands before it:

    >>> import cvxpy as cp, cvxcert as cc
    >>> demand, order = cp.Parameter(3), cp.Variable(3, nonneg=True)
    >>> stock = cp.cumsum(order - demand)
    >>> problem = cp.Problem(cp.Minimize(cp.sum(order)), [stock >= 0, stock <= 4])
    >>> rule = cc.policy(problem, cc.Box(demand, 6, 10), sees=[(order[t], demand[:t]) for t in range(3)])
    >>> round(rule.cost, 6), rule({demand: [7, 9, 6]})[order].round(6)
    (30.0, array([10.,  7.,  9.]))
    """
    settings = settings_from(solver, solver_options, time_limit, work_limit, tolerance, verbose, max_size)
    instance = read_instance(problem, uncertainty, first_stage=as_decisions(first_stage, "first_stage"))
    if instance.protection:
        raise SetError("A policy's set cannot depend on a decision. Choose what to protect with design.")
    information, sign = read_sees(instance, sees), instance.model.sign
    stages = stages_of(instance, settings)
    settings = stages.settings

    with watched(settings):
        try:
            solution = solve_for_policy(stages, information, settings)
        except NoTimeError as error:
            raise SizeError(f"{error} Or let the Variables see less.") from None
        except SizeError:
            note = " (over an ellipsoid, each counts five times)" if stages.region.joint.balls else ""
            raise SizeError(
                f"The policy would have over max_size={settings.max_size:,.0f} nonzeros{note}. Let the Variables "
                "see less, or raise max_size."
            ) from None
        if solution.bound == -math.inf:
            raise ModelError("The problem is unbounded: a policy's worst case improves without limit.")
        step = f"RLT, {solution.relaxation.program.rows.shape[0]:,} rows"
        say(settings, step, {"guaranteed": sign * solution.bound + 0.0}, settings.seconds())
        if solution.bound < math.inf:
            stages = _with_blind(stages, information)
        lower, members = bound_by_scenarios(stages, solution)
    say(settings, f"{len(members)} scenario(s)", {"best possible": sign * lower + 0.0}, settings.seconds())
    return _result(instance, solution, lower, members, settings)


def _with_blind(stages: TwoStage, information: Information) -> TwoStage:
    """What sees nothing is decided beforehand too, whatever the policy."""
    is_blind = (np.diff(information.entries.indptr) == 0)[information.group] & (information.group > 0)
    return replace(stages, lp=replace(stages.lp, first_stage=stages.lp.first_stage | is_blind))


def _result(
    instance: Instance, solution: RltSolution, lower: float, members: list[PooledScenario], settings: Settings
) -> Policy:
    model, sign = instance.model, instance.model.sign
    scenarios = tuple(instance.scenario(known.scenario, known.causes) for known in members)
    status: Literal["optimal", "feasible", "infeasible", "not_found"]
    if solution.bound == math.inf:
        status = "infeasible" if lower == math.inf else "not_found"
        advice = "" if lower == math.inf else _why_none(instance, solution, settings)
        return Policy(
            sign * math.inf,
            None,
            None,
            sign * lower + 0.0,
            status,
            scenarios,
            _advice=advice,
            **spent(settings),
        )
    found = AffinePolicy.of(solution)
    is_closed = found.cost <= lower + settings.margin(found.cost, max(settings.tolerance, RESOLUTION))
    status = "optimal" if is_closed else "feasible"
    return Policy(
        cost=sign * found.cost + 0.0,
        intercept=Decisions(model.variables, unflatten(model.variables, found.intercept[1:] + 0.0)),
        slope=Slopes(model.variables, model.parameters, found.slopes[1:]),
        best_possible=sign * lower + 0.0,
        status=status,
        scenarios=scenarios,
        **spent(settings),
        _basis="proof",
        _advice="" if status == "optimal" else _why_open(solution, sign, settings),
        _prover=policy_prover(instance, found.cost, found.evidence(), found.intercept, settings),
    )


def _why_open(solution: RltSolution, sign: float, settings: Settings) -> str:
    if settings.expired():
        return f"{_why_stopped(settings)}, so a better policy or a better bound may exist."
    if solution.is_optimal and solution.bound > solution.estimate + 10 * settings.margin(solution.estimate):
        return _on_accuracy(solution, sign)
    doubt = "" if solution.is_optimal else "The solver ended early, so a better affine policy may exist. "
    return doubt + (
        "The gap is the price of affine rules and of seeing late, or else lies in the bound, which lets the "
        "recourse see a few scenarios whole. design gives the exact cost with full sight."
    )


def _why_stopped(settings: Settings) -> str:
    if settings.interrupted.is_set():
        return "The call was interrupted"
    return "The time ran out" if settings.remaining() <= 0 else "The work limit was reached"


def _on_accuracy(solution: RltSolution, sign: float) -> str:
    return (
        f"The solver puts the best affine policy at {sign * solution.estimate:.7g}, but its answer is too inaccurate "
        "to prove that. Leave a little room in the rows that must hold exactly, or try another solver."
    )


def _why_none(instance: Instance, solution: RltSolution, settings: Settings) -> str:
    if settings.expired():
        return f"{_why_stopped(settings)} before a policy was found. It is found sooner if the Variables see less."
    if solution.is_optimal:
        return _on_accuracy(solution, instance.model.sign)
    notes = ["Let the Variables see more, narrow the set, or give the problem a way out at a price."]
    if instance.lp.tensor.is_bilinear.any():
        notes.append("The Variables that uncertain entries multiply were held constant.")
    if instance.region.joint.binary.any():
        notes.append("A policy has to serve the mixtures of discrete scenarios too.")
    return " ".join(notes)
