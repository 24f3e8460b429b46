"""Tables and figures as Markdown."""

import math
from collections.abc import Iterable, Sequence

from benchmarks.harness.measurement import Measurement, close


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(number(c) if isinstance(c, float) else str(c) for c in cells) + " |")
    print()


def number(value: float) -> str:
    return "-" if math.isnan(value) else f"{round(value, 6) + 0.0:.6g}"


def brief(value: float) -> str:
    """Three digits, which is more than a timing is good for."""
    return "-" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def percent(share: float) -> str:
    return number(share) if not math.isfinite(share) else f"{brief(round(100 * share, 3))} %"


def seconds(measured: Measurement) -> str:
    return "failed" if measured.error else brief(measured.seconds) + " (capped)" * measured.capped


def interval(measured: Measurement) -> str:
    if close(measured.attained, measured.bound) or math.isnan(measured.attained):
        return number(measured.bound)
    return " to ".join(map(number, sorted([measured.attained, measured.bound])))


def ratio(theirs: Measurement, ours: Measurement) -> str:
    """Their time over ours. A cap on either side leaves only a one-sided figure."""
    value = theirs.seconds / ours.seconds
    if math.isnan(value) or (theirs.capped and ours.capped):
        return "-"
    return ("> " if theirs.capped else "< " if ours.capped else "") + brief(value)
