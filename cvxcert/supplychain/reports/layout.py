"""A sentence with titled tables under it, as text for a terminal and as HTML for a notebook."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from cvxcert.supplychain.files import writing
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.wording import figure

MOST_ROWS = 25  # of a printed table, and bars of a chart


@dataclass(frozen=True, eq=False)
class Page:
    headline: str
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    notes: Sequence[str] = ()
    lead: str = ""  # a sentence on the tables

    def text(self) -> str:
        blocks = [f"{self.headline}\n{self.lead}".rstrip()]
        for title, table in self._filled():
            shown = _cells(table)
            rows = [list(shown.columns), *shown.to_numpy()]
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
            shown = _cells(table).to_html(index=False, border=0, escape=True)
            parts.append(f"<h4>{escape(title)}</h4>{shown}")
            parts += [f"<p>{line}</p>" for line in _remainder(table)]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        # The classes keep MathJax from reading the dollar signs in names.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _filled(self) -> list[tuple[str, pd.DataFrame]]:
        return [(title, table) for title, table in self.tables if len(table)]


class Printable:
    """Prints as its page, in a terminal and in a notebook, and writes its tables to a workbook."""

    _inputs: tuple[Path, ...]  # the files that it comes from

    def _page(self) -> Page:
        raise NotImplementedError

    def _sheets(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the verdict, the notes and the whole tables to a workbook, a sheet for each.

        Parameters
        ----------
        path : str or path
            A file name that ends in ``.xlsx``.

        Raises
        ------
        UsageError
            If the path is no workbook, cannot be written, or is a file that the network was read from.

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
        target, page = Path(path).expanduser(), self._page()
        writing.check_workbook(target, self._inputs)
        sentences = pd.DataFrame({"verdict": [page.headline, *filter(None, [page.lead]), *page.notes]})
        frames = {"verdict": sentences} | self._sheets()
        sheets = {title: Table.of(title, frame.items(), is_verbatim=True) for title, frame in frames.items()}
        writing.write_tables({target: sheets}, self._inputs)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    def shown(name: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if np.isnan(value):
            return ""
        if name == "load":
            return f"{value:.1%}"
        return "unlimited" if name == "capacity" and value == float("inf") else figure(value, 6)

    top = table.head(MOST_ROWS)
    return pd.DataFrame({name.replace("_", " "): [shown(name, cell) for cell in top[name]] for name in top})


def _remainder(table: pd.DataFrame) -> list[str]:
    return [f"and {len(table) - MOST_ROWS:,} more"] if len(table) > MOST_ROWS else []
