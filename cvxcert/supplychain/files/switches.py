"""The columns that close a link, or make it run both ways."""

import numpy as np

from cvxcert.supplychain.files.headers import STATUS, TWO_WAY, Role, words_of
from cvxcert.supplychain.files.table import NO, YES, Table, how_to_turn_off
from cvxcert.supplychain.graph import Mask

_OPEN = (
    "open opened active inservice available operational operating enabled on up live ok "
    "offen aktiv ouvert ouverte actif abierto abierta activo activa"
)
_CLOSED = (
    "closed close inactive notactive outofservice unavailable disabled off down shut suspended blocked "
    "cancelled canceled discontinued retired decommissioned geschlossen inaktiv gesperrt ferme fermee inactif "
    "cerrado cerrada inactivo inactiva"
)
_TWO_WAY = "twoway 2way both bothways bothdirections bidirectional bidirected undirected"
_ONE_WAY = "oneway 1way unidirectional directed forward"
_WORDS = {STATUS.name: (_OPEN.split(), _CLOSED.split()), TWO_WAY.name: (_TWO_WAY.split(), _ONE_WAY.split())}
_EXPECTED = {STATUS.name: "open nor closed", TWO_WAY.name: "two-way nor one-way"}


def open_links(links: Table) -> Mask:
    """A link is open unless some column closes it."""
    is_open = np.ones(len(links.row_numbers), dtype=bool)
    for column in links.columns_as(STATUS):
        marks = [word.casefold() for word in links.labels(column)]
        if set(marks) == {"x", ""} and _meaning_of_yes(links.header[column], STATUS):
            cause = "the cell is empty where others are marked 'x', so it may mean closed. Write yes or no."
            raise links.error(marks.index(""), column, cause)
        is_open &= _read(links, column, STATUS, blank=True)
    return is_open


def two_way_links(links: Table) -> Mask:
    for column in links.columns_as(TWO_WAY):
        return _read(links, column, TWO_WAY, blank=False)
    return np.zeros(len(links.row_numbers), dtype=bool)


def meanings(links: Table, column: int, role: Role) -> dict[str, bool | None]:
    """For each text in the column, whether it says open (or two-way), or None if it says neither."""
    yes = _meaning_of_yes(links.header[column], role)

    def meaning(cell: str) -> bool | None:
        if cell.casefold() in YES | NO:
            return None if yes is None else (cell.casefold() in YES) == yes
        word = "".join(words_of(cell))
        return True if word in _WORDS[role.name][0] else False if word in _WORDS[role.name][1] else None

    return {cell: meaning(cell) for cell in set(links.labels(column)) - {""}}


def _meaning_of_yes(header: str, role: Role) -> bool | None:
    """Under 'closed' or 'one way' a yes says the opposite, and under 'direction' a 1 says nothing."""
    word = "".join(word for word in words_of(header.partition("(")[0]) if word not in role.filler.split())
    return None if word == "direction" else word not in _WORDS[role.name][1]


def _read(links: Table, column: int, role: Role, blank: bool) -> Mask:
    known, texts = meanings(links, column, role), links.labels(column)
    for row, cell in enumerate(texts):
        if cell and known[cell] is None:
            cause = f"{cell!r} is neither {_EXPECTED[role.name]}, nor yes or no."
            raise links.error(row, column, f"{cause} To leave the column out, say {how_to_turn_off(role)}.")
    return np.array([known[cell] if cell else blank for cell in texts], dtype=bool)
