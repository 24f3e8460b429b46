"""``design``: the first-stage decisions whose worst case is best."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import as_list, one_of, settings_from
from cvxcert.api.instance import read_instance
from cvxcert.results import Design, Values
from cvxcert.search.context import PRODUCTS, MethodOptions, ProductMode
from cvxcert.search.state import Search
from cvxcert.sets.base import UncertaintySet
from cvxcert.solvers.settings import MAX_SIZE, stop_on_interrupt
from cvxcert.twostage.ccg import Designer


def design(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    first_stage: Sequence[cp.Variable],
    *,
    method: str = "exact",
    products: ProductMode = "auto",
    tighten: bool = True,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    tolerance: float = 1e-6,
    verbose: bool = False,
    max_size: float = MAX_SIZE,
) -> Design:
    """Choose the Variables ``first_stage`` before the scenario is known; the others see all of it.

    They may be continuous, integer or boolean. ``method="exact"`` finds the best design, and ``"rlt"``
    solves one conservative program. At the time limit, the best design that is proved to hold comes back.

    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, extra, ship = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    >>> limits = [ship <= cp.multiply(1 - failed, 5 + extra), cp.sum(ship) == 8]
    >>> plan = cc.design(cp.Problem(cp.Minimize(cp.sum(extra)), limits), cc.Binary(failed, at_most=1), [extra])
    >>> plan.cost, plan.values[extra]
    (6.0, array([3., 3.]))
    """
    began = time.monotonic()
    one_of("method", method, ("exact", "rlt"))
    one_of("products", products, PRODUCTS)
    settings = settings_from(solver, solver_options, time_limit, tolerance, verbose, max_size)
    variables = as_list("first_stage", first_stage, cp.Variable)
    instance = read_instance(problem, uncertainty, first_stage=variables)
    model, sign = instance.model, instance.model.sign

    search = replace(Search.of(instance.lp, instance.region, settings), sign=sign, began=began)
    designer = Designer(search, model.integer, MethodOptions(products, bool(tighten)))
    with stop_on_interrupt(settings):
        if method == "exact":
            designer.exactly()
        else:
            designer.by_rlt(settings)

    status: Literal["optimal", "feasible", "infeasible", "not_found"]
    values, by_column = None, {}
    if designer.values is None:
        status = "infeasible" if designer.best_possible == math.inf else "not_found"
    else:
        status = "optimal" if designer.is_settled else "feasible"
        by_column = dict(
            zip(np.flatnonzero(instance.lp.first_stage).tolist(), designer.values.tolist(), strict=True)
        )
        entries = [np.array([by_column[j] for j in model.columns_of(v, "first_stage")]) for v in variables]
        values = Values(
            variables, [a.reshape(v.shape, order="F") for a, v in zip(entries, variables, strict=True)]
        )
    return Design(
        cost=sign * designer.cost + 0.0,
        values=values,
        best_possible=sign * min(designer.best_possible, designer.cost) + 0.0,
        scenarios=tuple(instance.scenario(*scenario) for scenario in designer.scenarios),
        status=status,
        method=method,
        seconds=search.seconds(),
        _prover=instance.prover(designer.cost, designer.evidence, None, by_column),
    )
