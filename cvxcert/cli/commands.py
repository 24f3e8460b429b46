"""The commands: each takes the parsed arguments, and returns its outcome."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from functools import partial
from typing import Any

import cvxcert as cc
from cvxcert import UsageError
from cvxcert import supplychain as sc
from cvxcert.cli import inputs
from cvxcert.cli.outcome import Exit, Outcome
from cvxcert.supplychain.files.writing import check_table_format, replacing
from cvxcert.supplychain.plots.canvas import save
from cvxcert.supplychain.wording import counted, figure

_RESULT_FIELDS = "bound attained gap status basis holds threshold method seconds scenario solution"
_REPORT_FIELDS = "verdict causes failures shortages bottlenecks notes"
_PLAN_FIELDS = "verdict status cost best_possible gap added scenarios"


def certify(options: Namespace) -> Outcome:
    inputs.check_outputs(options, options.certificate)
    model = inputs.model(options)
    wants_proof = options.certificate is not None
    method = (
        "auto" if wants_proof and options.method == "bilinear" else options.method
    )  # that one has no proof
    result = cc.certify(
        model.problem,
        inputs.uncertainty(options, model),
        method=method,
        threshold=options.threshold,
        proof=wants_proof,
        **inputs.solving(options),
    )
    report = model.report(result)
    lines = [str(report), f"\nStatus: {result.status} (method {result.method}, {result.seconds:.2f} s)."]
    status = {True: Exit.DONE, False: Exit.VIOLATED, None: Exit.UNDECIDED}[result.holds]
    if options.threshold is None and result.status != "no_bound":
        status = Exit.DONE
    saved: dict[str, Any] = {"certificate": None, "certificate_bound": None}
    if wants_proof and result.certificate is None:
        print(
            f"cvxcert: no finite bound has a proof, so {options.certificate} was not written.",
            file=sys.stderr,
        )
        status = Exit.UNDECIDED if status == Exit.DONE and result.status != "infeasible" else status
    elif wants_proof and result.certificate is not None:
        with replacing(options.certificate) as draft:
            result.certificate.save(draft)
        saved = {"certificate": str(options.certificate), "certificate_bound": result.bound}
        lines.append(f"{options.certificate} proves that no scenario exceeds {figure(result.bound)}.")
    if options.plot is not None:
        save(sc.plot_network(report), options.plot)
        lines.append(f"Drew {options.plot}.")
    fields = {"metric": options.metric} | _fields(result, _RESULT_FIELDS) | _fields(report, _REPORT_FIELDS)
    return Outcome(status, "\n".join(lines), fields | saved)


def violations(options: Namespace) -> Outcome:
    if options.minimal and not options.at_most:
        raise UsageError("--minimal needs --at-most: with exact counts, no scenario is part of another.")
    if options.minimal and options.fail is not None and options.fail_nodes is not None:
        raise UsageError("--minimal takes --fail or --fail-nodes, not both.")
    model = inputs.model(options)
    scenarios, labels = inputs.uncertainty(options, model), model.network._graph.labels
    settings = inputs.solving(options) | {"minimal": options.minimal, "limit": options.limit}
    rows: list[dict[str, Any]] = [
        {
            "value": found.value,
            "causes": found.scenario.causes,
            "failures": [labels[link] for link in found.scenario[model.failed].nonzero()[0]],
            "scenario": found.scenario,
        }
        for found in cc.violations(model.problem, scenarios, options.threshold, **settings)
    ]
    rows.sort(key=lambda row: (-row["value"], len(row["failures"]), row["failures"]))
    complete = options.limit is None or len(rows) < options.limit
    number = (
        counted(len(rows), "minimal scenario" if options.minimal else "scenario") if rows else "No scenario"
    )
    headline = f"{number} with {options.metric.replace('-', ' ')} above {figure(options.threshold)}"
    lines = [headline + ("." if complete else "; there may be more.")]
    for row in rows:
        value = figure(row["value"]) if math.isfinite(row["value"]) else "cut off"
        lines.append(f"{value:>12}  {', '.join(row['causes'] or row['failures']) or 'nothing fails'}")
    fields = {"metric": options.metric, "threshold": options.threshold, "holds": not rows, "count": len(rows)}
    status = Exit.VIOLATED if rows else Exit.DONE
    return Outcome(status, "\n".join(lines), fields | {"complete": complete, "violations": rows})


def augment(options: Namespace) -> Outcome:
    inputs.check_outputs(options, options.output)
    if options.output is not None:
        check_table_format(options.output)
    wanted = _fields(options, "max_utilization max_lost_demand cost limit method")
    network = inputs.network(options)
    plan = sc.augment(network, partial(inputs.uncertainty, options), **wanted, **inputs.solving(options))
    lines, written = [str(plan)], None
    if options.output is not None and plan.network is not None:
        plan.network.write(options.output, overwrite=options.overwrite)
        written = str(options.output)
    if options.output is not None:
        lines.append(f"Wrote {written}." if written else f"{options.output} was not written.")
    if options.plot is not None:
        save(sc.plot_plan(plan), options.plot)
        lines.append(f"Drew {options.plot}.")
    unmet = Exit.VIOLATED if plan.status == "infeasible" else Exit.UNDECIDED
    fields = _fields(plan, _PLAN_FIELDS) | _fields(plan.design, "method seconds")
    fields |= {"extra": plan.extra, "output": written}
    return Outcome(unmet if plan.network is None else Exit.DONE, "\n".join(lines), fields)


def verify(options: Namespace) -> Outcome:
    try:
        options.file.open("rb").close()
    except OSError as error:
        raise UsageError(f"{options.file}: cannot be read: {error.strerror}.") from None
    verdict = cc.verify(options.file, strict=options.strict)
    text = f"Invalid: {verdict.reason}"
    if verdict.strict:
        text = f"Valid: it proves the bound {figure(verdict.bound)}."
    elif verdict.valid:
        text = (
            f"This does not prove the LP as given. Valid with each row loosened by {verdict.residual:.2g}: "
            f"it then proves the bound {figure(verdict.bound)}."
        )
    fields = _fields(verdict, "valid bound residual strict reason")
    return Outcome(Exit.DONE if verdict.valid else Exit.VIOLATED, text, fields)


def demo(options: Namespace) -> Outcome:
    network, lines = sc.Network.example(), []
    if options.save is not None:
        files = [options.save / name for name in ("links.csv", "demand.csv")]
        if taken := next((path for path in files if path.exists()), None):
            raise UsageError(f"{taken} is already there. Choose another folder.")
        try:
            options.save.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"Cannot make the folder {options.save}: {error.strerror}.") from None
        network.write(*files)
        lines.append(f"Wrote {files[0]} and {files[1]}.")
    model = sc.lost_demand(network)
    result = cc.certify(model.problem, model.link_failures(at_most=2))
    plan = sc.augment(network, lambda grown: grown.link_failures(at_most=2))
    question = f"A made-up network of {len(network.links)} links. What if any two of them fail?"
    report = model.report(result)
    blocks = [question, str(report), "What is the cheapest fix?", str(plan), *lines]
    fields = _fields(result, _RESULT_FIELDS) | _fields(report, _REPORT_FIELDS)
    return Outcome(Exit.DONE, "\n\n".join(blocks), fields | {"plan": _fields(plan, _PLAN_FIELDS)})


def _fields(record: object, names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names.split()}
