"""Find a solution at one scenario, and the cube of scenarios that it serves within a cutoff."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, sparse, sum_by, with_one, without_small
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, NOISE, TINY, TOLERANCE
from cvxcert.primal.evidence import SparsePoint
from cvxcert.primal.serving import KnownDuals, Neighbourhood, RowCheck
from cvxcert.primal.support.cubes import cube_at
from cvxcert.primal.support.sparse_lp import SparseLP
from cvxcert.recourse.protocol import Optimum, Recourse, Traits
from cvxcert.uncertainty.counting import distinguishing


@dataclass(frozen=True, eq=False, slots=True)
class CoveringSolution:
    """No scenario of ``cube`` is above ``value``. Without a ``recourse``, the cube is one solved scenario."""

    cube: int
    value: float
    recourse: SparsePoint | None

    @property
    def nbytes(self) -> int:
        return 0 if self.recourse is None else self.recourse.nbytes


def tensor_over(inner: Recourse, polytope: Polytope) -> Tensor:
    """The LP in its natural units, over the polytope's coordinates."""
    return inner.scaled.substitute(polytope.change_of_coordinates())


def is_dense(inner: Recourse, polytope: Polytope) -> bool:
    """A quick guess whether nearly every single failure breaks an optimal solution, as in a power grid."""
    if (optimum := inner.estimate(polytope.scenario(polytope.lower))) is None:
        return False
    rows = inner.rows.tensor.given(optimum.point) @ polytope.change_of_coordinates()
    slopes, movable = rows[:, 1:].tocoo(), polytope.binary & polytope.free & polytope.visible
    after = ((rows @ with_one(polytope.lower))[slopes.row] + slopes.data) / inner.units.row[slopes.row]
    breaks = (slopes.row > 0) & (np.where(inner.rows.equality[slopes.row], abs(after), -after) > ACCURACY)
    return bool(movable[np.unique(slopes.col[breaks])].sum() > 0.8 * movable.sum())


class Solutions:
    """For a discrete ``region``. ``rank`` is as for ``RowCheck``."""

    def __init__(self, inner: Recourse, region: Region, rank: Ints | None = None) -> None:
        assert Traits.LINEAR in inner.traits, "the axes of a cone would pass for inequalities"
        self._inner, self._movable = inner, distinguishing(region)
        lp, tensor = inner.rows, tensor_over(inner, region.joint)
        self._tensor, self._check = tensor, RowCheck(tensor, lp.equality, self._movable, rank)
        self._lp = SparseLP(tensor, lp.equality, lp.nonneg) if Traits.DUALS in inner.traits else None
        self._magnified, self._duals = 1.0, KnownDuals(inner)
        if (optimum := inner.solve(region.joint.scenario(region.joint.lower))).has_point:
            self._duals.note(optimum)

    def sparse(
        self, around: Neighbourhood, exposed: Bools, cutoff: float, limit: float, settings: Settings
    ) -> CoveringSolution | None:
        """Look for a solution within ``cutoff`` that relies little on the coordinates ``exposed``.

        The cube is where it stays within ``limit``. ``None`` proves nothing.
        """
        if self._lp is None or not math.isfinite(cutoff):
            return None
        level, magnified = cutoff / self._inner.units.objective, self._magnified
        # A solution that leans on the solver's tolerance fails the check, and is sought again more closely.
        while magnified <= 2.0**30:
            solutions = self._lp.solutions(around.point, exposed, level, magnified, settings)
            if (first := next(solutions, None)) is None:
                break
            if (served := self._served(chain([first], solutions), around, limit, settings)) is not None:
                self._magnified = magnified
                return served
            magnified *= 2.0**10
        return None

    def optimal(
        self, optimum: Optimum, around: Neighbourhood, limit: float, settings: Settings
    ) -> CoveringSolution:
        """What the ``optimum`` at ``around.point``, which is within ``limit``, serves."""
        if optimum.has_point:
            self._duals.note(optimum)
            y = optimum.point / self._inner.units.column[1:]
            if (served := self._served([y], around, limit, settings)) is not None:
                return served
        return self.alone(optimum.upper, around)

    def alone(self, value: float, around: Neighbourhood) -> CoveringSolution:
        return CoveringSolution(cube_at(around.point, self._movable), value, None)

    def _served(
        self, solutions: Iterable[Floats], around: Neighbourhood, limit: float, settings: Settings
    ) -> CoveringSolution | None:
        units = self._inner.units
        allowance = self._duals.allowance(limit, settings)
        for candidate in self._candidates(solutions, around.point):
            if found := self._check.cube(candidate, around, limit / units.objective, allowance):
                used, cube = candidate.nonzero()[0], cube_at(around.point, found[0])
                recourse = SparsePoint((used + 1).astype(np.int32), candidate[used] * units.column[used + 1])
                return CoveringSolution(cube, found[1] * units.objective + 0.0, recourse)
        return None

    def _candidates(self, solutions: Iterable[Floats], point: Floats) -> Iterator[Floats]:
        """Each solution without its noise, and its variants. Those of a large one wait, as they take a dense solve."""
        postponed: list[Iterator[Floats]] = []
        for y in solutions:
            first, *others = without_noise(np.where(self._inner.rows.nonneg[1:], np.maximum(y, 0.0), y))
            yield first
            postponed.append(self._variants(first, others, point))
            if np.count_nonzero(first) < 200:
                yield from postponed.pop()
        yield from chain(*postponed)

    def _variants(self, y: Floats, others: list[Floats], point: Floats) -> Iterator[Floats]:
        may_move = Traits.CONVEX in self._inner.traits  # which integers may not
        if (
            may_move
            and (corrected := balanced(self._tensor, self._inner.rows.equality, y, point)) is not None
        ):
            yield corrected
        yield from others


def balanced(tensor: Tensor, equality: Bools, y: Floats, z: Floats) -> Floats | None:
    """``y`` with the least sum of squares of its tight rows' residuals, each relative to that row's terms.

    Where rows depend on each other, a basic solution leaves the rounding of them all in one, however small its terms.
    ``None`` if some row misses by too much for that to be the cause.
    """
    t, height = tensor, len(equality)
    terms = t.value * with_one(y)[t.column] * with_one(z)[t.coordinate] * (t.row > 0)
    gross = sum_by(t.row, abs(terms) * (t.column > 0), height)
    relative = sum_by(t.row, terms, height) / np.maximum(gross, TINY**0.5)
    is_tight = (gross > 0) & (equality | (relative < TOLERANCE))
    used = is_tight[t.row] & (t.column > 0) & (terms != 0)
    if not used.any() or abs(relative[is_tight]).max() > TOLERANCE:
        return None
    columns, place = np.unique(t.column[used], return_inverse=True)
    if len(columns) > 2_000:  # the dense solve could not be interrupted
        return None
    shares = sparse(t.row[used], place, terms[used] / gross[t.row[used]], (height, len(columns)))
    normal = (shares.T @ shares).toarray() + NOISE * np.eye(len(columns))
    charge(1.5e-3 + 5e-8 * len(terms) + normal.size * (1e-8 + 3e-11 * len(columns)))
    corrected = y.copy()
    corrected[columns - 1] -= y[columns - 1] * np.linalg.solve(normal, shares.T @ (relative * is_tight))
    return corrected


def without_noise(vector: Floats) -> list[Floats]:
    """A solver's vector without the entries that may be rounding errors, and then with ever more of them."""
    cleaned = (without_small(vector, share) for share in (NOISE, NOISE / 100, 0.0))
    return list({np.count_nonzero(each): each for each in cleaned}.values())
