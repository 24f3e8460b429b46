"""The commands: each takes the parsed arguments, and returns its output."""

from __future__ import annotations

import math
from argparse import Namespace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial
from typing import Any

import cvxcert as cc
from cvxcert import UsageError
from cvxcert import supplychain as sc
from cvxcert.cli.inputs import check_outputs, model_of, network_of, solving_options, uncertainty_of
from cvxcert.cli.output import CommandOutput, Exit, tell
from cvxcert.supplychain.files.writing import check_table_format, is_workbook, replacing
from cvxcert.supplychain.formulation.uncertainty import failures_in, premise_of
from cvxcert.supplychain.networks.network import graph_of
from cvxcert.supplychain.plots.canvas import save
from cvxcert.supplychain.wording import counted, figure

_RESULT_FIELDS = "bound attained gap status basis holds threshold method seconds scenario solution"
_REPORT_FIELDS = "verdict causes period failures shortages unavoidable bottlenecks notes"
_PLAN_FIELDS = "verdict status cost best_possible gap added scenarios notes"


def certify(options: Namespace) -> CommandOutput:
    check_outputs(options, options.certificate)
    model = model_of(options)
    wants_proof = options.certificate is not None
    has_no_proof = options.method == "bilinear"
    method = "auto" if wants_proof and has_no_proof else options.method
    asked: dict[str, Any] = {"method": method, "threshold": options.threshold, "proof": wants_proof}
    result = cc.certify(model.problem, uncertainty_of(options, model), **asked, **solving_options(options))
    report = model.report(result)
    lines = [str(report)]
    if result.holds is None and result.status in ("bounded", "no_bound"):
        remedy = _allow_more(options) if options.method == "auto" else "Try it without --method."
        lines.append(f"The search ended before the worst case was settled. {remedy}")
    status = {True: Exit.DONE, False: Exit.VIOLATED, None: Exit.UNDECIDED}[result.holds]
    if options.threshold is None and result.status != "no_bound":
        status = Exit.DONE
    saved: dict[str, Any] = {"certificate": None, "certificate_bound": None}
    if wants_proof and result.certificate is None:
        tell(f"cvxcert: no finite bound has a proof, so {options.certificate} was not written.")
        status = Exit.UNDECIDED if status == Exit.DONE and result.status != "infeasible" else status
    elif wants_proof and result.certificate is not None:
        with replacing(options.certificate) as draft:
            result.certificate.save(draft)
        saved = {"certificate": str(options.certificate), "certificate_bound": result.bound}
        if result.basis == "proof":
            lines.append(f"{options.certificate} proves that no scenario exceeds {figure(result.bound)}.")
        else:
            lines.append(f"{options.certificate} is no exact proof, and needs cvxcert verify --no-strict.")
    lines += _write_files(report, options)
    shown = _RESULT_FIELDS if options.json else ""  # the basis may take a proof to settle
    fields = {"metric": options.metric} | _fields(result, shown) | _fields(report, _REPORT_FIELDS)
    return CommandOutput(status, "\n".join(lines), fields | saved)


def violations(options: Namespace) -> CommandOutput:
    if options.minimal and not options.at_most:
        raise UsageError("--minimal needs --at-most: with exact counts, no scenario is part of another.")
    if options.minimal and options.fail is not None and options.fail_nodes is not None:
        raise UsageError("--minimal takes --fail or --fail-nodes, not both.")
    model = model_of(options)
    scenarios = uncertainty_of(options, model)
    settings = solving_options(options) | {"minimal": options.minimal, "limit": options.limit}
    rows: list[dict[str, Any]] = [
        {
            "value": found.value,
            "causes": found.scenario.causes,
            "failures": _failed_links(model, found),
            "scenario": found.scenario,
        }
        for found in cc.violations(model.problem, scenarios, options.threshold, **settings)
    ]
    rows.sort(key=lambda row: (-float(figure(row["value"], 9)), len(row["failures"]), row["failures"]))
    complete = options.limit is None or len(rows) < options.limit
    noun = "minimal scenario" if options.minimal else "scenario"
    number = counted(len(rows), noun) if rows else "No scenario"
    headline = f"{number} with {options.metric.replace('-', ' ')} above {figure(options.threshold)}"
    headline += f" {premise_of(scenarios, model.failed)}"
    lines = [headline + ("." if complete else "; there may be more.")]
    for row in rows:
        value = _value(row["value"], options)
        lines.append(f"{value:>12}  {', '.join(row['causes'] or row['failures']) or 'nothing fails'}")
    lines += ["", *model.notes]
    fields = {"metric": options.metric, "threshold": options.threshold, "holds": not rows, "count": len(rows)}
    status = Exit.VIOLATED if rows else Exit.DONE
    fields |= {"complete": complete, "violations": rows, "notes": model.notes}
    return CommandOutput(status, "\n".join(lines), fields)


def probability(options: Namespace) -> CommandOutput:
    model = model_of(options)
    odds = model.link_odds(options.failure_probability)
    settings = _fields(options, "tolerance time_limit work_limit verbose")
    risk = cc.probability(model.problem, odds, options.threshold, **settings)
    rows: list[dict[str, Any]] = [
        {"probability": found.probability, "value": found.value, "failures": _failed_links(model, found)}
        for found in risk.likeliest
    ]
    # Rounded outwards, so that the interval that is printed still holds.
    ends = ((risk.lower, ROUND_FLOOR), (risk.upper, ROUND_CEILING))
    lower, upper = (f"{float(Context(4, way).create_decimal(f'{end:.12g}')):.4g}" for end, way in ends)
    chance = f"is {upper}" if lower == upper else f"lies between {lower} and {upper}"
    metric = options.metric.replace("-", " ")
    event = f"{metric} above {figure(options.threshold)}"
    lines = [f"If links fail independently, the probability of {event} {chance}."]
    if risk.status != "exact":
        lines.append(f"The search ended before the interval was as narrow as asked. {_allow_more(options)}")
    if rows:
        lines += ["", "The likeliest ways:", f"{'probability':>12}  {metric:>12}  what fails"]
    for row in rows:
        failing = ", ".join(row["failures"]) or "nothing"
        lines.append(f"{row['probability']:>12.4g}  {_value(row['value'], options):>12}  {failing}")
    fields = {"metric": options.metric} | _fields(risk, "lower upper status threshold seconds")
    fields |= {"likeliest": rows, "notes": odds.notes}
    return CommandOutput(Exit.DONE, "\n".join([*lines, "", *odds.notes]), fields)


def augment(options: Namespace) -> CommandOutput:
    outputs = [path for path in (options.output, options.output_demand) if path is not None]
    if options.output is None and outputs:
        raise UsageError("--output-demand needs --output.")
    if options.node_cost is not None and len(outputs) == 1 and not is_workbook(options.output):
        raise UsageError(
            "The nodes' new limits need a file too: add --output-demand, or make --output an .xlsx."
        )
    check_outputs(options, *outputs)
    for path in outputs:
        check_table_format(path)
    wanted = _fields(
        options, "max_utilization max_lost_demand max_total_cost shortage_cost cost limit node_cost method"
    )
    network = network_of(options)
    plan = sc.augment(network, partial(uncertainty_of, options), **wanted, **solving_options(options))
    lines, written = [str(plan)], None
    if options.output is not None and plan.network is not None:
        plan.network.write(*outputs, overwrite=options.overwrite)
        written = str(options.output)
        lines.append(f"Wrote {' and '.join(map(str, outputs))}.")
    elif options.output is not None:
        lines.append(f"{options.output} was not written.")
    lines += _write_files(plan, options)
    unmet = Exit.VIOLATED if plan.status == "infeasible" else Exit.UNDECIDED
    fields = _fields(plan, _PLAN_FIELDS) | _fields(plan.design, "method seconds")
    fields |= {"extra": plan.extra, "output": written}
    return CommandOutput(unmet if plan.network is None else Exit.DONE, "\n".join(lines), fields)


def verify(options: Namespace) -> CommandOutput:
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
    return CommandOutput(Exit.DONE if verdict.valid else Exit.VIOLATED, text, fields)


def demo(options: Namespace) -> CommandOutput:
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
    return CommandOutput(Exit.DONE, "\n\n".join(blocks), fields | {"plan": _fields(plan, _PLAN_FIELDS)})


def _failed_links(model: sc.Model, found: cc.Violation) -> list[str]:
    labels, (down, _) = (
        model.network.labels,
        failures_in(graph_of(model.network), found.scenario, model.failed),
    )
    return [labels[link] for link in down.nonzero()[0]]


def _value(value: float, options: Namespace) -> str:
    if math.isfinite(value):
        return figure(value)
    return "not met" if options.metric == "cost" else "cut off"


def _allow_more(options: Namespace) -> str:
    return "Allow more time with --time-limit." if options.work_limit is None else "Raise --work-limit."


def _write_files(subject: sc.Report | sc.Plan, options: Namespace) -> list[str]:
    lines = []
    if options.plot is not None:
        drawn = sc.plot_plan(subject) if isinstance(subject, sc.Plan) else sc.plot_network(subject)
        save(drawn, options.plot)
        lines.append(f"Drew {options.plot}.")
    if options.report is not None:
        subject.write(options.report)
        lines.append(f"Wrote {options.report}.")
    return lines


def _fields(record: object, names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names.split()}
