"""``violations``, ``worst`` and ``search_tree``: the bad scenarios of a discrete set."""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import check_executor, number, one_of, settings_from, whole_number
from cvxcert.api.instance import Instance, read_instance
from cvxcert.api.preparation import search_of
from cvxcert.api.results.common import SearchTree, TreeNode, Violation
from cvxcert.baselines.rlt_tree import RltTree
from cvxcert.engine.settings import Settings
from cvxcert.engine.tree import Node
from cvxcert.errors import UnsolvedError, UsageError
from cvxcert.frontend.slices import starts_of
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.primal.support.branching import Found
from cvxcert.questions.violations.minimal import minimality_test
from cvxcert.questions.violations.routes import Routes
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import PRODUCTS, MethodOptions, ProductMode, SearchContext
from cvxcert.search.reformulations import Reformulations
from cvxcert.uncertainty.sets.base import UncertaintySet


def violations(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    threshold: float,
    *,
    minimal: bool = False,
    limit: int | None = None,
    method: str = "auto",
    fixed: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
) -> Iterator[Violation]:
    """Lazily yield each scenario of a discrete set that is worse than ``threshold``, once, in any order.

    Parameters
    ----------
    problem, fixed, executor, solver, solver_options, tolerance, verbose
        As for `certify`.
    uncertainty
        A discrete set, such as ``Binary``, ``Groups``, ``Scenarios`` or a product of those.
    threshold
        A scenario is a violation if its optimum is worse than this by more than the tolerance, or it is infeasible.
    minimal
        Keep only the violations of which no proper subset of failures, in the set, is one too.
    limit
        Stop after so many.
    method
        ``"enumerate"`` scans every scenario. ``"auto"`` also branches on the support of solutions and prunes
        by exact tests, and gives the time to whichever advances fastest. ``"tree"`` is the branch and bound
        of ``search_tree``.
    time_limit, work_limit
        Seconds and counted work from the call on, with what is spent between results.

    Returns
    -------
    Iterator[Violation]
        Each has its ``scenario`` and its ``value``.

    Raises
    ------
    ModelError, SetError
        If `certify` would refuse the problem, or the set is empty or does not fit it.
    UsageError
        If the set is continuous, or an argument is invalid, or ``minimal`` meets an exact count.
    SolverError
        After the others are listed, if a scenario that may belong to them cannot be solved.
    TimeLimitError
        If a limit comes before the list is complete.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(3, name="hit"), cp.Variable(3)
    >>> inner = cp.Problem(cp.Minimize(y @ [1, 2, 5]), [y >= hit])
    >>> sorted(found.value for found in cc.violations(inner, cc.Binary(hit), 2.5, minimal=True))
    [3.0, 5.0]
    """
    one_of("method", method, ("auto", "enumerate", "tree"))
    check_executor(executor)
    most = None if limit is None else whole_number("limit", limit)
    settings = settings_from(solver, solver_options, time_limit, work_limit, tolerance, verbose)
    instance, search = _start(problem, uncertainty, fixed, number("threshold", threshold), settings)
    if method == "tree":
        _ = instance.lp  # which refuses any other kind
    options = MethodOptions(executor=executor)
    if method == "enumerate":
        options = replace(options, allowed=frozenset([method]))
    context = SearchContext.of(search, options)
    routes = Routes(context, lambda: search.threshold, settings.tolerance, minimal)
    found = RltTree(context).violations() if method == "tree" else routes.found()
    if minimal:
        is_minimal = minimality_test(search, routes.is_safe)
        found = (item for item in found if is_minimal(item[0]))
    found = _distinct(search, _complete(instance, search, found, routes.limit))
    return (_named(instance, *item) for item in islice(found, most))


def worst(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    count: int,
    *,
    fixed: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
) -> list[Violation]:
    """The ``count`` worst scenarios of a discrete set, the worst first; all of them if there are fewer.

    Parameters
    ----------
    problem, uncertainty, fixed, executor, solver, solver_options, time_limit, work_limit, tolerance, verbose
        As for `violations`.
    count
        How many scenarios. Among those of equal value, any may be chosen.

    Returns
    -------
    list[Violation]
        Each has its ``scenario`` and its ``value``. Infeasible scenarios come first.

    Raises
    ------
    ModelError, SetError, UsageError, SolverError, TimeLimitError
        As for `violations`.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Minimize(y @ [1, 2, 5]), [y >= hit])
    >>> [found.value for found in cc.worst(inner, cc.Binary(hit, at_most=2), 3)]
    [7.0, 6.0, 5.0]
    """
    count = whole_number("count", count)
    check_executor(executor)
    settings = settings_from(solver, solver_options, time_limit, work_limit, tolerance, verbose)
    instance, search = _start(problem, uncertainty, fixed, None, settings)
    kept: list[tuple[float, int, Floats]] = []
    context = SearchContext.of(search, MethodOptions(executor=executor))
    routes = Routes(context, lambda: kept[0][0] if len(kept) == count else None, 0.0, False)
    found = _complete(instance, search, routes.found(), routes.limit)
    for order, (z, value) in enumerate(_distinct(search, found) if count else ()):
        (heapq.heappush if len(kept) < count else heapq.heappushpop)(kept, (value, -order, z.copy()))
    return [_named(instance, z, value) for value, _, z in sorted(kept, reverse=True)]


def search_tree(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    threshold: float,
    *,
    limit: int | None = None,
    products: ProductMode = "auto",
    tighten: bool = True,
    fixed: Mapping[Any, Any] | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
) -> SearchTree:
    """Find the violations by Chandra and Kim's branch and bound on RLT bounds, and keep its tree.

    Parameters
    ----------
    problem, uncertainty, threshold, limit, solver, solver_options, time_limit, work_limit, tolerance, verbose
        As for `violations`.
    products, tighten, fixed
        As for `certify`. Each node has an RLT.

    Returns
    -------
    SearchTree
        Its ``nodes``, its ``violations``, the worst first, and whether it is ``complete``.

    Raises
    ------
    ModelError, SetError, UsageError, SolverError, TimeLimitError
        As for `violations`.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(2, name="hit"), cp.Variable(2)
    >>> tree = cc.search_tree(cp.Problem(cp.Minimize(y @ [1, 3]), [y >= hit]), cc.Binary(hit, at_most=1), 2)
    >>> [(node.entry, node.value, node.outcome) for node in tree.nodes]
    [(None, None, 'branched'), ('hit[1]', 1, 'violation'), ('hit[1]', 0, 'pruned')]
    """
    one_of("products", products, PRODUCTS)
    most = None if limit is None else whole_number("limit", limit)
    settings = settings_from(solver, solver_options, time_limit, work_limit, tolerance, verbose)
    instance, search = _start(problem, uncertainty, fixed, number("threshold", threshold), settings)
    forms = Reformulations(instance.lp, search.region, search.settings)
    method = RltTree(SearchContext(search, forms, MethodOptions(products, bool(tighten))))
    found = tuple(_named(instance, *item) for item in islice(_distinct(search, method.violations()), most))
    tree = method.tree
    is_complete = bool(tree.nodes) and all(node.outcome != "open" for node in tree.nodes)
    return SearchTree(tuple(_named_node(instance, node) for node in tree.nodes), found, is_complete)


def _start(
    problem: cp.Problem, uncertainty: UncertaintySet, fixed: Any, threshold: float | None, settings: Settings
) -> tuple[Instance, BoundState]:
    instance = read_instance(problem, uncertainty, fixed).normalised()
    for factor, block in zip(uncertainty._factors(), instance.region.blocks, strict=True):
        if block.balls and replace(block, balls=()).is_discrete:
            raise UsageError(
                f"{factor._title()} is cut by an Ellipsoid, and such a set is not listed. Use certify for the "
                "worst scenario, or write the limit as linear constraints: a 0/1 entry equals its square."
            )
        if not block.is_discrete:
            raise UsageError(
                f"{factor._title()} is continuous, so its scenarios cannot be listed. Use certify with "
                "method='exact' for the worst one, or give a list of points as Scenarios."
            )
    return instance, search_of(instance, settings, threshold)


def _complete(
    instance: Instance, search: BoundState, found: Iterator[Found], limit: Callable[[], float | None]
) -> Iterator[Found]:
    """All that can be found, and then an error if a scenario that may belong to the list is unsolved."""
    yield from found
    if unsolved := search.unsolved_above(-math.inf if (level := limit()) is None else level):
        raise UnsolvedError(f"The list may be incomplete. {instance.describe_unsolved(unsolved)}")


def _distinct(search: BoundState, found: Iterator[Found]) -> Iterator[Found]:
    """Different groups can fail the same entries, which is one scenario."""
    polytope, seen = search.region.joint, set[bytes]()
    for z, value in found:
        if polytope.cause.any():
            key = (polytope.scenario(z) + 0.0).tobytes()
            if key in seen:
                continue
            seen.add(key)
        yield z, value


def _named(instance: Instance, z: Floats, value: float) -> Violation:
    polytope = instance.region.joint
    scenario = instance.scenario(polytope.scenario(z) + 0.0, polytope.causes(z))
    return Violation(scenario, instance.model.sign * value + 0.0)


def _named_node(instance: Instance, node: Node) -> TreeNode:
    split, value = node.part.decision or (None, None)
    polytope, k, position = instance.region.joint, None if split is None else split.index, None
    entries = [] if k is None or polytope.cause[k] else polytope.image[:, [k + 1]].nonzero()[0]
    if len(entries) == 1:
        starts = starts_of(instance.model.parameters)
        position = int(entries[0] - starts[np.searchsorted(starts, entries[0], "right") - 1])
    entry, bound = None if k is None else polytope.names[k], instance.model.sign * node.bound.value + 0.0
    outcome: Any = "violation" if node.outcome == "leaf" else node.outcome
    fixed_at = None if value is None else int(value)
    return TreeNode(node.index, node.parent, node.part.depth, entry, position, fixed_at, bound, outcome)
