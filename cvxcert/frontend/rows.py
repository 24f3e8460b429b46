"""Turn constraints and objectives into affine expressions that are >= 0, or == 0, or in second-order cones."""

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
_CONES = (cp.SOC, getattr(cp, "RSOC", cp.SOC))  # CVXPY 1.9 has no rotated cone


@dataclass(frozen=True, eq=False)
class RowBlock:
    expression: Any
    equality: bool
    name: str
    source: Any  # the user's constraint, objective or Variable
    value: Any = None  # if the user's expression was rewritten: its own value at the random point
    cone: int = 0  # if each column is a cone, with its head first: their length

    @property
    def size(self) -> int:
        return math.prod(self.expression.shape)


def block_of(constraint: Any, name: str, source: Any, *, cones: bool) -> RowBlock:
    """``right - left`` of ``left <= right`` or ``left == right``; or with ``cones``, a cone in each column."""
    if isinstance(constraint, _LINEAR):
        expression = constraint.expr if isinstance(constraint, cp.NonNeg) else -constraint.expr
        return RowBlock(expression, isinstance(constraint, Equality | cp.Zero), name, source)
    if not cones or not isinstance(constraint, _CONES):
        raise ModelError(
            f"The constraint {shown(constraint)} is not linear{', nor a second-order cone' * cones}."
        )
    *heads, axes = constraint.args
    count = heads[0].size
    axes = cp.reshape(axes.T if constraint.axis else axes, (axes.size // max(count, 1), count), order="F")
    t, *u = (cp.reshape(head, (1, count), order="F") for head in heads)
    # A rotated cone is 2 t u >= axes @ axes.
    rows = cp.vstack([t + 2 * u[0], t - 2 * u[0], 2 * axes] if u else [t, axes])
    return RowBlock(rows, False, name, source, cone=rows.shape[0] if axes.size else 0)


def affine_rows(rows: RowBlock, rewriter: Rewriter, where: Any) -> list[RowBlock]:
    """Copy the user's rows, and rewrite their atoms with linear rows and cones. The given rows come first."""
    twin, is_affine = rewriter.copier.copy(rows.expression, where), bool(rows.equality or rows.cone)
    if not (twin == 0 if is_affine else cp.NonNeg(twin)).is_dcp(dpp=True):
        raise ModelError(_why_unlawful(twin, shown(rows.source), is_affine))
    allowed = _LINEAR + _CONES * rewriter.takes_cones
    try:
        with np.errstate(all="ignore"):  # NaN and inf are reported by name, later
            affine, hidden = rewriter.rewritten(twin)
            # The random point need not be in the domain of an atom that needs a cone.
            value = dense(rewriter.copier.value(rows.expression)) if _are(hidden, _LINEAR) else None
    except RecursionError:
        raise
    except Exception as error:  # each atom fails in its own way
        raise ModelError(f"CVXPY cannot reduce {shown(rows.source)} to affine rows: {error}") from error
    if not _are(hidden, allowed):
        culprit = _smallest(twin, lambda e: not _are(rewriter.rewritten(e)[1], allowed))
        why = "is not piecewise linear, so this is no LP. abs, pos, max, norm1 and norm_inf are."
        if rewriter.takes_cones:
            why = "needs a cone other than the second-order one. Piecewise-linear atoms, squares and 2-norms are read."
        raise ModelError(f"{shown(culprit)} in {shown(rows.source)} {why}")
    extra = [block_of(c, f"{rows.name}.aux{k}", rows.source, cones=True) for k, c in enumerate(hidden)]
    return [replace(rows, expression=affine, value=value), *extra]


def _are(constraints: list[Any], kinds: tuple[type, ...]) -> bool:
    return all(isinstance(constraint, kinds) for constraint in constraints)


def _smallest(expression: Any, is_faulty: Callable[[Any], bool]) -> Any:
    faulty = next((argument for argument in expression.args if is_faulty(argument)), None)
    return expression if faulty is None else _smallest(faulty, is_faulty)


def _why_unlawful(expression: Any, where: str, equality: bool) -> str:
    if expression.is_dcp(dpp=True):
        fix = (
            "Both sides of ==, and the parts of a cone, must be affine."
            if equality
            else "Only convex <= concave is allowed."
        )
        return f"{where} is not convex in the Variables and the uncertain Parameters together. {fix}"
    culprit = _smallest(expression, lambda e: not e.is_dcp(dpp=True))
    start = f"{shown(culprit)} in {where}"
    if isinstance(culprit, Division) and culprit.args[1].parameters():
        return (
            f"{start} divides by an uncertain Parameter. Multiply through, or make its inverse the Parameter."
        )
    if len(culprit.args) == 2 and all(argument.parameters() for argument in culprit.args):
        names = " and ".join(sorted({p.name() for p in culprit.parameters()}))
        return (
            f"{start} multiplies uncertain Parameters ({names}). Make their product one Parameter. For a regret, "
            "where one is the best decision in hindsight, write the dual of that problem, with its variables as "
            "recourse. That is exact if the problem is an LP or its relaxation has whole vertices, and else a bound."
        )
    if len(culprit.args) == 2 and all(argument.variables() for argument in culprit.args):
        return f"{start} is not linear: it multiplies unknowns, or is not convex."
    return (
        f"{start} is not convex, or not affine in the uncertain Parameters. "
        "None may stand in a divisor, and one that multiplies abs, max or a square must be declared nonneg=True."
    )
