"""Sets that move each entry within an interval."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from cvxcert.errors import SetError
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import sparse
from cvxcert.model.region import Polytope, plain_polytope
from cvxcert.uncertainty.sets.base import BaseSet

_DIRECTIONS = {"both": ("up", "down"), "up": ("up",), "down": ("down",)}


@dataclass(frozen=True, eq=False)
class Box(BaseSet):
    """Every entry of ``p`` lies between ``lower`` and ``upper``.

    Parameters
    ----------
    p : cvxpy.Parameter
        The uncertain Parameter.
    lower, upper : array_like
        Finite numbers, which broadcast to the shape of ``p``.

    Raises
    ------
    SetError
        If a bound is not finite or does not fit the shape, or a lower bound is above its upper bound.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(2), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> cc.certify(inner, cc.Box(need, 0, [3, 4])).attained
    7.0
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self._numbers("lower", shape=self.p.shape) > self._numbers("upper", shape=self.p.shape)).any():
            raise SetError(f"{self._title()} is empty: a lower bound is above its upper bound.")

    def _polytope(self) -> Polytope:
        names = entry_names(self.p.name(), self.p.shape)
        return plain_polytope(self.lower.flatten(order="F"), self.upper.flatten(order="F"), names)


@dataclass(frozen=True, eq=False)
class Budget(BaseSet):
    """``p = nominal + deviation * z``, with each ``abs(z) <= 1`` and ``sum(abs(z)) <= budget``.

    Parameters
    ----------
    p : cvxpy.Parameter
        The uncertain Parameter.
    nominal, deviation : array_like
        They broadcast to the shape of ``p``. No deviation is negative.
    budget : float or array_like
        How many whole deviations there may be. With an ``axis`` it broadcasts over the slices.
    direction : {"both", "up", "down"}
        ``"up"`` keeps ``z >= 0``, and ``"down"`` keeps ``z <= 0``.
    axis : int or tuple of int, optional
        Sum along it, as in NumPy, with one budget for each slice. By default all entries share one.

    Raises
    ------
    SetError
        If a number is negative or does not fit its shape, or ``direction`` or ``axis`` is none of these.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> cc.certify(inner, cc.Budget(need, nominal=5, deviation=[4, 2, 1], budget=1.5)).attained
    20.0

    One surge in the first row, and two in the second:

    >>> need, buy = cp.Parameter((2, 3)), cp.Variable((2, 3))
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> cc.certify(inner, cc.Budget(need, 0, [4, 2, 1], budget=[1, 2], axis=1)).attained
    10.0
    """

    nominal: Any
    deviation: Any
    budget: Any
    direction: str = "both"
    axis: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._numbers("nominal", shape=self.p.shape)
        if (self._numbers("deviation", shape=self.p.shape) < 0).any():
            raise SetError(f"{self._title()} has a negative deviation. Use direction='down' for falls.")
        with suppress(TypeError, ValueError):  # what is no array of numbers is refused below
            if not isinstance(self.budget, cp.Expression) and np.isposinf(self.budget).any():
                self._keep("budget", np.minimum(self.budget, self.p.size))
        slices = tuple(length for axis, length in enumerate(self.p.shape) if axis not in self._summed_axes())
        if (self._numbers("budget", shape=slices) < 0).any():
            raise SetError(f"{self._title()} is empty: its budget is negative.")
        if self.direction not in tuple(_DIRECTIONS):
            raise SetError(f"{self._title()} takes direction 'both', 'up' or 'down', not {self.direction!r}.")

    def _summed_axes(self) -> tuple[int, ...]:
        if self.axis is None:
            return tuple(range(self.p.ndim))
        try:
            return normalize_axis_tuple(self.axis, self.p.ndim)
        except (TypeError, ValueError):
            raise SetError(
                f"{self._title()} needs an axis of the shape {self.p.shape} as axis, not {self.axis!r}."
            ) from None

    def _polytope(self) -> Polytope:
        # A rise and a fall of one entry only waste budget together, so no row needs to forbid it.
        deviation, ways = self.deviation.flatten(order="F"), _DIRECTIONS[self.direction]
        budgets = self.budget.flatten(order="F")
        numbered = np.arange(len(budgets)).reshape(self.budget.shape, order="F")
        spread = np.broadcast_to(np.expand_dims(numbered, self._summed_axes()), self.p.shape)
        slice_of = spread.flatten(order="F")
        moving = np.flatnonzero(deviation * budgets[slice_of])
        entries = entry_names(self.p.name(), self.p.shape)
        moves = [
            sparse(moving, np.arange(len(moving)), deviation[moving], (self.p.size, len(moving)))
            * (1 if way == "up" else -1)
            for way in ways
        ]
        size = len(moving) * len(ways)
        rows = sparse(
            np.r_[np.arange(len(budgets)), np.tile(slice_of[moving], len(ways))],
            np.r_[np.zeros(len(budgets)), 1 + np.arange(size)],
            np.r_[budgets, -np.ones(size)],
            (len(budgets), size + 1),
        )
        binding = np.flatnonzero(budgets < np.bincount(slice_of[moving], minlength=len(budgets)))
        names = entry_names(f"{self.p.name()}.budget", self.budget.shape)
        return plain_polytope(
            np.zeros(size),
            np.ones(size),
            [f"{entries[k]}.{way}" for way in ways for k in moving],
            image=sp.hstack([sp.csr_array(self.nominal.reshape((-1, 1), order="F")), *moves], format="csr"),
            rows=rows[binding],
            row_names=[names[r] for r in binding],
        )
