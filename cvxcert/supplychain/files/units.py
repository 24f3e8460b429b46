"""The units that headers name. Nothing is converted."""

import re

from cvxcert.supplychain.files.headers import words_of

_KINDS = {
    "measure": "t ton tons tonne tonnes tonnen mt toneladas, kt kilotonnes, kg kgs kilo kilos kilogram kilograms, "
    "g gram grams, lb lbs pound pounds, l litre litres liter liters, hl, m3 cbm, gal gallon gallons, "
    "bbl barrel barrels, pallet pallets paletten palettes, case cases box boxes carton cartons, "
    "pc pcs piece pieces unit units each ea stuck stk, teu container containers, "
    "truck trucks truckload truckloads trip, kw, mw, gw, kwh, mwh, gwh, mbps, gbps",
    "period": "h hr hour hourly stunde heure hora, d day daily tag jour dia, wk week weekly woche semaine semana, "
    "mo month monthly monat mois mes, quarter quarterly quartal, yr year yearly annual annum jahr an ano",
    "scale": "000 000s 1000 1000s k thousand thousands tsd keur teur kusd, million millions mio mn meur musd, "
    "cent cents pence",
    "currency": "eur euro euros keur teur meur, usd kusd musd, gbp, chf, jpy, cny rmb, inr, cad, aud, pln, czk, "
    "huf, sek, nok, dkk, brl, mxn, zar",
    "distance": "km tkm kilometre kilometer mi mile miles",
}
_UNITS = {kind: [set(unit.split()) for unit in every.split(",")] for kind, every in _KINDS.items()}
_SIGNS = str.maketrans({"€": " eur ", "$": " usd cad aud mxn ", "£": " gbp ", "¥": " jpy cny ", "₹": " inr "})
CURRENCY = re.compile(r"^(?:[$€£¥]|EUR|USD|GBP|CHF)(?= ?\d)|(?<=[\d ])(?:[$€£¥]|EUR|USD|GBP|CHF)$")


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and no more, as 't/day' or '[kg]' do."""
    words = set(words_of(cell.translate(_SIGNS))) - {"per", "in", "pro", "par"}
    is_known = all(any(named(word, kind) for kind in _KINDS) for word in words)
    return (bool(words) and is_known) or re.fullmatch(r"\[\D+\]|\(\D+\)|%", cell) is not None


def named(header: str, kind: str) -> set[int]:
    """The units of one of the `_KINDS` that a header names, by number."""
    words = words_of(re.sub("(?<=[kMG])W", "w", re.sub(r"\bM ?(?=[€$£])", "mio ", header)).translate(_SIGNS))
    return {at for at, spellings in enumerate(_UNITS[kind]) if not spellings.isdisjoint(words)}


def differ(one: str, other: str, *kinds: str) -> bool:
    """Whether two headers name different units of these kinds. One that names no scale counts in ones."""
    pairs = {kind: (named(one, kind), named(other, kind)) for kind in kinds}
    return any(a != b if kind == "scale" else a and b and a.isdisjoint(b) for kind, (a, b) in pairs.items())
