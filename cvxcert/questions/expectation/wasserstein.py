"""The worst expectation in a Wasserstein ball around the samples ``s[i]``. For each ``price >= 0`` it is at most

    radius * price + mean over i of (max over z in the support of Q(z) - price * distance(z, s[i])),

and the least such bound is exact (Mohajerin Esfahani and Kuhn, 2018). Each maximum is a worst case of ours. The worst
distribution on the points found so far gives the lower bound, and the next price.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.progress import say
from cvxcert.engine.scheduler import TURN, finish
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.errors import ModelError, SolverError
from cvxcert.model.arrays import Floats, Ints, stack, sum_by
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP, ParametricRows
from cvxcert.model.region import Polytope, Region, plain_polytope
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import NOISE, TOLERANCE
from cvxcert.questions.expectation.outcomes import InfeasibleScenario
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext
from cvxcert.search.strategy import run_routes
from cvxcert.search.table import ROUTES
from cvxcert.uncertainty.oracle import LinearOracle


@dataclass(frozen=True, eq=False)
class Transport:
    """Where the rows of ``samples`` may go."""

    samples: Floats
    radius: float
    support: Polytope
    norm: float

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        return self.support.range_of(self.support.image)

    @cached_property
    def oracles(self) -> list[LinearOracle]:
        return [LinearOracle(Region((moves,))) for moves in self.moves]

    @cached_property
    def moves(self) -> list[Polytope]:
        """For each sample, the support with a last entry that is at least the distance from it."""
        return [self._moves_of(sample) for sample in self.samples]

    def magnitudes(self) -> Floats:
        return self.support.entry_magnitudes()

    def distance(self, owner: int, point: Floats) -> float:
        return float(np.linalg.norm(point - self.samples[owner], self.norm))

    def _moves_of(self, sample: Floats) -> Polytope:
        p, size, (low, high) = self.support, len(sample), self.ends
        room, eye = np.r_[high - sample, sample - low].clip(min=0), sp.eye_array(size)
        slopes = p.image[:, 1:]
        is_box = slopes.nnz == len(set(slopes.indices)) == (low < high).sum()
        is_box &= not (p.rows.shape[0] or p.binary.any())
        charge(2e-3)
        if is_box and (self.norm == 1 or size == 1):  # a rise and a fall for each entry make a box again
            ones = np.ones((1, size))
            image = sp.block_array([[sample[:, None], eye, -eye], [None, ones, ones]])
            names = [f"move[{k}]" for k in range(2 * size)]
            return plain_polytope(np.zeros(2 * size), room, names, image=image).without(room == 0, 0 * room)
        spread = eye if self.norm == 1 else sp.csr_array(np.ones((size, 1)))
        reach = room.reshape((2, size)).max(axis=0) if self.norm == 1 else room.max(keepdims=True)
        names, image = ["distance"] * len(reach), np.append(0.0, np.ones(len(reach)))[None]
        joint = Region((p, plain_polytope(0 * reach, reach, names, image=image))).joint
        change = sp.hstack([p.image[:, [0]] - sample[:, None], slopes])
        rows = stack([joint.rows, sp.block_array([[change, spread], [-change, spread]])])
        row_names = joint.row_names + ("distance",) * 2 * size
        return replace(joint, rows=rows, equality=np.pad(joint.equality, (0, 2 * size)), row_names=row_names)


class WorstDistribution:
    """``points[k]`` is a place for the sample ``owners[k]``, with the probability ``weights[k]`` at worst."""

    def __init__(
        self, inner: Recourse, ball: Transport, options: MethodOptions, settings: Settings, sign: float
    ) -> None:
        self._inner, self._ball, self._options = inner, ball, options
        self._settings, self._sign = settings, sign
        self.lower, self.upper, self.price, self.weights = -math.inf, math.inf, 0.0, np.zeros(0)
        self.owners, self.points = list[int](), list[Floats]()
        self._values, self._distances, self._slopes = list[float](), list[float](), list[Floats]()
        self._known = set[tuple[int, bytes]]()

    def interval(self) -> tuple[float, float]:
        return self.lower, max(self.lower, self.upper)

    def distribution(self) -> tuple[list[Floats], list[float]] | None:
        kept = np.flatnonzero(self.weights)
        return ([self.points[k] for k in kept], self.weights[kept].tolist()) if len(kept) else None

    def add(self, owner: int, point: Floats, least: float = -math.inf) -> bool:
        """Keep a new point if its value, less the price of its distance, is above ``least``."""
        if (key := (owner, point.tobytes())) in self._known:
            return False
        optimum, distance = self._inner.solve(point), self._ball.distance(owner, point)
        charge(2e-4)
        if optimum.lower == math.inf:
            raise InfeasibleScenario(point, owner)
        if optimum.lower == -math.inf and not distance:
            raise ModelError(f"The problem is unbounded, or cannot be solved, at samples[{owner}].")
        if not optimum.lower - self.price * distance > least:
            return False
        self._known.add(key)
        self.owners.append(owner)
        self.points.append(point)
        self._values.append(optimum.lower)
        self._distances.append(distance)
        has_slopes, rows = optimum.has_point and optimum.read_multipliers, self._inner.rows
        self._slopes.append(rows.gradient(optimum.point, optimum.multipliers) if has_slopes else 0 * point)
        return True

    def climb(self) -> None:
        """Move each sample along its own slope and those of the worst points, for as long as that gains."""
        ball, settings = self._ball, self._settings
        for owner, sample in enumerate(ball.samples):
            if not settings.expired():
                self.add(owner, sample)
        has_gained = True
        while has_gained and not settings.expired():
            (best, worth), has_gained = self._weigh(), False
            highest = np.argsort(self._values)[-2:]
            for owner, (moves, oracle) in enumerate(zip(ball.moves, ball.oracles, strict=True)):
                for k in {best[owner], *highest}:
                    z = oracle((np.append(self._slopes[k], -self.price) @ moves.image)[1:], settings)
                    if z is not None and not settings.expired():
                        least = worth[owner] + settings.margin(self.lower, TOLERANCE / 100)
                        has_gained |= self.add(owner, moves.scenario(z)[:-1].clip(*ball.ends), least)

    def close(self, slack: Callable[[float], float], budget: float = 1.0) -> Iterator[bool]:
        """Narrow the interval to ``slack(lower)``, in rounds of one search for each sample, at first of this work.

        It yields ``True`` after a round, and ``False`` where a search has found a worse point. Bounds hold for one
        price alone, which such a point may change. So rounds of mere local searches come first, while they gain.
        """
        settings, is_local = self._settings, True
        self.climb()
        while not settings.expired() and self.upper - self.lower > slack(self.lower):
            price, worth, count, searches = self.price, self._weigh()[1], len(self.points), []
            for owner, floor in enumerate(worth + slack(self.lower) / 1000):
                known = len(self.points)
                searches.append(self._search(owner, price, floor, None if is_local else budget))
                if len(self.points) > known:
                    self.climb()
                    yield False
            if is_local:
                is_local = self.price != price
                continue
            bounds, are_settled = zip(*searches, strict=True)
            self.upper = min(self.upper, self._ball.radius * price + float(np.mean(bounds)))
            if self.lower > self.upper + settings.margin(self.upper, TOLERANCE):
                raise SolverError("A distribution in the ball contradicts the bound. Rescale the data.")
            shown = {"bound": self._sign * self.interval()[1], "attained": self._sign * self.lower}
            say(settings, "samples moved", shown, settings.seconds())
            yield True
            if all(are_settled) and len(self.points) == count:
                return
            budget *= 1 if all(are_settled) else 4

    def _search(self, owner: int, price: float, floor: float, budget: float | None) -> tuple[float, bool]:
        """A bound on what one sample can be worth at the price, and whether more work would leave it as it is."""
        if self._settings.expired():
            return math.inf, False
        moves = self._ball.moves[owner]
        quiet = replace(self._settings, tolerance=self._settings.tolerance / 4, verbose=False)
        search = BoundState(_with_toll(self._inner.rows, price, moves, quiet), Region((moves,)), quiet)
        search.floor, search.settings = floor, quiet.with_budget(budget or TURN)
        context = SearchContext.of(search, self._options)
        context.local.begin()
        if budget is None:
            context.on_vertices.multistart(search.settings)
        else:
            finish(run_routes(context, ROUTES))
        if search.incumbent is not None and search.attained > floor:
            self.add(owner, search.incumbent.scenario[:-1].clip(*self._ball.ends))
        return max(search.upper, floor), search.is_settled() or not search.settings.expired()

    def _weigh(self) -> tuple[Ints, Floats]:
        """Find the worst distribution on the points. Return each sample's best point at the price, and its worth.

        ``near`` and ``far`` place every sample, within the radius and beyond it. The price at which they are worth
        the same either gives a placement that is worth more, or is optimal. Their mixture then uses up the radius.
        """
        owners, values, distances = np.array(self.owners), np.array(self._values), np.array(self._distances)
        count, radius = len(self._ball.samples), self._ball.radius

        def best(worth: Floats) -> Ints:
            charge(5e-5 + 2e-7 * len(worth))
            order = np.lexsort((distances, -worth, owners))
            return np.asarray(order[owners[order].searchsorted(np.arange(count))])

        near, far, price, share = best(-distances), best(values), 0.0, 1.0
        while (beyond := distances[far].mean()) > radius:
            within = distances[near].mean()
            price = (values[far] - values[near]).mean() / (beyond - within)
            share = (radius - within) / (beyond - within)
            placed = best(worth := values - price * distances)
            if (worth[placed] - worth[near]).mean() <= NOISE * (abs(values) + price * distances)[far].mean():
                break
            near, far = (near, placed) if distances[placed].mean() > radius else (placed, far)
        self.price = max(float(price), 0.0)
        shares = np.repeat([1 - share, share], count) / count
        self.weights = sum_by(np.r_[near, far], shares, len(values))
        self.lower, worth = float(self.weights @ values), values - self.price * distances
        return best(worth), worth[best(worth)]


def _with_toll(rows: ParametricRows, price: float, moves: Polytope, settings: Settings) -> Recourse:
    """The problem with one more entry, of which ``price`` times is taken off the objective."""
    height, width, depth = rows.tensor.shape
    tensor = Tensor.joined([rows.tensor.entries, ([0], 0, depth, -price)], (height, width, depth + 1))
    if isinstance(rows := replace(rows, tensor=tensor), ParametricLP):
        return InnerLP(rows, moves.entry_magnitudes(), settings)
    assert isinstance(rows, InnerProblem)
    return recourse_of(rows, moves.entry_magnitudes(), settings)
