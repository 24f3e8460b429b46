"""The phrases that messages and reports share, and the matching of names as people spell them."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from difflib import get_close_matches

import numpy as np


class NameIndex:
    """Finds a name as it is written, or else in another letter case if only one name fits."""

    def __init__(self, names: list[str]) -> None:
        self._exact = {name: position for position, name in enumerate(names)}
        self.by_folded: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            self.by_folded[name.casefold()].append(position)

    def find(self, name: str) -> int | None:
        alike = self.by_folded.get(name.casefold(), [])
        return self._exact.get(name, alike[0] if len(alike) == 1 else None)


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


def figure(value: float, digits: int = 7) -> str:
    """A number for people, with enough digits to tell a violation from the default tolerance."""
    if abs(value) < 1:
        return f"{value + 0.0:.{digits}g}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def loose_spelling(name: str) -> str:
    """A name without what changes when it is typed anew: letter case, width and a closing full stop."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".") or name
