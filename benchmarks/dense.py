"""Count refusals and wrong values on dense LPs as NumPy makes them, wherever two other solvers agree.

python -m benchmarks.dense --models 1000 --seed 0
"""

import argparse
import sys
from collections import Counter

import cvxcert as cc
from benchmarks.oracles.dense_lps import dense_case


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments, counts = parser.parse_args(), Counter(scenarios=0, refused=0, wrong=0)
    for seed in range(arguments.seed, arguments.seed + arguments.models):
        try:
            counts["scenarios"] += dense_case(seed).check()
        except (cc.CvxcertError, AssertionError) as error:
            counts["wrong" if isinstance(error, AssertionError) else "refused"] += 1
            print(f"seed {seed}: {error}", flush=True)
    print(f"{arguments.models} models: " + ", ".join(f"{count} {name}" for name, count in counts.items()))
    return int(counts["refused"] + counts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
