"""Checking against solving, and against a file's size: `python benchmarks/checking.py`.

The first table's ratio is the time to check over the time to solve. The second's are the time and the
memory for a byte of the file, over those at the smallest size: linear growth keeps them near 1.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import cvxcert as cc
from cvxcert import supplychain as sc

INSTANCES = Path(__file__).parent / "instances"
SOLVE_SECONDS = 15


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
    print(f"{'T6, (1, 1, 1)':<24}{'solve s':>9}{'check s':>9}{'ratio':>8}")
    for metric in ("lost_demand", "utilization"):
        for method in ("rlt", "enumerate"):
            solving = seconds_to_solve("T6", metric, path, {"exactly": (1, 1, 1)}, method=method)
            checking = seconds_to_check(path)
            print(f"{metric + ', ' + method:<24}{solving:>9.2f}{checking:>9.2f}{checking / solving:>8.2f}")


def against_size(path: Path) -> None:
    print(f"\n{'lost demand':<12}{'file kB':>9}{'check s':>9}{'ratio':>8}{'peak MB':>9}{'ratio':>8}")
    rates = []
    for network in ("T1", "T3", "T5", "T6", "large"):
        seconds_to_solve(network, "lost_demand", path, {"at_most": 3}, method="rlt", products="local")
        size, seconds, memory = path.stat().st_size, seconds_to_check(path), bytes_to_check(path)
        rates.append((seconds / size, memory / size))
        slower, larger = (now / first for now, first in zip(rates[-1], rates[0], strict=True))
        print(
            f"{network:<12}{size / 1e3:>9.0f}{seconds:>9.3f}{slower:>8.2f}{memory / 1e6:>9.1f}{larger:>8.2f}"
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        against_solving(Path(folder, "proof.json"))
        against_size(Path(folder, "proof.json"))


if __name__ == "__main__":
    main()
