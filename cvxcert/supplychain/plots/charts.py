"""Charts of a sweep, a plan and a search."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.plans.augmentation import Plan
from cvxcert.supplychain.plots.canvas import GREEN, GREY, PLAIN, axes, shortened
from cvxcert.supplychain.reports.layout import MOST_ROWS
from cvxcert.supplychain.wording import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_worst_cases(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the table of `worst_by_failures`: the worst case against the number of failures.

    Parameters
    ----------
    table : DataFrame
        As `worst_by_failures` returns it.
    ax : matplotlib Axes, optional
        Where to draw. It, the result and the errors are as for `plot_network`.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> sc.plot_worst_cases(sc.worst_by_failures(sc.lost_demand(sc.Network.example()), 1)).get_ylabel()
    'worst-case lost demand'
    """
    if not isinstance(table, pd.DataFrame) or not {"attained", "bound"} <= set(table.columns):
        raise UsageError("plot_worst_cases draws the table that worst_by_failures returns.")
    metric = table.attrs.get("metric", "value")
    endless = "demand not met" if metric == "cost" else "cut off"
    rows = table.assign(status=np.where(np.isfinite(table["attained"]), "no bound", endless))
    ax = axes(ax)
    # A row has all that the chart of a sweep reads of a Result.
    cc.Sweep(dict(zip(table.index, rows.itertuples(), strict=True)), seconds=0, work=0).plot(ax)
    if metric == "utilization":
        ax.axhline(1, color=GREY, linestyle="--")
    ax.set(xlabel="failures", ylabel=f"worst-case {metric.replace('_', ' ')}")
    return ax


def plot_plan(plan: Plan, ax: Axes | None = None) -> Axes:
    """Draw the capacity that a plan adds, link by link, on top of what is there.

    Parameters
    ----------
    plan : Plan
        As `augment` returns it.
    ax : matplotlib Axes, optional
        Where to draw. It, the result and the errors are as for `plot_network`.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> links = {"from": ["A", "B"], "to": ["R", "R"], "capacity": [8, 12]}
    >>> network = sc.Network.from_frames(links, {"R": 10})
    >>> sc.plot_plan(sc.augment(network, lambda model: model.link_failures(at_most=1))).get_title()
    'Capacity at a cost of 2 (counting 1 for each unit of capacity added)...'
    """
    if not isinstance(plan, Plan):
        raise UsageError(f"plot_plan draws what augment returns, not a {type(plan).__name__}.")
    added = plan.added.nlargest(MOST_ROWS, "extra")[::-1]
    ax, rows = axes(ax, 7.5, 2.2 + 0.28 * len(added)), np.arange(len(added))
    if added.empty:
        ax.text(0.5, 0.5, plan.verdict, ha="center", va="center", wrap=True, **PLAIN)
        ax.set_axis_off()
        return ax
    ax.barh(rows, added["capacity"], color=GREY, label="present")
    bars = ax.barh(rows, added["extra"], left=added["capacity"], color=GREEN, label="added")
    ax.bar_label(bars, [f"+{figure(extra, 4)}" for extra in added["extra"]], padding=3, fontsize=9)
    ax.set_yticks(rows, [shortened(label, 44) for label in added["link"]], **PLAIN)
    ax.set(xlabel="capacity", xlim=(0, 1.35 * added["new_capacity"].max()))
    part = (
        f" Shown are the {MOST_ROWS} largest of {len(plan.added):,}." if len(plan.added) > MOST_ROWS else ""
    )
    ax.set_title(textwrap.fill(plan.verdict + part, 70), fontsize=10, **PLAIN)
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_progress(result: cc.Result, ax: Axes | None = None) -> Axes:
    """Draw the proved bound and the worst value found, over the time that `certify` took.

    Parameters
    ----------
    result : Result
        As `cvxcert.certify` returns it.
    ax : matplotlib Axes, optional
        Where to draw. It, the result and the errors are as for `plot_network`.

    Examples
    --------
    >>> import cvxcert as cc
    >>> from cvxcert import supplychain as sc
    >>> model = sc.lost_demand(sc.Network.example())
    >>> sc.plot_progress(cc.certify(model.problem, model.link_failures(at_most=2))).get_xlabel()
    'seconds'
    """
    if not isinstance(result, cc.Result):
        raise UsageError(f"plot_progress draws what certify returns, not a {type(result).__name__}.")
    result.plot(ax := axes(ax))
    rest = f"none exceeds {figure(result.bound)}" if np.isfinite(result.bound) else "others may be far worse"
    title = f"The worst scenario found has {figure(result.attained)}; {rest}"
    ax.set_title(
        "In some scenario the demand cannot be met" if result.status == "infeasible" else title, pad=28
    )
    return ax
