"""``margin``: how large a set the system withstands."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import cvxpy as cp

from cvxcert.api.arguments import number, spent
from cvxcert.api.certify import WorstCase
from cvxcert.api.instance import Instance, read_instance
from cvxcert.api.results.common import Interval
from cvxcert.api.studies.arguments import certifier_of, starts_among
from cvxcert.engine.display import Summary
from cvxcert.engine.progress import watched
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.values import Scenario
from cvxcert.questions.studies.margin import SizeBounds
from cvxcert.recourse.state import BoundState
from cvxcert.uncertainty.sets.base import UncertaintySet


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Interval):
    """Every set up to the size ``lower`` holds, and the set of the size ``upper`` has a violation.

    Attributes
    ----------
    lower, upper : float
        The first is ``-inf`` unless the size 0 holds, and the second ``inf`` unless a violation was found.
    scenario, value : Scenario or None, float or None
        That violation, and the optimum there, which is infinite if the scenario is infeasible.
    status : {"exact", "bounded"}
        ``"exact"`` if the two sizes meet to the tolerance, are whole and differ by 1, or if the size 0 fails.
    threshold : float or None
        As it was given.
    gap, basis, certificate, advice, seconds, work
        As on a `Result`. The basis and the certificate are those of the set of the size ``lower``; without a
        threshold, for the problem with the objective 0.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> out, ship = cp.Parameter(3, name="out"), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply([1, 2, 4], 1 - out)])
    >>> print(cc.margin(inner, lambda k: cc.Binary(out, at_most=k), threshold=2, largest=3, whole=True))
    The margin is 1.
    At the size 2, a scenario has the value 1, which violates the threshold 2.
    scenario: {out: [0., 1., 1.]}
    basis: ...
    """

    _sizes: tuple[float, float]
    scenario: Scenario | None
    value: float | None
    status: Literal["exact", "bounded"]
    threshold: float | None

    @property
    def _ends(self) -> tuple[float, float]:
        return self._sizes

    def _summary(self) -> Summary:
        if self.status == "exact":
            middle = self.lower if isinstance(self.lower, int) else (self.lower + self.upper) / 2
            headline = (
                f"The margin is {self.lower and middle:.6g}." if self.upper else "Even the size 0 fails."
            )
        elif self.lower < 0:
            headline = "No size is proved to hold."
        else:
            headline = f"The margin is at least {self.lower:.7g}"
            headline += f", and below {self.upper:.7g}." if self.upper < math.inf else "."
        note = ""
        if self.value is not None:
            excess = (
                f"has the value {self.value:.10g}, which violates the threshold {self.threshold or 0:.10g}"
            )
            note = f"At the size {self.upper:.7g}, a scenario {'is infeasible' if math.isinf(self.value) else excess}."
        return self._summarised(headline, note, scenario=self.scenario)


def margin(
    problem: cp.Problem,
    sets: Callable[[Any], UncertaintySet],
    threshold: float | None = None,
    *,
    largest: float,
    whole: bool = False,
    **options: Any,
) -> Margin:
    """Find the largest of a growing family of sets in which no scenario is a violation.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`.
    sets : callable
        Gives the set of each size from 0 to ``largest``. Each must hold all smaller ones, which is only spot-checked.
    threshold : float, optional
        A scenario that is infeasible, or worse than this, is a violation.
    largest : float
        The largest size to try.
    whole : bool
        Whether sizes are whole numbers, such as counts of failures.
    **options
        Those of `certify`. A limit is for the whole study, and ``tolerance`` is also that of the size.

    Returns
    -------
    Margin

    Raises
    ------
    SetError
        If the sets turn out not to be nested, or differ in their Parameters.
    UsageError
        If an argument is wrong; and as `certify` does.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, make = cp.Parameter(2), cp.Variable(2)
    >>> plant = cp.Problem(cp.Minimize(0), [make >= need, cp.sum(make) <= 25])
    >>> round(cc.margin(plant, lambda size: cc.Box(need, 10 - size, 10 + size), largest=10).lower, 4)
    2.5
    """
    plan = certifier_of(options, ("threshold", *["assume"] * (threshold is None)))
    level = 0.0 if threshold is None else number("threshold", threshold)
    largest = number("largest", largest, least=0)
    if whole and largest % 1:
        raise UsageError(f"With whole=True, largest must be a whole number, not {largest:g}.")
    instance_at = _family(
        problem, sets, bool(whole), options.get("fixed"), keeps_objective=threshold is not None
    )
    quiet, searches = replace(plan, settings=replace(plan.settings, verbose=False)), dict[float, WorstCase]()
    starts = starts_among(options.get("start", ()))

    def search_at(size: float) -> tuple[BoundState, Generator[object, None, None]]:
        searches[size] = search = WorstCase(quiet, instance_at(size), level)
        return search.context.search, search.steps(starts(search.instance))

    found = SizeBounds(lambda size: instance_at(size).region, search_at, largest, bool(whole), plan.settings)
    with watched(plan.settings):
        found.run()
    held = searches[found.lower].result(None) if found.lower >= 0 else None
    is_exact = found.upper == 0 or (found.upper < math.inf and found.lower >= found.goal)
    if is_exact or found.lower == largest:
        advice = "" if is_exact else "Even the largest set holds. Raise largest= to find the margin."
    elif found.undecided and not plan.settings.expired():
        size = min(found.undecided, key=lambda size: (size < found.lower, size))
        advice = f"The size {size:.7g} is undecided. {searches[size].result(None).advice}"
    else:
        advice = f"The {plan.settings.limit_name} came first, and the larger sizes are open. Allow more time."
    lower, upper = (int(s) if whole and math.isfinite(s) else float(s) for s in (found.lower, found.upper))
    violation, first = found.violation if upper < math.inf else None, instance_at(0)
    return Margin(
        (lower, upper),
        first.scenario(violation.scenario, violation.causes) if violation else None,
        first.model.sign * violation.value + 0.0 if violation else None,
        "exact" if is_exact else "bounded",
        None if threshold is None else level,
        _basis=held._basis if held else "numerical" if is_exact else None,
        _prover=held._prover if held else None,
        _advice=advice,
        **spent(replace(plan.settings, tolerance=found.tolerance, unit=min(largest, 1.0) or 1.0)),
    )


def _family(
    problem: cp.Problem, sets: Any, whole: bool, fixed: Any, *, keeps_objective: bool
) -> Callable[[float], Instance]:
    """The instance of each size, from one reading of the problem."""
    if not callable(sets):
        raise UsageError("sets must give the set of each size, as in lambda size: cc.Box(p, -size, size).")
    model = read_instance(problem, sets(0 if whole else 0.0), fixed).model
    if not keeps_objective:
        rows = model.inner.tensor.where(model.inner.tensor.row > 0)
        model = replace(model, inner=replace(model.inner, tensor=rows))

    @lru_cache(maxsize=8)
    def instance_at(size: float) -> Instance:
        try:
            instance = read_instance(problem, sets(int(size) if whole else float(size)), fixed, model=model)
        except SetError as error:
            hint = " For counts, pass whole=True." * (not whole and "whole number" in str(error))
            raise SetError(f"At the size {size:g}: {error}{hint}") from None
        if instance.model is not model:
            raise SetError(
                f"The sets of the sizes 0 and {size:g} must have the same Parameters, in one order."
            )
        return instance

    return instance_at
