"""An LP together with the rules that led to it, and what a bound on it rests on."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from cvxcert.checker.rational.affine import Affine, Witness
from cvxcert.checker.rational.clock import ALLOWANCE, interruptible, tick
from cvxcert.checker.rational.domain import Domain, exact_image
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rules import RULES, Step
from cvxcert.checker.rules.elastic import shifted
from cvxcert.checker.rules.ranges import PASSES, narrow_ranges, sign_ranges
from cvxcert.duality.rlt.sparsity import detour_reach
from cvxcert.engine.work import NoTimeError, charge
from cvxcert.model.arrays import Bools, Floats, Sparse
from cvxcert.model.lp import BilinearProgram, ParametricLP, dual_of
from cvxcert.model.region import Polytope
from cvxcert.model.scaling import Scaling, scaling_of

_LARGE = 5 * ALLOWANCE  # operations on the entries of an LP, which take a few tenths of a second
_TOO_LATE = "The limit came during the presolve of a large LP."
# A set is presolved with many LPs: one for each design, and for each level test.
_converted: WeakKeyDictionary[Polytope, tuple[list[Affine], Domain]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class PresolvedLP:
    rational: ExactLP
    polytope: Polytope
    domain: Domain
    expired: Callable[[], bool]
    steps: tuple[Step, ...] = ()
    cuts: range = range(0)  # the columns that the least rule added
    _derived: dict[object, "PresolvedLP"] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        lp: ParametricLP, polytope: Polytope, expired: Callable[[], bool] = lambda: False
    ) -> "PresolvedLP":
        """Start from ``lp``, written in the coordinates of ``polytope``. A large one stops at the limit."""
        if polytope not in _converted:
            charge((polytope.image.nnz + polytope.rows.nnz + polytope.size) / 3e5)
            _converted[polytope] = exact_image(polytope), Domain.of(polytope)
        image, domain = _converted[polytope]
        with interruptible(expired, _LARGE):
            return PresolvedLP(ExactLP.of(lp, image), polytope, domain, expired)
        raise NoTimeError(_TOO_LATE)

    def then(self, rule: str, witness: Witness) -> "PresolvedLP":
        """Apply a rule, unless the witness lists nothing to do."""
        return self.after(rule, witness) if witness else self

    def in_time(self) -> AbstractContextManager[None]:
        """A block that is left early when time is up. An LP too large to finish within the allowance gets none."""
        size = len(self.rational.rows) + len(self.rational.columns)
        return interruptible(self.expired, ALLOWANCE if 5 * size < ALLOWANCE else 0)

    def then_find(self, rule: str, find: Callable[["PresolvedLP"], Witness]) -> "PresolvedLP":
        """Search for a witness and apply the rule. If time runs out in either, the rule is skipped."""
        with self.in_time():
            tick(len(self.rational.rows) // 8)  # every search goes through the rows
            return self.then(rule, find(self))
        return self

    def shared(self, derive: Callable[..., "PresolvedLP"], *options: object) -> "PresolvedLP":
        """``derive(self, *options)``, computed once for all the routes that ask for it."""
        if (key := (derive, *options)) not in self._derived:
            self._derived[key] = derive(self, *options)
        return self._derived[key]

    def after(self, rule: str, witness: Witness = ()) -> "PresolvedLP":
        rational = RULES[rule](self.rational, self.domain, witness)
        return replace(self, rational=rational, steps=(*self.steps, Step(rule, witness)))

    def after_shift(self, witness: Witness) -> "PresolvedLP":
        """Move constants by their rounding errors. A certificate then has a residual."""
        steps = (*self.steps, Step("shift", witness))
        return replace(self, rational=shifted(self.rational, witness), steps=steps) if witness else self

    def restarted(self, rational: ExactLP) -> "PresolvedLP":
        """Begin again from another LP over the same set."""
        return PresolvedLP(rational, self.polytope, self.domain, self.expired)

    def known_feasible(self, step: Step) -> "PresolvedLP":
        return replace(self, rational=replace(self.rational, feasible=True), steps=(*self.steps, step))

    @cached_property
    def lp(self) -> ParametricLP:
        self._begin_pass()
        return self.rational.rounded(self.polytope.size)

    def _begin_pass(self) -> None:
        """Charge a pass over all entries that cannot be interrupted. A long one is not begun after the limit."""
        entries = sum(map(len, self.rational.rows.values()))
        if entries > _LARGE and self.expired():
            raise NoTimeError(_TOO_LATE)
        charge(2e-4 + entries / 1e6)

    @cached_property
    def dual(self) -> "DualProblem":
        ranges = sign_ranges(self.rational)
        with self.in_time():
            narrow_ranges(ranges, self.rational, self.domain, PASSES)
        limits = [(1, 1), *(ranges[i] for i in self.rational.rows if i)]
        lower = np.array([-np.inf if low is None else float(low) for low, _ in limits])
        upper = np.array([np.inf if high is None else float(high) for _, high in limits])
        self._begin_pass()
        units = scaling_of(self.lp.tensor, self.polytope.magnitudes())
        is_cut = np.array([j in self.cuts for j in self.rational.columns])
        return DualProblem(dual_of(self.lp), lower, upper, units, is_cut, self._detour_reach(is_cut))

    def _detour_reach(self, is_cut: Bools) -> Sparse:
        sizes = {item[0]: len(item) for step in self.steps if step.rule == "detour" for item in step.witness}
        kinds = np.array([sizes.get(i, 0) for i in self.rational.rows])
        return detour_reach(self.lp.tensor, kinds == 2, kinds > 2, is_cut) if sizes else None


@dataclass(frozen=True, eq=False)
class DualProblem:
    """A dual with the proved ranges of its multipliers, the constant first, and the units of its LP."""

    bilinear: BilinearProgram
    lower: Floats
    upper: Floats
    units: Scaling
    is_cut: Bools  # by row
    reach: Sparse = None  # where there are detours, the multipliers that each capacity's failure moves

    @staticmethod
    def plain(lp: ParametricLP, polytope: Polytope, units: Scaling | None = None) -> "DualProblem":
        """The dual with no ranges but the signs."""
        lower = np.where(lp.equality, -np.inf, 0.0)
        units, no_cuts = units or scaling_of(lp.tensor, polytope.magnitudes()), np.zeros(len(lp.nonneg), bool)
        return DualProblem(dual_of(lp), lower, np.full(len(lower), np.inf), units, no_cuts)
