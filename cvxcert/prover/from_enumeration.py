"""Find a solution for every scenario, since an enumeration keeps none and a pool need not serve all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.checker.check_enumeration import require_vertices_suffice
from cvxcert.checker.format.content import ListedProof
from cvxcert.checker.format.packing import Packed
from cvxcert.checker.limits import MAX_SCENARIOS
from cvxcert.checker.rational.affine import Affine, Unproved, matrix_of, require
from cvxcert.checker.rational.vertices import Vertices
from cvxcert.duality.presolve.dual_cuts import relax_equalities, with_ranges
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written, to_standard_form
from cvxcert.engine.settings import Settings
from cvxcert.errors import CertificateError
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region
from cvxcert.model.tolerances import RESOLUTION
from cvxcert.primal.evidence import CoveringPoints, SparsePoint
from cvxcert.primal.serving import Allowance, RowCheck
from cvxcert.prover.budget import BudgetMeter, ProofForecast
from cvxcert.prover.claim import Claim
from cvxcert.prover.recourse import RecourseSolver
from cvxcert.uncertainty.counting import count_at_most

_MANY = 2_000  # scenarios
_NEARBY = 400  # scenarios that may share a solution


def listed_proof(claim: Claim, settings: Settings, *, rules: bool = True) -> ListedProof:
    """With ``rules``, the LP is presolved so that the checker can pay for rounding errors, where that helps."""
    start = PresolvedLP.of(claim.lp, claim.region.joint)
    try:
        require_vertices_suffice(start.rational, start.polytope)
        vertices = vertices_of(claim.region, len(claim.lp.tensor.value), settings)
        scenarios = scenarios_of(claim.region, vertices)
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


def vertices_of(region: Region, terms: int, settings: Settings) -> list[list[Affine]]:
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


def scenarios_of(region: Region, vertices: list[list[Affine]]) -> Sparse:
    """A row ``z`` for each combination of vertices, the last block's changing fastest."""
    count = stride = math.prod(map(len, vertices))
    parts = []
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
        is_open = np.isinf(presolved.dual.upper)
        self.recourse = RecourseSolver(lp, presolved.polytope, claim.bound, is_open, settings)

    def solve(self, z: Floats) -> Floats:
        y = self.recourse.solve(z)
        y[self._decided - 1] = self._design
        return y


def _best_solver(start: PresolvedLP, claim: Claim, scenarios: Sparse, settings: Settings) -> _PresolvedSolver:
    standard = to_standard_form(start)
    solver = _PresolvedSolver(with_ranges(relax_equalities(standard)), claim, settings)
    has_ranges = len(solver.presolved.steps) > len(standard.steps)
    if has_ranges or solver.recourse.has_slack(scenarios[[0]].toarray()[0]):
        return solver
    # Presolve gains nothing, and its pivots can slow every solve.
    solver = _PresolvedSolver(start, claim, settings)
    solver.recourse.skips_optimality = scenarios.shape[0] > _MANY
    return solver


class _Sharing:
    """Finds the scenarios at which a solution of ``lp`` holds up to rounding, and costs at most ``bound``."""

    def __init__(self, lp: ParametricLP, bound: float, settings: Settings) -> None:
        size = lp.tensor.shape[2] - 1
        self._check = RowCheck(lp.tensor, lp.equality, np.ones(size, bool))
        self.origin = self._check.entries_at(np.zeros(size))
        self._cutoff = bound + settings.margin(bound, RESOLUTION)

    def served(self, y: Floats, changes: Sparse, own: int | None = None) -> Bools:
        """``y`` may cost as much as in its ``own`` scenario, where slack in its rows has raised that."""
        costs = self._check.values(y, self.origin).costs(changes, self._cutoff, Allowance(noise_cost=0.0))
        paid = -math.inf if own is None or costs[own] == math.inf else costs[own]
        return np.asarray(costs <= max(self._cutoff, paid))


def _from_pool(
    pool: Sequence[SparsePoint], claim: Claim, scenarios: Sparse, settings: Settings
) -> tuple[list[Mapping[int, float]], Ints]:
    """The solutions that are used, and for each scenario the first that serves it, or -1."""
    solutions: list[Mapping[int, float]] = []
    served_by, waiting = np.full(scenarios.shape[0], -1), np.arange(scenarios.shape[0])
    if not pool:
        return solutions, served_by
    lp = replace(claim.lp, tensor=claim.lp.tensor.substitute(claim.region.joint.change_of_coordinates()))
    sharing = _Sharing(lp, claim.bound, settings)
    changes = sharing.origin.changes(scenarios)
    for recourse in pool:
        settings.raise_if_expired()
        y = np.zeros(len(lp.nonneg))
        y[recourse.columns] = recourse.values
        y = np.where(lp.nonneg, np.maximum(y, 0), y)
        if (serves := sharing.served(y[1:], changes)).any():
            served_by[waiting[serves]], waiting, changes = len(solutions), waiting[~serves], changes[~serves]
            solutions.append(Packed.of(np.flatnonzero(y), y[y != 0]))
    return solutions, served_by


def _solutions(
    solver: _PresolvedSolver, bound: float, scenarios: Sparse, settings: Settings
) -> tuple[list[Mapping[int, float]], Ints]:
    """Solve the first scenario that is left, and give its solution to those nearby that it also serves."""
    lp, columns = solver.presolved.lp, np.array(list(solver.presolved.rational.columns)[1:], np.intp)
    solutions: list[Mapping[int, float]] = []
    served_by, sharing = np.full(scenarios.shape[0], -1), _Sharing(lp, bound, settings)
    forecast = ProofForecast(len(served_by), settings)
    for start in range(0, len(served_by), _NEARBY):
        nearby, served = scenarios[start : start + _NEARBY], served_by[start : start + _NEARBY]
        points, changes = nearby.toarray(), sharing.origin.changes(nearby)
        while (served < 0).any():
            y = solver.solve(points[first := int(served.argmin())])
            serves = sharing.served(y, changes, first) & (served < 0)
            serves[first] = True
            served[serves], used = len(solutions), (y != 0) & ~lp.first_stage[1:]
            solutions.append(Packed.of(columns[used], y[used]))
            forecast.note(int(serves.sum()), solutions[-1])
    return solutions, served_by
