"""What proofs cost, and how checking grows: `python -m benchmarks.checking [SECTION ...]`.

All times are processor seconds. The exit status is 1 if a proof is missing, invalid or off its known value.
"""

import argparse
import inspect
import math
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import cvxcert as cc
from benchmarks.cases import INSTANCES, Case, reference
from benchmarks.harness.measurement import close, warm_up
from cvxcert import supplychain as sc

SOLVE_SECONDS = 15
LARGE_SECONDS = 600


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def proved(problem: Any, uncertainty: Any, path: Path) -> cc.Result:
    """Search with `proof=True`, and save the certificate."""
    result = cc.certify(problem, uncertainty, proof=True, time_limit=LARGE_SECONDS)
    if result.certificate is None:
        raise SystemExit(f"There is no proof: {result}")
    result.certificate.save(path)
    return result


def reference_cases(path: Path) -> None:
    """Each finite reference case, without and with `proof=True`. Proving includes saving, and checking reading."""
    print(f"{'':<28}{'plain s':>9}{'basis':>11}{'prove s':>9}{'check s':>9}{'file kB':>9}{'over exact':>12}")
    totals, slower = [0.0, 0.0, 0.0], 0.0
    cases = [case for case in reference("failures") + reference("large") if case.exact != math.inf]
    for case in cases:
        model, failures = case.question()
        plain, solving = timed(cc.certify, model.problem, failures)
        proving = timed(proved, model.problem, failures, path)[1]
        verdict, checking = timed(cc.verify, path)
        if case.exact is None or not verdict.valid or abs(verdict.bound - case.exact) > 1e-5:
            raise SystemExit(f"{case.name}: {verdict}")
        totals = [a + b for a, b in zip(totals, (solving, proving, checking), strict=True)]
        slower = max(slower, checking / proving)
        figures = f"{proving:>9.2f}{checking:>9.2f}{path.stat().st_size / 1e3:>9.0f}"
        print(f"{case.name:<28}{solving:>9.2f}{plain.basis:>11}{figures}{verdict.bound - case.exact:>12.1e}")
    print(f"All {len(cases)} are strict. Proving takes {totals[1] / totals[0]:.2f} times as long as solving.")
    print(f"Checking takes {totals[2] / totals[1]:.2f} times as long as proving, and at most {slower:.2f}.")


def large_proofs(path: Path) -> None:
    """Proofs of many nodes or scenarios. Proving includes building the certificate and saving it."""
    from benchmarks.field_cases import CASES  # its grids need an extra package

    model, failures = Case("large", "utilization", (1, 1, 1)).question()
    questions = {"large (1,1,1) utilization": (model.problem, failures, 1.750855)}
    for name in ("transport30", "grid118_k2_big_m"):
        case = CASES[name]
        questions[name] = (*case.model(case.data(0, None))[:2], case.known[0])
    print(f"{'':<28}{'method':>10}{'prove s':>9}{'check s':>9}{'file MB':>9}{'residual':>10}{'strict':>8}")
    for name, (problem, uncertainty, known) in questions.items():
        result, proving = timed(proved, problem, uncertainty, path)
        verdict, checking = timed(cc.verify, path, strict=False)
        if not verdict.valid or not close(verdict.bound, known):
            raise SystemExit(f"{name}: {verdict}")
        figures = f"{proving:>9.1f}{checking:>9.1f}{path.stat().st_size / 1e6:>9.1f}{verdict.residual:>10.1e}"
        print(f"{name:<28}{result.certificate.document['proof']['method']:>10}{figures}{verdict.strict!s:>8}")


def exact_proofs(path: Path) -> None:
    """Proofs of equalities, policies and designs. Proving includes the prover's own check, and saving."""
    from benchmarks.field_cases import CASES  # its grids need an extra package
    from examples import inventory, power_outages
    from examples.grids import read_grid

    location, grid = CASES["location20"], read_grid("pglib_opf_case24_ieee_rts")
    questions = {
        "24 buses, 2 outages": (partial(cc.certify, proof=True), power_outages.model(grid, outages=2)),
        "inventory policy": (cc.policy, inventory.model()),
        "inventory policy, ellipsoid": (cc.policy, inventory.model(radius=2)),
        "location20": (partial(cc.design, proof=True), location.model(location.data(0, None))),
    }
    print(f"{'':<28}{'call s':>9}{'prove s':>9}{'check s':>9}{'file kB':>9}")
    for name, (ask, arguments) in questions.items():
        result, calling = timed(ask, *arguments)
        proving = timed(lambda result=result: result.certificate.save(path))[1]
        verdict, checking = timed(cc.verify, path, *arguments[:2])
        if not verdict.valid or result.basis != "proof":
            raise SystemExit(f"{name}: {verdict}")
        print(f"{name:<28}{calling:>9.2f}{proving:>9.2f}{checking:>9.2f}{path.stat().st_size / 1e3:>9.0f}")


def seconds_to_solve(network: str, metric: str, path: Path, failures: dict, **how: str) -> float:
    """Save a certificate, and return the processor time that solving took."""
    links, demand = INSTANCES / network / "links.csv", INSTANCES / network / "demand.csv"
    model = getattr(sc, metric)(sc.Network.read(links, demand))
    start = time.process_time()
    result = cc.certify(model.problem, model.link_failures(**failures), time_limit=SOLVE_SECONDS, **how)
    seconds = time.process_time() - start
    result.certificate.save(path)
    return seconds


def seconds_to_check(path: Path) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        verdict = cc.verify(path)
        times.append(time.process_time() - start)
        if not verdict.valid:
            raise SystemExit(verdict.reason)
    return min(times)


def bytes_to_check(path: Path) -> int:
    tracemalloc.start()
    cc.verify(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_solving(path: Path) -> None:
    """The time to check an RLT or an enumeration, over the time to solve."""
    print(f"{'T6, (1, 1, 1)':<24}{'solve s':>9}{'check s':>9}{'ratio':>8}")
    for metric in ("lost_demand", "utilization"):
        for method in ("rlt", "enumerate"):
            solving = seconds_to_solve("T6", metric, path, {"exactly": (1, 1, 1)}, method=method)
            checking = seconds_to_check(path)
            print(f"{metric + ', ' + method:<24}{solving:>9.2f}{checking:>9.2f}{checking / solving:>8.2f}")


def against_size(path: Path) -> None:
    """Time and memory for a byte of the file, over those at the smallest size. Linear growth keeps them near 1."""
    print(f"{'lost demand':<12}{'file kB':>9}{'check s':>9}{'ratio':>8}{'peak MB':>9}{'ratio':>8}")
    rates = []
    for network in ("T1", "T3", "T5", "T6", "large"):
        seconds_to_solve(network, "lost_demand", path, {"at_most": 3}, method="rlt", products="local")
        size, seconds, memory = path.stat().st_size, seconds_to_check(path), bytes_to_check(path)
        rates.append((seconds / size, memory / size))
        slower, larger = (now / first for now, first in zip(rates[-1], rates[0], strict=True))
        print(
            f"{network:<12}{size / 1e3:>9.0f}{seconds:>9.3f}{slower:>8.2f}{memory / 1e6:>9.1f}{larger:>8.2f}"
        )


SECTIONS = {
    "reference": reference_cases,
    "solving": against_solving,
    "size": against_size,
    "exact": exact_proofs,
    "large": large_proofs,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; by default all"
    )
    names = parser.parse_args(argv).sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}")
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(f"\n{inspect.getdoc(SECTIONS[name])}\n")
            SECTIONS[name](Path(folder, "proof.json"))


if __name__ == "__main__":
    main()
