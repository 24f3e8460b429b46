"""The commands' arguments and their help. Nothing here imports a numerical library."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

_STATUS = "exit status: 0 done (and the threshold holds), 1 violated or invalid, 2 bad input, 3 undecided"
_START = """\
examples:
  cvxcert demo
  cvxcert review links.csv demand.csv --report review.html
  cvxcert certify links.csv demand.csv --metric lost-demand --fail 2 --plot worst.png
  cvxcert augment links.csv demand.csv --fail 2 --output augmented.csv
"""
_FILES = """\
files (CSV, TSV or xlsx; other columns are kept; book.xlsx#name picks a sheet):
  LINKS    source, target, capacity (a number or "unlimited"); optional: echelon, can_fail,
           link_id, two_way, status, product, shipping_cost, failure_probability
  DEMAND   node, demand; optional: supply, throughput, product, origin, shortage_cost,
           status, failure_probability
  sites    node; any of supply, throughput, status, failure_probability, product
  history  a column for each node and a row for each period; or date, node, demand
A node with no incoming link and no demand is a supplier.
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cvxcert",
        description="Prove how bad a supply chain can get when links or nodes fail, or demand moves.",
        epilog=f"{_START}\n{_STATUS}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str = "") -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"{epilog}\n{_STATUS}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        added.add_argument("--json", action="store_true", help="print the answer as JSON")
        added.add_argument("-q", "--quiet", action="store_true", help="print no progress on standard error")
        added.add_argument("-v", "--verbose", action="store_true", help="show each step of the search there")
        return added

    _review(command("review", "write a whole risk review, as one HTML page or a workbook", _FILES))
    _certify(command("certify", "find the worst case, and say what fails and who goes short", _FILES))
    _violations(command("violations", "list every scenario that is worse than a threshold", _FILES))
    _rank(command("rank", "rank the links or the nodes by the harm of their failure", _FILES))
    _augment(command("augment", "find the cheapest added capacity that withstands every scenario", _FILES))
    summary = "bound the probability of passing a threshold, as links and sites fail at random"
    _probability(command("probability", summary, _FILES))
    verify = command("verify", "check a certificate, without a solver")
    verify.add_argument("file", type=Path, metavar="FILE", help="as written by certify --certificate")
    loosened = "with --no-strict, accept a proof for slightly loosened rows"
    verify.add_argument("--strict", action=argparse.BooleanOptionalAction, default=True, help=loosened)
    demo = command("demo", "certify and augment a small bundled network")
    demo.add_argument(
        "--save", type=Path, metavar="FOLDER", help="also put its links.csv and demand.csv here"
    )
    return parser


def _review(parser: argparse.ArgumentParser) -> None:
    _network(parser)
    group = parser.add_argument_group("the review")
    group.add_argument("--report", type=Path, required=True, metavar="FILE", help="an .html or .xlsx file")
    for flag, noun in (("--fail", "links"), ("--fail-nodes", "sites")):
        group.add_argument(flag, type=_at_least(0), metavar="K", help=f"{noun} that fail at once (1)")
    _amount(group, "--max-lost-demand", "D", "the loss that is tolerated (0)", default=0.0)
    _failure_probability(group)
    for flag in ("--cost", "--node-cost"):
        group.add_argument(flag, help="as for augment; by default, a column of expansion costs", **_PER_ROW)
    _limits(group, " (90)")
    parser.set_defaults(history=None, plot=None, overwrite=False)


def _rank(parser: argparse.ArgumentParser) -> None:
    _network(parser)
    question = _question(parser)
    question.add_argument("--nodes", action="store_true", help="rank the nodes that ship, not the links")
    question.add_argument("--among", action="append", metavar="NODE", help="only this node; repeat as needed")
    question.add_argument(
        "--fail", type=_at_least(1), default=1, metavar="K", help="the most that fail at once (1)"
    )
    _solving(parser, [])
    _outputs(parser, "the top of the ranking")
    parser.set_defaults(history=None)


def _certify(parser: argparse.ArgumentParser) -> None:
    _network(parser)
    _scenarios(parser, history=True)
    _question(parser, "stop once it is known whether any scenario exceeds T", required=False)
    _solving(parser, ["auto", "rlt", "exact", "enumerate", "bilinear"])
    outputs = _outputs(parser, "the network in its worst scenario")
    outputs.add_argument("--certificate", type=Path, metavar="FILE", help="save a proof, for cvxcert verify")


def _violations(parser: argparse.ArgumentParser) -> None:
    _network(parser)
    _scenarios(parser, history=False)
    question = _question(parser, "list what exceeds T")
    question.add_argument(
        "--minimal", action="store_true", help="only scenarios with no needless failure (with --at-most)"
    )
    question.add_argument("--limit", type=_at_least(1), metavar="N", help="only the worst N")
    _solving(parser, [])


def _probability(parser: argparse.ArgumentParser) -> None:
    _network(parser)
    question = _question(parser, "what must not be exceeded")
    _failure_probability(question)
    solving = parser.add_argument_group("solving")
    _numeric(solving, "--tolerance", "E", "the interval's relative width (%(default)s)", default=1e-3)
    _limits(solving, " (60)")


def _augment(parser: argparse.ArgumentParser) -> None:
    _network(parser)
    _scenarios(parser, history=True)
    question = parser.add_argument_group("the target and the costs")
    target = question.add_mutually_exclusive_group()
    _numeric(target, "--max-utilization", "U", "keep every load within U (1)")
    _numeric(target, "--max-lost-demand", "D", "or lose at most D units")
    _numeric(target, "--max-total-cost", "C", "or spend at most C on shipping and shortage")
    _shortage_cost(question)
    question.add_argument(
        "--cost", default=1.0, help="cost of a unit added, or its column in LINKS (1)", **_PER_ROW
    )
    question.add_argument("--limit", help="the most to add to a link, or its column in LINKS", **_PER_ROW)
    at_nodes = "let supply and throughput grow, at this cost a unit, or its column in DEMAND"
    question.add_argument("--node-cost", help=at_nodes, **_PER_ROW)
    stay = "reopen no closed link, even if the column of --cost has a cost for it"
    question.add_argument("--keep-closed", dest="reopen", action="store_false", help=stay)
    _solving(parser, ["exact", "rlt"])
    outputs = _outputs(parser, "the capacity added")
    outputs.add_argument("--output", type=Path, metavar="LINKS", help="write the augmented links here")
    outputs.add_argument(
        "--output-demand",
        type=Path,
        metavar="DEMAND",
        help="and the demand table, with the nodes' new limits",
    )


def _network(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group("the network")
    files.add_argument("links", metavar="LINKS", help="the table of links")
    files.add_argument(
        "demand",
        metavar="DEMAND",
        nargs="?",
        help="the table of demand; not needed if LINKS is a workbook of both",
    )
    files.add_argument("--sites", metavar="FILE", help="a table of the sites' supply, status and probability")
    passed = "pass over a column, sheet or product, as a refusal names it; repeat as needed"
    files.add_argument("--ignore", action="append", default=[], metavar="NAME", help=passed)
    files.add_argument("--encoding", metavar="NAME", help="of text files that are not UTF-8, such as cp1250")
    _columns(files, "--column", "name a column outright, as in source='Ship from'; repeat as needed")
    files.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if files leave it open"
    )
    files.add_argument(
        "--sum-repeats", action="store_true", help="add up a node's rows, as in a list of orders"
    )


def _scenarios(parser: argparse.ArgumentParser, *, history: bool) -> None:
    group = parser.add_argument_group("what can go wrong")
    group.add_argument(
        "--fail", type=_counts, metavar="N[,N...]", help="links that fail: one count, or one for each echelon"
    )
    group.add_argument(
        "--fail-nodes", type=_at_least(0), metavar="N", help="nodes that fail, of those that ship"
    )
    group.add_argument(
        "--among", action="append", metavar="NODE", help="a node that --fail-nodes may pick; repeat as needed"
    )
    group.add_argument("--at-most", action="store_true", help="up to that many fail, not exactly that many")
    if not history:
        parser.set_defaults(history=None, expand=0.0, history_column=[])
        return
    group.add_argument("--history", metavar="FILE", help="demand is any mix of these past periods")
    _numeric(group, "--expand", "E", "stretch the history from its mean: 0.1 is 10%%", default=0.0)
    _columns(group, "--history-column", "name the node, demand or period column of a long history")


def _question(parser: argparse.ArgumentParser, threshold: str = "", required: bool = True) -> Any:
    group = parser.add_argument_group("the question")
    group.add_argument(
        "--metric",
        type=lambda name: name.lower().replace("_", "-").replace("isation", "ization").removeprefix("total-"),
        choices=["lost-demand", "utilization", "cost"],
        default="lost-demand",
        help="total demand unmet (the default), the highest load as a share of capacity, or shipping and shortage cost",
    )
    _shortage_cost(group)
    if threshold:
        _numeric(group, "--threshold", "T", threshold, required=required)
    return group


def _failure_probability(group: Any) -> None:
    _numeric(group, "--failure-probability", "P", "of each link's being down, in place of its column")


def _shortage_cost(group: Any) -> None:
    _numeric(group, "--shortage-cost", "X", "of a unit not delivered, in place of its column")


def _solving(parser: argparse.ArgumentParser, methods: list[str]) -> None:
    group = parser.add_argument_group("solving")
    if methods:
        group.add_argument("--method", choices=methods, default=methods[0], help="by default, %(default)s")
    _limits(group)
    group.add_argument("--solver", type=str.upper, metavar="NAME", help="a CVXPY solver; by default, HiGHS")


def _limits(group: Any, default: str = "") -> None:
    _amount(group, "--time-limit", "SECONDS", f"stop after this long{default}")
    repeatable = "stop after this much work, about a second a unit; the answer is then repeatable"
    _amount(group, "--work-limit", "UNITS", repeatable)


def _outputs(parser: argparse.ArgumentParser, picture: str) -> Any:
    group = parser.add_argument_group("files to write")
    group.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {picture} (.png, .svg or .pdf)")
    group.add_argument(
        "--report", type=Path, metavar="FILE", help="write the verdict and its tables (.xlsx or .html)"
    )
    group.add_argument("--overwrite", action="store_true", help="let an output replace an input")
    return group


def _numeric(group: Any, flag: str, metavar: str, words: str, **more: Any) -> None:
    group.add_argument(flag, type=_number, metavar=metavar, help=words, **more)


def _amount(group: Any, flag: str, metavar: str, words: str, **more: Any) -> None:
    group.add_argument(flag, type=partial(_number, least=0), metavar=metavar, help=words, **more)


def _columns(group: Any, flag: str, words: str) -> None:
    group.add_argument(flag, type=_role, action="append", default=[], metavar="ROLE=HEADER", help=words)


def _role(text: str) -> tuple[str, str | None]:
    role, equals, header = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not ROLE=HEADER, such as source=From")
    return role.strip().lower().replace("-", "_"), header or None


def _number(text: str, least: float = -math.inf) -> float:
    value = _number_or_header(text)
    if isinstance(value, str) or not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 1.5")
    if value < least:
        raise argparse.ArgumentTypeError(f"{text} must be {least:g} or more")
    return value


def _number_or_header(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_PER_ROW: dict[str, Any] = {"type": _number_or_header, "metavar": "NUMBER|HEADER"}


def _at_least(least: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
        return int(text)

    return whole


def _counts(text: str) -> int | tuple[int, ...]:
    counts = tuple(map(_at_least(0), text.strip("() ").split(",")))
    return counts[0] if len(counts) == 1 else counts


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"cvxcert {version('cvxcert')}")
        parser.exit()
