"""cvxcert on models from many fields, at their papers' sizes, beside what a researcher would write by hand."""

import sys
from collections.abc import Sequence

from benchmarks.field_cases import ALL_CASES, CASES, FURTHER_CASES
from benchmarks.harness.run import parser_for, report
from benchmarks.sections import field_contests, large_models

SECTIONS = {
    "worst_cases": field_contests.worst_cases,
    "designs": field_contests.designs,
    "lethal_sets": large_models.lethal_sets,
    "large_network": large_models.large_network,
    "large_plans": large_models.large_plans,
}
_QUICK = ("grid118_k2_big_m", "transport30", "harden24")


def main(argv: Sequence[str] | None = None) -> int:
    parser = parser_for(
        __doc__, SECTIONS, cap=60, time_limit=60, default="the first two; cases may be named too"
    )
    parser.epilog += f"\n\ncases:\n  {' '.join(CASES)}\nonly when named:\n  {' '.join(FURTHER_CASES)}"
    parser.add_argument("--seed", type=int, default=0, help="for the random data; values are known for 0")
    parser.add_argument("--methods", action="store_true", help="also run each of cvxcert's named methods")
    parser.add_argument("--textbook", action="store_true", help="the generic methods compete on every case")
    parser.add_argument("--alone", action="store_true", help="leave out the competitors")
    given = parser.parse_intermixed_args(argv)
    if given.seed < 0:
        parser.error(f"--seed must be 0 or more, not {given.seed}")
    cases = [name for name in dict.fromkeys(given.sections) if name in ALL_CASES]
    others = [name for name in given.sections if name not in ALL_CASES]
    of_cases = sorted(
        {"designs" if ALL_CASES[name].is_design else "worst_cases" for name in cases}, reverse=True
    )
    given.sections = list(dict.fromkeys(of_cases + others)) or ["worst_cases", "designs"]
    given.cases = cases or (_QUICK if given.quick else list(CASES))
    given.cap = given.cap or given.time_limit  # both sides get the same time
    return report(parser, SECTIONS, given)


if __name__ == "__main__":
    sys.exit(main())
