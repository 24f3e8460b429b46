"""Which columns of a network's two tables play which role, and what those that switch a link on or off say."""

import numpy as np

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import decimals
from cvxcert.supplychain.files.cells import UNLIMITED
from cvxcert.supplychain.files.headers import (
    FAILURE_PROBABILITY,
    LINK_ID,
    LINK_ROLES,
    NODE,
    NODE_ROLES,
    ORIGIN,
    PRODUCT,
    SHIPPING_COST,
    SHORTAGE_COST,
    STATUS,
    TWO_WAY,
    Columns,
    Role,
    candidates,
    words_of,
)
from cvxcert.supplychain.files.table import NO, YES, Table, how_to_name, how_to_turn_off
from cvxcert.supplychain.graph import Mask
from cvxcert.supplychain.wording import NameIndex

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
_LOOSE = {"state", "estado", "available", "blocked"}


def prepared(links: Table, nodes: Table, columns: Columns, decimal: str | None) -> tuple[Table, Table]:
    """Both tables with their columns' roles and their decimal marks."""
    links = links.with_roles(LINK_ROLES, of_links(columns))
    nodes = nodes.with_roles(NODE_ROLES, of_nodes(nodes.header, columns))
    if "capacity" not in links.roles:
        links = links.with_column("capacity", [UNLIMITED] * len(links.row_numbers))
    links = decimals.settled(links, links.amount_columns(), decimal, [nodes])
    nodes = decimals.settled(nodes, nodes.amount_columns(), decimal, [links])

    for role in (TWO_WAY, STATUS):
        links = _with_switch(links, role, _own(columns, role))
    for at in links.free_columns(LINK_ID, _own(columns, LINK_ID))[:1]:
        links = links.taking(LINK_ID, at)
    links, nodes = _with_products(links, nodes, columns)
    nodes = _with_origin(links, nodes, _own(columns, ORIGIN))
    for table, role in ((links, SHIPPING_COST), (links, FAILURE_PROBABILITY), (nodes, SHORTAGE_COST)):
        table.free_columns(role, _own(columns, role))  # they are read when needed, but must be there if named
    return links, nodes


def of_links(columns: Columns) -> Columns:
    """The named headers that apply to the links. The demand's `origin` must not take their column 'from'."""
    return {role: header for role, header in columns.items() if role not in (ORIGIN.name, SHORTAGE_COST.name)}


def of_nodes(header: list[str], columns: Columns) -> Columns:
    """In a table of origins and destinations, the node may be headed as a link's target is."""
    if NODE.name in columns or candidates(header, NODE, columns)[1]:
        return columns
    targets = candidates(header, LINK_ROLES[1], {})[1]
    if len(targets) == 1 and candidates(header, ORIGIN, _own(columns, ORIGIN))[1]:
        return {**columns, NODE.name: header[targets[0]]}
    return columns


def _own(columns: Columns, role: Role) -> Columns:
    return {role.name: columns[role.name]} if role.name in columns else {}


def _with_switch(links: Table, role: Role, named: Columns) -> Table:
    """Give the role of status or direction to the columns whose cells say so, and note those passed over."""
    fitting = []
    for at in links.free_columns(role, named):
        said = _meanings(links, at, role).values()
        is_plain = named or (role is TWO_WAY and "direction" not in words_of(links.header[at]))
        # A 'state' may be Ontario's ON, and 'available' an amount that is sometimes 0 or 1.
        is_loose = _LOOSE.intersection(words_of(links.header[at])) and {True, False} - set(said)
        needed = len(said) - 1 if is_loose else 0
        if is_plain or not said or sum(meaning is not None for meaning in said) > needed:
            fitting.append(at)
        else:
            effect = "open or closed, so it closes no link" if role is STATUS else "two-way, so no link is"
            links = links.with_note(f"The links' column {links.header[at]!r} does not say {effect}.")
    for at in [links.only(role, fitting)] if role is TWO_WAY and fitting else fitting:
        links = links.taking(role, at)
    return links


def _with_origin(links: Table, nodes: Table, named: Columns) -> Table:
    if not (columns := nodes.free_columns(ORIGIN, named)):
        return nodes
    ends = NameIndex(list({name for end in ("source", "target") for name in links.texts(links.roles[end])}))
    fitting = []
    for at in columns:
        filled = set(nodes.labels(at)) - {""}
        if named or any(ends.find(name) is not None for name in filled):
            fitting.append(at)
        elif filled:
            note = f"No cell of the column {nodes.header[at]!r} names a node, so demand is met from any supplier."
            nodes = nodes.with_note(note)
    return nodes.taking(ORIGIN, nodes.only(ORIGIN, fitting)) if fitting else nodes


def _with_products(links: Table, nodes: Table, columns: Columns) -> tuple[Table, Table]:
    """Find the product column of each table. A header that the user names is used in each table that has it."""
    named = _own(columns, PRODUCT)
    has_it = [bool(candidates(table.header, PRODUCT, named)[1]) for table in (links, nodes)]

    def filled(table: Table, has_header: bool) -> list[int]:
        fitting = table.free_columns(PRODUCT, named if has_header or not any(has_it) else {})
        return [at for at in fitting if any(table.labels(at))]

    def names(table: Table, column: int) -> set[str]:
        return {name.casefold() for name in table.labels(column)} - {""}

    on_links, on_nodes = map(filled, (links, nodes), has_it)
    if not on_nodes:
        if any(len(names(links, at)) > 1 for at in on_links):
            links = links.with_note(
                f"The links' column {links.header[on_links[0]]!r} names several products, but the demand names "
                f"none, so any of them meets any demand. Give the demand that column, or use {how_to_name(PRODUCT)}."
            )
        return links, nodes
    if not on_links:
        return links, nodes.taking(PRODUCT, _one_product_column(nodes, on_nodes))

    # Beside a column of codes there is often one of names. The two tables must use the same.
    pairs = [(a, b) for a in on_links for b in on_nodes if not names(links, a).isdisjoint(names(nodes, b))]
    if pairs:
        on_links, on_nodes = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    wanted = _one_product_column(nodes, on_nodes)
    carried = _one_product_column(links, [a for a, b in pairs if b == wanted] or on_links)
    return links.taking(PRODUCT, carried), nodes.taking(PRODUCT, wanted)


def _one_product_column(table: Table, columns: list[int]) -> int:
    """The first of `columns` if all group the rows alike, as codes and names do. Else they are ambiguous."""
    texts = [table.labels(at) for at in columns]
    divisions = {len(set(column)) for column in texts} | {len(set(zip(*texts, strict=True)))}
    return columns[0] if len(divisions) == 1 else table.only(PRODUCT, columns)


def priced_column(table: Table, role: Role, columns: Columns, spoken_for: object = None) -> int | None:
    """The column of a cost or a probability, other than the one headed `spoken_for`."""
    if isinstance(spoken_for, str) and (taken := candidates(table.header, role, {role.name: spoken_for})[1]):
        if columns.get(role.name) is not None and candidates(table.header, role, columns)[1] == taken:
            raise InputError(f"{table.origin}: column {spoken_for!r} cannot be two costs.")
        table = table.taking(Role("cost", ""), taken[0])
    found = table.free_columns(role, _own(columns, role))
    return table.only(role, found) if found else None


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


def may_fail(links: Table) -> Mask:
    can_fail = np.ones(len(links.row_numbers), dtype=bool)
    if "can_fail" in links.roles:
        can_fail &= links.flags(links.roles["can_fail"], blank=True)
    if "protected" in links.roles:
        can_fail &= ~links.flags(links.roles["protected"], blank=False)
    return can_fail


def two_way_links(links: Table) -> Mask:
    for column in links.columns_as(TWO_WAY):
        return _read(links, column, TWO_WAY, blank=False)
    return np.zeros(len(links.row_numbers), dtype=bool)


def _meanings(links: Table, column: int, role: Role) -> dict[str, bool | None]:
    """For each text in the column, whether it says open (or two-way), or None if it says neither."""
    yes = _meaning_of_yes(links.header[column], role)

    def meaning(cell: str) -> bool | None:
        if cell.casefold() in YES | NO:
            return None if yes is None else (cell.casefold() in YES) == yes
        word = "".join(words_of(cell))
        return True if word in _WORDS[role.name][0] else False if word in _WORDS[role.name][1] else None

    return {cell: meaning(cell) for cell in set(links.labels(column)) - {""}}


def _meaning_of_yes(header: str, role: Role) -> bool | None:
    """Whether a yes means open (or two-way). It is False under 'closed', and None under 'direction'."""
    word = "".join(word for word in words_of(header.partition("(")[0]) if word not in role.filler.split())
    return None if word == "direction" else word not in _WORDS[role.name][1]


def _read(links: Table, column: int, role: Role, blank: bool) -> Mask:
    known, texts = _meanings(links, column, role), links.labels(column)
    for row, cell in enumerate(texts):
        if cell and known[cell] is None:
            cause = f"{cell!r} is neither {_EXPECTED[role.name]}, nor yes or no."
            raise links.error(row, column, f"{cause} To leave the column out, say {how_to_turn_off(role)}.")
    return np.array([known[cell] if cell else blank for cell in texts], dtype=bool)
