"""``sweep``: the worst case, or the best design, for each of several sets."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import cvxpy as cp
import pandas as pd

from cvxcert.api.arguments import listed, number, settings_from
from cvxcert.api.certify import WorstCase
from cvxcert.api.decisions import as_decisions
from cvxcert.api.design import design, design_on, instance_for
from cvxcert.api.expectation import Odds
from cvxcert.api.instance import Instance, read_instance
from cvxcert.api.results.common import Design, Result
from cvxcert.api.results.plots import plot_sweep
from cvxcert.api.studies.arguments import LIMITS, certifier_of, starts_among, with_defaults
from cvxcert.engine.display import Displayed, Summary, figure
from cvxcert.engine.progress import say, watched
from cvxcert.engine.scheduler import Steps, Task, finish, take_turns
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import work_done
from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.model import ReadProblem
from cvxcert.model.arrays import Floats
from cvxcert.recourse.state import Incumbent
from cvxcert.uncertainty.geometry import preimage
from cvxcert.uncertainty.sets.base import UncertaintySet

_HEAD_START = 1.0  # the work that a search has to itself, before the next one begins
_CLOSED = ("exact", "optimal", "infeasible", "unbounded")
_BORROWED = 3  # worst scenarios of other sets that a search tries


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed, Mapping[Any, Any]):
    """A Mapping from the label of each set to its `Result`, or its `Design`.

    Attributes
    ----------
    frame : DataFrame
        By label, the ``lower``, ``upper``, ``status`` and ``seconds`` of each; with a threshold, also ``holds``.
    seconds, work : float
        Of the whole sweep. Long searches take turns, so their own times overlap.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable()
    >>> cc.sweep(cp.Problem(cp.Minimize(buy), [buy >= need]), {"calm": cc.Box(need, 0, 3)})["calm"].bound
    3.0
    """

    _results: dict[Any, Any]
    seconds: float
    work: float

    def __getitem__(self, label: Any) -> Any:
        return self._results[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def _has_designs(self) -> bool:
        return isinstance(next(iter(self.values())), Design)

    @property
    def frame(self) -> pd.DataFrame:
        rows = [(each.lower, each.upper, str(each.status), each.seconds) for each in self.values()]
        frame = pd.DataFrame(rows, pd.Index(list(self)), ["lower", "upper", "status", "seconds"])
        if any(getattr(each, "threshold", None) is not None for each in self.values()):
            frame["holds"] = [each.holds for each in self.values()]
        return frame

    def plot(self, ax: Any = None) -> Any:
        """Draw the interval against the labels, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.
        """
        if self._has_designs:
            words = ("cost of the design", "guaranteed", "best possible")
            rows = [(each.cost, each.best_possible, each.status) for each in self.values()]
        else:
            words = ("worst case", "worst scenario found", "proved bound")
            rows = [(each.attained, each.bound, each.status) for each in self.values()]
        return plot_sweep(ax, list(self), rows, words)

    def _summary(self) -> Summary:
        frame, what = self.frame.round({"seconds": 2}), "best design" if self._has_designs else "worst case"
        is_closed = frame["status"].isin(_CLOSED)
        is_closed |= frame["holds"].notna() if "holds" in frame else False
        left = [label for label, closed in zip(self, is_closed, strict=True) if not closed]
        note = left and f"Still open: {len(left):,}. For {figure(left[0])}: {self[left[0]].advice}"
        frame.insert(0, "set", list(self))
        basis = "assumed, from the cuts in assume=" if any(e.is_assumed for e in self.values()) else None
        facts = {
            "basis": basis or "numerical, unless a set's own .basis is proof",
            "time": f"{self.seconds:.2f} s",
        }
        return Summary(f"The {what} for each of {len(self):,} sets.", [note or ""], facts, {"sweep": frame})


def sweep(
    problem: cp.Problem,
    sets: Mapping[Any, UncertaintySet | Odds],
    first_stage: Sequence[cp.Expression] = (),
    **options: Any,
) -> Sweep:
    """Find the worst case, or the best design, for each of several sets. They need not be nested.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`.
    sets : mapping
        From a label, such as a budget, to its set. Small sets are best put first. With ``first_stage``, also to
        a distribution, a `CVaR` or a `Wasserstein`.
    first_stage : list of cvxpy.Variable, optional
        As for `design`, which then runs in place of `certify`.
    **options
        Those of `certify` or `design`. A limit is for the whole sweep, and the sets share it. Each set starts from
        the scenarios of ``start`` that it holds.

    Returns
    -------
    Sweep

    Raises
    ------
    UsageError
        If ``sets`` is no such mapping; and as `certify` or `design` does.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> out, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= cp.multiply([1, 2, 4], 1 - out)])
    >>> cc.sweep(inner, {k: cc.Binary(out, at_most=k) for k in range(3)}).frame["lower"].to_dict()
    {0: 7.0, 1: 3.0, 2: 1.0}
    """
    if not isinstance(sets, Mapping) or not sets:
        raise UsageError(
            "sets must map labels to sets, as in {k: cc.Binary(out, at_most=k) for k in range(4)}."
        )
    if first_stage is None or not (decisions := listed(first_stage)):
        return _worst_cases(problem, sets, options)
    return _designs(problem, sets, as_decisions(decisions, "first_stage"), options)


def _instances(
    sets: Mapping[Any, Any], read: Callable[[Any, ReadProblem | None], Instance]
) -> dict[Any, Instance]:
    """All at once, so that a faulty set is refused before any search."""
    found, model = {}, None
    for label, uncertainty in sets.items():
        try:
            found[label] = read(uncertainty, model)
        except (SetError, UsageError) as error:
            raise type(error)(f"For the set {label!r}: {error}") from None
        model = found[label].model
    return found


def _share_of(settings: Settings, count: int = 1) -> Settings:
    """For a quiet search that begins now, with an equal share of what is left for ``count`` of them."""
    now, work = settings.began + settings.seconds(), work_done()
    deadline, work_end = now + (settings.deadline - now) / count, work + (settings.work_end - work) / count
    return replace(settings, verbose=False, began=now, work_began=work, deadline=deadline, work_end=work_end)


def _worst_cases(problem: cp.Problem, sets: Mapping[Any, Any], options: Mapping[str, Any]) -> Sweep:
    plan, starts = certifier_of(options), starts_among(options.get("start", ()))
    threshold = None if options.get("threshold") is None else number("threshold", options["threshold"])
    instances = _instances(
        sets, lambda each, model: read_instance(problem, each, options.get("fixed"), (), model)
    )
    settings, results, worst = plan.settings, dict[Any, Result](), dict[Any, Incumbent | None]()

    def borrowed(label: Any, above: float) -> Iterator[Floats]:
        """The worst scenario of the other sets that this one holds too."""
        own = instances[label]
        others = [w for k, w in worst.items() if w and w.value > above and instances[k].model is own.model]
        others = sorted(others, key=lambda w: -w.value)[:_BORROWED]
        points = (preimage(own.region.joint, other.scenario, other.point) for other in others)
        return islice((z for z in points if z is not None), 1)

    def search_of(label: Any) -> Steps:
        instance, seeds = instances[label], list(borrowed(label, -math.inf))
        is_warm = any(z.any() for z in seeds) and instance.region.joint.is_discrete
        own = replace(plan, settings=_share_of(settings), options=replace(plan.options, is_warm=is_warm))
        search = WorstCase(own, instance, threshold)
        tasks[label].setup = 0.0
        state = search.context.search
        for _ in search.steps([*starts(search.instance), *seeds]):
            worst[label] = state.incumbent
            yield None
        if not state.is_settled():
            search.try_scenarios(borrowed(label, state.attained))
        worst[label], results[label] = state.incumbent, (found := search.result(sets[label]))
        say(settings, f"set {label}", {"lower": found.lower, "upper": found.upper}, settings.seconds())

    searches = {label: search_of(label) for label in sets}
    head_start = min(_HEAD_START, (settings.work_end - work_done()) / len(sets))
    # The scheduler closes its tasks at a limit, and the searches must outlive that to give their results.
    tasks = {k: Task("sweep", (turn for turn in searches[k]), 1.0, setup=head_start) for k in sets}
    with watched(settings):
        finish(take_turns(list(tasks.values()), settings.expired))
        finish(chain(*searches.values()))
    return Sweep({label: results[label] for label in sets}, settings.seconds(), settings.work())


def _designs(problem: cp.Problem, sets: Mapping[Any, Any], decisions: list[Any], options: Any) -> Sweep:
    """Each set gets an equal share of what is left of a limit. Those that needed more then share the rest."""
    given, results = with_defaults(options, design), dict[Any, Design]()
    settings, starts = settings_from(*(given[name] for name in LIMITS)), starts_among(given["start"])
    how = [given[name] for name in ("method", "products", "tighten", "proof", "executor")]
    instances = _instances(sets, lambda each, model: instance_for(problem, each, decisions, model))

    def designed(label: Any, starts: Callable[[Instance], Iterable[Floats]], share: Settings) -> Design:
        found = design_on(instances[label], sets[label], decisions, starts(instances[label]), share, *how)
        say(settings, f"set {label}", {"lower": found.lower, "upper": found.upper}, settings.seconds())
        return found

    with watched(settings):
        for k, label in enumerate(sets):
            results[label] = designed(label, starts, _share_of(settings, len(sets) - k))
        left = [label for label in sets if results[label].status not in _CLOSED and not settings.is_unlimited]
        for k, label in enumerate(left):
            share, first, sign = (
                _share_of(settings, len(left) - k),
                results[label],
                instances[label].model.sign,
            )
            if share.remaining() > first.seconds and share.work_end - work_done() > first.work:
                again = designed(label, starts_among(first.scenarios), share)
                results[label] = min(again, first, key=lambda d: (sign * d.cost, -sign * d.best_possible))
    return Sweep(results, settings.seconds(), settings.work())
