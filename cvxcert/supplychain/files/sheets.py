"""From a file's bytes to rows of cells."""

import csv
import io
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import chardet

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import text, unguarded
from cvxcert.supplychain.files.workbooks import Row, read_workbook
from cvxcert.supplychain.wording import listing, suggestion

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

DELIMITERS = ",;\t| "
# A free guess among all encodings would garble short Windows-1252 files.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Provenance:
    """Where a table came from, and how it was saved."""

    name: str
    path: Path | None = None
    sheet: str | None = None
    delimiter: str | None = None
    plain_utf8: bool = True
    encoding: str | None = None  # of a text file
    hidden: bool = False
    notes: tuple[str, ...] = ()  # what a reader of the results should know about the sheet

    def __str__(self) -> str:
        return self.name if self.sheet is None else f"{self.name}, sheet {self.sheet!r}"


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a sheet of a workbook, or a text split at one delimiter."""

    origin: Provenance
    rows: Callable[[], Iterator[Row]]

    def top(self, count: int) -> list[Row]:
        rows: list[Row] = []
        with suppress(InputError):  # the wrong delimiter, perhaps; the right one raises again when read whole
            rows.extend(islice(self.rows(), count))
        return rows


def open_sheets(source: Source) -> list[Sheet]:
    """A workbook's sheets (only the one named, for `book.xlsx#name`), or a text split once at each delimiter."""
    name, path, wanted, content = _load(source)
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{name}: this is an old .xls workbook, or has a password. Save it as plain .xlsx.")
    if content.startswith(_ZIP):
        book = read_workbook(name, content)
        if not (chosen := [sheet for sheet in book if wanted in (None, sheet.title)]):
            titles = listing(repr(sheet.title) for sheet in book)
            raise InputError(f"{name}: there is no sheet {wanted!r}, only {titles}.")
        return [
            Sheet(Provenance(name, path, s.title, hidden=s.hidden, notes=s.notes), s.rows.__iter__)
            for s in chosen
        ]
    if wanted is not None:
        raise InputError(f"{name}: this is no workbook, so it has no sheet {wanted!r}.")
    decoded, encoding = _decode(name, content)
    lines = io.StringIO(decoded.rstrip("\x1a"), newline="").readlines()
    is_plain = encoding in ("ascii", "utf-8")
    origins = [Provenance(name, path, None, delimiter, is_plain, encoding) for delimiter in DELIMITERS]
    return [Sheet(origin, partial(_split, origin, lines)) for origin in origins]


def file_of(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file that a path names, and the sheet after its `#`, if any."""
    path = Path(os.path.expanduser(source))
    book, mark, sheet = str(path).rpartition("#")
    if mark and not os.path.exists(path) and os.path.isfile(book):
        return Path(book), sheet
    return path, None


def _load(source: Source) -> tuple[str, Path | None, str | None, bytes]:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise InputError(f"Expected a path or an open file, not a {type(source).__name__}.")
        content = source.read()
        name = str(getattr(source, "name", "the file"))
        return name, None, None, content.encode() if isinstance(content, str) else content
    path, sheet = file_of(source)
    try:
        return str(path), path.resolve(), sheet, path.read_bytes()
    except FileNotFoundError:
        nearby = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"{path}: there is no such file.{suggestion(path.name, nearby)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _decode(name: str, content: bytes) -> tuple[str, str]:
    """The text and its encoding, which is judged on the whole file but for the end mark of DOS."""
    found = chardet.detect(content.rstrip(b"\x1a"), max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    with suppress(UnicodeDecodeError):
        if (encoding := found["encoding"]) and "\0" not in (decoded := content.decode(encoding)):
            return decoded, encoding
    raise InputError(f"{name}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV or xlsx.")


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
            if any(map(text, cells)):
                yield start + 1, [unguarded(cell) for cell in cells]
            start = reader.line_num
    except csv.Error as error:
        cause = "a quotation mark is not closed"
        if "field limit" in str(error) and not sum(line.count('"') for line in lines[start:]) % 2:
            cause = f"a cell is too long, with more than {csv.field_size_limit():,} characters"
        raise InputError(f"{origin}, row {start + 1}: {cause}.") from None
