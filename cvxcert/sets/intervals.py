"""Sets that move each entry within an interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import sparse
from cvxcert.core.region import Polytope, plain_polytope
from cvxcert.errors import SetError
from cvxcert.frontend.model import entry_names
from cvxcert.sets.base import BaseSet

_DIRECTIONS = {"both": ("up", "down"), "up": ("up",), "down": ("down",)}


@dataclass(frozen=True, eq=False)
class Box(BaseSet):
    """Every entry of ``p`` lies between ``lower`` and ``upper``, which broadcast to its shape.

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

    ``direction="up"`` keeps ``z >= 0``, and ``"down"`` keeps ``z <= 0``.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need])
    >>> cc.certify(inner, cc.Budget(need, nominal=5, deviation=[4, 2, 1], budget=1.5)).attained
    20.0
    """

    nominal: Any
    deviation: Any
    budget: Any
    direction: str = "both"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._numbers("nominal", shape=self.p.shape)
        if (self._numbers("deviation", shape=self.p.shape) < 0).any():
            raise SetError(f"{self._title()} has a negative deviation. Use direction='down' for falls.")
        if isinstance(self.budget, float) and self.budget == np.inf:
            self._keep("budget", self.p.size)
        if self._numbers("budget", shape=()) < 0:
            raise SetError(f"{self._title()} is empty: its budget is negative.")
        if self.direction not in tuple(_DIRECTIONS):
            raise SetError(f"{self._title()} takes direction 'both', 'up' or 'down', not {self.direction!r}.")

    def _polytope(self) -> Polytope:
        # A rise and a fall of one entry only waste budget together, so no row needs to forbid it.
        deviation, ways = self.deviation.flatten(order="F"), _DIRECTIONS[self.direction]
        moving = np.flatnonzero(deviation * self.budget)
        entries = entry_names(self.p.name(), self.p.shape)
        moves = [
            sparse(moving, np.arange(len(moving)), deviation[moving], (self.p.size, len(moving)))
            * (1 if way == "up" else -1)
            for way in ways
        ]
        size = len(moving) * len(ways)
        rows = np.append(self.budget, -np.ones(size))[None, :][: int(self.budget < len(moving))]
        return plain_polytope(
            np.zeros(size),
            np.ones(size),
            [f"{entries[k]}.{way}" for way in ways for k in moving],
            image=sp.hstack([sp.csr_array(self.nominal.reshape((-1, 1), order="F")), *moves], format="csr"),
            rows=sp.csr_array(rows),
            row_names=[f"{self.p.name()}.budget"] * len(rows),
        )
