"""Bad scenarios by rounding, alternating ascent and exchanges."""

import math
from collections.abc import Iterator

import numpy as np

from cvxcert.core.arrays import Floats, sum_by, with_one
from cvxcert.core.region import Polytope, Region
from cvxcert.scenarios.branching import deciding, propagate
from cvxcert.scenarios.enumeration import counts_of
from cvxcert.search.state import Search
from cvxcert.solvers import maximise_linear
from cvxcert.solvers.settings import Settings

_MAX_CLIMBS = 20
_FIRST_WIDTH = 12  # failures that are tried in place of each present one
_RESTARTS = 10


class LocalSearch:
    def __init__(self, search: Search, region: Region) -> None:
        self.search, self.region, self.polytope = search, region, region.joint
        self._counts = [counts_of(block) for block in self.region.blocks]
        self._deciding = np.concatenate([deciding(block) for block in self.region.blocks])
        self._tensor = search.lp.tensor.substitute(self.polytope.change_of_coordinates())
        self._values: dict[bytes, float] = {}
        self._swapped: set[bytes] = set()
        self._best: Floats | None = None
        self._width = _FIRST_WIDTH
        self._random = np.random.default_rng(0)

    def linear_oracle(self, direction: Floats, settings: Settings) -> Floats | None:
        """The point of the set that goes furthest in a direction."""
        parts = []
        for block, (counts, whole), slope in zip(
            self.region.blocks, self._counts, self.region.by_block(direction), strict=True
        ):
            if whole:
                z: Floats | None = (lowest := block.lower.copy())
                for count in counts:
                    ones = np.clip((slope[count.members] > 0).sum(), count.least, count.most)
                    lowest[count.members[np.argsort(-slope[count.members], kind="stable")[:ones]]] = 1.0
            elif not block.rows.shape[0]:
                z = np.where(slope > 0, block.upper, block.lower)
            else:
                z = maximise_linear(block, slope, settings.builtin().within(settings.remaining()))
            if z is None:
                return None
            parts.append(z)
        return np.concatenate(parts)

    def begin(self) -> bool:
        """Solve a first scenario, however little time there is, and climb from it. False if the set is empty."""
        settings = self.search.settings
        z = self.linear_oracle(np.zeros(self.polytope.size), settings.builtin())
        if z is not None:
            self.alternating_ascent(z, settings)
        return z is not None

    def round(self, point: Floats, scores: list[Floats], settings: Settings) -> None:
        """Climb from the scenario nearest a relaxed point, and from the best for each of ``scores``."""
        polytope = self.polytope
        clipped = np.clip(point, polytope.lower, polytope.upper)
        for direction in [np.where(polytope.binary, clipped - 0.5, clipped), *scores]:
            z = None if self.search.is_over(settings) else self.linear_oracle(direction, settings)
            if z is not None:
                self.alternating_ascent(z, settings)
                # With the scenario in the costs or the matrix, the worst case can be inside the set.
                inside = np.where(polytope.binary, z, clipped)
                if polytope.contains(inside):
                    self.alternating_ascent(inside, settings)

    def sample(self, weights: Floats, count: int, settings: Settings) -> None:
        """Climb and swap from scenarios whose failures are drawn in proportion to ``weights``."""
        logs = np.log(np.nan_to_num(weights) + 1e-300)
        for _ in range(count):
            noisy = logs + self._random.gumbel(size=len(logs))
            z = (
                None
                if self.search.is_over(settings)
                else self.linear_oracle(noisy - noisy.min(initial=0), settings)
            )
            if z is not None:
                self.one_exchange(settings, self.alternating_ascent(z, settings))

    def multistart(self, settings: Settings) -> None:
        """A last, thorough look: try every failure in each swap, and start again from random scenarios."""
        if self._deciding.any():
            self._width = self.polytope.size
            self._swapped.clear()
            self.one_exchange(settings)
            self.sample(np.ones(self.polytope.size), _RESTARTS, settings)

    def alternating_ascent(self, start: Floats, settings: Settings) -> Floats:
        """Solve the inner LP, move to the scenario that maximises its Lagrangian, and repeat."""
        search, z = self.search, start
        for _ in range(_MAX_CLIMBS):
            if z.tobytes() in self._values or not math.isfinite(self._visit(z)) or search.is_over(settings):
                break
            slope = search.lp.gradient(search.inner.solution(), search.inner.multipliers())
            following = self.linear_oracle((slope @ self.polytope.image)[1:], settings)
            if following is None:
                break
            z = following
        return z

    def one_exchange(self, settings: Settings, start: Floats | None = None) -> None:
        """Improve a scenario, by default the best, by moving one failure at a time until no move helps."""
        z = self._best if start is None else start
        while z is not None and z.tobytes() not in self._swapped:
            current, z = z, None
            for neighbour in self._neighbours(current):
                if self.search.is_over(settings):
                    return
                if self._is_worse(neighbour, current):
                    z = neighbour
                    break
            self._swapped.add(current.tobytes())

    def _is_worse(self, z: Floats, other: Floats) -> bool:
        value, reference = (
            self._values[p.tobytes()] if p.tobytes() in self._values else self._visit(p) for p in (z, other)
        )
        return value > reference + 1e-10 * min(abs(reference), 1e300)

    def _visit(self, z: Floats) -> float:
        value = self._values[z.tobytes()] = self.search.evaluate(self.polytope, z)
        if self._best is None or self._is_worse(z, self._best):
            self._best = z
        return value

    def _neighbours(self, z: Floats) -> Iterator[Floats]:
        """Take one failure away, or none, and add one of those that would upset the solution most."""
        for removed in [None, *np.flatnonzero(self._deciding & (z > 0.5))]:
            fewer = np.where(np.arange(len(z)) == removed, 0.0, z)
            if (alone := self._completed(fewer)) is not None:
                yield alone
            harm = self._harm(fewer if alone is None else alone) * (self._deciding & (z < 0.5))
            added = (np.where(np.arange(len(z)) == k, 1.0, fewer) for k in self._admissible(fewer, harm))
            yield from (point for point in map(self._completed, added) if point is not None)

    def _admissible(self, z: Floats, harm: Floats) -> list[int]:
        """The most harmful coordinates that no row on deciding coordinates alone forbids raising."""
        row, k, slope, constant, slack = self.polytope.sides
        value = constant + slack + sum_by(row, slope * z[k], len(constant))
        is_plain = sum_by(row, ~self._deciding[k] & self.polytope.free[k], len(constant)) == 0
        forbidden = np.isin(np.arange(len(z)), k[is_plain[row] & (value[row] + slope < 0)])
        ranked = np.argsort(-np.where(forbidden, 0.0, harm), kind="stable")[: self._width]
        return [int(k) for k in ranked if harm[k] > 0 and not forbidden[k]]

    def _harm(self, z: Floats) -> Floats:
        """How far raising each coordinate by 1 would break, or raise the cost of, the solution at ``z``."""
        warm, t = self.search.inner, self._tensor
        if not math.isfinite(warm.value(self.polytope.scenario(z))):
            return np.ones(len(z))
        rows = t.given(warm.solution()).tocoo()
        after = (rows.tocsr() @ with_one(z))[rows.row] + rows.data
        broken = np.where(self.search.lp.equality[rows.row], abs(after), np.maximum(-after, 0))
        harm = np.where(rows.row == 0, np.maximum(rows.data, 0), broken) / warm.units.row[rows.row]
        return sum_by(rows.col, np.where(harm > 1e-9, harm, 0), len(z) + 1)[1:]

    def _completed(self, z: Floats) -> Floats | None:
        """The point of the set with the deciding and the continuous coordinates of ``z``, if there plainly is one."""
        polytope = self.polytope
        follows = polytope.binary & ~self._deciding
        bounds = propagate(
            polytope, np.where(follows, polytope.lower, z), np.where(follows, polytope.upper, z)
        )
        return bounds[0] if bounds is not None and _holds(polytope, bounds[0]) else None


def _holds(polytope: Polytope, z: Floats) -> bool:
    return propagate(polytope, z, z) is not None
