"""cvxcert on each case of `field_cases.py`, beside its hand-written competitor or the textbook's best method."""

import math
import time
import warnings
import zlib
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import cvxcert as cc
from benchmarks.field_cases import ALL_CASES
from benchmarks.harness.markdown import brief, interval, print_table, ratio, seconds
from benchmarks.harness.measurement import Answer, Measurement, at_most, close, was_capped
from benchmarks.harness.run import Run
from benchmarks.textbook.contest import by_each_method
from benchmarks.textbook.generic import best_of
from benchmarks.textbook.loops import SAMPLE_SECONDS

_FIRST_DESIGN_LIMITS = (1, 2, 5, 10, 20, 40)


@dataclass(frozen=True, eq=False)
class _Contest:
    run: Run
    name: str
    data: Any

    @property
    def label(self) -> str:
        return f"{self.name}, seed {self.run.options.seed if ALL_CASES[self.name].is_random else 0}"

    def measure(
        self, method: str, solve: Any, limit: float, *arguments: Any, spare: float = 0.0
    ) -> Measurement:
        job = partial(solve, self.name, self.data, limit, *arguments)
        return self.run.measure(method, f"{self.label}, {limit:g} s", job, limit + spare, alone=True)

    def ours(self, method: str | None = None, limit: float | None = None) -> Measurement:
        return self.measure(
            f"cvxcert {method or 'default'}", _by_cvxcert, limit or self.run.time_limit, method
        )

    def theirs(self) -> Measurement:
        case = ALL_CASES[self.name]
        if case.competitor is None or self.run.options.textbook:
            return best_of(
                by_each_method(self.run, self.label, partial(case.model, self.data), case.is_design)
            )
        return self.measure("by hand", _by_hand, self.run.cap, spare=2 * SAMPLE_SECONDS)


def worst_cases(run: Run) -> None:
    """Worst cases, beside a program written by hand, or else the best of the textbook's generic methods.

    Each figure comes from a process of its own, and includes building the model. A loop that would pass the
    time limit is timed on a sample and scaled, and its interval is then the sample's.
    """
    _report(run, _contests(run, is_design=False), ("rlt", "exact", "enumerate"))


def designs(run: Run) -> None:
    """Designs, beside a program written by hand, or else the best of the textbook's generic methods.

    An interval runs from the best possible cost to the guaranteed one. The time of the first design is that of
    the shortest run that returns one, among limits of 1, 2, 5, 10, 20 and 40 s.
    """
    contests = _contests(run, is_design=True)
    _report(run, contests, ("rlt",))
    rows, holds = [], []
    for contest in contests:
        for method in [None, *(["rlt"] if run.options.methods else [])]:
            if not (plan := contest.ours(method)).design:
                continue
            key = zlib.crc32(repr(plan.design).encode())
            check = contest.measure(f"check of design {key:x}", _certify_design, run.time_limit, plan)
            is_refuted = bool(check.error) or not at_most(check.attained, plan.bound)
            verdict = (
                "REFUTED" if is_refuted else "proved" if at_most(check.bound, plan.bound) else "not refuted"
            )
            first = math.nan if method else _seconds_to_first_design(contest)
            rows.append(
                [contest.name, method or "default", brief(first), plan.bound, interval(check), verdict]
            )
            holds.append((contest.name, not is_refuted))
    print()
    print_table(["case", "method", "first design s", "guaranteed", "certified on its own", "guarantee"], rows)
    run.check("`certify(fixed=)` finds no scenario that beats a design's guarantee", holds)


def _contests(run: Run, is_design: bool) -> list[_Contest]:
    cases = {name: ALL_CASES[name] for name in run.options.cases}
    return [
        _Contest(run, name, case.data(run.options.seed, run.data))
        for name, case in cases.items()
        if case.is_design == is_design and (case.file is None or run.outside(case.file))
    ]


def _report(run: Run, contests: list[_Contest], methods: tuple[str, ...]) -> None:
    rows, named_rows, right, behind, exact = [], [], [], [], 0
    for contest in contests:
        name, ours = contest.name, contest.ours()
        theirs = Measurement() if run.options.alone else contest.theirs()
        named = {method: contest.ours(method) for method in methods if run.options.methods}
        their_time = seconds(theirs) + (f" ({theirs.note})" if theirs.note else "")
        rows.append(
            [
                *(name, interval(ours), ours.note, seconds(ours), brief(ours.megabytes)),
                *(interval(theirs), their_time, brief(theirs.megabytes), ratio(theirs, ours)),
            ]
        )
        named_rows.append([name, *(f"{interval(m)} ({seconds(m)})" for m in named.values())])
        others = {who: m for who, m in {"by hand": theirs, **named}.items() if not math.isnan(m.bound)}
        ends = [ALL_CASES[name].known_for(run.options.seed), *map(_ends, [ours, *others.values()])]
        right.append((name, not ours.error and at_most(max(e[0] for e in ends), min(e[1] for e in ends))))
        behind += [f"{name} ({who})" for who, m in others.items() if not _is_inside(ours, m)]
        exact += math.isfinite(ours.bound) and close(ours.attained, ours.bound)
    print_table(["case", "cvxcert", "how", "s", "MB", "by hand", "s", "MB", "their time / ours"], rows)
    if run.options.methods:
        print_table(["case", *(f"`{method}` (s)" for method in methods)], named_rows)
    print(f"- **Closed: {exact} of {len(contests)}.**")
    print(f"- An end of cvxcert's interval is worse than another's on: {', '.join(behind) or 'none'}.")
    run.check("all intervals of a case, the known one included, share a value", right)


def _ends(measured: Measurement) -> tuple[float, float]:
    if math.isnan(measured.bound):
        return -math.inf, math.inf
    return min(measured.attained, measured.bound), max(measured.attained, measured.bound)


def _is_inside(inner: Measurement, outer: Measurement) -> bool:
    (low, high), (outer_low, outer_high) = _ends(inner), _ends(outer)
    return at_most(outer_low, low) and at_most(high, outer_high)


def _seconds_to_first_design(contest: _Contest) -> float:
    whole = contest.ours()
    for limit in _FIRST_DESIGN_LIMITS:
        if limit < min(whole.seconds, contest.run.time_limit) and (early := contest.ours(limit=limit)).design:
            return early.seconds
    return whole.seconds


def _by_cvxcert(name: str, data: Any, limit: float, method: str | None) -> Answer:
    case, options = ALL_CASES[name], {"time_limit": limit} | ({"method": method} if method else {})
    if not case.is_design:
        return cc.certify(*case.model(data), **options)
    began = time.perf_counter()
    problem, uncertainty, first_stage = case.model(data)
    plan = cc.design(problem, uncertainty, first_stage, **options)
    spent = time.perf_counter() - began
    design = [] if plan.values is None else [plan.values[variable].tolist() for variable in first_stage]
    capped = was_capped(spent, limit) and plan.status != "optimal"
    return Measurement(plan.best_possible, plan.cost, spent, capped=capped, note=plan.status, design=design)


def _by_hand(name: str, data: Any, limit: float) -> Answer:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY calls a MILP that meets its time limit inaccurate
        found = ALL_CASES[name].competitor(data, limit)
    if isinstance(found, Measurement):
        return found
    # One that leaves a gap has no time to a proof, even if it has run out of ideas early.
    is_open = not (math.isfinite(found.bound) and close(found.attained, found.bound))
    return Measurement(float(found.attained), float(found.bound), time.perf_counter() - began, capped=is_open)


def _certify_design(name: str, data: Any, limit: float, plan: Measurement) -> Answer:
    problem, uncertainty, first_stage = ALL_CASES[name].model(data)
    fixed = {variable: np.array(value) for variable, value in zip(first_stage, plan.design, strict=True)}
    return cc.certify(problem, uncertainty, fixed=fixed, threshold=plan.bound, time_limit=limit)
