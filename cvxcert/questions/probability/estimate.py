"""Estimate a mean by sampling only what a method has left open.

With ``w`` a sample's probability over that of drawing it, and ``b`` the value that the method assumed for it,

    E[Q] = (the mean of what is decided or assumed) + E[w * (Q - b)].

A round draws its samples after the method's state was frozen, so it is unbiased, and so is a mean of rounds with
weights that no sample enters. For the mean of a tail, ``Q`` and ``b`` are first raised to the round's own quantile.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxcert.engine.scheduler import TURN
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge, work_done
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.tolerances import ACCURACY, NOISE

_WIDEST = 1e100  # stands for an infinite width
_FEW = 20  # samples, under which a round tells nothing of its variance


@dataclass(frozen=True, eq=False)
class Atoms:
    """A distribution on the line. A ``tail`` is the share of it that has the highest values."""

    values: Floats
    masses: Floats

    @staticmethod
    def joined(*parts: "Atoms") -> "Atoms":
        return Atoms(np.hstack([part.values for part in parts]), np.hstack([part.masses for part in parts]))

    @staticmethod
    def one(value: float, mass: float) -> "Atoms":
        return Atoms(np.full(int(mass > 0), value), np.full(int(mass > 0), mass))

    def quantile(self, tail: float) -> float:
        """The least value of the tail."""
        if tail == 1:
            return -math.inf
        order = np.argsort(-self.values)
        is_full = np.append(self.masses[order].cumsum()[:-1] >= tail * (1 - NOISE), True)
        return float(self.values[order[is_full.argmax()]])

    def mean(self, tail: float, outwards: float = 0.0) -> float:
        """The mean of the tail, moved by ``outwards`` times its rounding. Infinity outweighs minus infinity."""
        charge(3e-5 + 1e-7 * len(self.values))
        least = self.quantile(tail)
        values = np.maximum(self.values, least)
        if not np.isfinite(values).all():
            return math.inf if values.max() == math.inf else -math.inf
        start = 0.0 if tail == 1 else least
        terms = np.append(self.masses * (values - start) / tail, start)
        return float(terms.sum() + outwards * NOISE * abs(terms).sum())


@dataclass(frozen=True, eq=False)
class Remainder:
    """``draw`` gives open scenarios as rows of states, their weights ``w``, and their values ``b`` in ``assumed``."""

    assumed: Atoms
    draw: Callable[[np.random.Generator, int], Iterable[Any]]

    @staticmethod
    def one_by_one(assumed: Atoms, one: Callable[[np.random.Generator], tuple[Any, ...]]) -> "Remainder":
        return Remainder(assumed, lambda rng, count: zip(*(one(rng) for _ in range(count)), strict=True))


@dataclass(frozen=True, eq=False)
class _SampleRound:
    assumed: Atoms
    width: float  # of the method's interval
    samples: list[Floats] = field(default_factory=list)  # rows of Q, w and b, in batches

    @property
    def count(self) -> int:
        return sum(batch.shape[1] for batch in self.samples)

    def terms(self, tail: float) -> Floats:
        """One estimate from each sample."""
        values, weights, bases = np.hstack(self.samples)
        shares = weights / len(weights)
        least = Atoms.joined(Atoms(values, shares), self.assumed, Atoms(bases, -shares)).quantile(tail)
        start = 0.0 if tail == 1 else least
        known = self.assumed.masses @ (np.maximum(self.assumed.values, least) - start)
        return np.asarray(start + (known + weights * (values.clip(least) - bases.clip(least))) / tail)


def middle_of(lower: float, upper: float) -> tuple[float, float]:
    """The estimate that an interval alone gives, and the most that it can be off."""
    half = 0.0 if lower == upper else (upper - lower) / 2
    return (lower + half if half < math.inf else math.nan), half


class Estimate:
    """``outcome`` gives the value of each row of states."""

    def __init__(self, outcome: Callable[[Ints], Floats], tail: float, rng: np.random.Generator) -> None:
        self._outcome, self._tail, self._rng, self._rounds = outcome, tail, rng, list[_SampleRound]()

    def steps(self, narrowest: Callable[[], tuple[Remainder, float]], settings: Settings) -> Iterator[None]:
        """Yield after each batch. A round lasts until the whole search has worked half as long again."""
        size = 4
        while True:
            (remainder, width), end = narrowest(), 1.5 * settings.work()
            self._rounds.append(present := _SampleRound(remainder.assumed, min(width, _WIDEST)))
            while settings.work() < end or present.count < _FEW:
                began, (drawn, weights, bases) = work_done(), map(np.array, remainder.draw(self._rng, size))
                values = bases.copy()
                values[weights > 0] = self._outcome(drawn[weights > 0])
                present.samples.append(np.array([values, weights, bases]))
                is_quick = work_done() - began < min(max(TURN, end / 100), 0.1)
                size = min(2 * size, 4096) if is_quick else max(size // 2, 1)
                yield

    def within(self, lower: float, upper: float) -> tuple[float, float]:
        """The estimate and its standard error; or the middle of the interval and half its width, if that is less."""
        middle = middle_of(lower, upper)
        rounds = [each for each in self._rounds if each.count >= _FEW and each.width > 0]
        with np.errstate(invalid="ignore"):
            terms = [each.terms(self._tail) for each in rounds]
        if not rounds or not all(np.isfinite(each).all() for each in terms):
            return middle
        widths, counts = np.array([each.width for each in rounds]), np.array([len(each) for each in terms])
        weights = (widths.min() / widths) ** 2
        weights /= weights @ counts
        mean = float(weights @ [each.sum() for each in terms])
        misses = [each - each.mean() for each in terms]
        variance = weights**2 @ [each @ each for each in misses]
        # Rare values are mostly under-sampled, so one more is assumed: the largest seen, or else the largest possible.
        seen = np.array([abs(each).max() for each in misses])
        share = (seen / widths).max() if seen.max() > ACCURACY * abs(mean) else 1.0
        extra = share * (weights * widths).max()
        inside = min(max(mean, lower), upper)
        error = math.hypot(math.sqrt(variance), extra if extra < _WIDEST**0.5 else math.inf, inside - mean)
        return middle if middle[1] < error else (inside, error)
