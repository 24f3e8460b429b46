"""Whether the default is ever far behind one of its own routes that runs alone.

python -m benchmarks.single_routes --data FOLDER      the worst cases of benchmarks.fields
python -m benchmarks.single_routes median_r8

If the default takes the work W, each route gets (W - 1) / 3, with the help of those that only prepare the others.
It exits with 1 if one closes the case in that. The measure is counted work, so the figures repeat.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import cvxcert as cc
from benchmarks.field_cases import ALL_CASES, CASES
from benchmarks.harness.markdown import brief, print_table
from cvxcert.engine.scheduler import leaving_out
from cvxcert.search.table import ROUTES

_HELPERS = {"local search", "feasibility", "slope ranges"}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    usual = [name for name, case in CASES.items() if not case.is_design]
    parser.add_argument("cases", nargs="*", default=usual, metavar="CASE")
    parser.add_argument("--work-limit", type=float, default=60.0)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    options = parser.parse_args(arguments)

    rows, routes = [], {route.name for route in ROUTES} - _HELPERS
    for name in options.cases:
        question = ALL_CASES[name].model(ALL_CASES[name].data(0, options.data))
        default, ahead = cc.certify(*question, work_limit=options.work_limit), []
        limit = (default.work - 1) / 3
        for route in sorted(routes) if limit > 0 else ():
            with leaving_out(*routes - {route}):
                alone = cc.certify(*question, work_limit=limit)
            if alone.status == "exact" and alone.work <= limit:
                ahead.append(f"{route}, {brief(alone.work)}")
        rows.append([name, default.status, brief(default.work), "; ".join(ahead)])
        print(*rows[-1], file=sys.stderr)
    print_table(["case", "default", "work", "far ahead of it"], rows)
    return int(any(row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
