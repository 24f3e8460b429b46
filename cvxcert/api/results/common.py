"""What the functions of cvxcert return."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Literal

from cvxcert.api.results.plots import plot_history
from cvxcert.engine.bound import Basis
from cvxcert.engine.display import Displayed, Summary
from cvxcert.frontend.values import Scenario
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import TOLERANCE, gap_between

if TYPE_CHECKING:
    from cvxcert.api.proving import Prover
    from cvxcert.checker.certificate import Certificate
    from cvxcert.uncertainty.sets.base import UncertaintySet

DesignStatus = Literal["optimal", "feasible", "unproved", "infeasible", "not_found"]
BASES = {
    "proof": "proof, which verify accepts in exact arithmetic",
    "numerical": "numerical, from floating-point checks",
    "assumed": "assumed, from the cuts in assume=",
}


class Status(StrEnum):
    """What a ``Result`` amounts to. Each compares equal to its string.

    It is the first that applies of: ``"infeasible"`` at the result's scenario; ``"unbounded"`` in every scenario;
    ``"exact"``, with the gap closed; ``"no_bound"``; and ``"bounded"``, with a finite bound and an open gap.

    >>> import cvxcert as cc
    >>> cc.Status.NO_BOUND == "no_bound"
    True
    """

    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    EXACT = "exact"
    NO_BOUND = "no_bound"
    BOUNDED = "bounded"


@dataclass(frozen=True)
class Progress:
    """The interval after one step of ``certify``.

    Attributes
    ----------
    seconds : float
        Since the call began.
    bound, attained : float
        As on a `Result`.
    step : str
        What had just been done.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable()
    >>> cc.certify(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Box(need, 0, 3)).history[-1].bound
    3.0
    """

    seconds: float
    bound: float
    attained: float
    step: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Interval(Displayed):
    """What all results share: the true answer lies between ``lower`` and ``upper``, under either sense."""

    seconds: float
    work: float
    _basis: Basis | None = None  # the search's. It is shown as "proof" only once ``_prover`` bears that out
    _advice: str = ""
    _note: str = ""  # on how the problem was read
    _tolerance: float = TOLERANCE
    _unit: float = 1.0  # of the objective
    _prover: "Prover | None" = None

    @property
    def _ends(self) -> tuple[float, float]:
        """The end that is only a bound, and the one that the gap is relative to."""
        raise NotImplementedError

    @property
    def lower(self) -> float:
        return min(self._ends)

    @property
    def upper(self) -> float:
        return max(self._ends)

    @property
    def gap(self) -> float:
        return gap_between(*self._ends, self._tolerance, self._unit)

    @property
    def basis(self) -> Basis | None:
        """Where there is a certificate, it is built and checked when this is first read."""
        if self._basis != "proof":
            return self._basis
        return "proof" if self._prover is not None and self._prover.is_proved else "numerical"

    @property
    def is_assumed(self) -> bool:
        """Whether ``basis`` is ``"assumed"``, which is known without building a certificate."""
        return self._basis == "assumed"

    @property
    def advice(self) -> str:
        return " ".join(filter(None, [self._advice, self._prover.advice() if self._prover else ""]))

    @property
    def certificate(self) -> "Certificate | None":
        return None if self._prover is None else self._prover.certificate()

    def _summarised(self, headline: str, *notes: str, **facts: object) -> Summary:
        """The summary of any result: these sentences, the advice, these facts, the basis and the time."""
        if self._prover is not None and self._basis == "proof" and not self._prover.is_quickly_settled:
            basis: str | None = "numerical, until .basis has checked its certificate"
        else:
            basis = BASES.get(self.basis or "")
        method = facts.pop("method", None)
        last = {"method": f"{method}, {self.seconds:.2f} s"} if method else {"time": f"{self.seconds:.2f} s"}
        return Summary(headline, [*notes, self._note, self.advice], facts | {"basis": basis} | last)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Interval):
    """No scenario is worse than ``bound``, and ``scenario`` has the value ``attained``.

    Attributes
    ----------
    bound : float
        No scenario is worse. It is infinite where none is known.
    attained : float
        The inner problem's value at ``scenario``, from solving it there.
    scenario : Scenario
        The worst scenario found.
    solution : mapping or None
        Each Variable's optimal value at ``scenario``, if the problem has an optimum there.
    duals : mapping or None
        Each constraint's ``dual_value`` at ``scenario``, if the problem has an optimum there and no integers.
    lower, upper : float
        ``attained`` and ``bound`` in ascending order. The worst case lies between them.
    gap : float
        ``abs(bound - attained)``, over ``abs(attained)``; near 0, over the objective's smallest term.
    status : Status
        ``"exact"`` if the gap is within the tolerance; see `Status` for the others.
    basis : {"proof", "numerical", "assumed", None}
        What the bound rests on: a certificate that `verify` accepts; floating-point checks or a solver's word; the
        cuts in ``assume``; or ``None`` with no bound. The first reading builds and checks the certificate. Without
        ``proof=True``, one that would take more than a few seconds beyond the search counts as ``"numerical"``.
    is_assumed : bool
        Whether ``basis`` is ``"assumed"``. This builds nothing.
    certificate : Certificate or None
        The proof, built when first asked for. Unless ``basis`` is ``"proof"``, it may need ``strict=False``.
    advice : str
        Where the gap is open, why, and what to try. Else it is empty.
    holds : bool or None
        Whether no scenario is worse than ``threshold``; ``None`` if that is undecided, or was not asked.
    threshold : float or None
        As it was given.
    method : str
        The route that gave the bound. ``"exact"`` stands for any route that closed the gap.
    seconds, work : float
        The wall time, and the counted work, of which a unit is about a second.
    history : tuple of Progress
        The interval after each step.
    conflict, conflict_rows : tuple
        At an infeasible scenario, the constraints and bounded Variables that clash, and their entries' names.
    uncertainty : UncertaintySet
        The set that was searched.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable()
    >>> result = cc.certify(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Box(need, 0, 3), threshold=5)
    >>> print(result)
    The worst case is exactly 3.
    The threshold 5 holds.
    scenario: {need: 3.}
    basis: proof, which verify accepts in exact arithmetic
    method: enumerate, ... s
    """

    bound: float
    attained: float
    scenario: Scenario
    solution: Mapping[Any, Floats] | None
    status: Status
    holds: bool | None
    threshold: float | None
    method: str
    history: tuple[Progress, ...]
    conflict: tuple[Any, ...] = ()
    conflict_rows: tuple[str, ...] = ()
    uncertainty: "UncertaintySet | None" = None
    duals: Mapping[Any, Floats] | None = None

    @property
    def _ends(self) -> tuple[float, float]:
        return self.bound, self.attained

    def plot(self, ax: Any = None) -> Any:
        """Draw the bound and the worst value found against the time, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.
        """
        steps = [(step.seconds, step.bound, step.attained) for step in self.history]
        return plot_history(ax, [*steps, (self.seconds, self.bound, self.attained)], self.threshold)

    def _summary(self) -> Summary:
        clash = list(dict.fromkeys(name.split("[")[0] for name in self.conflict_rows))
        named = ", ".join(re.sub(r"^c(\d+)", r"constraints[\1]", name) for name in clash[:8])
        cause = f": {named}{', ...' * (len(clash) > 8)} cannot all hold" if clash else ""
        verdicts = {
            Status.INFEASIBLE: f"A scenario is infeasible{cause}.",
            Status.UNBOUNDED: "The problem is unbounded in every scenario.",
            Status.EXACT: f"The worst case is exactly {self.attained:.7g}.",
            Status.NO_BOUND: f"No bound was proved. The worst scenario found has {self.attained:.7g}.",
            Status.BOUNDED: f"{self.bound:.7g} is a bound, not the exact worst case: the worst "
            f"scenario found has {self.attained:.7g} (gap {self.gap:.3g}).",
        }
        lines = [verdicts[self.status]]
        if self.is_assumed:
            lines[0] += " The bound is assumed: it holds only if the cuts in assume= do."
        if self.threshold is not None:
            verdict = {True: "holds", False: "is violated", None: "is undecided"}[self.holds]
            lines.append(f"The threshold {self.threshold:g} {verdict}.")
        return self._summarised(*lines, scenario=self.scenario, method=self.method)


@dataclass(frozen=True)
class Violation(Displayed):
    """A scenario, and the inner problem's value there.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable()
    >>> cc.worst(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Scenarios(need, [1, 5, 3]), 1)
    [Violation(scenario={need: 5.}, value=5.0)]
    """

    scenario: Scenario
    value: float

    def _summary(self) -> Summary:
        headline = f"A scenario has the value {self.value:.7g}."
        return Summary(headline, facts={**vars(self), "value": None, "basis": BASES["numerical"]})


@dataclass(frozen=True)
class TreeNode:
    """A node of ``search_tree``, which fixes ``entry`` at ``value`` on top of what its parent fixed.

    ``position`` is the entry's flat index in its Parameter, if it is one.

    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(2, name="hit"), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(y[0] + 3 * y[1]), [y >= hit])
    >>> cc.search_tree(inner, cc.Binary(hit, at_most=1), 2).nodes[0].outcome
    'branched'
    """

    index: int
    parent: int | None
    depth: int
    entry: str | None
    position: int | None
    value: int | None
    bound: float
    outcome: Literal["branched", "pruned", "violation", "empty", "open"]


@dataclass(frozen=True)
class SearchTree:
    """The nodes and the violations of a branch and bound. It is ``complete`` unless ``limit`` stopped it.

    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(2, name="hit"), cp.Variable(2)
    >>> inner = cp.Problem(cp.Minimize(y[0] + 3 * y[1]), [y >= hit])
    >>> cc.search_tree(inner, cc.Binary(hit, at_most=1), 2).violations
    (Violation(scenario={hit: [0., 1.]}, value=3.0),)
    """

    nodes: tuple[TreeNode, ...]
    violations: tuple[Violation, ...]
    complete: bool


@dataclass(frozen=True, eq=False, repr=False)
class Design(Interval):
    """First-stage ``values`` whose objective is no worse than ``cost`` in any scenario, or in expectation.

    Attributes
    ----------
    cost : float
        The objective that the design guarantees. It is infinite where no design is proved to hold.
    values : mapping or None
        The value of each Variable or slice in ``first_stage``, and of any slice of those. ``certify`` takes it
        as ``fixed``.
    best_possible : float
        No design is better. It comes from a master problem over scenarios of the set, and is numerical.
    lower, upper : float
        ``best_possible`` and ``cost`` in ascending order. The best design's cost lies between them.
    gap : float
        ``abs(cost - best_possible)``, over ``abs(cost)``; near 0, over the objective's smallest term.
    worst_found : float
        The worst objective that was seen for ``values``. It guarantees nothing.
    status : {"optimal", "feasible", "unproved", "infeasible", "not_found"}
        The gap is closed; it is open; ``values`` met no scenario that they fail, but have no bound yet; no design
        serves all of ``scenarios``; or there is no design yet.
    basis, certificate, advice, seconds, work
        As on a `Result`, with ``cost`` as the bound.
    scenarios : tuple of Scenario
        Those that shaped the design. ``design`` takes them as ``start``.
    method : str
        As it was asked for.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, stock, sell = cp.Parameter(), cp.Variable(name="stock"), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(2 * stock), [sell == need, sell <= stock])
    >>> print(cc.design(problem, cc.Box(need, 1, 3), [stock]))
    The best design guarantees 6.
    values: {stock: 3.}
    basis: ...
    method: exact, ... s
    """

    cost: float
    values: Mapping[Any, Floats] | None
    best_possible: float
    scenarios: tuple[Scenario, ...]
    status: DesignStatus
    method: str
    worst_found: float
    _is_mean: bool = False

    @property
    def _ends(self) -> tuple[float, float]:
        return self.best_possible, self.cost

    def _summary(self) -> Summary:
        cost = f"{self.cost:.7g}" + " in expectation" * self._is_mean
        seen = "distribution" if self._is_mean else "scenario"
        verdict = {
            "optimal": f"The best design guarantees {cost}.",
            "feasible": f"This design guarantees {cost}; none can beat {self.best_possible:.7g}.",
            "unproved": f"This design guarantees nothing yet, and none can beat {self.best_possible:.7g}."
            + f" Its worst {seen} found has {self.worst_found:.7g}." * math.isfinite(self.worst_found),
            "infeasible": f"No design works: none serves all of {len(self.scenarios)} scenario(s).",
            "not_found": "No design was found, although one may exist.",
        }[self.status]
        return self._summarised(verdict, values=self.values, method=self.method)
