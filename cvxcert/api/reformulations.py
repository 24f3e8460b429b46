"""``rlt`` and ``linearize``: the relaxations, as CVXPY problems to look at."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import as_list, one_of, settings_from
from cvxcert.api.dual import Assumption, with_assumed_cuts
from cvxcert.api.instance import read_instance
from cvxcert.duality.rlt import explain
from cvxcert.duality.rlt.products import FactorKind, RltModel, SizeLimit, rlt_of
from cvxcert.duality.rlt.sparsity import local_pattern
from cvxcert.engine.settings import MAX_SIZE
from cvxcert.errors import ModelError
from cvxcert.frontend.copying import shown
from cvxcert.frontend.model import ReadProblem, entry_names, read_problem
from cvxcert.model.lp import BilinearProgram
from cvxcert.model.region import plain_polytope
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.search.context import PRODUCTS, MethodOptions, ProductMode
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.routes.rlt import generate_products, presolve_for_rlt
from cvxcert.uncertainty.sets.base import UncertaintySet
from cvxcert.uncertainty.sets.ranges.bounding import with_finite_bounds


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation:
    """A first-level RLT.

    Attributes
    ----------
    problem : cvxpy.Problem
        An LP whose optimal value is the bound. Over an `Ellipsoid` it has second-order cones too.
    size : tuple of int
        Its rows and columns.

    Examples
    --------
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
        matrix, rhs = replace(program, cones=program.cones[:0]).sides()
        w = cp.Variable(max(1, self.size[1]), name="w")
        matrix.resize((len(rhs), w.size))
        is_conic = np.isin(self._linear.products.kind, (FactorKind.RADIUS, FactorKind.AXIS))
        equal, unequal = np.flatnonzero(program.equality), np.flatnonzero(~program.equality & ~is_conic)
        constraints = [matrix[equal] @ w == rhs[equal]] if len(equal) else []
        constraints += [matrix[unequal] @ w >= rhs[unequal]] if len(unequal) else []
        lengths = np.diff(program.cones).ravel()
        for length in np.unique(lengths).tolist():
            rows = (program.cones[lengths == length, :1] + np.arange(length)).ravel()
            cones = cp.reshape(matrix[rows] @ w - rhs[rows], (length, len(rows) // length), order="F")
            constraints.append(cp.SOC(cones[0], cones[1:]))
        loss = np.resize(program.objective[1:], w.size) @ w + program.objective[0]
        return cp.Problem(cp.Maximize(-loss) if self._sign > 0 else cp.Minimize(loss), constraints)

    def explain(self, limit: int | None = 400) -> str:
        """Say what each new variable stands for, and where each row comes from.

        Parameters
        ----------
        limit : int or None
            The most variables, and the most rows, to list. ``None`` lists all.

        Returns
        -------
        str
        """
        mirrored = ["The bound is minus the maximum."] * (self._sign < 0)
        lines = [repr(self), *self._legend[:limit], "", *mirrored, *explain.explain(self._linear, limit)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"First-level RLT with {self.size[0]:,} rows and {self.size[1]:,} columns"


def rlt(
    problem: cp.Problem,
    uncertainty: UncertaintySet,
    *,
    products: ProductMode = "full",
    tighten: bool = True,
    assume: Assumption | None = None,
    max_size: float = MAX_SIZE,
) -> Relaxation:
    """Build the first-level RLT of the worst-case problem, to look at or to solve.

    Parameters
    ----------
    problem, uncertainty, tighten, assume, max_size
        As for `certify`.
    products : {"full", "local", "auto"}
        Multiply every dual row by every row of the set; or only by the rows of nearby coordinates; or grow
        from local until more products would change nothing, which takes solves.

    Returns
    -------
    Relaxation

    Raises
    ------
    ModelError, SetError, UsageError
        As for `certify`.
    SizeError
        If the RLT would have more than ``max_size`` nonzeros.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable(nonneg=True)
    >>> relaxation = cc.rlt(cp.Problem(cp.Minimize(3 * buy), [buy >= need]), cc.Box(need, 1, 4))
    >>> float(relaxation.problem.solve(solver="HIGHS"))
    12.0
    """
    one_of("products", products, PRODUCTS)
    settings = settings_from(None, None, None, None, TOLERANCE, False, max_size)
    instance = read_instance(problem, uncertainty)
    forms = Reformulations(with_assumed_cuts(instance, assume), instance.region, settings)
    d = presolve_for_rlt(forms, tighten)
    if products == "auto":
        rounds = generate_products(d.dual, d.polytope, MethodOptions(products), settings)
        linear = deque(rounds, maxlen=1).pop().relaxation
    else:
        pattern = local_pattern(d.dual.bilinear) if products == "local" else None
        linear = rlt_of(d.dual.bilinear, d.polytope, pattern, SizeLimit(settings.max_size))
    assumed = ["The bound holds only if the assumed cuts do."] * (assume is not None)
    rules = ", ".join(dict.fromkeys(step.rule for step in d.steps if tighten)) or "none"
    legend = (f"Rules applied: {rules}", *assumed, *_legend(instance.model))
    return Relaxation(linear, instance.model.sign, legend)


def linearize(problem: cp.Problem, by: Sequence[cp.Variable], *, max_size: float = MAX_SIZE) -> Relaxation:
    """Apply the RLT operator to a bilinear program, in which only the Variables ``by`` multiply the others.

    The constraints on ``by`` alone must bound them. Each is multiplied by each constraint on the others.

    Parameters
    ----------
    problem : cvxpy.Problem
        It is linear once the Variables ``by`` are fixed.
    by : list of cvxpy.Variable
        One side of every product.
    max_size : float
        The most nonzeros of the result.

    Returns
    -------
    Relaxation
        Its optimum bounds that of ``problem``.

    Raises
    ------
    ModelError
        If the problem is not bilinear in this way.
    SetError
        If the constraints on ``by`` alone leave them unbounded, or cannot hold.
    SizeError
        If the result would pass ``max_size``.

    Examples
    --------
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
    written = replace(written, equality=lp.equality[on_second])
    polytope = with_finite_bounds(written, "The set of the Variables in by")
    rest = t.with_objective_negated().where(~on_second[t.row])
    tensor, never = rest.substitute(polytope.change_of_coordinates()), np.zeros(t.shape[0], bool)
    bilinear = BilinearProgram(tensor, lp.equality, lp.nonneg, never, lp.row_names, lp.column_names)
    linear = rlt_of(bilinear, polytope, None, SizeLimit(max_size))
    return Relaxation(linear, -model.sign, _legend(model))


def _legend(model: ReadProblem) -> tuple[str, ...]:
    named: dict[int, Any] = {}
    for block in model.blocks:
        if isinstance(block.source, cp.Constraint):
            named.setdefault(block.source.id, block)
    return tuple(f"{block.name}: {shown(block.source)}" for block in named.values())
