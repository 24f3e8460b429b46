"""Scenarios in which one row cannot be met. Ascent misses them, as the row is slack until the last failure."""

import numpy as np

from cvxcert.duality.presolve.feasibility import at_level, lone_objective
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, Sparse, sparse, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.tolerances import TINY
from cvxcert.primal.heuristics.local_search import LocalSearch

_MAX_WEIGHED, _MAX_TRIED = 60, 2


def row_violation_heuristic(local: LocalSearch, d: PresolvedLP, settings: Settings) -> None:
    """``d`` is the LP over the set of ``local``, after the sign rule."""
    search = local.search
    if not np.isfinite(search.cutoff) or search.is_over(settings):
        return
    if d.cuts:  # their columns would hide which rows are plain limits
        uncut = d.rational.copy()
        for j in d.cuts:
            uncut.remove_column(j)
        d = d.restarted(uncut)
    lp = d.lp if lone_objective(d) is None else at_level(d, search.cutoff).lp
    supply, need = _supply_and_need(lp)
    spare = supply - need
    # Few failures do most of the harm, so the largest loss is a fair guide to which rows to weigh.
    start = with_one(d.polytope.lower)
    sizes = np.maximum(d.polytope.range_of(need)[1], TINY**0.5)
    guide = (spare @ start + spare[:, 1:].min(axis=1).toarray()) / sizes if d.polytope.size else np.zeros(0)
    rows = [i for i in np.argsort(guide) if sizes[i] > TINY**0.5][:_MAX_WEIGHED]
    found: list[tuple[float, Floats]] = []
    for size, function in zip(sizes[rows], spare[rows].toarray(), strict=True):
        if not search.is_over(settings) and (z := local.linear_oracle(-function[1:], settings)) is not None:
            found.append((function @ with_one(z) / size, z))
    for share, z in sorted(found, key=lambda item: item[0])[:_MAX_TRIED]:
        if share < 0 and not search.is_over(settings):
            local.alternating_ascent(z, settings)


def _supply_and_need(lp: ParametricLP) -> tuple[Sparse, Sparse]:
    """For each row, what its bounded variables can bring and what it needs, as functions of the scenario."""
    t, (height, width, _) = lp.tensor, lp.tensor.shape
    constants = t.given(np.zeros(width - 1))
    plain = t.where((t.row > 0) & (t.column > 0) & (t.coordinate == 0))
    limits = plain.where((np.bincount(plain.row, minlength=height)[plain.row] == 1) & (plain.value < 0))
    first = np.unique(limits.column, return_index=True)[1]
    upper = sparse(limits.column[first], limits.row[first], -1 / limits.value[first], (width, height))
    inflows = plain.where(plain.value > 0).at(np.zeros(t.shape[2] - 1))
    is_constraint = sparse(np.arange(1, height), np.arange(1, height), -1.0, (height, height))
    return inflows @ (upper @ constants), is_constraint @ constants
