"""A table under its header, whose every refusal names the file, row and column."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, units
from cvxcert.supplychain.files.cells import DASHES, NO, YES, BrokenFormula, Formatted, Merged
from cvxcert.supplychain.files.headers import (
    AMOUNTS,
    ROLES,
    Columns,
    Role,
    candidates,
    headed,
    is_unnamed,
    says_percent,
)
from cvxcert.supplychain.files.options import Options, how_to_ignore, how_to_name
from cvxcert.supplychain.files.sheets import DELIMITERS, Provenance, Sheet
from cvxcert.supplychain.files.workbooks import Row
from cvxcert.supplychain.graph import Floats, Mask
from cvxcert.supplychain.wording import listing, suggestion

_HEADER_DEPTH = 50  # rows in which the header is looked for
_LARGEST = 1e15  # solvers take larger numbers for infinity
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True, eq=False)
class Table:
    origin: Provenance
    header: list[str]
    columns: list[list[object]]
    row_numbers: list[int]
    roles: dict[str, int] = field(default_factory=dict)
    decimal: str = "."
    further: dict[int, str] = field(default_factory=dict)  # the columns that have taken a further role
    notes: tuple[str, ...] = ()
    is_verbatim: bool = False  # its texts are names, even where they look like numbers
    kind: str = ""  # "links", "demand" or "sites"
    options: Options = field(default_factory=Options)
    named: Columns = field(default_factory=dict)  # those of the options' columns that concern this table
    places: Sequence[Provenance] = ()  # of each row, if several tables were joined

    @classmethod
    def of(cls, name: str, series: Iterable[tuple[object, Any]], is_verbatim: bool = False) -> Self:
        """From pairs of a header and a pandas Series or Index. Rows count from 1."""
        header, given = zip(*series, strict=True)
        columns = [
            [
                None if gap else _as_cell(cell)
                for cell, gap in zip(values.tolist(), pd.isna(values), strict=True)
            ]
            for values in given
        ]
        rows = list(range(1, len(columns[0]) + 1))
        return cls(Provenance(name), list(map(cells.text, header)), columns, rows, is_verbatim=is_verbatim)

    def error(self, row: int, column: int, cause: str) -> InputError:
        if row == 0 and self._starts_with_units():
            cause = "this looks like a row of units. Remove it, or put the units in the headers, in brackets."
        name = repr(self.header[column]) if self.header[column] else f"{column + 1}"
        return InputError(f"{self.place(row)}, column {name}: {cause}")

    def place(self, row: int) -> str:
        return f"{self.places[row] if self.places else self.origin}, row {self.row_numbers[row]}"

    def refuse(self, wrong: Mask | Sequence[bool], column: int, cause: str) -> None:
        """Raise at the first row that is `wrong`. A `{}` in the cause stands for its cell."""
        for row in np.flatnonzero(wrong)[:1]:
            raise self.error(row, column, cause.replace("{}", repr(cells.text(self.columns[column][row])), 1))

    def _starts_with_units(self) -> bool:
        first = [cells.text(column[0]) for column in self.columns]
        has_numbers = any(cells.number(cell, self.decimal) is not None for cell in first)
        amounts = [first[at] for at in self.amount_columns()] or first[1:]
        others = [cell for at, cell in enumerate(first) if cell and at not in self.amount_columns()]
        # A node may be called T, so a unit among the names needs the other names to be blank, or units too.
        only_units = any(map(units.is_unit, others)) and all(units.is_unit(c) or c == "-" for c in others)
        return not has_numbers and (any(map(units.is_unit, amounts)) or only_units)

    def with_roles(self, roles: Sequence[Role], named: Columns) -> Self:
        """Find each role's column, and drop the rows that are blank in all of those."""
        table = replace(self, named=named)
        for role in roles:
            fits = table.fitting(role)
            if not fits and role.name == "node" and role.name not in named and is_unnamed(self.header[0]):
                fits = [0]  # an index, as pandas writes one
            if fits:
                table = replace(table, roles=table.roles | {role.name: table.only(role, fits)})
            elif role.required and (role.name != "capacity" or named.get(role.name, "") is not None):
                raise self.lacks(role.name, named.get(role.name))
        used = zip(*(self.columns[at] for at in table.roles.values()), strict=True)
        if not (kept := [row for row, values in enumerate(used) if any(map(_is_own, values))]):
            raise InputError(f"{self.origin}: there are no rows under the header.")
        columns = [[column[row] for row in kept] for column in self.columns]
        return replace(table, columns=columns, row_numbers=[self.row_numbers[row] for row in kept])

    def lacks(self, role: str, wanted: str | None) -> InputError:
        headers = listing((repr(name) for name in self.header if name), 12)
        if wanted is not None:
            hint = suggestion(str(wanted), self.header)
            return InputError(f"{self.origin}: there is no column {wanted!r}, only {headers}.{hint}")
        unlimited = f"; if no link has a limit, say {how_to_name(role, None)}" * (role == "capacity")
        return InputError(
            f"{self.origin}: no column is headed {role!r} or the like; the headers are {headers}. "
            f"Add that header, or name the column with {how_to_name(role)}{unlimited}."
        )

    @cached_property
    def taken(self) -> dict[int, str]:
        return {at: role for role, at in self.roles.items()} | self.further

    def is_passed_over(self, column: int) -> bool:
        """Whether the user said to ignore the column, or settled a role that it suggests in another way."""
        name, settled = self.header[column], [ROLES[role] for role in self.named]
        if column in self.taken or headed(list(map(cells.text, self.named.values())), name):
            return False
        is_rival = any(role.fit(name) > role.required or role.is_mentioned(name) for role in settled)
        return is_rival or self.options.ignores(self.kind, name or f"column {column + 1}")

    def fitting(self, role: Role) -> list[int]:
        """The columns that fit a role best, of those that have none yet and are not ignored."""
        free = ["" if self.options.ignores(self.kind, name) else name for name in self.header]
        if role.name not in self.named:
            return candidates(["" if at in self.taken else n for at, n in enumerate(free)], role, self.named)
        found = headed(self.header, self.named[role.name])
        for at in filter(self.taken.__contains__, found):
            raise InputError(
                f"{self.origin}: column {self.header[at]!r} cannot be {self.taken[at]} and {role.name}."
            )
        return found

    def only(self, role: Role, columns: list[int]) -> int:
        """The single entry of `columns`. If several fit the role, the table is refused as ambiguous."""
        if len(columns) > 1:
            both = " and ".join(repr(self.header[at]) for at in columns)
            remedy = f"Rename one, or pick with {how_to_name(role.name)}."
            raise InputError(f"{self.origin}: columns {both} could each be the {role.name}. {remedy}")
        return columns[0]

    def taking(self, role: Role, columns: list[int]) -> Self:
        """Give a further role to these columns. Only a status may have several."""
        chosen = [self.only(role, columns)] if columns and "status" not in role.name else columns
        return replace(self, further=self.further | dict.fromkeys(chosen, role.name))

    def columns_as(self, role: Role) -> list[int]:
        return [at for at, name in self.taken.items() if name == role.name]

    def how_to_ignore(self, column: int) -> str:
        if self.named.get(role := self.taken.get(column, "")):
            return how_to_name(role, None)
        return how_to_ignore(self.kind, self.header[column] or f"column {column + 1}")

    def with_column(self, role: str, values: list[object]) -> Self:
        """Replace the role's column, or add it."""
        at = self.roles.get(role, len(self.header))
        header = self.header if role in self.roles else [*self.header, role]
        return replace(self.with_cells(at, values), header=header, roles=self.roles | {role: at})

    def with_cells(self, column: int, values: list[object]) -> Self:
        return replace(self, columns=[*self.columns[:column], values, *self.columns[column + 1 :]])

    def amount_columns(self) -> list[int]:
        return [at for role, at in self.roles.items() if role in AMOUNTS]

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
        for row, (name, cell) in enumerate(zip(names, self.columns[column], strict=True)):
            if not name and any(cells.is_total(other[row]) for other in self.columns):
                raise self.error(row, column, "the cell is empty. Remove the row of totals.")
            if not name:
                raise self.error(row, column, "the cell is empty, and needs a name.")
            if _CONTROL.search(name):
                raise self.error(row, column, f"{name!r} holds a control character.")
            if isinstance(cell, BrokenFormula):
                raise self.error(row, column, f"the formula there gives no name ({name}).")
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
                cause = (
                    f"the cells {cell.area} are merged, so the number could be for each, or for all together."
                )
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

    def flags(self, role: Role, blank: bool) -> Mask:
        words = [word.casefold() for word in self.labels_as(role)]
        for at in self.columns_as(role):
            cause = f"{{}} is neither yes nor no. To pass the column over, say {self.how_to_ignore(at)}."
            self.refuse([bool(word) and word not in YES and word not in NO for word in words], at, cause)
        return np.array([word in YES if word else blank for word in words], dtype=bool)

    def typed(self, column: int) -> list[object]:
        """The cells of a column with no role: as numbers if each is a plain numeral, and else as written."""
        if self.is_verbatim:
            return self.columns[column]
        values: list[object] = []
        for cell in self.columns[column]:
            written, value = cells.text(cell), cells.number(cell, self.decimal)
            if not isinstance(cell, str) or not written:
                values.append(cell if written else None)
            elif value is not None and re.fullmatch(rf"-?(0|[1-9]\d{{0,14}})([{self.decimal}]\d+)?", written):
                values.append(value if self.decimal in written else int(value))
            else:
                return self.columns[column]
        is_name = self.further.get(column) in ("product", "origin", "link_id")
        is_respelt = is_name and list(map(cells.text, values)) != self.texts(column)
        return self.columns[column] if is_respelt else values

    def unused(self, also_used: Collection[int] = ()) -> list[str]:
        """The headers of the columns that have no role. A first column with no header is an index."""
        used = {*self.taken, *also_used}
        return [
            f"column {at + 1}" if is_unnamed(name) else repr(name)
            for at, name in enumerate(self.header)
            if at not in used and (not is_unnamed(name) or (at and any(self.texts(at))))
        ]


def _as_cell(value: object) -> object:
    return (
        cells.text(value) if isinstance(value, bytes) else value
    )  # a workbook would take bytes for a formula


def _is_own(cell: object) -> bool:
    return bool(cells.text(cell)) and not isinstance(cell, Merged)


def _fault(cell: object, value: float | None) -> str:
    written = cells.text(cell)
    if not written:
        return "the cell is empty, and needs a number."
    if isinstance(cell, BrokenFormula) and written.startswith("="):
        return f"the formula {written} was never calculated: open the workbook, recalculate it, and save it again."
    if value is None or math.isnan(value):
        return f"{written!r} is not a number."
    return f"{written} is negative." if value < 0 else f"{written} is too large."


def find_table(
    sheets: Sequence[Sheet], score: Callable[[list[str]], float], titles: str, options: Options
) -> Table:
    """The table under the row that scores highest as a header.

    Of the sheets that fit, visible ones come first, and of those one named in `titles`.
    """
    found: list[tuple[tuple[bool, bool, bool, float, bool], Sheet, int]] = []
    for sheet in sheets:
        spaced = sheet.origin.delimiter == " "  # the last resort, since names and titles hold spaces too
        if spaced and any(merit[0] for merit, _, _ in found):
            continue
        if rows := sheet.top(_HEADER_DEPTH):
            texts = [[cells.text(cell) for cell in row] for _, row in rows]
            merits = [(fit := score(row), (len(row) if fit else sum(map(bool, row))) > 1) for row in texts]
            fit, is_wide = max(merits)
            at = merits.index((fit, is_wide))
            if spaced and not (fit and is_wide and _is_spaced(texts[at : at + 2])):
                continue
            named = cells.text(sheet.origin.sheet).casefold() in titles.split()
            found.append(((fit >= 1, not sheet.origin.hidden, named, fit, is_wide), sheet, rows[at][0]))
    if not found:
        list(sheets[0].rows())  # raises if the rows are there but broken
        raise InputError(f"{sheets[0].origin.name}: the file is empty.")
    best, sheet, header_row = max(found, key=lambda entry: entry[0])
    tied = [s.origin.sheet for merit, s, _ in found if best[0] and merit[:3] == best[:3] and s.origin.sheet]
    if len(tied) > 1:
        name = sheet.origin.name
        raise InputError(
            f"{name}: the sheets {listing(map(repr, tied))} could each hold the {titles.split()[0]}. "
            f"Pick one, as in '{name}#{tied[0]}'."
        )
    table = _tabulate(sheet.origin, [row for row in sheet.rows() if row[0] >= header_row])
    notes = [*sheet.origin.notes, *["it is hidden, and was read all the same"] * sheet.origin.hidden]
    if passed := [
        repr(s.origin.sheet) for merit, s, _ in found if merit[0] and s.origin.hidden and s != sheet
    ]:
        notes.append(f"it was read in place of the hidden {listing(passed)}")
    told = tuple(f"{sheet.origin}: {note}." for note in notes)
    return replace(table, notes=told, kind=titles.split()[0], options=options)


def _is_spaced(rows: list[list[str]]) -> bool:
    """Whether a header and the row under it are a table whose cells only spaces divide."""
    return len(set(map(len, rows))) == 1 and set("".join(rows[0])).isdisjoint(DELIMITERS.strip(" "))


def role_score(roles: Sequence[Role], named: Columns, row: list[str]) -> float:
    """Score a row as a header: 1 or more if it has every required role, and more for usual names."""
    needed = [role for role in roles if role.required and named.get(role.name, "") is not None]
    fits = [
        3 if role.name in named else role.fit(row[at])
        for role in needed
        for at in candidates(row, role, named)[:1]
    ]
    return len(fits) / max(1, len(needed)) + sum(fits) / 100


def _tabulate(origin: Provenance, rows: list[Row]) -> Table:
    (start, header), body = rows[0], rows[1:]
    if origin.sheet is not None:  # a header that is merged downwards is no value
        body = [
            (n, [None if isinstance(c, Merged) and c.top <= start else c for c in row]) for n, row in body
        ]
        rows = [rows[0], *body]
    width = len(header) if origin.delimiter else max(len(row) for _, row in rows)
    for number, row in body:
        if origin.delimiter == " " and len(row) < width:
            raise InputError(
                f"{origin}, row {number}: the row has fewer cells than the header, and spaces do not show "
                "which is empty. Fill it, or divide the cells with commas or tabs."
            )
        if len(row) > width and any(map(cells.text, row[width:])):
            raise InputError(
                f"{origin}, row {number}, column {width + 1}: the row has more cells than the header. "
                f"Put quotation marks around a name or number that holds {origin.delimiter!r}."
            )
    columns = [[row[at] if at < len(row) else None for _, row in rows] for at in range(width)]
    columns = [column for column in columns if any(map(cells.text, column))]
    names = [cells.text(column[0]) for column in columns]
    values = [list(map(_in_percent, c[1:])) if says_percent(cells.text(c[0])) else c[1:] for c in columns]
    table = Table(origin, names, values, [number for number, _ in body])
    _refuse_split_numbers(table)
    return table


def _in_percent(cell: object) -> object:
    """A spreadsheet stores what it shows as 5% as 0.05. Under a header that says percent, that is 5."""
    return float(100 * Decimal(repr(cell))) if isinstance(cell, Formatted) and cell.unit == "%" else cell


def _refuse_split_numbers(table: Table) -> None:
    """An unquoted 1,234 or 12,5 spills its last digits into a column with no header."""
    if table.origin.delimiter != ",":
        return
    for column in (at for at, name in enumerate(table.header) if at and not name):
        for row, pair in enumerate(zip(table.texts(column - 1), table.texts(column), strict=True)):
            if re.fullmatch(r"\d+,\d[\d.]*", ",".join(pair)):
                cause = f"{','.join(pair)} may be one number or two cells. Quote it, or head the next column."
                raise table.error(row, column - 1, cause)


def from_frame(data: Any, name: str, kind: str, options: Options, *, keep_index: bool = False) -> Table:
    """A DataFrame, or anything that makes one. Rows count from 1; a named index is a column."""
    try:
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: a {type(data).__name__} is no table ({error}).") from None
    levels = [
        (title, frame.index.get_level_values(level))
        for level, title in enumerate(frame.index.names)
        if (keep_index if title is None else title not in frame.columns)
    ]
    if frame.empty:
        raise InputError(f"{name}: there are no rows.")
    return replace(Table.of(name, [*levels, *frame.items()]), kind=kind, options=options)
