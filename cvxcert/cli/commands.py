"""The commands: each takes the parsed arguments, and returns its output."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cvxcert as cc
from cvxcert import UsageError
from cvxcert import supplychain as sc
from cvxcert.cli.inputs import check_outputs, model_of, network_of, solving_options, uncertainty_of
from cvxcert.cli.output import CommandOutput, Exit, tell
from cvxcert.supplychain.files.writing import check_table_format, is_workbook, replacing
from cvxcert.supplychain.plots.canvas import save
from cvxcert.supplychain.reviews import findings
from cvxcert.supplychain.reviews.findings import Finding
from cvxcert.supplychain.reviews.review import review as review_of
from cvxcert.supplychain.wording import figure

_RESULT_FIELDS = "bound attained gap status basis holds threshold method seconds scenario solution"
_REPORT_FIELDS = "verdict causes period failures shortages unavoidable bottlenecks notes"
_PLAN_FIELDS = "verdict status cost best_possible gap added scenarios notes"


def certify(options: Namespace) -> CommandOutput:
    check_outputs(options, options.certificate)
    model = model_of(options)
    wants_proof = options.certificate is not None
    method = "auto" if wants_proof and options.method == "bilinear" else options.method  # which has no proof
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
    lines += _write_files(options, partial(sc.plot_network, report), report.write)
    shown = _RESULT_FIELDS if options.json else ""  # the basis may take a proof to settle
    fields = {"metric": options.metric} | _fields(result, shown) | _fields(report, _REPORT_FIELDS)
    return CommandOutput(status, "\n".join(lines), fields | saved)


def violations(options: Namespace) -> CommandOutput:
    if options.minimal and not options.at_most:
        raise UsageError("--minimal needs --at-most: with exact counts, no scenario is part of another.")
    if options.minimal and options.fail is not None and options.fail_nodes is not None:
        raise UsageError("--minimal takes --fail or --fail-nodes, not both.")
    model = model_of(options)
    asked = (options.threshold, options.minimal, options.limit, solving_options(options))
    found = findings.violations(model, uncertainty_of(options, model), *asked)
    return _answer(found, options, status=Exit.DONE if found.fields["holds"] else Exit.VIOLATED)


def probability(options: Namespace) -> CommandOutput:
    model = model_of(options)
    odds, asked = model.link_odds(options.failure_probability), solving_options(options)
    asked["tolerance"] = options.tolerance
    return _answer(findings.probability(model, odds, options.threshold, asked), options)


def rank(options: Namespace) -> CommandOutput:
    check_outputs(options)
    if options.among and not options.nodes:
        raise UsageError("--among needs --nodes.")
    model = model_of(options)
    of_kind = partial(model.node_failures, among=options.among) if options.nodes else model.link_failures
    found, draw = findings.ranking(model, of_kind(at_most=options.fail), solving_options(options))
    return _answer(found, options, *_write_files(options, draw, found.page.write))


def review(options: Namespace) -> CommandOutput:
    check_outputs(options)
    asked = _fields(options, "fail fail_nodes max_lost_demand failure_probability cost node_cost")
    found = review_of(network_of(options), solving_options(options, 90), **asked)
    found.page.write(options.report)
    lines = [f"{part.title}: {part.headline} {part.lead}".rstrip() for part in found.page.parts[:-1]]
    lines += [*[_allow_more(options)] * found.is_open, f"Wrote {options.report}."]
    return CommandOutput(Exit.DONE, "\n".join(lines), found.fields)


def augment(options: Namespace) -> CommandOutput:
    outputs = [path for path in (options.output, options.output_demand) if path is not None]
    if options.output is None and outputs:
        raise UsageError("--output-demand needs --output.")
    if options.node_cost is not None and len(outputs) == 1 and not is_workbook(options.output):
        raise UsageError("The nodes' new limits need a file: add --output-demand, or make --output an .xlsx.")
    check_outputs(options, *outputs)
    for path in outputs:
        check_table_format(path)
    wanted = _fields(options, "max_utilization max_lost_demand max_total_cost shortage_cost")
    wanted |= _fields(options, "limit node_cost method") | {"reopen": not options.keep_closed}
    wanted["cost"] = 1.0 if options.cost is None else options.cost
    network = network_of(options)
    plan = sc.augment(network, partial(uncertainty_of, options), **wanted, **solving_options(options))
    lines, written = [str(plan)], None
    if options.output is not None and plan.network is not None:
        plan.network.write(*outputs, overwrite=options.overwrite)
        written = str(options.output)
        lines.append(f"Wrote {' and '.join(map(str, outputs))}.")
    elif options.output is not None:
        lines.append(f"{options.output} was not written.")
    lines += _write_files(options, partial(sc.plot_plan, plan), plan.write)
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


def _answer(found: Finding, options: Namespace, *more: str, status: Exit = Exit.DONE) -> CommandOutput:
    remedy = [f"The search ended before this was settled. {_allow_more(options)}"] * found.is_open
    fields = {"metric": options.metric} | found.fields | {"notes": found.page.notes}
    text = found.page.text() if options.command == "rank" else found.page.text(most=None)
    return CommandOutput(status, "\n".join([text, *remedy, *more]), fields)


def _allow_more(options: Namespace) -> str:
    return "Allow more time with --time-limit." if options.work_limit is None else "Raise --work-limit."


def _write_files(options: Namespace, draw: Callable[[], Any], write: Callable[[Path], None]) -> list[str]:
    lines = []
    if options.plot is not None:
        save(draw(), options.plot)
        lines.append(f"Drew {options.plot}.")
    if options.report is not None:
        write(options.report)
        lines.append(f"Wrote {options.report}.")
    return lines


def _fields(record: object, names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names.split()}
