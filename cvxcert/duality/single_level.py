"""A dual and its set as one program, with a variable for each product of a multiplier and a coordinate."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.presolve.presolved import DualProblem
from cvxcert.model.arrays import Floats, Ints, power_of_two, sparse, stack
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.model.tensor import Tensor


@dataclass(frozen=True, eq=False)
class SingleLevel:
    """The variables of ``program`` are the coordinates, the multipliers, and the products, which nothing ties yet.

    For each product, the three arrays of ``columns`` are its own column and those of its multiplier and its
    coordinate, where column 0 is the constant.
    """

    program: Program
    multiplier: Ints
    columns: tuple[Ints, Ints, Ints]

    def units(self, polytope: Polytope, multipliers: Floats) -> Floats:
        coordinates = power_of_two(polytope.magnitudes())
        products = multipliers[self.multiplier] * coordinates[self.columns[2]]
        return np.concatenate([coordinates[1:], multipliers[1:], products])


def single_level(dual: DualProblem, t: Tensor, polytope: Polytope) -> SingleLevel:
    """``t`` is the dual's tensor, or one with the same optimum."""
    height, width, depth = t.shape
    is_product = t.is_bilinear
    pairs, place = np.unique((t.column * depth + t.coordinate)[is_product], return_inverse=True)
    i, k = np.divmod(pairs, depth)
    own = depth + width - 1 + np.arange(len(pairs))
    variable = np.where(t.column > 0, depth - 1 + t.column, t.coordinate)
    variable[is_product] = own[place]
    linear = sparse(t.row, variable, t.value, (height, depth + width - 1 + len(pairs)))
    rows, unlimited = polytope.rows, np.full(len(pairs), np.inf)
    of_set = sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], linear.shape[1]))
    program = Program(
        objective=-linear[[0]].toarray()[0],
        rows=stack([linear[1:], of_set]),
        equality=np.r_[dual.bilinear.equality[1:], polytope.equality],
        lower=np.r_[polytope.lower, dual.lower[1:], -unlimited],
        upper=np.r_[polytope.upper, dual.upper[1:], unlimited],
        integer=np.r_[polytope.binary, np.zeros(width - 1 + len(pairs), bool)],
    )
    return SingleLevel(program, i, (own, depth - 1 + i, k))
