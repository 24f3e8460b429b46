"""The worst violations, the probability of one, the expected loss and the ranking, in the network's names.

The `options` of each are those of the question in `cvxcert` that it asks.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert.supplychain.formulation.uncertainty import LinkOdds, failures_in, premise_of
from cvxcert.supplychain.model import Model
from cvxcert.supplychain.networks.network import graph_of
from cvxcert.supplychain.reports.layout import Exhibit, Page
from cvxcert.supplychain.reports.report import failing, in_full, with_ids
from cvxcert.supplychain.wording import counted, figure, listing

Options = dict[str, Any]
_LIKELIEST = 10  # ways to a violation that are listed
_MOST_AT_ONCE = 4  # failures in those that are looked for


class Finding(NamedTuple):
    page: Page
    is_open: bool  # a limit came before it was settled
    fields: dict[str, Any]  # for programs


def shared(options: Options, count: int) -> Iterator[Options]:
    """The options for each of `count` searches that share one limit.

    Work is split evenly. With n searches to go, the next may take 2 / (n + 1) of the time that is left.
    """
    seconds, work, started = options["time_limit"], options["work_limit"], time.monotonic()
    for n in range(count, 0, -1):
        own = None if seconds is None else max(0.0, started + seconds - time.monotonic()) * 2 / (n + 1)
        yield options | {"time_limit": own, "work_limit": None if work is None else work / count}


def violations(
    model: Model, scenarios: Any, threshold: float, minimal: bool, limit: int | None, options: Options
) -> Finding:
    """All violations, or the `limit` worst. If time ends before those are known, the worst that were found."""
    found, is_open, most = list[cc.Violation](), False, None if limit is None or minimal else limit + 1
    turns = shared(options, 1 if most is None else 2)
    asked: Options = {"minimal": minimal, "limit": most}
    try:
        found += cc.violations(model.problem, scenarios, threshold, **asked, **next(turns))
        if len(found) == most:  # then the worst ones are all violations
            found = cc.worst(model.problem, scenarios, len(found), **next(turns))
    except cc.TimeLimitError:
        if limit is None or len(found) < limit:
            raise
        is_open = True
    rows = [_row(model, each, scenarios) for each in found]
    rows.sort(key=lambda row: (-float(figure(row["value"], 9)), len(row["failures"]), row["failures"]))
    complete, rows = not is_open and len(rows[:limit]) == len(rows), rows[:limit]
    number = counted(len(rows), "minimal scenario" if minimal else "scenario") if rows else "No scenario"
    event = f"{_metric(model)} above {figure(threshold)} {premise_of(scenarios, model.failed)}"
    rest = "; others may be worse" if is_open else "" if complete else "; there are more, but none is worse"
    page = Page(f"{number} with {event}{rest}.", [_ways(model, rows, "The worst first")], model.notes)
    fields = {"threshold": threshold, "holds": not rows, "count": len(rows), "complete": complete}
    return Finding(page, is_open, fields | {"violations": rows})


def probability(model: Model, odds: LinkOdds, threshold: float, options: Options) -> Finding:
    risk = cc.probability(model.problem, odds, threshold, **options)
    rows = _likeliest(model, odds, risk)
    subject = f"probability of {_metric(model)} above {figure(threshold)}"
    page, is_open, fields = _interval(model, subject, risk)
    ways = _ways(model, rows, "The likeliest ways found" if is_open else "The likeliest ways")
    page = page._replace(exhibits=[ways], notes=odds.notes)
    return Finding(page, is_open, fields | {"threshold": threshold, "likeliest": rows})


def expectation(model: Model, odds: LinkOdds, options: Options) -> Finding:
    return _interval(model, f"expected {_metric(model)}", cc.expectation(model.problem, odds, **options))


def ranking(model: Model, failures: Any, options: Options) -> tuple[Finding, Callable[[], Any]]:
    """The finding, and what draws it."""
    graph = graph_of(model.network)
    ranked = cc.rank(model.problem, failures, {model.failed: graph.labels}, **options)
    table = ranked.frame.rename_axis("name").reset_index()
    table = table if set(table["name"]) <= set(graph.names) else with_ids(graph, table, "name")
    most, is_open = table["alone"].max(), ranked.status != "exact"
    worst = in_full(graph, table["name"][table["alone"] == most])
    outcome, premise = _outcome(model, most), premise_of(failures, model.failed)
    if table["alone"].isna().any():
        headline = "The limit came before each had been tried alone."
    elif len(worst) == len(table) > 1:
        headline = f"Whichever fails alone, {outcome}."
    else:
        names = ("any one of " if worst[1:] else "") + listing(worst, 3)
        headline = f"Of single failures, the worst is that of {names}: {outcome}."
    if (together := table["worst_with"].max()) > most:
        headline += f" In the worst case{' found' if is_open else ''} {premise}, {_outcome(model, together)}."
    lead = "A row that is not exact has only the worst values found, and may be worse." if is_open else ""
    title = f"By {_metric(model)}: alone, and at worst {premise}"
    hidden = [] if is_open else ["exact"]
    page = Page(headline, [Exhibit("ranking", _worded(model, table), title, hidden)], model.notes, lead)

    def draw() -> Any:
        ax = ranked.plot()
        ax.set_xlabel(ax.get_xlabel().replace("optimum", _metric(model)))
        return ax

    return Finding(page, is_open, {"ranking": table}), draw


def _likeliest(model: Model, odds: LinkOdds, risk: cc.Risk) -> list[dict[str, Any]]:
    """The likeliest violations found of which no part is one too. A short search replaces those left out."""
    chances, found = np.asarray(odds.probabilities), list[cc.Violation](risk.likeliest)

    def chance(violation: cc.Violation) -> float:
        return float(np.where(violation.scenario[odds.p], chances, 1 - chances).prod())

    def minimal() -> list[cc.Violation]:
        possible = sorted(filter(chance, found), key=chance, reverse=True)
        down = {frozenset(np.flatnonzero(each.scenario[odds.p])): each for each in possible}
        return [down[key] for key in down if not any(other < key for other in down)][:_LIKELIEST]

    with suppress(cc.TimeLimitError, cc.SolverError):
        for count in range(1, _MOST_AT_ONCE + 1):
            if len(risk.likeliest) == _LIKELIEST > len(minimal()):
                few = cc.Binary(odds.p, at_most=count, among=chances > 0)
                found += cc.violations(model.problem, few, risk.threshold, minimal=True, work_limit=0.5)
    return [{"probability": chance(each)} | _row(model, each, None) for each in minimal()]


def _row(model: Model, found: cc.Violation, scenarios: Any) -> dict[str, Any]:
    graph = graph_of(model.network)
    down, causes = failures_in(graph, found.scenario, model.failed, scenarios)
    failures = [graph.labels[link] for link in np.flatnonzero(down)]
    return {"value": found.value, "causes": causes, "failures": failures, "scenario": found.scenario}


def _ways(model: Model, rows: list[dict[str, Any]], title: str) -> Exhibit:
    table = pd.DataFrame(rows).filter(["probability", "value"]).rename(columns={"value": _metric(model)})
    names = (failing(graph_of(model.network), row["causes"], row["failures"]) for row in rows)
    table["what fails"] = [", ".join(each) or "nothing" for each in names]
    return Exhibit("ways", _worded(model, table), title)


def _metric(model: Model) -> str:
    return model.metric.replace("_", " ")


def _outcome(model: Model, value: float) -> str:
    return f"{_metric(model)} is {figure(value)}" if value < math.inf else "some demand cannot be met"


def _worded(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    word = "not met" if model.metric == "cost" else "cut off"
    return table.map(lambda cell: word if cell == math.inf else cell)


def _interval(model: Model, subject: str, found: cc.Risk | cc.Expectation) -> Finding:
    """A probability or an expectation. Its ends are rounded outwards, so that what is printed still holds."""
    ends = ((max(0.0, found.lower), ROUND_FLOOR), (found.upper, ROUND_CEILING))
    lower, upper = (figure(float(Context(4, way).create_decimal(f"{end:.12g}")), 4) for end, way in ends)
    value = f"is {upper}" if lower == upper else f"lies between {lower} and {upper}"
    value = f"is at least {lower}" if found.upper == math.inf else value
    has_sites = graph_of(model.network).at_risk.any()
    premise = "and sites fail independently" if has_sites else "fail independently, and no site does"
    page = Page(f"If links {premise}, the {subject} {value}.")
    # Otherwise samples tell no more than the bounds.
    if 0 < found.standard_error < (found.upper - found.lower) / 2:
        estimate = f"{figure(found.estimate, 3)}, with a standard error of {figure(found.standard_error, 2)}"
        page = page._replace(lead=f"An estimate by sampling, which is no guarantee, is {estimate}.")
    names = ("lower", "upper", "estimate", "standard_error", "status", "seconds")
    return Finding(page, found.status != "exact", {name: getattr(found, name) for name in names})
