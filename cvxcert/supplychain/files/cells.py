"""What one cell means, as text and as a number."""

import math
import re
import sys
import unicodedata
from datetime import datetime, time
from decimal import Decimal
from numbers import Real
from typing import cast

import numpy as np

UNLIMITED = "unlimited"
DASHES = ("-", "--", "\u2013", "\u2014", "\u2212")  # for none
YES = {"yes", "y", "true", "t", "1", "1.0", "x", "ja", "wahr", "oui", "vrai", "si", "sí"}
NO = {"no", "n", "false", "f", "0", "0.0", "nein", "falsch", "non", "faux"}
_UNLIMITED_WORDS = {UNLIMITED, "inf", "+inf", "infinity", "infinite", "\u221e", "no limit", "uncapacitated"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_ESCAPED_SPACE = re.compile("_x000[9AD]_", re.IGNORECASE)  # as Excel stores a line break, and exports keep it
_PLAIN_DIGITS = {0x2212: "-"} | {ord(char) + 0xFEE0: char for char in "0123456789.,-"}  # from full width
_TOTALS = re.compile(
    "totals?|sum|grand total|subtotal|average|mean|ytd|(?:gesamt|zwischen)?summe|gesamt|insgesamt|totale|totaal|"
    "somme|suma|summa|razem|toplam|итого|合计|合計"
)
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?", re.ASCII)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_FORMULA_START = re.compile(r"'*\s*[=+\-@]")
_QUOTED_FORMULA = re.compile(r'="([^"]*)"')
_NUMERAL = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9](?:\d{{0,2}}(?:[{group}]\d{{3}})*|\d?(?:[{group}]\d\d)+)[{group}]\d{{3}}(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


class BrokenFormula(str):
    """A formula that gave an error, or was never calculated. As a blank, it would read as 'no limit'."""


class Merged(str):
    """A cell covered by the merged `area` that starts in the row `top`."""

    area = ""
    top = 0


class Struck(str):
    """A text that is struck through."""


class Formatted(float):
    """A number beside which its format shows a `unit`, such as '%', '€' or 'kg'."""

    unit = ""


def text(cell: object) -> str:
    """The cell as a person reads it: no stray spaces, and 7 rather than 7.0."""
    if isinstance(cell, str):
        visible = cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
        return " ".join((_ESCAPED_SPACE.sub(" ", visible) if "_" in visible else visible).split())
    if isinstance(cell, bytes):
        return text(cell.decode(errors="backslashreplace"))
    if cell is None:
        return ""
    if isinstance(cell, float | np.floating):
        return numeral(float(cell))
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    return text(str(cell))


def numeral(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return UNLIMITED if value == math.inf else repr(value + 0.0).removesuffix(".0")


def is_total(cell: object) -> bool:
    return _TOTALS.fullmatch(text(cell).casefold().rstrip(":")) is not None


def is_number(cell: object) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def digits(cell: object) -> str:
    """The cell's text without the spaces or apostrophes that group thousands."""
    written = text(cell).translate(_PLAIN_DIGITS)
    return re.sub("[ '\u2019]", "", written) if _SPACED_THOUSANDS.fullmatch(written) else written


def decimal_marks(written: str) -> str:
    """The decimal marks, of '.' and ',', under which the text is a number."""
    return "".join(mark for mark, pattern in _NUMERAL.items() if pattern.fullmatch(written))


def has_two_readings(written: str) -> bool:
    """Whether the text is like 1,234: a little over one, or over a thousand."""
    return _TWO_READINGS.fullmatch(written) is not None


def number(cell: object, decimal: str) -> float | None:
    """The cell's value, or None if it is no number. One that overflows, such as 1e999, stays finite."""
    if isinstance(cell, float | np.floating):
        return float(cell)
    written = digits(cell)
    if _NUMERAL[decimal].fullmatch(written):
        value = float(written.replace("," if decimal == "." else ".", "").replace(",", "."))
        return min(value, sys.float_info.max)
    if is_number(cell):
        return float(cast(Real, cell))
    return math.inf if written.casefold() in _UNLIMITED_WORDS else None


def guarded(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA_START.match(cell) and not decimal_marks(cell.strip()) else cell


def unguarded(cell: str) -> str:
    """Undo `guarded`, and the ="007" by which exports keep leading zeros."""
    if cell.startswith("'") and _FORMULA_START.match(cell):
        return cell[1:]
    quoted = cell.startswith('="') and _QUOTED_FORMULA.fullmatch(cell)
    return quoted[1] if quoted else cell
