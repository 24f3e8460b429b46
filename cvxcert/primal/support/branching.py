"""A tree over a discrete set whose nodes are closed by solutions, and split on what those rely on.

A node's anchor is its point with no further failure. A solution for the anchor serves a cube of scenarios, so
the tree branches only on the literals of that cube. Where one more failure is all that a node allows, that
failure must also break every other pooled solution.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.settings import Settings
from cvxcert.engine.tree import Node, Tree
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.model.branching import deciding, propagate
from cvxcert.model.region import Region
from cvxcert.model.tolerances import ACCURACY
from cvxcert.primal.evidence import CoveringPoints, Enumerated
from cvxcert.primal.serving import Neighbourhood
from cvxcert.primal.support.cubes import MAX_CUBES, CubePool, Overlaps, cube_of, marks_of
from cvxcert.primal.support.solutions import CoveringSolution, Solutions
from cvxcert.recourse.protocol import Optimum, Recourse
from cvxcert.recourse.state import rounding_of
from cvxcert.uncertainty.counting import Tally, distinguishing
from cvxcert.uncertainty.geometry import maximise_linear

Found = tuple[Floats, float]  # a point of the set, and its value
NAME = "support"

_FIT = 1.3  # a pooled solution may need this many times the splits that a new one is expected to need


@dataclass(frozen=True)
class Cutoff:
    """Solutions are sought at ``cutoff``, and scenarios above ``limit`` are reported. Neither ever falls.

    With ``rising``, each reported scenario becomes the cutoff. With ``minimal``, a scenario that contains a
    reported one is passed over.
    """

    cutoff: float
    limit: float
    rising: bool = False
    minimal: bool = False


def worst_case_goal(inner: Recourse, cutoff: float, settings: Settings) -> Cutoff:
    slack = max(settings.margin(cutoff, min(settings.tolerance, ACCURACY)), rounding_of(inner, cutoff))
    return Cutoff(cutoff, cutoff + slack, rising=True)


class SupportBounder:
    """Bounds the scenarios of a node that are not in ``found``. ``closed`` counts those of the closed nodes."""

    def __init__(self, inner: Recourse, region: Region, goal: Cutoff, settings: Settings) -> None:
        self.inner, self.region, self.goal, self.settings = inner, region, goal, settings
        self.found: list[Found] = []
        self.unsolved: list[Floats] = []  # points whose leaves have their upper values as bounds
        self.reported: list[Ints] = []  # with ``minimal``, the failures of each scenario found
        self.closed = 0
        self._polytope = polytope = region.joint
        self._solutions, self._pool = Solutions(inner, region), CubePool[CoveringSolution](polytope.size)
        self._values: dict[int, float] = {}  # of the anchors that were above the limit
        self._uppers: dict[int, float] = {}  # of those that could not be solved
        self._containing: dict[int, list[Ints]] = {}
        self._expected_splits = 0.0
        self._distinct = distinguishing(region)
        self._deciding = np.concatenate([deciding(block) for block in region.blocks])
        self._is_listed = np.repeat([block.is_point_list for block in region.blocks], np.diff(region.starts))
        self._tally = Tally(region)
        self.total = self._tally.scenarios(polytope.lower, polytope.upper)

    def tree(self, root: Part = WHOLE) -> Tree:
        return Tree([self.close], lambda bound: bound <= self.goal.limit, order=_fewest_failures, root=root)

    def close(self, node: Node) -> Bound:
        polytope, part = self._polytope, node.part
        lower, upper = part.narrow("coordinate", polytope.lower, polytope.upper)
        bounds = propagate(polytope, lower, upper)
        bound = empty(part) if bounds is None else self._bound(part, *bounds)
        if bound.split is None:
            self.closed += self._tally.scenarios(lower, upper)
        charge(3e-5 + 6e-8 * polytope.size)
        return bound

    def serves(self, z: Floats) -> bool:
        """Whether a pooled solution shows a point of the set to be within the limit."""
        return self._pool.overlaps(cube_of(z < 0.5, z > 0.5)) is not None

    def aim_at(self, goal: Cutoff) -> None:
        self.goal = max(self.goal, goal, key=lambda candidate: candidate.limit)

    def restart(self, reported: list[Ints]) -> None:
        """Forget all but the pool, to work for another bounder that has reported these scenarios."""
        self.found, self.reported, self.closed, self._values, self._containing = [], [], 0, {}, {}
        self.unsolved = []
        for failures in reported:
            self._note_reported(failures)

    def _note_reported(self, failures: Ints) -> None:
        self.reported.append(failures)
        for k in failures.tolist() if len(failures) > 1 else [-1]:
            self._containing.setdefault(k, []).append(failures)

    def _bound(self, part: Part, lower: Floats, upper: Floats) -> Bound:
        free, is_one = self._polytope.binary & (lower < upper), self._polytope.binary & (lower > 0.5)
        if self.goal.minimal:
            if (unreported := self._unreported(is_one, free)) is None:
                return Bound(-math.inf, NAME, part=part)
            free = unreported
        if (free & self._is_listed).any():  # no anchor is a scenario until its point of a list is chosen
            return _open(part, free & self._is_listed)
        around = Neighbourhood(lower, free, self._tally.flips(is_one, free))
        node = cube_of(~free & ~is_one, is_one)
        overlaps = self._pool.overlaps(node, at_lower=True)
        if overlaps is None or self._wants_better(part, overlaps, around):
            if (served := self._serve(around, is_new=overlaps is None)) is not None:
                self._pool.add(served.cube, served)
                overlaps = self._pool.overlaps(node, at_lower=True)
            if overlaps is None:
                return self._beyond_limit(part, around, upper)
        best = int(overlaps.counts.argmin())
        if not overlaps.counts[best]:
            return self._closed(part, overlaps, [best])
        if around.flips > 1:
            return _open(part, marks_of(overlaps.literals(best), 2 * len(free))[: len(free)])
        if shared := overlaps.shared():
            return _open(part, marks_of(shared, 2 * len(free))[: len(free)])
        return self._closed(part, overlaps, _cover(overlaps))

    def _wants_better(self, part: Part, overlaps: Overlaps, around: Neighbourhood) -> bool:
        """Whether a new anchor, with a large subtree ahead, is worth a solution of its own."""
        is_new = part.decision is not None and part.decision[1]
        return is_new and around.flips > 1 and overlaps.counts.min() > _FIT * self._expected_splits

    def _serve(self, around: Neighbourhood, *, is_new: bool) -> CoveringSolution | None:
        """A solution for the anchor; ``None`` if it is above the limit, or if a pooled one will have to do."""
        solutions, goal, settings = self._solutions, self.goal, self.settings
        key = cube_of(around.free[:0], around.point > 0.5)
        if self._values.get(key, -math.inf) > goal.limit or key in self._uppers:
            return None
        served = solutions.sparse(around, self._polytope.free, goal.cutoff, goal.limit, settings)
        if served is None and is_new:
            if (optimum := self._solve(key, around.point)) is None:
                return None
            if (value := optimum.upper) <= goal.limit:
                return solutions.optimal(optimum, around, goal.limit, settings)
            if len(self._values) >= MAX_CUBES:
                del self._values[next(iter(self._values))]
            self._values[key] = value
            if self._polytope.contains(around.point):
                self.report(around.point, value)
            return self._serve(around, is_new=True) if value <= self.goal.limit < math.inf else None
        if served is not None:
            splits = (served.cube & cube_of(around.free, around.free[:0])).bit_count()
            self._expected_splits += 0.2 * (splits - self._expected_splits)
        return served

    def _solve(self, key: int, point: Floats) -> Optimum | None:
        optimum = self.inner.solve(self._polytope.scenario(point))
        if optimum.lower < optimum.upper:
            self._uppers[key] = optimum.upper
            return None
        return optimum

    def _beyond_limit(self, part: Part, around: Neighbourhood, upper: Floats) -> Bound:
        """No solution serves the anchor. More failures may help, so they are tried one by one."""
        polytope, point, free = self._polytope, around.point, around.free & self._distinct
        z, key = point if polytope.contains(point) else None, cube_of(free[:0], point > 0.5)
        is_reported = z is not None and key not in self._uppers
        if free.any() and not (is_reported and self.goal.minimal) and self.goal.limit < math.inf:
            return _open(part, free & self._deciding if (free & self._deciding).any() else free)
        if z is None and not free.any():
            within = polytope.within(point, np.where(self._distinct, point, upper))
            if (z := maximise_linear(within, np.zeros(polytope.size), Settings())) is None:
                return empty(part)
            if key not in self._uppers and (optimum := self._solve(key, point)) is not None:
                self.report(z, optimum.value)
        if z is not None and not free.any() and key in self._uppers:
            self.unsolved.append(z)
            return Bound(self._uppers[key], NAME, "numerical", Enumerated(), part)
        bound = self.goal.cutoff if self.goal.rising else -math.inf
        return Bound(bound, NAME, "numerical", Enumerated(), part)

    def report(self, z: Floats, value: float) -> None:
        self.found.append((z, value))
        if self.goal.minimal:
            self._note_reported(np.flatnonzero(self._distinct & (z > 0.5)))
        if self.goal.rising and value > self.goal.cutoff:
            self.aim_at(worst_case_goal(self.inner, value, self.settings))

    def _unreported(self, is_one: Bools, free: Bools) -> Bools | None:
        """The free coordinates that complete no reported scenario; ``None`` if the anchor contains one."""
        free = free.copy()
        if singles := self._containing.get(-1):
            alone = np.concatenate(singles)
            if len(alone) < len(singles) or is_one[alone].any():
                return None
            free[alone] = False
        for k in is_one.nonzero()[0].tolist():
            for failures in self._containing.get(k, ()):
                lacking = failures[~is_one[failures]]
                if not len(lacking):
                    return None
                if len(lacking) == 1:
                    free[lacking] = False
        return free

    def _closed(self, part: Part, overlaps: Overlaps, columns: list[int]) -> Bound:
        used = [self._pool.items[place] for place in overlaps.places[columns].tolist()]
        solutions = tuple(served.recourse for served in used if served.recourse is not None)
        evidence = CoveringPoints(solutions) if len(solutions) == len(used) else Enumerated()
        return Bound(max(served.value for served in used), NAME, "numerical", evidence, part)


def _open(part: Part, candidates: Bools) -> Bound:
    return Bound(math.inf, NAME, part=part, split=Split("coordinate", int(candidates.argmax())))


def _cover(overlaps: Overlaps) -> list[int]:
    """A few of the cubes, such that no literal is missed by all of them."""
    columns, missing = [int(overlaps.counts.argmin())], overlaps.missing
    while (shared := missing[:, columns[-1]]).any():
        missing = missing[shared > 0] & shared[shared > 0, None]
        columns.append(int(np.bitwise_count(missing).sum(axis=0).argmin()))
    return columns


def _fewest_failures(node: Node) -> tuple[float, ...]:
    """Small violations are then known before the scenarios that contain them are reached."""
    return sum(is_upper for _, is_upper in node.part.decisions()), -node.part.depth
