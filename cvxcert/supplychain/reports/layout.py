"""One description of a report, and its three views: text, HTML and a workbook."""

from __future__ import annotations

import os
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxcert.supplychain.files import writing
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Floats
from cvxcert.supplychain.wording import figure

MOST_ROWS = 25  # of a printed table, and bars of a chart
_MOST_UNSCROLLED = 16  # rows of a table in a page, as in page.css
_SHARES = ("load", "share")  # columns that are shown as percentages


class Exhibit(NamedTuple):
    """A table. Only a workbook has its `hidden` columns, or the whole of one without a `title`."""

    sheet: str
    table: pd.DataFrame
    title: str = ""
    hidden: Sequence[str] = ()


class Page(NamedTuple):
    """A finding in one sentence, with its tables and notes. A review has several more as its `parts`."""

    headline: str
    exhibits: Sequence[Exhibit] = ()
    notes: Sequence[str] = ()
    lead: str = ""  # a sentence on the tables
    title: str = ""
    picture: bytes = b""  # a PNG file
    parts: Sequence[Page] = ()

    def text(self, most: int | None = MOST_ROWS) -> str:
        blocks = [f"{self.headline}\n{self.lead}".rstrip()]
        for title, table, rest in self._shown(most):
            columns = []
            for name, cells in table.items():
                texts = [name.replace("_", " "), *(_text(name, cell) for cell in cells)]
                pad, width = str.rjust if _numbers(cells).size else str.ljust, max(map(len, texts))
                columns.append([pad(text, width) for text in texts])
            lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
            blocks.append("\n  ".join([f"{title}:", *lines, rest]).rstrip())
        return "\n\n".join([*blocks, "\n".join(self.notes)]).rstrip()

    def html(self, most: int | None = MOST_ROWS, level: int = 1) -> str:
        blocks = [_tag(f"h{level}", self.title), _tag("strong", self.headline), _tag("p", self.lead)]
        if self.picture:
            source = f"data:image/png;base64,{b64encode(self.picture).decode()}"
            blocks.append(f'<img alt="{escape(self.headline)}" src="{source}">')
        for title, table, rest in self._shown(most):
            columns = []
            for name, cells in table.items():
                side, places = "right" if _numbers(cells).size else "left", _decimals(_numbers(cells))
                texts = [("th", name.replace("_", " ")), *(("td", _text(name, c, places)) for c in cells)]
                columns.append([f'<{tag} style="text-align:{side}">{escape(t)}</{tag}>' for tag, t in texts])
            rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
            count = f" ({len(table):,} rows)" if len(table) >= _MOST_UNSCROLLED else ""
            blocks += [_tag("h3", title + count), f"<div><table>{rows}</table></div>", _tag("p", rest)]
        blocks += [*(_tag("p", note) for note in self.notes), *(part.html(most, 2) for part in self.parts)]
        # The classes keep MathJax from reading the dollar signs in names.
        return f'<section class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</section>\n'

    def write(self, path: Path, inputs: Sequence[Path] = ()) -> None:
        """With every row: as one HTML page that needs no other file, or as a workbook."""
        writing.check_report(path, inputs)
        with writing.replacing(path) as draft:
            if writing.is_workbook(path):
                self._workbook().save(draft)
            else:
                style = Path(__file__).with_name("page.css").read_text("utf-8")
                head = f'<meta charset="utf-8">{_tag("title", self.title or self.headline)}<style>{style}</style>'
                page = f'<!DOCTYPE html>\n<html lang="en">{head}{self.html(None)}'
                draft.write_text(page, "utf-8", "replace")

    def _shown(self, most: int | None) -> Iterator[tuple[str, pd.DataFrame, str]]:
        """Each table's title, the part of it that is shown, and a line on the rest."""
        for _, table, title, hidden in self.exhibits:
            if title and len(table):
                top = table.drop(columns=[*hidden, *table.columns[(table == "").all()]])[:most]
                yield title, top, f"and {len(table) - len(top):,} more" * (len(table) > len(top))

    def _workbook(self) -> Any:
        """A sheet for the sentences, and one for each table. A picture goes with the first table of its page."""
        from openpyxl.drawing.image import Image

        pages = (self, *self.parts)
        lines = [line for page in pages for line in (page.headline, page.lead, *page.notes) if line]
        frames = {each.sheet: each.table for page in pages for each in page.exhibits}
        if self.parts:
            frames["Notes"] = pd.DataFrame({self.title: lines})
        else:
            frames = {"verdict": pd.DataFrame({"verdict": lines})} | frames
        tables = {name: Table.of(name, frame.items(), is_verbatim=True) for name, frame in frames.items()}
        book = writing.workbook_of(tables)
        for sheet in book:
            _format(sheet)
        for page in filter(lambda page: page.picture, pages):
            picture, sheet = Image(BytesIO(page.picture)), book[page.exhibits[0].sheet]
            picture.width, picture.height = picture.width // 2, picture.height // 2
            place = f"A{sheet.max_row + 2}" if sheet.max_row < MOST_ROWS else "J2"
            sheet.add_image(picture, place)
        return book


class Printable:
    """Prints as its page, in a terminal and in a notebook, and writes it to a file."""

    _inputs: tuple[Path, ...]  # the files that it comes from

    def _page(self) -> Page:
        raise NotImplementedError

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the verdict, the notes and the whole tables to a workbook, a sheet for each, or to an HTML page.

        Parameters
        ----------
        path : str or path
            A file name that ends in ``.xlsx`` or ``.html``.

        Raises
        ------
        UsageError
            If the path ends otherwise, cannot be written, or is a file that the network was read from.

        Examples
        --------
        >>> import tempfile, pandas as pd, cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.report(cc.certify(model.problem, model.link_failures(at_most=2))).write(f"{folder}/a.xlsx")
        ...     pd.read_excel(f"{folder}/a.xlsx", "shortages")["node"].tolist()
        ['Paris']
        """
        self._page().write(Path(path).expanduser(), self._inputs)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>\n" if text else ""


def _numbers(cells: Iterable[object]) -> Floats:
    return np.array([cell for cell in cells if isinstance(cell, float)])


def _decimals(numbers: Floats) -> int | None:
    """How many a column shows: none for whole numbers, else 2; or None where that would hide a small one."""
    sizes = abs(numbers[np.isfinite(numbers)])
    return None if ((sizes > 0) & (sizes < 0.1)).any() else 0 if np.allclose(sizes, sizes.round(), 0) else 2


def _text(column: str, cell: object, decimals: int | None = None) -> str:
    if not isinstance(cell, float):
        return ("yes" if cell else "no") if isinstance(cell, bool) else str(cell)
    if np.isnan(cell):
        return ""
    if column.lower().startswith(_SHARES):
        return f"{cell:.1%}"
    if column.lower() == "capacity" and cell == np.inf:
        return "unlimited"
    return figure(cell, 6) if decimals is None else f"{cell + 0.0:,.{decimals}f}"


def _format(sheet: Any) -> None:
    """A header that stays in view, wrapped sentences, and for each column the decimals that it needs."""
    from openpyxl.styles import Alignment, Font

    sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions if sheet.max_column > 1 else None
    wrapped = Alignment(wrap_text=True, vertical="top")
    for header, *cells in sheet.columns:
        header.font = Font(bold=True)
        places = _decimals(_numbers(float(cell.value or 0) for cell in cells if cell.data_type == "n"))
        digits = {None: "General", 0: "#,##0", 2: "#,##0.00"}[places]
        for cell in cells:
            if cell.data_type == "n":
                cell.number_format = "0.0%" if header.value.lower().startswith(_SHARES) else digits
            else:
                cell.alignment = wrapped
