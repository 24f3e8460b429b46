"""Benders feasibility cuts in place of copies, where a large recourse only has to exist.

A Farkas ray weighs the rows so that the recourse drops out, in every scenario. What is left is a robust row, which is
kept and tried on each design without an LP. A ray may come from a point outside the set: an LP with many failures at
once gives one for each piece that no variable joins.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxcert.model.arrays import Floats, Sparse, components, max_by, sparse, stack
from cvxcert.model.tolerances import NOISE, RESOLUTION
from cvxcert.questions.design.cuts.cuts import Cuts
from cvxcert.questions.design.cuts.robust_rows import RobustRows
from cvxcert.questions.design.cuts.rows import Rows
from cvxcert.questions.design.problem import TwoStage

_LARGE = 600  # nonzeros of a recourse from which cuts pay
_REVISITED, _EXPLORED = 6, 12  # scenarios of binding cuts, and random points, that a round may solve


def suits_rays(problem: TwoStage) -> bool:
    t = problem.lp.tensor
    is_priced_or_varying = problem.is_recourse[t.column] & ((t.row == 0) | (t.coordinate > 0))
    return not is_priced_or_varying.any() and problem.is_second_stage.sum() > _LARGE


class FarkasRays:
    """Finds rays of the second stage ``rows``, and adds what they leave to ``robust``."""

    def __init__(self, problem: TwoStage, rows: Rows, robust: RobustRows) -> None:
        self._problem, self._rows, self._robust = problem, rows, robust
        self._matrix = rows.at(np.zeros(problem.lp.tensor.shape[2] - 1))[:, rows.is_recourse]
        self._seen: set[int] = set()
        self._random = np.random.default_rng(0)
        self._keep(self._single_rows())

    def explore(self, design: Floats, binding: Cuts) -> Iterator[None]:
        """Learn rays at the points of the binding cuts, and then at random ones. It yields after every few."""
        polytope, random = self._problem.region.joint, self._random
        revisited = binding.points[random.permutation(len(binding))[:_REVISITED]].toarray()
        probes = [(design, self._robust.origin + point) for point in revisited]
        for number in range(_EXPLORED):
            share = math.exp(random.uniform(math.log(0.005), math.log(0.5)))
            z = np.where(random.random(polytope.size) < share, polytope.upper, polytope.lower)
            probes.append((self._past(design, binding) if number % 3 == 2 else design, z))
            if number % 3 == 2:
                self.learn([(values, polytope.scenario(z)) for values, z in probes])
                yield
                probes = []

    def learn(self, probes: list[tuple[Floats, Floats]]) -> None:
        """Keep the rays that show a design to have no recourse in a scenario, which need not be in the set."""
        problem, rays = self._problem, []
        for design, scenario in probes:
            if problem.settings.expired() or not 0 < problem.violation(design, scenario) < math.inf:
                continue
            weights = np.append(0.0, problem.phase_one.last.multipliers)
            weights = np.where(problem.lp.equality, weights, np.maximum(weights, 0.0))
            rows = np.flatnonzero((abs(weights) > RESOLUTION * abs(weights).max()) & problem.is_repeated)
            count, piece, _ = components(abs(self._matrix[rows]))
            scaled = weights[rows] / max_by(piece, abs(weights[rows]), count)[piece]
            rays.append(sparse(piece, rows, scaled, (count, len(weights)))[np.unique(piece)])
        if rays:
            self._keep(stack(rays))

    def _keep(self, rays: Sparse) -> None:
        fresh = []
        for r in range(rays.shape[0]):
            span = slice(rays.indptr[r], rays.indptr[r + 1])
            key = hash((rays.indices[span].tobytes(), rays.data[span].round(9).tobytes()))
            fresh += [] if key in self._seen else [r]
            self._seen.add(key)
        self._robust.add(self._rows.combined(rays[fresh], np.zeros(len(fresh), bool), 10 * NOISE))

    def _single_rows(self) -> Sparse:
        """Each row with every variable at the limit that helps it: in a network, the cut around one node."""
        matrix, equality = self._matrix, self._rows.equality
        counts, identity = np.diff(matrix.indptr), sp.eye_array(len(equality), format="csr")
        rows = np.flatnonzero(is_limit := (counts == 1) & ~equality)
        signed = stack([identity[(counts > 0) & ~is_limit], -identity[(counts > 0) & equality]])
        rays, column, slope = signed, matrix[rows].indices, matrix[rows].data
        for sign in (1.0, -1.0):
            opposed = np.flatnonzero(sign * slope < 0)
            first = opposed[np.unique(column[opposed], return_index=True)[1]]
            limits = sparse(column[first], rows[first], 1 / abs(slope[first]), matrix.shape[::-1])
            rays = rays + (sign * signed @ matrix).maximum(0) @ limits
        return sp.csr_array(rays).sorted_indices()

    def _past(self, design: Floats, binding: Cuts) -> Floats:
        """A design with plenty wherever a binding cut is, since a bottleneck hides the smaller ones behind it."""
        problem = self._problem
        plenty = 10 * (abs(design).max(initial=0) + problem.units.column[problem.columns])
        return np.asarray(design + plenty * problem.helps * np.isin(problem.columns, binding.shared.indices))
