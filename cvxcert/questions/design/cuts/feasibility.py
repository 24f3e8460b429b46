"""Benders feasibility cuts in place of copies, where a large recourse only has to exist.

A Farkas ray weighs the rows so that the recourse drops out, in every scenario. What is left must hold all over
the set, and the master gets its robust counterpart. Rays are kept, and tried on each design without an LP. One may
come from a point outside the set: an LP with many failures at once gives a ray for each piece that no variable joins.
"""

import math
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Bools, Floats, Sparse, entry_rows, max_by, sparse, stack, sum_by, with_one
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import NOISE, RESOLUTION
from cvxcert.questions.design.cuts.counterpart import counterpart
from cvxcert.questions.design.master import Cut
from cvxcert.questions.design.problem import TwoStage
from cvxcert.uncertainty.counting import counts_of
from cvxcert.uncertainty.oracle import LinearOracle

_LARGE = 600  # nonzeros of a recourse from which cuts pay
_REVISITED, _EXPLORED = 6, 12  # scenarios of binding cuts, and random points, that a round may solve
_MAX_IDLE = 4  # masters in a row in which a cut may be slack


def suits_cuts(problem: TwoStage) -> bool:
    t = problem.lp.tensor
    is_free = not (problem.is_later & (t.row == 0)).any()
    return is_free and not problem.protection and problem.is_second_stage.sum() > _LARGE


@dataclass(eq=False)
class Entry:
    """A cut in the master, the point of the set at which its ray was violated, and the masters since it last bound."""

    cut: Cut
    point: Sparse
    key: int
    idle: int = 0


class FeasibilityCuts:
    def __init__(self, problem: TwoStage) -> None:
        self._problem, self._polytope = problem, problem.region.joint
        t, (height, _, depth) = problem.lp.tensor.where(problem.is_second_stage), problem.lp.tensor.shape
        is_recourse = problem.is_recourse[t.column]
        self._matrix = t.where(is_recourse & (t.coordinate == 0)).at(np.zeros(depth - 1))
        self._is_varying = np.isin(np.arange(height), t.row[is_recourse & (t.coordinate > 0)])
        self._sides = t.where(~is_recourse).substitute(self._polytope.change_of_coordinates())
        self._oracle = LinearOracle(problem.region)
        self._may_range = np.concatenate(
            [np.full(b.size, _is_its_own_hull(b)) for b in problem.region.blocks]
        )
        self._rays: Sparse = sp.csr_array((0, height))
        self._seen: set[int] = set()
        self._random = np.random.default_rng(0)
        self.entries: list[Entry] = []
        self._keep(self._single_rows())

    def refute(self, design: Floats, settings: Settings) -> bool:
        """Add cuts that the design violates, from known rays or from new ones. False if none is found."""
        polytope, random = self._polytope, self._random
        if self.separate(design, settings):
            return True
        binding = [entry.point for entry in self.entries if not entry.idle]
        probes = [(design, binding[k].toarray()[0]) for k in random.permutation(len(binding))[:_REVISITED]]
        for number in range(_EXPLORED):
            share = math.exp(random.uniform(math.log(0.005), math.log(0.5)))
            z = np.where(random.random(polytope.size) < share, polytope.upper, polytope.lower)
            probes.append((self._past_known_cuts(design) if number % 3 == 2 else design, z))
            if number % 3 == 2:
                for values, z in takewhile(lambda _: not settings.expired(), probes):
                    self.learn(values, polytope.scenario(z))
                if self.separate(design, settings):
                    return True
                probes = []
        return False

    def learn(self, design: Floats, scenario: Floats) -> None:
        """Keep the rays that show this scenario, which need not be in the set, to have no recourse."""
        if not 0 < self._problem.violation.at(design, scenario) < math.inf:
            return
        weights = self._problem.violation.ray()
        weights = np.where(self._problem.lp.equality, weights, np.maximum(weights, 0.0))
        rows = np.flatnonzero((abs(weights) > RESOLUTION * abs(weights).max()) & self._problem.is_repeated)
        used = abs(self._matrix[rows])
        count, piece = connected_components(sp.block_array([[None, used], [used.T, None]]), directed=False)
        piece = piece[: len(rows)]
        scaled = weights[rows] / max_by(piece, abs(weights[rows]), count)[piece]
        self._keep(sparse(piece, rows, scaled, (count, len(weights)))[np.unique(piece)])

    def separate(self, design: Floats, settings: Settings) -> int:
        """Add a cut for each ray that some scenario of the set violates, and return how many are new."""
        values = np.zeros(self._sides.shape[1] - 1)
        values[self._problem.columns - 1] = design
        functions, members = self._sides.given(values), {entry.key for entry in self.entries}
        slopes = sp.csr_array(self._rays @ functions)
        gross = abs(self._rays) @ (abs(functions) @ self._polytope.magnitudes())
        for r in np.flatnonzero(self._least(slopes) < -10 * NOISE * gross).tolist():
            slope = slopes[[r]].toarray()[0]
            z = None if settings.expired() else self._oracle(-slope[1:], settings)
            if z is not None and slope @ with_one(z) < -10 * NOISE * gross[r]:
                entry = self._entry(r, z)
                self.entries += [] if entry.key in members else [entry]
        return len(self.entries) - len(members)

    def age(self, binding: Bools, may_leave: bool) -> None:
        for entry, binds in zip(self.entries, binding, strict=True):
            entry.idle = 0 if binds else entry.idle + 1
        self.entries = [entry for entry in self.entries if entry.idle < _MAX_IDLE or not may_leave]

    def narrow(self) -> bool:
        """Start again with cuts that stand for one scenario each, so that those can be listed. False if they do."""
        had_ranged = bool(self._may_range.any() and self.entries)
        if had_ranged:
            self._may_range, self.entries = self._may_range & False, []
        return had_ranged

    def scenarios(self) -> list[tuple[Floats, tuple[str, ...]]]:
        """Those at which the binding cuts were found."""
        points = (entry.point.toarray()[0] for entry in self.entries if not entry.idle)
        return [(self._polytope.scenario(z), self._polytope.causes(z)) for z in points]

    def _keep(self, rays: Sparse) -> None:
        """Keep those that are new, and from which the recourse does drop out, in every scenario."""
        left = (
            (abs(rays @ self._matrix) - 10 * NOISE * (abs(rays) @ abs(self._matrix))).maximum(0).sum(axis=1)
        )
        fresh = []
        for r in np.flatnonzero((left == 0) & (abs(rays) @ self._is_varying == 0)).tolist():
            span = slice(rays.indptr[r], rays.indptr[r + 1])
            key = hash((rays.indices[span].tobytes(), rays.data[span].round(9).tobytes()))
            fresh += [] if key in self._seen else [r]
            self._seen.add(key)
        self._rays = stack([self._rays, rays[fresh]])

    def _single_rows(self) -> Sparse:
        """Each row with every variable at the limit that helps it: in a network, the cut around one node."""
        matrix, equality = self._matrix, self._problem.lp.equality
        is_limit = (np.diff(matrix.indptr) == 1) & ~equality
        rows, identity = np.flatnonzero(is_limit), sp.eye_array(len(equality), format="csr")
        signed = stack(
            [identity[self._problem.is_repeated & ~is_limit], -identity[self._problem.is_repeated & equality]]
        )
        rays, column, slope = signed, matrix[rows].indices, matrix[rows].data
        for sign in (1.0, -1.0):
            opposed = np.flatnonzero(sign * slope < 0)
            first = opposed[np.unique(column[opposed], return_index=True)[1]]
            limits = sparse(column[first], rows[first], 1 / abs(slope[first]), matrix.shape[::-1])
            rays = rays + (sign * signed @ matrix).maximum(0) @ limits
        return sp.csr_array(rays).sorted_indices()

    def _past_known_cuts(self, design: Floats) -> Floats:
        """A design with plenty wherever a binding cut is, since a bottleneck hides the smaller ones behind it."""
        problem, places = self._problem, 1 + np.arange(len(design))
        used = np.concatenate([places[:0], *(entry.cut.rows.col for entry in self.entries if not entry.idle)])
        plenty = 10 * (abs(design).max(initial=0) + problem.units.column[problem.columns])
        return np.asarray(design + plenty * problem.helps * np.isin(places, used))

    def _entry(self, r: int, z: Floats) -> Entry:
        """The cut of a ray over the part of the set that agrees with ``z`` wherever the ray is blind."""
        problem, polytope, sides = self._problem, self._polytope, self._sides
        ray = self._rays[[r]].toarray()[0]
        used = sides.where(ray[sides.row] != 0)
        place, shape = np.cumsum(problem.lp.first_stage), (polytope.size + 1, len(problem.columns) + 2)
        terms = sparse(used.coordinate, place[used.column], used.value * ray[used.row], shape)
        ranging = self._may_range & polytope.free & ((np.diff(terms.indptr)[1:] > 0) | ~polytope.visible)
        unit = float((abs(ray) * problem.units.row).max())
        key = hash((r, np.where(ranging, -1.0, z).tobytes()))
        return Entry(counterpart(terms, polytope, ranging, z, unit), sp.csr_array(z[None, :]), key)

    def _least(self, slopes: Sparse) -> Floats:
        """A bound from below on affine functions over the set, from its bounds and its counts of failures."""
        region, polytope = self._problem.region, self._polytope
        group, most = np.zeros(polytope.size + 1, np.intp), [polytope.size]
        for start, block in zip(region.starts, region.blocks, strict=False):
            for count in counts_of(block)[0] if block.binary.any() else ():
                group[1 + start + count.members] = len(most)
                most.append(count.most)
        falls = slopes.data * np.append(0.0, polytope.upper - polytope.lower)[slopes.indices]
        row, kind, falls = (a[falls < 0] for a in (entry_rows(slopes), group[slopes.indices], falls))
        order = np.lexsort((falls, kind, row))
        key = (row * len(most) + kind)[order]
        counted = order[np.arange(len(key)) - np.searchsorted(key, key) < np.array(most)[kind[order]]]
        return np.asarray(
            slopes @ with_one(polytope.lower) + sum_by(row[counted], falls[counted], slopes.shape[0])
        )


def _is_its_own_hull(block: Polytope) -> bool:
    """Whether every vertex of the block's linear relaxation is a scenario, whichever coordinates are fixed."""
    return not block.balls and (not block.binary.any() or _has_whole_counts(block))


def _has_whole_counts(block: Polytope) -> bool:
    slopes = block.rows[:, 1:].data
    return counts_of(block)[1] and bool((abs(slopes) == 1).all() and (block.rows.data % 1 == 0).all())
