"""The scenarios at which the solution of an RLT binds.

In that solution ``w[i, k]`` stands for ``u[i] * z[k]``, so ``w[i, 1:] / w[i, 0]`` is a point of the set's relaxation:
the one at which row ``i`` of the LP is tight under the affine recourse. For ``i = 0`` that row is the objective.
"""

import math
from collections.abc import Iterator

import numpy as np

from cvxcert.duality.rlt.solve import RltSolution
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, sparse, with_one
from cvxcert.model.tolerances import SOLVER_TOLERANCE
from cvxcert.uncertainty.oracle import LinearOracle


def binding_points(
    solution: RltSolution, sizes: Floats, count: int, oracle: LinearOracle, settings: Settings
) -> Iterator[Floats]:
    """Members of the set for the objective, and for the uncertain rows with the largest ``u[i] / sizes[i]``."""
    relaxation, values = solution.relaxation, solution.values
    polytope, t = relaxation.polytope, relaxation.bilinear.tensor
    if values is None or not np.isfinite(values).all():
        return
    products = sparse(relaxation.variable, relaxation.coordinate, with_one(values), t.shape[1:])
    is_uncertain = np.isin(np.arange(t.shape[1]), t.column[t.coordinate > 0])
    weights = abs(products[:, [0]].toarray().ravel()) / sizes * is_uncertain
    weights[0] = math.inf
    largest = np.argsort(-weights, kind="stable")[: min(count, int((weights > SOLVER_TOLERANCE).sum()))]
    rows = products[largest].toarray()
    points = np.clip(rows[:, 1:] / rows[:, :1], polytope.lower, polytope.upper)
    origin = np.clip(0.0, polytope.lower, polytope.upper)
    for first in np.sort(np.unique(points, axis=0, return_index=True)[1]):
        point = polytope.pulled_into_balls(points[first])
        is_member = not polytope.binary.any() and polytope.contains(point)
        if (z := point if is_member else oracle(point - origin, settings)) is not None:
            yield z
