"""The connected-cut argument: if some cut of a network is violated, then a connected one is.

Take a network whose costs are at least 0, and whose other rows each limit one variable and hold when that is 0.
Its node prices are at least 0. Split the nodes with a positive price into the pieces that no arc joins. Each
arc's dual row has prices of one piece at most, so each piece, with the dual variables of the limits on its
arcs, is a dual solution by itself. Their objectives add up to at least the whole, less its constant. So to show
that no scenario exceeds that constant, it is enough to look at prices whose support is connected.

This decides only whether the constant can be exceeded, and not by how much: two pieces may add up.
"""

from dataclasses import dataclass

import numpy as np

from cvxcert.checker.rational.affine import is_constant
from cvxcert.checker.rules import box
from cvxcert.duality.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.model.arrays import Bools, Floats, Sparse, sparse


@dataclass(frozen=True, eq=False)
class CutNetwork:
    """By dual variable, the constant first: which are node prices, which share an arc, and their demands."""

    is_node: Bools
    neighbours: Sparse
    demand: Floats  # the most over the set; a violated cut has a node where this is positive
    constant: float

    def cut(self, low: Floats, high: Floats) -> tuple[Bools, Bools, Bools]:
        """In these ranges: the nodes with a positive price, those where that is open, and those of them next to one."""
        inside, undecided = self.is_node & (low > 0), self.is_node & (low <= 0) & (high > 0)
        return inside, undecided, undecided & (self.neighbours @ inside > 0)


def cut_network(presolved: PresolvedLP, steps: Floats, dual: DualProblem) -> CutNetwork | None:
    """The network of an LP to which the argument applies, and whose prices are whole multiples of ``steps``."""
    lp, domain = presolved.rational, presolved.domain
    nodes = {i for component in box.components(lp) for i in component.scales}
    limits = [i for i in lp.rows if i and i not in nodes]
    costs = {j: cost for j, cost in lp.rows[0].items() if j}
    is_node = np.array([i in nodes for i in lp.rows])
    if (
        lp.equalities
        or not is_constant(lp.entry(0, 0))
        or not domain.terms_are_nonneg(lp, costs)
        or not all(domain.is_nonneg(lp.entry(i, 0)) for i in limits)
        or not ((steps > 0) | (dual.upper == 0))[is_node].all()
    ):
        return None
    t = presolved.lp.tensor
    arcs = t.where(is_node[t.row] & (t.column > 0))
    incidence = sparse(arcs.row, arcs.column, 1.0, t.shape[:2])
    demand = presolved.polytope.range_of(-t.given(np.zeros(t.shape[1] - 1)))[1]
    return CutNetwork(is_node, incidence @ incidence.T, is_node * demand, float(lp.entry(0, 0).get(0, 0)))
