"""RLT bounds: the paper's, reproduced, beside the tightened and grown ones of cvxcert."""

import statistics
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import cvxcert as cc
from benchmarks import methods
from benchmarks.cases import BIG, SMALL, Case, reference
from benchmarks.harness.markdown import brief, percent, print_table, seconds
from benchmarks.harness.measurement import Measurement, at_most, close
from benchmarks.harness.run import Run, parser_for, run_sections
from benchmarks.sections import real_input


def reproduce(run: Run) -> None:
    """The paper's RLT, reproduced.

    That is the slack form with `products="full", tighten=False`.
    """
    found = [(c, methods.paper_rlt(run, c)) for c in reference("failures", ("T1",) if run.quick else SMALL)]
    _say_times("The paper's RLT", [full for _, full in found])
    run.check(
        "unless capped, the bound is within 1e-4 of the hand-written RLT in reference.json",
        ((case.name, close(full.bound, case.paper_rlt, 1e-4)) for case, full in found if not full.capped),
    )


def demand(run: Run) -> None:
    """Demand histories, on which the RLT is exact."""
    cases = reference("demand", ("T1",) if run.quick else None)
    for name, method in (("The paper's RLT", methods.paper_rlt), ("Our RLT", methods.grown_rlt)):
        found = [(case, method(run, case)) for case in cases]
        _say_times(name, [rlt for _, rlt in found])
        run.check(
            "unless capped, its bound is the exact value of reference.json",
            ((case.name, close(rlt.bound, case.exact)) for case, rlt in found if not rlt.capped),
        )


def lost_demand(run: Run) -> None:
    """Lost demand under link failures.

    The model has no slack, and `method="rlt"` has its defaults.
    """
    _tightness(run, _budgets(run, "lost_demand"), "reference.json")


def utilization(run: Run) -> None:
    """Utilization under link failures."""
    _tightness(run, _budgets(run, "utilization"), "reference.json")


def seeds(run: Run) -> None:
    """Lost demand on networks that are drawn afresh, with the same sizes and budgets."""
    for seed in run.options.seeds:
        drawn = [replace(case, seed=seed, paper_rlt=None) for case in _budgets(run, "lost_demand")]
        solved = [replace(case, exact=methods.hand_written_milp(run, case).attained) for case in drawn]
        print(f"\nSeed {seed}:\n")
        _tightness(run, solved, "the hand-written MILP")


def growth(run: Run) -> None:
    """The grown RLT against the full one, on lost demand.

    Both run on HiGHS. The target is the full RLT's bound. Where that was capped, it is the one recorded in
    reference.json, or else the exact value, which no RLT can beat. "Build" is `cc.rlt` on the full one.
    """
    rows, sooner, building, valid = [], [], [], []
    for case in _growth_cases(run):
        tighten = run.options.tightened
        full = _tightened_full(run, case) if tighten else methods.paper_rlt(run, case)
        build = run.measure(f"build, tighten={tighten}", case.name, partial(_build, case, tighten))
        recorded = case.exact if tighten or case.paper_rlt is None else case.paper_rlt
        grown, target = methods.grown_rlt(run, case), recorded if full.capped else full.bound
        reached = grown.seconds_to_reach(target)
        sooner.append(full.seconds / reached)
        building.append(build.seconds / full.seconds)
        race = [brief(reached), "> " * full.capped + brief(sooner[-1])] if sooner[-1] else ["not reached", 0]
        rows.append(
            [case.label, target, grown.bound, f"{build.count:,}", seconds(build), seconds(full), *race]
        )
        valid.append((case.name, full.encloses(case.exact) and grown.encloses(case.exact)))
    header = [
        "case",
        "target",
        "grown bound",
        "full rows",
        "build s",
        "full s",
        "grown s to target",
        "sooner",
    ]
    print_table(header, rows)
    which = "tightened" if run.options.tightened else "paper's"
    median = brief(statistics.median(sooner))
    print(f"- **The grown RLT reaches the {which} full one's bound {median} times sooner** (median).")
    print(f"- **Building takes at most {percent(max(building))} of a full solve.**")
    print(
        "- A capped solve counts with the time it had, which understates the first and overstates the second."
    )
    run.check("both intervals hold the exact value of reference.json", valid)


def memory(run: Run) -> None:
    """The local RLT on 2,500 links, built and solved in a process of its own."""
    case = reference("large")[0]
    solve = partial(methods.certify, case, method="rlt", products="local", time_limit=run.cap)
    local = run.measure("local RLT alone", case.name, solve, run.cap, alone=True)
    print_table(
        ["case", "exact", "bound", "s", "peak MB"],
        [[case.name, case.exact, local.bound, seconds(local), brief(local.megabytes)]],
    )
    run.check(
        "its interval holds the exact value of reference.json", [(case.name, local.encloses(case.exact))]
    )


def _budgets(run: Run, metric: str) -> list[Case]:
    return reference("failures", ("T1",) if run.quick else None, metric)


def _tightness(run: Run, cases: Sequence[Case], source: str) -> None:
    found = [(case, methods.grown_rlt(run, case)) for case in cases]
    loose = [(case, rlt) for case, rlt in found if rlt.seconds_to_reach(case.exact) > run.time_limit]
    if loose:
        print_table(
            ["not exact", "exact", "our bound", "s", "paper's RLT, recorded"],
            [[c.label, c.exact, r.bound, seconds(r), c.paper_rlt or "-"] for c, r in loose],
        )
    print(
        f"- **The bound is exact on {len(found) - len(loose)} of {len(found)} within {run.time_limit:g} s.**"
    )
    _say_times("Our RLT", [rlt for _, rlt in found])
    run.check(f"the interval holds the value of {source}", ((c.name, r.encloses(c.exact)) for c, r in found))
    if finished := [(c, r) for c, r in found if c.paper_rlt is not None and not r.capped]:
        run.check(
            "a run that finished is no looser than the paper's RLT",
            ((c.name, at_most(r.bound, c.paper_rlt)) for c, r in finished),
        )


def _say_times(name: str, found: Sequence[Measurement]) -> None:
    times, capped = [measured.seconds for measured in found], sum(measured.capped for measured in found)
    median, longest = brief(statistics.median(times)), brief(max(times))
    print(
        f"- {name} takes a median {median} s, and {longest} s at most; {capped} of {len(found)} were capped."
    )


def _growth_cases(run: Run) -> list[Case]:
    by_network = [reference("failures", (name,), "lost_demand") for name in (("T4",) if run.quick else BIG)]
    if run.options.all:
        return [case for cases in by_network for case in cases]
    return [cases[len(cases) // 2] for cases in by_network]


def _tightened_full(run: Run, case: Case) -> Measurement:
    return methods.certified(run, "tightened full RLT", case, run.cap, method="rlt", products="full")


def _build(case: Case, tighten: bool) -> Measurement:
    model, uncertainty = case.question(slack=not tighten)
    return Measurement(count=cc.rlt(model.problem, uncertainty, products="full", tighten=tighten).size[0])


SECTIONS = {
    "reproduce": reproduce,
    "demand": demand,
    "lost-demand": lost_demand,
    "utilization": utilization,
    "seeds": seeds,
    "growth": growth,
    "memory": memory,
    "netlib": real_input.netlib_duals,
    "looseness": real_input.looseness,
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = parser_for(__doc__, SECTIONS)
    add = parser.add_argument
    add("--seeds", type=int, nargs="+", default=[1, 2], metavar="SEED", help="for seeds (default 1 2)")
    add("--all", action="store_true", help="growth: every budget, not the middle one of each network")
    add("--tightened", action="store_true", help="growth: the full RLT has our cuts, not the paper's slack")
    return run_sections(parser, SECTIONS, argv)


if __name__ == "__main__":
    sys.exit(main())
