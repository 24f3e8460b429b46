"""Traffic engineering, after Chang, Rao and Tawarmalani (2017): the most loaded link under k link failures.

Traffic is rerouted freely, as one commodity for each destination. A link fails in both directions.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from examples.graphs import incidence_matrix


@dataclass(frozen=True, eq=False)
class Backbone:
    incidence: sp.csr_array  # nodes by arcs: every link one way, and then every link back
    capacity: np.ndarray  # by link, each way
    traffic: np.ndarray  # sources by destinations


def random_backbone(nodes: int, seed: int = 0) -> Backbone:
    """Two rings that share no link, which takes five nodes or more, and traffic by a gravity model."""
    if nodes < 5:
        raise ValueError(f"Two rings without a common link need 5 nodes, not {nodes}.")
    rng, links = np.random.default_rng(seed), set()
    while len(links) < 2 * nodes:
        rings = rng.permutation(nodes), rng.permutation(nodes)
        links = {
            (min(ends), max(ends)) for ring in rings for ends in zip(ring, np.roll(ring, 1), strict=True)
        }
    forward = np.array(sorted(links))
    capacity, mass = rng.choice([40.0, 100.0], len(links)), rng.uniform(1, 3, nodes)
    gravity = np.outer(mass, mass) * (1 - np.eye(nodes))
    incidence = incidence_matrix(np.vstack([forward, forward[:, ::-1]]), nodes)
    return Backbone(incidence, capacity, gravity * (25 * nodes / gravity.sum()))


def routing(
    backbone: Backbone, traffic: cp.Expression | np.ndarray, capacity: cp.Expression | np.ndarray
) -> cp.Problem:
    """The least peak utilization at which the links carry `traffic`."""
    nodes, arcs = backbone.incidence.shape
    flow, peak = cp.Variable((arcs, nodes), nonneg=True, name="flow"), cp.Variable(name="peak")
    constraints = [
        cp.multiply(1 - np.eye(nodes), backbone.incidence @ flow - traffic) == 0,  # but at the destination
        cp.sum(flow, axis=1) <= peak * cp.hstack([capacity, capacity]),
    ]
    return cp.Problem(cp.Minimize(peak), constraints)


def model(backbone: Backbone, failures: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    down = cp.Parameter(len(backbone.capacity), name="down")
    problem = routing(backbone, backbone.traffic, cp.multiply(backbone.capacity, 1 - down))
    return problem, cc.Binary(down, at_most=failures)


if __name__ == "__main__":
    print(cc.certify(*model(random_backbone(8), failures=2)))
