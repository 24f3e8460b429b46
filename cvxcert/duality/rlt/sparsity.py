"""Which row is multiplied by which coordinate: the local start, and how it widens."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxcert.duality.rlt.products import RltModel, left_rows
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Sparse, entry_rows, sparse, sum_by, with_one
from cvxcert.model.lp import BilinearProgram
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, SOLVER_TOLERANCE, TINY

_DENSE_ROW = 12  # a row with more variables links too many of them to be a neighbourhood
MAX_PAIRS = 2e7  # of a row and a coordinate, in a pattern or a dense array


def own_pattern(bilinear: BilinearProgram) -> Sparse:
    """Each variable meets only the coordinates that multiply it. For a dual, this is one fixed recourse."""
    return _pattern_of_rows(bilinear, own_coordinates(bilinear))


def local_pattern(bilinear: BilinearProgram, reach: Sparse = None) -> Sparse:
    """Each variable meets the coordinates that multiply it, or a variable that shares a row with it.

    If row ``i`` of ``reach`` marks variables, those take the place of the neighbours of variable ``i``. In the dual of
    a design, a limit on one variable of the recourse also meets all that the variable's other rows do. So a reserve
    that the first stage sizes can step in.
    """
    own, links = own_coordinates(bilinear), _links(bilinear)
    if reach is None:
        near = marks(own + links.T @ (links @ own))
        if bilinear.static.any():
            near = near + sp.diags_array(1.0 * (links.sum(axis=0) == 1)) @ links.T @ (links @ near)
        return _pattern_of_rows(bilinear, marks(near))
    others = sp.diags_array(1.0 * (np.diff(reach.indptr) == 0)) @ own
    return _pattern_of_rows(bilinear, marks(own + links.T @ (links @ others) + reach.T @ own))


def with_blocks(bilinear: BilinearProgram, pattern: Sparse) -> Sparse:
    """Widen a pattern to whole blocks. ``None`` if that adds little, or comes near the full RLT.

    A block is a connected set of variables that coordinates multiply, such as the prices of one commodity. Its
    variables meet all its coordinates, and so do those that share a row with it. For a dual, this is a recourse in
    which each commodity follows its own demands.
    """
    own, links = own_coordinates(bilinear), _links(bilinear)
    inside = links @ sp.diags_array(1.0 * (np.diff(own.indptr) > 0))
    count, labels = connected_components(marks(inside.T @ inside), directed=False)
    members = sparse(np.arange(len(labels)), labels, 1.0, (len(labels), count))
    reached, coordinates = marks(members + links.T @ (links @ members)), marks(members.T @ own)
    if (reached @ np.diff(coordinates.indptr)).sum() > min(own.shape[0] * own.shape[1] / 2, MAX_PAIRS):
        return None
    wider = marks(pattern + _pattern_of_rows(bilinear, marks(reached @ coordinates)))
    return wider if wider.nnz > 1.1 * pattern.nnz else None


def _links(bilinear: BilinearProgram) -> Sparse:
    """The variables of each short row that can be multiplied."""
    t = bilinear.tensor
    is_link = (t.row > 0) & (t.column > 0) & ~(t.varying_rows() | bilinear.static)[t.row]
    links = sparse(t.row[is_link], t.column[is_link], 1.0, t.shape[:2])
    return links[np.diff(links.indptr) <= _DENSE_ROW]


def detour_reach(lp: Tensor, is_capacity: Bools, is_balance: Bools, is_cut: Bools) -> Sparse:
    """For each capacity of ``lp``, the rows that its detour can touch: one commodity, and every capacity.

    ``is_cut`` marks the columns that are neither flows nor detours.
    """
    height, width, _ = lp.shape
    t = lp.where((lp.column > 0) & ~is_cut[lp.column])

    def entries(keep: Bools) -> Sparse:
        return sparse(t.row[keep], t.column[keep], 1.0, (height, width))

    uses, gives = (entries(is_capacity[t.row] & (sign * t.value > 0)) for sign in (-1, 1))
    in_balances = entries(is_balance[t.row] & (uses.sum(axis=0) > 0)[t.column])
    labels = connected_components(in_balances @ in_balances.T, directed=False)[1]
    commodities = sparse(np.arange(height), labels, 1.0, (height, height))
    carried = gives @ entries(is_balance[t.row]).T @ commodities @ commodities.T
    return marks(carried + carried @ in_balances @ uses.T)


def widened(pattern: Sparse, shared: Bools, spared: Bools) -> Sparse:
    """Let every row meet the ``shared`` coordinates, but for the ``spared`` rows of the program."""
    rows = np.append(~spared, np.ones(pattern.shape[0] - len(spared), bool))
    return marks(pattern + sp.csr_array(1.0 * rows[:, None]) @ sp.csr_array(1.0 * shared[None, :]))


def own_coordinates(bilinear: BilinearProgram) -> Sparse:
    t = bilinear.tensor
    is_product = t.is_bilinear
    shape = (t.shape[1], t.shape[2] - 1)
    return marks(sparse(t.column[is_product], t.coordinate[is_product] - 1, 1.0, shape))


def _pattern_of_rows(bilinear: BilinearProgram, pattern: Sparse) -> Sparse:
    """For each left row, the coordinates that all its variables meet. The constant meets them all."""
    left = left_rows(bilinear)[0]
    uses = sp.csr_array((left[:, 1:] != 0).astype(float))
    meeting = sp.csr_array(uses @ pattern[1:])
    charge(2e-3 + (left.nnz + meeting.nnz) / 5e6)
    rows = entry_rows(meeting)
    shared = meeting.data == np.diff(uses.indptr)[rows]
    constant_rows = np.flatnonzero((np.diff(uses.indptr) == 0) & (np.diff(left.indptr) > 0))
    row, k = np.repeat(constant_rows, n := pattern.shape[1]), np.tile(np.arange(n), len(constant_rows))
    return sparse(np.r_[rows[shared], row], np.r_[meeting.indices[shared], k], 1.0, meeting.shape)


def marks(matrix: Sparse) -> Sparse:
    return sp.csr_array((matrix != 0).astype(float)).sorted_indices()


def point_of(relaxation: RltModel, values: Floats) -> tuple[Floats, Floats]:
    """The ``(1, u)`` and the ``z`` of a solution."""
    solution, (_, width, depth) = with_one(values), relaxation.bilinear.tensor.shape
    is_u, is_z = relaxation.coordinate == 0, relaxation.variable == 0
    u = sum_by(relaxation.variable[is_u], solution[is_u], width)
    return u, sum_by(relaxation.coordinate[is_z], solution[is_z], depth)[1:]


def products_in(relaxation: RltModel, values: Floats, entries: Tensor) -> Floats:
    """What a solution puts for the product of each of these entries of the bilinear program."""
    depth = entries.shape[2]
    keys = relaxation.variable * depth + relaxation.coordinate
    return with_one(values)[np.searchsorted(keys, entries.column * depth + entries.coordinate)]


def influence(relaxation: RltModel, values: Floats, row_units: Floats) -> Floats:
    """How much each coordinate's products add to the objective and to the rows that hold them.

    With unbounded variables a product can be large where its coordinate is 0, so ``z`` alone can mislead.
    """
    t, polytope = relaxation.bilinear.tensor, relaxation.polytope
    t = t.where(t.is_bilinear)
    products = products_in(relaxation, values, t)
    above_lower = products - point_of(relaxation, values)[0][t.column] * polytope.lower[t.coordinate - 1]
    return sum_by(t.coordinate - 1, abs(t.value * above_lower) / row_units[t.row], polytope.size)


def extends_to_full(relaxation: RltModel, values: Floats, units: Floats) -> bool:
    """Whether a solution, with each missing product at ``u[i] * z[k]``, meets every row of the full RLT.

    This only decides when to stop growing, so it needs no proof. ``units`` is the size of each ``u[i]``.
    """
    polytope = relaxation.polytope
    left, equality, nonneg = left_rows(relaxation.bilinear)
    if left.shape[0] * (polytope.size + polytope.rows.shape[0]) > MAX_PAIRS:
        return False
    u, z = point_of(relaxation, values)
    charge(1e-3 + left.shape[0] * (polytope.size + polytope.rows.shape[0]) / 3e7)
    products = np.outer(u, with_one(z))
    products[relaxation.variable, relaxation.coordinate] = with_one(values)
    sizes = np.maximum(abs(left) @ units, TINY)[:, None]
    rows = left @ products / sizes
    whole, parts = rows[:, :1], rows[:, 1:]
    slack = SOLVER_TOLERANCE * polytope.magnitudes()[1:]
    by_set = (polytope.rows @ rows.T).T / np.maximum(abs(polytope.rows) @ polytope.magnitudes(), TINY)
    by_ball = (np.linalg.norm(ball.axes @ rows[nonneg].T, axis=0) / ball.radius for ball in polytope.balls)
    return bool(
        all((lengths <= whole[nonneg, 0] + SOLVER_TOLERANCE).all() for lengths in by_ball)
        and (abs(parts[equality]) <= slack).all()
        and (parts - whole * polytope.lower >= -slack)[nonneg].all()
        and (whole * polytope.upper - parts >= -slack)[nonneg].all()
        and (by_set[nonneg] >= -10 * ACCURACY).all()
        and (abs(by_set[:, polytope.equality]) <= 10 * ACCURACY).all()
    )
