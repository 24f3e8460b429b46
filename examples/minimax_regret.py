"""The path with the least worst regret, when the length of each arc lies in an interval.

The regret of a path `x` under the lengths `c` is `c @ x - min(c @ y)`, over all paths `y`. Taking `y` as uncertain
too would multiply two Parameters. But the problem in hindsight has the dual `max(supply @ distance)` subject to
`incidence.T @ distance <= c`, so the regret is the least `c @ x - supply @ distance`: the dual variables are the
recourse. That is exact because the LP of a shortest path has whole vertices. If it had not, the relaxation would
be shorter than any path, and the result only a bound on the regret.
"""

import cvxpy as cp

import cvxcert as cc
from examples.path_interdiction import Roads, random_roads


def model(roads: Roads) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    nodes, arcs = roads.incidence.shape
    length = cp.Parameter(arcs, name="length")
    path, distance = cp.Variable(arcs, boolean=True, name="path"), cp.Variable(nodes, name="distance")
    constraints = [roads.incidence @ path == roads.supply, roads.incidence.T @ distance <= length]
    problem = cp.Problem(cp.Minimize(length @ path - roads.supply @ distance), constraints)
    return problem, cc.Box(length, roads.length, roads.length + roads.delay), [path]


if __name__ == "__main__":
    print(cc.design(*model(random_roads(3))))
