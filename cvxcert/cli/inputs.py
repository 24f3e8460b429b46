"""From the arguments to a network, a model, a set, and output paths that are safe to write."""

from __future__ import annotations

from argparse import Namespace
from itertools import combinations
from pathlib import Path
from typing import Any

import cvxpy as cp

import cvxcert as cc
from cvxcert import UsageError
from cvxcert import supplychain as sc
from cvxcert.cli.output import tell
from cvxcert.supplychain.files.sheets import file_of
from cvxcert.supplychain.files.writing import check_report, check_target, same_file
from cvxcert.supplychain.plots.canvas import check_picture_format


def network_of(options: Namespace) -> sc.Network:
    past = getattr(options, "history", None) and file_of(options.history)[1]
    read = sc.Network.read(
        options.links,
        options.demand,
        columns=dict(options.column),
        decimal=options.decimal,
        repeats="sum" if options.sum_repeats else "refuse",
        sites=options.sites,
        ignore=[*options.ignore, *([f"sheet:{past}"] if past else [])],
        encoding=options.encoding,
    )
    if not options.quiet:
        tell(repr(read).strip("<>"))
    return read


def model_of(options: Namespace) -> sc.Model:
    if options.metric == "cost":
        return sc.total_cost(network_of(options), options.shortage_cost)
    if options.shortage_cost is not None:
        raise UsageError("--shortage-cost needs --metric cost.")
    return (sc.utilization if options.metric == "utilization" else sc.lost_demand)(network_of(options))


def uncertainty_of(options: Namespace, model: sc.Model) -> cc.UncertaintySet:
    if options.among and options.fail_nodes is None:
        raise UsageError("--among needs --fail-nodes.")
    if options.history is None:
        if options.expand or options.history_column:
            raise UsageError("--expand and --history-column need --history.")
        if options.fail is None and options.fail_nodes is None:
            tell("No --fail, --fail-nodes or --history: nothing is uncertain.")
        return _failures(options, model)
    columns = dict(options.history_column)
    hull = model.demand_hull(options.history, options.expand, columns=columns, decimal=options.decimal)
    return hull if options.fail is None and options.fail_nodes is None else _failures(options, model) * hull


def _failures(options: Namespace, model: sc.Model) -> cc.UncertaintySet:
    def count(value: object) -> dict[str, Any]:
        return {"at_most" if options.at_most else "exactly": value}

    if options.fail_nodes is None:
        return model.link_failures(**count(options.fail or 0))
    if options.fail is None:
        return model.node_failures(among=options.among, **count(options.fail_nodes))
    return model.link_and_node_failures(among=options.among, **count((options.fail, options.fail_nodes)))


def solving_options(options: Namespace, seconds: float | None = None) -> dict[str, Any]:
    """Those that the command has. Unless a limit is given, it is these `seconds`."""
    keys = ("solver", "time_limit", "work_limit", "verbose")
    given = {key: vars(options)[key] for key in keys if key in options}
    if (solver := given.get("solver")) is not None and solver not in (installed := cp.installed_solvers()):
        raise UsageError(f"The solver {solver} is not installed. These are: {', '.join(installed)}.")
    has_limit = options.time_limit is not None or options.work_limit is not None
    return given if has_limit else given | {"time_limit": seconds}


def check_outputs(options: Namespace, *others: Path | None) -> None:
    """Refuse before the work, not after it, what could not be written."""
    names = (options.links, options.demand, options.sites, options.history)
    sources = [file_of(name)[0] for name in names if name]
    outputs = [path for path in (options.plot, options.report, *others) if path is not None]
    if options.report is not None:
        check_report(options.report, sources)
    for path in outputs:
        check_target(path, [] if options.overwrite else sources)
    for one, another in combinations(outputs, 2):
        if same_file(one, another):
            raise UsageError(f"{one} is named for two outputs.")
    if options.plot is not None:
        check_picture_format(options.plot)
