"""Affine policies beside RSOME's, with the time to build each model included.

RSOME comes from benchmarks/requirements.txt. It is under the GPL, so only benchmarks import it.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.baselines import load_highs
from benchmarks.harness.markdown import print_table, ratio, seconds
from benchmarks.harness.measurement import Measurement, close
from benchmarks.harness.run import Run, parser_for, run_sections
from examples import inventory, lot_sizing

Solver = Callable[[Any], float]


def rsome_inventory(periods: int, radius: float | None) -> Any:
    from rsome import norm, ro

    model, season = ro.Model(), inventory.season(periods)
    forecast, z, make = 1_000 * season, model.rvar(periods), model.ldr((3, periods))
    if radius is None:
        demand, demands = z, [z >= 0.8 * forecast, z <= 1.2 * forecast]
    else:
        demand, demands = forecast + 0.1 * forecast * z, [norm(z) <= radius]
    for t in range(1, periods):
        make[:, t].adapt(z[:t])
    model.minmax((np.outer(inventory.PLANT_COSTS, season) * make).sum(), demands)
    stock = inventory.FIRST_STOCK + np.tri(periods) @ (make.sum(axis=0) - demand)
    model.st(make >= 0, make <= inventory.CAPACITY, make.sum(axis=1) <= inventory.TOTAL_CAPACITY)
    model.st(stock >= inventory.LEAST_STOCK, stock <= inventory.MOST_STOCK)
    return model


def rsome_lot_sizing(distance: np.ndarray) -> Any:
    from rsome import ro

    model, stores, most = ro.Model(), len(distance), lot_sizing.MOST
    demand, stock, move = model.rvar(stores), model.dvar(stores), model.ldr(distance.shape)
    move.adapt(demand)
    demands = [demand >= 0, demand <= most, demand.sum() <= most * np.sqrt(stores)]
    model.minmax(lot_sizing.STOCK_COST * stock.sum() + (distance * move).sum(), demands)
    model.st(stock + move.sum(axis=0) - move.sum(axis=1) >= demand, move >= 0, stock >= 0, stock <= most)
    return model


def by_its_default(model: Any) -> float:
    model.solve(display=False)
    return model.get()


def by_interior_point(model: Any) -> float:
    lp = model.do_math()
    highs = load_highs(
        np.ravel(lp.obj), lp.linear, (np.where(lp.sense == 1, lp.const, -np.inf), lp.const), (lp.lb, lp.ub)
    )
    highs.setOptionValue("solver", "ipm")
    highs.run()
    return highs.getObjectiveValue()


def by_clarabel(model: Any) -> float:
    """RSOME has no interface to it. Each of its cones lists variables, the head first."""
    form = model.do_math()
    rows, each, is_equal = (
        sp.csr_array(form.linear),
        sp.eye_array(len(form.lb), format="csr"),
        form.sense == 1,
    )
    low, high, in_cones = np.isfinite(form.lb), np.isfinite(form.ub), np.concatenate(form.qmat)
    matrix = sp.vstack([rows[is_equal], rows[~is_equal], -each[low], each[high], -each[in_cones]])
    limits = np.r_[form.const[is_equal], form.const[~is_equal], -form.lb[low], form.ub[high], 0.0 * in_cones]
    cones = [
        clarabel.ZeroConeT(int(is_equal.sum())),
        clarabel.NonnegativeConeT(int((~is_equal).sum() + low.sum() + high.sum())),
        *(clarabel.SecondOrderConeT(len(cone)) for cone in form.qmat),
    ]
    options = clarabel.DefaultSettings()
    options.verbose = False
    squares = sp.csc_matrix(each.shape)
    return (
        clarabel.DefaultSolver(squares, np.ravel(form.obj), sp.csc_matrix(matrix), limits, cones, options)
        .solve()
        .obj_val
    )


def _ours(model: Callable[[], tuple[Any, ...]]) -> Measurement:
    found = cc.policy(*model())
    return Measurement(found.best_possible, found.cost, note=found.status)


def _theirs(model: Callable[[], Any], solver: Solver) -> Measurement:
    return Measurement(-math.inf, solver(model()))


def policies(run: Run) -> None:
    """Affine policies.

    Our time includes the check of the multipliers and the bound on all policies, which RSOME does not give.
    RSOME's LPs go to its default, SciPy, and to HiGHS's interior point; its cone programs go to Clarabel.
    """
    periods, distance = (
        (8, lot_sizing.random_distances(5)) if run.quick else (24, lot_sizing.random_distances(20))
    )
    linear: dict[str, Solver] = {"default": by_its_default, "HiGHS interior point": by_interior_point}
    cases = [
        (
            f"inventory, {periods} periods",
            partial(inventory.model, periods),
            partial(rsome_inventory, periods, None),
            linear,
        ),
        (
            f"lot sizing, {len(distance)} stores",
            partial(lot_sizing.model, distance),
            partial(rsome_lot_sizing, distance),
            linear,
        ),
        (
            f"inventory, {periods} periods, ellipsoid",
            partial(inventory.model, periods, radius=2),
            partial(rsome_inventory, periods, 2),
            {"Clarabel": by_clarabel},
        ),
    ]
    if find_spec("rsome") is None:
        print("Skipped: this needs `rsome`.")
        return
    for radius, solver in ((None, by_its_default), (2, by_clarabel)):  # so that no time includes an import
        cc.policy(*inventory.model(3, radius=radius))
        solver(rsome_inventory(3, radius))
    table, agreement = [], []
    for name, ours, theirs, solvers in cases:
        own = run.measure("policy", name, partial(_ours, ours))
        for label, solver in solvers.items():
            peer = run.measure(f"RSOME {label}", name, partial(_theirs, theirs, solver))
            table.append(
                [
                    name,
                    label,
                    f"{own.bound:.4f}",
                    f"{peer.bound:.4f}",
                    seconds(own),
                    seconds(peer),
                    ratio(own, peer),
                ]
            )
            agreement.append((f"{name}, {label}", close(own.bound, peer.bound, 1e-6)))
    print_table(
        ["case", "RSOME's solver", "our cost", "RSOME's", "our s", "RSOME's s", "ours / RSOME"], table
    )
    run.check("both have the same cost", agreement)


SECTIONS = {"policies": policies}


def main(argv: Sequence[str] | None = None) -> int:
    return run_sections(parser_for(__doc__, SECTIONS), SECTIONS, argv)


if __name__ == "__main__":
    sys.exit(main())
