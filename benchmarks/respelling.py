"""Whether it matters how a worst-case question is spelled.

python -m benchmarks.respelling                                 the usual cases, in every spelling
python -m benchmarks.respelling gas_power_3 --only split_equalities --work-limit 10

A case is one of `benchmarks.fields`, or a family of `benchmarks.wide` at its large size. The measure is counted work,
so the figures repeat. It exits with 1 if a spelling changes the value, opens a closed case, or costs more than 5 times
the work plus 1.
"""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import mul
from pathlib import Path

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

import cvxcert as cc
from benchmarks.field_cases import ALL_CASES
from benchmarks.harness.markdown import brief, interval, print_table
from benchmarks.harness.measurement import Measurement, at_most, close
from benchmarks.wide_cases import WORST_CASES
from examples.traffic_failures import Backbone

Question = tuple[cp.Problem, cc.UncertaintySet]
USUAL = (
    *(
        "grid118_k2",
        "backbone20_k3",
        "survival_k3",
        "exposure_k3",
        "transport30",
        "gas_power_2",
        "gas_power_3",
    ),
    *("feeder_k6", "median_r8", "makespan120", "control12", "factors57", "factors118"),
)
_TIMES, _GRACE = 5, 1


def redundant_rows(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """Beside each constraint, the sum of its rows; and beside each inequality, a looser copy."""

    def with_consequences(row: cp.Constraint) -> list[cp.Constraint]:
        looser = [row.expr <= 1] if isinstance(row, Inequality) else []
        return [row, _like(row, cp.sum(row.expr), 0), *looser]

    return _rewritten(problem, with_consequences), uncertainty


def redundant_bounds(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """Each Variable's declared sign and bounds, again as rows."""
    rows = []
    for variable in problem.variables():
        rows += [variable >= 0] * variable.is_nonneg() + [variable <= 0] * variable.is_nonpos()
        for sign, end in zip((-1, 1), variable.bounds or (), strict=False):
            if isinstance(end, cp.Expression) or np.isfinite(end).all():
                rows.append(sign * variable <= sign * end)
    return cp.Problem(problem.objective, [*problem.constraints, *rows]), uncertainty


def scaled_rows(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """Each row times a factor of its own, between 0.01 and 100."""
    rng = np.random.default_rng(0)

    def scaled(row: cp.Constraint) -> list[cp.Constraint]:
        return [_like(row, cp.multiply(10 ** rng.uniform(-2, 2, row.shape), row.expr), 0)]

    return _rewritten(problem, scaled), uncertainty


def split_equalities(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """Each equality as two inequalities."""

    def split(row: cp.Constraint) -> list[cp.Constraint]:
        return [row.expr <= 0, row.expr >= 0] if isinstance(row, Equality) else [row]

    return _rewritten(problem, split), uncertainty


def helper_sides(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """A Variable for each side of a constraint that is affine and no plain number."""

    def through_helpers(row: cp.Constraint) -> list[cp.Constraint]:
        sides, definitions = list(row.args), []
        for at, side in enumerate(row.args):
            if side.is_affine() and (side.variables() or side.parameters()):
                sides[at] = cp.Variable(side.shape)
                definitions.append(sides[at] == side)
        return [*definitions, _like(row, *sides)]

    return _rewritten(problem, through_helpers), uncertainty


def helper_objective(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """A Variable that bounds the objective, and is optimised in its place."""
    level, objective = cp.Variable(name="level"), problem.objective
    row = objective.expr <= level if isinstance(objective, cp.Minimize) else objective.expr >= level
    return cp.Problem(type(objective)(level), [*problem.constraints, row]), uncertainty


def negated_objective(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """Maximize for Minimize, or the other way round. The value changes its sign."""
    return cp.Problem(-problem.objective, problem.constraints), uncertainty


def set_by_rows(problem: cp.Problem, uncertainty: cc.UncertaintySet) -> Question:
    """Constraints in place of a Binary's count, and a Polyhedron in place of a Budget or a Box."""
    return problem, reduce(mul, map(_by_rows, getattr(uncertainty, "factors", [uncertainty])))


RESPELLINGS: dict[str, Callable[..., Question]] = {
    respell.__name__: respell
    for respell in (
        *(redundant_rows, redundant_bounds, scaled_rows, split_equalities),
        *(helper_sides, helper_objective, negated_objective, set_by_rows),
    )
}


def _rewritten(problem: cp.Problem, rewrite: Callable[[cp.Constraint], list[cp.Constraint]]) -> cp.Problem:
    rows = (rewrite(row) if isinstance(row, Equality | Inequality) else [row] for row in problem.constraints)
    return cp.Problem(problem.objective, [row for group in rows for row in group])


def _like(row: cp.Constraint, left: cp.Expression, right: cp.Expression | float) -> cp.Constraint:
    return left == right if isinstance(row, Equality) else left <= right


def _by_rows(given: cc.UncertaintySet) -> cc.UncertaintySet:
    match given:
        case cc.Binary(p=p, at_most=at_most, exactly=exactly) if (at_most, exactly) != (None, None):
            count = cp.sum(p) <= at_most if exactly is None else cp.sum(p) == exactly
            return cc.Binary(p, [*given.constraints, count], among=given.among)
        case cc.Box(p=p):
            return cc.Polyhedron(p, [p >= given.lower, p <= given.upper])
        case cc.Budget(p=p):
            z = cp.Variable(p.shape, name="z")
            least, most = {"up": (0, 1), "down": (-1, 0), "both": (-1, 1)}[given.direction]
            spent = cp.sum({"up": z, "down": -z, "both": cp.abs(z)}[given.direction], axis=given.axis)
            moved = p == given.nominal + cp.multiply(given.deviation, z)
            return cc.Polyhedron(p, [moved, z >= least, z <= most, spent <= given.budget])
    return given


def balance_at_destinations(backbone: Backbone, failures: int) -> Question:
    """`traffic_failures.model`, with each commodity's balance also written at its destination."""
    nodes, arcs = backbone.incidence.shape
    down = cp.Parameter(len(backbone.capacity), name="down")
    flow, peak = cp.Variable((arcs, nodes), nonneg=True, name="flow"), cp.Variable(name="peak")
    left = cp.multiply(backbone.capacity, 1 - down)
    constraints = [
        backbone.incidence @ flow == backbone.traffic - np.diag(backbone.traffic.sum(axis=0)),
        cp.sum(flow, axis=1) <= peak * cp.hstack([left, left]),
    ]
    return cp.Problem(cp.Minimize(peak), constraints), cc.Binary(down, at_most=failures)


def with_redundant_count(problem: cp.Problem, uncertainty: cc.Binary, count: int) -> Question:
    return problem, cc.Binary(uncertainty.p, uncertainty.constraints, at_most=count, among=uncertainty.among)


def _special(name: str, folder: Path | None) -> dict[str, Callable[[], Question]]:
    """The spellings that only this case has."""
    if name not in ALL_CASES:
        return {}
    case = ALL_CASES[name]
    data = case.data(0, folder)
    if name.startswith("factors") and not case.model.keywords["angles"]:
        return {"angles": partial(case.model, data, angles=True)}
    if name.startswith("backbone"):
        return {"balance_at_destinations": partial(balance_at_destinations, data, **case.model.keywords)}
    if name.startswith("gas_power"):
        return {
            "redundant_count": lambda: with_redundant_count(*case.model(data), case.model.keywords["budget"])
        }
    return {}


def _builder(name: str, folder: Path | None) -> Callable[[], Question]:
    if name in WORST_CASES:
        return partial(WORST_CASES[name].model, *WORST_CASES[name].large.arguments)
    return partial(ALL_CASES[name].model, ALL_CASES[name].data(0, folder))


@dataclass(frozen=True)
class Outcome:
    """The worst case of the minimised objective lies in `ends`."""

    ends: Measurement
    work: float = math.nan

    @property
    def is_closed(self) -> bool:
        return close(self.ends.attained, self.ends.bound)


def _outcome(question: Question, work_limit: float) -> Outcome:
    try:
        result = cc.certify(*question, work_limit=work_limit)
    except cc.CvxcertError as error:
        return Outcome(Measurement(error=str(error)))
    sign = 1 if isinstance(question[0].objective, cp.Minimize) else -1
    return Outcome(Measurement(sign * result.attained, sign * result.bound), result.work)


def fault_of(first: Outcome, respelled: Outcome) -> str:
    """What the spelling has made worse, if anything."""
    one, other = first.ends, respelled.ends
    if other.error:
        return f"refused: {other.error}"
    if not one.error and not at_most(max(one.attained, other.attained), min(one.bound, other.bound)):
        return "WRONG"
    if first.is_closed and not respelled.is_closed:
        return "opens"
    return "slower" if first.is_closed and respelled.work > _TIMES * first.work + _GRACE else ""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=USUAL, metavar="CASE")
    parser.add_argument("--only", nargs="+", choices=[*RESPELLINGS, "special"], help="these spellings")
    parser.add_argument("--work-limit", type=float, default=30.0, help="for the first spelling (default 30)")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args(arguments)
    known = [
        name for name, case in ALL_CASES.items() if not case.is_design and (options.data or not case.file)
    ]
    known += [name for name, family in WORST_CASES.items() if not family.is_aside]
    if unknown := [name for name in options.cases if name not in known]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(known)}")

    rows, only = [], options.only or [*RESPELLINGS, "special"]
    for name in options.cases:
        build = _builder(name, options.data)
        first = _outcome(build(), options.work_limit)
        rows.append([name, "as written", interval(first.ends), brief(first.work), first.ends.error])
        print(*rows[-1], file=sys.stderr)
        questions = {label: respell(*build()) for label, respell in RESPELLINGS.items() if label in only}
        questions |= {
            label: make() for label, make in _special(name, options.data).items() if "special" in only
        }
        # A little past the work that is allowed, a spelling has failed whatever comes of it.
        limit = 1.2 * (_TIMES * first.work + _GRACE) if first.is_closed else options.work_limit
        for label, question in questions.items():
            found = _outcome(question, limit)
            rows.append([name, label, interval(found.ends), brief(found.work), fault_of(first, found)])
            print(*rows[-1], file=sys.stderr)
    print_table(["case", "spelling", "minimised objective", "work", "fault"], rows)
    faults = [f"{row[0]} ({row[1]})" for row in rows if row[-1]]
    print(f"- At fault: {', '.join(faults) or 'none'}.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
