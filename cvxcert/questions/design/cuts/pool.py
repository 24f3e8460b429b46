"""The cuts that the master holds, and the choice of their kinds from the matrix and the set."""

import numpy as np

from cvxcert.engine.scheduler import is_left_out
from cvxcert.model.arrays import Bools, Floats
from cvxcert.questions.design.cuts.cuts import Cuts
from cvxcert.questions.design.cuts.determined import determined
from cvxcert.questions.design.cuts.feasibility import FarkasRays, suits_rays
from cvxcert.questions.design.cuts.robust_rows import RobustRows
from cvxcert.questions.design.cuts.rows import Rows, eliminated
from cvxcert.questions.design.problem import TwoStage

_MAX_IDLE = 4  # masters in a row in which a cut may be slack
_FILL = 20_000  # nonzeros that eliminating all the recourse may add, beside four times those of the rows


class CutPool:
    """``problem`` must have no protection. With ``determined``, the master's first copy must be for ``base``."""

    def __init__(self, problem: TwoStage, base: Floats) -> None:
        self._problem, given = problem, Rows.of(problem)
        rows = eliminated(given, 0)
        if rows.has_recourse.any():
            fewer = eliminated(rows, _FILL + 4 * given.matrix.nnz)
            rows = rows if fewer.has_recourse.any() else fewer
        is_static = not is_left_out("counterpart")
        self.has_recourse = bool(rows.has_recourse.any()) or not is_static
        self.robust = RobustRows(problem, rows.take(np.full(len(rows), is_static)))
        self.cuts = self.robust.first_cuts(problem.settings.max_size / 10)
        self._idle, self._lasting = np.zeros(len(self.cuts), np.intp), len(self.cuts)
        may_solve = self.has_recourse and not is_left_out("determined recourse")
        self.determined = determined(problem, rows, base, self.robust.origin) if may_solve else None
        has_rays = self.has_recourse and self.determined is None and suits_rays(problem)
        self.rays = FarkasRays(problem, given, self.robust) if has_rays else None
        self.values: Floats | None = None  # the last master's

    @property
    def kind(self) -> str:
        if self.determined or self.rays:
            return "determined recourse" if self.determined else "Farkas rays"
        return "counterpart" if len(self.cuts) else ""

    def refute(self, v: Floats) -> bool:
        """Add cuts that a master's solution violates. False if none is found."""
        if self.separate(v) or (self.determined is not None and self.add(self.determined.violated(v))):
            return True
        design = v[self._problem.columns]
        rounds = self.rays.explore(design, self.cuts.take(self._idle == 0)) if self.rays else ()
        return any(self.separate(v) for _ in rounds)

    def separate(self, v: Floats) -> bool:
        return not self.robust.is_exact and self.add(self.robust.violated(v, self._problem.settings))

    def add(self, cuts: Cuts) -> bool:
        """Take those that are new, and say whether any is."""
        is_first = np.isin(np.arange(len(cuts)), np.unique(cuts.keys, return_index=True)[1])
        if not (is_new := is_first & ~np.isin(cuts.keys, self.cuts.keys)).any():
            return False
        self.cuts += cuts.take(is_new)
        self._idle = np.append(self._idle, np.zeros(is_new.sum(), np.intp))
        return True

    def age(self, binding: Bools, may_leave: bool) -> None:
        self._idle = np.where(binding, 0, self._idle + 1)
        if may_leave:
            self.keep((self._idle < _MAX_IDLE) | (np.arange(len(binding)) < self._lasting))

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            self.cuts, self._idle = self.cuts.take(kept), self._idle[kept]

    def stop_ranging(self) -> None:
        """Drop the cuts that stand for many scenarios, and make no more."""
        self.robust.stop_ranging()
        is_point = ~np.isin(np.arange(len(self.cuts)), self.cuts.column_owner)
        self.keep(is_point & (np.arange(len(self.cuts)) >= self._lasting))
        self._lasting = 0

    def points(self, chosen: Bools | None = None) -> list[Floats]:
        """A point of the set for each of these cuts, by default for those that bind."""
        chosen = self._idle == 0 if chosen is None else chosen
        is_lasting = np.arange(len(chosen)) < self._lasting
        first = self.cuts.keys[chosen & is_lasting]
        later = self.robust.origin + self.cuts.points[chosen & ~is_lasting].toarray()
        worst = {} if self.values is None else self.robust.worst_points(first, self.values)
        return [*worst.values(), *later]
