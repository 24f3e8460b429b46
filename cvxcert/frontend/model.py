"""A CVXPY problem as an InnerProblem, with the way back to the user's objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import ModelError, UsageError
from cvxcert.frontend.attributes import attribute_constraints, check_fixed_parameter, integer_entries
from cvxcert.frontend.copying import Copier, shown
from cvxcert.frontend.piecewise import Rewriter
from cvxcert.frontend.reader import Reader
from cvxcert.frontend.rows import RowBlock, affine_rows, block_of
from cvxcert.frontend.slices import starts_of
from cvxcert.frontend.transforms import parameters_of
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP


@dataclass(frozen=True, eq=False)
class ReadProblem:
    inner: InnerProblem
    sign: float  # the LP minimises sign * objective
    variables: tuple[Any, ...]  # their entries are the first columns; hidden ones follow
    parameters: tuple[Any, ...]  # their entries are the coordinates
    column_starts: Ints  # of each Variable, hidden ones too, and the end
    blocks: tuple[RowBlock, ...]  # the objective, then the rows
    leaves: dict[int, Any]  # every Variable and Parameter that the problem mentions, by id

    @cached_property
    def _first_columns(self) -> dict[int, int]:
        return {v.id: start for v, start in zip(self.variables, self.column_starts.tolist(), strict=False)}

    @cached_property
    def _row_starts(self) -> Ints:
        return starts_of(self.blocks)

    def columns_of(self, variable: Any, role: str) -> Ints:
        """The columns of a Variable that the user named as ``role``."""
        if not isinstance(variable, cp.Variable):
            raise UsageError(f"{role} takes whole cvxpy Variables, not {variable!r}.")
        if variable.id not in self._first_columns:
            raise ModelError(f"Variable {variable.name()} is named in {role}, but is not in the problem.")
        return self._first_columns[variable.id] + np.arange(variable.size)

    def source_of_rows(self, rows: Ints) -> list[Any]:
        """The user's constraints, and Variables with attributes, that these rows come from."""
        owners = np.unique(np.searchsorted(self._row_starts, rows, "right") - 1)
        sources = [self.blocks[k].source for k in owners]
        return list({id(source): source for source in sources}.values())

    @cached_property
    def lp(self) -> ParametricLP:
        return self.as_lp(self.inner)

    def integers_in(self, inner: InnerProblem) -> list[str]:
        """The names of the Variables that are integer recourse."""
        owners = np.searchsorted(self.column_starts, np.flatnonzero(inner.integer_recourse), "right") - 1
        return [self.variables[k].name() for k in np.unique(owners)]

    def as_lp(self, inner: InnerProblem) -> ParametricLP:
        """For what needs an LP: ``inner``, which is this problem with some columns decided, or else a refusal."""
        for name in self.integers_in(inner):
            raise ModelError(
                f"Variable {name} is integer, and this needs an inner problem that is an LP. If it is "
                "chosen before the scenario is known, pass it in first_stage= or fixed=."
            )
        for source in self.source_of_rows(inner.cones[:1, 0]):
            raise ModelError(
                f"{shown(source)} is not piecewise linear, and this needs an inner problem that is an LP."
            )
        return inner.relaxation()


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
    axes = [map(str, range(length)) for length in reversed(shape)]
    return [f"{name}[{','.join(index[::-1])}]" for index in product(*axes)]


def constraint_name(constraint: Any, position: int) -> str:
    return getattr(constraint, "label", None) or f"c{position}"


def check_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise UsageError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")


def parameters_in(problem: Any) -> list[Any]:
    """All Parameters of a problem, those in a Variable's bounds included."""
    bounds = [b for v in problem.variables() for b in v.bounds or () if isinstance(b, cp.Expression)]
    return list({p.id: p for holder in (problem, *bounds) for p in parameters_of(holder)}.values())


def read_problem(problem: Any, uncertain: Sequence[Any]) -> ReadProblem:
    """Read ``problem`` with the leaves ``uncertain`` as coordinates, and other Parameters at their values."""
    check_problem(problem)
    copier = Copier()
    copier.as_coordinates(uncertain)
    return _read(problem.objective, problem.constraints, _Blocks(copier, cones=True), uncertain)


def read_constraints(constraints: Sequence[Any], parameters: Sequence[Any]) -> ReadProblem:
    """Read linear constraints on ``parameters``, whose entries become the first columns."""
    copier = Copier()
    copier.as_columns(parameters)
    return _read(cp.Minimize(0), constraints, _Blocks(copier, cones=False), ())


class _Blocks:
    """Collects the affine rows of a problem. The order of rows and columns is part of a certificate."""

    def __init__(self, copier: Copier, *, cones: bool) -> None:
        self.copier, self.reader, self.rewriter = copier, Reader(copier), Rewriter(copier, cones)
        self.blocks: list[RowBlock] = []
        self._rewritten: list[RowBlock] = []  # those that are over twins, and may hold hidden Variables

    def add_objective(self, objective: Any, sign: float) -> None:
        # As a row, the objective must be concave, like every "expression >= 0".
        self.add(RowBlock(-objective.expr if sign > 0 else objective.expr, False, "objective", objective))
        row = self.blocks[0]
        value = None if row.value is None else -row.value
        self.blocks[0] = RowBlock(-row.expression, False, "objective", objective, value)

    def block_of(self, constraint: Any, name: str, source: Any) -> RowBlock:
        return block_of(constraint, name, source, cones=self.rewriter.takes_cones)

    def add(self, rows: RowBlock, where: Any = None) -> None:
        """Add rows over the user's leaves. Only those that cannot be read as they stand are copied."""
        where = where or rows.source
        if self.reader.is_bilinear(rows.expression, where):
            self.blocks.append(rows)
            return
        try:
            self._rewrite(rows, where)
            # The transforms in these rows bring constraints of their own, which may hold more transforms.
            for position, constraint in enumerate(self.copier.implied):
                inner = self.block_of(constraint, f"{rows.name}.inner{position}", rows.source)
                self._rewrite(inner, where)
            self.copier.implied.clear()
        except RecursionError:
            raise ModelError(
                f"{rows.name} is nested too deeply for CVXPY. Give a long recurrence a Variable for each step."
            ) from None

    def _rewrite(self, rows: RowBlock, where: Any) -> None:
        rewritten = affine_rows(rows, self.rewriter, where)
        self.blocks += rewritten
        self._rewritten += rewritten

    def add_hidden(self) -> list[tuple[str, Any]]:
        """Give columns to the Variables that rewriting brought in, and return them with their names."""
        named: list[tuple[str, Any]] = []
        for block in self._rewritten:
            for hidden in block.expression.variables():
                if hidden.id not in self.copier.starts:
                    self.copier.add_columns(hidden)
                    name = f"{block.name.split('.aux')[0]}.helper{len(named)}"
                    named.append((name, hidden))
                    self.blocks += [
                        RowBlock(expression, equality, f"{name}.{attribute}", block.source)
                        for attribute, expression, equality in attribute_constraints(hidden)
                        if attribute not in ("lower", "upper")  # implied, and only inside declared bounds
                    ]
        return named


def _read(
    objective: Any, constraints: Sequence[Any], found: _Blocks, uncertain: Sequence[Any]
) -> ReadProblem:
    sign, copier = -1.0 if isinstance(objective, cp.Maximize) else 1.0, found.copier
    found.add_objective(objective, sign)
    for position, constraint in enumerate(constraints):
        found.add(found.block_of(constraint, constraint_name(constraint, position), constraint))
    for variable in chain(uncertain, copier.columns):  # the list grows if a bound mentions a new Variable
        if isinstance(variable, cp.Variable):
            for name, expression, equality in attribute_constraints(variable):
                rows = RowBlock(expression, equality, f"{variable.name()}.{name}", variable)
                found.add(rows, f"The bounds of {variable.name()}")
    for leaf in copier.seen.values():
        if isinstance(copier.twins[leaf.id], cp.Constant):
            check_fixed_parameter(leaf)
    named = [(leaf.name(), copier.twins[leaf.id]) for leaf in copier.columns] + found.add_hidden()
    twins = [twin for _, twin in named]

    blocks = [block for block in found.blocks if block.size]
    tensor = found.reader.read(blocks)
    width = tensor.shape[1]
    declared = np.concatenate([[False], *(integer_entries(leaf) for leaf in copier.columns)])
    spans = zip(blocks, starts_of(blocks).tolist(), strict=False)
    cones = [(i, i + b.cone) for b, start in spans if b.cone for i in range(start, start + b.size, b.cone)]
    inner = InnerProblem(
        tensor=tensor,
        equality=np.repeat([block.equality for block in blocks], [block.size for block in blocks]),
        nonneg=np.zeros(width, bool),
        first_stage=np.zeros(width, bool),
        row_names=("objective", *(n for b in blocks[1:] for n in entry_names(b.name, b.expression.shape))),
        column_names=("1", *(entry for name, twin in named for entry in entry_names(name, twin.shape))),
        integer=np.append(declared, np.zeros(width - len(declared), bool)),
        cones=np.array(cones, np.intp).reshape((-1, 2)),
    )
    variables, starts = tuple(copier.columns), 1 + starts_of(twins)
    return ReadProblem(inner, sign, variables, tuple(uncertain), starts, tuple(blocks), copier.seen)
