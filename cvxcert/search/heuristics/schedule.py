"""The local search as a method that takes turns with the others, and as a check on a solver's bound."""

from itertools import takewhile

from cvxcert.search.context import Context
from cvxcert.search.strategy import Steps, in_turns


def look_for_scenarios(context: Context) -> Steps:
    search, local = context.search, context.on_vertices
    if search.incumbent is not None:
        local.begin()
    attained = search.attained
    for _ in in_turns(takewhile(lambda _: not search.is_settled(), local.steps()), context.settings):
        if search.attained > attained:
            search.report("local search")
        yield None
        attained = search.attained


def try_to_beat(context: Context, bound: float) -> bool:
    """Search briefly for a scenario above a bound that rests on a solver's word, and say if one was found."""
    search = context.search
    brief = context.settings.within(min(0.1 + search.seconds() / 20, 2.0))
    context.on_vertices.begin()
    context.on_vertices.multistart(brief)
    return search.is_beaten(bound)
