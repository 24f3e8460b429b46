"""Tables by the number of failures: the worst case, and the cost of withstanding it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.model import Model
from cvxcert.supplychain.networks.network import Network
from cvxcert.supplychain.plans.augmentation import Augmentation, augment

SetByCount = Callable[[Model, int], "cc.UncertaintySet"]


def _links(model: Model, count: int) -> cc.UncertaintySet:
    return model.link_failures(at_most=count)


def worst_by_failures(
    model: Model, counts: int | Iterable[int], uncertainty: SetByCount = _links, **options: Any
) -> pd.DataFrame:
    """The worst case for each number of failures.

    Parameters
    ----------
    model : Model
        What is measured.
    counts : int, or iterable of int
        The numbers of failures. A single number means 0 up to that many.
    uncertainty : callable
        ``uncertainty(model, count)`` is the set: by default, that at most ``count`` links fail.
    **options
        Go to `cvxcert.sweep`, so a limit is for the whole table.

    Returns
    -------
    DataFrame
        By ``failures``, the ``attained``, ``bound`` and ``status`` of each `cvxcert.Result`.

    Raises
    ------
    UsageError
        If a count is no whole number, or more than can fail.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> sc.worst_by_failures(sc.lost_demand(sc.Network.example()), 2)["attained"].round(6).to_dict()
    {0: 0.0, 1: 0.0, 2: 25.0}
    """
    sets = {count: uncertainty(model, count) for count in _each(counts)}
    results = cc.sweep(model.problem, sets, **options).values()
    rows = [(result.attained, result.bound, str(result.status)) for result in results]
    table = pd.DataFrame(rows, pd.Index(list(sets), name="failures"), ["attained", "bound", "status"])
    table.attrs["metric"] = model.metric
    return table


def cost_by_failures(
    network: Network, counts: int | Iterable[int], uncertainty: SetByCount = _links, **options: Any
) -> pd.DataFrame:
    """The cost of withstanding each number of failures.

    Each row is the cheapest plan from the network as it is, and need not contain the plan of the row before.

    Parameters
    ----------
    network : Network
        The network as it is.
    counts, uncertainty
        As for `worst_by_failures`.
    **options
        Those of `augment`. A limit is for the whole table.

    Returns
    -------
    DataFrame
        By ``failures``, the ``cost``, its rise from the row before as ``further_cost``, and the ``status``.

    Raises
    ------
    UsageError
        If a count is no whole number, or more than can fail; and as `augment` does.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> links = {"from": list("ABC"), "to": list("RRR"), "capacity": [4, 4, 4]}
    >>> network = sc.Network.from_frames(links, {"R": 10})
    >>> sc.cost_by_failures(network, 3)
              cost  further_cost      status
    failures...
    0          0.0           0.0     optimal
    1          3.0           3.0     optimal
    2         18.0          15.0     optimal
    3          inf           inf  infeasible
    """
    own = {name: options.pop(name, default) for name, default in (augment.__kwdefaults__ or {}).items()}
    method, question = own.pop("method"), Augmentation(network, **own)
    sets = {count: uncertainty(question.model, count) for count in _each(counts)}
    designs = cc.sweep(question.model.problem, sets, question.first_stage, method=method, **options)
    plans = {count: question.plan(sets[count], design) for count, design in designs.items()}
    costs = [plan.cost for plan in plans.values()]
    further = [
        now - before if now < np.inf else now for before, now in zip([0.0, *costs], costs, strict=False)
    ]
    table = {"cost": costs, "further_cost": further, "status": [str(plan.status) for plan in plans.values()]}
    return pd.DataFrame(table, pd.Index(list(plans), name="failures"))


def _each(counts: int | Iterable[int]) -> list[int]:
    each = range(counts + 1) if isinstance(counts, int | np.integer) else counts
    if not isinstance(each, Iterable) or not (listed := list(each)):
        raise UsageError(f"counts must be a whole number, 0 or more, or several of them, not {counts!r}.")
    return listed
