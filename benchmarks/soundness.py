"""Count false answers on random models with wide data, against brute force in rational arithmetic.

python -m benchmarks.soundness --models 5000 --seed 0 --jobs 2

Each model gets the default route, and one other route that applies to it. Every result whose basis is "proof" must
pass the default ``verify`` against its problem and set.
"""

import argparse
import itertools
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

import cvxcert as cc
from benchmarks.oracles.wide_cases import ALL_FAMILIES, family_of, wide_case, wide_design
from benchmarks.oracles.wide_model import DesignCase, WideCase
from cvxcert.search import table
from cvxcert.search.context import only

# A route checks its own answer, and counts it in the columns of the table; None if it does not apply to the model.
Outcome = dict[str, bool]
Route = Callable[[WideCase], Outcome | None]
_COLUMNS = ("models", "closed", "verified", "refused", "false")
_MOST_EVALUATED = 64
_MOST_RANDOM = 4  # entries of a distribution
_WORK = 0.5
_FOR_LARGE = [method.name for method in table.ROUTES if method.name not in ("enumerate", "support")]


def certified(*forced: str, among: Sequence[str] = (), with_threshold: bool = False, **options: Any) -> Route:
    """``certify`` with only the methods named, if any are. A model counts only if one of ``forced`` had a turn."""

    def route(case: WideCase) -> Outcome | None:
        if options.get("method") == "enumerate" and not case.is_complete:
            return None
        threshold = case.threshold if with_threshold else None
        methods: AbstractContextManager[Any] = only(*forced, *among) if forced or among else nullcontext()
        with methods:
            result = cc.certify(
                case.problem, case.uncertainty, threshold=threshold, work_limit=_WORK, **options
            )
        case.check(result)
        if forced and not {f"{name} begins" for name in forced} & {step.step for step in result.history}:
            return None
        is_closed = result.holds is not None if with_threshold else result.status in ("exact", "infeasible")
        return {"closed": is_closed, "verified": _verified(result, case)}

    return route


def _verified(result: Any, case: WideCase | DesignCase) -> bool:
    if result.basis != "proof":
        return False
    verdict = cc.verify(result.certificate, case.problem, case.uncertainty)
    assert verdict.valid, f"false basis: {verdict.reason}"
    return True


def evaluated(case: WideCase) -> Outcome:
    chosen = np.sort(np.argsort(-case.values, kind="stable")[:_MOST_EVALUATED])
    case.check_values(cc.evaluate(case.problem, map(case.scenario, case.points[chosen])), chosen)
    return {"closed": True}


def by_policy(case: WideCase) -> Outcome | None:
    """With full sight and no first stage, the worst case lies between the two ends."""
    if not np.isfinite(case.worst):
        return None
    found = cc.policy(case.problem, case.uncertainty, work_limit=_WORK)
    assert not case.exceeds(case.worst, case.sign * found.cost), f"false guarantee: {found.cost}"
    assert not case.is_complete or not case.exceeds(case.sign * found.best_possible, case.worst), (
        "false best_possible"
    )
    return {"closed": found.status == "optimal", "verified": _verified(found, case)}


def listed(case: WideCase) -> Outcome | None:
    if not case.is_discrete or len(case.points) > _MOST_EVALUATED:
        return None
    with only(*_FOR_LARGE):
        found = list(cc.violations(case.problem, case.uncertainty, case.threshold))
    points = {tuple(np.concatenate([v.scenario[p] for p in case.model.parameters])) for v in found}
    surely, maybe = (set(map(tuple, case.points[chosen])) for chosen in case.violated(case.values))
    assert surely <= points <= maybe, f"false list: {len(points)} violations, of {len(surely)}"
    return {"closed": True}


def weighed(case: WideCase) -> Outcome | None:
    """A few entries fail independently, among them those of the worst scenario."""
    if not case.is_discrete or not np.isin(case.points, (0, 1)).all():
        return None
    random = np.argsort(-case.points[case.values.argmax()], kind="stable")[:_MOST_RANDOM]
    points = np.zeros((2 ** len(random), case.points.shape[1]))
    points[:, random] = list(itertools.product([0, 1], repeat=len(random)))
    chances = np.where(points[:, random], 0.25, 0.75).prod(axis=1)
    odds = math.prod(cc.Independent(p, 0.25 * may) for p, may in case.scenario(points[-1]).items())
    risk = cc.probability(case.problem, odds, case.threshold, work_limit=_WORK)
    costs = np.array([float(case.exact.value(point)) for point in points.tolist()])
    surely, maybe = (chances[chosen].sum() for chosen in case.violated(costs))
    assert surely <= risk.upper and risk.lower <= maybe, (
        f"false probability: {risk.lower} to {risk.upper}, of {surely}"
    )
    return {"closed": risk.status == "exact"}


def designed(case: DesignCase, **options: Any) -> Outcome:
    design = cc.design(case.problem, case.uncertainty, case.first_stage, **options)
    case.check(design)
    # An RLT design can be the best without knowing it.
    return {"closed": not case.case.differs(design.cost, case.best), "verified": _verified(design, case)}


ROUTES: dict[str, Route] = {
    "default": certified(),
    "threshold": certified(with_threshold=True),
    "proof": certified(proof=True),
    "dual-tree": certified("cut tree", "dual tree", among=["feasibility", "slope ranges"]),
    "connected-cuts": certified("connected cuts", "network levels", "feasibility"),
    "level-tree": certified("level tree"),
    "milp": certified("milp", among=["feasibility", "slope ranges"]),
    "fixed-recourse": certified("fixed recourse"),
    "splitting": certified("splitting"),
    "dual-splitting": certified("dual splitting"),
    "period-rlt": certified("period rlt"),
    "point-by-point": certified(
        "point by point", among=["cut tree", "dual tree", "level tree", "network levels"]
    ),
    "support": certified("support"),
    "exact-threshold": certified(among=_FOR_LARGE, with_threshold=True, method="exact"),
    "violations": listed,
    "probability": weighed,
    "policy": by_policy,
    "evaluate": evaluated,
    "enumerate": certified(among=_FOR_LARGE, method="enumerate"),
    "rlt": certified(among=_FOR_LARGE, method="rlt"),
    "rlt-plain": certified(among=_FOR_LARGE, method="rlt", tighten=False, products="full"),
    "rlt-threshold": certified(among=_FOR_LARGE, with_threshold=True, method="rlt"),
}
DESIGN_ROUTES = {
    "design-exact": partial(designed, method="exact"),
    "design-rlt": partial(designed, method="rlt"),
    "design-proof": partial(designed, proof=True),
}
# The routes that few models take. Every other model of these families tries them first.
_RARE = {
    "utilization": ["connected-cuts"],
    "uncertain_yields": ["dual-splitting", "splitting"],
    "uncertain_costs": ["dual-splitting", "splitting"],
    "periods": ["period-rlt"],
    "listed_yields": ["point-by-point"],
}


def _in_rotation(seed: int, family: str, routes: Sequence[str]) -> Iterator[str]:
    rng = np.random.default_rng(seed)
    first = [name for name in _RARE.get(family, ()) if name in routes] if rng.random() < 0.5 else []
    # A design costs as much as four other routes.
    last = [name for name in DESIGN_ROUTES if name in routes] if rng.random() < 0.75 else []
    yield from (name for name in routes if name == "default")
    yield from rng.permutation(first).tolist()
    yield from rng.permutation([name for name in routes if name not in (*first, *last, "default")]).tolist()
    yield from rng.permutation(last).tolist()


def _tried(seed: int, options: argparse.Namespace) -> Counter[tuple[str, str]]:
    """Run one model's routes, and count by route and column."""
    counts: Counter[tuple[str, str]] = Counter()
    began, case, family = (
        time.process_time(),
        wide_case(seed, options.families),
        family_of(seed, options.families),
    )
    for name in _in_rotation(seed, family, options.routes):
        try:
            outcome = DESIGN_ROUTES[name](wide_design(seed)) if name in DESIGN_ROUTES else ROUTES[name](case)
        except (cc.CvxcertError, AssertionError) as error:
            column = "refused" if isinstance(error, cc.CvxcertError) else "false"
            print(
                f"{column}: {name}, seed {seed} ({'design' if name in DESIGN_ROUTES else family}): {error}",
                flush=True,
            )
            outcome = {column: True}
        if outcome is not None:
            counts.update((name, column) for column in _COLUMNS if outcome.get(column, column == "models"))
            if name != "default" and not options.all_routes:
                break
    counts["all", "milliseconds"] = round(1000 * (time.process_time() - began))
    return counts


def main(arguments: Sequence[str] | None = None) -> int:
    routes, families = [*ROUTES, *DESIGN_ROUTES], list(ALL_FAMILIES)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0, help="of the first model; the others count up from it")
    parser.add_argument("--routes", nargs="+", choices=routes, default=routes)
    parser.add_argument("--families", nargs="+", choices=families, default=families)
    parser.add_argument("--all-routes", action="store_true", help="give each model every route")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    options = parser.parse_args(arguments)

    seeds, tried = range(options.seed, options.seed + options.models), partial(_tried, options=options)
    with ProcessPoolExecutor(options.jobs) as pool:
        counts = sum((pool.map if options.jobs > 1 else map)(tried, seeds), Counter[tuple[str, str]]())

    print("| route | " + " | ".join(_COLUMNS) + " |\n|---|" + "---:|" * len(_COLUMNS))
    for name in options.routes:
        print(f"| {name} | " + " | ".join(f"{counts[name, column]:,}" for column in _COLUMNS) + " |")
    print(
        f"\n{options.models:,} models took {counts['all', 'milliseconds'] / 1000:,.0f} s of processor time."
    )
    return int(any(counts[name, "false"] for name in options.routes))


if __name__ == "__main__":
    sys.exit(main())
