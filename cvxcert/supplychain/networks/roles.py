"""Which columns of a network's tables play which role, and what those that are switches say."""

import re
from collections.abc import Sequence

import numpy as np

from cvxcert.supplychain.files import decimals, headers
from cvxcert.supplychain.files.cells import DASHES, NO, UNLIMITED, YES
from cvxcert.supplychain.files.headers import (
    LINK_ID,
    NODE,
    ORIGIN,
    PRODUCT,
    STATUS,
    TWO_WAY,
    Columns,
    Role,
    candidates,
    headed,
    words_of,
)
from cvxcert.supplychain.files.options import how_to_name
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.files.units import CURRENCY
from cvxcert.supplychain.graph import Floats, Mask
from cvxcert.supplychain.wording import NameIndex

_SHUT = "closed|inactive|suspended|discontinued|decommissioned|mothballed|geschlossen|gesperrt|stillgelegt"
_OPEN = re.compile(
    "open|opened|active|inservice|inuse|available|operational|operating|running|enabled|on|up|live|ok|"
    "offen|aktiv|ouverte?|actif|abiert[oa]|activ[oa]"
)
_CLOSED = re.compile(
    f"{_SHUT}|close|notactive|outofservice|unavailable|disabled|off|down|shut|shutdown|blocked|cancell?ed|retired|"
    "planned|proposed|underconstruction|inaktiv|geplant|fermee?|inactif|cerrad[oa]|inactiv[oa]"
)
_TWO_WAY = re.compile("twoway|2way|both|bothways|bothdirections|bidirectional|bidirected|undirected")
_ONE_WAY = re.compile("oneway|1way|unidirectional|directed|forward")
_LOOSE = {"state", "estado", "available", "blocked", "direction"}  # headers that have other meanings too


def named_in(header: list[str], roles: Sequence[Role], columns: Columns) -> Columns:
    """The user's columns for these roles. The header for an optional role may be in another table."""
    given = {role: columns[role.name] for role in roles if role.name in columns}
    return {r.name: name for r, name in given.items() if r.required or name is None or headed(header, name)}


def named_in_demand(header: list[str], columns: Columns) -> Columns:
    """In a table of origins and destinations, the node may be headed as a link's target is."""
    named = named_in(header, headers.ALL_OF_NODES, columns)
    if NODE.name in named or candidates(header, NODE, named) or not candidates(header, ORIGIN, named):
        return named
    targets = candidates(header, headers.TARGET, {})
    return {**named, NODE.name: header[targets[0]]} if len(targets) == 1 else named


def of_links(links: Table) -> Table:
    links = links.with_roles(
        headers.LINK_ROLES, named_in(links.header, headers.ALL_OF_LINKS, links.options.named)
    )
    if "capacity" not in links.roles:
        links = links.with_column("capacity", [UNLIMITED] * len(links.row_numbers))
    links = _with_switch(_with_switch(links, TWO_WAY), STATUS)
    ids = links.fitting(LINK_ID)
    shared = [at for at in ids if len(set(filled := list(filter(None, links.labels(at))))) < len(filled)]
    return links.taking(LINK_ID, _alike_as_one(links, shared) or ids[:1])


def of_demand(nodes: Table, ends: NameIndex) -> Table:
    nodes = nodes.with_roles(headers.NODE_ROLES, named_in_demand(nodes.header, nodes.options.named))
    at = nodes.roles["demand"]
    nodes = nodes.with_cells(
        at, [0 if cell in DASHES else c for cell, c in zip(nodes.texts(at), nodes.columns[at], strict=True)]
    )
    origins = [
        at for at in nodes.fitting(ORIGIN) if ORIGIN.name in nodes.named or names_nodes(nodes, at, ends).any()
    ]
    return with_node_switches(nodes.taking(ORIGIN, origins))


def with_node_switches(nodes: Table) -> Table:
    for role in (headers.NODE_CAN_FAIL, headers.NODE_PROTECTED):
        nodes = nodes.taking(role, nodes.fitting(role))
    return _with_switch(nodes, headers.NODE_STATUS)


def names_nodes(table: Table, column: int, nodes: NameIndex) -> Mask:
    return np.array([nodes.find(name) is not None for name in table.texts(column)], dtype=bool)


def _with_switch(table: Table, role: Role) -> Table:
    """Give the role of status or direction to the columns that fit it. Under a loose header, the cells decide."""

    def is_meant(at: int) -> bool:
        if role.name in table.named or _LOOSE.isdisjoint(words_of(table.header[at])):
            return True
        # A 'state' may be Ontario's ON, and 'available' an amount that is sometimes 0 or 1.
        said = {cell: meaning(cell, table.header[at], role) for cell in set(table.labels(at)) - {""}}
        known = [cell for cell in said if said[cell] is not None]
        return (
            len(known) == len(said)
            or any(len(cell) > 2 for cell in known)
            or len({said[c] for c in known}) > 1
        )

    return table.taking(role, list(filter(is_meant, table.fitting(role))))


def with_products(links: Table, nodes: Table) -> tuple[Table, Table]:
    """Find the product column of each table. Beside codes there are often names, and both must use the same."""

    def names(table: Table, column: int) -> set[str]:
        return {name.casefold() for name in table.labels(column)} - {""}

    on_links, on_nodes = ([at for at in t.fitting(PRODUCT) if names(t, at)] for t in (links, nodes))
    pairs = [(a, b) for a in on_links for b in on_nodes if names(links, a) & names(nodes, b)]
    wanted = _alike_as_one(nodes, list(dict.fromkeys(b for _, b in pairs)) or on_nodes)
    nodes = nodes.taking(PRODUCT, wanted)
    carried = [a for a, b in pairs if b in wanted] or on_links
    return links.taking(PRODUCT, _alike_as_one(links, carried) if wanted else []), nodes


def _alike_as_one(table: Table, columns: list[int]) -> list[int]:
    """The first of `columns` if all group the rows alike, as codes and names do. Else all of them."""
    texts = [table.labels(at) for at in columns]
    divisions = {len(set(column)) for column in texts} | {len(set(zip(*texts, strict=True)))}
    return columns[:1] if len(divisions) == 1 else columns


def for_prices(table: Table, column: int, *siblings: Table) -> Table:
    """Prepare a column for reading: remove its currency sign if it has just one, and set its decimal mark."""
    texts = table.texts(column)
    if len({sign for text in texts for sign in CURRENCY.findall(text)}) == 1:
        pairs = zip(texts, table.columns[column], strict=True)
        table = table.with_cells(
            column, [CURRENCY.sub("", text) if type(cell) is str else cell for text, cell in pairs]
        )
    return decimals.settled(table, [column], [table, *siblings])


def probabilities(table: Table, column: int, *siblings: Table) -> Floats:
    """A column of fractions, or of percentages by their sign or by the header. An empty cell is NaN."""
    texts = table.texts(column)
    signed = np.array([text.endswith("%") for text in texts])
    table = table.with_cells(
        column, [t[:-1] if t.endswith("%") else c for t, c in zip(texts, table.columns[column], strict=True)]
    )
    values = decimals.settled(table, [column], [table, *siblings]).amounts(column, blank=True)
    values = np.where(signed | headers.says_percent(table.header[column]), values / 100, values)
    table.refuse(
        values > 1, column, "a probability is at most 1. Write a percentage with its sign, as in 5%."
    )
    return values


def may_fail(table: Table) -> Mask:
    prefix = "" if table.kind == "links" else "node_"
    can, cannot = (headers.ROLES[prefix + name] for name in ("can_fail", "protected"))
    return table.flags(can, blank=True) & ~table.flags(cannot, blank=False)


def switches(table: Table, role: Role) -> Mask:
    """For each row, whether it is open, which it is unless some column closes it; or whether it is two-way."""
    blank = role is not TWO_WAY
    states = np.full(len(table.row_numbers), blank)
    for at in table.columns_as(role):
        texts, header = table.labels(at), table.header[at]
        known = {cell: meaning(cell, header, role) if cell else blank for cell in set(texts)}
        option = table.how_to_ignore(at) if len(table.columns_as(role)) > 1 else how_to_name(role.name, None)
        remedy = f"To pass the column over, whatever its other cells say, use {option}."
        words = "open nor closed" if blank else "two-way nor one-way"
        cause = f"{{}} is neither {words}, nor yes or no. Write one of these in the cell. {remedy}"
        table.refuse([known[cell] is None for cell in texts], at, cause)
        filled = set(map(str.casefold, known)) - {""}
        if blank and filled and filled <= YES and meaning("yes", header, role):
            # Beside ticks, an empty cell may be a no, and so may a dash beside any yes.
            unclear = [cell in DASHES or (not cell and filled == {"x"}) for cell in table.texts(at)]
            table.refuse(
                unclear, at, f"other cells are marked, so this one may mean closed. Write yes or no. {remedy}"
            )
        said = np.array([known[cell] for cell in texts], dtype=bool)
        states = states & said if blank else said
    return states


def meaning(cell: str, header: str, role: Role) -> bool | None:
    """Whether a cell says open (or two-way), or None if it says neither. Under 'closed', a yes says not."""
    on, off = (_TWO_WAY, _ONE_WAY) if role is TWO_WAY else (_OPEN, _CLOSED)
    if cell.casefold() in YES or cell.casefold() in NO:
        stem = role.stem(header)
        return None if stem == "direction" else (cell.casefold() in YES) != bool(off.fullmatch(stem))
    word = "".join(words_of(cell))
    if off.fullmatch(word) or (role is not TWO_WAY and says_closed(cell)):
        return False
    return True if on.fullmatch(word) else None


def says_closed(cell: str) -> bool:
    """Whether a text is like 'Temporarily closed' or 'closed until May'."""
    return re.match(rf"\W*((temp|perm|curr|now)\w*\W+)?({_SHUT})\b", cell, re.IGNORECASE) is not None
