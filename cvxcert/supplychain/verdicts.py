"""A result in one sentence, for a reader who knows the network and not the method."""

import math

import cvxcert as cc
from cvxcert.supplychain.diagnosis import Diagnosis, Metric
from cvxcert.supplychain.wording import figure, listing


def is_all_clear(metric: Metric, result: cc.Result) -> bool:
    return (
        metric == "lost_demand"
        and figure(result.attained if result.status == "exact" else result.bound) == "0"
    )


def verdict(
    metric: Metric, found: Diagnosis, result: cc.Result | cc.Violation, premise: str, unit: str
) -> str:
    """`premise` is a clause such as 'if any 2 links fail', and `unit` says what a cost is measured in."""
    if not isinstance(result, cc.Result):
        return f"In this scenario, {_outcome(metric, found, result.value, unit)}."
    outcome, most = _outcome(metric, found, result.attained, unit), figure(result.bound)
    if is_all_clear(metric, result):
        sentence = f"no demand is lost {premise}"
    elif result.holds:
        sentence = {
            "lost_demand": f"no more than {most} units of demand can be lost {premise}",
            "utilization": f"utilization stays at or below {most} {premise}",
            "cost": f"the cost stays at or below {most} ({unit}) {premise}",
        }[metric]
    elif result.status in ("exact", "infeasible"):
        sentence = f"at worst, {outcome} {premise}"
    elif metric == "lost_demand" and not found.short.any():
        rest = f"up to {most} units" if math.isfinite(result.bound) else "any amount"
        sentence = f"{premise}, {rest} of demand may be lost, though no scenario that loses any was found"
    else:
        rest = f"none exceeds {most}" if math.isfinite(result.bound) else "others may be far worse"
        sentence = f"{premise}, {outcome} in the worst scenario found; {rest}"
    if result.basis == "assumed":
        sentence += ", provided that the assumed cuts hold"
    if result.threshold is None:
        return f"{sentence[0].upper()}{sentence[1:]}."
    state = {True: "holds", False: "is violated", None: "is undecided"}[result.holds]
    return f"The threshold of {figure(result.threshold)} {state}: {sentence}."


def _outcome(metric: Metric, found: Diagnosis, value: float, unit: str) -> str:
    if math.isinf(value) and metric == "cost":
        return "demand that has no shortage cost cannot all be met"
    if math.isinf(value):
        names = found.graph.row_labels(found.cut_off)
        return f"{listing(names)} {'is' if len(names) == 1 else 'are'} cut off from every supplier"
    if metric == "utilization":
        return f"utilization is {figure(value)} ({'beyond' if value > 1 + 1e-6 else 'within'} capacity)"
    if metric == "cost":
        lost = f" and {_lost(found, float(found.short.sum()))}" if found.short.any() else ""
        return f"the cost is {figure(value)} ({unit}){lost}"
    return _lost(found, value)


def _lost(found: Diagnosis, amount: float) -> str:
    if figure(amount) == "0":
        return "no demand is lost"
    total = found.demand.sum()
    return f"{figure(amount)} of {figure(total)} units of demand ({amount / total:.1%}) are lost"
