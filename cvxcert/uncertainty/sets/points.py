"""Sets that are given by a list of points."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cvxcert.model.region import Polytope, point_list
from cvxcert.uncertainty.sets.base import BaseSet


@dataclass(frozen=True, eq=False)
class _Points(BaseSet):
    points: Any
    _discrete: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._points()

    def _polytope(self) -> Polytope:
        flat = np.array([point.flatten(order="F") for point in self.points]) + 0.0
        first = np.sort(np.unique(flat, axis=0, return_index=True)[1])
        return point_list(flat[first], self.p.name(), binary=self._discrete)


class Hull(_Points):
    """``p`` is any mixture of ``points[0], points[1], ...``, each of exactly its shape.

    Parameters
    ----------
    p : cvxpy.Parameter
        The uncertain Parameter.
    points : array_like
        Of the shape ``(count, *p.shape)``.

    Raises
    ------
    SetError
        If there are no points, or they are not finite numbers of that shape.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> cost, share = cp.Parameter(2), cp.Variable(2, nonneg=True)
    >>> inner = cp.Problem(cp.Minimize(cost @ share), [cp.sum(share) == 1])
    >>> round(cc.certify(inner, cc.Hull(cost, [[1, 5], [4, 2]])).attained, 6)
    3.0
    """

    _discrete = False


class Scenarios(_Points):
    """``p`` is one of ``points[0], points[1], ...``, each of exactly its shape.

    Parameters
    ----------
    p : cvxpy.Parameter
        The uncertain Parameter.
    points : array_like
        Of the shape ``(count, *p.shape)``.

    Raises
    ------
    SetError
        If there are no points, or they are not finite numbers of that shape.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> cost, share = cp.Parameter(2), cp.Variable(2, nonneg=True)
    >>> inner = cp.Problem(cp.Minimize(cost @ share), [cp.sum(share) == 1])
    >>> cc.certify(inner, cc.Scenarios(cost, [[1, 5], [4, 2]])).attained
    2.0
    """

    _discrete = True
