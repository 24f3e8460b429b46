"""Why a design's gap is open, and what to try."""

import math

from cvxcert.questions.design.state import DesignState

_RESUME = "Pass start=design.scenarios to go on from here"


def advice_on(state: DesignState, method: str) -> str:
    settings, leader = state.settings, state.leader
    if state.lower == math.inf and not any(known.was_in_master for known in state.pool):
        return "The rows that no scenario changes, or very many scenarios together, rule out every design."
    if state.is_settled:
        return ""
    if settings.interrupted.is_set():
        return f"The search was interrupted. {_RESUME}."
    if not settings.expired():
        if method == "rlt":
            tighten = "" if state.options.tighten else "tighten=True or "
            return f"The RLT is conservative, and is not shown to be tight here. Try {tighten}method='exact'."
        if state.needs_proof:
            return "No method with a certificate closes this gap. Leave out proof=True for a numerical bound."
        return (
            "The gap is at the limit of floating point for this data. Raise tolerance=, or rescale the data."
        )
    if method == "rlt":
        return (
            f"The {settings.limit_name} came before the RLT was solved in full. Allow more time, or use "
            "method='exact'."
        )
    if state.best is None:
        lacking = "the design" if state.unproved else "any design"
        return (
            f"The {settings.limit_name} came before {lacking} was proved to hold. {_RESUME}, with more time."
        )
    middle = (state.cost + state.lower) / 2
    if leader is not None and leader.attained < middle - settings.margin(middle):
        return (
            f"The {settings.limit_name} came first. The slow step is the proof: the worst scenario found for "
            f"one design has {state.sign * leader.attained:.7g}. Allow more time, or raise tolerance=."
        )
    return f"The {settings.limit_name} came first, and a better design may exist. {_RESUME}."
