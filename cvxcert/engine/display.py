"""How results print: as plain text, and as HTML in a notebook. Users' text is escaped there."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

MOST_ROWS = 20  # of a printed table, and of a chart


@dataclass(frozen=True, eq=False)
class Summary:
    """A headline, more sentences, DataFrames by their titles, and named facts. What is empty is left out."""

    headline: str
    notes: Sequence[str] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    tables: Mapping[str, Any] = field(default_factory=dict)

    def text(self) -> str:
        lines = [self.headline, *filter(None, self.notes)]
        for title, cells, rest in self._cells():
            lines += [f"{title}:", *(f"  {line}" for line in cells.to_string(index=False).split("\n") + rest)]
        return "\n".join(lines + [f"{name}: {fact}" for name, fact in self._facts()])

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.headline)}</strong></p>"]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes if note]
        for title, cells, rest in self._cells():
            table = cells.to_html(index=False, border=0, escape=True)
            parts.append(f"<p><em>{escape(title)}</em></p>{table}{''.join(rest)}")
        facts = (f"<em>{escape(name)}:</em> {escape(str(fact))}" for name, fact in self._facts())
        # The classes keep MathJax from reading the dollar signs in names.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<p>{"<br>".join(facts)}</p></div>'

    def _facts(self) -> list[tuple[str, object]]:
        return [(name, fact) for name, fact in self.facts.items() if fact is not None]

    def _cells(self) -> list[tuple[str, Any, list[str]]]:
        """The first rows of each table as text, and a line on the rest."""
        return [
            (title, table.head(MOST_ROWS).map(figure), [f"and {rest:,} more"] * (rest > 0))
            for title, table in self.tables.items()
            if (rest := len(table) - MOST_ROWS) > -MOST_ROWS
        ]


class Displayed:
    """Prints as its ``_summary()``."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._summary().text()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._summary().html()


def figure(value: object) -> str:
    """A number to 7 digits, and nothing for NaN."""
    return str(value) if not isinstance(value, float) else "" if math.isnan(value) else f"{value + 0.0:.7g}"
