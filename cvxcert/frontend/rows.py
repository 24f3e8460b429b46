"""Turn constraints and objectives into affine expressions that are >= 0 or == 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import ModelError
from cvxcert.frontend.copying import dense, shown
from cvxcert.frontend.internals import Division, Equality, Inequality
from cvxcert.frontend.piecewise import Rewriter

_LINEAR = (Equality, cp.Zero, Inequality, cp.NonNeg, cp.NonPos)


@dataclass(frozen=True, eq=False)
class RowBlock:
    expression: Any
    equality: bool
    name: str
    source: Any  # the user's constraint, objective or Variable
    value: Any = None  # if the user's expression was rewritten: its own value at the random point

    @property
    def size(self) -> int:
        return math.prod(self.expression.shape)


def oriented(constraint: Any) -> tuple[Any, bool]:
    """Return ``right - left`` of ``left <= right`` or ``left == right``, and whether it is an equality."""
    if not isinstance(constraint, _LINEAR):
        raise ModelError(f"The constraint {shown(constraint)} is not linear.")
    expression = constraint.expr if isinstance(constraint, cp.NonNeg) else -constraint.expr
    return expression, isinstance(constraint, Equality | cp.Zero)


def linear_rows(rows: RowBlock, rewriter: Rewriter, where: Any) -> list[RowBlock]:
    """Copy the user's rows, and rewrite their piecewise-linear atoms. The given rows come first."""
    twin = rewriter.copier.copy(rows.expression, where)
    if not (twin == 0 if rows.equality else cp.NonNeg(twin)).is_dcp(dpp=True):
        raise ModelError(_why_unlawful(twin, shown(rows.source), rows.equality))
    try:
        with np.errstate(all="ignore"):  # NaN and inf are reported by name, later
            affine, hidden = rewriter.rewritten(twin)
            value = dense(rewriter.copier.value(rows.expression)) if _are_linear(hidden) else None
    except RecursionError:
        raise
    except Exception as error:  # each atom fails in its own way
        raise ModelError(f"CVXPY cannot reduce {shown(rows.source)} to an LP: {error}") from error
    if value is None:
        culprit = _smallest(twin, lambda e: not _are_linear(rewriter.rewritten(e)[1]))
        raise ModelError(
            f"{shown(culprit)} in {shown(rows.source)} is not piecewise linear, so this is no LP. "
            "abs, pos, max, norm1 and norm_inf are."
        )
    extra = [RowBlock(*oriented(c), f"{rows.name}.aux{k}", rows.source) for k, c in enumerate(hidden)]
    return [replace(rows, expression=affine, value=value), *extra]


def _are_linear(constraints: list[Any]) -> bool:
    return all(isinstance(constraint, _LINEAR) for constraint in constraints)


def _smallest(expression: Any, is_faulty: Callable[[Any], bool]) -> Any:
    faulty = next((argument for argument in expression.args if is_faulty(argument)), None)
    return expression if faulty is None else _smallest(faulty, is_faulty)


def _why_unlawful(expression: Any, where: str, equality: bool) -> str:
    if expression.is_dcp(dpp=True):
        fix = "Both sides of == must be affine." if equality else "Only convex <= concave is allowed."
        return f"{where} is not convex in the Variables and the uncertain Parameters together. {fix}"
    culprit = _smallest(expression, lambda e: not e.is_dcp(dpp=True))
    start = f"{shown(culprit)} in {where}"
    if isinstance(culprit, Division) and culprit.args[1].parameters():
        return (
            f"{start} divides by an uncertain Parameter. Multiply through, or make its inverse the Parameter."
        )
    if len(culprit.args) == 2 and all(argument.parameters() for argument in culprit.args):
        names = " and ".join(sorted({p.name() for p in culprit.parameters()}))
        return f"{start} multiplies uncertain Parameters ({names}). Make their product one Parameter."
    if len(culprit.args) == 2 and all(argument.variables() for argument in culprit.args):
        return f"{start} is not linear: it multiplies unknowns, or is not convex."
    return (
        f"{start} is not convex, or not affine in the uncertain Parameters. "
        "A Parameter that multiplies abs or max must be declared nonneg=True."
    )
