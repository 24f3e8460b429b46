"""Sets that are written as CVXPY constraints on the Parameters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.errors import ModelError, SetError
from cvxcert.frontend.model import read_constraints
from cvxcert.frontend.transforms import parameters_of
from cvxcert.model.region import Polytope, plain_polytope
from cvxcert.uncertainty.arguments import SCALING, refuse_repeats
from cvxcert.uncertainty.sets.base import BaseSet
from cvxcert.uncertainty.sets.ranges.bounding import with_finite_bounds


@dataclass(frozen=True, eq=False)
class Constrained(BaseSet):
    constraints: Any = ()

    def __post_init__(self) -> None:
        self._keep("p", tuple(self.p) if isinstance(self.p, list | tuple) else self.p)
        super().__post_init__()
        if not self.parameters:
            raise SetError(f"A {type(self).__name__} needs at least one Parameter.")
        refuse_repeats(self.parameters)
        given = self.constraints
        self._keep("constraints", tuple(given) if isinstance(given, Iterable) else (given,))
        for constraint in self.constraints:
            if not isinstance(constraint, cp.Constraint):
                raise SetError(f"{self._title()} takes CVXPY constraints, and got {constraint!r}.")

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        return self.p if isinstance(self.p, tuple) else (self.p,)

    def _mentioned(self) -> list[cp.Parameter]:
        return [parameter for constraint in self.constraints for parameter in parameters_of(constraint)]

    def _helpers(self) -> list[cp.Variable]:
        return [variable for constraint in self.constraints for variable in constraint.variables()]

    def _as_written(self) -> Polytope:
        """The constraints, over the Parameters' entries and then the helpers, with no bounds yet."""
        try:
            model = read_constraints(self.constraints, self.parameters)
        except ModelError as error:
            message = f"{self._title()} is not polyhedral, or cannot be read: {error}"
            if any(map(_has_two_norm, self.constraints)):
                message = f"Ellipsoid is the set for a 2-norm, alone or as Ellipsoid(...) & Polyhedron(...). {message}"
            raise SetError(message) from error
        entries, size = sum(p.size for p in self.parameters), model.inner.tensor.shape[1] - 1
        unlimited = np.full(size, np.inf)
        written = plain_polytope(
            -unlimited,
            unlimited,
            model.inner.column_names[1:],
            image=sp.eye_array(entries, size + 1, k=1, format="csr"),
            rows=model.inner.tensor.at(np.zeros(0))[1:],
            row_names=[f"{self.parameters[0].name()}.{name}" for name in model.inner.row_names[1:]],
        )
        helper_is_integer = model.inner.integer[1:] & (np.arange(size) >= entries)
        return replace(written, equality=model.inner.equality[1:], binary=helper_is_integer)


def _has_two_norm(item: Any) -> bool:
    """Whether a constraint or an expression holds a 2-norm or a square."""
    power = getattr(item, "p", None) if isinstance(item, cp.Expression) else None
    is_square = power is not None and getattr(power, "value", power) == 2
    is_cone = isinstance(item, cp.SOC | cp.quad_over_lin | cp.QuadForm)
    return is_square or is_cone or any(map(_has_two_norm, item.args))


class Polyhedron(Constrained):
    """``p``, a Parameter or a list of them, meets ``constraints``, which must bound it.

    Parameters
    ----------
    p : cvxpy.Parameter, or a list of them
        The uncertain Parameters.
    constraints : list of cvxpy.Constraint
        They may be piecewise linear, and may use helper Variables, continuous or boolean. In ``a & b``, the
        other set may do the bounding.

    Raises
    ------
    SetError
        If an argument has the wrong type; and where the set is used, if it is empty, unbounded or not polyhedral.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(2), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(buy[0] + 2 * buy[1]), [buy >= need])
    >>> round(cc.certify(inner, cc.Polyhedron(need, [cp.norm1(need - 5) <= 3])).attained, 6)
    21.0
    """

    def __init__(self, p: Any, constraints: Any) -> None:
        super().__init__(p, constraints)

    def _polytope(self) -> Polytope:
        written = self._as_written()
        try:
            return with_finite_bounds(written, self._title())
        except SetError as error:  # a free Variable that scales the set leaves it unbounded
            is_scaled = "is unbounded" in str(error) and any(v.size == 1 for v in self._helpers())
            raise SetError(f"{error} {SCALING}" if is_scaled else error) from None

    def _as_operand(self) -> Polytope:
        return self._as_written()
