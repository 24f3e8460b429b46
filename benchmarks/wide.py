"""cvxcert beside the textbook's methods, on families of models that it was not tuned on."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cvxcert as cc
from benchmarks.field_cases import CASES
from benchmarks.harness.markdown import brief, interval, print_table
from benchmarks.harness.measurement import Answer, Measurement, at_most, close
from benchmarks.harness.profile import draw_profile, shifted_geometric_mean
from benchmarks.harness.run import Run, parser_for, report
from benchmarks.textbook import generic
from benchmarks.textbook.contest import by_each_method
from benchmarks.wide_cases import DESIGNS, FAMILIES

OURS, BEST = "cvxcert", "textbook's best"
_BEHIND, _GRACE_SECONDS = 3, 1  # times the best of the textbook, and seconds on top


@dataclass(frozen=True)
class _Case:
    name: str
    build: Callable[[], Sequence[Any]]
    for_textbook: Callable[[], Sequence[Any]]
    known: tuple[float, float]
    by_rsome: Callable[[], float] | None = None


def worst_cases(run: Run) -> None:
    """Worst cases.

    A cell has the seconds to a proved answer, and else the interval that was left. Each figure comes from a process
    of its own, and includes building the model. In the mean, an open case counts as its contender's time limit, and
    the shift is 1 s. A MILP that guessed a range proves nothing, so its case is open.
    """
    _compare(run, is_design=False)


def designs(run: Run) -> None:
    """Designs.

    The cells are as for worst cases. A case that a contender cannot state counts as open.
    """
    _compare(run, is_design=True)


def values(run: Run) -> None:
    """The stored values, found again without cvxcert."""
    rows, right = [], []
    for name, label in _chosen(run):
        family, size = FAMILIES[name], getattr(FAMILIES[name], label)
        job = partial(generic.measured, family.source, partial(family.for_source, size), run.cap)
        found = run.measure("stored value", f"{name} {label}", job, run.cap, is_baseline=True)
        rows.append([f"{name} {label}", size.value, interval(found), brief(found.seconds)])
        right.append((f"{name} {label}", found.is_exactly(size.value)))
    print_table(["case", "stored", "found", "s"], rows)
    run.check("the stored value is found again", right)


SECTIONS = {"worst_cases": worst_cases, "designs": designs, "values": values}


def _chosen(run: Run) -> list[tuple[str, str]]:
    return [(name, label) for name in run.options.families for label in run.options.sizes]


def _cases(run: Run, is_design: bool) -> list[_Case]:
    cases = []
    for name, label in _chosen(run):
        family, size = FAMILIES[name], getattr(FAMILIES[name], label)
        if (name in DESIGNS) == is_design:
            builds = partial(family.model, *size.arguments), partial(family.for_textbook, size)
            by_rsome = family.by_rsome and partial(family.by_rsome, *size.arguments)
            cases.append(_Case(f"{name} {label}", *builds, (size.value, size.value), by_rsome))
    for name, field in CASES.items() if run.options.fields else ():
        if field.is_design == is_design and (field.file is None or run.outside(field.file)):
            build = partial(field.model, field.data(0, run.data))
            cases.append(_Case(f"{name}, seed 0", build, build, field.known))
    return cases


def _compare(run: Run, is_design: bool) -> None:
    if not (cases := _cases(run, is_design)):
        return
    has_rsome = any(case.by_rsome for case in cases) and find_spec("rsome") is not None
    found = {case.name: _contest(run, case, is_design, has_rsome) for case in cases}
    names = list(found[cases[0].name])
    rows = [[c.name, interval(Measurement(*c.known)), *map(_cell, found[c.name].values())] for c in cases]
    print_table(["case", "known", *names], rows)

    times = {name: [_seconds_to_close(each[name]) for each in found.values()] for name in names}
    limits = dict.fromkeys(names, run.cap) | {OURS: run.time_limit}
    means = {name: shifted_geometric_mean([min(t, limits[name]) for t in times[name]]) for name in names}
    closed = {name: f"{sum(map(math.isfinite, times[name]))} of {len(cases)}" for name in names}
    summary = [[name, closed[name], brief(means[name]), brief(means[name] / means[OURS])] for name in names]
    print_table(["contender", "closed", "shifted geometric mean, s", "over cvxcert's"], summary)

    pairs = zip(found, times[OURS], times[BEST], strict=True)
    behind = [name for name, ours, best in pairs if ours > _BEHIND * best + _GRACE_SECONDS]
    print(
        f"- Over {_BEHIND} times the textbook's best, plus {_GRACE_SECONDS} s: {', '.join(behind) or 'none'}."
    )
    picture: Path = run.folder / f"profile_{'designs' if is_design else 'worst_cases'}.png"
    draw_profile(times, picture, f"{len(cases)} {'designs' if is_design else 'worst cases'}")
    print(f"- The performance profile is in {picture}.")
    right = [(c.name, _share_a_value(c.known, found[c.name])) for c in cases]
    run.check("all intervals of a case, the known one included, share a value", right)


def _contest(run: Run, case: _Case, is_design: bool, has_rsome: bool) -> dict[str, Measurement]:
    limit = run.time_limit
    job = partial(_by_cvxcert, case.build, limit)
    found = {OURS: run.measure("cvxcert wide", f"{case.name}, {limit:g} s", job, limit, alone=True)}
    theirs = by_each_method(run, case.name, case.for_textbook, is_design)
    found |= theirs | {BEST: generic.best_of(theirs)}
    if has_rsome:
        job = partial(_by_rsome, case.by_rsome)
        found["RSOME"] = (
            run.measure("RSOME", case.name, job, run.cap, alone=True, is_baseline=True)
            if case.by_rsome
            else Measurement()
        )
    return found


def _by_cvxcert(build: Callable[[], Sequence[Any]], limit: float) -> Answer:
    question = build()
    return (cc.design if len(question) == 3 else cc.certify)(*question, time_limit=limit)


def _by_rsome(solve: Callable[[], float]) -> Measurement:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = float(solve())
    return Measurement(value, value, time.perf_counter() - began)


def _seconds_to_close(found: Measurement) -> float:
    return found.seconds if close(found.attained, found.bound) else math.inf


def _cell(found: Measurement) -> str:
    if found.error or math.isnan(found.bound):
        return "failed" if found.error else "-"
    if math.isfinite(_seconds_to_close(found)):
        return brief(found.seconds)
    return interval(found) + f" ({found.note})" * ("guess" in found.note or found.note == "killed")


def _share_a_value(known: tuple[float, float], found: dict[str, Measurement]) -> bool:
    ends = [known, *(sorted([m.attained, m.bound]) for m in found.values() if not math.isnan(m.bound))]
    return not found[OURS].error and at_most(max(low for low, _ in ends), min(high for _, high in ends))


def main(argv: Sequence[str] | None = None) -> int:
    default = "the first two; families may be named too"
    parser = parser_for(__doc__, SECTIONS, cap=60, time_limit=60, default=default)
    usual, aside = ([name for name, f in FAMILIES.items() if f.is_aside == kept] for kept in (False, True))
    parser.epilog += f"\n\nfamilies:\n  {' '.join(usual)}\nkept aside:\n  {' '.join(aside)}"
    parser.add_argument("--aside", action="store_true", help="run the families that are kept aside instead")
    parser.add_argument("--fields", action="store_true", help="add the cases of benchmarks.fields")
    parser.add_argument("--size", choices=["small", "large"], help="only this one; --quick means small")
    given = parser.parse_intermixed_args(argv)
    named = [name for name in dict.fromkeys(given.sections) if name in FAMILIES]
    if not given.aside and (hidden := [name for name in named if name in aside]):
        parser.error(f"{hidden[0]} is kept aside, and runs only with --aside")
    given.families = named or (aside if given.aside else usual)
    given.sections = [name for name in given.sections if name not in FAMILIES] or ["worst_cases", "designs"]
    given.sizes = [given.size] if given.size else ["small"] if given.quick else ["small", "large"]
    given.cap = given.cap or given.time_limit  # both sides get the same time
    return report(parser, SECTIONS, given)


if __name__ == "__main__":
    sys.exit(main())
