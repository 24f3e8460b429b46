"""The cells of an .xlsx workbook, with merged cells and uncalculated formulas marked as such."""

import io
import posixpath
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import BrokenFormula, Merged, number, text

Row = tuple[int, list[object]]  # with the number that an editor or a spreadsheet shows

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?hidden=["'](?:1|true)""")
_ESCAPED = re.compile("_x(FFF[EF]|D[89A-F][0-9A-F]{2})_")  # characters that XML cannot hold
_TRUE = ("1", "true")


@dataclass(frozen=True)
class Worksheet:
    title: str
    rows: list[Row]
    hidden: bool
    notes: tuple[str, ...]


def read_workbook(name: str, content: bytes) -> list[Worksheet]:
    import openpyxl  # slow to import, and most files are text

    try:
        with warnings.catch_warnings(), ZipFile(io.BytesIO(content)) as archive:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            parts, stale = _contents(archive)
            return [_worksheet(sheet, archive.read(parts[sheet.title]), stale) for sheet in book.worksheets]
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(f"{name}: this is no readable .xlsx workbook ({error}).") from None


def _contents(archive: ZipFile) -> tuple[dict[str, str], bool]:
    """Each sheet's part of the archive, and whether the workbook says that it awaits a calculation.

    openpyxl's fast reader tells neither, nor what is merged, nor an empty result from a missing one.
    """

    def related(part: str) -> dict[str, tuple[str, str]]:
        folder, file = posixpath.split(part)
        entries = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{file}.rels")))
        return {
            e.attrib["Id"]: (e.attrib["Type"], posixpath.normpath(posixpath.join(folder, e.attrib["Target"])))
            for e in entries
        }

    main = next(path for kind, path in related("").values() if kind.endswith("/officeDocument")).lstrip("/")
    book, targets = ElementTree.fromstring(archive.read(main)), related(main)
    parts = {
        sheet.attrib["name"]: targets[value][1].lstrip("/")
        for sheet in book.iterfind(".//{*}sheets/{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }
    stale = any(
        settings.get("fullCalcOnLoad") in _TRUE or settings.get("calcCompleted") in ("0", "false")
        for settings in book.iterfind("{*}calcPr")
    )
    return parts, stale


def _worksheet(sheet: Any, xml: bytes, stale: bool) -> Worksheet:
    sheet.reset_dimensions()  # some programs declare a smaller range than they fill
    every = enumerate(([_shown(cell) for cell in row] for row in sheet.iter_rows()), 1)
    rows, trusted = {at: cells for at, cells in every if cells}, 0
    for row, column, formula, stored in _formulas(xml) if _FORMULA.search(xml) else ():
        # Libraries that write formulas cannot calculate them: they store nothing, or 0 and a flag.
        if stored is None or (stale and (not stored or number(stored, ".") == 0)):
            _put(rows.setdefault(row, []), column, BrokenFormula(f"={formula}"))
        else:
            trusted += 1
    rows = {at: cells for at, cells in sorted(rows.items()) if any(map(text, cells))}
    for area in _MERGED.findall(xml):
        _mark_merged(rows, area.decode())
    notes = []
    if stale and trusted:
        notes.append("its formulas await a recalculation, and were read by their stored values")
    if _HIDDEN_ROW.search(xml):
        notes.append("its hidden rows were read like the others")
    return Worksheet(sheet.title, list(rows.items()), sheet.sheet_state != "visible", tuple(notes))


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
    covered = range(top, bottom + 1) if bottom - top < len(rows) else [r for r in rows if top <= r <= bottom]
    for row in filter(rows.__contains__, covered):
        if row > top:
            copy = shown if isinstance(shown, BrokenFormula) else Merged(text(shown), area, top)
            _put(rows[row], left, copy)
        if number(shown, ".") or number(shown, ","):
            for column in range(left + 1, right + 1):
                _put(rows[row], column, Merged("", area, top))


def _put(cells: list[object], column: int, value: object) -> None:
    cells.extend([None] * (column - len(cells)))
    cells[column - 1] = value


def _shown(cell: Any) -> object:
    if cell.data_type == "e":
        return BrokenFormula(cell.value)
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    if isinstance(cell.value, str) and "_x" in cell.value:
        return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), cell.value)
    return cell.value
