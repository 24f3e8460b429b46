"""The exact worst case, beside hand-written models and the single-stage problem on a global solver."""

import statistics
import sys
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec

import cvxcert as cc
from benchmarks import baselines, methods
from benchmarks.cases import Case, find, reference
from benchmarks.harness.markdown import brief, interval, percent, print_table, ratio, seconds
from benchmarks.harness.measurement import Measurement, at_most, close
from benchmarks.harness.run import Run, parser_for, run_sections
from benchmarks.sections import real_input, scaling

_AGAINST_BILINEAR = (
    ("T3", (1, 2, 2), "lost_demand"),
    ("T2", (1, 2, 1), "utilization"),
    ("T2", (2, 2, 2), "lost_demand"),
    ("T3", (2, 3, 2), "utilization"),
    ("T6", (1, 1, 1), "lost_demand"),
    ("T3", (2, 3, 2), "lost_demand"),
    ("T6", (1, 1, 1), "utilization"),
)


def failures(run: Run) -> None:
    """Link failures against the hand-written minimum-cut MILP.

    Both run on HiGHS. cvxcert's time includes building and reading the CVXPY model.
    """
    cases = reference("failures", ("T1", "T4") if run.quick else None)
    found = [(case, methods.exact(run, case), methods.hand_written_milp(run, case)) for case in cases]
    groups: dict[str, list[tuple[Measurement, Measurement]]] = {}
    for case, *both in found:
        groups.setdefault(f"{case.network} {case.metric.replace('_', ' ')}", []).append(tuple(both))
    groups["all"] = [(ours, milp) for _, ours, milp in found]
    totals = {name: [_total(side) for side in zip(*pairs, strict=True)] for name, pairs in groups.items()}
    print_table(
        ["cases", "count", "cvxcert s", "MILP s", "cvxcert / MILP"],
        [[name, len(groups[name]), *map(seconds, both), ratio(*both)] for name, both in totals.items()],
    )
    print(f"- **Over {len(found)} cases, cvxcert takes {ratio(*totals['all'])} times the MILP's time.**")
    case, ours, milp = max(found, key=lambda row: row[1].seconds - row[2].seconds)
    print(f"- Our worst showing is {case.name}: {seconds(ours)} s against {seconds(milp)} s.")
    _check_both(run, found)


def demand(run: Run) -> None:
    """Demand histories."""
    found = [(c, methods.exact(run, c)) for c in reference("demand", ("T1",) if run.quick else None)]
    times = [ours.seconds for _, ours in found]
    print(f"- {len(found)} cases take {brief(sum(times))} s in all, and {brief(max(times))} s at most.")
    run.check("the value is that of reference.json", ((c.name, m.is_exactly(c.exact)) for c, m in found))


def large(run: Run) -> None:
    """Lost demand on 2,500 links."""
    cases = reference("large")[: 1 if run.quick else None]
    found = [(case, methods.exact(run, case), methods.hand_written_milp(run, case)) for case in cases]
    print_table(
        ["case", "value", "cvxcert s", "MILP s", "cvxcert / MILP"],
        [
            [c.name, interval(ours), seconds(ours), seconds(milp), ratio(ours, milp)]
            for c, ours, milp in found
        ],
    )
    _check_both(run, found)


def utilization(run: Run) -> None:
    """Utilization on 2,500 links, within a time limit.

    No exact value is known, so each side's scenario is checked against the other's bound.
    """
    case, limit = Case("large", "utilization", (1, 1, 1)), run.time_limit
    name = f"{case.name} within {limit:g} s"
    ours = run.measure("auto", name, partial(methods.certify, case, time_limit=limit), limit)
    by_hand = partial(baselines.minimum_cut, case.load(), case.metric, case.exactly, limit)
    milp = run.measure("hand-written MILP", name, by_hand, limit)
    print_table(
        [case.name, "interval", "gap", "s"],
        [[who, interval(m), percent(m.gap), seconds(m)] for who, m in (("cvxcert", ours), ("MILP", milp))],
    )
    print(
        f"- **cvxcert returns after {ours.seconds / limit:.2f} times its limit, with a gap of {percent(ours.gap)}.**"
    )
    overlap = at_most(ours.attained, milp.bound) and at_most(milp.attained, ours.bound)
    run.check("the two intervals overlap", [(case.name, overlap)])


def bilinear(run: Run) -> None:
    """Against the single-stage problem.

    That is the paper's baseline, in its slack form, on SCIP. HiGHS cannot take it, so the exact method is
    timed on SCIP as well.
    """
    if find_spec("pyscipopt") is None:
        print("Skipped: pyscipopt is not installed.")
        return
    found = [
        (
            case,
            methods.certified(run, "bilinear", case, run.cap, slack=True, method="bilinear", solver="SCIP"),
            methods.certified(run, "exact on SCIP", case, run.cap, method="exact", solver="SCIP"),
            methods.exact(run, case),
        )
        for case in (find(*key) for key in _AGAINST_BILINEAR[: 1 if run.quick else None])
    ]
    print_table(
        ["case", "exact", "bilinear", "s", "exact on SCIP s", "ratio", "exact on HiGHS s", "ratio"],
        [
            [c.name, c.exact, interval(b), seconds(b), seconds(s), ratio(b, s), seconds(h), ratio(b, h)]
            for c, b, s, h in found
        ],
    )
    capped = sum(row[1].capped for row in found)
    timed = [row for row in found if row[1].capped or row[1].gap <= 1e-4]
    for solver, column in (("SCIP", 2), ("HiGHS", 3)):
        ratios = [row[1].seconds / row[column].seconds for row in timed]
        median, least = brief(statistics.median(ratios)), brief(min(ratios))
        print(f"- **On {solver}, exact is a median {median} times as fast, and {least} times at the least.**")
    print(f"- {capped} of {len(found)} bilinear runs were capped, and count with the time they had.")
    print(f"- On {len(found) - len(timed)}, SCIP failed or gave up with a gap; the ratios leave those out.")
    run.check(
        "the exact values are those of reference.json, and bilinear's interval holds them",
        (
            (c.name, bool(b.error or b.encloses(c.exact)) and all(m.agrees_with(c.exact) for m in ours))
            for c, b, *ours in found
        ),
    )


def violations(run: Run) -> None:
    """Every violating scenario, against a warm-started loop."""
    found = []
    for case in reference("violations", ("T4",) if run.quick else None):
        case.load()
        ours = run.measure("violations", case.name, partial(_listed, case))
        loop = run.measure("violations by warm loop", case.name, partial(_listed_by_loop, case))
        found.append((case, ours, loop))
    print_table(
        ["case", "scenarios", "violations", "cvxcert s", "warm loop s", "loop / cvxcert"],
        [[c.name, f"{c.scenarios:,}", o.count, seconds(o), seconds(w), ratio(w, o)] for c, o, w in found],
    )
    case, ours, loop = found[-1]
    print(f"- **On {case.network}, cvxcert is {ratio(loop, ours)} times as fast as the loop.**")
    run.check(
        "both give the count and the worst value of reference.json",
        (
            (c.name, all(m.count == c.count and close(m.attained, c.worst) for m in both))
            for c, *both in found
        ),
    )


def _listed(case: Case) -> Measurement:
    model, uncertainty = case.question()
    values = [found.value for found in cc.violations(model.problem, uncertainty, case.threshold)]
    return Measurement(max(values), count=len(values))


def _listed_by_loop(case: Case) -> Measurement:
    network = case.load()
    scenarios = baselines.link_failures(network, case.exactly)
    values = [v for v in map(baselines.warm_network(network, case.metric), scenarios) if v > case.threshold]
    return Measurement(max(values), count=len(values))


def _total(parts: Sequence[Measurement]) -> Measurement:
    return Measurement(seconds=sum(m.seconds for m in parts), capped=any(m.capped for m in parts))


def _check_both(run: Run, found: Sequence[tuple[Case, Measurement, Measurement]]) -> None:
    run.check(
        "cvxcert and the MILP give the value of reference.json, or if capped, an interval around it",
        ((case.name, all(measured.agrees_with(case.exact) for measured in both)) for case, *both in found),
    )


SECTIONS = {
    "failures": failures,
    "demand": demand,
    "large": large,
    "utilization": utilization,
    "bilinear": bilinear,
    "violations": violations,
    "power": real_input.load_shedding,
    "railway": real_input.interdiction,
    "memory": scaling.memory,
    "workers": scaling.workers,
}


def main(argv: Sequence[str] | None = None) -> int:
    return run_sections(parser_for(__doc__, SECTIONS), SECTIONS, argv)


if __name__ == "__main__":
    sys.exit(main())
