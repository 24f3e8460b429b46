"""Send tiny problems down the routes that are meant for large ones."""

from contextlib import closing, contextmanager
from itertools import islice

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.errors import SolverError
from cvxcert.recourse.state import BoundState, Incumbent
from cvxcert.search.context import MethodOptions, SearchContext, only
from cvxcert.search.strategy import run_routes
from cvxcert.search.table import ROUTES


def as_if_large():
    """Nothing is enumerated or branched out for being small, and the RLT grows from its local start."""
    return only(*(method.name for method in ROUTES if method.name not in ("enumerate", "support")))


def unaided_exact(problem, uncertainty, first, options=None):
    """The exact routes' (attained, bound), from the one scenario ``first``, with no local search and no RLT."""
    instance = read_instance(problem, uncertainty)
    search = BoundState.of(instance.lp, instance.region, Settings(options=options or {}))
    search.adopt(Incumbent(search.inner.solve(first).value, first, first))
    exact = [
        method for method in ROUTES if method.name not in ("enumerate", "support", "local search", "rlt")
    ]
    finish(run_routes(SearchContext.of(search, MethodOptions()), exact))
    return search.attained, search.upper


def split_alone(problem, uncertainty, name, reports=1):
    """One spatial method's (attained, bound) on a minimum, once it has reported that many bounds or has ended.

    ``None`` if it never began, as where the first scenario settles the question.
    """
    instance = read_instance(problem, uncertainty)
    search = BoundState.of(instance.lp, instance.region, Settings(tolerance=1e-4))
    context, (method,) = SearchContext.of(search, MethodOptions()), [m for m in ROUTES if m.name == name]
    assert context.local.begin()
    if search.is_settled() or not method.applies(context):
        return None
    with closing(method.run(context)) as turns:
        for _ in islice(turns, 60):
            if search.is_settled() or sum(step.startswith(name) for *_, step in search.history) >= reports:
                break
    return search.attained, search.bound.value


@contextmanager
def unless_the_global_solver_fails(solver):
    """The baseline's unbounded multipliers can defeat a solver, which must then be an error that says so."""
    try:
        yield
    except SolverError as error:
        assert f"{solver} failed" in str(error).replace("Gurobi", "GUROBI")


def ran(result, *methods):
    """Whether one of these methods had a turn."""
    return any(step.step == f"{method} begins" for step in result.history for method in methods)


def certify_by(methods, problem, uncertainty, **options):
    """``certify`` with these methods alone, one of which must have run."""
    with only(*methods):
        result = cc.certify(problem, uncertainty, **options)
    assert ran(result, *methods), f"none of {methods} applies"
    return result
