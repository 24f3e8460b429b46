"""Inner problems with integers, quadratic costs and cones, beside a loop over the scenarios.

python -m benchmarks.beyond_lp --data FOLDER                          the nine cases
python -m benchmarks.beyond_lp cclw --data FOLDER                     50 knapsack interdiction games
python -m benchmarks.beyond_lp nesta --data FOLDER --time-limit 600   15 published values of conic N-k

A name selects the cases that begin with it. Each result is saved, and is measured again only with --fresh, or if it is
open and the limit is longer. Times are of the process. The loop's is the solver's own, on a sample of the scenarios.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.harness.markdown import brief, number, print_table
from benchmarks.models import mixed_designs
from examples import conic_outages, feeder_switching, knapsack_interdiction, quadratic_dispatch
from examples.grids import read_grid, read_tables

SAMPLE = 100
OUTSOURCING = "RKP_ASC_n20_R1000_H100_h40_dev0.15_d0.1"


@dataclass(frozen=True)
class Case:
    """The true value lies within `known`, which is widened by the rounding of its six digits."""

    build: Callable[[], tuple[Any, ...]]
    known: tuple[float, float]
    outages: range = range(0)  # how many entries fail, if a loop can go through the scenarios


def arrays_in(path: Path, name: str) -> dict[str, np.ndarray]:
    return {key: np.array(value) for key, value in json.loads(path.read_text())[name].items()}


def cases(data: Path | None) -> dict[str, Case]:
    weight = feeder_switching.random_weights()
    found = {
        "switching_k3": Case(partial(feeder_switching.model, weight, 3, 2), (4800, 4800), range(4)),
        "switching_hardened": Case(partial(feeder_switching.hardening, weight, 2, 2, 2), (1770, 1770)),
        "microgrid_modes": Case(
            partial(mixed_designs.microgrid, modes=True, curvature=0), (6484.39, 6484.39)
        ),
        "microgrid_quadratic": Case(
            partial(mixed_designs.microgrid, modes=False, curvature=4e-4), (7492.31, 7512.99)
        ),
        "quadratic73_k2": Case(
            lambda: quadratic_dispatch.model(read_grid("pglib_opf_case73_ieee_rts"), 2),
            (164334, 164334),
            range(3),
        ),
    }
    if data is None:
        return found
    games, grids = data / "integer/knapsack_interdiction", data / "power/nesta"

    def game(name: str) -> tuple[Any, ...]:
        return knapsack_interdiction.model(knapsack_interdiction.Game(**arrays_in(games / "CCLW.json", name)))

    def outages(grid: str, k: int) -> tuple[Any, ...]:
        return conic_outages.model(read_tables(grid, grids), k)

    def outsourcing() -> tuple[Any, ...]:
        return mixed_designs.outsourcing(
            arrays_in(data / "integer/two_stage_knapsack/instances.json", OUTSOURCING)
        )

    found["outsourcing20"] = Case(outsourcing, (4358.41, 4358.41))
    found["knapsack35"] = Case(partial(game, "CCLW_n35_m2"), (448, 448))
    found["conic24_k3"] = Case(partial(outages, "nesta_case24_ieee_rts", 3), (3.2921, 3.2921), range(3, 4))
    found["conic24_k4"] = Case(
        partial(outages, "nesta_case24_ieee_rts__api", 4), (12.5746, 12.5746), range(4, 5)
    )
    for name, value in json.loads((games / "values.json").read_text())["values"]["CCLW"].items():
        found[name.lower()] = Case(partial(game, name), (value, value))
    for row in json.loads((grids / "values.json").read_text())["values"]:  # attained, and so only a lower end
        grid, k = row["file"].removesuffix(".m"), row["k"]
        found[f"{grid}_k{k}"] = Case(partial(outages, grid, k), (row["soc_load_shed"], math.inf))
    return found


def loop_seconds(problem: cp.Problem, out: cp.Parameter, outages: range) -> float:
    """Without the time that CVXPY takes, in the loop's favour, and without the time spent waiting for a core."""
    rng, counts = np.random.default_rng(0), np.array([math.comb(out.size, k) for k in outages])
    seconds, solver = [], "HIGHS" if problem.is_mixed_integer() else "CLARABEL"
    wall, process = time.perf_counter(), time.process_time()
    for k in rng.choice(outages, SAMPLE, p=counts / counts.sum()):
        out.value = 1.0 * (rng.permutation(out.size) < k)
        problem.solve(solver)
        seconds.append(problem.solver_stats.solve_time)
    share = (time.process_time() - process) / (time.perf_counter() - wall)
    return float(counts.sum() * np.mean(seconds) * share)


def measure(case: Case, time_limit: float) -> dict[str, Any]:
    question, began = case.build(), time.process_time()
    if len(question) == 3:
        result = cc.design(*question, time_limit=time_limit)
        ends = result.best_possible, result.cost
    else:
        result = cc.certify(*question, time_limit=time_limit)
        ends = result.attained, result.bound
    seconds = time.process_time() - began
    loop = loop_seconds(question[0], question[1].parameters[0], case.outages) if case.outages else math.nan
    return {
        "status": str(result.status),
        "ends": sorted(ends),
        "seconds": seconds,
        "loop": loop,
        "limit": time_limit,
    }


def is_closed(found: dict[str, Any]) -> bool:
    return found["status"] in ("exact", "optimal")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, help="outside data; the cases that need it are left out without")
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each case")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results/beyond_lp")
    parser.add_argument("--fresh", action="store_true")
    options = parser.parse_args(arguments)
    every = cases(options.data)
    names = [name for name in every if name.startswith(tuple(options.names))]
    if options.names and not names:
        parser.error(f"no case begins so; there are {', '.join(every)}")
    options.results.mkdir(parents=True, exist_ok=True)
    rows, wrong, closed = [], [], 0
    for name in names or [name for name in every if not name.startswith(("cclw", "nesta"))]:
        path, (least, most) = options.results / f"{name}.json", every[name].known
        found = json.loads(path.read_text()) if path.exists() and not options.fresh else None
        if found is None or (not is_closed(found) and found["limit"] < options.time_limit):
            path.write_text(json.dumps(found := measure(every[name], options.time_limit)))
            print(name, found, file=sys.stderr, flush=True)
        (low, high), seconds, closed = found["ends"], found["seconds"], closed + is_closed(found)
        value = number(high) if is_closed(found) else f"{number(low)} to {number(high)}"
        faster = found["loop"] / seconds if is_closed(found) else math.nan
        rows.append(
            [name, found["status"], value, float(least), brief(seconds), brief(found["loop"]), brief(faster)]
        )
        wrong += [name] * (high < least * (1 - 2e-5) or low > most * (1 + 2e-5))
    print_table(["Case", "Status", "Value", "Known", "s", "Loop, s", "Times as fast"], rows)
    print(
        f"{closed} of {len(rows)} closed."
        + f" These miss their known values: {', '.join(wrong)}." * bool(wrong)
    )
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
