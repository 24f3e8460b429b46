"""Whether a table's decimal mark is the point or the comma."""

from collections.abc import Sequence
from dataclasses import replace

from cvxcert.supplychain.files import cells
from cvxcert.supplychain.files.table import Table

Marked = list[tuple[int, int, str]]  # row, column and text of the numbers that hold a mark
_REMEDY = "Say which mark is the decimal one, with decimal= or --decimal."


def settled(table: Table, columns: Sequence[int], siblings: Sequence[Table]) -> Table:
    """The table with its decimal mark: the one given, or else the one that its numbers prove.

    The network's other tables can confirm that 1,234 is a little over one, never that it is over a thousand.
    """
    if table.options.decimal is not None:
        return replace(table, decimal=table.options.decimal)
    marked = _marked(table, columns)
    proved, doubtful = _proved(table, marked), _doubtful(marked)
    if not doubtful:
        return replace(table, decimal=proved or ("," if table.origin.delimiter == ";" else "."))
    mark = proved or _likely(table, columns, doubtful, siblings)
    grouped = any(sum(map(written.count, ".,")) > 1 for _, _, written in marked)
    # A stray 12,5 in a file of commas must not turn 14.971 into thousands.
    thousands = proved == "." or (proved == "," and (grouped or table.origin.delimiter in (";", "\t")))
    for row, column, written in doubtful:
        if not thousands and written[-4] != mark:
            whole, fraction = written[:-4], written[-3:]
            cause = f"{written} could be {whole}{fraction} or {whole} and {fraction}/1000. {_REMEDY}"
            raise table.error(row, column, cause)
    return replace(table, decimal=mark or ".")


def _marked(table: Table, columns: Sequence[int]) -> Marked:
    return [
        (row, column, written)
        for column in columns
        for row, cell in enumerate(table.columns[column])
        if isinstance(cell, str) and cells.decimal_marks(written := cells.digits(cell))
        if "." in written or "," in written
    ]


def _doubtful(marked: Marked) -> Marked:
    return [entry for entry in marked if cells.has_two_readings(entry[2])]


def _proved(table: Table, marked: Marked) -> str | None:
    first: tuple[str, int, str] | None = None
    for row, column, written in marked:
        if cells.has_two_readings(written):
            continue
        mark = cells.decimal_marks(written)
        first = first or (mark, row, written)
        if mark != first[0]:
            other = f"{first[2]} in row {table.row_numbers[first[1]]}"
            raise table.error(row, column, f"{written} and {other} have different decimal marks. Use one.")
    return first[0] if first else None


def _likely(table: Table, columns: Sequence[int], doubtful: Marked, siblings: Sequence[Table]) -> str | None:
    """The decimal mark of a table whose own numbers prove none, or None if it stays in doubt.

    It is that of another of the network's tables, if both were saved alike. Else it is the point, unless semicolons
    divide the cells. Those go with decimal commas, but only a whole column with three decimals is taken as proof.
    """
    count = sum(bool(written) for column in columns for written in table.texts(column))
    three_decimals = len(doubtful) == count > 1 and any(written[-1] != "0" for _, _, written in doubtful)
    for sibling in siblings:
        marked = _marked(sibling, sibling.amount_columns())
        proved = _proved(sibling, marked)
        same_delimiter = table.origin.delimiter and table.origin.delimiter == sibling.origin.delimiter
        same_style = any(written[-4] == proved == doubtful[0][2][-4] for _, _, written in _doubtful(marked))
        if proved and (same_delimiter or (same_style and three_decimals)):
            return proved
    if table.origin.delimiter != ";":
        return "."
    return "," if three_decimals else None
