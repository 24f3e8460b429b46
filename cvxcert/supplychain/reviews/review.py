"""A whole risk review of the lost demand: the worst cases, the rankings, the fixes and the odds, under one limit."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

import cvxcert as cc
from cvxcert.supplychain.model import Model, lost_demand
from cvxcert.supplychain.networks import prices
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.plans.augmentation import augment
from cvxcert.supplychain.plots.canvas import rendered
from cvxcert.supplychain.plots.network import plot_network
from cvxcert.supplychain.reports.layout import Exhibit, Page
from cvxcert.supplychain.reports.report import Report
from cvxcert.supplychain.reviews import findings
from cvxcert.supplychain.reviews.findings import Finding, Options

_COARSE = {"tolerance": 0.01}  # of the probability and the expected loss
_GROWTH_COST = re.compile("(?=.*(expan|upgrad|augment))(?=.*cost)", re.IGNORECASE)
_NORMAL = "Normal state"
_HEADERS = {"id": "ID", "node": "Customer", "source": "From", "target": "To", "extra": "Added"}
_HEADERS |= {"alone": "Lost if it fails alone", "worst_with": "Worst case with it"}
_HEADERS |= {"worst_without": "Worst case if it cannot fail"}
_CAN_DRAW = bool(find_spec("matplotlib") and find_spec("pygraphviz"))


def review(
    network: Network,
    options: Options,
    fail: int | None,
    fail_nodes: int | None,
    failure_probability: float | None,
    **fix: Any,
) -> Finding:
    """`fix` has the `max_lost_demand`, `cost` and `node_cost` of `augment`. All is checked before the first search.

    A count that is None is 1, if any of that kind can fail.
    """
    model, graph = lost_demand(network), graph_of(network)
    links = int(graph.can_fail.any()) if fail is None else fail
    sites = min(1, graph.fallible_nodes.size) if fail_nodes is None else fail_nodes
    builders = {"links": partial(Model.link_failures, at_most=links)} if links else {}
    builders |= {"sites": partial(Model.node_failures, at_most=sites)} if sites else {}
    sets = {kind: build(model) for kind, build in builders.items()}
    if fix["cost"] is None and (header := _growth_cost(network.links)):
        fix["cost"] = header
        fix["node_cost"] = _growth_cost(network.nodes) if fix["node_cost"] is None else fix["node_cost"]
    fix["cost"] = 1.0 if fix["cost"] is None else fix["cost"]
    has_odds = failure_probability is not None or prices.has_probabilities(network)
    chances = prices.read_probabilities(network, failure_probability) if has_odds else None
    notes = _notes(network, fix, chances)

    turns = findings.shared(options, 4 * len(sets) + 2 * has_odds)
    results = {_NORMAL: cc.certify(model.problem, model.link_failures(at_most=0))}
    results |= {f"Worst {kind}": cc.certify(model.problem, sets[kind], **next(turns)) for kind in sets}
    reports = {title: model.report(result) for title, result in results.items()}
    found = {title: _case(reports[title], result, title == _NORMAL) for title, result in results.items()}

    questions: dict[str, Callable[[Options], Finding]] = {}
    questions |= {f"Rank of {kind}": partial(_ranking, model, sets[kind]) for kind in sets}
    questions |= {f"Fix for {kind}": partial(_fix, network, builders[kind], fix, turns) for kind in sets}
    if has_odds:
        odds = model.link_odds(failure_probability)
        level = max(fix["max_lost_demand"], results[_NORMAL].attained)
        questions["Probability"] = lambda turn: findings.probability(model, odds, level, turn | _COARSE)
        questions["Expected loss"] = lambda turn: findings.expectation(model, odds, turn | _COARSE)
    for title, question in questions.items():
        try:
            found[title] = question(next(turns))
        except (cc.SizeError, cc.SolverError, cc.TimeLimitError) as error:
            found[title] = Finding(Page(f"Not answered. {error}"), True, {})

    rows = [
        {"question": title, "verdict": page.headline, "open": is_open} | fields
        for title, (page, is_open, fields) in found.items()
    ]
    page = _assembled(model, found, reports, notes)
    return Finding(page, any(row["open"] for row in rows), {"findings": rows, "notes": notes})


def _growth_cost(table: pd.DataFrame) -> str | None:
    headers = list(filter(_GROWTH_COST.match, table.columns))
    return headers[0] if len(headers) == 1 else None


def _notes(network: Network, fix: dict[str, Any], chances: prices.Chances | None) -> list[str]:
    """What was assumed, and the columns that no part of the review uses."""
    of_links = prices.per_link(network, fix["cost"], "cost", 1.0)[1]
    of_nodes = prices.per_node_limit(network, fix["node_cost"])[1]
    if chances is None:
        notes = [*network._notes(of_links, of_nodes), "An expected loss needs probabilities of failing."]
    else:
        notes = [*network._notes(of_links + chances.link_columns, of_nodes + chances.node_columns)]
    return notes if _CAN_DRAW else [*notes, "Pictures need the extra 'plot' of cvxcert."]


def _picture(draw: Callable[[], Any]) -> bytes:
    return rendered(draw()) if _CAN_DRAW else b""


def _case(report: Report, result: cc.Result, is_normal: bool) -> Finding:
    page = report._page()
    if report._shows_scenario:
        lead = f"What fails: {', '.join(report._failing)}." if report._failing else ""
        page = page._replace(lead=lead, picture=_picture(partial(plot_network, report)))
    elif is_normal and (load := report._diagnosis.limits["load"].max()) > 0:
        lead = f"With the flows spread as evenly as can be, the highest load is {load:.0%}."
        page = page._replace(lead=lead, exhibits=[Exhibit("flows", report.flows)])
    fields = {"attained": result.attained, "bound": result.bound, "fails": report._failing}
    return Finding(page, result.status != "exact", fields)


def _ranking(model: Model, failures: Any, options: Options) -> Finding:
    found, draw = findings.ranking(model, failures, options)
    differ = found.fields["ranking"]["worst_with"].nunique() > 1
    return found._replace(page=found.page._replace(picture=_picture(draw))) if differ else found


def _fix(
    network: Network, build: Any, fix: dict[str, Any], turns: Iterator[Options], options: Options
) -> Finding:
    """The cheapest plan, and a search of its own on the network that the plan gives."""
    plan = augment(network, build, **fix, **options)
    page, holds, options = plan._page(), None, next(turns)
    if plan.network is not None and len(plan.added):
        grown = lost_demand(plan.network)
        check = cc.certify(grown.problem, build(grown), threshold=fix["max_lost_demand"], **options)
        page = page._replace(lead=f"Checked on the new network. {grown.report(check).verdict}")
        holds = check.holds
    is_open = plan.status not in ("optimal", "infeasible") or (len(plan.added) > 0 and not holds)
    fields = {"status": plan.status, "cost": plan.cost, "added": plan.added, "holds": holds}
    return Finding(page, is_open, fields)


def _assembled(model: Model, found: dict[str, Finding], reports: dict[str, Report], notes: list[str]) -> Page:
    """The worst case with its picture, a summary and the totals; then each finding; then the inputs."""
    network, is_open = model.network, [title for title, each in found.items() if each.is_open]
    parts = {title: _part(title, each, model.notes) for title, each in found.items()}
    cases = sorted(list(reports)[1:] or reports, key=lambda title: -found[title].fields["attained"])
    worst, parts[cases[0]] = parts[cases[0]], parts[cases[0]]._replace(picture=b"")
    summary = pd.DataFrame({"Question": list(found)})
    summary["Finding"] = [f"{page.headline} {page.lead}".strip() for page in parts.values()]
    summary["Status"] = ["OPEN" if title in is_open else "settled" for title in found]
    origins, unit = network._origins(), network._node_table.header[network._node_table.roles["demand"]]
    sources = f"Read from {'; '.join(dict.fromkeys(map(str, origins)))}."
    size = f"{repr(network)[1:-1]}. Amounts are in the units of {unit!r}."
    return Page(
        " ".join(reports[title].verdict for title in cases),
        [Exhibit("Summary", summary, "Summary"), *_totals(reports, is_open)],
        lead=worst.lead + (f" Still open: {', '.join(is_open)}." if is_open else ""),
        title=f"Risk review of {' and '.join(dict.fromkeys(Path(origin.name).name for origin in origins))}",
        picture=worst.picture,
        parts=[*parts.values(), Page(sources, [], notes, size, "Inputs")],
    )


def _part(title: str, found: Finding, common: tuple[str, ...]) -> Page:
    """Under this title, with headers for people, and without the notes that the review has at its end."""
    exhibits = []
    for sheet, table, caption, hidden in found.page.exhibits:
        if len(table) and (caption or sheet in ("flows", "shipments")):
            names = {name: _HEADERS.get(name, name.replace("_", " ").capitalize()) for name in table}
            table = table[sorted(table, key=lambda name: name != "id")].rename(columns=names)
            sheet = f"{title}, {sheet}".removesuffix(", ranking")
            exhibits.append(Exhibit(sheet, table, caption, [names[name] for name in hidden]))
    notes = [note for note in found.page.notes if note not in common and not note.startswith("Columns of")]
    return found.page._replace(title=title + " (open)" * found.is_open, exhibits=exhibits, notes=notes)


def _totals(reports: dict[str, Report], is_open: list[str]) -> Iterator[Exhibit]:
    """The demand, and what each case loses of it, side by side."""
    graph = reports[_NORMAL]._diagnosis.graph
    table = pd.DataFrame({"Demand": graph.demand})
    for title, report in reports.items():
        table[f"Lost: {title.lower()}{' (open)' if title in is_open else ''}"] = report._diagnosis.short
    products = graph.row_keys.get("product", ["All"] * len(table))
    for name, keys in (("Product", products), ("Customer", graph.row_keys["node"])):
        totals = table.groupby(pd.Series(keys, name=name), sort=False).sum().query("Demand > 0")
        totals = totals.iloc[(-totals.iloc[:, 1:].max(axis=1)).argsort(kind="stable")]
        yield Exhibit(f"By {name.lower()}", totals.reset_index(), f"By {name.lower()}")
