"""Each way to find a worst case that `benchmarks.peers` runs, as a call that pickles."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import cvxcert as cc
from benchmarks import baselines
from benchmarks.affine import by_affine_rules
from benchmarks.harness.measurement import Answer
from benchmarks.models import power
from benchmarks.sections.real_input import certify_grid, loop_over_grid
from cvxcert import supplychain as sc

Contenders = dict[str, Callable[[], Answer]]
OURS = "cvxcert"
_NEEDS = {"RSOME": "rsome", "SCIP": "pyscipopt", "Gurobi": "gurobipy"}


def missing() -> list[str]:
    return [peer for peer, package in _NEEDS.items() if find_spec(package) is None]


def on_network(network: sc.Network, metric: str, exactly: Sequence[int], cap: float) -> Contenders:
    question = network, metric, exactly, cap
    single_stage = partial(_certify, *question, slack=True, method="bilinear")
    return _installed(
        {
            OURS: partial(_certify, *question),
            "hand-written MILP": partial(baselines.minimum_cut, *question),
            "warm HiGHS loop": partial(_warm_loop, *question),
            "CVXPY loop": partial(_cvxpy_loop, *question),
            "SCIP, single stage": partial(single_stage, solver="SCIP"),
            "Gurobi, single stage": partial(single_stage, solver="GUROBI"),
            "RSOME, as written": partial(by_affine_rules, *question, slack=False),
            "RSOME, with slack": partial(by_affine_rules, *question, slack=True),
        }
    )


def on_grid(grid: power.Grid, count: int, cap: float) -> Contenders:
    """Ohm's law leaves no minimum cut, and affine rules cannot take a failure that multiplies an angle."""
    ours = partial(certify_grid, grid, count, time_limit=cap)
    return _installed(
        {
            OURS: ours,
            "warm HiGHS loop": partial(loop_over_grid, grid, count, cap),
            "CVXPY loop": partial(_cvxpy_loop_over_grid, grid, count, cap),
            "SCIP, single stage": partial(ours, method="bilinear", solver="SCIP"),
            "Gurobi, single stage": partial(ours, method="bilinear", solver="GUROBI"),
        }
    )


def _installed(contenders: Contenders) -> Contenders:
    return {name: solve for name, solve in contenders.items() if not name.startswith(tuple(missing()))}


def _certify(
    network: sc.Network, metric: str, exactly: Sequence[int], cap: float, slack: bool = False, **options: Any
) -> cc.Result:
    model = getattr(sc, metric)(network, slack=slack)
    return cc.certify(model.problem, model.link_failures(exactly=exactly), time_limit=cap, **options)


def _warm_loop(network: sc.Network, metric: str, exactly: Sequence[int], cap: float) -> baselines.Interval:
    scenarios = baselines.link_failures(network, exactly)
    return baselines.worst_of(baselines.warm_network(network, metric), scenarios, cap)


def _cvxpy_loop(network: sc.Network, metric: str, exactly: Sequence[int], cap: float) -> baselines.Interval:
    model = getattr(sc, metric)(network)
    value_at = baselines.resolved_by_cvxpy(model.problem, model.failed)
    return baselines.worst_of(value_at, baselines.link_failures(network, exactly), cap)


def _cvxpy_loop_over_grid(grid: power.Grid, count: int, cap: float) -> baselines.Interval:
    value_at = baselines.resolved_by_cvxpy(*power.load_shedding(grid))
    return baselines.worst_of(value_at, baselines.failures([grid.lines], [count]), cap)
