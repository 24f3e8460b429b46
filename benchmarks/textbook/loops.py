"""A warm-started simplex solve of every scenario."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, combinations

import numpy as np
import scipy.sparse as sp

from benchmarks.baselines import Evaluator, Failed, Interval, load_highs, switching, warm_grid, worst_of
from benchmarks.harness.measurement import Measurement
from examples.grids import Grid
from examples.power_outages_published import BASE, susceptance
from examples.risk_exposure import WEEKS, BillOfMaterials
from examples.time_to_survive import HORIZON
from examples.traffic_failures import Backbone

SAMPLE_SECONDS = 3.0
_RUN = 20  # neighbouring scenarios that are timed together


def outages(grid: Grid, time_limit: float, *, failures: int) -> Measurement:
    return _loop(warm_grid(grid), len(grid.lines), range(failures + 1), time_limit)


def published_outages(grid: Grid, time_limit: float, *, failures: int) -> Measurement:
    shed = warm_grid(grid, susceptance(grid), shed_cost=np.sign(grid.load))
    return _loop(lambda failed: shed(failed) / BASE, len(grid.lines), [failures], time_limit)


def exposure(bill: BillOfMaterials, time_limit: float, *, failures: int) -> Measurement:
    products = len(bill.margin)
    lost = sp.eye_array(len(bill.stock), products), bill.margin, WEEKS * bill.demand[:products]
    value_at = _warm_bill(bill, WEEKS, *lost, needed=WEEKS * bill.demand - bill.stock)
    return _loop(value_at, len(bill.rate), range(failures + 1), time_limit)


def survival(bill: BillOfMaterials, time_limit: float, *, failures: int) -> Measurement:
    """Every row is divided by the weeks, so that a failure moves only a bound. Their inverse is minimised."""
    inverse_at = _warm_bill(bill, 1, sp.csr_array(bill.stock[:, None]), [1.0], [np.inf], needed=bill.demand)
    found = _loop(inverse_at, len(bill.rate), range(failures + 1), time_limit)
    attained, bound = (1 / max(inverse, 1 / HORIZON) for inverse in (found.attained, found.bound))
    return replace(found, attained=attained, bound=bound)


def _warm_bill(
    bill: BillOfMaterials,
    weeks: float,
    columns: sp.sparray,
    cost: Sequence[float],
    most: Sequence[float],
    needed: np.ndarray,
) -> Evaluator:
    """Each site works up to `weeks` at its rate, and the further `columns` make up for the rest of `needed`."""
    sites, scale = len(bill.rate), 1 / bill.rate[::2]
    highs = load_highs(
        np.r_[np.zeros(sites), cost],
        sp.diags_array(scale) @ sp.hstack([bill.net_output @ sp.diags_array(bill.rate), columns]),
        (scale * needed, np.full(len(needed), np.inf)),
        (np.zeros(sites + len(cost)), np.r_[np.full(sites, weeks), most]),
    )
    return switching(highs, lambda site, is_up: highs.changeColBounds(site, 0, weeks * is_up))


def link_failures(backbone: Backbone, time_limit: float, *, failures: int) -> Measurement:
    """Fewer failures are never worse, so only the scenarios with all of them are solved."""
    (nodes, arcs), links = backbone.incidence.shape, len(backbone.capacity)
    elsewhere = np.flatnonzero(1 - np.eye(nodes))  # a commodity has no balance at its destination
    balances = sp.kron(sp.eye_array(nodes), backbone.incidence, format="csr")[elsewhere]
    loads, capacity = sp.kron(np.ones((1, nodes)), sp.eye_array(arcs)), np.tile(backbone.capacity, 2)
    traffic, width = backbone.traffic.T.ravel()[elsewhere], nodes * arcs + 1
    highs = load_highs(  # the columns are each commodity's flows, and then the peak
        np.r_[np.zeros(width - 1), 1.0],
        sp.block_array([[balances, None], [loads, sp.csr_array(-capacity[:, None])]]),
        (np.r_[traffic, np.full(arcs, -np.inf)], np.r_[traffic, np.zeros(arcs)]),
        (np.zeros(width), np.full(width, np.inf)),
    )

    def switch(link: int, is_up: bool) -> None:
        flows = np.arange(link, width - 1, links, dtype=np.int32)
        highs.changeColsBounds(
            len(flows), flows, np.zeros(len(flows)), np.full(len(flows), np.inf if is_up else 0.0)
        )

    return _loop(switching(highs, switch), links, [failures], time_limit)


def hardening(grid: Grid, time_limit: float, *, failures: int, budget: int) -> Interval:
    """Solve every scenario once. Then harden a line of the worst one that is left, in every way."""
    deadline, shed_at, table = time.monotonic() + time_limit, warm_grid(grid), []
    for failed in _scenarios(len(grid.lines), range(failures + 1)):
        if time.monotonic() > deadline:
            return Interval(-math.inf, math.inf)
        table.append((shed_at(failed), frozenset(failed)))
    table.sort(key=lambda row: -row[0])

    def least_shed(hardened: frozenset[int]) -> float:
        shed, failed = next(row for row in table if not hardened & row[1])
        return min([shed, *(least_shed(hardened | {line}) for line in failed if len(hardened) < budget)])

    best = least_shed(frozenset())
    return Interval(best, best)


def _scenarios(entries: int, sizes: Sequence[int]) -> Iterator[Failed]:
    return chain.from_iterable(combinations(range(entries), size) for size in sizes)


def _loop(value_at: Evaluator, entries: int, sizes: Sequence[int], time_limit: float) -> Measurement:
    """Time a sample. Run the whole loop if it fits the limit, and else give the sample's time, scaled."""
    count, rng = sum(math.comb(entries, size) for size in sizes), np.random.default_rng(0)
    worst, seconds, timed = -math.inf, 0.0, 0
    while seconds < min(SAMPLE_SECONDS, time_limit) and timed < count:
        # Runs of neighbours, as the whole loop meets them. The cold jump to a run's start is not timed.
        *others, last = sorted(rng.choice(entries, max(sizes), replace=False).tolist())
        worst, began = max(worst, value_at((*others, last))), time.perf_counter()
        for following in range(last + 1, min(last + 1 + _RUN, entries)):
            worst, timed = max(worst, value_at((*others, following))), timed + 1
        seconds += time.perf_counter() - began
    if timed and (scaled := seconds * count / timed) > time_limit:
        return Measurement(worst, math.inf, scaled, count=count, note=f"scaled from {timed:,}")
    began = time.perf_counter()
    whole = worst_of(value_at, _scenarios(entries, sizes), time_limit)
    seconds = time.perf_counter() - began
    return Measurement(
        max(worst, whole.attained), whole.bound, seconds, capped=whole.bound > whole.attained, count=count
    )
