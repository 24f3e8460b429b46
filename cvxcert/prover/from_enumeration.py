"""Find a solution for every scenario, since an enumeration keeps none and a pool need not serve all."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Ints, Sparse, entry_rows, sum_by
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.core.tolerances import ACCURACY, ROUNDING
from cvxcert.core.work import charge
from cvxcert.errors import CertificateError
from cvxcert.presolve.dual_cuts import relax_equalities
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.presolve.standard_form import as_written, to_standard_form
from cvxcert.proof.check_enumeration import require_vertices_suffice
from cvxcert.proof.content import ListedProof
from cvxcert.proof.files.packing import Packed
from cvxcert.proof.files.reading import matrix_of
from cvxcert.proof.limits import MAX_SCENARIOS
from cvxcert.proof.vertices import Vertices
from cvxcert.prover.budget import BudgetMeter, ProofForecast
from cvxcert.prover.claim import Claim
from cvxcert.prover.from_rlt import with_ranges
from cvxcert.prover.recourse import RecourseSolver
from cvxcert.rational.affine import Affine, Unproved, require
from cvxcert.scenarios.enumeration import count_at_most
from cvxcert.search.evidence import CoveringPoints, SparsePoint
from cvxcert.solvers.settings import Settings

_MANY = 2_000  # scenarios
_NEARBY = 400  # scenarios that may share a solution


def listed_proof(claim: Claim, settings: Settings, *, rules: bool = True) -> ListedProof:
    """With ``rules``, the LP is presolved so that the checker can pay for rounding errors, where that helps."""
    start = PresolvedLP.of(claim.lp, claim.region.joint)
    try:
        require_vertices_suffice(start.rational, start.polytope)
        vertices = _vertices(claim.region, len(claim.lp.tensor.value), settings)
        scenarios = _scenarios(claim.region, vertices)
        pool = claim.evidence.solutions if isinstance(claim.evidence, CoveringPoints) else ()
        if rules and not pool:
            solver = _best_solver(start, claim, scenarios, settings)
        else:
            solver = _PresolvedSolver(with_ranges(as_written(start)) if rules else start, claim, settings)
        solutions, served_by = _from_pool(pool, claim, scenarios, settings)
        left = np.flatnonzero(served_by < 0)
        others, places = _solutions(solver, claim.bound, scenarios[left], settings)
        served_by[left] = len(solutions) + places
    except Unproved as error:
        raise CertificateError(
            f"The enumeration has no certificate: {error}. Use method='rlt', or proof=True with method='auto'."
        ) from None
    return ListedProof(list(solver.presolved.steps), vertices, [*solutions, *others], served_by.tolist())


def _vertices(region: Region, terms: int, settings: Settings) -> list[list[Affine]]:
    meter, most, listed = BudgetMeter(settings=settings), MAX_SCENARIOS, []
    meter.allow(terms + region.joint.rows.nnz + region.joint.image.nnz)  # as the checker does
    for block in region.blocks:
        vertices = list(Vertices(block, meter).listed(most=most).values())
        require(vertices, "in exact arithmetic the set is empty")
        if len(vertices) > most:
            size = f"up to {count_at_most(region):,.0f}" if region.joint.is_discrete else "more"
            raise Unproved(f"the set is over the limit of {MAX_SCENARIOS:,} scenarios, with {size}")
        listed.append(vertices)
        most //= len(vertices)
    return listed


def _scenarios(region: Region, vertices: list[list[Affine]]) -> Sparse:
    """A row ``(1, z)`` for each combination of vertices, the last block's changing fastest."""
    count = stride = math.prod(map(len, vertices))
    parts = [sp.csr_array(np.ones((count, 1)))]
    for block, listed in zip(region.blocks, vertices, strict=True):
        stride //= len(listed)
        parts.append(matrix_of(listed, block.size + 1)[np.arange(count) // stride % len(listed)][:, 1:])
    return sp.csr_array(sp.hstack(parts, format="csr"))


class _PresolvedSolver:
    """Gives a solution of a presolved LP at a scenario, with the design in it."""

    def __init__(self, presolved: PresolvedLP, claim: Claim, settings: Settings) -> None:
        self.presolved, lp, rational = presolved, presolved.lp, presolved.rational
        self._decided = np.flatnonzero(lp.first_stage)
        self._design = np.array(
            [claim.design[j] for j in rational.columns if j in rational.first_stage], float
        )
        lp = lp.with_values(self._decided, self._design) if len(self._decided) else lp
        self.recourse = RecourseSolver(
            lp, presolved.polytope, claim.bound, np.isinf(presolved.dual.upper), settings
        )

    def solve(self, z: Floats) -> Floats:
        y = self.recourse.solve(z)
        y[self._decided - 1] = self._design
        return y


def _best_solver(start: PresolvedLP, claim: Claim, scenarios: Sparse, settings: Settings) -> _PresolvedSolver:
    standard = to_standard_form(start)
    solver = _PresolvedSolver(with_ranges(relax_equalities(standard)), claim, settings)
    has_ranges = len(solver.presolved.steps) > len(standard.steps)
    if has_ranges or solver.recourse.has_slack(scenarios[[0]].toarray()[0, 1:]):
        return solver
    solver = _PresolvedSolver(
        start, claim, settings
    )  # presolve gains nothing, and its pivots can slow every solve
    solver.recourse.is_hurried = scenarios.shape[0] > _MANY
    return solver


def _from_pool(
    pool: Sequence[SparsePoint], claim: Claim, scenarios: Sparse, settings: Settings
) -> tuple[list[Mapping[int, float]], Ints]:
    """The solutions that are used, and for each scenario the first that serves it, or -1."""
    solutions: list[Mapping[int, float]] = []
    served_by, waiting = np.full(scenarios.shape[0], -1), np.arange(scenarios.shape[0])
    lp, polytope = claim.lp, claim.region.joint
    t = lp.tensor.substitute(polytope.change_of_coordinates())
    moves, magnitudes = scenarios[:, 1:], polytope.magnitudes()
    for recourse in pool:
        charge(1e-3 + 1e-7 * moves.nnz)
        settings.raise_if_expired()
        y = np.zeros(t.shape[1])
        y[recourse.columns] = recourse.values
        y = np.where(lp.nonneg, np.maximum(y, 0), y)
        sizes = sum_by(t.row, abs(t.value * y[t.column]) * magnitudes[t.coordinate], t.shape[0])
        rows = t.given(y[1:])
        at_zero, moved = rows[:, [0]].toarray().ravel(), moves @ rows[:, 1:].T
        # A row may be violated by what the solver left in it, and the scenario may add only rounding to that.
        before = _violations(lp, np.arange(len(sizes)), at_zero, claim.bound)
        allowed = np.where(before <= ACCURACY * sizes, np.maximum(before, 0), 0) + 3 * ROUNDING * sizes
        row, was_broken = moved.indices, before > allowed
        is_broken = _violations(lp, row, at_zero[row] + moved.data, claim.bound) > allowed[row]
        serves = (
            was_broken.sum() + sum_by(entry_rows(moved), 1.0 * is_broken - was_broken[row], len(waiting)) == 0
        )
        if serves.any():
            served_by[waiting[serves]], waiting, moves = len(solutions), waiting[~serves], moves[~serves]
            solutions.append(Packed.of(np.flatnonzero(y), y[y != 0]))
    return solutions, served_by


def _violations(lp: ParametricLP, rows: Ints, values: Floats, bound: float) -> Floats:
    return np.where(rows == 0, values - bound, np.where(lp.equality[rows], abs(values), -values))


def _solutions(
    solver: _PresolvedSolver, bound: float, scenarios: Sparse, settings: Settings
) -> tuple[list[Mapping[int, float]], Ints]:
    """Solve the first scenario that is left, and give its solution to those nearby that it also serves."""
    lp, columns = solver.presolved.lp, np.array(list(solver.presolved.rational.columns)[1:], np.intp)
    solutions: list[Mapping[int, float]] = []
    served_by, done, size = np.zeros(scenarios.shape[0], np.intp), 0, _NEARBY
    forecast = ProofForecast(len(served_by), settings)
    while done < len(served_by):
        nearby, known = scenarios[done : done + size].toarray().T, len(solutions)
        waiting = np.arange(nearby.shape[1])
        while len(waiting):
            y = solver.solve(nearby[1:, waiting[0]])
            serves = _is_served(lp, y, nearby[:, waiting], bound)
            served_by[done + waiting[serves]], waiting = len(solutions), waiting[~serves]
            used = (y != 0) & ~lp.first_stage[1:]
            solutions.append(Packed.of(columns[used], y[used]))
            charge(1e-3 + 1e-8 * len(lp.tensor.value) * len(serves))
            forecast.note(int(serves.sum()), solutions[-1])
        done += nearby.shape[1]
        is_shared = len(solutions) - known < size / 2
        size = _NEARBY if is_shared else _NEARBY // 10  # the test must be worth its cost
    return solutions, served_by


def _is_served(lp: ParametricLP, y: Floats, points: Floats, bound: float) -> Bools:
    """Mark the columns of ``points`` at which ``y`` violates no row, nor the bound, by more than at the first."""
    values = lp.tensor.given(y) @ points
    violations = np.where(lp.equality[:, None], abs(values), -values)
    violations[0] = values[0] - bound
    return np.asarray(~(violations > np.maximum(violations[:, :1], 0)).any(axis=0))
