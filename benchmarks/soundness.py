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
from tests.support.routes import as_if_large
from tests.support.wide_cases import FAMILIES, family_of, wide_case, wide_design
from tests.support.wide_model import WideCase

# A route checks its own answer, and says whether it closed the gap; None if it does not apply to the model.
Route = Callable[[WideCase], bool | None]
_MOST_EVALUATED = 64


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


ROUTES: dict[str, Route] = {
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
    return design.status == "optimal"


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
