"""The commands' arguments and their help. Nothing here imports a numerical library."""

import argparse
import math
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


def _number_or_header(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _number(text: str, least: float = -math.inf) -> float:
    value = _number_or_header(text)
    if isinstance(value, str) or not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 1.5")
    if value < least:
        raise argparse.ArgumentTypeError(f"{text} must be {least:g} or more")
    return value


def _whole(text: str, least: int = 0) -> int:
    if not text.strip().isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
    return int(text)


def _counts(text: str) -> int | tuple[int, ...]:
    counts = tuple(map(_whole, text.strip("() ").split(",")))
    return counts[0] if len(counts) == 1 else counts


def _role(text: str) -> tuple[str, str | None]:
    role, equals, header = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not ROLE=HEADER, such as source=From")
    return role.strip().lower().replace("-", "_"), header or None


def _metric(name: str) -> str:
    return name.lower().replace("_", "-").replace("isation", "ization").removeprefix("total-")


_amount, _positive = partial(_number, least=0), partial(_whole, least=1)
Option = tuple[str, dict[str, Any]]  # the arguments of add_argument


def _option(usage: str, words: str, kind: Any = None, **more: Any) -> Option:
    """From a usage such as '--fail N'. An option without a `kind` is a switch, and one that ends in ... repeats."""
    flag, _, value = usage.removesuffix(" ...").partition(" ")
    if usage.endswith(" ..."):
        words, more = f"{words}; repeat as needed", {"action": "append", "default": []} | more
    takes = {"action": "store_true"} if kind is None else {"type": kind, "metavar": value or None}
    return flag, takes | {"help": words} | more


_NETWORK = [
    _option("links LINKS", "the table of links", str),
    _option("demand DEMAND", "the table of demand, unless LINKS is a workbook of both", str, nargs="?"),
    _option("--sites FILE", "a table of the sites' supply, status and probability", str),
    _option("--ignore NAME ...", "pass over a column, sheet or product, as a refusal names it", str),
    _option("--encoding NAME", "of text files that are not UTF-8, such as cp1250", str),
    _option("--column ROLE=HEADER ...", "name a column outright, as in source='Ship from'", _role),
    _option("--decimal MARK", "'.' or ',', if files leave it open", str, choices=[".", ","]),
    _option("--sum-repeats", "add up a node's rows, as in a list of orders"),
]
_AMONG = _option("--among NODE ...", "only the nodes so named can fail", str, default=None)
_FAILURES = [
    _option("--fail N[,N...]", "links that fail: one count, or one for each echelon", _counts),
    _option("--fail-nodes N", "nodes that fail, of those that ship", _whole),
    _AMONG,
    _option("--at-most", "up to that many fail, not exactly that many"),
]
_HISTORY = [
    _option("--history FILE", "demand is any mix of these past periods", str),
    _option("--expand E", "stretch the history from its mean: 0.1 is 10%%", _number, default=0.0),
    _option("--history-column ROLE=HEADER ...", "name the node, demand or period of a long history", _role),
]
_METRICS = (
    "total demand unmet (the default), the highest load as a share of capacity, or shipping and shortage cost"
)
_SHORTAGE = _option("--shortage-cost X", "of a unit not delivered, in place of its column", _number)
_METRIC = [
    _option(
        "--metric", _METRICS, _metric, choices=["lost-demand", "utilization", "cost"], default="lost-demand"
    ),
    _SHORTAGE,
]
_CHANCE = _option("--failure-probability P", "of each link's being down, in place of its column", _number)
_TARGETS = [
    _option("--max-utilization U", "keep every load within U (1)", _number),
    _option("--max-lost-demand D", "or lose at most D units", _number),
    _option("--max-total-cost C", "or spend at most C on shipping and shortage", _number),
]
_COSTS = [
    _option("--cost X", "of a unit added to a link: a number, or a header in LINKS", _number_or_header),
    _option(
        "--node-cost X", "let supply and throughput grow, at this cost or header in DEMAND", _number_or_header
    ),
]
_LIMITS = [
    _option("--time-limit SECONDS", "stop after this long (review: 90, probability: 60)", _amount),
    _option("--work-limit UNITS", "or after this much work (about a second a unit), reproducibly", _amount),
]
_SOLVING = [*_LIMITS, _option("--solver NAME", "a CVXPY solver; by default, HiGHS", str.upper)]
_OUTPUTS = [
    _option("--plot FILE", "draw the answer (.png, .svg or .pdf)", Path),
    _option("--report FILE", "write the verdict and its tables (.xlsx or .html)", Path),
    _option("--overwrite", "let an output replace an input"),
]


def _method(*names: str) -> Option:
    return _option("--method", "by default, %(default)s", str, choices=names, default=names[0])


_REVIEW = [
    _option("--report FILE", "an .html or .xlsx file", Path, required=True),
    _option("--fail K", "links that fail at once (1)", _whole),
    _option("--fail-nodes K", "sites that fail at once (1)", _whole),
    _option("--max-lost-demand D", "the loss that is tolerated (0)", _amount, default=0.0),
]
_CERTIFY = [
    _option("--threshold T", "stop once it is known whether any scenario exceeds T", _number),
    _option("--certificate FILE", "save a proof, for cvxcert verify", Path),
    _method("auto", "rlt", "exact", "enumerate", "bilinear"),
]
_VIOLATIONS = [
    _option("--threshold T", "list what exceeds T", _number, required=True),
    _option("--minimal", "only scenarios with no needless failure (with --at-most)"),
    _option("--limit N", "only the worst N", _positive),
]
_RANK = [
    _option("--nodes", "rank the nodes that ship, not the links"),
    _option("--fail K", "the most that fail at once (1)", _positive, default=1),
]
_AUGMENT = [
    _option("--limit X", "the most to add to a link: a number, or a header in LINKS", _number_or_header),
    _option("--keep-closed", "reopen no closed link, even if the column of --cost has a cost for it"),
    _option("--output LINKS", "write the augmented links here", Path),
    _option("--output-demand DEMAND", "and the demand table, with the nodes' new limits", Path),
    _method("exact", "rlt"),
]
_PROBABILITY = [
    _option("--threshold T", "what must not be exceeded", _number, required=True),
    _option("--tolerance E", "the interval's relative width (%(default)s)", _number, default=1e-3),
]
_LOOSENED = "with --no-strict, accept a proof for slightly loosened rows"
_VERIFY = [
    _option("file FILE", "as written by certify --certificate", Path),
    _option("--strict", _LOOSENED, action=argparse.BooleanOptionalAction, default=True),
]
_SAVE = _option("--save FOLDER", "also put its links.csv and demand.csv here", Path)
# Each command has a summary, and its options in the groups that its help shows.
_COMMANDS = {
    "review": (
        "write a whole risk review, as one HTML page or a workbook",
        [_NETWORK, [*_REVIEW, _CHANCE, *_COSTS], _LIMITS],
    ),
    "certify": (
        "find the worst case, and say what fails and who goes short",
        [_NETWORK, _FAILURES, _HISTORY, _METRIC + _CERTIFY, _SOLVING, _OUTPUTS],
    ),
    "violations": (
        "list every scenario that is worse than a threshold",
        [_NETWORK, _FAILURES, _METRIC + _VIOLATIONS, _SOLVING],
    ),
    "rank": (
        "rank the links or the nodes by the harm of their failure",
        [_NETWORK, [*_METRIC, *_RANK, _AMONG], _SOLVING, _OUTPUTS],
    ),
    "augment": (
        "find the cheapest added capacity that withstands every scenario",
        [_NETWORK, _FAILURES, _HISTORY, _TARGETS, [_SHORTAGE, *_COSTS, *_AUGMENT], _SOLVING, _OUTPUTS],
    ),
    "probability": (
        "bound the probability of passing a threshold, as links and sites fail at random",
        [_NETWORK, [*_METRIC, *_PROBABILITY, _CHANCE], _LIMITS],
    ),
    "verify": ("check a certificate, without a solver", [_VERIFY]),
    "demo": ("certify and augment a small bundled network", [[_SAVE]]),
}


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    purpose = "Prove how bad a supply chain can get when links or nodes fail, or demand moves."
    parser = argparse.ArgumentParser("cvxcert", description=purpose, epilog=f"{_START}\n{_STATUS}", **style)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.set_defaults(history=None, expand=0.0, history_column=[], plot=None, overwrite=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, groups) in _COMMANDS.items():
        texts: dict[str, Any] = style | {
            "help": summary,
            "description": f"{summary[0].upper()}{summary[1:]}.",
        }
        texts["epilog"] = f"{_FILES * (_NETWORK in groups)}\n{_STATUS}"
        command = commands.add_parser(name, allow_abbrev=False, **texts)
        command.add_argument("--json", action="store_true", help="print the answer as JSON")
        command.add_argument("-q", "--quiet", action="store_true", help="print no progress on standard error")
        command.add_argument(
            "-v", "--verbose", action="store_true", help="show each step of the search there"
        )
        for options in groups:
            group = command.add_argument_group()
            add = (group.add_mutually_exclusive_group() if options is _TARGETS else group).add_argument
            for flag, properties in options:
                add(flag, **properties)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"cvxcert {version('cvxcert')}")
        parser.exit()
