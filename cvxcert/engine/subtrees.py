"""Grow a tree in this process, and hand its subtrees to an executor once it has proved large."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from itertools import islice
from typing import Any

from cvxcert.engine.parallel import Worker, run_tasks
from cvxcert.engine.scheduler import metered
from cvxcert.engine.settings import Settings
from cvxcert.engine.tree import Node, Tree

ALONE_WORK = 0.5  # below this, sending the model out costs more than it saves


def grow_in_parallel(
    tree: Tree,
    steps: Iterator[object],
    make_worker: Callable[[], Worker[Any, tuple[list[list[Node]], Any]]],
    take: Callable[[int], tuple[list[Node], Any] | None],
    absorb: Callable[[list[Node], Any], None],
    executor: Executor | None,
    settings: Settings,
) -> Iterator[None]:
    """Yield after each of ``steps``, which grow the tree here, and later after each job.

    ``take(size)`` takes open nodes from the tree, and describes a job of about that size on them. A worker answers
    with a subtree for each node, and with news, such as the scenarios that it found, which go to ``absorb``.
    """
    total = 0.0
    for _, work in metered(steps):
        yield
        total += work
        if executor is not None and total >= ALONE_WORK and tree.open_count > 1:
            break
    else:
        return
    answers = run_tasks(make_worker, make_worker(), take, executor, settings, first_size=2)
    for roots, (subtrees, news) in answers:
        absorb(roots[: len(subtrees)], news)
        for root, nodes in zip(roots, subtrees, strict=False):  # a job that the limit cut short has fewer
            tree.graft(root, nodes)
        yield


def grown(tree: Tree, size: int, settings: Settings) -> list[Node]:
    """The nodes of a worker's tree after ``size`` steps."""
    for _ in islice(tree.run(), size + 1):
        if settings.expired():
            break
    return tree.nodes
