"""Writing tables and other files: whole or not at all, and with text kept as text."""

import csv
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from cvxcert import UsageError
from cvxcert.supplychain.files import cells
from cvxcert.supplychain.files.cells import DASHES
from cvxcert.supplychain.files.table import Table

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")
_ESCAPED_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")
_LONGEST_IN_WORKBOOK = 32_767
_UNWRITTEN_FORMATS = {".xls", ".xlsm", ".xlsb", ".ods", ".json", ".parquet", ".gz", ".zip"}


def same_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()


def check_target(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot be written, or that is one of the `inputs`."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise UsageError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise UsageError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise UsageError(f"Cannot write {path}: permission denied.")
    if any(same_file(path, source) for source in inputs):
        raise UsageError(
            f"{path} is an input. Choose another name, or allow it with overwrite=True or --overwrite."
        )


def check_table_format(path: Path) -> None:
    if path.suffix.lower() in _UNWRITTEN_FORMATS:
        raise UsageError(f"Cannot write {path}: tables are written as .csv, .tsv or .xlsx.")


def check_report(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a path for a report that is of another kind, or an input: overwriting that would lose the network."""
    if path.suffix.lower() not in (".xlsx", ".html", ".htm"):
        raise UsageError(f"Cannot write {path}: the name of a report ends in .xlsx or .html.")
    if any(same_file(path, source) for source in inputs):
        raise UsageError(f"{path} is an input. Choose another name for the report.")
    check_target(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft beside `path`, with the same suffix, that takes its place once the block has ended well."""
    check_target(path)
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def write_tables(files: Mapping[Path, Mapping[str, Table]], inputs: Sequence[Path]) -> None:
    """Write each file with its tables by title. None is put in place before all are written."""
    with ExitStack() as drafts:
        for path, tables in files.items():
            check_target(path, inputs)
            check_table_format(path)
            _check_no_sheet_is_lost(path, tables)
            draft = drafts.enter_context(replacing(path))
            if is_workbook(path):
                workbook_of(tables).save(draft)
            else:
                _write_text(draft, *tables.values())


def _check_no_sheet_is_lost(path: Path, tables: Mapping[str, Table]) -> None:
    """Writing over a workbook that was read must not drop the sheets that were not."""
    read = [t.origin for t in tables.values() if t.origin.sheet and t.origin.path]
    if kept := {origin.sheet for origin in read if origin.path and same_file(origin.path, path)}:
        import openpyxl

        with path.open("rb") as stream:
            lost = set(openpyxl.load_workbook(stream, read_only=True).sheetnames) - kept
        if lost:
            raise UsageError(f"Writing over {path} would lose its sheet {min(lost)!r}. Choose another name.")


def _write_text(path: Path, table: Table) -> None:
    """Keep the delimiter and the decimal mark that the table was read with, where the suffix allows them."""
    delimiter = table.origin.delimiter or ","
    if path.suffix.lower() == ".csv" and delimiter in "\t ":
        delimiter = ","
    elif path.suffix.lower() == ".tsv" or delimiter == " ":  # spaces cannot show an empty cell
        delimiter = "\t"
    decimal = "." if delimiter == "," else table.decimal

    def written(cell: object) -> str:
        if not cells.is_number(cell):
            return cells.guarded(cell if isinstance(cell, str) else cells.text(cell))
        number = cells.text(cell).replace(".", decimal)
        # A fourth decimal tells 14,971 from a whole number with a thousands separator.
        return number + "0" if delimiter != "," and cells.has_two_readings(number) else number

    encoding = "utf-8" if table.origin.plain_utf8 else "utf-8-sig"  # Excel needs the mark to see UTF-8
    with path.open("w", encoding=encoding, newline="") as stream:
        rows = zip(*_columns(table, typed=False), strict=True)
        csv.writer(stream, delimiter=delimiter).writerows([written(cell) for cell in row] for row in rows)


def workbook_of(tables: Mapping[str, Table]) -> Any:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import KNOWN_TYPES
    from openpyxl.utils import get_column_letter

    def stored(cell: object) -> object:
        if isinstance(cell, float) and math.isfinite(cell):
            exact = WriteOnlyCell(sheet, cells.numeral(float(cell)))
            exact.data_type = "n"  # openpyxl would round it to 16 digits
            return exact
        plain = isinstance(cell, KNOWN_TYPES) and getattr(cell, "tzinfo", None) is None
        if plain and not isinstance(cell, str | bytes) and cells.text(cell) != cells.UNLIMITED:
            return cell
        content = _NOT_IN_XML.sub(" ", cell if isinstance(cell, str) else cells.text(cell))
        as_text = WriteOnlyCell(sheet, _ESCAPED_IN_XML.sub(lambda char: f"_x{ord(char[0]):04X}_", content))
        as_text.data_type = "s"  # never a formula
        return as_text

    for table in tables.values():
        for cell in chain.from_iterable(table.columns):
            if isinstance(cell, str) and len(cell) > _LONGEST_IN_WORKBOOK:
                raise UsageError(f"The cell {cell[:20]!r}... is too long for a workbook. Write a .csv file.")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in tables.items():
        sheet = book.create_sheet(title)
        for at, column in enumerate(table.columns):  # wide enough to read without dragging
            widest = max(len(cells.text(cell)) for cell in [table.header[at], *column[:100]])
            sheet.column_dimensions[get_column_letter(at + 1)].width = min(max(widest, 8) + 4, 90)
        for row in zip(*_columns(table, typed=True), strict=True):
            sheet.append([stored(cell) for cell in row])
    return book


def _columns(table: Table, *, typed: bool) -> list[list[object]]:
    role_at, columns = table.taken, []
    for at, name in enumerate(table.header):
        values = table.columns[at]
        if at in table.amount_columns():
            dash = 0 if role_at[at] == "demand" else None
            values = [dash if cells.text(c) in DASHES else cells.number(c, table.decimal) for c in values]
        elif at in role_at:
            values = list(table.texts(at))
        elif typed:
            values = table.typed(at)
        columns.append([name or role_at.get(at, f"Unnamed: {at}"), *values])
    return columns
