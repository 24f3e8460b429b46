"""A sentence with titled tables under it, as text for a terminal and as HTML for a notebook."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from cvxcert.supplychain.files import writing
from cvxcert.supplychain.files.sheets import Provenance
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.wording import figure

_MOST_ROWS = 25


@dataclass(frozen=True, eq=False)
class Page:
    headline: str
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    notes: Sequence[str] = ()
    lead: str = ""  # a sentence on the tables

    def write(
        self, path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame], inputs: Sequence[Path]
    ) -> None:
        """A workbook with the sentences on its first sheet, and then a sheet for each of the `tables`."""
        target = Path(path).expanduser()
        writing.check_workbook(target, inputs)
        sentences = pd.DataFrame({"verdict": [self.headline, *filter(None, [self.lead]), *self.notes]})
        sheets = {
            title: Table(
                Provenance(title),
                list(table.columns),
                [
                    [None if pd.isna(cell) else cell for cell in table[name].tolist()]
                    for name in table.columns
                ],
                list(range(len(table))),
                is_verbatim=True,
            )
            for title, table in {"verdict": sentences, **tables}.items()
        }
        writing.write_tables({target: sheets}, inputs)

    def text(self) -> str:
        blocks = [f"{self.headline}\n{self.lead}".rstrip()]
        for title, table in self._filled():
            rows = _cells(table)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            pads = [str.rjust if pd.api.types.is_float_dtype(kind) else str.ljust for kind in table.dtypes]
            lines = [
                "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
                for row in rows
            ]
            blocks.append("\n  ".join([f"{title}:", *map(str.rstrip, lines), *_remainder(table)]))
        return "\n\n".join([*blocks, "\n".join(self.notes)]).rstrip()

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.headline)}</strong></p>"]
        parts += [f"<p>{escape(self.lead)}</p>"] if self.lead else []
        for title, table in self._filled():
            header, *body = _cells(table)
            rows = [_html_row("th", header), *(_html_row("td", row) for row in body)]
            parts.append(f"<h4>{escape(title)}</h4><table>{''.join(rows)}</table>")
            parts += [f"<p>{line}</p>" for line in _remainder(table)]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        # The classes keep MathJax from reading the dollar signs in names.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _filled(self) -> list[tuple[str, pd.DataFrame]]:
        return [(title, table) for title, table in self.tables if len(table)]


class Printable:
    """Prints as its page, in a terminal and in a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def shown(name: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if np.isnan(value):
            return ""
        if name == "load":
            return f"{value:.1%}"
        return "unlimited" if name == "capacity" and value == float("inf") else figure(value, 6)

    rows = table.head(_MOST_ROWS).to_dict("records")
    header = [name.replace("_", " ") for name in table.columns]
    return [header, *([shown(name, value) for name, value in row.items()] for row in rows)]


def _remainder(table: pd.DataFrame) -> list[str]:
    return [f"and {len(table) - _MOST_ROWS:,} more"] if len(table) > _MOST_ROWS else []


def _html_row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
