"""Choose the first stage: by one conservative RLT, or exactly by column-and-constraint generation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Ints, sparse, with_one
from cvxcert.core.program import Program
from cvxcert.core.tolerances import margin
from cvxcert.errors import ModelError, SizeError, SolverError
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.relax.rlt import RltModel, rlt_of
from cvxcert.relax.sparsity import local_pattern
from cvxcert.search.bounds.rlt_generation import generate_products, presolve_for_rlt
from cvxcert.search.bounds.rlt_solve import RltSolution, bound_from_duals, term_units
from cvxcert.search.context import Context, Forms, MethodOptions
from cvxcert.search.evidence import RltEvidence
from cvxcert.search.heuristics.local_search import LocalSearch
from cvxcert.search.methods import by_all_methods
from cvxcert.search.state import Search
from cvxcert.solvers.progress import say
from cvxcert.solvers.settings import Settings
from cvxcert.twostage.master import Master, solve_mixed

_SMALL_RLT = 100_000  # products
_MAX_SUGGESTED = 30
_UNBOUNDED = "The design problem is unbounded: its worst case improves without limit. Bound the first stage."


@dataclass(eq=False)
class Designer:
    """Keeps the best design that is proved to hold, and the scenarios that bound all designs from below."""

    search: Search  # over the whole LP, for its set, units and settings
    integer: Bools
    options: MethodOptions

    cost: float = math.inf
    values: Floats | None = None
    evidence: RltEvidence | None = None
    best_possible: float = -math.inf
    scenarios: list[tuple[Floats, tuple[str, ...]]] = field(default_factory=list)

    @property
    def is_settled(self) -> bool:
        return self.cost <= self.best_possible + margin(self.cost, self.search.settings.tolerance)

    def exactly(self) -> None:
        settings, polytope = self.search.settings, self.search.region.joint
        # Over a convex set, cuts would creep up on a saddle point that a small RLT finds at once.
        if not polytope.binary.any() and self.search.lp.tensor.shape[0] * polytope.size <= _SMALL_RLT:
            self._try_rlt(settings.share(0.3, at_most=2.0))
        self._generate(settings.share(0.5))
        if self.values is None:  # its designs fail some scenario until the last, so get one that holds
            self._try_rlt(settings.share(0.6))
        self._generate(settings)
        if self.best_possible == math.inf:
            self._keep_only_needed(settings)

    def by_rlt(self, settings: Settings) -> None:
        if self.is_settled or settings.expired():
            return
        d = presolve_for_rlt(
            Forms(self.search.lp, self.search.region, self.search.settings), self.options.tighten
        )
        columns = np.flatnonzero(self.search.lp.first_stage)
        left = np.searchsorted(list(d.rational.columns), columns)
        for relaxed in self._relaxations(d, left, settings):
            if relaxed.bound == -math.inf:
                raise ModelError(_UNBOUNDED)
            if relaxed.weights is not None and relaxed.bound < self.cost:
                self.cost, self.evidence = relaxed.bound, relaxed.evidence(d)
                self.values = relaxed.weights[_rows_of(relaxed.relaxation, left)] + 0.0
            for z in self._suggested(relaxed, settings):
                self._add(d.polytope.scenario(z), d.polytope.causes(z))
            if self.scenarios and math.isfinite(self.cost):
                self._lower_bound(settings.share(0.2))
            self._report(f"RLT, {relaxed.relaxation.program.rows.shape[0]:,} rows")
            if self.is_settled:
                return

    def _try_rlt(self, settings: Settings) -> None:
        try:
            self.by_rlt(settings)
        except SizeError:
            self._report("RLT too large")

    def _relaxations(self, d: PresolvedLP, left: Ints, settings: Settings) -> Iterator[RltSolution]:
        integer = self.integer[self.search.lp.first_stage]
        if not integer.any():
            yield from generate_products(d.dual, d.polytope, self.options, settings)
            return
        # The design is a multiplier of the RLT, so an integer one needs the RLT's dual written out.
        pattern = local_pattern(d.dual.bilinear) if self.options.products == "local" else None
        relaxation = rlt_of(d.dual.bilinear, d.polytope, pattern, settings.max_size)
        program, unit = relaxation.program, d.dual.units.objective
        _, row_units = program.in_units(term_units(relaxation, d.dual))
        whole = np.isin(np.arange(len(row_units)), _rows_of(relaxation, left)[integer])
        both = sp.csr_array(
            sp.hstack([sp.csr_array(-program.objective[:, None]), program.rows.T], format="csr")
        )
        lower = np.where(program.equality, -np.inf, 0.0)
        transposed = Program(
            both[[0]].toarray()[0],
            both[1:],
            np.ones(both.shape[0] - 1, bool),
            lower,
            np.full(len(lower), np.inf),
            whole,
        )
        found = solve_mixed(transposed, np.where(whole, 1.0, unit / row_units), unit, settings, checked=True)
        if found.status == "unbounded":
            raise ModelError(_UNBOUNDED)
        if found.values is not None:
            yield bound_from_duals(relaxation, d.dual, found.values)

    def _suggested(self, relaxed: RltSolution, settings: Settings) -> Iterator[Floats]:
        """Scenarios from an RLT's solution: its own, and the one that each multiplier is conditioned on."""
        relaxation, local = relaxed.relaxation, LocalSearch(self.search, self.search.region)
        polytope, t = relaxation.polytope, relaxation.bilinear.tensor
        points = [np.zeros(polytope.size)]
        if relaxed.values is not None and np.isfinite(relaxed.values).all():
            products = sparse(
                relaxation.variable, relaxation.coordinate, with_one(relaxed.values), t.shape[1:]
            )
            holders = np.unique(np.append(t.column[t.coordinate > 0], 0))[: _MAX_SUGGESTED * 20]
            rows = products[holders].toarray()
            points = [row[1:] / row[0] for row in rows if abs(row[0]) > 1e-7][:_MAX_SUGGESTED]
        for point in np.unique(np.clip(points, polytope.lower, polytope.upper), axis=0):
            is_member = not polytope.binary.any() and polytope.contains(point)
            z = point if is_member else local.linear_oracle(point - polytope.lower, settings)
            yield from [] if z is None else [z]

    def _add(self, scenario: Floats, causes: tuple[str, ...]) -> bool:
        is_new = not any(np.allclose(scenario, known, rtol=1e-12, atol=0) for known, _ in self.scenarios)
        self.scenarios += [(scenario + 0.0, causes)] * is_new
        return is_new

    def _master(self) -> Master:
        return Master(self.search.lp, self.integer, self.search.inner.units)

    def _lower_bound(self, settings: Settings) -> tuple[Floats | None, float]:
        """Solve the master. Returns its design and that design's cost on the scenarios so far."""
        found = self._master().solve([scenario for scenario, _ in self.scenarios], settings)
        if found.bound > self.cost + margin(self.cost, max(10 * settings.tolerance, 1e-6)):
            raise SolverError("A design's guarantee is contradicted by its scenarios. Rescale the data.")
        self.best_possible = max(self.best_possible, min(found.bound, self.cost))
        return found.values, found.objective

    def _generate(self, settings: Settings) -> None:
        polytope, columns = self.search.region.joint, np.flatnonzero(self.search.lp.first_stage)
        if not self.scenarios:
            z = LocalSearch(self.search, self.search.region).linear_oracle(
                np.zeros(polytope.size), settings.builtin()
            )
            assert z is not None  # the set was checked for a point
            self._add(polytope.scenario(z), polytope.causes(z))
        while not self.is_settled and not settings.expired():
            values, expected = self._lower_bound(settings)
            if values is None or self.is_settled or settings.expired():
                break
            finer = replace(settings, tolerance=settings.tolerance / 4, verbose=False)
            inner = Search.of(self.search.lp.with_values(columns, values), self.search.region, finer)
            by_all_methods(Context.of(inner, self.options))
            if (bound := inner.upper) < self.cost:
                self.cost, self.values, self.evidence = bound, values, None
            if self.best_possible == -math.inf and bound <= expected + margin(expected, settings.tolerance):
                raise ModelError(_UNBOUNDED)
            assert inner.incumbent is not None
            is_new = not self.is_settled and self._add(inner.incumbent.scenario, inner.incumbent.causes)
            self._report(f"{len(self.scenarios)} scenario(s)")
            if not is_new:
                break

    def _keep_only_needed(self, settings: Settings) -> None:
        """Drop each scenario without which there is still no design."""
        for spare in list(self.scenarios):
            rest = [item for item in self.scenarios if item is not spare]
            if (
                rest
                and self._master().solve([scenario for scenario, _ in rest], settings).status == "infeasible"
            ):
                self.scenarios = rest

    def _report(self, step: str) -> None:
        search = self.search
        cost, best = search.sign * self.cost + 0.0, search.sign * self.best_possible + 0.0
        say(search.settings, step, {"guaranteed": cost, "best possible": best}, search.seconds())


def _rows_of(relaxation: RltModel, left: Ints) -> Ints:
    """The RLT's row for each of these left rows, none of which is multiplied."""
    order = np.argsort(relaxation.products.left, kind="stable")
    return order[np.searchsorted(relaxation.products.left[order], left)]
