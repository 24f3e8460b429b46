"""Ellipsoids, given by a deviation for each entry or by factors."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.errors import SetError
from cvxcert.frontend.model import entry_names
from cvxcert.model.region import Ball, Polytope, plain_polytope
from cvxcert.uncertainty.sets.base import BaseSet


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
