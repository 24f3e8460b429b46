"""Count false answers on random models with wide data, against brute force in rational arithmetic.

python -m benchmarks.soundness --models 5000 --seed 0
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import cvxcert as cc
from cvxcert.search.context import only
from tests.support.routes import as_if_large, ran
from tests.support.wide_cases import FAMILIES, family_of, wide_case, wide_design
from tests.support.wide_model import WideCase, differs, exceeds

# A route checks its own answer, and says whether it closed the gap; None if it does not apply to the model.
Route = Callable[[WideCase], bool | None]
_MOST_EVALUATED = 64
_WORK = 1.0


def evaluated(case: WideCase) -> bool:
    chosen = np.argsort(-case.values, kind="stable")[:_MOST_EVALUATED]
    chosen.sort()
    case.check_values(cc.evaluate(case.problem, map(case.scenario, case.points[chosen])), chosen)
    return True


def certified(method: str, *, with_threshold: bool = False, **options: Any) -> Route:
    def route(case: WideCase) -> bool | None:
        if method == "enumerate" and not case.is_complete:
            return None
        threshold = case.threshold if with_threshold else None
        with as_if_large():
            result = cc.certify(case.problem, case.uncertainty, method=method, threshold=threshold, **options)
        case.check(result)
        return result.holds is not None if with_threshold else result.status in ("exact", "infeasible")

    return route


def forced(*methods: str, helpers: tuple[str, ...] = (), with_threshold: bool = False) -> Route:
    """These methods alone. A model counts only if one of them had a turn."""

    def route(case: WideCase) -> bool | None:
        threshold = case.threshold if with_threshold else None
        with only(*methods, *helpers):
            result = cc.certify(case.problem, case.uncertainty, threshold=threshold, work_limit=_WORK)
        case.check(result)
        if not ran(result, *methods):
            return None
        return result.holds is not None if with_threshold else result.status in ("exact", "infeasible")

    return route


def by_default(case: WideCase) -> bool:
    result = cc.certify(case.problem, case.uncertainty, work_limit=_WORK)
    case.check(result)
    return result.status in ("exact", "infeasible")


def by_policy(case: WideCase) -> bool | None:
    """With full sight and no first stage, the worst case lies between the two ends."""
    if not np.isfinite(case.worst):
        return None
    found = cc.policy(case.problem, case.uncertainty, work_limit=_WORK)
    assert not exceeds(case.worst, case.sign * found.cost), f"false guarantee: {found.cost}"
    assert not case.is_complete or not exceeds(case.sign * found.best_possible, case.worst), (
        "false best_possible"
    )
    return found.status == "optimal"


def listed(case: WideCase) -> bool | None:
    if not case.is_discrete or len(case.points) > _MOST_EVALUATED:
        return None
    with as_if_large():
        found = list(cc.violations(case.problem, case.uncertainty, case.threshold))
    level = case.sign * case.threshold
    surely, maybe = ((case.values > level + room * max(1, abs(level))).sum() for room in (3e-6, 0))
    assert surely <= len(found) <= maybe, f"false list: {len(found)} violations, of {surely}"
    return True


ROUTES: dict[str, Route] = {
    "default": by_default,
    "dual-tree": forced("cut tree", "dual tree", helpers=("feasibility",)),
    "connected-cuts": forced("connected cuts", "network levels", "feasibility"),
    "level-tree": forced("level tree"),
    "milp": forced("milp", helpers=("feasibility",)),
    "splitting": forced("splitting"),
    "support": forced("support"),
    "exact-threshold": certified("exact", with_threshold=True, work_limit=_WORK),
    "violations": listed,
    "policy": by_policy,
    "evaluate": evaluated,
    "enumerate": certified("enumerate"),
    "rlt": certified("rlt"),
    "rlt-plain": certified("rlt", tighten=False, products="full"),
    "rlt-threshold": certified("rlt", with_threshold=True),
}
DESIGN_ROUTES = {"design-exact": "exact", "design-rlt": "rlt"}


def _designed(seed: int, method: str) -> bool:
    case = wide_design(seed)
    design = cc.design(case.problem, case.uncertainty, case.first_stage, method=method)
    case.check(design)
    return not differs(design.cost, case.best)  # an RLT design can be the best without knowing it


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0, help="of the first model; the others count up from it")
    parser.add_argument("--routes", nargs="+", choices=[*ROUTES, *DESIGN_ROUTES], default=list(ROUTES))
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    options = parser.parse_args(arguments)

    counts: dict[str, Counter[str]] = {name: Counter() for name in options.routes}
    for seed in range(options.seed, options.seed + options.models):
        case = wide_case(seed, options.families)
        for name, count in counts.items():
            family = "design" if name in DESIGN_ROUTES else family_of(seed, options.families)
            try:
                closed = _designed(seed, DESIGN_ROUTES[name]) if name in DESIGN_ROUTES else ROUTES[name](case)
            except (cc.CvxcertError, AssertionError) as error:
                outcome = "refused" if isinstance(error, cc.CvxcertError) else "false"
                print(f"{outcome}: {name}, seed {seed} ({family}): {error}", flush=True)
                count.update(["models", outcome])
            else:
                count.update(models=closed is not None, closed=bool(closed))

    columns = ("models", "closed", "refused", "false")
    print("| route | " + " | ".join(columns) + " |\n|---|" + "---:|" * len(columns))
    for name, count in counts.items():
        print(f"| {name} | " + " | ".join(f"{count[column]:,}" for column in columns) + " |")
    return int(any(count["false"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
