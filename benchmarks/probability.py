"""The time to bound a probability to 1 %, beside plain sampling on the warm LP to a standard error of 1 %.

    python -m benchmarks.probability [--data FOLDER] [--time-limit S] [CASE ...]

Times are CPU seconds. Sampling is timed on a sample and scaled. It exits with 1 if an interval misses a known one.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.cases import load_network
from benchmarks.models import power
from cvxcert import supplychain as sc
from cvxcert.api.instance import read_model
from cvxcert.recourse.lp.warm import InnerLP
from examples import network_reliability

SAMPLE = 2_000
ARCS_FILE = "reliability/max_flow_21.json"
Question = tuple[cp.Problem, cc.Distribution]


@dataclass(frozen=True)
class Case:
    build: Callable[[], Question]
    threshold: float
    tolerance: float = 0.01
    known: tuple[float, float] = (0.0, 1.0)


def grid(chance: float) -> Question:
    problem, out = power.load_shedding(power.read_grid("case24"))
    return problem, cc.Independent(out, chance)


def supply(chance: float) -> Question:
    model = sc.lost_demand(load_network("T6"))
    return model.problem, cc.Independent(model.failed, chance)


def cases(data: Path | None) -> dict[str, Case]:
    """The grid's interval is from solving all scenarios of up to five outages, and the arcs' from splitting flows."""
    found = {
        "grid24": Case(partial(grid, 0.01), 0, known=(0.00082831, 0.00083041)),
        "T6_any_loss": Case(partial(supply, 0.001), 0),
        "T6_loss20": Case(partial(supply, 0.001), 20),
        "T6_loss40_frequent": Case(partial(supply, 0.01), 40),
    }
    if data is not None:
        arcs = partial(network_reliability.model, network_reliability.read_network(data / ARCS_FILE))
        found["arcs21_flow1"] = Case(arcs, 1, 1e-9, (0.02476821865, 0.02476821875))
        found["arcs21_flow4"] = Case(arcs, 4, 1e-9, (0.05207690395, 0.05207690405))
    return found


def seconds_a_sample(problem: cp.Problem, odds: cc.Distribution) -> float:
    """Of the solves alone: drawing and reading are left out, in sampling's favour."""
    drawn = np.array([np.concatenate([v.ravel(order="F") for v in s.values()]) for s in odds.sample(SAMPLE)])
    inner = InnerLP(
        read_model(problem, odds.parameters).lp, np.append(1.0, np.maximum(abs(drawn).max(axis=0), 1))
    )
    batch, began = inner.batch(drawn), time.process_time()
    for index in range(SAMPLE):
        batch.solve(index)
    return (time.process_time() - began) / SAMPLE


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument("--data", type=Path, help=f"a folder that holds {ARCS_FILE}")
    parser.add_argument("--time-limit", type=float, default=60.0)
    options = parser.parse_args(arguments)
    every, wrong = cases(options.data), []
    if unknown := set(options.names) - set(every):
        parser.error(f"no case {', '.join(sorted(unknown))}; there are {', '.join(every)}")
    print(
        "| Case | Interval | Width | Seconds | Sampling to 1 %, seconds | Times sooner |\n|---|---|---|---|---|---|"
    )
    for name in options.names or every:
        case = every[name]
        problem, odds = case.build()
        began = time.process_time()
        risk = cc.probability(problem, odds, case.threshold, case.tolerance, options.time_limit)
        seconds = time.process_time() - began
        # The upper end needs the fewest samples.
        sampling = seconds_a_sample(problem, odds) * (1 - risk.upper) / risk.upper / 0.01**2
        sooner = f"{sampling / seconds:,.0f}" if risk.status == "exact" else "not reached"
        interval = f"{risk.lower:.10g} to {risk.upper:.10g} | {1 - risk.lower / risk.upper:.2g}"
        print(f"| {name} | {interval} | {seconds:.1f} | {sampling:,.0f} | {sooner} |", flush=True)
        wrong += [name] * (risk.upper < case.known[0] or risk.lower > case.known[1])
    if wrong:
        print(f"These miss their known intervals: {', '.join(wrong)}", file=sys.stderr)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
