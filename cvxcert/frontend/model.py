"""A CVXPY problem as a ParametricLP, with the way back to the user's objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.core.arrays import Bools, Floats, Ints
from cvxcert.core.lp import ParametricLP
from cvxcert.errors import ModelError, UsageError
from cvxcert.frontend.copying import Copier
from cvxcert.frontend.extract import coefficients, starts_of
from cvxcert.frontend.rows import Rows, attribute_constraints, integer_entries, linear_rows, oriented


@dataclass(frozen=True, eq=False)
class Model:
    lp: ParametricLP
    sign: float  # the LP minimises sign * objective
    variables: tuple[Any, ...]  # their entries are the first columns; hidden ones follow
    parameters: tuple[Any, ...]  # their entries are the coordinates
    integer: Bools  # for each column, the constant first
    column_starts: Ints  # of each Variable, hidden ones too, and the end
    blocks: tuple[Rows, ...]  # the objective, then the rows
    leaves: dict[int, Any]  # every Variable and Parameter that the problem mentions, by id

    def columns_of(self, variable: Any, role: str) -> Ints:
        """The columns of a Variable that the user named as ``role``."""
        if not isinstance(variable, cp.Variable):
            raise UsageError(f"{role} takes whole cvxpy Variables, not {variable!r}.")
        for candidate, start in zip(self.variables, self.column_starts, strict=False):
            if candidate.id == variable.id:
                return int(start) + np.arange(variable.size)
        raise ModelError(f"Variable {variable.name()} is named in {role}, but is not in the problem.")

    def source_of_rows(self, rows: Ints) -> list[Any]:
        """The user's constraints, and Variables with attributes, that these rows come from."""
        starts = starts_of([block.expression for block in self.blocks])
        sources = [self.blocks[k].source for k in np.unique(np.searchsorted(starts, rows, "right") - 1)]
        return list({id(source): source for source in sources}.values())

    def refuse_integer_recourse(self, decided: Bools) -> None:
        undecided = self.integer & ~decided
        for variable, start in zip(self.variables, self.column_starts, strict=False):
            if undecided[start : start + variable.size].any():
                raise ModelError(
                    f"Variable {variable.name()} is integer, and the inner problem must be an LP. If it is "
                    "chosen before the scenario is known, pass it in first_stage= or fixed=."
                )


def unflatten(leaves: Sequence[Any], entries: Floats) -> list[Floats]:
    """Cut a vector into an array for each leaf. Entries past the last leaf are ignored."""
    starts = starts_of(leaves)
    return [
        np.array(entries[start : start + leaf.size]).reshape(leaf.shape, order="F")
        for leaf, start in zip(leaves, starts, strict=False)
    ]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each entry, in CVXPY's order: by columns."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index[::-1]))}]" for index in np.ndindex(shape[::-1])]


def constraint_name(constraint: Any, position: int) -> str:
    return getattr(constraint, "label", None) or f"c{position}"


def check_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise UsageError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")


def parameters_in(problem: Any) -> list[Any]:
    """All Parameters of a problem, those in a Variable's bounds included."""
    bounds = [b for v in problem.variables() for b in v.bounds or () if isinstance(b, cp.Expression)]
    return list({p.id: p for holder in (problem, *bounds) for p in holder.parameters()}.values())


def read_problem(problem: Any, uncertain: Sequence[Any]) -> Model:
    """Read ``problem`` with the leaves ``uncertain`` as coordinates, and other Parameters at their values."""
    check_problem(problem)
    copier = Copier()
    copier.as_coordinates(uncertain)
    return _read(problem.objective, problem.constraints, copier, uncertain)


def read_constraints(constraints: Sequence[Any], parameters: Sequence[Any]) -> Model:
    """Read constraints on ``parameters``, whose entries become the first columns."""
    copier = Copier()
    copier.as_columns(parameters)
    return _read(cp.Minimize(0), constraints, copier, ())


def _read(objective: Any, constraints: Sequence[Any], copier: Copier, uncertain: Sequence[Any]) -> Model:
    sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
    # As a row, the objective must be concave, like every "expression >= 0".
    gain, *blocks = linear_rows(
        Rows(-sign * copier.copy(objective.expr, objective), False, "objective", objective)
    )
    blocks.insert(0, Rows(-gain.expression, False, "objective", objective))
    for position, constraint in enumerate(constraints):
        expression, equality = oriented(constraint)
        name = constraint_name(constraint, position)
        blocks += linear_rows(Rows(copier.copy(expression, constraint), equality, name, constraint))
    for variable in chain(uncertain, copier.columns):  # the list grows if a bound mentions a new Variable
        if isinstance(variable, cp.Variable):
            for name, expression, equality in attribute_constraints(variable, variable):
                twin = copier.copy(expression, f"The bounds of {variable.name()}")
                blocks += linear_rows(Rows(twin, equality, f"{variable.name()}.{name}", variable))

    twins = [copier.twins[leaf.id] for leaf in copier.columns]
    column_names = [entry_names(twin.name(), twin.shape) for twin in twins]
    known = {twin.id for twin in twins}
    for block in list(blocks):
        for hidden in block.expression.variables():
            if hidden.id not in known:
                known.add(hidden.id)
                name = f"{block.name.split('.aux')[0]}.helper{len(twins) - len(copier.columns)}"
                twins.append(hidden)
                column_names.append(entry_names(name, hidden.shape))
                blocks += [
                    Rows(expression, equality, f"{name}.{attribute}", block.source)
                    for attribute, expression, equality in attribute_constraints(hidden, hidden)
                    if attribute not in ("lower", "upper")  # implied, and only inside declared bounds
                ]

    blocks = [block for block in blocks if block.expression.size]
    tensor = coefficients(blocks, twins, [copier.twins[leaf.id] for leaf in uncertain])
    width = tensor.shape[1]
    lp = ParametricLP(
        tensor=tensor,
        equality=np.repeat([block.equality for block in blocks], [block.expression.size for block in blocks]),
        nonneg=np.zeros(width, bool),
        first_stage=np.zeros(width, bool),
        row_names=("objective", *(n for b in blocks[1:] for n in entry_names(b.name, b.expression.shape))),
        column_names=("1", *(name for names in column_names for name in names)),
    )
    declared = np.concatenate([[False], *(integer_entries(leaf) for leaf in copier.columns)])
    integer = np.append(declared, np.zeros(width - len(declared), bool))
    return Model(
        lp,
        sign,
        tuple(copier.columns),
        tuple(uncertain),
        integer,
        1 + starts_of(twins),
        tuple(blocks),
        copier.seen,
    )
