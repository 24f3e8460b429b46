"""cvxcert, with its defaults, beside what one would use without it.

Each measurement has a process of its own. RSOME comes from benchmarks/requirements.txt.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks import contenders
from benchmarks.cases import find, load_network
from benchmarks.contenders import OURS, Contenders
from benchmarks.harness.markdown import brief, interval, number, percent, print_table, ratio, seconds
from benchmarks.harness.measurement import Measurement, close
from benchmarks.harness.run import Run, parser_for, run_sections
from benchmarks.models import power
from cvxcert import supplychain as sc

_CASES = (
    ("T1", (1, 1, 1), "lost_demand"),
    ("T3", (1, 2, 2), "utilization"),
    ("T4", (1, 1, 2), "lost_demand"),
    ("T6", (1, 1, 1), "lost_demand"),
)
# Nodes by layer, and density: 25 links, then about 100 and 400 in the shape of instances/large.
_SHAPES = (((3, 3, 2, 5), 1.0), ((6, 4, 6, 16), 0.69), ((24, 16, 24, 64), 0.16))


@dataclass(frozen=True)
class Contest:
    name: str
    truth: float
    found: dict[str, Measurement]  # by contender


def networks(run: Run) -> None:
    """Supply chains under link failures.

    "Gap" is from the bound to the true worst case. Peak memory includes the libraries, the same for all.
    The single-stage problem is the paper's, with its slack. All but SCIP and Gurobi run on HiGHS.
    """
    contests = []
    for case in (find(*key) for key in _CASES[: 1 if run.quick else None]):
        field = contenders.on_network(case.load(), case.metric, case.exactly, run.cap)
        contests.append(Contest(case.name, case.exact, _race(run, case.name, field)))
        _print_contest(contests[-1])
    _conclude(run, contests, "the value of reference.json")


def grid(run: Run) -> None:
    """DC load shedding, which has neither a minimum cut nor affine rules."""
    outages = 2 if run.quick else 3
    name, field = (
        f"case24, {outages} outages",
        contenders.on_grid(power.read_grid("case24"), outages, run.cap),
    )
    contest = Contest(name, power.KNOWN_SHED["case24", outages], _race(run, name, field))
    _print_contest(contest)
    _conclude(run, [contest], "the known load shed")


def growth(run: Run) -> None:
    """From 25 to 2,500 links.

    Lost demand with one failure in each echelon. A cell holds seconds and peak MB, and the gap of a bound
    that is not exact. Whoever is capped at one size, or fails there, is not run on the next.
    """
    drawn = [sc.Network.random(sizes, density, seed=0) for sizes, density in _SHAPES]
    contests: list[Contest] = []
    for network in drawn[:1] if run.quick else [*drawn, load_network("large")]:
        name = f"{len(network.links):,} links"
        field = contenders.on_network(network, "lost_demand", (1, 1, 1), run.cap)
        if contests:
            field = {who: field[who] for who, m in contests[-1].found.items() if not (m.capped or m.error)}
        found = _race(run, name, field)
        if network in drawn:
            truth = found.get("hand-written MILP", Measurement()).attained
        else:
            truth = find("large", (1, 1, 1), "lost_demand").exact
        contests.append(Contest(name, truth, found))
    print_table(
        ["", *(contest.name for contest in contests)],
        [
            ["exact value", *(contest.truth for contest in contests)],
            *([who, *(_cell(contest, who) for contest in contests)] for who in contests[0].found),
        ],
    )
    _conclude(run, contests, "the hand-written MILP's value, or for 2,500 links that of reference.json")


def _race(run: Run, case: str, field: Contenders) -> dict[str, Measurement]:
    return {who: run.measure(f"peer {who}", case, solve, run.cap, alone=True) for who, solve in field.items()}


def _gap(contest: Contest, measured: Measurement) -> float:
    if close(measured.bound, contest.truth):
        return 0.0
    return (measured.bound - contest.truth) / max(1.0, abs(contest.truth))


def _value(measured: Measurement) -> str:
    if measured.error:
        return "over the licence" if _is_over_licence(measured) else "failed"
    return f"at most {number(measured.bound)}" if measured.attained == -math.inf else interval(measured)


def _is_over_licence(measured: Measurement) -> bool:
    return "licence" in measured.error


def _cell(contest: Contest, who: str) -> str:
    if (measured := contest.found.get(who)) is None:
        return ""
    if measured.error:
        return _value(measured)
    if measured.capped:
        return f"capped at {measured.cap:g} s"
    gap = _gap(contest, measured)
    return f"{seconds(measured)} s, {brief(measured.megabytes)} MB" + (f", gap {percent(gap)}" if gap else "")


def _print_contest(contest: Contest) -> None:
    ours, rows = contest.found[OURS], []
    for who, m in contest.found.items():
        time = ["-", "-"] if m.error else [seconds(m), ratio(m, ours)]
        memory = [brief(m.megabytes), brief(m.megabytes / ours.megabytes)]
        rows.append([who, _value(m), percent(_gap(contest, m)), *time, *memory])
    print_table([contest.name, "value", "gap", "s", "time / ours", "peak MB", "memory / ours"], rows)


def _conclude(run: Run, contests: Sequence[Contest], truth: str) -> None:
    for contest in contests:
        ours = contest.found[OURS]
        exact = {who: m for who, m in contest.found.items() if who != OURS and _gap(contest, m) == 0}
        if not exact:
            print(f"- {contest.name}: no peer proves the exact value.")
            continue
        who, best = min(exact.items(), key=lambda item: item[1].seconds)
        if best.seconds < ours.seconds or _gap(contest, ours):
            print(
                f"- {contest.name}: **we lose**: {ratio(ours, best)} times as slow as the best peer ({who})."
            )
        else:
            print(f"- {contest.name}: **{ratio(best, ours)} times as fast** as the best exact peer ({who}).")
    if absent := contenders.missing():
        print(f"- Skipped, as not installed: {', '.join(absent)}.")
    run.check(
        f"the interval holds {truth}",
        (
            (f"{who} on {contest.name}", measured.encloses(contest.truth))
            for contest in contests
            for who, measured in contest.found.items()
            if who == OURS or not measured.error  # a peer that fails claims nothing, and the table says so
        ),
    )


SECTIONS = {"networks": networks, "grid": grid, "growth": growth}


def main(argv: Sequence[str] | None = None) -> int:
    return run_sections(parser_for(__doc__, SECTIONS, cap=20.0), SECTIONS, argv)


if __name__ == "__main__":
    sys.exit(main())
