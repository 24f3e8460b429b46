"""The RLT operator: multiply the rows on ``u`` by the rows on ``z``, and name each product ``u[i] * z[k]``.

A row ``a @ (1, u) >= 0`` of the bilinear program and a row ``f @ (1, z) >= 0`` of the set give
``sum(a[i] * f[k] * w[i, k]) >= 0``, where ``w[i, k]`` stands for ``(1, u)[i] * (1, z)[k]``. Every solution of
the bilinear program gives a solution ``w``, so the maximum over ``w`` is a bound on it.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge, require_time
from cvxcert.errors import SizeError
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, entry_rows, gather, sparse, stack, sum_by
from cvxcert.model.lp import BilinearProgram
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope


class FactorKind(IntEnum):
    """What a row on ``u`` was multiplied by."""

    ONE = 0
    LOWER = 1  # z[k] - lower[k]
    UPPER = 2  # upper[k] - z[k]
    ROW = 3  # a row of the set, with the coordinates that are left out at their most helpful bound
    NEGATED_ROW = 4  # the same for the other side of an equality
    EQUALITY = 5  # a whole equality of the set
    RADIUS = 6  # of a ball: with the axes that follow it, the cone norm2(left * axes) <= left * radius
    AXIS = 7  # of that ball
    ENTRY = 8  # a Parameter's entry less its constant, which has no sign and so only multiplies equalities


@dataclass(frozen=True, eq=False)
class ProductTable:
    """Each is ``left row * factor``. Left rows are the program's own rows, and after them each ``u[i]``."""

    left: Ints
    kind: Ints
    source: Ints  # the coordinate, row, ball, axis or entry of the set, counted from 0
    factor: Sparse  # as functions of (1, z)

    def take(self, keep: Ints) -> "ProductTable":
        return ProductTable(self.left[keep], self.kind[keep], self.source[keep], self.factor[keep])


@dataclass(frozen=True, eq=False)
class RltModel:
    """A program whose minimum is minus a bound on the bilinear program. Row ``r`` is product ``r``.

    It is an LP, but for a cone wherever a row meets a ball.
    """

    bilinear: BilinearProgram
    polytope: Polytope
    program: Program
    products: ProductTable
    variable: Ints  # column t of the LP, the constant first, stands for u[variable[t]] * z[coordinate[t]]
    coordinate: Ints


@dataclass(frozen=True)
class SizeLimit:
    """What an RLT may take: the user's ``max_size``, and the seconds that are left."""

    nonzeros: float = math.inf
    seconds: float = math.inf
    is_conic: bool = False

    def check(self, nonzeros: float) -> None:
        """Called with a count before each array of that size is built."""
        weight, note = (5, ", which count five times in a conic program") if self.is_conic else (1, "")
        if weight * nonzeros > self.nonzeros:  # that is about their memory in Clarabel's factorisation
            raise SizeError(
                f"The RLT would have about {int(nonzeros):,} nonzeros{note}, over max_size={int(self.nonzeros):,}. "
                "Use products='auto' or 'local', or method='exact', or raise max_size."
            )
        # Building it, handing it to a solver and checking the answer cannot be interrupted.
        require_time(weight * nonzeros / 4e5, self.seconds, f"An RLT of {int(nonzeros):,} nonzeros or more")

    def product(self, left: Sparse, right: Sparse) -> Sparse:
        """``left @ right``, whose rows have at most the entries of the rows of ``right`` that they add up."""
        counts = sum_by(entry_rows(left), np.diff(right.indptr)[left.indices], left.shape[0])
        self.check(np.minimum(counts, right.shape[1]).sum())
        return left @ right


def left_rows(bilinear: BilinearProgram) -> tuple[Sparse, Bools, Bools]:
    """The rows on ``u`` that can be multiplied, which of them are equalities, and which are ``>= 0``."""
    t = bilinear.tensor
    plain = ~(t.varying_rows() | bilinear.static) & (np.arange(t.shape[0]) > 0)
    own = t.where(plain[t.row]).at(np.zeros(t.shape[2] - 1))
    equality = np.r_[plain & bilinear.equality, np.zeros(t.shape[1], bool)]
    nonneg = np.r_[plain & ~bilinear.equality, True, bilinear.nonneg[1:]]
    return stack([own, sp.eye_array(t.shape[1], format="csr")]), equality, nonneg


def rlt_of(
    bilinear: BilinearProgram, polytope: Polytope, pattern: Sparse, limit: SizeLimit, by_entry: Sparse = None
) -> RltModel:
    """Build the RLT in which left row ``r`` meets ``z[k]`` where ``pattern[r, k]`` is 1. ``None`` is the full RLT.

    An equality ``r`` of the program also meets the Parameters' entry ``e`` where ``by_entry[r, e]`` is 1.
    """
    t = bilinear.tensor
    height, _, depth = t.shape
    left, equality, nonneg = left_rows(bilinear)
    limit = replace(limit, is_conic=bool(polytope.balls))
    if pattern is None:
        limit.check(_full_size(left, equality, nonneg, polytope))
        pattern = sp.csr_array(np.ones((left.shape[0], polytope.size)))
    else:
        limit.check(2 * np.diff(pattern.indptr) @ np.diff(left.indptr))
    sides = np.bincount(stack([polytope.rows, polytope.rows[polytope.equality]]).indices, minlength=depth)
    limit.check(sides[1:][pattern.indices].sum())  # the entries of the projected rows
    products = _products(pattern, equality, nonneg, height, polytope)
    if by_entry is not None:
        products = _joined([products, _times_entries(by_entry, equality, polytope, limit)])
    limit.check(np.diff(products.factor.indptr) @ np.diff(left.indptr)[products.left])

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
    charge(2e-3 + (matrix.nnz + len(t.value)) / 2.5e6)

    is_constraint = np.arange(matrix.shape[0]) != count
    is_equal_product = equality[products.left] | (products.kind == FactorKind.EQUALITY)
    is_equality = np.r_[is_equal_product, bilinear.equality[unmultiplied]]
    program = Program.free(-matrix[[count]].toarray()[0], matrix[is_constraint], is_equality[is_constraint])
    products = _joined([products, _times_one(unmultiplied[1:], depth)])
    heads = np.flatnonzero(products.kind == FactorKind.RADIUS)
    ends = np.flatnonzero(np.append(products.kind, -1) != FactorKind.AXIS)
    cones = np.column_stack([heads, ends[np.searchsorted(ends, heads, "right")]])
    return RltModel(bilinear, polytope, replace(program, cones=cones), products, *np.divmod(terms, depth))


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

    has_sign = nonneg[left]
    in_balls = [_times_ball(left[has_sign], k[has_sign], b, polytope) for b in range(len(polytope.balls))]
    needs_lower, needs_upper = _bounds_beside_balls(polytope)
    lower, upper = equality[left] | (has_sign & needs_lower[k]), has_sign & ~capped & needs_upper[k]
    # Both bounds of a coordinate add up to the row itself, and a cone implies it.
    implying = np.concatenate([left[upper & polytope.free[k]], *(cones.left for cones in in_balls)])
    bracketed = np.bincount(implying, minlength=len(nonneg)) > 0
    alone = (equality | (nonneg & ~bracketed)) & (np.arange(len(nonneg)) != first_variable)
    of_bounds = [
        _times_one(np.flatnonzero(alone), depth),
        _times_bound(left[lower], k[lower], FactorKind.LOWER, 1.0, polytope.lower),
        _times_bound(left[upper], k[upper], FactorKind.UPPER, -1.0, polytope.upper),
    ]
    return _joined([*of_bounds, sides.take(np.flatnonzero(useful)), whole_products, *in_balls])


def _times_ball(left: Ints, k: Ints, number: int, polytope: Polytope) -> ProductTable:
    """A cone for each left row that meets the ball, over the axes whose coordinates it meets and the constant ones."""
    ball = polytope.balls[number]
    axis_of = np.full(polytope.size, -1)
    axis_of[ball.terms[1]] = ball.terms[0]
    left, axis = left[axis_of[k] >= 0], axis_of[k[axis_of[k] >= 0]]
    rows, always = np.unique(left), np.append(-1, np.delete(np.arange(ball.axes.shape[0]), ball.terms[0]))
    left, axis = np.r_[left, np.repeat(rows, len(always))], np.r_[axis, np.tile(always, len(rows))]
    factors = stack([sparse([0], [0], [ball.radius], (1, polytope.size + 1)), ball.axes])
    kind = np.where(axis < 0, FactorKind.RADIUS, FactorKind.AXIS)
    table = ProductTable(left, kind, np.where(axis < 0, number, axis), factors[axis + 1])
    return table.take(np.lexsort((axis, left)))


def _bounds_beside_balls(polytope: Polytope) -> tuple[Bools, Bools]:
    """Mark the lower and the upper bounds that no ball implies."""
    needs_lower, needs_upper = np.ones(polytope.size, bool), np.ones(polytope.size, bool)
    for ball in polytope.balls:
        _, k, slope, constant = ball.terms
        centre, reach = -constant / slope, ball.radius / abs(slope)
        needs_lower[k] = polytope.lower[k] > centre - reach
        needs_upper[k] = polytope.upper[k] < centre + reach
    return needs_lower, needs_upper


def _times_entries(by_entry: Sparse, equality: Bools, polytope: Polytope, limit: SizeLimit) -> ProductTable:
    left, entry = entry_rows(by_entry), by_entry.indices.astype(np.intp)
    assert equality[left].all()
    moves = sp.csr_array(polytope.image @ sp.diags_array(1.0 * (np.arange(polytope.size + 1) > 0)))
    limit.check(np.diff(moves.indptr)[entry].sum())
    return ProductTable(left, np.full(len(left), FactorKind.ENTRY), entry, moves[entry])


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
    meetings = entry_rows(pattern)[pair] * len(source) + by_coordinate.indices[entry]
    keys, place = np.unique(meetings, return_inverse=True)
    left, side = np.divmod(keys, max(1, len(source)))

    covers = np.bincount(place, minlength=len(keys)) == np.diff(sides[:, 1:].indptr)[side]
    kept_at_best = sum_by(place, np.maximum(value * polytope.lower[k], value * polytope.upper[k]), len(keys))
    own_constant = sides[:, [0]].toarray().ravel()[side]
    constant = np.where(covers, own_constant, polytope.range_of(sides)[1][side] - kept_at_best)
    places = np.r_[np.arange(len(keys)), place], np.r_[0 * keys, k + 1]
    factor = sparse(*places, np.r_[constant, value], (len(keys), sides.shape[1]))
    kind = np.where(side < rows.shape[0], FactorKind.ROW, FactorKind.NEGATED_ROW)
    return ProductTable(left, kind, source[side], factor), covers


def _times_one(left: Ints, depth: int) -> ProductTable:
    factor = sparse(np.arange(len(left)), 0, 1.0, (len(left), depth))
    return ProductTable(left, np.full(len(left), FactorKind.ONE), 0 * left, factor)


def _times_bound(left: Ints, k: Ints, kind: FactorKind, sign: float, bounds: Floats) -> ProductTable:
    count = np.arange(len(left))
    values = sign * np.r_[-bounds[k], np.ones(len(left))]
    factor = sparse(np.r_[count, count], np.r_[0 * k, k + 1], values, (len(left), len(bounds) + 1))
    return ProductTable(left, np.full(len(left), kind), k, factor)


def _joined(parts: list[ProductTable]) -> ProductTable:
    left, kind, source = np.hstack([[part.left, part.kind, part.source] for part in parts])
    return ProductTable(left, kind, source, stack([part.factor for part in parts]))
