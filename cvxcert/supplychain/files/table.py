"""A table under its header, whose every refusal names the file, row and column."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import chain, compress, zip_longest
from typing import Any, Self

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, headers, units
from cvxcert.supplychain.files.cells import DASHES, BrokenFormula, Formatted, Merged
from cvxcert.supplychain.files.headers import Columns, Role, is_unnamed
from cvxcert.supplychain.files.options import Options, how_to_name
from cvxcert.supplychain.files.sheets import DELIMITERS, Provenance, Sheet
from cvxcert.supplychain.files.workbooks import Row
from cvxcert.supplychain.graph import Floats, Mask
from cvxcert.supplychain.wording import listing, suggestion

_LARGEST = 1e15  # solvers take larger numbers for infinity
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True, eq=False)
class Table:
    origin: Provenance
    header: list[str]
    columns: list[list[object]]
    row_numbers: list[int]
    is_verbatim: bool = False  # its texts are names, even where they look like numbers
    kind: str = ""  # "links", "demand", "sites" or "history"
    options: Options = field(default=Options({}))
    named: Columns = field(default_factory=dict)  # those of the options' columns that concern this table
    taken: dict[int, str] = field(default_factory=dict)  # the role of each column that has one
    decimal: str = "."
    places: Sequence[Provenance] = ()  # of each row, if several tables were joined
    headings: Sequence[str] = ()  # the texts that stand alone in a row; for sites, the titles too

    @classmethod
    def of(cls, name: str, series: Iterable[tuple[object, Any]], is_verbatim: bool = False) -> Self:
        """From pairs of a header and a pandas Series or Index. Rows count from 1."""
        header, given = zip(*series, strict=True)
        columns = [
            np.where(pd.isna(values), np.array(None), values.astype(object)).tolist() for values in given
        ]
        rows = list(range(1, len(columns[0]) + 1))
        return cls(Provenance(name), list(map(cells.text, header)), columns, rows, is_verbatim)

    def place(self, row: int) -> str:
        return f"{self.places[row] if self.places else self.origin}, row {self.row_numbers[row]}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        if row == 0 and self._starts_with_units():
            cause = "this looks like a row of units. Remove it, or put the units in the headers, in brackets."
        return InputError(f"{self.place(row)}, column {self.header[column] or column + 1!r}: {cause}")

    def refuse(self, wrong: Mask | Sequence[bool], column: int, cause: str) -> None:
        """Raise at the first row that is `wrong`. A `{}` in the cause stands for its cell."""
        for row in np.flatnonzero(wrong)[:1]:
            raise self.error(row, column, cause.replace("{}", repr(cells.text(self.columns[column][row])), 1))

    def _starts_with_units(self) -> bool:
        first = [cells.text(column[0]) for column in self.columns]
        filled = [cell for cell in first if cell not in ("", *DASHES)]
        if any(cells.number(cell, self.decimal) is not None for cell in filled):
            return False
        amounts = [first[at] for at in self.amount_columns()] or first[1:]
        return any(map(units.is_unit, amounts)) or (bool(filled) and all(map(units.is_unit, filled)))

    @cached_property
    def roles(self) -> dict[str, int]:
        return {role: at for at, role in self.taken.items()}

    def columns_as(self, role: Role) -> list[int]:
        return [at for at, name in self.taken.items() if name == role.name]

    def amount_columns(self) -> list[int]:
        return [at for at, role in self.taken.items() if role in headers.AMOUNTS]

    def key(self, column: int) -> str:
        """The column's name for `ignore`."""
        return f"{self.kind}:{self.header[column] or f'column {column + 1}'}"

    def is_ignored(self, column: int) -> bool:
        return self.options.ignores(self.key(column)) or self.header[column].startswith("unused ")

    def fitting(self, role: Role) -> list[int]:
        """The columns that fit a role best: the one that the user names, or those that are free."""
        if role.name in self.named:
            return headers.headed(self.header, self.named[role.name])
        free = [
            "" if at in self.taken or self.is_ignored(at) else name for at, name in enumerate(self.header)
        ]
        return headers.candidates(free, role, self.named)

    def only(self, role: Role, columns: list[int]) -> int:
        """The single entry of `columns`. If several fit the role, the table is refused as ambiguous."""
        if len(columns) > 1:
            both = " and ".join(repr(self.header[at]) for at in columns)
            remedy = f"Rename one, or pick with {how_to_name(role.name)}."
            raise InputError(f"{self.origin}: columns {both} could each be the {role.name}. {remedy}")
        if other := self.taken.get(columns[0]):
            raise InputError(f"{self.origin}: {self.header[columns[0]]!r} cannot be {other} and {role.name}.")
        return columns[0]

    def taking(self, role: Role, columns: list[int]) -> Self:
        """Give a role to these columns. Only a status may have several."""
        chosen = [self.only(role, columns)] if columns and "status" not in role.name else columns
        return replace(self, taken=self.taken | dict.fromkeys(chosen, role.name))

    def with_roles(self, roles: Sequence[Role]) -> Self:
        """Find each role's column, and drop the rows that are blank in all of those."""
        table = self
        for role in roles:
            if not (fits := table.fitting(role)) and _is_needed(role, self.named):
                if role.name != "node" or role.name in self.named or not is_unnamed(self.header[0]):
                    raise self.lacks(role.name, self.named.get(role.name))
                fits = [0]  # an index, as pandas writes one
            table = table.taking(role, fits)
        used = zip(*(self.columns[at] for at in table.taken), strict=True)
        kept = [any(cells.text(cell) and not isinstance(cell, Merged) for cell in row) for row in used]
        if not any(kept):
            raise InputError(f"{self.origin}: there are no rows under the header.")
        columns = [list(compress(column, kept)) for column in self.columns]
        return replace(table, columns=columns, row_numbers=list(compress(self.row_numbers, kept)))

    def lacks(self, role: str, wanted: str | None) -> InputError:
        known = listing((repr(name) for name in self.header if name), 12)
        if wanted is not None:
            hint = suggestion(str(wanted), self.header)
            return InputError(f"{self.origin}: there is no column {wanted!r}, only {known}.{hint}")
        unlimited = f"; if no link has a limit, say {how_to_name(role, None)}" if role == "capacity" else ""
        return InputError(
            f"{self.origin}: no column is headed {role!r} or the like; the headers are {known}. "
            f"Add that header, or name the column with {how_to_name(role)}{unlimited}."
        )

    def with_column(self, role: str, values: list[object]) -> Self:
        """Replace the role's column, or add it."""
        at = self.roles.get(role, len(self.header))
        header = self.header if role in self.roles else [*self.header, role]
        return replace(self.with_cells(at, values), header=header, taken=self.taken | {at: role})

    def with_cells(self, column: int, values: list[object]) -> Self:
        return replace(self, columns=[*self.columns[:column], values, *self.columns[column + 1 :]])

    def changed(self, at: int, rows: Mask, values: Any) -> Self:
        return self.with_cells(at, np.where(rows, values, np.array(self.columns[at], object)).tolist())

    def texts(self, column: int) -> list[str]:
        return [cells.text(cell) for cell in self.columns[column]]

    def labels(self, column: int) -> list[str]:
        """The column's texts. A dash is as an empty cell, and a formula without a value is refused."""
        for row, cell in enumerate(self.columns[column]):
            if isinstance(cell, BrokenFormula):
                raise self.error(row, column, _fault(cell, None))
        return ["" if label in DASHES else label for label in self.texts(column)]

    def labels_as(self, role: Role) -> list[str]:
        """The labels of the role's column, which are all empty if there is none."""
        return next(map(self.labels, self.columns_as(role)), [""] * len(self.row_numbers))

    def names(self, column: int) -> list[str]:
        names = self.texts(column)
        if "" in names:
            is_total = any(cells.is_total(other[names.index("")]) for other in self.columns)
            advice = ". Remove the row of totals." if is_total else ", and needs a name."
            raise self.error(names.index(""), column, f"the cell is empty{advice}")
        self.refuse([bool(_CONTROL.search(name)) for name in names], column, "{} holds a control character.")
        is_broken = [isinstance(cell, BrokenFormula) for cell in self.columns[column]]
        self.refuse(is_broken, column, "the formula there gives no name ({}).")
        return names

    def amounts(
        self, column: int, *, limit: bool = False, blank: bool | Mask = False, signed: bool = False
    ) -> Floats:
        """The column's numbers. A `limit` may be unlimited, and a `blank`, where allowed, is NaN.

        A dash is 0, but among limits it is a blank.
        """
        values = np.full(len(self.row_numbers), np.nan)
        may_be_blank = np.broadcast_to(blank, values.shape)
        advice = f" Write {cells.UNLIMITED!r} for no limit." if limit else ""
        for row, cell in enumerate(self.columns[column]):
            value = cells.number(cell, self.decimal)
            if isinstance(cell, Merged) and value not in (0, math.inf):
                cause = f"the cells {cell.area} are merged, so the number could be for each, or for all."
                raise self.error(row, column, f"{cause} Give each cell its own.")
            if value is not None and (signed or value >= 0) and abs(value) < _LARGEST:
                values[row] = value
            elif value == math.inf and limit:
                values[row] = math.inf
            elif cells.text(cell) in DASHES and not limit:
                values[row] = 0.0
            elif cells.text(cell) not in ("", *DASHES) or not may_be_blank[row]:
                raise self.error(row, column, _fault(cell, value) + advice)
        return values

    def limits(self, role: str) -> Floats:
        """The supplies or throughputs, NaN where none is given."""
        if role not in self.roles:
            return np.full(len(self.row_numbers), np.nan)
        return self.amounts(self.roles[role], limit=True, blank=True)

    def typed(self, column: int) -> list[object]:
        """The cells of a column that holds no amount: as numbers if each is a plain numeral, and else as written."""
        given, texts = self.columns[column], self.texts(column)
        # Under a role, 1.10 is a name.
        fraction = "" if column in self.taken else rf"([{self.decimal}]\d+)?"
        is_plain = re.compile(rf"(-?(0|[1-9]\d{{0,14}}){fraction})?", re.ASCII).fullmatch
        written = {text for cell, text in zip(given, texts, strict=True) if isinstance(cell, str)}
        if self.is_verbatim or not all(map(is_plain, written)):
            return given
        value = {t: cells.number(t, self.decimal) if self.decimal in t or not t else int(t) for t in written}
        return [value[t] if isinstance(cell, str) else cell for cell, t in zip(given, texts, strict=True)]

    def unused(self, also_used: Collection[int] = ()) -> list[int]:
        """The columns that have no role. A first column with no header is an index."""
        free = ((at, name) for at, name in enumerate(self.header) if at not in (*self.taken, *also_used))
        return [at for at, name in free if not is_unnamed(name) or (at and any(self.texts(at)))]


def _fault(cell: object, value: float | None) -> str:
    written = cells.text(cell)
    if not written:
        return "the cell is empty, and needs a number."
    if isinstance(cell, BrokenFormula) and written.startswith("="):
        return f"the formula {written} was never calculated: open the workbook, recalculate it, and save it again."
    if value is None or math.isnan(value):
        return f"{written!r} is not a number."
    return f"{written} is negative." if value < 0 else f"{written} is too large."


def _is_needed(role: Role, named: Columns) -> bool:
    is_unlimited = role.name == "capacity" and named.get("capacity", "") is None
    return role.name in headers.REQUIRED and not is_unlimited


def role_score(roles: Sequence[Role], named: Columns, row: list[str]) -> float:
    """Score a row as a header: 1 or more if it has every required role, and more for usual names."""
    needed = [role for role in roles if _is_needed(role, named)]
    found = [(role, row[at]) for role in needed for at in headers.candidates(row, role, named)[:1]]
    fits = [3 if role.name in named else role.fit(header) for role, header in found]
    return len(fits) / len(needed) + sum(fits) / 100


def find_table(
    sheets: Sequence[Sheet], score: Callable[[list[str]], float], titles: str, options: Options
) -> Table:
    """The table under the row that scores highest as a header.

    Of the sheets that fit, visible ones come first, and of those one named in `titles`. The first title is its kind.
    """
    found: list[tuple[tuple[bool, bool, bool, float, bool], Sheet, int]] = []
    for sheet in sheets:
        spaced = sheet.origin.delimiter == " "  # the last resort, since names and titles hold spaces too
        if (spaced and any(merit[0] for merit, _, _ in found)) or not (rows := sheet.top()):
            continue
        merits = [(fit := score(row), (len(row) if fit else sum(map(bool, row))) > 1) for row in rows]
        fit, is_wide = max(merits)
        at = merits.index((fit, is_wide))
        if not spaced or (fit and is_wide and _is_spaced(rows[at : at + 2])):
            named = cells.text(sheet.origin.sheet).casefold() in titles.split()
            found.append(((fit >= 1, not sheet.origin.hidden, named, fit, is_wide), sheet, at))
    if not found:
        list(sheets[0].rows())  # raises if the rows are there but broken
        raise InputError(f"{sheets[0].origin.name}: the file is empty.")
    best, sheet, at = max(found, key=lambda entry: entry[0])
    name, kind = sheet.origin.name, titles.split()[0]
    tied = [s.origin.sheet for merit, s, _ in found if best[0] and merit[:3] == best[:3] and s.origin.sheet]
    if len(tied) > 1:
        cause = f"the sheets {listing(map(repr, tied))} could each hold the {kind}"
        raise InputError(f"{name}: {cause}. Pick one, as in '{name}#{tied[0]}'.")
    hidden = [s.origin.sheet for merit, s, _ in found if merit[0] and s.origin.hidden and s != sheet]
    notes = (*sheet.origin.notes, *(f"it was read in place of the hidden {title!r}" for title in hidden))
    every = list(sheet.rows())
    table = _tabulate(replace(sheet.origin, notes=notes), every[at:])
    above = [sheet.origin.sheet, *chain(*(row for _, row in every[:at]))] if kind == "sites" else []
    alone = [filled.pop() for _, row in every[at:] if len(filled := set(row) - {None, ""}) == 1]
    return replace(table, kind=kind, options=options, headings=list(map(cells.text, above + alone)))


def _is_spaced(rows: list[list[str]]) -> bool:
    """Whether a header and the row under it are a table whose cells only spaces divide."""
    return len(set(map(len, rows))) == 1 and set("".join(rows[0])).isdisjoint(DELIMITERS.strip(" "))


def _tabulate(origin: Provenance, rows: list[Row]) -> Table:
    (start, header), body = rows[0], rows[1:]
    for number, row in body if origin.delimiter else ():
        if origin.delimiter == " " and len(row) < len(header):
            raise InputError(
                f"{origin}, row {number}: the row has fewer cells than the header, and spaces do not show "
                "which is empty. Fill it, or divide the cells with commas or tabs."
            )
        if any(map(cells.text, row[len(header) :])):
            raise InputError(
                f"{origin}, row {number}, column {len(header) + 1}: the row has more cells than the header. "
                f"Put quotation marks around a name or number that holds {origin.delimiter!r}."
            )
    columns = [column for column in zip_longest(*(row for _, row in rows)) if any(map(cells.text, column))]
    names = [cells.text(column[0]) for column in columns]
    values = [_under(name, start, column[1:]) for name, column in zip(names, columns, strict=True)]
    table = Table(origin, names, values, [number for number, _ in body])
    for at in (at for at, name in enumerate(names) if at and not name and origin.delimiter == ","):
        # An unquoted 1,234 or 12,5 spills its last digits into a column with no header.
        for line, pair in enumerate(map(",".join, zip(table.texts(at - 1), table.texts(at), strict=True))):
            if re.fullmatch(r"\d+,\d[\d.]*", pair):
                cause = f"{pair} may be one number or two cells. Quote it, or head the next column."
                raise table.error(line, at - 1, cause)
    return table


def _under(header: str, header_row: int, column: Sequence[object]) -> list[object]:
    """A header that is merged downwards is no value. Under one that says percent, a cell that shows 5% is 5."""
    values = [None if isinstance(cell, Merged) and cell.top <= header_row else cell for cell in column]
    for row, cell in enumerate(values) if headers.says_percent(header) else ():
        if isinstance(cell, Formatted) and cell.unit == "%":
            values[row] = float(100 * Decimal(repr(cell)))
    return values


def from_frame(data: Any, kind: str, options: Options, *, keep_index: bool | None = False) -> Table:
    """A DataFrame, or anything that makes one. A named index is a column, and with None so is one of labels."""
    name = f"the {kind} table"
    try:
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: a {type(data).__name__} is no table ({error}).") from None
    if frame.empty:
        raise InputError(f"{name}: there are no rows.")
    keep_index = not pd.api.types.is_numeric_dtype(frame.index) if keep_index is None else keep_index
    levels = [
        (title, frame.index.get_level_values(level))
        for level, title in enumerate(frame.index.names)
        if (keep_index if title is None else title not in frame.columns)
    ]
    return replace(Table.of(name, [*levels, *frame.items()]), kind=kind, options=options)
