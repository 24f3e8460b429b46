"""The heuristics in order, from the cheapest to the most thorough."""

import numpy as np

from cvxcert.search.context import Context
from cvxcert.search.strategy import TURN_SECONDS, Steps


def look_for_scenarios(context: Context) -> Steps:
    local, settings = context.on_vertices, context.settings
    seconds = 2 * TURN_SECONDS
    if context.search.incumbent is not None:
        local.begin()
    while True:
        local.one_exchange(settings.within(seconds))
        yield None
        local.sample(np.ones(local.polytope.size), 1, settings.within(seconds))
        yield None
        seconds = min(1.2 * seconds, 1.0)


def try_to_beat(context: Context, bound: float) -> bool:
    """Search briefly for a scenario above a bound that rests on a solver's word, and say if one was found."""
    search = context.search
    brief = context.settings.within(min(0.1 + search.seconds() / 20, 2.0))
    context.on_vertices.begin()
    context.on_vertices.multistart(brief)
    return search.is_beaten(bound)
