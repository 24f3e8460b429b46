"""The units that headers name. Nothing is converted, but a clash is pointed out."""

import re
from collections.abc import Sequence
from itertools import combinations

from cvxcert.supplychain.files.headers import words_of

_MEASURES = (
    "t ton tons tonne tonnes tonnen mt toneladas",
    "kt kilotonnes",
    "kg kgs kilo kilos kilogram kilograms",
    "g gram grams",
    "lb lbs pound pounds",
    "l litre litres liter liters",
    "hl",
    "m3 cbm",
    "gal gallon gallons",
    "bbl barrel barrels",
    "pallet pallets paletten palettes",
    "case cases box boxes carton cartons",
    "pc pcs piece pieces unit units each ea stuck stk",
    "teu container containers",
    "truck trucks truckload truckloads",
    "kw",
    "mw",
    "gw",
    "kwh",
    "mwh",
    "gwh",
    "mbps",
    "gbps",
)
_PERIODS = (
    "h hr hour hourly stunde heure hora",
    "d day daily tag jour dia",
    "wk week weekly woche semaine semana",
    "mo month monthly monat mois mes",
    "quarter quarterly quartal",
    "yr year yearly annual annum jahr an ano",
)
_SCALES = ("000 000s 1000 1000s k thousand thousands tsd", "million millions mio mn")
_KINDS = [
    {word: at for at, words in enumerate(kind) for word in words.split()}
    for kind in (_MEASURES, _PERIODS, _SCALES)
]


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and no more, as 't/day' or '[kg]' do."""
    words = [word for word in words_of(cell) if word not in ("per", "in", "pro", "par")]
    known = bool(words) and all(any(word in kind for kind in _KINDS) for word in words)
    return known or re.fullmatch(r"\[\D+\]|\(\D+\)|[%$€£]|(?:[$€£]|EUR|USD|GBP)(?: ?/\D+)?", cell) is not None


def clashes(headers: Sequence[str]) -> list[str]:
    """A sentence for each two headers of amounts that name different measures, periods or scales."""
    return [
        f"Check the units: {one!r} and {other!r} differ, and their numbers were compared as they stand."
        for one, other in combinations(dict.fromkeys(headers), 2)
        if _differ(_units(one), _units(other))
    ]


def _units(header: str) -> list[set[int]]:
    words = words_of(re.sub("(?<=[kMG])W", "w", header))
    return [{kind[word] for word in words if word in kind} for kind in _KINDS]


def _differ(one: list[set[int]], other: list[set[int]]) -> bool:
    named_by_both = (a and b and a.isdisjoint(b) for a, b in zip(one[:2], other[:2], strict=True))
    return any(named_by_both) or one[2] != other[2]
