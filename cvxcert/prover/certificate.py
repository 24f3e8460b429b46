"""Build the certificate of a claim, and check it as ``verify`` will.

The search's own evidence comes first. If its rounding errors leave a residual, they are removed in rational
arithmetic; and if that fails, the bound is proved again by an enumeration.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxcert.checker.certificate import Certificate, Verdict
from cvxcert.checker.check import ProofState, allowance, check, rejection
from cvxcert.checker.format import reading
from cvxcert.checker.format.content import ListedProof, PolicyProof, Proof, RltProof, Statement, Value
from cvxcert.checker.format.writing import document_of
from cvxcert.checker.limits import Refused
from cvxcert.checker.rational.affine import Unproved
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.numbers import to_rational
from cvxcert.checker.rules import Step
from cvxcert.duality.evidence import RltEvidence
from cvxcert.engine.bound import TreeEvidence
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import work_done
from cvxcert.errors import CertificateError, SolverError, TimeLimitError
from cvxcert.model.arrays import Floats
from cvxcert.model.inner import InnerProblem
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.primal.evidence import Enumerated
from cvxcert.prover.budget import BudgetMeter
from cvxcert.prover.claim import Claim, over_entries
from cvxcert.prover.exact_proofs import SymbolicRows, exact_rlt, made_exact, through_steps
from cvxcert.prover.from_enumeration import listed_proof
from cvxcert.prover.from_points import PointProver
from cvxcert.prover.from_rlt import rlt_proof
from cvxcert.prover.from_tree import tree_proof
from cvxcert.questions.worst_case.strategies import STRATEGIES
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext
from cvxcert.search.provable import fits_as_enumeration
from cvxcert.search.reformulations import Reformulations
from cvxcert.solvers.exact_system import DESIGN_SLACK, ExactSystem, NoExactSolution

_FAILURES = (Unproved, CertificateError, SolverError, TimeLimitError)
_DESIGN_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Checked:
    """A certificate with the default verdict on it. If that is not valid, ``obstacle`` says why none is."""

    certificate: Certificate
    statement: Statement
    verdict: Verdict
    obstacle: Exception | None = None

    @property
    def advice(self) -> str:
        if self.verdict.valid:
            return ""
        if isinstance(self.obstacle, NoExactSolution) and (rows := self.obstacle.names):
            named = ", ".join(rows[:8]) + ", ..." * (len(rows) > 8)
            sources = ", ".join(dict.fromkeys(f"constraints[{n}]" for n in re.findall(r"\bc(\d+)", named)))
            return (
                f"The bound has no exact proof: the rows {named}{sources and f' (of {sources})'} hold only up to "
                "rounding. Leave a little slack in them, or check the certificate with strict=False."
            )
        is_late = isinstance(self.obstacle, TimeLimitError)
        cause = "making one would take too much work" if is_late else self.obstacle
        return f"The bound has no exact proof: {str(cause).rstrip('.')}. Check the certificate with strict=False."


def prove(claim: Claim, settings: Settings, work: float, *, anew: bool = True) -> Checked:
    """Raises ``TimeLimitError`` if ``settings`` expire before there is any certificate, and ``CertificateError``.

    Making that certificate exact, or with ``anew`` finding another that is, may take ``work`` more.
    """
    if claim.inner is not None:
        return _by_points(claim, claim.inner, settings)
    own = _proof(claim, settings)
    if (first := _checked(claim.statement, own, settings)).verdict:
        return first
    obstacle: Exception = Unproved(first.verdict.reason)
    budget = settings.with_budget(work)
    for attempt in _attempts(claim, own, budget) if anew else [partial(_exact, claim, own, budget)]:
        try:
            if (better := attempt()).verdict:
                return better
        except NoExactSolution as error:
            obstacle = error
            if error.scenario is not None:  # no method can help
                break
        except _FAILURES as error:
            obstacle = obstacle if isinstance(obstacle, NoExactSolution) else error
    if claim.statement is not claim.rounded and not first.verdict.residual <= TOLERANCE:
        # The rules may apply only to the rounded LP, of which this then speaks.
        document = document_of(claim.rounded, replace(own, steps=own.steps[1:]))
        first = replace(first, certificate=Certificate(document))
    return replace(first, obstacle=obstacle.with_traceback(None))


def _by_points(claim: Claim, inner: InnerProblem, settings: Settings) -> Checked:
    problem = inner.with_values(
        np.array(list(claim.fixed), np.intp), np.array(list(claim.fixed.values()), float)
    )
    try:
        proof = PointProver(claim.statement, problem, replace(settings, unit=claim.unit)).proof()
    except Unproved as error:
        raise CertificateError(f"The bound has no certificate: {error}.") from None
    checked = _checked(claim.statement, proof, settings)
    return replace(checked, obstacle=Unproved(checked.verdict.reason))


def _attempts(claim: Claim, own: Proof, settings: Settings) -> Iterator[Callable[[], Checked]]:
    def anew(evidence: Callable[[], TreeEvidence | Enumerated]) -> Checked:
        proof = _proof(replace(claim, evidence=evidence()), settings)
        checked = _checked(claim.statement, proof, settings)
        return checked if checked.verdict else _exact(claim, proof, settings)

    if _may_need_level_test(claim):
        yield partial(anew, partial(_level_test, claim, settings))
    yield partial(_exact, claim, own, settings)
    if isinstance(own, ListedProof):
        if claim.statement is not claim.rounded:  # without the rules, which were found for the rounded LP
            plain = partial(listed_proof, claim, settings, rules=False)
            yield lambda: _exact(claim, _with_first_steps(claim, plain()), settings)
    elif not isinstance(own, PolicyProof) and _may_enumerate(claim):
        yield partial(anew, Enumerated)


def _checked(statement: Statement, proof: Proof, settings: Settings) -> Checked:
    document = document_of(statement, proof)
    try:
        verdict = check(*reading.read(document), TOLERANCE, meter=BudgetMeter(settings=settings))
    except Refused as error:
        verdict = rejection(str(error))
    return Checked(Certificate(document), statement, verdict)


def _exact(claim: Claim, proof: Proof, settings: Settings) -> Checked:
    statement = claim.statement
    state = ProofState.of(statement, proof, BudgetMeter(settings=settings))
    limit = to_rational(statement.bound + 0.9 * allowance(statement, TOLERANCE))
    if claim.movable and isinstance(proof, RltProof):
        proof = through_steps(state, proof, settings)
        proof, design = exact_rlt(state, proof, limit, settings, claim.movable)
        return _checked(replace(statement, design=design), proof, settings)
    return _checked(statement, made_exact(state, proof, limit, settings), settings)


def _proof(claim: Claim, settings: Settings) -> Proof:
    """The evidence as it stands, with the solver's doubles."""
    settings = replace(settings, unit=claim.unit)
    if isinstance(claim.evidence, TreeEvidence):
        return _with_first_steps(claim, tree_proof(claim.evidence, claim.bound, settings))
    if isinstance(claim.evidence, RltEvidence):
        return _with_first_steps(claim, rlt_proof(claim.evidence, claim))
    return _with_first_steps(claim, listed_proof(claim, settings))


def _with_first_steps(claim: Claim, proof: Proof) -> Proof:
    design = [] if claim.statement is claim.rounded else [Step("design", ())]
    return replace(proof, steps=[*design, *claim.steps, *proof.steps])


def _may_enumerate(claim: Claim) -> bool:
    forms = Reformulations(claim.lp, claim.region, Settings())
    return forms.vertices.joint.is_discrete and fits_as_enumeration(claim.lp, forms.scenario_count)


def _may_need_level_test(claim: Claim) -> bool:
    """Whether the objective is one variable that multiplies uncertain coefficients, as a utilization does.

    Some multipliers then have no proved bound, so the checker cannot turn rounding errors into a higher bound.
    """
    t = claim.lp.tensor
    is_lone = np.count_nonzero((t.row == 0) & (t.column > 0)) == 1 and (t.is_bilinear & (t.row > 0)).any()
    may_change = claim.any_method and not claim.design and not isinstance(claim.evidence, TreeEvidence)
    return may_change and bool(is_lone)


def _level_test(claim: Claim, settings: Settings) -> TreeEvidence:
    """On a network, prove the bound again as a level that is slightly higher."""
    settings = replace(settings, unit=claim.unit).with_budget((settings.work_end - work_done()) / 2)
    search = BoundState.of(claim.lp, claim.region, settings, claim.bound)
    search.needs_proof = True
    STRATEGIES["exact"](SearchContext.of(search, MethodOptions(allowed=frozenset(["network levels"]))))
    if not isinstance(evidence := search.provable.evidence, TreeEvidence):
        raise Unproved("it has no level test")
    return evidence


def prove_design(
    claim: Claim, continuous: Sequence[int], scenarios: Sequence[Floats], settings: Settings, work: float
) -> Checked:
    """As ``prove``, for a design in ``claim.fixed`` whose columns ``continuous`` may move by a tiny amount.

    An optimal design leaves no slack in its critical ``scenarios``, and in its budget. One exact system holds the
    design and a copy of the recourse for each of them. If the proof then fails at another scenario, that is added.
    """
    first = checked = prove(claim, settings, work, anew=not continuous)
    budget, critical = settings.with_budget(work), list(scenarios)
    with suppress(*_FAILURES):
        for attempt in range(_DESIGN_ROUNDS if continuous else 0):
            if isinstance(checked.obstacle, NoExactSolution) and checked.obstacle.scenario is not None:
                critical.append(checked.obstacle.scenario)
            elif attempt or checked.verdict or isinstance(checked.obstacle, TimeLimitError):
                break
            try:  # first without touching what the design leaves at 0
                design = _moved(claim, [j for j in continuous if claim.fixed[j]], critical, budget)
            except NoExactSolution:
                design = _moved(claim, continuous, critical, budget)
            checked = prove(replace(claim, fixed=design), budget, work)
    return checked if checked.verdict else first


def _moved(
    claim: Claim, movable: Sequence[int], scenarios: Sequence[Floats], settings: Settings
) -> dict[int, Value]:
    magnitudes = claim.region.joint.entry_magnitudes()
    ends = [to_rational(size) for size in magnitudes.tolist()]
    rows, system = SymbolicRows(over_entries(claim.given), Domain(ends, ends, [], [])), ExactSystem()
    design = rows.design(system, claim.fixed, movable)
    limit = to_rational(claim.bound + settings.margin(claim.bound, min(settings.tolerance, TOLERANCE)) / 2)
    inner = InnerLP(claim.stated, magnitudes, settings)
    recourse = [j for j in rows.lp.columns if j not in design]
    for scenario in scenarios:
        optimum = inner.solve(scenario)
        values = dict(enumerate(optimum.point.tolist(), 1)) if optimum.has_point else {}
        y = rows.unknowns(system, values, recourse)
        rows.require_at(system, design | y, [list(enumerate(map(to_rational, scenario.tolist()), 1))], limit)
    system.solve(settings, DESIGN_SLACK)
    return {j: system.value(form) for j, form in design.items()}
