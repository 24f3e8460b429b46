"""Which columns of a network's two tables play which role."""

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import decimals, switches
from cvxcert.supplychain.files.cells import UNLIMITED
from cvxcert.supplychain.files.headers import (
    FAILURE_PROBABILITY,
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
from cvxcert.supplychain.files.table import Table, how_to_name
from cvxcert.supplychain.reading import NameIndex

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
    links, nodes = _with_products(links, nodes, columns)
    nodes = _with_origin(links, nodes, _own(columns, ORIGIN))
    for table, role in ((links, SHIPPING_COST), (links, FAILURE_PROBABILITY), (nodes, SHORTAGE_COST)):
        table.free_columns(role, _own(columns, role))  # they are read when needed, but must be there if named
    return links, nodes


def of_links(columns: Columns) -> Columns:
    """Without the names for the demand table's further roles, which may be the links' own usual headers."""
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
    """A status or a direction may be about something else. Then none of its cells fits."""
    fitting = []
    for at in links.free_columns(role, named):
        said = switches.meanings(links, at, role).values()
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
    """A header that is named outright holds in each table that has it."""
    named = _own(columns, PRODUCT)
    has_it = [bool(candidates(table.header, PRODUCT, named)[1]) for table in (links, nodes)]
    on_links, on_nodes = (
        [
            at
            for at in table.free_columns(PRODUCT, named if has or not any(has_it) else {})
            if any(table.labels(at))
        ]
        for table, has in zip((links, nodes), has_it, strict=True)
    )
    if not on_nodes:
        if any(len({name.casefold() for name in links.labels(at)} - {""}) > 1 for at in on_links):
            links = links.with_note(
                f"The links' column {links.header[on_links[0]]!r} names several products, but the demand names "
                f"none, so any of them meets any demand. Give the demand that column, or use {how_to_name(PRODUCT)}."
            )
        return links, nodes
    if not on_links:
        return links, nodes.taking(PRODUCT, _one_product_column(nodes, on_nodes))

    def names(table: Table, column: int) -> set[str]:
        return {name.casefold() for name in table.labels(column)} - {""}

    # Beside a column of codes there is often one of names. The two tables must use the same.
    pairs = [(a, b) for a in on_links for b in on_nodes if not names(links, a).isdisjoint(names(nodes, b))]
    if pairs:
        on_links, on_nodes = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    wanted = _one_product_column(nodes, on_nodes)
    carried = _one_product_column(links, [a for a, b in pairs if b == wanted] or on_links)
    return links.taking(PRODUCT, carried), nodes.taking(PRODUCT, wanted)


def _one_product_column(table: Table, columns: list[int]) -> int:
    """Columns that divide the rows alike are one column, whichever is taken."""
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
