"""Duals, RLT bounds and exact worst cases on public data: Netlib, a railway and power grids."""

import json
import time
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import cvxpy as cp

import cvxcert as cc
from benchmarks import baselines
from benchmarks.harness.markdown import percent, print_table, ratio, seconds
from benchmarks.harness.measurement import Measurement, at_most
from benchmarks.harness.run import Run
from benchmarks.models import netlib, power, railway

_SAMPLE = 300  # scenarios of a CVXPY loop that are timed


def netlib_duals(run: Run) -> None:
    """The duals of Netlib's LPs."""
    if (folder := run.outside(Path("netlib"))) is None:
        return
    optima = {
        name: row["published"] for name, row in json.loads((folder / "optima.json").read_text()).items()
    }
    names = list(optima)[: 3 if run.quick else None]
    duals = {n: float(cc.dual(netlib.read_mps(folder / f"{n}.mps")).problem.solve(cp.HIGHS)) for n in names}
    errors = {name: abs(duals[name] / optima[name] - 1) for name in names}
    print_table(
        ["LP", "published", "dual", "relative error"],
        [[name, optima[name], duals[name], f"{errors[name]:.0e}"] for name in names],
    )
    run.check("the dual reaches the published optimum to 1e-7", ((n, errors[n] <= 1e-7) for n in names))


def looseness(run: Run) -> None:
    """How loose the RLT is on other models.

    The railway's flow is maximised, so its bounds lie below the exact value.
    """
    limit, questions = run.time_limit, []
    for count in (2,) if run.quick else (2, 3):
        solve = partial(certify_grid, power.read_grid("case24"), count)
        questions.append((f"case24, {count} outages", solve, power.KNOWN_SHED["case24", count], 1))
    if path := run.outside(railway.FILE):
        questions += [
            (f"railway, {spelling}, {count} cut", partial(_cut, path, spelling, count), known, -1)
            for spelling in railway.SPELLINGS
            for count, known in railway.KNOWN_FLOW.items()
            if 0 < count <= (1 if run.quick else 5)
        ]
    rows, valid = [], []
    for name, solve, known, sign in questions:
        rlt = run.measure("grown RLT", name, partial(solve, method="rlt", time_limit=limit), limit)
        rows.append([name, known, rlt.bound, percent(abs(rlt.bound / known - 1)), rlt.attained, seconds(rlt)])
        valid.append(
            (name, at_most(sign * rlt.attained, sign * known) and at_most(sign * known, sign * rlt.bound))
        )
    print_table(["case", "exact", "RLT bound", "off by", "scenario found", "s"], rows)
    run.check("the known value lies between the scenario's and the bound", valid)


def load_shedding(run: Run) -> None:
    """DC load shedding against loops over every scenario.

    cvxcert runs with its defaults, and all three on HiGHS.
    """
    rows, right, headlines = [], [], []
    for name, count in [("case24", 2)] if run.quick else [("case24", 3), ("case118", 2)]:
        grid, case, known = power.read_grid(name), f"{name}, {count} outages", power.KNOWN_SHED[name, count]
        ours = run.measure("auto", case, partial(certify_grid, grid, count))
        warm = run.measure("warm loop", case, partial(loop_over_grid, grid, count, run.cap), run.cap)
        sample = run.measure("CVXPY loop, scaled", case, partial(_sampled_loop, grid, count))
        over_warm, under_cvxpy = ratio(ours, warm), ratio(sample, ours)
        rows.append([case, f"{sample.count:,}", ours.bound, ours.note, *map(seconds, (ours, warm, sample))])
        headlines.append(
            f"- **{case}: {over_warm} times the warm loop's time; {under_cvxpy} times as fast as CVXPY's loop.**"
        )
        right.append((case, ours.is_exactly(known) and warm.agrees_with(known)))
    print_table(["case", "scenarios", "MW", "route", "cvxcert s", "warm loop s", "CVXPY loop s"], rows)
    print(*headlines, sep="\n")
    print(f"- The CVXPY loop is timed on {_SAMPLE} evenly spaced scenarios, after compiling, and scaled.")
    run.check("cvxcert and the warm loop give the known load shed", right)


def interdiction(run: Run) -> None:
    """The railway of Harris and Ross, with edges cut."""
    if (path := run.outside(railway.FILE)) is None:
        return
    rows, right = [], []
    for spelling in railway.SPELLINGS:
        for count in (1, 3) if run.quick else (1, 3, 5):
            case = f"railway, {spelling}, {count} cut"
            found = run.measure("auto", case, partial(_cut, path, spelling, count))
            rows.append([spelling, count, found.bound, found.note, seconds(found)])
            right.append((case, found.is_exactly(railway.KNOWN_FLOW[count])))
    print_table(["spelling", "edges cut", "maximum flow", "route", "s"], rows)
    run.check("the flow is the known one, and proved", right)


def certify_grid(grid: power.Grid, count: int, **options: Any) -> cc.Result:
    problem, out = power.load_shedding(grid)
    return cc.certify(problem, cc.Binary(out, exactly=count), **options)


def loop_over_grid(grid: power.Grid, count: int, cap: float) -> baselines.Interval:
    return baselines.worst_of(baselines.warm_grid(grid), baselines.failures([grid.lines], [count]), cap)


def _cut(path: Path, spelling: str, count: int, **options: Any) -> cc.Result:
    problem, cut = railway.maximum_flow(railway.read_railway(path), spelling)
    return cc.certify(problem, cc.Binary(cut, at_most=count), **options)


def _sampled_loop(grid: power.Grid, count: int) -> Measurement:
    total = baselines.count_failures([grid.lines], [count])
    sample = list(islice(baselines.failures([grid.lines], [count]), 0, None, max(1, total // _SAMPLE)))[
        :_SAMPLE
    ]
    value_at = baselines.resolved_by_cvxpy(*power.load_shedding(grid))
    value_at(())
    began = time.perf_counter()
    baselines.worst_of(value_at, sample)
    return Measurement(seconds=(time.perf_counter() - began) * total / len(sample), count=total)
