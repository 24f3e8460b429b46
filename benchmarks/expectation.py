"""Expected values, and designs for them, beside RSOME's affine rules and programs written by hand.

    python -m benchmarks.expectation [--data FOLDER] [--time-limit S] [CASE ...]

Times are CPU seconds, and include building the model. It exits with 1 if an interval misses a known value.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import cvxcert as cc
from benchmarks.models.expected import LANDS_BEST, lands, portfolio
from benchmarks.policies import by_interior_point, by_its_default
from cvxcert import supplychain as sc
from examples import generation_adequacy
from examples import wasserstein_stock as stock

PORTFOLIO_FILE = "expectation/rsome_dro/instances.json"


@dataclass(frozen=True)
class Case:
    ours: Callable[..., Any]  # it takes the time limit
    known: float | None = None
    others: dict[str, Callable[[], float]] = field(default_factory=dict)


def lands_at_its_best(**options: Any) -> cc.Expectation:
    problem, odds, (built,) = lands(100)
    return cc.expectation(problem, odds, fixed={built: LANDS_BEST}, **options)


def shortfall(tolerance: float, **options: Any) -> cc.Expectation:
    return cc.expectation(*generation_adequacy.model(), tolerance=tolerance, **options)


def europe(question: Callable[..., Any], *threshold: float, **options: Any) -> Any:
    model = sc.lost_demand(sc.Network.read(Path(__file__).parent / "instances/europe.xlsx"))
    return question(model.problem, model.link_odds(), *threshold, **options)


def designed(model: Callable[[], tuple[Any, ...]], **options: Any) -> cc.Design:
    return cc.design(*model(), **options)


def lands_in_extensive_form(levels: int) -> float:
    demands, outlay = 4 / levels * np.indices((levels,) * 3).reshape((3, -1)).T, np.array([10.0, 7, 16, 6])
    each, running = sp.eye_array(count := len(demands)), np.outer([10, 6, 1], [4, 4.5, 3.2, 5.5]).ravel()
    rows = sp.block_array([
        [np.array([-np.ones(4), outlay]), None],
        [-np.tile(np.eye(4), (count, 1)), sp.kron(each, np.tile(np.eye(4), 3), "csr")],
        [None, -sp.kron(each, np.repeat(np.eye(3), 4, axis=1), "csr")],
    ])  # fmt: skip
    sides = np.r_[-12, 120, np.zeros(4 * count), -demands.ravel()]
    return float(linprog(np.r_[outlay, np.tile(running, count) / count], rows, sides).fun)


def stock_by_hand(fare: np.ndarray, seen: np.ndarray) -> float:
    """Column generation, in which a MILP over the dual chooses the demands of a sample that rise to their limit."""
    (sites, customers), dear = fare.shape, stock.SHORTAGE_COST
    held, price = cp.Variable(sites, nonneg=True), cp.Variable(nonneg=True)
    each, rows = cp.Variable(len(seen), nonneg=True), list[Any]()
    rent, worth = cp.Variable(sites, bounds=[0, dear]), cp.Variable(customers, bounds=[0, dear])
    gain, rises = cp.Variable(customers), cp.Variable(customers, boolean=True)
    at, sample, room, toll = (cp.Parameter(size) for size in (sites, customers, customers, customers))
    pricing = cp.Problem(
        cp.Maximize(sample @ worth - at @ rent + room @ gain - toll @ rises),
        [worth[None] - rent[:, None] <= fare, gain <= worth, gain <= dear * rises],
    )
    while True:
        cost = stock.STOCK_COST * cp.sum(held) + stock.RADIUS * price + cp.mean(each)
        lower, count = cp.Problem(cp.Minimize(cost), rows).solve("HIGHS"), len(rows)
        at.value = held.value
        for k, demand in enumerate(seen):
            sample.value, room.value = demand, stock.MOST_DEMAND - demand
            toll.value = price.value * room.value
            if pricing.solve("HIGHS", mip_rel_gap=1e-8) > each.value[k] + 1e-7 * lower + 1e-6:
                move = room.value * rises.value.round()
                ship, short = cp.Variable(fare.shape, nonneg=True), cp.Variable(customers, nonneg=True)
                spent = cp.sum(cp.multiply(fare, ship)) + dear * cp.sum(short)
                rows += [cp.sum(ship, axis=1) <= held, cp.sum(ship, axis=0) + short >= demand + move]
                rows += [each[k] >= spent - price * move.sum()]
        if len(rows) == count:
            return float(lower)


def _rsome_ball(samples: np.ndarray, radius: float, support: Callable[[Any], list[Any]]) -> tuple[Any, ...]:
    """The model, its random vector, its ambiguity set, and a function that makes an affine rule for each sample."""
    from rsome import E, dro, norm

    model = dro.Model(len(samples))
    z, distance = model.rvar(samples.shape[1]), model.rvar()
    ball = model.ambiguity()
    for k, sample in enumerate(samples):
        ball[k].suppset(norm(z - sample, 1) <= distance, *support(z))
    ball.exptset(E(distance) <= radius)
    ball.probset(model.p == 1 / len(samples))

    def rule(*shape: int) -> Any:
        decision = model.dvar(shape)
        for what in (z, distance, *range(len(samples))):
            decision.adapt(what)
        return decision

    return model, z, ball, rule


def rsome_stock(fare: np.ndarray, seen: np.ndarray) -> float:
    from rsome import E

    model, demand, ball, rule = _rsome_ball(seen, stock.RADIUS, lambda z: [z >= 0, z <= stock.MOST_DEMAND])
    held, ship, short = model.dvar(len(fare)), rule(*fare.shape), rule(fare.shape[1])
    spent = (fare * ship).sum() + stock.SHORTAGE_COST * short.sum()
    model.minsup(stock.STOCK_COST * held.sum() + E(spent), ball)
    model.st(held >= 0, ship >= 0, short >= 0, ship.sum(axis=1) <= held, ship.sum(axis=0) + short >= demand)
    return by_interior_point(model)


def rsome_portfolio(samples: np.ndarray, radius: float, rho: float, alpha: float) -> float:
    from rsome import E, maxof

    model, returns, ball, _ = _rsome_ball(samples, radius, lambda z: [z >= -1])
    held, quantile = model.dvar(samples.shape[1]), model.dvar()
    mild = -(returns @ held) + rho * quantile
    model.minsup(E(maxof(mild, mild - rho / alpha * (returns @ held + quantile))), ball)
    model.st(held >= 0, held.sum() == 1)
    return by_its_default(model)


def cases(data: Path | None) -> dict[str, Case]:
    """The RTS's value is by convolution. Those of LandS and of the portfolio are published."""
    market = stock.random_market(5, 10, 20)
    found = {
        "lands_million": Case(lands_at_its_best, 225.6294),
        "rts_5_percent": Case(partial(shortfall, 0.05), 14.693678),
        "rts_1_percent": Case(partial(shortfall, 0.01), 14.693678),
        "europe_probability": Case(partial(europe, cc.probability, 0)),
        "europe_loss": Case(partial(europe, cc.expectation)),
        "lands_design": Case(partial(designed, lands), 381.853333),
        "lands_design_8000": Case(
            partial(designed, partial(lands, 20)), others={"by hand": partial(lands_in_extensive_form, 20)}
        ),
        "stock": Case(
            partial(designed, partial(stock.model, *market)),
            3079.16467,
            {"by hand": partial(stock_by_hand, *market), "RSOME": partial(rsome_stock, *market)},
        ),
    }
    if data is not None:
        given = json.loads((data / PORTFOLIO_FILE).read_text())["portfolio"]
        given["samples"] = np.array(given["samples"])
        ours = partial(designed, partial(portfolio, **given))
        found["portfolio"] = Case(ours, -1.1362074, {"RSOME": partial(rsome_portfolio, **given)})
    return found


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return run(), time.process_time() - began


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument("--data", type=Path, help=f"a folder that holds {PORTFOLIO_FILE}")
    parser.add_argument("--time-limit", type=float, default=60.0, help="for cvxcert")
    options = parser.parse_args(arguments)
    every, wrong = cases(options.data), []
    if unknown := set(options.names) - set(every):
        parser.error(f"no case {', '.join(sorted(unknown))}; there are {', '.join(every)}")
    print("| Case | Interval | Estimate | s | Others |\n|---|---|---|---|---|")
    for name in options.names or every:
        case, others = every[name], []
        found, seconds = timed(partial(case.ours, time_limit=options.time_limit))
        for who, run in case.others.items():
            if who != "RSOME" or find_spec("rsome"):
                others.append("{}: {:.8g} in {:.1f} s".format(who, *timed(run)))
        estimate = (
            "" if isinstance(found, cc.Design) else f"{found.estimate:.6g} ± {found.standard_error:.2g}"
        )
        cells = name, f"{found.lower:.8g} to {found.upper:.8g}", estimate, f"{seconds:.1f}", "; ".join(others)
        print(f"| {' | '.join(cells)} |", flush=True)
        if case.known is not None:
            rounding = 3e-7 * abs(case.known)  # of the known figure
            wrong += [name] * (not found.lower - rounding <= case.known <= found.upper + rounding)
    if wrong:
        print(f"These miss their known values: {', '.join(wrong)}", file=sys.stderr)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
