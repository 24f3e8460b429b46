"""Move a design by a tiny amount, so that it is feasible exactly and not just within a solver's tolerance.

An optimal design leaves no slack in its critical scenarios, and in its budget. One exact system holds the design and
a copy of the recourse for each such scenario. If the proof then fails at another scenario, that is added.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cvxcert.checker.format.content import Value
from cvxcert.checker.rational.affine import Unproved, to_rational
from cvxcert.checker.rational.domain import Domain
from cvxcert.engine.settings import Settings
from cvxcert.errors import CertificateError, SolverError, TimeLimitError
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.prover.certificate import Checked, prove
from cvxcert.prover.claim import Claim, over_entries
from cvxcert.prover.exact_proofs import SymbolicRows
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.solvers.exact_system import DESIGN_SLACK, ExactSystem, NoExactSolution

_ROUNDS = 12


def prove_design(
    claim: Claim, continuous: Sequence[int], scenarios: Sequence[Floats], settings: Settings, work: float
) -> Checked:
    """As ``prove``, for a design in ``claim.fixed`` whose columns ``continuous`` may move."""
    first = checked = prove(claim, settings, work, anew=not continuous)
    budget, critical = settings.with_budget(work), list(scenarios)
    with suppress(Unproved, CertificateError, SolverError, TimeLimitError):
        for attempt in range(_ROUNDS if continuous else 0):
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
    inner, recourse = InnerLP(claim.lp, magnitudes, settings), [j for j in rows.lp.columns if j not in design]
    for scenario in scenarios:
        optimum = inner.solve(scenario)
        values = dict(enumerate(optimum.point.tolist(), 1)) if optimum.has_point else {}
        y = rows.unknowns(system, values, recourse)
        rows.require_at(system, design | y, [list(enumerate(map(to_rational, scenario.tolist()), 1))], limit)
    system.solve(settings, DESIGN_SLACK)
    return {j: system.value(form) for j, form in design.items()}
