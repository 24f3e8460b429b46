"""Sets that move each entry within an interval: freely, within a budget, or within an ellipsoid."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from cvxcert.errors import SetError
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import assembled
from cvxcert.model.region import Ball, Polytope, plain_polytope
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
        size, slices = len(moving) * len(ways), np.arange(len(budgets))
        own, moves = 1 + np.arange(size), [deviation[moving] * (1 if way == "up" else -1) for way in ways]
        entry, nominal = np.tile(moving, len(ways)), self.nominal.flatten(order="F")
        parts = [(np.arange(len(nominal)), 0, nominal), (entry, own, np.concatenate(moves))]
        rows = assembled([(slices, 0, budgets), (slice_of[entry], own, -1.0)], (len(budgets), size + 1))
        binding = np.flatnonzero(budgets < np.bincount(slice_of[moving], minlength=len(budgets)))
        names = entry_names(f"{self.p.name()}.budget", self.budget.shape)
        return plain_polytope(
            np.zeros(size),
            np.ones(size),
            [f"{entries[k]}.{way}" for way in ways for k in moving],
            image=assembled(parts, (len(nominal), size + 1)),
            rows=rows[binding],
            row_names=[names[r] for r in binding],
        )


@dataclass(frozen=True, eq=False)
class Ellipsoid(BaseSet):
    """``p = center + deviation * u``, or ``center + factors @ u``, with ``norm2(u) <= radius``.

    Parameters
    ----------
    p : cvxpy.Parameter
        The uncertain Parameter. With ``factors`` it is a vector.
    center : array_like
        It broadcasts to the shape of ``p``.
    deviation : array_like, optional
        It broadcasts too, and is not negative. An entry without deviation stays at its center.
    radius : float
        0 or more.
    factors : array_like, optional
        In place of ``deviation``: a row for each entry of ``p``, and any number of columns. For a covariance
        matrix, pass ``numpy.linalg.cholesky(covariance)``.

    Raises
    ------
    SetError
        If both or neither of ``deviation`` and ``factors`` are given, or a number is not finite, is negative
        where it must not be, or does not fit its shape.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(2), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> round(cc.certify(inner, cc.Ellipsoid(need, center=10, deviation=[3, 4])).bound, 4)
    25.0
    >>> round(cc.certify(inner, cc.Ellipsoid(need, 10, factors=[[3], [4]], radius=2)).bound, 4)
    34.0
    """

    center: Any
    deviation: Any = None
    radius: Any = 1.0
    factors: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._numbers("center", shape=self.p.shape)
        if self._numbers("radius", shape=()) < 0:
            raise SetError(f"{self._title()} is empty: its radius is negative.")
        if (self.deviation is None) == (self.factors is None):
            raise SetError(f"{self._title()} takes deviation or factors, and just one of them.")
        if self.factors is None:
            if (self._numbers("deviation", shape=self.p.shape) < 0).any():
                raise SetError(f"{self._title()} has a negative deviation.")
            return
        if self.p.ndim != 1:
            raise SetError(
                f"{self._title()} takes factors only for a vector, and {self.p.name()} has the shape {self.p.shape}."
            )
        self._keep("factors", self.factors.toarray() if sp.issparse(self.factors) else self.factors)
        shape = self._numbers("factors").shape
        if len(shape) != 2 or shape[0] != self.p.size:
            raise SetError(
                f"{self._title()} needs factors of the shape ({self.p.size}, k), with a row for each entry, "
                f"and got the shape {shape}."
            )

    def _polytope(self) -> Polytope:
        name, radius = self.p.name(), float(self.radius)
        if self.factors is None:
            moves = sp.csr_array(sp.diags_array(self.deviation.flatten(order="F")))
            names = [f"{entry}.u" for entry in entry_names(name, self.p.shape)]
        else:
            moves, names = sp.csr_array(self.factors), entry_names(f"{name}.u", self.factors.shape[1:])
        moves.eliminate_zeros()
        moving = np.unique(moves.indices) if radius else np.zeros(0, np.intp)
        size = len(moving)
        center, reach = sp.csr_array(self.center.reshape((-1, 1), order="F")), np.full(size, radius)
        image = sp.hstack([center, moves[:, moving]], format="csr")
        box = plain_polytope(-reach, reach, [names[k] for k in moving], image=image)
        ball = Ball(sp.eye_array(size, size + 1, k=1, format="csr"), radius, f"{name}.radius")
        return replace(box, balls=(ball,)) if size > 1 else box
