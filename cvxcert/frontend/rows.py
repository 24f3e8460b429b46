"""Turn constraints and objectives into affine expressions that are >= 0 or == 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.index import special_index
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from cvxcert.errors import ModelError
from cvxcert.frontend.copying import shown

_LINEAR = (Equality, Zero, Inequality, NonNeg, NonPos)


@dataclass(frozen=True, eq=False)
class Rows:
    expression: Any
    equality: bool
    name: str
    source: Any  # the user's constraint, objective or Variable

    @property
    def size(self) -> int:
        return math.prod(self.expression.shape)


class _SharingDcp2Cone(Dcp2Cone):  # type: ignore[misc]
    """Leaves affine subtrees as they are, so that one which many constraints share is still read once."""

    def canonicalize_expr(self, expr: Any, args: list[Any], *others: Any, **options: Any) -> Any:
        is_rewritten = type(expr) in self.cone_canon_methods and type(expr) is not special_index
        if not is_rewritten and all(new is old for new, old in zip(args, expr.args, strict=True)):
            return expr, []
        return super().canonicalize_expr(expr, args, *others, **options)


def oriented(constraint: Any) -> tuple[Any, bool]:
    """Return ``right - left`` of ``left <= right`` or ``left == right``, and whether it is an equality."""
    if not isinstance(constraint, _LINEAR):
        raise ModelError(f"The constraint {shown(constraint)} is not linear.")
    expression = constraint.expr if isinstance(constraint, NonNeg) else -constraint.expr
    return expression, isinstance(constraint, Equality | Zero)


def linear_rows(rows: Rows, *, shares_nodes: bool = True) -> list[Rows]:
    """Rewrite piecewise-linear atoms with hidden Variables. The given rows come first."""
    expression, where = rows.expression, shown(rows.source) if not _is_lawful(rows) else None
    if where:
        raise ModelError(_why_unlawful(expression, where, rows.equality))
    try:
        affine, hidden = _canonical(expression, shares_nodes)
    except Exception as error:  # each atom fails in its own way
        raise ModelError(f"CVXPY cannot reduce {shown(rows.source)} to an LP: {error}") from error
    if not all(isinstance(constraint, _LINEAR) for constraint in hidden):
        culprit = _smallest(expression, lambda e: not all(isinstance(c, _LINEAR) for c in _canonical(e)[1]))
        raise ModelError(
            f"{shown(culprit)} in {shown(rows.source)} is not piecewise linear, so this is no LP. "
            "abs, pos, max, norm1 and norm_inf are."
        )
    extra = [Rows(*oriented(c), f"{rows.name}.aux{k}", rows.source) for k, c in enumerate(hidden)]
    return [Rows(affine, rows.equality, rows.name, rows.source), *extra]


def _canonical(expression: Any, shares_nodes: bool = True) -> tuple[Any, list[Any]]:
    affine, hidden = (_SharingDcp2Cone if shares_nodes else Dcp2Cone)().canonicalize_tree(expression, False)
    return affine, hidden


def _is_lawful(rows: Rows) -> bool:
    return bool((rows.expression == 0 if rows.equality else NonNeg(rows.expression)).is_dcp(dpp=True))


def _smallest(expression: Any, is_faulty: Callable[[Any], bool]) -> Any:
    faulty = next((argument for argument in expression.args if is_faulty(argument)), None)
    return expression if faulty is None else _smallest(faulty, is_faulty)


def _why_unlawful(expression: Any, where: str, equality: bool) -> str:
    if expression.is_dcp(dpp=True):
        fix = "Both sides of == must be affine." if equality else "Only convex <= concave is allowed."
        return f"{where} is not convex in the Variables and the uncertain Parameters together. {fix}"
    culprit = _smallest(expression, lambda e: not e.is_dcp(dpp=True))
    start = f"{shown(culprit)} in {where}"
    if isinstance(culprit, DivExpression) and culprit.args[1].parameters():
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
