"""Designs against the worst case: the exact method, the RLT, and the paper's single LP."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cvxcert as cc
from benchmarks import methods
from benchmarks.cases import reference
from benchmarks.harness.markdown import percent, print_table, ratio, seconds
from benchmarks.harness.measurement import Measurement, at_most, close, was_capped
from benchmarks.harness.run import Run, parser_for, run_sections
from benchmarks.models import lot_sizing


def augmentation(run: Run) -> None:
    """The cheapest augmentation to utilization 1.

    "After" is the worst utilization of the augmented network, certified on its own.
    """
    cases = reference("augmentation", ("T1",) if run.quick else None)
    found = [(c, methods.augmented(run, c, "exact"), methods.augmented(run, c, "rlt")) for c in cases]
    print_table(
        ["case", "exact", "s", "after", "RLT", "s", "after", "paper's RLT, recorded"],
        [
            [c.label, e.bound, seconds(e), e.afterwards, r.bound, seconds(r), r.afterwards, c.paper_rlt]
            for c, e, r in found
        ],
    )
    run.check(
        "the exact method meets the cost in reference.json, or if capped, encloses it",
        ((c.label, e.agrees_with(c.exact)) for c, e, _ in found),
    )
    run.check(
        "the RLT costs no less, and if it finished, no more than the paper's",
        (
            (c.label, at_most(c.exact, r.bound) and (r.capped or at_most(r.bound, c.paper_rlt)))
            for c, _, r in found
        ),
    )
    plans = [(c, plan) for c, *both in found for plan in both if plan.bound != math.inf]
    run.check(
        "the augmented network certifies at utilization 1",
        ((c.label, at_most(plan.afterwards, 1.0)) for c, plan in plans),
    )


def single_lp(run: Run) -> None:
    """Exact augmentation against the paper's single LP.

    That LP is the dual of the full RLT of the slack form (19). Both run on HiGHS.
    """
    cases = reference("augmentation", ("T1",) if run.quick else ("T6", "T7"))
    found = [(c, methods.augmented(run, c, "exact"), methods.paper_lp(run, c)) for c in cases]
    print_table(
        ["case", "exact", "s", "single LP", "s", "LP / exact"],
        [[c.label, e.bound, seconds(e), lp.bound, seconds(lp), ratio(lp, e)] for c, e, lp in found],
    )
    for case, exact, lp in found:
        print(f"- **{case.network}: exact is {ratio(lp, exact)} times as fast as the single LP.**")
    run.check(
        "both costs are those of reference.json, unless capped",
        (
            (c.label, e.agrees_with(c.exact) and (lp.capped or close(lp.bound, c.paper_rlt, 1e-4)))
            for c, e, lp in found
        ),
    )


def lots(run: Run) -> None:
    """Lot sizing on a network: exact against affine rules.

    Only the right-hand side is uncertain, so the full RLT without tightening is the best affine rule.
    The budget is the total demand, in units of the most that one store can see.
    """
    if (folder := run.outside(lot_sizing.FOLDER)) is None:
        return

    def designed(name: str, budget: float, **options: Any) -> Measurement:
        solve = partial(_stocked, folder, budget, run.cap, **options)
        return run.measure(f"lot sizing, {name}", f"budget {budget:g}", solve, run.cap)

    found = [
        (budget, designed("exact", budget), designed("affine", budget, **methods.AS_IN_THE_PAPER))
        for budget in ((2,) if run.quick else (1.5, 2, 3, 5))
    ]
    print_table(
        ["budget", "exact", "s", "affine", "s", "saving"],
        [[b, e.bound, seconds(e), a.bound, seconds(a), percent(1 - e.bound / a.bound)] for b, e, a in found],
    )
    print(f"- **The exact design saves up to {percent(max(1 - e.bound / a.bound for _, e, a in found))}.**")
    run.check(
        "with no published cost to meet, each stock keeps its guarantee at every vertex, and exact <= affine",
        (
            (
                f"budget {b}",
                close(e.afterwards, e.bound) and all(at_most(v, a.bound) for v in (e.bound, a.afterwards)),
            )
            for b, e, a in found
        ),
    )


def _stocked(folder: Path, budget: float, cap: float, **options: Any) -> Measurement:
    problem, demands, stock = lot_sizing.lot_sizing(folder, budget)
    design = cc.design(problem, demands, [stock], time_limit=cap, **options)
    capped = was_capped(design.seconds, cap)
    measured = Measurement(design.best_possible, design.cost, design.seconds, capped=capped)
    if design.values is None:
        return measured
    afterwards = cc.certify(problem, demands, fixed=design.values, method="enumerate")
    return replace(measured, afterwards=afterwards.bound)


SECTIONS = {"augmentation": augmentation, "single-lp": single_lp, "lot-sizing": lots}


def main(argv: Sequence[str] | None = None) -> int:
    return run_sections(parser_for(__doc__, SECTIONS), SECTIONS, argv)


if __name__ == "__main__":
    sys.exit(main())
