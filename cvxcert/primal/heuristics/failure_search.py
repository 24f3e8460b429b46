"""Bad combinations of failures: grow them greedily, exchange one or several, and put the worst groups together."""

import math
from collections import defaultdict
from itertools import count, cycle

import numpy as np

from cvxcert.model.arrays import Bools, Floats, Ints, Sparse
from cvxcert.primal.heuristics.failures import Failures
from cvxcert.primal.heuristics.scenario_cache import (
    MAX_REMEMBERED,
    Elite,
    ScenarioCache,
    Solves,
    exceeds,
    key_of,
)

_WIDTH = 12  # failures that are tried in place of each present one
_MAX_GROUP = 6  # failures that a restart grows, or that are added after some were removed


class FailureSearch:
    """Each method yields after every solve. Those that restart never end."""

    def __init__(self, cache: ScenarioCache, failures: Failures) -> None:
        self.cache, self.failures, self.random = cache, failures, cache.random
        self._gains = np.zeros(cache.polytope.size)  # the most that adding each failure has raised a value
        self._groups = defaultdict[int, Elite[Ints]](Elite)  # failures that do harm together, by their number
        self._local_maxima: set[int] = set()

    def one_exchange(self, z: Floats) -> Solves[None]:
        """Move one failure at a time, to one of the likeliest others, until no move helps."""
        if len(self._local_maxima) > MAX_REMEMBERED:
            self._local_maxima.clear()
        while key_of(z) not in self._local_maxima:
            better = yield from self._worse_neighbour(z)
            if better is None:
                self._local_maxima.add(key_of(z))
            z = z if better is None else better
        self.cache.elite.add(self.cache.value(z), z)

    def singles(self) -> Solves[None]:
        """Try each failure alone."""
        z = self._without_failures()
        value, harm, _ = yield from self._solve(z)
        for k in np.argsort(-harm, kind="stable")[: np.count_nonzero(harm)].tolist():
            _, found = yield from self._add(z, value, k)
            if exceeds(found, value):
                self._groups[1].add(found, np.array([k]))

    def restarts(self) -> Solves[None]:
        """From each failure in turn, add those that take over its load. That finds cuts, whose parts do no harm."""
        failures, unused = self.failures, np.zeros(len(self._gains), bool)
        for turn in count():
            z = self._without_failures()
            _, before, _ = yield from self._solve(z)
            allowed = failures.addable(z) & (before > 0)  # a worse scenario holds one of these
            unused = unused & allowed if (unused & allowed).any() else allowed
            if not unused.any():
                return
            scores = self._gains if turn % 2 and (self._gains * unused).any() else before
            seed = int(np.argmax(np.where(unused, scores, -1.0)))
            unused[seed] = False
            yield from self._grow(failures.toggled(z, seed), before, is_group=True)

    def cuts(self) -> Solves[None]:
        """Cut off each row, and then two or three neighbouring rows, as far as the set allows.

        Such a bottleneck can have room to spare until the last failure, so no slope leads to it.
        """
        stars, random = self.failures.stars(), self.random
        if not stars.shape[0]:
            return
        by_failure = stars.T.tocsr()
        for turn, first in enumerate(cycle(random.permutation(stars.shape[0]).tolist())):
            cut = _entries_of(stars, first)
            for _ in range(random.integers(1, 4) * (turn >= stars.shape[0])):
                if len(cut):
                    neighbour = random.choice(_entries_of(by_failure, random.choice(cut)))
                    cut = np.setxor1d(cut, _entries_of(stars, neighbour))
            yield from self._fail_most_of(cut)

    def _fail_most_of(self, cut: Ints) -> Solves[None]:
        failures, cache, z = self.failures, self.cache, self._without_failures()
        cut, whole = self.random.permutation(cut), failures.toggled(z, cut)
        if not cache.polytope.contains(whole):
            # With all of them nearly failed, the dual solution ranks them.
            if math.isfinite(cache.solve(z + 0.9 * (whole - z), is_member=False)):
                slopes = failures.slopes(cache.last.point, cache.last.multipliers)
                cut = cut[np.argsort(-slopes[cut], kind="stable")]
            yield
        z = failures.with_as_many_of(z, cut)
        value = cache.value(z, is_member=cache.polytope.contains(z))
        if len(present := failures.of(z)) and not self._groups[len(present)].add(value, present):
            yield
        else:
            yield from self._grow(z, None)

    def exchanges_of_several(self) -> Solves[None]:
        """Remove two or more failures of an elite scenario, and put in a harmful group or grow new ones."""
        failures, random = self.failures, self.random
        while (z := self.cache.draw()) is not None:
            present = failures.of(z)
            removed = random.permutation(present)[: random.choice([2, 2, 2, 3, 3, 4])]
            z = failures.toggled(z, removed)
            if random.random() < 0.5:
                _, before, _ = yield from self._solve(z)
                allowed = failures.addable(z)
                allowed[removed] = False
                for k in self._likeliest(before, allowed, 1, noise=1.0):
                    yield from self._grow(failures.toggled(z, k), before)
            else:
                for _ in range(4):
                    yield from self._grow(self._with_groups(z, len(removed)), None)
            yield

    def _with_groups(self, z: Floats, room: int) -> Floats:
        while sizes := [size for size in self._groups if size <= room]:
            size = self.random.choice(sizes)
            z = self.failures.with_as_many_of(z, self._groups[size].draw(self.random))
            room -= size
        return z

    def _grow(self, z: Floats, before: Floats | None, *, is_group: bool = False) -> Solves[None]:
        """Add the worst of a few likely failures, again and again. ``before`` is the harm one failure earlier."""
        failures = self.failures
        for _ in range(_MAX_GROUP - 1):
            if not (allowed := failures.addable(z)).any():
                break
            value, harm, slopes = yield from self._solve(z)
            risen = np.zeros(len(z)) if before is None else harm - before
            candidates = self._likeliest(risen, allowed, 3, noise=0.3)
            candidates += self._likeliest(slopes, allowed, 1, noise=0.3)
            if not is_group or not candidates:
                candidates += self._likeliest(self._gains * (harm > 0), allowed, 2, noise=0.3)
                candidates += self._likeliest(harm, allowed, 2, noise=0.5)
            if not candidates and not self.cache.polytope.contains(z):  # the set demands more failures
                candidates = self._likeliest(np.ones(len(z)), allowed, 1, noise=1.0)
            best, highest = None, -math.inf
            for k in dict.fromkeys(candidates):
                child, found = yield from self._add(z, value, k)
                if best is None or exceeds(found, highest):
                    best, highest = child, found
            if best is None:
                break
            z, before = best, harm
            if is_group and exceeds(highest, value):
                self._groups[len(failures.of(z))].add(highest, failures.of(z))
        if self.cache.polytope.contains(z):
            self.cache.elite.add(self.cache.value(z), z)
        yield

    def _worse_neighbour(self, z: Floats) -> Solves[Floats | None]:
        """Take one failure away, or none, and add another, or none."""
        failures, contains = self.failures, self.cache.polytope.contains
        reference = self.cache.value(z)
        for removed in [None, *self.random.permutation(failures.of(z)).tolist()]:
            fewer = z if removed is None else failures.toggled(z, removed)
            allowed = failures.addable(fewer) & (z == failures.intact)
            if removed is None and not allowed.any():
                continue
            value, harm, slopes = yield from self._solve(fewer)
            if exceeds(value, reference) and contains(fewer):
                return fewer
            candidates: list[int] = []
            gains = self._gains * (harm > 0)
            for scores, number in ((slopes, _WIDTH // 4), (gains, _WIDTH // 2), (harm, _WIDTH)):
                candidates += self._likeliest(scores, allowed, number - len(candidates))
                allowed[candidates] = False
            for k in candidates:
                neighbour, found = yield from self._add(fewer, value, k)
                if exceeds(found, reference) and contains(neighbour):
                    return neighbour
        return None

    def _likeliest(self, scores: Floats, allowed: Bools, number: int, noise: float = 0.0) -> list[int]:
        """The allowed failures of the highest positive scores, each multiplied by a log-normal noise."""
        among = np.flatnonzero(allowed & (scores > 0))
        noisy = scores[among] * np.exp(noise * self.random.normal(size=len(among)))
        return list(among[np.argsort(-noisy, kind="stable")[:number]].tolist())

    def _add(self, z: Floats, value: float, k: int) -> Solves[tuple[Floats, float]]:
        z = self.failures.toggled(z, k)
        found = self.cache.value(z, is_member=self.cache.polytope.contains(z))
        if exceeds(found, value) and math.isfinite(found - value):
            self._gains[k] = max(self._gains[k], found - value)
        yield
        return z, found

    def _solve(self, z: Floats) -> Solves[tuple[float, Floats, Floats]]:
        """The value at ``z``, and the harm and the slope of each further failure."""
        failures = self.failures
        value = self.cache.solve(z, is_member=self.cache.polytope.contains(z))
        if math.isfinite(value):
            solution, multipliers = self.cache.last.point, self.cache.last.multipliers
            harm, slopes = failures.harm(z, solution), failures.slopes(solution, multipliers)
        else:
            harm, slopes = failures.addable(z).astype(float), np.zeros(len(z))
        yield
        return value, harm, slopes * (harm > 0)

    def _without_failures(self) -> Floats:
        z = self.cache.best()
        z = self.cache.polytope.lower if z is None else z
        return self.failures.toggled(z, self.failures.of(z))


def _entries_of(matrix: Sparse, row: int) -> Ints:
    return np.asarray(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]], np.intp)
