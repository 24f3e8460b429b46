"""Why a search ended with an open gap, and what to try."""

import math

from cvxcert.search.context import SearchContext

_IN_REACH = 1e8  # scenarios, where repair comes to serve them


def advice_on(context: SearchContext, method: str) -> str:
    search, settings = context.search, context.settings
    if search.is_settled() and search.threshold is not None:
        return "The search stopped once the threshold was decided. Leave out threshold= for the worst case itself."
    if search.incumbent is None:
        return "Not even one scenario was solved in the time. Allow more."
    if settings.interrupted.is_set():
        return "The search was interrupted. Pass start=[result.scenario] to go on from its worst scenario."
    if method == "rlt":
        return _on_rlt(context)
    if not settings.expired():
        if search.needs_proof:
            return "No method with a certificate closes this gap. Leave out proof=True for a numerical bound."
        if not search.is_lp:
            return (
                "No LP above the inner problem closes this gap. Integers may have to change where a scenario turns "
                "infeasible, or a cone may have no interior. Allow a shortage at a price, or list the scenarios."
            )
        return (
            "The gap is at the limit of floating point for this data. Raise tolerance=, or rescale the data."
        )
    return f"The {settings.limit_name} came first. {_on_time(context)}"


def _on_rlt(context: SearchContext) -> str:
    if context.settings.expired():
        limit = context.settings.limit_name
        return f"The {limit} came before the RLT had grown in full. Raise it, or use method='auto'."
    why = "The RLT is a relaxation, and is not tight here."
    if context.search.upper == math.inf:
        why = "The RLT is unbounded, as nothing limits some dual variables."
    tighten = "" if context.options.tighten else " tighten=True,"
    return f"{why} Try{tighten} method='auto', or cuts of your own in assume=."


def _on_time(context: SearchContext) -> str:
    """The cause is read from the routes that ran, and from the one that gave the bound."""
    search, left = context.search, context.search.work_to_enumerate
    began = {step.removesuffix(" begins") for *_, step in search.history if step.endswith(" begins")}
    has_milp = not began.isdisjoint(["milp", "dual tree", "cut tree"])
    if left < (10 * search.work() if has_milp else 86_400):
        workers = "" if context.options.executor else ", or share them among workers with executor="
        seconds = max(left, 1)
        return f"The scenarios that are left would take about {seconds:,.0f} s more: allow that{workers}."
    if not search.is_lp:
        return "With integers or cones, this set is bounded slowly. Allow more time, or raise tolerance=."
    if has_milp:
        why = "The dual variables have proved ranges, but branch and bound on them closes the gap slowly"
    elif not began.isdisjoint(["splitting", "dual splitting"]):
        why = "The set is continuous, with no short list of vertices that is enough, and splitting it is slow"
    elif "point by point" in began:
        why = "Each point of the listed set takes a search of its own"
    elif math.isinf(left):
        return "No exact method had come far enough to tell its pace. Allow more time."
    elif context.forms.scenario_count <= _IN_REACH:
        why = "Going through the scenarios is slow so far, and often gains speed once the worst is found"
    else:
        why = "The set has too many scenarios to go through"
        why += ", and some dual variables have no proved range for a MILP" * ("level tree" in began)
    ask = "Allow more time" if search.threshold is not None else "Ask about a threshold=, allow more time"
    return f"{why}. {ask}, raise tolerance=, or add cuts of your own in assume=."
