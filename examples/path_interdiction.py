"""Shortest-path interdiction, after Israeli and Wood (2002): delay k arcs, to slow the quickest way across a grid."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from examples.graphs import incidence_matrix

_MOVES = ((1, 0), (-1, 0), (0, 1), (1, 1), (-1, 1))  # in rows and columns; none goes back


@dataclass(frozen=True, eq=False)
class Roads:
    incidence: sp.csr_array  # nodes by arcs
    supply: np.ndarray  # 1 at the source, and -1 at the sink, which is the last node
    length: np.ndarray
    delay: np.ndarray  # 0 on an arc that cannot be interdicted


def random_roads(side: int, seed: int = 0) -> Roads:
    """A square of nodes, with a source before its first column and a sink after its last."""
    rng, source, sink = np.random.default_rng(seed), side**2, side**2 + 1
    inner = [
        (row * side + column, (row + down) * side + column + right)
        for row, column, (down, right) in product(range(side), range(side), _MOVES)
        if 0 <= row + down < side and column + right < side
    ]
    entries = [(source, row * side) for row in range(side)]
    exits = [(row * side + side - 1, sink) for row in range(side)]
    length, delay = (np.append(rng.integers(1, 11, len(inner)), np.zeros(2 * side)) for _ in range(2))
    supply = np.append(np.zeros(side**2), [1, -1])
    return Roads(incidence_matrix(inner + entries + exits, len(supply)), supply, length, delay)


def model(roads: Roads, budget: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    hit, path = (
        cp.Parameter(len(roads.length), name="hit"),
        cp.Variable(len(roads.length), nonneg=True, name="path"),
    )
    time = (roads.length + cp.multiply(roads.delay, hit)) @ path
    problem = cp.Problem(cp.Minimize(time), [roads.incidence @ path == roads.supply])
    return problem, cc.Binary(hit, at_most=budget, among=roads.delay > 0)


if __name__ == "__main__":
    print(cc.certify(*model(random_roads(5), budget=3)))
