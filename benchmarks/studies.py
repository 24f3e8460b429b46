"""The time of a ranking, a sweep and a margin, over that of one `certify`.

    python -m benchmarks.studies [CASE ...]

A ranking meets `certify` on its set, a sweep on its last set, and a margin on the largest set that holds. Times are
CPU seconds. It exits with 1 if a study stays open, disagrees with `certify`, or misses its ratio.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import cvxcert as cc
from benchmarks.cases import load_network
from benchmarks.models import feeder, power
from cvxcert import supplychain as sc
from examples import facility_location, flexibility_index, path_interdiction

TARGETS = {"rank": 5.0, "sweep": 1.5, "margin": 4.0}
Family = tuple[cp.Problem, Callable[[Any], cc.UncertaintySet]]  # a problem, and its set of each size


def outages(problem: cp.Problem, out: cp.Parameter) -> Family:
    return problem, lambda count: cc.Binary(out, at_most=count)


def radial_feeder() -> Family:
    problem, failures = feeder.model(feeder.random_weights(), 0)
    return outages(problem, *failures.parameters)


def grid(name: str) -> Family:
    return outages(*power.load_shedding(power.read_grid(name)))


def supply() -> Family:
    model = sc.lost_demand(load_network("T6"))
    return outages(model.problem, model.failed)


def transport() -> Family:
    market = facility_location.random_market(15)
    problem, surges = facility_location.transportation(market, market.even_sizes)
    return problem, lambda size: cc.Budget(surges.p, market.demand, size * market.surge, market.budget, "up")


def roads() -> Family:
    """Each arc has its price for the attacker, whose budget is the size."""
    net = path_interdiction.random_roads(6)
    problem, attacks = path_interdiction.model(net, 0)
    price = 1 + net.length / 10
    return problem, lambda size: cc.Binary(attacks.p, [price @ attacks.p <= size], among=net.delay > 0)


def exchangers(shape: Callable[..., cc.UncertaintySet]) -> Family:
    problem, inlet = flexibility_index.model()
    return problem, partial(shape, inlet)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def rank(problem: cp.Problem, sets: Any, size: int) -> tuple[bool, float, float]:
    (ranking, seconds), (one, alone) = (
        timed(cc.rank, problem, sets(size)),
        timed(cc.certify, problem, sets(size)),
    )
    return ranking.status == "exact" and math.isclose(ranking.upper, one.upper, rel_tol=1e-5), seconds, alone


def sweep(problem: cp.Problem, sets: Any, size: int) -> tuple[bool, float, float]:
    table, seconds = timed(cc.sweep, problem, {count: sets(count) for count in range(size + 1)})
    one, alone = timed(cc.certify, problem, sets(size))
    is_closed = (table.frame["status"] == "exact").all()
    return is_closed and math.isclose(table[size].upper, one.upper, rel_tol=1e-5), seconds, alone


def margin(
    problem: cp.Problem, sets: Any, threshold: float | None, largest: float
) -> tuple[bool, float, float]:
    room, seconds = timed(
        cc.margin, problem, sets, threshold, largest=largest, whole=isinstance(largest, int)
    )
    one, alone = timed(cc.certify, problem, sets(room.lower))
    most = np.finfo(float).max if threshold is None else threshold * (1 + 2e-6)
    return room.status == "exact" and one.upper <= most, seconds, alone


CASES: dict[str, tuple[Any, ...]] = {
    "rank_feeder_k2": (rank, radial_feeder, 2),
    "rank_feeder_k4": (rank, radial_feeder, 4),
    "rank_grid118_k2": (rank, partial(grid, "case118"), 2),
    "sweep_feeder_k4": (sweep, radial_feeder, 4),
    "sweep_grid24_k4": (sweep, partial(grid, "case24"), 4),
    "sweep_grid118_k2": (sweep, partial(grid, "case118"), 2),
    "sweep_grid118_k3": (sweep, partial(grid, "case118"), 3),
    "sweep_T6_k4": (sweep, supply, 4),
    "margin_feeder": (margin, radial_feeder, 6500, 32),
    "margin_grid118": (margin, partial(grid, "case118"), 400, 186),
    "margin_T6": (margin, supply, 100, 50),
    "margin_transport15": (margin, transport, 6.5e5, 1.0),
    "margin_roads": (margin, roads, 19.5, 20.0),
    "margin_exchangers_box": (margin, partial(exchangers, flexibility_index.box), None, 2.0),
    "margin_exchangers_ellipsoid": (margin, partial(exchangers, flexibility_index.ellipsoid), None, 20.0),
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "names", nargs="*", metavar="CASE", help="or the start of some, such as rank; by default all"
    )
    starts = tuple(parser.parse_args(arguments).names or [""])
    if not (names := [name for name in CASES if name.startswith(starts)]):
        parser.error(f"no such case; there are {', '.join(CASES)}")
    problem, sets = radial_feeder()
    cc.certify(problem, sets(1))  # loads the library
    print("| Case | Study, s | One certify, s | Ratio |\n|---|---|---|---|")
    failed = []
    for name in names:
        study, build, *given = CASES[name]
        is_right, seconds, alone = study(*build(), *given)
        print(f"| {name} | {seconds:.2f} | {alone:.2f} | {seconds / alone:.2f} |", flush=True)
        failed += [f"{name} is open or wrong"] * (not is_right)
        failed += [f"{name} misses its ratio"] * (seconds > TARGETS[study.__name__] * alone)
    print(*failed, sep="\n", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
