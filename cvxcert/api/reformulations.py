"""``dual``, ``rlt`` and ``linearize``: the steps of the method, as CVXPY problems to look at."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import as_list, one_of, settings_from
from cvxcert.api.instance import read_instance, read_model
from cvxcert.core.lp import BilinearProgram, dual_of
from cvxcert.core.region import plain_polytope
from cvxcert.errors import ModelError, UsageError
from cvxcert.frontend.copying import readable, shown
from cvxcert.frontend.emit import expression_of, rows_of
from cvxcert.frontend.extract import starts_of
from cvxcert.frontend.model import Model, check_problem, entry_names, parameters_in, read_problem
from cvxcert.relax import explain
from cvxcert.relax.rlt import RltModel, rlt_of
from cvxcert.relax.sparsity import local_pattern
from cvxcert.search.bounds.rlt_generation import generate_products, presolve_for_rlt
from cvxcert.search.context import PRODUCTS, Forms, MethodOptions, ProductMode
from cvxcert.sets.base import UncertaintySet
from cvxcert.sets.bounding import with_finite_bounds
from cvxcert.solvers.settings import MAX_SIZE


@dataclass(frozen=True, eq=False)
class Dual:
    """The dual ``problem``, whose optimum is the inner problem's for the same Parameter values.

    Multipliers have the sign of CVXPY's ``dual_value``: the Lagrangian adds ``multiplier * (left - right)``
    of ``left <= right`` or ``left == right`` to the objective that is minimised.

    >>> import cvxpy as cp, cvxcert as cc
    >>> buy = cp.Variable(name="buy")
    >>> need = buy >= 4
    >>> dual = cc.dual(cp.Problem(cp.Minimize(3 * buy), [need]))
    >>> float(dual.problem.solve(solver="HIGHS")), float(dual.multiplier(need).value)
    (12.0, 3.0)
    """

    problem: cp.Problem
    _multipliers: dict[int, cp.Variable] = field(repr=False)

    def multiplier(self, constraint: cp.Constraint) -> cp.Variable:
        """The Variable that prices one of the inner problem's constraints. It has the same shape."""
        if not isinstance(constraint, cp.Constraint) or constraint.id not in self._multipliers:
            raise UsageError(f"{shown(constraint)} is not one of the problem's constraint objects.")
        return self._multipliers[constraint.id]

    def __str__(self) -> str:
        return readable(self.problem)


def dual(problem: cp.Problem, parameters: Sequence[cp.Parameter] | None = None) -> Dual:
    """Derive the dual LP. It keeps ``parameters``, by default all, and has the others' values put in.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable(nonneg=True)
    >>> print(cc.dual(cp.Problem(cp.Minimize(3 * buy), [buy >= need])))
    maximize need * dual_c0
    subject to 0.0 <= 3.0 - dual_c0
    """
    check_problem(problem)
    kept = parameters_in(problem) if parameters is None else as_list("parameters", parameters, cp.Parameter)
    try:
        model = read_model(problem, kept)
    except ModelError as error:
        if parameters is None and "uncertain Parameter" in str(error):
            raise ModelError(
                f"{error} Or list in parameters= only those that the dual should keep."
            ) from error
        raise
    model.refuse_integer_recourse(np.zeros(len(model.integer), bool))

    # A Variable declared nonneg makes its rows of the dual inequalities, in place of a multiplier.
    blocks = model.blocks[1:]
    is_sign = [block.name.endswith(".nonneg") and isinstance(block.source, cp.Variable) for block in blocks]
    is_sign_row = np.repeat([False, *is_sign], [block.expression.size for block in model.blocks])
    t = model.lp.tensor
    nonneg = np.isin(np.arange(t.shape[1]), t.column[is_sign_row[t.row]])
    rows = dual_of(replace(model.lp, tensor=t.where(~is_sign_row[t.row]))).tensor
    multipliers = [
        cp.Variable(block.expression.shape, name=f"dual_{block.name}", nonneg=not block.equality)
        for block in blocks
    ]

    constraints = []
    for first, count in zip(model.column_starts[:-1], np.diff(model.column_starts), strict=True):
        reduced_cost = expression_of(rows_of(rows, first, count), multipliers, kept)
        constraints.append(reduced_cost >= 0 if nonneg[first] else reduced_cost == 0)
    is_empty = np.bincount(t.row, minlength=t.shape[0]) == 0  # as a limit of inf is
    for multiplier, first in zip(multipliers, 1 + starts_of(multipliers), strict=False):
        if (unused := is_empty[first : first + multiplier.size]).any():
            constraints.append(cp.vec(multiplier, order="F")[np.flatnonzero(unused)] == 0)

    value = expression_of(rows_of(rows, 0, 1), multipliers, kept)
    by_constraint: dict[int, cp.Variable] = {}
    for block, multiplier in zip(blocks, multipliers, strict=True):
        if isinstance(block.source, cp.Constraint):
            by_constraint.setdefault(block.source.id, multiplier)
    return Dual(
        cp.Problem(cp.Maximize(value) if model.sign > 0 else cp.Minimize(-value), constraints), by_constraint
    )


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation:
    """A first-level RLT. The optimal value of ``problem`` is the bound, and ``size`` is (rows, columns).

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable(nonneg=True)
    >>> relaxation = cc.rlt(cp.Problem(cp.Minimize(3 * buy), [buy >= need]), cc.Box(need, 1, 4))
    >>> "stands for dual(c0)*need" in relaxation.explain()
    True
    """

    _linear: RltModel
    _sign: float  # 1 if the bound is the RLT's maximum, -1 if it is minus that
    _legend: tuple[str, ...]

    @property
    def size(self) -> tuple[int, int]:
        rows, columns = self._linear.program.rows.shape
        return rows, columns - 1

    @cached_property
    def problem(self) -> cp.Problem:
        program = self._linear.program
        (matrix, rhs), w = program.sides(), cp.Variable(max(1, self.size[1]), name="w")
        matrix.resize((len(rhs), w.size))
        equal, unequal = np.flatnonzero(program.equality), np.flatnonzero(~program.equality)
        constraints = [matrix[equal] @ w == rhs[equal]] if len(equal) else []
        constraints += [matrix[unequal] @ w >= rhs[unequal]] if len(unequal) else []
        loss = np.resize(program.objective[1:], w.size) @ w + program.objective[0]
        return cp.Problem(cp.Maximize(-loss) if self._sign > 0 else cp.Minimize(loss), constraints)

    def explain(self, limit: int | None = 400) -> str:
        """Say what each new variable stands for and where each row comes from, up to ``limit`` of each."""
        mirrored = ["The bound is minus the maximum."] * (self._sign < 0)
        return "\n".join(
            [repr(self), *self._legend[:limit], "", *mirrored, *explain.explain(self._linear, limit)]
        )

    def __repr__(self) -> str:
        return f"First-level RLT with {self.size[0]:,} rows and {self.size[1]:,} columns"


def rlt(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    *,
    products: ProductMode = "full",
    tighten: bool = True,
    max_size: float = MAX_SIZE,
) -> Relaxation:
    """Build the RLT of the worst-case problem. One of more than ``max_size`` nonzeros is refused.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable(nonneg=True)
    >>> relaxation = cc.rlt(cp.Problem(cp.Minimize(3 * buy), [buy >= need]), cc.Box(need, 1, 4))
    >>> float(relaxation.problem.solve(solver="HIGHS"))
    12.0
    """
    one_of("products", products, PRODUCTS)
    settings = settings_from(None, None, None, 1e-6, False, max_size)
    instance = read_instance(problem, uncertainty)
    d = presolve_for_rlt(Forms(instance.lp, instance.region, settings), tighten)
    if products == "auto":
        linear = deque(generate_products(d.dual, d.polytope, MethodOptions(products), settings), maxlen=1)[
            0
        ].relaxation
    else:
        pattern = local_pattern(d.dual.bilinear) if products == "local" else None
        linear = rlt_of(d.dual.bilinear, d.polytope, pattern, settings.max_size)
    rules = ", ".join(dict.fromkeys(step.rule for step in d.steps if tighten)) or "none"
    return Relaxation(linear, instance.model.sign, (f"Rules applied: {rules}", *_legend(instance.model)))


def linearize(problem: cp.Problem, by: Sequence[cp.Variable], *, max_size: float = MAX_SIZE) -> Relaxation:
    """Apply the RLT operator to a bilinear program, in which only the Variables ``by`` multiply the others.

    The constraints on ``by`` alone must bound them. Each is multiplied by each constraint on the others.

    >>> import cvxpy as cp, cvxcert as cc
    >>> x, y = cp.Variable(name="x"), cp.Variable(name="y")
    >>> bilinear = cp.Problem(cp.Maximize(x * y + x - y), [x * y + x >= 0, x <= 8, y >= 2, y <= 5])
    >>> round(float(cc.linearize(bilinear, [y]).problem.solve(solver="HIGHS")), 6)
    43.0
    """
    second = as_list("by", by, cp.Variable)
    model = read_problem(problem, second)
    for variable in second:
        if variable.id not in model.leaves:
            raise ModelError(f"Variable {variable.name()} is named in by, but is not in the problem.")
    lp, t = model.lp, model.lp.tensor
    on_second = (np.bincount(t.row[t.column > 0], minlength=t.shape[0]) == 0) & (np.arange(t.shape[0]) > 0)
    unlimited = np.full(t.shape[2] - 1, np.inf)
    written = plain_polytope(
        -unlimited,
        unlimited,
        [name for variable in second for name in entry_names(variable.name(), variable.shape)],
        rows=t.given(np.zeros(t.shape[1] - 1))[on_second],
        row_names=[lp.row_names[i] for i in np.flatnonzero(on_second)],
    )
    polytope = with_finite_bounds(
        replace(written, equality=lp.equality[on_second]), "The set of the Variables in by"
    )
    rest = replace(t, value=np.where(t.row == 0, -t.value, t.value)).where(~on_second[t.row])
    never = np.zeros(t.shape[0], bool)
    bilinear = BilinearProgram(
        rest.substitute(polytope.change_of_coordinates()),
        lp.equality,
        lp.nonneg,
        never,
        lp.row_names,
        lp.column_names,
    )
    linear = rlt_of(bilinear, polytope, None, max_size)
    return Relaxation(linear, -model.sign, _legend(model))


def _legend(model: Model) -> tuple[str, ...]:
    named: dict[int, Any] = {}
    for block in model.blocks:
        if isinstance(block.source, cp.Constraint):
            named.setdefault(block.source.id, block)
    return tuple(f"{block.name}: {shown(block.source)}" for block in named.values())
