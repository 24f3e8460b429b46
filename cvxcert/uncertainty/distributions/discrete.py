"""Distributions with finitely many values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcert.errors import SetError
from cvxcert.frontend.attributes import broken_attribute, structure_of
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import SOLVER_TOLERANCE
from cvxcert.uncertainty.arguments import refuse_repeats
from cvxcert.uncertainty.distributions.base import Factor
from cvxcert.uncertainty.distributions.states import Choice


@dataclass(frozen=True, eq=False)
class Independent(Factor):
    """Each entry of ``p`` takes its value independently of the others.

    Parameters
    ----------
    p : cvxpy.Parameter
        The Parameter that is random.
    probabilities : array_like
        Without ``values``, the probability that an entry is 1 and not 0: one number, or an array that broadcasts
        to the shape of ``p``. With ``values``, the probability of each state, along the last axis.
    values : array_like, optional
        The value of each state, along the last axis. The other axes of both arrays broadcast to the shape of ``p``.

    Raises
    ------
    SetError
        If a probability lies outside 0 to 1, those of an entry do not sum to 1, a shape does not fit, or a value
        goes against what ``p`` declares.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> capacity, ship = cp.Parameter(2), cp.Variable(2)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= capacity])
    >>> odds = cc.Independent(capacity, [0.1, 0.1, 0.8], values=[0, 3, 5])
    >>> round(cc.probability(inner, odds, threshold=4).upper, 9)
    0.03
    """

    probabilities: Any
    values: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._probabilities()
        if self.values is not None:
            self._numbers("values")
        values, probabilities = self._table()
        sums = probabilities.sum(axis=1)
        if len(wrong := np.flatnonzero(abs(sums - 1) > 2 * SOLVER_TOLERANCE)):  # single precision passes
            entry = entry_names(self.p.name(), self.p.shape)[wrong[0]]
            raise SetError(
                f"{self._title()} needs probabilities that sum to 1, and those of {entry} sum to {sums[wrong[0]]:.9g}."
            )
        likeliest = values[np.arange(len(values)), probabilities.argmax(axis=1)]
        possible = np.where(probabilities > 0, values, likeliest[:, None])
        if reason := broken_attribute(self.p, possible.T):
            raise SetError(f"{self._title()} can give it {reason}.")
        if structure_of(self.p) in ("symmetric", "PSD", "NSD") and self.p.size > 1:
            varies = np.ptp(possible, axis=1).reshape(self.p.shape, order="F") > 0
            may_vary = np.eye(self.p.shape[-1], dtype=bool) & (structure_of(self.p) == "symmetric")
            if (varies & ~may_vary).any():
                raise SetError(
                    f"{self._title()} cannot keep it {structure_of(self.p)}, as it is declared. Use Weighted."
                )

    def _table(self) -> tuple[Floats, Floats]:
        """The values and the probabilities, with a row for each entry and a column for each state."""
        given, shape = self.probabilities, self.p.shape
        if self.values is None:
            arrays, wanted = (np.array([0.0, 1.0]), np.stack([1 - given, given], axis=-1)), shape
            got = f"probabilities of the shape {given.shape}. For several states, give their values="
        else:
            arrays, wanted = (self.values, given), (*shape, "states")
            got = f"probabilities of the shape {given.shape} and values of the shape {self.values.shape}"
        try:
            (states,) = {array.shape[-1] for array in arrays}
            values, probabilities = (
                np.broadcast_to(array, (*shape, states)).reshape((self.p.size, states), order="F")
                for array in arrays
            )
        except (IndexError, ValueError) as error:
            fit = str(wanted).replace("'", "")
            raise SetError(
                f"{self._title()} needs arrays that fit the shape {fit}, and got {got}."
            ) from error
        return values, probabilities

    def _choices(self, start: int) -> list[Choice]:
        values, probabilities = (table.tolist() for table in self._table())
        return [
            Choice.of(start + entry, [(value,) for value in row], probabilities[entry])
            for entry, row in enumerate(values)
        ]

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        values, probabilities = self._table()
        ends, uniform = probabilities.cumsum(axis=1), rng.random((count, len(values)))
        passed = (uniform >= end for end in (ends / ends[:, -1:]).T[:-1])
        states = sum(passed, np.zeros(uniform.shape, np.intp))
        return np.asarray(values[np.arange(len(values)), states])


@dataclass(frozen=True, eq=False)
class Weighted(Factor):
    """``p`` is one of some points, each with its probability.

    Parameters
    ----------
    p : cvxpy.Parameter, or a list of them
        What is random.
    points : array_like, or a list of scenarios
        Its values ``points[0], points[1], ...``, each of exactly its shape. Several Parameters need mappings from
        each to its value, such as `Distribution.sample` gives.
    probabilities : array_like, optional
        One for each point; by default all the same. Those of equal points add up.

    Raises
    ------
    SetError
        If a probability lies outside 0 to 1, they do not sum to 1, a shape does not fit, or a point goes
        against what ``p`` declares.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(2), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> odds = cc.Weighted(need, [[1, 2], [4, 2], [3, 6]], [0.5, 0.3, 0.2])
    >>> round(cc.probability(inner, odds, threshold=5).upper, 9)
    0.5
    """

    points: Any
    probabilities: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.p, list | tuple) and self.p:
            self._keep("p", tuple(self.p) if len(self.p) > 1 else self.p[0])
        super().__post_init__()
        refuse_repeats(self.parameters, "distribution")
        if isinstance(self.p, tuple):
            self._keep("points", list(self.points) if isinstance(self.points, Sequence) else self.points)
            for p in self.p:  # each alone makes the checks
                alone = Weighted(p, self._values_of(p), self.probabilities)
            self._keep("probabilities", alone.probabilities)
            return
        if isinstance(self.points, Sequence) and any(isinstance(point, Mapping) for point in self.points):
            self._keep("points", self._values_of(self.p))
        points = self._points()
        if self.probabilities is None:
            self._keep("probabilities", np.full(len(points), 1 / len(points)))
        if (probabilities := self._probabilities()).shape != points.shape[:1]:
            raise SetError(
                f"{self._title()} needs probabilities of the shape {points.shape[:1]}, one for each point, "
                f"and got the shape {probabilities.shape}."
            )
        if abs(probabilities.sum() - 1) > 2 * SOLVER_TOLERANCE:
            raise SetError(
                f"{self._title()} needs probabilities that sum to 1, and they sum to {probabilities.sum():.9g}."
            )
        if reason := broken_attribute(self.p, self._rows()[probabilities > 0]):
            raise SetError(f"{self._title()} can give it {reason}.")

    def _own(self) -> tuple[Any, ...]:
        return self.p if isinstance(self.p, tuple) and self.p else (self.p,)

    def _values_of(self, p: Any) -> list[Any]:
        if not (
            isinstance(self.points, Sequence)
            and all(isinstance(each, Mapping) and p in each for each in self.points)
        ):
            raise SetError(
                f"{self._title()} needs as its points a list of mappings, each with a value for {p.name()}."
            )
        return [point[p] for point in self.points]

    def _rows(self) -> Floats:
        arrays = map(self._values_of, self.p) if isinstance(self.p, tuple) else [self.points]
        return np.hstack([np.asarray(each, float).reshape((len(each), -1), order="F") for each in arrays])

    def _choices(self, start: int) -> list[Choice]:
        return [Choice.of(start, list(map(tuple, self._rows().tolist())), self.probabilities.tolist())]

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        shares = self.probabilities / self.probabilities.sum()
        return self._rows()[rng.choice(len(self.points), count, p=shares)]
