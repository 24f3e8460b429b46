"""Run the routes of one search on the scheduler."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

from cvxcert.engine.scheduler import TURN, Steps, Task, in_turns, take_turns
from cvxcert.errors import SizeError, UnsolvedError
from cvxcert.recourse.protocol import Traits
from cvxcert.search.context import SearchContext

PRESOLVE_WORK = 2e-5  # for each entry of the LP


@dataclass(frozen=True)
class Route:
    """One route to a narrower interval.

    ``weight`` is its share of the work while it makes no progress: high for one that nearly always ends soon.
    ``setup`` is about its work before a first result, for each entry of the LP. A route with none starts at once, and
    the others wait for presolve.
    """

    name: str
    applies: Callable[[SearchContext], bool]
    run: Callable[[SearchContext], Steps]
    weight: float
    needs: Traits = Traits.DUALS
    proves: bool = False  # its bounds can have a certificate
    bounds: bool = True  # else it only looks for scenarios
    setup: float = PRESOLVE_WORK
    forecast: Callable[[SearchContext], float] = lambda _: math.inf  # of its work, until it yields one


def setup_work(context: SearchContext, per_entry: float = PRESOLVE_WORK) -> float:
    return TURN / 2 + per_entry * (context.search.recourse.size + int(context.search.region.joint.image.nnz))


def run_routes(
    context: SearchContext, methods: Sequence[Route], weights: Mapping[str, float] | None = None
) -> Generator[Task, None, None]:
    """Yield after each turn, until the search is over, or no route is left that could end it."""
    search = context.search
    allowed = [
        method
        for method in methods
        if method.needs in search.recourse.traits
        and context.options.allows(method.name)
        and (method.proves or not method.bounds or not search.needs_proof)
    ]

    def announced(method: Route) -> Steps:
        search.report(f"{method.name} begins")
        with suppress(SizeError, UnsolvedError):  # the other routes go on
            yield from method.run(context)

    def applies(method: Route) -> bool:
        with suppress(SizeError):
            return method.applies(context)
        return False

    def task_of(method: Route) -> Task:
        weight = (weights or {}).get(method.name, method.weight)
        setup, forecast = setup_work(context, method.setup), method.forecast(context)
        steps, may_run = announced(method), partial(applies, method)
        return Task(method.name, steps, weight, may_run, setup, forecast, method.bounds)

    def admit_the_others() -> Steps:
        """Asking whether they apply presolves the LP, which is wasted if a short scan ends first."""
        tasks.extend(task_of(method) for method in allowed if method.setup)
        yield from ()

    tasks = [task_of(method) for method in allowed if not method.setup]
    tasks.append(Task("presolve", admit_the_others(), 1.0, setup=setup_work(context)))
    is_over = partial(search.is_over, context.settings)
    return take_turns(tasks, is_over, lambda: (search.attained, search.upper))


def look_for_scenarios(context: SearchContext) -> Steps:
    """The local search as a route."""
    search, local = context.search, context.on_vertices
    if search.incumbent is not None:
        local.begin()
    attained = search.attained
    for _ in in_turns(takewhile(lambda _: not search.is_settled(), local.steps), context.settings.expired):
        if search.attained > attained:
            search.report("local search")
        yield None
        attained = search.attained


def try_to_beat(context: SearchContext, bound: float) -> bool:
    """Search briefly for a scenario above a bound that rests on a solver's word, and say if one was found."""
    search = context.search
    brief = context.settings.with_budget(min(0.1 + search.work() / 20, 2.0))
    context.on_vertices.begin()
    context.on_vertices.multistart(brief)
    return search.is_beaten(bound)
