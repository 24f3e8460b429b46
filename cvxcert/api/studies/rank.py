"""``rank``: what each component does alone, at worst, and what protecting it would buy."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxcert.api.arguments import spent
from cvxcert.api.certify import WorstCase
from cvxcert.api.instance import Instance, read_instance, starts_in
from cvxcert.api.results.common import Interval
from cvxcert.api.results.plots import plot_ranking
from cvxcert.api.studies.arguments import Labels, certifier_of
from cvxcert.engine.display import Summary
from cvxcert.engine.progress import watched
from cvxcert.engine.settings import Settings
from cvxcert.errors import UsageError
from cvxcert.frontend.slices import starts_of
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.tolerances import ACCURACY
from cvxcert.questions.studies.ranking import ComponentBounds
from cvxcert.questions.worst_case.strategies import STRATEGIES
from cvxcert.uncertainty.sets.base import UncertaintySet
from cvxcert.uncertainty.sets.compile import joint_sources
from cvxcert.uncertainty.sets.failures import Binary, Groups


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Interval):
    """The components of a set of failures, the most harmful first.

    Attributes
    ----------
    frame : DataFrame
        A row for each entry or group, by falling ``worst_with`` and then ``alone``. ``alone`` is the optimum if just
        that one fails, ``worst_with`` the worst case in which it fails, and ``worst_without`` the worst case if it
        cannot; NaN stands for no such scenario. Unless the row is ``exact``, they are only the worst values found.
    bounds : DataFrame
        For the same rows, bounds on ``worst_with`` and ``worst_without``.
    nominal : float
        The optimum with no failure.
    status : {"exact", "bounded"}
        Whether every row is exact.
    lower, upper, gap, basis, advice, seconds, work
        As on a `Result`, for the worst case of the whole set. A ranking has no certificate.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(2, name="hit"), cp.Variable(2)
    >>> list(cc.rank(cp.Problem(cp.Minimize(y @ [1, 3]), [y >= hit]), cc.Binary(hit, at_most=1)).frame.index)
    ['hit[1]', 'hit[0]']
    """

    frame: pd.DataFrame
    bounds: pd.DataFrame
    nominal: float
    status: Literal["exact", "bounded"]
    _worst: tuple[float, float]
    _sign: float

    @property
    def _ends(self) -> tuple[float, float]:
        return self._worst

    def plot(self, ax: Any = None) -> Any:
        """Draw the first 20 rows, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.
        """
        return plot_ranking(ax, self.frame, self.nominal, self._sign)

    def _summary(self) -> Summary:
        worst = f"{self._worst[1]:.7g}"
        worst = worst if self.gap <= self._tolerance else f"between {self.lower:.7g} and {self.upper:.7g}"
        worst = "infeasible" if self._sign * self._worst[1] == math.inf else worst
        nominal = f" With no failure the optimum is {self.nominal:.7g}." * (not math.isnan(self.nominal))
        summary = self._summarised(f"The worst case is {worst}.{nominal}")
        return Summary(summary.headline, summary.notes, summary.facts, {"ranking": self.frame.reset_index()})


def rank(
    problem: cp.Problem, failures: UncertaintySet, names: Mapping[Any, Any] | None = None, **options: Any
) -> Ranking:
    """Rank the components that can fail by the worst case that each is part of.

    Under ``Maximize``, worse means smaller.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`.
    failures : Binary or Groups
        Or a product of those. The components are the groups, or the entries that ``among`` allows.
    names : mapping, optional
        As for `explain`.
    **options
        Those of `certify`, but for ``threshold`` and ``proof``. A limit is for the whole ranking, and the rows that
        are open by then are marked.

    Returns
    -------
    Ranking

    Raises
    ------
    UsageError
        If the set is of another kind, or ``names`` does not fit; and as `certify` does.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply([1, 2, 4], 1 - failed)])
    >>> cc.rank(inner, cc.Binary(failed, at_most=2), names={failed: ["air", "rail", "sea"]}).frame
           alone  worst_with  worst_without  exact
    entry
    sea      3.0         1.0            4.0   True
    rail     5.0         1.0            2.0   True
    air      6.0         2.0            1.0   True
    """
    plan = certifier_of(options, ("threshold", "proof"))
    instance = read_instance(problem, failures, options.get("fixed"))
    if not (components := list(_components(failures, instance, Labels(names, problem)))):
        raise UsageError("The set has no entry or group that can fail, so there is nothing to rank.")
    labels, coordinates, singles = zip(*components, strict=True)
    context, sign = WorstCase(plan, instance, None).context, instance.model.sign
    found = ComponentBounds(context, np.array(coordinates), STRATEGIES[plan.method])
    settings = context.settings
    singles = (*singles, np.zeros(0, np.intp))
    with watched(settings):
        starts = list(starts_in(instance, options.get("start", ())))
        found.run(singles, starts, may_scan=plan.method not in ("rlt", "bilinear"))

    ends = np.array([found.values.get(tuple(ones.tolist()), (np.nan, np.nan)) for ones in singles])
    is_solved = np.array([low == high or high - low <= settings.margin(low) for low, high in ends.tolist()])
    exact = is_solved[:-1] & ~found.is_open.any(axis=0)
    without, with_, alone = _tied(
        np.vstack([np.where(found.is_seen, found.lower, np.nan), ends[:-1, 0]]), settings
    )
    is_grouped = all(isinstance(factor, Groups) for factor in failures._factors())
    index = pd.Index(labels, name="group" if is_grouped else "entry", tupleize_cols=False)
    frame = sign * pd.DataFrame({"alone": alone, "worst_with": with_, "worst_without": without}, index) + 0.0
    bounds = np.where(found.is_seen | found.is_open, sign * found.upper + 0.0, np.nan)
    order, left = np.lexsort((-alone, -with_)), np.count_nonzero(~exact)
    why = f"The {settings.limit_name} came first" if settings.expired() else "Some bounds stay loose"
    return Ranking(
        frame.assign(exact=exact).iloc[order],
        pd.DataFrame({"worst_with": bounds[1], "worst_without": bounds[0]}, index).iloc[order],
        sign * float(ends[-1, 0]) + 0.0 if is_solved[-1] else math.nan,
        "bounded" if left else "exact",
        (sign * found.bound + 0.0, sign * float(found.lower.max()) + 0.0),
        sign,
        _basis="numerical" if plan.assume is None else "assumed",
        _advice=f"{why}: {left:,} of {len(exact):,} rows are not exact, and may be worse. See .bounds."
        * bool(left),
        **spent(settings),
    )


def _components(
    failures: UncertaintySet, instance: Instance, labels: Labels
) -> Iterator[tuple[Any, int, Ints]]:
    """Each label, its coordinate as `ComponentBounds` takes it, and the entries that are 1 if it fails alone."""
    region, first = instance.region, 0
    for factor, block, start in zip(failures._factors(), region.blocks, region.starts.tolist(), strict=False):
        if isinstance(factor, Groups):
            for k, (name, mask) in enumerate(factor.groups.items()):
                yield name, start + k, first + np.flatnonzero(mask.flatten(order="F"))
        elif isinstance(factor, Binary):
            named = [label for p in factor.parameters for label in labels.of(p, p.name())]
            own = block.image @ np.append(-1, 1 + start + np.arange(block.size)) - 1
            source = joint_sources(factor)
            for k in np.flatnonzero(factor._allowed()).tolist():  # a symmetric matrix's entries fail in pairs
                yield named[k], int(own[k]), first + np.flatnonzero(source == source[k])
        else:
            why = (
                "is no Binary or Groups"
                if block.is_discrete
                else "is continuous, and has no components that fail"
            )
            raise UsageError(
                f"{factor._title()} {why}, so it cannot be ranked. explain shows what each entry adds to a scenario."
            )
        first += int(starts_of(factor.parameters)[-1])


def _tied(values: Floats, settings: Settings) -> Floats:
    """Give the values that differ only by rounding the lowest among them, so that noise decides no rank."""
    distinct, places = np.unique(values, return_inverse=True)
    for k in range(1, len(distinct)):
        margin = settings.margin(distinct[k - 1], min(settings.tolerance, ACCURACY))
        if distinct[k] <= distinct[k - 1] + margin:
            distinct[k] = distinct[k - 1]
    return np.asarray(distinct[places].reshape(values.shape))
