"""Tables 5 to 9 of the paper, made again on random networks of the same sizes.

Chandra and Kim, "Reliability Certification of Supply Chain Networks Under Uncertain Failures and Demand".
Their networks are not published, so the values are checked against instances/reference.json.
"""

import math
import sys
from collections.abc import Sequence

from benchmarks import methods
from benchmarks.cases import BIG, SMALL, Case, reference
from benchmarks.harness.markdown import brief, interval, number, print_table, seconds
from benchmarks.harness.measurement import Measurement, at_most, close
from benchmarks.harness.run import Run, parser_for, run_sections

Row = tuple[Case, Measurement, Measurement, Measurement]  # exact, the paper's RLT, ours


def table5(run: Run) -> None:
    """Table 5: utilization under link failures.

    `inf` marks failures that cut a retailer off. Every method stops as soon as it meets such a scenario.
    """
    _worst_cases(run, "failures", "utilization")


def table6(run: Run) -> None:
    """Table 6: lost demand under link failures."""
    _worst_cases(run, "failures", "lost_demand")


def table7(run: Run) -> None:
    """Table 7: utilization under uncertain demand."""
    _worst_cases(run, "demand", "utilization")


def table8(run: Run) -> None:
    """Table 8: lost demand under uncertain demand."""
    _worst_cases(run, "demand", "lost_demand")


def table9(run: Run) -> None:
    """Table 9: the cost of augmenting to utilization 1."""
    found = [
        (c, methods.augmented(run, c, "exact"), methods.paper_lp(run, c), methods.augmented(run, c, "rlt"))
        for c in reference("augmentation", _networks(run))
    ]
    if found:
        _report(run, found)
        run.check(
            "the exact design's network certifies at utilization 1",
            ((case.label, at_most(exact.afterwards, 1.0)) for case, exact, *_ in found if not exact.capped),
        )


def _networks(run: Run) -> tuple[str, ...]:
    return tuple(run.options.networks or (("T1",) if run.quick else SMALL + BIG))


def _worst_cases(run: Run, group: str, metric: str) -> None:
    ways = methods.exact, methods.paper_rlt, methods.grown_rlt
    _report(run, [(c, *(way(run, c) for way in ways)) for c in reference(group, _networks(run), metric)])


def _report(run: Run, found: Sequence[Row]) -> None:
    print_table(
        ["case", "exact", "s", "paper's RLT", "s", "our RLT", "s"],
        [
            [c.label, interval(e), seconds(e), _paper_cell(c, p), seconds(p), o.bound, seconds(o)]
            for c, e, p, o in found
        ],
    )
    exact, paper, ours = (sum(row[column].seconds for row in found) for column in (1, 2, 3))
    capped = [sum(row[column].capped for row in found) for column in (1, 2, 3)]
    tight = sum(close(o.bound, c.exact) for c, _, _, o in found)
    known = [(c, _paper_bound(c, p)) for c, _, p, _ in found if not math.isnan(_paper_bound(c, p))]
    print(
        f"- **The paper's RLT takes {brief(paper / exact)} times the exact method's time, and {brief(paper / ours)} "
        f"times our RLT's.** Capped runs count with the time they had: {capped[0]} exact, {capped[1]} of the "
        f"paper's, {capped[2]} of ours.\n"
        f"- Our RLT is exact on {tight} of {len(found)}; the paper's on "
        f"{sum(close(bound, c.exact) for c, bound in known)} of the {len(known)} where its value is known."
    )
    run.check(
        "the values agree with reference.json, and no bound is below the exact one",
        ((row[0].name, _agrees(*row)) for row in found),
    )


def _paper_bound(case: Case, paper: Measurement) -> float:
    """What a capped run has proved is not yet the RLT's value."""
    if not paper.capped:
        return paper.bound
    return math.nan if case.paper_rlt is None else case.paper_rlt


def _paper_cell(case: Case, paper: Measurement) -> str:
    return number(_paper_bound(case, paper)) + " (recorded)" * (paper.capped and case.paper_rlt is not None)


def _agrees(case: Case, exact: Measurement, paper: Measurement, ours: Measurement) -> bool:
    expected = case.exact if case.history else case.paper_rlt
    return (
        exact.agrees_with(case.exact)
        and (paper.capped or expected is None or close(paper.bound, expected, 1e-4))
        and all(at_most(case.exact, measured.bound) for measured in (exact, paper, ours))
    )


SECTIONS = {"5": table5, "6": table6, "7": table7, "8": table8, "9": table9}


def main(argv: Sequence[str] | None = None) -> int:
    parser = parser_for(__doc__, SECTIONS, cap=20.0)
    parser.add_argument("--networks", nargs="+", choices=SMALL + BIG, metavar="T", help="by default T1 to T7")
    return run_sections(parser, SECTIONS, argv)


if __name__ == "__main__":
    sys.exit(main())
