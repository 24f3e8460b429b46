"""What each route and heuristic is worth: a case with all of them, and the same case without that one.

python -m benchmarks.leave_one_out --data FOLDER             each part on the case that needs it
python -m benchmarks.leave_one_out cuts --cases feeder_k6    some parts on other cases

The measure is counted work, so the figures repeat exactly. A case that begins with "find" runs the local search
alone, until it has a scenario within 0.1 % of the known worst. With "attain" the whole search
runs, and only its scenario counts; and one that begins with "prove" has `proof=True`.
"""

import argparse
import sys
from collections.abc import Sequence
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import cvxcert as cc
from benchmarks.field_cases import ALL_CASES
from benchmarks.harness.markdown import brief, number, print_table
from benchmarks.models import route_cases
from cvxcert.api.instance import read_instance
from cvxcert.engine.scheduler import finish, leaving_out
from cvxcert.engine.settings import Settings
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext

NEEDED_BY = {
    "enumerate": "grid118_k2",
    "head start": "grid118_k3",
    "connected cuts": "large_healthy",
    "cut tree": "T5_lost",
    "feasibility": "water",
    "network levels": "T5_utilization",
    "level tree": "feeder_other_weights",
    "point by point": "listed_yields",
    "period rlt": "dispatch24 within 30",
    "slope ranges": "makespan120",
    "milp": "median_r8",
    "dual tree": "prove makespan120",
    "dual splitting": "yields10",
    "splitting": "demand_in_a_ball",
    "support": "lossy_lanes",
    "fixed recourse": "published240_k4 within 0.8",
    "solution cuts": "knapsack30",
    "restrictions": "trucks_in_a_ball",
    "rlt": "hose12",
    "local search": "attain published240_k4 within 3",
    "singles": "find grid300_k2",
    "exchanges of several": "find grid118_k3",
    "cuts": "find backbone20_k3",
    "greedy restarts": "find feeder_k6",
    "ascent restarts": "find median_r8",
    "rounded relaxation": "find delay20_k10",
    "interior restarts": "find yields10",
    "counterpart": "static_80bau3b",
    "determined recourse": "secure_all within 25",
    "extensive form": "survivable50",
    "branch and cut": "feeder_siting within 20",
    "exchanges": "siting_other_weights within 40",
    "cutting planes": "expansion6 within 40",
    "rlt design": "portfolio",
    "early proof": "commitment24 within 60",
    "cautious designs": "location30 within 60",
    "rens": "location30 within 30",
}
_CLEARLY = 1.5  # times the work, or the width of the interval


@cache
def _question(name: str, folder: Path | None) -> tuple[tuple[Any, ...], float]:
    if name in route_cases.CASES:
        return route_cases.CASES[name]()
    field = ALL_CASES[name]
    return field.model(field.data(0, folder)), field.known[0]


def _solved(name: str, folder: Path | None, limit: float, proof: bool = False) -> tuple[float, float]:
    question, _ = _question(name, folder)
    result = (cc.design if len(question) == 3 else cc.certify)(*question, work_limit=limit, proof=proof)
    is_closed = result.status in ("exact", "optimal", "infeasible")
    return result.work, 0.0 if is_closed else result.upper - result.lower


def _attained(name: str, folder: Path | None, limit: float) -> tuple[float, float]:
    question, known = _question(name, folder)
    result = cc.certify(*question, work_limit=limit)
    return result.work, max(0.999 * known - result.attained, 0.0)


def _found(name: str, folder: Path | None, limit: float) -> tuple[float, float]:
    question, known = _question(name, folder)
    instance, settings = read_instance(*question), Settings().with_budget(limit)
    search, target = (
        BoundState.of(instance.lp, instance.region, settings),
        instance.model.sign * known - abs(known) / 1000,
    )
    local = SearchContext.of(search, MethodOptions()).on_vertices
    local.begin()
    finish(takewhile(lambda _: search.attained < target and not settings.expired(), local.steps))
    return settings.work(), max(target - search.attained, 0.0)


@cache
def _run(case: str, folder: Path | None, limit: float, *left_out: str) -> tuple[float, float]:
    """The work, and how far the question is from being answered."""
    with leaving_out(*left_out):
        verb, _, name = case.rpartition(" ")
        ask = {"": _solved, "prove": partial(_solved, proof=True), "find": _found, "attain": _attained}[verb]
        return ask(name, folder, limit)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(NEEDED_BY), metavar="PART")
    parser.add_argument("--cases", nargs="+", help="in place of the case that needs each part")
    parser.add_argument("--work-limit", type=float, default=10.0, help='unless a case says "within N"')
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args(arguments)

    rows, needed = [], set()
    for part in options.parts:
        for label in options.cases or [NEEDED_BY[part]]:
            case, _, own_limit = label.partition(" within ")
            most = float(own_limit or options.work_limit)
            work, width = _run(case, options.data, most)
            # A run that has taken three times as long has shown enough.
            limit = most if width else min(most, 3 * work + 0.5)
            their_work, their_width = _run(case, options.data, limit, part)
            is_worse = their_width > _CLEARLY * width or (not width and their_work > _CLEARLY * work + 0.05)
            needed |= {part} if is_worse else set()
            cells = [brief(work), number(width), brief(their_work), number(their_width)]
            rows.append([part, label, *cells, "needed" * is_worse])
            print(*rows[-1], file=sys.stderr)
    print_table(["part", "case", "work", "left open", "work without it", "left open", ""], rows)
    return int(needed != set(options.parts))


if __name__ == "__main__":
    sys.exit(main())
