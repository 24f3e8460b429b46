"""From a file's bytes to rows of cells."""

import csv
import io
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import chardet

from cvxcert import UsageError
from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import text, unguarded
from cvxcert.supplychain.files.workbooks import Row, read_workbook
from cvxcert.supplychain.wording import listing, suggestion

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

DELIMITERS = ",;\t| "
# A free guess among all encodings would garble short Windows-1252 files.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_HEADER_DEPTH = 50  # rows in which the header is looked for


@dataclass(frozen=True)
class Provenance:
    """Where a table came from, and how it was saved."""

    name: str
    path: Path | None = None
    sheet: str | None = None
    hidden: bool = False
    notes: tuple[str, ...] = field(default=(), compare=False)  # for every report to repeat
    delimiter: str | None = None
    plain_utf8: bool = True

    def sentences(self) -> list[str]:
        return [f"{self}: {note}." for note in self.notes]

    def __str__(self) -> str:
        return self.name if self.sheet is None else f"{self.name}, sheet {self.sheet!r}"


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a sheet of a workbook, or a text split at one delimiter."""

    origin: Provenance
    rows: Callable[[], Iterator[Row]]

    def top(self) -> list[list[str]]:
        """The texts of the rows that may be the header."""
        rows: list[list[str]] = []
        with suppress(InputError):  # the wrong delimiter, perhaps; the right one raises again when read whole
            rows.extend(list(map(text, row)) for _, row in islice(self.rows(), _HEADER_DEPTH))
        return rows


def open_sheets(source: Source, encoding: str | None) -> tuple[list[Sheet], list[Sheet]]:
    """A workbook's sheets, or a text split once at each delimiter; and of those, what `book.xlsx#name` picks."""
    name, path, wanted, content = _load(source)
    if isinstance(content, str):
        content, encoding = content.encode(), "utf-8"
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{name}: this is an old .xls workbook, or has a password. Save it as plain .xlsx.")
    if content.startswith(_ZIP):
        sheets = [
            Sheet(Provenance(name, path, title, hidden, notes), rows.__iter__)
            for title, hidden, notes, rows in read_workbook(name, content)
        ]
    else:
        decoded, used = _decode(name, content, encoding)
        note = f"it is not UTF-8, and was read as {used}. If names look wrong, give encoding= or --encoding"
        notes = () if used.replace("-", "").startswith(("ascii", "utf8")) else (note,)
        origin = partial(Provenance, name, path, notes=notes, plain_utf8=used in ("ascii", "utf-8"))
        lines = io.StringIO(decoded.removeprefix("\ufeff").rstrip("\x1a"), newline="").readlines()
        sheets = [Sheet(at, partial(_split, at, lines)) for at in (origin(delimiter=d) for d in DELIMITERS)]
    if not (picked := [sheet for sheet in sheets if wanted in (None, sheet.origin.sheet)]):
        titles = listing(repr(sheet.origin.sheet) for sheet in sheets if sheet.origin.sheet)
        others = f"only {titles}" if titles else "since this is no workbook"
        raise InputError(f"{name}: there is no sheet {wanted!r}, {others}.")
    return sheets, picked


def file_of(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file that a path names, and the sheet after its `#`, if any."""
    path = Path(os.path.expanduser(source))
    book, mark, sheet = str(path).rpartition("#")
    if mark and not os.path.exists(path) and os.path.isfile(book):
        return Path(book), sheet
    return path, None


def _load(source: Source) -> tuple[str, Path | None, str | None, str | bytes]:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise InputError(f"Expected a path or an open file, not a {type(source).__name__}.")
        return str(getattr(source, "name", "the file")), None, None, source.read()
    path, sheet = file_of(source)
    try:
        return str(path), path.resolve(), sheet, path.read_bytes()
    except FileNotFoundError:
        nearby = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"{path}: there is no such file.{suggestion(path.name, nearby)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _decode(name: str, content: bytes, given: str | None) -> tuple[str, str]:
    """The text and its encoding, which is judged on the whole file but for the end mark of DOS."""
    sample, size = content.rstrip(b"\x1a"), len(content) + 1
    encoding = given or chardet.detect(sample, max_bytes=size, include_encodings=_ENCODINGS)["encoding"]
    try:
        if encoding and "\0" not in (decoded := content.decode(encoding)):
            return decoded, encoding.lower()
    except LookupError:
        raise UsageError(f"{given!r} is no known encoding, as cp1250, shift_jis or utf-32 are.") from None
    except UnicodeError:
        pass
    raise InputError(
        f"{name}: this is not text in {given or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Name its encoding with encoding= or --encoding, or save it as xlsx or as CSV in UTF-8."
    )


def _split(origin: Provenance, lines: list[str]) -> Iterator[Row]:
    dialect: dict[str, Any] = {"delimiter": origin.delimiter, "skipinitialspace": True}
    if origin.delimiter == " ":
        lines = [f"{line.strip()}\n" for line in lines]
    reader = csv.reader(lines, **dialect)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:  # an unclosed quote would swallow the rows after it
                list(csv.reader(lines[start : reader.line_num], strict=True, **dialect))
            if any(map(text, cells)) and not cells[0].startswith("```"):  # a fence around a pasted table
                yield start + 1, [unguarded(cell) for cell in cells]
            start = reader.line_num
    except csv.Error as error:
        cause = "a quotation mark is not closed"
        if "field limit" in str(error) and not sum(line.count('"') for line in lines[start:]) % 2:
            cause = f"a cell is too long, with more than {csv.field_size_limit():,} characters"
        raise InputError(f"{origin}, row {start + 1}: {cause}.") from None
