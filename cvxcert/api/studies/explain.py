"""``explain``: what a scenario changes, what each change contributes, and what binds."""

import math
import re
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxcert.api.arguments import check_executor, settings_from
from cvxcert.api.evaluate import tabulated, values_at
from cvxcert.api.instance import HIDDEN_ROWS, Instance, own_parameter, read_instance
from cvxcert.api.results.common import BASES
from cvxcert.api.studies.arguments import Labels
from cvxcert.engine.display import Displayed, Summary, figure
from cvxcert.errors import UsageError
from cvxcert.frontend.attributes import sources
from cvxcert.frontend.copying import current_value, dense
from cvxcert.frontend.model import ReadProblem, check_problem, parameters_in, unflatten
from cvxcert.frontend.slices import starts_of
from cvxcert.model.arrays import Floats, Ints, with_one
from cvxcert.model.scaling import Scaling
from cvxcert.model.tolerances import ACCURACY, TOLERANCE
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.lp.iis import conflicting_rows
from cvxcert.recourse.protocol import Optimum
from cvxcert.uncertainty.sets.base import ProductSet
from cvxcert.uncertainty.sets.points import Scenarios


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Displayed):
    """Why a scenario has its value.

    Attributes
    ----------
    value, nominal_value : float
        The optimum at the scenario, and at the nominal one.
    changes : DataFrame
        A row for each entry that differs: ``entry``, ``nominal``, ``value``, and ``without``, the optimum if it alone
        is put back. The change that does the most harm comes first.
    binding : DataFrame
        A row for each entry of a constraint that has a price: ``constraint``, ``entry`` and ``price``, as in
        ``duals``, the largest first. A Variable's ``bounds`` other than 0 count too. With integers there are no prices.
    solution, duals, conflict, conflict_rows
        As on a `Result`. ``conflict_rows`` has the labels of ``names``.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need", value=2), cp.Variable()
    >>> cc.explain(cp.Problem(cp.Minimize(3 * buy), [buy >= need]), {need: 5}).nominal_value
    6.0
    """

    value: float
    nominal_value: float
    changes: pd.DataFrame
    binding: pd.DataFrame
    solution: Mapping[Any, Floats] | None
    duals: Mapping[Any, Floats] | None
    conflict: tuple[Any, ...]
    conflict_rows: tuple[str, ...]
    _sign: float
    _note: str

    def _summary(self) -> Summary:
        def told(value: float) -> str:
            ends = {math.inf: "is infeasible", -math.inf: "is unbounded"}
            return ends.get(self._sign * value, f"has the value {value:.7g}")

        headline = f"The scenario {told(self.value)}, and the nominal one {told(self.nominal_value)}."
        conflict = pd.DataFrame({"these cannot all hold": self.conflict_rows})
        notes = [self._note, "No entry differs from the nominal scenario." * self.changes.empty]
        tables = {"changes": self.changes, "binding": self.binding, "conflict": conflict}
        return Summary(headline, notes, {"basis": BASES["numerical"]}, tables)


def explain(
    problem: cp.Problem,
    scenario: Mapping[Any, Any],
    nominal: Mapping[Any, Any] | None = None,
    fixed: Mapping[Any, Any] | None = None,
    names: Mapping[Any, Any] | None = None,
    *,
    executor: Executor | None = None,
    time_limit: float | None = None,
) -> Explanation:
    """Say what a scenario changes, what each change contributes, and which constraints bind at which price.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`.
    scenario : mapping
        ``{Parameter or its name: value}``, such as a `Result`'s.
    nominal : mapping, optional
        The scenario to compare with. A Parameter that it leaves out is all 0 if its entries are 0 or 1, and else has
        its current value.
    fixed, executor, time_limit
        As for `evaluate`.
    names : mapping, optional
        From a Parameter, Variable or constraint to the labels of its entries, in lists of its shape.

    Returns
    -------
    Explanation

    Raises
    ------
    UsageError
        If a Parameter has no nominal value, or ``names`` does not fit; and as `evaluate` does.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> out, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply([1, 2, 4], 1 - out)])
    >>> cc.explain(inner, {out: [0, 1, 1]}, names={out: ["air", "rail", "sea"]}).changes
      entry  nominal  value  without
    0   sea      0.0    1.0      5.0
    1  rail      0.0    1.0      3.0
    """
    check_problem(problem)
    check_executor(executor)
    settings, labels = settings_from(None, None, time_limit, None, TOLERANCE, False), Labels(names, problem)
    parameters, (given, usual) = _with_nominal(
        scenario, {} if nominal is None else nominal, parameters_in(problem)
    )
    points = zip(parameters, unflatten(parameters, given), strict=True)
    instance = read_instance(problem, ProductSet(tuple(Scenarios(p, [at]) for p, at in points)), fixed)
    model, sizes = instance.model, np.maximum(abs(given), abs(usual))
    changed = np.flatnonzero(abs(given - usual) > ACCURACY * sizes)

    # The two entries of a symmetric Parameter that mirror each other go back together.
    source = np.concatenate(
        [sources(p) + at for p, at in zip(parameters, starts_of(parameters), strict=False)]
    )
    others = np.vstack([usual, np.where(source == source[changed, None], usual, given)])
    values = values_at(instance.inner, model.sign, others, executor, settings)
    recourse = recourse_of(instance.inner, with_one(sizes), settings)
    optimum = recourse.solve(given)
    entries = [label for p in parameters for label in labels.of(p, p.name())]
    table = {"entry": [entries[k] for k in changed], "nominal": usual[changed], "value": given[changed]}
    changes = pd.DataFrame(table | {"without": values[1:]}).iloc[
        np.argsort(model.sign * values[1:], kind="stable")
    ]

    clash = np.zeros(0, np.intp)
    if optimum.value == math.inf:  # none is found, unless the linear rows clash
        clash = conflicting_rows(instance.inner.relaxation(), recourse.magnitudes, given, settings)
    clashing = [(name, figure(entry)) for name, entry in _named_rows(model, labels, clash)]
    clashing_names = (entry if entry.startswith(name) else f"{name}: {entry}" for name, entry in clashing)
    return Explanation(
        model.sign * optimum.value + 0.0,
        float(values[0]),
        changes.reset_index(drop=True),
        _binding(instance, labels, optimum, recourse.units),
        instance.solution(optimum.point if optimum.has_point else None),
        instance.duals(optimum.multipliers if optimum.read_multipliers else None),
        tuple(model.source_of_rows(clash)),
        tuple(dict.fromkeys(clashing_names)),
        model.sign,
        instance.note,
    )


def _with_nominal(scenario: Any, nominal: Any, own: list[Any]) -> tuple[list[Any], Floats]:
    """The Parameters that either names, and a row of their entries for each of the two."""
    if not isinstance(nominal, Mapping) or not isinstance(scenario, Mapping) or not scenario:
        raise UsageError("scenario and nominal must map Parameters to values, as result.scenario does.")
    parameters, (given,) = tabulated([scenario], own)
    named, defaults = {id(own_parameter(key, own)) for key in nominal}, {}
    for p, entries in zip(parameters, unflatten(parameters, given), strict=True):
        now = current_value(p)
        if id(p) not in named and np.isin([entries, entries if now is None else dense(now)], (0, 1)).all():
            defaults[p] = 0
        elif id(p) not in named and now is None:
            raise UsageError(f"{p.name()} is not 0/1 and has no value, so it needs one in nominal=.")
    return tabulated([scenario, {**nominal, **defaults}], own)


def _binding(instance: Instance, labels: Labels, optimum: Optimum, units: Scaling) -> pd.DataFrame:
    model, tensor = instance.model, instance.model.inner.tensor
    prices = np.zeros(len(units.row))
    if optimum.read_multipliers and not instance.inner.integer.any():
        prices[1:] = optimum.multipliers
    worth = abs(prices) * units.row
    is_priced = worth > (ACCURACY if instance.inner.is_lp else TOLERANCE) * worth.max(initial=units.objective)
    sizes = [block.size for block in model.blocks]
    is_own = np.repeat([not (b.cone or HIDDEN_ROWS.search(b.name)) for b in model.blocks], sizes)
    is_sign = np.repeat([isinstance(b.source, cp.Variable) for b in model.blocks], sizes)
    is_sign[tensor.row[tensor.column == 0]] = False
    rows = np.flatnonzero(is_priced & is_own & ~is_sign)
    table = pd.DataFrame(_named_rows(model, labels, rows), columns=["constraint", "entry"])
    order = np.argsort(-abs(prices[rows]), kind="stable")
    return table.assign(price=prices[rows]).iloc[order].reset_index(drop=True)


def _named_rows(model: ReadProblem, labels: Labels, rows: Ints) -> list[tuple[str, Any]]:
    """The constraint and the entry of each of these ascending rows. Those of an atom count as its constraint's."""
    found = []
    for block, (start, end) in zip(model.blocks, pairwise(starts_of(model.blocks)), strict=True):
        if len(places := rows[(start <= rows) & (rows < end)] - start):
            name = re.sub(r"^c(\d+)$", r"constraints[\1]", HIDDEN_ROWS.split(block.name)[0])
            fits = block.expression.shape == getattr(block.source, "shape", None) and not block.cone
            entries = labels.of(block.source, name) if fits else [name] * block.size
            found += [(name, entries[k]) for k in places]
    return found
