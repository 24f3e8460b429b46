"""Send tiny problems down the routes that are meant for large ones."""

from contextlib import ExitStack, contextmanager
from math import inf
from unittest.mock import patch

from cvxcert.api.instance import read_instance
from cvxcert.errors import SolverError
from cvxcert.search import strategy as routes
from cvxcert.search.bounds import dispatch as exact
from cvxcert.search.bounds import rlt_generation as grow
from cvxcert.search.state import Search
from cvxcert.search.violations import prune_and_list as beyond
from cvxcert.solvers.settings import Settings


@contextmanager
def as_if_large():
    """Nothing is enumerated for being small, and the RLT grows from its local start."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(routes, "seconds_to_enumerate", lambda *_: inf))
        stack.enter_context(patch.object(routes, "_FEW", 0))
        stack.enter_context(patch.object(beyond, "seconds_to_enumerate", lambda *_: 1e9))
        stack.enter_context(patch.object(grow, "_SMALL", 0))
        yield


def unaided_exact(problem, uncertainty, first, options=None):
    """The exact route's (attained, bound), from the one scenario ``first`` and with no local search."""
    instance = read_instance(problem, uncertainty)
    search = Search.of(instance.lp, instance.region, Settings(options=options or {}))
    search.attained, search.scenario = search.warm.value(first), first
    bound = inf if search.is_settled() else exact.bound_exactly(search, instance.region, search.settings)
    return search.attained, max(bound, search.attained)


@contextmanager
def unless_the_global_solver_fails(solver):
    """The baseline's unbounded multipliers can defeat a solver, which must then be an error that says so."""
    try:
        yield
    except SolverError as error:
        assert f"{solver} failed" in str(error).replace("Gurobi", "GUROBI")
