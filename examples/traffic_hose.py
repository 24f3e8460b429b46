"""The most loaded link under any traffic of the hose model, after Chang, Rao and Tawarmalani (2017).

Each node sends and receives at most its usual totals, to and from anyone.
"""

import cvxpy as cp

import cvxcert as cc
from examples.traffic_failures import Backbone, random_backbone, routing


def hose(backbone: Backbone, traffic: cp.Expression) -> list[cp.Constraint]:
    return [
        traffic >= 0,
        cp.diag(traffic) == 0,
        cp.sum(traffic, axis=1) <= backbone.traffic.sum(axis=1),
        cp.sum(traffic, axis=0) <= backbone.traffic.sum(axis=0),
    ]


def model(backbone: Backbone) -> tuple[cp.Problem, cc.UncertaintySet]:
    traffic = cp.Parameter(backbone.traffic.shape, name="traffic")
    return routing(backbone, traffic, backbone.capacity), cc.Polyhedron(traffic, hose(backbone, traffic))


if __name__ == "__main__":
    print(cc.certify(*model(random_backbone(5)), method="rlt"))
