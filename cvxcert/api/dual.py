"""``dual``: the dual of the inner problem, and the cuts on it that a user assumes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import as_list, listed
from cvxcert.api.instance import Instance, read_model
from cvxcert.errors import ModelError, UsageError
from cvxcert.frontend.copying import readable, shown
from cvxcert.frontend.emit import expression_of, rows_of
from cvxcert.frontend.model import ReadProblem, check_problem, parameters_in, read_problem
from cvxcert.frontend.slices import starts_of
from cvxcert.model.lp import ParametricLP, dual_of
from cvxcert.model.tensor import Tensor

Assumption = Callable[["Dual"], Any]


@dataclass(frozen=True, eq=False)
class Dual:
    """The dual ``problem``, whose optimum is the inner problem's for the same Parameter values.

    Multipliers have the sign of CVXPY's ``dual_value``: the Lagrangian adds ``multiplier * (left - right)``
    of ``left <= right`` or ``left == right`` to the objective that is minimised.

    Attributes
    ----------
    problem : cvxpy.Problem
        The dual, in Variables of its own and the inner problem's Parameters.

    Examples
    --------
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
        """The dual Variable of a constraint.

        Parameters
        ----------
        constraint : cvxpy.Constraint
            One of the very objects in the inner problem's ``constraints``.

        Returns
        -------
        cvxpy.Variable
            It has the constraint's shape.

        Raises
        ------
        UsageError
            If the constraint is not in the problem.
        """
        if not isinstance(constraint, cp.Constraint) or constraint.id not in self._multipliers:
            raise UsageError(f"{shown(constraint)} is not one of the problem's constraint objects.")
        return self._multipliers[constraint.id]

    def __str__(self) -> str:
        return readable(self.problem)


def dual(problem: cp.Problem, parameters: Sequence[cp.Parameter] | None = None) -> Dual:
    """Derive the dual LP. It keeps ``parameters``, by default all, and has the others' values put in.

    Parameters
    ----------
    problem : cvxpy.Problem
        An LP, or a problem that CVXPY reduces to one.
    parameters : list of cvxpy.Parameter, optional
        The Parameters that stay Parameters in the dual. The problem must be affine in them.

    Returns
    -------
    Dual
        The dual problem, and the multiplier of each constraint.

    Raises
    ------
    ModelError
        If the problem is no LP, has integer Variables, or needs the value of a Parameter that has none.

    Examples
    --------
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
        if parameters is None and kept and problem.is_dcp() and problem.is_lp():  # with constants for them
            advice = "Or list in parameters= only those that the dual should keep."
            raise ModelError(f"{error} {advice}") from error
        raise
    return _dual_of(model, model.lp)[0]


def _dual_of(model: ReadProblem, lp: ParametricLP) -> tuple[Dual, list[cp.Variable]]:
    """The dual of ``lp``, which has the model's rows and columns, and a Variable for each block of those rows."""
    kept = model.parameters
    # A Variable declared nonneg makes its rows of the dual inequalities, in place of a multiplier.
    blocks = model.blocks[1:]
    is_sign = [block.name.endswith(".nonneg") and isinstance(block.source, cp.Variable) for block in blocks]
    is_sign_row = np.repeat([False, *is_sign], [block.expression.size for block in model.blocks])
    t = lp.tensor
    nonneg = np.isin(np.arange(t.shape[1]), t.column[is_sign_row[t.row]])
    rows = dual_of(replace(lp, tensor=t.where(~is_sign_row[t.row]))).tensor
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
    objective = cp.Maximize(value) if model.sign > 0 else cp.Minimize(-value)
    return Dual(cp.Problem(objective, constraints), by_constraint), multipliers


def with_assumed_cuts(instance: Instance, assume: Assumption | None) -> ParametricLP:
    """The LP whose dual has the user's cuts too: a column for each cut, and a row for each helper Variable.

    The rules are derived from this LP, since two cuts that each keep an optimal dual need not keep one together.
    """
    lp = instance.lp
    if assume is None:
        return lp
    if not callable(assume):
        raise UsageError(
            f"assume must be a function that takes the Dual and returns constraints, not {shown(assume)}."
        )
    derived, multipliers = _dual_of(instance.model, lp)
    cuts = _read_cuts(assume(derived), instance.model)
    first_rows = dict(zip((m.id for m in multipliers), 1 + starts_of(multipliers), strict=False))
    (height, width, depth), t = lp.tensor.shape, cuts.lp.tensor
    row_of = np.append(0, np.full(t.shape[1] - 1, -1))
    for variable, start in zip(cuts.variables, cuts.column_starts, strict=False):
        if variable.id in first_rows:
            row_of[start : start + variable.size] = first_rows[variable.id] + np.arange(variable.size)
    helpers = np.flatnonzero(row_of < 0)
    row_of[helpers] = height + np.arange(len(helpers))

    # The dual has its multipliers' signs already.
    is_cut = [getattr(block.source, "id", None) not in first_rows for block in cuts.blocks]
    rows = np.flatnonzero(np.repeat(is_cut, [block.expression.size for block in cuts.blocks]))[1:]
    t = t.where(np.isin(t.row, rows))
    signed = np.where(t.column == 0, t.value, -t.value)
    added = row_of[t.column], width + np.searchsorted(rows, t.row), t.coordinate, signed
    return ParametricLP(
        tensor=Tensor.joined([lp.tensor.entries, added], (height + len(helpers), width + len(rows), depth)),
        equality=np.append(lp.equality, np.ones(len(helpers), bool)),
        nonneg=np.append(lp.nonneg, ~cuts.lp.equality[rows]),
        first_stage=np.append(lp.first_stage, np.zeros(len(rows), bool)),
        row_names=(*lp.row_names, *(cuts.lp.column_names[j] for j in helpers)),
        column_names=(*lp.column_names, *(f"assumed({cuts.lp.row_names[i]})" for i in rows)),
    )


def _read_cuts(given: Any, model: ReadProblem) -> ReadProblem:
    cuts = listed(given)
    for cut in cuts:
        if not isinstance(cut, cp.Constraint):
            raise UsageError(
                f"assume must return CVXPY constraints on dual.multiplier(...), and gave {shown(cut)}."
            )
        for variable in cut.variables():
            if variable.id in model.leaves:
                raise UsageError(
                    f"assume gave a constraint on {variable.name()}, a Variable of the problem. "
                    "It takes constraints on dual.multiplier(constraint)."
                )
    try:
        read = read_problem(cp.Problem(cp.Minimize(0), cuts), model.parameters)
    except ModelError as error:
        raise ModelError(f"assume must return linear constraints: {error}") from error
    if not read.inner.is_lp:
        raise ModelError("assume must return linear constraints, without integer Variables or cones.")
    return read
