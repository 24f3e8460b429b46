"""The best affine policy, as the multipliers of an RLT whose pattern of products is what each column sees.

A column's dual row is multiplied by 1, for its intercept, and by each Parameter entry that it sees, for its slopes.
The set's own coordinates will not do for that: a budget's two signs or a hull's weights can tell more than the
Parameters, even of the future. No rule is applied, since the rules assume a recourse that sees everything.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, qr

from cvxcert.duality.evidence import PolicyEvidence
from cvxcert.duality.presolve.presolved import DualProblem
from cvxcert.duality.rlt.products import FactorKind, RltModel, SizeLimit, rlt_of
from cvxcert.duality.rlt.solve import RltSolution, size_limit, solve_relaxation
from cvxcert.duality.rlt.sparsity import marks
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, components, sparse, stack, sum_by
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import NOISE, TINY
from cvxcert.questions.design.integer_rlt import solve_with_integers
from cvxcert.questions.design.problem import TwoStage

_MAX_RANK_WORK = 2e9  # operations of dense factorisations: about a second


@dataclass(frozen=True, eq=False)
class Information:
    """Column ``j`` of the LP sees the Parameters' entries that row ``group[j]`` of ``entries`` marks."""

    group: Ints
    entries: Sparse


@dataclass(frozen=True, eq=False)
class AffinePolicy:
    """The columns are ``intercept + slopes @ entries``, with a place for column 0. No scenario costs over ``cost``."""

    cost: float
    intercept: Floats
    slopes: Sparse
    solution: RltSolution

    @staticmethod
    def of(solution: RltSolution) -> "AffinePolicy":
        relaxation, weights = solution.relaxation, solution.weights
        assert weights is not None
        products, width = relaxation.products, relaxation.bilinear.tensor.shape[0]
        constant, slope = (
            (products.kind == kind) & (products.left < width) for kind in (FactorKind.ONE, FactorKind.ENTRY)
        )
        image = relaxation.polytope.image
        slopes = sparse(products.left[slope], products.source[slope], weights[slope], (width, image.shape[0]))
        at_origin = sum_by(products.left[constant], weights[constant], width)
        return AffinePolicy(
            solution.bound, at_origin - slopes @ image[:, [0]].toarray().ravel(), slopes, solution
        )

    def evidence(self) -> PolicyEvidence:
        relaxation, weights = self.solution.relaxation, self.solution.weights
        assert weights is not None
        width, height, _ = relaxation.bilinear.tensor.shape
        used = np.flatnonzero((weights != 0) & (relaxation.products.left >= width))
        rows, columns, products = tuple(range(height)), tuple(range(width)), relaxation.products.take(used)
        return PolicyEvidence((), rows, columns, products, weights[used], self.intercept, self.slopes)


def solve_for_policy(problem: TwoStage, information: Information, settings: Settings) -> RltSolution:
    """The bound is the policy's cost: ``inf`` where none was found, and ``-inf`` where there is no best."""
    polytope = _with_fixed_entries(problem.region.joint)
    lp = replace(problem.lp, tensor=problem.lp.tensor.substitute(polytope.change_of_coordinates()))
    dual = DualProblem.plain(lp, polytope)
    limit = size_limit(settings)
    seen = _seen(problem.lp, information, polytope, limit)
    relaxation = rlt_of(dual.bilinear, polytope, _pattern(lp, seen, polytope, limit), limit, seen)
    if settings.expired():
        return RltSolution(relaxation, math.inf)
    if problem.integer.any():
        return solve_with_integers(relaxation, dual, _rows_of(relaxation, problem.integer), settings)
    return solve_relaxation(relaxation, dual, settings, is_policy=True)


def _rows_of(relaxation: RltModel, columns: Bools) -> Bools:
    return np.isin(relaxation.products.left, np.flatnonzero(columns))


def _with_fixed_entries(polytope: Polytope) -> Polytope:
    """The same set, with the coordinates that cannot move put into the constants of its image."""
    k = np.arange(polytope.size) + 1
    values = np.r_[1.0, np.where(polytope.free, 1.0, polytope.lower)]
    change = sparse(np.r_[0, k], np.r_[0, k * polytope.free], values, (polytope.size + 1,) * 2)
    return replace(polytope, image=sp.csr_array(polytope.image @ change))


def _seen(lp: ParametricLP, information: Information, polytope: Polytope, limit: SizeLimit) -> Sparse:
    """The slopes that may be other than 0. A column that an uncertain entry multiplies has none."""
    t, moves = lp.tensor, abs(polytope.image[:, 1:]).sum(axis=1) > 0
    is_constant = lp.first_stage | np.isin(
        np.arange(t.shape[1]), np.append(0, t.column[np.append(False, moves)[t.coordinate]])
    )
    entries = _independent(marks(information.entries @ sp.diags_array(1.0 * moves)), polytope)
    adapting = np.flatnonzero(~is_constant)
    uses = np.bincount(t.column, minlength=t.shape[1])  # a slope stands in each row of its column
    limit.check(np.diff(entries.indptr)[information.group[adapting]] @ np.maximum(uses[adapting], 1))
    return marks(sparse(adapting, information.group[adapting], 1.0, (t.shape[1], entries.shape[0])) @ entries)


def _independent(entries: Sparse, polytope: Polytope) -> Sparse:
    """Leave out of each row the entries that follow from its others all over the set.

    They tell nothing new, and an interior-point solver would give them huge slopes that cancel.
    """
    moves, equalities = polytope.image[:, 1:], polytope.rows[polytope.equality][:, 1:]
    is_plain = not equalities.shape[0] and np.bincount(moves.indices).max(initial=0) <= 1
    work = (np.diff(entries.indptr) ** 2.0).sum() * polytope.size + polytope.size**3 * bool(
        equalities.shape[0]
    )
    if is_plain or work > _MAX_RANK_WORK:
        return entries
    charge(work / _MAX_RANK_WORK)
    widths = sp.diags_array(polytope.upper - polytope.lower)
    directions = (moves @ widths).toarray()
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), TINY)
    if equalities.shape[0]:
        directions = directions @ null_space((equalities @ widths).toarray())
    kept = entries.copy()
    for start, end in pairwise(entries.indptr.tolist()):
        if end > start and directions.shape[1]:
            triangle, order = qr(directions[entries.indices[start:end]].T, mode="r", pivoting=True)
            kept.data[start + order[np.count_nonzero(abs(np.diag(triangle)) > 10 * NOISE) :]] = 0
    return marks(kept)


def _pattern(lp: ParametricLP, seen: Sparse, polytope: Polytope, limit: SizeLimit) -> Sparse:
    """Each dual variable meets the coordinates that its row then depends on, and those that the set ties to them."""
    t, (height, width, _), size = lp.tensor, lp.tensor.shape, polytope.size
    own = t.where(t.coordinate > 0)
    entries = limit.product(sparse(t.row, t.column, 1.0, (height, width)), seen)
    through_columns = limit.product(entries, abs(polytope.image[:, 1:]))
    met = marks(through_columns + sparse(own.row, own.coordinate - 1, 1.0, (height, size)))
    ties = _ties(polytope)
    met = marks(met + limit.product(met @ ties, sp.csr_array(ties.T)))
    return stack([sp.csr_array((width, size)), sp.csr_array(np.ones((1, size))), met[1:]])


def _ties(polytope: Polytope) -> Sparse:
    """A column for each set of coordinates whose constraints cannot be projected onto some of them one by one.

    One inequality can, and so can one ball whose centre is within the bounds.
    """
    size, middle = polytope.size, np.clip(0.0, polytope.lower, polytope.upper)
    of_balls = [sparse(0, ball.terms[1], 1.0, (1, size)) for ball in polytope.balls]
    constraints = marks(stack([polytope.rows[:, 1:], *of_balls]))
    is_off_centre = [bool(middle[ball.terms[1]].any() or ball.terms[3].any()) for ball in polytope.balls]
    count, labels, of_constraints = components(constraints.T)
    is_tied = sum_by(of_constraints, 1 + np.r_[polytope.equality, is_off_centre], count) > 1
    return sparse(np.arange(size), labels, is_tied[labels], (size, count))
