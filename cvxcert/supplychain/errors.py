"""The refusal of a table, and the wording that its messages share."""

from collections.abc import Iterable
from difflib import get_close_matches

from cvxcert.errors import CvxcertError


class InputError(CvxcertError, ValueError):
    """A file, table or graph is wrong or ambiguous. The message gives the place and the cause.

    >>> from cvxcert import supplychain as sc
    >>> sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": ["ten"]}, {"R": 5})
    Traceback (most recent call last):
    cvxcert.supplychain.errors.InputError: the links table, row 1, column 'capacity': 'ten' is not a number...
    """


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known names, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.5)
    return f" Did you mean {' or '.join(repr(by_folded[match]) for match in near)}?" if near else ""


def listing(names: Iterable[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
