"""Multi-state network reliability: the probability that the maximum flow between two nodes is under a demand.

Each arc's capacity takes one of a few values, independently, as in the benchmark of the BNS-JT toolkit.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcert as cc


@dataclass(frozen=True, eq=False)
class Network:
    arcs: list[tuple[str, str]]
    source: str
    sink: str
    capacities: np.ndarray  # by state, or by arc and state, like the next
    probabilities: np.ndarray


def bridge(failure: float = 0.1) -> Network:
    """The textbook bridge: two routes of two unit arcs, and a cross arc each way."""
    arcs = [("s", "a"), ("s", "b"), ("a", "t"), ("b", "t"), ("a", "b"), ("b", "a")]
    return Network(arcs, "s", "t", np.array([0.0, 1.0]), np.array([failure, 1 - failure]))


def read_network(file: Path) -> Network:
    """A network in the JSON form of the BNS-JT toolkit, between the ends of its first pair."""
    data = json.loads(file.read_text())
    arcs, ends = list(data["node_conn_df"].values()), next(iter(data["sysout_setup"].values()))
    capacities, probabilities = (
        np.array([arc[key] for arc in arcs], float) for key in ("link_capacity", "prob")
    )
    pairs = [(arc["origin"], arc["destination"]) for arc in arcs]
    return Network(pairs, ends["origin"], ends["destination"], capacities, probabilities)


def model(network: Network) -> tuple[cp.Problem, cc.Distribution]:
    nodes = sorted({node for arc in network.arcs for node in arc})
    outflow = np.array([[(node == tail) - (node == head) for tail, head in network.arcs] for node in nodes])
    ends = np.array([(node == network.source) - (node == network.sink) for node in nodes])
    capacity = cp.Parameter(len(network.arcs), name="capacity")
    flow, total = cp.Variable(len(network.arcs), nonneg=True, name="flow"), cp.Variable(name="total")
    problem = cp.Problem(cp.Maximize(total), [outflow @ flow == total * ends, flow <= capacity])
    return problem, cc.Independent(capacity, network.probabilities, values=network.capacities)


if __name__ == "__main__":
    print(cc.probability(*model(bridge()), threshold=1))
