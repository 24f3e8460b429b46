"""The RLT operator: multiply the rows on ``u`` by the rows on ``z``, and name each product ``u[i] * z[k]``."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Ints, Sparse, entry_rows, gather, sparse, stack, sum_by
from cvxcert.core.lp import BilinearProgram
from cvxcert.core.program import Program
from cvxcert.core.region import Polytope
from cvxcert.errors import SizeError


class FactorKind(IntEnum):
    """What a row on ``u`` was multiplied by."""

    ONE = 0
    LOWER = 1  # z[k] - lower[k]
    UPPER = 2  # upper[k] - z[k]
    ROW = 3  # a row of the set, with the coordinates that are left out at their most helpful bound
    NEGATED_ROW = 4  # the same for the other side of an equality
    EQUALITY = 5  # a whole equality of the set


@dataclass(frozen=True, eq=False)
class ProductTable:
    """Each is ``left row * factor``. Left rows are the program's own rows, and after them each ``u[i]``."""

    left: Ints
    kind: Ints
    source: Ints  # the coordinate or the row of the set, counted from 0
    factor: Sparse  # as functions of (1, z)

    def take(self, keep: Ints) -> "ProductTable":
        return ProductTable(self.left[keep], self.kind[keep], self.source[keep], self.factor[keep])


@dataclass(frozen=True, eq=False)
class RltModel:
    """An LP whose minimum is minus a bound on the bilinear program. Row ``r`` is product ``r``."""

    bilinear: BilinearProgram
    polytope: Polytope
    program: Program
    products: ProductTable
    variable: Ints  # column t of the LP, the constant first, stands for u[variable[t]] * z[coordinate[t]]
    coordinate: Ints


def left_rows(bilinear: BilinearProgram) -> tuple[Sparse, Bools, Bools]:
    """The rows on ``u`` that can be multiplied, which of them are equalities, and which are ``>= 0``."""
    t = bilinear.tensor
    plain = ~(t.varying_rows() | bilinear.static) & (np.arange(t.shape[0]) > 0)
    own = t.where(plain[t.row]).at(np.zeros(t.shape[2] - 1))
    equality = np.r_[plain & bilinear.equality, np.zeros(t.shape[1], bool)]
    nonneg = np.r_[plain & ~bilinear.equality, True, bilinear.nonneg[1:]]
    return stack([own, sp.eye_array(t.shape[1], format="csr")]), equality, nonneg


def rlt_of(bilinear: BilinearProgram, polytope: Polytope, pattern: Sparse, max_size: float) -> RltModel:
    """Build the RLT in which left row ``r`` meets ``z[k]`` where ``pattern[r, k]`` is 1. ``None`` is the full RLT."""
    t = bilinear.tensor
    height, _, depth = t.shape
    left, equality, nonneg = left_rows(bilinear)
    if pattern is None:
        refuse_if_large(_full_size(left, equality, nonneg, polytope), max_size)
        pattern = sp.csr_array(np.ones((left.shape[0], polytope.size)))
    else:
        refuse_if_large(2 * np.diff(pattern.indptr) @ np.diff(left.indptr), max_size)
    products = _products(pattern, equality, nonneg, height, polytope)
    refuse_if_large(np.diff(products.factor.indptr) @ np.diff(left.indptr)[products.left], max_size)

    # The row-wise Kronecker product of the left rows and their factors.
    product, entry = gather(left, products.left)
    pair, factor_entry = gather(products.factor, product)
    keys = left.indices[entry[pair]].astype(np.intp) * depth + products.factor.indices[factor_entry]
    values = left.data[entry[pair]] * products.factor.data[factor_entry]

    # The objective, and the rows that are not multiplied, are linearised as they stand.
    unmultiplied = np.flatnonzero(~(equality | nonneg)[:height])
    own = t.where(np.isin(t.row, unmultiplied))
    count = len(products.left)
    rows = np.r_[product[pair], count + np.searchsorted(unmultiplied, own.row)]
    terms, column = np.unique(np.r_[0, keys, own.column * depth + own.coordinate], return_inverse=True)
    matrix = sparse(rows, column[1:], np.r_[values, own.value], (count + len(unmultiplied), len(terms)))

    is_constraint = np.arange(matrix.shape[0]) != count
    is_equality = np.r_[
        equality[products.left] | (products.kind == FactorKind.EQUALITY), bilinear.equality[unmultiplied]
    ]
    program = Program.free(-matrix[[count]].toarray()[0], matrix[is_constraint], is_equality[is_constraint])
    products = _joined([products, _times_one(unmultiplied[1:], depth)])
    return RltModel(bilinear, polytope, program, products, *np.divmod(terms, depth))


def refuse_if_large(nonzeros: float, max_size: float) -> None:
    if nonzeros > max_size:
        raise SizeError(
            f"The RLT would have about {int(nonzeros):,} nonzeros, over max_size={int(max_size):,}. "
            "Use products='auto' or 'local', or method='exact', or raise max_size."
        )


def _full_size(left: Sparse, equality: Bools, nonneg: Bools, polytope: Polytope) -> float:
    entries, n = np.diff(left.indptr).astype(float), polytope.size
    return float(entries[equality].sum() * n + entries[nonneg].sum() * (2 * n + polytope.rows.nnz))


def _products(
    pattern: Sparse, equality: Bools, nonneg: Bools, first_variable: int, polytope: Polytope
) -> ProductTable:
    depth = polytope.size + 1
    left, k = entry_rows(pattern), pattern.indices.astype(np.intp)
    sides, covers = _projected_rows(pattern, polytope)
    side_left, row, negated = sides.left, sides.source, sides.kind == FactorKind.NEGATED_ROW

    # An equality that a variable meets whole needs multiplying by that variable only.
    whole = covers & polytope.equality[row]
    equalities = np.flatnonzero(whole & ~negated & (side_left >= first_variable))
    useful = (polytope.range_of(sides.factor)[0] < 0) & nonneg[side_left] & ~whole
    whole_products = sides.take(equalities)
    whole_products.kind[:] = FactorKind.EQUALITY

    # Leave out the upper bounds that a row and the lower bounds imply, as for the weights of a hull.
    factor = sides.factor
    owner, coordinate = entry_rows(factor), factor.indices - 1
    at_lower = factor @ np.append(1.0, polytope.lower)
    rises = sum_by(owner, (factor.data > 0) & (coordinate >= 0), factor.shape[0]) > 0
    span = np.append(polytope.upper - polytope.lower, 0.0)[coordinate]
    caps = (coordinate >= 0) & ((useful | whole) & ~rises)[owner] & (at_lower[owner] <= -factor.data * span)
    capped = np.isin(left * depth + k, side_left[owner[caps]] * depth + coordinate[caps])

    lower, upper = (equality | nonneg)[left], nonneg[left] & ~capped
    # Both bounds of a coordinate add up to the row itself.
    bracketed = np.bincount(left[upper & polytope.free[k]], minlength=len(nonneg)) > 0
    alone = (equality | (nonneg & ~bracketed)) & (np.arange(len(nonneg)) != first_variable)
    return _joined(
        [
            _times_one(np.flatnonzero(alone), depth),
            _times_bound(left[lower], k[lower], FactorKind.LOWER, 1.0, polytope.lower),
            _times_bound(left[upper], k[upper], FactorKind.UPPER, -1.0, polytope.upper),
            sides.take(np.flatnonzero(useful)),
            whole_products,
        ]
    )


def _projected_rows(pattern: Sparse, polytope: Polytope) -> tuple[ProductTable, Bools]:
    """Each side of each row of the set, cut down to the pattern of each left row that it touches.

    Also marks the sides from which nothing was cut.
    """
    rows, equalities = polytope.rows, np.flatnonzero(polytope.equality)
    sides = stack([rows, -rows[equalities]])
    source = np.r_[np.arange(rows.shape[0]), equalities]
    by_coordinate = sp.csr_array(sides[:, 1:].T)
    pair, entry = gather(by_coordinate, pattern.indices)
    k, value = pattern.indices[pair], by_coordinate.data[entry]
    keys, place = np.unique(
        entry_rows(pattern)[pair] * len(source) + by_coordinate.indices[entry], return_inverse=True
    )
    left, side = np.divmod(keys, max(1, len(source)))

    covers = np.bincount(place, minlength=len(keys)) == np.diff(sides[:, 1:].indptr)[side]
    kept_at_best = sum_by(place, np.maximum(value * polytope.lower[k], value * polytope.upper[k]), len(keys))
    own_constant = sides[:, [0]].toarray().ravel()[side]
    constant = np.where(covers, own_constant, polytope.range_of(sides)[1][side] - kept_at_best)
    count = np.arange(len(keys))
    factor = sparse(
        np.r_[count, place], np.r_[0 * count, k + 1], np.r_[constant, value], (len(keys), sides.shape[1])
    )
    kind = np.where(side < rows.shape[0], FactorKind.ROW, FactorKind.NEGATED_ROW)
    return ProductTable(left, kind, source[side], factor), covers


def _times_one(left: Ints, depth: int) -> ProductTable:
    return ProductTable(
        left,
        np.full(len(left), FactorKind.ONE),
        0 * left,
        sparse(np.arange(len(left)), 0, 1.0, (len(left), depth)),
    )


def _times_bound(left: Ints, k: Ints, kind: FactorKind, sign: float, bounds: Floats) -> ProductTable:
    count = np.arange(len(left))
    values = sign * np.r_[-bounds[k], np.ones(len(left))]
    factor = sparse(np.r_[count, count], np.r_[0 * k, k + 1], values, (len(left), len(bounds) + 1))
    return ProductTable(left, np.full(len(left), kind), k, factor)


def _joined(parts: list[ProductTable]) -> ProductTable:
    return ProductTable(
        np.concatenate([part.left for part in parts]),
        np.concatenate([part.kind for part in parts]),
        np.concatenate([part.source for part in parts]),
        stack([part.factor for part in parts]),
    )
