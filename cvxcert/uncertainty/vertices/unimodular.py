"""Which budgets on shares in [0, 1] may overlap, and still leave only whole vertices."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxcert.checker.rational.clock import tick
from cvxcert.checker.substitution import BudgetRow
from cvxcert.model.arrays import Ints, Sparse, sparse


def are_unimodular(budgets: list[BudgetRow]) -> bool:
    """Whether each connected group of two or more budgets is whole, and has a totally unimodular matrix.

    Two kinds of matrix are recognised (Schrijver, Theory of Linear and Integer Programming, 1986): that of
    intervals, such as rolling windows, and that of two laminar families, such as regions within a country by
    sums up to each period.
    """
    owners = [place for place, budget in enumerate(budgets) for _ in budget.members]
    members = [k for budget in budgets for k in budget.members]
    matrix = sparse(owners, members, 1.0, (len(budgets), max(members, default=0) + 1))
    tick(int((np.bincount(members) ** 2).sum()) // 100 if members else 0)
    shared, sizes = (matrix @ matrix.T).tocoo(), np.diff(matrix.indptr)
    group = connected_components(shared, directed=False)[1]
    is_whole = np.array([not budget.limit % 1 for budget in budgets], bool)
    if (~is_whole & (np.bincount(group)[group] > 1)).any():
        return False
    crosses = shared.data < np.minimum(sizes[shared.row], sizes[shared.col])
    doubtful = np.unique(group[_on_odd_cycles(shared.row[crosses], shared.col[crosses], len(budgets))])
    return all(_are_intervals(matrix[group == label]) for label in doubtful)


def _on_odd_cycles(first: Ints, second: Ints, count: int) -> Ints:
    """The nodes of the parts of a graph that are not bipartite. Only there do both copies of a node meet."""
    edges = sparse(first, second, 1.0, (count, count))
    labels = connected_components(sp.block_array([[None, edges], [edges, None]]), directed=False)[1]
    return np.flatnonzero(labels[:count] == labels[count:])


def _are_intervals(matrix: Sparse) -> bool:
    places = np.unique(matrix.indices, return_inverse=True)[1]
    starts = matrix.indptr[:-1]
    spans = np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts) + 1
    return bool((spans == np.diff(matrix.indptr)).all())
