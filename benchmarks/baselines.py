"""What an expert would write by hand for one model, on the same HiGHS that cvxcert uses by default.

`minimum_cut(network, "lost_demand", (1, 1, 1))` is the MILP. For a loop over every scenario, pass
`warm_network`, `warm_grid` or `resolved_by_cvxpy` to `worst_of`, with `link_failures` or `failures`.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxcert import supplychain as sc
from examples.grids import Grid

Failed = Sequence[int]  # the positions of the links that fail
Evaluator = Callable[[Failed], float]
_INFEASIBLE = (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible)
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Interval:
    """The worst value found, and one that no scenario exceeds."""

    attained: float
    bound: float


@dataclass(frozen=True, eq=False)
class Layers:
    """A layered network as arrays. Suppliers are unlimited, so they have no row."""

    incidence: sp.csr_array  # nodes by links: 1 where a link ends, -1 where it starts
    capacity: np.ndarray
    demand: np.ndarray  # by node
    echelons: list[list[int]]


def layers_of(network: sc.Network) -> Layers:
    links = network.links
    row = {name: i for i, name in enumerate(dict.fromkeys(links["target"]))}
    head, tail = (np.array([row.get(name, len(row)) for name in links[end]]) for end in ("target", "source"))
    nodes = sp.eye_array(len(row), len(row) + 1, format="csr")
    echelons = list(network.echelons().values())
    demand = network.demand.reindex(list(row), fill_value=0.0).to_numpy()
    return Layers(nodes[:, head] - nodes[:, tail], links["capacity"].to_numpy(), demand, echelons)


def minimum_cut(
    network: sc.Network, metric: str, exactly: Sequence[int], time_limit: float = math.inf
) -> Interval:
    """The worst case by the minimum-cut MILP, which needs no big-M as its node prices are 0 or 1.

    It maximises `demand @ price - level * capacity @ cut`, where `cut >= price[head] - price[tail] - failed`.
    At level 1 that is the lost demand. Utilization is the least level at which it is 0.
    """
    deadline, layers = time.monotonic() + time_limit, layers_of(network)
    nodes, links = layers.incidence.shape
    highs, cut_columns = _cut_milp(layers, exactly), np.arange(nodes, nodes + links, dtype=np.int32)

    def shortfall(level: float) -> tuple[Interval, Failed]:
        highs.changeColsCost(links, cut_columns, level * layers.capacity)
        highs.setOptionValue("time_limit", max(0.0, deadline - time.monotonic()))
        highs.run()
        info, failed = highs.getInfo(), np.array(highs.getSolution().col_value[-links:]) > 0.5
        short = Interval(0.0 - info.objective_function_value, 0.0 - info.mip_dual_bound)
        return short, np.flatnonzero(failed)

    if metric == "lost_demand":
        return shortfall(1.0)[0]
    utilization = _warm_layers(layers, metric)
    level = utilization(next(failures(layers.echelons, exactly)))
    while level < math.inf and time.monotonic() < deadline:
        short, failed = shortfall(level)
        if short.bound <= _TOLERANCE * layers.demand.sum():
            return Interval(level, level)
        if short.attained <= 0 or (raised := utilization(failed)) <= level:
            break
        level = raised
    return Interval(level, math.inf)


def _cut_milp(layers: Layers, exactly: Sequence[int]) -> highspy.Highs:
    """Its columns are the prices, the cut and the failures, and it minimises the shortfall's negative."""
    nodes, links = layers.incidence.shape
    each = sp.eye_array(links, format="csr")
    counts = sp.csr_array([each[echelon].sum(axis=0) for echelon in layers.echelons])
    highs = load_highs(
        np.r_[-layers.demand, np.zeros(2 * links)],
        sp.block_array([[-layers.incidence.T, each, each], [None, None, counts]]),
        (np.r_[np.zeros(links), exactly], np.r_[np.full(links, np.inf), exactly]),
        (np.zeros(nodes + 2 * links), np.ones(nodes + 2 * links)),
    )
    integer = np.r_[:nodes, nodes + links : nodes + 2 * links].astype(np.int32)
    highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), np.uint8))
    highs.setOptionValue("mip_rel_gap", _TOLERANCE)
    return highs


def failures(groups: Sequence[Sequence[int]], exactly: Sequence[int]) -> Iterator[Failed]:
    """Every way to fail `exactly[k]` links of `groups[k]`. Neighbours differ little, which suits warm starts."""
    if not groups:
        yield ()
        return
    for first in combinations(groups[0], exactly[0]):  # `product` would first list every combination
        for rest in failures(groups[1:], exactly[1:]):
            yield first + rest


def link_failures(network: sc.Network, exactly: Sequence[int]) -> Iterator[Failed]:
    return failures(list(network.echelons().values()), exactly)


def count_failures(groups: Sequence[Sequence[int]], exactly: Sequence[int]) -> int:
    return math.prod(math.comb(len(group), count) for group, count in zip(groups, exactly, strict=True))


def worst_of(value_at: Evaluator, scenarios: Iterable[Failed], time_limit: float = math.inf) -> Interval:
    """Solve every scenario. A loop that is cut short bounds nothing."""
    deadline, worst = time.monotonic() + time_limit, -math.inf
    for failed in scenarios:
        worst = max(worst, value_at(failed))
        if worst == math.inf or time.monotonic() > deadline:
            return Interval(worst, math.inf)
    return Interval(worst, worst)


def warm_network(network: sc.Network, metric: str) -> Evaluator:
    return _warm_layers(layers_of(network), metric)


def _warm_layers(layers: Layers, metric: str) -> Evaluator:
    nodes, links = layers.incidence.shape
    if metric == "lost_demand":  # the columns are the flows and the shortages
        cost, upper = np.r_[np.zeros(links), np.ones(nodes)], np.r_[layers.capacity, layers.demand]
        matrix, sides = sp.hstack([layers.incidence, sp.eye_array(nodes)]), (layers.demand, layers.demand)
    else:  # the flows and the utilization
        cost, upper = np.r_[np.zeros(links), 1.0], np.full(links + 1, np.inf)
        matrix = sp.block_array([[layers.incidence, None], [sp.eye_array(links), -layers.capacity[:, None]]])
        sides = np.r_[layers.demand, np.full(links, -np.inf)], np.r_[layers.demand, np.zeros(links)]
    highs = load_highs(cost, matrix, sides, (np.zeros(len(cost)), upper))
    return switching(highs, lambda link, is_up: highs.changeColBounds(link, 0, upper[link] if is_up else 0))


def warm_grid(
    grid: Grid, susceptance: np.ndarray | None = None, shed_cost: np.ndarray | None = None
) -> Evaluator:
    """An outage fixes a line's flow at 0 and frees its row of Ohm's law, so the matrix never changes."""
    buses, lines = grid.incidence.shape
    ohm = sp.diags_array(1 / grid.reactance if susceptance is None else susceptance) @ grid.incidence.T
    sides, free, no_output = np.r_[np.zeros(lines), grid.load], np.full(buses, np.inf), 0 * grid.max_output
    highs = load_highs(  # the columns are the flows, angles, outputs and shed loads
        np.r_[np.zeros(lines + buses), no_output, grid.load > 0 if shed_cost is None else shed_cost],
        sp.block_array(
            [
                [sp.eye_array(lines), -ohm, None, None],
                [-grid.incidence, None, grid.sites, sp.eye_array(buses)],
            ]
        ),
        (sides, sides),
        (
            np.r_[-grid.rating, -free, no_output, np.minimum(grid.load, 0)],
            np.r_[grid.rating, free, grid.max_output, np.maximum(grid.load, 0)],
        ),
    )

    def switch(line: int, is_up: bool) -> None:
        rating, slack = (grid.rating[line], 0.0) if is_up else (0.0, math.inf)
        highs.changeColBounds(line, -rating, rating)
        highs.changeRowBounds(line, -slack, slack)

    return switching(highs, switch)


def switching(highs: highspy.Highs, switch: Callable[[int, bool], object]) -> Evaluator:
    """Change only the links that differ from the last scenario, and go on from its basis."""
    down: set[int] = set()

    def value_at(failed: Failed) -> float:
        for link in down.symmetric_difference(failed):
            switch(link, link in down)
        down.clear()
        down.update(failed)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # a stale basis can mislead
            highs.clearSolver()
            highs.run()
        status = highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal and status not in _INFEASIBLE:
            raise RuntimeError(f"HiGHS ended with {status} when {failed} fail.")
        return math.inf if status in _INFEASIBLE else highs.getObjectiveValue()

    return value_at


def resolved_by_cvxpy(problem: cp.Problem, parameter: cp.Parameter) -> Evaluator:
    """Set the Parameter and solve again. CVXPY compiles the problem once, as it is DPP."""

    def value_at(failed: Failed) -> float:
        parameter.value = np.bincount(np.array(failed, int), minlength=parameter.size)
        try:
            return float(problem.solve(cp.HIGHS, enforce_dpp=True))
        except cp.SolverError:  # HiGHS can fail from the last scenario's solution
            return float(problem.solve(cp.HIGHS, enforce_dpp=True, warm_start=False))

    return value_at


def load_highs(
    cost: np.ndarray, matrix: sp.sparray, sides: Sequence[np.ndarray], bounds: Sequence[np.ndarray]
) -> highspy.Highs:
    """`min cost @ y`, with `matrix @ y` between the two `sides` and `y` between the two `bounds`."""
    highs, rows = highspy.Highs(), sp.csr_array(matrix)
    highs.silent()
    highs.addVars(len(cost), *bounds)
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    highs.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    return highs
