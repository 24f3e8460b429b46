"""Whether a table's decimal mark is the point or the comma."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from cvxcert.errors import UsageError
from cvxcert.supplychain.files import cells
from cvxcert.supplychain.files.table import Table

Marked = list[tuple[int, int, str]]  # row, column and text of the numbers that hold a mark
_REMEDY = "Say which mark is the decimal one, with decimal= or --decimal."


def settled(table: Table, columns: Iterable[int], decimal: str | None, hint: str | None = None) -> Table:
    """The table with its decimal mark: the one given, or else the one that its numbers prove.

    `hint` is the mark that a file saved in the same way proves. It can only confirm a decimal reading.
    """
    if decimal not in (None, ".", ","):
        raise UsageError(f"decimal must be '.' or ',', not {decimal!r}.")
    columns = list(columns)
    marked = _marked(table, columns)
    doubtful = [entry for entry in marked if cells.has_two_readings(entry[2])]
    proved = decimal or _proved(table, marked)
    if decimal is None:
        count = sum(bool(written) for column in columns for written in table.texts(column))
        usual = proved or hint or _usual(table, doubtful, count)
        grouped = any(sum(map(written.count, ".,")) > 1 for _, _, written in marked)
        # A stray 12,5 in a file of commas must not turn 14.971 into thousands.
        thousands = proved == "." or (proved == "," and (grouped or table.origin.delimiter in (";", "\t")))
        for row, column, written in doubtful:
            if not (thousands or written[-4] == usual):
                whole, fraction = written[:-4], written[-3:]
                cause = f"{written} could be {whole}{fraction} or {whole} and {fraction}/1000. {_REMEDY}"
                raise table.error(row, column, cause)
        proved = usual if marked else hint
    return replace(table, decimal=proved or ("," if table.origin.delimiter == ";" else "."))


def hint_from(sibling: Table, columns: Sequence[int], table: Table) -> str | None:
    """The decimal mark that `sibling` proves, if both were saved with the same delimiter."""
    if table.origin.delimiter is None or sibling.origin.delimiter != table.origin.delimiter:
        return None
    proofs = {cells.decimal_marks(written) for _, _, written in _marked(sibling, columns)} - {".,"}
    return proofs.pop() if len(proofs) == 1 else None


def _marked(table: Table, columns: Sequence[int]) -> Marked:
    return [
        (row, column, written)
        for column in columns
        for row, cell in enumerate(table.columns[column])
        if isinstance(cell, str) and ("." in cell or "," in cell)
        if cells.decimal_marks(written := cells.digits(cell))
    ]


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


def _usual(table: Table, doubtful: Marked, count: int) -> str | None:
    """Semicolons go with decimal commas, but a lone 1,234 or a column of round 1,200s is no proof."""
    if table.origin.delimiter != ";":
        return "."
    all_alike = len(doubtful) == count > 1
    return "," if all_alike and any(not written.endswith("0") for _, _, written in doubtful) else None
