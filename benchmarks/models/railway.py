"""Interdiction of the railway network of Harris and Ross (1955).

The file holds the number of nodes, a name on each line, the number of edges, and then `u v capacity` for
each. Edges are undirected, -1 marks one that is unlimited and cannot be cut, and goods go from the first
node to the last.
"""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

FILE = Path("supply", "harris_ross_rail", "rail.txt")
SPELLINGS = ("abs(flow)", "two arcs")
KNOWN_FLOW = {0: 163.0, 1: 127.0, 3: 73.0, 5: 32.0}  # by the number of edges cut; 163 is published


@dataclass(frozen=True, eq=False)
class Railway:
    incidence: sp.csr_array  # nodes by edges: 1 at u, -1 at v
    capacity: np.ndarray


def read_railway(path: Path) -> Railway:
    lines = path.read_text().splitlines()
    count = int(lines[0])
    u, v, capacity = np.loadtxt(lines[count + 2 :], dtype=int).T
    nodes = sp.eye_array(count, format="csr")
    return Railway(nodes[:, u] - nodes[:, v], np.where(capacity < 0, np.inf, capacity))


def maximum_flow(railway: Railway, spelling: str) -> tuple[cp.Problem, cp.Parameter]:
    """The maximum flow, and the Parameter that marks which of the limited edges are cut."""
    nodes, edges = railway.incidence.shape
    limited = np.flatnonzero(np.isfinite(railway.capacity))
    cut = cp.Parameter(len(limited), name="cut", value=np.zeros(len(limited)))
    room = cp.multiply(railway.capacity[limited], 1 - cut)
    if spelling == "abs(flow)":
        flow = cp.Variable(edges, name="flow")
        limits = [cp.abs(flow[limited]) <= room]
    else:
        forward, back = (cp.Variable(edges, nonneg=True, name=name) for name in ("forward", "back"))
        flow, limits = forward - back, [forward[limited] <= room, back[limited] <= room]
    total, ends = cp.Variable(name="total"), np.zeros(nodes)
    ends[[0, -1]] = 1, -1
    return cp.Problem(cp.Maximize(total), [railway.incidence @ flow == total * ends, *limits]), cut
