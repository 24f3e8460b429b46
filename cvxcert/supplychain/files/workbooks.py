"""The cells of an .xlsx workbook, with merged cells and uncalculated formulas marked as such."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import BrokenFormula, Formatted, Merged, Struck, number, text

Row = tuple[int, list[object]]  # with the number that an editor or a spreadsheet shows
Worksheet = tuple[str, bool, tuple[str, ...], list[Row]]  # its title, whether it is hidden, and notes on it

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?hidden=["'](?:1|true)""")
_ESCAPED = re.compile("_x(FFF[EF]|D[89A-F][0-9A-F]{2})_")  # characters that XML cannot hold
_STALE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcCompleted=["'](?:0|false)""")
_UNIT = re.compile(r'"([^"]*)"|\[\$([^]-]*)[^]]*]|\[[^]]*]|[_*].|\\(.)|([%$€£¥])')  # in a number's format


def read_workbook(name: str, content: bytes) -> list[Worksheet]:
    """The sheets. openpyxl's fast reader does not tell what is merged or uncalculated, so their XML is read too."""
    from openpyxl.reader.excel import ExcelReader  # slow to import, and most files are text

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
            book.read()
            parts = {sheet.name: part.target for sheet, part in book.parser.find_sheets()}
            stale = bool(_STALE.search(book.archive.read(book.parser.workbook_part_name)))
            return [
                _worksheet(each, book.archive.read(parts[each.title]), stale) for each in book.wb.worksheets
            ]
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(f"{name}: this is no readable .xlsx workbook ({error}).") from None


def _worksheet(sheet: Any, xml: bytes, stale: bool) -> Worksheet:
    sheet.reset_dimensions()  # some programs declare a smaller range than they fill
    rows = {at: list(map(_shown, cells)) for at, cells in enumerate(sheet.iter_rows(), 1) if cells}
    hidden = sheet.sheet_state != "visible"
    notes = {"it is hidden, and was read all the same"} if hidden else set()
    for row, column, formula, stored in _formulas(xml) if _FORMULA.search(xml) else ():
        # Libraries that write formulas cannot calculate them: they store nothing, or 0 and a flag.
        if stored is None or (stale and (not stored or number(stored, ".") == 0)):
            _put(rows.setdefault(row, []), column, BrokenFormula(f"={formula}"))
        elif stale:
            notes.add("its formulas await a recalculation, and were read by their stored values")
    rows = {at: cells for at, cells in sorted(rows.items()) if any(map(text, cells))}
    for area in _MERGED.findall(xml):
        _mark_merged(rows, area.decode())
    if _HIDDEN_ROW.search(xml):
        notes.add("its hidden rows were read like the others")
    return sheet.title, hidden, tuple(sorted(notes)), list(rows.items())


def _formulas(xml: bytes) -> Iterator[tuple[int, int, str, str | None]]:
    """Each formula's row, column and text, and the value stored for it."""
    from openpyxl.utils import coordinate_to_tuple

    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            if (formula := cell.find("{*}f")) is not None:
                stored = cell.findtext("{*}v", cell.findtext("{*}is/{*}t"))
                is_text = cell.get("t") in ("str", "inlineStr")
                yield row, column, formula.text or "...", stored if stored or is_text else None
        element.clear()


def _mark_merged(rows: dict[int, list[object]], area: str) -> None:
    """Copy a merged cell down the rows that it covers. If it is a number, mark the columns beside it too."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(area)
    first = rows.get(top, [])
    shown = first[left - 1] if left <= len(first) else None
    if not text(shown):
        return
    copy, blank = Merged(text(shown)), Merged()
    copy.area, copy.top = blank.area, blank.top = area, top
    covered = range(top, bottom + 1) if bottom - top < len(rows) else [r for r in rows if top <= r <= bottom]
    for row in filter(rows.__contains__, covered):
        if row > top:
            _put(rows[row], left, shown if isinstance(shown, BrokenFormula) else copy)
        if number(shown, ".") or number(shown, ","):
            for column in range(left + 1, right + 1):
                _put(rows[row], column, blank)


def _put(cells: list[object], column: int, value: object) -> None:
    cells.extend([None] * (column - len(cells)))
    cells[column - 1] = value


def _shown(cell: Any) -> object:
    value = cell.value
    if cell.data_type == "e":
        return BrokenFormula(value)
    if isinstance(value, str):
        value = _ESCAPED.sub(lambda match: chr(int(match[1], 16)), value)
        return Struck(value) if cell.font.strike and value.strip() else value
    if value == math.inf:
        return "1e999"  # a workbook has no infinity, so the number overflowed
    if type(value) not in (int, float) or (form := cell.number_format or "General") == "General":
        return value
    if type(value) is int and re.fullmatch("00+", form):
        return str(value).zfill(len(form))
    parts = _UNIT.findall(form.partition(";")[0])
    if not (unit := "".join(map("".join, parts)).strip()) or abs(value) > 2**53:
        return value
    is_typed = unit == "%" and not any(part[-1] for part in parts)  # such a format shows 5, not 0.05, as 5%
    shown = Formatted(value / 100 if is_typed else value)
    shown.unit = unit
    return shown
