"""Reading time against a file's size: `python benchmarks/reading.py`.

Each ratio is the time for a link, over that at the smallest size. Reading in linear time keeps it near 1.
"""

import tempfile
import time
from pathlib import Path

from cvxcert import supplychain as sc

LAYER_SIZES = (18, 58, 183)  # three full echelons: about 1,000, 10,000 and 100,000 links


def seconds_to_read(links: Path, demand: Path, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        sc.Network.read(links, demand)
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    print(f"{'format':<8}{'links':>9}{'seconds':>10}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, repeats in (("csv", 3), ("xlsx", 1)):
            links, demand = Path(folder, f"links.{suffix}"), Path(folder, "demand.csv")
            for_a_link = []
            for size in LAYER_SIZES:
                sc.Network.random((size,) * 4, seed=0).write(links, demand)
                count, seconds = 3 * size**2, seconds_to_read(links, demand, repeats)
                for_a_link.append(seconds / count)
                print(f"{suffix:<8}{count:>9,}{seconds:>10.3f}{for_a_link[-1] / for_a_link[0]:>8.2f}")


if __name__ == "__main__":
    main()
